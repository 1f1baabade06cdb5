"""SplineLinkPH, how to read it, and the link test."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate, optimize, stats
from sklearn.base import clone
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import CoxPH, SplineLinkPH, datasets, make_target
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans._estimators.base import record_of
from sksurvtrans._links.spline.strategy import LinkSearch
from sksurvtrans.exceptions import IdentifiabilityWarning, InputError, RivalMaximumWarning
from sksurvtrans.inference import average_effects, column_contrast, cox_angle, link_test
from sksurvtrans.inference._link import CoxSimulation

from .. import literal
from ..helpers import differences, quiet, simulate, weights_for

X, y = datasets.make_spline_link(200, censoring=0.1, random_state=0)  # events in both tails
TRUTH = np.array([1, -1, 1, -1, 1]) / np.sqrt(5)


@pytest.fixture(scope="module")
def model():
    return SplineLinkPH(n_knots=5, n_init=4).fit(X, y)


def best_link(direction, knots=None):
    """A Cox fit to truncated powers of the index: the cubic splines on those knots."""
    index = X.to_numpy() @ direction
    knots = np.linspace(index.min(), index.max(), 5) if knots is None else knots
    powers = [index, index**2, index**3, *(np.maximum(index - k, 0) ** 3 for k in knots[1:-1])]
    return CoxPH().fit(np.column_stack(powers), y).log_likelihood_


def test_is_the_maximum_of_the_papers_likelihood(model):
    assert_allclose(np.linalg.norm(model.coef_), 1)
    assert model.coef_ @ TRUTH > np.cos(np.radians(6))
    index = model.predict_index(X)
    assert_allclose(model.knots_, np.linspace(index.min(), index.max(), 5))
    assert_allclose(model.log_likelihood_, best_link(model.coef_), rtol=1e-10)
    assert_allclose(model.log_likelihood_, literal.log_likelihood(y, model.predict(X)))
    nearby = optimize.minimize(
        lambda b: -best_link(b), model.coef_, method="Nelder-Mead", options={"maxfev": 150}
    )
    assert -nearby.fun < model.log_likelihood_ + 1e-4
    assert_allclose(model.aic_, -2 * model.log_likelihood_ + 2 * (5 + 5))


def test_link(model):
    index = model.predict_index(X)
    assert_allclose(model.predict(X), model.link(index), atol=1e-12)
    assert_allclose(model.link(index.mean()), 0, atol=1e-12)
    for outside in (index.max() + np.arange(4), index.min() - np.arange(4)):
        assert_allclose(np.diff(model.link(outside), 2), 0, atol=1e-9)
    # With its first column negated the index runs the other way, and nothing else changes.
    mirrored = SplineLinkPH(n_knots=5, n_init=4).fit(X * [-1, 1, 1, 1, 1], y)
    assert_allclose(mirrored.coef_, model.coef_ * [1, -1, -1, -1, -1], atol=1e-6)
    assert_allclose(mirrored.link(-index), model.link(index), atol=1e-5)
    assert_allclose(mirrored.summary()["coef"][5:], -model.summary()["coef"][5:][::-1], atol=1e-4)


def test_standard_errors_by_the_delta_method(model):
    """In another chart: the last four coefficients, and the slope's B-splines, on fixed knots."""
    Z = (X - X.mean()).to_numpy()
    unit = (Z @ model.coef_).std()
    knots = (model.knots_ - model.predict_index(X).mean()) / unit

    def coef(t):
        return np.append(np.sqrt(1 - t[:4] @ t[:4]), t[:4])

    def link(t, u):
        spline = interpolate.BSpline(np.pad(knots, 2, mode="edge"), t[4:], 2).antiderivative()
        return spline(u) - spline(0)

    def eta(t, rows=Z):
        return link(t, rows @ coef(t) / (Z @ coef(t)).std())

    theta = model.summary()["coef"].to_numpy()[1:]
    assert_allclose(eta(theta), model.predict(X), atol=1e-9)
    jacobian = differences(eta, theta)
    covariance = np.linalg.inv(
        sum(t.covariance(jacobian, jacobian) for t in literal.terms(y, eta(theta)))
    )

    def se(function):
        gradient = np.atleast_2d(differences(function, theta))
        return np.sqrt(np.diag(gradient @ covariance @ gradient.T))

    assert_allclose(model.summary()["se"], se(lambda t: np.append(coef(t), t[4:])), rtol=1e-5)
    low, high = model.link_interval(model.predict_index(X).mean() + unit * np.array([-1, 2]))
    assert_allclose(high - low, 2 * 1.959964 * se(lambda t: link(t, np.array([-1, 2]))), rtol=1e-5)

    def slopes(t):
        return (eta(t, Z + [1e-4, 0, 0, 0, 0]) - eta(t, Z - [1e-4, 0, 0, 0, 0])) / 2e-4

    def changes(t):
        first = np.eye(5)[0]
        return eta(t, Z + np.outer(1 - X["z1"], first)) - eta(t, Z - np.outer(X["z1"], first))

    effects = average_effects(model, X, y).loc["z1"]
    assert_allclose(effects["effect"], slopes(theta).mean(), rtol=1e-6)
    expected = np.hypot(se(lambda t: slopes(t).mean()), slopes(theta).std() / np.sqrt(200))
    assert_allclose(effects["se"], expected, rtol=1e-4)
    contrast = column_contrast(model, X, y, "z1")
    ratios = model.predict(X.assign(z1=1.0)) - model.predict(X.assign(z1=0.0))
    assert_allclose(contrast.subjects["log_hazard_ratio"], ratios, atol=1e-10)
    assert_allclose(contrast.average, ratios.mean())
    inside = np.isclose(changes(theta), ratios)  # elsewhere the link is continued straight
    assert inside.mean() > 0.9
    assert_allclose(contrast.subjects["se"][inside], se(changes)[inside], rtol=1e-4)
    cox = CoxPH().fit(X, y).coef_
    assert_allclose(
        np.cos(np.radians(cox_angle(model, X, y))), abs(cox @ model.coef_) / np.linalg.norm(cox)
    )


@pytest.mark.parametrize("n_init, least", [(40, -465.3), (300, -464.16)])
def test_veterans(n_init, least):
    X, y = load_veterans_lung_cancer()
    assert_allclose(CoxPH().fit(X, y).log_likelihood_, -475.1794, atol=1e-4, rtol=0)
    with pytest.warns(RivalMaximumWarning):
        model = SplineLinkPH(n_knots=4, n_init=n_init, n_jobs=2).fit(X, y)
    assert model.log_likelihood_ >= least
    assert model.maxima_["log_likelihood"][0] == pytest.approx(model.log_likelihood_)
    assert np.isclose(model.maxima_["log_likelihood"], -465.29, atol=0.05).any()


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"knots": "quantile"}, {"monotone": True}, {"smoothing": 0.1}]
)
@pytest.mark.parametrize("seed", range(3))
def test_never_below_cox(options, seed):
    X, y = simulate(50, seed=seed, ties=True)
    model = SplineLinkPH(n_knots=4, n_init=2, **options).fit(X, y)
    assert model.log_likelihood_ >= CoxPH().fit(X, y).log_likelihood_ - 1e-8


@quiet
def test_options(model):
    quantile = SplineLinkPH(n_knots=5, knots="quantile", n_init=2).fit(X, y)
    shares = (quantile.predict_index(X)[:, None] <= quantile.knots_ + 1e-9).mean(axis=0)
    assert_allclose(shares, np.linspace(0, 1, 5), atol=0.0051)
    assert_allclose(quantile.log_likelihood_, best_link(quantile.coef_, quantile.knots_), rtol=1e-9)

    monotone = SplineLinkPH(n_knots=5, monotone=True, n_init=2).fit(X, y)
    assert (np.diff(monotone.link(np.linspace(-20, 20, 400))) >= -1e-12).all()
    assert monotone.log_likelihood_ < model.log_likelihood_

    cox, stiff = CoxPH().fit(X, y), SplineLinkPH(n_knots=5, smoothing=1e12, n_init=2).fit(X, y)
    assert_allclose(
        stiff.predict_survival_function(X, True), cox.predict_survival_function(X, True), atol=1e-5
    )
    assert_allclose(stiff.aic_, cox.aic_, atol=1e-2)

    # At the maximum, scaling the link gains as much likelihood as it costs in penalty.
    smooth = SplineLinkPH(n_knots=5, smoothing=0.01, n_init=2).fit(X, y)
    u = np.linspace(0, 1, 2001)
    link = smooth.link(smooth.knots_[0] + u * np.ptp(smooth.knots_))
    penalty_weights = integrate.trapezoid((np.diff(link, 2) * 2000**2) ** 2, u[1:-1])
    gain = differences(lambda s: literal.log_likelihood(y, s[0] * smooth.predict(X)), [1.0])
    assert_allclose(gain, 0.01 * penalty_weights, rtol=1e-2)


@quiet
def test_choice_of_knots():
    for criterion in ("aic", "bic"):
        chosen = SplineLinkPH(n_knots=criterion, n_init=3).fit(X, y)
        fixed = {
            k: getattr(SplineLinkPH(n_knots=k, n_init=3).fit(X, y), criterion + "_")
            for k in range(3, 8)
        }
        assert chosen.n_knots_ == min(fixed, key=fixed.get)
    Z, target = datasets.make_transformation(150, r=0, coef=(1, 1), random_state=0)
    straight, cox = SplineLinkPH(n_init=3).fit(Z, target), CoxPH().fit(Z, target)
    assert straight.n_knots_ == 0 and straight.bic_ == pytest.approx(cox.bic_)
    assert_allclose(
        straight.predict_survival_interval(Z, [0.3]), cox.predict_survival_interval(Z, [0.3])
    )
    assert_allclose(
        average_effects(straight, Z, target)[["effect", "se"]], cox.summary()[["coef", "se"]]
    )
    assert_allclose(straight.summary()["pvalue"][:2], cox.summary()["pvalue"])
    weighted = SplineLinkPH(n_init=3, robust=True).fit(Z, target, np.full(150, 100.0))
    assert weighted.n_knots_ == 0
    assert link_test(straight, Z, target, method="asymptotic").statistic > 0


@quiet
def test_a_column_without_effect_that_dominates_the_direction():
    def fit(unit):
        frame = X.assign(noise=unit * (np.arange(200) % 2))
        return SplineLinkPH(n_knots=5, n_init=1).fit(frame, y).summary()[:6]

    usual, tiny = fit(1.0), fit(1e-5)
    assert abs(tiny.loc["noise", "coef"]) > 0.99
    assert_allclose(tiny["pvalue"], usual["pvalue"], rtol=1e-4)
    wald = usual.loc["noise", "coef"] / usual.loc["noise", "se"]
    assert_allclose(usual.loc["noise", "z"], wald, rtol=0.02)
    assert ((tiny["low"] < 0) & (tiny["high"] > 0)).tolist() == (tiny["pvalue"] > 0.05).tolist()


def test_a_link_that_dives_for_censored_rows_keeps_its_direction():
    X, y = datasets.make_spline_link(200, random_state=0)
    with pytest.warns(IdentifiabilityWarning, match="runs off"):
        model = SplineLinkPH(n_knots=5, n_init=10).fit(X, y)
    assert model.maxima_["degenerate"][0] and model.coef_ @ TRUTH > np.cos(np.radians(6))


def test_starts_in_parallel_and_on_a_subsample():
    fits = [SplineLinkPH(n_knots=4, n_init=4, n_jobs=k, random_state=3).fit(X, y) for k in (1, 2)]
    assert_array_equal(fits[0].coef_, fits[1].coef_)
    large = SplineLinkPH(n_knots=5, n_init=3).fit(*datasets.make_spline_link(6000, random_state=0))
    assert large.converged_ and (np.abs(large.coef_ - TRUTH) < 4 * large.coef_se_).all()


@quiet
def test_link_test(model):
    ratio = 2 * (model.log_likelihood_ - CoxPH().fit(X, y).log_likelihood_)
    paper = link_test(model, X, y, method="asymptotic")
    assert_allclose([paper.statistic, paper.df, paper.pvalue], [ratio, 5, stats.chi2.sf(ratio, 5)])
    bootstrap = link_test(model, X, y, n_resamples=9, random_state=0)
    assert bootstrap.pvalue == 0.1 and 1 < bootstrap.null_distribution.mean() < 15

    quick = {"n_knots": 2, "n_init": 1}
    for options, extra, method, message in [
        ({"robust": True}, {}, "bootstrap", "robust"),
        ({"smoothing": 1.0}, {}, "asymptotic", "smoothing"),
        ({}, {"sample_weight": np.full(200, 0.5)}, "bootstrap", "sample_weight"),
    ]:
        with pytest.raises(InputError, match=message):
            link_test(
                SplineLinkPH(**quick, **options).fit(X, y, **extra), X, y, method=method, **extra
            )


@pytest.mark.parametrize("ties", [False, True])
def test_bootstrap_data_follow_the_shrunken_cox_model(ties):
    X, y = simulate(300, ties=ties, entry=True, strata=True)
    weight = weights_for(y) if ties else None
    cox = CoxPH(strata="s", ties="efron").fit(X, y, weight)
    fit = restore(cox, X, y, weight, None, ANY_LIKELIHOOD, "test")
    simulation = CoxSimulation.fitted_to(fit.sample.risk_sets, fit.additive, fit.sample.subjects)
    rng, refits, events, time_indices = np.random.default_rng(0), [], [], []
    for sets in (simulation.draw(rng) for _ in range(60)):
        target = make_target(time=sets.time, event=sets.event, entry=sets.entry)
        Z = np.column_stack([simulation.terms.matrix[sets.order], sets.stratum])
        refits.append(CoxPH(strata=3, ties="efron").fit(Z, target).coef_)
        events.append(sets.total_deaths)
        time_indices.append(sets.n_event_times)
    se = cox.coef_se_ * fit.sample.scaling.scale
    # Each copy of a row is simulated, and for Efron's method copies are not quite a weight.
    rows = np.repeat(np.arange(300), 1 if weight is None else weight.astype(int))
    free, null = (clone(cox).set_params(alpha=a).fit(X.iloc[rows], y[rows]) for a in (0, 1e14))
    shrunken = record_of(free).theta * (1 - 3 / (2 * (free.log_likelihood_ - null.log_likelihood_)))
    assert_allclose(simulation.eta, simulation.terms.matrix @ shrunken, atol=1e-8)
    assert (np.abs(np.mean(refits, axis=0) - shrunken) < 0.5 * se).all()
    assert_allclose(np.std(refits, axis=0), se, rtol=0.3)
    assert_allclose(np.mean(events), fit.sample.risk_sets.total_deaths, rtol=0.05)
    assert_allclose(np.mean(time_indices), fit.sample.risk_sets.n_event_times, rtol=0.15)


@pytest.mark.parametrize("rich", [False, True])
def test_starts_that_climb_together_end_where_each_would_alone(rich):
    frame, target = simulate(150, ties=rich, entry=rich, strata=rich)
    weight = weights_for(target) if rich else None
    cox = CoxPH(ties="efron", **{"strata": "s"} if rich else {}).fit(frame, target, weight)
    fit = restore(cox, frame, target, weight, None, ANY_LIKELIHOOD, "test")
    rng, sets = np.random.default_rng(0), fit.sample.risk_sets
    terms = replace(fit.additive, offset=rng.normal(0, 0.3, 150) if rich else None)
    search = LinkSearch.of(SplineLinkPH(smoothing=0.01 * rich).get_params(), 0)
    surface = search.surface(sets, terms, sets.weight)
    starts = [(d / np.linalg.norm(d), np.zeros(0)) for d in rng.normal(size=(6, 3))]
    assert surface.n_starts_at_once(4) >= 6
    for start, found in zip(starts, surface.explore_together(starts, 4), strict=True):
        alone = surface.explore(*start, 4)
        assert (found.n_iter, found.degenerate) == (alone.n_iter, alone.degenerate)
        assert_allclose(found.direction, alone.direction, atol=1e-6)
        assert_allclose(found.value, alone.value, rtol=1e-9)
        assert_allclose(found.log_likelihood, alone.log_likelihood, rtol=1e-9)
