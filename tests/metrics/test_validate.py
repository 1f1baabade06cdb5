"""Validation at a horizon."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge

from sksurvtrans import CoxPH, make_target, plotting
from sksurvtrans.exceptions import AssumptionWarning, InputError, UndefinedScoreWarning
from sksurvtrans.metrics import (
    calibration_curve,
    calibration_table,
    dynamic_auc_scorer,
    integrated_brier_scorer,
    net_benefit,
    validate,
)
from sksurvtrans.terms import Varying

from ..helpers import ROOT, differences, simulate, split_rows, weights_for
from ..reference.validation import HORIZON, cohort

ANSWERS = json.loads((ROOT / "tests" / "reference" / "validation.json").read_text())
CUTS = [0.1, 0.3, 0.5]
FUNCTIONS = [
    validate,
    calibration_curve,
    lambda *data, **options: net_benefit(*data, CUTS, **options),
]


def arguments(name, n=400):
    data = cohort(name, n)
    entry = data["entry"] if name == "entry" else None
    y = make_target(time=data["time"], event=data["status"] == 1, entry=entry)
    return data["risk"].to_numpy(), None, y, HORIZON


def assert_rows(table, answers, tied=False):
    for name in table.index.intersection(answers):
        expected = answers[name]
        if tied and name in ("auc", "brier"):  # Score's standard errors approximate the ties
            assert_allclose(table.loc[name, "se"], expected[1], rtol=0.005)
            expected = expected[:1]
        assert_allclose(table.loc[name].iloc[: len(expected)], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["untied", "tied"])
def test_against_r(name):
    data, answers, frame = arguments(name), ANSWERS[name], cohort(name)
    assert_rows(validate(*data), answers, tied=name == "tied")
    assert_rows(validate(*data, concordance="uno"), {"concordance": answers["uno"]})
    clustered = validate(*data, sample_weight=frame["w"], cluster=frame["id"])
    assert_rows(clustered, answers["clustered"])
    curve = calibration_curve(*data)
    assert_allclose(curve.loc[50, ["observed", "low", "high"]], answers["curve"])
    assert_allclose(list(curve.attrs.values())[:4], answers["ici"] + answers["gaps"])
    assert_allclose(net_benefit(*data, CUTS)["model"], answers["net_benefit"])


def test_entry_against_r():
    assert_rows(validate(*arguments("entry")), ANSWERS["entry"])


@pytest.mark.parametrize("name", ["tied", "entry"])
def test_standard_errors_are_the_infinitesimal_jackknife(name):
    data, weight = arguments(name, 40), cohort(name, 40)["w"].to_numpy()

    def table(weight):
        return validate(*data, sample_weight=weight, robust=True)[:5]

    influence = differences(lambda weight: table(weight)["estimate"], weight) * weight
    factor = np.array([1, 40 / 39, 40 / 39, 40 / 39, 1])
    assert_allclose(table(weight)["se"], np.sqrt(factor * (influence**2).sum(axis=1)), rtol=1e-6)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("entry", [False, True])
def test_rows_shuffled_repeated_or_split(function, entry):
    X, y = simulate(150, ties=True, entry=entry)
    model, weight = CoxPH().fit(*simulate(seed=1)), weights_for(y) - 1
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(150), weight.astype(int)))
    assert_allclose(
        function(model, X, y, 1.0, sample_weight=weight),
        function(model, X.iloc[rows], y[rows], 1.0),
        atol=1e-9,
    )
    assert_allclose(function(model, *split_rows(X, y)[:2], 1.0), function(model, X, y, 1.0))


@pytest.mark.parametrize("function", [*FUNCTIONS, calibration_table])
def test_any_model_or_its_risks(function):
    X, y = simulate(200)
    X.index = X.index // 2
    model = CoxPH().fit(X, y)
    risk = 1 - model.predict_survival_function(X, times=[1.0])

    class ByColumn:
        def predict_survival_function(self, X, times):
            return pd.DataFrame(1 - risk.T, times, X.index).iloc[:, ::-1]

    for other in (CoxPHSurvivalAnalysis().fit(X, y), ByColumn(), risk, risk[:, 0].tolist()):
        assert_allclose(function(other, X, y, 1.0), function(model, X, y, 1.0), atol=1e-6)


@pytest.mark.parametrize("options", [{"strata": "c"}, {"terms": [Varying("a", breaks=[0.5])]}])
def test_scorers_follow_curves_that_cross_and_take_risks(options):
    X, y = simulate(200, ties=True)
    model, times = CoxPH(**options).fit(X, y), [0.5, 1.0]
    table, risks = validate(model, X, y, 1.0), 1 - model.predict_survival_function(X, times=times)
    assert_allclose(dynamic_auc_scorer([1.0])(model, X, y), table.loc["auc", "estimate"])
    assert_allclose(integrated_brier_scorer([1.0])(model, X, y), -table.loc["brier", "estimate"])
    for scorer in (dynamic_auc_scorer, integrated_brier_scorer):
        assert_allclose(scorer(times)(risks, None, y), scorer(times)(model, X, y))
        with pytest.raises(InputError, match="increasing"):
            scorer(times[::-1])(risks, None, y)


def test_follow_up_that_closes_at_the_horizon():
    risk, _, y, horizon = arguments("untied")
    closed = make_target(time=y["time"].clip(max=horizon), event=y["event"] & (y["time"] < horizon))
    assert_allclose(validate(risk, None, closed, horizon), validate(risk, None, y, horizon))


def test_few_distinct_risks():
    risk, _, y, horizon = arguments("untied")
    with pytest.warns(UndefinedScoreWarning, match="calibration_slope"):
        table = validate(np.full(400, 0.2), None, y, horizon)["estimate"]
    assert table["auc"] == table["concordance"] == 0.5 and np.isnan(table["calibration_slope"])
    assert table["ici"] == pytest.approx(0.2 * (table["observed_expected"] - 1), abs=0.002)
    for levels in (
        np.where(risk > 0.9, 0.8, 0.4),
        np.select([risk < 0.05, risk > 0.99], [0.1, 0.8], 0.4),
    ):
        assert np.isfinite(validate(levels, None, y, horizon)).all(axis=None)
    with pytest.warns(UndefinedScoreWarning, match="separate"):
        table = validate(np.where(y["event"], 0.9, 0.1), None, y, horizon)["estimate"]
    assert np.isnan(table["calibration_slope"])


def test_warnings():
    risk, _, y, horizon = arguments("untied")
    shuffled = pd.Series(risk).sample(frac=1, random_state=0)
    for message, call in {
        "survival": lambda: validate(1 - risk, None, y, horizon),
        "exactly 0 or 1": lambda: validate(risk.round(1), None, y, horizon),
        "robust=True": lambda: validate(risk, None, y, horizon, sample_weight=risk),
        "orders": lambda: validate(shuffled, None, pd.DataFrame(y), horizon),
        "own follow-up": lambda: validate(
            CoxPH().fit(risk[y["time"] < 1, None], y[y["time"] < 1]), risk[:, None], y, horizon
        ),
    }.items():
        with pytest.warns(AssumptionWarning, match=message):
            call()
    risk = risk / 2
    risk[np.argmin(np.where(y["event"], np.inf, y["time"]))] = 0.9
    with pytest.warns(UndefinedScoreWarning, match="0.8"):
        assert_allclose(net_benefit(risk, None, y, horizon, [0.8, 0.95])["model"], [np.nan, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        validate(risk, None, y, horizon, sample_weight=risk, robust=True)


def test_refusals():
    risk, _, y, horizon = arguments("untied")
    gap = make_target(time=[1, 2, 6, 7], event=[1, 0, 1, 0], entry=[0, 0, 5, 5])
    for message, data in {
        "from 0 to 1": (100 * risk, None, y, horizon),
        "399 rows": (risk[1:], None, y, horizon),
        "missing": (np.r_[np.nan, risk[1:]], None, y, horizon),
        "2 column": (np.c_[risk, risk], None, y, horizon),
        "no events by": (risk, None, y, 1e-9),
        "follow-up ends": (risk, None, y, 365),
        "Nobody is under observation": (risk[:4], None, gap, 3),
        "X can be None": (CoxPH(), None, y, horizon),
        "curves": (IPCRidge().fit(risk[:, None], y), risk[:, None], y, horizon),
    }.items():
        with pytest.raises(InputError, match=message):
            validate(*data)
    with pytest.raises(InputError, match="thresholds"):
        net_benefit(risk, None, y, horizon, [10, 20])


def test_plots():
    data = arguments("untied")
    curve, benefit = calibration_curve(*data), net_benefit(*data, CUTS[::-1])
    ax = plotting.plot_calibration_curve(curve, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_xydata(), curve[["predicted", "observed"]])
    ax = plotting.plot_net_benefit({"_a": benefit, "$b_": benefit}, ax=Figure().subplots())
    assert_allclose(ax.lines[1].get_xydata(), np.c_[CUTS, benefit["model"][CUTS]])
    assert len(ax.get_legend().get_texts()) == 4
    ax.figure.draw_without_rendering()
    with pytest.raises(InputError, match="calibration_curve"):
        plotting.plot_calibration_curve(calibration_table(*data))


def test_interval_of_the_ici():
    """Far from the diagonal it is about normal; on the diagonal, 0 is not ruled out."""
    risk, _, y, horizon = arguments("untied", 200)
    rng, options = np.random.default_rng(0), {"horizon": horizon, "robust": True}
    draws = [
        calibration_curve(risk / 5, None, y, sample_weight=weight, **options).attrs["ici"]
        for weight in rng.exponential(size=(150, 200))
    ]
    estimate, se, low, high = validate(risk / 5, None, y, **options).loc["ici"]
    assert se == pytest.approx(np.std(draws), rel=0.15)
    assert_allclose([estimate - low, high - estimate], 1.96 * se, rtol=0.1)
    X, y = simulate(300)
    assert validate(CoxPH().fit(X, y), X, y, 1.0).loc["ici", "low"] == 0
