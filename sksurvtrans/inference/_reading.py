"""What a spline link says about each column: Huang and Liu, section 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from .._analysis.fitted import SPLINE_LINK, Fitted, restore
from .._base.checks import check_number
from .._base.typing import Array
from .._models.estimate import wald_columns
from .._models.spline_link.fitting import link_of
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
        A row per coefficient: ``effect``, ``se``, ``low``, ``high``, ``z`` and ``pvalue``. A column
        with a power, a spline or an offset has none: see :func:`column_contrast`.
    """
    fit = _restore_link(model, X, y, sample_weight, cluster, "average_effects")
    record, link, additive = fit.record, link_of(fit.record), fit.additive
    terms, theta = record.terms, record.theta
    inner, turns = link.inner(terms, theta), link.turns(terms)
    index = additive.inner(inner)
    splines, bend = (
        link.derivatives(index.eta, 1),
        link.coef(theta) @ link.derivatives(index.eta, 2),
    )
    slope, slope_variance = _population_mean(fit, link.coef(theta) @ splines)
    share = fit.sample.subject_weight / fit.sample.subject_weight.sum()
    if (finer := record.finer) is not None:
        slope_variance += (share @ link_of(finer).slope(terms, additive, finer.theta) - slope) ** 2

    coef, jacobian = terms.coefficients(inner)
    gradient = np.outer(coef, np.append((share * bend) @ index.jacobian() @ turns, splines @ share))
    gradient[:, : turns.shape[1]] += slope * jacobian @ turns
    se = np.sqrt(record.estimate.variances(gradient) + slope_variance * coef**2)
    wald = wald_columns(slope * coef, np.where(terms.active, se, np.nan), confidence_level)
    shaped = {block.label for block in terms.blocks if block.replaces or not block.listed}
    table = pd.DataFrame({"effect": slope * coef} | wald, index=terms.names)
    return Table(table[[label not in shaped for label in terms.labels]])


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
    encoding, record = fit.sample.encoding, fit.record
    j = encoding.locate_one(column, "column")
    if np.shape(values) != (2,) or not (encoding.is_numeric(j) or tuple(values) == (0, 1)):
        raise InputError(f"values must be two numbers, and (0, 1) for a level; got {values!r}.")
    before, after = (check_number("values", value) for value in values)
    if not any(j in record.terms.inputs_of(k) for k in np.flatnonzero(record.terms.active)):
        raise InputError(f"Column {encoding.names[j]!r} has no coefficient in this fit.")

    def rows_at(value: float) -> Array:
        raw = np.array(fit.sample.design.given())
        raw[:, np.equal(encoding.source, encoding.source[j])] = 0.0
        raw[:, j] = value
        return raw

    start, end = rows_at(before), rows_at(after)
    first, second = record.predict(start), record.predict(end)
    ratios, gradient = second.eta - first.eta, second.jacobian() - first.jacobian()
    gap = np.zeros(len(ratios))
    if (finer := record.finer) is not None:
        gap = finer.predict(end).eta - finer.predict(start).eta - ratios
    se = np.sqrt(record.estimate.variances(gradient) + gap**2)
    by_row = wald_columns(ratios, se, confidence_level)
    subjects = pd.DataFrame(
        {
            "index": record.link.index(record.terms, record.design(start), record.theta),
            "log_hazard_ratio": ratios,
        }
        | {name: by_row[name] for name in ("se", "low", "high")},
        index=fit.sample.rows,
    )
    average, variance = _population_mean(fit, ratios)
    variance += _population_mean(fit, gap)[0] ** 2
    mean_gradient = np.average(gradient, axis=0, weights=fit.sample.subject_weight)
    se = np.sqrt(fit.record.estimate.variances(mean_gradient[None]) + variance)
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
    cox, coef = (values * ~fit.record.terms.fixed for values in (fit.cox_coef(), fit.record.coef))
    along = cox @ coef
    return float(np.degrees(np.arctan2(linalg.norm(cox - along * coef), abs(along))))


def _restore_link(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, function: str
) -> Fitted:
    fit = restore(model, X, y, sample_weight, cluster, SPLINE_LINK, function)
    if not fit.record.terms.active.any():
        raise InputError(f"{function} needs a direction, but no column has a coefficient.")
    return fit


def _population_mean(fit: Fitted, values: Array) -> tuple[float, float]:
    """The mean over subjects, and its variance from the sampling of the subjects."""
    weight = fit.sample.subject_weight
    mean = np.average(values, weights=weight)
    if fit.units is None:
        spread = weight @ (values - mean) ** 2
    else:
        spread = (np.bincount(fit.units, weight * (values - mean)) ** 2).sum()
    return float(mean), float(spread / weight.sum() ** 2)
