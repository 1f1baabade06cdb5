"""Tests, residuals, checks, scores and figures of parametric fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sksurvtrans import (
    CoxPH,
    ParametricModel,
    RoystonParmar,
    TransformationModel,
    make_interval_target,
    make_target,
    metrics,
    plotting,
)
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans._likelihoods.parametric.ends import Observations
from sksurvtrans._likelihoods.parametric.knots import refinement
from sksurvtrans._likelihoods.parametric.shapes import LogTimeSpline
from sksurvtrans.diagnostics import check_model, mend, residuals
from sksurvtrans.diagnostics._scores.likelihood import LikelihoodScores
from sksurvtrans.exceptions import InputError, InputTypeError, UndefinedScoreWarning
from sksurvtrans.inference import likelihood_ratio_test, term_tests
from sksurvtrans.terms import Varying

from ...helpers import differences, quiet, simulate, weights_for
from .test_likelihood import every_model, mixed

pytestmark = quiet
X, y = simulate(200)
P = ParametricModel


@pytest.mark.parametrize(
    ("smaller", "larger", "df"),
    [
        (P("exponential"), P(), 1),
        (P("exponential"), P("gompertz"), 1),
        (P(), P("gengamma"), 1),
        (P("lognormal"), P("gengamma"), 1),
        (P("loglogistic"), RoystonParmar(df=3, scale="odds"), 2),
        (RoystonParmar(df=2), RoystonParmar(df=4), 2),
        (P(), P(strata="c"), 1),
        (P(), P(terms=[Varying("c", breaks=[1])]), 1),
        (RoystonParmar(), RoystonParmar(terms=[Varying("c", breaks=[1])]), 1),
    ],
    ids=repr,
)
def test_nested_families(smaller, larger, df):
    test = likelihood_ratio_test(smaller.fit(X, y), larger.fit(X, y), X, y)
    statistic = 2 * (larger.log_likelihood_ - smaller.log_likelihood_)
    assert_allclose([test.df, test.pvalue], [df, stats.chi2.sf(statistic, df)])
    with pytest.raises(InputError, match="not nested"):
        likelihood_ratio_test(larger, smaller, X, y)


@pytest.mark.parametrize(
    ("smaller", "larger", "reason"),
    [
        (P(), P("gompertz"), "not nested"),
        (P("loglogistic"), P("gengamma"), "not nested"),
        (P(), RoystonParmar(df=3, scale="odds"), "not nested"),
        (P(), RoystonParmar(df=3, cure=True), "not nested"),
        (RoystonParmar(df=2), RoystonParmar(df=3), "not nested"),
        (P(), RoystonParmar(), "penalised"),
        (P(), CoxPH(), "Only one is parametric"),
        (TransformationModel(method="npmle"), P("loglogistic"), "Only one is parametric"),
    ],
    ids=repr,
)
def test_ratios_without_a_known_distribution_are_refused(smaller, larger, reason):
    with pytest.raises(InputError, match=reason):
        likelihood_ratio_test(smaller.fit(X[[]], y), larger.fit(X, y), X, y)


def test_term_tests_under_a_smoothed_baseline_are_near_coxs():
    ours, cox = (term_tests(model.fit(X, y), X, y) for model in (RoystonParmar(), CoxPH()))
    assert ours["df"].equals(cox["df"])
    assert_allclose(np.sqrt(ours["statistic"]), np.sqrt(cox["statistic"]), atol=0.3)


@every_model
def test_the_scorer_gives_the_fits_own_likelihood(model):
    frame, target = mixed()
    weight = weights_for(target)
    score = metrics.log_likelihood_scorer(
        model.fit(frame, target, weight), frame, target, sample_weight=weight
    )
    assert_allclose(score * weight.sum(), model.log_likelihood_)


def test_the_scorer_on_new_rows():
    model = P("exponential").fit(X[[]][:100], y[:100])
    rate, new = y["event"][:100].sum() / y["time"][:100].sum(), y[100:]
    expected = np.mean(new["event"] * np.log(rate) - rate * new["time"])
    assert_allclose(metrics.log_likelihood_scorer(model, X[[]][100:], new), expected)
    grid = {"distribution": ["lognormal", "exponential"]}
    search = GridSearchCV(P(), grid, scoring=metrics.log_likelihood_scorer, cv=3).fit(X, y)
    assert search.best_params_ == {"distribution": "exponential"}
    with pytest.raises(InputTypeError, match="ParametricModel"):
        metrics.log_likelihood_scorer(CoxPH().fit(X, y), X, y)
    late, cure = make_target(time=[1e3], event=[True]), RoystonParmar(cure=True).fit(X, y)
    with pytest.warns(UndefinedScoreWarning, match="last knot"):
        assert metrics.log_likelihood_scorer(cure, X[:1], late) == -np.inf


def test_residuals():
    frame, target = mixed()
    model = P("lognormal").fit(frame, target)
    martingale = residuals(model, frame, target)
    for k in range(9):
        entry, lower, upper = (target[name][k] for name in ("entry", "lower", "upper"))
        lower = max(lower, entry)
        hazard = model.predict_cumulative_hazard_function(frame[k : k + 1], survived_to=entry)[0]
        mean = first = hazard(lower)
        if lower < upper < np.inf:
            area = integrate.quad(lambda h: h * np.exp(-h), first, last := hazard(upper))[0]
            mean = area / (np.exp(-first) - np.exp(-last))
        assert_allclose(martingale[k], np.isfinite(upper) - mean)
    weight = weights_for(target)

    def coef(change):
        changed = weight * np.exp(change[0] * (np.arange(len(weight)) == 4))
        return P("lognormal").fit(frame, target, changed).summary()["coef"]

    fit = model.fit(frame, target, weight), frame, target
    dfbeta, score = (residuals(*fit, kind, sample_weight=weight) for kind in ("dfbeta", "score"))
    assert_allclose(dfbeta.iloc[4], differences(coef, [0.0], 1e-3)[:, 0], rtol=1e-4)
    assert_allclose(score.mul(weight, axis=0) @ model.covariance_, dfbeta, atol=1e-10)
    with pytest.raises(InputTypeError, match="partial"):
        residuals(*fit, "schoenfeld", sample_weight=weight)


@pytest.mark.parametrize(
    "model", [P("gengamma"), RoystonParmar(df=2), RoystonParmar(df=3, cure=True)], ids=repr
)
def test_the_score_of_the_baseline_is_that_of_the_larger_spline(model):
    frame, target = mixed()
    fit = restore(model.fit(frame, target), frame, target, None, None, ANY_LIKELIHOOD, "")
    likelihood, theta = fit.record.likelihood, fit.record.estimate.theta
    shape = likelihood.baseline
    added = refinement(shape, Observations.of(fit.sample.risk_sets, fit.sample.intervals))
    heights = np.hstack([shape.basis(added.knots), added.heights])
    larger = LogTimeSpline(added.knots, heights, np.zeros(heights.shape[1]), shape.flat)
    objective = replace(likelihood, baseline=larger, determined=None).objective(
        fit.sample, fit.additive
    )
    point = objective(np.insert(theta, 3 + len(shape.penalty), added.penalty))
    score = LikelihoodScores(fit).baseline()
    assert_allclose(
        score.value @ np.linalg.solve(score.expected, score.value),
        point.score @ np.linalg.solve(point.information, point.score),
        rtol=1e-5,
    )


def test_the_score_of_a_trend_is_that_of_a_poisson_regression():
    frame, target = simulate(300, entry=True)
    model = P("exponential").fit(frame, target)
    fit = restore(model, frame, target, None, None, ANY_LIKELIHOOD, "")
    score = LikelihoodScores(fit).trends(frame[["a"]].to_numpy()[fit.sample.rows])
    events = target["time"][target["event"]]
    edges = np.r_[0, np.quantile(events, [0.2, 0.4, 0.6, 0.8], method="inverted_cdf"), np.inf]
    shares = np.diff(np.searchsorted(np.sort(events), edges, "right")) / len(events)
    rate, total, information = model.predict_hazard(frame, [1])[:, 0], 0, 0
    for low, high, trend in zip(edges, edges[1:], shares.cumsum() - shares / 2 - 0.5, strict=False):
        expected = rate * (target["time"].clip(low, high) - target["entry"].clip(low, high))
        observed = target["event"] & (low < target["time"]) & (target["time"] <= high)
        columns = np.column_stack([np.ones(300), frame, frame["a"] * trend])
        total += (observed - expected) @ columns
        information += (columns.T * expected) @ columns
    assert_allclose(score.value**2 / score.expected[0], total @ np.linalg.solve(information, total))


def faulty(fault, n=1200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=n), "c": rng.integers(2, size=n)})
    spent = rng.exponential(np.exp(-0.8 * frame["a"] - 0.8 * frame["c"] * (fault != "trend")))
    if fault == "bathtub":
        grid = np.geomspace(1e-12, 50, 5000)
        time = np.interp(spent, 0.4 * grid**0.4 + (grid / 2) ** 4, grid)
    elif fault == "odds":
        time = np.expm1(rng.exponential(size=n)) * np.exp(-1.2 * frame["a"] - 1.2 * frame["c"])
    else:  # c triples the hazard at first, and then has no effect
        early = np.where(spent < 1.2, spent / 3, spent - 0.8)
        time = np.where(frame["c"], early, spent)
    return frame, make_target(time=np.minimum(time, 8), event=time < 8)


@pytest.mark.parametrize(
    ("fault", "model", "check", "change"),
    [
        ("bathtub", P(), "baseline", "take a spline for the baseline"),
        ("bathtub", RoystonParmar(df=2), "baseline", "let the data choose the baseline's df"),
        ("trend", P(), "constant effect", "add Varying('c')"),
        ("odds", RoystonParmar(), "constant effect", "take a spline on the odds scale"),
    ],
)
def test_a_fault_is_found_and_mended(fault, model, check, change):
    frame, target = faulty(fault)
    table = check_model(model.fit(frame, target), frame, target)
    assert table["failed"][0] and table["check"][0] == check
    mended = mend(model, frame, target)
    assert mended.steps["change"][0] == change and not mended.checks["failed"].any()
    assert mended.model.aic_ < model.aic_ - 10


def test_a_fit_without_columns_has_its_baseline_checked():
    frame, target = faulty("bathtub")
    model = P("lognormal").fit(frame[[]], target)
    assert check_model(model, frame[[]], target)["check"].tolist() == ["baseline"]
    assert isinstance(mend(model, frame[[]], target).model, RoystonParmar)


def test_checks_ignore_the_scale_of_sampling_weights():
    weight, model = np.random.default_rng(0).uniform(0.5, 3, 200), RoystonParmar(df=2, robust=True)
    first, second = (
        check_model(clone(model).fit(X, y, w), X, y, sample_weight=w)
        for w in (weight, weight * 777)
    )
    assert_allclose(first["pvalue"], second["pvalue"], rtol=1e-6)


def test_the_figures_draw_the_predictions():
    models = [P().fit(X, y), RoystonParmar(cure=True).fit(X, y)]
    ax = plotting.plot_extrapolation(models, X, y, 30, time_unit="years")
    times, curve = ax.lines[1].get_data()
    assert_allclose(curve, models[0].predict_survival_function(X, times=times).mean(axis=0))
    _, weibull, cure, _ = (entry.get_text() for entry in ax.get_legend().get_texts())
    assert f"AIC {models[0].aic_:.1f}, mean {models[0].predict_mean(X).mean():.3g}" in weibull
    assert "infinite" in cure and ax.get_xlabel() == "Time (years)"
    times, hazard = plotting.plot_hazard(models[1], X[:2]).lines[1].get_data()
    assert_allclose(hazard, models[1].predict_hazard(X[1:2], times)[0])
    ends = {"lower": np.floor(y["time"]), "upper": np.where(y["event"], np.ceil(y["time"]), np.inf)}
    visits = make_interval_target(**ends)
    ax = plotting.plot_extrapolation({"$a_b^$": P().fit(X, visits)}, X, visits, 30)
    ax.figure.canvas.draw()
    pyplot.close("all")
    with pytest.raises(InputTypeError, match="ParametricModel"):
        plotting.plot_hazard(CoxPH().fit(X, y), X[:1])
    with pytest.raises(InputError, match="fitted on"):
        plotting.plot_extrapolation(models, X[:50], y[:50], 30)
