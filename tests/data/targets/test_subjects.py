"""Which rows are one subject: as the target says, and as far as the data show."""

import html
import re
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, KFold, train_test_split
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sksurvtrans import (
    CoxPH,
    TransformationModel,
    make_competing_target,
    make_grouped_target,
    make_interval_target,
    make_target,
    report,
)
from sksurvtrans._data.targets.competing import read_competing_target
from sksurvtrans._data.targets.intervals import read_any_target
from sksurvtrans.exceptions import AssumptionWarning, InputError
from sksurvtrans.inference import path_survival, standardized_survival
from sksurvtrans.metrics import calibration_table, validate
from sksurvtrans.model_selection import EventStratifiedKFold, bootstrap_validate, compare_models
from sksurvtrans.terms import Spline

pytestmark = pytest.mark.filterwarnings("error")


def cohort(n=150, late=False):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    entry = rng.uniform(0, 2, n) * late
    death, end = entry + rng.exponential(5 * np.exp(-0.6 * X["x"])), entry + rng.uniform(2, 9, n)
    return X, make_target(time=np.minimum(death, end), event=death <= end, entry=entry)


def yearly(X, y, named=True):
    """Cut at every whole time. Also returns each row's subject."""
    years = [np.arange(np.floor(row["entry"]), np.ceil(row["time"])) for row in y]
    who, start = np.repeat(np.arange(len(y)), list(map(len, years))), np.concatenate(years)
    stop = np.minimum(start + 1, y["time"][who])
    rows = make_target(
        time=stop,
        event=y["event"][who] & (stop == y["time"][who]),
        entry=np.maximum(start, y["entry"][who]),
        subject=[f"p{k:03}" for k in who] if named else None,
    )
    return X.iloc[who].reset_index(drop=True), rows, who


def registry(discrete):
    """A row for each patient, with ages in whole years."""
    rng, n = np.random.default_rng(1), 800
    entry = rng.integers(50, 70, n)
    sick = (entry - 60) / 6 + 0.3 * rng.normal(size=n)
    X = pd.DataFrame({"sick": np.round(sick) if discrete else sick, "arm": rng.integers(2, size=n)})
    death = entry + np.ceil(rng.exponential(30 / np.exp(0.8 * sick)))
    end = entry + rng.integers(2, 8, n)
    return X, {"time": np.minimum(death, end), "event": death <= end, "entry": entry}


def test_every_builder_keeps_the_subjects_through_a_split():
    ids = ["b", "b", "a", "c"]
    spans = {"time": [1, 2, 2, 1], "entry": [0, 1, 0, 0], "subject": ids}
    for y in (
        make_target(event=[0, 1, 1, 0], **spans),
        make_grouped_target(event=[0, 1, 1, 0], **spans),
        make_competing_target(cause=[0, 1, 2, 0], **spans),
    ):
        part = train_test_split(y, test_size=1, shuffle=False)[0]
        assert part["subject"].tolist() == ids[:3] and y.dtype.names[-1] == "subject"
        for given in (part, pd.DataFrame(part)):
            competing = "cause" in y.dtype.names
            read = read_competing_target(given).only(0) if competing else read_any_target(given)
            assert read[np.array([2, 1, 0])].subject.tolist() == [0, 1, 1]
    y = make_interval_target(lower=[0, 1], upper=[2, None], subject=[2**64 + 1, 2**64])
    assert read_any_target(y).subject.tolist() == [1, 0]
    assert make_target(time=[1], event=[1], entry=[0]).dtype.names == ("event", "time", "entry")


def test_overlapping_rows_are_refused_by_name():
    with pytest.raises(InputError, match="'b' have rows that overlap"):
        make_target(time=[2, 3, 3], event=[0, 1, 1], entry=[0, 1, 0], subject=list("bba"))
    with pytest.raises(InputError, match=r"7 have rows that overlap.*cluster="):
        make_target(time=[2, 3], event=[0, 1], subject=[7, 7])
    y = make_target(time=[0.1 + 0.2, 1], event=[0, 1], entry=[0, 0.3], subject=[7, 7])
    y["entry"][1] = 0.1
    with pytest.raises(InputError, match="7 have rows that overlap"):
        CoxPH().fit([[0], [1]], y)


def test_a_subject_in_two_groups_is_refused_by_name():
    X, y, who = yearly(*cohort())
    centre = who % 20
    centre[row := np.flatnonzero(np.diff(who) == 0)[0]] += 1
    for call in (
        lambda: CoxPH().fit(X, y, cluster=centre),
        lambda: validate(np.full(len(y), 0.5), None, y, 3, cluster=centre),
        lambda: list(EventStratifiedKFold().split(X, y, centre)),
    ):
        with pytest.raises(InputError, match=f"'{y['subject'][row]}' of y have more than one"):
            call()


@pytest.mark.parametrize("robust", [True, "jackknife"])
@pytest.mark.parametrize("model", [CoxPH(), TransformationModel(r=1, method="npmle")], ids=repr)
def test_a_robust_covariance_takes_the_subject_as_its_unit(model, robust):
    X, y = cohort()
    whole = model.set_params(robust=robust).fit(X, y).covariance_
    assert_allclose(model.fit(*yearly(X, y)[:2]).covariance_, whole, rtol=1e-5)


def test_rows_drawn_with_replacement_are_new_subjects():
    X, y = cohort()
    rows, cut, who = yearly(X, y)
    drawn = np.random.default_rng(0).integers(len(y), size=len(y))
    taken = np.concatenate([np.flatnonzero(who == k) for k in drawn])
    expected = CoxPH(robust=True).fit(X.iloc[drawn], y[drawn]).coef_se_
    assert_allclose(CoxPH(robust=True).fit(rows.iloc[taken], cut[taken]).coef_se_, expected)


@pytest.mark.parametrize("late, named", [(False, False), (False, True), (True, True)])
def test_cutting_rows_changes_no_result(late, named):
    X, y = cohort(late=late)
    results = []
    for rows, target in ((X, y), yearly(X, y, named)[:2]):
        model = CoxPH(terms=[Spline("x", df=2)]).fit(rows, target)
        tables = [
            standardized_survival(model, rows, target, "arm", times=[4]),
            calibration_table(model, rows, target, 4, n_bins=2),
            validate(model, rows, target, 4),
        ]
        results.append(tables)
    for whole, cut in zip(*results, strict=True):
        assert_allclose(cut, whole, rtol=1e-6)


def test_columns_that_change_count_by_the_first_row():
    X, y, who = yearly(*cohort())
    X["x"] += 0.1 * y["entry"] * np.random.default_rng(0).normal(size=len(X))
    unnamed = y[["event", "time", "entry"]]
    for target, cluster in ((y, None), (y, who % 15), (unnamed, who)):
        model = CoxPH().fit(X, target, cluster=cluster)
        found = standardized_survival(model, X, target, "arm", times=[4], cluster=cluster)
        first = X[y["entry"] == 0].assign(arm=0)
        assert_allclose(
            found["estimate"].iloc[0], model.predict_survival_function(first, times=[4]).mean()
        )
    with pytest.warns(AssumptionWarning, match="subject="):
        standardized_survival(CoxPH().fit(X, unnamed), X, unnamed, "arm", times=[4])


@pytest.mark.parametrize("discrete, named", [(False, False), (True, False), (True, True)])
def test_patients_who_meet_by_chance_stay_apart(discrete, named):
    X, fields = registry(discrete)
    y = make_target(**fields, subject=range(len(X)) if named else None)
    centre = np.arange(len(X)) % 20
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = CoxPH(ties="efron").fit(X, y, cluster=centre)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = standardized_survival(model, X, y, "arm", times=[70], cluster=centre)
    mean = model.predict_survival_function(X.assign(arm=0), times=[70]).mean()
    assert_allclose(found["estimate"].iloc[0], mean)
    assert any("subject=" in str(w.message) for w in caught) == (discrete and not named)


def test_folds_keep_a_subject_together():
    X, y, who = yearly(*cohort())
    for train, test in EventStratifiedKFold(random_state=0).split(X, y):
        assert not np.isin(who[test], who[train]).any()
    unnamed, models = y[["event", "time", "entry"]], {"cox": CoxPH()}
    for options in ({"cv": 3, "random_state": 0}, {"cv": GroupKFold(3)}):
        expected = compare_models(models, X, unnamed, groups=who, **options)
        assert compare_models(models, X, y, **options).attrs["scores"] == expected.attrs["scores"]
    with pytest.warns(AssumptionWarning, match="both sides"):
        compare_models(models, X, y, cv=KFold(3, shuffle=True, random_state=0))
    with pytest.warns(AssumptionWarning, match="continue others"):
        next(EventStratifiedKFold().split(X, unnamed))


def test_the_bootstrap_draws_whole_subjects():
    X, y, who = yearly(*cohort())
    X["x"] += 0.01 * y["entry"]
    sizes = dict(zip(*np.unique(y["subject"], return_counts=True), strict=True))
    seen = []

    class Spy(CoxPH):
        def fit(self, X, y):
            seen.append(y["subject"])
            return super().fit(X, y)

    bootstrap_validate(Spy(), X, y, 4, n_resamples=3, random_state=0)
    assert len(seen) == 4
    for ids in seen:
        copies = [
            n / sizes[label] for label, n in zip(*np.unique(ids, return_counts=True), strict=True)
        ]
        assert (np.mod(copies, 1) == 0).all() and sum(copies) == who.max() + 1


def test_scikit_survivals_models_can_be_compared_on_named_subjects():
    X, y = cohort()
    y = make_target(time=y["time"], event=y["event"], subject=range(len(y)))
    table = compare_models({"ours": CoxPH(), "theirs": CoxPHSurvivalAnalysis()}, X, y, cv=2)
    assert_allclose(table["concordance_diff"], 0, atol=1e-6)


def test_paths_follow_the_subjects_of_the_target():
    X, y, who = yearly(*cohort())
    found = path_survival(model := CoxPH().fit(X, y), X[who < 2], y[who < 2], times=[0.2])
    assert found.index.get_level_values("subject").tolist() == ["p000", "p001"]
    first = X[(who < 2) & (y["entry"] == 0)]
    assert_allclose(found["estimate"], model.predict_survival_function(first, times=[0.2])[:, 0])


@pytest.mark.parametrize("named", [True, False])
def test_the_report_counts_subjects(named):
    X, y = cohort()
    y["time"][:3], y["event"][:3] = [27.5, 28.5, 29.5], True
    X["site"] = np.where(np.arange(len(X)) < 3, "Tiny", np.where(X["x"] > 0, "East", "North"))
    X, y, _ = yearly(X, y, named)
    X["x"] += 0.01 * y["entry"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        page = html.unescape(report(CoxPH().fit(X, y), X, y)._repr_html_())
    table = page[page.index("At risk") :].split("</table>")[0]
    assert min(map(int, re.findall(r"</th><td[^>]*>(\d+)</td>", table))) >= 5
    assert "Tiny" not in re.sub(r'src="[^"]*"', "", page)


@pytest.mark.parametrize("cut", [False, True])
def test_validation_warns_of_censoring_that_depends_on_a_column(cut):
    rng, n = np.random.default_rng(0), 1000
    X = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    death = rng.exponential(5 * np.exp(-0.3 * X["x"] - X["arm"]))
    for ratio in (1, 3):
        end = np.minimum(rng.exponential(6 / ratio ** X["arm"]), 6)
        y = make_target(time=np.minimum(death, end), event=death <= end, entry=np.zeros(n))
        rows, y = yearly(X, y)[:2] if cut else (X, y)
        model = CoxPH().fit(rows, y)
        risk = 1 - model.predict_survival_function(rows, times=[3])[:, 0]
        for given, name in ((model, "'arm', but"), (risk, "'predicted risk'")):
            with pytest.warns(AssumptionWarning, match=name) if ratio > 1 else nullcontext():
                validate(given, rows, y, 3)
