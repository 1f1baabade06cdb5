"""Start/stop rows from a table of visits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sksurvtrans import make_start_stop
from sksurvtrans.exceptions import AssumptionWarning, InputError

NAMES = {"subject": "id", "visit": "day", "time": "end", "event": "died"}
subjects = pd.DataFrame(
    {"id": ["b", "a", "c"], "end": [9, 7, 6], "died": [1, 0, 1], "age": [5, 6, 7]}
)
visits = pd.DataFrame(
    {
        "id": ["a", "b", "a", "b", "c", "a", "b"],
        "day": [3, -8, 0, -2, 2, 7, 4],
        "level": [np.nan, 10, 20, np.nan, 30, 21, 11],
    }
)


@pytest.mark.parametrize(
    "container", [lambda frame: frame, lambda frame: pl.DataFrame(frame.to_dict("list"))]
)
def test_rows(container):
    X, y, subject = make_start_stop(container(visits), container(subjects), **NAMES)
    assert y["subject"].tolist() == list("bbaac")
    y = y[["event", "time", "entry"]]
    assert y.tolist() == [(False, 4, 0), (True, 9, 4), (False, 3, 0), (False, 7, 3), (True, 6, 2)]
    assert X.to_dict("list") == {"age": [5, 5, 6, 6, 7], "level": [10, 11, 20, 20, 30]}
    assert subject.tolist() == list("bbaac")


def test_one_frame_that_repeats_the_outcome():
    both = visits.merge(subjects)
    found = make_start_stop(both, **NAMES)
    expected = make_start_stop(visits, subjects.sort_values("id"), **NAMES)
    assert (found.y == expected.y).all() and found.X[["age", "level"]].equals(expected.X)
    with pytest.raises(InputError, match=r"'died' differs.*'a'"):
        make_start_stop(both.assign(died=both["day"] == 7), **NAMES)


def test_an_event_at_time_0_has_everyone_at_risk():
    first = visits.drop_duplicates("id").assign(day=0)
    y = make_start_stop(first, subjects.assign(end=[0, 7, 6]), **NAMES).y
    assert (y["entry"] < 0).all() and y["time"].tolist() == [0, 7, 6]


def test_visits_after_the_end():
    with pytest.warns(AssumptionWarning, match="1 visit.s. come after"):
        assert len(make_start_stop(visits, subjects.assign(end=[3, 7, 6]), **NAMES).y) == 4


@pytest.mark.parametrize(
    "frames, message",
    [
        ((visits, subjects[:2]), "'c', who are not in subjects"),
        ((visits[:4], subjects), "'c' have no visit"),
        ((visits.iloc[[0, 0, 1, 4]], subjects), "'a' have two visits"),
        ((visits, subjects.iloc[[0, 1, 2, 2]]), "repeats 'c'"),
        ((visits.assign(age=1), subjects), "both have 'age'"),
        ((visits.assign(day=pd.Timestamp("2020")), subjects), "'day' holds dates"),
        ((visits,), "visits has no column 'end', 'died'"),
    ],
)
def test_bad_tables(frames, message):
    with pytest.raises(InputError, match=message):
        make_start_stop(*frames, **NAMES)


@pytest.mark.parametrize(
    "codes, censored", [([2, 0, 1], 0), (["relapse", "alive", "death"], "alive"), ([2, 9, 0], 9)]
)
def test_competing_causes(codes, censored):
    names = NAMES | {"event": None, "cause": "died", "censored": censored}
    y = make_start_stop(visits, subjects.assign(died=codes), **names).y
    assert y["cause"].tolist() == [censored, codes[0], censored, censored, codes[2]]
    plain = make_start_stop(visits, subjects, **NAMES).y
    assert y[list(plain.dtype.names)].tolist() == plain.tolist()
    with pytest.raises(InputError, match="or else, for competing causes"):
        make_start_stop(visits, subjects, **NAMES, censored="alive")


def test_repeated_events():
    outcomes = pd.DataFrame(
        {"id": list("babcb"), "end": [9, 7, 4, 6, 1], "died": [0, 0, 1, 1, 1], "k": [3, 1, 2, 1, 1]}
    )
    X, y, _ = make_start_stop(visits, outcomes, **NAMES, repeated=True)
    assert y[:3].tolist() == [(True, 1, 0, "b"), (True, 4, 1, "b"), (False, 9, 4, "b")]
    assert X.to_dict("list") == {"k": [1, 2, 3, 1, 1, 1], "level": [10, 10, 11, 20, 20, 30]}
    with pytest.raises(InputError, match="'b' have two outcomes at one time"):
        make_start_stop(visits, outcomes.assign(end=[9, 7, 4, 6, 4]), **NAMES, repeated=True)
    with pytest.raises(InputError, match="'c' have no visit before their first outcome"):
        make_start_stop(visits, outcomes.assign(id=list("babcc")), **NAMES, repeated=True)
