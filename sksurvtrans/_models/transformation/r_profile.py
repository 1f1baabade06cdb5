"""Choosing the odds-rate parameter r, and its profile interval."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from ..._base.stored import stored
from ..._base.typing import Array
from ..._core.newton import Solution, maximize
from ..._results import Interval
from .npmle import Profiled, ProfileLikelihood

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
    likelihood: ProfileLikelihood, coef: Array, *, max_iter: int, tol: float
) -> tuple[Solution[Profiled], Array]:
    """The best fit, and the profile as rows of r, log-likelihood and its slope in r."""
    start = np.append(coef, 0.0)
    for _ in range(4):  # again, if tracing the profile finds higher ground
        best = _climb(likelihood, start, 0.0, LARGEST_R, max_iter, tol)
        if not np.isfinite(best.point.value):
            return best, np.zeros((0, 3))
        points = [*_trace(likelihood, best, -1)[::-1], best.point, *_trace(likelihood, best, 1)]
        profile = np.array([[point.theta[-1], point.value, point.gradient[-1]] for point in points])
        highest = int(profile[:, 1].argmax())
        if profile[highest, 1] < best.point.value + 1e-6:
            break
        start = points[highest].theta
    return best, profile


def _climb(
    likelihood: ProfileLikelihood, start: Array, low: float, high: float, max_iter: int, tol: float
) -> Solution[Profiled]:
    unbounded, terms = np.full(len(start) - 1, np.inf), likelihood.terms
    lower, upper = terms.bounds or (-unbounded, unbounded)
    bounds = np.append(lower, low), np.append(upper, high)
    return maximize(
        likelihood,
        np.clip(start, *bounds),
        scale=likelihood.risk_sets.total_deaths,
        max_iter=max_iter,
        tol=tol,
        bounds=bounds,
        max_step=np.append(unbounded if terms.max_step is None else terms.max_step, 5.0),
    )


def _trace(likelihood: ProfileLikelihood, best: Solution[Profiled], side: int) -> list[Profiled]:
    """Profile points on one side of the best, about half a standard error apart."""
    points: list[Profiled] = []
    last = likelihood.latest = best.point
    while best.point.value - last.value < _WIDEST_DEVIANCE / 2 and len(points) < 60:
        r, information = last.theta[-1], last.information
        if r == (LARGEST_R if side > 0 else 0.0):
            break
        drift = -np.linalg.lstsq(information[:-1, :-1], information[:-1, -1])[0]
        bend = information[-1, -1] + information[-1, :-1] @ drift
        step = min(0.6 / np.sqrt(abs(bend)), 0.3 * (r + 0.5), 2 / abs(last.gradient[-1]))
        target = float(np.clip(r + side * step, 0.0, LARGEST_R))
        start = np.append(last.theta[:-1] + drift * (target - r), target)
        found = _climb(likelihood, start, target, target, 50, 1e-6)
        if not found.converged or not np.isfinite(found.point.information).all():
            break
        points.append(last := found.point)
    return points
