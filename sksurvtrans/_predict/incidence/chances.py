"""From the jumps of the hazards in a step to the chances of moving in it, and their derivatives."""

import math
from functools import cached_property
from itertools import product

import numpy as np

from ..._base.typing import Array
from ..._numerics.linalg import blocks
from ..._numerics.product_integral import Entries

Move = tuple[int, int]

_LARGEST = 1e8  # a state with a larger jump is left at once, and more squarings only add rounding
_IMAGINARY = 1e-30  # the step of a complex-step derivative (Squire and Trapp, 1998)


class Chances:
    """The ``entries`` of each step's matrix of transition probabilities.

    ``jumps`` has the increments ``dA`` of the cumulative hazards, by row and step. The states are
    numbered from 0, and the number ``n_states`` stands for all others, from which nobody returns.
    The matrix is ``I + dA`` in the steps that are marked ``linear``, and otherwise ``expm(dA)``.

    If nobody can move twice in a step, the exponential has a closed form: a state whose jumps sum
    to ``h`` is left with chance ``1 - exp(-h)``, which its transitions share by their jumps.
    """

    def __init__(self, jumps: dict[Move, Array], n_states: int, linear: Array) -> None:
        self._jumps, self._n_states, self._linear = jumps, n_states, linear
        self._total: dict[int, Array] = {}
        for (source, _), jump in jumps.items():
            self._total[source] = self._total.get(source, 1e-300) + jump
        self._leaving = {source: self._left(total) for source, total in self._total.items()}
        self.entries: Entries = {(a, a): 1 - leaving for a, leaving in self._leaving.items()}
        for (a, b), jump in jumps.items():
            if b < n_states:
                self.entries[a, b] = self._leaving[a] * (jump / self._total[a])
        if len(chained := np.flatnonzero(self._chained)):
            matrices = _exponential(self._generators(chained))
            for a, b in product(self._total, range(n_states)):
                if (a, b) in self.entries or matrices[..., a, b].any():
                    entry = self.entries.setdefault((a, b), np.zeros(self._total[a].shape))
                    entry[:, chained] = matrices[..., a, b]

    def derivative(self, move: Move, steps: Array, before: Array) -> Array:
        """How the probabilities after each of some steps change with the jump of one move in it.

        ``before`` has those before the steps. It and the result are by state, row and step.
        """
        source, destination = move
        total, leaving = self._total[source].take(steps, 1), self._leaving[source].take(steps, 1)
        slope = 1 - leaving  # of the chance of leaving, in the total
        if self._linear.any():
            slope = np.where(self._linear[steps], total < 1, slope)
        slope, per_jump = slope * before[source], leaving / total * before[source]
        change = np.zeros(before.shape)
        change[source] -= slope
        for (a, b), jump in self._jumps.items():
            if a == source and b < self._n_states:
                share = jump.take(steps, 1) / total
                change[b] = slope * share + per_jump * ((b == destination) - share)
        if (chained := self._chained[steps]).any():
            slopes = _exponential(self._generators(steps[chained], move)).imag / _IMAGINARY
            change[..., chained] = np.einsum("ars,rsab->brs", before[..., chained], slopes)
        return change

    def _left(self, total: Array) -> Array:
        if not self._linear.any():
            return -np.expm1(-total)
        return np.where(self._linear, np.minimum(total, 1.0), -np.expm1(-total))

    @cached_property
    def _chained(self) -> Array:
        """Mark the steps in which some row can move twice."""
        found = np.zeros(len(self._linear), dtype=bool)
        for (_, destination), jump in self._jumps.items():
            if destination in self._total:
                found |= jump.any(axis=0) & (self._total[destination] > 1e-300).any(axis=0)
        return found & ~self._linear

    def _generators(self, steps: Array, moved: Move | None = None) -> Array:
        """``dA`` by row and step. The jump of ``moved`` gets a tiny imaginary part."""
        size, n_rows = self._n_states, len(next(iter(self._jumps.values())))
        result = np.zeros((n_rows, len(steps), size, size), float if moved is None else complex)
        for (a, b), jump in self._jumps.items():
            rate = jump[:, steps] + _IMAGINARY * 1j if (a, b) == moved else jump[:, steps]
            rate = rate * (_LARGEST / np.maximum(self._total[a][:, steps], _LARGEST))
            result[..., a, a] -= rate
            if b < size:
                result[..., a, b] = rate
        return result


def _exponential(generators: Array) -> Array:
    """The exponentials of stacked matrices, by Taylor's series with scaling and squaring."""
    size = generators.shape[-1]
    flat, identity = generators.reshape(-1, size, size), np.eye(size)
    for part in blocks(len(flat), size * size):
        norm = -2 * flat[part].diagonal(axis1=1, axis2=2).real.min(axis=1)
        squarings = np.ceil(np.log2(np.maximum(2 * norm, 1.0)))
        scaled = flat[part] * (0.5**squarings)[:, None, None]
        largest, degree = min(norm.max(), 0.5), size
        while largest**degree > 1e-16 * math.factorial(degree):
            degree += 1
        result = identity + scaled / degree
        for order in range(degree - 1, 0, -1):
            result = scaled @ result
            result *= 1 / order
            result += identity
        for done in range(int(squarings.max())):
            rest = result[wanted := squarings > done]
            result[wanted] = rest @ rest
        flat[part] = result
    return flat.reshape(generators.shape)
