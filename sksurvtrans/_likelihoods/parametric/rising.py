"""The best spline baseline among those that nowhere fall, so that no hazard is negative."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.typing import Array
from ..._numerics.linalg import gram, scale_rows
from ..._numerics.newton import Solution
from ..objective import Objective
from .shapes import LogTimeSpline

# Of the barrier, in units of one event's weight. The last costs the log-likelihood about 1e-6.
_WEIGHTS = 10.0 ** -np.arange(0, 8)


def margins(shape: LogTimeSpline, coef: Array) -> tuple[Array, Array]:
    """Numbers that are all positive just when the spline rises everywhere: its slopes at the
    knots, and one for each piece between them."""
    if shape.relative:  # its scale cannot make it fall
        coef = np.where(np.arange(len(coef)) == 1, 1.0, coef)
    at_knots, between = (matrix @ coef for matrix in shape.slope_coefficients)
    return at_knots, between + np.sqrt(at_knots[:-1] * at_knots[1:])


def rises(shape: LogTimeSpline, coef: Array) -> bool:
    """For the coefficients of all strata, a row each."""
    return all((part > 0).all() for row in coef for part in margins(shape, row))


def maximize_rising(
    objective: Objective[Any], shape: LogTimeSpline, start: Array, max_iter: int, tol: float
) -> Solution[Any]:
    """From a start that rises, by a logarithmic barrier that is made ever weaker.

    The margins are concave in the coefficients, so the barrier adds no maximum of its own (Boyd and
    Vandenberghe, 2004, chapter 11).
    """
    count, n_iter = len(shape.penalty), 0
    firsts = range(len(start) - len(objective.parameters), len(start), count)

    def penalty(weight: float, theta: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        for place in (slice(first, first + count) for first in firsts):
            barrier, gradient[place], hessian[place, place] = _barrier(shape, theta[place])
            value += barrier
        base = objective.penalty(theta) if objective.penalty else (0.0, 0.0, 0.0)
        return base[0] + weight * value, base[1] + weight * gradient, base[2] + weight * hessian

    unit = objective.risk_sets.event_weight.mean()
    for weight in _WEIGHTS:
        barred = replace(objective, penalty=partial(penalty, weight * unit))
        found = barred.maximize(start, max_iter=max_iter, tol=max(tol, 1e-3 * weight))
        start, n_iter = found.theta, n_iter + found.n_iter
    return replace(found, point=objective(start), n_iter=n_iter)


def _barrier(shape: LogTimeSpline, coef: Array) -> tuple[float, Array, Array]:
    """Minus the sum of the margins' logarithms, with its gradient and its Hessian."""
    (at_knots, between), (slopes, middles) = margins(shape, coef), shape.slope_coefficients
    if not rises(shape, coef[None]):
        return np.inf, 0 * coef, np.zeros((len(coef), len(coef)))
    if shape.relative:
        slopes, middles = (matrix * (np.arange(len(coef)) != 1) for matrix in (slopes, middles))
    relative, root = scale_rows(slopes, 1 / at_knots), np.sqrt(at_knots[:-1] * at_knots[1:])
    pieces = scale_rows(middles + scale_rows(relative[:-1] + relative[1:], root / 2), 1 / between)
    hessian = relative.T @ relative + pieces.T @ pieces
    hessian += gram(np.diff(relative, axis=0), root / between / 4)
    value = -float(np.log(at_knots).sum() + np.log(between).sum())
    return value, -relative.sum(axis=0) - pieces.sum(axis=0), hessian
