"""The score tests that a transformation model gets in a large sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sksurvtrans import CoxPH, TransformationModel, make_target
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans._likelihoods.partial.score_test import AddedColumns
from sksurvtrans.diagnostics import check_model, mend
from sksurvtrans.diagnostics._schoenfeld import trend
from sksurvtrans.diagnostics._scores.equations import EquationScores

from ..helpers import quiet


def small(n=40):
    """With ties, strata, delayed entry and weights."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "s": np.arange(n) % 2})
    entry = np.where(rng.random(n) < 0.3, 0.15, 0.0)
    time = entry + np.ceil(10 * rng.exponential(np.exp(-0.5 * X["a"]))) / 10
    y = make_target(time=time, event=rng.random(n) < 0.8, entry=entry)
    return X, y, rng.integers(1, 3, n) * 1.0


def fitted(model, X, y, weight, cluster=None):
    model.fit(X, y, weight, cluster)
    return restore(model, X, y, weight, cluster, ANY_LIKELIHOOD, "test")


@quiet
@pytest.mark.parametrize("kind", ["added", "trends"])
def test_the_score_and_each_cluster_s_influence_against_the_equations_written_out(kind):
    X, y, weight = small()
    cluster = np.arange(len(y)) // 5
    fit = fitted(TransformationModel(r=1, strata="s", tol=1e-12), X, y, weight, cluster)
    sets, x = fit.sample.risk_sets, fit.sample.design.standard
    z = np.column_stack([x[:, 0] ** 2, x[:, 1]] if kind == "trends" else [x[:, 0] ** 2])
    g = trend(sets, "km") if kind == "trends" else np.ones(sets.n_event_times)
    own = sets.stratum[:, None] == sets.event_time_stratum
    at_risk = own & (sets.entry[:, None] < sets.event_times)
    at_risk &= sets.event_times <= sets.time[:, None]
    events = own & sets.event[:, None] & (sets.event_times == sets.time[:, None])

    def increments(theta):
        cumulative = np.logaddexp(0, (x @ theta[:2])[:, None] + theta[2:])
        return events - at_risk * (cumulative - np.roll(cumulative, 1, axis=1) * sets.continues)

    def equations(theta, w):
        return np.append(w * increments(theta).sum(axis=1) @ x, w @ increments(theta))

    def score(w):
        start = np.append(fit.record.theta, fit.record.steps.log_baseline)
        theta = optimize.root(equations, start, args=(w,), tol=1e-13).x
        return w * (increments(theta) @ g) @ z

    changes = [1e-5 * sets.weight * (fit.units == k) for k in np.unique(fit.units)]
    influence = np.array([score(sets.weight + d) - score(sets.weight - d) for d in changes]) / 2e-5
    found = getattr(EquationScores(fit), kind)(z)
    assert_allclose(found.value, score(sets.weight), rtol=1e-6)
    assert_allclose(found.robust, influence.T @ influence, rtol=1e-5)


@quiet
@pytest.mark.parametrize("kind", ["added", "trends"])
def test_at_r_0_the_scores_are_those_of_the_partial_likelihood(kind):
    X, y, weight = small(200)
    cox = fitted(CoxPH(ties="breslow", strata="s"), X, y, weight)
    fit = fitted(TransformationModel(r=0, strata="s"), X, y, weight)
    z = fit.sample.design.standard ** (1 if kind == "trends" else 2)
    g = trend(fit.sample.risk_sets, "km") if kind == "trends" else None
    expected, found = AddedColumns(cox.nuisance, z, g), getattr(EquationScores(fit), kind)(z)
    assert_allclose(found.value, expected.score, rtol=1e-6)
    assert_allclose(found.expected, expected.information, rtol=1e-6)
    assert_allclose(found.observed, expected.event_covariance(), rtol=1e-6)


def large(fault, n=10_001):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "g": rng.random(n) < 0.5})
    eta = 0.3 * X["a"] + 0.8 * X["b"] - 0.4 * X["g"] + 0.15 * X["a"] ** 2 * (fault == "form")
    draw = rng.exponential(size=n)
    time = (draw if fault == "hazards" else np.expm1(draw)) * np.exp(-eta)
    time **= np.where(X["g"] & (fault == "crossing"), 0.8, 1.0)
    return X, make_target(time=np.minimum(time, 5), event=time < 5)


@pytest.mark.parametrize(
    ("fault", "method", "first"),
    [
        ("none", "npmle", None),
        ("form", "npmle", ("functional form", "a")),
        ("crossing", "estimating-equations", ("constant effect", "g")),
        ("hazards", "estimating-equations", ("constant effect", "all columns")),
    ],
)
def test_a_large_sample_gets_score_tests_that_find_its_fault(fault, method, first):
    X, y = large(fault)
    checks = check_model(TransformationModel(method=method).fit(X, y), X, y)
    assert checks["df"].notna().all()
    assert checks["failed"].any() == (first is not None)
    if first is not None:
        assert tuple(checks.loc[0, ["check", "term"]]) == first
        assert checks.loc[0, "remedy"] is not None


@quiet
def test_the_choice_of_tests_counts_subjects_and_honours_n_resamples():
    X, y = large("none", 300)

    def simulated(weight, **options):
        model = TransformationModel().fit(X, y, weight)
        checks = check_model(model, X, y, sample_weight=weight, random_state=0, **options)
        return checks["df"].isna().any()

    assert simulated(None)
    assert not simulated(np.full(300, 40))
    assert simulated(np.full(300, 40), n_resamples=199)


def test_mend_follows_the_score_tests():
    X, y = large("form")
    mended = mend(TransformationModel().fit(X, y), X, y)
    assert mended.steps["term"].tolist() == ["a"] and not mended.checks["failed"].any()
