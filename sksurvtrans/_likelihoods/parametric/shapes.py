"""The shapes of a smooth baseline ``H``, as functions of log time ``u`` and a few coefficients.

Every shape is written about times of the fit's own data, so no fit depends on the unit of time.
The first coefficient is always the intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, special
from scipy.interpolate import CubicSpline, PPoly

from ..._base.stored import stored
from ..._base.typing import Array
from ..._numerics.linalg import cross_products

_FARTHEST = 1e4  # a log time that stands in for an infinite one


class Expansion(NamedTuple):
    """Values with their gradients in the coefficients, a row each. Given a weight for each value,
    ``curvature`` is the weighted sum of their Hessians."""

    value: Array
    gradient: Array
    curvature: Callable[[Array], Array | float] = lambda weight: 0.0


@stored("LogTimeSpline")
@dataclass(frozen=True, eq=False)
class LogTimeSpline:
    """A natural cubic spline in log time (Royston and Parmar, 2002); with two knots, a line.

    Each column of ``heights`` is a basis function's values at the ``knots``. The first is constant
    and the second rises; the others have the relative ``penalty``, if they are smoothed. A
    ``flat`` spline has slope 0 from its last knot on. A ``known_slope`` is added to the rest.

    A ``relative`` spline is ``c0 + exp(c1) (b1 + c2 b2 + ...)``, for the basis functions ``b``.
    """

    knots: Array
    heights: Array
    penalty: Array
    flat: bool = False
    known_slope: float = 0.0
    relative: bool = False

    @classmethod
    def through(
        cls, knots: Array, *, flat: bool = False, smoothed: bool = False
    ) -> "LogTimeSpline":
        """The penalty is the integral of the squared second derivative in log time."""
        places, count = (knots - knots[0]) / np.ptp(knots), len(knots)
        spline = CubicSpline(places, np.eye(count), bc_type="natural")
        second, last_slope = spline(places, 2), spline(1.0, 1)
        # The second derivative is linear between knots, so Simpson's rule is exact for its square.
        points = np.vstack([second[:-1], second[:-1] + second[1:], second[1:]])
        root = points * np.sqrt(np.tile(np.diff(places), 3))[:, None]
        rising = knots - knots[0]
        if flat:  # the slope falls steadily to 0, from about 1
            conditions = np.vstack([np.eye(count)[0], second[1:-1], last_slope])
            rising = np.linalg.solve(conditions, np.r_[0, np.full(count - 2, -np.ptp(knots)), 0])
        taken = [np.ones(count), rising, *([last_slope] if flat else [])]
        others = linalg.null_space(np.array(taken))
        _, sizes, turn = np.linalg.svd(root @ others, full_matrices=False)
        heights = np.column_stack([np.ones(count), rising - rising.mean(), others @ turn[::-1].T])
        penalty = np.append([0.0, 0.0], smoothed * sizes[::-1] ** 2)
        return cls(knots, heights, penalty, flat)

    @classmethod
    def of_slope_1(cls, center: float) -> "LogTimeSpline":
        """Log time itself, plus an intercept."""
        return cls(center + np.arange(2.0), np.ones((2, 1)), np.zeros(1), known_slope=1.0)

    def for_late_entry(self) -> "LogTimeSpline":
        """The same splines, with ``relative`` coefficients.

        If nobody is at risk from time 0, a constant can be added to the cumulative hazard at almost
        no cost in likelihood. That flattens ``H``, and a penalty on its curvature would push the
        constant to infinity. A penalty on the curvature relative to the slope does not.
        """
        if len(self.penalty) == 1:
            return self
        units = np.where(np.arange(len(self.penalty)) < 2, 1.0, np.ptp(self.knots))
        return replace(self, heights=self.heights * units, relative=True)

    def linear(self, coef: Array) -> tuple[Array, Array]:
        """The coefficients of the basis functions, and their Jacobian."""
        if not self.relative:
            return coef, np.eye(len(coef))
        slope = np.exp(coef[1])
        values = np.concatenate([coef[:1], [slope], slope * coef[2:]])
        jacobian = slope * np.eye(len(coef))
        jacobian[0, 0], jacobian[1:, 1] = 1.0, values[1:]
        return values, jacobian

    @property
    def is_linear(self) -> bool:
        return len(self.knots) == 2

    @property
    def can_fall(self) -> bool:
        """Whether it could fall somewhere between the times at which the events make it rise."""
        return not self.is_linear

    def spans(self, other: "Shape") -> bool:
        """Whether it has every baseline of another shape, and not only on a boundary as a cure."""
        if not isinstance(other, LogTimeSpline) or other.flat != self.flat:
            return False
        if len(other.penalty) == 1:  # the exponential's
            return True
        if other.is_linear:
            return len(self.penalty) > 1
        shared = np.abs(np.subtract.outer(other.knots, self.knots)) < 1e-9
        return bool(shared.any(axis=1).all() and (shared[-1, -1] or not self.flat))

    def start(self, u: float, value: float) -> Array:
        """Coefficients with which it rises, and passes through a value at log time ``u``."""
        coef = float(not self.relative) * (np.arange(len(self.penalty)) == 1)
        coef[0] = value - self.at(coef, np.array([u]))[0]
        return coef

    def at(self, coef: Array, u: Array) -> Array:
        value = self._curve(self.linear(coef)[0], u, 0) + self._known(u)
        return np.where(np.isfinite(u) | (self.flat & (u > 0)), value, u)

    def log_slope_at(self, coef: Array, u: Array) -> Array:
        return np.log(np.maximum(self._curve(self.linear(coef)[0], u, 1) + self.known_slope, 0.0))

    def tail_slope(self, coef: Array) -> float:
        """Its limit for late times."""
        return float(np.exp(self.log_slope_at(coef, np.array([np.inf]))[0]))

    def inverse(self, coef: Array, values: Array) -> Array:
        """The log times at which it reaches some values; infinite if it never does."""
        grid = np.linspace(self.knots[0], self.knots[-1], 2 if self.is_linear else 4097)
        table = np.maximum.accumulate(self.at(coef, grid))
        first, last = np.exp(self.log_slope_at(coef, grid[[0, -1]]))
        if self.is_linear:
            return grid[0] + (values - table[0]) / first
        u, cell = np.interp(values, table, grid), grid[1] - grid[0]
        slope = np.exp(self.log_slope_at(coef, u))  # one step of Newton's method ends the work
        u += np.clip(np.nan_to_num((values - self.at(coef, u)) / slope), -cell, cell)
        u = np.where(values < table[0], grid[0] + (values - table[0]) / first, u)
        return np.where(values > table[-1], grid[-1] + (values - table[-1]) / last, u)

    def prepare(self, u: Array, order: int) -> Any:
        """What `expand` (for order 0) or `expand_log_slope` (for 1) needs of some log times."""
        known = self.known_slope if order else self._known(u)
        return np.asfortranarray(self.basis(u, order)), known

    def basis(self, u: Array, order: int = 0) -> Array:
        """The basis functions, a column each, or a derivative of them."""
        return self._curve(np.eye(len(self.penalty)), u, order)

    def expand(self, coef: Array, prepared: Any) -> Expansion:
        basis, known = prepared
        if not self.relative:
            return Expansion(basis @ coef + known, basis)
        values, jacobian = self.linear(coef)
        gradient = basis @ jacobian

        def curvature(weight: Array) -> Array:
            total = np.zeros(jacobian.shape)
            total[1, 1:] = total[1:, 1] = weight @ gradient[:, 1:]
            return total

        return Expansion(basis @ values + known, gradient, curvature)

    def expand_log_slope(self, coef: Array, prepared: Any) -> Expansion:
        slope = self.expand(coef, prepared)
        gradient = slope.gradient / slope.value[:, None]

        def curvature(weight: Array) -> Array:
            of_slope = slope.curvature(weight / slope.value)
            return of_slope - cross_products(gradient, weight, gradient)

        return Expansion(np.log(slope.value), gradient, curvature)

    def written(self, coef: Array) -> tuple[Array, Array]:
        """The coefficients of Royston and Parmar's own basis, as flexsurv reports them, and their
        Jacobian. For a line they are the intercept and the slope in log time."""
        u, inner = self.knots, self.knots[1:-1, None]
        share = (u[-1] - inner) / np.ptp(u)
        cubes = np.maximum(u - inner, 0.0) ** 3 - share * (u - u[0]) ** 3
        inverse = np.linalg.inv(np.column_stack([np.ones(len(u)), u, cubes.T]))
        return inverse @ self.at(coef, u), inverse @ self.heights @ self.linear(coef)[1]

    @cached_property
    def slope_coefficients(self) -> tuple[Array, Array]:
        """Maps from the coefficients to those of the slope as a Bernstein polynomial: its values
        at the knots, and a middle coefficient between each two.

        A quadratic with the coefficients (a, b, c) is nowhere negative just when a and c are not,
        and ``b + sqrt(a c)`` is not. A flat spline's last piece is a square, and is left out.
        """
        knots = self.knots[: len(self.knots) - self.flat]
        slope, second = (self.basis(knots, order) for order in (1, 2))
        return slope, slope[:-1] + second[:-1] * np.diff(knots)[:, None] / 2

    def _known(self, u: Array) -> Array | float:
        return self.known_slope * (u - self.knots[0]) if self.known_slope else 0.0

    @cached_property
    def _pieces(self) -> Array:
        """The basis functions' polynomial coefficients, by power and piece."""
        return CubicSpline(self.knots, self.heights, bc_type="natural").c

    def _curve(self, linear: Array, u: Array, order: int) -> Array:
        """A derivative of combinations of the basis functions, which are straight outside."""
        u = np.clip(u, -_FARTHEST, self.knots[-1] if self.flat else _FARTHEST)
        if self.is_linear:
            first, last = self.heights @ linear
            slope = (last - first) / (self.knots[1] - self.knots[0])
            if order:
                return np.broadcast_to(slope * (order == 1), u.shape + slope.shape)
            lines = np.multiply.outer(slope, u - self.knots[0])
            return (lines + first[:, None]).T if slope.ndim else lines + first
        spline = PPoly.construct_fast(self._pieces @ linear, self.knots)
        inside = np.clip(u, self.knots[0], self.knots[-1])
        result = spline(inside, order)
        if order == 0:
            beyond = u != inside
            result[beyond] += (spline(inside[beyond], 1).T * (u - inside)[beyond]).T
        elif self.flat:
            result[u >= self.knots[-1]] = 0.0
        return result


@stored("GompertzShape")
@dataclass(frozen=True, eq=False)
class GompertzShape:
    """``H = a + log((exp(b t) - 1) / b)``, for the time ``t`` in units of ``exp(center)``.

    Its methods are those of `LogTimeSpline`. With a negative ``b`` it levels off.
    """

    center: float
    knots, penalty = np.zeros(0), np.zeros(2)
    is_linear = can_fall = flat = relative = False

    def for_late_entry(self) -> "GompertzShape":
        return self

    def spans(self, other: "Shape") -> bool:
        """The exponential baseline, which has one coefficient, is its case ``b = 0``."""
        return isinstance(other, GompertzShape) or (len(other.penalty) == 1 and not other.flat)

    def basis(self, u: Array) -> Array:
        """The gradient in the coefficients where the hazard is constant."""
        return self.expand(np.zeros(2), self.prepare(u, 0)).gradient

    def start(self, u: float, value: float) -> Array:
        return np.array([value - (u - self.center), 0.0])

    def at(self, coef: Array, u: Array) -> Array:
        finite = np.clip(u - self.center, -_FARTHEST, 300.0)
        value = coef[0] + finite + _log_exprel(coef[1] * np.exp(finite))
        return np.where(np.isfinite(u) | ((coef[1] < 0) & (u > 0)), value, u)

    def log_slope_at(self, coef: Array, u: Array) -> Array:
        return -_log_exprel(-coef[1] * np.exp(np.minimum(u - self.center, 300.0)))

    def tail_slope(self, coef: Array) -> float:
        return 0.0 if coef[1] < 0 else np.inf

    def inverse(self, coef: Array, values: Array) -> Array:
        if coef[1] == 0:
            return self.center + values - coef[0]
        log_size = np.minimum(values - coef[0] + np.log(abs(coef[1])), np.inf if coef[1] > 0 else 0)
        scaled = np.logaddexp(0.0, log_size) if coef[1] > 0 else np.log1p(-np.exp(log_size))
        return self.center + np.log(scaled / coef[1])

    def prepare(self, u: Array, order: int) -> Any:
        return np.exp(np.minimum(u - self.center, 300.0))

    def expand(self, coef: Array, time: Array) -> Expansion:
        z = coef[1] * time
        first, second = _log_exprel_derivatives(z)
        value = coef[0] + np.log(time) + _log_exprel(z)
        gradient = np.array([np.ones(len(time)), time * first]).T
        return Expansion(
            value, gradient, lambda weight: np.diag([0.0, weight @ (time**2 * second)])
        )

    def expand_log_slope(self, coef: Array, time: Array) -> Expansion:
        _, gradient, curvature = self.expand(coef, time)
        gradient = np.column_stack([np.zeros(len(time)), time - gradient[:, 1]])
        return Expansion(-_log_exprel(-coef[1] * time), gradient, lambda weight: -curvature(weight))

    def written(self, coef: Array) -> tuple[Array, Array]:
        """The log hazard's intercept and slope in time, and their Jacobian."""
        jacobian = np.diag([1.0, np.exp(-self.center)])
        return jacobian @ coef - [self.center, 0.0], jacobian


Shape: TypeAlias = LogTimeSpline | GompertzShape


def _log_exprel(z: Array) -> Array:
    """``log((exp(z) - 1) / z)``, without overflow."""
    return np.maximum(z, 0.0) + np.log(special.exprel(-np.abs(z)))


def _log_exprel_derivatives(z: Array) -> tuple[Array, Array]:
    """Near 0 the closed forms cancel, and their series take over."""
    small = np.abs(z) < 0.02
    safe = np.where(small, 1.0, z)
    first = np.where(small, 0.5 + z / 12 - z**3 / 720, -1 / np.expm1(-safe) - 1 / safe)
    second = np.where(small, 1 / 12 - z**2 / 240, 1 / safe**2 - 0.25 / np.sinh(safe / 2) ** 2)
    return first, second
