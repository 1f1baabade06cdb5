"""Sorting orders. It is faster to sort a key and its position as one number than to track both."""

import numpy as np

from .._base.typing import Array

_FEWEST_PACKED = 2**12


def stable_order(key: Array) -> Array:
    """The stable sorting order of a non-negative integer key."""
    bits, top = len(key).bit_length(), int(key.max())
    if top < 2**16:  # NumPy sorts these by counting
        return np.argsort(key.astype(np.min_scalar_type(top)), kind="stable")
    if top.bit_length() + bits > 62:
        return np.argsort(key, kind="stable")
    return _positions(key.astype(np.int64) << bits, bits)


def ascending_order(values: Array) -> tuple[Array, Array]:
    """The sorting order of numbers that are not NaN, and the sorted numbers."""
    if len(values) < _FEWEST_PACKED or values.dtype != float:
        order = np.argsort(values)
        return order, values.take(order)
    # Floats sort as their bit patterns do, once those of negative numbers are flipped. The lowest
    # bits are replaced by the position, and any misorder that this causes is mended below.
    bits, key = len(values).bit_length(), values.view(np.int64)
    if key.min() < 0:
        key = key ^ ((key >> 63) & (2**63 - 1))
    order = _positions(key >> bits << bits, bits)
    ascending = values.take(order)
    if (ascending[1:] < ascending[:-1]).any():
        mended = np.argsort(ascending, kind="stable")  # which is quick on what is nearly sorted
        return order.take(mended), ascending.take(mended)
    return order, ascending


def _positions(shifted: Array, bits: int) -> Array:
    """The stable sorting order of keys whose lowest ``bits`` are 0. It overwrites them."""
    shifted |= np.arange(len(shifted))
    shifted.sort()
    shifted &= (1 << bits) - 1
    return shifted
