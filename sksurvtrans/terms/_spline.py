"""Natural cubic splines: a column's linear term, and non-linear terms that are added to it."""

from dataclasses import KW_ONLY, dataclass
from math import factorial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from .._base.checks import check_choice, check_flag, check_integer
from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Design
from .._numerics.linalg import blocks
from ..exceptions import InputError
from ._base import Block, Term, Training, rising_numbers

_MOST_KNOTS = 10
_SPACING_POWER = 2.0
_DETERMINED = 1e-6  # a smaller ratio of singular values is lost when they are squared


@dataclass(frozen=True, repr=False, eq=False)
class Spline(Term):
    """A natural cubic spline: any smooth shape, linear beyond its outer knots.

    It is also called a restricted cubic spline: cubic between knots, with two continuous
    derivatives (Harrell, 2001).

    Parameters
    ----------
    column : str or int
    df : int or "auto", default="auto"
        An integer gives that many parameters and no penalty, with the knots of R's ``ns(x, df)``.
        "auto" has up to 10 knots and is penalised towards a linear effect, by as much as the
        marginal likelihood asks.
    knots : sequence of floats, optional
        In place of ``df``: three or more knots in rising order, the two outer ones included, as
        for ``rcs`` of R's rms. The spline has one parameter fewer than knots, and no penalty.
    undersmooth : bool, default=False
        Smooth less than the marginal likelihood asks. The estimate is noisier, but its intervals
        then also hold for a weak or narrow departure from a straight line.
    """

    column: str | int
    _: KW_ONLY
    df: int | str = "auto"
    knots: Any = None
    undersmooth: bool = False

    def build(self, data: Training) -> list[Block]:
        """Make the term's blocks for the ``data`` of a fit."""
        automatic = isinstance(self.df, str)
        if automatic:
            check_choice("df (unless an integer)", self.df, ("auto",))
        penalised = automatic and self.knots is None
        if check_flag("undersmooth", self.undersmooth) and not penalised:
            raise InputError(
                "undersmooth=True needs df='auto': an integer df or given knots have no smoothing."
            )
        if self.knots is not None:
            if not automatic:
                raise InputError("Give df or knots, and not both: the knots settle the df.")
            knots = _read_knots(self.knots)
            name, j, values = data.numeric(self.column, len(knots))
            _require_determined(knots, values, name)
        elif penalised:
            name, j, values = data.numeric(self.column, 3)
            knots = spread_knots(values, _MOST_KNOTS)
        else:
            n_knots = check_integer("df", self.df) + 1
            name, j, values = data.numeric(self.column, n_knots)
            knots = _quantile_knots(values, _counts(data), n_knots)
        if len(knots) == 2:
            return []
        heights, penalty_weights = orthonormal_curves(knots, values, data.sample.subject_weight)
        return [
            NonlinearTerms(
                label=name,
                inputs=[j],
                names=[f"{name}[{k + 1}]" for k in range(len(penalty_weights))],
                penalty_weights=penalty_weights if penalised else None,
                undersmoothed=bool(self.undersmooth),
                knots=knots,
                heights=heights,
            )
        ]

    def _lowest_knot(self, data: Training) -> float:
        if self.knots is not None:
            return float(_read_knots(self.knots)[0])
        return float(data.numeric(self.column)[2].min())


@stored("Curves")
@dataclass(frozen=True, kw_only=True, eq=False)
class NonlinearTerms(Block):
    """Natural splines through ``heights``, which has a row per knot."""

    knots: Array
    heights: Array

    def columns(self, design: Design) -> Array:
        return natural_spline(self.knots, self.heights, design.raw(self.inputs[0]))


def natural_spline(knots: Array, heights: Array, values: Array) -> Array:
    u, spline = (values - knots[0]) / np.ptp(knots), interpolant(knots, heights)
    inside = np.clip(u, 0.0, 1.0)
    result, beyond = spline_values(spline, inside), np.flatnonzero(u != inside)
    result[beyond] += (u - inside)[beyond, None] * spline(inside[beyond], 1)
    return result


def interpolant(knots: Array, heights: Array) -> CubicSpline:
    """On the knots' range rescaled to [0, 1]."""
    return CubicSpline((knots - knots[0]) / np.ptp(knots), heights, bc_type="natural")


def spline_values(spline: CubicSpline, places: Array, out: Array | None = None) -> Array:
    """``spline(places)``, but quicker, and with each column contiguous."""
    coefficients = spline.c.reshape(4, len(spline.x) - 1, -1).transpose(2, 0, 1).copy()
    result = np.empty((len(coefficients), len(places))) if out is None else out.T
    for rows in blocks(len(places), 4):
        interval = _knots_passed(spline.x[1:-1], places[rows])
        beyond_knot = places[rows] - spline.x.take(interval)
        for values, (highest, *lower) in zip(result[:, rows], coefficients, strict=True):
            highest.take(interval, out=values, mode="clip")  # which skips a check of the bounds
            for coefficient in lower:  # Horner's rule
                values *= beyond_knot
                values += coefficient.take(interval, mode="clip")
    return result.T.reshape(len(places), *spline.c.shape[2:])


def _knots_passed(knots: Array, places: Array) -> Array:
    """There are few knots, so to count them is quicker than a binary search."""
    return (places >= knots[:, None]).sum(axis=0, dtype=np.int32).astype(np.intp)


def _inner_products(knots: Array, values: Array, share: Array) -> Array:
    """The weighted sums of products, over the values, of the splines that are 1 at one knot.

    In each interval a spline is a cubic about the mean of the values there, so the sums need only
    the values' moments about that mean. Beyond the outer knots it is linear.
    """
    places, spline = (values - knots[0]) / np.ptp(knots), interpolant(knots, np.eye(len(knots)))
    interval, count = _knots_passed(spline.x, places), len(knots) + 1
    mass = np.bincount(interval, share, count)
    mean = np.bincount(interval, share * places, count) / np.where(mass > 0, mass, 1.0)
    deviation, term, moments = places - mean.take(interval), share, [mass]
    for _ in range(6):
        term = term * deviation
        moments.append(np.bincount(interval, term, count))
    nearest = np.clip(mean, 0.0, 1.0)
    taylor = np.array([spline(nearest, order) / factorial(order) for order in range(4)])
    taylor[0] += (mean - nearest)[:, None] * taylor[1]
    taylor[2:, [0, -1]] = 0.0
    terms = [(taylor[a].T * moments[a + b]) @ taylor[b] for a in range(4) for b in range(4)]
    return np.sum(terms, axis=0)


def orthonormal_curves(knots: Array, values: Array, weight: Array) -> tuple[Array, Array]:
    """Splines that are orthonormal in the data and uncorrelated with the column, smoothest first.

    Returns their heights at the knots, and their penalties relative to the first one's. The
    penalty of ``f`` is the integral of ``h(x)**2 * f''(x)**2``, where ``h`` is the spacing of the
    knots around ``x``. So a skewed column may curve more sharply where its values are dense.
    """
    places, share = (knots - knots[0]) / np.ptp(knots), weight / weight.sum()
    inner = _inner_products(knots, values, share)
    curved = linalg.null_space(np.vstack([np.ones(len(knots)), places]) @ inner)
    second_derivative, gap = interpolant(knots, curved)(places, 2), np.diff(places)
    # The second derivative is linear between knots, so Simpson's rule is exact for its square.
    left, right = second_derivative[:-1], second_derivative[1:]
    points = np.vstack([left, left + right, right])
    root = points * np.sqrt(np.tile(gap ** (1 + _SPACING_POWER), 3))[:, None]
    sizes, vectors = np.linalg.eigh(curved.T @ inner @ curved)
    if sizes.min() < 1e-13 * sizes.max():
        raise InputError(
            "Too few distinct values lie between its knots. Lower df, or give fewer knots."
        )
    unit = vectors / np.sqrt(sizes)
    _, singular, turn = np.linalg.svd(root @ unit, full_matrices=False)
    heights = curved @ unit @ turn[::-1].T
    return heights * np.copysign(1.0, heights[0]), (singular[::-1] / singular[-1]) ** 2


def _read_knots(given: Any) -> Array:
    knots = rising_numbers(given)
    if len(knots) < 3:
        raise InputError(
            "knots must be three or more different finite values in rising order, the two outer "
            "knots included. For a number of parameters, give df."
        )
    return knots


def _require_determined(knots: Array, values: Array, name: str) -> None:
    """Refuse knots of which some spline is 0 at all the values, so that no fit can tell it."""
    basis = natural_spline(knots, np.eye(len(knots)), np.unique(values))
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    sizes = np.linalg.svd(basis, compute_uv=False)
    if sizes[-1] < _DETERMINED * sizes[0]:
        raise InputError(
            f"Too few values of {name!r} lie among these knots to determine the spline. They run "
            f"from {values.min():g} to {values.max():g}: give knots in that range, or fewer."
        )


def _counts(data: Training) -> Array:
    """How many times each row counts in a quantile. A sampling weight does not repeat a row."""
    sample = data.sample
    return sample.subject_weight / (1.0 if data.weights_are_counts else sample.risk_sets.weight)


def _quantile_knots(values: Array, counts: Array, n_knots: int) -> Array:
    """At R's default quantiles. One on a boundary moves an eighth of the way to the next."""
    order = np.argsort(values)
    reached, ascending = np.cumsum(counts[order]), values[order]
    rank = np.linspace(0.0, reached[-1] - 1, n_knots)
    whole = np.floor(rank + 1e-9)
    below, above = (
        ascending[np.minimum(np.searchsorted(reached, whole + step + 1e-9), len(values) - 1)]
        for step in (0, 1)
    )
    knots = below + np.maximum(rank - whole, 0.0) * (above - below)
    knots[[0, -1]] = ascending[[0, -1]]
    if n_knots > 2:
        for end, near, far in ((0, 1, 2), (-1, -2, -3)):
            if knots[near] == knots[end]:
                knots[near] += (knots[far] - knots[end]) / 8
    return knots if (np.diff(knots) > 0).all() else spread_knots(values, n_knots)


def spread_knots(values: Array, most: int) -> Array:
    """At quantiles of the distinct values, which ties cannot bring together."""
    distinct = np.unique(values)
    return np.quantile(distinct, np.linspace(0.0, 1.0, min(most, len(distinct))))
