"""The checks of fits that have no martingale residuals: to intervals, and with exact ties."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from sksurvtrans import CoxPH, TransformationModel, make_interval_target, make_target
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans.diagnostics import check_model, mend
from sksurvtrans.diagnostics._scores.likelihood import LikelihoodScores
from sksurvtrans.terms import Auto, Interaction, Spline, Varying

from ..helpers import quiet

VISITS = np.array([0.0, 0.3, 0.8, 2.0, np.inf])


def drawn(fault, n, r=0.0):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(g=rng.random(n) < 0.5)
    a, b, g = X.to_numpy(dtype=float).T
    eta = 0.3 * a + 0.8 * b - 0.4 * g + {"u": 0.4 * a**2, "product": 0.9 * a * g}.get(fault, 0)
    draw = rng.exponential(size=n)
    time = (np.expm1(r * draw) / r if r else draw) * np.exp(-eta)
    return X, time ** np.where((g > 0) & (fault == "crossing"), 0.5, 1.0)


def seen_at_visits(time):
    place = np.searchsorted(VISITS, time)
    return make_interval_target(lower=VISITS[place - 1], upper=VISITS[place])


def npmle(r=0.0):
    return TransformationModel(r=r, method="npmle")


def score_statistic(function, theta, step=1e-3):
    """By finite differences."""
    moves = step * np.eye(len(theta))

    def gradient(at):
        return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)

    hessian = [(gradient(theta + move) - gradient(theta - move)) / (2 * step) for move in moves]
    return -gradient(theta) @ np.linalg.solve(hessian, gradient(theta))


@pytest.mark.parametrize("r", [0.0, 1.0, "auto"])
@pytest.mark.parametrize("kind", ["added", "trends"])
def test_scores_against_the_likelihood_written_out(r, kind):
    X, time = drawn("none", 900, r=1.0)
    y, place, values = seen_at_visits(time), np.searchsorted(VISITS, time), X.to_numpy(dtype=float)
    values, column = values - values.mean(axis=0), X["a"].to_numpy() ** 2 - 1

    def survival(at, theta):
        rate = theta[6] if r == "auto" else r
        return (1 + rate * np.exp(at)) ** (-1 / rate) if rate else np.exp(-np.exp(at))

    def log_likelihood(theta, shift=0.0):
        curves = survival(theta[:3] + (values @ theta[3:6])[:, None] + shift, theta)
        mass = -np.diff(curves, prepend=1.0, append=0.0, axis=1)
        return np.log(np.maximum(mass[np.arange(len(y)), place - 1], 1e-300)).sum()

    start = [-1, 0, 1, 0, 0, 0] + [1.0] * (r == "auto")
    theta = optimize.minimize(lambda theta: -log_likelihood(theta), start).x

    def alternative(v):
        shape = 1 - survival(theta[:3], theta) if kind == "trends" else np.ones(3)
        return log_likelihood(v[:-1], v[-1] * np.outer(column, shape))

    expected = score_statistic(alternative, np.append(theta, 0))

    fit = restore(npmle(r).fit(X, y), X, y, None, None, ANY_LIKELIHOOD, "test")
    score = getattr(LikelihoodScores(fit), kind)(column[fit.sample.rows, None])
    assert_allclose(score.value[0] ** 2 / score.expected[0, 0], expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    "fault, r, change",
    [
        ("u", 0.0, "add Spline('a')"),
        ("product", 0.0, f"add {Interaction('a', 'g')!r}"),
        ("crossing", 0.0, "stratify on 'g'"),
        ("none", 3.0, "let the data choose r"),
    ],
)
def test_a_fit_to_intervals_is_mended(fault, r, change):
    X, time = drawn(fault, 3000 if r else 1000, r)
    y = seen_at_visits(time)
    result = mend(npmle().fit(X, y), X, y, max_steps=1)
    assert result.steps["change"][0].startswith(change)
    assert result.checks["adjusted_pvalue"].min() > 0.01


@pytest.mark.parametrize("r", [1.0, "auto"])
def test_a_smooth_fit_to_exact_times_is_checked_as_one_to_intervals(r):
    X, time = drawn("u", 300, r=1.0)
    event = np.arange(300) % 4 > 0
    model, tables = npmle(r).set_params(terms=[Spline("a")], strata="g"), []
    for y in (
        make_target(time=time, event=event),
        make_interval_target(lower=time, upper=np.where(event, time, np.inf)),
    ):
        tables.append(check_model(model.fit(X, y), X, y))
    assert {"constant effect", "functional form", "link"} < set(tables[0]["check"])
    assert_allclose(*(table["statistic"] for table in tables), rtol=0.01)


@pytest.mark.parametrize("model", [npmle(1.0), CoxPH()], ids=repr)
def test_a_fit_with_automatic_terms_is_mended(model):
    X, time = drawn("product", 600, r=getattr(model, "r", 0.0))
    y, auto = make_target(time=time, event=np.ones(600, bool)), Auto(interactions=False)
    result = mend(model.set_params(terms=[auto]).fit(X, y), X, y, max_steps=1)
    assert result.model.terms == [auto, Interaction("a", "g")]


def test_with_exact_times_the_score_of_a_trend_has_the_variance_that_it_claims():
    ratios = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, time = rng.normal(size=(400, 1)), rng.exponential(size=400)
        y = make_target(time=time, event=np.ones(400, bool))
        fit = restore(npmle().fit(X, y), X, y, None, None, ANY_LIKELIHOOD, "test")
        score = LikelihoodScores(fit).trends(X[fit.sample.rows])
        ratios.append(score.observed[0, 0] / score.expected[0, 0])
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


def test_weights_count_rows_and_sampling_weights_have_no_scale():
    X, time = drawn("u", 200)
    y, weight = seen_at_visits(time), 1 + np.arange(200) % 3
    rows = np.repeat(np.arange(200), weight)

    def statistics(X, y, **data):
        table = check_model(npmle().fit(X, y, **data), X, y, **data)
        return table.query("check == 'constant effect'")["statistic"]

    assert_allclose(statistics(X, y, sample_weight=weight), statistics(X.iloc[rows], y[rows]), 1e-5)
    scaled = [{"sample_weight": k * weight, "cluster": np.arange(200) // 2} for k in (0.7, 30.1)]
    assert_allclose(*(statistics(X, y, **data) for data in scaled), rtol=1e-4)


@quiet
def test_a_fit_with_exact_ties_is_mended():
    X, time = drawn("u", 400)
    y = make_target(time=np.minimum(np.ceil(time * 8), 12), event=time < 1.5)
    result = mend(CoxPH(ties="exact").fit(X, y), X, y)
    assert result.model.terms == [Spline("a")] and result.model.ties == "exact"
    assert "constant effect" in set(result.checks["check"])


@pytest.mark.parametrize("terms", [[], [Varying("b", breaks=[0.35])]], ids=str)
def test_with_exact_ties_a_trend_s_score_is_that_of_a_column_on_split_rows(terms):
    X, time = drawn("crossing", 150)
    time = np.ceil(10 * np.minimum(time, 2.05)) / 10
    y = make_target(time=time, event=time < 2.05)
    model, g = CoxPH(ties="exact", terms=terms), X["g"].to_numpy(dtype=float)
    fit = restore(model.fit(X, y), X, y, None, None, ANY_LIKELIHOOD, "test")
    found = LikelihoodScores(fit).trends(g[fit.sample.rows, None])

    events = np.sort(time[y["event"]])
    cuts = np.unique(np.quantile(events, np.arange(1, 5) / 5, method="inverted_cdf"))
    ends = np.append(cuts, np.inf)
    passed = np.append(0, np.searchsorted(events, ends, side="right") / len(events))
    row, period = np.nonzero(time[:, None] > np.append(0, cuts))
    spans = make_target(
        entry=np.append(0, cuts)[period],
        time=np.minimum(time[row], ends[period]),
        event=y["event"][row] & (time[row] <= ends[period]),
    )
    split = X.iloc[row].reset_index(drop=True)
    fit = restore(model.fit(split, spans), split, spans, None, None, ANY_LIKELIHOOD, "test")
    column = g[row] * (passed[period] + passed[period + 1]) / 2
    expected = LikelihoodScores(fit).added(column[fit.sample.rows, None])
    assert_allclose(found.value, expected.value, rtol=1e-6)
    assert_allclose(found.expected, expected.expected, rtol=1e-6)


def test_with_exact_ties_crossing_hazards_get_a_time_varying_effect():
    X, time = drawn("crossing", 500)
    y = make_target(time=np.ceil(50 * time) / 50, event=np.ones(500, dtype=bool))
    checks = check_model(CoxPH(ties="exact").fit(X, y), X, y)
    assert checks.loc[0, "failed"] and checks.loc[0, "remedy"].terms == [Varying("g")]
