"""Levels, identifiers and containers as people save them."""

import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sksurvtrans import CoxPH, config_context, diagnostics, make_target
from sksurvtrans._data.arguments import read_groups
from sksurvtrans.exceptions import AssumptionWarning, InputError, MemoryLimitError

from ..helpers import every_estimator, simulate
from . import first_release as first

X, y = simulate(300)


def cycle(levels):
    return [levels[k % len(levels)] for k in range(300)]


@pytest.mark.parametrize(
    "levels",
    [
        ["<65", ">=65"],
        ["\u226450", "51-64", "65+"],
        ["0", "1", "2", "3+"],
        ["0", "1", "2-4", ">4"],
        ["< 18.5", "18.5-24.9", "\u2265 25"],
        ["<10%", ">=10%"],
        ["<$20,000", "$20,000-$1,000,000", ">$1,000,000"],
        ["(0,100)", "(100,200)"],
        ["0", "<10", ">=10"],
        ["<1", "1-5", ">5", "unknown"],
    ],
)
def test_bands(levels):
    expected = CoxPH().fit(X.assign(band=pd.Categorical(cycle(levels))), y)
    assert_array_equal(CoxPH().fit(X.assign(band=cycle(levels)), y).coef_, expected.coef_)


@pytest.mark.parametrize("levels", [["<5", "7", "20"], ["0", "1", "<1"], ["1", "2", "3"]])
def test_measurements_are_not_bands(levels):
    with pytest.raises(InputError, match="mostly numbers"):
        CoxPH().fit(X.assign(dose=cycle(levels)), y)


@pytest.mark.parametrize("container", [list, pd.Categorical])
@pytest.mark.parametrize("typed", [" th\u00e9\u00a0", "the\u0301", "\ufeff\uff54h\u00e9"])
def test_one_level_in_several_forms(typed, container):
    labels = cycle(["th\u00e9", "milk", "water"])
    clean, saved = X.assign(drink=labels), X.assign(drink=container([typed, *labels[1:]]))
    for options in ({}, {"strata": "drink"}):
        found, expected = CoxPH(**options).fit(saved, y), CoxPH(**options).fit(clean, y)
        pd.testing.assert_frame_equal(found.summary(), expected.summary())
        assert_array_equal(expected.predict_quantile(saved), found.predict_quantile(clean))
    assert read_groups(saved["drink"], "group", 300)[1] == ["milk", "th\u00e9", "water"]
    assert (
        make_target(time=y["time"], event=saved["drink"], event_value=typed)["event"].sum() == 100
    )


def test_declared_codes():
    sites = pd.Categorical(cycle([str(k) for k in range(101, 161)]))
    assert len(CoxPH(alpha=1).fit(X.assign(site=sites), y).coef_) == 3 + 59
    with pytest.raises(InputError, match="mostly numbers"):
        CoxPH().fit(X.assign(dose=pd.Categorical(cycle([f"{k},5" for k in range(60)]))), y)


@pytest.mark.parametrize("ordered", [False, True])
def test_arrow_dictionaries(ordered):
    pa = pytest.importorskip("pyarrow")
    stage = pd.Categorical(cycle([30, 10, 20]), [30, 10, 20], ordered)
    table = pa.Table.from_pandas(X.assign(stage=stage))
    expected = CoxPH().fit(X.assign(stage=stage if ordered else pd.Categorical(list(stage))), y)
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        pd.testing.assert_frame_equal(CoxPH().fit(frame, y).summary(), expected.summary())


def test_value_labels():
    def saved(values, labels):
        file = io.BytesIO()
        X.assign(v=cycle(values)).to_stata(file, write_index=False, value_labels={"v": labels})
        return pd.read_stata(io.BytesIO(file.getvalue()))

    with pytest.raises(InputError, match=r"'v'.*'unknown'.*convert_categoricals"):
        CoxPH().fit(saved([*range(12), 99], {99: "unknown"}), y)
    with pytest.warns(AssumptionWarning, match="'v'"):
        CoxPH().fit(saved([0, 1, 2, 3], {3: "3 or more"}), y)
    assert CoxPH().fit(saved([1, 2], {1: "m", 2: "f"}), y).coef_names_[-1] == "v=f"


@pytest.mark.parametrize(
    "container",
    [
        lambda ids: pd.Series(ids, dtype=object),
        lambda ids: pd.Series(map(Decimal, ids)),
        lambda ids: pd.Series([k + 10**25 for k in ids]),
        lambda ids: pd.Series(ids, dtype="Int64"),
        lambda ids: pd.Categorical(list(map(Decimal, ids))),
        lambda ids: [k if k % 10 else -1.0 for k in ids],
    ],
)
def test_long_identifiers(container):
    short = np.arange(300) % 10
    ids = container([10**17 + int(k) for k in short])
    assert_allclose(
        CoxPH().fit(X, y, cluster=ids).coef_se_, CoxPH().fit(X, y, cluster=short).coef_se_
    )
    weight = np.arange(300) % 7
    frame = X.assign(s=pd.Series(ids, dtype=object) if isinstance(ids, list) else ids)
    model = pickle.loads(pickle.dumps(CoxPH(strata="s").fit(frame, y, weight)))
    expected = CoxPH(strata="s").fit(X.assign(s=short), y, weight)
    assert_array_equal(
        model.predict_quantile(frame[5:]), expected.predict_quantile(X.assign(s=short)[5:])
    )


@pytest.mark.parametrize("ids", [1e17 + 50 * np.arange(300), np.float32(2e7 + np.arange(300))])
def test_identifiers_that_a_float_has_rounded(ids):
    with pytest.warns(AssumptionWarning, match="cluster.*more digits"):
        read_groups(ids, "cluster", 300)
    with pytest.warns(AssumptionWarning, match="'s'.*more digits"):
        CoxPH(strata="s").fit(X.assign(s=ids[np.arange(300) % 20]), y)


@pytest.mark.parametrize("strata", [["s"], ["s", "c"]])
def test_new_strata_are_scored_apart(strata):
    frame = X.assign(s=np.arange(300) // 10)
    model = CoxPH(strata=strata).fit(frame[:150], y[:150])
    assert model.score(frame[150:], y[150:]) == model.score(
        frame[150:].assign(s=frame["s"] - 15), y[150:]
    )


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse(kind):
    model = CoxPH().fit(kind(X.to_numpy()), y)
    assert_allclose(model.predict(kind(X.to_numpy())), CoxPH().fit(X, y).predict(X))
    with config_context(memory_limit=1e6), pytest.raises(MemoryLimitError, match="sparse X"):
        CoxPH().fit(kind((300, 10**6)), y)


@every_estimator
@pytest.mark.filterwarnings("ignore::sksurvtrans.exceptions.SurvivalWarning")
def test_one_row_as_a_series(make):
    for frame in (X.assign(grade=cycle(["I", "II"])), X.set_axis([4, 2, 7], axis=1)):
        model = make().fit(frame, y)
        assert_array_equal(model.predict(frame.iloc[5]), model.predict(frame.iloc[[5]]))
        with pytest.raises(InputError, match="Reshape"):
            model.predict(frame.iloc[:, 0])


def test_empty_rows():
    padded = X.assign(time=y["time"], event=y["event"]).reindex(range(302))
    for call in (
        lambda: make_target(time=padded["time"], event=padded["event"]),
        lambda: CoxPH().fit(X, padded[["time", "event"]]),
        lambda: CoxPH().fit(padded[["a", "b"]], y),
        lambda: CoxPH().fit(padded[["a", "event"]], y),
        lambda: CoxPH().fit(pl.DataFrame({"a": [1, None], "b": ["u", None]}), y),
    ):
        with pytest.raises(InputError, match=r'dropna\(how="all"\)'):
            call()
    with pytest.raises(InputError, match=r"impute the values\.$"):
        CoxPH().fit(X.assign(a=X["a"][1:]), y)
    with pytest.raises(InputError, match=r"'a'.*nothing else. Drop"):
        CoxPH().fit(X.assign(a=np.nan), y)


def test_a_fit_of_the_first_release_keeps_its_reading_of_times_and_labels():
    model, curves = pickle.loads(first.STORED.read_bytes())
    assert_allclose(model.predict_survival_function(first.X[:6], times=first.y["time"]), curves)
    residuals = diagnostics.residuals(model, first.X, first.y, cluster=first.cluster)
    assert abs(np.sum(residuals)) < 1e-9
    again = CoxPH(strata="site").fit(first.X, first.y)
    assert len(again.unique_times_) < len(model.unique_times_) and len(again.coef_) == 2
