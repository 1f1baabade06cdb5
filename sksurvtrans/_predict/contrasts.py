"""Differences of log risk between rows, with their standard errors."""

from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._record.record import Record
from ..terms._periods import Columns, Timed, period_of


def contrast(
    record: Record, rows: Array, reference: Array, period: int | None = None
) -> tuple[Array, Array, Array]:
    """Encoded rows against one such row: the estimates, their errors, and `Estimate.df`.

    Under a time-varying effect they are in a period, or else averaged over the events. They are
    NaN where they are not `estimable`.
    """
    effect, gradient, allowance = differences(record, rows, reference, period)
    variance = record.estimate.variances(gradient) + allowance**2
    unknown = ~estimable(record, np.atleast_2d(rows), np.ravel(reference), period)
    effect[unknown] = variance[unknown] = np.nan
    return effect, np.sqrt(variance), record.estimate.df(gradient)


def differences(
    record: Record, rows: Array, reference: Array, period: int | None
) -> tuple[Array, Array, Array]:
    """Of encoded rows' log risks from one row's: the values, gradients and `Record.allowance`."""
    both = np.vstack([rows, reference])

    def less_reference(values: Array) -> Array:
        return values[:-1] - values[-1]

    effect, gradient = map(less_reference, risks_in(record, both, period))
    same = (both[:-1] == both[-1]).all(axis=1)  # whose products may be rounded differently
    effect[same] = gradient[same] = 0.0
    return effect, gradient, record.allowance(lambda fit: less_reference(fit.predict(both).eta))


def contrasts_over_time(record: Record, rows: Array, reference: Array, times: Array) -> Array:
    """The three results of `contrast`, each by row and time.

    A coefficient that is a function of time is evaluated at these very times.
    """
    record = replace(record, terms=record.terms.exact_at(times))
    periods = record.terms.periods
    period = np.zeros(len(times), int) if periods is None else period_of(periods.breaks, times)
    result = np.empty((3, len(rows), len(times)))
    for k in np.unique(period):
        result[:, :, period == k] = np.array(contrast(record, rows, reference, k))[..., None]
    return result


def estimable(record: Record, rows: Array, reference: Array, period: int | None = None) -> Array:
    """Mark the encoded rows whose difference from the reference the data of the fit determine.

    A column that was left out as redundant equals a combination of the others, within each risk
    set. Two rows can be compared only if their difference obeys that relation too. It does not
    for a category, a cell of an interaction or a period in which the fit had no rows to compare.
    Nor can rows of different strata be compared, whose baselines are unrelated.
    """
    terms, strata = record.terms, record.encoding.stratum_indicators
    known = (rows[:, strata] == reference[..., strata]).all(axis=1)
    if not record.link.by_term or not (left_out := ~terms.active & ~terms.fixed).any():
        return known
    with np.errstate(all="ignore"):
        whole = replace(terms, active=np.ones(len(left_out), dtype=bool))
        design = record.design(np.vstack([rows, reference]))
        columns = _in_period(whole.bind(design).columns, period)
    gaps, place = columns[:-1] - columns[-1], {name: j for j, name in enumerate(terms.names)}
    for j in np.flatnonzero(left_out):
        alias = record.aliases.get(terms.names[j], {})
        others = [name for name in alias if name in place]
        used, slopes = gaps[:, [place[name] for name in others]], [alias[name] for name in others]
        rounding = 1e-5 * np.abs(used) @ (1 + np.abs(slopes)) + 1e-9
        known &= np.abs(gaps[:, j] - used @ slopes) <= rounding
    return known


def _in_period(columns: Columns, period: int | None) -> Array:
    if not isinstance(columns, Timed):
        return columns
    timing = columns.periods.shares @ columns.timing if period is None else columns.timing[period]
    return columns.values[:, columns.source] * timing


def risks_in(record: Record, rows: Array, period: int | None) -> tuple[Array, Array]:
    """The log risks of encoded rows, and their Jacobian in all the working parameters."""
    prediction = record.predict(rows)
    with np.errstate(all="ignore"):
        eta, jacobian = prediction.eta, prediction.jacobian()
    if prediction.varying is not None and period is not None:
        eta = eta + prediction.varying.carriers @ prediction.varying.coef[period]
    jacobian = _in_period(jacobian, period)
    return eta, np.pad(jacobian, ((0, 0), (0, len(record.estimate.theta) - jacobian.shape[1])))
