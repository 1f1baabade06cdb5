"""A model's blocks together: which coefficients they have, on what scale, and in what state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from .._base.caching import cached_property
from .._base.config import require_memory
from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Design, Sample, Scaling
from ._additive import Additive
from ._base import RIDGE, Block
from ._periods import Columns, Periods, Timed, period_of, select
from ._power import Powers, Shapes


@stored("TermSum")
@dataclass(frozen=True, eq=False)
class TermSum:
    """The fitted terms.

    Each block has a scaling of its columns. Each coefficient has a ridge ``alpha`` and a prior's
    ``precision``, and is ``active`` unless it is fixed or redundant. Each power transformation has
    an exponent, which is fixed or ``estimated``. The solver's *working* coefficients are those of
    the scaled and centred columns, and the *written* ones are those that users see.
    """

    blocks: list[Block]
    scalings: list[Scaling]
    periods: Periods | None
    active: Array
    alpha: Array
    precision: Array
    exponents: Array
    estimated: Array

    @classmethod
    def of(cls, blocks: list[Block], sample: Sample) -> "TermSum":
        """At the start of a fit, with no ridge."""
        sets = sample.risk_sets
        p = sum(len(block.names) for block in blocks)
        require_memory(3 * len(sets) * p, f"A fit with {p:,} coefficients", "Use fewer terms")
        priors = [block.prior for block in blocks if isinstance(block, Powers)]
        return cls(
            blocks,
            [block.scaling(sample) for block in blocks],
            _periods_of(blocks, sets.event_times, sets.deaths),
            np.array([not block.fixed for block in blocks for _ in block.names], dtype=bool),
            np.zeros(p),
            np.zeros(p),
            np.array([prior.start() for prior in priors]),
            np.array([not prior.fixed for prior in priors], dtype=bool),
        )

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @cached_property
    def labels(self) -> list[str]:
        """Each coefficient's term."""
        return [label for block in self.blocks for label in block.labels]

    @cached_property
    def owner(self) -> Array:
        """Each coefficient's block."""
        return np.repeat(np.arange(len(self.blocks)), [len(block.names) for block in self.blocks])

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's coefficients."""
        ends = accumulate((len(block.names) for block in self.blocks), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def fixed(self) -> Array:
        """The coefficients of offsets."""
        return self._marking(lambda block: block.fixed)

    @cached_property
    def pooled(self) -> Array:
        """The coefficients whose variances are averaged over, and not chosen."""
        return self._marking(lambda block: block.pool not in ("", RIDGE))

    @cached_property
    def ridged(self) -> Array:
        """The coefficients that share one chosen variance."""
        return self._marking(lambda block: block.pool == RIDGE)

    @cached_property
    def transformable(self) -> list[Powers]:
        return [block for block in self.blocks if isinstance(block, Powers)]

    @cached_property
    def transformed(self) -> Array:
        """The coefficients of the power transformations."""
        return np.flatnonzero(self._marking(lambda block: isinstance(block, Powers)))

    @cached_property
    def free(self) -> Array:
        """Which exponents are among the parameters."""
        return self.estimated & self.active[self.transformed]

    @cached_property
    def penalty_weights(self) -> Array:
        """By working coefficient; 0 where it has no prior."""
        result = np.zeros(len(self.active))
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.penalty_weights is not None:
                result[span] = block.penalty_weights * self.factor[span] ** 2
        return result

    @cached_property
    def factor(self) -> Array:
        """A coefficient in its own units, over the working one."""
        scales = np.concatenate([[], *(scaling.scale for scaling in self.scalings)])
        factor = 1 / scales[self._source]
        if self.transformable:
            factor[self.transformed] = Shapes.of(self.transformable, None).factors(self.exponents)
        return factor

    @cached_property
    def center(self) -> Array:
        """Each coefficient's column, as the model is written, where the working sum is 0."""
        center = np.concatenate([[], *(scaling.center for scaling in self.scalings)])[self._source]
        for j, transformed, exponent in zip(
            self.transformed, self.transformable, self.exponents, strict=True
        ):
            center[j] = transformed.at_middle(exponent)[0]
        if self.periods is not None:
            center *= self.periods.shares @ self._timing
        for block, span in zip(self.blocks, self.spans, strict=True):
            if (written := block.written()) is not None:
                slopes, constant = written
                linear = [center[self._lines[j]] if j in self._lines else 0.0 for j in block.inputs]
                center[span] -= constant + np.array(linear) @ slopes
        return center

    @cached_property
    def to_written(self) -> Array | None:
        """From the active working coefficients to those of the written columns, if they differ."""
        centred = any((written := block.written()) and written[0].any() for block in self.blocks)
        if not centred and all(block.mixing is None for block in self.blocks):
            return None
        matrix = self._written(np.diag(self.factor)) / self.factor[:, None]
        return matrix[np.ix_(self.active, self.active)]

    def at(self, theta: Array) -> "TermSum":
        """With the exponents among these parameters."""
        if not self.free.any():
            return self
        exponents, p = self.exponents.copy(), self.active.sum()
        exponents[self.free] = theta[p : p + self.free.sum()]
        return replace(self, exponents=exponents)

    def exact_at(self, times: Array) -> "TermSum":
        """The same sum, with functions of time that are exact at these times and not at the fit's.

        It serves to compare rows within a period. It no longer agrees with the fit's baseline.
        """
        if self.periods is None or not self.periods.sampled or not len(times):
            return self
        blocks = [block.exact_at(np.unique(times)) for block in self.blocks]
        return replace(self, blocks=blocks, periods=_periods_of(blocks, times, np.ones(len(times))))

    def bind(self, design: Design) -> Additive:
        """The predictor for some rows."""
        shapes = Shapes.of(self.transformable, design)
        values = self._values(design, shapes)
        offset = values[:, self._source[self.fixed]].sum(axis=1) if self.fixed.any() else None
        columns: Columns = values
        if self.periods is not None:
            columns = Timed(values, self._source, self._timing, self.periods)
        return self._additive(select(columns, self.active), offset, shapes)

    def written_columns(self, design: Design) -> Array:
        """The blocks' columns in their own units, without those of any offset."""
        shapes, parts = Shapes.of(self.transformable, design), []
        for block, span in zip(self.blocks, self.spans, strict=True):
            if isinstance(block, Powers):
                k = [self.transformable.index(block)]
                shape = shapes[k].at(self.exponents[k])[0].T
                parts.append(self.center[span] + shape / self.factor[span])
            elif not block.fixed:
                parts.append(block.columns(design))
        return parts[0] if len(parts) == 1 else _side_by_side(parts, len(design.standard))

    def coefficients(self, theta: Array) -> tuple[Array, Array]:
        """All of them, as the model is written, and their Jacobian in the working parameters."""
        values, jacobian = self.fixed.astype(float), np.zeros((len(self.active), len(theta)))
        if self.transformable:
            scales = self._additive(np.zeros((0, 0)), None, Shapes.of(self.transformable, None))
            values[self.active], jacobian[self.active], _ = scales.coefficients(theta)
        else:
            factor = self.factor[self.active]
            places = np.arange(len(factor))
            values[self.active], jacobian[self.active, places] = theta[places] * factor, factor
        return self._written(values), self._written(jacobian)

    def origin(self, theta: Array) -> tuple[float, Array]:
        """The written sum, less any offset, where the working one is 0; and its gradient."""
        values, jacobian = self.coefficients(theta)
        center = self.center * ~self.fixed
        gradient = center @ jacobian
        for k, j in enumerate(np.flatnonzero(self.free), start=self.active.sum()):
            _, slope = self.transformable[j].at_middle(self.exponents[j])
            gradient[k] += values[self.transformed[j]] * slope
        return float(values @ center), gradient

    def inputs_of(self, j: int | np.integer) -> list[int]:
        """The encoded columns behind a coefficient."""
        block, span = self.blocks[self.owner[j]], self.spans[self.owner[j]]
        return block.inputs_of(int(j) - span.start)

    def _marking(self, holds: Callable[[Block], bool]) -> Array:
        """For each coefficient, whether something holds for its block."""
        return np.array([holds(block) for block in self.blocks], dtype=bool)[self.owner]

    def _values(self, design: Design, shapes: Shapes) -> Array:
        """The blocks' working columns side by side, without their functions of time."""
        if len(self.blocks) == 1 and not self.transformable:
            return self.blocks[0].standard(design, self.scalings[0])
        transformed = iter(shapes.at(self.exponents)[0] if self.transformable else ())
        edges = list(accumulate((len(scaling.scale) for scaling in self.scalings), initial=0))
        values = np.empty((len(design.standard), edges[-1]), order="F")
        for block, scaling, ends in zip(self.blocks, self.scalings, pairwise(edges), strict=True):
            place = values[:, slice(*ends)]
            if isinstance(block, Powers):
                place[:, 0] = next(transformed)
            else:  # NumPy copies nothing if the block has written to its place
                place[:] = block.standard(design, scaling, place)
        return values

    def _additive(self, columns: Columns, offset: Array | None, shapes: Shapes) -> Additive:
        active, free = self.active, self.free.nonzero()[0]
        return Additive(
            columns,
            offset,
            active.cumsum()[self.transformed[free]] - 1,
            shapes if len(free) == len(self.transformable) else shapes[free],
            [self.transformable[j].prior for j in free],
            self.factor[active],
            self.alpha[active],
            self.precision[active],
        )

    def _written(self, values: Array) -> Array:
        """Undo any mixing, and give the linear terms what centred columns took from them.

        This works in place.
        """
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.mixing is not None:
                by_column = values[span].reshape(len(block.mixing), -1)
                values[span] = (block.mixing @ by_column).reshape(values[span].shape)
            if (written := block.written()) is not None:
                for j, row in zip(block.inputs, written[0], strict=True):
                    if row.any():
                        values[self._lines[j]] += row @ values[span]
        return values

    @cached_property
    def _lines(self) -> dict[int, int]:
        """The coefficient of each encoded column that has a linear term."""
        pairs = zip(self.blocks, self.spans, strict=True)
        return {j: span.start + k for block, span in pairs for k, j in enumerate(block.lines)}

    @cached_property
    def _source(self) -> Array:
        """Each coefficient's column, among those of all the blocks."""
        if self.periods is None:
            return np.arange(len(self.active))
        repeats = [
            np.full(len(scaling.scale), len(block.names) // len(scaling.scale))
            for block, scaling in zip(self.blocks, self.scalings, strict=True)
        ]
        return np.repeat(np.arange(sum(map(len, repeats))), np.concatenate(repeats))

    @cached_property
    def _timing(self) -> Array:
        """Each coefficient's function of time, with a row for each period."""
        assert self.periods is not None
        ends = np.append(self.periods.breaks, np.inf)
        result = np.ones((len(ends), len(self.active)))
        for block, span in zip(self.blocks, self.spans, strict=True):
            if (timing := block.timing) is not None:
                values = timing.values[period_of(timing.breaks, ends)]
                result[:, span] = np.tile(values, len(block.names) // values.shape[1])
        return result


def _periods_of(blocks: list[Block], times: Array, deaths: Array) -> Periods | None:
    """Those between all the blocks' breaks; None if no effect changes with time."""
    breaks = [block.timing.breaks for block in blocks if block.timing is not None]
    if not breaks:
        return None
    periods = Periods.of_events(np.unique(np.hstack(breaks)), times, deaths)
    return replace(periods, sampled=any(block.sampled_in_time for block in blocks))


def _side_by_side(parts: list[Array], n_rows: int) -> Array:
    result = np.empty((n_rows, sum(part.shape[1] for part in parts)), order="F")
    return np.concatenate(parts, axis=1, out=result) if parts else result
