"""The share of the variation in survival that a fit explains."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.fitted import CURVES_AND_RESIDUALS, restore
from .._base.checks import warn
from .._base.typing import Array
from .._data.arguments import read_times
from .._predict.row_curves import curves_at
from .._risk_sets.product_limit import ProductLimit
from ..exceptions import InputError, UndefinedScoreWarning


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
    fit = restore(
        model,
        X,
        y,
        sample_weight,
        cluster,
        CURVES_AND_RESIDUALS._replace(independent=True, smooth=True),
        "explained_variation",
    )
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
