"""Axes, colours and text that all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.typing import Array
from ..exceptions import InputTypeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE = _COLOURS[:2]
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}
SHADE: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}


def line_style(k: int) -> dict[str, Any]:
    """For the k-th series. Past the colours, the dashes change."""
    dashes = ("-", "--", ":", "-.")
    return {"color": _COLOURS[k % len(_COLOURS)], "linestyle": dashes[k // len(_COLOURS) % 4]}


def text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")


def axes(ax: Axes | None, xlabel: str, ylabel: str, height: float = 4.0) -> Axes:
    if ax is None:
        ax = _pyplot().subplots(figsize=(6.0, height), layout="constrained")[1]
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid(count: int) -> Array:
    """New axes for so many panels, about as many across as down."""
    across = min(count, 3 if count != 4 else 2) if count < 13 else 4
    down = -(-count // across)
    size = max(3.6 * across, 6.0), 4.0 if count == 1 else 2.9 * down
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


def legend(ax: Axes, handles: list[Any], labels: list[Any]) -> None:
    # Set afterwards, as matplotlib would hide a label that starts with an underscore.
    box = ax.legend(handles, ["."] * len(handles), frameon=False)
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(text(label))


def rug(ax: Axes, values: Array) -> None:
    shown = np.quantile(values, np.linspace(0, 1, min(len(values), 500)), method="nearest")
    floor = np.full(len(shown), 0.015)
    ax.plot(shown, floor, "|", color="0.3", alpha=0.35, transform=ax.get_xaxis_transform())


def intervals_by_row(ax: Axes, names: Any, middle: Array, low: Array, high: Array) -> None:
    places = np.arange(len(middle))
    ax.hlines(places, low, high, color=BLUE, linewidth=2)
    ax.plot(middle, places, "o", color=BLUE)
    ax.set_yticks(places, [text(name) for name in names])
    ax.set_ylim(len(places) - 0.4, -0.6)


def require(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise InputTypeError(
            f"This plot draws the result of {source}; got {type(result).__name__}."
        )


def smooth(x: Array, y: Array, weight: Array, span: float = 0.4) -> tuple[Array, Array]:
    """A local linear smoother with tricube weights, on a grid across ``x``."""
    grid, fitted = np.linspace(x.min(), x.max(), 60), []
    for point in grid:
        gap = x - point
        reach = 1.001 * max(np.quantile(np.abs(gap), span), 1.5 * np.abs(gap).min()) + 1e-300
        root = np.sqrt(weight * np.maximum(1 - np.abs(gap / reach) ** 3, 0.0) ** 3)
        design = np.column_stack([root, root * gap / reach])
        fitted.append(
            np.linalg.lstsq(design.T @ design + np.diag([0, 1e-9]), design.T @ (root * y))[0][0]
        )
    return grid, np.array(fitted)
