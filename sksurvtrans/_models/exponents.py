"""Finding the best maximum over the exponents, not only the nearest."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .._base.typing import Array
from .._core.linalg import pseudo_inverse, unit_diagonal
from .._core.newton import Solution
from .._core.predictor import Evaluation, Objective
from .._core.risk_sets import RiskSets
from .._core.timed import extended, select, steady
from ..terms._additive import Additive
from ..terms._priors import Prior
from .screening import runaway_parameters

_MARGIN = 1.5  # of log-likelihood, allowed for the error of the scan's approximation
_MOST_TRIALS = 3


def best_maximum(
    problem: Additive, risk_sets: RiskSets, start: Array, *, max_iter: int, tol: float
) -> Solution[Evaluation]:
    """Climb from ``start``, then from wherever a scan of the exponents shows another hill."""
    best = climb(problem, risk_sets, start, max_iter=max_iter, tol=tol)
    if runaway_coefficients(problem, risk_sets, best).any():
        return best
    pairs = _related_pairs(problem, best)
    settled = turn = 0
    while settled < len(pairs) and turn < 10 * len(pairs) and np.isfinite(best.point.value):
        settled, turn = settled + 1, turn + 1
        for exponents in _other_hills(problem, best, pairs[turn % len(pairs)]):
            coef = fit_coefficients(problem, risk_sets, exponents, tol=1e-4).theta
            trial = climb(
                problem, risk_sets, np.append(coef, exponents), max_iter=max_iter, tol=tol
            )
            if trial.point.value > best.point.value + 1e-7:
                best, settled = trial, 0
    return best


def climb(
    problem: Additive, risk_sets: RiskSets, start: Array, *, max_iter: int, tol: float
) -> Solution[Evaluation]:
    return Objective(risk_sets, problem, problem.penalty).maximize(
        start,
        max_iter=max_iter,
        tol=tol,
        bounds=problem.bounds,
        max_step=problem.max_step,
        enough=_separation_level(problem, risk_sets),
    )


def _separation_level(problem: Additive, risk_sets: RiskSets) -> float:
    """Above this log-likelihood, each event outweighs the rest of its risk set, and so scaling up
    the coefficients always fits better."""
    plain = problem.penalty is None and problem.offset is None
    return -np.log(2) if plain and (risk_sets.weight == 1).all() else np.inf


def runaway_coefficients(
    problem: Additive, risk_sets: RiskSets, solution: Solution[Evaluation]
) -> Array:
    objective, p = Objective(risk_sets, problem, problem.penalty), len(problem.factor)
    if problem.priors and solution.point.value > _separation_level(problem, risk_sets):
        return np.abs(solution.theta[:p]) >= 0.1 * np.abs(solution.theta[:p]).max()
    return runaway_parameters(
        solution, objective, lambda: steady(solution.point.jacobian)[:, :p], p
    )


def fit_coefficients(
    problem: Additive, risk_sets: RiskSets, exponents: Array, *, tol: float
) -> Solution[Evaluation]:
    """The Cox fit at given exponents."""
    linear = problem.held(exponents)
    objective = Objective(risk_sets, linear, linear.penalty)
    return objective.maximize(np.zeros(len(linear.factor)), tol=tol)


def _related_pairs(problem: Additive, solution: Solution[Evaluation]) -> list[list[int]]:
    """Pair off the exponents, the most correlated columns first: those can trade roles."""
    varying = problem.bent
    left = [j for j, prior in enumerate(problem.priors) if not prior.fixed]
    if len(left) <= 2 or not np.isfinite(solution.point.value):
        return [left] if left else []
    information = solution.point.expected_information[np.ix_(varying, varying)]
    likeness, pairs = np.abs(unit_diagonal(information)[0]), []
    for flat in np.argsort(-likeness, axis=None, kind="stable"):
        first, second = divmod(int(flat), len(varying))
        if first < second and first in left and second in left:
            pairs.append([first, second])
            left = [j for j in left if j not in (first, second)]
    return pairs + [[j] for j in left]


def _grid(prior: Prior, n_rows: int) -> Array:
    low, high = prior.span()
    spacing = 0.25 if n_rows < 20_000 else 0.5
    return np.linspace(low, high, int(np.clip(np.ceil((high - low) / spacing), 4, 40)) + 1)


def _other_hills(
    problem: Additive, solution: Solution[Evaluation], pair: list[int]
) -> Iterator[Array]:
    """Exponents at the peaks of the approximate profile likelihood of one or two of them."""
    exponents = solution.theta[len(problem.factor) :]
    n_rows = problem.columns.shape[0]
    grids = [np.union1d(_grid(problem.priors[j], n_rows), exponents[j]) for j in pair]
    profile = _approximate_profile(problem, solution, pair, grids)
    here = [np.searchsorted(grid, exponents[j]) for j, grid in zip(pair, grids, strict=True)]
    is_peak = profile == ndimage.maximum_filter(profile, size=3, mode="nearest")
    peaks = np.argwhere(is_peak & (profile > profile[tuple(here)] - _MARGIN))
    peaks = peaks[np.abs(peaks - here).max(axis=1) > 1]
    for peak in peaks[np.argsort(-profile[tuple(peaks.T)], kind="stable")[:_MOST_TRIALS]]:
        found = exponents.copy()
        found[pair] = [grid[k] for grid, k in zip(grids, peak, strict=True)]
        yield found


def _approximate_profile(
    problem: Additive, solution: Solution[Evaluation], pair: list[int], grids: list[Array]
) -> Array:
    """The profile, up to a constant, of the likelihood's quadratic expansion in ``eta``.

    That is a least-squares problem, so one information matrix serves the whole grid.
    """
    point, p = solution.point, len(problem.factor)
    sizes = [len(grid) for grid in grids]
    ridge, rows = [problem.ridge(problem.factors(solution.theta[p:]))], []
    for j, grid in zip(pair, grids, strict=True):
        shapes, strength = problem.shapes[[j]], problem.alpha[problem.bent[j]]
        rows.append(shapes.at(grid)[0])
        ridge.append(strength * shapes.factors(grid) ** 2 if strength else np.zeros(len(grid)))
    columns = extended(select(point.jacobian, np.arange(len(solution.theta)) < p), *rows)
    del rows
    information = np.nan_to_num(point.likelihood.information(columns), posinf=0, neginf=0)
    target = np.nan_to_num(point.likelihood.score(columns))
    target += information[:, :p] @ solution.theta[:p]
    information += np.diag(np.concatenate(ridge))

    kept = np.setdiff1d(np.arange(p), problem.bent[pair])
    projection = information[p:, kept] @ pseudo_inverse(information[np.ix_(kept, kept)])
    target = target[p:] - projection @ target[kept]
    floor = 1e-9 * information.diagonal()[p:] + 1e-300
    information = information[p:, p:] - projection @ information[kept, p:]
    variance, first = np.maximum(information.diagonal(), floor), slice(sizes[0])
    profile = 0.5 * target[first] ** 2 / variance[first]
    profile += problem.priors[pair[0]].log_density(grids[0])
    if len(pair) == 2:
        second = slice(sizes[0], None)
        slope = information[first, second] / variance[first, None]
        rest = np.maximum(variance[second] - slope * information[first, second], floor[second])
        profile = (
            profile[:, None] + 0.5 * (target[second] - slope * target[first, None]) ** 2 / rest
        )
        profile += problem.priors[pair[1]].log_density(grids[1])
    return np.nan_to_num(profile, nan=-np.inf)
