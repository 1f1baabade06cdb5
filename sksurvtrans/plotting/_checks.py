"""Figures that check a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.fitted import PARTIAL, restore
from .._base.checks import check_choice, check_flag
from .._base.typing import Array
from .._results import ProcessResult
from .._results.wording import Wording
from ..diagnostics._over_time import coefficient_over_time
from ..diagnostics._schoenfeld import transformed_time
from ..exceptions import InputError
from ..two_sample import ProportionalRates
from . import _style as style
from ._style import BLUE, GUIDE, ORANGE, SHADE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_process(
    result: ProcessResult,
    path: str | None = None,
    *,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an observed residual process, among simulated ones if the test made any.

    Parameters
    ----------
    result : ProcessResult
        Of a cumulative residual, martingale or score-process test.
    path : str, optional
        A key of ``result.paths``; by default the one with the smallest p-value.
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(result, ProcessResult, "a test on a process")
    ranked = result.table.sort_values(["pvalue", "statistic"], ascending=[True, False])
    name = check_choice("path", ranked.index[0] if path is None else path, result.paths)
    grid, observed, thinned, simulated = result.paths[name]
    names = [result.axis, *result.paths, *(key.partition("=")[0] for key in result.paths)]
    words = Wording.read(labels, time_unit, names)
    if time_unit is not None and result.axis != "time":
        raise InputError(f"time_unit has no use here: this process runs over {result.axis!r}.")
    what = "Cumulative residual" if name == result.axis else f"Residual process: {words.term(name)}"
    ax = style.axes(ax, words.time_axis if result.axis == "time" else words.name(result.axis), what)
    faint = []
    if thinned is not None and simulated is not None:
        faint = ax.step(thinned, simulated.T, where="post", color="0.72", linewidth=0.6)[:1]
    ax.axhline(0, **GUIDE)
    bold = ax.step(grid, observed, where="post", color=ORANGE, linewidth=1.8)
    observed_label = f"Observed, p = {result.pvalue:.2g}"
    if (count := len(result.table)) > 1:
        alone = result.table.loc[name, "pvalue"]
        observed_label += f" for all {count} processes\n"
        observed_label += f"({alone:.2g} for this one alone, unadjusted)"
    entries = [observed_label, "Simulated under the model"]
    style.legend(ax, bold + faint, entries[: 1 + len(faint)])
    return ax


def plot_schoenfeld(
    model: Any,
    X: Any,
    y: Any,
    column: str | int,
    *,
    transform: Any = "km",
    confidence_level: float = 0.95,
    residuals: bool = True,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw scaled Schoenfeld residuals. Their smooth is the coefficient as a function of time.

    It is the natural spline with 4 degrees of freedom of R's ``plot.cox.zph``.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted proportional hazards model and the data of its fit.
    column : str or int
        One that has one coefficient, such as ``"age"`` or ``"grade=III"``.
    transform : default="km"
        Spaces the time axis, as in :func:`~sksurvtrans.diagnostics.schoenfeld_test`.
    confidence_level : float, default=0.95
        Of the smooth's pointwise band, which is robust if the fit is.
    residuals : bool, default=True
        False leaves out the points, whose spread can dwarf the smooth.
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fit = restore(model, X, y, sample_weight, cluster, PARTIAL, "plot_schoenfeld")
    words = style.wording(model, fit.record, labels, time_unit)
    sets, encoding = fit.sample.risk_sets, fit.sample.encoding
    j, reported = encoding.locate_one(column, "column"), fit.record.reported
    name = encoding.names[j]
    sources = [{encoding.source[i] for i in inputs} for inputs in fit.effects.inputs]
    if {encoding.source[j]} not in sources:
        raise InputError(f"Column {name!r} has no coefficient in this fit.")
    in_basis = any(not block.listed and j in block.inputs for block in fit.record.terms.blocks)
    if in_basis or name not in fit.effects.names or name not in reported.names:
        raise InputError(
            f"Column {name!r} has a spline or a time-varying effect, and not one coefficient. "
            "Use plot_terms."
        )
    place, k = transformed_time(sets, transform), reported.names.index(name)
    with np.errstate(all="ignore"):
        values, trend = coefficient_over_time(fit, k, place, confidence_level)
    ax = style.axes(ax, words.time_axis, f"Coefficient of {words.term(name)}")
    if check_flag("residuals", residuals):
        faint: dict[str, Any] = {"alpha": 0.35, "markersize": 4, "rasterized": len(values) > 5000}
        ax.plot(place[sets.event_time_index], values, ".", color=BLUE, **faint)
    lines = ax.plot(trend.x, trend.estimate, color=ORANGE, linewidth=2)
    ax.fill_between(trend.x, trend.low, trend.high, color=ORANGE, zorder=2, **SHADE)
    lines.append(ax.axhline(reported.values[k], **GUIDE))
    if transform != "identity":
        _mark_times(ax, sets.event_times, place)
    style.legend(ax, lines, [f"Smooth, {100 * confidence_level:g}% interval", "Fitted constant"])
    return ax


def _mark_times(ax: Axes, times: Array, place: Array) -> None:
    """Round times, at about equal distances along a transformed axis."""
    order = np.argsort(times)
    marks = np.abs(place - np.linspace(place.min(), place.max(), 13)[1::2, None]).argmin(axis=1)
    ticks = np.unique([float(f"{time:.2g}") for time in times[marks]])
    if len(inside := ticks[(times.min() <= ticks) & (ticks <= times.max())]) < 2:
        inside = np.unique(times[marks])
    ax.set_xticks(np.interp(inside, times[order], place[order]), [f"{t:g}" for t in inside])


def plot_two_sample(
    rates: ProportionalRates,
    *,
    log: bool = False,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two groups' own cumulative rates against those of the proportional model.

    Parameters
    ----------
    rates : ProportionalRates
        From :func:`~sksurvtrans.two_sample.proportional_rates`.
    log : bool, default=False
        Use a log scale, on which proportional rates are parallel.
    labels : dict, optional
        The reader's words for the two groups, by their own labels.
    time_unit : str, optional
        Such as ``"days"``, for the axis.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(rates, ProportionalRates, "proportional_rates")
    what = {"proportional hazards": "Cumulative hazard", "proportional odds": "Odds of an event"}
    words = Wording.read(labels, time_unit, groups := [rates.reference, rates.other])
    ax = style.axes(ax, words.time_axis, what.get(rates.model, "Cumulative rate"))
    lines, entries = [], []
    for k, (group, colour) in enumerate(zip(map(words.name, groups), (BLUE, ORANGE), strict=True)):
        fitted = rates.baseline * np.exp(k * rates.coef)
        lines += ax.step(rates.times, rates.separate[k], where="post", color=colour)
        lines += ax.step(rates.times, fitted, where="post", color=colour, linestyle="--")
        entries += [f"{group}, own estimate", f"{group}, {rates.model}"]
    if check_flag("log", log):
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set_major_formatter("{x:g}")
    style.legend(ax, lines, entries)
    return ax
