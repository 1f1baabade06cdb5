"""Figures of a model's predicted curves: survival, hazards, and curves beyond the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import CURVES, Fitted, Need, fitted_model, is_parametric, restore
from .._analysis.wrappers import final_step
from .._base.checks import check_number
from .._base.typing import Array, Seed
from .._data.arguments import read_times
from .._data.table import InputTable, take_rows
from .._estimators.base import record_of
from .._estimators.parametric import RoystonParmar
from .._likelihoods.parametric.ends import Observations
from .._numerics.linalg import blocks
from .._predict.curve_warnings import follow_up_of
from .._predict.row_curves import curves_of
from .._record.record import Record
from .._results import Interval
from .._results.wording import Wording
from ..exceptions import InputError
from ..nonparametric import kaplan_meier
from . import _style as style
from ._style import MOST_CURVES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

_PARAMETRIC = Need((), "a ParametricModel or a RoystonParmar", is_parametric)
_POINTS = 200


def plot_survival(
    model: Any,
    X: Any,
    *,
    labels: Sequence[Any] | None = None,
    times: ArrayLike | None = None,
    confidence_level: float | None = 0.95,
    band: bool = False,
    random_state: Seed = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the survival curves of a few rows, with their intervals.

    Parameters
    ----------
    model
        A fitted estimator of this package, or a pipeline or search that ends in one.
    X : array-like or DataFrame of shape (n_rows, n_columns)
        At most 28 rows. One row may be a pandas Series.
    labels : list, optional
        By default the rows' pandas index, or their positions.
    times : array-like, optional
        By default 0 and the training times, thinned to 1,000, to the end of each row's stratum.
    confidence_level : float or None, default=0.95
        None draws no intervals.
    band, random_state
        As for ``predict_survival_interval``.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    estimator = fitted_model(model, CURVES, "plot_survival")
    words, record = Wording.read(time_unit=time_unit), record_of(estimator)
    rows, table, labels = _labelled_rows(model, record, X, labels)
    count = len(labels)
    if band and confidence_level is None:
        raise InputError("band=True needs a confidence_level.")
    ends, stratum = np.full(count, np.inf), record.encoding.stratum(table)
    if times is None:
        shares = np.linspace(0, 1, 1000)
        times = np.append(0, np.quantile(record.unique_times, shares, method="nearest"))
        ends = follow_up_of(record).end(np.zeros(count, dtype=int) if stratum is None else stratum)
    times = np.unique(read_times(times))
    curves: dict[int, tuple[Array, Array, Any]] = {}
    for end in np.unique(ends):
        chosen, grid = np.flatnonzero(ends == end), np.unique(np.minimum(times, end))
        part = rows if len(chosen) == count else take_rows(rows, chosen)
        survival: Any = estimator.predict_survival_function(part, times=grid)
        interval = None
        if confidence_level is not None:
            interval = estimator.predict_survival_interval(
                part, grid, confidence_level=confidence_level, band=band, random_state=random_state
            )
        for k, row in enumerate(chosen.tolist()):
            curves[row] = grid, survival[k], _limits_of_row(interval, k)
    ax = style.axes(ax, words.time_axis, "Probability of survival")
    lines = [style.curve(ax, *curves[k], style.line_style(k), "post") for k in range(count)]
    ax.set_ylim(0, 1.02)
    ax.margins(x=0.01)
    style.legend(ax, lines, labels)
    return ax


def plot_hazard(
    model: Any,
    X: Any,
    *,
    labels: Sequence[Any] | None = None,
    times: ArrayLike | None = None,
    confidence_level: float | None = 0.95,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the hazards of a few rows under a parametric model, with pointwise intervals.

    Parameters
    ----------
    model
        A fitted parametric estimator, or a pipeline or search that ends in one.
    X : array-like or DataFrame of shape (n_rows, n_columns)
        At most 28 rows. One row may be a pandas Series.
    labels : list, optional
        By default the rows' pandas index, or their positions.
    times : array-like, optional
        By default from the start of follow-up to its end. A dashed line marks that end if the
        times pass it.
    confidence_level : float or None, default=0.95
        None draws no intervals.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    estimator: Any = fitted_model(model, _PARAMETRIC, "plot_hazard")
    words, record = Wording.read(time_unit=time_unit), record_of(estimator)
    rows, _, labels = _labelled_rows(model, record, X, labels)
    end = record.unique_times[-1]
    if times is None:  # without the start itself, where a hazard may be infinite
        start = 0.0 if record.follow_up is None else max(record.follow_up.start.min(), 0.0)
        times = np.linspace(start, end, _POINTS + 1)[1:]
    grid = np.unique(read_times(times))
    hazards, limits = estimator.predict_hazard(rows, grid), None
    if confidence_level is not None:
        limits = estimator.predict_hazard_interval(rows, grid, confidence_level=confidence_level)
    ax = style.axes(ax, words.time_axis, "Hazard")
    lines = [
        style.curve(ax, grid, hazard, _limits_of_row(limits, k), style.line_style(k))
        for k, hazard in enumerate(hazards)
    ]
    # A hazard that starts at infinity, or an interval that flares, must not flatten the rest.
    if (top := 2 * hazards[:, grid > 0].max(initial=0.0)) > 0:
        ax.set_ylim(0, min(ax.get_ylim()[1], top))
    ax.margins(x=0.01)
    _with_legend(ax, lines, labels, end if grid.max(initial=0.0) > end else None)
    return ax


def _labelled_rows(
    model: Any, record: Record, X: Any, labels: Sequence[Any] | None
) -> tuple[Any, InputTable, list[Any]]:
    """The rows as they reach the last step of ``model``, their table, and a label for each."""
    X = X.to_frame().T.infer_objects() if isinstance(X, pd.Series) else X
    rows = final_step(model, X)[1]
    table = record.read(rows)
    if (count := table.shape[0]) > MOST_CURVES:
        raise InputError(f"X has {count} rows; choose at most {MOST_CURVES} to draw.")
    if labels is None:
        labels = [f"Row {k}" for k in (X.index if isinstance(X, pd.DataFrame) else range(count))]
    if len(labels) != count:
        raise InputError(f"labels needs an entry for each of the {count} rows.")
    return rows, table, list(labels)


def _limits_of_row(interval: Interval | None, k: int) -> tuple[Array, Array] | None:
    return None if interval is None else (interval.low[k], interval.high[k])


def plot_extrapolation(
    models: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw several parametric fits over the Kaplan-Meier curve, and on to a horizon.

    Each curve is the mean of the subjects' own, with any frailty averaged out. The legend gives
    each model's AIC, its mean survival time, and that mean restricted to the horizon.

    Parameters
    ----------
    models : list, dict or one model
        Fitted parametric estimators, or pipelines or searches that end in one. A dict gives their
        names.
    X, y, sample_weight, cluster
        The data of every fit. Each subject must be followed from time 0, and is drawn with the
        columns of its first row. For interval-censored times the steps are Turnbull's.
    horizon : float
        Where the curves end.
    time_unit : str, optional
        Such as ``"years"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    horizon = check_number("horizon", horizon, 0, strict=True)
    words, names = Wording.read(time_unit=time_unit), None
    if isinstance(models, Mapping):
        names, models = list(models), list(models.values())
    models = models if isinstance(models, list | tuple) else [models]
    if not 0 < len(models) <= MOST_CURVES:
        raise InputError(f"models must hold from 1 to {MOST_CURVES} fits; got {len(models)}.")
    grid, curves, labels = horizon * np.linspace(0, 1, _POINTS + 1) ** 2, [], []
    for k, model in enumerate(models):
        fit = restore(model, X, y, sample_weight, cluster, _PARAMETRIC, "plot_extrapolation")
        record, sample = fit.record, fit.sample
        first = Observations.of(sample.risk_sets, sample.intervals).entry == 0
        if first.sum() <= sample.subjects.max():
            raise InputError(
                "plot_extrapolation averages over subjects followed from time 0, and does not "
                "cover delayed entry. For start/stop rows, pass subject= to make_target."
            )
        table, rows, encoding = record.read(fit.X), sample.rows[first], record.encoding
        predicted = curves_of(record, encoding.matrix(table, rows), encoding.stratum(table, rows))
        if record.frailties is not None:
            predicted = replace(predicted, distribution=record.frailties.population)
        share = sample.risk_sets.weight[first] / sample.risk_sets.weight[first].sum()
        curves.append(_mean_curve(predicted, share, grid))
        mean, restricted = (
            _time(share @ predicted.restricted_mean(end)) for end in (np.inf, horizon)
        )
        assert record.criteria is not None
        name = _name(fit) if names is None else names[k]
        labels.append(f"{name}: AIC {record.criteria.aic:.1f}, mean {mean} ({restricted})")
    steps = kaplan_meier(y, sample_weight=sample_weight, cluster=cluster).at()
    end = record.unique_times[-1]
    times = np.r_[0.0, steps.index, end]
    ax = style.axes(ax, words.time_axis, "Probability of survival", 4.6, 7.0)
    heights = {
        name: np.r_[1.0, steps[name], steps[name].iloc[-1]] for name in ("estimate", "low", "high")
    }
    lines = ax.step(times, heights["estimate"], where="post", color="0.15", linewidth=1, zorder=3)
    ax.fill_between(times, heights["low"], heights["high"], step="post", color="0.3", **style.SHADE)
    for k, curve in enumerate(curves):
        lines += ax.plot(grid, curve, **style.line_style(k + k // 6))  # black is for the data
    ax.set(xlim=(0, horizon), ylim=(0, 1.02))
    observed = "Kaplan-Meier" if sample.intervals is None else "Turnbull"
    box = _with_legend(ax, lines, [observed, *labels], end if horizon > end else None, "small")
    box.set_title(style.text(f"In brackets, the mean up to {words.time(horizon)}"))
    box.get_title().set_fontsize("small")
    return ax


def _mean_curve(curves: Any, share: Array, times: Array) -> Array:
    rows = np.arange(len(share))
    parts = blocks(len(share), len(times), 2**20)
    return np.sum([share[part] @ curves.take(rows[part]).at(times) for part in parts], axis=0)


def _with_legend(
    ax: Axes, lines: list[Any], labels: list[Any], end: float | None, size: str | None = None
) -> Legend:
    """With a line at the ``end`` of follow-up, unless that is None."""
    if end is not None:
        lines, labels = [*lines, ax.axvline(end, **style.GUIDE)], [*labels, "End of follow-up"]
    return style.legend(ax, lines, labels, size)


def _name(fit: Fitted) -> str:
    """For the legend: a named distribution, or else what sets a spline apart."""
    options = fit.record.options
    if not issubclass(fit.kind, RoystonParmar):
        return str(options.get("distribution", fit.record.owner))
    df = options["df"] if options["knots"] is None else np.size(options["knots"]) - 1
    return f"{'cure' if options['cure'] else 'spline'}, {options['scale']}, df={df}"


def _time(value: float) -> str:
    if value == np.inf:
        return "infinite"
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"
