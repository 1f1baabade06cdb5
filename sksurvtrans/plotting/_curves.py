"""Figures of curves that need no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_flag
from .._base.typing import Array
from .._data.arguments import read_times
from .._results.layout import p_is
from .._results.wording import Wording, group_keys
from ..exceptions import InputError
from ..nonparametric import CumulativeIncidence, KaplanMeier
from . import _style as style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

_MOST_STEPS = 4000
_MOST_MARKS = 200  # of censoring on one curve; beyond that they are spaced out
_SPACED_MARKS = 60  # across the axis, which leaves gaps several times as wide as a mark
_LINE_POINTS = 14


def plot_kaplan_meier(
    curves: KaplanMeier,
    *,
    intervals: bool = True,
    censoring: bool = True,
    at_risk: bool = True,
    times: ArrayLike | None = None,
    scale: str = "survival",
    test: bool = False,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw survival curves, each to the end of its group's follow-up.

    Parameters
    ----------
    curves : KaplanMeier
        From :func:`~sksurvtrans.nonparametric.kaplan_meier`.
    intervals : bool, default=True
        Shade the pointwise limits.
    censoring : bool, default=True
        Mark the times of censoring. Of more than 200 on a curve, only some evenly spaced ones are
        marked, so that the curve stays in sight.
    at_risk : bool, default=True
        Write the numbers at risk under the axis. With weights they are the sums of those, and are
        headed so. Given axes shrink to make room, unless their figure has a layout engine.
    times : array-like, optional
        The ticks, and so the times of those numbers. The axis ends at the last.
    scale : {"survival", "log-log"}, default="survival"
        "log-log" draws ``log(-log S)`` against time on a log scale. The curves are then parallel
        under proportional hazards, and straight under a Weibull distribution.
    test : bool, default=False
        Write the p-value of the log-rank test of the groups.
    labels : dict, optional
        The reader's words for the grouping column and its categories, as in
        ``{"horTh": "Hormone therapy", "horTh=yes": "Tamoxifen"}``.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(curves, KaplanMeier, "kaplan_meier")
    check_flag("intervals", intervals)
    marks = curves.censoring_times() if check_flag("censoring", censoring) else {}
    log_log = check_choice("scale", scale, ("survival", "log-log")) == "log-log"
    words = Wording.read(labels, time_unit, group_keys(curves.group_name, curves.groups))
    pvalue = curves._log_rank().pvalue if check_flag("test", test) else None
    table, start, title = curves.at(), 0.0, "Probability of survival"
    if log_log:
        start, title = _first_event(table), "log(-log(survival))"
    ax, lines = _frame(curves, len(curves.groups), title, at_risk, times, words, ax, start), []
    for k, (label, steps) in enumerate(_by_group(curves, table)):
        end, look = curves.last_times[label], style.line_style(k)
        lines.append(_draw(ax, steps, 1.0, end, intervals, look, log_log=log_log))
        if len(when := marks.get(label, np.zeros(0))):
            when = _spaced(ax, when)
            height = np.append(1.0, steps["estimate"])[np.searchsorted(steps.index, when, "right")]
            height = _log_log(height) if log_log else height
            ax.plot(when, height, "|", color=look["color"], markersize=6, markeredgewidth=0.8)
    if not log_log:
        ax.set_ylim(0, 1.02)
    if curves.group_name is not None:
        names = _group_names(curves, words)
        if pvalue is not None:  # in the legend, which keeps clear of the curves
            lines += ax.plot([], [], linestyle="none")
            names.append(f"Log-rank {p_is(pvalue)}")
        group_legend(ax, lines, names, words.name(curves.group_name))
    style.make_room(ax)
    return ax


def plot_incidence(
    curves: CumulativeIncidence,
    *,
    cause: Any = None,
    intervals: bool = True,
    at_risk: bool = True,
    times: ArrayLike | None = None,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw curves of cumulative incidence, each to the end of its group's follow-up.

    Parameters
    ----------
    curves : CumulativeIncidence
        From :func:`~sksurvtrans.nonparametric.cumulative_incidence`.
    cause : optional
        By default all are drawn. With groups, colours tell the groups and dashes the causes.
    intervals, at_risk, times, labels, time_unit, ax
        As for :func:`plot_kaplan_meier`. ``labels`` may also name the causes.

    Returns
    -------
    Axes
    """
    style.require(curves, CumulativeIncidence, "cumulative_incidence")
    check_flag("intervals", intervals)
    causes, grouped = curves.causes if cause is None else [cause], curves.group_name is not None
    if grouped and len(causes) > 1 and (len(causes) > 4 or len(curves.groups) > 7):
        raise InputError("These are too many curves to tell apart. Choose one cause with cause=.")
    keys = [*curves.causes, *group_keys(curves.group_name, curves.groups)]
    words = Wording.read(labels, time_unit, keys)
    tables = [curves.at(cause=each) for each in causes]
    title = "Cumulative incidence" + (f" of {words.cause(causes[0])}" if len(causes) == 1 else "")
    ax = _frame(curves, len(causes) * len(curves.groups), title, at_risk, times, words, ax)
    lines, names, groups = [], [], _group_names(curves, words)
    for j, (each, table) in enumerate(zip(causes, tables, strict=True)):
        for k, (label, steps) in enumerate(_by_group(curves, table)):
            look = style.line_style(k + 7 * j if grouped else j)
            lines.append(_draw(ax, steps, 0.0, curves.last_times[label], intervals, look))
            name = groups[k] if grouped else words.cause(each)
            names.append(f"{name}, {words.cause(each)}" if grouped and len(causes) > 1 else name)
    ax.set_ylim(0, min(ax.get_ylim()[1] * 1.1, 1.02))
    if grouped or len(causes) > 1:
        box = group_legend(ax, lines, names, curves.group_name and words.name(curves.group_name))
        if len(lines) > 2:  # rising curves leave no corner free
            style.move_beside(box)
    style.make_room(ax)
    return ax


def _group_names(curves: KaplanMeier | CumulativeIncidence, words: Wording) -> list[str]:
    return [words.category(curves.group_name, label) for label in curves.groups]


def _by_group(
    curves: KaplanMeier | CumulativeIncidence, table: pd.DataFrame
) -> list[tuple[Any, pd.DataFrame]]:
    if curves.group_name is None:
        return [(curves.groups[0], table)]
    group = table.index.get_level_values("group")
    return [(label, table[group == label].droplevel("group")) for label in curves.groups]


def _thinned(length: int) -> Array:
    """Positions of no more steps than a figure can show. The last, which are large, all stay."""
    if length <= _MOST_STEPS:
        return np.arange(length)
    spread = np.linspace(0, length - 1, _MOST_STEPS // 2).astype(int)
    return np.union1d(spread, np.arange(length - _MOST_STEPS // 2, length))


def _spaced(ax: Axes, times: Array) -> Array:
    """All of a few times; of many, the first in each of some equal stretches of the axis."""
    left, right = ax.get_xlim()
    times = times[(left < times) & (times <= right)]
    if len(times) <= _MOST_MARKS:
        return times
    space = np.geomspace if ax.get_xscale() == "log" else np.linspace
    stretch = np.searchsorted(space(left, right, _SPACED_MARKS + 1), times)
    return times[np.unique(stretch, return_index=True)[1]]


def _log_log(survival: Array) -> Array:
    """It is not defined at 0 or 1, where nothing is drawn."""
    return np.log(-np.log(np.where((survival > 0) & (survival < 1), survival, np.nan)))


def _first_event(table: pd.DataFrame) -> float:
    """Where a logarithmic axis of time starts."""
    times = table.index.get_level_values("time")[table["estimate"] > 0]
    if not (times > 0).any():
        raise InputError("scale='log-log' needs an event after time 0 that some subjects survive.")
    return float(times[times > 0].min())


def _draw(
    ax: Axes,
    steps: pd.DataFrame,
    start: float,
    end: float,
    intervals: bool,
    look: dict[str, Any],
    *,
    log_log: bool = False,
) -> Any:
    steps = steps.iloc[_thinned(len(steps))]
    time = np.concatenate([[0.0], steps.index, [end]])

    def held(name: str) -> Array:
        # No limits are shaded before the first event, or where there are none.
        values = np.append(start, steps[name].where(steps["se"] > 0, steps["estimate"]))
        values = np.append(values, values[-1])
        return _log_log(values) if log_log else values

    limits = (held("low"), held("high")) if intervals else None
    return style.curve(ax, time, held("estimate"), limits, look, "post")


def _frame(
    curves: KaplanMeier | CumulativeIncidence,
    n_curves: int,
    ylabel: str,
    at_risk: bool,
    times: ArrayLike | None,
    words: Wording,
    ax: Axes | None,
    start: float = 0.0,
) -> Axes:
    """Axes with their ticks fixed, and the numbers at risk under these.

    With a positive ``start``, time is on a log scale from there.
    """
    if n_curves > style.MOST_CURVES:
        raise InputError(
            f"There are {n_curves} curves; choose at most {style.MOST_CURVES} to draw."
        )
    ticks = None if times is None else np.unique(read_times(times))
    if ticks is not None and not ticks.any():
        raise InputError("times must hold a time after 0.")
    names = None if curves.group_name is None else _group_names(curves, words)
    height = 4.0 + at_risk_inches(names) if check_flag("at_risk", at_risk) else 4.0
    ax = style.axes(ax, words.time_axis, ylabel, height)
    end = (max(curves.last_times.values()) or 1.0) if ticks is None else ticks[-1]
    if start:
        if ticks is not None and not ticks.all():
            raise InputError("scale='log-log' has no place for time 0. Leave it out of times.")
        start = start if ticks is None else min(start, ticks[0])
        margin = max((end / start) ** 0.04, 1.05)
        ticks = style.log_axis(ax, start / margin, end * margin, ticks)
    else:
        ax.set_xlim(-0.04 * end, 1.02 * end)
        if ticks is None:
            ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= 1.02 * end])
        ax.set_xticks(ticks)
    if at_risk:
        weighted = any((steps.sets.weight != 1).any() for steps in curves._steps.values())
        counts = [list(map(_count_text, row)) for row in curves.at_risk(ticks).to_numpy()]
        write_at_risk(ax, ticks, counts, names, "Weighted number" if weighted else "Number")
    return ax


def _count_text(count: float) -> str:
    return f"{count:.0f}" if count >= 10 else f"{count:.2g}"


def _at_risk_lines(names: Sequence[str] | None) -> Array:
    """The line on which each group's numbers start, and then how many lines there are."""
    return np.cumsum([1, *(style.folded(name, 24).count("\n") + 1 for name in names or [""])])


def at_risk_inches(names: Sequence[str] | None) -> float:
    """The height that `write_at_risk` needs."""
    return float(_at_risk_lines(names)[-1] * _LINE_POINTS / 72)


def write_at_risk(
    ax: Axes, ticks: Array, counts: list[list[str]], names: Sequence[str] | None, what: str
) -> None:
    """Write a line of ``counts`` under the axis for each group. One curve has no ``names``."""

    def write(
        words: Any, x: float, line: int, coordinates: str, shift: float = 0, **look: Any
    ) -> None:
        ax.annotate(
            style.text(words),
            (x, 0),
            (shift, -42 - _LINE_POINTS * line),
            xycoords=(coordinates, "axes fraction"),
            textcoords="offset points",
            annotation_clip=False,
            va="top",
            fontsize="small",
            **look,
        )

    write(f"{what} at risk", 0, 0, "axes fraction", fontweight="bold")
    for k, (numbers, line) in enumerate(zip(counts, _at_risk_lines(names), strict=False)):
        colour = "black"
        if names is not None:
            colour = style.line_style(k)["color"]
            shift = -8 - style.points([row[0] for row in counts if row]) / 2
            name = style.folded(names[k], 24)
            write(name, 0, line, "axes fraction", shift, ha="right", color=colour)
        for tick, count in zip(ticks, numbers, strict=True):
            write(count, tick, line, "data", ha="center", color=colour)


def group_legend(ax: Axes, lines: list[Any], names: list[str], title: str | None) -> Legend:
    box = style.legend(ax, lines, [style.folded(name, 32) for name in names])
    if title not in (None, "group"):
        box.set_title(style.text(style.folded(title, 32)))
    return box
