"""A test for each term of a model, and one for all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import ANY_LIKELIHOOD, Fitted, restore_maximum
from .._analysis.hypotheses import Null, hypotheses, wald_test, why_untestable
from .._base.checks import check_choice
from .._base.recording import recorded_warnings
from .._base.typing import Array
from .._data.sample import Design, Sample, Scaling
from .._estimators.base import record_of
from .._fit import pipeline
from .._likelihoods.estimate import INFINITE, REDUNDANT
from .._record.caption import frailty_label
from .._record.record import Record
from .._record.summary import TermTest
from .._results import Table
from ..exceptions import InputError, SurvivalWarning
from ..terms._base import Block, Term, Training
from ..terms._build import read_terms
from ..terms._frailty import frailty_among
from ._likelihood_ratio import ratio, unfit_for_ratio

_NO_TEST = TermTest(np.nan, np.nan, np.nan)


def term_tests(
    model: Any,
    X: Any,
    y: Any,
    *,
    method: str = "lr",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test each term given all the others, and then all of them together.

    A column's row tests that it has no effect at all: its levels, its shape, its time-varying
    effect and its interactions are dropped together. So no test depends on a reference level or an
    origin. Each time-varying effect and each interaction then has a row of its own. So has a
    frailty's variance, with its test from ``summary()``; the other rows keep the frailty.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator, or a pipeline or search that ends in one, and the data of its fit.
    method : {"lr", "wald"}, default="lr"
        The likelihood ratio costs a fit for each row, and is refused where
        :func:`likelihood_ratio_test` is. Wald's test uses the fit's covariance; if that is
        robust, the p-value for several parameters allows for the number of rows or clusters. A
        smoothed term gets the test that it has in ``summary()``.

    Returns
    -------
    DataFrame
        A row per term, and then "global": ``statistic``, ``df`` and ``pvalue``. If a row has no
        valid test its ``pvalue`` is NaN, and a ``note`` column says why.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> term_tests(CoxPH().fit(X, y), X, y).loc["tgrade"].round(3).to_dict()
    {'statistic': 9.847, 'df': 2.0, 'pvalue': 0.007}
    """
    fit = restore_maximum(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "term_tests")
    record, by_ratio = fit.record, check_choice("method", method, ("lr", "wald")) == "lr"
    if not record.link.by_term:
        raise InputError("term_tests does not cover a function for risk. See its summary().")
    if by_ratio and (fault := unfit_for_ratio(record)):
        raise InputError(f"term_tests(method='lr') does not cover this model. {fault}")
    rows = [
        (
            null.name,
            *(_ratio_row(fit, null, y, sample_weight) if by_ratio else _wald_row(fit, null)),
        )
        for null in hypotheses(record)
    ]
    if record.frailties is not None and record.frailties.profile is not None:
        rows.insert(-1, (frailty_label(record), TermTest(*record.frailties.test()), ""))
    names, tests, notes = map(list, zip(*rows, strict=True))
    table = Table(tests, names, TermTest._fields, dtype=float)
    if any(notes):
        table["note"] = notes
    return table


def _wald_row(fit: Fitted, null: Null) -> tuple[TermTest, str]:
    """The test and its note."""
    test, note = wald_test(fit.record, null.chosen, null.contrasts)
    if note == INFINITE:
        note += ": use method='lr'"
    return _NO_TEST if note else test, note


def _ratio_row(fit: Fitted, null: Null, y: Any, sample_weight: Any) -> tuple[TermTest, str]:
    """The same by the likelihood ratio. The other terms keep their knots, and all else that they
    learnt from the data."""
    record = fit.record
    if note := why_untestable(record, null.chosen):
        return _NO_TEST, note
    kept = [block for block in record.terms.blocks if not block.lines and block not in null.blocks]
    kept += [
        _Absent(label="", inputs=[j], names=[record.encoding.names[j]], replaces=True)
        for j in null.columns
    ]
    if record.link.identity:
        smaller = refit(record, fit.sample, kept)
    else:
        with recorded_warnings(SurvivalWarning), np.errstate(all="ignore"):
            model = fit.estimator(terms=_with_frailty(record, kept))
            smaller = record_of(model.fit(fit.X, y, sample_weight))
    test = ratio(smaller, record)
    if not test.df:
        return _NO_TEST._replace(df=0), REDUNDANT
    if unfit_for_ratio(smaller):
        return _NO_TEST._replace(df=test.df), "the fit without it has no regular maximum"
    return test, ""


def refit(record: Record, sample: Sample, blocks: list[Block]) -> Record:
    """Fit the sample's linear terms and these blocks, with a fit's likelihood, frailty and options.

    There is no ridge, and no warning.
    """
    terms = _with_frailty(record, blocks)
    options = {name: record.options[name] for name in ("max_iter", "tol")}
    robust = record.options["robust"] or record.estimate.robust
    sample = replace(sample, frailty=frailty_among(terms))
    with recorded_warnings(SurvivalWarning), np.errstate(all="ignore"):
        return pipeline.fit(sample, terms, record.likelihood, alpha=0.0, robust=robust, **options)


def _with_frailty(record: Record, blocks: list[Block]) -> list[Term]:
    """The terms of a model with these blocks, and with any frailty that a fit has."""
    frailty = frailty_among(read_terms(record.options["terms"]))
    return [_Built(blocks)] if frailty is None else [_Built(blocks), frailty]


@dataclass(frozen=True, repr=False, eq=False)
class _Built(Term):
    """A term whose blocks are already built."""

    blocks: Any

    @property
    def columns(self) -> tuple[Any, ...]:
        return ()

    def build(self, data: Training) -> list[Block]:
        return list(self.blocks)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Absent(Block):
    """An offset of 0, in the place of a column's linear term."""

    listed = fixed = True

    def columns(self, design: Design) -> Array:
        return np.zeros((len(design.standard), 1))

    def scaling(self, sample: Sample) -> Scaling:
        return Scaling(np.zeros(1), np.ones(1))
