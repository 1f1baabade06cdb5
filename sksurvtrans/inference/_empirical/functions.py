"""Empirical likelihood for a transformation model: Yu, Sun and Zheng, section 3."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..._analysis.fitted import TRANSFORMATION, Fitted, restore
from ..._base.checks import check_choice, check_integer, check_probability, listing
from ..._base.typing import Array, Seed
from ..._numerics.linalg import pseudo_inverse, square_root
from ..._numerics.resampling import simulated_pvalue
from ..._results import Table
from ..._results.tables import captioned
from ...exceptions import InputError
from .._empirical_results import CAUTION, EmpiricalLikelihoodRegion, EmpiricalLikelihoodResult
from .bootstrap import BootstrapOptions, bootstrap_ratios, needs_bootstrap
from .lu_liang import lu_liang
from .ratio import Ratio


def empirical_likelihood_test(
    model: Any,
    X: Any,
    y: Any,
    value: ArrayLike,
    *,
    columns: Any = None,
    method: str = "chi2",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> EmpiricalLikelihoodResult:
    """Test that coefficients have given values; any others are profiled out.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A :class:`~sksurvtrans.TransformationModel` fitted by estimating equations, and its data.
    value : float or array-like
        One for each tested coefficient, in the order of ``columns``; or one for all.
    columns : str, int or list, optional
        Columns, terms or coefficients; by default every coefficient without an estimated exponent.
    method : {"chi2", "bootstrap", "lu-liang", "wald"}, default="chi2"
        The ratio of Yu, Sun and Zheng (2011), against its chi-squared limit or against resamples of
        the subjects or clusters; Lu and Liang's, which is a weighted sum of chi-squares and depends
        on the columns' origins; or the Wald test.
    n_resamples, n_jobs, random_state, progress
        The bootstrap: its size, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    EmpiricalLikelihoodResult
        Where 0 is outside the hull of the scores, the statistic is infinite and the p-value 0.
    """
    check_choice("method", method, ("chi2", "bootstrap", "lu-liang", "wald"))
    fit = _restore(model, X, y, sample_weight, cluster, "empirical_likelihood_test")
    positions, chosen, scale, names = _choose(fit, columns)
    values = np.asarray(value)
    if columns is None and values.shape == fit.record.coef.shape:
        values = values[positions]
    if (
        values.dtype.kind not in "iuf"
        or values.shape not in ((), (len(chosen),))
        or not np.isfinite(values).all()
    ):
        raise InputError(
            f"value must be a finite number, or one for each of {listing(names, 20)}; "
            f"got {value!r}."
        )
    values, df = values * scale, len(chosen)
    subject = f"test of the coefficients of {', '.join(names)}"
    with np.errstate(all="ignore"):
        ratio = Ratio(fit)
        if method == "lu-liang":
            statistic, pvalue = lu_liang(fit, ratio, positions, chosen, values)
            name = f"Lu and Liang's empirical likelihood {subject}"
            return EmpiricalLikelihoodResult(name=name, statistic=statistic, pvalue=pvalue)
        if method == "wald":
            gap = ratio.estimate[chosen] - values
            statistic = gap @ pseudo_inverse(ratio.covariance[np.ix_(chosen, chosen)]) @ gap
        else:
            statistic = ratio.profile(chosen, values)[0]
        if method == "bootstrap":
            options = BootstrapOptions(n_resamples, n_jobs, random_state, progress)
            null, n_failed = bootstrap_ratios(ratio, [chosen], options)
            return EmpiricalLikelihoodResult(
                name=f"Bootstrap empirical likelihood {subject}",
                statistic=float(statistic) + 0.0,
                pvalue=simulated_pvalue(min(statistic, 1e300), null[:, 0]),
                null_distribution=null[:, 0],
                n_failed=n_failed,
            )
        unreliable = method == "chi2" and needs_bootstrap(ratio, [chosen])[0]
    return EmpiricalLikelihoodResult(
        name=f"{'Wald' if method == 'wald' else 'Empirical likelihood'} {subject}",
        statistic=float(statistic) + 0.0,
        pvalue=float(special.chdtrc(df, statistic)),
        df=df,
        doubtful=unreliable,
    )


def empirical_likelihood_interval(
    model: Any,
    X: Any,
    y: Any,
    *,
    columns: Any = None,
    confidence_level: float = 0.95,
    method: str = "chi2",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Profile empirical likelihood intervals, which need not be symmetric.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A :class:`~sksurvtrans.TransformationModel` fitted by estimating equations, and its data.
    columns : str, int or list, optional
        Columns, terms or coefficients; by default every coefficient without an estimated exponent.
    confidence_level : float, default=0.95
    method : {"chi2", "bootstrap"}, default="chi2"
        Where the cutoff comes from, as in :func:`empirical_likelihood_test`.
    n_resamples, n_jobs, random_state, progress
        The bootstrap: its size, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    DataFrame
        A row per coefficient: ``low`` and ``high``. An end that the data do not fix is infinite.
        ``attrs["doubtful"]`` lists those whose chi-squared cutoff is unreliable.
    """
    fit = _restore(model, X, y, sample_weight, cluster, "empirical_likelihood_interval")
    confidence_level = check_probability("confidence_level", confidence_level)
    options = BootstrapOptions(n_resamples, n_jobs, random_state, progress)
    _, chosen, scale, names = _choose(fit, columns)
    with np.errstate(all="ignore"):
        ratio = Ratio(fit)
        cutoffs, unreliable = _cutoffs(
            ratio, list(chosen[:, None]), confidence_level, method, options
        )
        margins = np.sqrt(special.chdtri(1, 1 - confidence_level) * ratio.covariance.diagonal())
        ends = [
            [
                ratio.estimate[j] + step * ratio.reach(np.array([j]), np.array([step]), cutoff)
                for step in (-margins[j], margins[j])
            ]
            for j, cutoff in zip(chosen, cutoffs, strict=True)
        ]
    table = Table(np.array(ends) / scale[:, None], index=names, columns=["low", "high"])
    table.attrs["doubtful"] = flagged = list(compress(names, unreliable))
    return captioned(table, [], [f"For {listing(flagged)} {CAUTION}." if flagged else ""])


def empirical_likelihood_region(
    model: Any,
    X: Any,
    y: Any,
    columns: Any,
    *,
    confidence_level: float = 0.95,
    n_points: int = 48,
    method: str = "chi2",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> EmpiricalLikelihoodRegion:
    """The joint confidence region of two coefficients, with any others profiled out.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A :class:`~sksurvtrans.TransformationModel` fitted by estimating equations, and its data.
    columns : pair of str or int
    confidence_level : float, default=0.95
    n_points : int, default=48
        The rays from the estimate along which the boundary is found.
    method : {"chi2", "bootstrap"}, default="chi2"
        Where the cutoff comes from, as in :func:`empirical_likelihood_test`.
    n_resamples, n_jobs, random_state, progress
        The bootstrap: its size, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    EmpiricalLikelihoodRegion
    """
    fit = _restore(model, X, y, sample_weight, cluster, "empirical_likelihood_region")
    confidence_level = check_probability("confidence_level", confidence_level)
    positions, chosen, scale, names = _choose(fit, columns)
    if len(chosen) != 2:
        raise InputError(f"columns must name two coefficients; got {listing(names)}.")
    angles = np.linspace(0, 2 * np.pi, check_integer("n_points", n_points, 3), endpoint=False)
    options = BootstrapOptions(n_resamples, n_jobs, random_state, progress)
    boundary, length = [], 1.0
    with np.errstate(all="ignore"):
        ratio = Ratio(fit)
        (cutoff,), (unreliable,) = _cutoffs(ratio, [chosen], confidence_level, method, options)
        ellipse = square_root(
            special.chdtri(2, 1 - confidence_level) * ratio.covariance[np.ix_(chosen, chosen)]
        )
        for ray in np.column_stack([np.cos(angles), np.sin(angles)]) @ ellipse:
            length = ratio.reach(chosen, ray, cutoff, length if np.isfinite(length) else 1.0)
            boundary.append(ratio.estimate[chosen] + (length if length < np.inf else np.nan) * ray)
    return EmpiricalLikelihoodRegion(
        columns=(names[0], names[1]),
        estimate=fit.record.coef[positions],
        boundary=np.array(boundary) / scale,
        confidence_level=confidence_level,
        doubtful=unreliable,
    )


def _cutoffs(
    ratio: Ratio,
    subsets: list[Array],
    confidence_level: float,
    method: str,
    options: BootstrapOptions,
) -> tuple[list[float], list[bool]]:
    """For each subset of the coefficients: the ratio's cutoff, and whether that is doubtful."""
    if check_choice("method", method, ("chi2", "bootstrap")) == "chi2":
        cutoffs = [special.chdtri(len(chosen), 1 - confidence_level) for chosen in subsets]
        return cutoffs, needs_bootstrap(ratio, subsets)
    null = np.sort(bootstrap_ratios(ratio, subsets, options)[0], axis=0)
    # The value past which the bootstrap test's p-value is at most 1 - confidence_level.
    rank = int(np.ceil(confidence_level * (len(null) + 1) - 1e-9))
    if rank > len(null):
        raise InputError(
            f"This confidence_level needs n_resamples of at least "
            f"{confidence_level / (1 - confidence_level):.0f}."
        )
    return list(null[rank - 1]), [False] * len(subsets)


def _restore(model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, function: str) -> Fitted:
    fit = restore(model, X, y, sample_weight, cluster, TRANSFORMATION, function)
    if fit.record.likelihood.is_maximised:
        raise InputError(
            f"{function} is built on the estimating equations, and does not cover "
            "method='npmle'. Refit with method='estimating-equations'."
        )
    if not (fit.record.converged and np.isfinite(fit.record.estimate.covariance).all()):
        raise InputError(f"{function} needs a fit that converged and has standard errors.")
    if fit.units is not None and fit.units.max() < len(fit.record.estimate.theta):
        raise InputError(f"{function} needs more clusters (cluster=) than coefficients.")
    if any(prior.distribution is not None for prior in fit.additive.priors):
        raise InputError(f"{function} does not cover a Power whose prior is a distribution.")
    return fit


def _choose(fit: Fitted, columns: Any) -> tuple[Array, Array, Array, list[str]]:
    """Some coefficients' places in ``coef_`` and among the active ones, their scales and names."""
    terms, encoding = fit.record.terms, fit.sample.encoding
    names, labels = np.array(terms.names, dtype=object), np.array(terms.labels, dtype=object)

    def locate(item: Any) -> Array:
        if isinstance(item, str) and item in terms.labels:
            return np.flatnonzero(labels == item)
        if isinstance(item, str) and item in terms.names:
            return np.flatnonzero(names == item)
        source = encoding.source[encoding.locate([item], "columns")[0]]
        return np.flatnonzero(labels == encoding.input_names[source])

    # The size of a coefficient whose exponent is estimated has no meaning by itself.
    testable = terms.active & ~np.isin(np.arange(len(names)), terms.transformed[terms.free])
    positions = np.flatnonzero(testable)
    if columns is not None:
        items = columns if np.iterable(columns) and not isinstance(columns, str) else [columns]
        positions = np.array([j for item in items for j in locate(item)], dtype=int)
    if len(set(positions)) < len(positions):
        raise InputError(f"columns names a column twice: {columns!r}.")
    if not len(positions) or not testable[positions].all():
        raise InputError(
            f"columns must name estimated coefficients, without an estimated exponent, from "
            f"{listing(names[testable], 20) or 'none'}; got {columns!r}."
        )
    among_active = np.cumsum(terms.active)[positions] - 1
    return positions, among_active, 1 / terms.factor[positions], list(names[positions])
