"""Building and reading interval targets."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sksurvtrans import TransformationModel, make_grouped_target, make_interval_target
from sksurvtrans._data.targets.intervals import read_any_target
from sksurvtrans.exceptions import AssumptionWarning, InputError
from sksurvtrans.nonparametric import kaplan_meier

INF = np.inf


@pytest.mark.parametrize(
    "container", [list, lambda v: np.array(v, float), lambda v: pd.array(v, "Int64"), pl.Series]
)
def test_a_missing_end_is_an_open_one(container):
    y = make_interval_target(lower=container([None, 2, 3]), upper=container([1, None, 3]))
    assert y.tolist() == [(-INF, 1), (2, INF), (3, 3)]


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([1, 5, 7], [2, 4, 6], r"2 row.*lower > upper.*position\(s\) 1, 2"),
        ([1, -1], [2, 4], r"negative.*position\(s\) 1"),
        ([1, 1], [2, -INF], "negative"),
        ([1, None], [2, None], "no finite end"),
        ([1, INF], [2, INF], "no finite end"),
        ([1, 2], [3], "upper has 1"),
        (["1", "x"], [3, 4], "lower must be numbers"),
        ([1, 2], [True, False], "upper is boolean"),
        (pd.to_timedelta([1, None], "D"), [3, 4], "timedelta|missing"),
        ([[1, 2]], [[3, 4]], "one-dimensional"),
    ],
)
def test_bad_ends_are_named(lower, upper, message):
    with pytest.raises(InputError, match=message):
        make_interval_target(lower=lower, upper=upper)


def test_ends_in_different_orders_or_equal_but_for_rounding():
    lower = pd.Series([1, 2])
    with pytest.warns(AssumptionWarning, match="different orders"):
        make_interval_target(lower=lower, upper=(lower + 5)[::-1])
    assert make_interval_target(lower=[0.1 + 0.2], upper=[0.3]).tolist() == [(0.3, 0.3)]


def test_periods_end_at_the_times():
    given = {"time": [6, 24, 12, 24], "event": ["d", "d", "a", "a"], "event_value": "d"}
    assert make_grouped_target(**given).tolist() == [(0, 6), (12, 24), (12, INF), (24, INF)]
    assert make_grouped_target(**given, period=6)[1].tolist() == (18, 24)
    assert make_grouped_target(time=[0, 1], event=[1, 1]).tolist() == [(-INF, 0), (0, 1)]
    with pytest.raises(InputError, match="not whole periods of 12"):
        make_grouped_target(**given, period=12)


def test_entry_goes_with_periods_alone():
    y = make_grouped_target(time=[0, 2, 3], event=[1, 1, 0], entry=[-1, 1, 0])
    assert read_any_target(y).entry.tolist() == [-1, 1, 0]
    y = make_interval_target(lower=[1, 2], upper=[3, 4], entry=[0, 1])
    with pytest.raises(InputError, match="entry times"):
        TransformationModel(method="npmle").fit([[0], [1]], y)
    with pytest.raises(InputError, match="entry times"):
        kaplan_meier(y)
    with pytest.raises(InputError, match="entry after their lower end"):
        make_interval_target(lower=[1, 2], upper=[3, 4], entry=[0, 3])
