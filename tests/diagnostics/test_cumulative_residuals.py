"""Cumulative residual tests, and residuals beyond Cox's model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sksurv.datasets import load_gbsg2

from sksurvtrans import BoxCoxPH, CoxPH, TransformationModel, diagnostics
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans.diagnostics import (
    cumulative_residual_test,
    residuals,
    schoenfeld_test,
)
from sksurvtrans.diagnostics._multipliers import multipliers_of
from sksurvtrans.diagnostics._paths import Axis
from sksurvtrans.exceptions import InputError

from .. import literal
from ..helpers import ESTIMATORS, differences, quiet, simulate, weights_for

pytestmark = quiet


@pytest.mark.parametrize("against", ["time", "a", "link", "omnibus"])
def test_cox_processes_and_their_null_laws(against):
    X, y = simulate(60, ties=True, entry=True, strata=True)
    Z, weight = X[["a", "b", "c"]].to_numpy(), weights_for(y)
    model = CoxPH(strata="s", ties="efron").fit(X, y, weight)
    terms = literal.terms(y, model.predict(X), weight, X["s"], "efron")
    options = {"against": against, "columns": "b" if against == "time" else None}
    result = cumulative_residual_test(
        model, X, y, sample_weight=weight, n_resamples=8000, random_state=0, **options
    )
    (path,) = result.paths.values()

    information, scale = sum(t.covariance(Z, Z) for t in terms), 1.0
    if against == "time":
        functions, times, scale = Z[:, [1]], path.grid, np.sqrt(information[1, 1])
    elif against == "omnibus":
        functions = (Z[:, None] <= Z).all(axis=2) * 1.0
        deaths = np.repeat(y["time"], (weight * y["event"]).astype(int))
        times = np.unique(np.quantile(deaths, np.arange(1, 11) / 10, method="inverted_cdf"))
        assert f"{len(times)} times by 60" in result.name
    else:
        values = X["a"].to_numpy() if against == "a" else model.predict(X)
        functions, times = (values[:, None] <= np.sort(values)) * 1.0, [np.inf]

    observed, parts = [], []
    on_coef = sum(t.dying * t.centred(Z).T for t in terms).T @ np.linalg.inv(information)
    for past in ([t for t in terms if t.time <= time] for time in times):
        observed.append(sum(t.residual for t in past) @ functions)
        own = sum(t.dying * t.centred(functions).T for t in past).T
        parts.append(own - on_coef @ sum(t.covariance(Z, functions) for t in past))
    observed, parts = np.concatenate(observed), np.hstack(parts) / np.sqrt(weight)[:, None]
    order = np.sort if against == "omnibus" else np.asarray
    assert_allclose(order(path.observed), order(observed), atol=1e-7)
    assert_allclose(result.statistic, np.abs(observed).max() / scale)
    suprema = np.abs(np.random.default_rng(0).normal(size=(8000, 60)) @ parts).max(axis=1) / scale
    assert stats.ks_2samp(suprema, result.null_distribution).statistic < 0.035
    assert path.simulated.shape == (20, len(path.grid))


@pytest.mark.parametrize(
    "model", [CoxPH(strata="c"), TransformationModel(), ESTIMATORS["probit"]()], ids=repr
)
def test_cluster_multipliers_are_the_derivative_in_the_weights(model):
    X, y = simulate(60, ties=True, entry=True)
    weight, cluster = weights_for(y), np.arange(60) % 12
    fit = restore(model.fit(X, y, weight, cluster), X, y, weight, cluster, ANY_LIKELIHOOD, "test")
    noise, rows = multipliers_of(fit), fit.sample.rows
    normals = np.random.default_rng(0).normal(size=(1, 12))
    shock, column = noise.shock(normals), X["b"].to_numpy()[rows] ** 2
    direction = shock.rows[0][np.argsort(rows)]

    def refitted(step):
        own = weight * (1 + step[0] * direction)
        again = multipliers_of(
            restore(model.fit(X, y, own), X, y, own, None, ANY_LIKELIHOOD, "test")
        )
        return np.append(
            again.row_process()[0], next(again.event_time_processes(column[:, None]))[0]
        )

    (over_time,) = noise.event_time_processes(column[:, None])
    found = np.append(noise.row_process()[1](shock), over_time[1](shock))
    assert_allclose(found, differences(refitted, [0.0])[:, 0], atol=1e-5)


def test_transformation_processes():
    X, y = simulate(60, ties=True, entry=True)
    model = TransformationModel(r=2).fit(X, y)
    slow = literal.Equations(X.to_numpy(), y, model.coef_, 2)
    assert_allclose(residuals(model, X, y), slow.dM.sum(axis=1), atol=1e-9)
    over_time = cumulative_residual_test(model, X, y, n_resamples=9).paths["b"]
    assert_allclose(over_time.observed, np.cumsum(X["b"] @ slow.dM), atol=1e-7)
    over_a = cumulative_residual_test(model, X, y, against="a", n_resamples=9).paths["a"]
    assert_allclose(over_a.observed, np.cumsum(slow.dM.sum(axis=1)[np.argsort(X["a"])]), atol=1e-7)
    for against in ("time", "b", "link"):  # at r = 0 the whole simulation is Cox's
        cox, same = (
            cumulative_residual_test(
                m.fit(X, y), X, y, against=against, n_resamples=50, random_state=0
            )
            for m in (CoxPH(), TransformationModel(r=0, method="npmle"))
        )
        assert_allclose(same.null_distribution, cox.null_distribution, rtol=1e-6)
    with pytest.raises(TypeError, match="martingale"):
        residuals(model, X, y, "score")
    with pytest.raises(TypeError, match="omnibus"):
        cumulative_residual_test(model, X, y, against="omnibus")
    with pytest.raises(InputError, match="fewer than 3"):
        cumulative_residual_test(model, X, y, against="c")


def test_box_cox_residuals_are_on_the_papers_scale():
    X, y = simulate(80, ties=True)
    model = BoxCoxPH(columns="a", lambda_prior=(-5, 5)).fit(X, y)
    own = literal.box_cox_jacobian(X["a"].to_numpy(), model.coef_[0], model.lambda_[0])
    jacobian = np.column_stack([own[:, 0], X[["b", "c"]], own[:, 1]])
    terms = literal.terms(y, model.predict(X))
    scores = sum(t.residual[:, None] * t.centred(jacobian) for t in terms)
    assert_allclose(residuals(model, X, y, "score"), scores, atol=1e-8)
    assert_allclose(residuals(model, X, y, "dfbeta"), scores @ model.covariance_, atol=1e-8)
    deviations = sum(t.dying[:, None] * t.centred(jacobian) for t in terms)[y["event"]]
    assert_allclose(residuals(model, X, y, "schoenfeld"), deviations, atol=1e-8)


def test_robust_schoenfeld_test():
    X, y = simulate(90, ties=True)
    Z, cluster = X.to_numpy(), np.arange(90) // 3
    model = CoxPH(ties="efron").fit(X, y, cluster=cluster)
    terms = literal.terms(y, model.predict(X), ties="efron")
    slope = sum(t.time * t.covariance(Z, Z) for t in terms) @ np.linalg.inv(
        sum(t.covariance(Z, Z) for t in terms)
    )
    rows = sum(t.residual[:, None] * t.centred(t.time * Z - Z @ slope.T) for t in terms)
    sums = rows.reshape(30, 3, 3).sum(axis=1)
    expected = [
        *(sums.sum(0) ** 2 / (sums**2).sum(0)),
        sums.sum(0) @ np.linalg.solve(sums.T @ sums, sums.sum(0)),
    ]
    assert_allclose(
        schoenfeld_test(model, X, y, transform=lambda t: t, cluster=cluster)["statistic"], expected
    )


@pytest.mark.parametrize("n", [3, 16, 17, 1000])
def test_the_extremes_of_a_path_are_those_of_its_totals(n):
    rng = np.random.default_rng(n)
    values, increments = rng.normal(size=n), rng.normal(size=(4, n))
    totals = np.cumsum(increments[:, np.argsort(values)], axis=1)
    found = Axis(values).extremes(increments)
    np.testing.assert_allclose(found.T, [totals.min(axis=1), totals.max(axis=1)], atol=1e-12)


def test_fewer_digits_leave_the_checks_as_they_are(monkeypatch):
    X, y = load_gbsg2()
    model = TransformationModel().fit(X, y)
    exact = diagnostics.check_model(model, X, y, n_resamples=499, random_state=0)
    monkeypatch.setattr("sksurvtrans.diagnostics._scores.equations._MANY_EVENTS", 1)
    quick = diagnostics.check_model(model, X, y, n_resamples=499, random_state=0)
    assert not quick["statistic"].equals(exact["statistic"])
    np.testing.assert_allclose(quick["statistic"], exact["statistic"], rtol=1e-4)
    np.testing.assert_allclose(quick["pvalue"], exact["pvalue"], atol=1e-4)
