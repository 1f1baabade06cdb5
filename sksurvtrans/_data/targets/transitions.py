"""From one row a subject, with a time for each event, to the rows of a multi-state model."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import listing, warn
from ..._base.typing import Array
from ..._risk_sets.times import as_typed, last_tied, without_rounding
from ...exceptions import AssumptionWarning, InputError, InputTypeError
from ..arguments import read_numbers
from ..columns import read_column, read_with_gaps
from .events import is_binary, read_events, warn_of_censoring_flag
from .multistate import make_multistate_target
from .single import ORIGIN_REMEDY
from .visits import StartStop, as_pandas


def make_transitions(
    subjects: Any, events: Mapping[Any, Any], *, absorbing: Any, start: Any = "start"
) -> StartStop:
    """Turn a row for each subject into a row for each stay in a state.

    Every subject is in ``start`` at time 0, and each event moves it to the state of that name.
    Follow-up ends at the first absorbing event, or else at the latest of the subject's times. An
    event that is not flagged is taken not to have happened until then, even if its own time is
    earlier.

    Events at one time make one move: to the first absorbing one in ``events`` or, if none is
    absorbing, to the last one. An event after an absorbing one is left out. A warning names the
    subjects who lose an event in either way, unless it is just a later absorbing event.

    Parameters
    ----------
    subjects : DataFrame
        Its index names the subjects; without a pandas index, their positions do. The columns that
        ``events`` does not name go into ``X``.
    events : dict
        For each state, the columns ``(time, flag)``. The flag is 1 or true if the event happened;
        otherwise the time may be missing. One column alone is a time that is missing if the event
        did not happen.
    absorbing : label or list of labels
        The keys of ``events`` that end follow-up, such as death. The list may be empty.
    start : label, default="start"
        The name of the first state.

    Returns
    -------
    StartStop
        ``X``, ``subject``, and ``y`` as from :func:`make_multistate_target`.

    Examples
    --------
    >>> import pandas as pd
    >>> one = pd.DataFrame({"rtime": [4], "recur": [1], "dtime": [9], "death": [0], "age": [61]})
    >>> events = {"recurrence": ("rtime", "recur"), "death": ("dtime", "death")}
    >>> make_transitions(one, events, absorbing="death").y[["entry", "time", "state"]].tolist()
    [(0.0, 4.0, 'start'), (4.0, 9.0, 'recurrence')]
    """
    columns, final = _read_options(events, absorbing, start)
    used = list(dict.fromkeys(name for names in columns for name in names))
    subjects = as_pandas(subjects, "subjects", used)
    identifiers = subjects.index
    if identifiers.nlevels > 1 or identifiers.has_duplicates:
        raise InputError(
            "The index of subjects names the subjects, so it must have one level and no repeated "
            "label. Keep one row each, and use .set_index('id') or .reset_index(drop=True)."
        )

    def named(rows: Array) -> str:
        return listing(identifiers[rows])

    read = [_read_event(subjects, names, named) for names in columns]
    time = np.column_stack([times for times, _ in read])
    happened = np.column_stack([flags for _, flags in read])
    if (unknown := np.isinf(time).all(axis=1)).any():
        raise InputError(
            f"The subject(s) {named(unknown)} have no time at all. Give an absorbing event as "
            "(time, flag), where the time of a subject without it is the end of follow-up."
        )
    known = np.isfinite(time)
    time[known] = without_rounding(time[known], np.sort(time[known]))
    last_seen = np.where(known, time, 0.0).max(axis=1)
    when = _one_move_at_a_time(np.where(happened, time, np.inf), final, named)

    # A subject has a row that ends in each move, and a last, censored one if it is still followed.
    order = np.argsort(when, axis=1, kind="stable")
    when = np.take_along_axis(when, order, axis=1)
    moved = np.isfinite(when)
    last_move = np.where(moved, when, -1.0).max(axis=1)
    followed = ~(moved & final[order]).any(axis=1) & (last_seen > last_tied(last_move))
    owner, place = np.nonzero(np.column_stack([moved, followed]))
    stop = np.column_stack([when, last_seen])[owner, place]
    to = np.column_stack([order + 1, np.zeros(len(order), int)])[owner, place]
    first = np.append(True, owner[1:] != owner[:-1])
    state = np.where(first, 0, np.roll(to, 1))
    # A row is at risk after its entry, so a row that ends at time 0 needs entries before 0.
    entry = np.where(first, 0.0 if stop.all() else -1.0, np.roll(stop, 1))
    labels = np.array([start, *events], dtype=object)
    y = make_multistate_target(
        entry=entry,
        time=stop,
        state=pd.Categorical.from_codes(state, labels),
        to=pd.Categorical.from_codes(to - 1, labels[1:]),
        subject=identifiers[owner],
    )
    X = subjects.drop(columns=used).iloc[owner].reset_index(drop=True)
    return StartStop(X, y, identifiers[owner].to_numpy())


def _read_options(events: Any, absorbing: Any, start: Any) -> tuple[list[tuple[Any, ...]], Array]:
    """Each event's columns, and whether it is absorbing."""
    given = list(events.values()) if isinstance(events, Mapping) else []
    columns = [tuple(names) if isinstance(names, tuple | list) else (names,) for names in given]
    if not columns or not all(
        len(names) in (1, 2) and all(map(np.isscalar, names)) for names in columns
    ):
        raise InputTypeError(
            "events must be a dict from each state to the names of its columns of times and flags, "
            "such as {'relapse': ('rtime', 'relapsed'), 'death': ('dtime', 'died')}."
        )
    final = list(absorbing) if isinstance(absorbing, list | tuple | set) else [absorbing]
    if odd := [label for label in final if not np.isscalar(label) or label not in events]:
        raise InputError(
            f"absorbing has {listing(odd)}, which is not among the events {listing(events, 12)}. "
            "If no event ends follow-up, pass absorbing=[]."
        )
    if not np.isscalar(start) or start in events:
        raise InputError(
            f"start={start!r} must be a name that no event has. For a state that is entered "
            "again, build the rows with make_multistate_target."
        )
    return columns, np.array([label in final for label in events])


def _read_event(
    subjects: pd.DataFrame, names: tuple[Any, ...], named: Callable[[Array], str]
) -> tuple[Array, Array]:
    """The times, which are infinite where they are missing, and whether the event happened."""
    column = read_with_gaps(subjects[names[0]].replace(np.inf, np.nan), f"Column {names[0]!r}")
    if column.only_labels or column.values.dtype == bool:
        raise InputError(column.only_labels or f"{column.title} is boolean, but must hold times.")
    time = as_typed(read_numbers(column, ORIGIN_REMEDY))
    missing = column.is_missing
    happened = ~missing
    if len(names) == 2:
        flag = read_column(subjects[names[1]], f"Column {names[1]!r}")
        if not is_binary(flag):
            raise InputError(
                f"{flag.title} must be boolean or 0/1, but holds {listing(flag.factorize()[1])}. "
                "An event is given as (time, flag). Make the flag by a comparison, such as "
                f"subjects[{names[1]!r}] == code."
            )
        if flag.values.dtype != bool:
            warn_of_censoring_flag(names[1])
        happened = read_events(flag, None, names[1])
    if (undated := happened & missing).any():
        raise InputError(
            f"The subject(s) {named(undated)} have an event in {names[1]!r}, but no time in "
            f"{names[0]!r}. Give the time, or drop them."
        )
    return np.where(missing, np.inf, time), happened


def _one_move_at_a_time(when: Array, final: Array, named: Callable[[Array], str]) -> Array:
    """The events' times by subject, with infinity for those that make no move."""
    end = when[:, final].min(axis=1, initial=np.inf)
    late = np.isfinite(when) & (when > last_tied(end)[:, None])
    if len(lost := np.flatnonzero(late[:, ~final].any(axis=1))):
        warn(
            f"The subject(s) {named(lost)} have an event after an absorbing one, and it is left "
            "out. Check their times.",
            AssumptionWarning,
        )
    when, tied = np.where(late, np.inf, when), np.zeros(len(when), bool)
    precedence = [*np.flatnonzero(final), *np.flatnonzero(~final)[::-1]]
    for winner, loser in combinations(precedence, 2):
        early, later = np.sort(when[:, [winner, loser]], axis=1).T
        same = np.isfinite(later) & (later <= last_tied(early))
        when[same, loser], tied = np.inf, tied | same
    if tied.any():
        warn(
            f"The subject(s) {named(tied)} have two events at one time. Each makes one move: to "
            "the absorbing state, or else to the one that is listed last in events. To count both "
            "events, put the first a little earlier.",
            AssumptionWarning,
        )
    return when
