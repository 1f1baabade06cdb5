"""Counting concordant pairs in O(n log n)."""

import numpy as np

from .._base.checks import warn
from .._base.typing import Array
from ..exceptions import UndefinedScoreWarning
from .risk_sets import RiskSets

RISK_TOLERANCE = 1e-8
"""Risks this close are tied, as in scikit-survival."""


def concordance(risk_sets: RiskSets, risk: Array, factor: Array | None = None) -> float:
    """Harrell's C of risks in the risk sets' row order; NaN, with a warning, without any pair.

    An event is compared with the rows of its stratum that are at risk then and do not die then.
    A pair weighs the product of its rows' weights, times the event's ``factor`` if given.
    """
    sets, slot = risk_sets, risk_sets.event_slot
    by_risk = np.argsort(risk)
    rank = np.empty(len(risk), dtype=np.intp)
    rank[by_risk] = np.arange(len(risk))
    ascending, own = risk[by_risk], rank[sets.event_rows]
    below = np.searchsorted(ascending, ascending - RISK_TOLERANCE, side="left")[own]
    up_to = np.searchsorted(ascending, ascending + RISK_TOLERANCE, side="right")[own]

    # Half credit for a tie is the mean of two counts; they differ only where there are ties.
    tied = np.flatnonzero(up_to - below > 1)
    event = np.concatenate([np.arange(len(slot)), tied])
    limit = np.concatenate([below, up_to[tied]])
    own_weight = sets.event_weight * (1.0 if factor is None else factor)
    share = own_weight[event]
    share[tied] /= 2
    share[len(slot) :] /= 2

    end = np.searchsorted(sets.stratum, sets.slot_stratum, side="right")
    first = sets.first_row + sets.n_tied
    ranges = [(1, np.arange(len(sets)), first)]
    if sets.entry is not None:  # take away the rows that enter later
        by_start = np.lexsort((sets.start, sets.stratum))
        late = np.searchsorted(sets.start[by_start], np.arange(sets.n_slots), side="right")
        ranges.append((-1, by_start, late))
    n_pairs, agreeing, total = 0, 0.0, 0.0
    for sign, rows, begin in ranges:
        low, high, weight = begin[slot], end[slot], sets.weight[rows]
        heads = np.concatenate([[0.0], np.cumsum(weight)])
        n_pairs += sign * int((high - low)[own_weight > 0].sum())
        total += sign * float((own_weight * (heads[high] - heads[low])).sum())
        agreeing += sign * _weight_below(rank[rows], weight, low[event], high[event], limit, share)
    if n_pairs == 0:
        warn(
            "No pair of rows is comparable (an event and a row that outlives it), so the "
            "concordance is NaN. Use larger or event-stratified folds.",
            UndefinedScoreWarning,
        )
        return np.nan
    return min(max(agreeing / total, 0.0), 1.0)


def _weight_below(
    rank: Array, weight: Array, low: Array, high: Array, limit: Array, share: Array
) -> float:
    """Over queries, ``share`` times the weight in ``[low, high)`` with a rank below ``limit``.

    This is a wavelet matrix. For each bit of the ranks, from the top, the rows are partitioned
    by that bit and each query follows the rows that agree with its limit so far.
    """
    n, total = len(rank), 0.0
    weighted = bool((weight != 1).any())
    rank, limit = rank.astype(np.int32), limit.astype(np.int32)
    zeros, heads = np.zeros(n + 1, dtype=np.intp), np.zeros(n + 1)
    for bit in reversed(range(n.bit_length())):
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
        total += float((share * (smaller * passes)).sum())
        low = low_zeros + passes * (zeros[-1] + low - 2 * low_zeros)
        high = high_zeros + passes * (zeros[-1] + high - 2 * high_zeros)
        rank = rank.take(order)
    return total
