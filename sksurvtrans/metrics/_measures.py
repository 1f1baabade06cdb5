"""Concordance, explained variation and calibration."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._checks import check_integer, check_number, check_probability, warn
from .._core.concordance import concordance
from .._core.product_limit import ProductLimit, weighted_quantiles
from .._data.target import check_length, read_groups, read_target, read_weights
from .._fitted import restore
from .._models.base import SurvivalModel
from .._models.curves import Curves, read_times
from .._results import Table
from .._typing import Array
from ..exceptions import InputError, UndefinedScoreWarning
from ._held_out import HeldOut, read_risk


def concordance_index(
    y: Any,
    risk: ArrayLike,
    *,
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
    sample_weight : array-like of shape (n_rows,), optional
        A pair counts by the product of its weights.
    strata : array-like of shape (n_rows,), optional
        Only rows with the same label are compared.

    Returns
    -------
    float
        NaN, with a warning, if no pair is comparable.
    """
    target, values = read_target(y), read_risk(risk, "risk")
    check_length("risk", len(values), len(target))
    weight = read_weights(sample_weight, len(target))
    kept = slice(None) if weight is None else weight > 0
    stratum = None if strata is None else read_groups(strata, "strata", len(target))[0][kept]
    risk_sets = target[kept].risk_sets(None if weight is None else weight[kept], stratum)
    return concordance(risk_sets, values[kept][risk_sets.order])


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
    fit = restore(model, X, y, sample_weight, cluster, SurvivalModel, "explained_variation")
    sets, estimator, times = fit.sample.risk_sets, fit.model, read_times(times)
    if sets.entry is not None and (sets.entry == 0).sum() <= fit.sample.subjects.max():
        raise InputError(
            "explained_variation averages over subjects followed from time 0, and does not cover "
            "delayed entry. For start/stop rows, fit with the subject as cluster=."
        )
    stratum = sets.stratum if fit.sample.encoding.strata else None
    curves = Curves(estimator._baseline, estimator._law, times, fit.prediction.eta, stratum)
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


def calibration_table(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    n_bins: int = 5,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Predicted against observed survival at a horizon, in bins of equal size.

    Parameters
    ----------
    model
        Any fitted estimator, pipeline or search that predicts survival curves.
    X, y, sample_weight
        Rows that were, ideally, held out from the fit.
    horizon : float
    n_bins : int, default=5
        Rows with equal predictions stay together, so there can be fewer.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row per bin: ``n``, the mean ``predicted`` survival, and Kaplan and Meier's ``observed``
        with its log-minus-log interval ``low`` to ``high``. These are NaN for a bin whose
        follow-up ends before the horizon.
    """
    held, at = HeldOut(model, X, y, sample_weight), np.array([check_number("horizon", horizon, 0)])
    z = special.ndtri(0.5 + check_probability("confidence_level", confidence_level) / 2)
    sets, predicted = held.risk_sets, held.survival(at)[:, 0]
    shares = np.arange(1, check_integer("n_bins", n_bins)) / n_bins
    bins = np.searchsorted(weighted_quantiles(predicted, sets.weight, shares), predicted)
    rows = []
    for label in np.unique(bins):
        members = np.flatnonzero(bins == label)
        part = sets.subset(members)
        curve = ProductLimit.of(part)
        observed, spread = curve.at(at)[0], np.nan
        if observed > 0 and part.unique_times[-1] < horizon:
            observed = np.nan
        if 0 < observed < 1:  # Greenwood's variance
            left, deaths = (v[curve.survival >= observed] for v in (curve.at_risk, curve.deaths))
            spread = np.exp(
                z * np.sqrt((deaths / (left * (left - deaths))).sum()) / -np.log(observed)
            )
        mean = np.average(predicted[members], weights=sets.weight[members])
        ends = np.exp(np.log(observed or np.nan) * np.array([spread, 1 / spread]))
        rows.append([part.weight.sum(), mean, observed, *ends])
    return Table(rows, columns=["n", "predicted", "observed", "low", "high"])
