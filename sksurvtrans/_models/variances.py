"""Choosing the variances of the blocks that have a prior, together with the coefficients."""

from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._core.newton import Solution
from .._core.predictor import Evaluation, Objective
from .._core.risk_sets import RiskSets
from .._core.smoothing import Priors, Quadratic
from ..terms._additive import Additive
from ..terms._sum import TermSum
from .estimate import Smoothing

_MOST_ROUNDS = 30
_SETTLED = 1e-4  # the squared length of a round's move, in standard errors


def priors_of(terms: TermSum, n_events: float, kept: Array | None = None) -> Priors:
    """For all coefficients; or for those ``kept``, and then the exponents."""
    roughness, block = terms.roughness, np.where(terms.roughness > 0, terms.owner, -1)
    if kept is not None:
        more = 0, terms.free.sum()
        roughness, block = np.pad(roughness[kept], more), np.pad(block[kept] + 1, more) - 1
    numbers = np.searchsorted(np.unique(block[block >= 0]), block)
    return Priors.scaled(np.where(block < 0, -1, numbers), roughness, n_events)


def settle_variances(
    terms: TermSum,
    additive: Additive,
    sets: RiskSets,
    point: Evaluation,
    *,
    inflation: float,
    max_iter: int,
    tol: float,
) -> tuple[Additive, Solution[Evaluation], Smoothing]:
    """From a ``point``, to the predictor with its chosen precisions and the maximum under them."""
    p, priors = len(additive.factor), priors_of(terms, sets.total_deaths / inflation, terms.active)
    others = replace(additive, precision=np.zeros(p))
    strength = np.zeros(len(priors.members))

    def climb(max_iter: int) -> Solution[Evaluation]:
        return Objective(sets, additive, additive.penalty).maximize(
            point.theta,
            max_iter=max_iter,
            tol=tol,
            bounds=additive.bounds,
            max_step=additive.max_step,
            known=[point.under(additive.penalty)],
            exact=True,
        )

    for n_rounds in range(1, min(max_iter, _MOST_ROUNDS) + 1):
        model = _quadratic(point, others, priors, inflation)
        if len(strength):
            # Late rounds go part of the way, in case the two steps chase each other.
            strength += (model.best(strength) - strength) / max(n_rounds - 9, 1)
        precision = inflation * priors.precision(strength)
        additive = replace(additive, precision=precision[:p])
        moved = (found := climb(1)).theta - point.theta
        point = found.point
        if (
            moved @ (model.information * inflation + np.diag(precision)) @ moved
            < _SETTLED * inflation
        ):
            break
    solution = climb(max_iter - n_rounds)
    widening = _quadratic(solution.point, others, priors, inflation).widening(strength)
    solution = replace(solution, n_iter=solution.n_iter + n_rounds)
    return additive, solution, Smoothing(precision, inflation, widening)


def _quadratic(point: Evaluation, others: Additive, priors: Priors, inflation: float) -> Quadratic:
    """The expansion at a point, under every penalty but the priors'."""
    theta, p = point.theta, len(others.factor)
    plain = point.under(others.penalty)
    information = (point.expected_information + plain.penalty_information) / inflation
    # An exponent's bounds say about as much as a unit of information; on one, it is held.
    steadying = np.full(len(theta), 1e-9)
    if (bounds := others.bounds) is not None:
        steadying[p:] = np.where((theta <= bounds[0]) | (theta >= bounds[1]), 1e12, 1.0)[p:]
    information += np.diag(steadying)
    return Quadratic(information, plain.gradient / inflation + information @ theta, priors)
