"""Conditional, path and standardized curves, and bands for clusters, under every kind of model."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    TransformationModel,
    inference,
    make_grouped_target,
    make_target,
)
from sksurvtrans._estimators.base import record_of
from sksurvtrans._likelihoods.baseline.covariance import BaselineCovariance
from sksurvtrans.exceptions import InputError
from sksurvtrans.inference import hazard_ratio
from sksurvtrans.terms import Spline, Varying

from ..helpers import ESTIMATORS, differences, quiet, simulate, split_rows, weights_for

pytestmark = quiet
TIMES, START, Z = np.array([0.75, 1.0, 1.5, 3.0]), 0.3, stats.norm.ppf(0.975)
SMOOTH = {
    "efron": lambda **more: CoxPH(ties="efron", **more),
    "box-cox": lambda **more: BoxCoxPH(columns="a", lambda_prior=(-5, 5), **more),
    "steps": lambda **more: CoxPH(terms=[Varying("c", breaks=[0.25, 1.1])], **more),
    "probit": ESTIMATORS["probit"],
    "npmle": ESTIMATORS["npmle"],
}
ALL = ESTIMATORS | {
    "drift": lambda **more: CoxPH(terms=[Varying("a"), Spline("b")], **more),
    "r": lambda **more: TransformationModel(r="auto", method="npmle", **more),
}
every_kind = pytest.mark.parametrize("make", ALL.values(), ids=ALL)


def spans(*ends):
    return make_target(entry=ends[:-1], time=ends[1:], event=[False] * (len(ends) - 1))


def deviations(low, high):
    return (np.log(-np.log(low)) - np.log(-np.log(high))) / (2 * Z)


@pytest.mark.parametrize("make", SMOOTH.values(), ids=SMOOTH)
def test_cluster_errors_are_the_infinitesimal_jackknife(make):
    X, y = simulate(80, ties=True, entry=True, strata=True)
    y["entry"] *= 0.99  # so that no row continues another
    X["s"], model = X["s"] == "x", make(strata="s")
    weight, cluster, rows = weights_for(y), np.arange(80) % 10, X[:3].assign(s=False)
    path = spans(0.3, 0.6, 1.25, 4)

    def estimates(factors):
        model.fit(X, y, own := weight * factors[cluster])
        curves = [model.predict_survival_function(X.assign(c=c), times=TIMES) for c in (0, 1)]
        means = [np.average(each, axis=0, weights=own) for each in curves]
        given = model.predict_cumulative_hazard_function(rows[:1], times=TIMES, survived_to=START)
        along = inference.path_survival(model, rows, path, times=TIMES)["estimate"]
        return [*means, means[1] - means[0], np.log(given[0]), along]

    influence = differences(estimates, np.ones(10), 1e-4)
    expected = np.linalg.norm(influence, axis=-1)
    model.fit(X, y, weight, cluster)
    found = inference.standardized_survival(
        model, X, y, "c", times=TIMES, sample_weight=weight, cluster=cluster
    )
    assert_allclose(found["estimate"], np.ravel(estimates(np.ones(10))[:3]), rtol=1e-8)
    assert_allclose(found["se"], expected[:3].ravel(), rtol=1e-4)
    model.fit(X, y, weight, cluster)
    ends = model.predict_survival_interval(rows[:1], TIMES, survived_to=START)
    assert_allclose(deviations(*ends)[0], expected[3], rtol=1e-4)
    found = inference.path_survival(model, rows, path, times=TIMES)
    assert_allclose(found["se"], expected[4], rtol=1e-4)
    band = model.predict_survival_interval(
        rows[:1], TIMES, survived_to=START, band=True, n_resamples=20_000, random_state=0
    )
    draws = influence[3] @ np.random.default_rng(0).normal(size=(10, 50_000))
    critical = np.quantile(np.abs(draws.T / expected[3]).max(axis=1), 0.95)
    assert_allclose(deviations(*band)[0] * Z / expected[3], critical, rtol=0.02)


@pytest.mark.parametrize("name", ["cox", "drift", "equations", "npmle"])
def test_between_knots_the_draws_have_the_stated_covariance(name):
    X, y = simulate(300)
    record = record_of(ALL[name]().fit(X, y, cluster=np.arange(300) % 40))
    noise = BaselineCovariance(record.baseline, record.estimate.covariance).joint("")
    time_indices = np.array([0, 3, 4, 60, 61, 63, 150, 151, 170, len(record.baseline.time) - 1])
    covariance, (draws, _) = (
        noise.between(time_indices, time_indices),
        noise.draw(time_indices, np.random.default_rng(0), 40_000),
    )
    root = np.sqrt(noise.variance(time_indices))
    assert_allclose(
        np.cov(draws.T) / np.outer(root, root), covariance / np.outer(root, root), atol=0.03
    )
    knots = record.baseline.knots.time_indices
    assert len(knots) < 60
    assert_allclose(noise.variance(knots), record.baseline.variance[knots], rtol=1e-7)


@every_kind
def test_given_survival_is_a_ratio_and_a_path_of_one_row(make):
    X, y = simulate(strata=True)
    model, start = make(strata="s").fit(X, y), np.array([0.0, 0.3, 0.9, 99.0])
    times = np.append(0.0, model.unique_times_)
    plain = model.predict_survival_function(X[:4], times=times)
    then = np.diag(model.predict_survival_function(X[:4], times=start))
    given = model.predict_survival_function(X[:4], times=times, survived_to=start)
    assert_allclose(given, np.minimum(plain / then[:, None], 1.0), rtol=1e-9)
    assert_allclose(model.predict_survival_function(X[:4], survived_to=start)[2](times), given[2])
    limits = model.predict_survival_interval(X[:4], times, survived_to=start)
    for row in range(3):
        rows, cuts = X.iloc[[row] * 3], spans(start[row], 1.0, 1.7, 99.0)
        along = inference.path_survival(model, rows, cuts, times=times)
        expected = np.transpose([given[row], limits.low[row], limits.high[row]])
        assert_allclose(along[["estimate", "low", "high"]], expected, rtol=1e-7, atol=1e-12)
    found = model.predict_quantile_interval(X[:4], 0.4, survived_to=start)
    median = model.predict_quantile(X[:4], 0.4, survived_to=start)
    for quantile, curve in zip((median, *found), (given, *limits), strict=True):
        events = np.diff(given, prepend=1.0) < 0
        expected = np.where(events & (curve <= 0.6), times, np.inf).min(axis=1)
        assert_array_equal(quantile[:3], expected[:3])
    assert (found.low[3], median[3], found.high[3]) == (99.0, np.inf, np.inf)  # no event follows


def test_limits_of_quantiles_among_many_event_times():
    X, y = simulate(7000)
    model = CoxPH().fit(X, y)
    limits = model.predict_survival_interval(X[:50], model.unique_times_)
    for found, curve in zip(model.predict_quantile_interval(X[:50], 0.9), limits, strict=True):
        assert_array_equal(found, np.where(curve <= 1 - 0.9, model.unique_times_, np.inf).min(1))


@every_kind
def test_standardized_curves_ignore_splits_and_repeats(make):
    X, y = simulate(100, seed=2)
    weight = weights_for(y)

    def table(X, y, weight=None):
        model = make().fit(X, y, weight)
        return inference.standardized_survival(model, X, y, "c", times=TIMES, sample_weight=weight)

    rows, cut, source = split_rows(X, y)
    assert_allclose(table(rows, cut, weight[source]), found := table(X, y, weight), rtol=1e-3)
    repeated = np.repeat(np.arange(100), weight.astype(int))
    assert_allclose(table(X.iloc[repeated], y[repeated]), found, rtol=1e-3)


@pytest.mark.parametrize("model", [CoxPH(ties="exact"), ESTIMATORS["npmle"]()], ids=repr)
def test_standardized_curves_without_residuals_have_the_model_s_errors(model):
    X, y = simulate(ties=True)
    if isinstance(model, TransformationModel):
        y = make_grouped_target(time=np.ceil(2 * y["time"]), event=y["event"])
    found = inference.standardized_survival(model.fit(X[["c"]], y), X[["c"]], y, "c", times=[1, 3])
    limits = model.predict_survival_interval(pd.DataFrame({"c": [0, 1]}), [1, 3])
    assert_allclose(found[["low", "high"]][:4].T, np.reshape(limits, (2, 4)), rtol=1e-7)


def test_a_standardized_difference_under_a_heavy_ridge_keeps_its_prior():
    X, y = simulate()
    model = CoxPH(alpha=1e4).fit(X[["c"]], y)
    found = inference.standardized_survival(model, X[["c"]], y, "c", times=1).iloc[-1]
    assert_allclose(found["estimate"] / found["se"], -model.coef_ / model.coef_se_, rtol=0.01)


def test_standardized_curves_in_any_container_and_through_a_pipeline():
    X, y = simulate(strata=True)
    found = inference.standardized_survival(CoxPH().fit(X, y), X, y, "s", times=[2, 1])
    assert list(found.index.unique(0)) == ["x", "y", "z", "y - x", "z - x"]
    assert list(found.loc["z - x"].index) == [2, 1]
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["s"]), remainder="passthrough")
    for model, data, column in (
        (make_pipeline(encoder, CoxPH()), X, "s"),
        (CoxPH(), X.to_numpy(), 3),
        (CoxPH(), pytest.importorskip("polars").DataFrame(X.to_dict("list")), "s"),
    ):
        other = inference.standardized_survival(model.fit(data, y), data, y, column, times=[2, 1])
        assert_allclose(other, found, rtol=1e-7)


def test_several_subjects_and_the_ends_of_a_path():
    X, y = simulate()
    model, rows = CoxPH().fit(X, y), np.concatenate([spans(0, 1, 2), spans(0.5, 3)])[::-1]
    both = inference.path_survival(model, X[:3], rows, subject=["b", "a", "a"])
    alone = inference.path_survival(model, X[:1], spans(0.5, 3))
    pd.testing.assert_frame_equal(both.loc["b"], pd.DataFrame(alone), check_frame_type=False)
    assert_array_equal(
        alone.index[:-1], np.sort(y["time"][y["event"] & (abs(y["time"] - 1.75) < 1.25)])
    )
    ends = inference.path_survival(model, X[:1], spans(0.5, 3), times=[0.2, 4])
    assert_array_equal(ends, [[1, 0, 1, 1], [np.nan] * 4])


def test_refusals():
    X, y = simulate(strata=True)
    model = CoxPH(strata="s", robust=True).fit(X, y)
    two = X[:2].assign(s=["x", "y"])
    gap = make_target(entry=[0, 2], time=[1, 3], event=[False] * 2)
    for message, call in {
        "each of the 2 rows": lambda: model.predict_quantile(two, survived_to=[1, 2, 3]),
        "survived_to must be": lambda: model.predict_survival_function(two, survived_to=-1),
        "leave a gap": lambda: inference.path_survival(model, two, gap),
        "overlap": lambda: inference.path_survival(model, two, y[:2]),
        "change stratum": lambda: inference.path_survival(model, two, spans(0, 1, 2)),
        "values=": lambda: inference.standardized_survival(model, X, y, "a", times=1),
        "not seen": lambda: inference.standardized_survival(model, X, y, "s", times=1, values="w"),
        "fitted on": lambda: inference.standardized_survival(model, X[1:], y[1:], "s", times=1),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
    copy, band = pickle.loads(pickle.dumps(model)), {"band": True, "random_state": 0}
    assert_array_equal(*(m.predict_survival_interval(two, TIMES, **band) for m in (model, copy)))
    copy._record = replace(copy._record, baseline=replace(copy._record.baseline, knots=None))
    with pytest.raises(InputError, match=r"band=True.*0\.1\.0"):
        copy.predict_survival_interval(two, TIMES, **band)


def test_a_hazard_ratio_has_no_interval_once_the_baseline_is_infinite():
    X, y = simulate(200)
    period = np.minimum(np.ceil(y["time"] * 2), 4)
    y = make_grouped_target(time=period, event=y["event"] | (period == 4))
    model = TransformationModel(r=1, method="npmle").fit(X, y)
    before, last = hazard_ratio(model, X[:1], X[1:2], times=[3, 4]).to_dict("records")
    assert before["low"] < before["estimate"] < before["high"]
    assert last["estimate"] == 1 and np.isnan([last["se"], last["low"], last["high"]]).all()
