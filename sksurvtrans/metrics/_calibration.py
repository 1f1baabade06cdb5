"""Predicted against observed outcomes at a horizon, and the benefit of acting on predictions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._base.checks import check_integer, check_number, check_probability, listing, warn
from .._base.typing import Array
from .._numerics.log_log import log_log_limits
from .._results import Table
from .._risk_sets.censoring import CensoringWeights, up_to
from .._risk_sets.product_limit import weighted_quantiles
from ..exceptions import InputError, UndefinedScoreWarning
from ._held_out import HeldOut, read_risk
from ._horizon import AtHorizon
from ._recalibration import Recalibration, calibration_index


def calibration_table(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    cause: Any = None,
    n_bins: int = 5,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Predicted against observed survival at a horizon, in bins of equal size.

    Parameters
    ----------
    model, X, y, cause, sample_weight, cluster
        As for :func:`validate`. The rows were, ideally, held out from the fit.
    horizon : float
    n_bins : int, default=5
        Rows with equal predictions stay together, so there can be fewer.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row per bin: the weighted number ``n`` of subjects, the mean ``predicted`` survival, and
        Kaplan and Meier's ``observed`` with its log-minus-log interval ``low`` to ``high``. These
        are NaN for a bin whose follow-up ends before the horizon, and the interval is NaN for one
        within a single cluster. For a cause, these are its incidence and not survival.
        ``attrs["subjects"]`` lists the bins' unweighted numbers.
    """
    held = HeldOut(model, X, y, sample_weight, cause=cause, cluster=cluster, pooled=True)
    horizon = check_number("horizon", horizon, 0)
    z = special.ndtri(0.5 + check_probability("confidence_level", confidence_level) / 2)
    predicted = held.chances(np.array([horizon]))[1][:, 0]
    subjects = held.subjects(predicted)
    weight, units = subjects.weight, held.units(subjects)
    # Without clusters, a weight counts independent subjects.
    copies = np.bincount(units, weight) if cluster is None else np.ones(units.max() + 1)
    shares = np.arange(1, check_integer("n_bins", n_bins)) / n_bins
    bins = np.searchsorted(weighted_quantiles(predicted, weight, shares), predicted)
    rows, counts = [], []
    for label in np.unique(bins):
        members = np.flatnonzero(bins == label)
        weights = _among(held, members)
        observed, ends = 1 - weights.risk(horizon), np.full(2, np.nan)
        if horizon > up_to(weights.end):
            observed = np.nan
        if 0 < observed < 1 and np.ptp(units[members]):  # one cluster shows no variance
            sets = weights.sets
            influence = weights.influence(sets.event & (sets.time <= up_to(horizon)), horizon)
            totals = np.bincount(units[members[sets.order]], sets.weight * influence, len(copies))
            se = np.sqrt((totals**2 / copies).sum())
            ends = np.array(log_log_limits(np.array(observed), np.array(se), z))
        counts.append(len(np.unique(subjects.labels[members])))
        mean = np.average(predicted[members], weights=weight[members])
        rows.append([weight[members].sum(), mean, observed, *ends])
    table = Table(rows, columns=["n", "predicted", "observed", "low", "high"])
    table.attrs["subjects"] = counts
    if held.competing is not None:
        table.iloc[:, 1:] = 1 - table[["predicted", "observed", "high", "low"]].to_numpy()
        table.attrs["cause"] = held.cause
    return table


def calibration_curve(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    cause: Any = None,
    n_knots: int = 3,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    robust: bool = False,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """The observed risk by a horizon, as a smooth function of the predicted risk.

    It is a Cox regression on a natural cubic spline in ``log(-log(1 - risk))`` (Austin, Harrell
    and van Klaveren, 2020). For a cause, it is a censoring-weighted binomial regression on that.

    Parameters
    ----------
    model, X, y, horizon, cause, sample_weight, cluster, robust, confidence_level
        As for :func:`validate`.
    n_knots : int, default=3
        More make the curve more flexible; with 2 it is linear on that scale.

    Returns
    -------
    DataFrame
        A row for each percentile of the ``predicted`` risk, from the 1st to the 99th: the
        ``observed`` risk and its pointwise interval ``low`` to ``high``. ``attrs`` has the mean
        ``ici``, the median ``e50``, the 90th percentile ``e90`` and the largest ``emax`` of the
        rows' distances between the two.
    """
    z = special.ndtri(0.5 + check_probability("confidence_level", confidence_level) / 2)
    held = HeldOut(model, X, y, sample_weight, cause=cause, cluster=cluster, pooled=True)
    data = AtHorizon(held, horizon, robust)
    data.warn_of_fractional_weights()
    index = calibration_index(data)
    curve = Recalibration.fit(data, index, check_integer("n_knots", n_knots, 2))
    if np.isnan(curve.covariance).any():
        warn(
            "The predicted risks separate the events from the other rows, so the curve has no "
            "interval. Use fewer knots, or more rows.",
            UndefinedScoreWarning,
        )
    percent = np.arange(1, 100)
    points = weighted_quantiles(index, data.share, percent / 100)
    columns = {"predicted": weighted_quantiles(data.risk, data.share, percent / 100)}
    for name, shift in {"observed": 0.0, "low": -z, "high": z}.items():
        columns[name] = curve.risk(points, shift)
    table = Table(columns, index=pd.Index(percent, name="percentile"))
    gap = np.abs(curve.risk(index) - data.risk)
    summary = map(float, [data.share @ gap, *data.quantiles(gap, np.array([0.5, 0.9])), gap.max()])
    table.attrs.update(zip(["ici", "e50", "e90", "emax"], summary, strict=True))
    data.label(table)
    return table


def net_benefit(
    model: Any,
    X: Any,
    y: Any,
    horizon: float,
    thresholds: ArrayLike,
    *,
    cause: Any = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """The decision curve: the gain from treating those whose risk is above a threshold.

    It is the share of true positives, less that of false positives times the threshold's odds.
    The risk among the treated is their own Kaplan-Meier estimate (Vickers et al., 2008).

    Parameters
    ----------
    model, X, y, horizon, cause, sample_weight
        As for :func:`validate`.
    thresholds : array-like of shape (n_thresholds,)
        Risks from 0 up to, but not including, 1.

    Returns
    -------
    DataFrame
        A row per threshold: the net benefit of the ``model``, and that of ``treat_all``. Treating
        nobody has 0. It is NaN, with a warning, where the treated rows' follow-up ends too soon.
    """
    cuts = read_risk(thresholds if np.ndim(thresholds) else [thresholds], "thresholds")
    if not len(cuts) or cuts.min() < 0 or cuts.max() >= 1:
        raise InputError("thresholds must be risks of at least 0 and below 1, such as 0.2 for 20%.")
    data = AtHorizon(HeldOut(model, X, y, sample_weight, cause=cause, pooled=True), horizon)
    share, risk = np.zeros(len(cuts)), np.zeros(len(cuts))
    for k, cut in enumerate(cuts):
        if len(treated := np.flatnonzero(data.risk > cut)):
            weights, share[k] = _among(data.held, treated), data.share[treated].sum()
            risk[k] = weights.risk(data.horizon) if weights.covers(data.horizon) else np.nan
    if len(short := cuts[np.isnan(risk)]):
        warn(
            f"None of the rows above the threshold(s) {listing(short.round(4), 3)} is followed to "
            "the horizon, so the net benefit there is NaN.",
            UndefinedScoreWarning,
        )
    odds = cuts / (1 - cuts)
    table = Table(
        {
            "model": share * (risk - (1 - risk) * odds) + 0.0,
            "treat_all": data.observed - (1 - data.observed) * odds,
        },
        index=pd.Index(cuts, name="threshold"),
    )
    data.label(table)
    return table


def _among(held: HeldOut, rows: Array) -> CensoringWeights:
    sets = held.risk_sets.subset(rows)
    competing = None if held.competing is None else held.competing[rows][sets.order]
    return CensoringWeights(sets, competing)
