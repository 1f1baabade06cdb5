"""Where a baseline can rise, when each event is only known to lie in an interval."""

import numpy as np

from .._base.caching import cached_property
from .._base.typing import Array
from .._numerics.linalg import adjoint, group_sums, recurrence
from .concordance import concordance
from .sets import RiskSets
from .times import rank_times


class IntervalSets:
    """Events in ``(lower, upper]``, or at that time if the two are equal, in the rows' given order.

    An *event time* is an upper end that follows a lower end of its stratum with no end between: the
    likelihood gains nothing from a rise anywhere else (Turnbull, 1976). If no row is known to
    outlive a stratum's last such end, the baseline is infinite from there on. That is then no
    event time, and the rows that reach it count as censored.

    An exact time counts by its density, as in an ordinary fit; or, with ``density=False``,
    by its probability, as in the product limit. ``entry`` is for rows whose intervals do not
    overlap unless they are equal.

    Attributes
    ----------
    low, high, entered : per row
        The last event time up to the row's lower end, upper end and entry, or -1 if there is none.
        ``high`` is -1 for a censored row too, and an exact time's ``low`` is the event time before
        it.
    lower, upper, entry, exact, weight, stratum : per row
    event_times, event_time_stratum : per event time
    final_time, final_stratum
        Where baselines become infinite.
    event_time_start, final_start
        The lower ends of the intervals that end at those times; for an exact time, that time.
    unique_times
        Every distinct finite end.
    """

    def __init__(
        self,
        lower: Array,
        upper: Array,
        *,
        entry: Array | None = None,
        weight: Array | None = None,
        stratum: Array | None = None,
        density: bool = True,
    ) -> None:
        n = len(lower)
        self.lower, self.upper, self.entry = lower, upper, entry
        self.weight = np.ones(n) if weight is None else weight
        self.stratum = np.zeros(n, dtype=np.intp) if stratum is None else stratum
        ends = np.concatenate([lower, upper] if entry is None else [lower, upper, entry])
        finite = np.isfinite(ends)
        grid, rank, _ = rank_times(ends[finite])
        self.unique_times = grid
        # A key orders the ends of all strata; an odd one is the moment before a time.
        width = 2 * len(grid) + 4
        keys = np.where(ends < 0, 0, width - 2)
        keys[finite] = 2 * rank + 2
        keys = keys.reshape(-1, n) + width * self.stratum
        self.event, point = np.isfinite(upper), keys[0] == keys[1]
        self.exact = point & density
        self._after, self._by = keys[0] - point, keys[1]
        self.total_deaths = float(self.weight @ self.event)

        # The baseline can rise at an upper end if a lower end lies since the upper end before it.
        outlived = np.unique(np.append(self._after, self._by[self.exact]))
        uppers = np.unique(self._by[self.event])
        rises = uppers[np.diff(np.searchsorted(outlived, uppers), prepend=0) > 0]
        following = np.append(outlived, -width)[np.searchsorted(outlived, rises)]
        is_final = following // width != rises // width
        event_keys, finals = rises[~is_final], rises[is_final]
        self.n_event_times = len(event_keys)
        self.event_time_stratum = event_keys // width
        self.event_times = grid[event_keys % width // 2 - 1]
        self.final_stratum, self.final_time = finals // width, grid[finals % width // 2 - 1]
        # The key before any time, of a left-censored row, stands for time 0.
        before = outlived[np.searchsorted(outlived, rises) - 1] % width
        starts = np.append(0.0, np.maximum(grid, 0.0))[(before + 1) // 2]
        self.event_time_start, self.final_start = starts[~is_final], starts[is_final]

        def last_index(key: Array) -> Array:
            time_index = np.searchsorted(event_keys, key, side="right") - 1
            in_stratum = np.append(self.event_time_stratum, -1)[time_index] == self.stratum
            return np.where(in_stratum, time_index, -1)

        final_key = np.full(self.stratum.max() + 1, np.inf)
        final_key[self.final_stratum] = finals
        self.low = last_index(self._after)
        bounded = self.event & (self._by < final_key[self.stratum])
        self.high = np.where(bounded, last_index(self._by), -1)
        self._entry = None if entry is None else keys[2]
        self.entered = None if entry is None else last_index(keys[2])

    def __len__(self) -> int:
        return len(self.low)

    @cached_property
    def continues(self) -> Array:
        """Whether an event time follows another of the same stratum."""
        return np.diff(self.event_time_stratum, prepend=-1) == 0

    @cached_property
    def first_index(self) -> Array:
        """For each row, the first event time in which its event may lie."""
        return np.where(
            self.low < 0, np.searchsorted(self.event_time_stratum, self.stratum), self.low + 1
        )

    @cached_property
    def needed(self) -> Array:
        """Marks each event time that is the only one in some row's interval, and so must rise."""
        only = self.high[self.high == self.first_index]
        return np.bincount(only, minlength=self.n_event_times) > 0

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The distinct ``low`` and ``high`` of rows with both, and each row's pair or -1."""
        both = (self.low >= 0) & (self.high >= 0)
        keys, inverse = np.unique(
            self.low[both] * self.n_event_times + self.high[both], return_inverse=True
        )
        pair = np.full(len(self), -1)
        pair[both] = inverse
        return keys // max(self.n_event_times, 1), keys % max(self.n_event_times, 1), pair

    def cumulate(self, values: Array) -> Array:
        """Running totals of values by event time, starting afresh in each stratum."""
        return recurrence(self.continues.astype(float), values)

    def remaining(self, values: Array) -> Array:
        """Totals from each event time to its stratum's last: the transpose of `cumulate`."""
        return adjoint(self.continues, values)

    def concordance(self, risk: Array) -> float:
        """Harrell's index over the pairs of rows whose order is certain.

        Each row is a censoring at its lower end, and an event that is at risk at its upper alone.
        """
        rows = np.flatnonzero(self.event)
        source = np.append(np.arange(len(self)), rows)
        start = np.zeros(len(self)) if self._entry is None else self._entry
        followed = np.append(start < self._after, np.ones(len(rows), dtype=bool))
        sets = RiskSets(
            np.append(self._after, self._by[rows])[followed].astype(float),
            (np.arange(len(source)) >= len(self))[followed],
            entry=np.append(start, self._by[rows] - 0.5)[followed],
            weight=self.weight[source[followed]],
            stratum=self.stratum[source[followed]],
        )
        return concordance(sets, risk[source[followed]][sets.order])


def sum_at(index: Array, values: Array, length: int) -> Array:
    """Add the rows of a vector or a matrix by an index in which -1 stands for nowhere."""
    return group_sums(values, index + 1, length + 1)[1:]
