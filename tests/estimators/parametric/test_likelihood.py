"""The parametric likelihood against SciPy's distributions, quadrature and finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import (
    ParametricModel,
    RoystonParmar,
    make_grouped_target,
    make_interval_target,
    make_target,
    report,
)
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans._likelihoods.distributions.log_gamma import LogGamma
from sksurvtrans.exceptions import BoundaryWarning, InputError
from sksurvtrans.terms import Auto, Frailty, Power, Spline, Varying

from ...helpers import differences, quiet, simulate, split_rows, weights_for

pytestmark = quiet
FAMILIES = ["exponential", "weibull", "gompertz", "loglogistic", "lognormal", "gengamma"]
MODELS = [
    *map(ParametricModel, FAMILIES),
    *(RoystonParmar(df=3, scale=scale) for scale in ("hazard", "odds", "normal")),
    RoystonParmar(df=3, cure=True),
    ParametricModel(terms=[Varying("c", breaks=[0.5, 1.5]), Power("a")]),
    RoystonParmar(df=2, terms=[Varying("b", breaks=[1])]),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)


def mixed(n=120, **options):
    """Exact, left-, right- and interval-censored times, with delayed entry."""
    X, y = simulate(n, entry=True, **options)
    kind, time = np.arange(n) % 3, y["time"]
    lower = np.where(y["event"] & (kind > 0), (time + y["entry"]) / 2 * (kind == 1), time)
    upper = np.where(y["event"], time * (1 + 0.4 * (kind > 0)), np.inf)
    return X, make_interval_target(lower=lower, upper=upper, entry=y["entry"])


def on_the_age_scale(X, y):
    """The same, when nobody is at risk before the age of 1."""
    ends = {name: np.maximum(y[name], y["entry"]) + 1 for name in ("lower", "upper", "entry")}
    return X, make_interval_target(**ends)


@pytest.mark.parametrize(
    ("model", "late"),
    [*((model, False) for model in MODELS), *((MODELS[k], True) for k in (1, 7))],
    ids=repr,
)
def test_derivatives_and_row_scores(model, late):
    X, y = on_the_age_scale(*mixed(strata=True)) if late else mixed(strata=True)
    weight = weights_for(y)
    model = type(model)(**model.get_params() | {"strata": "s"}).fit(X, y, weight)
    fit = restore(model, X, y, weight, None, ANY_LIKELIHOOD, "")
    objective, theta = fit.objective, 0.98 * fit.record.estimate.theta
    point = objective(theta)
    assert_allclose(point.gradient, differences(lambda t: objective(t).value, theta), atol=2e-5)
    bends = -differences(lambda t: objective(t).gradient, theta, 1e-4)
    assert_allclose(point.information, bends, rtol=1e-4, atol=2e-3)
    residuals = point.residuals()
    assert_allclose(residuals.scores.sum(axis=0), point.score, atol=1e-8)

    def slopes(shift):
        moved = replace(point.prediction, eta=point.prediction.eta + shift[0])
        return objective.at(moved, theta, None).slope

    assert_allclose(residuals.stiffness, -differences(slopes, [0.0])[:, 0], atol=1e-5)
    assert_allclose(residuals.pull, -differences(lambda t: objective(t).slope, theta), atol=1e-4)


@every_model
def test_the_log_likelihood_is_that_of_the_predicted_curves(model):
    X, y = mixed()
    model.fit(X, y)
    exact, lower = y["lower"] == y["upper"], np.maximum(y["lower"], y["entry"])
    first, last = (
        model.predict_survival_at(X, np.minimum(end, 1e6), survived_to=y["entry"])
        for end in (lower, y["upper"])
    )
    density = first * np.diag(model.predict_hazard(X, lower))
    chance = np.where(exact, density, first - last * np.isfinite(y["upper"]))
    assert_allclose(model.log_likelihood_, np.log(chance).sum())


@pytest.mark.parametrize("name", FAMILIES)
def test_the_reported_baseline_is_scipys_distribution(name):
    X, y = simulate(300)
    model = ParametricModel(name).fit(X + 3, y)
    a, b, q = np.pad(model.summary()["coef"].to_numpy()[3:], (0, 2), constant_values=1.0)[:3]
    times, zero = np.array([0.5, 3.0, 20.0]), 0 * X[:1]
    expected = {
        "exponential": lambda: stats.expon.sf(times * np.exp(a)),
        "weibull": lambda: stats.weibull_min.sf(times, np.exp(b), scale=np.exp(a)),
        "gompertz": lambda: np.exp(-np.exp(a) * np.expm1(b * times) / b),
        "loglogistic": lambda: stats.fisk.sf(times, np.exp(b), scale=np.exp(a)),
        "lognormal": lambda: stats.lognorm.sf(times, np.exp(b), scale=np.exp(a)),
        "gengamma": lambda: stats.gengamma.sf(
            times, q**-2, q / np.exp(b), scale=np.exp(a) * (q**2) ** (np.exp(b) / q)
        ),
    }
    assert_allclose(model.predict_survival_function(zero, times=times)[0], expected[name](), 1e-8)


@pytest.mark.parametrize("q", [-3, -0.5, -0.021, -0.019, -1e-7, 0, 1e-3, 0.019, 0.021, 1, 4])
def test_the_log_gamma_distribution_is_smooth_through_the_normal(q):
    error, x = LogGamma(q), np.array([-5.0, -1.0, 0.0, 0.4, 2.0])
    cumulative, hazard = error.hazards(x)

    def density(w):
        w = np.array([w])
        return np.exp(error._log_density(w))[0]

    for point, value in zip(x, cumulative, strict=True):
        ends = (-np.inf, point) if value < 0.5 else (point, np.inf)
        area = integrate.quad(density, *ends, epsabs=0, epsrel=1e-11)[0]
        assert_allclose(-np.expm1(-value) if value < 0.5 else np.exp(-value), area, rtol=1e-8)
    kept = cumulative > 1e-200
    slope = (error.cumulative(x + 1e-6) - error.cumulative(x - 1e-6)) / 2e-6
    assert_allclose(hazard[kept], slope[kept], rtol=1e-4)
    kept &= cumulative < 600
    assert_allclose(error.inverse(cumulative[kept]), x[kept], atol=1e-7)


@pytest.mark.parametrize(
    "model", [*MODELS[:10], RoystonParmar(), RoystonParmar(cure=True)], ids=repr
)
def test_a_fit_ignores_the_unit_of_time_and_the_cutting_of_rows(model):
    X, y = simulate(entry=True)
    expected = model.fit(X, y).predict_survival_interval(X[:3], [0.2, 1, 30])
    rows, cut, _ = split_rows(X, y)
    scaled = make_target(time=cut["time"] * 1e6, event=cut["event"], entry=cut["entry"] * 1e6)
    found = model.fit(rows, scaled).predict_survival_interval(X[:3], [2e5, 1e6, 3e7])
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("scale", "name"), [("hazard", "weibull"), ("odds", "loglogistic"), ("normal", "lognormal")]
)
def test_a_spline_of_one_df_is_a_named_family(scale, name):
    X, y = mixed()
    ours, named = RoystonParmar(df=1, scale=scale).fit(X, y), ParametricModel(name).fit(X, y)
    assert_allclose(ours.log_likelihood_, named.log_likelihood_)
    assert_allclose(*(fit.summary()["time_ratio_low"] for fit in (ours, named)))


def two_waves(seed, n=150):
    """No event happens between two waves, where a free spline would dip."""
    rng = np.random.default_rng(seed)
    time = np.where(rng.random(n) < 0.5, rng.uniform(0.5, 1, n), rng.uniform(20, 25, n))
    return pd.DataFrame({"x": rng.normal(size=n)}), make_target(time=time, event=np.ones(n, bool))


@pytest.mark.parametrize("df", [3, 4, 6, "auto"])
@pytest.mark.parametrize("scale", ["hazard", "odds", "normal"])
def test_no_curve_rises(df, scale):
    X, y = two_waves(0)
    model, times = RoystonParmar(df=df, scale=scale).fit(X, y), np.geomspace(1e-3, 1e3, 3000)
    hazard = model.predict_cumulative_hazard_function(X[:2], times=times)
    assert model.converged_ and (np.diff(hazard) >= 0).all()


def test_the_rising_spline_is_the_best_one():
    X, y = two_waves(1)
    model = RoystonParmar(df=4).fit(X, y)
    assert "hazard held at 0" in " ".join(model.summary()["note"])
    fit = restore(model, X, y, None, None, ANY_LIKELIHOOD, "")
    shape = fit.record.likelihood.baseline
    slopes = shape.prepare(np.linspace(*shape.knots[[0, -1]], 4000), 1)[0]
    rising = optimize.LinearConstraint(np.pad(slopes, ((0, 0), (1, 0))), 0, np.inf)
    best = optimize.minimize(
        lambda theta: min(-fit.objective(theta).value, 1e6),
        0.9 * fit.record.estimate.theta,
        constraints=rising,
        method="SLSQP",
        tol=1e-12,
    )
    assert_allclose(model.log_likelihood_, -best.fun, atol=1e-3)


def test_smoothing_keeps_a_weibull_baseline_and_finds_a_curved_one():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(index=range(1000))

    def typical_df(draw):
        fits = [
            RoystonParmar().fit(X, make_target(time=draw(), event=[1] * 1000)) for _ in range(9)
        ]
        return np.median([fit.aic_ / 2 + fit.log_likelihood_ for fit in fits])

    assert 2 <= typical_df(lambda: rng.weibull(1.5, 1000)) < 3
    assert 4 < typical_df(lambda: rng.lognormal(0, 1, 1000)) < 9


def test_a_cure_model_finds_the_plateau():
    rng = np.random.default_rng(0)
    time = np.where(rng.random(4000) < 0.3, np.inf, rng.weibull(1.4, 4000))
    X, y = pd.DataFrame(index=range(4000)), make_target(time=time.clip(0, 12), event=time < 12)
    model = RoystonParmar(cure=True).fit(X, y)
    assert_allclose(model.predict_cure_fraction(X[:1]), np.mean(time > 12), atol=0.005)
    low, high = model.predict_survival_interval(X[:1], [1e9])
    assert_allclose(high - low, 2 * 1.96 * np.sqrt(0.3 * 0.7 / 4000), rtol=0.05)
    assert model.predict_hazard(X[:1], [model.knots_[-1] * 1.001]) == 0


def test_an_event_at_time_0_is_refused_with_a_remedy_that_runs():
    X, y = simulate()
    y["time"][:3], y["event"][:3] = 0, [True, True, False]
    with pytest.raises(InputError, match=r"2 event\(s\) are at time 0") as caught:
        ParametricModel().fit(X, y)
    names = {"y": y, "np": np, "make_interval_target": make_interval_target}
    exec(str(caught.value).split("after it: ")[1], names)
    assert ParametricModel().fit(X, names["y"]).converged_


def test_a_stratum_without_events_has_no_hazard_and_spoils_no_other():
    X, y = simulate(strata=True)
    kept = (X["s"] != "y").to_numpy()
    y["event"] &= kept
    with pytest.warns(BoundaryWarning, match="s=y"):
        model = ParametricModel(strata="s").fit(X, y)
    assert_allclose(model.coef_se_, ParametricModel(strata="s").fit(X[kept], y[kept]).coef_se_)
    assert_allclose(np.ravel(model.predict_survival_interval(X[~kept][:1], [1])), [0, 1])


@pytest.mark.parametrize("model", [ParametricModel("gengamma"), RoystonParmar()], ids=repr)
@pytest.mark.parametrize(
    "options", [{"terms": [Auto()]}, {"terms": [Spline("a")], "alpha": "auto"}]
)
def test_the_engines_terms_work_on_grouped_times(model, options):
    X, y = simulate(300, ties=True)
    y = make_grouped_target(time=y["time"], event=y["event"])
    model = type(model)(**model.get_params() | options).fit(X, y)
    low, high = model.predict_mean_interval(X[:4], horizon=3)
    mean = model.predict_restricted_mean(X[:4], 3)
    assert model.converged_ and ((low < mean) & (mean < high)).all() and model.score(X, y) > 0.6


def test_the_generalised_gamma_is_at_least_as_good_as_its_special_cases():
    X, y = load_veterans_lung_cancer()
    gamma, *others = (ParametricModel(n).fit(X, y) for n in ("gengamma", "weibull", "lognormal"))
    assert gamma.log_likelihood_ > max(other.log_likelihood_ for other in others)
    assert np.isfinite(gamma.coef_se_).all()


def test_what_is_not_offered_is_refused_by_name():
    X, y = simulate(strata=True)
    with pytest.raises(InputError, match=r"Varying\('a'\).*proportional hazards"):
        ParametricModel("lognormal", terms=[Varying("a")]).fit(X, y)
    with pytest.raises(InputError, match=r"function=.*breaks="):
        ParametricModel(terms=[Varying("a", function=np.log1p)]).fit(X, y)
    with pytest.raises(InputError, match=r"Frailty\('s'\).*cluster="):
        RoystonParmar(scale="odds", terms=[Frailty("s")]).fit(X, y)


def test_intervals_with_delayed_entry_get_a_report():
    X, y = mixed(200)
    assert "Weibull" in report(ParametricModel().fit(X, y), X, y).html
