"""One call that says which assumption fails, and what to try."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import ANY, Fitted, missing_maximum, restore_unpenalised
from .._base.checks import check_integer, check_probability, warn
from .._base.typing import Array, Seed
from .._core.product_limit import weighted_quantiles
from .._core.resampling import seed_sequence
from .._core.score_test import AddedColumns
from .._models.caption import data_line
from .._results import Table, captioned
from ..exceptions import ResamplingWarning
from ._cumulative import cumulative_test
from ._noise import TransformationNoise
from ._schoenfeld import trend, trend_tests

_FEWEST_VALUES = 3


@dataclass(frozen=True)
class _Finding:
    check: str
    term: str
    statistic: float
    df: float
    pvalue: float
    advice: str
    strength: float  # a normal deviate, to rank p-values that are equal or have underflowed


def check_model(
    model: Any,
    X: Any,
    y: Any,
    *,
    significance_level: float = 0.05,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 1999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Check every assumption that applies to a model, and say what to try where one fails.

    A proportional hazards model gets score tests: of a trend in time for each term, of hazard
    ratios that all fade as under proportional odds, and of a curve in each numeric column and in
    the link. A :class:`~sksurvtrans.TransformationModel` gets :func:`cumulative_residual_test`
    over time, each numeric column and the index.

    One fault often sets off other checks too. Follow the first advice, then check again.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit.
    significance_level : float, default=0.05
        The chance of any false alarm.
    n_resamples, n_jobs, random_state, progress
        For the checks that simulate, which are those of a transformation model.

    Returns
    -------
    DataFrame
        A row per check, the strongest evidence first: ``check``, ``term``, ``statistic``, ``df``,
        ``pvalue``, Holm's ``adjusted_pvalue``, ``failed``, and ``advice`` for a failure.
    """
    level = check_probability("significance_level", significance_level)
    fit = restore_unpenalised(model, X, y, sample_weight, cluster, ANY, "check_model")
    with np.errstate(all="ignore"):
        if fit.record.partial:
            findings = _score_checks(fit)
        else:
            options = {"n_resamples": n_resamples, "n_jobs": n_jobs, "progress": progress}
            findings = _simulated_checks(fit, level, random_state, options)
    if fault := missing_maximum(fit.record):
        findings.append(_Finding("maximum", "all columns", np.nan, np.nan, 0.0, fault, np.inf))
    findings.sort(key=lambda finding: (finding.pvalue, -finding.strength))
    columns = ["check", "term", "statistic", "df", "pvalue"]
    table = Table([[getattr(row, name) for name in columns] for row in findings], columns=columns)
    pvalues = table["pvalue"].to_numpy(dtype=float)
    adjusted = np.minimum(np.maximum.accumulate(pvalues * np.arange(len(table), 0, -1)), 1.0)
    table["adjusted_pvalue"], table["failed"] = adjusted, adjusted <= level
    table["advice"] = [
        row.advice * bool(p <= level) for row, p in zip(findings, adjusted, strict=True)
    ]
    heading = f"Checks of a {fit.record.owner}: {table['failed'].sum()} of {len(table)} failed"
    note = f"A check fails if its p-value, adjusted by Holm's method, is at most {level:g}."
    return captioned(table, [heading, data_line(fit.record)], [note])


def _score_checks(fit: Fitted) -> list[_Finding]:
    nuisance, findings = fit.nuisance, []

    def record(check: str, term: str, test: Array, advice: str) -> None:
        statistic, df, pvalue = test
        if df:
            strength = np.sqrt(statistic) - np.sqrt(df)
            findings.append(_Finding(check, term, statistic, df, pvalue, advice, strength))

    def test(added: AddedColumns) -> Array:
        return added.tests([np.arange(len(added.score))], fit.units)[0]

    curved = _numeric_columns(fit)
    for term, result in trend_tests(fit, nuisance, "km", terms=True)[:-1]:
        record(
            "proportional hazards",
            term,
            result,
            f"Let the effect of {term!r} change with time, by a Varying term.",
        )
    for name, values in curved.items():
        added = AddedColumns(nuisance, _curves(values, fit.sample.subject_weight))
        record("functional form", name, test(added), _transform(fit, name))
    if len(fit.effects.names) == 1:  # the link and the fading ratio would repeat the above
        return findings

    # Under proportional odds every hazard ratio fades towards 1: a falling trend in eta's effect.
    eta = fit.prediction.eta - np.average(fit.prediction.eta, weights=fit.sample.subject_weight)
    fading = AddedColumns(nuisance, eta[:, None], trend(fit.sample.risk_sets, "km"))
    advice = (
        "Try proportional odds: TransformationModel(r=1), or r='auto' with method='npmle'."
        if fading.score[0] < 0
        else "The hazard ratios grow with time: give the strongest columns Varying terms."
    )
    record("proportional hazards", "all columns", test(fading), advice)
    if not fit.record.link.n_knots:
        added = AddedColumns(nuisance, _curves(fit.index, fit.sample.subject_weight))
        record("link", "index", test(added), "Free the link: SplineLinkPH().")
    return findings


def _simulated_checks(
    fit: Fitted, level: float, random_state: Seed, options: dict[str, Any]
) -> list[_Finding]:
    noise, findings, curved = TransformationNoise(fit), [], _numeric_columns(fit)
    encoding, groups = fit.sample.encoding, fit.effects.groups()
    checks: list[tuple[str, str, Any, Any, str]] = [
        (
            "constant effect",
            term,
            "time",
            term,
            f"Let the data choose r (r='auto', method='npmle'), or stratify a CoxPH on {term!r}.",
        )
        for term in groups
    ]
    checks += [
        ("functional form", name, encoding.input_names.index(name), None,
         f"Transform {name!r} in a pipeline; BoxCoxPH(columns={[name]}) suggests the power.")
        for name in curved
    ]  # fmt: skip
    if len(fit.effects.names) > 1 and len(np.unique(fit.index.round(9))) >= _FEWEST_VALUES:
        checks.append(("link", "index", "link", None, "Free the link: SplineLinkPH()."))
    if len(checks) / (check_integer("n_resamples", options["n_resamples"]) + 1) > level:
        warn(
            f"With n_resamples={options['n_resamples']}, none of these {len(checks)} checks can "
            f"fail. Use at least {int(len(checks) / level)}.",
            ResamplingWarning,
        )
    seeds = seed_sequence(random_state).spawn(len(checks))
    for (check, term, against, columns, advice), seed in zip(checks, seeds, strict=True):
        result = cumulative_test(fit, noise, against, columns, seed, options)
        null = np.asarray(result.null_distribution)
        strength = (result.statistic - null.mean()) / max(null.std(), 1e-300)
        findings.append(
            _Finding(check, term, result.statistic, np.nan, result.pvalue, advice, strength)
        )
    return findings


def _numeric_columns(fit: Fitted) -> dict[str, Array]:
    """Those of the model that have enough values for a curve."""
    encoding, standard = fit.sample.encoding, fit.sample.design.standard
    terms, inputs = fit.record.terms, fit.effects.inputs
    used = {j for own in inputs for j in own} if all(inputs) else None
    smooth = {
        b.inputs[0] for b in terms.blocks if b.roughness is not None and b.label in encoding.names
    }
    return {
        name: standard[:, j]
        for j, name in enumerate(encoding.names)
        if encoding.is_numeric(j)
        and (used is None or j in used)
        and j not in smooth
        and len(np.unique(standard[:, j].round(12))) >= _FEWEST_VALUES
    }


def _curves(values: Array, weight: Array) -> Array:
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


def _transform(fit: Fitted, name: str) -> str:
    done = [block.label for block in fit.record.terms.bendable]
    if name in done:
        return f"Transform {name!r} more freely: give it a Spline."
    return f"Transform {name!r}: BoxCoxPH(columns={[*done, name]})."
