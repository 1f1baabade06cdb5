"""Products of two columns' encodings.

Recoding one side of a product, by another reference category or origin, adds a multiple of the
other side. That changes nothing if the model can take the multiple back at no cost, through an
unpenalised main effect. Wherever it cannot, the side is centred on its mean, and is then the same
under every coding.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Design, Sample
from ..exceptions import InputError
from ._base import Block, Term, Training, exchangeable_mixing
from ._spline import NonlinearTerms, Spline
from ._sum import TermSum


@dataclass(frozen=True, repr=False, eq=False)
class Interaction(Term):
    """The products of two columns' encodings, with their main effects, as R's ``a * b``.

    The fit depends on no reference category and no origin. A :class:`Power` or an :class:`Offset`
    of one column is its effect on average over the other, and the products add slopes to that.

    Parameters
    ----------
    a : str, int or Spline
        A spline lets the shape of its column depend on ``b``. It is also the column's main
        effect, unless another shape is listed for that.
    b : str or int
        Either side may be a column of ``strata=``. The other then has a slope in each stratum, as
        with R's ``a * strata(b)``: its own coefficient is the slope in the first stratum, the
        products are the other strata's differences from that, and their joint test is the test of
        interaction.
    """

    a: Any
    b: Any
    role = "interaction"
    stage = 2

    @property
    def columns(self) -> tuple[Any, ...]:
        """The columns of ``X`` that it names."""
        return tuple(side.column if isinstance(side, Spline) else side for side in (self.a, self.b))

    def _main_effects(self) -> list[Term]:
        return [side for side in (self.a, self.b) if isinstance(side, Spline)]

    def build(self, data: Training) -> list[Block]:
        """Make the term's blocks for the ``data`` of a fit."""
        if isinstance(self.a, Spline) and isinstance(self.b, Spline):
            raise InputError("Only one side of an interaction can be a Spline.")
        (first, left), (second, right) = map(data.locate, self.columns)
        sample, encoding = data.sample, data.sample.encoding
        if not data.has_main_effect(left[0]):
            if not data.has_main_effect(right[0]):
                raise InputError(
                    "Both columns select the strata, so each combination has its own baseline."
                )
            return Interaction(self.b, self.a).build(data)
        if encoding.source[left[0]] == encoding.source[right[0]]:
            raise InputError("It needs two different columns. For a curve in one, use a Spline.")
        sides = (self.a, left, right), (self.b, right, left)
        pairs = np.array([pair[::-1] for pair in product(right, left)])
        origin = [
            side._lowest_knot(data) if isinstance(side, Spline) else 0.0 for side, *_ in sides
        ]
        moves = [all(map(data.has_linear_term, others)) for _, _, others in sides]
        # A number far from 0 would make the product all but a multiple of its partner. So it is
        # also centred for accuracy, where the partner's own slope can make up for that.
        centred = [
            not all(map(data.has_free_slope, others))
            or (encoding.is_numeric(columns[0]) and moved and not data.ridge)
            for (_, columns, others), moved in zip(sides, moves, strict=True)
        ]
        shared: dict[str, Any] = {"label": f"{first}:{second}", "inputs": left + right}
        blocks: list[Block] = [
            Products(
                names=[f"{encoding.names[j]}:{encoding.names[k]}" for j, k in pairs],
                pairs=pairs,
                origin=np.array(origin),
                shifts=np.where(centred, _means(sample, pairs), origin),
                moves=np.array(moves),
                **shared,
            )
        ]
        for k, (side, _, others) in enumerate(sides):
            for curves in side.build(data) if isinstance(side, Spline) else ():
                assert isinstance(curves, NonlinearTerms)
                weights, means = curves.penalty_weights, _means(sample, np.array(others))
                block = CurveProducts(
                    names=[f"{c}:{encoding.names[j]}" for j in others for c in curves.names],
                    penalty_weights=None if weights is None else np.tile(weights, len(others)),
                    undersmoothed=curves.undersmoothed,
                    curves=curves,
                    others=others,
                    means=np.zeros(len(others)) if _is_free(curves, data.built) else means,
                    centred=centred[k],
                    moves=moves[k],
                    **shared,
                )
                blocks.append(block if weights is None else block.with_mixing(sample))
        return blocks


@stored("Products")
@dataclass(frozen=True, kw_only=True, eq=False)
class Products(Block):
    """A product for each row of ``pairs``, of its two encoded columns less their ``shifts``.

    A side that ``moves`` is reported as less its ``origin``, and the difference goes to the other
    side's linear term. Like R's, a spline has its origin at its lowest knot.
    """

    pairs: Array
    origin: Array
    shifts: Array
    moves: Array | bool = True
    listed = True

    def columns(self, design: Design) -> Array:
        sides = zip(self.pairs, self.shifts, strict=True)
        return np.array([(design.raw(j) - a) * (design.raw(k) - b) for (j, k), (a, b) in sides]).T

    def written(self) -> tuple[Array, Array]:
        used = np.array(self.inputs)[:, None, None] == self.pairs
        origin = np.where(self.moves, self.origin, self.shifts)
        moved = self.shifts - origin
        constant = moved.prod(axis=1) + (moved * origin[:, ::-1]).sum(axis=1)
        return -(used * moved[:, ::-1]).sum(axis=-1), constant

    def exchangeable(self, sample: Sample) -> Block:
        left, right = (exchangeable_mixing(sample, np.unique(j).tolist()) for j in self.pairs.T)
        mixing = right if left is None else left if right is None else np.kron(right, left)
        return replace(self, shifts=_means(sample, self.pairs), mixing=mixing)


@stored("CurveProducts")
@dataclass(frozen=True, kw_only=True, eq=False)
class CurveProducts(Block):
    """The non-linear parts of a spline, times each of the ``others`` less its entry in ``means``.

    Those are 0 if the main effect is the same spline without a penalty. Otherwise they are the
    columns' means, so that the main effect is the average curve and these are departures from it.
    The curves have mean 0 if ``centred``, and are otherwise 0 at the lowest knot. ``moves`` is as
    for `Products`.
    """

    curves: NonlinearTerms
    others: list[int]
    means: Array | float = 0.0
    centred: bool = False
    moves: bool = False

    def columns(self, design: Design) -> Array:
        curves = self.curves.columns(design) - (0.0 if self.centred else self.curves.heights[0])
        others = np.array([design.raw(k) for k in self.others]).T - self.means
        return np.hstack([curves * other[:, None] for other in others.T])

    def written(self) -> tuple[Array, Array] | None:
        if not (self.centred and self.moves):
            return None
        lowest = self.curves.heights[0]
        slopes = np.kron(np.equal.outer(self.inputs, self.others), lowest)
        return slopes, -np.kron(self.means, lowest)

    def with_mixing(self, sample: Sample) -> "CurveProducts":
        if (mixing := exchangeable_mixing(sample, self.others)) is None:
            return self
        return replace(self, mixing=np.kron(mixing, np.eye(len(self.curves.names))))

    def exchangeable(self, sample: Sample) -> Block:
        means = _means(sample, np.array(self.others))
        return replace(self.with_mixing(sample), means=means, centred=True)


def average_effects(terms: TermSum, working: Array, sample: Sample) -> Array:
    """The coefficients of the blocks' columns, with each main effect averaged over the columns
    that it interacts with. So averaged, it depends on no reference category."""
    coef = working * terms.factor
    pairs = list(zip(terms.blocks, terms.spans, strict=True))
    for block, span in pairs:
        if not isinstance(block, Products | CurveProducts):
            continue
        products = coef[span] if block.mixing is None else block.mixing @ coef[span]
        if isinstance(block, Products):
            gaps = _means(sample, block.pairs) - block.shifts
            columns, slopes = block.pairs.ravel(), (products[:, None] * gaps[:, ::-1]).ravel()
        else:
            columns, products = np.array(block.others), products.reshape(len(block.others), -1)
            slopes = (
                np.zeros(len(columns)) if block.centred else -products @ block.curves.heights[0]
            )
            for main, places in pairs:
                if _is_free(block.curves, [main]):
                    coef[places] += (_means(sample, columns) - block.means) @ products
        for j, slope in zip(columns, slopes, strict=True):
            coef[_slopes_of(terms, j)] += slope
    return coef


def _slopes_of(terms: TermSum, j: int) -> list[int]:
    """The places of an encoded column's linear term, or of the periods that replace it."""
    return [
        span.start + k
        for block, span in zip(terms.blocks, terms.spans, strict=True)
        if j in block.lines or (block.replaces and block.timing is not None)
        for k in range(len(block.names))
        if block.inputs_of(k) == [j]
    ]


def _is_free(curves: NonlinearTerms, blocks: list[Block]) -> bool:
    """Whether these curves are unpenalised, and so is a main effect that consists of them."""
    return curves.penalty_weights is None and any(
        isinstance(main, NonlinearTerms)
        and main.penalty_weights is None
        and main.inputs == curves.inputs
        and np.array_equal(main.knots, curves.knots)
        for main in blocks
    )


def _means(sample: Sample, columns: Array) -> Array:
    """The mean over the subjects of each encoded column in an array of them."""
    weight = sample.subject_weight
    means = {j: np.average(sample.design.raw(j), weights=weight) for j in np.unique(columns)}
    return np.vectorize(means.get)(columns)
