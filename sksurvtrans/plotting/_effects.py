"""Figures of what a fit says about its columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.fitted import COX, SPLINE_LINK, Fitted, restore
from .._likelihoods.estimate import wald_columns
from .._likelihoods.partial.likelihoods import partial_objective
from .._links.spline.fitting import link_interval, link_values
from .._predict.contrasts import contrast
from .._results.wording import Wording
from ..exceptions import InputError
from ..inference import ColumnContrast, EmpiricalLikelihoodRegion, ProfileLikelihood
from ..terms._predictor import linear_predictor, shifted
from . import _style as style
from ._style import BLUE, GUIDE, ORANGE, SHADE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_transformation(
    model: Any,
    X: Any,
    y: Any,
    column: str | int,
    *,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a column's fitted effect with its interval, against Cox's linear effect.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.BoxCoxPH` or ``CoxPH``, and the data of its fit.
    column : str or int
    confidence_level : float, default=0.95
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fit = restore(model, X, y, sample_weight, cluster, COX, "plot_transformation")
    j = fit.sample.encoding.locate_numeric(column, "column")
    words = style.wording(model, fit.record, labels)
    name, values = fit.sample.encoding.names[j], fit.sample.design.raw(j)
    shares = np.linspace(0, 1, 150)
    grid = np.union1d(np.quantile(values, shares), values.min() + np.ptp(values) * shares)
    median = float(np.median(values))
    rows, terms = np.tile(fit.sample.scaling.center, (len(grid) + 1, 1)), fit.record.terms
    rows[:, j] = *grid, median
    effect, se, df = contrast(fit.record, rows[:-1], rows[-1])
    curve = wald_columns(effect, se, confidence_level, df)
    # A linear effect is its own straight line, whatever other terms or penalty the model has.
    line = np.interp(grid, grid[[0, -1]], effect[[0, -1]])
    if not np.allclose(effect, line, rtol=0, atol=1e-9):
        line = _linear_slope(fit, j) * (grid - median)
    ax = style.axes(ax, words.name(name), f"Log hazard ratio against {median:.4g}")
    lines = [style.curve(ax, grid, effect, (curve["low"], curve["high"]), {"color": BLUE})]
    lines += ax.plot(grid, line, color=ORANGE, linestyle="--")
    exponents = dict(zip((b.label for b in terms.transformable), terms.exponents, strict=True))
    style.rug(ax, values)
    label = f"Fitted, exponent {exponents[name]:.2f}" if name in exponents else "Fitted"
    label += f", {100 * confidence_level:g}% interval"
    style.legend(ax, lines, [label, "Cox's straight line"])
    return ax


def _linear_slope(fit: Fitted, column: int) -> float:
    """That of an encoded column when all enter linearly, beside the fit's offset and frailty."""
    scale = fit.sample.scaling.scale
    used = np.isin(np.arange(len(scale)), [j for inputs in fit.effects.inputs for j in inputs])
    cox = shifted(linear_predictor(fit.sample.design.select(used)), fit.additive.offset)
    slopes = np.zeros(len(used))
    slopes[used] = partial_objective(fit.risk_sets, cox).maximize(slopes[used]).theta
    return slopes[column] / scale[column]


def plot_profile_likelihood(
    profile: ProfileLikelihood, *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the profile likelihood of an exponent, with its interval.

    Parameters
    ----------
    profile : ProfileLikelihood
        From :func:`~sksurvtrans.inference.profile_likelihood`.
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(profile, ProfileLikelihood, "profile_likelihood")
    name = Wording.read(labels, None, [profile.column]).name(profile.column)
    ax = style.axes(ax, f"Exponent of {name}", "Profile log-likelihood")
    ax.plot(profile.exponents, profile.log_likelihood, color=BLUE)
    best = ax.plot(profile.estimate, profile.log_likelihood.max(), "o", color=BLUE)
    ax.axhline(profile.cutoff, **GUIDE)
    shade = ax.axvspan(profile.low, profile.high, color=BLUE, **SHADE)
    ends = f"{profile.low:.2f} to {profile.high:.2f}"
    entries = [
        f"Estimate, {profile.estimate:.2f}",
        f"{100 * profile.confidence_level:g}% interval,\n{ends}",
    ]
    style.legend(ax, [*best, shade], entries)
    return ax


def plot_link(
    model: Any,
    X: Any,
    y: Any,
    *,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the link with its interval, and the best straight line along the same index.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.
    confidence_level : float, default=0.95
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fit = restore(model, X, y, sample_weight, cluster, SPLINE_LINK, "plot_link")
    index, sets = fit.index, fit.sample.risk_sets
    grid = np.linspace(index.min(), index.max(), 200)
    interval = link_interval(fit.record, grid, confidence_level)
    mean, unit = np.average(index, weights=sets.weight), index.std()
    straight = shifted(linear_predictor((index[:, None] - mean) / unit), fit.additive.offset)
    line = partial_objective(sets, straight).maximize(np.zeros(1))
    ax = style.axes(ax, "Index", "Log relative risk")
    lines = [style.curve(ax, grid, link_values(fit.record, grid), interval, {"color": BLUE})]
    lines += ax.plot(grid, line.theta * (grid - mean) / unit, color=ORANGE, linestyle="--")
    style.rug(ax, index)
    style.legend(ax, lines, [f"Fitted link, {100 * confidence_level:g}% interval", "Straight line"])
    return ax


def plot_contrast(
    contrast: ColumnContrast, *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each subject's log hazard ratio along the index, and their average.

    Parameters
    ----------
    contrast : ColumnContrast
        From :func:`~sksurvtrans.inference.column_contrast`.
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    style.require(contrast, ColumnContrast, "column_contrast")
    rows, (before, after) = contrast.subjects.sort_values("index"), contrast.values
    name = Wording.read(labels, None, [contrast.column]).name(contrast.column)
    ylabel = f"Log hazard ratio, {before:g} to {after:g}"
    ax = style.axes(ax, f"Index with {name} at {before:g}", ylabel)
    ax.vlines(rows["index"], rows["low"], rows["high"], color=BLUE, alpha=0.2)
    points = ax.plot(rows["index"], rows["log_hazard_ratio"], ".", color=BLUE)
    ax.axhline(0, **GUIDE)
    average = ax.axhline(contrast.average, color=ORANGE)
    style.legend(ax, [*points, average], ["Subjects", f"Average, {contrast.average:.2f}"])
    return ax


def plot_region(
    *regions: EmpiricalLikelihoodRegion,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw joint empirical likelihood regions of the same two coefficients.

    Parameters
    ----------
    *regions : EmpiricalLikelihoodRegion
        From :func:`~sksurvtrans.inference.empirical_likelihood_region`.
    labels : dict, optional
        The reader's words for names, as in :func:`plot_forest`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    for region in regions or [None]:
        style.require(region, EmpiricalLikelihoodRegion, "empirical_likelihood_region")
    if len({region.columns for region in regions}) > 1:
        raise InputError("The regions must be of the same two columns.")
    columns = regions[0].columns
    names = [*columns, *(str(name).partition("=")[0] for name in columns)]
    first, second = map(Wording.read(labels, None, names).term, map(str, columns))
    ax, lines = style.axes(ax, f"Coefficient of {first}", f"Coefficient of {second}"), []
    for k, region in enumerate(regions):
        lines += ax.plot(*np.vstack([region.boundary, region.boundary[0]]).T, **style.line_style(k))
        ax.plot(*region.estimate, "x", color="black")
    ax.margins(0.2)
    style.legend(ax, lines, [f"{100 * region.confidence_level:.3g}% region" for region in regions])
    return ax
