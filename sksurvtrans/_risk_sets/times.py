"""When two times count as the same."""

import numpy as np

from .._base.typing import Array
from .._numerics.sorting import ascending_order

TIME_TOLERANCE = 1e-12
"""Times that differ by no more than this fraction of their size are always tied."""

_WIDEST_ROUNDING = np.sqrt(np.finfo(float).eps)


def rank_times(times: Array, order: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the distinct times, each time's position among them, and the sorting order.

    A run of times that are equal but for rounding is stood for by its smallest.
    """
    order, ascending = ascending_order(times) if order is None else (order, times.take(order))
    is_new = np.ones(len(times), dtype=bool)
    np.greater(ascending[1:], last_tied(ascending[:-1]), out=is_new[1:])
    rank = np.empty(len(times), dtype=np.intp)
    if is_new.all():
        rank[order] = np.arange(len(times))
        return ascending, rank, order
    rank[order] = np.cumsum(is_new) - 1
    return ascending[is_new], rank, order


def last_tied(times: Array) -> Array:
    return times + np.abs(times) * TIME_TOLERANCE


def reach(times: Array) -> Array:
    """The largest times that are tied with these, for looking up a right-continuous curve."""
    times = np.asarray(times, dtype=float)
    return last_tied(np.maximum(times, as_typed(times)))


def as_typed(times: Array) -> Array:
    """Undo storage as float32: such a number becomes the decimal of 7 digits that gives it."""
    with np.errstate(over="ignore"):
        single = times.astype(np.float32) == times
    if single.any():
        single = single & (times != np.rint(times))
    if not single.any():
        return times
    stored = times[single]
    scale = 10.0 ** (6 - np.floor(np.log10(np.abs(stored))))
    decimal = np.rint(stored * scale) / scale
    typed = times.copy()
    typed[single] = np.where(decimal.astype(np.float32) == stored, decimal, stored)
    return typed


def without_rounding(times: Array, ascending: Array) -> Array:
    """Merge times that differ only by the rounding error of a subtraction, as of two ages.

    A run of times is merged if it is within the tolerance of R's ``survival::aeqSurv`` and too
    tight to be chance: among ``m`` distinct times, ``100 m`` times narrower than the gap to the
    next time on either side. A run wider than 1e-10 of the latest time is taken for ties that were
    broken on purpose. Those two figures are conventions. The order that makes the times
    ``ascending`` sorts the result too.
    """
    gap = ascending[1:] - ascending[:-1]
    close = gap <= _WIDEST_ROUNDING * np.abs(ascending[1:])
    if not gap[close].any():
        return times
    edges = np.flatnonzero(np.diff(close, prepend=False, append=False))
    first, last = edges[::2], edges[1::2]
    low, high = ascending[first], ascending[last]
    around = np.concatenate([[np.inf], gap, [np.inf]])
    room = np.minimum(around[first], around[last + 1]) / (100 * (len(times) - close.sum()))
    room = np.minimum(room, np.minimum(_WIDEST_ROUNDING * np.abs(high), 1e-10 * ascending[-1]))
    tight = (low < high) & (high - low <= room)
    tight &= (low != np.rint(low)) | (high != np.rint(high))  # whole numbers are exact
    if not tight.any():
        return times
    low, high = low[tight], high[tight]
    run = np.searchsorted(low, times, side="right") - 1
    return np.where((run >= 0) & (times <= high[run]), low[run], times)


def search_within(groups: Array, values: Array, group: Array, value: Array) -> Array:
    """Count the pairs of sorted ``(groups, values)`` up to and including each given pair."""
    return np.searchsorted(ordered_pairs(groups, values), ordered_pairs(group, value), side="right")


def ordered_pairs(first: Array, second: Array) -> Array:
    """As complex numbers, which NumPy orders by their real part and then by their imaginary one."""
    pairs = np.empty(np.broadcast(first, second).shape, dtype=complex)
    pairs.real, pairs.imag = first, second
    return pairs
