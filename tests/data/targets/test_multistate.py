"""Targets of multi-state models: what is read, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

from sksurvtrans import make_competing_target, make_multistate_target
from sksurvtrans._data.targets.multistate import locate_state, read_multistate_target
from sksurvtrans.exceptions import AssumptionWarning, InputError

ROWS = {
    "subject": ["ann", "ann", "ann", "bob", "bob", "cy"],
    "entry": [0, 2, 5, 0, 3, 1],
    "time": [2, 5, 9, 3, 7, 4],
    "state": ["well", "ill", "well", "well", "well", "well"],
    "to": ["ill", "well", "dead", None, None, "dead"],
}


def changed(column, row, value):
    values = list(ROWS[column])
    values[row] = value
    return ROWS | {column: values}


def test_the_table_counts_moves_and_each_censored_subject_once():
    target = read_multistate_target(make_multistate_target(**ROWS))
    assert target.states == ["well", "ill", "dead"]
    assert target.transitions == [(0, 1), (0, 2), (1, 0)]
    assert target.table().to_numpy().tolist() == [[0, 1, 2, 1], [1, 0, 0, 0]]
    rows, deaths = target.only(0, 2)
    assert rows.tolist() == [0, 2, 3, 4, 5]
    assert deaths.event.tolist() == [False, True, False, False, True]


def test_every_way_to_mark_a_censored_row_gives_one_target():
    expected, frame = make_multistate_target(**ROWS).tolist(), pd.DataFrame(ROWS)
    for to, censored in [
        (frame["to"], None),
        (frame["to"], np.nan),
        (frame["to"].astype("category"), None),
        (frame["to"].fillna(frame["state"]), None),
        (frame["to"].fillna("lost"), "lost"),
    ]:
        assert make_multistate_target(**ROWS | {"to": to}, censored=censored).tolist() == expected
    codes = {"well": 1, "ill": 2, "dead": 3}
    numbered = ROWS | {name: frame[name].map(codes) for name in ("state", "to")}
    assert make_multistate_target(**numbered)["to"].tolist() == [2, 1, 3, 1, 1, 3]
    with pytest.warns(AssumptionWarning, match="pass censored=0"):
        make_multistate_target(**numbered | {"to": [2, 1, 3, 1, 0, 3]})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed("entry", 1, 1), "'ann' have rows that overlap"),
        (changed("entry", 4, 7), "'bob' have a row with entry >= time"),
        (changed("state", 4, "ill"), "'bob' jump between states"),
        (changed("to", 3, "dead"), "'bob' jump .* absorbing"),
        (changed("to", 3, "dead") | changed("entry", 4, 4) | {"to": ["dead"] * 6}, "'ann', 'bob'"),
        (changed("to", 0, "Ill"), "to has 'Ill', but state has 'ill'"),
        (ROWS | {"to": ["ill"]}, "inconsistent numbers"),
    ],
)
def test_an_impossible_path_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        make_multistate_target(**rows)


def test_a_gap_is_kept_with_a_warning():
    with pytest.warns(AssumptionWarning, match="'bob' have a gap .* from time 3 to 4"):
        assert make_multistate_target(**changed("entry", 4, 4))["entry"][4] == 4


def test_any_selection_of_rows_can_be_read_after_pickling():
    y = pickle.loads(pickle.dumps(make_multistate_target(**ROWS)))
    for rows in ([0, 2], [3], [5, 1, 1, 0, 0, 4], np.arange(6)[::-1]):
        for part in (y[rows], pd.DataFrame(y).iloc[rows]):
            target = read_multistate_target(part)
            assert [target.states[k] for k in target.to] == y["to"][rows].tolist()


def test_numbers_beside_words_are_found_by_either():
    y = make_multistate_target(
        entry=[0, 1], time=[1, 2], state=[1, 1], to=[None, "dead"], subject=[7, 7]
    )
    states = read_multistate_target(y).states
    assert states == ["1", "dead"] and locate_state(1, states) == 0


def test_competing_causes_are_moves_from_one_state():
    target = read_multistate_target(make_competing_target(time=[1, 2, 3], cause=[2, 0, 1]))
    assert (target.states, target.to.tolist()) == (["start", 1, 2], [2, 0, 1])
