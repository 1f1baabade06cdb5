"""One call that says which assumption fails, and what to try."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._analysis.fitted import ANY, restore_maximum, unpenalised
from .._analysis.wrappers import ending_in
from .._base.checks import check_probability
from .._base.typing import Seed
from .._models.caption import data_line
from .._results import Table, captioned
from .._results.layout import Layout
from ._findings import Simulation, run_checks
from ._remedies import Remedies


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
    """Check every assumption that applies to a model, and give a remedy where one fails.

    A proportional hazards model gets score tests: of a trend in time for each term, of hazard
    ratios that all fade as under proportional odds, and of a curve in each numeric column and in
    the link. A :class:`~sksurvtrans.TransformationModel` gets :func:`cumulative_residual_test`
    over time, each numeric column and the index. Both get a score test of the most suspect
    interaction, whose p-value allows for the number of pairs.

    One fault often sets off other checks too. Fit the first remedy, then check again; or let
    :func:`mend` do so.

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
        ``pvalue``, Holm's ``adjusted_pvalue`` and ``failed``. A failure has a ``remedy``: an
        unfitted estimator for the same ``X`` and ``y``, with the model's options and terms and
        one change; or None. ``advice`` is its line of code, or a comment on why there is none.
        The table prints without ``remedy``.
    """
    level = check_probability("significance_level", significance_level)
    fit = restore_maximum(model, X, y, sample_weight, cluster, ANY, "check_model")
    options = {"n_resamples": n_resamples, "n_jobs": n_jobs, "progress": progress}
    checked = unpenalised(fit, y, sample_weight, cluster)
    findings = run_checks(checked, level, Simulation(random_state, options))
    return tabulate(model, Remedies(fit, findings, level))


def tabulate(model: Any, remedies: Remedies) -> pd.DataFrame:
    """``model`` gives the steps that come before a remedy's estimator."""
    findings, level = remedies.findings, remedies.level
    columns = ["check", "term", "statistic", "df", "pvalue", "adjusted_pvalue"]
    table = Table([[getattr(row, name) for name in columns] for row in findings], columns=columns)
    table["failed"] = table["adjusted_pvalue"] <= level
    advice, estimators = [""] * len(table), np.full(len(table), None)
    for k in np.flatnonzero(table["failed"]):
        remedy, wrapped = next(remedies.of(findings[k]), None), False
        if remedy is not None:
            whole = ending_in(model, remedy.estimator)
            estimators[k], wrapped = clone(whole), whole is not remedy.estimator
        advice[k] = remedies.advice(findings[k], remedy, wrapped)
    table["advice"], table["remedy"] = advice, estimators
    record = remedies.fit.record
    heading = f"Checks of a {record.owner}: {table['failed'].sum()} of {len(table)} failed"
    notes = [f"A check fails if its p-value, adjusted by Holm's method, is at most {level:g}."]
    if table["remedy"].notna().any():
        notes.append("The column remedy has the advice's estimators; diagnostics.mend tries them.")
    return _Checks(table).__finalize__(captioned(table, [heading, data_line(record)], notes))


class _Checks(Table):
    """It prints no ``remedy``, whose code is the advice."""

    def _layout(self) -> Layout:
        return Table(self.drop(columns="remedy", errors="ignore"))._layout()
