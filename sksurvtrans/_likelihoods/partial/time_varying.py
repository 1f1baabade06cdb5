"""The partial likelihood when each period has its own log risks, with no row copied.

A *cell* is a stratum's event times within one period. The rows at risk throughout a cell act there
as one row, whose risk is their total. Each other row is at risk in parts of at most two cells.
These *pieces* are ordinary survival data with a stratum for each cell, and have the same event
times.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..._base.caching import cached_property
from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.linalg import blocks, gram, run_of, scale_rows
from ..._risk_sets.fine_gray import FineGrayRiskSets
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.sums import RiskSums, relative_risks
from ...terms._periods import Columns, Timed, TimeVaryingPart, period_of
from .cox import PartialLikelihood

# An entry's row is at risk in a part of its cell or in the whole, or had a competing event before.
_PART, _WHOLE, _GONE = _KINDS = np.arange(3, dtype=np.int8)


class Cells:
    """Each event time's period, and whether it ``continues`` the cell of the one before."""

    def __init__(self, sets: RiskSets, breaks: Array) -> None:
        self.breaks, self.event_time_period = breaks, period_of(breaks, sets.event_times)
        self.continues = sets.continues & (np.diff(self.event_time_period, prepend=-1) == 0)


class Pieces(Cells):
    """Groups of *entries*, each of which is a row in a period. They are in order of period.

    ``row`` gives each entry's row, ``bounds`` each piece's first entry, and ``spans`` each period
    with its pieces, its entries and their rows. In Fine and Gray's risk sets, the rows with a
    competing event before a cell are one more piece for each censoring group, in which
    ``log_factor`` is the part of each entry's weight that does not depend on time.
    """

    def __init__(self, sets: RiskSets, breaks: Array) -> None:
        require_memory(
            2 * len(sets) * (len(breaks) + 1),
            f"A time-varying effect over {len(breaks) + 1} periods",
            "Give fewer breaks",
        )
        super().__init__(sets, breaks)
        # A cell has the event times from ``opens`` up to ``closes``.
        cell, opens = np.cumsum(~self.continues) - 1, np.flatnonzero(~self.continues)
        closes = np.append(opens[1:], sets.n_event_times)
        cell_period = self.event_time_period[opens]

        # The rows that are ever at risk, with their first and last cells.
        live = np.flatnonzero(sets.stop > sets.start)
        start, stop, stratum = sets.start[live], sets.stop[live], sets.stratum[live]
        first, last = cell[start], cell[stop - 1]
        late = (first < last) & (start > opens[first])  # it enters after its first cell opens
        competing = np.zeros(0, dtype=np.intp) if sets.fine_gray is None else sets.fine_gray.rows
        group = np.zeros(len(sets), np.intp) if sets.censoring is None else sets.censoring.group
        n_groups = group.max() + 1
        rows, sizes, outcomes, kinds = [], [], [], []
        self.spans: list[tuple[int, slice, slice, Array | slice]] = []
        pieces = entries = slice(0)
        for period in np.unique(cell_period):
            cells = np.flatnonzero(cell_period == period)
            of_stratum = np.full(sets.stratum[-1] + 1, -1)
            of_stratum[sets.event_time_stratum[opens[cells]]] = cells
            here = of_stratum[stratum] if sets.stratum[-1] else np.broadcast_to(cells, len(live))

            # A row that enters or ends in its cell is a piece. A cell's other rows are one more.
            part = np.flatnonzero((here == last) | (late & (here == first)))
            whole = np.flatnonzero((here >= first + late) & (here < last))
            heads = np.flatnonzero(np.diff(here[whole], prepend=-1))
            lead = np.append(part, whole[heads])  # each piece's first row
            cells = here[lead]
            entry, end = (
                np.maximum(start[lead], opens[cells]),
                np.minimum(stop[lead], closes[cells]),
            )
            outcomes.append([entry, end, sets.event[live[lead]] & (cells == last[lead]), cells])
            sizes += [np.ones(len(part), dtype=np.intp), np.diff(heads, append=len(whole))]

            # The rows that had a competing event before their cell, by cell and censoring group.
            there = of_stratum[sets.stratum[competing]]
            gone = np.flatnonzero((there >= 0) & (sets.stop[competing] <= opens[there]))
            keys = there[gone] * n_groups + group[competing[gone]]
            gone = gone[np.argsort(keys, kind="stable")]
            keys, counts = np.unique(keys, return_counts=True)
            cells = keys // n_groups
            outcomes.append([opens[cells], opens[cells], np.zeros(len(cells), dtype=bool), cells])
            sizes.append(counts)

            kinds.append(np.repeat(_KINDS, [len(part), len(whole), len(gone)]))
            found = np.append(live[np.append(part, whole)], competing[gone]).astype(np.int32)
            rows.append(found)
            pieces = slice(pieces.stop, pieces.stop + len(lead) + len(cells))
            entries = slice(entries.stop, entries.stop + len(found))
            self.spans.append((int(period), pieces, entries, run_of(found)))
        self.row, self.sizes = np.concatenate(rows), np.concatenate(sizes)
        self.bounds = np.append(0, np.cumsum(self.sizes)).astype(np.int32)
        entry, time, event, cells = (np.concatenate(parts) for parts in zip(*outcomes, strict=True))
        entered = None if sets.entry is None else entry.astype(float)
        self.sets = RiskSets(time.astype(float), event, entry=entered, stratum=cells)
        self.place = np.argsort(self.sets.order)  # of each piece among the sorted ones
        self.event_entry = self.bounds[self.sets.order[self.sets.event_rows]]
        self.log_factor: Array | None = None
        if sets.fine_gray is not None:
            self._with_competing_rows(group, sets.fine_gray, np.concatenate(kinds))

    def _with_competing_rows(self, group: Array, fine_gray: FineGrayRiskSets, kind: Array) -> None:
        """Give the pieces Fine and Gray's weights. ``kind`` is by entry."""
        factor = np.full(len(group), np.nan)
        factor[fine_gray.rows] = fine_gray.row_factor
        self.log_factor = np.where(kind == _GONE, factor[self.row], 0.0)
        lead = self.bounds[self.sets.order]
        factor = factor[self.row[lead]] - self.log_factor[lead]
        rows = np.flatnonzero((kind[lead] != _WHOLE) & ~np.isnan(factor))
        self.sets.fine_gray = FineGrayRiskSets(
            rows, factor[rows], fine_gray.event_time_factor, group[self.row[lead[rows]]]
        )


_latest: WeakKeyDictionary[RiskSets, Pieces] = WeakKeyDictionary()


class _PeriodSums:
    """`RiskSums` by periods. ``shares`` are the rows' parts of their pieces' risks."""

    def __init__(
        self, sets: RiskSets, pieces: Pieces, eta: Array, varying: TimeVaryingPart
    ) -> None:
        self._sets, self._pieces = sets, pieces
        self.shares, piece_eta = np.empty(len(pieces.row)), np.empty(len(pieces.sizes))
        weighted = eta + np.log(sets.weight)
        for period, span, entries, rows in pieces.spans:
            risk, heads = self.shares[entries], pieces.bounds[span] - entries.start
            if varying.carriers.shape[1] == 1:
                np.multiply(varying.carriers[rows, 0], varying.coef[period], out=risk)
            else:
                np.matmul(varying.carriers[rows], varying.coef[period], out=risk)
            risk += weighted[rows]
            if pieces.log_factor is not None:
                risk += pieces.log_factor[entries]
            top = np.maximum.reduceat(risk, heads)
            risk -= np.repeat(top, pieces.sizes[span])
            total = np.add.reduceat(np.exp(risk, out=risk), heads)
            risk *= np.repeat(1 / total, pieces.sizes[span])
            piece_eta[span] = top + np.log(total)
        self._gather = sparse.csr_array(
            (self.shares, pieces.row, pieces.bounds), shape=(len(piece_eta), len(sets))
        )
        self._inner = relative_risks(pieces.sets, piece_eta[pieces.sets.order])
        self.total, self.log_scale = self._inner.total, self._inner.log_scale

    def sums(self, values: Array) -> Array:
        by_piece = (self._gather @ values).take(self._pieces.sets.order, axis=0)
        return self._inner.sums(by_piece)

    @property
    def groups(self) -> dict[int, "_PeriodSums"]:
        """The sums over each censoring group's rows that have had a competing event."""
        groups = self._inner.groups  # type: ignore[attr-defined]
        return {k: self._over(own) for k, own in groups.items()}

    def _over(self, inner: RiskSums) -> "_PeriodSums":
        part = copy(self)
        part._inner = inner
        return part

    def by_piece(self, values: Array) -> Array:
        """`spread`, but over the pieces and with the rows' weights."""
        return self._inner.spread(values)[self._pieces.place]

    def spread(self, values: Array) -> Array:
        return scale_rows(self._gather.T @ self.by_piece(values), 1 / self._sets.weight)

    def own(self) -> Array:
        return self._inner.own() / self._sets.event_weight


class TimeVaryingLikelihood(PartialLikelihood):
    """The likelihood at ``eta + varying``. Where that one takes columns, this takes `Timed` too."""

    def __init__(self, risk_sets: RiskSets, eta: Array, varying: TimeVaryingPart) -> None:
        self.varying = varying
        self.pieces, self._sums = self._prepare(risk_sets, eta)
        self.event_period = self.pieces.event_time_period[risk_sets.event_time_index]
        self.term_period = self.event_period if risk_sets.efron else self.pieces.event_time_period
        at_events = eta.take(risk_sets.event_rows)
        for carrier, coef in zip(varying.carriers.T, varying.coef.T, strict=True):
            at_events += carrier.take(risk_sets.event_rows) * coef.take(self.event_period)
        self._start(risk_sets, eta, self._sums, at_events)

    def _prepare(self, sets: RiskSets, eta: Array) -> tuple[Any, Any]:
        """The `Cells`, and the `RiskSums` over them."""
        pieces = _latest.get(sets)
        if pieces is None or not np.array_equal(pieces.breaks, self.varying.breaks):
            pieces = _latest[sets] = Pieces(sets, self.varying.breaks)
        return pieces, _PeriodSums(sets, pieces, eta, self.varying)

    def means(self, values: Columns) -> Array:
        if not isinstance(values, Timed):
            return super().means(values)
        result = np.empty((values.shape[1], len(self.term_period)))
        for part in blocks(values.values.shape[1], 2 * len(values.values)):
            chosen = np.flatnonzero((values.source >= part.start) & (values.source < part.stop))
            result[chosen] = (
                super().means(values.values[:, part]).T[values.source[chosen] - part.start]
            )
        for j in values.moving:
            result[j] *= values.timing[:, j].take(self.term_period)
        return result.T

    def at_events(self, columns: Columns) -> Array:
        if not isinstance(columns, Timed):
            return super().at_events(columns)
        return columns.in_periods(super().at_events(columns.values), self.event_period)

    def exposed(self, columns: Columns, by_term: Array | None = None) -> Array:
        if not isinstance(columns, Timed):
            return super().exposed(columns, by_term)
        result = super().exposed(columns.values, by_term).T[columns.source]
        for j in columns.moving:
            timing = columns.timing[self.term_period, j]
            exposure = self.exposure(timing if by_term is None else timing * by_term)
            result[j] = columns.values[:, columns.source[j]] * exposure
        return result.T

    def score(self, columns: Columns) -> Array:
        if not isinstance(columns, Timed):
            return super().score(columns)
        score, (used, place) = super().score(columns.values)[columns.source], columns.carried
        carriers, by_period = columns.carriers.T, np.zeros((len(columns.timing), len(used)))
        for period, rows, expected in self._expected_by_period():
            by_period[period] = -(carriers[:, rows] @ expected)
        sets = self.risk_sets
        for total, carrier in zip(by_period.T, carriers, strict=True):
            observed = carrier.take(sets.event_rows) * sets.event_weight
            total += np.bincount(self.event_period, observed, len(total))
        timing = columns.timing[:, columns.moving]
        score[columns.moving] = (timing * by_period[:, place]).sum(axis=0)
        return score

    def information(self, columns: Columns, means: Array | None = None) -> Array:
        if not isinstance(columns, Timed):
            return super().information(columns, means)
        weight = self.risk_sets.term_weight
        if means is not None and not columns.is_wide:
            return self._second_moments(columns) - gram(means, weight)
        return self._about_means(columns, self.term_period, super().means(columns.values), weight)

    def rough_information(self, columns: Columns) -> Array:
        if not isinstance(columns, Timed):
            return super().rough_information(columns)
        return self._about_means(columns, *self._period_means(columns.values, self.term_period))

    def _second_moments(self, columns: Timed) -> Array:
        return columns.gram(self._weighted_expected, self._expected_by_period())

    def _about_means(self, columns: Timed, periods: Array, means: Array, weight: Array) -> Array:
        """The information, given means of the columns' values, each with its period and weight."""
        runs = ((k, run_of(np.flatnonzero(periods == k))) for k, *_ in self.pieces.spans)
        by_period = ((k, terms, weight[terms]) for k, terms in runs)
        return self._second_moments(columns) - replace(columns, values=means).gram(
            weight, by_period
        )

    def event_time_covariance(self, columns: Columns, means: Array, column: Array) -> Array:
        if not isinstance(columns, Timed):
            return super().event_time_covariance(columns, means, column)
        plain = super().event_time_covariance(columns.values, super().means(columns.values), column)
        return columns.in_periods(plain, self.pieces.event_time_period)

    def by_period(self) -> Iterator[tuple[Array, Array, PartialLikelihood]]:
        """Each period as an ordinary likelihood, with its event times and its sorted rows."""
        sets, pieces = self.risk_sets, self.pieces
        for period, _, entries, _ in pieces.spans:
            rows = pieces.row[entries]
            within = RiskSets(
                sets.stop[rows].astype(float),
                sets.event[rows] & (pieces.event_time_period[sets.stop[rows] - 1] == period),
                entry=sets.start[rows].astype(float),
                weight=sets.weight[rows],
                stratum=sets.stratum[rows],
                ties=sets.ties,
            )
            rows = rows[within.order]
            eta = self.eta[rows] + self.varying.carriers[rows] @ self.varying.coef[period]
            time_indices = np.flatnonzero(pieces.event_time_period == period)
            yield time_indices, rows, PartialLikelihood(within, eta)

    def _expected_by_period(self) -> Iterator[tuple[int, Array | slice, Array]]:
        """Each period, with its rows and their weighted cumulative hazards in it."""
        sets, pieces = self.risk_sets, self.pieces
        for period, span, entries, rows in pieces.spans:
            expected = np.repeat(self._piece_expected[span], pieces.sizes[span])
            expected *= self._sums.shares[entries]
            if sets.efron:
                here = np.flatnonzero(self.event_period[sets.tied.events] == period)
                places = pieces.event_entry[sets.tied.events][here] - entries.start
                expected[places] -= self._event_spared[here]
            yield period, rows, expected

    @cached_property
    def _piece_expected(self) -> Array:
        return self._sums.by_piece(self.by_event_time(self.risk_sets.term_weight / self._total))

    @cached_property
    def _event_spared(self) -> Array:
        sets = self.risk_sets
        return sets.event_weight[sets.tied.events] * self._spared(sets.term_weight / self._total)
