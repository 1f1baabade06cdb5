"""The warning about heavy ties, and the exact method."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    FineGray,
    TransformationModel,
    diagnostics,
    make_competing_target,
    make_target,
    two_sample,
)
from sksurvtrans._estimators.base import record_of
from sksurvtrans.exceptions import AssumptionWarning, InputError
from sksurvtrans.metrics import partial_likelihood_scorer
from sksurvtrans.terms import Power, Spline, Varying

from ..helpers import differences, every_estimator, quiet, second_differences, simulate, weights_for
from ..reference.grouped import HERE, periods

EXACT = json.loads((HERE / "grouped.json").read_text())["exact"]


def rounded(n, n_periods, coef=1.0, r=0):
    """Columns, the true outcomes, and those rounded up to whole periods."""
    rng = np.random.default_rng(0)
    X, error = np.column_stack([rng.normal(size=n), rng.random(n) < 0.4]), rng.exponential(size=n)
    time = (np.expm1(error) if r else error) * np.exp(-X.sum(axis=1) * coef)
    time *= n_periods / np.quantile(time, 0.75)
    event, time = time <= n_periods, np.minimum(time, n_periods)
    return X, make_target(time=time, event=event), make_target(time=np.ceil(time), event=event)


def tie_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(w.message) for w in caught if "are tied" in str(w.message)]


@every_estimator
def test_every_estimator_warns_of_periods_and_not_of_days(make):
    X, _, y = rounded(1000, 4, 0.6)
    X[:, 0] = np.exp(X[:, 0] / 3)
    assert len(tie_warnings(lambda: make().fit(X, y))) == 1
    assert not tie_warnings(lambda: make().fit(X, rounded(1000, 1000, 0.6)[2]))


@quiet
@pytest.mark.parametrize(
    ("model", "r", "n_periods"),
    [
        (CoxPH(), 0, 50),
        (CoxPH(terms=[Varying(1, breaks=[10])]), 0, 50),
        (CoxPH(ties="efron"), 0, 12),
        (TransformationModel(), 1, 80),
        (TransformationModel(method="npmle"), 1, 150),
    ],
)
def test_the_foreseen_bias_is_from_half_to_all_of_the_real_one(model, r, n_periods):
    X, exact, y = rounded(2000, n_periods, r=r)
    true = model.fit(X, exact).coef_
    real = ((true - model.fit(X, y).coef_) / model.coef_se_)[0]
    assert 0.5 * real < record_of(model).tie_bias.size < 1.1 * real


@quiet
def test_fine_gray_judges_ties_alike_from_counts_and_from_repeated_rows():
    X, y = simulate(200, ties=True)
    y = make_competing_target(time=y["time"], cause=y["event"] * (1 + (np.arange(200) % 4 == 0)))
    counts = 5 * weights_for(y)
    rows = np.repeat(np.arange(200), counts.astype(int))
    weighted = record_of(FineGray().fit(X, y, sample_weight=counts)).tie_bias
    repeated = record_of(FineGray().fit(X.iloc[rows], y[rows])).tie_bias
    assert weighted.remedy == repeated.remedy
    for name in ("size", "strain", "curve"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6)


def test_ties_that_bias_nothing_are_let_be():
    X, _, y = rounded(500, 3, coef=0.0)
    assert not tie_warnings(lambda: CoxPH(ties="efron").fit(X, y))
    X, _, y = rounded(100_000, 400, coef=0.8)  # a bias of under 1%, whatever its standard error
    assert not tie_warnings(lambda: CoxPH().fit(X, y))
    X, _, y = rounded(300, 300)
    weight = np.full(300, 5000.5)
    assert not tie_warnings(lambda: CoxPH(robust=True).fit(X, y, weight))


def test_the_remedy_is_efrons_method_only_where_that_is_enough():
    X, exact, y = rounded(2000, 12, 0.5)
    assert "ties='efron'" in tie_warnings(lambda: CoxPH().fit(X, y))[0]
    efron = CoxPH(ties="efron")
    assert not tie_warnings(lambda: efron.fit(X, y))
    assert (np.abs(efron.coef_ - CoxPH().fit(X, exact).coef_) < 0.25 * efron.coef_se_).all()
    X, _, y = rounded(2000, 4)
    for model in (CoxPH(), efron):
        assert "make_grouped_target" in tie_warnings(lambda: model.fit(X, y))[0]  # noqa: B023
    matched = np.column_stack([X, np.arange(2000) // 8])
    cases = make_target(time=np.ones(2000), event=y["time"] == 1)
    assert "ties='exact'" in tie_warnings(lambda: CoxPH(strata=2).fit(matched, cases))[0]


@pytest.mark.parametrize("r", [0, 1])
def test_two_samples_warn_too(r):
    X, _, y = rounded(2000, 4, r=r)
    with pytest.warns(AssumptionWarning, match=f"make_grouped_target.*r={r}"):
        two_sample.proportional_rates(y, X[:, 0] > 0, r=r)
    days = rounded(2000, 2000, r=r)[2]
    assert not tie_warnings(lambda: two_sample.proportional_rates(days, X[:, 0] > 0, r=r))


@quiet
def test_checks_speak_of_the_ties():
    X, _, y = rounded(3000, 12)
    model = CoxPH().fit(X, y)
    assert "schoenfeld_test" in tie_warnings(lambda: diagnostics.schoenfeld_test(model, X, y))[0]


@quiet
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_check_model_blames_the_ties_and_no_column(ties):
    X, exact, y = rounded(3000, 30, coef=1.7)
    assert not diagnostics.check_model(CoxPH().fit(X, exact), X, exact)["failed"].any()
    table = diagnostics.check_model(CoxPH(ties=ties).fit(X, y), X, y).query("failed")
    assert (table["check"] != "ties").any()
    assert table["advice"].str.contains("ties|Tied").all()


@pytest.mark.parametrize("case", EXACT)
def test_exact_ties_against_r(case):
    data = periods("intervals" if case == "entry" else "veterans")
    if case == "matched":
        data = data.assign(event=data["time"] <= 2, time=1, s=data["id"] % 15)
    entry, strata = (data["entry"], []) if case == "entry" else (None, ["s"])
    y = make_target(time=data["time"], event=data["event"], entry=entry)
    model = CoxPH(ties="exact", strata=strata or None).fit(data[["x1", "x2", "f", *strata]], y)
    assert_allclose(model.coef_, EXACT[case]["coef"], rtol=1e-7)
    assert_allclose(model.coef_se_, EXACT[case]["se"], rtol=1e-7)
    assert_allclose(model.log_likelihood_, EXACT[case]["log_likelihood"], rtol=1e-10)


@quiet
@pytest.mark.parametrize("entry", [False, True])
def test_exact_ties_against_the_sum_over_sets(entry):
    """The sum over all sets of a size is a coefficient of the product of ``1 + risk * z``."""
    X, y = simulate(80, ties=True, entry=entry, strata=True)
    weight, start = weights_for(y).astype(int), y["entry"] if entry else -1
    a, others, stratum = X["a"].to_numpy(), X[["b", "c"]].to_numpy(), X["s"].to_numpy()

    def literal(v):
        eta = v[0] * (a ** v[3] - 1) / v[3] + others @ v[1:3]
        total = (weight * y["event"]) @ eta
        for s, t in set(zip(stratum[y["event"]], y["time"][y["event"]], strict=True)):
            at_risk = weight * ((stratum == s) & (start < t) & (y["time"] >= t))
            size = at_risk @ (y["event"] & (y["time"] == t))
            total -= np.log(np.poly(-np.exp(np.repeat(eta, at_risk)))[size])
        return total

    model = CoxPH(ties="exact", strata="s", terms=[Power("a", prior=(-9, 9))]).fit(X, y, weight)
    found = np.append(model.coef_, model.lambda_)
    assert_allclose(model.log_likelihood_, literal(found))
    assert_allclose(differences(literal, found), 0, atol=1e-5)
    information = -second_differences(literal, found, 1e-4)
    assert_allclose(np.linalg.inv(model.covariance_), information, rtol=1e-3, atol=1e-3)


def test_exact_ties_with_risks_past_overflow():
    """With one binary column and one time it is the conditional estimate of an odds ratio."""
    from scipy.stats.contingency import odds_ratio

    table = np.array([[500, 200], [150, 550]])
    X = np.repeat([1.0, 1, 0, 0], table.ravel())[:, None]
    y = make_target(time=np.ones(1400), event=np.repeat([1, 0, 1, 0], table.ravel()))
    assert_allclose(np.exp(CoxPH(ties="exact").fit(X, y).coef_), odds_ratio(table).statistic)


def test_exact_ties_without_ties_and_in_a_scorer():
    X, y = simulate()
    exact = CoxPH(ties="exact", terms=[Spline("a")]).fit(X, y)
    assert_allclose(exact.predict(X), CoxPH(terms=[Spline("a")]).fit(X, y).predict(X))
    X, y = simulate(ties=True)
    null = CoxPH(ties="exact").fit(X[[]], y).log_likelihood_
    gain = (exact.fit(X, y).log_likelihood_ - null) / y["event"].sum()
    assert_allclose(partial_likelihood_scorer(exact, X, y), gain)


def test_what_exact_ties_cannot_do_is_refused():
    X, y = simulate(ties=True)
    model = CoxPH(ties="exact")
    for call in (
        lambda: model.fit(*rounded(50_000, 4)[::2]),
        lambda: model.fit(X, y, np.full(150, 1.5)),
        lambda: model.fit(X, y, cluster=np.arange(150) // 2),
        lambda: BoxCoxPH(ties="exact").fit(X, y),
        lambda: diagnostics.schoenfeld_test(model.fit(X, y), X, y),
    ):
        with pytest.raises(InputError, match="'exact'"):
            call()
