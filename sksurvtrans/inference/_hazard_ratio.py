"""The hazard of some rows against one row."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import ANY_LIKELIHOOD, fitted_model
from .._analysis.wrappers import final_step
from .._base.checks import warn
from .._base.config import require_memory
from .._base.typing import Array
from .._data.arguments import read_times
from .._data.columns import Column
from .._data.text import category_key
from .._estimators.base import record_of
from .._likelihoods.baseline.covariance import BaselineCovariance
from .._likelihoods.distributions.errors import OddsRate
from .._likelihoods.distributions.log_gamma import LogGamma
from .._likelihoods.estimate import wald_columns
from .._numerics.linalg import blocks
from .._predict.contrasts import contrasts_over_time, estimable, risks_in
from .._predict.curve_error import CurveError
from .._record.record import Record
from .._results import Table
from ..exceptions import IdentifiabilityWarning, InputError


def hazard_ratio(
    model: Any,
    X: Any,
    reference: Any,
    *,
    times: ArrayLike | None = None,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """Compare the hazard of each row with that of one reference row.

    The intervals allow for all that was estimated: exponents, shapes, time-varying effects and
    links.

    Parameters
    ----------
    model
        A fitted estimator, or a pipeline or search that ends in one.
    X : array-like or DataFrame of shape (n_rows, n_columns)
    reference : array-like or DataFrame of shape (1, n_columns)
        It must be in the same stratum as the rows, as strata have unrelated baselines.
    times : array-like of shape (n_times,), optional
        Needed where the ratio changes with time: under a ``Varying`` term, and in a
        transformation or parametric model other than proportional hazards.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row per row of ``X``, and with ``times`` per row and then time: the ratio ``estimate``,
        the standard error ``se`` of its logarithm, and the interval ``low`` to ``high``. A ratio
        of which the data say nothing, such as that of a category without rows, is NaN. If
        interval-censored rows had all had the event by a time, the ratio then has no interval.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> model = CoxPH(terms=[Varying("pnodes", breaks=[730])]).fit(X, y)
    >>> ratios = hazard_ratio(model, X[:1].assign(pnodes=13), X[:1], times=[365, 1095])
    >>> ratios["estimate"].round(1).tolist()
    [1.6, 1.9]
    """
    record = record_of(fitted_model(model, ANY_LIKELIHOOD, "hazard_ratio"))
    if isinstance(reference, pd.Series):
        reference = reference.to_frame().T.infer_objects()
    elif np.ndim(reference) == 1:
        reference = [list(reference)] if isinstance(reference, list | tuple) else reference[None]
    tables = [record.read(final_step(model, rows)[1]) for rows in (X, reference)]
    if (count := tables[1].shape[0]) != 1:
        raise InputError(f"reference must be one row; got {count}. Select it, as in X.iloc[[0]].")
    rows, base = (record.encoding.matrix(table) for table in tables)
    strata, stratum = (record.encoding.stratum(table) for table in tables)
    if strata is not None and (strata != stratum).any():
        raise InputError(
            "Some rows are in another stratum than reference. Strata have unrelated baselines, so "
            "the model gives no hazard ratio between them."
        )
    if (j := record.encoding.frailty) is not None:
        groups = {category_key(label) for table in tables for label in _present(table.columns[j])}
        if len(groups) > 1:
            name = record.encoding.input_names[j]
            raise InputError(
                f"A hazard ratio compares rows with the same frailty. Give all the rows the "
                f"{name!r} of reference; the levels' own effects are in frailties_."
            )
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(rows))
    if times is None and (record.terms.periods is not None or not record.proportional):
        raise InputError("In this model a hazard ratio changes with time. Give times=.")
    grid = np.zeros(1) if times is None else read_times(times)
    require_memory(8 * len(rows) * len(grid), "These hazard ratios", "Ask for fewer with times=")
    with np.errstate(all="ignore"):
        if record.proportional and record.shape is None:
            log, se, df = contrasts_over_time(record, rows, base, grid)
        else:
            # A smooth baseline's ratio at time 0 is its limit, as in predict_hazard.
            at = np.maximum(grid, np.finfo(float).tiny)
            log, se, df = _through_baseline(record.on(at), rows, base, stratum, at)
        ends = wald_columns(log.ravel(), se.ravel(), confidence_level, df.ravel())
        ratios = np.exp([log.ravel(), ends["low"], ends["high"]])
    if count := np.isnan(log).sum():
        warn(
            f"{count} of these ratios are NaN, as the data of the fit say nothing of them. They "
            "rest on a coefficient that summary() marks as redundant: a category, a combination of "
            "categories or a period without rows to compare, or a collinear column.",
            IdentifiabilityWarning,
        )
    if times is not None:
        labels = index.to_flat_index()
        index = pd.MultiIndex.from_product([labels, grid], names=[labels.name or "row", "time"])
    return Table(
        {"estimate": ratios[0], "se": se.ravel(), "low": ratios[1], "high": ratios[2]}, index=index
    )


def _present(column: Column) -> list[Any]:
    codes, labels = column.factorize()
    return [labels[code] for code in np.unique(codes)]


def _through_baseline(
    record: Record, rows: Array, base: Array, stratum: Array | None, times: Array
) -> Array:
    """As `contrasts_over_time`, from the error distribution's hazard at ``eta + H(t)``."""
    baseline, distribution = record.steps, record.distribution
    stratum = np.zeros(1, dtype=int) if stratum is None else stratum
    steps = baseline.indices_of(stratum[0])
    if steps.start == steps.stop:
        raise InputError("This stratum had no event in the fit, so it has no hazard.")
    eta, jacobian = risks_in(record, np.vstack([rows, base]), None)
    covariance = BaselineCovariance(baseline, record.estimate.covariance)
    reached = baseline.time_indices(stratum, times)[0]
    time_indices = np.maximum(reached, steps.start)
    log_baseline = baseline.log_baseline[time_indices]
    if isinstance(distribution, OddsRate):
        # Before the first event the ratio is at its limit. The normal's has none.
        log_baseline[reached < 0] -= 40.0
    result = np.empty((3, len(rows), len(times)))
    for part in blocks(len(times), jacobian.size):
        x = eta[:, None] + log_baseline[part]
        log, slope = distribution.log_hazard(x)
        gradient = (jacobian[:, None] + baseline.gradient[time_indices[part]]) * slope[..., None]
        if record.shape is not None:
            assert isinstance(distribution, OddsRate | LogGamma)
            gradient[..., record.shape] += distribution.log_hazard_in_shape(x)
        log, slope, gradient = (each[:-1] - each[-1] for each in (log, slope, gradient))
        no_anchors, no_past = time_indices[:0], gradient[..., :0]
        error = CurveError(covariance, time_indices[part], no_anchors, slope, no_past, gradient)
        df = record.estimate.df(gradient.reshape(log.size, jacobian.shape[1]))
        result[:, :, part] = log, error.deviation, df.reshape(log.shape)
    # An infinite baseline is on its boundary, where the delta method says nothing.
    result[1][:, log_baseline == np.inf] = np.nan
    result[:2, ~estimable(record, rows, base)] = np.nan
    return result
