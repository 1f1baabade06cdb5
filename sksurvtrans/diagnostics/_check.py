"""One call that says which assumption fails, and what to try."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._analysis.causes import has_submodels, models_of, submodel_kind, submodels, title_of
from .._analysis.fitted import ANY_LIKELIHOOD, Fitted, restore_maximum, unpenalised
from .._analysis.wrappers import ending_in, final_step
from .._base.checks import about, check_probability
from .._base.typing import Seed
from .._estimators.base import SurvivalModel
from .._likelihoods.features import Feature
from .._record.caption import data_line
from .._results import Table, captioned
from .._results.layout import Layout
from ._findings import Fault, Finding, Simulation, ranked, run_checks
from ._parametric_remedies import remedies_for
from ._recipe import code
from ._remedies import Remedies, Remedy


def check_model(
    model: Any,
    X: Any,
    y: Any,
    *,
    significance_level: float = 0.05,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Check every assumption that applies to a model, and give a remedy where one fails.

    A proportional hazards model gets score tests: of a trend in time for each term, of hazard
    ratios that all fade as under proportional odds, and of a curve in each numeric column and in
    the link. A :class:`~sksurvtrans.TransformationModel` gets :func:`cumulative_residual_test`
    over time, each numeric column and the index; or, in a large sample, the score tests. Both get
    a score test of the most suspect interaction, whose p-value allows for the number of pairs. A
    fit to interval-censored or grouped times gets the score tests, and so does one with exact
    ties, less those over time.
    A parametric model gets the score tests too, and one of its baseline against a spline with more
    knots, unless it is a smoothed spline already.

    A :class:`~sksurvtrans.FineGray` gets the score tests, with its sandwich. A
    :class:`~sksurvtrans.CauseSpecific` gets the checks of every cause, with a column ``cause``,
    and a multi-state model those of every transition, with a column ``transition``.

    One fault often sets off other checks too. Fit the first remedy, then check again; or let
    :func:`mend` do so.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit.
    significance_level : float, default=0.05
        The chance of any false alarm.
    n_resamples : int, optional
        The size of the simulation for a transformation model's cumulative residual tests. By
        default it is 1,999 for up to 10,000 subjects, and more subjects get the score tests, which
        need no simulation. With a number, a sample of any size gets the simulated tests.
    n_jobs, random_state, progress
        For that simulation: joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    DataFrame
        A row per check, the strongest evidence first: ``check``, ``term``, ``statistic``, ``df``,
        ``pvalue``, Holm's ``adjusted_pvalue`` and ``failed``. A failure has a ``remedy``: an
        unfitted estimator for the same ``X`` and ``y``, with the model's options and terms and
        one change; or None. ``advice`` is its line of code, or a comment on why there is none.
        The table prints without ``remedy``.
    """
    level = check_probability("significance_level", significance_level)
    simulation = Simulation(n_resamples, n_jobs, random_state, progress)

    def check(model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Remedies:
        fit = restore_maximum(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "check_model")
        checked = unpenalised(fit, y, sample_weight, cluster)
        return remedies_for(fit, run_checks(checked, level, simulation), level)

    if not has_submodels(model):
        return tabulate(model, check(model, X, y, sample_weight, cluster))
    found = {}
    for label, own in submodels(model, X, y).items():
        with about(own.title):
            found[label] = check(own.model, own.X, own.y, *map(own.take, (sample_weight, cluster)))
    return tabulate_causes(model, adjusted_together(found, level))


def tabulate(model: Any, remedies: Remedies) -> pd.DataFrame:
    """``model`` gives the steps that come before a remedy's estimator."""

    def applied(remedy: Remedy) -> tuple[Any, str]:
        whole = ending_in(model, remedy.estimator)
        return whole, _advice(remedy.estimator, remedy, wrapped=whole is not remedy.estimator)

    fit = remedies.fit
    table = _rows(remedies, applied)
    return _headed(table, fit.record.owner, [data_line(fit.record)], [remedies], remedies.findings)


def tabulate_causes(model: Any, found: dict[Any, Remedies]) -> pd.DataFrame:
    """``found`` is from `adjusted_together`. A remedy changes one cause's or transition's model."""
    estimator = final_step(model)[0]
    models = models_of(estimator)
    present = unfitted_models(estimator, {label: own.fit for label, own in found.items()})

    def applied(cause: Any, remedy: Remedy) -> tuple[Any, str]:
        each = present | {cause: ending_in(models[cause], remedy.estimator)}
        changed = clone(estimator).set_params(estimator=each)
        whole = ending_in(model, changed)
        if all(isinstance(own, SurvivalModel) for own in each.values()):
            return whole, _advice(changed, remedy, wrapped=whole is not changed)
        return whole, _advice(remedy.estimator, remedy, each[cause] is not remedy.estimator)

    tables = [_rows(own, partial(applied, cause)) for cause, own in found.items()]
    for cause, table in zip(found, tables, strict=True):
        table.insert(0, submodel_kind(model), pd.Series([cause] * len(table)))
    every = [finding for own in found.values() for finding in own.findings]
    order = sorted(range(len(every)), key=lambda k: every[k].rank)
    table = pd.concat(tables).iloc[order].reset_index(drop=True)
    sizes = [f"{title_of(cause)}: {data_line(own.fit.record)}" for cause, own in found.items()]
    owner, rows = type(estimator).__name__, [every[k] for k in order]
    return _headed(table, owner, sizes, list(found.values()), rows)


def unfitted_models(estimator: Any, fits: dict[Any, Fitted]) -> dict[Any, Any]:
    """A model for each cause or transition; with the options of its fit, where that is given."""
    return {
        label: clone(ending_in(model, fits[label].estimator()) if label in fits else model)
        for label, model in models_of(estimator).items()
    }


def adjusted_together(found: dict[Any, Remedies], level: float) -> dict[Any, Remedies]:
    """With one adjustment for the checks of all the causes."""
    every = ranked([replace(f, cause=c) for c, own in found.items() for f in own.findings])
    return {
        cause: replace(own, findings=[f for f in every if f.cause == cause], level=level)
        for cause, own in found.items()
    }


def _rows(remedies: Remedies, applied: Callable[[Remedy], tuple[Any, str]]) -> pd.DataFrame:
    """``applied`` gives the whole model that has a remedy, and the advice to use it."""
    findings = remedies.findings
    columns = ["check", "term", "statistic", "df", "pvalue", "adjusted_pvalue"]
    table = Table([[getattr(row, name) for name in columns] for row in findings], columns=columns)
    table["failed"] = table["adjusted_pvalue"] <= remedies.level
    advice, estimators = [""] * len(table), np.full(len(table), None)
    for k in np.flatnonzero(table["failed"]):
        if (remedy := next(remedies.of(findings[k]), None)) is None:
            advice[k] = f"# {remedies.obstacle(findings[k])}"
        else:
            whole, advice[k] = applied(remedy)
            estimators[k] = clone(whole)
    table["advice"], table["remedy"] = advice, estimators
    return table


def _advice(estimator: Any, remedy: Remedy, wrapped: bool) -> str:
    """A line of Python, whose comment gives the words."""
    where = "; make it the last step" if wrapped else ""
    return f"{code(estimator)}  # {remedy.change}{where}"


def _headed(
    table: pd.DataFrame, owner: str, data: list[str], found: list[Remedies], rows: list[Finding]
) -> pd.DataFrame:
    """For the report, ``attrs`` name each row's fault and the columns that are at fault."""
    level = found[0].level
    heading = f"Checks of a {owner}: {table['failed'].sum()} of {len(table)} failed"
    notes = [f"A check fails if its p-value, adjusted by Holm's method, is at most {level:g}."]
    for own in found:
        likelihood = own.fit.record.likelihood
        in_time = any(finding.fault is Fault.TIME_VARYING for finding in own.findings)
        if own.fit.record.terms.active.any() and not (
            in_time or likelihood.offers(Feature.RISK_SETS)
        ):
            notes.append(
                f"Constant effects over time are not checked in a fit by {likelihood.title}."
            )
            break
    if table["remedy"].notna().any():
        notes.append("The column remedy has the advice's estimators; diagnostics.mend tries them.")
    table = _Checks(table).__finalize__(captioned(table, [heading, *data], notes))
    table.attrs |= {"faults": [f.fault.name for f in rows], "columns": [f.columns for f in rows]}
    return table


class _Checks(Table):
    """It prints no ``remedy``, whose code is the advice."""

    def _layout(self) -> Layout:
        return Table(self.drop(columns="remedy", errors="ignore"))._layout()
