"""The nonparametric maximum likelihood estimator of the odds-rate model.

``exp(H)`` jumps at the event times. With ``Lambda`` the error's cumulative hazard, a row adds

    event * (log jump + eta) - (1 + event * r) * Lambda(eta + H(time)) + Lambda(eta + H(entry))

to the log-likelihood. That is tridiagonal in ``H``, which is profiled out in linear time.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._base.typing import Array
from ..._core.baseline import Baseline
from ..._core.cluster_variance import summed_squares
from ..._core.error_laws import OddsRate
from ..._core.linalg import group_sums, recurrence, scale_rows
from ..._core.newton import maximize
from ..._core.risk_sets import RiskSets
from .equations import starting_level
from .kernel import Ends


class ProfileLikelihood:
    """The likelihood, maximised over ``H``, of the coefficients and, unless it is given, ``r``.

    A constant is dropped, so that at ``r = 0`` it is Breslow's partial likelihood.
    """

    def __init__(self, risk_sets: RiskSets, columns: Array, r: float | None) -> None:
        self.risk_sets, self.columns, self.r = risk_sets, columns, r
        self.ends = ends = Ends.of(risk_sets)
        self.end_columns = columns.T.take(ends.row, axis=1)
        self.died = risk_sets.event[ends.row] & (ends.sign > 0)
        self.event_total = risk_sets.observed @ columns
        self.constant = float((risk_sets.deaths * (1 - np.log(risk_sets.deaths))).sum())
        self.latest: Profiled | None = None  # the last point that the solver accepted

    def __call__(self, theta: Array) -> "Profiled":
        coef = theta[: self.columns.shape[1]]
        law = OddsRate(float(theta[-1]) if self.r is None else self.r)
        eta = coef @ self.end_columns
        weight = self.ends.weight * (1 + law.r * self.died)

        def climb(start: Array) -> "Profiled":
            found = maximize(
                lambda gaps: _AtLevel(self, law, eta, weight, gaps),
                start,
                scale=self.risk_sets.total_deaths,
                tol=1e-9,
                max_step=np.full(len(start), 3.0),
            )
            return Profiled(self, theta, found.point, found.converged)

        if self.latest is not None:
            point = climb(self.latest.gaps_near(theta))
            if np.isfinite(point.value):
                return point
        level = starting_level(self.risk_sets, self.columns @ coef, law)
        return climb(np.append(level[0], np.log(np.maximum(np.diff(level), 1e-12))))


class _AtLevel:
    """The part of the likelihood that has ``H`` in it.

    Its parameters are the first ``H`` and the logs of the later steps, which keeps ``H`` rising.
    """

    def __init__(
        self, problem: ProfileLikelihood, law: OddsRate, eta: Array, weight: Array, gaps: Array
    ) -> None:
        self.problem, self.law, self.weight, self.gaps = problem, law, weight, gaps
        self.steps = np.exp(gaps)
        self.steps[0] = gaps[0]
        self.level = np.cumsum(self.steps)
        self.cumulative, self.hazard = law.hazards(eta + self.level.take(problem.ends.slot))
        share = -np.expm1(-self.steps[1:])  # of each jump in the exp(H) that it leads to
        self.odds = np.exp(-self.steps[1:]) / share
        deaths = problem.risk_sets.deaths
        self.value = float(
            (deaths * self.level).sum()
            + (deaths[1:] * np.log(share)).sum()
            - (weight * self.cumulative).sum()
        )

    @cached_property
    def bend(self) -> Array:
        """Minus each end's second derivative in ``eta + H``."""
        return self.weight * self.hazard * (1 - self.law.r * self.hazard)

    @cached_property
    def level_score(self) -> Array:
        deaths = self.problem.risk_sets.deaths
        score: Array = deaths - self.problem.ends.slot_sums(self.weight * self.hazard)
        push = deaths[1:] * self.odds
        score[1:] += push
        score[:-1] -= push
        return score

    @cached_property
    def gradient(self) -> Array:
        gradient = np.cumsum(self.level_score[::-1])[::-1]
        gradient[1:] *= self.steps[1:]
        return gradient

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The ``L D L'`` factors of the information in ``H``.

        Entry times can make it indefinite far from the maximum; their part is then scaled down.
        """
        link = self.problem.risk_sets.deaths[1:] * self.odds * (1 + self.odds)
        for share in (1.0, 0.99, 0.9, 0.5, 0.0):
            bend = self.bend if share == 1 else np.maximum(self.bend, share * self.bend) + 1e-12
            diagonal = self.problem.ends.slot_sums(bend)
            diagonal[1:] += link
            diagonal[:-1] += link
            # LAPACK's wrapper wants an off-diagonal entry even for a single equation.
            pivots, lower, failed = lapack.dpttrf(diagonal, -link if len(link) else np.zeros(1))
            if not failed:
                break
        return pivots, lower

    def solve(self, right: Array) -> Array:
        return lapack.dpttrs(*self.factors, right)[0] if right.size else right

    @property
    def information(self) -> Callable[[Array], Array]:
        return lambda gradient: self.in_gaps(self.solve(self.level_score))

    def in_gaps(self, level_change: Array) -> Array:
        """A small change of ``H`` as a change of the parameters."""
        return np.append(level_change[0], np.diff(level_change) / self.steps[1:])


class Profiled:
    """The profile likelihood at one point."""

    def __init__(
        self, problem: ProfileLikelihood, theta: Array, inner: _AtLevel, converged: bool
    ) -> None:
        self._problem, self._inner, self.theta = problem, inner, theta
        coef = theta[: len(problem.event_total)]
        value = inner.value + float(problem.event_total @ coef) + problem.constant
        self.value = value if converged else -np.inf

    def gaps_near(self, theta: Array) -> Array:
        change = self._inner.in_gaps(self.level_gradient @ (theta - self.theta))
        return self._inner.gaps + np.clip(change, -3.0, 3.0)

    @cached_property
    def gradient(self) -> Array:
        problem, inner = self._problem, self._inner
        problem.latest = self
        gradient = problem.event_total - problem.end_columns @ (inner.weight * inner.hazard)
        if problem.r is None:
            gradient = np.append(gradient, self._r_parts[0].sum())
        # The last term corrects for what the search over H left undone.
        return gradient + inner.level_score @ self.level_gradient

    @cached_property
    def information(self) -> Array:
        problem = self._problem
        direct = self._mixed @ problem.end_columns.T
        if problem.r is None:
            direct = np.column_stack([direct, np.append(direct[-1], self._r_parts[2].sum())])
        return direct + self._coupling.T @ self.level_gradient

    @cached_property
    def level_gradient(self) -> Array:
        return -self._inner.solve(self._coupling)

    def row_scores(self) -> Array:
        """Each row's weighted efficient score."""
        problem, inner, sets = self._problem, self._inner, self._problem.risk_sets
        by_end = problem.end_columns * -(inner.weight * inner.hazard)
        if problem.r is None:
            by_end = np.vstack([by_end, self._r_parts[0]])
        row, slot, score = self._level_scores()
        scores = group_sums(by_end.T, problem.ends.row, len(sets))
        scores[:, : problem.columns.shape[1]] += scale_rows(problem.columns, sets.observed)
        return scores + group_sums(scale_rows(self.level_gradient[slot], score), row, len(sets))

    def baseline(self, cluster: Array | None, influence: Array | None) -> Baseline:
        """``H`` with its sampling error; robust, given each cluster's ``influence``."""
        sets, inner = self._problem.risk_sets, self._inner
        pivots, lower = inner.factors
        carry = np.append(-lower[: sets.n_slots - 1], 0.0)
        variance = recurrence(carry[::-1] ** 2, 1 / pivots[::-1])[::-1]
        passed = np.append(0.0, np.cumsum(np.log(np.maximum(carry[:-1], 1e-300))))
        decay = np.log(variance) + passed
        parts = sets.slot_stratum, sets.slot_time, inner.level, self.level_gradient
        if cluster is None or influence is None:
            return Baseline(*parts, variance, None, decay)
        # The inverse information is rising[s] * falling[t] for s <= t.
        rising, falling = np.exp(-passed), np.exp(decay)
        row, slot, score = self._level_scores()
        owner = cluster[row]
        cross = inner.solve(group_sums(scale_rows(influence[owner], score), slot, sets.n_slots))
        later = np.bincount(owner, score * falling[slot])
        variance = summed_squares(
            sets,
            np.append(np.arange(len(later)), owner),
            np.append(np.zeros(len(later), dtype=int), slot),
            np.vstack(
                [
                    np.column_stack([np.zeros(len(later)), later]),
                    np.column_stack([score * rising[slot], -score * falling[slot]]),
                ]
            ),
            np.column_stack([falling, rising]),
        )
        return Baseline(*parts, variance, cross, None)

    @cached_property
    def _r_parts(self) -> tuple[Array, Array, Array]:
        """By end: the derivative in r, and minus the second ones in (eta, r) and (r, r)."""
        inner, dying = self._inner, self._problem.ends.weight * self._problem.died
        first, second = inner.law.r_derivatives(inner.cumulative, inner.hazard)
        return (
            -dying * inner.cumulative - inner.weight * first,
            dying * inner.hazard - inner.weight * inner.hazard**2,
            2 * dying * first + inner.weight * second,
        )

    @cached_property
    def _mixed(self) -> Array:
        """By parameter and end, minus the second derivative in it and in ``eta + H``."""
        mixed = self._problem.end_columns * self._inner.bend
        return mixed if self._problem.r is not None else np.vstack([mixed, self._r_parts[1]])

    @cached_property
    def _coupling(self) -> Array:
        return self._problem.ends.slot_sums(self._mixed.T)

    def _level_scores(self) -> tuple[Array, Array, Array]:
        """The rows' weighted scores in ``H``, as (row, slot, value) entries."""
        sets, ends, inner = self._problem.risk_sets, self._problem.ends, self._inner
        rows, slot = sets.event_rows, sets.event_slot
        weight = sets.event_weight
        push = weight * np.append(0.0, inner.odds)[slot]
        return (
            np.concatenate([ends.row, rows, rows]),
            np.concatenate([ends.slot, slot, np.maximum(slot - 1, 0)]),
            np.concatenate([-inner.weight * inner.hazard, weight + push, -push]),
        )
