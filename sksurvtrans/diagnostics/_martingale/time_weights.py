"""The weight process ``L`` of Marzec and Marzec, sections 2 and 4."""

from typing import Any, NamedTuple

import numpy as np

from ..._analysis.fitted import Fitted
from ..._base.checks import warn
from ..._base.typing import Array
from ..._likelihoods.partial.cox import PartialLikelihood
from ..._likelihoods.partial.score_test import Nuisance
from ..._numerics.linalg import gram, scale_rows
from ..._numerics.newton import maximize
from ..._risk_sets.product_limit import ProductLimit
from ...exceptions import ConvergenceWarning, InputError
from ...terms._periods import Timed, period_of, steady
from .khmaladze import Innovation
from .phi import Moments, Phi, moments

OPTIMAL_WEIGHTS = ("pitman", "bahadur", "bahadur-fitted")
TIME_WEIGHTS = ("auto", "constant", "gehan", "remaining", *OPTIMAL_WEIGHTS)


def plain_weight(fit: Fitted, time_weight: Any, power: float, q: int) -> Array:
    """By event time: one column, or the user's one for each of the ``q`` components."""
    sets = fit.sample.risk_sets
    if callable(time_weight):
        values = np.asarray(time_weight(sets.event_times.copy()), dtype=float)
        if (
            values.shape not in ((sets.n_event_times,), (sets.n_event_times, q))
            or not np.isfinite(values).all()
        ):
            raise InputError(
                "time_weight must return a finite number for each time, or a row of them with one "
                "for each component of phi."
            )
        return values.reshape(sets.n_event_times, -1)
    if time_weight == "constant":
        return np.ones((sets.n_event_times, 1))
    pooled = ProductLimit.of(sets)
    at_risk = pooled.at_risk[np.searchsorted(pooled.time, sets.event_times)]
    if time_weight == "remaining":
        at_end = sets.weight[sets.time == sets.unique_times[-1]].sum()
        return (np.abs(at_risk - at_end)[:, None] / at_risk.max()) ** power
    return at_risk[:, None] / at_risk.max()


def pitman_weight(
    fit: Fitted, nuisance: Nuisance, phi: Moments, direction: Phi, inside: Array
) -> Array:
    """The best for the chi-squared test against a small step in ``direction``: (15) and (16)."""
    shared = moments(fit, nuisance, direction, None).with_model[0].sum(axis=0)
    weights = np.zeros_like(phi.variance)
    size = nuisance.sizes
    for j, (variance, with_model) in enumerate(zip(phi.variance.T, phi.with_model, strict=True)):
        precision = np.divide(inside, variance, out=np.zeros(len(variance)), where=variance > 0)
        slopes = scale_rows(with_model, precision)
        left = (nuisance.information - with_model.T @ slopes) / size / size[:, None]
        # The matrix is singular, not merely small, in directions that phi spans at every time.
        values, vectors = np.linalg.eigh(left)
        vectors = vectors[:, values > 1e-9] / size[:, None]
        inverse = (vectors / values[values > 1e-9]) @ vectors.T
        kappa = inverse @ (shared - phi.with_other[:, j] @ slopes)
        weights[:, j] = phi.with_other[:, j] * precision - slopes @ kappa
    return weights


def bahadur_weight(
    fit: Fitted, nuisance: Nuisance, phi: Phi, found: Moments, log_risk: Phi
) -> Array:
    """The best for the transformed supremum if the log relative risk is ``log_risk``: after (19).

    The paper's observed score process stands for its limit under the alternative. Here that
    limit is computed from the alternative, as the observed one is not predictable.
    """
    sets, fitted = fit.sample.risk_sets, fit.likelihood
    q = len(phi.names)
    shift = np.empty((sets.n_event_times, q + nuisance.columns.shape[1]))
    for time_indices, time in (log_risk if log_risk.at else phi).periods(fit):
        columns = np.column_stack([phi.values(time), steady(nuisance.columns)])
        true = PartialLikelihood(sets, log_risk.values(time)[:, 0])
        gap = scale_rows(true.means(columns) - fitted.means(columns), sets.term_weight)
        shift[time_indices] = fitted.by_event_time(gap)[time_indices]
    if isinstance(timed := nuisance.columns, Timed):
        shift[:, q:] *= timed.timing[period_of(timed.periods.breaks, sets.event_times)]
    innovation = Innovation(nuisance, shift[:, q:])
    varying = shift[:, :q] - np.column_stack([innovation.of(part) for part in found.with_model])
    variance = found.variance
    return np.divide(varying, variance, out=np.zeros_like(varying), where=variance > 0)


class _Refitted(NamedTuple):
    value: float
    gradient: Array
    information: Array


def fitted_log_risk(fit: Fitted, nuisance: Nuisance, added: Phi) -> Phi:
    """The log relative risk after refitting with one more covariate: example (c) after (19).

    The model enters by its tangent, which is exact for a linear one, and its own score at the
    start is taken away. So to first order only the size and sign of the weight are estimated, and
    the tests depend on neither.
    """
    if isinstance(nuisance.columns, Timed):
        raise InputError(
            "time_weight='bahadur-fitted' does not cover a model with a Varying term. Give the "
            "log relative risk to 'bahadur'."
        )
    sets, found = fit.sample.risk_sets, moments(fit, nuisance, added, None)
    own, shared = found.own.sum(), found.with_model[0].sum(axis=0)
    if own - shared @ nuisance.inverse @ shared <= 1e-9 * found.size[0] * sets.n_event_times:
        raise InputError("alternative adds nothing to the model's columns. Give a new covariate.")
    tilt = np.append(fit.likelihood.score(nuisance.columns), 0.0)
    centre = added.values(float(sets.event_times[0])).mean()

    def columns_at(time: float) -> Array:
        extra = (added.values(time) - centre) * np.sqrt(sets.total_deaths / own)
        return np.column_stack([steady(nuisance.columns), extra])

    def objective(theta: Array) -> _Refitted:
        value, gradient, information = -tilt @ theta, -tilt, np.zeros((len(tilt), len(tilt)))
        for time_indices, time in added.periods(fit):
            columns, inside = columns_at(time), np.zeros(sets.n_event_times)
            inside[time_indices] = 1.0
            likelihood = PartialLikelihood(sets, fit.prediction.eta + columns @ theta)
            events = sets.event_weight * inside[sets.event_time_index]
            by_term = inside[sets.event_time_index] if sets.efron else inside
            means, terms = likelihood.means(columns), sets.term_weight * by_term
            value += events @ likelihood.eta[sets.event_rows] - terms @ likelihood.log_risk_sum
            gradient = gradient + events @ columns[sets.event_rows] - terms @ means
            information += gram(columns, sets.weight * likelihood.exposure(by_term))
            information -= gram(means, terms)
        return _Refitted(float(value), gradient, information)

    best = maximize(objective, np.zeros(len(tilt)), scale=sets.total_deaths, max_iter=30, tol=1e-8)
    if not best.converged:
        warn(
            f"The fit with alternative added did not converge: {best.failure}. The weight may be "
            "far from the best.",
            ConvergenceWarning,
        )

    def log_risk(time: float) -> Array:
        return (fit.prediction.eta + columns_at(time) @ best.theta)[:, None]

    return Phi(added.names, None, log_risk) if added.at else Phi(added.names, log_risk(0.0))
