"""Risk-set sums of the error's hazards at ``eta[i] + H[k]``, with no rows-by-times matrix.

The hazards are smooth, so they are interpolated in ``eta`` at a few dozen nodes. A sum over
each risk set then needs only the cumulative sums of the interpolation's loadings.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._numerics.cumulative import head_sums, tail_sums
from ..._numerics.interpolation import DIGITS, cover
from ..._numerics.linalg import blocks, group_sums
from ..._risk_sets.sets import RiskSets
from ..distributions.errors import ErrorDistribution

_WORK_FLOATS = 2**18
_TILE = 16
_LOWER = np.tri(_TILE)


@dataclass(frozen=True)
class Ends:
    """Each row's time at risk, as a sum up to its last event time less a sum up to its entry.

    Sorted by event time; ``weight`` is the row's, negated for an entry. A row that is at risk from
    the start of a later stratum enters at the last event time before it. That takes the row out of
    the sums over earlier strata, but the end is not ``real``: it adds no hazard.
    """

    row: Array
    time_index: Array
    sign: Array
    weight: Array
    real: Array | float
    continues: Array | None  # by event time, if there are strata

    @classmethod
    def of(cls, sets: RiskSets, *, only_real: bool = False) -> "Ends":
        row = np.flatnonzero(sets.stop > sets.start)
        time_index, sign = sets.stop[row] - 1, np.ones(len(row))
        if sets.staggered:
            late = row[sets.continues[sets.start[row]] if only_real else sets.start[row] > 0]
            time_index = np.concatenate([time_index, sets.start[late] - 1])
            order = np.argsort(time_index, kind="stable")
            row, time_index = np.concatenate([row, late])[order], time_index[order]
            sign = np.append(sign, -np.ones(len(late)))[order]
        if sets.continues[1:].all():
            return cls(row, time_index, sign, sign * sets.weight[row], 1.0, None)
        real = (sign > 0) | sets.continues[sets.start[row]]
        return cls(row, time_index, sign, sign * sets.weight[row], real, sets.continues)

    @cached_property
    def first(self) -> Array:
        """The first end of each event time; every event time has one, its event's."""
        return np.flatnonzero(np.diff(self.time_index, prepend=-1))

    def event_time_sums(self, values: Array) -> Array:
        if 8 * len(self.first) < len(self.time_index):
            return np.add.reduceat(values.T, self.first, axis=-1).T
        return group_sums(values, self.time_index)  # which is quicker for short runs


class Kernel:
    """The interpolation of the hazards for one linear predictor ``eta``, given for each end."""

    def __init__(
        self, ends: Ends, eta: Array, distribution: ErrorDistribution, digits: float = DIGITS
    ) -> None:
        self.ends, self.eta, self.distribution, self._digits = ends, eta, distribution, digits
        self._panels = cover(eta, distribution.strip, distribution.widest, digits)
        self.nodes = np.concatenate([panel.nodes for panel in self._panels])
        self._label = np.zeros(len(eta), dtype=np.int32)
        for j, panel in enumerate(self._panels[1:], start=1):
            self._label[panel.rows] = j
        self._kept: Array | None = None
        if len(eta) * len(self.nodes) <= 32 * _WORK_FLOATS:
            self._kept = self.loadings(slice(None))

    def loadings(self, part: slice) -> Array:
        """A row per node and a column per end."""
        if self._kept is not None:
            return self._kept[:, part]
        eta, label = self.eta[part], self._label[part]
        if len(self._panels) == 1:
            return self._panels[0].loadings(eta)
        result, top = np.zeros((len(self.nodes), len(eta))), 0
        for j, panel in enumerate(self._panels):
            if len(members := np.flatnonzero(label == j)):
                result[top : top + panel.size, members] = panel.loadings(eta[members])
            top += panel.size
        return result

    def hazards(self, log_baseline: Array, time_indices: slice) -> tuple[Array, Array]:
        """Tables of the cumulative hazard and the hazard, by node and event time.

        Their first column is for the event time before ``time_indices``.
        """
        values = log_baseline[max(time_indices.start - 1, 0) : time_indices.stop]
        # Over many close event times, interpolating in H too is cheaper than evaluating.
        if len(values) > 200 and np.ptp(values) < min(1.0, self.distribution.strip):
            (panel,) = cover(values, self.distribution.strip, 2.0, self._digits)
            tables = self.distribution.hazards(self.nodes[:, None] + panel.nodes)
            cumulative, hazard = panel.interpolate(np.array(tables), values)
        else:
            cumulative, hazard = self.distribution.hazards(self.nodes[:, None] + values)
        if time_indices.start > 0:
            return cumulative, hazard
        nothing = np.zeros((len(self.nodes), 1))
        return np.hstack([nothing, cumulative]), np.hstack([nothing, hazard])

    def earlier(self, table: Array, time_indices: slice) -> Array:
        """A table of `hazards` at each previous event time; 0 where a stratum starts."""
        continues = self.ends.continues
        return table[:, :-1] if continues is None else table[:, :-1] * continues[time_indices]

    def steps(self, cumulative: Array, time_indices: slice) -> Array:
        return cumulative[:, 1:] - self.earlier(cumulative, time_indices)

    def at_risk(self) -> Iterator[tuple[slice, Array]]:
        """Risk-set sums of the weighted loadings, by node, for each block of event times."""
        later = np.zeros((len(self.nodes), 1))
        for part, time_indices in self._parts_backwards():
            tails = tail_sums(self.loadings(part), self.ends.weight[part], tiled=True)
            if time_indices.stop > time_indices.start:
                table = tails.take(self.ends.first[time_indices] - part.start, axis=-1)
                yield time_indices, np.add(table, later, out=table)
            later = later + tails[:, :1]

    def sums(self, log_baseline: Array, values: Array, kinds: slice = slice(2)) -> Array:
        """Weighted risk-set sums of ``values`` times the hazard, and times the cumulative's step.

        ``kinds`` selects among those two. ``values`` has a row per quantity and a column per end.
        The ends are cut into tiles. A risk set is the rest of one tile and all the later tiles, and
        the sums over both parts are matrix products.
        """
        ends, later = self.ends, np.zeros((1, len(values), len(self.nodes)))
        result = np.empty((len(range(2)[kinds]), len(values), len(log_baseline)))
        for part, time_indices in self._parts_backwards():
            loadings = _tiles(self.loadings(part)).mT
            weighted = _tiles(values[:, part] * ends.weight[part])
            tails = _stack_tails(weighted @ loadings, later)
            later = tails[:1]
            if time_indices.stop == time_indices.start:
                continue
            cumulative, rate = self.hazards(log_baseline, time_indices)
            opens = ends.first[time_indices] - part.start
            in_block = np.maximum(ends.time_index[part] - time_indices.start, 0)
            tables = rate[:, 1:], self.steps(cumulative, time_indices)
            for found, table in zip(result, tables[kinds], strict=True):
                at_end = _tiles(table.take(in_block, axis=1))
                within = loadings @ at_end
                within *= _LOWER
                sums = (tails[1:] @ at_end + weighted @ within).swapaxes(0, 1)
                found[:, time_indices] = sums.reshape(len(values), len(at_end) * _TILE).take(
                    opens, axis=1
                )
        return result

    def _parts_backwards(self) -> Iterator[tuple[slice, slice]]:
        """Blocks of ends, the last first, each with the event times that open in it."""
        step = _TILE * max(1, _WORK_FLOATS // (2 * _TILE * len(self.nodes)))
        for part in reversed(list(blocks(len(self.eta), 1, step))):
            yield part, slice(*np.searchsorted(self.ends.first, [part.start, part.stop]))

    def integrals(self, log_baseline: Array, values: Array, of_hazard: bool = False) -> Array:
        """For each end, values by event time (a row per quantity) summed against the steps of its
        cumulative hazard, or against those of the error's hazard."""
        ends, earlier = self.ends, np.zeros((len(values), len(self.nodes)))
        result, done = np.empty((len(values), len(self.eta))), 0
        for part in blocks(len(self.eta), earlier.size, _WORK_FLOATS // 2):
            time_indices = slice(done, ends.time_index[part.stop - 1] + 1)
            loadings = self.loadings(part)
            cumulative, hazard = self.hazards(log_baseline, time_indices)
            steps = self.steps(hazard if of_hazard else cumulative, time_indices)
            heads = head_sums(values[:, None, time_indices] * steps, tiled=True)
            reached = heads.take(ends.time_index[part] - done + 1, axis=-1)
            result[:, part] = np.einsum("qme,me->qe", reached, loadings) + earlier @ loadings
            earlier, done = earlier + heads[..., time_indices.stop - done], time_indices.stop
        return result


def _stack_tails(stack: Array, last: Array) -> Array:
    """The sums from each matrix of a stack to its end, with ``last`` appended to the stack."""
    count = len(stack) + 1
    groups = np.zeros((-(-count // _TILE), _TILE, last.size))
    flat = groups.reshape(len(groups) * _TILE, last.size)
    flat[: count - 1], flat[count - 1] = stack.reshape(count - 1, last.size), last.ravel()
    groups[:-1, -1] += np.cumsum(groups[:0:-1].sum(axis=1), axis=0)[::-1]
    return (_LOWER.T @ groups).reshape(len(flat), *stack.shape[1:])[:count]


def _tiles(values: Array) -> Array:
    """Cut a matrix into a stack of `_TILE` columns each, filling the last with zeros."""
    if spare := -values.shape[1] % _TILE:
        values = np.hstack([values, np.zeros((len(values), spare))])
    return values.reshape(len(values), values.shape[1] // _TILE, _TILE).swapaxes(0, 1)
