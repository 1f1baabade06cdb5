"""Does a transformed column matter at all? Fan, Fine and Jeong, sections 4 and 5."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from .._analysis.fitted import POWERS, Fitted, restore_maximum
from .._base.checks import check_choice, check_integer, is_number, listing, warn
from .._base.config import require_memory
from .._base.typing import Array, Seed
from .._fit.exponents import best_maximum
from .._likelihoods.partial.cox import PartialLikelihood
from .._likelihoods.partial.likelihoods import PartialPoint, cox_objective
from .._likelihoods.partial.score_test import AddedColumns, Nuisance
from .._numerics.linalg import pseudo_inverse, square_root
from .._numerics.newton import Solution
from .._numerics.resampling import resample, run_tasks, simulated_pvalue
from .._results import HypothesisResult
from .._risk_sets.sets import RiskSets
from ..exceptions import ConvergenceWarning, InputError
from ..terms._additive import Additive
from ..terms._periods import extended, select
from ..terms._power import Shapes, by_column
from ..terms._priors import Prior, read_prior

_LARGEST_PRODUCT = 41**2
_N_SOBOL = 1024  # the points that stand for a larger product of grids
# The share of the events' squared scores in the variance; the rest is the information. A third is
# derived, not tuned: it matches the likelihood ratio's skewness term (docs/methods/box-cox.md).
_SHARE_OF_EVENTS = {"score": 1 / 3, "wald": 1 / 3, "lr": 0.0}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EffectTestResult(HypothesisResult):
    """The result of :func:`effect_test`: a :class:`~sksurvtrans.HypothesisResult` and more.

    Attributes
    ----------
    columns : list of str
    exponents : ndarray of shape (n_points, n_columns)
        The grid; NaN for a column that is not transformed.
    weights : ndarray of shape (n_points,)
        The prior's mass at each point.
    process : ndarray of shape (n_points,)
        The chi-squared statistic with the exponents fixed at each point.
    """

    columns: list[str]
    exponents: Array
    weights: Array
    process: Array

    def _facts(self) -> dict[str, Any]:
        peak = zip(self.columns, self.exponents[self.process.argmax()], strict=True)
        return super()._facts() | {
            f"strongest at lambda({name})": value for name, value in peak if not np.isnan(value)
        }


def effect_test(
    model: Any,
    X: Any,
    y: Any,
    columns: Any,
    *,
    prior: Any = None,
    c: float = 1.0,
    statistic: str = "score",
    combine: str = "exp",
    method: str = "auto",
    n_grid: int = 41,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 9999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> EffectTestResult:
    """Test that columns have no effect, when that leaves their exponents undefined.

    A chi-squared statistic ``T`` is computed at each exponent and combined over the prior (Fan,
    Fine and Jeong, 2012). The other coefficients and exponents are estimated under the null.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.BoxCoxPH` or a ``CoxPH`` with a ``Power``, without ``alpha``,
        and the data of its fit. Other columns may have any terms, whose penalties are held.
    columns : str, int or list
        Several are tested jointly. One that the model does not transform enters as it is.
    prior : optional
        Any form of ``lambda_prior``; by default the model's. A number gives the naive test.
    c : float, default=1
        From 0 to infinity: how far from the null the alternatives of interest lie. With ``d``
        columns the statistic is ``log((1 + c)**(-d/2) * E exp(c T / (2 + 2c)))``; at 0 it is
        ``E T``, and at infinity ``log E exp(T / 2)``.
    statistic : {"score", "wald", "lr"}, default="score"
        The last two refit the model at every point of the grid.
    combine : {"exp", "sup"}, default="exp"
        "sup" takes the largest ``T``, and has no ``c``.
    method : {"auto", "multiplier"}, default="auto"
        The covariance of the simulated scores. The paper's "multiplier" takes it from the events'
        scores alone, and has the wrong size on a skewed column. "auto" blends that with the
        information or, for "lr", takes the information times Bartlett's factor. For a robust or
        cluster fit, both take it from the clusters' scores.
    n_grid : int, default=41
        Exponents per column. Past 1,681 combinations, 1,024 Sobol points stand for them.
    n_resamples, n_jobs, random_state, progress
        The simulation: its size, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    EffectTestResult
    """
    need = POWERS._replace(independent=True)
    fit = restore_maximum(model, X, y, sample_weight, cluster, need, "effect_test")
    check_choice("statistic", statistic, ("score", "wald", "lr"))
    check_choice("combine", combine, ("exp", "sup"))
    check_choice("method", method, ("auto", "multiplier"))
    if not (is_number(c) and c >= 0):
        raise InputError(f"c must be a number from 0 to infinity; got {c!r}.")
    if combine == "sup" and c != 1:
        raise InputError("c has no meaning with combine='sup'.")
    if fit.record.terms.alpha.any():
        raise InputError("effect_test does not cover a fit with alpha > 0. Refit without it.")
    tested = _tested_columns(fit, columns)
    names = [fit.record.terms.names[j] for j in tested]

    with np.errstate(all="ignore"):
        grid = _Grid(fit, tested, prior, check_integer("n_grid", n_grid, 2))
        problem, null = _fit_null(fit, tested)
        precision = np.pad(problem.precision, (0, len(problem.priors)))[null.free]
        nuisance = Nuisance(
            null.point.likelihood,
            select(null.point.jacobian, null.free),
            precision,
            precision * null.theta[null.free],
            getattr(fit.record.estimate.smoothing, "inflation", 1.0),
        )
        added = AddedColumns(nuisance, grid.columns)
        units = fit.units
        covariance = added.event_covariance() if units is None else added.cluster_covariance(units)
        if units is None and method == "auto":
            share = _SHARE_OF_EVENTS[statistic]
            covariance = share * covariance + (1 - share) * added.information
        if not np.isfinite(covariance).all():
            raise InputError("The transformed columns overflow on this prior. Narrow it.")
        whiten, inflation = _whitening(added, covariance, grid.points, units is not None)
    summary = _Summary(grid.points, whiten, grid.weights, c if combine == "exp" else None)

    if statistic == "score":
        process = summary.process(added.score[None])[0]
    else:
        refit = _Refit(problem, null.theta, null.point.value, fit.sample.risk_sets, statistic)
        values = run_tasks(
            refit,
            [(grid.columns, point) for point in grid.points],
            workers="threads" if len(grid.columns) > 20_000 else "processes",
            n_jobs=n_jobs,
            progress=progress,
            description="Refits",
        )
        process, converged = np.array(values).T
        process = process / inflation
        if statistic == "lr" and units is None and method == "auto":
            factors = [_bartlett(nuisance.likelihood, column) for column in grid.columns.T]
            stretch = np.sqrt(np.take(factors, grid.points).mean(axis=1))
            summary = replace(summary, whiten=whiten * stretch[:, None, None])
        if not converged.all():
            warn(
                f"{int((1 - converged).sum())} of {len(process)} refits did not converge, so the "
                "statistic may be too small. statistic='score' needs no refit.",
                ConvergenceWarning,
            )
    observed = float(summary.combine(process[None])[0])
    null_distribution, _ = resample(
        partial(summary.draw, square_root(covariance)),
        n_resamples,
        floats_each=4 * grid.points.size,
        n_jobs=n_jobs,
        random_state=random_state,
        progress=progress,
    )
    kind = "Supremum" if combine == "sup" else f"Exponential (c = {c:g})"
    return EffectTestResult(
        name=f"{kind} {statistic} test of no effect of {', '.join(names)}",
        statistic=observed,
        pvalue=simulated_pvalue(observed, null_distribution),
        null_distribution=null_distribution,
        columns=names,
        exponents=grid.exponents,
        weights=grid.weights,
        process=process,
    )


def _tested_columns(fit: Fitted, columns: Any) -> list[int]:
    """The positions of the coefficients of the named columns."""
    encoding, terms = fit.sample.encoding, fit.record.terms
    named, tested = encoding.locate(columns, "columns"), []
    for j in named:
        its_terms = [k for k in range(len(terms.names)) if j in terms.inputs_of(k)]
        if len(its_terms) > 1 or terms.fixed[its_terms].any() or terms.precision[its_terms].any():
            raise InputError(
                f"effect_test covers a column that enters only linearly or as a Power, but "
                f"{encoding.names[j]!r} has other terms: see their tests in summary()."
            )
        tested += [k for k in its_terms if terms.active[k]]
    if tested:
        return tested
    raise InputError(
        f"There is nothing to test: columns names {listing(encoding.names[j] for j in named)}, "
        "and no column among them has a coefficient in this fit."
    )


class _Grid:
    """Each tested column at each of its exponents; a point picks one of them for each column."""

    def __init__(self, fit: Fitted, tested: list[int], prior: Any, n_grid: int) -> None:
        terms, design = fit.record.terms, fit.sample.design
        blocks = {
            j: block
            for j, block in zip(terms.transformed, terms.transformable, strict=True)
            if j in tested
        }
        if prior is not None and not blocks:
            raise InputError("prior has no meaning here: the model transforms none of columns.")
        inputs = np.array([block.inputs[0] for block in blocks.values()])
        given = by_column(prior, None, fit.sample.encoding, inputs, "prior")
        priors = {
            j: block.prior if item is None else read_prior(item, "prior")
            for (j, block), item in zip(blocks.items(), given, strict=True)
        }
        nodes, masses = zip(*(_nodes(priors.get(j), n_grid) for j in tested), strict=True)
        sizes = list(map(len, nodes))
        require_memory(3 * sum(sizes) * len(design.standard), "This grid", "Lower n_grid")
        parts = [
            Shapes.of([blocks[j]], design).at(exponents)[0]
            if j in priors
            else design.standard.T[terms.inputs_of(j)]
            for j, exponents in zip(tested, nodes, strict=True)
        ]
        self.columns = (np.vstack(parts) if len(parts) > 1 else parts[0]).T
        if math.prod(sizes) <= max(_LARGEST_PRODUCT, n_grid):
            picks = np.indices(sizes).reshape(len(sizes), -1)
            self.weights = np.prod([mass[k] for mass, k in zip(masses, picks, strict=True)], axis=0)
        else:
            shares = qmc.Sobol(len(sizes), scramble=False).random(_N_SOBOL).T + 0.5 / _N_SOBOL
            pairs = zip(masses, shares, strict=True)
            picks = np.array([np.cumsum(mass).searchsorted(share) for mass, share in pairs])
            self.weights = np.full(_N_SOBOL, 1 / _N_SOBOL)
        self.points = picks.T + np.cumsum([0, *sizes[:-1]])
        self.exponents = np.concatenate(nodes)[self.points]


def _nodes(prior: Prior | None, n_grid: int) -> tuple[Array, Array]:
    """Equally spaced exponents, each with the prior's mass that is nearest to it.

    A column that is not transformed has no prior, and NaN for its one exponent.
    """
    if prior is None or prior.fixed:
        return np.array([np.nan if prior is None else prior.low]), np.ones(1)
    exponents = np.linspace(*prior.span(), n_grid)
    return exponents, np.diff(prior.cdf((exponents[1:] + exponents[:-1]) / 2), prepend=0, append=1)


def _fit_null(fit: Fitted, tested: list[int]) -> tuple[Additive, Solution[PartialPoint]]:
    terms = fit.record.terms
    active = terms.active.copy()
    active[tested] = False
    problem = replace(terms, active=active).bind(fit.sample.design)
    start = fit.record.theta[np.append(active[terms.active], active[terms.transformed][terms.free])]
    if not fit.record.converged or np.abs(start[: active.sum()]).max(initial=0.0) > 20:
        start[: active.sum()] = 0.0
    null = best_maximum(cox_objective(fit.sample.risk_sets, problem), start, max_iter=100, tol=1e-8)
    if not null.converged:
        warn(f"The fit under the null did not converge: {null.failure}.", ConvergenceWarning)
    return problem, null


def _whitening(
    added: AddedColumns, covariance: Array, points: Array, robust: bool
) -> tuple[Array, Array]:
    """At each grid point, the matrix that standardises the scores, and the design effect.

    That is the mean factor by which clusters inflate the statistic. The matrix divides it out.
    """
    block = points[:, :, None], points[:, None, :]
    factor = 1 / np.sqrt(np.maximum(added.size, 1e-300))
    values, vectors = np.linalg.eigh((added.information * factor * factor[:, None])[block])
    kept = values > 1e-11
    whiten = (
        vectors * (kept / np.sqrt(np.abs(values) + 1e-300))[:, None] * factor[points][..., None]
    )
    inflation = np.ones(len(points))
    if robust:
        trace = np.einsum("gai,gab,gbi->g", whiten, covariance[block], whiten)
        inflation = np.where(trace > 0, trace / np.maximum(kept.sum(axis=1), 1), 1.0)
    return whiten / np.sqrt(inflation)[:, None, None], inflation


@np.errstate(all="ignore")
def _bartlett(likelihood: PartialLikelihood, column: Array) -> float:
    """The mean of a column's likelihood ratio under the null, from its score's cumulants.

    The expansion's term ``e`` has no bound where a single row carries the column, though the mean
    has. So it enters as ``e / (1 + e)``.
    """
    sets = likelihood.risk_sets
    exposure = sets.weight * np.maximum(likelihood.expected, 0.0)
    column = (column - np.average(column, weights=exposure)) * (sets.stop > sets.start)
    m1, m2, m3, m4 = likelihood.means((column / np.abs(column).max())[:, None] ** [1, 2, 3, 4]).T
    variance = m2 - m1**2
    third = m3 - 3 * m1 * variance - m1**3
    fourth = m4 - 4 * m1 * third - 6 * m1**2 * variance - m1**4 - 3 * variance**2
    k2, k3, k4 = np.array([variance, third, fourth]) @ sets.term_weight
    excess = (5 * k3**2 / k2**3 - 3 * k4 / k2**2) / 12
    return float(2 - 1 / (1 + excess)) if excess > 0 else 1.0


@dataclass(frozen=True)
class _Summary:
    """From the scores of the grid's columns to one statistic; ``c`` is None for the supremum."""

    points: Array
    whiten: Array
    weights: Array
    c: float | None

    def process(self, scores: Array) -> Array:
        standard = np.matmul(scores[:, self.points].transpose(1, 0, 2), self.whiten)
        return np.einsum("grd,grd->rg", standard, standard)

    def combine(self, process: Array) -> Array:
        top = process.max(axis=1)
        if self.c is None:
            return top
        if self.c == 0:
            return process @ self.weights
        rate = 0.5 if np.isinf(self.c) else 0.5 * self.c / (1 + self.c)
        constant = 0.0 if np.isinf(self.c) else -0.5 * self.points.shape[1] * np.log1p(self.c)
        shifted = np.exp(rate * (process - top[:, None])) @ self.weights
        return constant + rate * top + np.log(np.maximum(shifted, 1e-300))

    def draw(self, root: Array, rng: np.random.Generator, size: int) -> Array:
        """Given the data the multiplied score is normal, so a draw costs nothing in n."""
        return self.combine(self.process(rng.standard_normal((size, len(root))) @ root))


@dataclass(frozen=True)
class _Refit:
    """The Wald or likelihood-ratio statistic at one point, and whether its fit converged."""

    null: Additive
    theta: Array
    value: float
    risk_sets: RiskSets
    statistic: str

    @np.errstate(all="ignore")
    def __call__(self, columns: Array, point: Array) -> tuple[float, bool]:
        d, null, p = len(point), self.null, len(self.null.factor)
        problem = replace(
            null,
            columns=extended(null.columns, columns.T[point]),
            factor=np.append(null.factor, np.ones(d)),
            alpha=np.zeros(p + d),
            precision=np.append(null.precision, np.zeros(d)),
        )
        start, tested = np.insert(self.theta, p, np.zeros(d)), slice(p, p + d)
        found = best_maximum(cox_objective(self.risk_sets, problem), start, max_iter=100, tol=1e-8)
        if self.statistic == "lr":
            return max(2 * (found.point.value - self.value), 0.0), found.converged
        information = found.point.expected_information.copy()
        information[:p, :p] += np.diag(null.precision)
        precision = pseudo_inverse(
            pseudo_inverse(information[found.free][:, found.free])[tested, tested]
        )
        return float(found.theta[tested] @ precision @ found.theta[tested]), found.converged
