"""Residuals."""

from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import RESIDUALS, Fitted, restore
from .._base.checks import check_choice
from .._base.typing import Array
from .._likelihoods.features import Feature
from .._likelihoods.frailty.likelihood import fitted_effects
from .._likelihoods.parametric.point import ParametricPoint
from .._numerics.linalg import scale_rows
from .._results import Table
from ..exceptions import InputTypeError

_KINDS = ("martingale", "deviance", "score", "schoenfeld", "scaled-schoenfeld", "dfbeta")


def residuals(
    model: Any,
    X: Any,
    y: Any,
    kind: str = "martingale",
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Array | pd.DataFrame:
    """Residuals in the order of the rows given, following the fit's method for ties.

    As in R, only dfbeta is multiplied by the row's weight. A row of weight 0 takes no part in
    the fit: its residuals are 0, and it has no Schoenfeld residual.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit.
    kind : {"martingale", "deviance", "score", "schoenfeld", "scaled-schoenfeld", "dfbeta"}
        A :class:`~sksurvtrans.TransformationModel` has the first two, and a parametric model all
        but Schoenfeld's. dfbeta is about how much lower each estimate would be without the row. A
        scaled Schoenfeld residual estimates the parameters at its event's time. For an event in an
        interval, the first two use the mean of its cumulative hazard there (Farrington, 2000).

    Returns
    -------
    ndarray or DataFrame
        A vector for the first two kinds. Otherwise a column per row of ``covariance_``, NaN where
        that was not estimated, indexed by position in ``X``; the Schoenfeld kinds have only the
        rows with an event.
    """
    check_choice("kind", kind, _KINDS)
    fit = restore(model, X, y, sample_weight, cluster, RESIDUALS, "residuals")
    with np.errstate(all="ignore"):
        if kind in ("martingale", "deviance"):
            return _in_given_order(fit, _by_row(fit, kind))
        likelihood = fit.record.likelihood
        has_scores = likelihood.offers(Feature.SCORE_RESIDUALS)
        if not (likelihood.offers(Feature.RISK_SETS) if "schoenfeld" in kind else has_scores):
            more = ", and 'score' and 'dfbeta'" if has_scores else ""
            raise InputTypeError(
                f"kind={kind!r} needs a proportional hazards model that is fitted by partial "
                f"likelihood; a {fit.record.owner} has 'martingale' and 'deviance' residuals{more}."
            )
        return by_parameter(fit, kind)


def _by_row(fit: Fitted, kind: str) -> Array:
    sets, record = fit.sample.risk_sets, fit.record
    if record.likelihood.offers(Feature.RISK_SETS):
        expected = fit.likelihood.expected
    elif record.baseline.is_smooth:
        expected = cast(ParametricPoint, fit.point).expected_events()
    else:
        log_baseline, first = (
            record.steps.log_baseline,
            np.searchsorted(sets.event_time_stratum, sets.stratum),
        )
        until, since = (
            fit.prediction.eta + np.where(end > first, log_baseline[end - 1], -np.inf)
            for end in (sets.stop, sets.start)
        )
        expected = record.distribution.cumulative(until) - record.distribution.cumulative(since)
    martingale = sets.event - expected
    if kind == "martingale":
        return martingale
    deviance = -2 * (martingale + np.where(sets.event, np.log(np.maximum(expected, 1e-300)), 0.0))
    return np.sign(martingale) * np.sqrt(np.maximum(deviance, 0.0))


def by_parameter(fit: Fitted, kind: str) -> Table:
    sets, reported = fit.sample.risk_sets, fit.record.reported
    bread, smooth = fit.record.estimate.bread, fit.record.baseline.is_smooth
    effects = None if smooth else fitted_effects(fit.likelihood)
    if effects is not None and kind == "scaled-schoenfeld":  # these take the frailties as known
        coupling, response = effects.response(fit.jacobian)
        bread = np.linalg.solve(np.eye(len(bread)) - bread @ coupling.T @ response, bread)
    influence = bread @ reported.jacobian.T
    if smooth:
        point = fit.point
        parts = point.score_parts()[: len(sets)] if kind == "dfbeta" else point.residuals().scores
        scores, rows = scale_rows(parts, 1 / sets.weight), None
    elif kind in ("score", "dfbeta"):
        scores, rows = fit.likelihood.score_residuals(fit.jacobian), None
    else:
        scores, rows = fit.likelihood.schoenfeld(fit.jacobian), fit.sample.rows[sets.event_rows]
    size = np.abs(reported.jacobian).max(axis=1, initial=0.0)
    if kind == "dfbeta":
        if effects is not None:
            moved = effects.by_row(effects.response(fit.jacobian)[1])
            scores += fit.likelihood.score_residuals(moved)
        values = scale_rows(scores, sets.weight) @ influence
    elif kind == "scaled-schoenfeld":
        values = reported.values + sets.total_deaths * scores @ influence
    else:
        balanced = np.nan_to_num(reported.jacobian / size[:, None])
        values = scores @ np.linalg.pinv(balanced) / size
    values[:, size == 0] = np.nan
    if kind in ("dfbeta", "scaled-schoenfeld"):
        values[:, reported.without_error] = np.nan
    if rows is None:
        return Table(_in_given_order(fit, values), columns=reported.names)
    order = np.argsort(rows)
    return Table(values[order], index=rows[order], columns=reported.names)


def _in_given_order(fit: Fitted, values: Array) -> Array:
    result = np.zeros((fit.sample.n_given, *values.shape[1:]))
    result[fit.sample.rows] = values
    return result
