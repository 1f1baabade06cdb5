"""The odds-rate likelihood of interval-censored rows, maximised over the baseline.

This is the model of Zeng, Mao and Lin (2016). A row with an event in ``(lower, upper]`` adds
``log(S(lower) - S(upper))``; see `RowLikelihoods`. As long as the baseline rises at the same event
times, the profile likelihood is smooth and its information is exact.
"""

import numpy as np
from scipy import sparse

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._numerics.linalg import scale_rows
from ..._risk_sets.interval_steps import ordered_variances
from ..._risk_sets.intervals import IntervalSets, sum_at
from ...terms._predictor import Prediction
from ..base import Clusters
from ..baseline.steps import Baseline
from ..distributions.errors import OddsRate
from ..jackknife import Residuals
from ..objective import Point
from .baseline_search import best_baseline
from .information import BaselineInformation


class IntervalData:
    """What does not depend on the parameters. If ``r`` is None, it is estimated.

    For exact times a ``constant`` is dropped, so that with those and censorings alone this is, at
    ``r = 0``, Breslow's partial likelihood.
    """

    def __init__(self, sets: IntervalSets, r: float | None) -> None:
        self.sets, self.r, self.estimates_r = sets, r, r is None
        deaths = np.bincount(sets.high[sets.exact], sets.weight[sets.exact])
        deaths = deaths[deaths > 0]
        self.constant = float(deaths @ (1 - np.log(deaths)))


class IntervalPoint(Point):
    """The profile likelihood at one value of the parameters.

    Its nuisance parameters are the values of ``H`` at the event times where it rises, its *steps*.
    """

    def __init__(
        self,
        data: IntervalData,
        prediction: Prediction,
        theta: Array,
        near: "IntervalPoint | None" = None,
    ) -> None:
        super().__init__(prediction, theta)
        self._data, self._sets = data, data.sets
        # An estimated r is the likelihood's only parameter, and so follows the predictor's.
        self.distribution = OddsRate(float(theta[-1]) if data.r is None else data.r)
        start = None if near is None else near.rises_near(theta)
        found = best_baseline(data.sets, self.distribution, prediction.eta, start)
        self._inner, self.rows = found.point, found.point.rows
        if found.converged:
            self.log_likelihood = found.point.value + data.constant

    def rises_near(self, theta: Array) -> Array:
        """Starting values for the baseline at nearby parameters, by linear extrapolation."""
        inner, continues = self._inner, self._sets.continues
        moved = (self.baseline_gradient @ (theta - self.theta))[self._block]
        rises = inner.rises + np.clip(moved - np.roll(moved, 1) * continues, -10.0, 10.0)
        return np.where(continues, np.maximum(rises, 0.2 * inner.rises), rises)

    @cached_property
    def slope(self) -> Array:
        return np.sum([end.slope for end in self.rows.ends], axis=0)

    @cached_property
    def row_information(self) -> Array:
        return np.sum([end.second_derivative for end in self.rows.ends], axis=0)

    @cached_property
    def score(self) -> Array:
        score = self.slope @ self.jacobian
        if self._data.estimates_r:
            score = np.append(score, self.rows.in_r.score.sum())
        # The last term corrects for what the search over H left undone.
        return score + np.bincount(self._block, self._inner.baseline_score) @ self.baseline_gradient

    @cached_property
    def expected_information(self) -> Array:
        rows, jacobian = self.rows, self.jacobian
        direct = scale_rows(jacobian, self.row_information).T @ jacobian
        if self._data.estimates_r:
            mixed = rows.in_r.mixed.sum(axis=0) @ jacobian
            direct = np.block([[direct, mixed[:, None]], [mixed, rows.in_r.information]])
        return direct + self._coupling.T @ self.baseline_gradient

    @cached_property
    def baseline_gradient(self) -> Array:
        return -self.baseline_information.solve(self._coupling)

    def row_scores(self) -> Array:
        """Each row's weighted efficient score."""
        scores = scale_rows(self.jacobian, self.slope)
        if self._data.estimates_r:
            scores = np.column_stack([scores, self.rows.in_r.score])
        return scores + self.baseline_scores(np.arange(len(scores))) @ self.baseline_gradient

    def residuals(self) -> Residuals:
        rows, gradient = self.rows, np.pad(self.baseline_gradient, ((0, 1), (0, 0)))
        pull = scale_rows(self.jacobian, self.row_information)
        if self._data.estimates_r:
            pull = np.column_stack([pull, rows.in_r.mixed.sum(axis=0)])
        for end, step in zip(rows.ends, self.end_steps, strict=True):
            pull += scale_rows(gradient[step], end.second_derivative)
        return Residuals(self.row_scores(), pull, self.row_information)

    @property
    def log_baselines(self) -> Array:
        return self._inner.log_baseline

    @property
    def rising(self) -> Array:
        """Marks the event times at which the baseline rises."""
        return self._inner.is_open

    def baseline_variances(self, cluster: Array | None) -> Array:
        """The variances of ``H`` with known parameters; robust, given each row's ``cluster``."""
        sets, scores = self._sets, None
        if cluster is not None:
            within = cluster * (sets.stratum.max() + 1) + sets.stratum
            scores = self.baseline_scores(np.unique(within, return_inverse=True)[1])
        variance = self.baseline_information.variances(sets.event_time_stratum[self.rising], scores)
        return ordered_variances(sets, self.rising, self.log_baselines[self.rising], variance)

    def combined_variance(self, loadings: Array, cluster: Array | None) -> float:
        """As `baseline_variances`, for a linear combination of ``H`` at its steps."""
        solved = self.baseline_information.solve(loadings)
        if cluster is None:
            return float(loadings @ solved)
        return float(((self.baseline_scores(cluster) @ solved) ** 2).sum())

    def baseline(self, clusters: Clusters | None) -> Baseline:
        cluster, influence = clusters or (None, None)
        sets, information, is_open = self._sets, self.baseline_information, self.rising
        stratum, cross, decay = sets.event_time_stratum[is_open], None, None
        variance = self.baseline_variances(cluster)
        if cluster is None or influence is None:
            decay = information.decay(variance)
        else:
            cross = information.solve(self.baseline_scores(cluster).T @ influence)
        after = np.searchsorted(stratum, sets.final_stratum, side="right")

        def ended(values: Array, final: Array | float = 0.0) -> Array:
            return np.insert(values, after, final, axis=0)

        return Baseline(
            ended(stratum, sets.final_stratum),
            ended(sets.event_times[is_open], sets.final_time),
            ended(self.log_baselines[is_open], np.inf),
            ended(self.baseline_gradient),
            ended(variance),
            None if cross is None else ended(cross),
            None if decay is None else ended(decay, decay.min(initial=0.0)),
            start=ended(sets.event_time_start[is_open], sets.final_start),
        )

    @cached_property
    def _block(self) -> Array:
        """For each event time, the number of the last step up to it."""
        return np.cumsum(self._inner.is_open) - 1

    @cached_property
    def baseline_information(self) -> BaselineInformation:
        return self._inner.baseline_information.pooled(self._block)

    @cached_property
    def end_steps(self) -> list[Array]:
        """For each of the rows' ends, the number of the last step up to it, or -1."""
        return [np.append(self._block, -1)[end.time_index] for end in self.rows.ends]

    @cached_property
    def _coupling(self) -> Array:
        """Minus the mixed second derivatives in ``H`` at a step and in a parameter."""
        n, ends = len(self.baseline_information), self.rows.ends
        coupling = np.zeros((n, self.jacobian.shape[1]))
        for end, step in zip(ends, self.end_steps, strict=True):
            coupling += sum_at(step, scale_rows(self.jacobian, end.second_derivative), n)
        if not self._data.estimates_r:
            return coupling
        with_r = sum_at(np.concatenate(self.end_steps), self.rows.in_r.mixed.ravel(), n)
        return np.column_stack([coupling, with_r])

    def baseline_scores(self, unit: Array) -> sparse.csr_array:
        """The weighted scores in ``H`` at each step, added over each unit's rows."""
        ends, step = self.rows.ends, np.concatenate(self.end_steps)
        slope, real = np.concatenate([end.slope for end in ends]), step >= 0
        cells = np.tile(unit, len(ends))[real], step[real]
        shape = unit.max() + 1, len(self.baseline_information)
        return sparse.csr_array((slope[real], cells), shape=shape)
