"""``Varying`` with exact ties; and why a link other than the identity refuses it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import (
    CauseSpecific,
    CoxPH,
    RelativeRiskPH,
    SplineLinkPH,
    diagnostics,
    inference,
    make_competing_target,
    make_target,
)
from sksurvtrans.exceptions import InputError
from sksurvtrans.metrics import partial_likelihood_scorer
from sksurvtrans.terms import Auto, Power, Varying

from ..helpers import differences, quiet, second_differences, simulate, weights_for
from ..reference.exact_varying import ANSWERS
from ..reference.grouped import periods

pytestmark = quiet
R = json.loads(ANSWERS.read_text())
TIMES = [0.5, 1.0, 2.5]


def split_at_1(X, y, column):
    """Rows cut at the time 1, with a copy of the column for each period."""
    later = np.flatnonzero(y["time"] > 1)
    subject = np.append(np.arange(len(y)), later)
    late = np.arange(len(subject)) >= len(y)
    target = make_target(
        entry=1.0 * late,
        time=np.append(np.minimum(y["time"], 1), y["time"][later]),
        event=np.append(y["event"] & (y["time"] <= 1), y["event"][later]),
        subject=subject,
    )
    rows = X.iloc[subject].reset_index(drop=True)
    values = rows.pop(column)
    rows.insert(0, "late", values * late)
    rows.insert(0, "early", values * ~late)
    return rows, target


@pytest.mark.parametrize("form", ["breaks", "function"])
@pytest.mark.parametrize("name", R)
def test_exact_ties_against_r(name, form):
    data = periods(name)
    entry = data["entry"] if name == "intervals" else None
    y = make_target(time=data["time"], event=data["event"], entry=entry)
    term = Varying("x1", **{form: [2, 4] if form == "breaks" else np.log1p})
    model = CoxPH(ties="exact", strata="s", terms=[term]).fit(data[["x1", "x2", "f", "s"]], y)
    assert_allclose(model.coef_, R[name][form]["coef"], rtol=1e-6)
    assert_allclose(model.coef_se_, R[name][form]["se"], rtol=1e-7)
    assert_allclose(model.log_likelihood_, R[name][form]["log_likelihood"], rtol=1e-10)


@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize("options", [{"breaks": [1]}, {"function": np.sqrt}])
def test_exact_ties_against_the_sum_over_sets(entry, options):
    """The sum over all sets of a size is a coefficient of the product of ``1 + risk * z``."""
    X, y = simulate(80, ties=True, entry=entry, strata=True)
    weight, start = weights_for(y).astype(int), y["entry"] if entry else -1
    a, b, stratum = X["a"].to_numpy(), X["b"].to_numpy(), X["s"].to_numpy()

    def literal(v):
        total = 0.0
        for s, t in set(zip(stratum[y["event"]], y["time"][y["event"]], strict=True)):
            slope = v[1 + (t > 1)] if "breaks" in options else v[1] + v[2] * np.sqrt(t)
            eta = v[0] * (a ** v[3] - 1) / v[3] + slope * b
            at_risk = weight * ((stratum == s) & (start < t) & (y["time"] >= t))
            dying = at_risk * (y["event"] & (y["time"] == t))
            total += dying @ eta - np.log(np.poly(-np.exp(np.repeat(eta, at_risk)))[dying.sum()])
        return total

    terms = [Power("a", prior=(-9, 9)), Varying("b", **options)]
    model = CoxPH(ties="exact", strata="s", terms=terms).fit(X[["a", "b", "s"]], y, weight)
    found = np.append(model.coef_, model.lambda_)
    assert_allclose(model.log_likelihood_, literal(found))
    assert_allclose(differences(literal, found), 0, atol=1e-5)
    information = -second_differences(literal, found, 1e-4)
    assert_allclose(np.linalg.inv(model.covariance_), information, rtol=1e-3, atol=1e-3)


@pytest.fixture(scope="module")
def exact():
    """A stored fit by periods, and the same fit to rows that are split by hand."""
    X, y = simulate(200, ties=True)
    X = X[["c", "a", "b"]]
    model = CoxPH(ties="exact", terms=[Varying("c", breaks=[1])]).fit(X, y)
    rows, target = split_at_1(X, y, "c")
    split = CoxPH(ties="exact").fit(rows, target)
    return (pickle.loads(pickle.dumps(model)), X, y), (split, rows, target)


def test_exact_ties_give_the_curves_and_ratios_of_split_rows(exact):
    (model, X, _), (split, _, _) = exact
    assert_allclose(model.coef_, split.coef_)
    assert_allclose(model.covariance_, split.covariance_)
    row = X[:1].assign(c=1)
    path = split_at_1(row, make_target(time=[9.0], event=[False]), "c")
    curve = inference.path_survival(split, *path, times=TIMES)
    assert_allclose(model.predict_survival_function(row, times=TIMES)[0], curve["estimate"])
    assert_allclose(model.predict_survival_interval(row, TIMES).low[0], curve["low"])
    ratios = inference.hazard_ratio(model, row, row.assign(c=0), times=[1, 1.1])
    assert_allclose(np.log(ratios["estimate"]), split.coef_[:2])
    assert_allclose(ratios["se"], split.coef_se_[:2])


def test_exact_ties_give_the_tests_and_scores_of_split_rows(exact):
    fit, split = exact
    tests, expected = inference.term_tests(*fit), inference.term_tests(*split)
    assert_allclose(tests.loc[["a", "b", "global"]], expected.loc[["a", "b", "global"]], rtol=1e-6)
    constant = CoxPH(ties="exact").fit(*fit[1:])
    ratio = 2 * (split[0].log_likelihood_ - constant.log_likelihood_)
    assert_allclose(tests.loc["drift(c)", "statistic"], ratio)
    assert_allclose(inference.likelihood_ratio_test(constant, *fit).statistic, ratio)
    assert_allclose(partial_likelihood_scorer(*fit), partial_likelihood_scorer(*split))
    forms = [
        diagnostics.check_model(*data)
        .query("check == 'functional form'")
        .sort_values("term")["statistic"]
        for data in exact
    ]
    assert len(forms[0]) == 2
    assert_allclose(*forms, rtol=1e-6)
    for refused in (diagnostics.schoenfeld_test, diagnostics.residuals):
        with pytest.raises(InputError, match="'exact'"):
            refused(*fit)


def test_exact_ties_within_cause_specific(exact):
    model, X, y = exact[0]
    cause = np.where(y["event"], 1, 2 * (np.arange(len(y)) % 2))
    both = CauseSpecific({1: model, 2: CoxPH()})
    both.fit(X, make_competing_target(time=y["time"], cause=cause))
    assert_allclose(both.estimators_[0].coef_, model.coef_)


@pytest.mark.parametrize("term", [Varying("x"), Auto()], ids=str)
def test_exact_ties_find_a_smooth_change_of_the_odds_ratio(term):
    rng = np.random.default_rng(0)
    x, truth = rng.normal(size=600), np.linspace(1, -1, 8)
    dies = rng.logistic(size=(600, 8)) < np.outer(x, truth) - 2
    y = make_target(time=np.where(dies.any(1), dies.argmax(1) + 1, 8), event=dies.any(1))
    model = CoxPH(ties="exact", terms=[term]).fit(X := pd.DataFrame({"x": x}), y)
    ratios = inference.hazard_ratio(model, X[:1] * 0 + 1, X[:1] * 0, times=np.arange(1, 9))
    assert (np.abs(np.log(ratios["estimate"]) - truth) < 3 * ratios["se"]).all()
    assert ratios["low"].max() > 1 > ratios["high"].min()


def test_too_many_periods_for_exact_ties_are_refused():
    rng = np.random.default_rng(0)
    y = make_target(time=rng.integers(1, 101, 20_000), event=np.ones(20_000, bool))
    with pytest.raises(InputError, match=r"too large for ties='exact'.*a few breaks"):
        CoxPH(ties="exact", terms=[Varying(0)]).fit(rng.normal(size=(20_000, 1)), y)


@pytest.mark.parametrize("model", [RelativeRiskPH(), SplineLinkPH(n_knots=2, n_init=3)], ids=str)
def test_within_a_link_an_effect_by_periods_depends_on_the_reference_category(model):
    """This is the reason that the refusal gives. Cox's model has no such dependence."""
    X, y = simulate(300)
    with pytest.raises(InputError, match="reference category"):
        type(model)(terms=[Varying("c", breaks=[1])]).fit(X, y)
    codings = [split_at_1(own, y, "c") for own in (X, X.assign(c=1 - X["c"]))]
    assert np.ptp([CoxPH().fit(*data).log_likelihood_ for data in codings]) < 1e-8
    assert np.ptp([model.fit(*data).log_likelihood_ for data in codings]) > 1e-2


def test_split_rows_give_the_excess_risk_of_each_period():
    """The way that the refusal names, against a literal likelihood."""
    rng = np.random.default_rng(0)
    X = simulate(400)[0][["a", "c"]]
    dose, c = X["a"].to_numpy(), X["c"].to_numpy()
    time = rng.exponential(1 / (1 + 0.5 * dose + 0.5 * c)) * 3
    y = make_target(time=time, event=time < 4)

    def literal(v):
        risk = 1 + np.outer(np.where(time > 1, v[1], v[0]), dose) + v[2] * c
        totals = (risk * (time >= time[:, None])).sum(axis=1)
        return np.log(risk.diagonal() / totals) @ y["event"]

    model = RelativeRiskPH().fit(*split_at_1(X, y, "a"))
    assert_allclose(model.log_likelihood_, literal(model.coef_))
    assert_allclose(differences(literal, model.coef_), 0, atol=1e-5)
    information = -second_differences(literal, model.coef_)
    assert_allclose(np.linalg.inv(model.covariance_), information, rtol=1e-3, atol=1e-6)
