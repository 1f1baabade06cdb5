"""The concordance of given risks, and the share of the variation that a fit explains."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.fitted import CURVES, restore
from .._base.checks import warn
from .._base.typing import Array
from .._data.arguments import read_groups, read_times, warn_if_misaligned
from .._data.targets.cause import cause_concordance, read_cause
from .._predict.row_curves import curves_at
from .._risk_sets.product_limit import ProductLimit
from ..exceptions import InputError, UndefinedScoreWarning
from ._held_out import read_risk


def concordance_index(
    y: Any,
    risk: ArrayLike,
    *,
    cause: Any = None,
    sample_weight: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> float:
    """Harrell's C, in O(n log n): how often the earlier of two events has the higher risk.

    It equals scikit-survival's: risks within 1e-8 count a half, and an event is compared with a
    row censored at the same time but not with another event.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        With entry times, an event is compared with the rows then at risk.
    risk : array-like of shape (n_rows,)
    cause : number or str, optional
        For competing risks; by default the first. A row that ends in another cause is compared
        with every event, as it will never have its own (Wolbers et al., 2009).
    sample_weight : array-like of shape (n_rows,), optional
        A pair counts by the product of its weights.
    strata : array-like of shape (n_rows,), optional
        Only rows with the same label are compared.

    Returns
    -------
    float
        NaN, with a warning, if no pair is comparable.
    """
    warn_if_misaligned(y=y, risk=risk, sample_weight=sample_weight, strata=strata)
    outcomes = read_cause(y, cause, intervals=True)
    stratum = None if strata is None else read_groups(strata, "strata", len(outcomes))[0]
    return cause_concordance(outcomes, read_risk(risk, "risk"), sample_weight, stratum)


def explained_variation(
    model: Any,
    X: Any,
    y: Any,
    times: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Array:
    """The share of the variance of being alive that the model explains, over time.

    It is ``1 - mean(S(t | x) (1 - S(t | x))) / (S(t) (1 - S(t)))``, with ``S(t)`` the
    Kaplan-Meier curve (Fan, Fine and Jeong, 2012, section 7).

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit, in which every subject starts at time 0.
    times : array-like of shape (n_times,)

    Returns
    -------
    ndarray of shape (n_times,)
        0 before the first event; NaN, with a warning, once the Kaplan-Meier curve is 0.
    """
    need = CURVES._replace(independent=True)
    fit = restore(model, X, y, sample_weight, cluster, need, "explained_variation")
    sets, times = fit.sample.risk_sets, read_times(times)
    if fit.sample.intervals is not None:
        raise InputError(
            "explained_variation needs the Kaplan-Meier curve of exact times, and does not cover "
            "interval-censored or grouped ones."
        )
    if sets.entry is not None and (sets.entry <= 0).sum() <= fit.sample.subjects.max():
        raise InputError(
            "explained_variation averages over subjects followed from time 0, and does not cover "
            "delayed entry. For start/stop rows, pass subject= to make_target."
        )
    stratum = sets.stratum if fit.sample.encoding.strata else None
    curves = curves_at(fit.record, fit.prediction, stratum)
    within = np.empty(len(times))
    for k in range(len(times)):
        survival = curves.at(times[k : k + 1])[:, 0]
        within[k] = np.average(survival * (1 - survival), weights=fit.sample.subject_weight)
    pooled = ProductLimit.of(sets).at(times)
    if not pooled.all():
        warn(
            "The Kaplan-Meier curve is 0 at some of the times, so nothing varies there and the "
            "explained variation is NaN.",
            UndefinedScoreWarning,
        )
    total = pooled * (1 - pooled)
    return 1 - np.divide(within, total, out=np.where(pooled > 0, 1.0, np.nan), where=total > 0)
