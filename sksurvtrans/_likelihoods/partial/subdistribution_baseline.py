"""The sandwich for Fine and Gray's baseline, which allows for the estimated censoring curve."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.linalg import running_totals
from ..._risk_sets.fine_gray import CensoringCurve
from ..baseline.cluster_variance import summed_squares
from ..baseline.knots import units_by_stratum
from ..baseline.steps import Baseline, breslow_baseline
from .cox import PartialLikelihood
from .time_varying import TimeVaryingLikelihood


def subdistribution_baseline(
    likelihood: PartialLikelihood, means: Array, cluster: Array | None, influence: Array | None
) -> Baseline:
    """As `breslow_baseline` with a robust covariance."""
    assert cluster is not None and influence is not None
    baseline = breslow_baseline(likelihood, means)
    sets, by_row = likelihood.risk_sets, influence.T.take(cluster, axis=-1).T
    if not isinstance(likelihood, TimeVaryingLikelihood):
        always = np.ones(sets.n_event_times, dtype=bool)
        errors = _BaselineErrors(likelihood, likelihood.eta, baseline.log_baseline, always)
        variance, cross = errors.variance(cluster), errors.covariance_with(by_row)
        return replace(baseline, variance=variance, cross=cross, decay=None)
    varying, period = likelihood.varying, likelihood.pieces.event_time_period

    def errors_in(k: int) -> _BaselineErrors:
        eta = likelihood.eta + varying.carriers @ varying.coef[k]
        return _BaselineErrors(likelihood, eta, baseline.log_baseline, period == k)

    unit, p = units_by_stratum(sets, cluster)[0], by_row.shape[1]
    # Each row's unit's influence on the parameters, and on the baseline at each period's end.
    others = np.zeros((len(sets), p + len(varying.coef)), order="F")
    others[:, :p] = by_row
    for k in np.unique(period):
        others[:, p + k] = np.bincount(unit, errors_in(k).at_end())[unit]
    variance, shared = np.empty(sets.n_event_times), np.empty((sets.n_event_times, others.shape[1]))
    for k in np.unique(period):
        errors, within = errors_in(k), period == k
        variance[within] = errors.variance(cluster)[within]
        shared[within] = errors.covariance_with(others)[within]
    cross, earlier = np.hsplit(shared, [p])
    return replace(baseline, variance=variance, cross=cross, decay=None, earlier=earlier)


class _BaselineErrors:
    """Each row's weighted influence on the log of the baseline hazard over the ``chosen`` times.

    It combines four functions of time by the row's four ``parts``: the last two while the row is
    followed, and the first two from its ``switch`` event time on. Each censoring group has its own
    ``basis`` of those functions.
    """

    def __init__(
        self, likelihood: PartialLikelihood, eta: Array, log_baseline: Array, chosen: Array
    ) -> None:
        sets = self._sets = likelihood.risk_sets
        censoring, log_hazard = sets.censoring, likelihood.hazard_shares()[0]
        assert censoring is not None
        middle = -(log_hazard[chosen].max() + log_hazard[chosen].min()) / 2
        risk = np.exp(np.minimum(eta - middle, 150.0))
        squared = sets.term_weight * np.exp(2 * (middle - likelihood.log_risk_sum))
        squared[~(chosen[sets.event_time_index] if sets.efron else chosen)] = 0.0
        jump = np.where(chosen, np.exp(log_hazard + middle) / sets.deaths, 0.0)
        jump = jump[sets.event_time_index]
        if sets.efron:
            spared = sets.event_sums(squared * sets.efron_fraction)
            jump += risk[sets.event_rows] * spared[sets.event_time_index]

        charge, self._group = likelihood.by_event_time(squared), censoring.group
        parts = np.zeros((4, len(sets)))
        self._basis = np.empty((len(censoring.curves), 4, len(charge)))
        for basis, curve in zip(self._basis, censoring.curves, strict=True):
            in_group, basis[:] = _compensators(curve, sets.weight, risk, charge)
            np.copyto(parts, in_group, where=curve.members)
        parts[0, sets.event_rows] += jump
        self._chosen, self._scale = chosen, np.where(chosen, np.exp(-log_baseline - middle), 0.0)

        end = np.cumsum(np.bincount(sets.event_time_stratum, minlength=sets.stratum[-1] + 1))
        self._last = end[sets.stratum] - 1
        parts *= sets.unit_weight * (self._last >= sets.start)  # a stratum may have no event
        tied = curve.event_time_moment[sets.stop - 1] == curve.moment
        self._parts, self._switch = parts, np.maximum(np.minimum(sets.stop - tied, self._last), 0)

    def variance(self, cluster: Array) -> Array:
        sets, parts = self._sets, self._parts
        if cluster.max() + 1 < len(sets):
            total = self._summed_by_cluster(cluster)
        else:
            total = np.zeros(sets.n_event_times)
            for gather, basis in zip(self._gather, self._basis, strict=True):
                for j, k in ((0, 0), (0, 1), (1, 1), (2, 2), (2, 3), (3, 3)):
                    products = self._totals(j, gather[j] @ parts[k])
                    total += (1 + (j < k)) * products * basis[j] * basis[k]
        return np.maximum(total, 0.0) * self._scale**2

    def covariance_with(self, by_row: Array) -> Array:
        """With something whose part from each row's cluster is given."""
        result = np.zeros((by_row.shape[1], self._sets.n_event_times))
        for gather, factors in zip(self._gather, self._basis * self._scale, strict=True):
            for total, column in zip(result, by_row.T, strict=True):
                for j, factor in enumerate(factors):
                    total += self._totals(j, gather[j] @ column) * factor
        return result.T

    def _summed_by_cluster(self, cluster: Array) -> Array:
        """A cluster may span censoring groups, so all their functions of time form one basis.

        The first and the third function are the same for every group, and appear once.
        """
        sets, parts, basis, count = self._sets, self._parts, self._basis, len(self._basis)
        require_memory(
            12 * len(sets) * (count + 1), "The cluster covariance", "Use fewer censoring_strata"
        )
        members = self._group == np.arange(count)[:, None]
        after = np.vstack([parts[0], parts[1] * members]).T
        during = np.vstack([parts[2], parts[3] * members]).T
        change = np.block([[np.zeros(after.shape), during], [after, -during]])
        functions = np.vstack([basis[0, 0], basis[:, 1], basis[0, 2], basis[:, 3]]).T
        time_index = np.append(np.minimum(sets.start, self._switch), self._switch)
        return summed_squares(sets, np.tile(cluster, 2), time_index, change, functions, count + 1)

    def at_end(self) -> Array:
        """By row, at the last of the event times in its stratum."""
        sets, time_indices = self._sets, np.flatnonzero(self._chosen)
        scale = np.zeros(sets.stratum[-1] + 1)
        ends = time_indices[np.diff(sets.event_time_stratum[time_indices], append=-1) != 0]
        scale[sets.event_time_stratum[ends]] = self._scale[ends]
        functions = self._basis[self._group, :2, self._last].T
        return (self._parts[:2] * functions).sum(axis=0) * scale[sets.stratum]

    def _totals(self, j: int, flow: Array) -> Array:
        """From sums over the rows that switch in each event time, those over the rows whose part
        ``j`` is active in it."""
        continues = self._sets.continues
        if j < 2:
            return running_totals(flow, continues, tiled=True)
        later = running_totals(flow[::-1], np.roll(continues, -1)[::-1], tiled=True)[::-1]
        return np.roll(later * continues, -1)

    @cached_property
    def _gather(self) -> list[list[sparse.csr_array]]:
        """For each group and part, what adds the part times some values by switching event time."""
        n, n_event_times = len(self._sets), self._sets.n_event_times
        bounds = np.append(0, np.cumsum(np.bincount(self._switch, minlength=n_event_times)))
        rows = np.arange(n)
        return [
            [sparse.csr_array((part, rows, bounds), shape=(n_event_times, n)) for part in parts]
            for parts in (self._parts * (self._group == k) for k in range(len(self._basis)))
        ]


def _compensators(
    curve: CensoringCurve, weight: Array, risk: Array, charge: Array
) -> tuple[Array, Array]:
    """The parts and the basis of `_BaselineErrors` for one censoring group, without the events.

    ``charge`` is what a unit of risk is charged at each event time while it is followed. A row
    that ends in another cause is charged that times the censoring curve afterwards.
    """
    at = curve.event_time_moment
    faded = curve.event_time_totals(charge * np.exp(curve.log_before[at]))
    followed, after_end = curve.running(curve.event_time_totals(charge)), curve.running(faded)
    stays = risk * np.exp(curve.log_stay)
    gone = curve.passed(curve.totals(weight * stays))
    pull = np.array([-gone * curve.passed(faded), gone]).T

    parts = np.array([*curve.influence(pull).T, -risk, -np.ones(len(risk))])
    parts[0] += stays * after_end[curve.moment] - risk * followed[curve.moment]
    parts[1] -= stays
    censoring = curve.compensator(pull).T.take(at, axis=-1)
    censoring = censoring[0] + censoring[1] * after_end[at]
    return parts, np.array([np.ones(len(at)), after_end[at], followed[at], censoring])
