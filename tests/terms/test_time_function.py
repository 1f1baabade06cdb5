"""``Varying(function=)`` against R's ``tt()``, and against periods where the two must agree."""

import json
import math
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import (
    CauseSpecific,
    CoxPH,
    FineGray,
    ParametricModel,
    TransformationModel,
    config_context,
    diagnostics,
    inference,
    make_competing_target,
    make_target,
)
from sksurvtrans._likelihoods.partial import time_function
from sksurvtrans._risk_sets.sets import RiskSets
from sksurvtrans.exceptions import InputError, MemoryLimitError
from sksurvtrans.metrics._likelihoods import held_out_likelihood
from sksurvtrans.terms import Frailty, Varying, _varying

from ..helpers import quiet
from ..reference.cases import table
from ..reference.given_terms import ANSWERS

pytestmark = quiet
R = json.loads(ANSWERS.read_text())
DATA, COLUMNS = table("gbsg2"), ["x1", "x2", "f", "s"]
X, y = DATA[COLUMNS], make_target(time=DATA["time"], event=DATA["event"])
CAUSES = make_competing_target(time=DATA["time"], cause=DATA["event"] * (1 + (DATA.index % 3 == 0)))
TIMES = [10, 30, 60]


def close(actual, expected):
    assert_allclose(actual, np.array(expected, dtype=float), rtol=1e-6, atol=1e-9)


def late(times):
    return times > 24


@pytest.fixture(params=["kept", "recomputed"])
def _either_way(request, monkeypatch):
    if request.param == "recomputed":
        for name, size in (("_KEPT_FLOATS", 0), ("_BLOCK_FLOATS", 2**9)):
            monkeypatch.setattr(time_function, name, size)


@pytest.fixture(scope="module")
def model():
    return CoxPH(terms=[Varying("x2", function=np.log1p)]).fit(X, y)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("case", ["plain", "strata", "entry", "all"])
def test_against_tt(ties, case):
    entry, strata = case in ("entry", "all"), "s" if case in ("strata", "all") else None
    data = table("intervals") if entry else DATA
    target = make_target(time=data["time"], event=data["event"], entry=data["entry"])
    fit = CoxPH(terms=[Varying("x1", function=np.log1p)], ties=ties, strata=strata)
    weight = None if case == "plain" else data["w"]
    fit.fit(data[COLUMNS], target, weight, data["id"] if entry else None)
    answer = R["transformed"][ties][case]
    close(fit.coef_, answer["coef"])
    close(fit.coef_se_, answer["se"])
    close(fit.log_likelihood_, answer["log_likelihood"])


def test_curves_and_residuals_against_split_rows(model):
    close(model.predict_survival_function(X[1:2], times=TIMES)[0], R["split"]["survival"])
    close(model.predict_survival_interval(X[1:2], TIMES).low[0], R["split"]["low"])
    close(diagnostics.residuals(model, X, y)[:30], R["split"]["martingale"])


def test_the_summary_says_where_the_first_coefficient_holds(model):
    summary = model.summary()
    assert list(summary.index) == ["x1", "x2", "f=II", "f=III", "s=Pre", "x2:log1p(t)"]
    assert summary.loc["x2", "note"] == "at log1p(t)=0"


def test_a_hazard_ratio_is_exact_between_and_beyond_the_event_times(model):
    times = np.array([200.0, 0.0, 7.3, 7.4, 7.3])
    found = inference.hazard_ratio(model, X[:1].assign(x2=5), X[:1].assign(x2=2), times=times)
    gradient = 3 * np.outer(np.ones(5), np.eye(6)[1]) + 3 * np.outer(np.log1p(times), np.eye(6)[5])
    close(np.log(found["estimate"]), gradient @ model.coef_)
    close(found["se"] ** 2, (gradient @ model.covariance_ * gradient).sum(axis=1))


def test_the_partial_likelihood_of_new_rows_uses_their_own_times(model):
    time, event = np.linspace(0.3, 150, 40), np.arange(40) % 4 > 0
    encoded = np.column_stack([X["x1"], X["x2"], X["f"] == "II", X["f"] == "III", X["s"] == "Pre"])[
        :40
    ]
    risk = encoded @ model.coef_[:5] + model.coef_[5] * np.outer(np.log1p(time), encoded[:, 1])
    expected = sum(risk[k, k] - np.log(np.exp(risk[k, k:]).sum()) for k in np.flatnonzero(event))
    close(held_out_likelihood(model, X[:40], RiskSets(time, event)), expected)


def test_term_tests(model):
    plain = CoxPH().fit(X, y)
    without = CoxPH().fit(X.drop(columns="x2"), y)
    tests = inference.term_tests(model, X, y)
    for name, smaller, df in (("drift(x2)", plain, 1), ("x2", without, 2)):
        close(tests.loc[name][:2], [2 * (model.log_likelihood_ - smaller.log_likelihood_), df])
    wald = inference.term_tests(model, X, y, method="wald")
    close(wald.loc["drift(x2)", "pvalue"], model.summary().loc["x2:log1p(t)", "pvalue"])


def both_fits(kind, target, more=(), fit=None, **options):
    """A step in time, as a function and as a break."""
    terms = Varying("f", function=late), Varying("f", breaks=[24])
    return [kind(terms=[term, *more], **options).fit(X, target, **fit or {}) for term in terms]


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(
    "options, fit",
    [
        ({"ties": "efron"}, {}),
        ({"ties": "efron", "strata": "s"}, {"cluster": DATA["id"], "sample_weight": DATA["w"]}),
        ({"robust": "jackknife"}, {}),
    ],
)
def test_a_step_gives_what_a_break_gives(options, fit):
    def answers(own):
        rows = X[:5]
        yield own.predict(rows) - own.predict(rows[:1])
        yield own.predict_survival_function(rows, times=TIMES)
        yield own.predict_survival_interval(rows, TIMES)
        yield own.predict_restricted_mean(rows, 50)
        yield own.predict_quantile(rows, 0.25)
        yield inference.standardized_survival(own, X, y, "f", times=TIMES, **fit)["se"]
        yield diagnostics.residuals(own, X, y, **fit)

    for found, expected in zip(*map(answers, both_fits(CoxPH, y, fit=fit, **options)), strict=True):
        close(found, expected)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(
    "options, fit",
    [
        ({"ties": "breslow"}, {"sample_weight": 1 + DATA.index % 2}),
        ({"ties": "efron", "strata": "s", "censoring_strata": "f"}, {"cluster": DATA["id"]}),
    ],
)
def test_a_step_gives_what_a_break_gives_in_fine_and_grays_model(options, fit):
    first, second = both_fits(FineGray, CAUSES, fit=fit, **options)
    close(first.coef_se_[:3], second.coef_se_[:3])
    close(*(own.predict_incidence_interval(X[:5], TIMES) for own in (first, second)))


def test_a_step_gives_what_a_break_gives_with_a_frailty_and_by_cause():
    grouped = X.assign(x1=DATA["id"] % 12)
    terms = Varying("f", function=late), Varying("f", breaks=[24])
    fits = [CoxPH(terms=[term, Frailty("x1", variance=0.3)]).fit(grouped, y) for term in terms]
    close(*(own.predict_survival_interval(grouped[:5], TIMES) for own in fits))
    fits = [CauseSpecific(CoxPH(terms=[term])).fit(X, CAUSES) for term in terms]
    close(*(own.predict_incidence_interval(X[:5], TIMES) for own in fits))


@pytest.mark.parametrize("alpha", [0.0, "auto"])
def test_the_origin_and_unit_of_the_function_change_no_prediction(alpha):
    fits = [
        CoxPH(terms=[Varying("f", function=function)], alpha=alpha).fit(X, y)
        for function in (np.sqrt, lambda t: 1e9 - 1e5 * np.sqrt(t))
    ]
    close(*(own.predict_survival_interval(X[:9], TIMES) for own in fits))
    close(*(own.feature_importances_ for own in fits))


def test_a_ridge_is_on_the_coefficients_as_they_are_written():
    """Against rows that are split where the function steps."""
    fit = CoxPH(terms=[Varying("x2", function=late)], alpha=500.0).fit(X, y)
    rows = np.append(np.arange(len(X)), long := np.flatnonzero(DATA["time"] > 24))
    second = np.arange(len(rows)) >= len(X)
    split = make_target(
        entry=24.0 * second,
        time=np.append(np.minimum(DATA["time"], 24), DATA["time"][long]),
        event=np.append(DATA["event"] * (DATA["time"] <= 24), DATA["event"][long]),
    )
    columns = X.iloc[rows].assign(product=X["x2"].to_numpy()[rows] * second)
    close(fit.coef_, CoxPH(alpha=500.0).fit(columns.reset_index(drop=True), split).coef_)


def test_a_pickle_keeps_the_function(model):
    loaded = pickle.loads(pickle.dumps(model))
    close(*(inference.hazard_ratio(m, X[1:3], X[:1], times=[7.3]) for m in (loaded, model)))


def test_no_array_of_rows_by_event_times():
    rng = np.random.default_rng(0)
    columns, n = rng.normal(size=(3000, 2)), 3000
    target = make_target(time=rng.exponential(np.exp(-columns[:, 0] / 2)), event=np.ones(n))
    tracemalloc.start()
    CoxPH(terms=[Varying(0, function=np.log)]).fit(columns, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n  # bytes, and so an eighth of such an array


@pytest.mark.parametrize(
    "options, message",
    [
        ({"function": "log"}, "must take an array of times"),
        ({"function": math.log}, "must take an array of times"),
        ({"function": np.mean}, "a number for each"),
        ({"function": lambda t: np.log(t - 3)}, "not finite"),
        ({"function": lambda t: t > 1000}, "one value at all the event times"),
        ({"function": lambda t: t - t.mean()}, "each time alone"),
        ({"function": np.log, "breaks": [24]}, "excludes breaks"),
        ({"function": np.log, "undersmooth": True}, "excludes undersmooth"),
    ],
)
def test_bad_functions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        CoxPH(terms=[Varying("x2", **options)]).fit(X, y)


def test_other_likelihoods_refuse_it():
    terms = [Varying("x2", function=np.log1p)]
    for other in (ParametricModel(), TransformationModel()):
        with pytest.raises(InputError, match=r"function=np.log1p.* cannot have"):
            other.set_params(terms=terms).fit(X, y)


def test_too_much_work_is_refused_with_a_remedy(monkeypatch):
    estimator = CoxPH(terms=[Varying("x2", function=np.log1p)], robust=True)
    with config_context(memory_limit=3e5), pytest.raises(MemoryLimitError, match="Round the times"):
        estimator.fit(X, y)
    monkeypatch.setattr(_varying, "MOST_PAIRS", 1000)
    with pytest.raises(InputError, match=r"the limit is 1,000\. Round the times"):
        estimator.fit(X, y)
