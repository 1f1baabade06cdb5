"""Figures as images inside the page. They leave pyplot's figures and backend alone."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._analysis.effect_rows import Row
from .._analysis.term_curves import TermPanel
from .._base.recording import recorded_warnings
from .._base.typing import Array
from .._results.markup import Markup, tag
from ..plotting import _style as style
from ..plotting._curves import at_risk_inches, group_legend, write_at_risk
from ..plotting._terms import draw_panel, shared_limits, text_inches

_SETTINGS: Any = {
    "svg.fonttype": "none",  # the browser has glyphs that matplotlib's font lacks
    "svg.hashsalt": "report",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 9.5,
}


def can_draw() -> bool:
    try:
        import_module("matplotlib")
    except ImportError:
        return False
    return True


def image(draw: Callable[..., Any], words: str, size: tuple[float, float]) -> Markup:
    """``draw`` takes ``ax``, and ``words`` stand in for a reader who cannot see the result."""
    from matplotlib.figure import Figure
    from matplotlib.style import context

    with context(["default", _SETTINGS]), recorded_warnings(UserWarning):
        figure, stream = Figure(size, layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    data = base64.b64encode(stream.getvalue()).decode()
    return tag("img", src=f"data:image/svg+xml;base64,{data}", alt=words)


class CurveFigure(NamedTuple):
    """``values`` holds an estimate and its limits, by group and by time of the ``grid``."""

    name: str
    is_share: bool
    values: Array
    time_axis: str
    grid: Array
    ticks: Array
    at_risk: list[list[str]]
    groups: list[str] | None
    group_name: str | None


def curve_image(figure: CurveFigure) -> Markup:
    """The names of the groups stand beside their numbers at risk, and over the curves."""
    names = [style.folded(name, 32) for name in figure.groups or ()]
    legend = 0.19 * sum(name.count("\n") + 1 for name in names) + (0.3 if names else 0.0)
    beside = max((min(len(name), 24) for name in figure.groups or ()), default=0)
    size = 5.0 + 0.06 * beside, 3.3 + at_risk_inches(figure.groups) + legend
    return image(partial(_draw_curves, figure), f"{figure.name}, over time", size)


def _draw_curves(figure: CurveFigure, ax: Any) -> None:
    label, unit = (f"{figure.name} (%)", 100) if figure.is_share else (figure.name, 1)
    style.axes(ax, figure.time_axis, style.folded(label, 36))
    lines, grid = [], figure.grid
    for k, values in enumerate(figure.values * unit):
        lines.append(style.curve(ax, grid, values[:, 0], values[:, 1:].T, style.line_style(k)))
    ax.set_xlim(grid[0] - 0.04 * np.ptp(grid), grid[-1] + 0.04 * np.ptp(grid))
    ax.set_ylim(0, min(ax.get_ylim()[1], 102 if figure.is_share else np.inf))
    ax.set_xticks(figure.ticks, [f"{tick:,.10g}" for tick in figure.ticks])
    write_at_risk(ax, figure.ticks, figure.at_risk, figure.groups, "Number")
    if figure.groups:
        box = group_legend(ax, lines, figure.groups, figure.group_name)
        box.set_loc("lower left")
        box.set_bbox_to_anchor((0, 1))
        box.set_alignment("left")


def panel_images(
    panels: list[TermPanel], marks: list[tuple[float | None, list[Row]]], ratio: str | None
) -> list[Markup]:
    """A mark has the table's rows for a panel, and their place on its axis or else None."""
    return [
        image(
            partial(_draw_panel, panel, limits, mark, ratio),
            f"{panel.title}: {panel.axis}",
            (3.7, 3.0 + text_inches(panel)),
        )
        for panel, limits, mark in zip(panels, shared_limits(panels), marks, strict=True)
    ]


def _draw_panel(
    panel: TermPanel,
    limits: Array,
    mark: tuple[float | None, list[Row]],
    ratio: str | None,
    ax: Any,
) -> None:
    """A log ratio is labelled with the ratio itself, as the table has it."""
    draw_panel(ax, replace(panel, scale=ratio.capitalize()) if ratio else panel)
    if ratio:
        low, high = np.exp(np.clip(limits, -100, 100))
        ticks = style.ratio_ticks(low, high, most=8)
        ax.set_yticks(np.log(ticks), [f"{tick:g}" for tick in ticks])
    x, rows = mark
    for k, row in enumerate(rows):
        height = np.log(row.estimate) if ratio else row.estimate
        if x is None:
            ax.axhline(height, color=style.line_style(k)["color"], linestyle=":", linewidth=1.3)
        else:
            ax.plot(x, height, "o", color=style.ORANGE, zorder=4)
    ax.set_ylim(*limits)
