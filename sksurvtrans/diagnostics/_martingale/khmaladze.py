"""Khmaladze's transformation: equation (12) of Marzec and Marzec."""

import numpy as np

from ..._base.typing import Array
from ..._likelihoods.partial.score_test import Nuisance
from ..._numerics.linalg import blocks, group_sums, scale_rows
from ...terms._periods import Timed, period_of
from .._paths import Axis

_GROWTH = 1.15  # of the event times that remain, from one estimate of the bias to the next


class Innovation:
    """At each time, the change of the parameters that the scores from then on would call for.

    That is ``zeta^- (U(tau) - U(s-))``. ``scores`` are by event time, and by default those
    observed. ``steadying`` adds that many events' information to ``zeta``.
    """

    def __init__(
        self, nuisance: Nuisance, scores: Array | None = None, steadying: float = 0.0
    ) -> None:
        likelihood = nuisance.likelihood
        sets = likelihood.risk_sets
        if scores is None:
            scores = sets.event_sums(scale_rows(nuisance.schoenfeld, sets.event_weight))
        values, vectors = np.linalg.eigh(
            nuisance.inverse * nuisance.sizes * nuisance.sizes[:, None]
        )
        kept = values > 1e-6
        whiten = vectors[:, kept] * np.sqrt(values[kept]) / nuisance.sizes[:, None]
        axis, p = Axis(sets.event_times), int(kept.sum())

        def from_then_on(by_event_time: Array) -> Array:
            return np.cumsum(axis.steps(by_event_time)[::-1], axis=0)[::-1]

        remaining = np.empty((len(axis.grid), p, p))
        if isinstance(timed := nuisance.columns, Timed):
            remaining[:] = 0.0
            for k, column in enumerate(timed.values.T):
                own = timed.source == k
                loadings = (
                    timed.timing[period_of(timed.periods.breaks, axis.grid)][:, own] @ whiten[own]
                )
                shared = axis.steps(likelihood.event_time_covariance(timed, nuisance.means, column))
                remaining += loadings[:, :, None] * (shared @ whiten)[:, None]
            remaining = np.cumsum(remaining[::-1], axis=0)[::-1]
        else:
            columns, means = (whiten.T @ timed.T).T, (whiten.T @ nuisance.means.T).T
            for j in range(p):
                shared = likelihood.event_time_covariance(
                    columns[:, j:], means[:, j:], columns[:, j]
                )
                remaining[:, j, j:] = remaining[:, j:, j] = from_then_on(shared)
        # Over the last events zeta is singular. What it is applied to on either side lies in its
        # range, so all generalised inverses agree, and a ridge above the rounding gives one.
        ridge = np.eye(p) * (1e-13 + 1e-9 / len(sets.event_rows) + steadying / sets.total_deaths)
        steps = from_then_on(scores @ whiten)
        remaining += ridge
        for part in blocks(len(steps), p * p):
            steps[part] = np.linalg.solve(remaining[part], steps[part, :, None])[..., 0]
        self._place = np.searchsorted(axis.grid, sets.event_times)
        self._nuisance, self._whiten, self._remaining = nuisance, whiten, remaining
        self._steps = (steps @ whiten.T)[self._place]

    def of(self, with_model: Array) -> Array:
        """The compensator's increments, by event time, for a process with these covariances."""
        return np.einsum("kp,kp->k", with_model, self._steps)

    def bias(self, subjects: Array, weight: Array) -> Array:
        """By event time, the mean of that change under the model, to first order.

        A subject who dies adds to the score and takes its later information out of ``zeta``, so
        the two are correlated if the columns are skewed. With ``x`` a subject's mean distance from
        the risk sets' means, and ``c`` the sum of its hazards' products over pairs of times, the
        bias is ``zeta^- sum c (x' zeta^- x) x``. ``weight`` is by subject.
        """
        nuisance, likelihood = self._nuisance, self._nuisance.likelihood
        sets, end = likelihood.risk_sets, len(self._remaining)
        bias = np.zeros((end, self._whiten.shape[1]))
        distance = np.zeros((len(weight), bias.shape[1]))
        hazard, squares = np.zeros((2, len(weight)))
        while end:
            start = max(end - 1 - int((_GROWTH - 1) * (len(bias) - end)), 0)
            time_indices = (start <= self._place) & (self._place < end)
            terms = 1.0 * (time_indices[sets.event_time_index] if sets.efron else time_indices)
            passed = np.append(0, np.cumsum(time_indices))
            own = likelihood.exposed(nuisance.columns, terms)
            own -= likelihood.exposure(scale_rows(nuisance.means, terms))
            distance += group_sums(own @ self._whiten, subjects)
            added = np.bincount(subjects, likelihood.exposure(terms))
            count = np.bincount(subjects, passed[sets.stop] - passed[sets.start])
            hazard, squares = hazard + added, squares + added**2 / np.maximum(count, 1)
            x = scale_rows(distance, 1 / np.maximum(hazard, 1e-10))
            moves = np.linalg.solve(self._remaining[start], x.T)
            bias[start:end] = moves @ (weight * (hazard**2 - squares) / 2 * (moves.T * x).sum(1))
            end = start
        return (bias @ self._whiten.T)[self._place]
