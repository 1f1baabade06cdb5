"""Curves and tests of groups, against survival's and cmprsk's stored answers."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import make_competing_target, make_target
from sksurvtrans.nonparametric import cumulative_incidence, gray_test, kaplan_meier, log_rank_test

from ..helpers import quiet
from ..reference.describing import HERE, PLAN, table

pytestmark = quiet
R = json.loads((HERE / "describing.json").read_text())
data = table()
every_case = pytest.mark.parametrize("case", R["curves"])


def outcomes(case):
    shared = {"time": data["time"], "entry": data["entry"] if "entry" in case else None}
    return (
        make_target(event=data["cause"] > 0, **shared),
        make_competing_target(cause=data["cause"], **shared),
        data["w"] if "weights" in case else None,
    )


def compare(found, expected, rows=slice(None), missing=np.nan):
    for name, values in expected.items():
        values = np.array([missing if value is None else value for value in values], dtype=float)
        assert_allclose(found[name].to_numpy()[rows], values[rows], 1e-9, 1e-9, err_msg=name)


@every_case
def test_kaplan_meier(case):
    (y, _, weight), expected = outcomes(case), R["curves"][case]
    curves = kaplan_meier(y, data["group"], sample_weight=weight)
    found = curves.at(PLAN["times"])
    compare(found, expected["at"], found["estimate"].between(0, 1, "neither"))
    compare(found, {"estimate": expected["at"]["estimate"]})
    if "entry" not in case:  # with entry, R gives the number at its next time
        compare(found, {"at_risk": expected["at_risk"]})
    compare(curves.quantile(PLAN["shares"]), expected["quantile"], missing=np.inf)
    # R's restricted mean takes every weight as a count.
    counted = kaplan_meier(y, data["group"], sample_weight=weight, robust=False)
    compare(counted.restricted_mean(PLAN["horizon"]), expected["mean"])


@every_case
def test_cumulative_incidence(case):
    _, y, weight = outcomes(case)
    robust = True if "entry" in case else None
    curves = cumulative_incidence(y, data["group"], sample_weight=weight, robust=robust)
    for cause, expected in enumerate(R["curves"][case]["incidence"], 1):
        found = curves.at(PLAN["times"], cause=cause)
        compare(found, expected, found["estimate"] > 0)
        compare(found, {"estimate": expected["estimate"]})


@every_case
def test_log_rank_as_a_score_test(case):
    (y, _, weight), expected = outcomes(case), R["curves"][case]
    options = {"strata": data["stratum"], "sample_weight": weight}
    robust = log_rank_test(y, data["group"], robust=True, **options)
    assert_allclose(robust.statistic, expected["robust_score"], rtol=1e-9)
    default = log_rank_test(y, data["group"], **options)
    assert (default.statistic == robust.statistic) == ("weights" in case)


@pytest.mark.parametrize("expected", R["tests"])
def test_log_rank_and_gray(expected):
    y, competing, _ = outcomes("plain")
    options = {
        "rho": expected["rho"],
        "strata": data["stratum"] if expected["stratified"] else None,
    }
    result = log_rank_test(y, data["group"], **options)
    assert_allclose(result.statistic, expected["log_rank"], rtol=1e-9)
    assert_allclose(result.covariance, expected["covariance"], rtol=1e-9)
    compare(result.table, {name: expected[name] for name in ("observed", "expected")})
    tests = [gray_test(competing, data["group"], cause=cause, **options) for cause in (1, 2, 3)]
    assert_allclose([test.statistic for test in tests], expected["gray"], rtol=1e-9)
    assert {test.df for test in [result, *tests]} == {3}
