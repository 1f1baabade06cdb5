"""The single-index predictor, with knots that are fixed or that follow the index's range.

The direction moves in the plane that is tangent to the unit sphere at its starting value. ``theta``
holds the coordinates in that plane, any exponents, and then the spline's coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ...terms._predictor import Prediction, Predictor
from .basis import LinkBasis


def tangent_basis(direction: Array) -> Array:
    """Orthonormal columns orthogonal to a unit vector, by Householder's reflection."""
    normal = direction.copy()
    normal[0] += np.copysign(1.0, direction[0])
    return (np.eye(len(normal)) - np.outer(normal, normal / abs(normal[0])))[:, 1:]


def _linked(
    basis: LinkBasis,
    coef: Array,
    u: Array,
    u_jacobian: Callable[[], Array],
    u_curvature: Callable[[Array, Array], Array] | None = None,
) -> Prediction:
    """The link of ``u(a)``, by the chain rule. The Jacobian of ``u`` has a row per parameter."""
    piece, offset = basis.locate(u)
    c0, c1, c2, c3 = (basis.table @ coef).take(piece, axis=1)
    cubic = c3 * offset
    kept: list[Array] = []

    def slopes() -> list[Array]:
        """Of ``u`` in the parameters, and of the link in ``u``. They are computed once."""
        if not kept:
            kept.extend([u_jacobian(), c1 + offset * (2 * c2 + 3 * cubic)])
        return kept

    def jacobian() -> Array:
        moves, slope = slopes()
        return np.concatenate([moves * slope, basis.evaluate(piece, offset)]).T

    def curvature(residual: Array) -> Array:
        (moves, slope), splines = slopes(), basis.evaluate(piece, offset, derivative=1)
        m, pulled = len(moves), moves * residual
        result = np.zeros((m + len(coef), m + len(coef)))
        result[:m, :m] = (pulled * (2 * c2 + 6 * cubic)) @ moves.T
        if u_curvature is not None:
            result[:m, :m] += u_curvature(residual * slope, moves)
        result[:m, m:] = pulled @ splines.T
        result[m:, :m] = result[:m, m:].T
        return result

    return Prediction(c0 + offset * (c1 + offset * (c2 + cubic)), jacobian, curvature)


@dataclass(frozen=True)
class FixedKnots:
    """The boundary knots stay at ``low`` and ``high``; the link is 0 at the index ``anchor``."""

    index: Predictor
    basis: LinkBasis
    low: float
    high: float
    anchor: float

    def __call__(self, theta: Array) -> Prediction:
        m, width = len(theta) - self.basis.size, self.high - self.low
        index = self.index(theta[:m])
        curvature = index.curvature
        linked = _linked(
            self.basis,
            theta[m:],
            (index.eta - self.low) / width,
            lambda: index.jacobian().T / width,
            None if curvature is None else lambda residual, moves: curvature(residual / width),
        )
        at_anchor = self.basis.functions(np.array([(self.anchor - self.low) / width]))
        anchor = np.append(np.zeros(m), at_anchor)
        return Prediction(
            linked.eta - anchor @ theta, lambda: linked.jacobian() - anchor, linked.curvature
        )


@dataclass(frozen=True)
class MovingKnots:
    """The boundary knots follow the extremes of the index (Huang and Liu, section 2.5).

    The likelihood then has a kink wherever two rows tie for an extreme, and its maxima often lie
    on one. Extremes softened over a distance ``softness`` round the kinks off. Only the rows in
    ``distinct`` count, so that repeating a row changes nothing.
    """

    index: Predictor
    basis: LinkBasis
    softness: float
    distinct: Array

    def __call__(self, theta: Array) -> Prediction:
        m = len(theta) - self.basis.size
        inner = self.index(theta[:m])
        index, tangent = inner.eta, inner.jacobian().T
        candidates = index.take(self.distinct)
        high, high_rows, high_shares = self._soft_maximum(candidates)
        low, low_rows, low_shares = self._soft_maximum(-candidates)
        width = high + low
        u = (index + low) / width
        at_high, at_low = tangent[:, high_rows], tangent[:, low_rows]
        high_move, low_move = at_high @ high_shares, at_low @ low_shares
        width_move = (high_move - low_move) / width

        def u_jacobian() -> Array:
            return (tangent - low_move[:, None]) / width - width_move[:, None] * u

        def u_curvature(residual: Array, moves: Array) -> Array:
            mixed = (moves @ residual)[:, None] * width_move
            upper = residual @ u
            high_spread = (at_high * high_shares) @ at_high.T - high_move[:, None] * high_move
            low_spread = (at_low * low_shares) @ at_low.T - low_move[:, None] * low_move
            ends = (residual.sum() - upper) * low_spread - upper * high_spread
            result = ends / (self.softness * width) - mixed - mixed.T
            if inner.curvature is None:
                return result
            pull = residual.copy()
            pull[low_rows] -= (residual.sum() - upper) * low_shares
            pull[high_rows] -= upper * high_shares
            return result + inner.curvature(pull / width)

        return _linked(self.basis, theta[m:], u, u_jacobian, u_curvature)

    def _soft_maximum(self, values: Array) -> tuple[float, Array, Array]:
        """``softness * logsumexp(values / softness)``, the rows that matter, and their shares."""
        top = values.max()
        (near,) = (values > top - 36 * self.softness).nonzero()
        shares = np.exp((values.take(near) - top) / self.softness)
        total = shares.sum()
        return top + self.softness * np.log(total), self.distinct.take(near), shares / total
