"""The tests of Marzec and Marzec."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, stats
from sksurv.datasets import load_cgvhd

from sksurvtrans import BoxCoxPH, CoxPH, SplineLinkPH, datasets, make_target
from sksurvtrans._analysis.fitted import PARTIAL, restore_unpenalised
from sksurvtrans._numerics.limit_distributions import brownian_sf
from sksurvtrans.diagnostics import martingale_test, multistate_test
from sksurvtrans.diagnostics._martingale import khmaladze
from sksurvtrans.diagnostics._martingale.process import MartingaleProcess
from sksurvtrans.diagnostics._martingale.single import read_specification
from sksurvtrans.exceptions import InputError, SurvivalWarning

from .. import literal
from ..helpers import quiet, reference_data, simulate, weights_for

X, y = simulate(70, ties=True, entry=True, strata=True)
WEIGHT, TIMES = weights_for(y), np.unique(y["time"][y["event"]])
OMITTED = np.random.default_rng(5).normal(size=70) + X["b"].to_numpy()
AT_RISK = np.array([WEIGHT @ literal.at_risk(y, time) for time in TIMES])
MODEL = BoxCoxPH(columns="a", lambda_prior=(-5, 5), strata="s", ties="efron").fit(X, y, WEIGHT)
JACOBIAN = np.column_stack(
    [literal.box_cox_jacobian(X["a"].to_numpy(), MODEL.coef_[0], MODEL.lambda_[0]), X[["b", "c"]]]
)
TERMS = literal.terms(y, MODEL.predict(X), WEIGHT, X["s"], "efron")


def run(**options):
    return martingale_test(MODEL, X, y, sample_weight=WEIGHT, **options)


def by_time(quantity):
    return np.array([sum(quantity(term) for term in TERMS if term.time == time) for time in TIMES])


def slow(phi, L):
    """The steps of psi, A and B, and gamma, for a function ``phi(t)`` and L by time."""
    psi = L * by_time(lambda t: t.residual @ phi(t.time))
    A = L**2 * by_time(lambda t: t.covariance(phi(t.time), phi(t.time)))
    B = L[:, None] * by_time(lambda t: t.covariance(phi(t.time), JACOBIAN))
    U, sigma = (
        by_time(lambda t: t.residual @ JACOBIAN),
        by_time(lambda t: t.covariance(JACOBIAN, JACOBIAN)),
    )
    varying = [
        U[k:].sum(0) @ np.linalg.pinv(sigma[k:].sum(0), 1e-12) @ B[k] for k in range(len(TIMES))
    ]
    return psi, A, B, np.cumsum(psi - varying), np.linalg.inv(sigma.sum(0))


@pytest.mark.parametrize(
    "options, phi, L",
    [
        ({"phi": "b"}, lambda t: X["b"].to_numpy(), (AT_RISK - WEIGHT[y["time"].argmax()]) ** 2),
        ({"phi": "a", "time_weight": "gehan"}, lambda t: JACOBIAN[:, 0], AT_RISK),
        ({"phi": OMITTED}, lambda t: OMITTED, 1 + 0 * TIMES),
        (
            {"phi": OMITTED > 2, "time_weight": np.cos, "until": 2},
            lambda t: 1.0 * (OMITTED > 2),
            np.cos(TIMES) * (TIMES <= 2),
        ),
        (
            {"phi": lambda X, t: X["b"] ** (1 / (1 + t))},
            lambda t: X["b"].to_numpy() ** (1 / (1 + t)),
            1 + 0 * TIMES,
        ),
    ],
)
def test_against_the_formulas(options, phi, L):
    psi, A, B, gamma, inverse = slow(phi, L)
    gamma, clock = gamma / np.sqrt(A.sum()), A / A.sum()
    for name, value in [
        ("ks", np.abs(gamma).max()),
        ("absolute", np.abs(gamma) @ clock),
        ("squared", gamma**2 @ clock),
    ]:
        result = run(statistic=name, **options)
        assert_allclose(
            [result.statistic, result.pvalue], [value, brownian_sf(value, name)], rtol=1e-5
        )
    assert_allclose(next(iter(result.paths.values())).observed, gamma, atol=1e-5)
    chi2 = psi.sum() ** 2 / (A.sum() - B.sum(0) @ inverse @ B.sum(0))
    paper = run(method="chi2", **options)
    assert_allclose(paper.pvalue, stats.chi2.sf(chi2, 1), rtol=1e-6)
    assert run(statistic="squared", small_sample=True, **options).statistic == result.statistic
    assert run(method="chi2", small_sample=True, **options).statistic == paper.statistic

    def parts(column, time):
        return sum(t.dying * t.centred(column).T for t in TERMS if t.time == time) / np.sqrt(WEIGHT)

    own = np.cumsum([w * parts(phi(time), time) for w, time in zip(L, TIMES, strict=True)], axis=0)
    own -= np.cumsum(B, axis=0) @ inverse @ sum(parts(JACOBIAN, time) for time in TIMES)
    suprema = np.abs(own @ np.random.default_rng(0).normal(size=(70, 10000))).max(axis=0) / np.sqrt(
        A.sum()
    )
    result = run(method="multiplier", n_resamples=10000, random_state=1, **options)
    assert_allclose(result.statistic, np.abs(np.cumsum(psi)).max() / np.sqrt(A.sum()), rtol=1e-6)
    assert stats.ks_2samp(suprema, result.null_distribution).statistic < 0.03


def test_the_chi_squared_p_value_takes_a_third_of_its_variance_from_the_events():
    psi, A, B, _, inverse = slow(lambda t: OMITTED, 1 + 0 * TIMES)
    efficient = OMITTED - JACOBIAN @ inverse @ B.sum(0)
    events = 0.0
    for time, stratum in {(t, s) for t, s in zip(y["time"], X["s"], strict=True) if t in TIMES}:
        dying = y["event"] & (y["time"] == time) & (X["s"] == stratum).to_numpy()
        if means := [t.chance @ efficient for t in TERMS if t.dying[dying].any()]:
            events += WEIGHT[dying] @ (efficient[dying] - np.mean(means)) ** 2
    variance = (2 * (A.sum() - B.sum(0) @ inverse @ B.sum(0)) + events) / 3
    found = run(phi=OMITTED, method="chi2", small_sample=True)
    assert_allclose(found.pvalue, stats.chi2.sf(psi.sum() ** 2 / variance, 1), rtol=1e-6)
    assert_allclose(found.table["pvalue"], found.pvalue)


def test_the_bias_of_the_transformation_against_its_formula(monkeypatch):
    monkeypatch.setattr(khmaladze, "_GROWTH", 1.0)  # anew at every time
    _, A, B, gamma, _ = slow(lambda t: OMITTED, 1 + 0 * TIMES)
    hazard = by_time(lambda t: t.dying.sum() * t.chance) / WEIGHT
    moved = by_time(lambda t: t.dying.sum() * (t.chance / WEIGHT)[:, None] * t.centred(JACOBIAN))
    sigma, steps = by_time(lambda t: t.covariance(JACOBIAN, JACOBIAN)), np.zeros(len(TIMES))
    for k in range(len(TIMES)):
        inverse = np.linalg.pinv(sigma[k:].sum(0), 1e-12)
        for i in np.flatnonzero(hazard[k:].sum(0)):
            x, own = moved[k:, i].sum(0) / hazard[k:, i].sum(), hazard[k:, i]
            pairs = np.triu(np.outer(own, own), 1).sum()
            steps[k] += WEIGHT[i] * pairs * (x @ inverse @ x) * (B[k] @ inverse @ x)
    largest = np.abs(gamma + 1.5 * np.cumsum(steps)).max() / np.sqrt(A.sum())
    assert_allclose(
        run(phi=OMITTED, small_sample=True).pvalue, brownian_sf(largest, "ks"), rtol=1e-5
    )


def test_a_skewed_columns_path_is_biased_and_the_correction_moves_it_back():
    rng, ends = np.random.default_rng(0), []
    for x in rng.exponential(size=(150, 40, 1)):
        y = make_target(time=rng.exponential(size=40), event=np.ones(40, dtype=bool))
        fit = restore_unpenalised(CoxPH().fit(x, y), x, y, None, None, PARTIAL, "")
        spec = read_specification(x, "constant", "ks", 2, None, None, "khmaladze", True)
        [(path, bias)] = MartingaleProcess(fit, spec, "").transformed()
        ends.append([path[-1], path[-1] - bias[-1]])
    plain, corrected = np.mean(ends, axis=0) * np.sqrt(len(ends))  # in standard errors
    assert plain < -3 and abs(corrected) < abs(plain) - 2


def test_several_components():
    result = run()
    singles = [run(phi=name) for name in "abc"]
    assert_allclose(result.table["statistic"], [single.statistic for single in singles])
    assert_allclose(result.pvalue, 1 - (1 - min(single.pvalue for single in singles)) ** 3)
    summed = run(phi=["b", "c"], time_weight=lambda t: np.column_stack([t**0, 0 * t]))
    assert_allclose(summed.statistic, run(phi="b", time_weight="constant").statistic, rtol=1e-5)
    given = run(phi=X[["b", "c"]], time_weight=lambda t: np.column_stack([t, 2 * t]))
    assert_allclose(
        given.statistic, run(phi=X["b"] + 2 * X["c"], time_weight=lambda t: t).statistic
    )
    chosen = run(phi=["b", "c"], time_weight=lambda t: np.column_stack([t, 2 * t]))
    assert_allclose(chosen.statistic, given.statistic, rtol=1e-6)
    assert run(method="chi2").df == 3


def test_optimal_weights():
    X, y = simulate(60)
    model, Z = CoxPH().fit(X, y), X.to_numpy()
    phi, direction = X["b"].to_numpy() ** 2, np.log(X["b"].to_numpy())
    terms, until = literal.terms(y, model.predict(X)), np.median(y["time"])
    times = np.array([term.time for term in terms])

    def covariances(first, second):
        return np.array([term.covariance(first, second) for term in terms])

    eta, gamma, sigma = covariances(phi, phi), covariances(phi, Z), covariances(Z, Z)
    # Maximising a ratio of quadratic forms directly, with a free weight at each time.
    inverse, inside = np.linalg.inv(sigma.sum(0)), times <= until
    variance = (np.diag(eta) - gamma @ inverse @ gamma.T)[np.ix_(inside, inside)]
    shift = (covariances(phi, direction) - gamma @ inverse @ covariances(Z, direction).sum(0))[
        inside
    ]
    best = np.append(np.linalg.solve(variance, shift), np.zeros((~inside).sum()))
    options = {"phi": phi, "method": "chi2", "until": until}
    found = martingale_test(model, X, y, time_weight="pitman", alternative=direction, **options)
    assert_allclose(
        found.statistic,
        martingale_test(model, X, y, time_weight=lambda t: best, **options).statistic,
    )

    true = literal.terms(y, direction)
    gap = np.array([a.chance - b.chance for a, b in zip(true, terms, strict=True)])
    varying = [
        gap[k] @ phi - gap[k:].sum(0) @ Z @ np.linalg.pinv(sigma[k:].sum(0)) @ gamma[k]
        for k in np.flatnonzero(inside)
    ]
    best = np.append(varying / eta[inside], np.zeros((~inside).sum()))
    found = martingale_test(
        model, X, y, phi=phi, time_weight="bahadur", alternative=direction, until=until
    )
    assert_allclose(
        found.statistic,
        martingale_test(model, X, y, phi=phi, time_weight=lambda t: best).statistic,
        rtol=1e-6,
    )


def test_motion_and_bridge():
    X, y = simulate()
    X = X[["b"]]
    model = CoxPH().fit(X, y)
    scores = np.cumsum([term.residual @ X["b"] for term in literal.terms(y, model.predict(X))])
    bridge = martingale_test(model, X, y, method="bridge")
    assert_allclose(bridge.pvalue, stats.kstwobign.sf(np.abs(scores).max() * model.coef_se_[0]))
    arm = np.arange(150) % 2 == 0
    motion = martingale_test(model, X, y, phi=arm, method="motion")
    simulated = martingale_test(model, X, y, phi=arm, method="multiplier", random_state=0)
    assert motion.statistic == pytest.approx(simulated.statistic)
    assert motion.pvalue == pytest.approx(simulated.pvalue, abs=0.08)
    with pytest.warns(SurvivalWarning, match="unrelated"):
        martingale_test(model, X, y, method="motion")


@quiet
def test_partition_and_robust_weight():
    X, y = simulate(200)
    model, kept = CoxPH().fit(X, y), (X["b"] < 3.5).to_numpy()

    def alone(rows, columns):
        return martingale_test(CoxPH().fit(X[rows][columns], y[rows]), X[rows][columns], y[rows])

    robust = martingale_test(model, X, y, robust_weight=lambda X: X["b"] < 3.5)
    assert_allclose(robust.table, alone(kept, ["a", "b", "c"]).table)
    parts = martingale_test(model, X, y, partition="c", robust_weight=kept)
    largest = max(alone(kept & (X["c"] == k).to_numpy(), ["a", "b"]).statistic for k in (0, 1))
    assert_allclose(
        [parts.statistic, parts.pvalue], [largest, 1 - (1 - brownian_sf(largest, "ks")) ** 4]
    )
    with pytest.raises(InputError, match=r"part False.*no events"):
        martingale_test(model, X, y, partition=y["event"])


def test_competing_risks():
    X, outcome = load_cgvhd()
    X, fits = X[["age"]], {}
    for cause in (1, 2):
        y = make_target(time=outcome["ftime"], event=outcome["status"], event_value=cause)
        fits[cause] = CoxPH().fit(X, y), X, y
    singles = [martingale_test(*fit, statistic="squared").pvalue for fit in fits.values()]
    assert_allclose(multistate_test(fits, statistic="squared").pvalue, 1 - (1 - min(singles)) ** 2)


def test_a_function_of_time_on_many_times_is_held_over_periods():
    X, y = simulate(1200)
    model = CoxPH().fit(X, y)
    stepped = martingale_test(model, X, y, phi=lambda X, t: X["a"] ** 2 * np.exp(-t))
    exact = martingale_test(model, X, y, phi=X["a"] ** 2, time_weight=lambda t: np.exp(-t))
    assert_allclose(stepped.statistic, exact.statistic, rtol=0.03)


def test_stanford():
    data = reference_data("stanford2.csv")
    X, y = data[["age"]], make_target(time=data["time"], event=data["status"])
    fit = CoxPH().fit(X, y), X, y
    found = [martingale_test(*fit, statistic=s).pvalue for s in ("ks", "absolute")]
    assert_allclose(found, [0.033, 0.006], atol=5e-4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "bridge"}, "one parameter"),
        ({"method": "chi2", "time_weight": "constant"}, "end at 0"),
        ({"method": "chi2", "statistic": "squared"}, "statistic"),
        ({"phi": np.ones(70)}, "does not vary"),
        ({"phi": np.ones(9)}, "phi has 9 rows"),
        ({"phi": "nope"}, "'nope'"),
        ({"time_weight": "pitman"}, "alternative"),
        ({"alternative": OMITTED}, "alternative"),
        ({"power": 1}, "power"),
        ({"small_sample": "yes"}, "small_sample"),
        ({"small_sample": True, "method": "multiplier"}, "small_sample"),
        ({"time_weight": lambda t: 1.0}, "each time"),
        ({"robust_weight": OMITTED}, "true or false"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_clusters_need_multipliers():
    model = CoxPH(strata="s", robust=True).fit(X, y)
    with pytest.raises(InputError, match=r"cluster=.*multiplier"):
        martingale_test(model, X, y)
    assert 0 < martingale_test(model, X, y, method="multiplier", n_resamples=99).pvalue <= 1


@quiet
def test_a_link_that_dives_for_censored_rows_can_be_tested():
    X, y = datasets.make_spline_link(200, random_state=np.random.default_rng(6))
    model = SplineLinkPH(n_knots=5, n_init=1).fit(X, y)
    assert np.ptp(model.predict(X)) > 1e4
    result = martingale_test(model, X, y)
    assert list(result.table.index) == list(X.columns)
    assert result.pvalue > 0.001


@quiet
def test_spline_link_against_the_formula_with_three_events_added():
    X, y = datasets.make_spline_link(120, censoring=0.1, random_state=0)
    model = SplineLinkPH(n_knots=3, n_init=2).fit(X, y)
    index, knots = model.predict_index(X), np.sort(model.knots_)
    slope = (model.link(index + 1e-6) - model.link(index - 1e-6)) / 2e-6
    line = np.column_stack([np.ones(len(y)), index])
    across = X.to_numpy() - line @ np.linalg.lstsq(line, X.to_numpy())[0]
    cubics = interpolate.BSpline(np.pad(knots, 3, "edge"), np.eye(5), 3)(index)
    jacobian = np.column_stack([slope[:, None] * across[:, 1:], cubics[:, 1:]])
    phi, terms = np.random.default_rng(0).normal(size=len(y)), literal.terms(y, model.predict(X))
    U = np.array([term.residual @ jacobian for term in terms])
    sigma = np.array([term.covariance(jacobian, jacobian) for term in terms])
    added = 3 * sigma.mean(axis=0)
    steps = [
        term.residual @ phi
        - term.covariance(phi, jacobian) @ np.linalg.solve(sigma[k:].sum(0) + added, U[k:].sum(0))
        for k, term in enumerate(terms)
    ]
    gamma = np.cumsum(steps) / np.sqrt(sum(term.covariance(phi, phi) for term in terms))
    assert_allclose(martingale_test(model, X, y, phi=phi).paths["phi"].observed, gamma, atol=1e-5)
