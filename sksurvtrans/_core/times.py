"""When two times count as the same."""

import numpy as np

from .._base.typing import Array

TIME_TOLERANCE = 1e-12
"""Times that differ by no more than this fraction of their size are tied."""


def rank_times(times: Array) -> tuple[Array, Array, Array]:
    """Return the distinct times, each time's position among them, and the sorting order.

    A run of times that are equal but for rounding is stood for by its smallest.
    """
    order = np.argsort(times)
    ascending = times[order]
    is_new = np.ones(len(times), dtype=bool)
    np.greater(ascending[1:], reach(ascending[:-1]), out=is_new[1:])
    rank = np.empty(len(times), dtype=np.intp)
    rank[order] = np.cumsum(is_new) - 1
    return ascending[is_new], rank, order


def reach(times: Array) -> Array:
    """The largest times that are tied with these, for looking up a right-continuous curve."""
    return times * (1 + TIME_TOLERANCE)


def search_within(groups: Array, values: Array, group: Array, value: Array) -> Array:
    """Count the pairs of sorted ``(groups, values)`` up to and including each given pair."""
    return np.searchsorted(_pairs(groups, values), _pairs(group, value), side="right")


def _pairs(first: Array, second: Array) -> Array:
    # NumPy orders complex numbers by their real part, then by their imaginary part.
    pairs = np.empty(np.broadcast(first, second).shape, dtype=complex)
    pairs.real, pairs.imag = first, second
    return pairs
