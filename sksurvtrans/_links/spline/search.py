"""The search over directions of the index, on a likelihood with many local maxima."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._likelihoods.objective import Objective
from ..._likelihoods.partial.likelihoods import PartialPoint, partial_objective
from ..._numerics.linalg import gram
from ..._risk_sets.product_limit import weighted_quantiles
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.subjects import signature
from ...terms._additive import Additive
from ...terms._predictor import Penalty, Predictor, linear_predictor, shifted
from .basis import LinkBasis, quantile_basis, rescaled, uniform_basis
from .multi_start import MultiStart
from .predictor import FixedKnots, MovingKnots, tangent_basis

_SEARCH_SOFTNESS = 3e-2
_POLISH_SOFTNESS = (3e-3, 3e-4, 3e-5, 3e-6)
_SCREENING_ROWS = 1000  # of events, and of censorings
_SEARCH_ITERATIONS = 40
_MULTI_START_FLOATS = 240_000  # in its Jacobians
_GOLDEN = 0.6180339887  # its multiples have evenly spread fractional parts
_BULK = np.array([0.1, 0.9])
# A link is degenerate if its range exceeds this plus three times its range over the middle 80% of
# the rows. It is a rule of thumb: 15 is a hazard ratio of over a million.
_WIDEST_SWING = 15.0
# The lead in log-likelihood that a degenerate link needs to be chosen. It is a rule of thumb for
# what such a link gains from fitting a few rows.
HANDICAP = 3.0


def whitening(columns: Array, weight: Array) -> Array:
    """The symmetric matrix that makes the columns uncorrelated, with variance 1."""
    share = weight / weight.sum()
    mean = share @ columns
    values, vectors = np.linalg.eigh(gram(columns, share) - np.outer(mean, mean))
    return (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T


@dataclass(frozen=True)
class Candidate:
    """A unit direction in whitened columns, with its best link and their penalised likelihood."""

    direction: Array
    exponents: Array
    basis: LinkBasis
    coef: Array
    value: float
    log_likelihood: float
    degenerate: bool  # the link runs off to infinity, or swings wildly in a gap of the index
    n_iter: int = 0
    failure: str | None = None
    n_starts: int = 1

    @property
    def rank(self) -> float:
        """A sort key, which is lowest for the best candidate."""
        return HANDICAP * self.degenerate - self.value

    def cosine(self, other: "Candidate") -> float:
        """The size of the correlation of their indices."""
        return abs(float(self.direction @ other.direction))


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)


@dataclass(frozen=True)
class Surface:
    """The likelihood over directions, which ``whiten`` turns into coefficients of the terms."""

    risk_sets: RiskSets
    terms: Additive
    whiten: Array
    weight: Array  # of each row among the subjects, for quantiles
    quantile_knots: bool
    monotone: bool
    smoothing: float
    max_iter: int
    tol: float

    def index(self, direction: Array, exponents: Array) -> Array:
        return self.terms.inner(np.append(self.whiten @ direction, exponents)).eta

    def objective(self, predictor: Predictor, penalty: Penalty | None) -> Objective:
        return partial_objective(self.risk_sets, shifted(predictor, self.terms.offset), penalty)

    def settle(
        self, direction: Array, exponents: Array, n_knots: int, coef: Array | None, tol: float
    ) -> Candidate:
        """Place the knots for an index and fit the link, which is a concave problem."""
        index = self.index(direction, exponents)
        u = rescaled(index)
        basis = self.basis(n_knots, u)
        functions = basis.functions(u)
        functions -= functions.mean(axis=1, keepdims=True)
        objective = self.objective(linear_predictor(functions.T), self.link_penalty(basis))
        start = np.zeros(basis.size) if coef is None else coef
        bounds = (np.zeros(basis.size), np.full(basis.size, np.inf)) if self.monotone else None
        solution = replace(objective, bounds=bounds).maximize(start, tol=tol)
        point, coef = solution.point, solution.theta
        if not np.isfinite(point.value):
            return Candidate(direction, exponents, basis, start, -np.inf, -np.inf, True)
        degenerate = self._is_degenerate(basis, coef, u)
        value = point.value + self.terms.log_prior(exponents)[0].sum()
        return Candidate(
            direction, exponents, basis, coef, value, point.likelihood.value, degenerate
        )

    def climb(self, start: Candidate, softness: float, tol: float) -> Candidate:
        """Newton's method on direction and link together; the knots keep their spacing."""
        rough, left = softness == _SEARCH_SOFTNESS, self.max_iter - start.n_iter
        m, frame = len(start.direction) - 1, tangent_basis(start.direction)
        index = self.terms.along(self.whiten @ np.column_stack([start.direction, frame]))
        predictor = MovingKnots(index, start.basis, softness, self._distinct)
        q, size = len(start.exponents), start.basis.size
        objective = replace(
            self.objective(predictor, self.penalty(start.basis, m)),
            bounds=self._bounds(m, size),
            max_step=np.repeat([0.5, 1.0, np.inf], [m, q, size]),
        )
        solution = objective.maximize(
            np.concatenate([np.zeros(m), start.exponents, start.coef]),
            max_iter=min(left, _SEARCH_ITERATIONS) if rough else left,
            tol=tol,
        )
        direction = start.direction + frame @ solution.theta[:m]
        return replace(
            start,
            direction=direction / np.linalg.norm(direction),
            exponents=solution.theta[m : m + q],
            coef=solution.theta[m + q :],
            value=solution.point.value,
            n_iter=start.n_iter + solution.n_iter,
            failure=solution.failure,
        )

    def explore(self, direction: Array, exponents: Array, n_knots: int) -> Candidate:
        """Maximise approximately from one start."""
        return self.ascend(self.settle(direction, exponents, n_knots, None, 1e-1))

    def ascend(self, found: Candidate) -> Candidate:
        for _ in range(2 if self.quantile_knots else 1):
            found = self._resettle(self.climb(found, _SEARCH_SOFTNESS, 1e-3), 1e-4)
        return found

    def explore_together(self, starts: list[tuple[Array, Array]], n_knots: int) -> list[Candidate]:
        """As `explore` from each start, in the same steps."""
        if self.n_starts_at_once(n_knots) == 1:
            return [self.explore(*start, n_knots) for start in starts]
        basis, directions = uniform_basis(n_knots), np.array([start[0] for start in starts])
        coef, penalty = np.zeros((len(starts), basis.size)), self.link_penalty(basis)
        hessian = penalty(coef[0])[2] if penalty else np.zeros((basis.size, basis.size))
        columns = self.whiten @ self.terms.matrix.T
        together = MultiStart(
            self.risk_sets, columns, self.terms.offset, self._distinct, basis, hessian
        )
        first = together.settle(directions, coef, 1e-1)
        limit = min(self.max_iter, _SEARCH_ITERATIONS)
        directions, top = together.climb(directions, first.theta, _SEARCH_SOFTNESS, limit, 1e-3)
        last, found = together.settle(directions, top.theta, 1e-4), []
        # A start whose sums lost their digits is run again alone, with accurate ones. Without
        # strata or entry that happens only to an absurd link, which need climb no further.
        again = (first.strained | top.strained | last.strained) & self.risk_sets.staggered
        for k, (direction, coef) in enumerate(zip(directions, last.theta, strict=True)):
            if again[k]:
                found.append(self.explore(*starts[k], n_knots))
                continue
            if last.strained[k]:
                found.append(self.settle(direction, starts[k][1], n_knots, coef, 1e-1))
                continue
            index, fit = direction @ columns, float(last.log_likelihood[k])
            degenerate = self._is_degenerate(basis, coef, rescaled(index))
            value, steps = fit - coef @ hessian @ coef / 2, int(top.n_iter[k])
            found.append(
                Candidate(direction, starts[k][1], basis, coef, value, fit, degenerate, steps)
            )
        return found

    def n_starts_at_once(self, n_knots: int) -> int:
        """How many starts run together. `MultiStart` takes no bounds, and one basis for all."""
        floats = len(self.risk_sets) * (len(self.whiten) + n_knots)
        apart = self.quantile_knots or self.monotone or self.terms.priors or len(self.whiten) == 1
        return 1 if apart or 8 * floats > _MULTI_START_FLOATS else _MULTI_START_FLOATS // floats

    def polish(self, start: Candidate, lead: float = np.inf) -> Candidate:
        """Converge to the exact maximum. The result is never below the start.

        A degenerate link converges slowly, and is given up if its rank cannot beat ``lead``.
        """
        best = self._resettle(start, self.tol)
        for _ in range(10 if self.quantile_knots else 1):
            found = best
            for softness in _POLISH_SOFTNESS:
                last = softness == _POLISH_SOFTNESS[-1]
                found = self.climb(found, softness, max(self.tol, 1e-8) if last else 1e-5)
                if HANDICAP - found.value - 1 > lead and self._resettle(found, 1e-1).degenerate:
                    break
            found = self._resettle(found, self.tol)
            gain = found.value - best.value
            best = found if gain > 0 else replace(best, n_iter=found.n_iter, failure=found.failure)
            if not gain > 1e-4:
                break
        return best

    def frame(self, found: Candidate) -> Array:
        """The coefficients of its index at variance 1, then of those uncorrelated with it."""
        whiten, direction = self.whiten, found.direction
        if len(found.exponents):  # the columns have moved since they were whitened
            whiten = whitening(self.terms.held(found.exponents).matrix, self.weight)
            direction = np.linalg.solve(whiten, self.whiten @ direction)
            direction /= np.linalg.norm(direction)
        return whiten @ np.column_stack([direction, tangent_basis(direction)])

    def evaluate(self, found: Candidate) -> PartialPoint:
        """The penalised likelihood at a candidate, with its knots fixed."""
        m, index = len(found.direction) - 1, self.terms.along(self.frame(found))
        theta = np.concatenate([np.zeros(m), found.exponents, found.coef])
        values = index(theta[: -found.basis.size]).eta
        ends = values.min(), values.max(), np.average(values, weights=self.weight)
        predictor = FixedKnots(index, found.basis, *ends)
        return self.objective(predictor, self.penalty(found.basis, m))(theta)

    def free(self, found: Candidate) -> Array:
        """The parameters of `evaluate`, less any exponent on a bound."""
        pairs = zip(self.terms.priors, found.exponents, strict=True)
        inside = np.array([prior.low < value < prior.high for prior, value in pairs], dtype=bool)
        return np.pad(inside, (len(found.direction) - 1, found.basis.size), constant_values=True)

    def basis(self, n_knots: int, u: Array) -> LinkBasis:
        """The splines for an index that is rescaled to [0, 1]."""
        if self.quantile_knots:
            return quantile_basis(n_knots, u, self.weight)
        return uniform_basis(n_knots)

    def penalty(self, basis: LinkBasis, n_angles: int) -> Penalty | None:
        """The penalty on all the parameters: the link's, less the exponents' log priors."""
        exponents = n_angles + np.arange(len(self.terms.priors))
        on_link = self.link_penalty(basis, n_angles + len(exponents))
        if all(prior.distribution is None for prior in self.terms.priors):
            return on_link

        def both(theta: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = on_link(theta) if on_link else (0.0, 0.0, 0.0)
            prior = np.zeros((3, len(theta)))
            prior[:, exponents] = self.terms.log_prior(theta[exponents])
            return value - prior[0].sum(), gradient - prior[1], hessian - np.diag(prior[2])

        return both

    def link_penalty(self, basis: LinkBasis, n_before: int = 0) -> Penalty | None:
        """``smoothing / 2`` times the integral of the link's squared second derivative.

        ``n_before`` parameters precede the link's in ``theta``.
        """
        if not self.smoothing or basis.size == 1:
            return None
        # Past the cap the link is linear to rounding, and the information would lose its rank.
        smoothing = min(self.smoothing, 1e6 * self.risk_sets.total_deaths / basis.size**3)
        root = np.pad(np.sqrt(smoothing) * basis.penalty_root(), ((0, 0), (n_before, 0)))
        hessian = root.T @ root

        def penalty(theta: Array) -> tuple[float, Array, Array]:
            scaled = root @ theta
            return 0.5 * float(scaled @ scaled), scaled @ root, hessian

        return penalty

    def _is_degenerate(self, basis: LinkBasis, coef: Array, u: Array) -> bool:
        swing = np.ptp(coef @ basis.on_grid)
        if swing <= _WIDEST_SWING:
            return False
        bulk = np.ptp(weighted_quantiles(coef @ basis.functions(u), self.weight, _BULK))
        return bool(swing > _WIDEST_SWING + 3 * bulk)

    def _bounds(self, n_angles: int, size: int) -> tuple[Array, Array] | None:
        if not (self.monotone or self.terms.priors):
            return None
        angles = [(-np.inf, np.inf)] * n_angles
        exponents = [(prior.low, prior.high) for prior in self.terms.priors]
        link = [(0.0 if self.monotone else -np.inf, np.inf)] * size
        low, high = np.array(angles + exponents + link).T
        return low, high

    @cached_property
    def screening(self) -> "Surface":
        """A weighted subsample, on which to try the starts for large data; else this itself."""
        sets = self.risk_sets
        if len(self._distinct) <= 2 * _SCREENING_ROWS and len(sets) <= 20 * _SCREENING_ROWS:
            return self
        # The draw depends on a row's values and not on its position. Small strata go whole.
        if len(sets) < 20 * (sets.stratum[-1] + 1):
            draw = sets.stratum * _GOLDEN
            rate = np.full(len(sets), 2 * _SCREENING_ROWS / len(sets))
        else:
            counts = np.where(sets.event, sets.event.sum(), len(sets) - sets.event.sum())
            draw, rate = 1e3 * self._signature + sets.stop * _GOLDEN, _SCREENING_ROWS / counts
        rows = np.flatnonzero(draw % 1 < rate)
        if not sets.event[rows].any():
            return self
        subset = sets.subset(rows, sets.weight[rows] / np.minimum(rate[rows], 1.0))
        terms = self.terms.take(rows[subset.order])
        return replace(self, risk_sets=subset, terms=terms, weight=subset.weight)

    @cached_property
    def _signature(self) -> Array:
        """A number for each row that depends only on its columns."""
        return signature((self.whiten @ self.terms.matrix.T).T)

    @cached_property
    def _distinct(self) -> Array:
        """One of each set of rows with the same columns."""
        order = np.argsort(self._signature)
        return np.sort(order[np.diff(self._signature[order], prepend=-np.inf) > 1e-12])

    def _resettle(self, found: Candidate, tol: float) -> Candidate:
        settled = self.settle(
            found.direction, found.exponents, len(found.basis.knots), found.coef, tol
        )
        return replace(settled, n_iter=found.n_iter, failure=found.failure, n_starts=found.n_starts)
