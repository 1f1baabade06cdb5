"""A frailty under a relative risk other than the exponential."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from sksurvtrans import CoxPH, RelativeRiskPH, diagnostics, inference, make_target
from sksurvtrans.exceptions import BoundaryWarning, InputError
from sksurvtrans.terms import Frailty, Power

from ..helpers import quiet
from ..terms.frail import both_distributions

TIMES = [0.2, 0.6]


def drawn(risk=lambda X: 1 + 1.5 * X["dose"] + X["g"], n=240):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.uniform(0, 2, n), "g": 1.0 * (rng.random(n) < 0.5)})
    X["id"] = np.arange(n) // 8
    time = rng.exponential(1 / (risk(X) * rng.gamma(2, 0.5, n // 8)[X["id"]]))
    return X, make_target(time=np.minimum(time, 1.0), event=time < 1.0)


def exponential(coef, X):
    return X @ coef, X, None


def marginal_log_likelihood(X, y, risk, variance):
    """Klein's (1992), with the baseline's jumps found by EM; less the constant that Cox's drops."""
    at_risk = y["time"][:, None] >= y["time"][y["event"]]
    group, shape = X["id"].to_numpy(), 1 / variance
    deaths, frailty = np.bincount(group, y["event"]), np.ones(group.max() + 1)
    for _ in range(300):
        jumps = 1 / ((risk * frailty[group]) @ at_risk)
        hazard = np.bincount(group, risk * (at_risk @ jumps))
        frailty = (shape + deaths) / (shape + hazard)
    groups = special.gammaln(shape + deaths) - special.gammaln(shape) + shape * np.log(shape)
    groups -= (shape + deaths) * np.log(shape + hazard)
    return np.log(jumps * risk[y["event"]]).sum() + groups.sum() + deaths.sum()


def test_a_linear_risk_maximises_the_marginal_likelihood_written_out():
    X, y = drawn()
    model, columns = RelativeRiskPH(terms=[Frailty("id")]).fit(X, y), X[["dose", "g"]].to_numpy()

    def value(theta):
        return marginal_log_likelihood(X, y, 1 + columns @ theta[:2], theta[2])

    theta = np.append(model.coef_, model.frailty_variance_)
    assert model.log_likelihood_ == pytest.approx(value(theta), abs=1e-7)
    assert_allclose(optimize.approx_fprime(theta, value, 1e-7), 0, atol=1e-4)
    steps = 1e-3 * np.eye(3)[:2]
    curvature = [
        [
            value(theta + a + b)
            - value(theta + a - b)
            - value(theta - a + b)
            + value(theta - a - b)
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(model.covariance_, np.linalg.inv(-np.array(curvature) / 4e-6), rtol=1e-3)


@both_distributions
@pytest.mark.parametrize("form", ["binary column", "exponential function"])
def test_where_it_is_cox_s_model_every_result_is_cox_s(form, distribution):
    X, y = drawn()
    X, risk = (X[["g", "id"]], "linear") if form == "binary column" else (X, exponential)
    terms, rows = [Frailty("id", distribution=distribution)], X[:3].assign(id=[1, 5, -1])

    def results(model):
        model = pickle.loads(pickle.dumps(model.fit(X, y)))
        found = [model.frailty_variance_, model.frailty_variance_interval_, model.frailties_]
        found += [model.aic_, model.predict_survival_interval(rows, TIMES)]
        found += [np.diff(model.predict(rows)), diagnostics.residuals(model, X, y)]
        found += [diagnostics.schoenfeld_test(model, X, y).iloc[-1]]
        found += [
            inference.standardized_survival(model, X, y, "g", times=TIMES).select_dtypes("number")
        ]
        found += [inference.hazard_ratio(model, X[:1].assign(g=1.0), X[:1].assign(g=0.0))]
        if form == "binary column":
            found += [inference.term_tests(model, X, y, method="lr")["statistic"]]
        return found

    ours, cox = results(RelativeRiskPH(terms=terms, risk=risk)), results(CoxPH(terms=terms))
    for a, b in zip(ours, cox, strict=True):
        assert_allclose(
            np.asarray(a, dtype=float), np.asarray(b, dtype=float), rtol=1e-3, atol=1e-6
        )


def test_a_term_s_ratio_test_keeps_the_frailty():
    X, y = drawn()
    whole = RelativeRiskPH(terms=[Frailty("id")]).fit(X, y)
    without = RelativeRiskPH(terms=[Frailty("id")]).fit(X.drop(columns="g"), y)
    statistic = inference.term_tests(whole, X, y, method="lr").loc["g", "statistic"]
    assert statistic == pytest.approx(2 * (whole.log_likelihood_ - without.log_likelihood_))


@quiet
def test_an_exponent_is_estimated_with_the_frailty():
    X, y = drawn(lambda X: 1 + 3 * X["dose"] ** 2 + X["g"])

    def fitted(prior):
        return RelativeRiskPH(terms=[Frailty("id"), Power("dose", prior=prior)]).fit(X, y)

    model = fitted((0.1, 4))
    values = [fitted(model.lambda_[0] + step).log_likelihood_ for step in (-0.05, 0, 0.05)]
    assert values[1] == pytest.approx(model.log_likelihood_) and np.argmax(values) == 1


def test_on_the_boundary_it_warns_and_finds_the_constrained_maximum():
    X, y = drawn(lambda X: 1e-9 + np.maximum(1.6 - X["dose"], 0) ** 2)
    X = X.drop(columns="g")
    with pytest.warns(BoundaryWarning, match="relative risk of 0"):
        model = RelativeRiskPH(terms=[Frailty("id")]).fit(X, y)
    risk = 1 - X["dose"].to_numpy() / X["dose"].max()
    best = optimize.minimize_scalar(
        lambda variance: -marginal_log_likelihood(X, y, risk, variance), bounds=(0.01, 3)
    )
    assert model.frailty_variance_ == pytest.approx(best.x, rel=1e-3)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)


def test_robust_errors_are_refused_beside_it():
    with pytest.raises(InputError, match=r"Frailty.*robust=True"):
        RelativeRiskPH(terms=[Frailty("id")], robust=True).fit(*drawn())
