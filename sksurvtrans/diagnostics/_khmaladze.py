"""Khmaladze's transformation: equation (12) of Marzec and Marzec."""

import numpy as np

from .._base.typing import Array
from .._core.linalg import blocks, scale_rows
from .._core.score_test import Nuisance
from .._core.timed import Timed, period_of
from ._paths import Axis


class Innovation:
    """At each time, the change of the parameters that the scores from then on would call for.

    That is ``zeta^- (U(tau) - U(s-))``. ``scores`` are by slot, and by default those observed.
    ``steadying`` adds that many events' information to ``zeta``.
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
        axis, p = Axis(sets.slot_time), int(kept.sum())

        def from_then_on(by_slot: Array) -> Array:
            return np.cumsum(axis.steps(by_slot)[::-1], axis=0)[::-1]

        remaining = np.empty((len(axis.grid), p, p))
        if isinstance(timed := nuisance.columns, Timed):
            remaining[:] = 0.0
            for k, column in enumerate(timed.values.T):
                own = timed.source == k
                loadings = (
                    timed.timing[period_of(timed.periods.breaks, axis.grid)][:, own] @ whiten[own]
                )
                shared = axis.steps(likelihood.slot_covariance(timed, nuisance.means, column))
                remaining += loadings[:, :, None] * (shared @ whiten)[:, None]
            remaining = np.cumsum(remaining[::-1], axis=0)[::-1]
        else:
            columns, means = (whiten.T @ timed.T).T, (whiten.T @ nuisance.means.T).T
            for j in range(p):
                shared = likelihood.slot_covariance(columns[:, j:], means[:, j:], columns[:, j])
                remaining[:, j, j:] = remaining[:, j:, j] = from_then_on(shared)
        # Over the last events zeta is singular. What it is applied to on either side lies in its
        # range, so all generalised inverses agree, and a ridge above the rounding gives one.
        ridge = np.eye(p) * (1e-13 + 1e-9 / len(sets.event_rows) + steadying / sets.total_deaths)
        steps = from_then_on(scores @ whiten)
        for part in blocks(len(steps), p * p):
            steps[part] = np.linalg.solve(remaining[part] + ridge, steps[part, :, None])[..., 0]
        self._steps = (steps @ whiten.T)[np.searchsorted(axis.grid, sets.slot_time)]

    def of(self, with_model: Array) -> Array:
        """The compensator's increments, by slot, for a process with these covariances."""
        return np.einsum("kp,kp->k", with_model, self._steps)
