"""Axes, colours and text that all figures share."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.comparisons import names_to_label
from .._analysis.wrappers import column_namer
from .._base.typing import Array
from .._record.record import Record
from .._results.layout import wrapped
from .._results.wording import Wording
from ..exceptions import InputTypeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE = _COLOURS[:2]
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}
SHADE: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
MOST_CURVES = 28  # as many as `line_style` tells apart


class Panels(np.ndarray):
    """An array of axes that, like any one of them, knows its figure."""

    @property
    def figure(self) -> Figure:
        return self.flat[0].figure


def line_style(k: int) -> dict[str, Any]:
    """For the k-th series. Past the colours, the dashes change."""
    dashes = ("-", "--", ":", "-.")
    return {"color": _COLOURS[k % len(_COLOURS)], "linestyle": dashes[k // len(_COLOURS) % 4]}


def text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    from matplotlib import rcParams

    parsed = rcParams["text.parse_math"] or rcParams["text.usetex"]
    return str(label).replace("$", r"\$") if parsed else str(label)


def axes(
    ax: Axes | None, xlabel: str, ylabel: str, height: float = 4.0, width: float = 6.0
) -> Axes:
    if ax is None:
        ax = _pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    ax.set(xlabel=text(folded(xlabel, 60)), ylabel=text(folded(ylabel, 40)))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def make_room(ax: Axes) -> None:
    """Shrink the axes until the text around them is inside the figure and clear of other axes.

    A figure with a layout engine does that itself.
    """
    from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
    from matplotlib.transforms import Bbox

    figure: Any = ax.figure
    if isinstance(figure.figure.get_layout_engine(), ConstrainedLayoutEngine | TightLayoutEngine):
        return
    inner, room = ax.get_window_extent().frozen(), figure.bbox.get_points().copy()
    for other in figure.axes:
        if other is ax or (whole := other.get_tightbbox()) is None:
            continue
        plain = other.get_window_extent()
        same_row = plain.y0 < inner.y1 and inner.y0 < plain.y1
        same_column = plain.x0 < inner.x1 and inner.x0 < plain.x1
        for k in np.flatnonzero([same_row, same_column]):
            if plain.max[k] <= inner.min[k]:
                room[0, k] = max(room[0, k], whole.max[k])
            elif plain.min[k] >= inner.max[k]:
                room[1, k] = min(room[1, k], whole.min[k])
    inwards = np.array([[1.0], [-1.0]])
    if (needed := ax.get_tightbbox()) is None:
        return
    excess = (room - needed.get_points()) * inwards
    excess = np.where(excess > 0, excess + 4 * figure.dpi / 72, 0.0)
    # Some of the axes must stay.
    excess /= np.maximum(excess.sum(axis=0) / (0.85 * np.array(inner.size)), 1.0)
    if excess.any():
        box = Bbox(inner.get_points() + excess * inwards)
        ax.set_position(box.transformed(figure.transSubfigure.inverted()))
        ax.set_in_layout(True)  # so that a later tight_layout still moves them


def grid(count: int, taller: float = 0.0) -> Array:
    """New axes for so many panels, about as many across as down. ``taller`` is in inches."""
    across = min(count, 3 if count != 4 else 2) if count < 13 else 4
    down = -(-count // across)
    size = max(3.6 * across, 6.0), (taller + (4.0 if count == 1 else 2.9)) * down
    every = _pyplot().subplots(down, across, figsize=size, layout="constrained", squeeze=False)[1]
    for spare in every.flat[count:]:
        spare.remove()
    return every.ravel()[:count]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the extra 'plot': sksurvtrans[plot], which from a "
            "checkout is `pip install '.[plot]'`."
        ) from error
    return pyplot


def curve(
    ax: Axes, x: Any, estimate: Any, limits: Any, look: dict[str, Any], step: Any = None
) -> Any:
    """Draw a line and return it, with a band between the two ``limits`` unless they are None.

    ``step`` is "pre" or "post" for a step function.
    """
    if limits is not None:
        low, high = limits
        ax.fill_between(x, low, high, step=step, color=look["color"], **SHADE)
    return ax.plot(x, estimate, drawstyle=f"steps-{step}" if step else "default", **look)[0]


def legend(ax: Axes, handles: list[Any], labels: list[Any], size: str | None = None) -> Legend:
    # Set afterwards, as matplotlib would hide a label that starts with an underscore.
    box = ax.legend(handles, ["."] * len(handles), edgecolor="none", framealpha=0.75, fontsize=size)
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(text(folded(str(label), 48)))
    return box


def move_beside(box: Legend) -> None:
    """Put a legend to the right of its axes."""
    box.set_loc("upper left")
    box.set_bbox_to_anchor((1, 1))


def log_axis(ax: Axes, left: float, right: float, ticks: Array | None = None) -> Array:
    """Put the horizontal axis on a log scale with plain numbers, and return its ticks."""
    ticks = ratio_ticks(left, right) if ticks is None else ticks
    ax.set(xscale="log", xlim=(left, right))
    ax.set_xticks(ticks, [f"{tick:.8g}" for tick in ticks])
    ax.set_xticks([], minor=True)
    return ticks


def rug(ax: Axes, values: Array) -> None:
    shown = np.quantile(values, np.linspace(0, 1, min(len(values), 500)), method="nearest")
    floor = np.full(len(shown), 0.015)
    ax.plot(shown, floor, "|", color="0.3", alpha=0.35, transform=ax.get_xaxis_transform())


def wording(model: Any, record: Record, labels: Any, time_unit: Any = None) -> Wording:
    """The reader's words for the columns of a fit, which may be the last step of ``model``."""
    return Wording.read(labels, time_unit, names_to_label(record), column_namer(model))


def ratio_ticks(low: float, high: float, most: int = 6) -> Array:
    """A few plain numbers between two ratios, about evenly spaced on a logarithmic axis."""
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    choices = [
        np.outer(powers, factors).ravel() for factors in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1])
    ]
    if high < 2.5 * low:
        steps = 10.0 ** np.floor(np.log10(high - low) - 1) * np.array([2, 5, 10, 20])
        choices = [1 + step * np.arange((low - 1) // step, (high - 1) / step) for step in steps]
    for ticks in choices:
        if len(inside := ticks[(low <= ticks) & (ticks <= high)]) <= most:
            break
    return inside[:: len(inside) // (most + 1) + 1]


def folded(label: str, width: int) -> str:
    """With its long lines broken. A name that is too long by itself breaks after an underscore."""

    def parted(word: re.Match[str]) -> str:
        lines = wrapped(word[0].replace("_", "_ "), width, later="")
        return "\n".join(line.replace(" ", "") for line in lines)

    label = re.sub(rf"\S{{{width + 1},}}", parted, label)
    return "\n".join(part for line in label.split("\n") for part in wrapped(line, width, later=""))


def points(labels: list[str], *, bold: bool = False) -> float:
    """The width of the widest line."""
    _pyplot()
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(weight="bold" if bold else "normal")
    lines = (line for label in labels for line in label.split("\n"))
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return max(widths, default=0.0)


def require(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise InputTypeError(
            f"This plot draws the result of {source}; got {type(result).__name__}."
        )
