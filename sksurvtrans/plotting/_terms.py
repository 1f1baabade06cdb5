"""A panel for each term of a fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.fitted import ANY_LIKELIHOOD, restore
from .._analysis.term_curves import Curve, Panel, term_panels
from .._base.checks import check_probability
from ..exceptions import InputError
from . import _style as style
from ._style import BLUE, GUIDE, SHADE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 36


class Panels(np.ndarray):
    """An array of axes that, like any one of them, knows its figure."""

    @property
    def figure(self) -> Figure:
        return self.flat[0].figure


def plot_terms(
    model: Any,
    X: Any,
    y: Any,
    *,
    columns: Any = None,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ax: Any = None,
) -> Panels:
    """Draw each term's shape or drift, with its pointwise interval.

    A shape is the change in log risk from the column's median or reference level, with the other
    columns at theirs. An interaction is that shape at several values of its partner. A drift is a
    level's effect over time, or a number's from its lower to its upper quartile; one unit, if it
    has two values.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit.
    columns : str, int or list, optional
        Draw only the terms of these columns. By default all, or the 36 most important panels.
    confidence_level : float, default=0.95
    ax : Axes or sequence of Axes, optional
        One for each panel.

    Returns
    -------
    ndarray of Axes
        Flat, and with the attribute ``figure``.
    """
    fit = restore(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "plot_terms")
    level = check_probability("confidence_level", confidence_level)
    panels = term_panels(fit, columns, level, _MOST_PANELS if columns is None else None)
    if not panels:
        raise InputError("There is nothing to draw: no column has an estimated effect.")
    axes = style.grid(len(panels)) if ax is None else np.ravel(ax)
    if len(axes) < len(panels):
        raise InputError(f"ax has {len(axes)} axes, but there are {len(panels)} panels to draw.")
    for own, panel in zip(axes, panels, strict=False):
        _draw(style.axes(own, panel.axis, panel.scale), panel)
    return np.array(axes[: len(panels)], dtype=object).view(Panels)


def _draw(ax: Axes, panel: Panel) -> None:
    ax.set_title(style.text(panel.title), loc="left", fontsize="medium")
    ax.axhline(0, **GUIDE)
    lines, count = [], len(panel.curves)
    for k, curve in enumerate(panel.curves.values()):
        look = style.line_style(k) if count > 1 else {"color": BLUE}
        draw: Callable[..., list[Any]] = partial(_draw_curve, steps=panel.steps)
        if panel.levels is not None:
            draw = partial(_draw_levels, nudge=0.5 * (k - (count - 1) / 2) / count)
        lines += draw(ax, curve, look)
    if panel.levels is not None:
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"}
        crowded = sum(map(len, panel.levels)) + 2 * len(panel.levels) > 36
        labels = [style.text(level) for level in panel.levels]
        ax.set_xticks(range(len(labels)), labels, **slant if crowded else {})
        ax.set_xlim(-0.5, len(labels) - 0.5)
    if panel.rug is not None:
        style.rug(ax, panel.rug)
    if count > 1:
        style.legend(ax, lines, list(panel.curves))


def _draw_curve(ax: Axes, curve: Curve, look: dict[str, Any], steps: bool) -> list[Any]:
    step: Any = "pre" if steps else None
    ax.fill_between(curve.x, curve.low, curve.high, step=step, color=look["color"], **SHADE)
    return ax.plot(curve.x, curve.estimate, drawstyle="steps-pre" if steps else "default", **look)


def _draw_levels(ax: Axes, curve: Curve, look: dict[str, Any], nudge: float) -> list[Any]:
    ax.vlines(curve.x + nudge, curve.low, curve.high, color=look["color"], linewidth=2)
    return ax.plot(curve.x + nudge, curve.estimate, "o", color=look["color"])
