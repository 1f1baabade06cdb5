"""The profile likelihood of one bounded parameter: its highest peak, and the interval it gives."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, special

from .._base.stored import stored
from .._base.typing import Array
from .._numerics.newton import Solution
from .._results import Interval
from .objective import Objective, Point

_WIDEST_DEVIANCE = 20.0  # far enough for an interval at a confidence level of 99.999%
_MOST_RESTARTS = 3
_MOST_POINTS = 60  # on each side of the maximum


@stored("RProfile")
@dataclass(frozen=True)
class ParameterProfile:
    """The profile likelihood of a non-negative parameter, such as r or a frailty's variance.

    ``points`` has rows of the parameter, the log-likelihood and its derivative. ``inflation`` is
    the parameter's robust variance over its model-based one.
    """

    points: Array
    inflation: float

    def interval(self, confidence_level: float) -> Interval:
        """The values that the likelihood-ratio test accepts; the upper limit may be infinite."""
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


def profile_maximum(
    objective: Objective[Any], best: Solution[Any], k: int, max_iter: int, tol: float
) -> tuple[Solution[Any], ParameterProfile | None]:
    """Trace the profile of parameter ``k`` from a maximum, and move on if it has a higher one."""
    for restarts in range(_MOST_RESTARTS + 1):
        if not np.isfinite(best.point.value):
            return best, None
        profile, highest = trace_profile(objective, best.point, k)
        gain = profile.points[:, 1].max() - best.point.value
        if gain < 1e-6 * objective.inflation or restarts == _MOST_RESTARTS:
            break
        best = objective.maximize(highest, max_iter=max_iter, tol=tol)
    return best, profile


def trace_profile(objective: Objective[Any], best: Point, k: int) -> tuple[ParameterProfile, Array]:
    """The profile about a maximum, and all the parameters at its highest point."""
    below, above = (_trace(objective, best, k, side) for side in (-1, 1))
    visits = [*below[::-1], _Visit.of(best, k), *above]
    points = np.array([(visit.theta[k], visit.value, visit.slope) for visit in visits])
    return ParameterProfile(points, objective.inflation), visits[points[:, 1].argmax()].theta


class _Visit(NamedTuple):
    """What the profile keeps of a point: ``slope`` is the derivative in the profiled parameter."""

    theta: Array
    value: float
    slope: float

    @classmethod
    def of(cls, point: Point, k: int) -> "_Visit":
        return cls(point.theta, point.value, point.gradient[k])


def _trace(objective: Objective[Any], best: Point, k: int, side: int) -> list[_Visit]:
    """Points of the profile on one side of the best, about half a standard error apart.

    The log-likelihood is measured in units of the objective's ``inflation``.
    """
    assert objective.bounds is not None
    low, high = objective.bounds
    others = np.arange(len(best.theta)) != k
    visits: list[_Visit] = []
    last, unit = best, objective.inflation
    while best.value - last.value < unit * _WIDEST_DEVIANCE / 2 and len(visits) < _MOST_POINTS:
        here, information = last.theta[k], last.information
        if here == (high if side > 0 else low)[k]:
            break
        # How the other parameters follow this one, and the curvature of its profile.
        regression = np.linalg.lstsq(information[others][:, others], information[others, k])[0]
        tangent = np.insert(-regression, k, 1.0)
        curvature, slope = abs(information[k] @ tangent) / unit, abs(last.gradient[k]) / unit
        step = min(0.6 / np.sqrt(curvature), 0.3 * (abs(here) + 0.5), 2 / slope)
        target = float(np.clip(here + side * step, low[k], high[k]))
        bounds = np.where(others, low, target), np.where(others, high, target)
        start = np.clip(last.theta + tangent * (target - here), *bounds)
        found = replace(objective, bounds=bounds).maximize(start, max_iter=50, tol=1e-6, near=last)
        if not found.converged or not np.isfinite(found.point.information).all():
            break
        last = found.point
        visits.append(_Visit.of(last, k))
    return visits
