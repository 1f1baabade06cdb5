"""What a spline link says about each column: Huang and Liu, section 3."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import SPLINE_LINK, Fitted, restore
from .._analysis.wrappers import final_step
from .._base.checks import check_number, check_probability, warn
from .._base.typing import Array
from .._likelihoods.estimate import wald_columns
from .._links.spline.fitting import link_of
from .._numerics.linalg import blocks
from .._predict.curves import grouped
from .._predict.row_curves import curves_of
from .._record.record import Record
from .._results import Report, Table
from ..exceptions import AssumptionWarning, InputError

# The grid of the binned kernel estimate, which is fine enough to add next to no error.
_BINS_PER_BANDWIDTH = 32


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ColumnContrast(Report):
    """The result of :func:`column_contrast`.

    Attributes
    ----------
    column : str
    values : pair of floats
    subjects : DataFrame
        A row per row of positive weight, by position in ``X`` or in the population: the ``index``
        at the first value, and ``log_hazard_ratio`` with its ``se``, ``low`` and ``high``.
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
    population: Any = None,
    quantile: float | None = None,
    horizon: float | None = None,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Average each column's slope of the log hazard, or of a quantile, over a population.

    Those of the log hazard read like Cox coefficients, and are those for a linear link. The
    standard errors include the sampling of the covariates.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.
    population : array-like or DataFrame, optional
        Rows with the columns of ``X``, taken as an independent sample. By default the fit's.
    quantile : float, optional
        Give the slopes of this quantile of the event time, as in ``predict_quantile``: 0.5 is the
        median. They are in units of time, and positive for a later event.
    horizon : float, optional
        Caps the quantile, so that a row whose quantile is later has the slope 0. By default the
        last event time, with a warning if that caps over 5% of the population.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row per coefficient: ``effect``, ``se``, ``low``, ``high``, ``z`` and ``pvalue``. A column
        with a power, a spline or an offset has none: see :func:`column_contrast`.
    """
    fit = restore_link(model, X, y, sample_weight, cluster, "average_effects")
    record, link, rows = fit.record, link_of(fit.record), AveragedRows.of(fit, model, population)
    smooth = _read_quantile(fit, rows, quantile, horizon)
    terms, theta, share = record.terms, record.theta, rows.share
    prediction, additive = record.predict(rows.encoded), terms.bind(record.design(rows.encoded))
    inner, turns = link.inner(terms, theta), link.turns(terms)
    index = additive.inner(inner)
    splines = link.derivatives(index.eta, 1)
    slopes = link.coef(theta) @ splines
    curvatures = link.coef(theta) @ link.derivatives(index.eta, 2)

    # The effects are the coefficients times one mean: of the link's slope, times a factor by row.
    found = None if smooth is None else smooth.slopes(record, rows, share * slopes)
    factor = 1.0 if found is None else found.first
    slope, variance = rows.mean(slopes * factor)
    on_theta = np.append(
        (share * factor * curvatures) @ index.jacobian() @ turns, splines @ (share * factor)
    )
    shared = np.zeros(len(theta))  # the covariance of the baseline error with the parameters
    if found is not None:
        on_theta += (share * slopes * found.second) @ prediction.jacobian()
        on_theta += found.on_baseline @ record.steps.gradient
        variance += (
            fit.by_unit(fit.point.baseline_influence(found.on_baseline[:, None])) ** 2
        ).sum()
        if record.steps.cross is not None:
            shared = found.on_baseline @ record.steps.cross

    def mean_slope(other: Record) -> Array:
        factors = 1.0 if smooth is None else smooth.slopes(other, rows, share).first
        return share @ (factors * link_of(other).slope(terms, additive, other.theta))

    variance += float(record.allowance(mean_slope)) ** 2
    coef, jacobian = terms.coefficients(inner)
    gradient = np.outer(coef, on_theta)
    gradient[:, : turns.shape[1]] += slope * jacobian @ turns
    total = (
        record.estimate.variances(gradient) + variance * coef**2 + 2 * coef * (gradient @ shared)
    )
    se = np.where(terms.active, np.sqrt(np.maximum(total, 0.0)), np.nan)
    wald = wald_columns(slope * coef, se, confidence_level, record.estimate.df(gradient))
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
    population: Any = None,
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
        A numeric column; or a category such as ``"grade=III"``, compared with the reference.
    values : pair of floats, default=(0, 1)
        A numeric column goes from the first to the second.
    population : array-like or DataFrame, optional
        The subjects, as for :func:`average_effects`.
    confidence_level : float, default=0.95

    Returns
    -------
    ColumnContrast
    """
    fit = restore_link(model, X, y, sample_weight, cluster, "column_contrast")
    encoding, record = fit.sample.encoding, fit.record
    j = encoding.locate_one(column, "column")
    if np.shape(values) != (2,) or not (encoding.is_numeric(j) or tuple(values) == (0, 1)):
        raise InputError(f"values must be two numbers, and (0, 1) for a level; got {values!r}.")
    before, after = (check_number("values", value) for value in values)
    if not any(j in record.terms.inputs_of(k) for k in np.flatnonzero(record.terms.active)):
        raise InputError(f"Column {encoding.names[j]!r} has no coefficient in this fit.")

    rows = AveragedRows.of(fit, model, population)

    def rows_at(value: float) -> Array:
        raw = rows.encoded.copy()
        raw[:, np.equal(encoding.source, encoding.source[j])] = 0.0
        raw[:, j] = value
        return raw

    start, end = rows_at(before), rows_at(after)
    first, second = record.predict(start), record.predict(end)
    ratios, gradient = second.eta - first.eta, second.jacobian() - first.jacobian()

    def each_and_mean(other: Record) -> Array:
        each = other.predict(end).eta - other.predict(start).eta
        return np.append(each, rows.share @ each)

    bias = np.zeros(len(ratios) + 1) + record.allowance(each_and_mean)
    se = np.sqrt(record.estimate.variances(gradient) + bias[:-1] ** 2)
    by_row = wald_columns(ratios, se, confidence_level, record.estimate.df(gradient))
    index = record.link.index(record.terms, record.design(start), record.theta)
    subjects = pd.DataFrame({"index": index, "log_hazard_ratio": ratios} | by_row, rows.positions)
    average, variance = rows.mean(ratios)
    variance += bias[-1] ** 2
    gradient = rows.share[None] @ gradient
    se = np.sqrt(record.estimate.variances(gradient) + variance)
    overall = wald_columns(np.array([average]), se, confidence_level, record.estimate.df(gradient))
    return ColumnContrast(
        column=encoding.names[j],
        values=(before, after),
        subjects=Table(subjects.drop(columns=["z", "pvalue"]).sort_index()),
        average=average,
        **{name: float(overall[name][0]) for name in ("se", "low", "high", "pvalue")},
    )


def restore_link(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, function: str
) -> Fitted:
    fit = restore(model, X, y, sample_weight, cluster, SPLINE_LINK, function)
    if not fit.record.terms.active.any():
        raise InputError(f"{function} needs a direction, but no column has a coefficient.")
    return fit


@dataclass(frozen=True)
class AveragedRows:
    """Encoded rows, with their ``positions`` as given and any ``units`` that were sampled whole."""

    encoded: Array
    stratum: Array | None
    weight: Array
    positions: Array
    units: Array | None = None

    @classmethod
    def of(cls, fit: Fitted, model: Any, population: Any) -> "AveragedRows":
        sample, encoding = fit.sample, fit.record.encoding
        if population is None:
            raw, stratum = np.asarray(sample.design.given()), sample.risk_sets.stratum
            return cls(raw, stratum, sample.subject_weight, sample.rows, fit.units)
        table = fit.record.read(final_step(model, population)[1])
        encoded = encoding.matrix(table)
        return cls(encoded, encoding.stratum(table), np.ones(len(encoded)), np.arange(len(encoded)))

    @property
    def share(self) -> Array:
        return self.weight / self.weight.sum()

    def mean(self, values: Array) -> tuple[float, float]:
        """The mean over subjects, and its variance from the sampling of the subjects."""
        mean = self.share @ values
        if self.units is None:
            spread = self.weight @ (values - mean) ** 2
        else:
            spread = (np.bincount(self.units, self.weight * (values - mean)) ** 2).sum()
        return float(mean), float(spread / self.weight.sum() ** 2)


class QuantileSlopes(NamedTuple):
    """The ``first`` and ``second`` derivatives of each row's quantile in its log risk.

    ``on_baseline`` is the derivative of a weighted sum of the first in ``H`` at each event time.
    """

    first: Array
    second: Array
    on_baseline: Array


@dataclass(frozen=True)
class SmoothQuantile:
    """A kernel-smoothed quantile of the event time.

    The quantile is the time that ``eta + H(t)`` spends below a ``threshold``, up to the
    ``horizon``. That is a step function of ``eta``, and smoothing the threshold by a normal kernel
    gives it derivatives.
    """

    threshold: float
    horizon: float
    bandwidth: float

    def slopes(self, record: Record, rows: AveragedRows, weight: Array) -> QuantileSlopes:
        baseline, width = record.steps, self.bandwidth
        wanted = (self.threshold - record.predict(rows.encoded).eta) / width
        first, second = np.zeros((2, len(wanted)))
        on_baseline = np.zeros(len(baseline.time))
        stratum = np.zeros(len(wanted), dtype=np.intp) if rows.stratum is None else rows.stratum
        for label, members in grouped(stratum):
            time_indices = baseline.indices_of(label)
            spans = np.diff(
                np.minimum(baseline.time[time_indices], self.horizon), append=self.horizon
            )
            # Event times with nearly the same H are binned, so the work is linear in the rows.
            scaled = baseline.log_baseline[time_indices] / width
            group = np.unique(np.floor(scaled * _BINS_PER_BANDWIDTH), return_inverse=True)[1]
            total = np.bincount(group, spans)
            centres = np.bincount(group, spans * scaled) / np.maximum(total, 1e-300)
            for part in blocks(len(members), len(centres)):
                some = members[part]
                z = wanted[some, None] - centres
                kernel = np.exp(-(z**2) / 2) / (-np.sqrt(2 * np.pi) * width)
                first[some] = kernel @ total
                kernel *= z / width
                second[some] = kernel @ total
                on_baseline[time_indices] += spans * (weight[some] @ kernel)[group]
        return QuantileSlopes(first, second, on_baseline)


def _read_quantile(
    fit: Fitted, rows: AveragedRows, quantile: Any, horizon: Any
) -> SmoothQuantile | None:
    if quantile is None:
        if horizon is not None:
            raise InputError("horizon caps a quantile. Pass quantile= too, or leave it out.")
        return None
    record, sets, q = fit.record, fit.sample.risk_sets, check_probability("quantile", quantile)
    if horizon is None:
        horizon = sets.event_times.max()
        late = rows.share @ np.isinf(curves_of(record, rows.encoded, rows.stratum).quantile(q))
        if late > 0.05:
            warn(
                f"For {late:.0%} of the population the {q:g} quantile comes after the follow-up, "
                "and its slope counts as 0. Lower quantile=, or choose the cap with horizon=.",
                AssumptionWarning,
            )
    elif not 0 < check_number("horizon", horizon) <= sets.time.max():
        raise InputError(
            f"horizon must be above 0, and at most the last follow-up time, {sets.time.max():g}; "
            f"got {horizon!r}."
        )
    events = sets.total_deaths / (1.0 if fit.units is None else fit.sample.weight_inflation)
    # The bandwidth is a rule of thumb. It shrinks faster than the usual power of -1/5, so that the
    # smoothing bias is small beside the standard error, and is at most 0.5.
    return SmoothQuantile(np.log(-np.log1p(-q)), float(horizon), max(events, 8.0) ** (-1 / 3))
