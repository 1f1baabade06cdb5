"""How tables read."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sksurvtrans import CoxPH, diagnostics, metrics
from sksurvtrans._results import Table, captioned
from sksurvtrans._results.layout import cell
from sksurvtrans.model_selection import compare_models

from ..helpers import quiet, simulate

pytestmark = quiet


def widest(table):
    return max(map(len, repr(table).splitlines()))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1.0, "1"),
        (1.00004, "1.000"),
        (-0.0, "0"),
        (0.1 + 0.2, "0.3"),
        (999.97, "1000"),
        (123456.7, "123457"),
        (1.23456e-11, "1.235e-11"),
        (np.inf, "inf"),
        ("two\n   lines", "two lines"),
    ],
)
def test_cells(value, text):
    assert cell(value) == text


@pytest.mark.parametrize("seed", range(25))
def test_any_frame_fits_and_loses_nothing(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1, 8), rng.integers(1, 30)
    values = rng.normal(size=(n, p)) * 10.0 ** rng.integers(-12, 12, (n, p))
    values[rng.random((n, p)) < 0.2] = np.nan
    names = [f"{rng.choice(['a', 'b'])}_{j}{'x' * rng.integers(30)}" for j in range(p)]
    frame = pd.DataFrame(values, [f"r{i}{'y' * rng.integers(120)}" for i in range(n)], names)
    frame["words"] = [" ".join(["word"] * rng.integers(60)) or None for _ in range(n)]
    if seed % 2:
        frame = pd.concat({"g" * 60: frame}, names=["group"])
    table = captioned(frame, ["title " * 30], ["note " * 50])
    assert widest(table) <= 100
    for shown in (repr(table), re.sub("<.*?>", " ", table._repr_html_())):
        words = shown.split()
        assert {*names, *map(cell, values[~np.isnan(values)])} <= set(words)
        assert words.count("word") == frame["words"].str.count("word").sum()
        assert not {"nan", "NaN", "None", "..."} & set(words)


def test_a_caption_changes_no_data():
    frame = pd.DataFrame({"a": [1.0, np.nan], "b": ["x", "y"]})
    frame.attrs["horizon"] = 5
    table = captioned(frame, ["<i>Title</i>", ""], ["Note"])
    assert_frame_equal(table, frame)
    assert table.attrs == frame.attrs and table.to_csv() == frame.to_csv()
    assert repr(table) == "<i>Title</i>\n\n   a  b\n0  1  x\n1     y\n\nNote"
    assert "<i>" not in table._repr_html_()
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert "Title" not in repr(table.iloc[:1]) + repr(table * 2)


def test_long_and_empty_tables():
    table = Table({"a": np.arange(1000)})
    assert "60 of 1,000 rows" in repr(table) and "999" in repr(table) and "500" not in repr(table)
    with pd.option_context("display.max_rows", None):
        assert len(repr(table).splitlines()) == 1001
    assert repr(Table(table[:0])).split() == ["a", "No", "rows."]
    assert repr(Table(index=["x"])).split() == ["x"]


def test_checks_and_comparisons_fit():
    X, y = simulate(300)
    X["a"] = np.exp(3 * X["a"])
    checks = diagnostics.check_model(CoxPH().fit(X, y), X, y)
    scoring = [metrics.concordance_scorer, metrics.integrated_brier_scorer]
    models = {"plain": CoxPH(), "broken": CoxPH(alpha=-1)}
    for table in (checks, compare_models(models, X, y, scoring=scoring)):
        assert widest(table) <= 100 and "NaN" not in repr(table)
        assert all(name in repr(table) and name in table._repr_html_() for name in table.columns)
    assert f"{checks['failed'].sum()} of {len(checks)} failed" in repr(checks)
    assert checks["failed"].any() and checks["advice"][0] in repr(checks)
