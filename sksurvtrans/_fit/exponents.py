"""The search for the global maximum over Box-Cox exponents.

The likelihood is not concave in an exponent. After Newton's method has found one maximum, an
approximate profile likelihood is scanned on a grid, and its other peaks are tried as starts.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._base.typing import Array
from .._likelihoods.objective import Objective, P
from .._numerics.linalg import pseudo_inverse, unit_diagonal
from .._numerics.newton import Solution
from ..terms._additive import Additive
from ..terms._periods import extended, select, steady
from ..terms._priors import Prior
from .screening import runaway_parameters

# A peak of the scan is tried if it is within this much log-likelihood of the current maximum. It is
# a rule of thumb for the error of the approximation.
_MARGIN = 1.5
_MOST_TRIALS = 3


def best_maximum(
    objective: Objective[P], start: Array, *, max_iter: int, tol: float
) -> Solution[P]:
    """Maximise from ``start``, and again from each other peak that the scan shows."""
    best = climb(objective, start, max_iter=max_iter, tol=tol)
    if runaway_coefficients(objective, best).any():
        return best
    pairs = _related_pairs(objective.terms, best)
    # The pairs take turns until each has been scanned, in vain, at the best maximum so far.
    settled = turn = 0
    while settled < len(pairs) and turn < 10 * len(pairs) and np.isfinite(best.point.value):
        settled, turn = settled + 1, turn + 1
        for exponents in _other_maxima(objective, best, pairs[turn % len(pairs)]):
            start = fit_at_exponents(objective, exponents, objective.own(best.theta), tol=1e-4)
            trial = climb(objective, start, max_iter=max_iter, tol=tol)
            if trial.point.value > best.point.value + 1e-7:
                best, settled = trial, 0
    return best


def climb(objective: Objective[P], start: Array, *, max_iter: int, tol: float) -> Solution[P]:
    """To the nearest maximum, or until the value shows that there is no finite one."""
    return objective.maximize(start, max_iter=max_iter, tol=tol, enough=_separation(objective))


def _separation(objective: Objective[Any]) -> float:
    plain = objective.penalty is None and objective.terms.offset is None
    return objective.separation_level if plain else np.inf


def runaway_coefficients(objective: Objective[P], solution: Solution[P]) -> Array:
    """Mark the coefficients whose estimates are infinite, as the likelihood is monotone."""
    p = len(objective.terms.factor)
    if objective.terms.priors and solution.point.value > _separation(objective):
        return np.abs(solution.theta[:p]) >= 0.1 * np.abs(solution.theta[:p]).max()
    return runaway_parameters(
        solution, objective, lambda: steady(solution.point.jacobian)[:, :p], p
    )


def fit_at_exponents(
    objective: Objective[Any], exponents: Array, likelihood_start: ArrayLike = (), *, tol: float
) -> Array:
    """All the parameters of the best fit with the exponents held at these values.

    ``likelihood_start`` holds starting values for the likelihood's parameters, such as r.
    """
    linear = objective.terms.held(exponents)
    p = len(linear.factor)
    found = objective.of(linear).maximize(np.append(np.zeros(p), likelihood_start), tol=tol)
    return np.insert(found.theta, p, exponents)


def _related_pairs(terms: Additive, solution: Solution[Any]) -> list[list[int]]:
    """Pair off the exponents for joint scans, the most correlated columns first.

    Correlated columns can exchange their shapes, which a scan of one exponent would not find.
    """
    powers = terms.transformed
    left = [j for j, prior in enumerate(terms.priors) if not prior.fixed]
    if len(left) <= 2 or not np.isfinite(solution.point.value):
        return [left] if left else []
    information = solution.point.expected_information[np.ix_(powers, powers)]
    likeness, pairs = np.abs(unit_diagonal(information)[0]), []
    for flat in np.argsort(-likeness, axis=None, kind="stable"):
        first, second = divmod(int(flat), len(powers))
        if first < second and first in left and second in left:
            pairs.append([first, second])
            left = [j for j in left if j not in (first, second)]
    return pairs + [[j] for j in left]


def _grid(prior: Prior, n_rows: int) -> Array:
    low, high = prior.span()
    spacing = 0.25 if n_rows < 20_000 else 0.5
    return np.linspace(low, high, int(np.clip(np.ceil((high - low) / spacing), 4, 40)) + 1)


def _other_maxima(
    objective: Objective[P], solution: Solution[P], pair: list[int]
) -> Iterator[Array]:
    """Exponents at the peaks of the approximate profile likelihood of one or two of them."""
    terms = objective.terms
    exponents = solution.theta[len(terms.factor) :][: len(terms.priors)]
    n_rows = terms.columns.shape[0]
    grids = [np.union1d(_grid(terms.priors[j], n_rows), exponents[j]) for j in pair]
    profile = _approximate_profile(objective, solution, pair, grids)
    here = [np.searchsorted(grid, exponents[j]) for j, grid in zip(pair, grids, strict=True)]
    is_peak = profile == ndimage.maximum_filter(profile, size=3, mode="nearest")
    peaks = np.argwhere(is_peak & (profile > profile[tuple(here)] - _MARGIN))
    peaks = peaks[np.abs(peaks - here).max(axis=1) > 1]
    for peak in peaks[np.argsort(-profile[tuple(peaks.T)], kind="stable")[:_MOST_TRIALS]]:
        found = exponents.copy()
        found[pair] = [grid[k] for grid, k in zip(grids, peak, strict=True)]
        yield found


def _approximate_profile(
    objective: Objective[P], solution: Solution[P], pair: list[int], grids: list[Array]
) -> Array:
    """The profile, up to a constant, of the likelihood's quadratic expansion in ``eta``.

    That is a least-squares terms, so one information matrix serves the whole grid.
    """
    terms, point = objective.terms, solution.point
    p, q = len(terms.factor), len(terms.priors)
    sizes = [len(grid) for grid in grids]
    ridge, rows = [terms.ridge(terms.factors(solution.theta[p : p + q]))], []
    for j, grid in zip(pair, grids, strict=True):
        shapes, ridge_weight = terms.shapes[[j]], terms.alpha[terms.transformed[j]]
        rows.append(shapes.at(grid)[0])
        ridge.append(
            ridge_weight * shapes.factors(grid) ** 2 if ridge_weight else np.zeros(len(grid))
        )
    columns = extended(select(point.jacobian, np.arange(p + q) < p), *rows)
    del rows
    target, information = objective.along(point, columns).efficient()
    target, information = np.nan_to_num(target), np.nan_to_num(information, posinf=0, neginf=0)
    target += information[:, :p] @ solution.theta[:p]
    information += np.diag(np.concatenate(ridge))

    # Profile out the other coefficients. Each candidate column then gains half its squared score
    # over its information, and the second of a pair gains the same given the first.
    kept = np.setdiff1d(np.arange(p), terms.transformed[pair])
    projection = information[p:, kept] @ pseudo_inverse(information[np.ix_(kept, kept)])
    target = target[p:] - projection @ target[kept]
    floor = 1e-9 * information.diagonal()[p:] + 1e-300
    information = information[p:, p:] - projection @ information[kept, p:]
    variance, first = np.maximum(information.diagonal(), floor), slice(sizes[0])
    profile = 0.5 * target[first] ** 2 / variance[first]
    profile += terms.priors[pair[0]].log_density(grids[0])
    if len(pair) == 2:
        second = slice(sizes[0], None)
        slope = information[first, second] / variance[first, None]
        rest = np.maximum(variance[second] - slope * information[first, second], floor[second])
        score = target[second] - slope * target[first, None]
        profile = profile[:, None] + 0.5 * score**2 / rest
        profile += terms.priors[pair[1]].log_density(grids[1])
    return np.nan_to_num(profile, nan=-np.inf)
