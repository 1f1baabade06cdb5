"""The average curve of the fit's subjects, and its area, had they all one value of a column."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._analysis.fitted import CURVES, Fitted, restore_maximum
from ..._analysis.wrappers import final_step
from ..._base.checks import check_number, check_probability, listing, warn
from ..._base.config import require_memory
from ..._base.typing import Array
from ..._data.arguments import read_times
from ..._data.columns import read_column, read_with_gaps
from ..._data.table import columns_of, locate, with_value
from ..._data.text import category_key, unified
from ..._likelihoods.estimate import wald_columns
from ..._predict.curve_warnings import (
    START_LATER,
    warn_of_biased_baseline,
    warn_of_horizon,
    warn_of_missing_follow_up,
)
from ..._predict.limits import survival_limits
from ..._record.record import Record
from ..._results import Table
from ...exceptions import AssumptionWarning, InputError
from .population import AreaUnder, StandardPopulation, SurvivalAt

MOST_VALUES = 10
"""A column of numbers with at most this many distinct ones is taken as categories."""


def standardized_survival(
    model: Any,
    X: Any,
    y: Any,
    column: str | int,
    *,
    times: ArrayLike,
    values: ArrayLike | None = None,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Average the subjects' curves with a column set to each of its categories, and compare those.

    This is the g-formula: curves that are adjusted for the model's other columns. The standard
    errors allow for the fit, and for the subjects being a sample. Under a frailty the curves are
    the population's.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator, or a pipeline or search that ends in one, and the data of its fit. A
        subject with several rows counts once, with the columns of its first: name the subjects
        with ``subject=`` of :func:`~sksurvtrans.make_target`.
    column : str or int
        A column of ``X``. It may select the strata.
    times : array-like of shape (n_times,)
    values : array-like, optional
        What to set it to; the first is the reference. By default its categories, or its
        distinct numbers if those are at most 10.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        By value and then time: ``estimate``, ``se``, and the log-minus-log interval ``low`` to
        ``high``. Then each difference from the reference, labelled like ``"yes - no"``, with a
        normal interval and a ``pvalue``. Before a curve's first event its interval runs from that
        event's lower limit to 1, and a difference has the widest that the two intervals allow.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> table = standardized_survival(CoxPH().fit(X, y), X, y, "horTh", times=[1825])
    >>> table.loc["yes - no", "estimate"].round(2).tolist()
    [0.11]
    """
    function, grid = "standardized_survival", read_times(times)
    fit = restore_maximum(model, X, y, sample_weight, cluster, CURVES, function)
    curve = SurvivalAt(grid)
    columns, labels = _standardize(fit, model, X, column, values, curve, confidence_level, function)
    distinct, position = np.unique(grid, return_inverse=True)
    codes = [np.repeat(range(len(labels)), len(grid)), np.tile(position, len(labels))]
    return Table(columns, pd.MultiIndex([labels, distinct], codes, names=[labels.name, "time"]))


def standardized_restricted_mean(
    model: Any,
    X: Any,
    y: Any,
    column: str | int,
    horizon: float,
    *,
    values: ArrayLike | None = None,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Compare the restricted mean survival times of a column's categories, adjusted for the rest.

    Each is the area under a curve of :func:`standardized_survival`, from 0 to the horizon (Chen
    and Tsiatis, 2001). The standard errors allow for the fit, and for the subjects being a sample.

    Parameters
    ----------
    model, X, y, column, values, confidence_level, sample_weight, cluster
        As for :func:`standardized_survival`.
    horizon : float
        Past the follow-up of a stratum a step curve is held, with a warning.

    Returns
    -------
    DataFrame
        A row for each value, and then for each difference from the reference, labelled like
        ``"yes - no"``: ``estimate``, ``se``, the normal interval ``low`` to ``high``, and for a
        difference its ``pvalue``. All but that are in the units of the times.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> table = standardized_restricted_mean(CoxPH().fit(X, y), X, y, "horTh", 1825)
    >>> round(table.loc["yes - no", "estimate"])
    124
    """
    function = "standardized_restricted_mean"
    horizon = check_number("horizon", horizon, 0, strict=True)
    fit = restore_maximum(model, X, y, sample_weight, cluster, CURVES, function)
    area = AreaUnder(horizon, smooth=fit.record.baseline.is_smooth)
    table = Table(*_standardize(fit, model, X, column, values, area, confidence_level, function))
    table.attrs["horizon"] = horizon
    return table


def _standardize(
    fit: Fitted,
    model: Any,
    X: Any,
    column: Any,
    values: Any,
    quantity: SurvivalAt | AreaUnder,
    confidence_level: float,
    function: str,
) -> tuple[dict[str, Array], pd.Index]:
    """The table's columns, and the labels of the values and of their differences."""
    record, confidence_level = fit.record, check_probability("confidence_level", confidence_level)
    record.require_errors()
    names, given = columns_of(X)
    (j,) = locate([column], names, "column")
    frailty = record.encoding.frailty
    if frailty is not None and record.encoding.input_names[frailty] == names[j]:
        raise InputError(f"{names[j]!r} has a Frailty, which these curves average out.")
    settings = _read_values(values, given[j], names[j], fit.sample.rows)
    require_memory(
        (2 * len(settings) + 6) * len(fit.sample.rows) * len(quantity.ends),
        "These standardized curves",
        "Ask for fewer with times=",
    )
    averages, bounds, centres = [], [], []
    strata: list[Any] = []
    with np.errstate(all="ignore"):
        population = StandardPopulation(fit, quantity, function)
        for value in settings:
            encoded, stratum = population.encode(final_step(model, with_value(X, j, value))[1])
            strata.append(stratum)
            centres.append(np.nansum(encoded, axis=0))
            averages.append(population.average(encoded, stratum))
            bounds.append(population.early_bound(encoded, stratum, confidence_level))
        averages += [average - averages[0] for average in averages[1:]]
        estimate = np.concatenate([average.estimate for average in averages])
        se = np.concatenate([population.deviation(average) for average in averages])

    warn_of_biased_baseline(record)
    stratum = np.unique(strata) if record.encoding.strata else None
    until, is_area = quantity.ends.max(initial=0.0), isinstance(quantity, AreaUnder)
    warn_of_missing_follow_up(record, stratum, until, past_end=not is_area, remedy=START_LATER)
    if is_area:
        warn_of_horizon(record, stratum, until)
    if population.enters_late:
        _warn_of_smoothed_early_effect(record, np.flatnonzero(np.ptp(centres, axis=0)), names[j])

    distribution, means = record.estimate.curve_distribution, slice(np.size(bounds))
    columns = wald_columns(estimate, distribution.scale * se, confidence_level, distribution.df)
    limits = np.clip([columns["low"][means], columns["high"][means]], 0.0, quantity.largest)
    if not is_area:
        limits = survival_limits(estimate[means], se[means], confidence_level, distribution)
    columns["low"][means], columns["high"][means], columns["pvalue"][means] = *limits, np.nan
    _bound_early_times(columns, np.array(bounds), quantity.largest)
    del columns["z"]
    labels = [*settings, *(f"{value} - {settings[0]}" for value in settings[1:])]
    index = pd.Index(labels, dtype=object, name=names[j])
    return {"estimate": estimate} | columns | {"se": se}, index


def _warn_of_smoothed_early_effect(record: Record, changed: Array, name: str) -> None:
    """For a cohort that mostly enters late, if the encoded columns that were ``changed`` have a
    penalised time-varying effect. The few early events cannot show whether that is biased."""
    if any(
        block.timing is not None
        and block.penalty_weights is not None
        and np.isin(block.inputs, changed).any()
        for block in record.terms.blocks
    ):
        warn(
            f"Most subjects enter after the first event, so the early times have few events, and "
            f"the time-varying effect of {name!r} is smoothed there towards its later values. "
            "Every curve passes through those times. If the effect is stronger early, the "
            "differences are biased towards 0 by more than their intervals allow. Fit with "
            f"strata={name!r}, which assumes nothing about its effect.",
            AssumptionWarning,
        )


def _bound_early_times(columns: dict[str, Array], bounds: Array, largest: float) -> None:
    """Put each value's `StandardPopulation.early_bound` into the table's columns, in place."""
    count, early = len(bounds), ~np.isnan(bounds)
    low, high, pvalue = (
        columns[name].reshape(2 * count - 1, -1) for name in ("low", "high", "pvalue")
    )
    low[:count][early], high[:count][early] = bounds[early], largest
    either = early[1:] | early[0]
    low[count:][either] = (low[1:count] - high[0])[either]
    high[count:][either] = (high[1:count] - low[0])[either]
    pvalue[count:][either] = np.nan


def _read_values(values: Any, given: Any, name: str, rows: Array) -> list[Any]:
    if values is None:
        read = unified(read_with_gaps(given, f"Column {name!r}"))
        codes, labels = read.factorize()
        known = rows if read.missing is None else rows[~read.missing[rows]]
        found = [labels[code] for code in np.unique(codes[known])]
        if not found:
            raise InputError(f"Column {name!r} has only missing values. Choose some with values=.")
        if read.labels is None and len(found) > MOST_VALUES:
            raise InputError(
                f"Column {name!r} has {len(found)} distinct numbers. Choose some with values=."
            )
        return found
    codes, labels = read_column(
        values if np.ndim(values) else [values], "values", dates=True
    ).factorize()
    found = [labels[code] for code in codes]
    if not found or len(set(map(category_key, found))) < len(found):
        raise InputError(f"values must list one or more different values; got [{listing(found)}].")
    return found
