"""Tests of terms, and conditional, path and standardized curves, against R."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import CoxPH, inference, make_target
from sksurvtrans.terms import Interaction, Spline

from ..helpers import quiet
from ..reference.reading import HERE, PLAN, table

pytestmark = quiet
R = json.loads((HERE / "reading.json").read_text())
DATA = table()
X, WEIGHT = DATA[["horTh", "age", "tgrade", "pnodes", "menostat"]], DATA["w"]
Y = make_target(time=DATA["time"], event=DATA["event"], entry=DATA["entry"])
PRODUCT = Interaction("horTh", "pnodes")
both_ties = pytest.mark.parametrize("ties", ["breslow", "efron"])


def fit(ties, *terms):
    return CoxPH(terms=list(terms), ties=ties, strata="menostat").fit(X, Y, WEIGHT)


@both_ties
def test_term_tests_are_anova(ties):
    small, model = fit(ties, PRODUCT), fit(ties, PRODUCT, Spline("age", df=3))
    found = inference.term_tests(model, X, Y, sample_weight=WEIGHT)
    assert list(found.index) == list(R[ties]["lr"])
    assert_allclose(found, list(R[ties]["lr"].values()), rtol=1e-6)
    wald = inference.term_tests(model, X, Y, method="wald", sample_weight=WEIGHT)["statistic"]
    assert_allclose(wald[list(R[ties]["wald"])], list(R[ties]["wald"].values()), rtol=1e-6)
    test = inference.likelihood_ratio_test(small, model, X, Y, sample_weight=WEIGHT)
    assert_allclose([test.statistic, test.df, test.pvalue], R[ties]["line"], rtol=1e-6)


@both_ties
def test_curves_given_survival_are_survfit_from_a_start_time(ties):
    model, given = fit(ties), {"times": PLAN["times"], "survived_to": PLAN["start"]}
    found = model.predict_survival_function(X[:4], **given)
    ends = model.predict_survival_interval(X[:4], **given)
    for name, values in zip(("estimate", "low", "high"), (found, *ends), strict=True):
        assert_allclose(values, [row[name] for row in R[ties]["given"]], rtol=1e-6)


@both_ties
@pytest.mark.parametrize("start", [None, PLAN["start"]])
def test_quantiles_and_their_limits(ties, start):
    model = fit(ties)
    found = [
        [
            model.predict_quantile(X[:12], q, survived_to=start),
            *model.predict_quantile_interval(X[:12], q, survived_to=start),
        ]
        for q in PLAN["shares"]
    ]
    expected = np.array(R[ties]["quantile_given" if start else "quantile"], dtype=float)
    assert_allclose(np.transpose(found).reshape(12, 6), np.nan_to_num(expected, nan=np.inf))


@both_ties
def test_a_path_is_survfit_with_an_id(ties):
    cuts = PLAN["cuts"]
    spans = make_target(entry=[0, *cuts], time=[*cuts, 2500], event=[False] * 3)
    rows = X[:3].assign(menostat=["Post", "Pre", "Post"])
    found = inference.path_survival(fit(ties), rows, spans, times=PLAN["times"])
    for name, expected in R[ties]["path"].items():
        assert_allclose(found[name], expected, rtol=1e-6)


@pytest.mark.parametrize("strata", R["standardized"])
def test_standardized_curves_are_those_of_ate(strata):
    y = make_target(time=DATA["apart"], event=DATA["event"])
    model = CoxPH(strata=None if strata == "none" else strata).fit(X, y)
    found = inference.standardized_survival(model, X, y, "horTh", times=PLAN["times"])
    for name, expected in R["standardized"][strata].items():
        assert_allclose(found[name], expected, rtol=1e-6)
