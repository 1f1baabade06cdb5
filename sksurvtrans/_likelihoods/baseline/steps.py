"""The fitted baseline, with all that intervals for curves need."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from ..._base.deferred import deferred
from ..._base.stored import stored
from ..._base.typing import Array
from ..._numerics.linalg import adjoint, group_sums, log_cumulative_sum, recurrence, scale_rows
from ..._risk_sets.times import reach, search_within
from ..partial.cox import PartialLikelihood
from ..partial.time_varying import TimeVaryingLikelihood
from .cluster_variance import compensated_count_variance
from .knots import BaselineInfluence, Knots, units_by_stratum


@stored("Baseline")
@dataclass(frozen=True)
class Baseline:
    """A step function ``H`` per stratum; a row's cumulative hazard is the error's at ``eta + H``.

    For proportional hazards ``H`` is the log of the cumulative baseline hazard. To first order,

        error of H = baseline error + gradient @ (error of the parameters)

    where the *baseline error* is the error that would remain if the parameters were known. All
    arrays have a row for each event time. With a time-varying effect each event time lies in a
    ``period``, and ``H`` and its error start afresh in each period.
    """

    is_smooth: ClassVar[Literal[False]] = False  # it rises only at event times, within follow-up

    stratum: Array
    time: Array
    log_baseline: Array  # H
    gradient: Array
    variance: Array  # of the baseline error
    cross: Array | None  # that error's covariance with the parameters; None for 0
    # For event times s <= t, cov(error[s], error[t]) = variance[s] * exp(decay[t] - decay[s]).
    # A robust covariance has no such form, and then this is None.
    decay: Array | None
    period: Array | None = None
    # For a robust covariance, that of the baseline error with its value at the end of each period.
    earlier: Array | None = None
    knots: Knots | None = None  # for a robust covariance, in place of the decay
    start: Array | None = None  # for interval-censored times, a step lies in ``(start, time]``

    def together(self, first: Array, second: Array) -> Array:
        """Whether event times are in the same stratum and period."""
        same = self.stratum[first] == self.stratum[second]
        return same if self.period is None else same & (self.period[first] == self.period[second])

    def indices_of(self, stratum: int) -> slice:
        return slice(*np.searchsorted(self.stratum, [stratum, stratum + 1]))

    def first_rise(self, stratum: int, earliest: float) -> float:
        """The first time from ``earliest`` on at which a stratum has any hazard, or infinity."""
        times = self.time[self.indices_of(stratum)]
        return float(times[times >= earliest].min(initial=np.inf))

    def own_indices(self, stratum: Array | None, times: Array) -> Array:
        """As `time_indices`, but each row has one time, and gets one index."""
        return self.time_indices(stratum, times[:, None]).ravel()

    def time_indices(self, stratum: Array | None, times: Array) -> Array:
        """The last event time up to each time, or -1: a row per stratum given, or one for all."""
        if stratum is None:
            return np.searchsorted(self.time, reach(times), side="right")[None] - 1
        if times.ndim == 1 and len(stratum) > 1 and not np.ptp(stratum):
            return np.repeat(self.time_indices(stratum[:1], times), len(stratum), axis=0)
        group = stratum[:, None]
        time_index = search_within(self.stratum, self.time, group, reach(times)) - 1
        return np.where(self.stratum[time_index] == group, time_index, -1)

    def at(self, stratum: Array | None, times: Array) -> Array:
        """``H`` at the times, shaped as by `time_indices`; minus infinity before any event."""
        time_index = self.time_indices(stratum, times)
        return np.where(time_index < 0, -np.inf, self.log_baseline[time_index])

    def first_time_reaching(self, stratum: Array | None, log_baseline: Array) -> Array:
        """The first time at which each row's ``H`` reaches the value given for it, or infinity."""
        group = np.zeros(len(log_baseline)) if stratum is None else stratum
        time_index = search_within(self.stratum, self.log_baseline, group, log_baseline - 1e-12)
        inside = np.minimum(time_index, len(self.time) - 1)
        found = (time_index == inside) & (self.stratum[inside] == group)
        return np.where(found, self.time[inside], np.inf)


def breslow_baseline(
    likelihood: PartialLikelihood,
    means: Array,
    cluster: Array | None = None,
    influence: Array | None = None,
) -> Baseline:
    """Breslow's estimator, or its analogue for Efron's ties, with its variance.

    With ``d`` the events at a time and ``S`` the sum of ``exp(eta)`` over its risk set, the
    cumulative hazard is ``sum(d / S)``, and its variance with known parameters is ``sum(d / S**2)``
    (Fan, Fine and Jeong, 2012, Theorem 2). Both are kept on the log scale.

    ``means`` are the Jacobian's risk-set means, and are overwritten. For a robust covariance, give
    each row's ``cluster`` and each cluster's ``influence`` on the parameters.
    """
    sets, pieces = likelihood.risk_sets, getattr(likelihood, "pieces", None)
    period = None if pieces is None else pieces.event_time_period
    continues, log_baseline, carry, fresh, term_share = _accumulation(likelihood)
    np.multiply(means.T, -term_share, out=means.T)
    gradient = recurrence(carry, likelihood.by_event_time(means), overwrite=True)
    parts = sets.event_time_stratum, sets.event_times, log_baseline, gradient
    modelled = recurrence(carry**2, likelihood.by_event_time(term_share**2 / sets.term_weight))
    if cluster is None or influence is None:
        return Baseline(*parts, modelled, None, -log_baseline, period)

    def covariance_with(by_cluster: Array) -> Array:
        """The baseline error's covariance with a statistic, given each cluster's influence on it.

        ``by_cluster`` repeats that influence for each row of the cluster.
        """
        dying = sets.event_sums(scale_rows(by_cluster[sets.event_rows], sets.event_weight))
        at_risk = likelihood.by_event_time(scale_rows(likelihood.means(by_cluster), term_share))
        return recurrence(carry, scale_rows(dying, fresh / sets.deaths) - at_risk)

    def covariance_with_period_ends() -> Array:
        assert pieces is not None
        ends = np.equal.outer(pieces.event_time_period, range(len(pieces.breaks) + 1))
        ends[:-1][continues[1:]] = False
        unit = units_by_stratum(sets, cluster)[0]
        return covariance_with(group_sums(by_row(ends.astype(float)), unit)[unit])

    # Only an interval for a curve reads these, so they are computed when it does.
    by_row = breslow_influence(likelihood)
    return Baseline(
        *parts,
        variance=deferred(lambda: _cluster_variance(likelihood, cluster)),
        cross=deferred(lambda: covariance_with(influence[cluster])),
        decay=None,
        period=period,
        earlier=None if pieces is None else deferred(covariance_with_period_ends),
        knots=Knots.when_wanted(sets, cluster, by_row, modelled, -log_baseline, continues),
    )


def breslow_influence(likelihood: PartialLikelihood) -> BaselineInfluence:
    """The rows' influence on Breslow's estimator: integrals against their martingales."""
    sets, (_, _, carry, fresh, term_share) = likelihood.risk_sets, _accumulation(likelihood)

    def parts(weights: Array) -> Array:
        later = adjoint(carry, weights)
        by_term = later.T.take(sets.event_time_index, axis=-1).T if sets.efron else later
        result = likelihood.exposure(scale_rows(by_term, -term_share / sets.term_weight))
        jumps = scale_rows(later, fresh / sets.deaths).T.take(sets.event_time_index, axis=-1)
        for column, jump in zip(result.T, jumps, strict=True):
            column[sets.event_rows] += jump
        return scale_rows(result, sets.weight)

    return parts


def _accumulation(likelihood: PartialLikelihood) -> tuple[Array, Array, Array, Array, Array]:
    """How the cumulative hazard builds up, in five arrays.

    Four are by event time: whether ``H`` continues from the time before, ``H`` itself, and the
    shares of the cumulative hazard that come from earlier times and from this one. The fifth is
    that last share for each term of the likelihood, of which Efron's ties have one for each event.
    """
    sets = likelihood.risk_sets
    continues = getattr(likelihood, "pieces", sets).continues
    log_hazard, shares = likelihood.hazard_shares()
    log_baseline = log_cumulative_sum(log_hazard, continues)
    carry = np.zeros(len(log_baseline))
    np.exp(log_baseline[:-1] - log_baseline[1:], out=carry[1:], where=continues[1:])
    fresh = np.exp(log_hazard - log_baseline)
    return (
        continues,
        log_baseline,
        carry,
        fresh,
        shares * (fresh[sets.event_time_index] if sets.efron else fresh),
    )


def _cluster_variance(likelihood: PartialLikelihood, cluster: Array) -> Array:
    """The cluster-robust variance of the log cumulative hazard, with known parameters."""
    if isinstance(likelihood, TimeVaryingLikelihood):
        variance = np.empty(likelihood.risk_sets.n_event_times)
        for time_indices, rows, in_period in likelihood.by_period():
            variance[time_indices] = _cluster_variance(in_period, cluster[rows])
        return variance
    sets, log_hazard = likelihood.risk_sets, likelihood.hazard_shares()[0]
    rows, time_index = sets.event_rows, sets.event_time_index
    middle = -(log_hazard.max() + log_hazard.min()) / 2
    risk = np.exp(np.minimum(likelihood.eta - middle, 150.0))
    squared = sets.term_weight * np.exp(2 * (middle - likelihood.log_risk_sum))
    jump = (np.exp(log_hazard + middle) / sets.deaths)[time_index]
    if sets.efron:
        jump += risk[rows] * sets.event_sums(squared * sets.efron_fraction)[time_index]
    variance = compensated_count_variance(
        sets, cluster, jump, risk[:, None], likelihood.by_event_time(squared)[:, None]
    )
    return variance * np.exp(-2 * (log_cumulative_sum(log_hazard, sets.continues) + middle))
