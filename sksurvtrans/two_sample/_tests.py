"""Three tests that the ratio of the two groups' rates is constant."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.processes import largest_size, multiplier_test
from .._base.checks import check_choice, check_flag, check_integer
from .._base.typing import Array, Seed
from .._data.targets.subjects import warn_of_guessed_subjects
from .._likelihoods.partial.score_test import blended, chi_squared
from .._results import HypothesisResult, ProcessResult
from ..exceptions import InputError
from ._model import PooledScore, RateFit, TwoSamples
from ._rates import model_name

_TOO_FEW = "There are too few event times with both groups at risk to test a change in the ratio."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _TwoSampleResult(HypothesisResult):
    reference: Any

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"reference": self.reference}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SmoothTestResult(_TwoSampleResult):
    """The result of :func:`smooth_test`: a :class:`~sksurvtrans.HypothesisResult` and more.

    Attributes
    ----------
    reference
        The reference group's label.
    dimension : int
        The number of basis functions behind ``statistic``.
    statistics, pvalues : ndarray
        Of the tests of fixed dimension 1, 2, and so on.
    """

    dimension: int
    statistics: Array
    pvalues: Array

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"dimension": self.dimension}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScoreProcessResult(_TwoSampleResult, ProcessResult):
    """The result of :func:`score_process_test`: a ``ProcessResult`` and more.

    Attributes
    ----------
    reference
        The reference group's label.
    """


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GillSchumacherResult(_TwoSampleResult):
    """The result of :func:`gill_schumacher_test`, whose ``statistic`` is a normal deviate.

    Attributes
    ----------
    reference
        The reference group's label.
    ratios : pair of floats
        The rate ratio under each weight. The statistic is positive if the second is larger.
    """

    ratios: tuple[float, float]

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"weighted ratios": "{:.4g}, {:.4g}".format(*self.ratios)}


def smooth_test(
    y: Any,
    group: ArrayLike,
    *,
    r: float = 0.0,
    error: Any = "odds-rate",
    dimension: int = 5,
    data_driven: bool = True,
    basis: str | Callable[[Array, int], ArrayLike] = "legendre",
    time_transform: Callable[[Array], ArrayLike] | None = None,
    small_sample: bool | None = None,
    reference: Any = None,
    sample_weight: ArrayLike | None = None,
) -> SmoothTestResult:
    """Neyman's smooth test, which finds ratios that rise and fall as well as monotone ones.

    Parameters
    ----------
    y, group, r, error, reference, sample_weight
        As for :func:`proportional_rates`.
    dimension : int, default=5
        The number of basis functions; if ``data_driven``, the most that are tried.
    data_driven : bool, default=True
        Choose the dimension by Schwarz's rule, with the two-term approximation for the p-value.
    basis : {"legendre", "cosine"} or callable, default="legendre"
        Functions on [0, 1]. A callable ``basis(u, j)`` gives the j-th, from 1, at an array ``u``.
    time_transform : callable, optional
        A rising function of an array of times, which is rescaled to [0, 1] over the event times.
        By default the pooled distribution function, over its value at the end of follow-up.
    small_sample : bool, optional
        Correct the p-values, with a blend of expected and observed variance; False is the test of
        Kraus (2009). For an error such as the normal, whose left tail is not exponential, the
        score then also comes from a baseline that the groups share, and the default is True.

    Returns
    -------
    SmoothTestResult
    """
    check_integer("dimension", dimension)
    samples = TwoSamples.read(y, group, r, error, reference, sample_weight)
    rates, corrected = RateFit(samples), not samples.starts_as_hazards
    if small_sample is not None:
        corrected = check_flag("small_sample", small_sample)
    fit = PooledScore(samples, rates.beta) if corrected and not samples.starts_as_hazards else rates
    functions = _basis_functions(basis, _time_scale(time_transform, samples), dimension)
    # Less their means under the information, which takes the estimated ratio out: equation (8).
    slope = fit.slope * fit.settled
    if not slope.any():
        raise InputError(_TOO_FEW)
    centred = (functions - (functions @ slope / slope.sum())[:, None]) * fit.settled
    score, size = centred @ fit.score, np.full(dimension, fit.information.sum())
    loadings = fit.loadings(centred, at_once=fit is rates)
    statistics, df, pvalues = _nested_tests(score, [fit.covariance(loadings)] * dimension, size)
    if not df[-1]:
        raise InputError(_TOO_FEW)
    referred = statistics
    if corrected:
        loadings = fit.loadings(centred, at_once=False)
        expected, observed = fit.covariance(loadings), fit.covariance(loadings, samples.deaths)
        blends = [blended(expected, observed, d, samples.total.sum()) for d in df]
        pvalues = _nested_tests(score, blends, size)[2]
        # The rule nearly always picks one function, so it has the blend for one.
        referred = _nested_tests(score, [blended(expected, observed)] * dimension, size)[0]
    chosen, pvalue, price = dimension, pvalues[-1], np.log(max(samples.subjects.weight.sum(), 2.0))
    if check_flag("data_driven", data_driven) and dimension > 1:
        warn_of_guessed_subjects(samples.subjects)
        prices = price * np.arange(1, dimension + 1)
        chosen = int(np.argmax(statistics - prices)) + 1
        pvalue = _two_term_sf(referred[np.argmax(referred - prices)], price)
    kind = "Data-driven smooth" if data_driven else "Smooth"
    return SmoothTestResult(
        name=f"{kind} test of {model_name(samples.distribution)}",
        statistic=float(statistics[chosen - 1]),
        pvalue=float(pvalue),
        df=None if data_driven else int(df[-1]),
        reference=samples.labels[0],
        dimension=chosen,
        statistics=statistics,
        pvalues=pvalues,
    )


def _nested_tests(score: Array, covariances: list[Array], size: Array) -> Array:
    """Rows of statistics, degrees of freedom and p-values, for the first 1, 2, ... functions."""
    return np.array(
        [
            chi_squared(score[:d], matrix[:d, :d], size[:d])
            for d, matrix in enumerate(covariances, 1)
        ]
    ).T


def _time_scale(transform: Any, samples: TwoSamples) -> Array:
    if transform is None:
        reached = 1 - samples.pooled_survival
        before_end = reached[-2] if samples.ends_in_event else reached[-1]
        return reached[:-1] / max(before_end, 1e-300)
    if callable(transform):
        with np.errstate(all="ignore"):
            values = np.asarray(transform(samples.time.copy()), dtype=float)
        if (
            values.shape == samples.time.shape
            and np.isfinite(values).all()
            and (np.diff(values) >= 0).all()
        ):
            return (values - values[0]) / (np.ptp(values) or 1.0)
    raise InputError(
        "time_transform must be a function that is finite, and never falls, over the event times."
    )


def _basis_functions(basis: Any, u: Array, dimension: int) -> Array:
    """A row per function."""
    order = np.arange(1, dimension + 1)[:, None]
    if not callable(basis):
        if check_choice("basis", basis, ("legendre", "cosine")) == "cosine":
            return np.cos(np.pi * order * u)
        return special.eval_legendre(order, 2 * u - 1)
    rows = [np.asarray(basis(u.copy(), int(j)), dtype=float) for j in order[:, 0]]
    if not all(row.shape == u.shape and np.isfinite(row).all() for row in rows):
        raise InputError("basis(u, j) must return a finite number for each value of u.")
    return np.array([row / (np.abs(row).max() or 1.0) for row in rows])


def _two_term_sf(x: float, price: float) -> float:
    """The p-value of the data-driven statistic, if Schwarz's rule picks one function or two.

    With ``C`` the chi-squared(1) distribution function and ``L`` the ``price``, the distribution
    function is ``C(x) C(L)`` up to ``L``, ``C(x) C(L) + 1 - C(L)`` from ``2 L``, and linear
    between.
    """
    second = special.chdtrc(1, price)

    def tail(x: float) -> float:
        return special.chdtrc(1, x) * (1 - second) + second * (x <= price)

    if price < x < 2 * price:
        return float(np.interp(x, [price, 2 * price], [tail(price), tail(2 * price)]))
    return tail(x)


def score_process_test(
    y: Any,
    group: ArrayLike,
    *,
    r: float = 0.0,
    error: Any = "odds-rate",
    reference: Any = None,
    sample_weight: ArrayLike | None = None,
    n_resamples: int = 1999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> ScoreProcessResult:
    """The supremum of the score process, calibrated by multipliers.

    Parameters
    ----------
    y, group, r, error, reference, sample_weight
        As for :func:`proportional_rates`.
    n_resamples, n_jobs, random_state, progress
        The simulation: its size, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    ScoreProcessResult
    """
    samples = TwoSamples.read(y, group, r, error, reference, sample_weight)
    fit = RateFit(samples)
    if np.count_nonzero(fit.information) < 2:
        raise InputError(_TOO_FEW)
    result = multiplier_test(
        fit,
        lambda j, paths: largest_size(paths),
        name=f"Score-process test of {model_name(samples.distribution)}",
        axis="time",
        n_resamples=n_resamples,
        n_jobs=n_jobs,
        random_state=random_state,
        progress=progress,
    )
    return ScoreProcessResult(**vars(result), reference=samples.labels[0])


def gill_schumacher_test(
    y: Any,
    group: ArrayLike,
    *,
    r: float = 0.0,
    error: Any = "odds-rate",
    weights: tuple[Any, Any] = ("log-rank", "prentice"),
    reference: Any = None,
    sample_weight: ArrayLike | None = None,
) -> GillSchumacherResult:
    """Compare two weighted estimates of the ratio, which finds a ratio that rises or falls.

    Parameters
    ----------
    y, group, r, error, reference, sample_weight
        As for :func:`proportional_rates`.
    weights : pair, default=("log-rank", "prentice")
        Each is one of these names, or a function of an array of times that gives non-negative
        factors for the log-rank weight. Prentice's factor is the pooled survival curve.

    Returns
    -------
    GillSchumacherResult
    """
    samples = TwoSamples.read(y, group, r, error, reference, sample_weight)
    RateFit(samples)  # refuses groups that cannot be compared
    if not isinstance(weights, tuple | list) or len(weights) != 2:
        raise InputError(f"weights must be a pair; got {weights!r}.")
    exposure = samples.at_risk * samples.factor
    log_rank = exposure.prod(axis=0) / exposure.sum(axis=0)
    kernel = np.array([log_rank * _weight_factor(weight, samples) for weight in weights])
    rate_steps = samples.hazard / samples.factor
    totals = kernel @ rate_steps.T  # rho, by weight and group
    if not totals.all():
        raise InputError("One of the weights is 0 at every event of a group.")
    ratios = totals[:, 1] / totals[:, 0]

    # Equation (12), with its second bracket corrected: both groups then take the same contrast.
    contrast = kernel[0] * totals[1, 0] - kernel[1] * totals[0, 0]
    if not np.abs(contrast).max() > 1e-10 * kernel[0].max() * totals[1, 0]:
        raise InputError(f"The two weights are proportional on these data. {_TOO_FEW}")
    feedback = -contrast * samples.factor_slope * rate_steps
    later = np.cumsum(feedback[:, ::-1], axis=1)[:, ::-1]
    loadings = contrast / samples.factor + later
    variance = (
        ratios.mean() * samples.per_head(loadings**2 * samples.factor * rate_steps[::-1]).sum()
    )
    if not variance > 0:
        raise InputError(_TOO_FEW)
    z = (totals[1, 1] * totals[0, 0] - totals[1, 0] * totals[0, 1]) / np.sqrt(variance)
    return GillSchumacherResult(
        name=f"Gill-Schumacher test of {model_name(samples.distribution)}",
        statistic=float(z),
        pvalue=float(2 * special.ndtr(-abs(z))),
        reference=samples.labels[0],
        ratios=(float(ratios[0]), float(ratios[1])),
    )


def _weight_factor(weight: Any, samples: TwoSamples) -> Array:
    if not callable(weight):
        is_prentice = check_choice("weights", weight, ("log-rank", "prentice")) == "prentice"
        return samples.pooled_survival[:-1] if is_prentice else np.ones(len(samples.time))
    values = np.asarray(weight(samples.time.copy()), dtype=float)
    if values.shape != samples.time.shape or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("A function in weights must return a number of at least 0 for each time.")
    return values
