"""The partial likelihood when the log risks change at every event time.

Row ``i`` has the log risk ``eta[i] + carriers[i] @ coef[k]`` at event time ``k``, so no sum over a
risk set can be carried from one event time to the next. The matrix of relative risks, rows by event
times, is therefore computed anew for each sum, a few event times at once. The time grows as rows
times event times, and the memory only as the rows.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from ..._base.caching import cached_property
from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.linalg import blocks, scale_rows
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.sums import RiskSums
from ...terms._periods import Columns, Timed
from ..baseline.knots import Knots, influence_at_knots
from ..baseline.steps import Baseline, breslow_baseline, breslow_influence
from .cox import PartialLikelihood
from .time_varying import Cells, TimeVaryingLikelihood

_BLOCK_FLOATS = 2**17  # a block of this size stays in the processor's cache
_FEWEST_TIMES = 16  # in a block, so that choosing its rows costs little beside the sums
_KEPT_FLOATS = 2**20  # a matrix that is no larger is kept, and not computed anew


class _EventTimeSums:
    """`RiskSums` for log risks whose time-varying part has a row of ``coef`` for each event time.

    With a ``_group``, they are only over the rows of that censoring group that stay in Fine and
    Gray's risk sets after a competing event.
    """

    def __init__(self, sets: RiskSets, eta: Array, carriers: Array, coef: Array) -> None:
        self._sets, self._group = sets, -1
        # The product of these two is the log risk; its last term takes off each time's largest.
        self._by_row = np.column_stack([carriers, eta, np.ones(len(eta))])
        self._by_time = np.column_stack([coef, np.ones(len(coef)), np.zeros(len(coef))])
        self._row_factor = np.full(len(sets), -np.inf)
        if sets.fine_gray is not None:
            self._row_factor[sets.fine_gray.rows] = sets.fine_gray.row_factor
        self._parts = list(
            blocks(len(coef), min(len(sets), _BLOCK_FLOATS // _FEWEST_TIMES), _BLOCK_FLOATS)
        )
        self._kept: list[tuple[slice, Array, Array]] | None = None
        if len(sets) * len(coef) <= _KEPT_FLOATS:
            self._kept = []
        self.log_scale: Array | float
        top, self.total = np.empty((2, len(coef)))
        for times in self._parts:
            rows, risks = self._log_risks(times)
            top[times] = risks.max(axis=1)
            risks -= top[times, None]
            self.total[times] = np.exp(risks, out=risks) @ sets.weight[rows]
            if self._kept is not None:
                self._kept.append((times, rows, risks))
        self.log_scale, self._by_time[:, -1] = top, -top

    def sums(self, values: Array) -> Array:
        weighted = np.ascontiguousarray(scale_rows(values, self._sets.weight))
        result = np.empty((len(self._by_time), *values.shape[1:]))
        for times, rows, risks in self._blocks():
            result[times] = risks @ weighted.take(rows, axis=0)
        return result

    def spread(self, values: Array) -> Array:
        result = np.zeros((len(self._sets), *values.shape[1:]))
        for times, rows, risks in self._blocks(values):
            result[rows] += risks.T @ values[times]
        return result

    def own(self) -> Array:
        sets = self._sets
        return np.exp((self._by_row[sets.event_rows] * self._by_time[sets.event_time_index]).sum(1))

    @cached_property
    def groups(self) -> dict[int, "_EventTimeSums"]:
        """The sums over each censoring group's rows that have had a competing event."""
        fine_gray, found = self._sets.fine_gray, {}
        for group in () if fine_gray is None else np.unique(fine_gray.group).tolist():
            part = found[group] = copy(self)
            part._group, part._kept = group, None
            part.total = part.sums(np.ones(len(self._sets)))
        return found

    def _blocks(self, values: Array | None = None) -> Iterator[tuple[slice, Array, Array]]:
        """Some event times, the rows at risk in any of them, and their scaled relative risks.

        Event times are left out where some ``values`` are all 0.
        """
        if self._kept is not None:
            yield from self._kept
            return
        for times in self._parts:
            if values is None or values[times].any():
                rows, risks = self._log_risks(times)
                yield times, rows, np.exp(risks, out=risks)

    def _log_risks(self, times: slice) -> tuple[Array, Array]:
        """The rows, and by event time and row the log risk: minus infinity if it is not at risk."""
        sets, index = self._sets, np.arange(times.start, times.stop)[:, None]
        stratum = sets.event_time_stratum[times]
        first, last = np.searchsorted(sets.stratum, [stratum[0], stratum[-1] + 1])
        start, stop = sets.start[first:last], sets.stop[first:last]
        chosen = (start < times.stop) & (stop > times.start) & (self._group < 0)
        if sets.censoring is not None:
            stays = np.isfinite(self._row_factor[first:last]) & (stop < times.stop)
            chosen |= stays & (
                (sets.censoring.group[first:last] == self._group) | (self._group < 0)
            )
        rows = first + np.flatnonzero(chosen)
        risks = self._by_time[times] @ self._by_row.take(rows, axis=0).T
        # Most rows are at risk at all of these times, and only the others need a weight.
        edge = np.flatnonzero((sets.start[rows] > times.start) | (sets.stop[rows] < times.stop))
        edge_rows = rows[edge]
        ended = index >= sets.stop[edge_rows]
        followed = (index >= sets.start[edge_rows]) & ~ended & (self._group < 0)
        log_weight = np.where(followed, 0.0, -np.inf)
        if sets.fine_gray is not None and sets.censoring is not None:
            factor = sets.fine_gray.event_time_factor[:, times].T[
                :, sets.censoring.group[edge_rows]
            ]
            ended &= stratum[:, None] == sets.stratum[edge_rows]
            np.add(factor, self._row_factor[edge_rows], out=log_weight, where=ended)
        risks[:, edge] += log_weight
        return rows, risks


class TimeFunctionLikelihood(TimeVaryingLikelihood):
    """As its parent, for periods that hold one event time each."""

    _known_means: tuple[Array, RiskSums, Array] | None = None

    def _prepare(self, sets: RiskSets, eta: Array) -> tuple[Cells, _EventTimeSums]:
        cells = Cells(sets, self.varying.breaks)
        coef = self.varying.coef[cells.event_time_period]
        return cells, _EventTimeSums(sets, eta, self.varying.carriers, coef)

    def means(self, values: Columns) -> Array:
        """All the columns share one pass over the risk sets."""
        if not isinstance(values, Timed):
            return self._means(values)
        return values.in_periods(self._steady_means(values), self.term_period)

    def score(self, columns: Columns) -> Array:
        if not isinstance(columns, Timed):
            return super().score(columns)
        sets = self.risk_sets
        return sets.event_weight @ self.at_events(columns) - sets.term_weight @ self.means(columns)

    def information(self, columns: Columns, means: Array | None = None) -> Array:
        """The values' risk-set covariances times the functions of time, summed over the terms."""
        if not isinstance(columns, Timed):
            return super().information(columns, means)
        values, source, moving = columns.values, columns.source, columns.moving
        (used, place), means = columns.carried, self._steady_means(columns)
        result = PartialLikelihood.information(self, values, means)[np.ix_(source, source)]
        timing, mixed = columns.timing[self.term_period], np.empty((len(moving), len(source)))
        for k, carrier in enumerate(used):
            covariance = self._means(scale_rows(values, values[:, carrier]))
            covariance -= scale_rows(means, means[:, carrier])
            covariance = scale_rows(covariance[:, source] * timing, self.risk_sets.term_weight)
            mixed[place == k] = timing[:, moving[place == k]].T @ covariance
        result[moving], result[:, moving] = mixed, mixed.T
        return result

    def _steady_means(self, columns: Timed) -> Array:
        """Those of the values without their functions of time. They are kept for the next call,
        unless that is on a copy with other sums, as in `censoring_residuals`."""
        known = self._known_means
        if known is None or known[0] is not columns.values or known[1] is not self._risks:
            known = self._known_means = columns.values, self._risks, self._means(columns.values)
        return known[2]

    def censoring_influence(self, weights: Array) -> Array:
        """Each row's unweighted part, through the censoring curves, of the error in weighted sums
        of the baseline's log jumps. It is Fine and Gray's (1999) ``psi`` for those sums."""
        sets, result = self.risk_sets, np.zeros((len(self.risk_sets), weights.shape[1]))
        if sets.censoring is None:
            return result
        charge = scale_rows(weights, self.by_event_time(self.hazard_shares()[1] / self._total))
        for group, risks in self._sums.groups.items():
            curve = sets.censoring.curves[group]
            flow = curve.totals(scale_rows(risks.spread(charge), sets.weight))
            flow -= curve.event_time_totals(scale_rows(charge, risks.total))
            result += curve.influence(curve.passed(flow))
        return result


def time_function_baseline(
    likelihood: TimeFunctionLikelihood, means: Array, cluster: Array, influence: Array
) -> Baseline:
    """As `breslow_baseline` with a robust covariance.

    A row's curve weighs each jump of the baseline differently, so its error needs the covariance
    of every two jumps of a stratum. That is the sum over the clusters of the products of their
    influences on the jumps (Lin and Wei, 1989).
    """
    sets, baseline = likelihood.risk_sets, breslow_baseline(likelihood, means)
    count, period = sets.n_event_times, likelihood.pieces.event_time_period
    most = np.bincount(sets.event_time_stratum).max()
    require_memory(
        most * (len(sets) + 2 * count) + count * len(likelihood.varying.coef),
        f"A robust baseline with a function of time at {count:,} event times",
        "Round the times to a coarser unit, give breaks= in place of function=",
    )
    through_counts = breslow_influence(likelihood)

    def by_row(weights: Array) -> Array:
        unweighted = scale_rows(through_counts(weights), 1 / sets.weight)
        return scale_rows(unweighted + likelihood.censoring_influence(weights), sets.unit_weight)

    cross, variance = np.empty_like(baseline.gradient), np.empty(count)
    # If every event time ends a period of its own, the two matrices are one.
    covariance = earlier = np.zeros((count, most))
    if not np.array_equal(period, np.arange(most)):
        earlier = np.zeros((count, len(likelihood.varying.coef)))
    for stratum, clusters, errors in influence_at_knots(sets, cluster, by_row, np.arange(count)):
        times = baseline.indices_of(stratum)
        products = errors.T @ errors
        covariance[times, : errors.shape[1]] = earlier[times, period[times]] = products
        variance[times], cross[times] = products.diagonal(), errors.T @ influence[clusters]
    knots = Knots(np.arange(count), covariance, -baseline.log_baseline, baseline.variance)
    return replace(
        baseline, variance=variance, cross=cross, decay=None, earlier=earlier, knots=knots
    )
