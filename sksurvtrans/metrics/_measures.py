"""Concordance and calibration."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._base.checks import check_integer, check_number, check_probability
from .._core.concordance import concordance
from .._core.product_limit import ProductLimit, weighted_quantiles
from .._data.alignment import warn_if_misaligned
from .._data.target import check_length, read_groups, read_target, read_weights
from .._results import Table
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
    warn_if_misaligned(y=y, risk=risk, sample_weight=sample_weight, strata=strata)
    target, values = read_target(y), read_risk(risk, "risk")
    check_length("risk", len(values), len(target))
    weight = read_weights(sample_weight, len(target))
    kept = slice(None) if weight is None else weight > 0
    stratum = None if strata is None else read_groups(strata, "strata", len(target))[0][kept]
    risk_sets = target[kept].risk_sets(None if weight is None else weight[kept], stratum)
    return concordance(risk_sets, values[kept][risk_sets.order])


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
