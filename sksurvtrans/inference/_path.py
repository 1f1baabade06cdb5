"""A subject's curve along start/stop rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import CURVES, fitted_model
from .._analysis.wrappers import final_step
from .._base.checks import check_probability, listing
from .._base.typing import Array
from .._data.arguments import check_length, read_groups, read_times, warn_if_misaligned
from .._data.targets.fields import subject_field
from .._data.targets.single import read_target
from .._estimators.base import record_of
from .._predict.curve_warnings import warn_of_biased_baseline, warn_of_missing_follow_up
from .._predict.curves import grouped
from .._predict.limits import survival_limits
from .._predict.row_curves import Rows
from .._predict.spells import Spells
from .._record.record import Record
from .._results import Table
from .._risk_sets.times import reach
from ..exceptions import InputError


def path_survival(
    model: Any,
    X: Any,
    y: Any,
    *,
    times: ArrayLike | None = None,
    subject: ArrayLike | None = None,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """Predict the curve of a subject whose columns, or stratum, change with time.

    It is a chance of survival only if the path could be known in advance, as for a planned
    treatment or the season. A marker that is measured on the living is not such a path.

    Parameters
    ----------
    model
        A fitted estimator, or a pipeline or search that ends in one.
    X : array-like or DataFrame of shape (n_rows, n_columns)
    y : structured array of shape (n_rows,)
        Each row holds on ``(entry, time]``: see :func:`~sksurvtrans.make_target`. The events are
        not used. A subject's rows must leave no gap, and its curve is 1 at its first entry.
    times : array-like of shape (n_times,), optional
        By default the fit's event times along the path, and its end. Past that all is NaN.
    subject : array-like of shape (n_rows,), optional
        Labels, if the rows are of more than one. By default, those that ``y`` names.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        By time, or by subject and then time: ``estimate``, ``se``, and the log-minus-log interval
        ``low`` to ``high``.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> from sksurvtrans import make_target
    >>> X, y = load_gbsg2()
    >>> rows = X.iloc[[0, 0]].assign(horTh=["no", "yes"])
    >>> spans = make_target(entry=[0, 365], time=[365, 1825], event=[False, False])
    >>> path_survival(CoxPH().fit(X, y), rows, spans, times=[1825])["estimate"].round(2).tolist()
    [0.58]
    """
    record = record_of(fitted_model(model, CURVES, "path_survival"))
    record.require_errors()
    confidence_level = check_probability("confidence_level", confidence_level)
    table, target = record.read(final_step(model, X)[1]), read_target(y)
    n = len(target)
    check_length("X", table.shape[0], n)
    warn_if_misaligned(X=table, y=y, subject=subject)
    grid = None if times is None else read_times(times)
    if subject is None and target.subject is not None and np.ptp(target.subject):
        subject = subject_field(y)
    codes, labels = read_groups(np.zeros(n) if subject is None else subject, "subject", n)
    rows, entry = Rows.of(record, table), np.zeros(n) if target.entry is None else target.entry
    tables = {}
    for code, members in grouped(codes):
        members = members[np.argsort(entry[members], kind="stable")]
        path = rows.take(members), entry[members], target.time[members]
        whose = "The rows" if subject is None else f"Subject {listing([labels[code]])}'s rows"
        _check_path(record, *path, whose)
        tables[labels[code]] = _curve(record, *path, grid, confidence_level)
    warn_of_biased_baseline(record)
    until = target.time if grid is None else np.minimum(target.time, grid.max(initial=0.0))
    if (used := entry < until).any():
        stratum = rows.take(used).stratum
        remedy = "Start the path at a later time, with entry=."
        warn_of_missing_follow_up(
            record, stratum, until[used], entry[used], past_end=True, remedy=remedy
        )
    return Table(tables[0] if subject is None else pd.concat(tables, names=["subject"]))


def _check_path(record: Record, rows: Rows, entry: Array, time: Array, whose: str) -> None:
    """The rows are one subject's, in order of time."""
    if len(breaks := np.flatnonzero(entry[1:] != time[:-1])):
        end, start = time[breaks[0]], entry[breaks[0] + 1]
        fault = "leave a gap" if start > end else "overlap"
        raise InputError(
            f"{whose} {fault}: one ends at {end:g}, and the next starts at {start:g}. "
            "Give each row its entry=, and several subjects their labels in subject=."
        )
    # A smooth baseline's errors are those of its parameters, whose covariance is kept whole.
    by_stratum = (record.estimate.robust or record.frailties) and not record.baseline.is_smooth
    if by_stratum and rows.stratum is not None and np.ptp(rows.stratum):
        raise InputError(
            "A fit with robust=True, cluster= or a Frailty does not keep the covariance "
            "between its strata, so a path cannot change stratum."
        )
    if rows.group is not None and np.ptp(rows.group):
        raise InputError("A subject's rows must all have one level of the Frailty.")


@np.errstate(all="ignore")
def _curve(
    record: Record,
    rows: Rows,
    entry: Array,
    time: Array,
    grid: Array | None,
    confidence_level: float,
) -> pd.DataFrame:
    """The table of one subject."""
    record = record.on(np.concatenate([entry, time, record.unique_times if grid is None else grid]))
    spells = Spells.of(record, rows, entry, time)
    events = spells.event_times
    if grid is None:
        grid = events if (reach(events[-1:]) >= time[-1]).any() else np.append(events, time[-1])
    values = np.outer([1.0, 0.0, 0.0, 1.0], np.ones(len(grid)))
    survival, se, low, high = values  # as they are on a path without any event time
    if len(events):
        # No event yet is no proof of no risk: the first event's lower limit bounds it.
        at = np.maximum(grid, events[0])
        bias = record.allowance(lambda fit: Spells.of(fit, rows, entry, time).cumulative(at))
        survival[:] = np.exp(-spells.cumulative(at))
        se[:] = survival * np.hypot(spells.deviation(at), np.nan_to_num(bias))
        distribution = record.estimate.curve_distribution
        low[:], high[:] = survival_limits(survival, se, confidence_level, distribution)
        early = reach(grid) < events[0]
        survival[early], se[early], high[early] = 1.0, 0.0, 1.0
    low[(grid <= reach(entry[0])) & (survival == 1)] = 1.0
    values[:, grid > reach(time[-1])] = np.nan
    return pd.DataFrame(values.T, pd.Index(grid, name="time"), ["estimate", "se", "low", "high"])
