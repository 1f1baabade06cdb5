"""Counting concordant pairs in O(n log n)."""

import numpy as np

from .._base.checks import warn
from .._base.typing import Array
from .._numerics.sorting import ascending_order
from ..exceptions import UndefinedScoreWarning
from .sets import RiskSets
from .times import reach

RISK_TOLERANCE = 1e-8
"""Risks this close are tied, as in scikit-survival."""


def concordance(
    risk_sets: RiskSets,
    risk: Array,
    factor: Array | None = None,
    competing: Array | None = None,
    until: float = np.inf,
) -> float:
    """The concordance of `Pairs`; NaN, with a warning, without any pair."""
    value = Pairs(risk_sets, risk, factor, competing, until).concordance
    if np.isnan(value):
        warn(
            "No pair of rows is comparable (an event and a row that outlives it), so the "
            "concordance is NaN. Use larger or event-stratified folds.",
            UndefinedScoreWarning,
        )
    return value


class Pairs:
    """The comparable pairs of Harrell's concordance index, for the events up to ``until``.

    An event is paired with each row of its stratum that is at risk then and has no event then. Rows
    marked as ``competing`` ended in another cause, and are also paired with every later event
    (Wolbers et al., 2009). A pair's weight is the product of its rows' weights and of two values of
    ``factor``, such as censoring weights: the event's twice, or the event's and the competing
    row's. Arrays have a value per row, in the risk sets' order.
    """

    def __init__(
        self,
        sets: RiskSets,
        risk: Array,
        factor: Array | None = None,
        competing: Array | None = None,
        until: float = np.inf,
    ) -> None:
        self._sets, self._ranks, self._competing = sets, Ranks(risk), competing
        self._factor = np.ones(len(sets)) if factor is None else factor
        events, time_index = sets.event_rows, sets.event_time_index
        self._event_factor = self._factor[events] * (sets.time[events] <= reach(np.array(until)))
        square = self._event_factor**2

        end = np.searchsorted(sets.stratum, sets.event_time_stratum, side="right")
        everyone = np.arange(len(sets))
        # Each kind of partner has a factor by event, its rows and their weights, and by event time
        # the range of those rows that is paired with an event then.
        ranges = [(square, everyone, sets.weight, sets.first_row + sets.n_tied, end)]
        if sets.entry is not None:  # take away the rows that enter later
            by_start = np.lexsort((sets.start, sets.stratum))
            late = np.searchsorted(sets.start[by_start], np.arange(sets.n_event_times), "right")
            ranges.append((-square, by_start, sets.weight[by_start], late, end))
        if competing is not None:
            rows = np.flatnonzero(competing)
            first = np.searchsorted(sets.stratum[rows], sets.event_time_stratum)
            weight = (sets.weight * self._factor)[rows]
            last = np.searchsorted(rows, sets.first_row)
            ranges.append((self._event_factor, rows, weight, first, last))
        n_pairs, self._agreeing, self._total = 0, np.zeros(len(events)), np.zeros(len(events))
        for share, rows, weight, low, high in ranges:
            below, total = self._ranks.weigh(
                events, rows, weight, low[time_index], high[time_index]
            )
            n_pairs += int(np.sign(share) @ (high - low)[time_index])
            self._agreeing += share * below
            self._total += share * total
        self._weight = float(sets.event_weight @ self._total)
        agreeing = float(sets.event_weight @ self._agreeing)
        self.concordance = min(max(agreeing / self._weight, 0.0), 1.0) if n_pairs else np.nan

    def influence(self) -> Array:
        """The derivative of the concordance in each row's weight, with the factors held."""
        sets, value = self._sets, self.concordance
        heads = np.append(0, np.cumsum(sets.n_tied))  # the events before each event time
        ranges: list[tuple[Array, ...]] = [
            (np.array(1.0), self._event_factor**2, sets.start, sets.stop - sets.event)
        ]
        if self._competing is not None:
            end = np.searchsorted(sets.event_time_stratum, sets.stratum, side="right")
            ranges.append((self._factor * self._competing, self._event_factor, sets.stop, end))
        excess = np.zeros(len(sets))
        excess[sets.event_rows] = self._agreeing - value * self._total
        for share, factor, low, high in ranges:
            weight, everyone = sets.event_weight * factor, np.arange(len(sets))
            below, total = self._ranks.weigh(
                everyone, sets.event_rows, weight, heads[low], heads[high]
            )
            excess += share * ((1 - value) * total - below)
        return excess / self._weight


class Ranks:
    """Some risks, sorted once."""

    def __init__(self, risk: Array) -> None:
        self._order, ascending = ascending_order(risk)
        self._rank = np.empty(len(risk), dtype=np.int32)
        self._rank[self._order] = np.arange(len(risk))
        self._below, self._up_to = np.arange(len(risk)), np.arange(1, len(risk) + 1)
        low, high = ascending - RISK_TOLERANCE, ascending + RISK_TOLERANCE
        near = np.flatnonzero(ascending[:-1] >= low[1:]) + 1
        self._below[near] = np.searchsorted(ascending, low[near], side="left")
        near = np.flatnonzero(ascending[1:] <= high[:-1])
        self._up_to[near] = np.searchsorted(ascending, high[near], side="right")

    def share_below(self, weight: Array, asking: Array | slice = slice(None)) -> Array:
        """For each asking row, the share of the weight on lower risks; a tie counts half."""
        heads, rank = np.append(0.0, np.cumsum(weight[self._order])), self._rank[asking]
        return (heads[self._below[rank]] + heads[self._up_to[rank]]) / (2 * heads[-1])

    def weigh(
        self, asking: Array, rows: Array, weight: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """For each asking row, the weight of ``rows[low:high]`` with a lower risk, and of all."""
        below, up_to = self._below[self._rank[asking]], self._up_to[self._rank[asking]]
        # Half credit for a tie is the mean of two counts; they differ only where there are ties.
        tied = np.flatnonzero(up_to - below > 1)
        query = np.append(np.arange(len(asking)), tied)
        limit = np.append(below, up_to[tied]).astype(np.int32)
        found = self._weight_below(self._rank[rows], weight, low[query], high[query], limit)
        found[tied] = (found[tied] + found[len(asking) :]) / 2
        heads = np.append(0.0, np.cumsum(weight))
        return found[: len(asking)], heads[high] - heads[low]

    def _weight_below(
        self, rank: Array, weight: Array, low: Array, high: Array, limit: Array
    ) -> Array:
        """For each query, the weight in ``[low, high)`` with a rank below ``limit``.

        This is a wavelet matrix. For each bit of the ranks, from the top, the rows are partitioned
        by that bit and each query follows the rows that agree with its limit so far.
        """
        n, total = len(rank), np.zeros(len(limit))
        weighted = bool((weight != 1).any())
        zeros, heads = np.zeros(n + 1, dtype=np.intp), np.zeros(n + 1)
        for bit in reversed(range(len(self._rank).bit_length())):
            is_zero = (rank & (1 << bit)) == 0
            np.cumsum(is_zero, out=zeros[1:])
            passes = (limit & (1 << bit)) != 0
            low_zeros, high_zeros = zeros.take(low), zeros.take(high)
            order = np.concatenate([np.flatnonzero(is_zero), np.flatnonzero(~is_zero)])
            smaller: Array
            if weighted:
                np.cumsum(weight * is_zero, out=heads[1:])
                smaller, weight = heads.take(high) - heads.take(low), weight.take(order)
            else:
                smaller = high_zeros - low_zeros
            total += smaller * passes
            low = low_zeros + passes * (zeros[-1] + low - 2 * low_zeros)
            high = high_zeros + passes * (zeros[-1] + high - 2 * high_zeros)
            rank = rank.take(order)
        return total
