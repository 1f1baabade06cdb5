"""The nonparametric maximum likelihood estimator.

``exp(H)`` jumps at the event times. With ``lambda`` the error's hazard, ``Lambda`` its integral and
``x = eta + H(time)``, a row adds

    event * (log jump + eta + log lambda(x) - x) - Lambda(x) + Lambda(eta + H(entry))

to the log-likelihood. That is tridiagonal in ``H``, which is profiled out in linear time.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._numerics.linalg import (
    adjoint,
    factor_tridiagonal,
    group_sums,
    scale_rows,
    tridiagonal_variances,
)
from ..._numerics.newton import Solution, maximize
from ..._risk_sets.sets import RiskSets
from ...terms._predictor import Prediction
from ..base import Clusters
from ..baseline.cluster_variance import summed_squares
from ..baseline.knots import Knots
from ..baseline.steps import Baseline
from ..distributions.errors import ErrorDistribution, OddsRate
from ..intervals.rows import DerivativesInR
from ..jackknife import Residuals
from ..objective import Point
from .equations import starting_baseline
from .kernel import Ends


class NpmleData:
    """What does not depend on the parameters. If ``distribution`` is None, r is estimated.

    A ``constant`` is dropped, so that at ``r = 0`` this is Breslow's partial likelihood.
    """

    def __init__(self, risk_sets: RiskSets, distribution: ErrorDistribution | None) -> None:
        self.sets, self.distribution = risk_sets, distribution
        self.estimates_r = distribution is None
        self.ends = ends = Ends.of(risk_sets, only_real=True)
        self.died = risk_sets.event[ends.row] & (ends.sign > 0)
        self.opens = np.flatnonzero(~risk_sets.continues)  # each stratum's first event time
        self.constant = float((risk_sets.deaths * (1 - np.log(risk_sets.deaths))).sum())


class _AtBaseline:
    """The part of the likelihood that has ``H`` in it.

    Its parameters are each stratum's first ``H`` and the logs of its steps, which keeps it rising.
    """

    def __init__(
        self,
        data: NpmleData,
        distribution: ErrorDistribution,
        eta: Array,
        weight: Array,
        gaps: Array,
    ) -> None:
        self.data, self.distribution = data, distribution
        self.weight, self.gaps = weight, gaps
        self.steps = np.exp(gaps)
        self.steps[data.opens] = gaps[data.opens]
        self.log_baseline = data.sets.cumulate(self.steps)
        self.steps[data.opens] = np.inf  # exp(H) rises from 0
        self.x = eta + self.log_baseline.take(data.ends.time_index)
        self.cumulative, self.hazard = distribution.hazards(self.x)
        share = -np.expm1(-self.steps[1:])  # of each jump in the exp(H) that it leads to
        self.odds = np.exp(-self.steps[1:]) / share
        deaths = data.sets.deaths
        self.value = float(
            (deaths * self.log_baseline).sum()
            + (deaths[1:] * np.log(share)).sum()
            - (weight * self.cumulative).sum()
        )
        if not isinstance(distribution, OddsRate):
            self._log_hazard, self._log_slope = distribution.log_hazard(self.x)
            self.value += float(weight[data.died] @ (self._log_hazard - self.x)[data.died])

    @cached_property
    def pull(self) -> Array:
        """Minus each end's derivative in ``eta + H``."""
        if isinstance(self.distribution, OddsRate):
            return self.weight * self.hazard
        return self.weight * (self.hazard + self.data.died * (1 - self._log_slope))

    @cached_property
    def second_derivative(self) -> Array:
        """Minus each end's second derivative in ``eta + H``."""
        if isinstance(distribution := self.distribution, OddsRate):
            return self.weight * self.hazard * (1 - distribution.r * self.hazard)
        dying = self.data.died * distribution.log_hazard_curvature(self.x)
        return self.weight * (self.hazard * self._log_slope - dying)

    @cached_property
    def baseline_score(self) -> Array:
        deaths = self.data.sets.deaths
        score: Array = deaths - self.data.ends.event_time_sums(self.pull)
        push = deaths[1:] * self.odds
        score[1:] += push
        score[:-1] -= push
        return score

    @cached_property
    def gradient(self) -> Array:
        continues = self.data.sets.continues
        later = adjoint(continues, self.baseline_score)
        return later * np.where(continues, self.steps, 1.0)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The ``L D L'`` factors of the information in ``H``.

        Entry times can make it indefinite far from the maximum; their part is then scaled down.
        """
        link = self.data.sets.deaths[1:] * self.odds * (1 + self.odds)
        for share in (1.0, 0.99, 0.9, 0.5, 0.0):
            by_end = self.second_derivative
            if share < 1:
                by_end = np.maximum(by_end, share * by_end) + 1e-12
            diagonal = self.data.ends.event_time_sums(by_end)
            diagonal[1:] += link
            diagonal[:-1] += link
            pivots, lower, failed = factor_tridiagonal(diagonal, link)
            if not failed:
                break
        return pivots, lower

    def solve(self, right: Array) -> Array:
        return lapack.dpttrs(*self.factors, right)[0] if right.size else right

    @property
    def information(self) -> Callable[[Array], Array]:
        return lambda gradient: self.in_gaps(self.solve(self.baseline_score))

    def in_gaps(self, baseline_change: Array) -> Array:
        """A small change of ``H`` as a change of the parameters."""
        steps = np.diff(baseline_change, prepend=0.0) / self.steps
        return np.where(self.data.sets.continues, steps, baseline_change)


class NpmlePoint(Point):
    """The likelihood at one value of the parameters, maximised over ``H``."""

    def __init__(
        self, data: NpmleData, prediction: Prediction, theta: Array, near: "NpmlePoint | None"
    ) -> None:
        super().__init__(prediction, theta)
        self._data, sets = data, data.sets
        # An estimated r is the likelihood's only parameter, and so follows the predictor's.
        self.distribution = distribution = data.distribution or OddsRate(float(theta[-1]))
        eta, weight = prediction.eta.take(data.ends.row), data.ends.weight
        if isinstance(distribution, OddsRate):  # whose log lambda(x) - x is -r Lambda(x)
            weight = weight * (1 + distribution.r * data.died)

        def climb(start: Array) -> Solution[_AtBaseline]:
            return maximize(
                lambda gaps: _AtBaseline(data, distribution, eta, weight, gaps),
                start,
                scale=sets.total_deaths,
                tol=1e-9,
                max_step=np.full(len(start), 3.0),
            )

        found = None if near is None else climb(near.gaps_near(theta))
        if found is None or not found.converged:
            log_baseline = starting_baseline(sets, prediction.eta, distribution)
            steps = np.log(np.maximum(np.diff(log_baseline, prepend=0.0), 1e-12))
            found = climb(np.where(sets.continues, steps, log_baseline))
        self._inner = found.point
        if found.converged:
            observed = float(sets.observed @ prediction.eta)
            self.log_likelihood = found.point.value + observed + data.constant

    def gaps_near(self, theta: Array) -> Array:
        """Starting values for the baseline at nearby parameters, by linear extrapolation."""
        change = self._inner.in_gaps(self.baseline_gradient @ (theta - self.theta))
        return self._inner.gaps + np.clip(change, -3.0, 3.0)

    @cached_property
    def slope(self) -> Array:
        sets, inner = self._data.sets, self._inner
        return sets.observed - np.bincount(self._data.ends.row, inner.pull, len(sets))

    @cached_property
    def row_information(self) -> Array:
        return np.bincount(self._data.ends.row, self._inner.second_derivative, len(self._data.sets))

    @cached_property
    def score(self) -> Array:
        score = self.slope @ self.jacobian
        if self._data.estimates_r:
            score = np.append(score, self._in_r.score.sum())
        # The last term corrects for what the search over H left undone.
        return score + self._inner.baseline_score @ self.baseline_gradient

    @cached_property
    def expected_information(self) -> Array:
        direct = self._mixed @ self._end_columns.T
        if self._data.estimates_r:
            direct = np.column_stack([direct, np.append(direct[-1], self._in_r.information)])
        return direct + self._coupling.T @ self.baseline_gradient

    @cached_property
    def baseline_gradient(self) -> Array:
        return -self._inner.solve(self._coupling)

    def row_scores(self) -> Array:
        """Each row's weighted efficient score."""
        data, inner, sets = self._data, self._inner, self._data.sets
        by_end = self._end_columns * -inner.pull
        if data.estimates_r:
            by_end = np.vstack([by_end, self._in_r.score])
        row, time_index, score = self._baseline_scores()
        scores = group_sums(by_end.T, data.ends.row, len(sets))
        scores[:, : self.jacobian.shape[1]] += scale_rows(self.jacobian, sets.observed)
        through_baseline = scale_rows(self.baseline_gradient[time_index], score)
        return scores + group_sums(through_baseline, row, len(sets))

    def residuals(self) -> Residuals:
        ends, n = self._data.ends, len(self._data.sets)
        at_ends = self.baseline_gradient[ends.time_index]
        pull = self._mixed.T + scale_rows(at_ends, self._inner.second_derivative)
        return Residuals(self.row_scores(), group_sums(pull, ends.row, n), self.row_information)

    def baseline(self, clusters: Clusters | None) -> Baseline:
        sets, inner = self._data.sets, self._inner
        variance, slope = tridiagonal_variances(*inner.factors)
        slope = np.where(sets.continues, np.roll(slope, 1), 1.0)
        passed = sets.cumulate(np.log(slope.clip(1e-300)))
        decay = np.log(variance) + passed
        steps = sets.event_time_stratum, sets.event_times, inner.log_baseline
        if clusters is None:
            return Baseline(*steps, self.baseline_gradient, variance, None, decay)
        knots = Knots.when_wanted(
            sets, clusters.label, self.baseline_influence, variance, decay, sets.continues
        )
        robust = self._robust_errors(clusters, np.exp(-passed), np.exp(decay))
        return Baseline(*steps, self.baseline_gradient, *robust, None, knots=knots)

    def _robust_errors(
        self, clusters: Clusters, rising: Array, falling: Array
    ) -> tuple[Array, Array]:
        """The sandwich variance of ``H`` with the parameters held, and its covariance with them.

        The inverse information in ``H`` is ``rising[s] * falling[t]`` for ``s <= t``.
        """
        sets, opens = self._data.sets, self._data.opens
        row, time_index, score = self._baseline_scores()
        owner = clusters.label[row]
        products = scale_rows(clusters.influence[owner], score)
        cross = self._inner.solve(group_sums(products, time_index, sets.n_event_times))
        # A cluster's part starts, in each of its strata, from that of all its later scores.
        stratum = np.searchsorted(opens, time_index, side="right") - 1
        units, unit = np.unique(owner * len(opens) + stratum, return_inverse=True)
        later = np.bincount(unit, score * falling[time_index])
        at_start = np.column_stack([np.zeros(len(later)), later])
        changes = np.column_stack([score * rising[time_index], -score * falling[time_index]])
        variance = summed_squares(
            sets,
            np.append(units // len(opens), owner),
            np.append(opens[units % len(opens)], time_index),
            np.vstack([at_start, changes]),
            np.column_stack([falling, rising]),
        )
        return variance, cross

    def baseline_influence(self, weights: Array) -> Array:
        """Each row's weighted influence on weighted sums of the baseline errors, a column each."""
        row, time_index, score = self._baseline_scores()
        by_entry = scale_rows(self._inner.solve(weights)[time_index], score)
        return group_sums(by_entry, row, len(self._data.sets))

    @cached_property
    def _end_columns(self) -> Array:
        return self.jacobian.T.take(self._data.ends.row, axis=1)

    @cached_property
    def _in_r(self) -> DerivativesInR:
        inner, dying = self._inner, self._data.ends.weight * self._data.died
        assert isinstance(inner.distribution, OddsRate)
        first, second = inner.distribution.r_derivatives(inner.cumulative, inner.hazard)
        return DerivativesInR(
            score=-dying * inner.cumulative - inner.weight * first,
            information=(2 * dying * first + inner.weight * second).sum(),
            mixed=dying * inner.hazard - inner.weight * inner.hazard**2,
        )

    @cached_property
    def _mixed(self) -> Array:
        """By parameter and end, minus the second derivative in it and in ``eta + H``."""
        mixed = self._end_columns * self._inner.second_derivative
        return np.vstack([mixed, self._in_r.mixed]) if self._data.estimates_r else mixed

    @cached_property
    def _coupling(self) -> Array:
        """Minus the mixed second derivatives in ``H`` at an event time and in a parameter."""
        return self._data.ends.event_time_sums(self._mixed.T)

    def _baseline_scores(self) -> tuple[Array, Array, Array]:
        """The rows' weighted scores in ``H``, as (row, event time, value) entries."""
        sets, ends, inner = self._data.sets, self._data.ends, self._inner
        rows, time_index = sets.event_rows, sets.event_time_index
        weight = sets.event_weight
        push = weight * np.append(0.0, inner.odds)[time_index]
        return (
            np.concatenate([ends.row, rows, rows]),
            np.concatenate([ends.time_index, time_index, time_index - sets.continues[time_index]]),
            np.concatenate([-inner.pull, weight + push, -push]),
        )
