"""Estimates with their intervals, a row each, with the numbers beside them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._analysis.comparisons import NO_RATIO, Comparer, ratio_name
from .._analysis.effect_rows import Row, effect_rows, exact_counts, read_increases
from .._analysis.fitted import ANY_LIKELIHOOD, fitted_model, read_as_fitted
from .._analysis.variables import run_tests, variables_of
from .._analysis.wrappers import final_step
from .._base.checks import check_flag, check_probability, listing
from .._base.typing import Array
from .._estimators.base import record_of
from .._results.layout import cell, pvalue_text
from .._results.wording import Wording
from ..exceptions import InputError
from . import _style as style
from ._style import BLUE, GUIDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIOS = ("hazard_ratio", "odds_ratio", "time_ratio")
_RATIO_NAME = re.compile(r"ratio|relative|^exp\b|^exp_|^(a|c|s|cs|i)?(hr|or|rr)(\b|_)", re.I)
_MOST_ROWS = 1000
_GAP = 12  # points between the columns of text
_INDENT = "    "
_LINE = 0.63  # the height of a further line of a label, in rows


def plot_forest(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    step: Any = None,
    confidence_level: float = 0.95,
    ratios: bool | None = None,
    text: bool = True,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each variable's effect with its interval, as a ratio where the model has one.

    A variable has one row, however many coefficients it has. That compares two subjects who differ
    in it alone, and its p-value tests the whole variable. A factor's categories stand under a
    heading, with a hollow mark for the reference. A row says "non-linear", "changes over time" or
    "depends on" another variable only if the data show it: see :func:`plot_terms` for the picture.

    Parameters
    ----------
    model : fitted estimator or DataFrame
        Or the table of :func:`~sksurvtrans.inference.subgroup_effects`; or any table with the
        estimates first, the columns ``low`` and ``high``, and maybe ``pvalue``, such as a
        model's ``summary()``.
    X : array-like or DataFrame of shape (n_rows, n_columns), optional
        With these rows, a number's upper quartile is compared with its lower. The quartiles are
        rounded to two or three digits, as in :func:`~sksurvtrans.report`.
    y : structured array of shape (n_rows,), optional
        With their outcomes too, each category's subjects and events are written beside it.
    step : float, {"iqr", "sd", "round"} or a dict of these by column, optional
        The increase in a numeric column that its estimate is for, as in ``{"age": 10}``. "round"
        is a power of ten near the standard deviation. Without ``X`` the default is one unit. A
        non-linear effect is for that increase from the median, or from the mean without ``X``,
        where its default is one standard deviation. A column with two values takes a step only if
        it is named.
    confidence_level : float, default=0.95
        For an estimator.
    ratios : bool, optional
        False draws a model's effects on the scale of its coefficients. For a table, whether it
        holds ratios, whose null is 1. By default it does if its first column is named like one, or
        if its intervals are symmetric on the log scale and not on their own.
    text : bool, default=True
        Write the counts, and each estimate, interval and p-value, to the right.
    labels : dict, optional
        The reader's words for columns and categories, as in ``{"horTh": "Hormone therapy",
        "horTh=yes": "Tamoxifen"}``. One dict can serve all the figures of an analysis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    ratios = None if ratios is None else check_flag("ratios", ratios)
    what, interval, tested, effect = "Variable", "interval", "p-value", ""
    if not isinstance(model, pd.DataFrame):
        confidence_level = check_probability("confidence_level", confidence_level)
        rows, name, ratio = _of_model(model, X, y, step, confidence_level, ratios, labels)
        interval = f"{100 * confidence_level:g}% CI"
    elif X is not None or y is not None or step is not None:
        raise InputError("X, y and step need a fitted model. A table is drawn as it is.")
    elif "interaction_pvalue" in model:
        rows, name, ratio, effect = _subgroup_rows(model, ratios, labels)
        what, tested = "Subgroup", "p-value of\ninteraction"
    else:
        rows, name, ratio = _table_rows(model, ratios, labels)
        what = ", ".join(str(n).capitalize() for n in model.index.names if n is not None) or what
    if not any(np.isfinite(row.estimate) for row in rows):
        raise InputError("There is nothing to draw: no variable has an estimate.")
    _require_few(len(rows))
    name = {"coef": "coefficient"}.get(str(name), str(name)).replace("_", " ")
    name = name[:1].upper() + name[1:]
    heading = f"{name} ({interval})" if check_flag("text", text) else None
    return draw_rows(ax, rows, what, name + effect, heading, ratio=ratio, tested=tested)


def _require_few(count: int) -> None:
    if count > _MOST_ROWS:
        raise InputError(
            f"There are {count:,} estimates, which no figure can show. Choose some, as in "
            "plot_forest(model.summary().nsmallest(30, 'pvalue'))."
        )


def _of_model(
    model: Any, X: Any, y: Any, step: Any, confidence_level: float, ratios: Any, labels: Any
) -> tuple[list[Row], str, bool]:
    """Its rows, the name of their estimates, and whether those are ratios."""
    record = record_of(fitted_model(model, ANY_LIKELIHOOD, "plot_forest"))
    if ratios and ratio_name(record) is None:
        raise InputError("This model's coefficients are not log ratios. Leave ratios out.")
    _require_few(len(record.encoding.names))
    X, design, weight, count = final_step(model, X)[1], None, None, None
    if y is not None:
        if X is None:
            raise InputError("y needs X, as in plot_forest(model, X, y).")
        sample = read_as_fitted(record, X, y, None, None)
        design, weight, count = sample.design, sample.subject_weight, exact_counts(sample)
    elif X is not None:
        design = record.design(record.encoding.matrix(record.read(X)))
    words = style.wording(model, record, labels)
    comparer = Comparer(record, confidence_level, words, design, weight, ratios=ratios is not False)
    increases, variables = read_increases(comparer, step), variables_of(record)
    run_tests(record, variables, 1 - confidence_level)
    rows = [
        row
        for variable in variables
        for row in effect_rows(comparer, variable, increases.get(variable.source), count)
    ]
    return rows, comparer.ratio or NO_RATIO, comparer.ratio is not None


def draw_rows(
    ax: Axes | None,
    rows: list[Row],
    what: str,
    scale: str,
    heading: str | None,
    *,
    ratio: bool,
    tested: str = "p-value",
) -> Axes:
    """``what`` heads the labels, ``heading`` the numbers if they are to be written, and ``tested``
    the p-values."""
    labels, columns = [_label(row) for row in rows], {}
    if heading is not None:
        columns = {
            "Subjects": [row.subjects for row in rows],
            "Events": [row.events for row in rows],
            style.folded(heading, 26): [row.text for row in rows],
            tested: [pvalue_text(row.pvalue) for row in rows],
        }
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    bold = [label for label, row in zip(labels, rows, strict=True) if row.heading]
    left = max(style.points(labels), style.points([what, *bold], bold=True)) + _GAP
    widths = [
        max(style.points([title], bold=True), style.points(cells)) + _GAP
        for title, cells in columns.items()
    ]
    heights = np.array([1 + _LINE * label.count("\n") for label in labels])
    places = np.cumsum(heights) - heights / 2 - 0.5
    size = 1.2 + 0.27 * heights.sum(), max(3.0 + (left + sum(widths)) / 72, 6.0)
    ax = style.axes(ax, style.folded(scale, 44), what, *size)
    _draw_intervals(ax, rows, places, ratio)
    # A stripe holds a variable with its categories.
    stripes = np.cumsum([not row.indented for row in rows]) % 2 == 1
    for place, height in zip(places[stripes], heights[stripes], strict=True):
        ends = place - height / 2, place + height / 2
        ax.axhspan(*ends, color="0.5", alpha=0.08, linewidth=0, zorder=0, antialiased=False)
    # The headings are minor ticks, so that the axes' tick labels are those of the estimates.
    texts = np.array(list(map(style.text, labels)))
    is_heading = np.array([row.heading for row in rows], dtype=bool)
    ax.set_yticks(places[~is_heading], texts[~is_heading], ha="left")
    ax.set_yticks(places[is_heading], texts[is_heading], minor=True, ha="left", fontweight="bold")
    ax.set_ylim(heights.sum() - 0.4, -0.6)
    ax.tick_params(axis="y", which="both", length=0, pad=left)
    ax.spines["left"].set_visible(False)
    ax.set_ylabel(style.text(what), rotation=0, ha="left", va="bottom", fontweight="bold")
    from matplotlib.transforms import offset_copy

    figure: Any = ax.figure
    ax.yaxis.set_label_coords(0, 1, offset_copy(ax.transAxes, figure.figure, -left, 0, "points"))
    look: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False}
    top: dict[str, Any] = {"xycoords": "axes fraction", "va": "bottom", "fontweight": "bold"}
    # The layout makes no room above the axes for their label, only for a heading.
    columns = columns or {" ": []}
    for (title, cells), x in zip(columns.items(), np.cumsum([_GAP, *widths]), strict=False):
        ax.annotate(style.text(title), (1, 1), (x, 0), **top | look)
        for place, words in zip(places, cells, strict=False):
            at = (1, place), (x, 0), ("axes fraction", "data")
            ax.annotate(style.text(words), *at, va="center", **look)
    style.make_room(ax)
    return ax


def _label(row: Row) -> str:
    indent = _INDENT if row.indented else ""
    lines = [indent + line for line in style.folded(row.label, 40).split("\n")]
    notes = style.folded(f"({row.note})", 44).split("\n") if row.note else []
    return "\n".join(lines + notes)


def _draw_intervals(ax: Axes, rows: list[Row], places: Array, ratio: bool) -> None:
    null = float(ratio)
    values = np.array([[row.estimate, row.low, row.high] for row in rows], dtype=float).T
    left, right = np.exp(row_limits(rows, True)) if ratio else row_limits(rows, False)
    drawn = ~np.isnan(values[0])
    ax.hlines(places, *np.clip(values[1:], left, right), color=BLUE, linewidth=2)
    ax.plot(values[0, drawn], places[drawn], "o", color=BLUE, zorder=3)
    ax.axvline(null, **GUIDE)
    for chosen, x, marker, face in [
        (np.array([row.reference for row in rows]), null, "o", "white"),
        (values[1] < left, left, "<", BLUE),
        (values[2] > right, right, ">", BLUE),
    ]:
        if chosen.any():
            at = np.full(chosen.sum(), x), places[chosen]
            ax.plot(*at, marker, color=BLUE, markerfacecolor=face, clip_on=False, zorder=3)
    if ratio:
        style.log_axis(ax, left, right)
    ax.set_xlim(left, right)


def row_limits(rows: list[Row], logs: bool) -> Array:
    """They hold the null and the intervals, except for ratios so wild as to flatten the rest."""
    values = np.array([[row.estimate, row.low, row.high] for row in rows], dtype=float)
    with np.errstate(divide="ignore"):
        values = np.log(values) if logs else values
    tame = np.isfinite(values)
    if logs and (calm := tame & (np.abs(values) < np.log(1000))).any():
        tame = calm
    ends = np.array([values[tame].min(initial=0.0), values[tame].max(initial=0.0)])
    return ends + np.array([-0.06, 0.06]) * (np.ptp(ends) or 1.0)


def _subgroup_rows(
    table: pd.DataFrame, ratios: bool | None, labels: Any
) -> tuple[list[Row], str, bool, str]:
    """As `_table_rows`, and then words for the treatment. A heading has the test of interaction."""
    needed = {"column", "category", "estimate", "low", "high", "subjects", "events"}
    if lacking := sorted(needed - {*table.index.names, *table.columns}):
        raise InputError(f"This table of subgroup effects has lost {listing(lacking)}.")
    flat, name = table.reset_index(), table.attrs.get("estimate", "estimate")
    is_ratio = name.endswith("ratio") if "estimate" in table.attrs else _holds_ratios(table)
    if ratios is not None and ratios != is_ratio and "estimate" in table.attrs:
        raise InputError(f"This table holds the {name.replace('_', ' ')}. Leave ratios out.")
    treatment, _, compared = str(table.attrs.get("effect", "")).partition(", ")
    names = [*flat["column"], *map("{}={}".format, flat["column"], flat["category"]), treatment]
    names += [f"{treatment}={side}" for side in re.split(" vs |, ", compared)]
    words, rows = Wording.read(labels, None, names), []

    def in_words(comparison: str) -> str:
        return " vs ".join(words.category(treatment, side) for side in comparison.split(" vs "))

    effect = f" of {words.name(treatment)}" if treatment else ""
    if compared and "comparison" not in flat:
        effect += f", {in_words(compared)}"
    for column, part in flat.groupby("column", sort=False):
        pvalue = part["interaction_pvalue"].iloc[0]
        rows.append(Row(words.name(column), pvalue=pvalue, heading=True))
        for subgroup in part.to_dict("records"):
            label = words.category(column, subgroup["category"])
            label += f": {in_words(subgroup['comparison'])}" if "comparison" in subgroup else ""
            row = Row(label, subgroup["estimate"], subgroup["low"], subgroup["high"])
            if not np.isfinite([row.low, row.high]).all():
                row = Row(label, remark="Not estimable")
            subjects, events = (f"{subgroup[key]:,.0f}" for key in ("subjects", "events"))
            rows.append(replace(row, indented=True, subjects=subjects, events=events))
    return rows, name, is_ratio if ratios is None else ratios, effect


def _table_rows(
    table: pd.DataFrame, ratios: bool | None, labels: Any
) -> tuple[list[Row], Any, bool]:
    """Its rows, the name of its estimates, and whether they are ratios."""
    if table.empty or table.columns[0] == "low" or not {"low", "high"} <= set(table.columns):
        raise InputError("There is nothing to draw: a table needs estimates, then low and high.")
    ratio: Any = next((name for name in _RATIOS if name in table), None)
    columns = [ratio, f"{ratio}_low", f"{ratio}_high"]
    if not set(columns) <= set(table.columns) or ratios is False:
        columns = [table.columns[0], "low", "high"]
        ratio = _holds_ratios(table) if ratios is None else ratios
        if ratio and (table[columns] < 0).any(axis=None):
            raise InputError("A ratio cannot be negative. For log ratios, pass ratios=False.")
    values = table.reindex(columns=[*columns, "pvalue"]).to_numpy(dtype=float)
    keys = [list(map(cell, key if isinstance(key, tuple) else [key])) for key in table.index]
    names = [name for key in keys for part in key for name in (part, part.partition("=")[0])]
    words = Wording.read(labels, None, names)
    titles = [", ".join(map(words.term, key)) for key in keys]
    rows = [Row(title, *numbers) for title, numbers in zip(titles, values, strict=True)]
    return rows, columns[0], bool(ratio)


def _holds_ratios(table: pd.DataFrame) -> bool:
    name = str(table.columns[0])
    middle, low, high = table[[table.columns[0], "low", "high"]].dropna().to_numpy(dtype=float).T
    if re.search(r"log|^ln", name, re.IGNORECASE) or (low < 0).any():
        return False
    if _RATIO_NAME.search(name):
        return True
    width = high - low
    skewed = np.abs((low + high) / 2 - middle) > 1e-6 * width
    geometric = np.abs(np.sqrt(low * high) - middle) <= 0.02 * width * skewed + 1e-9 * high
    return bool(skewed.any() and geometric.all())
