"""A panel for each term of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.effect_rows import WIDEST
from .._analysis.fitted import ANY_LIKELIHOOD, restore
from .._analysis.term_curves import EffectCurve, TermPanel, View, frailty_panel, term_panels
from .._base.checks import check_probability
from .._base.typing import Array
from ..exceptions import InputError
from . import _style as style
from ._style import BLUE, GUIDE, Panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 36
_MOST_LABELS = 25
_TITLE_WIDTH, _AXIS_WIDTH = 28, 36  # in characters


def plot_terms(
    model: Any,
    X: Any,
    y: Any,
    *,
    columns: Any = None,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Any = None,
) -> Panels:
    """Draw each term's shape or time-varying effect, with its pointwise interval.

    A shape is the change in log risk from the column's median or reference category, with the other
    columns at theirs. An interaction is that shape at several values of its partner. A time-varying
    effect is a category's effect over time, or a number's from its lower to its upper quartile; one
    unit, if it has two values. A frailty's panel ranks its groups. The panels of a new figure share
    a vertical range.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit.
    columns : str, int or list, optional
        Draw only the terms of these columns. By default all, or the 36 most important panels.
    confidence_level : float, default=0.95
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes or sequence of Axes, optional
        One for each panel.

    Returns
    -------
    ndarray of Axes
        Flat, and with the attribute ``figure``.
    """
    fit = restore(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "plot_terms")
    confidence_level = check_probability("confidence_level", confidence_level)
    words, encoding = style.wording(model, fit.record, labels, time_unit), fit.record.encoding
    chosen, most = set(encoding.source), _MOST_PANELS if columns is None else None
    if columns is not None:
        chosen = {encoding.source[j] for j in encoding.locate(columns, "columns")}
    view = View(fit, confidence_level, words)
    panels, count = term_panels(view, lambda key: not chosen.isdisjoint(key.sources), most)
    if fit.record.frailties is not None and columns is None:
        panels.append(frailty_panel(fit.record, confidence_level, words))
    if not panels:
        raise InputError("There is nothing to draw: no column has an estimated effect.")
    axes = style.grid(len(panels), max(map(text_inches, panels))) if ax is None else np.ravel(ax)
    if len(axes) < len(panels):
        raise InputError(f"ax has {len(axes)} axes, but there are {len(panels)} panels to draw.")
    for panel_ax, panel in zip(axes, panels, strict=False):
        draw_panel(panel_ax, panel)
    if ax is None:
        for panel_ax, limits in zip(axes, shared_limits(panels), strict=True):
            panel_ax.set_ylim(*limits)
        if count > _MOST_PANELS and columns is None:
            axes[0].figure.suptitle(f"The {_MOST_PANELS} most important of {count} panels")
    return np.array(axes[: len(panels)], dtype=object).view(Panels)


def shared_limits(panels: list[TermPanel]) -> list[Array]:
    """One vertical range that holds every band, so that sizes can be compared.

    A panel that would flatten the others gets a range of its own.
    """
    ends = np.zeros((len(panels), 2))
    for extent, panel in zip(ends, panels, strict=True):
        for curve in panel.curves.values():
            # An infinite coefficient's interval runs off the panel, whatever the range.
            finite = curve.high - curve.low < WIDEST
            heights = [extent, curve.estimate[finite], curve.low[finite], curve.high[finite]]
            every = np.concatenate(heights if finite.any() else [extent, curve.estimate])
            extent[:] = np.nanmin(every), np.nanmax(every)  # NaN is what is not estimable
    spans = np.ptp(ends, axis=1)
    wild = spans > max(3 * np.quantile(spans, 0.5, method="lower"), 3.0)
    ends[~wild] = ends[~wild, 0].min(), ends[~wild, 1].max()
    return [extent + np.array([-0.08, 0.08]) * (np.ptp(extent) or 1.0) for extent in ends]


def text_inches(panel: TermPanel) -> float:
    """The height that a panel's title and label take beyond one line each."""
    texts = style.folded(panel.title, _TITLE_WIDTH), style.folded(panel.axis, _AXIS_WIDTH)
    return 0.17 * sum(text.count("\n") for text in texts)


def draw_panel(ax: Axes, panel: TermPanel) -> None:
    style.axes(ax, style.folded(panel.axis, _AXIS_WIDTH), style.folded(panel.scale, 26))
    title = style.text(style.folded(panel.title, _TITLE_WIDTH))
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    ax.axhline(0, **GUIDE)
    lines, count = [], len(panel.curves)
    for k, curve in enumerate(panel.curves.values()):
        look = style.line_style(k) if count > 1 else {"color": BLUE}
        if panel.categories is None:
            limits, step = (curve.low, curve.high), "pre" if panel.steps else None
            lines.append(style.curve(ax, curve.x, curve.estimate, limits, look, step))
        else:
            lines += _draw_categories(ax, curve, look, 0.5 * (k - (count - 1) / 2) / count)
    if panel.categories is not None:
        slant: dict[str, Any] = {"rotation": 35, "rotation_mode": "anchor", "ha": "right"}
        if len(panel.categories) > 10:
            slant = {"rotation": 90, "fontsize": "x-small"}
        crowded = sum(map(len, panel.categories)) + 2 * len(panel.categories) > 36
        labels = [style.text(style.folded(name, 24)) for name in panel.categories]
        every = -(-len(labels) // _MOST_LABELS)
        ax.set_xticks(range(0, len(labels), every), labels[::every], **slant if crowded else {})
        ax.set_xlim(-0.5, len(labels) - 0.5)
    if panel.rug is not None:
        style.rug(ax, panel.rug)
    if count > 1:
        style.legend(ax, lines, [style.folded(name, 32) for name in panel.curves], "small")


def _draw_categories(ax: Axes, curve: EffectCurve, look: dict[str, Any], nudge: float) -> list[Any]:
    ax.vlines(curve.x + nudge, curve.low, curve.high, color=look["color"], linewidth=2)
    dots = ax.plot(curve.x + nudge, curve.estimate, "o", color=look["color"])
    ax.plot(curve.x[0] + nudge, 0, "o", color=look["color"], markerfacecolor="white")
    return dots
