"""Solving the estimating equations, for the coefficients and for any exponents."""

from dataclasses import replace

import numpy as np

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._numerics.newton import Solution, maximize
from ..._risk_sets.sets import RiskSets
from ...terms._additive import Additive
from ..distributions.errors import ErrorDistribution
from .equations import ROUGH_DIGITS, Equations, Misfit, Solved

_LARGE = 20_000  # from this many rows, a rough root is found first


def _find_root(
    equations: Equations,
    start: Array,
    metric: Array,
    max_iter: int,
    tol: float,
    latest: Solved | None = None,
) -> Solution[Misfit]:
    """Minimise the equations' squared length under ``metric``, and require that it reaches 0."""

    def misfit(coef: Array) -> Misfit:
        nonlocal latest
        solved = equations(coef, latest)
        latest = solved or latest
        return Misfit(solved, metric)

    first, scale = [misfit(start)], equations.risk_sets.total_deaths
    if first[0].solved is None:
        start, first = np.zeros(len(start)), []
    solution = maximize(misfit, start, scale=scale, max_iter=max_iter, tol=tol, known=first)
    if solution.converged and -solution.point.value > max(tol, 1e-9) * scale:
        return replace(solution, failure="the equations have no root here")
    return solution


def solve(
    sets: RiskSets,
    terms: Additive,
    distribution: ErrorDistribution,
    start: Array,
    metric: Array,
    max_iter: int,
    tol: float,
) -> tuple[Solution, Solved | None]:
    """Solve for the coefficients and any exponents.

    An exponent has the equation of a coefficient for its column of the Jacobian, plus the
    derivative of its log prior.
    """
    equations = Equations(sets, terms, distribution)
    if not terms.priors:
        near, n_rough = None, 0
        if len(sets) > _LARGE:
            start, near, n_rough = _rough_root(equations, start, metric, max_iter)
        solution = _find_root(equations, start, metric, max_iter - n_rough, tol, near)
        solution = replace(solution, n_iter=solution.n_iter + n_rough)
        return solution, solution.point.solved
    p, bounds = len(terms.factor), terms.bounds
    assert bounds is not None
    search = _ExponentSearch(equations, terms, start[:p], metric, max_iter, tol)
    found = maximize(
        search,
        start[p:],
        scale=sets.total_deaths,
        max_iter=max_iter,
        tol=max(tol, 1e-8),
        bounds=(bounds[0][p:], bounds[1][p:]),
        max_step=np.full(len(start) - p, 0.5),
    )
    inner = found.point.inner
    theta, free = np.append(inner.theta, found.theta), np.append(inner.free, found.free)
    failure = inner.failure or found.failure
    return replace(found, theta=theta, free=free, failure=failure), found.point.solved


def _rough_root(
    equations: Equations, start: Array, metric: Array, max_iter: int
) -> tuple[Array, Solved | None, int]:
    """A better start, from a coarse interpolation and one exact score; and the steps taken."""
    coarse = Equations(
        equations.risk_sets, equations.predictor, equations.distribution, ROUGH_DIGITS
    )
    found = _find_root(coarse, start, metric, max_iter, 1e-4)
    if not found.converged or (rough := found.point.solved) is None:
        return start, None, 0
    if (exact := equations(found.theta + found.step, rough)) is None:
        return start, None, 0
    return exact.coef + np.linalg.lstsq(rough.sensitivity, exact.score)[0], exact, found.n_iter


class _ExponentSearch:
    """The search over the exponents, with the coefficients solved for at each value.

    The exponents' equations are nearly the gradient of a function. Their integral from the last
    accepted point stands in for a log-likelihood, so the solver ends at a root that is a maximum of
    it, or on a bound.
    """

    def __init__(
        self,
        equations: Equations,
        terms: Additive,
        coef: Array,
        metric: Array,
        max_iter: int,
        tol: float,
    ) -> None:
        self.equations, self.terms, self.coef = equations, terms, coef
        self.options = metric, max_iter, min(tol, 1e-10)
        self.latest: _AtExponents | None = None

    def __call__(self, exponents: Array) -> "_AtExponents":
        last, equations = self.latest, self.equations
        held = Equations(equations.risk_sets, self.terms.held(exponents), equations.distribution)
        coef = self.coef if last is None else last.inner.theta
        near = None if last is None else last.inner.point.solved
        return _AtExponents(self, exponents, _find_root(held, coef, *self.options, near))


class _AtExponents:
    def __init__(self, search: _ExponentSearch, exponents: Array, inner: Solution[Misfit]) -> None:
        self._search, self.exponents, self.inner = search, exponents, inner
        self.value, self.solved = -np.inf, None
        last, root = search.latest, inner.point.solved
        if root is None or not (inner.converged or last is None):
            return
        self.solved = root.widened(search.equations, np.append(inner.theta, exponents))
        self._prior = search.terms.log_prior(exponents)
        self.score = self.solved.score[len(inner.theta) :] + self._prior[1]
        self.value = 0.0
        if last is not None:
            self.value = last.value + (last.score + self.score) @ (exponents - last.exponents) / 2

    @property
    def gradient(self) -> Array:
        self._search.latest = self  # the solver asks for the gradient only at a point it accepts
        return self.score

    @cached_property
    def information(self) -> Array:
        assert self.solved is not None
        slopes, p = self.solved.sensitivity, len(self.inner.theta)
        if not np.isfinite(slopes).all():
            return slopes[p:, p:] * np.nan
        regression = np.linalg.lstsq(slopes[:p, :p], slopes[:p, p:])[0]
        profiled = slopes[p:, p:] - slopes[p:, :p] @ regression
        return (profiled + profiled.T) / 2 - np.diag(self._prior[2])
