"""The likelihood ratio of two nested models."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.fitted import ANY_LIKELIHOOD, fitted_model, missing_maximum, restore
from .._analysis.nesting import has_frailty, has_no_effect, obstacle
from .._base.recording import recorded_warnings
from .._data.table import columns_of, take_columns
from .._estimators.base import record_of
from .._fit import pipeline
from .._likelihoods.features import Feature
from .._record.record import Record
from .._record.summary import TermTest
from .._results import HypothesisResult
from ..exceptions import InputError, SurvivalWarning

_NAME = "likelihood_ratio_test"


def likelihood_ratio_test(
    smaller: Any,
    larger: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> HypothesisResult:
    """Test a model against a larger one of which it is a special case.

    That is checked on the models' columns, so a line is found within a spline, a power or a
    time-varying effect, and merged levels within a category. Where the statistic has no known
    distribution the test is refused: for a penalty, a robust covariance, estimating equations or a
    spline link, and for a column that is dropped with its estimated exponent.

    Two parametric models may also differ in their baselines, as the Weibull does from the
    generalised gamma or from a spline, and the larger may have more strata. A parametric model is
    never compared with a semiparametric one.

    Parameters
    ----------
    smaller, larger
        Fitted estimators, or pipelines or searches that end in one.
    X, y, sample_weight, cluster
        The data of both fits. Each model takes from ``X`` the columns that it was fitted on.

    Returns
    -------
    HypothesisResult
        If the smaller model is on a bound of the larger, as Cox's is for ``r="auto"`` or a
        frailty, the p-value is the mean of those on ``df`` and on one less (Self and Liang, 1987).

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> smaller = CoxPH().fit(X.drop(columns="tgrade"), y)
    >>> test = likelihood_ratio_test(smaller, CoxPH().fit(X, y), X, y)
    >>> test.df, round(test.pvalue, 3)
    (2, 0.007)
    """
    models = {"smaller": smaller, "larger": larger}
    small, large = (record_of(fitted_model(m, ANY_LIKELIHOOD, _NAME)) for m in models.values())
    fits = []
    for (which, model), record in zip(models.items(), (small, large), strict=True):
        if fault := unfit_for_ratio(record):
            raise InputError(f"{_NAME} does not cover the {which} model. {fault}")
        columns, name = _own_columns(model, record, large, X), f"{_NAME}, for the {which} model,"
        fits.append(restore(model, columns, y, sample_weight, cluster, ANY_LIKELIHOOD, name))
    if fault := obstacle(*fits):
        raise InputError(f"{_NAME} cannot compare these models. {fault}")
    other_errors = small.shape is not None or small.distribution != large.distribution
    if other_errors and has_no_effect(fits[0]) and not large.likelihood.is_parametric:
        # The model is the same under any error distribution, but the value of its likelihood is
        # not, as the baseline's jumps stand in for a density. So it is refitted under the larger's.
        with recorded_warnings(SurvivalWarning):
            options = {name: large.options[name] for name in ("max_iter", "tol")}
            small = pipeline.fit(
                fits[0].sample, [], large.likelihood, alpha=0.0, robust=False, **options
            )
    statistic, df, pvalue = ratio(small, large)
    if df < 1:
        raise InputError(f"{_NAME} needs a larger model with more parameters; these are the same.")
    return HypothesisResult(
        name="Likelihood-ratio test of nested models", statistic=statistic, pvalue=pvalue, df=df
    )


def unfit_for_ratio(record: Record) -> str:
    """Why a fit's likelihood ratios have no known distribution; empty if they have."""
    wald = "Use term_tests(..., method='wald')"
    if not record.likelihood.is_maximised:
        return f"Its estimating equations have no likelihood. {wald}, or fit with method='npmle'."
    if not record.likelihood.offers(Feature.RATIO_TESTS):
        return f"Its {record.likelihood.title} is not a true one. {wald}."
    if record.estimate.robust:
        return f"With robust=True or cluster= the rows are not taken as independent. {wald}."
    if not record.link.by_term:
        return "A function for risk has no terms to compare. See its summary()."
    if not record.link.offers(Feature.RATIO_TESTS):
        return f"{record.link.refuses[Feature.RATIO_TESTS]} {wald} for its columns."
    if record.terms.alpha.any() or record.terms.precision.any():
        return f"It is penalised, by alpha or a smoothed term. {wald}, or fit with no penalty."
    if any(block.prior.distribution is not None for block in record.terms.transformable):
        return f"It is penalised, by an exponent's prior. {wald}, or give the prior as a range."
    if record.reported.risk_on_bound:
        return "Its relative risk is held at 0 for some rows. Use CoxPH."
    # The likelihood has a finite limit even if a coefficient has none.
    return "" if record.reported.infinite else missing_maximum(record)


def ratio(small: Record, large: Record) -> TermTest:
    """The test of two fits that are known to be nested."""
    assert small.criteria is not None and large.criteria is not None
    statistic = max(2 * (large.criteria.log_likelihood - small.criteria.log_likelihood), 0.0)
    df = _n_estimated(large) - _n_estimated(small)
    if large.frailties is not None and large.frailties.profile is not None:
        on_bound = not has_frailty(small)
    else:
        on_bound = large.shape_profile is not None and small.shape is None and small.proportional
    # On no degrees of freedom, the chi-squared distribution has all its mass at 0.
    tails = [
        special.chdtrc(k, statistic) if k > 0 else statistic < 1e-8
        for k in ([df, df - 1] if on_bound else [df])
    ]
    return TermTest(statistic, df, float(np.mean(tails)))


def _n_estimated(record: Record) -> int:
    """A smoothed baseline counts in full. It is common to both fits, and so it cancels."""
    of_likelihood = sum(each.low < each.high for each in record.likelihood.parameters)
    of_frailty = record.frailties is not None and record.frailties.profile is not None
    return len(record.theta) + of_likelihood + of_frailty


def _own_columns(model: Any, record: Record, large: Record, X: Any) -> Any:
    """The columns of a model's fit: by name, or else by their marks in the fingerprints."""
    names = columns_of(X)[0]
    if (wanted := getattr(model, "feature_names_in_", None)) is not None:
        return take_columns(X, [names.index(n) for n in wanted]) if {*wanted} <= {*names} else X
    few, many = record.encoding, large.encoding
    if not model.n_features_in_ == len(few.input_names) < len(many.input_names) == len(names):
        return X
    # A fingerprint ends in a number for each encoded column.
    marks = [
        fit.fingerprint[len(fit.fingerprint) - len(fit.encoding.names) :] for fit in (record, large)
    ]
    nearest = np.abs(np.subtract.outer(*marks)).argmin(axis=1)
    positions = dict(zip(few.strata, many.strata, strict=False))
    positions |= {j: many.source[k] for j, k in zip(few.source, nearest, strict=True)}
    return take_columns(X, [positions.get(j, j) for j in range(len(few.input_names))])
