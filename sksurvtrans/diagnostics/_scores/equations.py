"""Score tests of added terms in a transformation model, from its estimating equations.

A column ``z`` whose effect follows a known function of time ``g`` has the equation

    U = sum over rows of the integral of g(t) z dM(t)

As in Chen, Jin and Ying (2002), estimating ``H`` subtracts a centre ``c(t)`` from the integrand.
Estimating the coefficients of the model's columns ``x`` subtracts ``P x``, where ``P`` is the
derivative of ``U`` in them times the inverse of their own sensitivity. To first order ``U`` is then
the martingale integral of ``g(t) z - P x - c(t)``, and its variance follows.
"""

import numpy as np

from ..._analysis.equations import equations_of
from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._likelihoods.transformation.equations import Solved
from ..._numerics.linalg import gram, group_sums, scale_rows
from ...exceptions import InputError
from .._schoenfeld import trend
from .score import Score

# With many events the hazards are interpolated to 2e-6, which no check's p-value can show.
_MANY_EVENTS, _FEWER_DIGITS = 10_000, 13.0


def solved_at_fit(fit: Fitted) -> Solved:
    """The equations at a fit's coefficients, which solve them only roughly after the NPMLE."""
    sets = fit.sample.risk_sets
    equations, theta = equations_of(fit)
    if sets.total_deaths / fit.inflation >= _MANY_EVENTS:
        equations.digits = _FEWER_DIGITS
    fitted = fit.record.steps.log_baseline
    solved = equations.solved(theta, fitted if len(fitted) == sets.n_event_times else None)
    if solved is None or not np.isfinite(solved.sensitivity).all():
        raise InputError("This fit is too extreme to be checked: see its warnings.")
    return solved


class EquationScores:
    """The efficient scores of terms that a fit does not have. They take ``r`` as known."""

    def __init__(self, fit: Fitted) -> None:
        self._sets, self._units = fit.sample.risk_sets, fit.units
        self.solved = solved_at_fit(fit)

    def row_residuals(self) -> tuple[Array, Array]:
        """The rows' weighted martingale residuals and cumulative hazards."""
        expected = self._sets.weight * self.solved.expected
        return self._sets.observed - expected, expected

    def added(self, columns: Array) -> Score:
        """For columns that are added to the log risk."""
        solved, constant = self.solved, np.ones(self._sets.n_event_times)
        rate = np.bincount(solved.equations.ends.row, solved.end_rate, len(self._sets))
        return self._score(columns, constant, solved.expected, solved.expected, rate)

    def trends(self, columns: Array) -> Score:
        """For columns whose effects change with one minus the Kaplan-Meier curve, as in
        `schoenfeld_test`."""
        g = trend(self._sets, "km")
        exposure, squared_exposure = self.solved.row_integrals(np.column_stack([g, g**2])).T
        rate = self._sets.weight * self.solved.row_integrals(g[:, None], of_hazard=True)[:, 0]
        return self._score(columns, g, exposure, squared_exposure, rate)

    def _score(
        self, z: Array, g: Array, exposure: Array, squared_exposure: Array, rate: Array
    ) -> Score:
        """``g`` is given by event time. The exposures are the integrals of ``g`` and of its square
        against each row's cumulative hazard. ``rate`` is the first one's derivative in the row's
        log risk, times its weight."""
        sets, solved, weight = self._sets, self.solved, self._sets.weight
        g_at_events, residual = g[sets.event_time_index], -exposure
        residual[sets.event_rows] += g_at_events

        # H at one event time ends that time's step, and starts the next step of those who remain.
        at_risk, steps = solved.compensator_sums(z)
        remaining = at_risk - solved.leaving(z)
        centre = solved.centre_of(scale_rows(at_risk, g) - scale_rows(remaining, np.roll(g, -1)))

        sensitivity = z.T @ scale_rows(solved.columns, rate)
        sensitivity -= centre.T @ solved.hazard_steps
        projection = np.linalg.pinv(solved.expected_sensitivity).T @ sensitivity.T
        projected = solved.columns @ projection
        centre -= solved.centre @ projection
        steps = scale_rows(steps, g) - solved.column_steps @ projection

        own = gram(z, weight * squared_exposure)
        mixed = z.T @ scale_rows(projected, weight * exposure) + centre.T @ steps
        expected = own + gram(projected, weight * solved.expected) - mixed - mixed.T
        expected += gram(centre, sets.deaths)
        at_events = scale_rows(z[sets.event_rows], g_at_events) - projected[sets.event_rows]
        observed = gram(at_events - centre[sets.event_time_index], sets.event_weight)
        robust = None
        if self._units is not None:
            rows = scale_rows(z, residual) - scale_rows(projected, solved.martingale)
            rows -= solved.martingale_integrals(centre)
            sums = group_sums(scale_rows(rows, weight), self._units)
            robust = sums.T @ sums
        value = (weight * residual) @ z - solved.score @ projection
        return Score(value, own.diagonal(), expected, observed, robust)
