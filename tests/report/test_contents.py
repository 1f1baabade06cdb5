"""The numbers and the words on the page, for each kind of model."""

import itertools
import re
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksurvtrans import (
    BoxCoxPH,
    CauseSpecific,
    CoxPH,
    FlexibleCox,
    MultiState,
    ParametricModel,
    RelativeRiskPH,
    RoystonParmar,
    inference,
    make_target,
    metrics,
    nonparametric,
    plotting,
    report,
)
from sksurvtrans._report.counts import masked
from sksurvtrans.terms import Interaction, Varying

from ..helpers import quiet, simulate, split_rows
from ..plotting.test_effects import written
from .pages import CAUSES, LABELS, X, figures, flexible, illness_death, section, words, y

FEW = X[["age", "pnodes", "tgrade", "horTh"]]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def test_the_page_and_the_forest_agree_and_only_clear_shapes_are_drawn():
    page = flexible()
    ax = plotting.plot_forest(FlexibleCox().fit(X, y), X, labels=LABELS, ax=Figure().subplots())
    effects, rows = section(page, "The effects"), written(ax)
    assert all(text in effects and p in effects for text, p in rows.values())
    age = next(text for label, (text, _) in rows.items() if label.startswith("Age (years), 61 vs"))
    assert f"The point at 61 is the number in the table, {age}." in effects
    n_notes = sum(len(re.findall("non-linear|changes over|depends on", label)) for label in rows)
    assert len(figures(page)) == n_notes + 2 and 2 <= n_notes <= 5
    assert any(re.match(r"Age \(years\) is related.*non-linear", text) for text in page.findings)
    assert words(page).index("What was found") < words(page).index("The data")


def test_the_first_table_and_the_follow_up(no_figures):
    page = report(CoxPH().fit(FEW, y), FEW, y, group="horTh", labels=LABELS, time_unit="days")
    text, arms = section(page, "The data"), FEW.groupby("horTh", observed=True)
    assert "All n = 686 None n = 440 Tamoxifen n = 246" in text and text.count("Hormone") == 1
    mean, variance = arms["age"].mean(), arms["age"].var()
    gap = np.ptp(mean) / np.sqrt(variance.mean())
    assert f"Age (years) 53 (46 to 61) 50 (45 to 59) 58 (50 to 63) {gap:.2f}" in text
    shares = pd.crosstab(FEW["horTh"], FEW["tgrade"], normalize="index").to_numpy()[:, 1:]
    covariance = sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
    gap = shares[1] - shares[0]
    distance = np.sqrt(gap @ np.linalg.solve(covariance, gap))
    assert f"Tumour grade {distance:.2f} I 81 (12%) 48 (11%) 33 (13%)" in text

    text = section(page, "Follow-up")
    reverse = nonparametric.kaplan_meier(make_target(time=y["time"], event=~y["cens"]))
    median = re.search(r"Median follow-up \(days\) ([\d,]+)", text)[1].replace(",", "")
    assert abs(float(median) - reverse.quantile()["estimate"].item()) <= 5
    assert "Events 299 205 94 Censored 387 235 152" in text and "log-rank test p = 0.003" in text
    row = nonparametric.kaplan_meier(y, X["horTh"]).at([1000]).loc["yes"].iloc[0]
    assert "1,000 {at_risk:.0f} {estimate:.0%} ({low:.0%} to {high:.0%})".format(**row) in text


@quiet
def test_an_entry_before_time_0_adds_no_follow_up(no_figures):
    years = np.append(0.0, y["time"][1:] / 365)
    tables = []
    for entry in (None, np.full(len(y), -1.0)):
        target = make_target(time=years, event=y["cens"], entry=entry)
        page = report(CoxPH().fit(FEW, target), FEW, target, time_unit="years")
        tables.append(re.search("Median follow-up.*?Events", section(page, "Follow-up"))[0])
    assert tables[0] == tables[1] and f"Person-years {round(years.sum(), -1):,.0f} " in tables[1]


@quiet
def test_cut_rows_and_their_order_change_no_table(no_figures):
    Z, outcome = simulate(200)
    pieces, cut, source = split_rows(Z, outcome)
    cut = make_target(time=cut["time"], event=cut["event"], entry=cut["entry"], subject=source)
    whole = report(CoxPH().fit(Z, outcome), Z, outcome, group="c")
    parts = report(CoxPH().fit(pieces, cut), pieces[::-1], cut[::-1], group="c")
    assert section(whole, "Follow-up") == section(parts, "Follow-up")
    for title in ("The data", "The effects"):
        first, second = (section(page, title).split(" Variable ")[1] for page in (whole, parts))
        assert first == second


def test_no_small_count_can_be_worked_out():
    """Every table with the same margins and other small counts reads the same."""
    base = np.array([[1, 30], [40, 50], [20, 10]])
    tables = [base + k * np.array([[1, -1], [-1, 1], [0, 0]]) for k in range(4)]
    expected = [["<5", "27 to 30"], ["37 to 40", "50 to 53"], ["20", "10"]]
    assert all(masked(table, row_totals=True) == expected for table in tables)
    for a, b in itertools.product(range(1, 5), repeat=2):
        assert masked([[a], [b], [60 - a - b]]) == [["<5"], ["<5"], ["52 to 58"]]


@quiet
def test_the_page_hides_small_counts(no_figures):
    Z, outcome = simulate(120)
    order = np.argsort(~outcome["event"], kind="stable")  # the events first
    Z, outcome = Z.iloc[order].reset_index(drop=True), outcome[order]
    Z["site"] = np.where((Z.index < 3) | (Z.index >= 110), "small", "large")
    arm = np.where(Z.index < 112, Z.index % 2, 0) * (Z.index > 1)
    page = report(CoxPH().fit(Z, outcome), Z, outcome, group=arm)
    events = outcome["event"].sum()
    assert f"large 107 {events - 4} to {events - 1} Reference small 13 <5" in words(page)
    assert "small 13 (11%) 9 to 12 <5" in section(page, "The data")


def test_a_remedy_is_a_sentence(no_figures):
    page = report(CoxPH().fit(FEW, y), FEW, y, labels=LABELS)
    text = section(page, "Do the assumptions")
    assert "The effect of Age (years) does not have the shape" in text
    assert "Remedy: Let the effect of Age (years) be a smooth curve." in text
    assert "CoxPH(" not in text and "CoxPH(terms=" in words(page)


def test_causes_are_validated_by_their_incidence(no_figures):
    numbers = X[["age", "pnodes"]]
    model = CauseSpecific(make_pipeline(StandardScaler(), CoxPH())).fit(numbers, CAUSES)
    page = report(model, numbers, CAUSES, horizon=1000, labels={"death": "Death", "age": "Age"})
    for cause, name in ("death", "Death"), ("relapse", "relapse"):
        brier = metrics.validate(model, numbers, CAUSES, 1000, cause=cause)["estimate"]["brier"]
        assert f"better. {brier:.3f}" in section(page, f"Apparent calibration.{{,20}}for {name}")
        risk = nonparametric.cumulative_incidence(CAUSES).at([1000], cause=cause)["estimate"].item()
        assert f"Cumulative incidence of {name} at time 1,000: {risk:.0%} (" in words(page)
        assert "Age, 0.79 vs -0.7" in section(page, f"The effects on {name}")
    assert "For relapse, the effect of pnodes does not have the shape" in words(page)


def test_states(no_figures):
    rows, target = illness_death()
    model = MultiState().fit(rows, target)
    page = report(model, rows, target, group="horTh", horizon=1000, labels={"ill": "Relapse"})
    ratio = model.summary().loc[("ill", "dead", "horTh=yes"), "hazard_ratio"]
    assert f"{ratio:.2f} (" in section(page, "The effects on the move from Relapse to dead")
    assert "Moves from well to Relapse 299 205 94" in words(page)
    predicted = model.predict_state_probability(rows[:686], [1000], state="ill").mean()
    observed = nonparametric.state_probabilities(target).at([1000], state="ill")["estimate"].item()
    assert f"Relapse {predicted:.0%} {observed:.0%} (" in section(page, "Apparent calibration")


@pytest.mark.parametrize(
    ("model", "ratio"),
    [
        (ParametricModel("lognormal"), "time_ratio"),
        (ParametricModel("gompertz"), "hazard_ratio"),
        (RoystonParmar(df=3, scale="odds"), "odds_ratio"),
    ],
    ids=str,
)
def test_parametric_models(model, ratio, no_figures):
    Z = X[["pnodes", "horTh"]]
    page = report(model.fit(Z, y), Z, y)
    row = model.summary().loc["horTh=yes", [ratio, f"{ratio}_low", f"{ratio}_high"]]
    text = section(page, "The effects")
    assert "{:.2f} ({:.2f} to {:.2f})".format(*row) in text and ratio.replace("_", " ") in text
    assert "Apparent concordance" in page.findings[-1] and "checks" in page.findings[-2]


@quiet
def test_an_estimated_power_has_its_own_test(no_figures):
    Z, outcome = simulate(80)
    model = BoxCoxPH().fit(Z, outcome)
    pvalue = inference.effect_test(model, Z, outcome, "b", random_state=0).pvalue
    shown = re.search(r" b, \S+ vs \S+ .*?\) (\S+)", section(report(model, Z, outcome), "The eff"))
    assert float(shown[1].lstrip("<")) == pytest.approx(pvalue, abs=0.005)


@quiet
def test_recurrent_events_have_their_mean_number(no_figures):
    rng = np.random.default_rng(0)
    ends = rng.exponential(size=(60, 3)).cumsum(axis=1)
    target = make_target(
        entry=np.c_[np.zeros(60), ends[:, :2]].ravel(),
        time=ends.ravel(),
        event=np.tile([True, True, False], 60),
        subject=np.repeat(np.arange(60), 3),
    )
    Z = pd.DataFrame({"a": np.repeat(rng.normal(size=60), 3)})
    text = section(report(CoxPH().fit(Z, target), Z, target), "Follow-up")
    mean = nonparametric.nelson_aalen(target).at([2])["estimate"].item()
    assert "Mean number of events" in text and f"{mean:.2f} (" in text and "Event-free" not in text


@quiet
def test_an_early_event_among_few_does_not_pull_the_curve_down(no_figures):
    Z, outcome = simulate(200)
    entry = np.append(1.0, np.full(199, 40.0))
    time, event = entry + outcome["time"], np.append(True, outcome["event"][1:])
    target = make_target(entry=entry, time=time, event=event)
    text = words(report(CoxPH().fit(Z, target), Z, target))
    horizon = float(re.search(r"Event-free at time ([\d.]+)", text)[1])
    share = nonparametric.kaplan_meier(outcome[1:]).at([horizon - 40])["estimate"].item()
    assert share > 0.2 and f"given no event by time 40: {share:.0%} (" in text


def test_a_slope_by_stratum_and_a_function_of_time(no_figures):
    terms = [Interaction("pnodes", "horTh"), Varying("tgrade", function=np.log1p)]
    model = CoxPH(strata="horTh", terms=terms).fit(FEW, y)
    page, ratio = report(model, FEW, y), np.exp(6 * model.summary().loc["pnodes", "coef"])
    text = section(page, "The effects")
    assert re.search(rf"pnodes, 7 vs 1 at horTh = no[^(]* {ratio:.2f} \(", text)
    assert "tgrade changes over time" in text and text.count("Reference") == 1
    assert "horTh no 440 (64%) yes 246 (36%)" in section(page, "The data")


def test_a_function_for_the_risk_gives_the_ratios_of_the_same_cox_model(no_figures):
    numbers = X[["age", "pnodes"]]
    model = RelativeRiskPH(risk=lambda coef, columns: (columns @ coef, columns, None))
    own, cox = (report(m.fit(numbers, y), numbers, y) for m in (model, CoxPH()))
    rows = [
        re.search(r"age, 61 vs.*?<0.001", section(page, "The effects"))[0] for page in (own, cox)
    ]
    assert rows[0] == rows[1] and "pnodes, 7 vs 1" in rows[0]


def test_progress(no_figures, capsys):
    model = CoxPH().fit(FEW, y)
    report(model, FEW, y)
    assert capsys.readouterr().err == ""
    report(model, FEW, y, progress=True)
    assert "Report" in capsys.readouterr().err
