"""The target of a multi-state model: the state of each row, and the state that it moves to."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._base.checks import is_number, listing, warn
from ..._base.typing import Array
from ..._results import Table
from ..._risk_sets.times import as_typed, last_tied
from ...exceptions import AssumptionWarning, InputError
from ..arguments import check_length, read_numbers, warn_if_misaligned
from ..columns import Column, as_array, read_column, read_with_gaps, without_gaps
from ..text import category_key, check_spelling, find_label, look_alikes, unified
from .competing import CompetingTarget, censored_rows, read_competing_target
from .events import read_event_field
from .fields import is_multistate, require_fields, structured, subject_field
from .single import ORIGIN_REMEDY, Target, checked_subjects, checked_target, read_fields, settled
from .subjects import consecutive_rows

_BUILD = "Build it with sksurvtrans.make_multistate_target or make_transitions."
_MOST_STATES = 50
_NO_MOVE = re.compile(r"\(?(cens(or(ed)?)?|none|no event|lost|0)\)?", re.IGNORECASE)


@dataclass(frozen=True)
class MultiStateTarget:
    """Checked outcomes in the caller's row order.

    ``any_move`` has the times and the subjects, and takes every move as the event. ``state`` and
    ``to`` hold positions in ``states``; they are equal in a row that ends without a move. Taking
    some of the rows keeps ``states`` as it is.
    """

    any_move: Target
    state: Array
    to: Array
    states: list[Any]

    @classmethod
    def of_causes(cls, target: CompetingTarget) -> "MultiStateTarget":
        """Competing causes as moves from one state, which comes first."""
        states = ["(start)" if "start" in target.causes else "start", *target.causes]
        return cls(target.any_cause, np.zeros_like(target.cause), target.cause + 1, states)

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, rows: Array | slice) -> "MultiStateTarget":
        return MultiStateTarget(self.any_move[rows], self.state[rows], self.to[rows], self.states)

    def counts(self, weight: Array | None = None) -> Array:
        """The moves from each state (row) to each other (column), with a diagonal of zeros."""
        n, moved = len(self.states), self.any_move.event
        pairs = (self.state * n + self.to)[moved]
        return np.bincount(pairs, None if weight is None else weight[moved], n * n).reshape(n, n)

    @property
    def transitions(self) -> list[tuple[int, int]]:
        """The positions (from, to) of the moves that occur, in ascending order."""
        return [(a, b) for a, b in np.argwhere(self.counts()).tolist()]

    def only(self, source: int, destination: int) -> tuple[Array, Target]:
        """The rows in one state, and their outcomes with the move to another as the event."""
        rows = np.flatnonzero(self.state == source)
        stays = self.any_move[rows]
        return rows, Target(stays.time, self.to[rows] == destination, stays.entry, stays.subject)

    def table(self, weight: Array | None = None) -> Table:
        """The moves from each state that has rows, and the subjects who were last seen in it."""
        last = ~self.any_move.event & last_rows(self.any_move)
        ends = np.bincount(
            self.state[last], None if weight is None else weight[last], len(self.states)
        )
        sources = np.unique(self.state)
        counts = np.column_stack([self.counts(weight), ends])[sources]
        if np.allclose(counts, np.rint(counts), rtol=1e-8, atol=0):
            counts = np.rint(counts).astype(int)
        index = pd.Index([self.states[k] for k in sources], name="from")
        return Table(counts, index, pd.Index([*self.states, "(censored)"], name="to"))


def last_rows(target: Target) -> Array:
    """Whether each row is its subject's last; without subjects, every row is."""
    if target.subject is None:
        return np.ones(len(target), dtype=bool)
    end = np.zeros(target.subject.max(initial=0) + 1)
    np.maximum.at(end, target.subject, target.time)
    return target.time == end[target.subject]


def locate_state(state: Any, states: list[Any], option: str = "state") -> int:
    """The position among ``states`` of the label that the caller gave as ``option``."""
    position = find_label(state, states)
    if position is None and is_number(state):  # numbers that are mixed with words become text
        position = find_label(str(state), states)
    if position is None:
        raise InputError(f"{option}={state!r} is not one of the states {listing(states, 12)}.")
    return position


def make_multistate_target(
    *,
    entry: ArrayLike,
    time: ArrayLike,
    state: ArrayLike,
    to: ArrayLike,
    subject: ArrayLike,
    censored: Any = None,
) -> Array:
    """Build the ``y`` for subjects who move between states.

    A row says that its subject is in ``state`` over ``(entry, time]``, and then moves ``to``
    another state or is censored. A stay may be cut into several rows, and a state may be entered
    again. A state that nobody leaves is absorbing, and it needs no rows of its own.

    Rows of a subject that overlap, that have no length (two moves at one time), or that start in
    another state than the row before ended in, are refused. In a gap between two rows the subject
    is not at risk, and a warning says so. Each message names the subjects.

    Parameters
    ----------
    entry, time : array-like of shape (n_rows,)
        The start and end of each row, on one clock for all states.
    state, to : array-like of shape (n_rows,)
        Numbers or words. A row whose ``to`` equals its ``state`` ends without a move.
    subject : array-like of shape (n_rows,)
        Identifiers, which say which rows are one subject.
    censored : number, str or list, optional
        The code, or codes, in ``to`` of a row that ends without a move. By default a missing
        value marks such a row.

    Returns
    -------
    ndarray
        A structured array with the fields ``event`` (true for any move), ``time``, ``entry``,
        ``state``, ``to`` and ``subject``. Without a move, ``to`` repeats ``state``.

    Examples
    --------
    >>> make_multistate_target(
    ...     entry=[0, 4], time=[4, 9], state=["well", "ill"], to=["ill", None], subject=[7, 7]
    ... ).tolist()
    [(True, 4.0, 0.0, 'well', 'ill', 7), (False, 9.0, 4.0, 'ill', 'ill', 7)]
    """
    if subject is None or entry is None:
        raise InputError("make_multistate_target needs an entry and a subject for each row.")
    columns = read_fields({"time": time, "entry": entry, "state": state}, subject)
    warn_if_misaligned(time=time, to=to)
    destination, stays = _read_destinations(to, censored)
    source, moved_to, labels = _common_codes(unified(columns["state"]), destination, stays)
    _refuse_rows_without_length(columns, subject)
    target = checked_target(columns["time"], source != moved_to, columns["entry"], "to")
    names = checked_subjects(subject, target)
    reached_only = [labels[k] for k in np.setdiff1d(moved_to, source)]
    odd = [label for label in reached_only if _NO_MOVE.fullmatch(str(label))]
    if odd and censored is None and not stays.any():
        warn(
            f"{listing(odd)} in to is taken as a state, though it suggests no move. If it marks "
            f"censored rows, pass censored={odd[0]!r}.",
            AssumptionWarning,
        )
    field = np.array(labels)  # numbers that are mixed with words become text
    y = structured(
        event=target.event,
        time=target.time,
        entry=target.entry,
        state=field[source],
        to=field[moved_to],
        subject=names,
    )
    read = MultiStateTarget(settled(target).with_subjects_of(y), source, moved_to, labels)
    _check_paths(read, y, whole=True)
    return y


def read_multistate_target(y: Any) -> MultiStateTarget:
    """Read `make_multistate_target`'s array, or any selection of its rows.

    Competing causes and single events are moves from the one state ``"start"``. The order of the
    states depends on which moves occur, so two selections must be matched by their labels.
    """
    fields = require_fields(y, "states", _BUILD, covered=("states", "causes"))
    if not is_multistate(y):
        try:
            return MultiStateTarget.of_causes(read_competing_target(y))
        except InputError as error:
            if fields.keys().isdisjoint({"state", "to"}):
                raise
            raise InputError(f"{error} Or does y hold moves between states? {_BUILD}") from None
    if fields.keys() != {"event", "time", "entry", "state", "to"} or subject_field(y) is None:
        raise InputError(
            "y must have the fields 'event', 'time', 'entry', 'state', 'to' and 'subject', and "
            f"no others. {_BUILD}"
        )
    found = read_fields(fields)
    stays = ~read_event_field(found["event"], _BUILD)
    source, to, labels = _common_codes(unified(found["state"]), unified(found["to"]), stays)
    target = settled(checked_target(found["time"], source != to, found["entry"], "to"))
    read = MultiStateTarget(target.with_subjects_of(y), source, to, labels)
    return _in_order_of_passage(read, _check_paths(read, y, whole=False))


def _read_destinations(to: Any, censored: Any) -> tuple[Column, Array]:
    """The column ``to``, and the rows that it marks as censored."""
    if np.ndim(censored) or not pd.isna(censored):
        column = unified(read_column(to, "to"))
        return column, censored_rows(column, censored)
    if isinstance(to, list | tuple | range | pd.Index | pd.api.extensions.ExtensionArray):
        to = pd.Series(to, dtype=object)
    if np.ndim(to) != 1:
        read_column(as_array(to), "to")  # refuses it, and says why
    column = unified(read_with_gaps(to, "to"))
    return column, column.is_missing


def _common_codes(state: Column, to: Column, stays: Array) -> tuple[Array, Array, list[Any]]:
    """Both columns as positions in one sorted list of the states that occur."""
    check_length("to", len(stays), len(state.values))
    source_codes, sources = _present_states(state)
    move_codes, destinations = _present_states(to[np.flatnonzero(~stays)])
    known = set(map(category_key, sources))
    others = [label for label in destinations if category_key(label) not in known]
    if pairs := look_alikes(others, sources):
        other, source = pairs[0]
        raise InputError(
            f"to has {other!r}, but state has {source!r}. Give a state the same type and spelling "
            "in both."
        )
    states = sorted(sources + others, key=lambda label: (isinstance(label, str), label))
    if len(states) > _MOST_STATES:
        raise InputError(
            f"state and to have {len(states)} different codes, such as {listing(states, 3)}. Was "
            f"a time passed as one of them? If not, pool the states into at most {_MOST_STATES}."
        )

    def positions(labels: list[Any]) -> Array:
        return np.array([find_label(label, states) for label in labels], dtype=np.intp)

    start = positions(sources)[source_codes]
    end = start.copy()
    end[~stays] = positions(destinations)[move_codes]
    return start, end, states


def _present_states(column: Column) -> tuple[Array, list[Any]]:
    """Codes, and the labels of the states that occur. A whole number becomes an integer."""
    check_spelling(column)
    codes, labels = column.factorize()
    present = [labels[k] for k in np.flatnonzero(np.bincount(codes))]
    return without_gaps(codes), [int(x) if is_number(x) and x == int(x) else x for x in present]


def _refuse_rows_without_length(columns: dict[str, Column], subject: Any) -> None:
    entry = as_typed(read_numbers(columns["entry"], None))
    time = as_typed(read_numbers(columns["time"], ORIGIN_REMEDY))
    codes, labels = read_column(subject, "subject", dates=True).factorize()
    for name, values in (("entry", entry), ("state", columns["state"].values), ("subject", codes)):
        check_length(name, len(values), len(time))
    if (empty := last_tied(entry) >= time).any():
        raise InputError(
            f"The subject(s) {listing(labels[k] for k in np.unique(codes[empty]))} have a row with "
            "entry >= time, as when two moves are recorded at one time. Record one move, to the "
            "state that the subject ended in, or put the first move a little earlier. For a move "
            "at time 0, give the first row a negative entry."
        )


def _check_paths(target: MultiStateTarget, y: Any, *, whole: bool) -> Array:
    """Check that each row starts where the one before ended, and return the rows that follow one.

    Unless the data are ``whole``, rows may have been left out, so anything may happen in a gap.
    """
    times = target.any_move
    assert times.entry is not None and times.subject is not None
    earlier, later = consecutive_rows(times.subject, times.time)
    gap = times.entry[later] > last_tied(times.time[earlier])

    def named(pairs: Array) -> str:
        return listing(dict.fromkeys(np.asarray(subject_field(y))[later[pairs]]))

    if (jump := (target.to[earlier] != target.state[later]) & (whole | ~gap)).any():
        before, after = earlier[jump][0], later[jump][0]
        raise InputError(
            f"The subject(s) {named(jump)} jump between states: the first is in "
            f"{target.states[target.to[before]]!r} after time {times.time[before]:g}, but its next "
            f"row, from time {times.entry[after]:g}, is in {target.states[target.state[after]]!r}. "
            "Record the move between them in to or, if the first of these states is absorbing, "
            "drop the rows that follow it."
        )
    if whole and gap.any():
        warn(
            f"The subject(s) {named(gap)} have a gap between two rows, the first from time "
            f"{times.time[earlier[gap][0]]:g} to {times.entry[later[gap][0]]:g}. A subject is not "
            "at risk in a gap. If it was still followed, start the later row where the earlier "
            "one ends.",
            AssumptionWarning,
        )
    return later


def _in_order_of_passage(target: MultiStateTarget, later: Array) -> MultiStateTarget:
    """Order the states so that moves lead forward where they can, and absorbing states come last.

    A state comes after those that lead to it and cannot be reached from it. Among states that lead
    to one another, those in which more subjects are first seen come first; then labels decide.
    ``later`` are the rows that are not their subject's first.
    """
    n, moves = len(target.states), target.counts() > 0
    leads_to = moves | np.eye(n, dtype=bool)
    for k in range(n):
        leads_to |= leads_to[:, [k]] & leads_to[k]
    first_seen = np.bincount(np.delete(target.state, later), minlength=n)
    absorbing = ~moves.any(axis=1)
    order = np.lexsort((-first_seen, leads_to.sum(axis=0) * ~absorbing, absorbing))
    position = np.argsort(order)
    states = [target.states[k] for k in order]
    return MultiStateTarget(target.any_move, position[target.state], position[target.to], states)
