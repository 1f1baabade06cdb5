"""Who is at risk when: ties, strata, weights and delayed entry, settled once."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from .._base.caching import cached_property
from .._base.typing import Array
from .._numerics.cumulative import head_sums, tail_sums
from .._numerics.linalg import running_totals
from .._numerics.sorting import stable_order
from .fine_gray import Censoring, FineGrayRiskSets
from .times import rank_times


class Ties(NamedTuple):
    """The tied ``events``, and the event ``times`` that have them.

    Among those events, each such time has a run of ``size`` that starts at ``first``. If many
    events are tied it is quicker to take all as tied, and ``events`` and ``times`` are then slices.
    """

    events: Array | slice
    times: Array | slice
    first: Array
    size: Array

    def sums(self, values: Array) -> Array:
        """Add values for these events over each of these times, along the last axis."""
        return np.add.reduceat(values, self.first, axis=-1)


class RiskSets:
    """Survival data, sorted by stratum, then time, with events before censorings.

    The distinct event times of each stratum are numbered in the same order as the rows. Row ``i``
    is at risk at the event times ``start[i] <= k < stop[i]``. Every per-row array that goes in or
    comes out is in sorted order: ``order`` holds the given position of each sorted row. ``by_time``
    saves a sort, if the order of the times followed by the entries is known.

    Attributes
    ----------
    time, entry, event, weight, stratum, start, stop : per row
        Times that are equal but for rounding are made equal. ``entry`` may be None.
    ends_at_an_entry : per row, with entry times
        Whether some row enters at the time at which this one ends.
    event_rows, event_time_index, event_weight : per event
    event_times, event_time_stratum, first_row, deaths, n_tied : per event time
        ``deaths`` is the weight of the event time's events and ``n_tied`` their number.
    unique_times
        Every distinct time of an event or a censoring, over all strata.
    censoring, fine_gray
        Only from `with_competing`. `sums` and `spread` leave out rows after a competing event.
    staggered
        Whether some row is not at risk from the first event time on, through entry or strata.
    sharing
        Only from `sharing_by`: a frailty, which a prediction's likelihood then fits.
    """

    censoring: Censoring | None = None
    fine_gray: FineGrayRiskSets | None = None
    counts = False
    sharing: Any = None

    def __init__(
        self,
        time: Array,
        event: Array,
        *,
        entry: Array | None = None,
        weight: Array | None = None,
        stratum: Array | None = None,
        ties: str = "breslow",
        by_time: Array | None = None,
    ) -> None:
        n = len(time)
        times = time if entry is None else np.concatenate([time, entry])
        grid, rank, by_time = rank_times(times, by_time)
        order = by_time if entry is None else by_time[by_time < n]
        key = rank.take(order)  # each sorted row's place in the grid of distinct times
        if len(grid) < len(times) and (key[1:] == key[:-1]).any():  # at a tie, events come first
            order = stable_order(2 * rank[:n] + ~event)
            key = rank.take(order)
        self.stratum = np.zeros(n, dtype=np.intp)
        if stratum is not None:
            stratum = stratum.take(order)
            within = stable_order(stratum)
            order, key, self.stratum = order.take(within), key.take(within), stratum.take(within)

        self.ties = ties
        self.order = order
        self.time = grid.take(key)
        entered = None if entry is None else rank[n:].take(order)
        self.entry = None if entered is None else grid.take(entered)
        self.event = event.take(order)
        self.weight = np.ones(n) if weight is None else weight.take(order)
        self._ones = self.weight if weight is None else None
        self.unique_times = grid
        if entered is not None:
            self.unique_times = grid[_marked(key, len(grid))]
            self.ends_at_an_entry = _marked(entered, len(grid)).take(key)
        if stratum is not None:
            key += self.stratum * len(grid)

        opens_event_time = self.event.copy()
        opens_event_time[1:] &= key[1:] != key[:-1]
        self.first_row = opens_event_time.nonzero()[0]
        self.n_event_times = len(self.first_row)
        self.event_times = self.time[self.first_row]
        self.event_time_stratum = self.stratum[self.first_row]
        self.stop = opens_event_time.cumsum()
        self.event_rows = self.event.nonzero()[0]
        self.event_time_index = self.stop[self.event_rows] - 1
        self.event_weight = self.weight[self.event_rows]
        self.deaths = np.bincount(self.event_time_index, self.event_weight)
        self.total_deaths = float(self.deaths.sum())
        self.efron = ties == "efron" and self.n_event_times < len(self.event_rows)

        if entered is not None:
            entry_key = entered if stratum is None else entered + self.stratum * len(grid)
            self._by_start = by_entry = stable_order(entry_key)
            self.start = np.empty(n, dtype=np.intp)
            self.start[by_entry] = np.searchsorted(
                key.take(self.first_row), entry_key.take(by_entry), side="right"
            )
        elif stratum is not None:
            strata = np.arange(self.stratum[-1] + 1)
            self.start = np.searchsorted(self.event_time_stratum, strata).take(self.stratum)
        else:
            self.start = np.zeros(n, dtype=np.intp)
        self.staggered = bool(self.start.any())
        if self.staggered:
            starting = np.bincount(self.start, minlength=self.n_event_times + 1)
            self._n_started = np.cumsum(starting)[:-1]

    def __len__(self) -> int:
        return len(self.time)

    def with_competing(
        self, competing: Array, group: Array | None = None, *, counts: bool
    ) -> "RiskSets":
        """Fine and Gray's risk sets, given the sorted rows that end in another cause.

        Each ``group`` has its own censoring curve within a stratum. If the weights are ``counts``,
        a sandwich takes a row as that many independent ones.
        """
        sets = copy(self)
        sets.censoring, sets.counts = Censoring(self, competing, group), counts
        sets.fine_gray = FineGrayRiskSets.of(self, sets.censoring)
        return sets

    def sharing_by(self, sharing: Any) -> "RiskSets":
        """With the `Sharing` of a frailty."""
        sets = copy(self)
        sets.sharing = sharing
        return sets

    @property
    def unit_weight(self) -> Array:
        """The factor on each row's residuals in a sandwich."""
        return np.sqrt(self.weight) if self.counts else self.weight

    def weighted(self, values: Array) -> Array:
        """Per-row values times the weights; without any, the same array."""
        return values if self.weight is self._ones else values * self.weight

    def subset(self, rows: Array, weight: Array | None = None) -> "RiskSets":
        """The risk sets of some sorted rows; its ``order`` counts among those rows."""
        sets = RiskSets(
            self.time[rows],
            self.event[rows],
            entry=None if self.entry is None else self.entry[rows],
            weight=self.weight[rows] if weight is None else weight,
            stratum=self.stratum[rows] if self.stratum[-1] else None,
            ties=self.ties,
        )
        if self.censoring is None:
            return sets
        competing, group = self.censoring.competing[rows], self.censoring.group[rows]
        return sets.with_competing(competing[sets.order], group[sets.order], counts=self.counts)

    def sums(self, values: Array, factor: Array | None = None, *, tiled: bool = False) -> Array:
        """Add per-row values, times any ``factor``, over each event time's risk set.

        Weights are not applied. For ``tiled``, see `cumulative`.
        """
        values = values.T
        if factor is not None and (self._runs is not None or self.entry is not None):
            values, factor = values * factor, None
        if self._runs is not None:
            edges, first, started = self._runs
            tails = tail_sums(np.add.reduceat(values, edges, axis=-1))
            return (tails.take(first, axis=-1) - tails.take(started, axis=-1)).T
        tails = tail_sums(values, factor, tiled=tiled)
        sums = tails.take(self.first_row, axis=-1)
        if self.staggered:
            if self.entry is not None:
                tails = tail_sums(values.take(self._by_start, axis=-1), tiled=tiled)
            sums -= tails.take(self._n_started, axis=-1)
        return sums.T

    def spread(self, values: Array, *, tiled: bool = False) -> Array:
        """Add values by event time over each row's time at risk: the transpose of `sums`."""
        heads = head_sums(values.T, tiled=tiled)
        totals = heads.take(self.stop, axis=-1)
        if self.staggered:
            totals -= heads.take(self.start, axis=-1)
        return totals.T

    def event_sums(self, values: Array) -> Array:
        """Add per-event values over each event time's events."""
        if self.n_event_times == len(self.event_rows):
            return values
        tied = self.tied
        totals = tied.sums(values.T[..., tied.events])
        if isinstance(tied.times, slice):
            return totals.T
        sums = values.T.take(self.first_event, axis=-1).astype(totals.dtype, copy=False)
        sums[..., tied.times] = totals
        return sums.T

    def cumulate(self, values: Array) -> Array:
        """Running totals of values by event time, starting afresh in each stratum."""
        return running_totals(values, self.continues)

    @cached_property
    def chained(self) -> bool:
        """Whether every two successive risk sets of a stratum have a row in common."""
        if self.entry is None:
            return True
        earliest = np.minimum.accumulate(self.start[::-1])[::-1][self.first_row]
        return bool((earliest < np.arange(self.n_event_times))[self.continues].all())

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array] | None:
        """Runs of rows that are summed first, which is faster where event times are few; or None.

        The arrays are the runs' first rows and, by event time, the first run at risk and the first
        run after those at risk.
        """
        if self.entry is not None or not 0 < 8 * self.n_event_times < len(self):
            return None
        ends = self._n_started if self.staggered else np.full(self.n_event_times, len(self))
        edges = np.flatnonzero(_marked(np.append(self.first_row, ends), len(self) + 1)[:-1])
        return edges, np.searchsorted(edges, self.first_row), np.searchsorted(edges, ends)

    @cached_property
    def continues(self) -> Array:
        """Whether an event time follows another of the same stratum."""
        stratum = self.event_time_stratum
        return np.concatenate([[False], stratum[1:] == stratum[:-1]])

    @cached_property
    def observed(self) -> Array:
        """Each row's weight if it has an event, and else 0."""
        return self.weight * self.event

    @cached_property
    def n_tied(self) -> Array:
        return np.bincount(self.event_time_index)

    @cached_property
    def first_event(self) -> Array:
        return np.cumsum(self.n_tied) - self.n_tied

    @cached_property
    def tied(self) -> Ties:
        shared = self.n_tied > 1
        count = self.n_tied[shared]
        if 4 * count.sum() > len(self.event_rows):
            return Ties(slice(None), slice(None), self.first_event, self.n_tied)
        events = np.flatnonzero(shared[self.event_time_index])
        return Ties(events, np.flatnonzero(shared), np.cumsum(count) - count, count)

    @cached_property
    def efron_fraction(self) -> Array:
        """For each event, the fraction of the tied events that Efron's method takes as past."""
        time_index = self.event_time_index
        return (np.arange(len(time_index)) - self.first_event[time_index]) / self.n_tied[time_index]

    @cached_property
    def term_weight(self) -> Array:
        """The weights of the likelihood's terms: one per event time, or per event under Efron."""
        return (self.deaths / self.n_tied)[self.event_time_index] if self.efron else self.deaths


def _marked(places: Array, size: int) -> Array:
    marked = np.zeros(size, dtype=bool)
    marked[places] = True
    return marked
