"""Cox's exact partial likelihood: the chance of each slot's set of events among all of its size.

The sum over those sets is by the recursion of Gail, Lubin and Rubinstein (1981). Put a risk set's
rows in a line, and let ``B[k, j]`` add up the ways to take ``k`` of them, passing over at most
``j``. Then ``B[k, j] = B[k, j - 1] + risk[k + j] * B[k - 1, j]``: a cumulative sum for each ``k``.
Read backwards, it is a walk that draws a set, and that walk's moments are the derivatives.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._base.typing import Array
from .likelihood import PartialLikelihood
from .linalg import gram, log_cumulative_sum, recurrence, scale_rows
from .risk_sets import RiskSets


class TiedSets:
    """The risk sets of the slots with several events, as *lines* of rows. Weights must be whole.

    Without entry times a stratum's risk sets are nested, and share one line that starts from its
    last row. A *cell* is a line and a ``j``; its ``depth`` is the largest ``k`` that it serves.
    """

    def __init__(self, risk_sets: RiskSets) -> None:
        self._sets = sets = risk_sets
        self.is_tied = sets.deaths > 1
        self.slots = np.flatnonzero(self.is_tied)
        self.deaths = np.round(sets.deaths[self.slots]).astype(np.intp)
        self.at_risk = np.round(sets.sums(sets.weight)[self.slots]).astype(np.intp)
        owner = sets.slot_stratum[self.slots] if sets.entry is None else self.slots
        self._line = np.cumsum(np.diff(owner, prepend=-1) > 0) - 1
        self._first = np.flatnonzero(np.diff(self._line, prepend=-1))

    def work(self) -> float:
        """An upper bound on the cells of all depths, found without making them."""
        deepest = np.maximum.reduceat(self.deaths, self._first)
        return float(deepest @ (self.at_risk[self._first] + 1.0))

    @cached_property
    def rows(self) -> Array:
        """The lines, end to end, with each row as many times as its weight."""
        sets, slots = self._sets, self.slots[self._first]
        end = np.searchsorted(sets.stratum, sets.slot_stratum[slots], side="right")
        lines = []
        for slot, stop in zip(slots.tolist(), end.tolist(), strict=True):
            rows = np.arange(stop - 1, sets.first_row[slot] - 1, -1)
            lines.append(rows if sets.entry is None else rows[sets.start[rows] <= slot])
        rows = np.concatenate(lines)
        return np.repeat(rows, np.round(sets.weight[rows]).astype(np.intp))

    @cached_property
    def levels(self) -> list["_Level"]:
        sizes = self.at_risk[self._first]
        starts = np.cumsum(sizes) - sizes
        goal = starts[self._line] + self.at_risk - self.deaths
        line = np.repeat(np.arange(len(sizes)), sizes)
        depth, shift = np.zeros(len(line), dtype=np.intp), line * (self.deaths.max() + 1)
        np.maximum.at(depth, goal, self.deaths)
        depth = np.maximum.accumulate((depth - shift)[::-1])[::-1] + shift
        cells, follows, levels = np.arange(len(line)), np.diff(line, prepend=-1) == 0, []
        for k in range(1, self.deaths.max() + 1):
            kept = depth[cells] >= k
            cells = cells[kept]
            ends = np.searchsorted(cells, goal[self.deaths == k])
            levels.append(_Level(kept, self.rows[cells + k - 1], follows[cells], ends))
        return levels


class _Level:
    """The cells of one ``k``: which of the last level's are kept, and where slots' walks begin."""

    def __init__(self, kept: Array, row: Array, follows: Array, ends: Array) -> None:
        self.kept, self.row, self.follows, self.ends = kept, row, follows, ends


class ExactLikelihood(PartialLikelihood):
    """`value`, `slope` and `information` are exact. Hazards and means stay Breslow's, as in R."""

    def __init__(self, risk_sets: RiskSets, eta: Array, tied: TiedSets) -> None:
        super().__init__(risk_sets, eta)
        self._tied, self._takes = tied, []
        self.value += float(tied.deaths @ self.log_risk_sum[tied.slots])
        logs = np.zeros(len(tied.rows))
        for level in tied.levels:
            taking = logs[level.kept] + eta.take(level.row)
            logs = log_cumulative_sum(taking, level.follows)
            self._takes.append(np.minimum(np.exp(taking - logs), 1.0))
            self.value -= float(logs[level.ends].sum())

    @cached_property
    def slope(self) -> Array:
        expected = self._untied_exposure.copy()
        for level, take, visits in self._walk():
            expected += np.bincount(level.row, visits * take, len(expected))
        return self.risk_sets.observed - expected

    def information(self, columns: Array, means: Array | None = None) -> Array:
        """By the law of total variance: each choice of the walk adds its own."""
        means = self.means(columns) if means is None else means
        untied = self.risk_sets.deaths * ~self._tied.is_tied
        total = gram(columns, self._untied_exposure) - gram(means, untied)
        drawn = np.zeros((columns.shape[1], len(self._tied.rows)))  # the mean sum of the taken
        for level, take, visits in self._walk():
            taken = drawn.compress(level.kept, axis=1) + columns.T.take(level.row, axis=1)
            skip = (1 - take) * level.follows
            drawn = recurrence(skip, scale_rows(taken.T, take), overwrite=True).T
            total += gram((taken[:, 1:] - drawn[:, :-1]).T, (visits * take * skip)[1:])
        return total

    @cached_property
    def _untied_exposure(self) -> Array:
        return self.risk_sets.weight * self.exposure(1.0 * ~self._tied.is_tied)

    @cached_property
    def _visits(self) -> list[Array]:
        """By level and cell, how many of the slots' walks are expected to pass."""
        found, arriving = [], np.zeros(len(self._takes[-1]))
        for level, take in zip(self._tied.levels[::-1], self._takes[::-1], strict=True):
            arriving += np.bincount(level.ends, minlength=len(take))
            skip = np.roll((1 - take) * level.follows, -1)
            found.append(recurrence(skip[::-1], arriving[::-1])[::-1])
            arriving = np.zeros(len(level.kept))
            arriving[level.kept] = found[-1] * take
        return found[::-1]

    def _walk(self) -> Iterator[tuple[_Level, Array, Array]]:
        return zip(self._tied.levels, self._takes, self._visits, strict=True)
