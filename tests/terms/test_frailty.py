"""Fits with a frailty: against R, against dense algebra, and under changes of the data."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GroupKFold, cross_val_score

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    FineGray,
    FlexibleCox,
    config_context,
    diagnostics,
    inference,
    make_competing_target,
    make_target,
    metrics,
    plotting,
    report,
)
from sksurvtrans._estimators.base import record_of
from sksurvtrans.exceptions import AssumptionWarning, InputError, SeparationWarning
from sksurvtrans.terms import Frailty, Interaction, Offset, Power, Spline, Varying

from .. import literal
from ..helpers import ESTIMATORS, quiet, split_rows, weights_for
from .frail import LATE, MIXED, TIMES, R, X, Y, both_distributions, clustered, cox

pytestmark = quiet


@both_distributions
@pytest.mark.parametrize("variance", [0.3, "auto"])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_against_r(distribution, variance, ties):
    y, strata = (Y, None) if ties == "breslow" else (LATE, "s")
    model = cox(distribution=distribution, variance=variance, ties=ties, strata=strata).fit(X, y)
    found = {
        "variance": model.frailty_variance_,
        "coef": model.coef_,
        "se": model.coef_se_,
        "frailties": model.frailties_,
        "martingale": diagnostics.residuals(model, X, y),
    }
    expected = R[ties][f"{distribution} {variance}"]
    # R leaves a stray value in a row that is at risk at no event, so its sum is not 0.
    expected["martingale"][47] -= sum(expected["martingale"])
    for name, values in found.items():
        assert_allclose(values, expected[name], atol=1e-6, rtol=1e-6, err_msg=name)
    if (distribution, variance) == ("gamma", "auto"):
        row = model.summary().loc["frailty(id)"]
        assert_allclose(model.log_likelihood_, R[ties]["log_likelihood"], rtol=1e-8)
        assert_allclose(model.frailty_variance_interval_, R[ties]["interval"], rtol=1e-3)
        assert_allclose(row["pvalue"], stats.chi2.sf(R[ties]["statistic"], 1) / 2, rtol=1e-4)
        plain = CoxPH(ties=ties, strata=strata).fit(X.drop(columns="id"), y)
        test = inference.likelihood_ratio_test(plain, model, X, y)
        assert_allclose([test.df, test.pvalue], [1, row["pvalue"]], rtol=1e-4)


@both_distributions
def test_weights_splits_order_and_labels_change_nothing(distribution):
    def outputs(columns, y, weight=None, label=lambda level: level):
        model = cox(distribution=distribution, strata="s").fit(
            columns.assign(id=label(columns["id"])), y, weight
        )
        rows = MIXED.assign(id=label(MIXED["id"]))
        table = model.summary()[["coef", "se", "low", "high", "pvalue"]]
        return np.hstack(
            [np.ravel(table), *model.predict_survival_interval(rows, TIMES).low, model.bic_]
        )

    weight = weights_for(LATE)
    expected, repeated = (
        outputs(X, LATE, weight),
        np.repeat(range(len(X)), weight.astype(int))[::-1],
    )
    rows, y, source = split_rows(X, LATE)
    for found in (
        outputs(X.iloc[repeated], LATE[repeated], label=lambda level: "P" + level.astype(str)),
        outputs(rows, y, weight[source], lambda level: pd.Categorical(level, range(200))),
    ):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_score_tests_are_those_of_a_ridge_on_indicators():
    model = cox(distribution="gaussian", variance=0.5).fit(X, Y)
    wide = pd.get_dummies(X, columns=["id"], dtype=float)
    added = CoxPH(terms=[Varying("x", breaks=[0.5])], alpha=[0] * 4 + [2] * 30).fit(wide, Y)
    time_varying = cox(Varying("x", breaks=[0.5]), distribution="gaussian", variance=0.5).fit(X, Y)
    assert_allclose(time_varying.coef_, added.coef_[:4], rtol=1e-7)
    assert_allclose(time_varying.coef_se_, added.coef_se_[:4], rtol=1e-7)
    ridged = CoxPH(alpha=[0] * 3 + [2] * 30).fit(wide, Y)
    found, expected = (
        diagnostics.residuals(*fit, Y, "dfbeta") for fit in ((model, X), (ridged, wide))
    )
    assert_allclose(found, expected.iloc[:, :3], atol=1e-9)
    own, terms = wide.to_numpy(), literal.terms(Y, ridged.predict(wide))
    information, score = np.diag([0.0] * 3 + [2] * 30 + [0]), 0.0
    for term, row in zip(
        terms, np.flatnonzero(Y["event"])[np.argsort(Y["time"][Y["event"]])], strict=True
    ):
        both = np.column_stack([own, own[:, 1] * term.time])
        both -= term.chance @ both
        information, score = information + (both.T * term.chance) @ both, score + both[row, -1]
    found = diagnostics.schoenfeld_test(model, X, Y, transform="identity").loc["z", "statistic"]
    assert_allclose(found, score**2 * np.linalg.inv(information)[-1, -1], rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        BoxCoxPH(terms=[Frailty("id")]),
        FlexibleCox(terms=[Frailty("id")]),
        cox(Spline("x"), Varying("z"), distribution="gaussian", ties="efron"),
        cox(Power("x"), Interaction("x", "z"), alpha=0.1),
        cox(Offset("z"), alpha="auto"),
    ],
    ids=repr,
)
def test_beside_other_terms_and_in_every_tool(model):
    columns, y = clustered(40, 6)
    columns["id"] = "patient " + columns["id"].astype(str)
    model.fit(columns, y)
    assert model.converged_ and model.summary().loc["frailty(id)", "pvalue"] < 1e-3
    assert model.frailty_variance_interval_.low < 0.6 < model.frailty_variance_interval_.high
    assert not diagnostics.check_model(model, columns, y)["failed"].any() or "Offset" in repr(model)
    test = diagnostics.cumulative_residual_test(model, columns, y, n_resamples=99, random_state=0)
    assert test.pvalue > 0.01
    assert plotting.plot_terms(model, columns, y)[-1].get_title("left") == "frailty(id)"
    assert "frailty(id)" in inference.term_tests(model, columns, y, method="wald").index
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(*(m.predict_survival_interval(columns[:9], TIMES) for m in (model, copy)))


def test_scores_tests_and_the_report():
    model = cox().fit(X, Y)
    assert model.score(X, Y) > model.score(X.assign(id=99), Y) + 0.03
    for scoring in (metrics.partial_likelihood_scorer, metrics.integrated_brier_scorer):
        assert scoring(model, X, Y) > scoring(model, X.assign(id=99), Y)
        held_out = cross_val_score(cox(), X, Y, scoring=scoring, cv=GroupKFold(2), groups=X["id"])
        assert np.isfinite(held_out).all()
    ratio = 2 * (model.log_likelihood_ - cox().fit(X.drop(columns="z"), Y).log_likelihood_)
    assert_allclose(inference.term_tests(model, X, Y).loc["z"][:2], [ratio, 1], rtol=1e-6)
    ratio = inference.hazard_ratio(model, X[:1].assign(z=1), X[:1].assign(z=0))
    assert_allclose(ratio["se"], model.coef_se_[1])
    assert "frailty" in report(model, X, Y).html


@both_distributions
def test_a_variance_on_its_bound_gives_the_plain_fit(distribution):
    columns, y = clustered(30, 4, variance=0)
    y = y[np.argsort(y["time"])].reshape(4, 30).T.ravel()  # each level has early and late times
    model, plain = (
        cox(distribution=distribution).fit(columns, y),
        CoxPH().fit(own := columns.drop(columns="id"), y),
    )
    row = model.summary().loc["frailty(id)"]
    assert (row["coef"], row["low"], row["pvalue"]) == (0, 0, 1) and 0 < row["high"] < 0.3
    assert_array_equal(
        model.predict_survival_interval(columns, TIMES), plain.predict_survival_interval(own, TIMES)
    )


def test_strata_that_hold_few_levels_get_a_warning():
    columns, y = clustered(120, 4)
    with pytest.warns(AssumptionWarning, match="so few levels"):
        cox(strata="s").fit(columns.assign(s=columns["id"] // 3), y)
    with warnings.catch_warnings(action="error"):
        cox(strata="s").fit(columns.assign(s=columns["id"] // 40), y)


@both_distributions
def test_the_profile_starts_with_the_score_for_a_variance(distribution):
    plain = CoxPH().fit(own := X[["x"]], Y)
    residuals = pd.Series(diagnostics.residuals(plain, own, Y)).groupby(X["id"]).sum()
    expected = Y["event"].sum()
    if distribution == "gaussian":
        both = pd.get_dummies(X[["x", "id"]], columns=["id"], dtype=float).to_numpy()
        whole = sum(term.covariance(both, both) for term in literal.terms(Y, plain.predict(own)))
        expected = np.trace(whole) - whole[0] @ whole[0] / whole[0, 0]
    frailties = record_of(cox(distribution=distribution).fit(X[["x", "id"]], Y)).frailties
    slope = frailties.profile.points[0, 2] * frailties.size
    assert_allclose(slope, (residuals @ residuals - expected) / 2, rtol=1e-3)


def test_a_column_that_separates_the_events():
    with pytest.warns(SeparationWarning):
        model = cox().fit(X, make_target(time=Y["time"], event=Y["event"] & (X["z"] == 1)))
    assert not model.converged_ and np.isfinite(model.predict(X)).all()


def test_a_frailty_alone():
    found = inference.term_tests(cox().fit(X[["id"]], Y), X[["id"]], Y)["pvalue"]
    assert found["frailty(id)"] < 0.01 and np.isnan(found["global"])


def test_many_levels_need_little_memory():
    columns, y = clustered(5000, 2)
    with config_context(memory_limit=20e6):
        model = cox().fit(columns, y)
    assert abs(model.frailty_variance_ - 0.5) < 3 * model.summary().loc["frailty(id)", "se"] < 0.15
    assert len(pickle.dumps(model)) < 5e6


@pytest.mark.parametrize(
    ("model", "message"),
    [
        *(
            (ESTIMATORS[name](terms=[Frailty("id")]), "cannot fit the term Frailty")
            for name in ("spline", "npmle")
        ),
        (cox(robust=True), "robust=True"),
        (cox(ties="exact"), "ties='exact'"),
        (cox(strata="id"), "both select the strata"),
        (cox(Frailty("s")), "one Frailty"),
        (cox(Spline("id")), "has a Frailty"),
        (cox(distribution="normal"), "distribution"),
        (cox(variance=-1), "variance"),
        (cox(distribution="gaussian", variance=500), "at most 300"),
        (CoxPH(terms=[Frailty("centre")]), "unknown column"),
        (CoxPH(terms=[Frailty(["id", "s"])]), "one name or position"),
        (CoxPH(terms=[Frailty("z")], strata="id"), "two levels"),
    ],
    ids=repr,
)
def test_what_cannot_be_fitted(model, message):
    with pytest.raises(InputError, match=message):
        model.fit(X, Y)


def test_what_a_fit_refuses():
    model, causes = (
        cox().fit(X, Y),
        make_competing_target(time=Y["time"], cause=Y["event"] * X["s"]),
    )
    for message, call in {
        "martingale_test does not": lambda: diagnostics.martingale_test(model, X, Y),
        "same frailty": lambda: inference.hazard_ratio(model, MIXED, MIXED[:1]),
        "fitted on": lambda: diagnostics.residuals(model, X.assign(id=X["id"].values[::-1]), Y),
        "not nested": lambda: inference.likelihood_ratio_test(
            cox(distribution="gaussian").fit(X, Y), model, X, Y
        ),
        "FineGray cannot": lambda: FineGray(terms=[Frailty("id")]).fit(X, causes),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
