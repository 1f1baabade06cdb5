"""Standardized restricted means, and the warnings that they share with standardized curves."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksurvtrans import (
    CoxPH,
    FineGray,
    FlexibleCox,
    ParametricModel,
    RoystonParmar,
    TransformationModel,
    make_competing_target,
    make_grouped_target,
    make_target,
)
from sksurvtrans.exceptions import AssumptionWarning, InputError, InputTypeError
from sksurvtrans.inference import (
    standardized_restricted_mean,
    standardized_survival,
)
from sksurvtrans.inference._standardized import population
from sksurvtrans.terms import Frailty, Interaction, Varying

from ...helpers import ESTIMATORS, ROOT, quiet, simulate
from ...reference.analysis import HORIZON, trial

R = json.loads((ROOT / "tests/reference/analysis.json").read_text())["restricted"]


def means(model, X, y, horizon=1.0, column="c", **data):
    return standardized_restricted_mean(model.fit(X, y, **data), X, y, column, horizon, **data)


def by_prediction(model, X, horizon, weight=None):
    areas = [model.predict_restricted_mean(X.assign(c=value), horizon) for value in (0, 1)]
    first, second = np.average(areas, axis=1, weights=weight)
    return np.array([first, second, second - first])


@pytest.mark.parametrize(("name", "strata"), [("plain", None), ("strata", "stage")])
def test_they_are_the_areas_under_the_curves_of_ate(name, strata):
    data = trial()
    X, y = data[["arm", "age", "stage", "sex"]], make_target(time=data.time, event=data.status == 1)
    table = means(CoxPH(strata=strata), X, y, HORIZON, "arm")
    assert table.index.tolist() == ["control", "drug", "drug - control"]
    assert_allclose(table["estimate"], R[name]["estimate"], rtol=1e-7)
    assert_allclose(table["se"], R[name]["se"], rtol=1e-6)
    assert table["pvalue"].isna().tolist() == [True, True, False]


@quiet
@pytest.mark.parametrize(
    "model",
    [*(make() for make in ESTIMATORS.values()), RoystonParmar(), ParametricModel("gengamma")],
    ids=lambda own: type(own).__name__,
)
def test_every_estimator_gives_the_mean_of_its_predictions(model):
    X, y = simulate()
    table = means(model, X, y)
    assert_allclose(table["estimate"], by_prediction(model, X, 1.0), atol=1e-8)
    # An area's error is at most the area under the curve's errors, and near it as they correlate.
    curves = standardized_survival(model, X, y, "c", times=np.arange(0.0025, 1, 0.005))
    share = table["se"] / curves["se"].to_numpy().reshape(3, -1).mean(axis=1)
    assert share.between(0.8, 1.005).all()


@quiet
@pytest.mark.parametrize(
    "model",
    [
        CoxPH(strata="c", robust=True),
        CoxPH(terms=[Varying("c", breaks=[0.5])], robust=True),
        CoxPH(terms=[Varying("c", function=np.log1p)], robust=True),
        CoxPH(terms=[Interaction("a", "c")], strata="c", robust=True),
        TransformationModel(r=1, method="npmle", robust=True),
        ParametricModel("lognormal", robust=True),
        ParametricModel(terms=[Varying("c", breaks=[0.5])], robust=True),
    ],
    ids=repr,
)
def test_the_errors_are_the_derivatives_in_the_weights(model):
    X, y = simulate(60)
    cluster, step = np.arange(60) % 6, 1e-4
    # A parametric time-varying effect is centred on the mean of c, which no cluster may then move.
    X["c"] = np.arange(60) // 6 % 2

    def moved(k, change):
        weight = 1 + change * (cluster == k)
        return by_prediction(clone(model).fit(X, y, weight), X, 1.2, weight)

    influence = np.array([moved(k, step) - moved(k, -step) for k in range(6)]) / (2 * step)
    found = means(model, X, y, 1.2, cluster=cluster)["se"]
    assert_allclose(found, np.sqrt((influence**2).sum(axis=0)), rtol=1e-3)


@quiet
def test_a_frailty_is_averaged_out_and_periods_are_spread():
    X, y = simulate(strata=True)
    model = CoxPH(terms=[Frailty("s", variance=0.5)])
    table = means(model, X, y)
    assert_allclose(table["estimate"], by_prediction(model, X.assign(s="new"), 1.0), atol=1e-8)
    # With one period up to the horizon, the area is a half of 1 plus the survival at its end.
    y, model = make_grouped_target(time=np.ceil(y["time"]), event=y["event"]), TransformationModel()
    table = means(model.set_params(method="npmle"), X, y)
    curves = standardized_survival(model, X, y, "c", times=[1])
    assert_allclose(table["estimate"], (curves["estimate"] + [1, 1, 0]) / 2)
    assert_allclose(table["se"], curves["se"] / 2)


def test_the_quadrature_over_many_event_times_is_accurate(monkeypatch):
    X, y = simulate(1500)
    thinned = means(CoxPH(), X, y, 3.0)
    monkeypatch.setattr(population, "_NODES", 1500)
    assert_allclose(thinned["se"], means(CoxPH(), X, y, 3.0)["se"], rtol=1e-3)


def test_horizons_outside_the_events():
    X, y = simulate()
    first = y["time"][y["event"]].min()
    table = means(CoxPH(), X, y, first)
    assert_allclose(table.loc[[0, 1], ["estimate", "high"]], first)
    assert (table["low"] < table["estimate"]).all() and table["pvalue"].isna().all()
    with pytest.warns(AssumptionWarning, match="horizon=1000 is past the follow-up"):
        means(CoxPH(), X, y, 1000)
    with pytest.raises(InputError, match="horizon"):
        means(CoxPH(), X, y, 0)
    causes = make_competing_target(time=y["time"], cause=y["event"] * (1 + np.arange(150) % 2))
    with pytest.raises(InputTypeError, match="standardized_restricted_mean does not cover a Fine"):
        means(FineGray(), X, causes)


def test_the_advice_on_missing_follow_up_fits_these_functions():
    X, y = simulate()
    y = make_target(entry=0.5 * X["c"], time=y["time"] + 0.5 * X["c"], event=y["event"])
    model = CoxPH(strata="c").fit(X, y)
    with pytest.warns(AssumptionWarning, match="Nobody.*Fit the model to the follow-up after"):
        standardized_survival(model, X, y, "c", times=[1])
    with pytest.warns(AssumptionWarning, match="Nobody.*Fit the model to the follow-up after"):
        standardized_restricted_mean(model, X, y, "c", 1)


@pytest.mark.filterwarnings("error")
def test_a_smoothed_effect_on_the_age_scale_is_flagged():
    X, since_entry = simulate(300)
    entry = np.random.default_rng(0).uniform(0, 3, 300)
    y = make_target(entry=entry, time=entry + since_entry["time"], event=since_entry["event"])
    for model in (CoxPH(terms=[Varying("c")]), FlexibleCox()):
        with pytest.warns(AssumptionWarning, match="Most subjects enter after.*strata='c'"):
            standardized_survival(model.fit(X, y), X, y, "c", times=[1])
    for terms in ([], [Varying("a")], [Varying("c", breaks=[2])]):
        means(CoxPH(terms=terms), X, y)
    means(CoxPH(terms=[Varying("c")]), X, since_entry)
