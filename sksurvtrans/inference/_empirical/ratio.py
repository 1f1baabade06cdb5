"""The empirical likelihood ratio of a transformation model's coefficients, and its profile."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ..._analysis.equations import equations_of, free_parameters
from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._likelihoods.transformation.equations import Solved
from ..._numerics.linalg import gram, group_sums, pseudo_inverse, scale_rows
from ..._numerics.newton import maximize

_DIFFERENCE = 1e-6  # of a standardised coefficient


class _Dual:
    """``sum(weight * log(1 + scores @ multiplier))``, whose maximum is half the statistic."""

    def __init__(self, scores: Array, weight: Array, multiplier: Array) -> None:
        self._scores, self._weight = scores, weight
        tilt = scores @ multiplier
        self.value = float(weight @ np.log1p(tilt)) if tilt.min() > -1 else -np.inf
        self.shares = weight / (1 + tilt)

    @property
    def gradient(self) -> Array:
        return self.shares @ self._scores

    @property
    def information(self) -> Array:
        return gram(self._scores, self.shares**2 / self._weight)


def log_ratio(scores: Array, weight: Array) -> tuple[float, Array, _Dual]:
    """Owen's ``-2 log R`` for a mean of 0: infinite where 0 is outside the scores' hull."""
    found = maximize(
        lambda multiplier: _Dual(scores, weight, multiplier),
        np.zeros(scores.shape[1]),
        scale=1.0,
        max_iter=60,
        tol=1e-8,
    )
    inside = found.converged and abs(found.point.shares.sum() / weight.sum() - 1) < 1e-3
    return max(2 * found.point.value, 0.0) if inside else np.inf, found.theta, found.point


def efficient_contrast(solved: Solved, chosen: Array) -> Array:
    """The matrix that gives the chosen coefficients' efficient scores from all the scores.

    The other coefficients are nuisance parameters.
    """
    p = solved.columns.shape[1]
    contrast, others = np.eye(p)[chosen], np.setdiff1d(np.arange(p), chosen)
    if not len(others):  # which spares the sensitivity, a pass over the risk sets
        return contrast
    slopes = solved.sensitivity
    contrast[:, others] = -slopes[np.ix_(chosen, others)] @ np.linalg.pinv(
        slopes[np.ix_(others, others)]
    )
    return contrast


class Ratio:
    """The statistic of Yu, Sun and Zheng (2011) as a function of the standardised coefficients.

    With ``W`` each unit's score, corrected for the estimation of ``H``, it is Owen's

        -2 log R = 2 max over m of sum(log(1 + m @ W))
    """

    def __init__(self, fit: Fitted) -> None:
        sets, matrix, bounds = fit.sample.risk_sets, free_parameters(fit), fit.additive.bounds
        self.equations, self.estimate = equations_of(fit)
        self.covariance = matrix @ fit.record.estimate.covariance @ matrix.T
        self.bounds = None if bounds is None else np.array(bounds)[:, fit.free]
        self.latest: Solved | None = None
        # A unit is a cluster, with its rows' weights inside; or a subject, counted by its weight.
        self.unit, self.inner = fit.sample.subjects, np.ones(len(sets))
        self.weight = np.bincount(fit.sample.subjects, fit.sample.subject_weight)
        if fit.units is not None:
            self.unit, self.inner = fit.units, sets.weight
            self.weight = np.ones(fit.units.max() + 1)
        self._by_row = fit.units is None and sets.entry is None

    def solve(self, theta: Array) -> Solved | None:
        solved = self.equations(theta, self.latest)
        self.latest = solved or self.latest
        return solved

    def by_unit(self, rows: Array) -> Array:
        return rows if self._by_row else group_sums(scale_rows(rows, self.inner), self.unit)

    def scores(self, theta: Array) -> Array | None:
        solved = self.solve(theta)
        return None if solved is None else self.by_unit(solved.row_scores)

    def nearest(self, chosen: Array, values: Array, theta: Array | None = None) -> Array:
        """Move some coefficients to the values, and the others as their covariance suggests."""
        theta = self.estimate if theta is None else theta
        slope = self.covariance[:, chosen] @ pseudo_inverse(self.covariance[np.ix_(chosen, chosen)])
        moved = theta + slope @ (values - theta[chosen])
        moved[chosen] = values
        return moved if self.bounds is None else np.clip(moved, *self.bounds)

    def profile(
        self, chosen: Array, values: Array, near: Array | None = None
    ) -> tuple[float, Array]:
        """The smallest statistic over the other coefficients, and all the coefficients there."""
        statistic, theta = self._minimize(chosen, self.nearest(chosen, values, near))
        if np.isinf(statistic) and len(chosen) < len(self.estimate):
            # The start was outside the hull. Follow the profile out from the estimate.
            theta, origin = self.estimate, self.estimate[chosen]
            for share in np.linspace(0, 1, 9)[1:]:
                target = origin + share * (values - origin)
                statistic, theta = self._minimize(chosen, self.nearest(chosen, target, theta))
                if np.isinf(statistic):
                    break
        return statistic, theta

    def reach(self, chosen: Array, direction: Array, cutoff: float, guess: float = 1.0) -> float:
        """The multiple of ``direction`` from the estimate at which the cutoff is reached."""
        if np.isinf(cutoff):
            return np.inf
        near: Array | None = None
        known = {0.0: -1.0}

        def excess(length: float) -> float:
            nonlocal near
            if length not in known:
                values = self.estimate[chosen] + length * direction
                statistic, theta = self.profile(chosen, values, near)
                near = theta if np.isfinite(statistic) else near
                known[length] = min(np.sqrt(statistic / cutoff), 10.0) - 1
            return known[length]

        return _first_root(excess, guess)

    def bounds_of(self, others: Array) -> tuple[Array, Array] | None:
        return None if self.bounds is None else (self.bounds[0, others], self.bounds[1, others])

    def _minimize(self, chosen: Array, start: Array) -> tuple[float, Array]:
        others = np.setdiff1d(np.arange(len(start)), chosen)

        def point(free: Array) -> _Profiled:
            theta = start.copy()
            theta[others] = free
            return _Profiled(self, theta, others)

        if not len(others):
            return -2 * point(start[others]).value, start
        reach = 3 * np.sqrt(self.covariance.diagonal()[others])
        found = maximize(
            point,
            start[others],
            scale=1.0,
            max_iter=50,
            tol=3e-5,
            max_step=reach,
            bounds=self.bounds_of(others),
        )
        return -2 * found.point.value, found.point.theta


@dataclass
class _Profiled:
    """Minus half the statistic, as a function of the ``others``."""

    ratio: Ratio
    theta: Array
    others: Array

    def __post_init__(self) -> None:
        self._scores, self.value = self.ratio.scores(self.theta), -np.inf
        if self._scores is not None and np.isfinite(self._scores).all():
            statistic, self._multiplier, self._dual = log_ratio(self._scores, self.ratio.weight)
            self.value = -statistic / 2

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The envelope theorem, with the scores' slopes by differences."""
        assert self._scores is not None
        pull = self._dual.shares**2 / self.ratio.weight
        slopes, tilts = [], []
        for j in self.others:
            moved = self.ratio.scores(self.theta + _DIFFERENCE * (np.arange(len(self.theta)) == j))
            change = (np.nan if moved is None else moved) - self._scores
            slopes.append(self._dual.shares @ change / _DIFFERENCE)
            tilts.append(change @ self._multiplier / _DIFFERENCE)
        slope, tilt = np.array(slopes), np.array(tilts)
        if not np.isfinite(slope).all():
            return np.full(len(slope), np.nan), np.eye(len(slope))
        mixed = slope - (tilt * pull) @ self._scores
        information = mixed @ pseudo_inverse(self._dual.information) @ mixed.T
        return -slope @ self._multiplier, information - (tilt * pull) @ tilt.T

    @property
    def gradient(self) -> Array:
        return self._derivatives[0]

    @property
    def information(self) -> Array:
        return self._derivatives[1]


def _first_root(excess: Callable[[float], float], guess: float) -> float:
    """Where a function that starts at -1 and is about linear reaches 0; infinite if never."""
    low, length = 0.0, guess
    while excess(length) < 0:
        if length > 30:
            return np.inf
        low, length = length, length * min(1.02 / max(excess(length) + 1, 1e-3), 2.0)
    return float(optimize.brentq(excess, low, length, xtol=1e-5))
