"""What a spline link says about each column: Huang and Liu, section 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from .._analysis.fitted import Fitted, restore
from .._base.checks import check_number
from .._base.typing import Array
from .._models.base import SurvivalModel
from .._models.estimate import wald_columns
from .._models.spline_link.estimator import SplineLinkPH
from .._results import Report, Table
from ..exceptions import InputError


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ColumnContrast(Report):
    """The result of :func:`column_contrast`.

    Attributes
    ----------
    column : str
    values : pair of floats
    subjects : DataFrame
        A row per row of positive weight, by position in ``X``: the ``index`` at the first value,
        and ``log_hazard_ratio`` with its ``se``, ``low`` and ``high``.
    average, se, low, high, pvalue : float
        The log hazard ratio averaged over the population, and its Wald interval and test.
    """

    column: str
    values: tuple[float, float]
    subjects: pd.DataFrame
    average: float
    se: float
    low: float
    high: float
    pvalue: float

    def _title(self) -> str:
        return f"Log hazard ratio of {self.column} from {self.values[0]:g} to {self.values[1]:g}"

    def _facts(self) -> dict[str, Any]:
        ratios = self.subjects["log_hazard_ratio"]
        return {
            "average": self.average,
            "standard error": self.se,
            "interval": f"{self.low:.4g} to {self.high:.4g}",
            "p-value": self.pvalue,
            "range over subjects": f"{ratios.min():.4g} to {ratios.max():.4g}",
        }


def average_effects(
    model: Any,
    X: Any,
    y: Any,
    *,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Average each column's slope of the log hazard over the population.

    These read like Cox coefficients, and are those for a straight link. Their standard errors
    include the sampling of the covariates.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row per coefficient: ``effect``, ``se``, ``low``, ``high``, ``z`` and ``pvalue``.
    """
    fit = _restore_link(model, X, y, sample_weight, cluster, "average_effects")
    index, columns = fit.model._index, fit.sample.design.select(fit.model._active)
    knots, m = index.predictor(columns), len(index.frame) - 1
    splines, link = knots.derivatives(1), fit.model._estimate.theta[m:]
    bend = link @ knots.derivatives(2)
    slope, slope_variance = _population_mean(fit, link @ splines)
    share = fit.sample.subject_weight / fit.sample.subject_weight.sum()
    if (finer := fit.model._finer()) is not fit.model:
        slopes = finer._estimate.theta[m:] @ finer._index.predictor(columns).derivatives(1)
        slope_variance += (share @ slopes - slope) ** 2

    linear = fit.model._report_linear(index.frame[:, 0])
    gradient = np.outer(linear.values, np.append(knots.tangent @ (share * bend), splines @ share))
    gradient[:, :m] += slope * linear.jacobian @ index.frame[:, 1:]
    se = np.sqrt(fit.model._estimate.variances(gradient) + slope_variance * linear.values**2)
    effect = slope * linear.values
    wald = wald_columns(effect, np.where(linear.without_error, np.nan, se), confidence_level)
    return Table({"effect": effect} | wald, index=linear.names)


def column_contrast(
    model: Any,
    X: Any,
    y: Any,
    column: str | int,
    *,
    values: tuple[float, float] = (0.0, 1.0),
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> ColumnContrast:
    """The log hazard ratio of a change in one column, per subject and on average (equation 7).

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.
    column : str or int
        A numeric column; or a level such as ``"grade=III"``, which is set against the reference.
    values : pair of floats, default=(0, 1)
        A numeric column goes from the first to the second.
    confidence_level : float, default=0.95

    Returns
    -------
    ColumnContrast
    """
    fit = _restore_link(model, X, y, sample_weight, cluster, "column_contrast")
    encoding, estimator = fit.sample.encoding, fit.model
    j = encoding.locate_one(column, "column")
    if np.shape(values) != (2,) or not (encoding.is_numeric(j) or tuple(values) == (0, 1)):
        raise InputError(f"values must be two numbers, and (0, 1) for a level; got {values!r}.")
    before, after = (check_number("values", value) for value in values)
    if not estimator._active[j]:
        raise InputError(f"Column {encoding.names[j]!r} has no coefficient in this fit.")

    def rows_at(value: float) -> Array:
        raw = np.array(fit.sample.design.raw())
        raw[:, np.equal(encoding.source, encoding.source[j])] = 0.0
        raw[:, j] = value
        return raw

    start, end = rows_at(before), rows_at(after)
    first, second = estimator._predict_design(start), estimator._predict_design(end)
    ratios, gradient = second.eta - first.eta, second.jacobian() - first.jacobian()
    gap = np.zeros(len(ratios))
    if (finer := estimator._finer()) is not estimator:
        gap = finer._predict_design(end).eta - finer._predict_design(start).eta - ratios
    se = np.sqrt(estimator._estimate.variances(gradient) + gap**2)
    by_row = wald_columns(ratios, se, confidence_level)
    subjects = pd.DataFrame(
        {"index": start @ estimator.coef_, "log_hazard_ratio": ratios}
        | {name: by_row[name] for name in ("se", "low", "high")},
        index=fit.sample.rows,
    )
    average, variance = _population_mean(fit, ratios)
    variance += _population_mean(fit, gap)[0] ** 2
    mean_gradient = np.average(gradient, axis=0, weights=fit.sample.subject_weight)
    se = np.sqrt(fit.model._estimate.variances(mean_gradient[None]) + variance)
    overall = wald_columns(np.array([average]), se, confidence_level)
    return ColumnContrast(
        column=encoding.names[j],
        values=(before, after),
        subjects=Table(subjects.sort_index()),
        average=average,
        **{name: float(overall[name][0]) for name in ("se", "low", "high", "pvalue")},
    )


def cox_angle(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> float:
    """The angle between the fitted direction and Cox's, in the columns' own units.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.

    Returns
    -------
    float
        In degrees, from 0 to 90, as a direction's sign is arbitrary.
    """
    fit = _restore_link(model, X, y, sample_weight, cluster, "cox_angle")
    cox = fit.cox_coef()
    along = cox @ fit.model.coef_
    return float(np.degrees(np.arctan2(linalg.norm(cox - along * fit.model.coef_), abs(along))))


def _restore_link(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, function: str
) -> Fitted[SplineLinkPH]:
    fit = restore(model, X, y, sample_weight, cluster, SplineLinkPH, function)
    if not fit.model._active.any():
        raise InputError(f"{function} needs a direction, but no column has a coefficient.")
    return fit


def _population_mean(fit: Fitted[SurvivalModel], values: Array) -> tuple[float, float]:
    """The mean over subjects, and its variance from the sampling of the subjects."""
    weight = fit.sample.subject_weight
    mean = np.average(values, weights=weight)
    if fit.units is None:
        spread = weight @ (values - mean) ** 2
    else:
        spread = (np.bincount(fit.units, weight * (values - mean)) ** 2).sum()
    return float(mean), float(spread / weight.sum() ** 2)
