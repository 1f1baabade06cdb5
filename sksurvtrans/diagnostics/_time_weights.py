"""The weight process ``L`` of Marzec and Marzec, sections 2 and 4."""

from typing import Any

import numpy as np

from .._analysis.fitted import Fitted
from .._base.typing import Array
from .._core.likelihood import PartialLikelihood
from .._core.linalg import scale_rows
from .._core.product_limit import ProductLimit
from .._core.score_test import Nuisance
from .._core.timed import Timed, period_of, steady
from ..exceptions import InputError
from ._khmaladze import Innovation
from ._phi import Moments, Phi, moments

TIME_WEIGHTS = ("auto", "constant", "gehan", "remaining", "pitman", "bahadur")


def plain_weight(fit: Fitted, time_weight: Any, power: float, q: int) -> Array:
    """By slot: one column, or the user's one for each of the ``q`` components."""
    sets = fit.sample.risk_sets
    if callable(time_weight):
        values = np.asarray(time_weight(sets.slot_time.copy()), dtype=float)
        if (
            values.shape not in ((sets.n_slots,), (sets.n_slots, q))
            or not np.isfinite(values).all()
        ):
            raise InputError(
                "time_weight must return a finite number for each time, or a row of them with one "
                "for each component of phi."
            )
        return values.reshape(sets.n_slots, -1)
    if time_weight == "constant":
        return np.ones((sets.n_slots, 1))
    pooled = ProductLimit.of(sets)
    at_risk = pooled.at_risk[np.searchsorted(pooled.time, sets.slot_time)]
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
    shift = np.empty((sets.n_slots, q + nuisance.columns.shape[1]))
    for slots, time in (log_risk if log_risk.at else phi).periods(fit):
        columns = np.column_stack([phi.values(time), steady(nuisance.columns)])
        true = PartialLikelihood(sets, log_risk.values(time)[:, 0])
        gap = scale_rows(true.means(columns) - fitted.means(columns), sets.term_weight)
        shift[slots] = fitted.by_slot(gap)[slots]
    if isinstance(timed := nuisance.columns, Timed):
        shift[:, q:] *= timed.timing[period_of(timed.periods.breaks, sets.slot_time)]
    innovation = Innovation(nuisance, shift[:, q:])
    drift = shift[:, :q] - np.column_stack([innovation.of(part) for part in found.with_model])
    variance = found.variance
    return np.divide(drift, variance, out=np.zeros_like(drift), where=variance > 0)
