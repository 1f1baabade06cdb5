"""The checks of a fit, and what each one found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from .._analysis.fitted import Fitted, missing_maximum
from .._base.checks import check_integer, warn
from .._base.typing import Array, Seed
from .._fit.auto.blocks import Gap
from .._likelihoods.features import Feature
from .._likelihoods.partial.score_test import AddedColumns
from .._numerics.limit_distributions import holm_adjusted
from .._numerics.resampling import simulated_pvalue
from .._risk_sets.product_limit import weighted_quantiles
from ..exceptions import ResamplingWarning
from ..terms._base import count_distinct
from ._cumulative import simulated_suprema
from ._multipliers import TransformationMultipliers
from ._schoenfeld import trend, trend_tests
from ._scores.equations import EquationScores
from ._scores.interactions import interaction_test
from ._scores.likelihood import LikelihoodScores
from ._scores.score import Score

_FEWEST_VALUES = 3
# By default a transformation model's checks are simulated up to this many subjects, where that
# takes about a second. Larger samples get score tests. The limit is there for speed alone.
_MOST_SIMULATED, _RESAMPLES = 10_000, 1999
_CROWDED = 10  # events for each effect: with fewer, plain score tests of curves fail too often


class Fault(Enum):
    """What is wrong if a check fails."""

    MAXIMUM = auto()
    TIES = auto()
    FORM = auto()
    INTERACTION = auto()
    LINK = auto()
    TIME_VARYING = auto()
    FADING = auto()
    GROWING = auto()
    BASELINE = auto()


@dataclass(frozen=True)
class Finding:
    """``columns`` are those of ``X`` that are at fault."""

    fault: Fault
    check: str
    term: str
    statistic: float
    df: float
    pvalue: float
    strength: float  # a normal deviate, to rank p-values that are equal or have underflowed
    columns: tuple[str, ...] = ()
    adjusted_pvalue: float = np.nan
    cause: Any = None  # in a CauseSpecific

    @property
    def rank(self) -> tuple[float, float]:
        """It sorts the strongest evidence first."""
        return self.pvalue, -self.strength

    @classmethod
    def of(cls, fault: Fault, check: str, term: str, test: Any, *columns: str) -> "Finding":
        """From a chi-squared statistic, its degrees of freedom and its p-value."""
        statistic, df, pvalue = map(float, test)
        strength = np.sqrt(statistic) - np.sqrt(df)
        return cls(fault, check, term, statistic, df, pvalue, strength, columns)

    @classmethod
    def certain(cls, fault: Fault, check: str) -> "Finding":
        """A fault of the whole fit that needs no test."""
        return cls(fault, check, "all columns", np.nan, np.nan, 0.0, np.inf)


@dataclass(frozen=True)
class Simulation:
    """How a transformation model's checks are simulated. The fields are those of `check_model`."""

    n_resamples: int | None
    n_jobs: int | None
    random_state: Seed
    progress: bool | None

    def size(self, fit: Fitted) -> int:
        """The number of resamples for a fit; 0 if it gets score tests instead."""
        if self.n_resamples is not None:
            return check_integer("n_resamples", self.n_resamples)
        subjects = fit.sample.subject_weight.sum() / fit.inflation
        return _RESAMPLES if round(subjects) <= _MOST_SIMULATED else 0


def run_checks(fit: Fitted, significance_level: float, simulation: Simulation) -> list[Finding]:
    """The strongest evidence first, with Holm's adjustment."""
    record = fit.record
    with np.errstate(all="ignore"):
        if record.likelihood.offers(Feature.RISK_SETS):
            found = _risk_set_checks(fit)
        elif not record.likelihood.offers(Feature.RESIDUAL_SUMS) or _is_penalised(fit):
            found = _likelihood_checks(fit)
        elif simulation.size(fit):
            found = _simulated_checks(fit, significance_level, simulation)
        else:
            found = _added_term_checks(fit, EquationScores(fit))
    if missing_maximum(record):
        found.append(Finding.certain(Fault.MAXIMUM, "maximum"))
    return ranked(found)


def _is_penalised(fit: Fitted) -> bool:
    return fit.record.estimate.smoothing is not None or bool(fit.alpha.any())


def ranked(found: list[Finding]) -> list[Finding]:
    found = sorted(found, key=lambda finding: finding.rank)
    adjusted = holm_adjusted(np.array([finding.pvalue for finding in found]))
    return [replace(own, adjusted_pvalue=p) for own, p in zip(found, adjusted, strict=True)]


def _risk_set_checks(fit: Fitted) -> list[Finding]:
    """The score tests of a partial likelihood."""
    nuisance, weight, constant = fit.nuisance, fit.sample.subject_weight, "proportional hazards"

    def test(added: AddedColumns) -> Array:
        return added.tests([np.arange(len(added.score))], fit.units)[0]

    def curved(columns: Array) -> Any:
        if fit.sample.risk_sets.total_deaths / fit.inflation < _CROWDED * len(fit.effects.names):
            return Score.of(fit, columns).test(fit.inflation)
        return test(AddedColumns(nuisance, columns))

    behind = _columns_behind(fit)
    found = [
        Finding.of(Fault.TIME_VARYING, constant, term, result, *behind[term])
        for term, result in trend_tests(fit, nuisance, "km", terms=True)[:-1]
    ]
    for name, values in _numeric_columns(fit).items():
        result = curved(curves(values, weight))
        found.append(Finding.of(Fault.FORM, "functional form", name, result, name))
    if len(fit.effects.names) > 1:  # else the link and the fading ratio would repeat the above
        # Under proportional odds every hazard ratio fades towards 1: eta's effect falls in time.
        eta = fit.prediction.eta - np.average(fit.prediction.eta, weights=weight)
        added = AddedColumns(nuisance, eta[:, None], trend(fit.sample.risk_sets, "km"))
        fault = Fault.FADING if added.score[0] < 0 else Fault.GROWING
        found.append(Finding.of(fault, constant, "all columns", test(added)))
        if not fit.record.link.n_knots:
            found.append(Finding.of(Fault.LINK, "link", "index", curved(_nonlinear_index(fit))))
    expected = fit.sample.risk_sets.weight * fit.likelihood.expected
    residuals = fit.sample.risk_sets.observed - expected, expected
    found = [finding for finding in found if finding.df]
    found += _interaction(fit, partial(Score.of, fit), residuals)
    bias = fit.record.tie_bias
    if fit.record.ties == "breslow" and bias is not None and bias.upsets_checks:
        found.append(Finding.certain(Fault.TIES, "ties"))
    return found


def _likelihood_checks(fit: Fitted) -> list[Finding]:
    """Score tests from the likelihood's derivatives alone, with one of a parametric baseline."""
    scores, found = LikelihoodScores(fit), []
    if (score := scores.baseline()) is not None:
        found.append(Finding.of(Fault.BASELINE, "baseline", "time", score.test(fit.inflation)))
    if fit.record.terms.active.any() or not fit.record.likelihood.is_parametric:
        found += _added_term_checks(fit, scores)
    return [finding for finding in found if finding.df]


def _added_term_checks(fit: Fitted, scores: LikelihoodScores | EquationScores) -> list[Finding]:
    """Of each column's form, the link, each term's constancy in time, and an interaction."""
    effects, weight, found = fit.effects, fit.sample.subject_weight, []
    several = len(effects.names) > 1  # else the tests of the whole index would repeat the others

    def record(fault: Fault, check: str, term: str, score: Score, *columns: str) -> None:
        found.append(Finding.of(fault, check, term, score.test(fit.inflation), *columns))

    numeric = _numeric_columns(fit)
    shapes = [curves(values, weight) for values in numeric.values()]
    if several:
        shapes.append(_nonlinear_index(fit))
    if shapes:
        parts = scores.added(np.hstack(shapes)).split([shape.shape[1] for shape in shapes])
        for name, part in zip(numeric, parts, strict=False):
            record(Fault.FORM, "functional form", name, part, name)
        if several:
            record(Fault.LINK, "link", "index", parts[-1])
    columns = np.column_stack([effects.columns, fit.prediction.eta])
    if trends := scores.trends(columns - np.average(columns, axis=0, weights=weight)):
        behind = _columns_behind(fit)
        for term, group in effects.groups().items():
            record(Fault.TIME_VARYING, "constant effect", term, trends.part(group), *behind[term])
        if several:
            whole = trends.part(np.array([-1]))
            fault = Fault.FADING if whole.value[0] < 0 else Fault.GROWING
            record(fault, "constant effect", "all columns", whole)
    found = [finding for finding in found if finding.df]
    return found + _interaction(fit, scores.added, scores.row_residuals())


def _nonlinear_index(fit: Fitted) -> Array:
    """A shrunken index always leaves a score along itself, which is linear and is taken out."""
    columns = curves(fit.index, fit.sample.subject_weight)
    if _is_penalised(fit):
        shared = fit.likelihood.information(np.column_stack([fit.index, columns]))[0]
        columns -= np.outer(fit.index - fit.index.mean(), shared[1:] / max(shared[0], 1e-300))
    return columns


def _simulated_checks(
    fit: Fitted, significance_level: float, simulation: Simulation
) -> list[Finding]:
    """The cumulative residual tests of a transformation model, and a score test of a pair."""
    scores, names = EquationScores(fit), fit.sample.encoding.input_names
    behind, numeric = _columns_behind(fit), _numeric_columns(fit)
    checks = [
        (Fault.TIME_VARYING, "constant effect", term, columns) for term, columns in behind.items()
    ]
    checks += [(Fault.FORM, "functional form", name, (name,)) for name in numeric]
    variables: list[str | int] = [names.index(name) for name in numeric]
    if (
        len(fit.effects.names) > 1
        and count_distinct(fit.index.round(9), _FEWEST_VALUES) >= _FEWEST_VALUES
    ):
        checks.append((Fault.LINK, "link", "index", ()))
        variables.append("link")
    pairs = _interaction(fit, scores.added, scores.row_residuals())
    count, n_resamples = len(checks) + len(pairs), simulation.size(fit)
    floor = 1 / (n_resamples + 1)
    if count * floor > significance_level:
        warn(
            f"With n_resamples={n_resamples}, none of the {len(checks)} simulated "
            f"checks can fail. Use at least {int(count / significance_level)}.",
            ResamplingWarning,
        )
    resampler, found = TransformationMultipliers(fit, scores.solved), []
    options = vars(simulation) | {"n_resamples": n_resamples}
    tests = simulated_suprema(fit, resampler, list(behind), variables, options)
    for (fault, check, term, columns), (statistic, null) in zip(checks, tests, strict=True):
        strength = (statistic - null.mean()) / max(null.std(), 1e-300)
        pvalue = simulated_pvalue(statistic, null)
        found.append(Finding(fault, check, term, statistic, np.nan, pvalue, strength, columns))
    # A simulated p-value has a floor. A computed one must not outrank it for that alone.
    held = max((own.strength for own in found if own.pvalue <= floor), default=-np.inf)
    return found + [
        replace(own, pvalue=max(own.pvalue, floor)) if own.strength < held else own for own in pairs
    ]


def _interaction(
    fit: Fitted, score_of: Callable[[Array], Score], residuals: tuple[Array, Array]
) -> list[Finding]:
    if (best := interaction_test(fit, score_of, *residuals)) is None:
        return []
    term = ":".join(best.columns)
    return [Finding.of(Fault.INTERACTION, "interaction", term, best[1:], *best.columns)]


def _columns_behind(fit: Fitted) -> dict[str, tuple[str, ...]]:
    """By term, the columns whose time-varying effect could mend its own. A mark of missing values
    has none, and a column of the strata can have no such effect."""
    effects, encoding, found = fit.effects, fit.sample.encoding, {}
    marks = {block.label for block in fit.record.terms.blocks if isinstance(block, Gap)}
    for term, group in effects.groups().items():
        inputs = {j for k in group for j in effects.inputs[k]} - {*encoding.stratum_indicators}
        sources = sorted({encoding.source[j] for j in inputs})
        names = tuple(encoding.input_names[j] for j in sources)
        found[term] = () if term in marks else names
    return found


def _numeric_columns(fit: Fitted) -> dict[str, Array]:
    """Those of the model that have enough values for a curve, and no smooth one."""
    encoding, standard = fit.sample.encoding, fit.sample.design.standard
    terms, inputs = fit.record.terms, fit.effects.inputs
    used = {j for own in inputs for j in own} if all(inputs) else None
    smooth = {
        b.inputs[0]
        for b in terms.blocks
        if b.penalty_weights is not None
        and not b.listed
        and len(b.inputs) == 1
        and b.timing is None
    }
    return {
        name: standard[:, j]
        for j, name in enumerate(encoding.names)
        if encoding.is_numeric(j)
        and (used is None or j in used)
        and j not in smooth
        and count_distinct(standard[:, j].round(12), _FEWEST_VALUES) >= _FEWEST_VALUES
    }


def curves(values: Array, weight: Array) -> Array:
    """The curved part of a natural cubic spline with four knots, at quantiles."""
    knots = np.unique(weighted_quantiles(values, weight, np.array([0.05, 0.35, 0.65, 0.95])))
    if len(knots) < 3:  # most rows share a value, so go by the distinct ones
        distinct = np.unique(values)
        knots = np.unique(np.quantile(distinct, [0.05, 0.5, 0.95]))
    if len(knots) < 3:
        return np.zeros((len(values), 1))
    inside = np.minimum(values, knots[-1])[:, None]
    beyond = np.maximum(inside - knots[:-1], 0.0)
    # Each is cubic up to the last knot; past it, their differences are straight.
    cubes = beyond**2 * (beyond + 3 * (values[:, None] - inside)) / (knots[-1] - knots[:-1])
    columns = cubes[:, :-1] - cubes[:, -1:]
    return np.asfortranarray(columns - columns.mean(axis=0))
