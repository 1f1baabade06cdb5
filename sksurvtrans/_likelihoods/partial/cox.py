"""The partial likelihood, written in terms of the log relative risk ``eta``."""

from copy import copy
from typing import Any

import numpy as np

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._numerics.linalg import CACHE_FLOATS, blocks, gram, scale_rows
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.sums import RiskSums, relative_risks
from ..jackknife import Residuals

_PERIODS = 8  # of the rough information, whose error falls as the square of their number


class PartialLikelihood:
    """Cox's partial likelihood at one finite ``eta``, given in the risk sets' row order.

    With the risk set ``R(t)`` and the weights ``w``, its logarithm is (Cox, 1972)::

        sum over events i of  w[i] * (eta[i] - log(sum over j in R(t[i]) of w[j] * exp(eta[j])))

    It is a sum of *terms*, each with a weight (``risk_sets.term_weight``) and a probability
    distribution over its risk set. Breslow's method has a term per event time; Efron's has a term
    per event, in which the event time's dying rows count for less and less. `means` and `exposure`
    are the two directions of summing over those distributions, and all else is built from them.
    """

    def __init__(self, risk_sets: RiskSets, eta: Array) -> None:
        self._start(risk_sets, eta, relative_risks(risk_sets, eta), eta.take(risk_sets.event_rows))

    def _start(self, risk_sets: RiskSets, eta: Array, risks: RiskSums, at_events: Array) -> None:
        self.risk_sets, self.eta, self._risks = risk_sets, eta, risks
        self._total = self._risks.total
        if risk_sets.efron:
            self._own = self._risks.own()
            self._own_weighted = self._own * risk_sets.event_weight
            self._total = self._to_terms(self._total, self._own_weighted[risk_sets.tied.events])
        scale = self._risks.log_scale
        own_scale = scale[risk_sets.event_time_index] if isinstance(scale, np.ndarray) else scale
        self.value = float(
            (risk_sets.event_weight * (at_events - own_scale)).sum()
            - (risk_sets.term_weight * np.log(self._total)).sum()
        )

    def means(self, values: Any) -> Array:
        """Each term's risk-set mean of per-row values (a vector or a matrix)."""
        if values.ndim == 1 or 2 * values.size <= CACHE_FLOATS:
            return self._means(values)
        n, p = values.shape
        result = np.empty((len(self._total), p), order="F")
        for columns in blocks(p, 2 * n):
            self._means(values[:, columns], result[:, columns])
        return result

    def exposure(self, values: Array) -> Array:
        """For each row, the integral of per-term values against its cumulative hazard."""
        return self._spread(scale_rows(values, self.risk_sets.term_weight / self._total))

    def _spread(self, increments: Array) -> Array:
        sets = self.risk_sets
        result = self._risks.spread(self.by_event_time(increments))
        if sets.efron:
            result[sets.event_rows[sets.tied.events]] -= self._spared(increments)
        return result

    def exposed(self, columns: Any, by_term: Array | None = None) -> Array:
        """Each row's columns, times per-term values, integrated against its cumulative hazard."""
        return scale_rows(columns, self.expected if by_term is None else self.exposure(by_term))

    def at_events(self, columns: Any) -> Array:
        return columns.T.take(self.risk_sets.event_rows, axis=-1).T

    def score(self, columns: Any) -> Array:
        """The derivative of the log-likelihood in the columns' coefficients."""
        return self.slope @ columns

    def by_event_time(self, values: Array) -> Array:
        """Add per-term values over each event time's terms."""
        return self.risk_sets.event_sums(values) if self.risk_sets.efron else values

    def event_time_average(self, values: Array) -> Array:
        """Average per-term values over each event time's terms."""
        sets = self.risk_sets
        return scale_rows(sets.event_sums(values), 1 / sets.n_tied) if sets.efron else values

    @cached_property
    def expected(self) -> Array:
        """Each row's cumulative hazard over its time at risk."""
        return self._spread(self.risk_sets.term_weight / self._total)

    @cached_property
    def martingale(self) -> Array:
        """Observed minus expected events, unweighted."""
        return self.risk_sets.event - self.expected

    @cached_property
    def slope(self) -> Array:
        """The derivative of the log-likelihood in each ``eta``: the weighted residuals."""
        return self.risk_sets.observed - self._weighted_expected

    @cached_property
    def _weighted_expected(self) -> Array:
        return self.risk_sets.weighted(self.expected)

    @property
    def log_risk_sum(self) -> Array:
        """The log of each term's sum of weighted relative risks."""
        scale = self._risks.log_scale
        if self.risk_sets.efron and isinstance(scale, np.ndarray):
            scale = scale[self.risk_sets.event_time_index]
        return np.log(self._total) + scale

    def hazard_shares(self) -> tuple[Array, Array]:
        """The log of each jump of the baseline hazard, and each term's share of its jump."""
        sets = self.risk_sets
        increments = sets.term_weight / self._total
        hazard = self.by_event_time(increments)
        shares = (
            increments / hazard[sets.event_time_index]
            if sets.efron
            else np.ones(sets.n_event_times)
        )
        return np.log(hazard) - self._risks.log_scale, shares

    def event_steps(self) -> Array:
        """For each event, the step of its row's cumulative hazard in its own event time."""
        sets = self.risk_sets
        return (
            self._risks.own()
            * self.by_event_time(sets.term_weight / self._total)[sets.event_time_index]
        )

    def information(self, columns: Any, means: Array | None = None) -> Array:
        """The summed risk-set covariances of columns: their information in a Cox model."""
        sets = self.risk_sets
        means = self.means(columns) if means is None else means
        return gram(columns, self._weighted_expected) - gram(means, sets.term_weight)

    def pooled_information(self, columns: Array) -> Array:
        """A cheap upper bound on `information`, with one mean for all of a stratum's risk sets.

        If those are `chained`, the two are singular in the same directions.
        """
        sets = self.risk_sets
        exposure = self._weighted_expected
        if not sets.stratum[-1]:
            total = exposure @ columns
            return gram(columns, exposure) - np.outer(total, total / exposure.sum())
        starts = np.append(0, np.flatnonzero(sets.stratum[1:] != sets.stratum[:-1]) + 1)
        totals = np.array([np.add.reduceat(column * exposure, starts) for column in columns.T])
        sizes = np.add.reduceat(exposure, starts)
        return gram(columns, exposure) - gram(totals.T, 1 / np.where(sizes > 0, sizes, np.inf))

    def rough_information(self, columns: Any) -> Array:
        """A close upper bound on `information` without strata, from one mean for each of a few
        periods. It exceeds the exact one by the variation of the means within the periods."""
        weight = self.risk_sets.term_weight
        times = self.by_event_time(weight)
        period = np.floor(_PERIODS * (np.cumsum(times) - times) / times.sum() + 1e-9)
        period = period[self.risk_sets.event_time_index] if self.risk_sets.efron else period
        _, means, deaths = self._period_means(columns, period)
        return gram(columns, self._weighted_expected) - gram(means, deaths)

    def _period_means(self, values: Array, term_period: Array) -> tuple[Array, Array, Array]:
        """The periods, each one's average of the risk-set `means`, and its weight of events."""
        periods = np.unique(term_period)
        exposure = np.empty((len(periods), len(values)))
        for row, period in zip(exposure, periods, strict=True):
            row[:] = self.risk_sets.weighted(self.exposure(term_period == period))
        deaths = exposure.sum(axis=1)
        return periods, scale_rows(exposure @ values, 1 / deaths), deaths

    def event_time_covariance(self, columns: Any, means: Array, column: Array) -> Array:
        """By event time, the information that each of the columns shares with one more."""
        both = self.means(scale_rows(columns, column))
        both -= scale_rows(means, self.means(column))
        return self.by_event_time(scale_rows(both, self.risk_sets.term_weight))

    def schoenfeld(self, columns: Any, means: Array | None = None) -> Array:
        """For each event, its columns minus their risk-set mean, unweighted."""
        sets = self.risk_sets
        means = self.means(columns) if means is None else means
        centre = self.event_time_average(means).T.take(sets.event_time_index, axis=-1)
        return self.at_events(columns) - centre.T

    def score_residuals(self, columns: Any, means: Array | None = None) -> Array:
        """Each row's part of the columns' score, unweighted."""
        means = self.means(columns) if means is None else means
        return self._plus_observed(self._minus_expected(columns, means), columns, means)

    def residuals(self, columns: Any, means: Array) -> Residuals:
        weight, part = self.risk_sets.weight, self._minus_expected(columns, means)
        pull, scores = scale_rows(part, -weight), self._plus_observed(part, columns, means)
        return Residuals(scale_rows(scores, weight), pull, self._weighted_expected)

    def _minus_expected(self, columns: Any, means: Array) -> Array:
        result = self.exposure(means)
        result -= self.exposed(columns)
        return result

    def _plus_observed(self, residuals: Array, columns: Any, means: Array) -> Array:
        residuals[self.risk_sets.event_rows] += self.schoenfeld(columns, means)
        if self.risk_sets.fine_gray is not None:
            residuals += self.censoring_residuals(columns, means, np.ones(len(means)))
        return residuals

    def censoring_residuals(self, columns: Any, means: Array, by_term: Array) -> Array:
        """Each row's part of a score through the censoring curve: Fine and Gray's ``psi``.

        A censoring lowers the weight, at every later event time, of every row of its group that
        had a competing event before it. The sum over those pairs of a row and a time is the sum
        over all pairs with an earlier row, less that over all pairs with an earlier time.
        """
        sets, part = self.risk_sets, copy(self)
        assert sets.censoring is not None
        part._own = part._own_weighted = np.zeros(len(sets.event_rows))
        weight, result = sets.term_weight * by_term, np.zeros((means.shape[1], len(sets)))
        for k, risks in self._risks.groups.items():  # type: ignore[attr-defined]
            part._risks = risks
            curve, share = sets.censoring.curves[k], part.means(np.ones(len(sets)))
            by_column = part.exposed(columns, by_term).T, part.means(columns).T, means.T
            for total, row, own, mean in zip(result, *by_column, strict=True):
                flow = curve.totals(sets.weight * (row - part.exposure(mean * by_term)))
                flow -= curve.event_time_totals(self.by_event_time(weight * (own - share * mean)))
                total += curve.influence(curve.passed(flow))
        return result.T

    def _spared(self, increments: Array) -> Array:
        """By tied event, the hazard of its event time that Efron's method does not charge to it."""
        sets, tied = self.risk_sets, self.risk_sets.tied
        spared = tied.sums(increments[tied.events].T * sets.efron_fraction[tied.events])
        return (np.repeat(spared, tied.size, axis=-1) * self._own[tied.events]).T

    def _means(self, values: Array, out: Array | None = None) -> Array:
        sets, sums = self.risk_sets, self._risks.sums(values)
        if sets.efron:
            dying = values.T.take(sets.event_rows[sets.tied.events], axis=-1)
            sums = self._to_terms(sums, dying * self._own_weighted[sets.tied.events])
        return np.divide(sums.T, self._total, out=None if out is None else out.T).T

    def _to_terms(self, at_risk: Array, dying: Array) -> Array:
        """Efron's sums: the event time's, less a growing fraction of its dying rows'.

        ``dying`` has the tied events along its last axis.
        """
        sets, tied = self.risk_sets, self.risk_sets.tied
        gone = np.repeat(tied.sums(dying), tied.size, axis=-1)
        gone *= sets.efron_fraction[tied.events]
        sums = at_risk.T.take(sets.event_time_index, axis=-1)
        sums[..., tied.events] -= gone
        return sums.T
