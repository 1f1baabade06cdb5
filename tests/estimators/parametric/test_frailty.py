"""A shared frailty in a parametric model, against a marginal likelihood that is written out."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

from sksurvtrans import (
    CauseSpecific,
    ParametricModel,
    RoystonParmar,
    diagnostics,
    inference,
    make_competing_target,
    make_interval_target,
    make_target,
    metrics,
    plotting,
    report,
)
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans._likelihoods.frailty.distributions import Gaussian
from sksurvtrans._likelihoods.parametric.shapes import LogTimeSpline
from sksurvtrans.exceptions import AssumptionWarning, InputError
from sksurvtrans.terms import Auto, Frailty, Power, Spline, Varying

from ...helpers import quiet, split_rows
from ...terms.frail import TIMES, Z, both_distributions, clustered, deviations

pytestmark = quiet

N_GROUPS = 40
X, Y = clustered(N_GROUPS, 5, seed=1, variance=0.8)
ROWS = X[:4].assign(id=[3, 99, 7, 100], z=[0, 1, 1, 0])
NEW = (ROWS["id"] >= N_GROUPS).to_numpy()
ENTRY = Y["time"] * np.random.default_rng(0).uniform(-0.5, 0.5, len(X)).clip(0)
WEIGHT = 1.0 + np.arange(len(X)) % 3
EFFECTS = np.linspace(-16, 8, 481)  # the grid on which a Gaussian frailty is integrated
# The hazard and the cumulative hazard, in the parameters that summary() reports.
BASELINES = {
    "exponential": lambda t, a: (np.exp(a) + 0 * t, np.exp(a) * t),
    "weibull": lambda t, a, b: (
        np.exp(b - a) * (t / np.exp(a)) ** (np.exp(b) - 1),
        (t / np.exp(a)) ** np.exp(b),
    ),
    "gompertz": lambda t, a, b: (np.exp(a + b * t), np.exp(a) * np.expm1(b * t) / b),
}


def model_of(distribution="gamma", *terms, family="weibull", variance="auto", **options):
    frailty = Frailty("id", distribution=distribution, variance=variance)
    return ParametricModel(family, terms=[frailty, *terms], **options)


@cache
def fitted(distribution):
    return model_of(distribution).fit(X, Y)


def log_moment(distribution, variance, deaths, hazard):
    """The log of the mean of ``u**deaths * exp(-u * hazard)`` over the frailty ``u``."""
    if distribution == "gamma":
        k = 1 / variance
        rising = special.gammaln(k + deaths) - special.gammaln(k)
        return rising + k * np.log(k) - (k + deaths) * np.log(k + hazard)
    log = np.multiply.outer(deaths, EFFECTS) - np.multiply.outer(hazard, np.exp(EFFECTS))
    return special.logsumexp(log + special.log_softmax(-(EFFECTS**2) / variance / 2), axis=-1)


def by_group(theta, family="weibull", entry=0 * ENTRY, weight=1.0):
    """The log hazards of the events in all, and each group's events and cumulative hazard."""
    risk, baseline = np.exp(X[["x", "z"]].to_numpy() @ theta[:2]), theta[2:-1]
    hazard, until = BASELINES[family](Y["time"], *baseline)
    with np.errstate(divide="ignore"):
        since = BASELINES[family](entry, *baseline)[1]
    deaths = weight * Y["event"]
    sums = (np.bincount(X["id"], v) for v in (deaths, weight * risk * (until - since)))
    return deaths @ np.log(risk * hazard), *sums


def marginal(theta, distribution, *data):
    events, deaths, hazard = by_group(theta, *data)
    return events + log_moment(distribution, theta[-1], deaths, hazard).sum()


def gradient(function, theta, step=1e-4):
    moves = step * np.eye(len(theta))
    return np.array([function(theta + move) - function(theta - move) for move in moves]) / step / 2


def covariance_of(function, theta):
    return np.linalg.inv(-gradient(lambda at: gradient(function, at), theta))


@both_distributions
@pytest.mark.parametrize("family", BASELINES)
@pytest.mark.parametrize("late", [False, True])
def test_against_the_marginal_likelihood(distribution, family, late):
    entry, weight = (ENTRY, WEIGHT) if late else (0 * ENTRY, np.ones(len(X)))
    y = make_target(time=Y["time"], event=Y["event"], entry=entry) if late else Y
    model = model_of(distribution, family=family).fit(X, y, weight)
    table = model.summary()

    def value(theta):
        return marginal(theta, distribution, family, entry, weight)

    start = np.append(np.full(len(table) - 1, 0.1), 1.0)
    bounds = [(-3, 3)] * (len(table) - 1) + [(0.05, 5)]
    options = {"jac": "3-point", "bounds": bounds, "tol": 1e-14}
    best = optimize.minimize(lambda theta: -value(theta), start, **options)
    assert_allclose(table["coef"], best.x, atol=1e-5)
    assert_allclose(model.log_likelihood_, -best.fun, rtol=1e-9)
    assert_allclose(model.aic_, 2 * best.fun + 2 * len(table), rtol=1e-9)
    covariance = covariance_of(value, best.x)
    assert_allclose(table["se"], np.sqrt(covariance.diagonal()), rtol=2e-3)
    assert_allclose(model.covariance_, covariance[:-1, :-1], atol=1e-4)
    _, deaths, hazard = by_group(best.x, family, entry, weight)
    above, here = (log_moment(distribution, best.x[-1], deaths + k, hazard) for k in (1, 0))
    assert_allclose(model.frailties_, above - here, atol=1e-4)


@both_distributions
def test_the_variance_s_test_and_interval(distribution):
    model, plain = fitted(distribution), ParametricModel().fit(X[["x", "z"]], Y)
    row, ratio = model.summary().iloc[-1], 2 * (model.log_likelihood_ - plain.log_likelihood_)
    assert_allclose(
        [row["statistic"], row["pvalue"]], [ratio, stats.chi2.sf(ratio, 1) / 2], rtol=1e-3
    )
    test = inference.likelihood_ratio_test(plain, model, X, Y)
    assert_allclose([test.statistic, test.df, test.pvalue], [ratio, 1, row["pvalue"]], rtol=1e-3)
    for end in model.frailty_variance_interval_:
        held = model_of(distribution, variance=end).fit(X, Y)
        assert_allclose(2 * (model.log_likelihood_ - held.log_likelihood_), Z**2, atol=0.01)
    larger = ParametricModel("gengamma").fit(X, Y)
    with pytest.raises(InputError, match="does not have the smaller one's frailty"):
        inference.likelihood_ratio_test(model, larger, X, Y)


def log_cumulative(theta, distribution, times, shift=0.0):
    """Of `ROWS`. A known group has its posterior mean frailty, times ``exp(shift)``."""
    _, deaths, hazard = by_group(theta)
    above, here = (log_moment(distribution, theta[-1], deaths + k, hazard) for k in (1, 0))
    risk = np.exp(ROWS[["x", "z"]].to_numpy() @ theta[:2])[:, None]
    given = risk * BASELINES["weibull"](times, *theta[2:-1])[1]
    known = np.log(given) + (above - here)[ROWS["id"] % N_GROUPS, None] + shift
    return np.where(NEW[:, None], np.log(-log_moment(distribution, theta[-1], 0, given)), known)


def log_hazard(*fit):
    def cumulative(step):
        return np.exp(log_cumulative(fit[0], fit[1], TIMES + step, fit[2]))

    return np.log((cumulative(1e-4) - cumulative(-1e-4)) / 2e-4)


def log_median(*fit):
    u = np.zeros((len(ROWS), 1))
    for _ in range(40):
        u += np.log(np.log(2)) - log_cumulative(fit[0], fit[1], np.exp(u), fit[2])
    return u[:, 0]


def log_restricted_mean(*fit):
    nodes, weights = special.roots_sh_legendre(40)
    cumulative = np.exp(log_cumulative(fit[0], fit[1], 2 * nodes**2, fit[2]))
    return np.log(np.exp(-cumulative) @ (4 * nodes * weights))


@both_distributions
def test_predictions_and_their_errors_for_known_and_new_groups(distribution):
    model = fitted(distribution)
    theta = model.summary()["coef"].to_numpy()
    covariance = covariance_of(lambda at: marginal(at, distribution), theta)
    _, deaths, hazard = by_group(theta)
    moments = [log_moment(distribution, theta[-1], deaths + k, hazard) for k in range(3)]
    own = np.expm1(np.diff(moments, 2, axis=0)[0])[ROWS["id"] % N_GROUPS]

    def assert_agrees(function, estimate, se):
        slopes = gradient(lambda at: function(at, distribution, 0.0), theta)
        in_effect = gradient(lambda at: function(theta, distribution, at[0]), np.zeros(1))[0]
        variance = np.einsum("i...,ij,j...->...", slopes, covariance, slopes)
        assert_allclose(estimate, function(theta, distribution, 0.0), atol=1e-6)
        assert_allclose(se, np.sqrt(variance + (in_effect.T**2 * own).T), rtol=2e-3)

    survival = model.predict_survival_function(ROWS, return_array=True, times=TIMES)
    assert_agrees(
        lambda at, _, shift: log_cumulative(at, distribution, TIMES, shift),
        np.log(-np.log(survival)),
        deviations(*model.predict_survival_interval(ROWS, TIMES)),
    )
    for function, estimate, (low, _) in [
        (log_hazard, model.predict_hazard(ROWS, TIMES), model.predict_hazard_interval(ROWS, TIMES)),
        (log_median, model.predict_quantile(ROWS), model.predict_quantile_interval(ROWS)),
        (
            log_restricted_mean,
            model.predict_restricted_mean(ROWS, 2),
            model.predict_mean_interval(ROWS, horizon=2),
        ),
    ]:
        assert_agrees(function, np.log(estimate), np.log(estimate / low) / Z)


@pytest.mark.parametrize("variance", [0.01, 0.5, 4.0])
def test_a_new_group_s_mean_has_its_closed_form(variance):
    """It is the mean at a frailty of 1, times the mean of the frailty to the power -1 / shape."""
    for distribution in ("gamma", "gaussian"):
        model = model_of(distribution, variance=variance).fit(X, Y)
        *coef, scale, power, _ = model.summary()["coef"]
        power, k = np.exp(-power), 1 / variance
        factor = np.exp(variance * power**2 / 2)
        if distribution == "gamma":
            factor = k**power * special.poch(k, -power) if k > power else np.inf
        given = np.exp(scale - power * ROWS[["x", "z"]] @ coef) * special.gamma(1 + power)
        assert_allclose(model.predict_mean(ROWS)[NEW], factor * given[NEW], rtol=1e-5)


@pytest.mark.parametrize("variance", [1e-3, 0.5, 50.0])
@pytest.mark.parametrize(("deaths", "hazard"), [(0, 1e-3), (0, 20), (1, 0.05), (3, 2), (400, 300)])
def test_the_gaussian_integral(variance, deaths, hazard):
    found = Gaussian(variance).posterior(np.array([deaths]), np.array([hazard]))
    at, reach = found.effects[0], 40 / np.sqrt(1 / variance + deaths / 50)

    def density(b, power):
        fall = (deaths + power) * (b - at) - hazard * (np.exp(b) - np.exp(at))
        return np.exp(fall) * stats.norm.pdf(b, scale=np.sqrt(variance))

    total, first, second = (
        integrate.quad(density, at - reach, at + reach, (k,), points=[at], epsabs=0)[0]
        for k in range(3)
    )
    assert_allclose([np.exp(found.integration), first], total, rtol=1e-7)
    assert_allclose(1 + 1 / found.precision, second / total, rtol=1e-6)


@both_distributions
def test_derivatives_with_strata_periods_and_added_knots(distribution):
    frailty = Frailty("id", distribution=distribution, variance=0.7)
    model = RoystonParmar(df=2, terms=[frailty, Varying("x", breaks=[0.4])], strata="z")
    y = make_target(time=Y["time"], event=Y["event"], entry=ENTRY)
    fit = restore(model.fit(X, y, WEIGHT), X, y, WEIGHT, None, ANY_LIKELIHOOD, "test")
    theta = fit.record.estimate.theta * 1.05
    point = fit.objective(theta)
    assert_allclose(point.score, gradient(lambda at: fit.objective(at).value, theta), atol=1e-5)
    slopes = gradient(lambda at: fit.objective(at).score, theta)
    assert_allclose(point.expected_information, -slopes, rtol=1e-5, atol=1e-5)
    # To add the baseline's own functions is to move the coefficients of both strata together.
    shape = fit.record.likelihood.baseline
    added = LogTimeSpline(shape.knots, shape.heights, shape.penalty)
    both = np.vstack([np.zeros((2, 3)), np.eye(3), np.eye(3)])
    score, own, shared, parts = point.added_to_baseline(added)
    assert_allclose(score, point.score @ both)
    assert_allclose(shared, both.T @ point.expected_information, atol=1e-9)
    assert_allclose(own, shared @ both)
    assert_allclose(parts, point.score_parts() @ both, atol=1e-9)


@both_distributions
def test_weights_splits_order_and_units_change_nothing(distribution):
    def numbers(model, unit=1.0):
        ends = model.predict_survival_interval(ROWS, TIMES * unit)
        return np.concatenate([model.coef_, model.coef_se_, *ends[0], *ends[1]])

    expected, repeated = numbers(fitted(distribution)), np.repeat(X.index, WEIGHT.astype(int))
    longer = make_target(time=Y["time"] * 365, event=Y["event"])
    for data, unit in [(split_rows(X, Y)[:2], 1), ((X[::-1], longer[::-1]), 365)]:
        assert_allclose(numbers(model_of(distribution).fit(*data), unit), expected, rtol=1e-5)
    weighted = model_of(distribution).fit(X, Y, WEIGHT)
    copied = model_of(distribution).fit(X.loc[repeated], Y[repeated])
    assert_allclose(numbers(weighted), numbers(copied), rtol=1e-4)
    assert_array_equal(numbers(pickle.loads(pickle.dumps(weighted))), numbers(weighted))
    spline = RoystonParmar(df=1, terms=weighted.terms).fit(X, Y)
    assert_allclose(numbers(spline), expected, rtol=1e-5)


@both_distributions
def test_all_that_follows_from_curves_agrees(distribution):
    model = model_of(distribution, Varying("x", breaks=[0.5]), strata="z").fit(X, Y)
    survival = model.predict_survival_function(ROWS, return_array=True, times=TIMES)
    limits = np.array(model.predict_survival_interval(ROWS, TIMES))

    def cumulative(step):
        return model.predict_cumulative_hazard_function(ROWS, True, times=TIMES + step[0])

    hazard = model.predict_hazard(ROWS, TIMES)
    assert_allclose(hazard, gradient(cumulative, np.zeros(1))[0], rtol=1e-6)
    median = model.predict_quantile(ROWS, survived_to=0.3)
    assert_allclose(model.predict_survival_at(ROWS, median, survived_to=0.3), 0.5)
    low, high = model.predict_survival_interval(ROWS, TIMES, band=True, random_state=0)
    assert np.all((low <= limits[0]) & (limits[1] <= high))
    events = make_target(time=[0.3, 0.8, 2.0, 0.8], event=[True] * 4)
    density = np.log(survival * hazard)[np.arange(4), [0, 1, 2, 1]]
    assert_allclose(metrics.log_likelihood_scorer(model, ROWS, events), density.mean())
    spans = make_target(entry=[0, 0.6], time=[0.6, 3], event=[False, False])
    for row in range(2):
        path = inference.path_survival(model, ROWS.iloc[[row, row]], spans, times=TIMES)
        assert_allclose(path[["estimate", "low", "high"]].T, [survival[row], *limits[:, row]])


@both_distributions
def test_standardized_and_extrapolated_curves_are_the_population_s(distribution):
    columns, rows = X[["z", "id"]], pd.DataFrame({"z": [0, 1], "id": -1})
    model = model_of(distribution).fit(columns, Y)
    table = inference.standardized_survival(model, columns, Y, "z", times=TIMES)
    limits = model.predict_survival_interval(rows, TIMES)
    assert_allclose(table[["low", "high"]][:6].T, np.reshape(limits, (2, 6)))
    table = inference.standardized_restricted_mean(model, columns, Y, "z", 2.0)
    low, high = model.predict_mean_interval(rows[:1], horizon=1e-9 + 2)
    assert_allclose(table["estimate"][:2], model.predict_restricted_mean(rows, 2.0))
    se = np.log(high / low) / (2 * Z) * table["estimate"].iloc[0]
    assert_allclose(table["se"].iloc[0], se, rtol=1e-4)
    times, curve = plotting.plot_extrapolation(model, columns, Y, 9.0).lines[1].get_data()
    assert_allclose(curve, model.predict_survival_function(rows, True, times=times).mean(axis=0))


@both_distributions
def test_in_a_model_of_causes(distribution):
    cause = Y["event"] * np.where(np.arange(len(X)) % 4, 1, 2)
    y = make_competing_target(time=Y["time"], cause=cause)
    model = CauseSpecific(model_of(distribution, variance=0.5)).fit(X, y)
    first, second = model.estimators_

    def density(t):
        curves = [fit.predict_survival_at(ROWS, t) for fit in (first, second)]
        return np.prod(curves, axis=0) * first.predict_hazard(ROWS, [t])[:, 0]

    roots, weights = special.roots_sh_legendre(20)
    expected = (2 * roots * weights) @ np.array([density(root**2) for root in roots])
    found = model.predict_cumulative_incidence(ROWS, [1.0], cause=1)
    assert_allclose(found[:, 0], expected, atol=1e-4)
    # With one cause, the incidence is one minus survival.
    only = make_competing_target(time=Y["time"], cause=1 * Y["event"])
    single = model_of(distribution, Varying("x", breaks=[0.5]), strata="z")
    low, high = CauseSpecific(single).fit(X, only).predict_incidence_interval(ROWS, TIMES, cause=1)
    se = deviations(*single.fit(X, Y).predict_survival_interval(ROWS, TIMES))
    assert_allclose(deviations(1 - high, 1 - low), se, rtol=1e-3)


def test_dfbeta_is_the_slope_of_the_estimates_in_a_weight():
    model = model_of(variance=0.8)
    found = diagnostics.residuals(model.fit(X, Y), X, Y, "dfbeta").iloc[17]
    martingale = diagnostics.residuals(model, X, Y)
    assert_allclose(np.bincount(X["id"], martingale), np.expm1(model.frailties_) / 0.8, atol=1e-9)

    def estimates(change):
        return model.fit(X, Y, 1 + change[0] * (X.index == 17)).summary()["coef"][:-1]

    assert_allclose(found, gradient(estimates, np.zeros(1))[0], rtol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        model_of("gamma", Spline("x")),
        model_of("gaussian", Power("x"), family="gompertz", alpha=0.1),
        model_of("gamma", Auto()),
        RoystonParmar(terms=[Frailty("id")]),
        RoystonParmar(df=3, cure=True, terms=[Frailty("id", distribution="gaussian")]),
    ],
    ids=repr,
)
def test_beside_other_terms_and_in_the_tools(model):
    low, high = model.fit(X, Y).frailty_variance_interval_
    assert model.converged_ and low < 0.8 < high
    assert diagnostics.check_model(model, X, Y)["pvalue"].between(0, 1).all()
    assert inference.term_tests(model, X, Y, method="wald").loc["frailty(id)", "pvalue"] < 0.001
    low, high = model.predict_hazard_interval(ROWS, TIMES)
    assert np.all((low < model.predict_hazard(ROWS, TIMES)) & np.isfinite(high))


def test_refits_keep_the_frailty():
    model, smaller = fitted("gamma"), model_of().fit(X[["x", "id"]], Y)
    ratio = 2 * (model.log_likelihood_ - smaller.log_likelihood_)
    assert_allclose(inference.term_tests(model, X, Y).loc["z"][:2].astype(float), [ratio, 1])
    assert "frailty(id)" in report(model, X, Y).html
    assert "frailty(id)" in diagnostics.mend(model, X, Y).model.summary().index


@both_distributions
def test_a_variance_on_its_bound_gives_the_plain_fit(distribution):
    rows = np.tile(np.arange(20), 10)  # ten groups that are all alike
    columns, y = X.iloc[rows].assign(id=np.arange(200) // 20), Y[rows]
    model, plain = model_of(distribution).fit(columns, y), ParametricModel()
    plain.fit(columns[["x", "z"]], y)
    assert model.frailty_variance_ == 0 and model.summary()["pvalue"].iloc[-1] == 1
    assert_allclose(model.covariance_, plain.covariance_)
    expected = plain.predict_mean_interval(ROWS[["x", "z"]])
    assert_allclose(model.predict_mean_interval(ROWS), expected)


@both_distributions
def test_strata_that_hold_few_groups_get_a_warning(distribution):
    with pytest.warns(AssumptionWarning, match="strata hold so few"):
        model_of(distribution, family="exponential", strata="s").fit(X.assign(s=X["id"] // 2), Y)


def test_what_is_refused():
    with pytest.raises(InputError, match="only if the hazards are proportional"):
        model_of(family="lognormal").fit(X, Y)
    with pytest.raises(InputError, match="robust=True and cluster="):
        model_of(robust=True).fit(X, Y)
    upper = np.where(Y["event"], Y["time"], np.inf)
    with pytest.raises(InputError, match="alternating sum"):
        model_of().fit(X, make_interval_target(lower=Y["time"], upper=upper + 0.1))
    exact = model_of().fit(X, make_interval_target(lower=Y["time"], upper=upper))
    assert_allclose(exact.covariance_, fitted("gamma").covariance_)
