"""From one row a subject to the rows of a multi-state model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sksurvtrans import make_transitions
from sksurvtrans.exceptions import AssumptionWarning, InputError

EVENTS = {"ill": ("rtime", "recur"), "graft": "gtime", "dead": ("dtime", "death")}
subjects = pd.DataFrame(
    {
        "rtime": [4, 2, np.nan, 6],
        "recur": [1, 0, 0, 1],
        "gtime": [3, np.nan, np.nan, np.nan],
        "dtime": [9, 5, 7, 6],
        "death": [1, 1, 0, 0],
        "age": [50, 60, 70, 80],
    },
    index=["ann", "bob", "cy", "di"],
)


def path(frame, who="ann", absorbing="dead"):
    y = make_transitions(frame, EVENTS, absorbing=absorbing).y
    return y[y["subject"] == who][["entry", "time", "to"]].tolist()


def test_rows():
    X, y, subject = make_transitions(subjects, EVENTS, absorbing="dead", start="well")
    assert y.tolist() == [
        (True, 3, 0, "well", "graft", "ann"),
        (True, 4, 3, "graft", "ill", "ann"),
        (True, 9, 4, "ill", "dead", "ann"),
        (True, 5, 0, "well", "dead", "bob"),
        (False, 7, 0, "well", "well", "cy"),
        (True, 6, 0, "well", "ill", "di"),
    ]
    assert X.to_dict("list") == {"age": [50, 50, 50, 60, 70, 80]}
    assert subject.tolist() == y["subject"].tolist()
    other = pl.DataFrame(subjects.to_dict("list"), strict=False).fill_nan(None)
    found = make_transitions(other, EVENTS, absorbing="dead", start="well")
    assert found.subject.tolist() == [0, 0, 0, 1, 2, 3] and (found.y["to"] == y["to"]).all()


def test_follow_up_ends_at_the_first_absorbing_event():
    assert path(subjects, absorbing=["ill", "dead"]) == [(0, 3, "graft"), (3, 4, "ill")]
    with pytest.warns(AssumptionWarning, match="'ann' have an event after an absorbing one"):
        assert path(subjects.replace({"gtime": {3: 10}})) == [(0, 4, "ill"), (4, 9, "dead")]


@pytest.mark.parametrize(
    ("time", "expected"),
    [(4, [(0, 4, "graft"), (4, 9, "dead")]), (9, [(0, 4, "ill"), (4, 9, "dead")])],
)
def test_two_events_at_one_time_make_one_move(time, expected):
    with pytest.warns(AssumptionWarning, match="'ann' have two events at one time"):
        assert path(subjects.replace({"gtime": {3: time}})) == expected


def test_an_event_at_time_0_has_everyone_at_risk():
    early = subjects.replace({"gtime": {3: 0}})
    assert path(early)[:2] == [(-1, 0, "graft"), (0, 4, "ill")]
    assert path(early, "cy") == [(-1, 7, "start")]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (subjects.assign(recur=1), {}, "'cy' have an event in 'recur', but no time"),
        (subjects.assign(dtime=[9, 5, np.nan, 6]), {}, "'cy' have no time at all"),
        (subjects.assign(death=[2, 2, 1, 1]), {}, "'death' must be boolean or 0/1"),
        (subjects.assign(gtime=-1), {}, "'gtime' has 4 negative"),
        (subjects.assign(gtime=pd.Timestamp("2020")), {}, "'gtime' holds dates"),
        (subjects.iloc[[0, 0]], {}, "no repeated label"),
        (subjects, {"absorbing": "death"}, "absorbing has 'death'"),
        (subjects, {"start": "ill"}, "a name that no event has"),
    ],
)
def test_bad_tables(frame, options, message):
    with pytest.raises(InputError, match=message):
        make_transitions(frame, EVENTS, **{"absorbing": "dead"} | options)
