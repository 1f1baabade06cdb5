"""Figures of how well predictions hold up."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.effect_rows import Row
from .._base.checks import check_choice
from .._data.arguments import read_times
from .._results.wording import Wording
from ..exceptions import InputError, InputTypeError
from . import _style as style
from ._forest import draw_rows
from ._style import BLUE, GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    what, how = "survival", "Kaplan-Meier"
    if "cause" in table.attrs:
        what, how = "risk", "Aalen-Johansen"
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
        facts = [f"{mean:.3f}"] if np.isfinite(mean) else []
        if failed:
            facts.append(f"{failed} failed")
        rows.append(Row(f"{name} ({', '.join(facts)})", *gain))
    rows[0] = Row(rows[0].label, 0.0, reference=True)
    label = f"Gain in {score.replace('_', ' ')} over {table.index[0]}"
    return draw_rows(ax, rows, "Model (mean score)", label, "Gain (interval)", ratio=False)


def plot_calibration_curve(
    table: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the smooth curve of observed against predicted risk, with its interval.

    Parameters
    ----------
    table : DataFrame, or a dict of them by model
        From :func:`~sksurvtrans.metrics.calibration_curve`. One curve gets a tick for each
        percentile of its predictions.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    tables = _by_model(table, "calibration_curve", {"predicted", "observed", "low", "high"})
    when = _by_horizon(tables, time_unit)
    ax, lines = style.axes(ax, f"Predicted risk{when}", f"Observed risk{when}", 4.8), []
    for k, curve in enumerate(tables.values()):
        marker = "o" if curve["predicted"].nunique() < 10 else ""
        limits, look = (curve["low"], curve["high"]), style.line_style(k) | {"marker": marker}
        lines.append(style.curve(ax, curve["predicted"], curve["observed"], limits, look))
    if len(tables) == 1:
        style.rug(ax, curve["predicted"].to_numpy())
    highest = max(curve[["predicted", "observed", "high"]].max().max() for curve in tables.values())
    ends = (0, min(1.05 * highest, 1))
    lines += ax.plot(ends, ends, **GUIDE)
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    style.legend(ax, lines, [*tables, "Perfect calibration"])
    return ax


def plot_net_benefit(
    table: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the decision curve, beside those of treating all and treating none.

    Parameters
    ----------
    table : DataFrame, or a dict of them by model
        From :func:`~sksurvtrans.metrics.net_benefit`, on the same rows.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    tables = _by_model(table, "net_benefit", {"model", "treat_all"})
    when = _by_horizon(tables, time_unit)
    ax, lines = style.axes(ax, f"Threshold of risk{when}", "Net benefit"), []
    for k, curve in enumerate(tables.values()):
        marker = "o" if len(curve) < 10 else ""
        lines += ax.plot(curve["model"].sort_index(), marker=marker, **style.line_style(k))
    everyone = pd.concat([curve["treat_all"] for curve in tables.values()]).sort_index()
    lines += [*ax.plot(everyone, **GUIDE), ax.axhline(0, color="black", linewidth=1)]
    # Treating all falls without bound, and would flatten the rest.
    models = pd.concat([curve["model"].fillna(0) for curve in tables.values()])
    top = max(models.max(), everyone.max(), 0.01)
    ax.set_ylim(max(min(1.1 * models.min(), -0.15 * top), -top), 1.08 * top)
    style.legend(ax, lines, [*tables, "Treat all", "Treat none"])
    return ax


def _by_model(table: Any, source: str, columns: set[str]) -> dict[str, pd.DataFrame]:
    tables = dict(table) if isinstance(table, Mapping) and table else {"Model": table}
    for item in tables.values():
        style.require(item, pd.DataFrame, source)
        if not columns <= set(item.columns) or "n" in item.columns:
            raise InputTypeError(f"This plot draws the result of {source}; got another table.")
    return tables


def _by_horizon(tables: dict[str, pd.DataFrame], time_unit: str | None) -> str:
    words = Wording.read(time_unit=time_unit)
    horizons = {table.attrs.get("horizon") for table in tables.values()}
    if len(horizons) > 1 or None in horizons:
        return ""
    return f" by {words.time(float(f'{horizons.pop():g}'))}"
