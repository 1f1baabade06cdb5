"""Choosing the smoothing parameters of a fit, together with its coefficients."""

from copy import copy
from dataclasses import replace
from typing import Generic

import numpy as np

from .._base.typing import Array
from .._likelihoods.estimate import Smoothing
from .._likelihoods.objective import Objective, P
from .._numerics.linalg import absolute, invert, pseudo_inverse
from .._numerics.newton import Solution
from ..terms._sum import TermSum
from .marginal_likelihood import Priors, Quadratic
from .pooling import Pools

_MOST_ROUNDS = 30
_SETTLED = 1e-4  # the squared length of a round's move, in standard errors
_POOLS_SETTLED = 0.1  # the same for pools, whose averaged variances are no sharp optimum
# These three only decide how much work is saved: the exact information has the last word.
MANY_EVENTS = 10_000  # from here on, a search over pools starts with a rough information
_MOST_CHEAP_ROUNDS = 10
_STALE = 0.2  # the relative error in foreseeing a step's effect at which that matrix is renewed


def first_precision(terms: TermSum, n_events: float, inflation: float) -> Array:
    """The prior precisions at which the search starts. A pooled coefficient keeps any it has."""
    pooled = np.where(terms.precision > 0, terms.precision, inflation * terms.penalty_weights)
    return np.where(terms.pooled, pooled, _priors_of(terms, n_events).shape)


def choose_smoothing(
    terms: TermSum,
    objective: Objective[P],
    point: P,
    *,
    inflation: float,
    max_iter: int,
    tol: float,
    rough: bool = False,
) -> tuple[Objective[P], Solution[P], Smoothing]:
    """From a ``point``, to the objective with its chosen penalties and the maximum under them.

    Each round expands the log-likelihood to a quadratic, chooses the smoothing parameters for that,
    and takes one Newton step under them. With many events the rounds first share a few information
    matrices, and their result stands if a round with the exact one at the maximum would not move
    it. A ``rough`` fit, which only leads to another, goes without that check.
    """
    search = _Search(terms, objective, point, inflation, max_iter, tol)
    if search.is_large and (information := search.settle_cheaply(renew=rough)) is not None:
        if rough:
            return search.result(search.climb(assumed=information))
        solution = search.climb(guess=information)
        if search.is_settled():
            return search.result(solution)
    search.settle()
    return search.result(search.climb())


class _Search(Generic[P]):
    """The state of the search: a point, the log smoothing parameters and the pools' log scales."""

    def __init__(
        self,
        terms: TermSum,
        objective: Objective[P],
        point: P,
        inflation: float,
        max_iter: int,
        tol: float,
    ) -> None:
        self.objective, self.point, self.n_iter = objective, point, 0
        self._inflation, self._max_iter, self._tol = inflation, max_iter, tol
        additive, n_events = objective.terms, objective.risk_sets.total_deaths / inflation
        self._p = p = len(additive.factor)
        penalties = np.array([parameter.penalty for parameter in objective.parameters])
        self._priors = _priors_of(terms, n_events, penalties)
        self._pools = _pools_of(terms, len(penalties))
        self._unsmoothed = objective.of(replace(additive, precision=np.zeros(p)))
        self._log_smoothing = np.zeros(len(self._priors.members))
        first = np.pad(additive.precision, (0, len(point.theta) - p)) / inflation
        self._log_pooled = self._pools.log_scales(first)
        self._settled = _POOLS_SETTLED if len(self._log_pooled) else _SETTLED
        linear = objective.secant and not additive.priors
        self.is_large = linear and len(self._log_pooled) > 0 and n_events >= MANY_EVENTS

        # With few events for each coefficient (under the usual 10), an event in a row of low fitted
        # risk can give the quadratic a false maximum at almost no ridge. So, away from the null
        # fit, such a ridge is weakened by a factor of e at most before the expansion is renewed.
        # Its block is the last.
        self._greatest_fall = np.full(len(self._log_smoothing), np.inf)
        self._n_ridged = terms.ridged[terms.active].sum()
        if 10 * self._n_ridged > n_events:
            self._greatest_fall[-1] = 1.0

    def settle(self) -> None:
        """Go through rounds until one hardly moves the coefficients."""
        n_free = 0
        for _ in range(min(self._max_iter - self.n_iter, _MOST_ROUNDS)):
            # Late rounds go part of the way, in case the two steps chase each other.
            model, limited = self._choose(1 / max(n_free - 8, 1))
            n_free += not limited
            if self._length(self._step(self.objective), model) < self._settled and not limited:
                break

    def settle_cheaply(self, renew: bool) -> Array | None:
        """The same, with a matrix that is kept while it foresees the change of the score.

        The first matrix is a rough one, which ``renew`` allows for one round only. Returns the
        last matrix, or None if the rounds do not soon settle.
        """
        information = self.point.rough_information()
        for _ in range(min(self._max_iter // 2, _MOST_CHEAP_ROUNDS)):
            score, self.point = self.point.score, self.point.assuming(information)
            model, limited = self._choose()
            moved = self._step(self.objective.assuming(information))
            self.point, length = self.point.assuming(None), self._length(moved, model)
            if length < self._settled and not (limited or renew):
                return information
            miss = (score - self.point.score - information @ moved) / self._inflation
            if renew or miss @ pseudo_inverse(self._penalised(model)) @ miss > _STALE**2 * length:
                information, renew = self.point.expected_information, False
        return None

    def is_settled(self) -> bool:
        """Whether one more round would hardly move the coefficients. It is not taken."""
        trial = copy(self)
        model, limited = trial._choose()
        moved = pseudo_inverse(trial._penalised(model)) @ model.target - self.point.theta
        return trial._length(moved, model) < self._settled and not limited

    def climb(self, *, guess: Array | None = None, assumed: Array | None = None) -> Solution[P]:
        """To the maximum under the present penalties, by Newton's method. It may start from a
        ``guess`` of the expected information, or keep to an ``assumed`` one."""
        objective, point = self.objective, self.point.under(self.objective.penalty)
        if assumed is not None:
            objective, point = objective.assuming(assumed), point.assuming(assumed)
        found = objective.maximize(
            point.theta,
            max_iter=self._max_iter - self.n_iter,
            tol=self._tol,
            known=[point],
            guess=None if guess is None else guess + point.penalty_information,
            exact=guess is None,
        )
        self.point, self.n_iter = found.point, self.n_iter + found.n_iter
        return replace(found, n_iter=self.n_iter)

    def result(self, solution: Solution[P]) -> tuple[Objective[P], Solution[P], Smoothing]:
        """With what the uncertainty of the smoothing parameters adds to the covariance."""
        model = _quadratic(solution.point, self._unsmoothed, self._priors, self._inflation)
        correction, unseen = self._pools.smoothing_correction(*self._for_pools(model)), 0.0
        if len(self._log_smoothing):
            more, by_block = self._for_priors(model).smoothing_correction(self._log_smoothing)
            correction += more
            unseen = float(by_block[-1]) if self._n_ridged else 0.0
        precision = self._inflation * self._precision()
        return self.objective, solution, Smoothing(precision, self._inflation, correction, unseen)

    def _choose(self, share: float = 1.0) -> tuple[Quadratic, bool]:
        """Move the penalties a ``share`` of the way to the best for the expansion at the point.

        Returns that expansion, and whether the fall of a ridge was limited.
        """
        model = _quadratic(self.point, self._unsmoothed, self._priors, self._inflation)
        averaged = self._pools.averaged(*self._for_pools(model))
        self._log_pooled = self._log_pooled + share * (averaged - self._log_pooled)
        change = allowed = np.zeros(len(self._log_smoothing))
        if len(change):
            best = self._for_priors(model).best(self._log_smoothing)
            change = allowed = best - self._log_smoothing
        if self.point.theta[: self._p].any():
            allowed = np.maximum(change, -self._greatest_fall)
        self._log_smoothing = self._log_smoothing + share * allowed
        additive, precision = self._unsmoothed.terms, self._inflation * self._precision()
        additive = replace(additive, precision=precision[: self._p])
        self.objective = self.objective.of(additive, self.objective.own(precision))
        return model, bool((change < allowed).any())

    def _step(self, objective: Objective[P]) -> Array:
        """Take one Newton step, and return it."""
        start, known = self.point.theta, [self.point.under(objective.penalty)]
        found = objective.maximize(start, max_iter=1, tol=self._tol, known=known, exact=True)
        self.point, self.n_iter = found.point, self.n_iter + 1
        return found.theta - start

    def _length(self, moved: Array, model: Quadratic) -> float:
        """The squared length of a move, in standard errors."""
        return float(moved @ self._penalised(model) @ moved)

    def _precision(self) -> Array:
        return self._priors.precision(self._log_smoothing) + self._pools.precision(self._log_pooled)

    def _penalised(self, model: Quadratic) -> Array:
        return model.information + np.diag(self._precision())

    def _for_pools(self, model: Quadratic) -> tuple[Array, Array, Array]:
        information = model.information + np.diag(self._priors.precision(self._log_smoothing))
        return information, model.target, self._log_pooled

    def _for_priors(self, model: Quadratic) -> Quadratic:
        pooled = np.diag(self._pools.precision(self._log_pooled))
        return replace(model, information=model.information + pooled)


def _priors_of(terms: TermSum, n_events: float, penalties: Array | None = None) -> Priors:
    """The priors whose variances are chosen by marginal likelihood.

    They are laid out over all the coefficients or, given the ``penalties`` on the likelihood's own
    parameters, over the parameters of the fit. The terms' blocks come first, then one block for the
    likelihood's parameters, and last one for a chosen ridge.
    """
    n_blocks = len(terms.blocks)
    owner = np.where(terms.pooled, -1, np.where(terms.ridged, n_blocks + 1, terms.owner))
    block, penalty, used = _numbered(terms, owner, penalties)
    undersmoothed = np.array([*(each.undersmoothed for each in terms.blocks), False, False])
    return Priors.scaled(block, penalty, n_events, undersmoothed[used])


def _pools_of(terms: TermSum, n_own: int) -> Pools:
    """The priors whose variances are averaged over, laid out over the parameters of the fit."""
    owner = np.where(terms.pooled, terms.owner, -1)
    block, penalty, used = _numbered(terms, owner, np.zeros(n_own))
    pools = np.array([terms.blocks[k].pool for k in used], dtype=str)
    return Pools(block, penalty, np.unique(pools, return_inverse=True)[1])


def _numbered(terms: TermSum, owner: Array, penalties: Array | None) -> tuple[Array, Array, Array]:
    """Number from 0 the ``owner`` blocks that have a penalty.

    Returns each parameter's new number or -1, its relative penalty, and the blocks' old numbers.
    """
    penalty = terms.penalty_weights
    if penalties is not None:
        exponents = np.zeros(terms.free.sum(), dtype=int)
        penalty = np.concatenate([penalty[terms.active], exponents, penalties])
        last = np.full(len(penalties), len(terms.blocks))
        owner = np.concatenate([owner[terms.active], exponents, last])
    block = np.where(penalty > 0, owner, -1)
    used = np.unique(block[block >= 0])
    return np.where(block < 0, -1, np.searchsorted(used, block)), penalty, used


def _quadratic(point: P, unsmoothed: Objective[P], priors: Priors, inflation: float) -> Quadratic:
    """The expansion at a point, under every penalty but the priors'."""
    theta, plain = point.theta, point.under(unsmoothed.penalty)
    information = (point.expected_information + plain.penalty_information) / inflation
    # The expansion knows no bounds. So an exponent or another bounded parameter gets a unit of
    # information in their place, and one that is on a bound gets so much that it stays there.
    steadying = np.full(len(theta), 1e-9)
    if unsmoothed.bounds is not None:
        low, high = unsmoothed.bounds
        steadying[len(unsmoothed.terms.factor) :][: len(unsmoothed.terms.priors)] = 1.0
        steadying[np.isfinite(low) & np.isfinite(high)] = 1.0
        steadying[(theta <= low) | (theta >= high)] = 1e12
    information += np.diag(steadying)
    if unsmoothed.parameters and invert(information) is None:
        # A likelihood need not be concave in its own parameters.
        information = absolute(information)
    return Quadratic(information, plain.gradient / inflation + information @ theta, priors)
