"""Tests of terms, and likelihood ratios of nested models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    FlexibleCox,
    RelativeRiskPH,
    TransformationModel,
    make_target,
)
from sksurvtrans._analysis.variables import run_tests, variables_of
from sksurvtrans._estimators.base import record_of
from sksurvtrans.exceptions import InputError
from sksurvtrans.inference import likelihood_ratio_test, term_tests
from sksurvtrans.terms import Interaction, Offset, Power, Spline, Varying

from ..helpers import ESTIMATORS, every_estimator, quiet, simulate

pytestmark = quiet
X, Y = simulate(300, ties=True, strata=True)
npmle = ESTIMATORS["npmle"]


def cox(*terms, **options):
    return CoxPH(terms=list(terms), **options)


def compare(smaller, larger, without=()):
    smaller.fit(X.drop(columns=list(without)), Y), larger.fit(X, Y)
    return likelihood_ratio_test(smaller, larger, X, Y)


@pytest.mark.parametrize("make", [CoxPH, npmle, lambda: npmle(r="auto"), BoxCoxPH])
def test_a_row_is_the_ratio_to_the_fit_without_its_column(make):
    test = compare(smaller := make(), larger := make(), ["s"])
    assert_allclose(test.statistic, 2 * (larger.log_likelihood_ - smaller.log_likelihood_))
    expected = [test.statistic, 2, stats.chi2.sf(test.statistic, 2)]
    assert_allclose(term_tests(larger, X, Y).loc["s"][:3].astype(float), expected, rtol=1e-6)


def test_a_linear_risk():
    model = RelativeRiskPH().fit(own := X[["b", "c"]], Y)
    ratio = 2 * (model.log_likelihood_ - RelativeRiskPH().fit(X[["b"]], Y).log_likelihood_)
    assert_allclose(term_tests(model, own, Y).loc["c", "statistic"], ratio, rtol=1e-6)


def test_drifts_have_their_own_rows_and_count_for_their_column():
    terms = Varying("s", breaks=[1]), Spline("a", df=2), Varying("a", breaks=[0.5, 1]), Offset("b")
    model = cox(*terms).fit(X, Y)
    ratios, wald = (term_tests(model, X, Y, method=method) for method in ("lr", "wald"))
    expected = {"a": 4, "c": 1, "s": 4, "drift(s)": 2, "drift(a)": 2, "global": 9}
    assert ratios["df"].to_dict() == wald["df"].to_dict() == expected
    assert_allclose(ratios.loc["drift(s)", "pvalue"], compare(cox(*terms[1:]), model).pvalue)
    assert_allclose(ratios.loc["a", "pvalue"], compare(cox(*terms[::3]), model, "a").pvalue)
    assert_allclose(wald.loc["drift(s)", "pvalue"], model.summary().loc["drift(s)", "pvalue"])


@every_estimator
def test_wald_rows_are_the_summary_s(make):
    model = make().fit(X, Y, cluster=(cluster := np.arange(300) // 3))
    found = term_tests(model, X, Y, method="wald", cluster=cluster)
    assert [name for name in found.index if "drift" not in name] == [*X, "global"]
    if not isinstance(model, RelativeRiskPH | FlexibleCox):
        assert_allclose(found.loc["c", "pvalue"], model.summary().loc["c", "pvalue"], rtol=1e-6)
    with pytest.raises(InputError, match="method='wald'"):
        term_tests(model, X, Y, cluster=cluster)


def test_rows_without_a_valid_test_say_why():
    for model, row, note in (
        (BoxCoxPH(columns="a"), "a", "effect_test"),
        (npmle(r="auto"), "global", "r has no meaning"),
    ):
        found = term_tests(model.fit(X, Y), X, Y)
        assert np.isnan(found.loc[row, "pvalue"]) and note in found.loc[row, "note"]
        assert found.loc["c", "pvalue"] > 0
    smooth = cox(Spline("a"), Varying("b")).fit(X, Y)
    found, rows = term_tests(smooth, X, Y, method="wald"), ["a", "drift(b)"]
    assert_allclose(found.loc[rows, "pvalue"], smooth.summary().loc[rows, "pvalue"])


@pytest.mark.parametrize(
    ("smaller", "larger", "df"),
    [
        (cox(), cox(Power("a")), 1),
        (cox(Power("a", prior=0)), cox(Power("a")), 1),
        (cox(Power("a")), cox(Power("a"), Interaction("b", "s")), 2),
        (cox(Spline("a", df=2)), cox(Spline("a", df=4)), 2),
        (cox(Varying("c", breaks=[1])), cox(Varying("c", breaks=[0.5, 1])), 1),
        (cox(Offset("b")), cox(), 1),
        (cox(), npmle(r=0, terms=[Spline("b", df=3)]), 2),
        (npmle(r=0.5), npmle(r="auto"), 1),
    ],
    ids=repr,
)
def test_nested_models(smaller, larger, df):
    test = compare(smaller, larger)
    assert test.df == df
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, df))


def test_r_on_its_bound_halves_the_pvalue():
    rng = np.random.default_rng(0)
    y = make_target(time=np.exp(rng.logistic(size=300) - 3 * X["a"]), event=[True] * 300)
    models = CoxPH().fit(X, y), npmle(r="auto").fit(X, y)
    test = likelihood_ratio_test(*models, X, y)
    assert test.statistic > 0
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)


def test_merged_levels_and_arrays_without_names():
    wide = X.assign(x=X["s"] == "x")
    models = CoxPH().fit(wide[["x", "a"]], Y), CoxPH().fit(X, Y)
    assert likelihood_ratio_test(*models, wide, Y).df == 3
    array = X[["a", "b", "c"]].to_numpy()
    models = CoxPH().fit(array[:, [2, 0]], Y), CoxPH().fit(array, Y)
    expected = term_tests(models[1], array, Y).loc["x1", "statistic"]
    assert_allclose(likelihood_ratio_test(*models, array, Y).statistic, expected)


@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        (cox(Interaction("a", "b")), cox(), "cannot reproduce 'a:b'"),
        (cox(Spline("a", df=2)), cox(Spline("a", df=3)), "share their knots"),
        (cox(Varying("c", breaks=[1])), cox(Varying("c", breaks=[0.5, 2])), "not nested"),
        (cox(), cox(Offset("b"), Spline("a", df=3)), "not nested"),
        (cox(), cox(), "the same"),
        (cox(strata="s"), cox(), "different strata"),
        (cox(), cox(Spline("a", df=2), ties="efron"), "ties="),
        (cox(), npmle(terms=[Spline("a", df=2)]), "r fixed"),
        (cox(), cox(Spline("a")), "penalised"),
        (cox(), cox(alpha=1.0), "penalised"),
        (cox(), cox(Power("a", prior=stats.norm())), "prior"),
        (cox(), cox(Power("a", prior=(-1, 1))), "inside"),
        (cox(Power("a")), cox(Spline("a", df=5)), "same range"),
        (cox(), cox(robust=True), "robust=True"),
        (cox(), TransformationModel(), "no likelihood"),
        (cox(), ESTIMATORS["spline"](), "link_test"),
    ],
    ids=repr,
)
def test_what_has_no_valid_ratio(smaller, larger, message):
    with pytest.raises(InputError, match=message):
        compare(smaller, larger)


def test_other_data_and_a_dropped_exponent():
    with pytest.raises(InputError, match="effect_test"):
        compare(cox(), cox(Power("a")), ["a"])
    with pytest.raises(InputError, match="smaller model, needs the data"):
        likelihood_ratio_test(CoxPH().fit(X[1:][["a"]], Y[1:]), CoxPH().fit(X, Y), X, Y)


def test_a_variable_has_no_pvalue_where_term_tests_has_none():
    rows = X[["s"]].astype("category")
    for alpha in (0.0, 5.0):
        model = CoxPH(alpha=alpha).fit(rows, Y)
        variables = variables_of(record_of(model))
        run_tests(record_of(model), variables, 0.05)
        expected = term_tests(model, rows, Y, method="wald").loc["s", "pvalue"]
        assert np.isnan(expected) == (alpha > 0)
        assert_allclose(variables[0].pvalue, expected)


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [(npmle(r=5), cox()), (cox(), npmle(r=2)), (npmle(r=1), RelativeRiskPH())],
)
def test_a_model_without_effects_gives_one_ratio_whatever_its_errors(smaller, larger):
    rows = X[["c"]].assign(constant=1.0)
    smaller.fit(rows[["constant"]], Y), larger.fit(rows[["c"]], Y)
    alike = clone(larger).fit(rows[["constant"]], Y)
    found = likelihood_ratio_test(smaller, larger, rows, Y)
    assert found.df == 1
    assert found.statistic == pytest.approx(2 * (larger.log_likelihood_ - alike.log_likelihood_))
