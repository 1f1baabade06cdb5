"""Newton's method with a line search, for bounded and non-concave problems too."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from .._base.typing import Array
from .linalg import unit_diagonal
from .progress import count_step


class Evaluation(Protocol):
    """An objective at one point; ``value`` is minus infinity where it is not defined.

    ``information`` is minus the Hessian: a matrix or, where that has a structure and there are
    no bounds, a function that multiplies a vector by its inverse.
    """

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def information(self) -> Any: ...


P = TypeVar("P", bound=Evaluation)


@dataclass(frozen=True)
class Solution(Generic[P]):
    """Where the search ended. ``step`` is the Newton step that would have come next."""

    theta: Array
    point: P
    n_iter: int
    step: Array
    free: Array  # false where a bound holds the parameter
    failure: str | None  # why this is not a maximum

    @property
    def converged(self) -> bool:
        return self.failure is None


@np.errstate(all="ignore")
def maximize(
    objective: Callable[[Array], P],
    start: Array,
    *,
    scale: float,
    max_iter: int = 100,
    tol: float = 1e-10,
    bounds: tuple[Array, Array] | None = None,
    max_step: Array | None = None,
    known: list[P] | None = None,
    secant: bool = False,
    guess: Array | None = None,
    enough: float = np.inf,
) -> Solution[P]:
    """Find a local maximum by Newton's method.

    The *gain* of a step is the rise that it promises, over ``scale``, the number of events. The
    search ends when the gain is below ``tol**2``, which puts standardised coefficients within
    about ``tol`` of the maximum, or is below ``tol`` twice running, as on a plateau.

    ``known`` may hold the objective at ``start``; it is taken out, so that its arrays are freed
    after the first step. With ``secant`` the information is updated from gradients (BFGS) while
    that converges fast, and computed exactly to confirm the end. A ``guess`` stands in for the
    information at the start. A value above ``enough`` shows that there is no maximum.
    """
    theta = start
    point = known.pop() if known else objective(start)
    step, free = np.zeros(len(start)), np.ones(len(start), dtype=bool)
    n_iter, last_gain, was_flat = 0, np.inf, False
    failure: str | None = "the likelihood is not finite there"

    while math.isfinite(point.value) and np.isfinite(gradient := point.gradient).all():
        count_step()
        information = point.information if guess is None else guess
        if callable(information):
            step, escape = information(gradient), None
        elif not np.isfinite(information).all():
            break
        elif bounds is None:
            step, escape = newton_step(information, gradient)
        else:
            step, free, escape = _bounded_step(information, gradient, theta, bounds)
        gain = float(gradient @ step) / scale
        if guess is not None and (gain <= 0.1 * tol**2 or gain > 0.25 * last_gain):
            guess = None  # it has reached the end, or converges slowly: use the exact information
            continue
        flat = guess is None and gain <= tol
        stationary = flat and (gain <= tol**2 or was_flat)
        if stationary and escape is None:
            failure = None
            break
        if n_iter == max_iter or point.value > enough:
            failure = "it reached max_iter" if n_iter == max_iter else "it separates the events"
            break

        direction = escape if stationary and escape is not None else step
        if max_step is not None:
            direction = direction / max(1.0, np.abs(direction / max_step).max())
        # A step may lose what rounding can, but one that leaves a saddle must gain.
        slack = (-tol if stationary else 1e-13) * (abs(point.value) + scale)
        found = _line_search(objective, theta, point.value - slack, gradient, direction, bounds)
        if found is None and guess is not None:
            guess = None
            continue
        if found is None:
            if escape is not None:
                failure = "it stopped at a saddle"
            else:
                failure = None if flat else "no step improves the fit"
            break
        moved = found[0] - theta
        theta, point = found
        n_iter, last_gain, was_flat, guess = n_iter + 1, gain, flat, None
        if secant and escape is None and not flat:
            guess = _secant_update(information, moved, gradient - point.gradient)
    return Solution(theta, point, n_iter, step, free, failure)


def newton_step(information: Array, gradient: Array) -> tuple[Array, Array | None]:
    """An uphill step and, if the surface curves upwards somewhere, that direction."""
    if not len(gradient):
        return gradient, None
    _, step, failed = lapack.dposv(information, gradient)
    if not failed:
        return step, None
    scaled, factor = unit_diagonal(information)
    values, vectors, _ = lapack.dsyev(scaled)
    vectors = vectors * factor[:, None]
    along = gradient @ vectors
    # With the curvatures' signs dropped, the step leads away from a saddle and not towards it.
    step = vectors @ (along / np.maximum(np.abs(values), 1e-10))
    return step, np.copysign(1.0, along[0]) * vectors[:, 0] if values[0] < -1e-7 else None


def _bounded_step(
    information: Array, gradient: Array, theta: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array, Array | None]:
    """The Newton step over the parameters that no bound holds back."""
    free = np.ones(len(theta), dtype=bool)
    at_lower, at_upper = theta <= bounds[0], theta >= bounds[1]
    if not (at_lower | at_upper).any():
        step, escape = newton_step(information, gradient)
        return step, free, escape
    blocked = (at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0))
    while True:
        free &= ~blocked
        step = np.zeros(len(theta))
        step[free], upward = newton_step(information[free][:, free], gradient[free])
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            break
    if upward is None:
        return step, free, None
    escape = np.zeros(len(theta))
    escape[free] = upward
    return step, free, escape


def _line_search(
    objective: Callable[[Array], P],
    theta: Array,
    floor: float,
    gradient: Array,
    direction: Array,
    bounds: tuple[Array, Array] | None,
) -> tuple[Array, P] | None:
    """Shorten the step until the objective rises above ``floor`` by Armijo's margin."""
    rise, length, room = float(gradient @ direction), 1.0, np.inf
    if bounds is not None:
        distance = np.where(direction > 0, bounds[1], bounds[0]) - theta
        # A hair too far, so that clipping lands the parameter exactly on its bound.
        room = (1 + 1e-9) * np.min(distance / direction, where=direction != 0, initial=np.inf)
    for _ in range(40):
        trial = theta + length * direction
        if bounds is not None:
            trial = np.clip(trial, *bounds)
        point = objective(trial)
        change = point.value - floor
        if change >= 1e-4 * min(length, room) * rise and math.isfinite(change):
            return trial, point
        peak = 0.5 * length * rise / (length * rise - change) if np.isfinite(change) else 0.25
        shorter = length * min(max(peak, 0.1), 0.5)
        length = room if shorter < room < length else shorter
    return None


def _secant_update(information: Array, moved: Array, fall: Array) -> Array | None:
    """The BFGS update of the information, given a move and the gradient's fall over it.

    It is None if the curvature along the move is far from what the information predicted.
    """
    foreseen = information @ moved
    curvature, foreseen_curvature = moved @ fall, moved @ foreseen
    if not 0 < 0.2 * foreseen_curvature < curvature < 5 * foreseen_curvature:
        return None
    gained = fall[:, None] * (fall / curvature)
    return information + gained - foreseen[:, None] * (foreseen / foreseen_curvature)
