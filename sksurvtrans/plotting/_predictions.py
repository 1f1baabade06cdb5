"""Figures of predictions and their quality."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.effect_rows import Row
from .._analysis.fitted import CURVES, fitted_model
from .._analysis.wrappers import final_step
from .._base.checks import check_choice
from .._base.typing import Seed
from .._data.arguments import read_times
from .._data.table import take_rows
from .._estimators.base import record_of
from .._predict.curve_warnings import follow_up_of
from .._results.wording import Wording
from ..exceptions import InputError
from . import _style as style
from ._forest import draw_rows
from ._style import BLUE, GUIDE, SHADE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 28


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
    time_axis = Wording.read(time_unit=time_unit).time_axis
    X = X.to_frame().T.infer_objects() if isinstance(X, pd.Series) else X
    record, rows = record_of(estimator), final_step(model, X)[1]
    table = record.read(rows)
    if (count := table.shape[0]) > _MOST_CURVES:
        raise InputError(f"X has {count} rows; choose at most {_MOST_CURVES} to draw.")
    if labels is None:
        labels = [f"Row {k}" for k in (X.index if isinstance(X, pd.DataFrame) else range(count))]
    if len(labels) != count:
        raise InputError(f"labels needs an entry for each of the {count} rows.")
    if band and confidence_level is None:
        raise InputError("band=True needs a confidence_level.")
    ends, stratum = np.full(count, np.inf), record.encoding.stratum(table)
    if times is None:
        shares = np.linspace(0, 1, 1000)
        times = np.append(0, np.quantile(record.unique_times, shares, method="nearest"))
        ends = follow_up_of(record).end(np.zeros(count, dtype=int) if stratum is None else stratum)
    times = np.unique(read_times(times))
    curves: dict[int, tuple[Any, ...]] = {}
    for end in np.unique(ends):
        own, grid = np.flatnonzero(ends == end), np.unique(np.minimum(times, end))
        part = rows if len(own) == count else take_rows(rows, own)
        values = [estimator.predict_survival_function(part, times=grid)]
        if confidence_level is not None:
            values += estimator.predict_survival_interval(
                part, grid, confidence_level=confidence_level, band=band, random_state=random_state
            )
        curves |= {k: (grid, *found) for k, *found in zip(own, *values, strict=True)}
    ax, lines = style.axes(ax, time_axis, "Probability of survival"), []
    for k in range(count):
        grid, curve, *limits = curves[k]
        lines += ax.step(grid, curve, where="post", **style.line_style(k))
        if limits:
            low, high = limits
            ax.fill_between(grid, low, high, step="post", color=lines[-1].get_color(), **SHADE)
    ax.set_ylim(0, 1.02)
    ax.margins(x=0.01)
    style.legend(ax, lines, list(labels))
    return ax


def plot_explained_variation(
    times: ArrayLike,
    values: ArrayLike | Mapping[str, ArrayLike],
    *,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw explained variation over time.

    Parameters
    ----------
    times : array-like of shape (n_times,)
    values : array-like of shape (n_times,), or a dict of them by model
        From :func:`~sksurvtrans.metrics.explained_variation`.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    grid, series = read_times(times), values if isinstance(values, Mapping) else {"": values}
    if any(np.shape(curve) != grid.shape for curve in series.values()):
        raise InputError("values must have a number for each of the times.")
    ax = style.axes(ax, Wording.read(time_unit=time_unit).time_axis, "Explained variation")
    lines, order = [], np.argsort(grid)
    for k, curve in enumerate(series.values()):
        lines += ax.plot(grid[order], np.asarray(curve)[order], **style.line_style(k))
    ax.axhline(0, **GUIDE)
    if isinstance(values, Mapping):
        style.legend(ax, lines, list(values))
    return ax


def plot_calibration(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw observed against predicted survival at a horizon.

    Parameters
    ----------
    table : DataFrame
        From :func:`~sksurvtrans.metrics.calibration_table`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(table, pd.DataFrame, "calibration_table")
    what, how = (
        ("risk", "Aalen-Johansen") if "cause" in table.attrs else ("survival", "Kaplan-Meier")
    )
    ax = style.axes(ax, f"Predicted {what}", f"Observed {what} ({how})", 4.8)
    values = table[["predicted", "observed", "low", "high"]].to_numpy(dtype=float)
    low, high = np.nanmin(values, initial=1.0), np.nanmax(values, initial=0.0)
    ends = (max(low - 0.03, 0.0), min(high + 0.03, 1.0)) if 0 <= high - low < 0.5 else (0, 1)
    diagonal = ax.plot([0, 1], [0, 1], **GUIDE)
    ax.vlines(table["predicted"], table["low"], table["high"], color=BLUE)
    points = ax.plot(table["predicted"], table["observed"], "o-", color=BLUE)
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    style.legend(ax, points + diagonal, ["Groups of subjects", "Perfect calibration"])
    return ax


def plot_comparison(
    table: pd.DataFrame, score: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each model's cross-validated gain over the first, with its interval.

    Parameters
    ----------
    table : DataFrame
        From :func:`~sksurvtrans.model_selection.compare_models`.
    score : str, optional
        By default the first.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(table, pd.DataFrame, "compare_models")
    scores = [name.removesuffix("_diff") for name in table.columns if name.endswith("_diff")]
    score = check_choice("score", scores[0] if score is None and scores else score, scores)
    gains = table[[f"{score}_diff", f"{score}_diff_low", f"{score}_diff_high"]].to_numpy()
    rows = []
    for name, mean, failed, gain in zip(
        table.index, table[f"{score}_mean"], table["n_failed"], gains, strict=True
    ):
        facts = [f"{mean:.3f}"] * bool(np.isfinite(mean)) + [f"{failed} failed"] * bool(failed)
        rows.append(Row(f"{name} ({', '.join(facts)})", *gain))
    rows[0] = Row(rows[0].label, 0.0, reference=True)
    label = f"Gain in {score.replace('_', ' ')} over {table.index[0]}"
    return draw_rows(ax, rows, "Model (mean score)", label, "Gain (interval)", ratio=False)
