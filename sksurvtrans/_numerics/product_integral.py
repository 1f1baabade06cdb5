"""Products of step matrices, and the linear recurrences that they drive.

A row vector moves by ``x[k] = x[k - 1] @ M[k] + source[k]``. With transition matrices as ``M``
this is the product integral of Aalen and Johansen (1978). No matrix is ever inverted, so a state
may empty, and states may be entered again any number of times.
"""

from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

import numpy as np

from .._base.typing import Array
from .linalg import blocks, recurrence

_MATRIX_FLOATS = 2**20

Entries: TypeAlias = dict[tuple[int, int], Array]
"""Sparse matrices: the entry (from, to) of them all, by row of the data and step.

An entry that is not given is the identity's. Probabilities that sum to less than 1 leave the rest
to states that are not followed.
"""


class StepProducts:
    """The matrices ``M``, of shape (n_steps, ..., size, size), multiplied in pairs, fours, and so
    on. Any axes between the first and the last two hold separate problems."""

    def __init__(self, matrices: Array) -> None:
        self._tree = [matrices]
        while len(last := self._tree[-1]) > 1:
            self._tree.append(_product(last[:-1:2], last[1::2]))

    def run(self, source: Array, *, both_sides: bool = False, depth: int = 0) -> Array:
        """Solve ``X[k] = X[k - 1] @ M[k] + source[k]``, from ``X[0] = source[0]``.

        With ``both_sides``, ``M[k].T`` also multiplies from the left, as for a covariance. Two
        steps are merged into one, that half as long problem is solved, and the rest is filled in.
        """

        def step(values: Array, matrices: Array) -> Array:
            moved = _product(values, matrices)
            return _product(matrices.swapaxes(-1, -2), moved) if both_sides else moved

        result, matrices = source.copy(), self._tree[depth]
        if len(source) > 1:
            merged = step(source[:-1:2], matrices[1::2]) + source[1::2]
            result[1::2] = self.run(merged, both_sides=both_sides, depth=depth + 1)
            result[2::2] += step(result[1:-1:2], matrices[2::2])
        return result

    def between(self, start: Array, stop: Array) -> Array:
        """For each pair, the product of ``M[start:stop]``, from about ``log(n_steps)`` factors."""
        size, length = self._tree[0].shape[-1], len(self._tree[0]) + 1
        pairs, repeats = np.unique(start * length + stop, return_inverse=True)
        start, stop = np.divmod(pairs, length)
        result, position = np.tile(np.eye(size), (len(start), 1, 1)), start.copy()
        depths = range(len(self._tree))
        # The factors double in length while they align the position, and then halve to the stop.
        for rising, depth in [*((True, d) for d in depths), *((False, d) for d in depths[::-1])]:
            fits = position + (1 << depth) <= stop
            taken = np.flatnonzero(fits & (position & (1 << depth) > 0) if rising else fits)
            factors = self._tree[depth].take(position[taken] >> depth, axis=0)
            result[taken] = _product(result.take(taken, axis=0), factors)
            position[taken] += 1 << depth
        return result[repeats]


def _product(left: Array, right: Array) -> Array:
    """The products of stacked matrices; a column times a row needs no sum."""
    return left * right if left.shape[-1] == 1 else left @ right


def as_matrices(entries: Entries, states: list[int], shape: tuple[int, int]) -> Array:
    """The matrices among some states, by step and row. The entries have this ``shape``."""
    matrices = np.tile(np.eye(len(states)), (*shape[::-1], 1, 1))
    for (a, b), entry in entries.items():
        if a in states and b in states:
            matrices[..., states.index(a), states.index(b)] = entry.T
    return matrices


def occupation(initial: Array, entries: Entries) -> Array:
    """The probability of each state, at the start and after each step.

    ``initial`` has the shape (n_states, n_rows), and the result (n_states, n_rows, n_steps + 1).
    """
    n_steps = max((entry.shape[1] for entry in entries.values()), default=0)
    result = np.zeros((*initial.shape, n_steps + 1))
    result[..., 0] = initial
    return _accumulate(result, entries)


def expected_reward(reward: Array, entries: Entries) -> Array:
    """The transpose of `occupation`, which gives the gradient of ``sum(reward * occupation)``.

    ``reward`` and the result have the shape of `occupation`'s result. The result ``g`` is the total
    reward from each step on, given the state then. So the derivative with respect to the entry
    (a, b) of step ``k`` is ``occupation[a, :, k] * g[b, :, k + 1]``. It overwrites ``reward``.
    """
    backwards = {(b, a): entry[:, ::-1] for (a, b), entry in entries.items()}
    return _accumulate(reward[..., ::-1], backwards)[..., ::-1]


def _accumulate(values: Array, entries: Entries) -> Array:
    """Add to each step, in place, what it inherits from the one before.

    Without cycles, the states are solved one after the other.
    """
    n_states, n_rows, length = values.shape
    feeding = {state: [a for a, b in entries if a != b == state] for state in range(n_states)}
    try:
        order = list(TopologicalSorter(feeding).static_order())
    except CycleError:
        for rows in blocks(n_rows, length * n_states**2, _MATRIX_FLOATS):
            # Nothing is inherited at the start, so the first matrix is not used.
            padded = {key: np.pad(entry[rows], ((0, 0), (1, 0))) for key, entry in entries.items()}
            matrices = as_matrices(padded, list(feeding), (rows.stop - rows.start, length))
            values[:, rows] = StepProducts(matrices).run(values[:, rows].T[:, :, None])[:, :, 0].T
        return values
    reached = [bool(of_state.any()) for of_state in values]
    for state in order:
        for source in feeding[state]:
            if reached[source]:
                values[state, :, 1:] += values[source, :, :-1] * entries[source, state]
                reached[state] = True
        if not reached[state]:
            continue
        if (state, state) in entries:
            _decay(values[state], entries[state, state])
        else:
            np.cumsum(values[state], axis=1, out=values[state])
    return values


def _decay(values: Array, kept: Array) -> None:
    """Solve ``x[:, k] = kept[:, k - 1] * x[:, k - 1] + values[:, k]`` in place."""
    if not values[:, 1:].any():
        np.multiply(values[:, :1], np.cumprod(kept, axis=1), out=values[:, 1:])
    elif kept[0].all() and (left := np.cumprod(kept, axis=1))[:, -1].min() > 1e-100:
        values[:, 1:] /= left
        np.cumsum(values, axis=1, out=values)
        values[:, 1:] *= left
    else:
        carry = np.column_stack([np.zeros(len(kept)), kept])
        values[:] = recurrence(carry.ravel(), values.ravel()).reshape(values.shape)
