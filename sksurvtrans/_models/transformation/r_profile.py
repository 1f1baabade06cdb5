"""Choosing the odds-rate parameter r, and its profile interval."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import interpolate, special

from ..._base.stored import stored
from ..._base.typing import Array
from ..._core.intervals.profile import IntervalLikelihood
from ..._core.newton import Solution, maximize
from ..._results import Interval
from ...terms._additive import Additive
from .npmle import ProfileLikelihood

Likelihood: TypeAlias = ProfileLikelihood | IntervalLikelihood
LARGEST_R = 50.0
_WIDEST_DEVIANCE = 20.0


@stored
@dataclass(frozen=True)
class RProfile:
    """Rows of r, the log-likelihood and its slope; and r's robust variance over the model's."""

    points: Array
    inflation: float

    def interval(self, confidence_level: float) -> Interval:
        """What the likelihood-ratio test accepts; infinite if no value above is refused."""
        r, value, slope = self.points.T
        cut = value.max() - self.inflation * special.chdtri(1, 1 - confidence_level) / 2
        crossings = np.zeros(0)
        if len(r) > 1:
            spline = interpolate.CubicHermiteSpline(r, value, slope)
            crossings = spline.solve(cut, extrapolate=False)
        return Interval(
            0.0 if value[0] >= cut else float(crossings.min()),
            np.inf if value[-1] >= cut else float(crossings.max()),
        )


def maximize_over_r(
    likelihood: Likelihood, terms: Additive, coef: Array, *, max_iter: int, tol: float
) -> tuple[Solution[Any], Array]:
    """The best fit, and the profile as rows of r, log-likelihood and its slope in r."""
    start = np.append(coef, 0.0)
    for _ in range(4):  # again, if tracing the profile finds higher ground
        best = _climb(likelihood, terms, start, (0.0, LARGEST_R), max_iter, tol)
        if not np.isfinite(best.point.value):
            return best, np.zeros((0, 3))
        below, above = (_trace(likelihood, terms, best, side) for side in (-1, 1))
        rows = np.array([*below[::-1], _row(best.point), *above])
        highest = int(rows[:, -2].argmax())
        if rows[highest, -2] < best.point.value + 1e-6:
            break
        start = rows[highest, :-2]
    return best, rows[:, -3:].copy()


def _row(point: Any) -> Array:
    """All the parameters, of which r is the last, then the value and its slope in r."""
    return np.append(point.theta, [point.value, point.gradient[-1]])


def _climb(
    likelihood: Likelihood,
    terms: Additive,
    start: Array,
    limits: tuple[float, float],
    max_iter: int,
    tol: float,
) -> Solution[Any]:
    unbounded = np.full(len(start) - 1, np.inf)
    lower, upper = terms.bounds or (-unbounded, unbounded)
    bounds = np.append(lower, limits[0]), np.append(upper, limits[1])
    return maximize(
        likelihood,
        np.clip(start, *bounds),
        scale=likelihood.sets.total_deaths,
        max_iter=max_iter,
        tol=tol,
        bounds=bounds,
        max_step=np.append(unbounded if terms.max_step is None else terms.max_step, 5.0),
    )


def _trace(likelihood: Likelihood, terms: Additive, best: Solution[Any], side: int) -> list[Array]:
    """Profile points on one side of the best, about half a standard error apart."""
    rows: list[Array] = []
    last = likelihood.latest = best.point
    while best.point.value - last.value < _WIDEST_DEVIANCE / 2 and len(rows) < 60:
        r, information = last.theta[-1], last.information
        if r == (LARGEST_R if side > 0 else 0.0):
            break
        drift = -np.linalg.lstsq(information[:-1, :-1], information[:-1, -1])[0]
        bend = information[-1, -1] + information[-1, :-1] @ drift
        step = min(0.6 / np.sqrt(abs(bend)), 0.3 * (r + 0.5), 2 / abs(last.gradient[-1]))
        target = float(np.clip(r + side * step, 0.0, LARGEST_R))
        start = np.append(last.theta[:-1] + drift * (target - r), target)
        found = _climb(likelihood, terms, start, (target, target), 50, 1e-6)
        if not found.converged or not np.isfinite(found.point.information).all():
            break
        rows.append(_row(last := found.point))
    return rows
