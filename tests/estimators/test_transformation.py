"""TransformationModel, by both methods, and its empirical likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from sksurvtrans import TransformationModel, datasets, make_target
from sksurvtrans.exceptions import AssumptionWarning, BoundaryWarning, InputError, SurvivalWarning
from sksurvtrans.inference import (
    empirical_likelihood_interval,
    empirical_likelihood_region,
    empirical_likelihood_test,
)

from .. import literal
from ..helpers import differences, quiet, reference_data, second_differences, simulate, weights_for


def model_for(r, **options):
    return TransformationModel(error="normal") if r is None else TransformationModel(r=r, **options)


@pytest.mark.parametrize("r", [0.0, 1e-6, 1.0, 7.0, None])
@pytest.mark.parametrize("messy", [False, True])
def test_equals_the_quadratic_version(r, messy):
    X, y = simulate(70, ties=messy, entry=messy)
    Z, weight = X.to_numpy(), weights_for(y) if messy else np.ones(70)
    model = model_for(r).fit(Z, y, weight)
    slow = literal.Equations(Z, y, model.coef_, r, weight)
    assert_allclose(slow.score, 0, atol=1e-7)
    hazard = literal.hazards(r)[0](model.predict(Z)[:, None] + slow.level)
    assert_allclose(
        model.predict_cumulative_hazard_function(Z, times=slow.times), hazard, rtol=1e-9
    )
    bread = np.linalg.inv(
        differences(lambda b: literal.Equations(Z, y, b, r, weight).score, model.coef_)
    )
    assert_allclose(model.covariance_, bread @ slow.variance @ bread.T, rtol=1e-6)
    sums = (weight[:, None] * slow.row_scores).reshape(35, 2, 3).sum(axis=1) @ bread.T
    clustered = model_for(r).fit(Z, y, weight, np.arange(70) // 2)
    assert_allclose(clustered.covariance_, sums.T @ sums, rtol=1e-6)


@pytest.mark.parametrize("r, n, effect", [(1.0, 120, 12.0), (None, 120, 4.0), (2.0, 1500, 1.0)])
def test_wide_risks_and_many_times(r, n, effect):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, 1))
    error = rng.normal(size=n) if r is None else rng.logistic(size=n)
    y = make_target(time=np.exp(error - effect * Z[:, 0]), event=rng.random(n) < 0.9)
    model = model_for(r).fit(Z, y)
    slow = literal.Equations(Z, y, model.coef_, r)
    assert model.converged_
    assert_allclose(slow.score, 0, atol=1e-6)
    hazard = literal.hazards(r)[0](model.predict(Z[:9])[:, None] + slow.level)
    assert_allclose(
        model.predict_cumulative_hazard_function(Z[:9], times=slow.times), hazard, rtol=1e-7
    )


@pytest.mark.parametrize(
    "r, tied, ordered, intervals",
    [
        (0, (1.6744, -0.1190), (1.7542, -0.1174), [(0.395, 2.867), (-0.2401, -0.0049)]),
        (1, (2.3805, -0.2027), (2.5121, -0.2016), [(0.622, 4.081), (-0.413, -0.018)]),
        (2, (3.0867, -0.2890), (3.2651, -0.2888), [(0.843, 5.347), (-0.592, -0.031)]),
    ],
)
def test_myeloma(r, tied, ordered, intervals):
    data = reference_data("myeloma.csv")
    X = data[["LogBUN", "HGB"]]
    for expected, nudge in ((tied, 0), (ordered, 1e-6)):
        y = make_target(time=data["Time"] + nudge * np.arange(65), event=data["VStatus"])
        model = TransformationModel(r=r).fit(X, y)
        assert_allclose(model.coef_, expected, atol=5e-5, rtol=0)
    assert_allclose(empirical_likelihood_interval(model, X, y), intervals, atol=5e-4, rtol=0)


@quiet
@pytest.mark.parametrize("r", [0.0, 1.0, 3.0, "auto"])
@pytest.mark.parametrize("entry", [False, True])
def test_npmle_against_direct_maximisation(r, entry):
    X, y = datasets.make_transformation(120, r=3, coef=(4, 6), random_state=1)
    time = np.ceil(stats.rankdata(y["time"]) / 4) + 1
    y = make_target(
        time=time,
        event=y["event"],
        entry=np.minimum(time - 1, np.arange(120) % 4) if entry else None,
    )
    Z, weight = X.to_numpy(), weights_for(y)
    deaths = np.array([weight[y["event"] & (time == t)].sum() for t in np.unique(time[y["event"]])])
    q = 2 + (r == "auto")

    def loss(t):
        return -literal.full_likelihood(Z, y, t[:2], t[q:], abs(t[2]) if r == "auto" else r, weight)

    start = np.append(np.ones(q), np.full(len(deaths), -4.0))
    direct = optimize.minimize(loss, start, jac=lambda t: differences(loss, t), tol=1e-8)
    direct.x[2:q] = np.abs(direct.x[2:q])
    model = TransformationModel(r=r, method="npmle").fit(Z, y, weight)
    assert_allclose(model.summary()["coef"], direct.x[:q], atol=1e-5)
    assert_allclose(model.log_likelihood_, -direct.fun + deaths @ (1 - np.log(deaths)), rtol=1e-10)
    assert_allclose(model.aic_, -2 * model.log_likelihood_ + 2 * q)
    covariance = np.linalg.inv(second_differences(loss, direct.x))
    assert_allclose(model.covariance_, covariance[:q, :q], rtol=1e-3)

    def log_hazard(t):
        x = Z[0] @ t[:2] + np.log(np.exp(t[q : q + 4]).sum())
        return np.log(literal.hazards(t[2] if r == "auto" else r)[0](x))

    gradient = differences(log_hazard, direct.x)
    ends = log_hazard(direct.x) + np.array([1, -1]) * 1.959964 * np.sqrt(
        gradient @ covariance @ gradient
    )
    interval = model.predict_survival_interval(Z[:1], np.unique(time[y["event"]])[3])
    assert_allclose(np.log(-np.log(np.ravel(interval))), ends, atol=1e-3)


def test_interval_for_r():
    X, y = datasets.make_transformation(600, coef=(2, 3), random_state=0)
    model = TransformationModel(r="auto", method="npmle").fit(X, y)
    assert tuple(model.summary().loc["r", ["low", "high"]]) == model.r_interval_
    for level in (0.8, 0.95):
        for end in model.summary(level).loc["r", ["low", "high"]]:
            held = TransformationModel(r=end, method="npmle").fit(X, y)
            drop = 2 * (model.log_likelihood_ - held.log_likelihood_)
            assert_allclose(drop, stats.chi2.ppf(level, 1), rtol=1e-3)


def test_warns_of_heavy_ties_and_late_entry():
    X, y = datasets.make_transformation(500, coef=(2, 3), random_state=0)
    rounded = make_target(time=np.ceil(stats.rankdata(y["time"]) / 10), event=y["event"])
    with pytest.warns(AssumptionWarning, match="pulls r"):
        TransformationModel(r="auto", method="npmle").fit(X, rounded)
    late = y["time"] > 0.05
    entered = make_target(
        time=y["time"][late], event=y["event"][late], entry=np.full(late.sum(), 0.05)
    )
    with pytest.warns(AssumptionWarning, match="before time 0.05"):
        TransformationModel().fit(X[late], entered)


def test_r_on_its_bound():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1))
    y = make_target(time=rng.random(300) * np.exp(-X[:, 0]), event=np.ones(300))  # ratios that grow
    with pytest.warns(BoundaryWarning, match="r ended"):
        model = TransformationModel(r="auto", method="npmle").fit(X, y)
    assert model.r_ == model.r_interval_.low == 0 < model.r_interval_.high and np.isnan(model.r_se_)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"r": -1}, "r must"),
        ({"r": "auto"}, "npmle"),
        ({"method": "npmle", "error": "normal", "r": "auto"}, "odds-rate"),
        ({"error": "t"}, "error"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        TransformationModel(**options).fit(*simulate(30))


class TestEmpiricalLikelihood:
    X, y = simulate(60, ties=True, entry=True)
    X = X[["a", "b"]]
    Z = X.to_numpy()
    model = TransformationModel().fit(X, y)
    fit = model, X, y

    def ratio(self, coef):
        return literal.empirical_ratio(
            literal.Equations(self.Z, self.y, np.array(coef), 1.0).row_scores
        )

    def test_whole_vector_and_profile(self):
        value = self.model.coef_ + [0.3, -0.2]
        whole = empirical_likelihood_test(*self.fit, value)
        assert_allclose(
            [whole.statistic, whole.pvalue],
            [r := self.ratio(value), stats.chi2.sf(r, 2)],
            rtol=1e-7,
        )
        assert empirical_likelihood_test(*self.fit, self.model.coef_).statistic < 1e-12
        direct = optimize.minimize_scalar(
            lambda b: self.ratio([value[0], b]), bounds=self.model.coef_[1] + [-0.3, 0.3]
        )
        part = empirical_likelihood_test(*self.fit, value[0], columns="a")
        assert_allclose([part.statistic, part.df], [direct.fun, 1], rtol=1e-6)
        wald = empirical_likelihood_test(*self.fit, 0, columns="b", method="wald")
        assert_allclose(wald.pvalue, self.model.summary().loc["b", "pvalue"])

    def test_outside_the_hull(self):
        X, y = np.arange(6.0)[:, None], make_target(time=[2, 1, 4, 3, 6, 5], event=np.ones(6))
        X = np.column_stack([X, [0, 1, 1, 0, 0, 1]])
        result = empirical_likelihood_test(TransformationModel().fit(X, y), X, y, [8, -30])
        assert result.statistic == np.inf and result.pvalue == 0

    def test_intervals_and_region(self):
        for name, ends in empirical_likelihood_interval(*self.fit, confidence_level=0.9).iterrows():
            for end in ends:
                assert_allclose(
                    empirical_likelihood_test(*self.fit, end, columns=name).pvalue, 0.1, atol=1e-4
                )
        region = empirical_likelihood_region(*self.fit, ["b", "a"], n_points=5)
        assert_allclose(
            [self.ratio(point[::-1]) for point in region.boundary],
            stats.chi2.ppf(0.95, 2),
            rtol=1e-3,
        )

    def test_lu_and_liang(self):
        value = self.model.coef_ + [0.3, -0.2]
        slow = literal.Equations(self.Z, self.y, value, 1.0)
        statistic = literal.empirical_ratio(self.Z * slow.dM.sum(axis=1)[:, None])
        plain = (self.Z.T * slow.steps.sum(axis=1)) @ self.Z
        first, second = np.linalg.eigvals(np.linalg.solve(plain, slow.variance)).real

        def tail(u):
            return 2 * stats.norm.pdf(u) * stats.chi2.sf((statistic - second * u**2) / first, 1)

        found = empirical_likelihood_test(*self.fit, value, method="lu-liang")
        assert_allclose(
            [found.statistic, found.pvalue], [statistic, integrate.quad(tail, 0, 9)[0]], rtol=1e-5
        )

    def test_clusters(self):
        cluster, value = np.arange(60) // 2, self.model.coef_ + [0.3, -0.2]
        model = TransformationModel().fit(self.X, self.y, cluster=cluster)
        sums = (
            literal.Equations(self.Z, self.y, value, 1.0).row_scores.reshape(30, 2, 2).sum(axis=1)
        )
        found = empirical_likelihood_test(model, self.X, self.y, value, cluster=cluster)
        assert_allclose(found.statistic, literal.empirical_ratio(sums), rtol=1e-7)

    @quiet
    def test_refusals(self):
        with pytest.raises(InputError, match="npmle"):
            empirical_likelihood_test(
                TransformationModel(method="npmle").fit(self.X, self.y), self.X, self.y, 0
            )
        with pytest.raises(InputError, match="one for each"):
            empirical_likelihood_test(*self.fit, [1, 2, 3])
        with pytest.raises(InputError, match="two coefficients"):
            empirical_likelihood_region(*self.fit, ["a"])


@pytest.mark.parametrize("error", ["odds-rate", "normal"])
def test_large_data_take_the_same_answer_from_a_rough_start(error, monkeypatch):
    frame, target = simulate(400, entry=True, strata=True)
    exact = TransformationModel(error=error, strata="s").fit(frame, target)
    monkeypatch.setattr("sksurvtrans._likelihoods.transformation.roots._LARGE", 0)
    found = TransformationModel(error=error, strata="s").fit(frame, target)
    assert_allclose(found.summary()[["coef", "se"]], exact.summary()[["coef", "se"]], atol=1e-9)


def test_the_robust_interval_for_r_ignores_the_weights_unit_and_copies_within_clusters():
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(200, 1)), rng.uniform(0.5, 1.5, 200)
    time = np.expm1(rng.exponential(size=200)) * np.exp(-2 * X[:, 0])
    y, model = (
        make_target(time=time, event=time < 20),
        TransformationModel(r="auto", method="npmle"),
    )
    expected = model.set_params(robust=True).fit(X, y, sample_weight=weight).r_interval_
    assert 0 < expected.low < 1 < expected.high < 5
    for unit in (0.01, 100):
        assert_allclose(model.fit(X, y, sample_weight=unit * weight).r_interval_, expected, 1e-6)
    rows = np.repeat(np.arange(200), 8)
    model.fit(X[rows], y[rows], sample_weight=weight[rows], cluster=rows)
    assert_allclose(
        model.r_interval_, expected, 1e-3
    )  # the profile is interpolated on another grid


def test_an_r_that_the_error_does_not_have_draws_a_warning():
    X = np.random.default_rng(0).normal(size=(80, 1))
    y = make_target(time=np.arange(1.0, 81), event=np.ones(80, dtype=bool))
    with pytest.warns(SurvivalWarning, match="r=3 has no effect"):
        model = TransformationModel(error="normal", r=3).fit(X, y)
    assert model.coef_ == TransformationModel(error="normal").fit(X, y).coef_
