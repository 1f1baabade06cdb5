"""Inputs that trouble other survival libraries, given to MultiState and its targets' builders."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from sksurvtrans import (
    CoxPH,
    MultiState,
    ParametricModel,
    config_context,
    make_multistate_target,
    make_transitions,
    plotting,
)
from sksurvtrans.diagnostics import multistate_test
from sksurvtrans.exceptions import (
    AssumptionWarning,
    CollinearityWarning,
    InputError,
    MemoryLimitError,
    UndefinedScoreWarning,
)
from sksurvtrans.metrics import integrated_brier_scorer
from sksurvtrans.nonparametric import state_probabilities

from ...helpers import quiet
from ...meta.paths import TIMES, history, target_of

TABLE = history(150)
X, y = TABLE[["a", "b"]], target_of(TABLE)
N = len(TABLE)
FIELDS = ["entry", "time", "state", "to", "subject"]
GRADE = np.array(["I", "II", "III"])[y["subject"] % 3]
SUBJECTS = pd.DataFrame(
    {"rtime": [2.0, 5, 3], "recur": [1, 0, 1], "dtime": [4.0, 5, 6], "death": [1, 0, 0], "age": 60}
)
EVENTS = {"recurrence": ("rtime", "recur"), "death": ("dtime", "death")}
KINDS = pytest.mark.parametrize("inner", [CoxPH(), ParametricModel()], ids=str)


def curves(model, rows, times=TIMES):
    options = {"times": times, "state": "ill"}
    estimate = model.predict_state_probability(rows, **options)
    return np.array([estimate, *model.predict_state_interval(rows, **options)])


def transitions(subjects):
    return make_transitions(subjects, EVENTS, absorbing="death")


def with_cell(table, column, value, dtype=None):
    values = table[column].tolist()
    values[1] = value
    return table.assign(**{column: pd.Series(values, dtype=dtype)})


def as_polars(frame):
    return pl.DataFrame({name: [None if pd.isna(v) else v for v in frame[name]] for name in frame})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cell(TABLE, "time", -1.0), "time has 1 negative value"),
        (with_cell(TABLE, "time", TABLE["entry"][1]), "entry >= time"),
        (TABLE.assign(time=pd.to_timedelta(TABLE["time"], "D")), "time holds timedelta"),
        (TABLE.assign(entry=pd.Timestamp("2020")), "entry holds dates"),
        (with_cell(TABLE, "time", np.nan), "time has 1 missing"),
        (with_cell(TABLE, "entry", pd.NA, "Float64"), "entry has 1 missing"),
        (with_cell(TABLE, "entry", -np.inf), "entry has 1 infinite"),
        (TABLE.assign(time=TABLE["time"].mask(y["to"] == "dead", np.inf)), r"\d+ infinite"),
        (with_cell(TABLE, "state", None), "state has 1 missing"),
        (with_cell(TABLE, "subject", np.nan), "subject has 1 missing"),
        (as_polars(with_cell(TABLE, "time", np.nan)), "time has 1 missing"),
        (with_cell(TABLE, "time", "1,5"), "time must be numbers.*'1,5'"),
        (with_cell(TABLE, "state", "Well"), "state has levels that differ only by case"),
        (TABLE.assign(to=TABLE["to"].replace("ill", "Ill")), "'Ill', but state has 'ill'"),
        (with_cell(TABLE, "to", "n/a"), "to has 1 value.* look missing"),
        (TABLE.assign(to=TABLE["time"]), "Was a time passed"),
    ],
)
def test_the_rows_of_a_target_are_refused_with_the_cause(table, message):
    with pytest.raises(InputError, match=message):
        target_of(table)


@pytest.mark.parametrize(
    ("subjects", "message"),
    [
        (SUBJECTS.assign(death=[2, 1, 1]), "'death' must be boolean or 0/1, but holds 1, 2"),
        (SUBJECTS.assign(death=["yes", "no", "no"]), "holds 'no', 'yes'"),
        (with_cell(SUBJECTS, "dtime", -1.0), "'dtime' has 1 negative"),
        (with_cell(SUBJECTS, "dtime", -np.inf), "'dtime' has 1 infinite"),
        (SUBJECTS.assign(dtime=pd.to_timedelta([4, 5, 6], "D")), "'dtime' holds timedelta"),
        (with_cell(SUBJECTS, "dtime", "<5"), "'dtime' must be numbers.*'<5'"),
        (with_cell(SUBJECTS, "death", pd.NA, "Int64"), "'death' has 1 missing"),
        (as_polars(with_cell(SUBJECTS, "death", np.nan)), "'death' has 1 missing"),
        (SUBJECTS.assign(rtime=[np.nan, 5, 3]), "an event in 'recur', but no time"),
        (SUBJECTS.rename(columns={"dtime": "time"}), "no column 'dtime'"),
        (SUBJECTS.rename(columns={"age": "dtime"}), "more than one column named 'dtime'"),
    ],
)
def test_a_table_of_subjects_is_refused_with_the_cause(subjects, message):
    with pytest.raises(InputError, match=message):
        transitions(subjects)


@pytest.mark.filterwarnings("error")
def test_every_container_gives_one_target_and_is_left_unchanged():
    before = TABLE.copy(), SUBJECTS.copy(), y.copy()
    for table in (
        TABLE.convert_dtypes(),
        TABLE.astype({"state": "category", "to": "category"}),
        TABLE.set_axis(["same"] * N),
        as_polars(TABLE),
        {name: TABLE[name].tolist() for name in FIELDS},
        {name: TABLE[name].to_numpy() for name in FIELDS},
    ):
        assert target_of(table).tolist() == y.tolist()
    for subjects in (
        SUBJECTS.convert_dtypes(),
        SUBJECTS.astype({"recur": bool, "death": "boolean"}),
        SUBJECTS.astype({"recur": "category", "death": "category"}),
        as_polars(SUBJECTS),
    ):
        assert transitions(subjects).y.tolist() == transitions(SUBJECTS).y.tolist()
    assert transitions(SUBJECTS.assign(death=1)).y["event"].all()
    MultiState().fit(X, y).score(X, y)
    assert TABLE.equals(before[0]) and SUBJECTS.equals(before[1])
    assert_array_equal(y, before[2])


def test_a_masked_destination_is_missing():
    rows = {"entry": [0, 0], "time": [1, 2], "state": [1, 1], "subject": [1, 2]}
    target = make_multistate_target(to=np.ma.array([2, 3], mask=[False, True]), **rows)
    assert target[["event", "to"]].tolist() == [(True, 2), (False, 1)]


def test_y_may_be_a_frame_or_have_its_fields_in_any_order():
    expected, frame = curves(MultiState().fit(X, y), X[:3]), pd.DataFrame(y)
    for target in (y[list(y.dtype.names[::-1])], frame, as_polars(frame.astype({"event": int}))):
        assert_allclose(curves(MultiState().fit(X, target), X[:3]), expected)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (None, "make_multistate_target"),
        (y["time"], "make_multistate_target"),
        (TABLE[FIELDS], "make_multistate_target"),
        (TABLE[["entry", "time", "state", "subject"]], "make_multistate_target"),
        (pd.DataFrame(y).assign(event=y["event"] + 1), "must be boolean or 0/1"),
        (pd.DataFrame(y).assign(event=False, to=y["state"])[y["state"] == "well"], "no events"),
        (y[:1], "only 1 sample"),
        (y[:0], "only 0 sample"),
    ],
)
def test_a_y_that_cannot_be_fitted_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        MultiState().fit(X[: N if target is None else len(target)], target)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (X["a"].mask(np.arange(N) % 20 == 0), f"has {len(X[::20])} missing"),
        (X["a"].astype("Float64").mask(np.arange(N) % 20 == 0), f"has {len(X[::20])} missing"),
        (X["a"].mask(np.arange(N) % 20 == 0, np.inf), f"has {len(X[::20])} infinite"),
        (X["a"].map("{:.2f}".format).str.replace(".", ","), "is text but mostly numbers"),
        (np.where(X["a"] > 1, "ii", GRADE), "has levels that differ only by case"),
        (np.where(y["state"] == "ill", np.char.lower(GRADE), GRADE), "has levels that differ only"),
        (pd.date_range("2020", periods=N), "holds dates"),
        ([f"P{k}x" for k in y["subject"]], "has .* identifier"),
    ],
)
def test_a_column_is_refused_by_name(values, message):
    with pytest.raises(InputError, match=f"Column 'c' {message}"):
        MultiState().fit(X.assign(c=values), y)


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises(InputError, match="sample_weight has 1 "):
        MultiState().fit(X, y, np.append(weight, np.ones(N - 1)))


@pytest.mark.parametrize("argument", ["sample_weight", "cluster"])
def test_a_masked_weight_or_cluster_is_refused(argument):
    values = np.ma.array(y["subject"] + 1, mask=np.arange(N) == 0)
    with pytest.raises(InputError, match=f"{argument} has 1 missing"):
        MultiState().fit(X, y, **{argument: values})


@pytest.mark.filterwarnings("error")
def test_every_kind_of_column_is_encoded_as_at_the_fit():
    data = X.assign(grade=GRADE, b=X["b"] == 1)
    numbers = X.assign(II=GRADE == "II", III=GRADE == "III").astype(float)
    expected = curves(MultiState().fit(numbers, y), numbers[:9])
    for frame in (
        data,
        data.convert_dtypes().set_axis(["same"] * N),
        data.astype({"grade": "category"}),
        as_polars(data),
        as_polars(data).cast({"grade": pl.Categorical}),
    ):
        model = MultiState().fit(frame, y)
        assert ("ill", "dead", "grade=III") in model.summary().index
        assert_allclose(curves(model, frame[:9]), expected)
        assert_allclose(curves(model, frame[8:9]), expected[:, 8:])


def test_other_levels_strata_and_columns_are_named():
    data = X.assign(grade=GRADE)
    for model in (MultiState().fit(data, y), MultiState(CoxPH(strata="grade")).fit(data, y)):
        for rows, message in [
            (data.assign(grade="IV"), "'IV'.*not seen in the fit"),
            (data.rename(columns={"a": "age"}), "unseen at fit time:\n- age"),
            (data.assign(a=np.nan), "Column 'a' has"),
        ]:
            with pytest.raises(InputError, match=message):
                curves(model, rows)
            with pytest.raises(InputError, match=message):
                model.score(rows, y)
    declared = data.astype({"grade": pd.CategoricalDtype(["I", "II", "III", "IV"])})
    with pytest.warns(CollinearityWarning, match="grade=IV"):
        model = MultiState().fit(declared, y)
    assert np.isfinite(curves(model, data[:2].assign(grade="IV"))).all()


@KINDS
@pytest.mark.parametrize(
    "values", [7.0, X["a"], X["a"] - 2 * X["b"]], ids=["constant", "duplicated", "collinear"]
)
def test_a_redundant_column_is_named_and_changes_nothing(inner, values):
    with pytest.warns(CollinearityWarning, match="Transition .*'c'"):
        model = MultiState(inner).fit(data := X.assign(c=values), y)
    rows = model.summary().xs("c", level="term")
    assert (rows["coef"] == 0).all() and rows["se"].isna().all()
    assert_allclose(curves(model, data[:3]), curves(MultiState(inner).fit(X, y), X[:3]), atol=1e-7)


@KINDS
def test_a_column_that_separates_one_transitions_events(inner):
    died_ill = y["subject"][(y["state"] == "ill") & (y["to"] == "dead")]
    data = X.assign(c=np.isin(y["subject"], died_ill))
    with pytest.warns(UserWarning) as caught:
        model = MultiState(inner).fit(data, y)
    messages = [str(w.message) for w in caught if "'ill' to 'dead'" in str(w.message)]
    assert any("'c'" in message and "alpha" in message for message in messages)
    assert np.isfinite(curves(model, data[:9])).all()


@KINDS
def test_the_scale_of_a_column_does_not_matter(inner):
    data = X * [1e-8, 1e12] + [0, 1e15]
    expected = curves(MultiState(inner).fit(X, y), X[:3])
    assert_allclose(curves(MultiState(inner).fit(data, y), data[:3]), expected, atol=1e-7)


def test_a_stop_at_max_iter_is_reported():
    with pytest.warns(ConvergenceWarning, match="Transition 'well' to 'ill'"):
        assert not MultiState(CoxPH(max_iter=1)).fit(X, y).converged_


@quiet
def test_times_that_differ_by_rounding_are_tied():
    table = history(150, ties=True).round({"entry": 1, "time": 1})
    noise = 1 + 2e-16 * np.random.default_rng(0).integers(-2, 3, (len(table), 2))
    noisy = table.assign(entry=table["entry"] * noise[:, 0], time=table["time"] * noise[:, 1])
    with warnings.catch_warnings(action="error"):
        target = target_of(noisy)
    exact, model = (MultiState().fit(table[["a"]], each) for each in (target_of(table), target))
    for times in ([0.1 + 0.2], [0.7 - 0.4], np.float32([0.3])):
        assert_allclose(curves(model, X[["a"]], times), curves(exact, X[["a"]], [0.3]))
    for since in (0.1 + 0.2, 0.7 - 0.4):
        assert_allclose(
            model.predict_state_probability(X[["a"]], [1], state="ill", since=since),
            exact.predict_state_probability(X[["a"]], [1], state="ill", since=0.3),
        )
    with pytest.warns(AssumptionWarning, match="two events at one time"):
        rows = transitions(SUBJECTS[:1].assign(rtime=0.3, dtime=0.1 + 0.2))
    assert rows.y["to"].tolist() == ["death"]


@quiet
def test_a_move_at_time_0_is_accepted_except_by_a_density():
    rng = np.random.default_rng(0)
    rtime, dtime = rng.exponential(size=(2, 150))
    rtime[:5], dtime[5:8] = 0.0, 0.0
    subjects = {"rtime": rtime, "recur": rtime < dtime, "dtime": dtime, "death": dtime < 2}
    rows = transitions(pd.DataFrame(subjects).assign(age=rng.normal(size=150)))
    with pytest.raises(InputError, match=r"5 event.* at time 0, where a parametric model"):
        MultiState(ParametricModel()).fit(rows.X, rows.y)
    model = MultiState().fit(rows.X, rows.y)
    low, high = model.predict_state_interval(rows.X[:3], [0, 1], state="death")
    assert ((low >= 0) & (low <= high) & (high < 1)).all()
    assert -1 < model.score(rows.X, rows.y) < 0
    assert 0 < multistate_test(model, rows.X, rows.y).pvalue <= 1
    assert_allclose(state_probabilities(rows.y).at([0], state="death")["estimate"], 3 / 150)


def test_tests_do_not_depend_on_order_cuts_or_zero_weights():
    def statistic(table, weight=None):
        data = table[["a", "b"]], target_of(table)
        model = MultiState().fit(*data, weight)
        return multistate_test(model, *data, sample_weight=weight).statistic

    kept = y["subject"] % 5 > 0
    middle = (TABLE["entry"] + TABLE["time"]) / 2
    cut = pd.concat([TABLE.assign(time=middle, to=None)[kept], TABLE.assign(entry=middle)[kept]])
    expected = statistic(TABLE[kept])
    assert_allclose(statistic(cut.sample(frac=1, random_state=0)), expected, rtol=1e-6)
    assert_allclose(statistic(TABLE, kept * 1.0), expected, rtol=1e-6)


def test_a_fit_past_the_memory_limit_is_refused():
    with config_context(memory_limit=1e4), pytest.raises(MemoryLimitError, match="rows"):
        MultiState().fit(X, y)


def test_folds_without_moves_or_with_other_follow_up():
    ends = TABLE.groupby("subject")["time"].transform("max")
    short, long = (np.flatnonzero(rows) for rows in (ends < 1.5, ends >= 1.5))
    still = ~y["event"] & (y["state"] == "well")
    with pytest.warns(UndefinedScoreWarning):
        assert np.isnan(MultiState().fit(X, y).score(X[still], y[still]))
    with warnings.catch_warnings(action="ignore"):
        for train, test in ((short, long), (long, short)):
            model = MultiState().fit(X.iloc[train], y[train])
            assert -2 < integrated_brier_scorer(model, X.iloc[test], y[test]) < 0


def test_odd_names_stay_text():
    from matplotlib.figure import Figure

    names = {"ill": "<b>x</b>", "dead": "$a_b^$"}
    target = target_of(TABLE.replace(names))
    model = MultiState().fit(data := X.set_axis(list(names.values()), axis=1), target)
    for table in (model.summary(), model.transitions_, state_probabilities(target)):
        assert "&lt;b&gt;x" in table._repr_html_() and "<b>x" not in table._repr_html_()
    left, right = (figure := Figure()).subplots(1, 2)
    plotting.plot_states(model, data[:1], ax=left)
    plotting.plot_states(model, kind="diagram", ax=right)
    figure.savefig(io.BytesIO(), format="svg")
    assert r"\$a_b^\$" in [text.get_text() for text in right.texts]
