"""Incidences and their errors, from a model of each cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sksurvtrans import (
    CauseSpecific,
    CoxPH,
    FineGray,
    FlexibleCox,
    TransformationModel,
    make_competing_target,
    make_target,
)
from sksurvtrans._estimators.base import record_of
from sksurvtrans.diagnostics import check_model
from sksurvtrans.exceptions import InputError, SeparationWarning
from sksurvtrans.nonparametric import cumulative_incidence
from sksurvtrans.terms import Offset, Spline, Varying
from tests.estimators.competing.cases import TIMES, competing, implied_error

from ..helpers import ESTIMATORS, differences, quiet, weights_for

X, y = competing()
MODELS = ESTIMATORS | {
    "drift": lambda **options: CoxPH(terms=[Varying("a"), Spline("b")], **options),
    "periods": lambda **options: CoxPH(terms=[Varying("a", breaks=[0.5, 1])], **options),
    "auto-r": lambda **options: TransformationModel(r="auto", method="npmle", **options),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


@quiet
@every_model
@pytest.mark.parametrize("product_limit", [False, True])
def test_chances_sum_to_one(make, product_limit):
    X, y = competing(ties=True, entry=True, strata=True)
    model = CauseSpecific(make(strata="s"), product_limit=product_limit).fit(X, y)
    rows, times = X.assign(b=X["b"] * np.where(X["c"], 1, 4)), [0, 0.1, *TIMES, 1e9]
    parts = [model.predict_cumulative_incidence(rows, times, cause=k) for k in model.causes_]
    survival = model.predict_survival_function(rows, times=times)
    assert_allclose(sum(parts) + survival, 1, atol=1e-12)
    assert (np.diff(parts) >= 0).all() and np.min(parts) == 0 and survival.min() >= 0
    low, high = model.predict_incidence_interval(rows, times)
    assert (low <= parts[0] + 1e-12).all() and (parts[0] <= high + 1e-12).all()
    assert (high[:, 0] == 0).all() and (low[:, 1] == 0).all() and (high[:, 1] > 0).all()


@quiet
@every_model
def test_one_cause_gives_the_model_itself(make):
    X, y = competing(ties=True, entry=True, strata=True)
    single = make_target(time=y["time"], event=y["event"], entry=y["entry"])
    inner, times = make(strata="s").fit(X, single), [0, 0.1, *TIMES]
    model = CauseSpecific(make(strata="s")).fit(X, single)
    survival = inner.predict_survival_function(X[:9], times=times)
    assert_allclose(model.predict_cumulative_incidence(X[:9], times), 1 - survival, atol=1e-12)
    low, high = inner.predict_survival_interval(X[:9], times)
    slack = (
        1e-5 if record_of(inner).biased_fits[0] else 1e-8
    )  # a link's bias, by finite differences
    assert_allclose(model.predict_survival_interval(X[:9], times), [low, high], atol=slack)
    assert_allclose(model.predict_incidence_interval(X[:9], times), [1 - high, 1 - low], atol=slack)


def dense_errors(record, eta, jacobian):
    """The covariance of a row's cumulative hazard at all slots, within each period."""
    base, n = record.baseline, len(record.baseline.time)
    period = np.zeros(n) if base.period is None else base.period
    noise = np.triu(base.variance[:, None] * np.exp(base.decay - base.decay[:, None]))
    noise = (noise + np.triu(noise, 1).T) * (period[:, None] == period)
    gradient = base.gradient + jacobian
    mixed = np.zeros((n, n)) if base.cross is None else base.cross @ gradient.T
    total = noise + mixed + mixed.T + gradient @ record.estimate.covariance @ gradient.T
    return eta + base.log_baseline, period, total


@quiet
@pytest.mark.parametrize("product_limit", [False, True])
@pytest.mark.parametrize("name", ["cox", "box-cox", "periods", "probit", "npmle"])
@pytest.mark.parametrize("ties", [False, True])
def test_errors_are_the_delta_method(name, ties, product_limit):
    X, y = competing(80, ties=ties)
    model = CauseSpecific(MODELS[name](), product_limit=product_limit).fit(X, y)
    grid, parts = model.unique_times_, []
    for record in map(record_of, model.estimators_):
        prediction = record.predict(X[:1].to_numpy(dtype=float))
        eta, jacobian = prediction.eta, prediction.jacobian()
        if prediction.varying is not None:
            eta = eta + prediction.varying.by_period(0, record.baseline.period)
            jacobian = jacobian.values[0, jacobian.source] * jacobian.timing[record.baseline.period]
        parts.append((record, *dense_errors(record, eta, jacobian)))

    def incidence(levels):
        jumps = np.zeros((2, len(grid)))
        for own, x, (record, _, period, _) in zip(jumps, levels, parts, strict=True):
            hazard = record.distribution.cumulative(x)
            earlier = np.roll(hazard, 1) * (np.diff(period, prepend=-1) == 0)
            own[np.searchsorted(grid, record.baseline.time)] = hazard - earlier
        total = jumps.sum(axis=0) + 1e-300
        leaving = np.minimum(total, 1) if product_limit else -np.expm1(-total)
        flow = np.append(1, np.cumprod(1 - leaving)[:-1]) * leaving * jumps[1] / total
        return flow @ (grid[:, None] <= TIMES)

    first, second = (part[1] for part in parts)
    slopes = [
        differences(lambda x: incidence([x, second]), first),
        differences(lambda x: incidence([first, x]), second),
    ]
    variance = sum(slope @ part[3] @ slope.T for slope, part in zip(slopes, parts, strict=True))
    found = model.predict_cumulative_incidence(X[:1], TIMES, cause="relapse")[0]
    assert_allclose(found, incidence([first, second]), rtol=1e-10)
    assert_allclose(implied_error(model, X[:1], TIMES, "relapse")[0] ** 2, np.diag(variance), 1e-6)


@quiet
def test_no_effects_give_aalen_and_johansen():
    _, y = competing(ties=True, entry=True)
    zero, weight = np.zeros((len(y), 1)), weights_for(y)
    model = CauseSpecific(CoxPH(terms=[Offset(0)]), product_limit=True).fit(zero, y, weight)
    expected = cumulative_incidence(y, sample_weight=weight).at(TIMES, cause="death")["estimate"]
    assert_allclose(model.predict_cumulative_incidence(zero[:1], TIMES)[0], expected)


def test_risk_is_the_mean_incidence():
    for n, slack in (150, 1e-12), (1500, 1e-3):
        X, y = competing(n)
        model = CauseSpecific().fit(X, y)
        for cause in model.causes_:
            times = y["time"][y["cause"] == cause]
            mean = model.predict_cumulative_incidence(X[:20], times, cause=cause).mean(axis=1)
            assert_allclose(model.predict(X[:20], cause=cause), mean, atol=5 * slack)


@quiet
def test_a_stratum_without_a_cause():
    X, y = competing(strata=True)
    kept = (X["s"] != "x").to_numpy() | (y["cause"] != "death")
    model, rows = CauseSpecific(CoxPH(strata="s")).fit(X[kept], y[kept]), X[X["s"] == "x"]
    assert not model.predict_cumulative_incidence(rows, TIMES, cause="death").any()
    low, high = model.predict_incidence_interval(rows, TIMES, cause="death")
    assert (low == 0).all() and (high == 1).all()
    expected = model.estimators_[1].predict_survival_interval(rows, TIMES)
    assert_allclose(model.predict_survival_interval(rows, TIMES), expected)


def test_a_model_for_each_cause():
    search = GridSearchCV(make_pipeline(StandardScaler(), CoxPH()), {"coxph__alpha": [0]}, cv=2)
    weight, odds = weights_for(y), TransformationModel()
    model = CauseSpecific({"death": search, "relapse": odds}).fit(X, y, weight)
    plain = CauseSpecific({"death": CoxPH(), "relapse": odds}).fit(X, y, weight)
    assert_allclose(*(m.predict_incidence_interval(X, TIMES) for m in (model, plain)), rtol=1e-7)
    assert_allclose(plain.summary().loc["relapse", "coef"], plain.estimators_[1].coef_)
    with pytest.raises(InputError, match=r"no model for the cause.*'relapse'"):
        CauseSpecific({"death": CoxPH()}).fit(X, y)
    with pytest.raises(InputError, match="cluster= does not reach"):
        CauseSpecific(search).fit(X, y, cluster=np.arange(150) // 2)


def test_only_the_models_read_x():
    holes, imputer = X.assign(b=X["b"].mask(X.index < 9)), SimpleImputer()
    model = CauseSpecific(make_pipeline(imputer, CoxPH())).fit(holes, y)
    outside = make_pipeline(imputer, CauseSpecific()).fit(holes, y)
    assert model.score(holes, y) == outside.score(holes, y)
    assert_allclose(*(check_model(m, holes, y)["pvalue"] for m in (model, outside)))


def test_flexible_cox_keeps_its_missing_values():
    holes = X.assign(b=X["b"].mask(X.index < 9))
    assert get_tags(CauseSpecific({1: FlexibleCox(), 2: FlexibleCox()})).input_tags.allow_nan
    assert not get_tags(CauseSpecific({1: FlexibleCox(), 2: CoxPH()})).input_tags.allow_nan
    model = CauseSpecific(FlexibleCox()).fit(holes, y)
    low, high = model.predict_incidence_interval(holes[:9], TIMES)
    found = model.predict_cumulative_incidence(holes[:9], TIMES)
    assert ((low < found) & (found < high)).all() and model.score(holes, y) > 0.5
    assert (
        get_tags(model).input_tags.allow_nan and not get_tags(CauseSpecific()).input_tags.allow_nan
    )


@pytest.mark.parametrize(
    "other",
    [FineGray(), CauseSpecific(), CoxPH, "cox", make_pipeline(CoxPHSurvivalAnalysis())],
    ids=str,
)
def test_other_estimators_are_refused(other):
    with pytest.raises(TypeError, match="single-event model of sksurvtrans"):
        CauseSpecific(other).fit(X, y)


def test_messages_name_the_cause():
    with pytest.warns(SeparationWarning, match=r"^Cause 'death': The column.*'sign'"):
        sign = (y["cause"] == "relapse") & (np.arange(150) % 2 == 0)
        assert not CauseSpecific().fit(X.assign(sign=sign), y).converged_
    with pytest.raises(InputError, match=r"^Cause 'death': max_iter"):
        CauseSpecific(CoxPH(max_iter=0)).fit(X, y)


def test_clusters_reach_the_summary():
    cluster = np.arange(150) // 2
    model = CauseSpecific().fit(X, y, cluster=cluster)
    alone = CoxPH().fit(X, make_target(time=y["time"], event=y["cause"] == "death"), None, cluster)
    assert_allclose(model.summary().loc["death"], alone.summary())


@quiet
@pytest.mark.parametrize("counts", [(300, 100, 600), (3, 2, 95), (40, 1, 9)])
def test_efrons_product_limit_is_aalen_and_johansens(counts):
    """To second order in the chance of an event, which is as high as 0.8 here."""
    cause = np.tile(np.repeat([1, 2, 0], counts), 2)
    y = make_competing_target(time=np.where(cause > 0, 1, 2), cause=cause)
    arm = np.repeat([0, 1], sum(counts))[:, None]
    model = CauseSpecific(CoxPH(ties="efron"), product_limit=True).fit(arm, y)
    for k in 1, 2:
        found = model.predict_cumulative_incidence(arm[:1], [1], cause=k).item()
        assert found == pytest.approx(counts[k - 1] / sum(counts), rel=0.005)


def test_editing_the_times_of_a_curve_leaves_the_fit_alone():
    model = CauseSpecific().fit(X, y)
    before = model.predict_survival_function(X[:2], return_array=True)
    model.predict_survival_function(X[:2])[0].x[:] = 0.0
    assert_allclose(model.predict_survival_function(X[:2], return_array=True), before)
