"""Fitting a shared frailty, starting from the fit without it.

Risk sets that carry a frailty give a likelihood of the other parameters alone. A partial likelihood
is then penalised and maximised over the random effects (Therneau, Grambsch and Pankratz, 2003), and
a parametric one is integrated over them. The variance maximises the profile of that likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate

from .._base.checks import warn
from .._base.typing import Array
from .._data.sample import Sample
from .._likelihoods.estimate import Criteria
from .._likelihoods.frailty.distributions import (
    DISTRIBUTIONS,
    CurveDistribution,
    FrailtyDistribution,
    Gamma,
)
from .._likelihoods.frailty.likelihood import FrailtyGroups, RandomEffects
from .._likelihoods.frailty.marginal import MarginalPoint
from .._likelihoods.frailty.spread import FINE_STRATA, MOST_STRATA
from .._likelihoods.objective import Objective
from .._likelihoods.profile import ParameterProfile
from .._numerics.newton import Solution
from .._record.frailties import Frailties
from .._record.record import Record
from .._risk_sets.sets import RiskSets
from ..exceptions import AssumptionWarning, BoundaryWarning, InputError
from .conclusion import conclude
from .maximum import Maximum, Start, fit_terms

# An arbitrary upper bound, far above any variance that can be interpreted.
_LARGEST_VARIANCE = 50.0
_NEARLY_0 = 1e-9
# The profile is traced until the deviance passes 16, which serves intervals of up to 99.99%.
_WIDEST_DEVIANCE = 16.0
_LONGEST_STEP = 0.7
# A bias of the variance draws a warning above this many standard errors. It is a convention.
_MATTERS = 1.0


class LinkFit(NamedTuple):
    """What a link does in its own way: to ``maximize``, given the risk sets, ``max_iter`` and
    ``tol``; and to ``conclude``."""

    maximize: Callable[[RiskSets, int, float], Solution[Any]]
    conclude: Callable[[Maximum], Record]


def require_frailty_fits(sample: Sample, *, robust: bool, wide: bool) -> None:
    """Refuse a frailty that cannot be fitted to this sample, or with these options."""
    sets, group, reason = sample.risk_sets, sample.frailty_group, ""
    if group is None:
        return
    if robust:
        reason = (
            "It models the dependence that robust=True and cluster= leave open, and takes "
            "neither. Keep one."
        )
    elif wide:
        reason = "It does not cover a ridge on more columns than rows. Use cluster= in its place."
    elif not (np.diff(group) != 0)[np.diff(sets.stratum) == 0].any():
        reason = "It needs two levels or more, within some stratum if there are strata."
    elif sets.stratum[-1] >= MOST_STRATA:
        reason = f"It takes at most {MOST_STRATA:,} strata. Use cluster= in its place."
    if reason:
        raise InputError(f"The term {sample.frailty!r} cannot be fitted. {reason}")


def fit_frailty(
    sample: Sample, plain: Maximum, link: LinkFit | None = None, *, max_iter: int, tol: float
) -> Record:
    """From the ``plain`` fit, which is also the result if the variance is 0."""
    assert sample.frailty_group is not None
    term, groups, fit = sample.frailty, FrailtyGroups(sample.risk_sets, sample.frailty_group), plain
    kind, auto = DISTRIBUTIONS[term.distribution], isinstance(term.variance, str)
    variance, profile, se = 0.0 if auto else float(term.variance), None, 0.0
    search = _VarianceSearch(sample, groups, kind, fit, link)
    # Smoothing parameters and exponents are chosen again, in turn with the variance.
    n_rounds = 2 if auto else 1
    for _ in range(n_rounds if link is None and (fit.smoothing or fit.terms.free.any()) else 0):
        if auto:
            search.trace(0.0)
            variance = search.variance(search.best(None))
        if variance:
            shared = replace(sample, risk_sets=groups.sharing(kind(variance), 0 * groups.deaths))
            options: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "earlier": Start.at(fit)}
            fit = fit_terms(shared, fit.terms, fit.likelihood, **options)
        search = _VarianceSearch(sample, groups, kind, fit, link)
    if auto:
        variance, profile, se = _estimate_variance(term, search, tol)
    if variance:
        found = search.climb(variance, max_iter, tol)
        found = replace(found, n_iter=found.n_iter + fit.solution.n_iter)
        fit = replace(fit, terms=fit.terms.at(found.theta), solution=found, no_effect=None)
    else:
        fit = plain
    record = conclude(sample, fit, robust=False) if link is None else link.conclude(fit)

    assert record.criteria is not None
    value, estimate = record.criteria.log_likelihood, record.estimate
    population: CurveDistribution = record.distribution
    values, errors = 0 * groups.deaths, None
    if variance:
        effects = _effects_at(found)
        value += effects.integration
        population, values = effects.population, effects.values
        errors = effects.errors(found, estimate.bread)
        if errors.includes_variance:
            added = se**2 * np.outer(errors.along, errors.along)
            estimate = replace(estimate, covariance=estimate.covariance + added)
    frailties = Frailties(kind(variance), population, values, se, profile, search.size, errors)
    criteria = Criteria.of(value, record.criteria.n_parameters + auto, sample)
    return replace(record, estimate=estimate, criteria=criteria, frailties=frailties)


def _estimate_variance(
    term: object, search: "_VarianceSearch", tol: float
) -> tuple[float, ParameterProfile, float]:
    """The variance, its profile likelihood and its standard error, which is 0 on a bound."""
    search.trace()
    position = search.best(max(tol, 1e-10))
    variance, profile, se = search.variance(position), ParameterProfile(search.profile(), 1.0), 0.0
    # A restricted likelihood allows for the baselines, unless they are so many as to be coarse.
    harmless = FINE_STRATA if search.is_restricted else 0
    if search.groups.sets.stratum[-1] > harmless and search.baseline_bias(position) > _MATTERS:
        warn(
            f"The strata hold so few levels of {term!r} that their baselines take up part of its "
            "effects. Its variance and interval are too low, and its test is weak. Use fewer "
            "strata, or enter their column as an ordinary one.",
            AssumptionWarning,
        )
    if variance > 0.999 * _LARGEST_VARIANCE:
        warn(
            f"The variance of {term!r} ended on its bound, {_LARGEST_VARIANCE:g}: the levels "
            "all but decide the order of the events. Fix variance=, or use strata=.",
            BoundaryWarning,
        )
    elif variance:
        curvature = -interpolate.CubicSpline(*profile.points.T[::2])(position, 1)
        if curvature > 0:
            se = float(np.exp(position) / search.size / np.sqrt(curvature))
    return variance, profile, se


def _effects_at(found: Solution[Any]) -> RandomEffects | MarginalPoint:
    return found.point if isinstance(found.point, MarginalPoint) else found.point.likelihood.effects


@dataclass(frozen=True)
class _Visited:
    position: float
    value: float
    slope: float
    theta: Array
    effects: Array


class _VarianceSearch:
    """The profile likelihood of the variance. It starts from a fit, and keeps its penalties.

    It works on the scale ``position = log(1 + variance * size)``, where ``size`` is the number of
    events in a typical group. On that scale the profile is close to a parabola.
    """

    def __init__(
        self,
        sample: Sample,
        groups: FrailtyGroups,
        kind: type[FrailtyDistribution],
        fit: Maximum,
        link: LinkFit | None,
    ) -> None:
        self._sample, self.groups, self._kind, self._fit = sample, groups, kind, fit
        self._terms, self._link = fit.terms.bind(sample.design), link
        self.size = float(groups.deaths @ groups.deaths / groups.sets.total_deaths)
        self.is_restricted = kind is not Gamma and not fit.likelihood.is_parametric
        self._points: list[_Visited] = []

    def variance(self, position: float) -> float:
        return float(np.expm1(position) / self.size)

    def climb(self, variance: float, max_iter: int, tol: float) -> Solution[Any]:
        """The fit at one variance."""
        position = np.log1p(variance * self.size)
        theta, effects = self._extrapolated(position)
        # At a small variance the effects are small too, and must be found more closely.
        inner_tol = tol / 10 * np.sqrt(min(position, 1.0))
        sets = self.groups.sharing(self._kind(variance), effects, inner_tol)
        if self._link is not None:
            return self._link.maximize(sets, max_iter, tol)
        objective = self._objective(sets)
        if objective.bounds is not None:
            theta = np.clip(theta, *objective.bounds)
        found = objective.maximize(theta, max_iter=max_iter, tol=tol, exact=True)
        found = self._fit.likelihood.polish(objective, found, max_iter, tol)[0]
        is_coefficient = np.arange(len(theta)) < len(self._terms.factor)
        return replace(found, free=found.free | is_coefficient)

    def trace(self, widest: float = _WIDEST_DEVIANCE) -> None:
        """Evaluate the profile upwards from a variance of 0, to a deviance of ``widest``."""
        last, top = self._visit(_NEARLY_0), np.log1p(_LARGEST_VARIANCE * self.size)
        curvature, fallen = self.groups.sets.total_deaths / self.size / 2, 0.0
        while fallen <= widest / 2 and last.position < top:
            step = max(0.6 * last.slope / curvature, 1.1 / np.sqrt(curvature))
            new = self._visit(min(last.position + min(step, _LONGEST_STEP), top))
            step = new.position - last.position
            fallen = max(fallen - step * (new.slope + last.slope) / 2, 0.0)
            curvature, last = max((last.slope - new.slope) / step, curvature / 4), new

    def best(self, tol: float | None) -> float:
        """The position of the maximum: interpolated, and refined by secant steps to any ``tol``."""
        curve = interpolate.CubicHermiteSpline(*self.profile().T)
        positions = np.append(curve.x[[0, -1]], curve.derivative().roots(extrapolate=False))
        position = float(positions[np.nanargmax(curve(positions))])
        if position in curve.x[[0, -1]] or curve(position, 2) >= 0 or tol is None:
            return position
        curvature, last = -float(curve(position, 2)), self._visit(position, tol)
        for _ in range(20):
            move = last.slope / curvature
            if abs(move) < 100 * tol:
                break
            position = float(np.clip(last.position + move, last.position / 2, curve.x[-1]))
            new = self._visit(position, tol)
            if new.position == last.position:
                break
            secant = (last.slope - new.slope) / (new.position - last.position)
            curvature, last = max(secant, curvature / 4), new
        return last.position

    def profile(self) -> Array:
        """A row for each point visited: the position, the log-likelihood and its derivative.

        Of a restricted likelihood only the derivative is known, and its value is the integral.
        """
        rows: list[tuple[float, float, float]] = []
        for point in reversed(self._points):  # of close points, the latest is the most accurate
            if all(abs(point.position - row[0]) > 1e-4 * row[0] for row in rows):
                rows.append((point.position, point.value, point.slope))
        table = np.array(sorted(rows))
        if self.is_restricted:
            table[:, 1] = interpolate.CubicSpline(*table.T[::2]).antiderivative()(table[:, 0])
        table[0, 0] = 0.0
        return table

    def baseline_bias(self, position: float) -> float:
        """The downward bias of the variance, in standard errors, from estimating the baselines.

        A stratum's baseline absorbs the mean effect of its groups, which matters if they are few.
        """
        variance = self.variance(max(position, _NEARLY_0))
        found = self.climb(variance, 3, 1e-3)
        effects = _effects_at(found)
        learnt = effects.expected / effects.diagonal
        return effects.through_baseline(found) / variance / float(np.sqrt(2 * learnt @ learnt))

    def _visit(self, position: float, tol: float | None = None) -> _Visited:
        variance = self.variance(position)
        found = self.climb(variance, 30, tol or 0.003 / np.sqrt(self.groups.sets.total_deaths))
        effects = _effects_at(found)
        value = found.point.value + effects.integration
        slope = effects.variance_slope(found) * (variance + 1 / self.size)
        self._points.append(_Visited(position, value, slope, found.theta, effects.values))
        return self._points[-1]

    def _extrapolated(self, position: float) -> tuple[Array, Array]:
        """A start for the parameters and the effects, from the two nearest fits so far."""
        near = sorted(self._points, key=lambda point: abs(point.position - position))[:2]
        if not near:
            return self._fit.solution.theta, 0 * self.groups.deaths
        if len(near) == 1:
            return near[0].theta, near[0].effects
        a, b = near
        onward = np.clip((position - a.position) / (a.position - b.position), -1, 2)
        return a.theta + onward * (a.theta - b.theta), a.effects + onward * (a.effects - b.effects)

    def _objective(self, sets: RiskSets) -> Objective[Any]:
        fit, theta, p = self._fit, self._fit.solution.theta, len(self._terms.factor)
        objective = fit.likelihood.objective(replace(self._sample, risk_sets=sets), self._terms)
        if fit.smoothing is not None:
            objective = objective.of(self._terms, objective.own(fit.smoothing.precision))
        if not fit.separating:
            return objective
        # Such coefficients would run further at every variance.
        low, high = np.array(objective.bounds or (-theta, theta))
        high[:p] = np.maximum(np.abs(theta[:p]), 5.0)
        low[:p] = -high[:p]
        return replace(objective, bounds=(low, high))
