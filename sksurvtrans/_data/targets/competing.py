"""The target of competing risks: which of several causes ended each row's follow-up."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import is_number, listing, warn
from ..._base.typing import Array
from ...exceptions import AssumptionWarning, InputError
from ..columns import Column, read_column
from ..text import check_spelling, find_label, look_alikes, unified
from .events import has_code, is_binary, read_event_field
from .fields import is_competing, named_fields, require_fields, structured, subject_field
from .single import Target, checked_subjects, checked_target, read_fields, read_target, settled

_BUILD = "Build it with sksurvtrans.make_competing_target(time=..., cause=..., censored=...)."
_MOST_CAUSES = 50
_CENSORED = re.compile(r"censor(ed)?|alive|living|no event|event.free", re.IGNORECASE)


@dataclass(frozen=True)
class CompetingTarget:
    """Checked outcomes in the caller's row order.

    ``any_cause`` takes every cause as the event. ``cause`` holds each row's position in
    ``causes``, those that occur, and -1 for a censored row.
    """

    any_cause: Target
    cause: Array
    causes: list[Any]

    def __len__(self) -> int:
        return len(self.cause)

    def __getitem__(self, rows: Array | slice) -> "CompetingTarget":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return _renumbered(self.any_cause[rows], self.cause[rows], self.causes)

    def only(self, position: int) -> Target:
        """One cause as the event, with the others taken as censorings."""
        return replace(self.any_cause, event=self.cause == position)


def _renumbered(target: Target, codes: Array, labels: list[Any]) -> CompetingTarget:
    present = np.bincount(codes[target.event], minlength=len(labels)) > 0
    cause = np.full(len(codes), -1)
    cause[target.event] = (np.cumsum(present) - 1)[codes[target.event]]
    return CompetingTarget(target, cause, [labels[k] for k in np.flatnonzero(present)])


def locate_cause(cause: Any, causes: list[Any]) -> int:
    """The position of the option ``cause``; None stands for the first."""
    if causes and cause is None:
        return 0
    if (position := find_label(cause, causes)) is None:
        raise InputError(
            f"cause={cause!r} has no events among these rows. The causes with events are: "
            f"{listing(causes, 12) or 'none'}."
        )
    return position


def make_competing_target(
    y: Any = None,
    *,
    time: ArrayLike | None = None,
    cause: ArrayLike | None = None,
    censored: Any = 0,
    entry: ArrayLike | None = None,
    subject: ArrayLike | None = None,
) -> Array:
    """Build the ``y`` for events of several kinds, of which a subject can have only the first.

    Parameters
    ----------
    y : structured array, optional
        scikit-survival's array of an integer status and a time, in place of the next two.
    time : array-like of shape (n_rows,)
        As for :func:`make_target`.
    cause : array-like of shape (n_rows,)
        Numbers or words.
    censored : number, str, list or None, default=0
        The code, or codes, of a censored row. None says that no row is censored.
    entry, subject : array-like of shape (n_rows,), optional
        As for :func:`make_target`.

    Returns
    -------
    ndarray
        A structured array with the fields ``event`` (true for any cause), ``time``, ``cause``
        and, if given, ``entry`` and ``subject``.

    Examples
    --------
    >>> make_competing_target(time=[5, 8], cause=["relapse", "alive"], censored="alive").tolist()
    [(True, 5.0, 'relapse'), (False, 8.0, 'alive')]
    """
    if y is not None and time is None and cause is None:
        cause, time, entry = _status_fields(y, entry)
        subject = subject_field(y) if subject is None else subject
    elif y is not None or time is None or cause is None:
        raise InputError("make_competing_target takes time= and cause=, or else y alone.")
    columns = read_fields({"time": time, "cause": cause, "entry": entry}, subject)
    column = unified(columns["cause"])
    codes, labels = column.factorize()
    event = ~censored_rows(column, censored)
    causes = [labels[k] for k in np.unique(codes[event])]
    if len(causes) > _MOST_CAUSES:
        raise InputError(
            f"cause has {len(causes)} different codes, such as {listing(causes, 3)}. Are time and "
            f"cause swapped? If not, pool the rare causes into at most {_MOST_CAUSES}."
        )
    if odd := [label for label in causes if _CENSORED.fullmatch(str(label))]:
        warn(
            f"{listing(odd)} is taken as a cause, though the word suggests no event. If it marks "
            "censored rows, list it in censored=.",
            AssumptionWarning,
        )
    target = checked_target(columns["time"], event, columns.get("entry"), "cause")
    if all(is_number(label) and label == int(label) for label in labels):
        labels = list(map(int, labels))
    return structured(
        event=event,
        time=target.time,
        cause=np.array(labels)[codes],
        entry=target.entry,
        subject=checked_subjects(subject, target),
    )


def censoring_codes(censored: Any) -> list[Any]:
    """The option ``censored``, which may be None, one code or several, as a list."""
    if censored is None:
        return []
    return list(censored) if np.ndim(censored) else [censored]


def censored_rows(column: Column, censored: Any) -> Array:
    """The rows of a `unified` column that hold one of the codes in the option ``censored``."""
    check_spelling(column)
    codes, labels = column.factorize()
    marks, rows = censoring_codes(censored), np.zeros(len(codes), dtype=bool)
    for mark in marks:
        rows |= has_code(column, mark, "censored", required=False)
    # The labels that a categorical type declares count too.
    absent = [mark for mark in marks if find_label(mark, labels) is None]
    # Numbers without a 0 are causes all; among words, 0 cannot have been meant.
    if not absent or (marks == [0] and all(map(is_number, labels))):
        return rows
    if len(absent) == len(marks) or any(map(np.ndim, absent)):
        raise InputError(
            f"censored={censored!r} is not among the codes of {column.title}: "
            f"{listing(labels, 12)}. Name the code of a censored row, or pass censored=None if no "
            "row is censored."
        )
    causes = [labels[code] for code in np.unique(codes[~rows])]
    if pairs := look_alikes(absent, causes):
        mark, cause = pairs[0]
        raise InputError(
            f"censored= lists {listing([mark])}, which no row has, but {column.title} has "
            f"{cause!r}. Give the code the type and spelling that it has in the data."
        )
    warn(
        f"censored= lists {listing(absent)}, which no row has. Check that none of the causes "
        f"{listing(causes, 12)} was meant. To allow for a code that these rows lack, declare it "
        "in a categorical type.",
        AssumptionWarning,
    )
    return rows


def _status_fields(y: Any, entry: Any = None) -> tuple[Any, Any, Any]:
    """The status, time and entry of an array in the manner of scikit-survival's."""
    fields = named_fields(y)
    names = listing(fields)
    entry = fields.pop("entry", None) if entry is None else entry
    whole = [name for name, values in fields.items() if np.asarray(values).dtype.kind in "iu"]
    if len(whole) == 2:
        whole = [name for name in whole if str(name).lower() in ("status", "event", "cause")]
    if len(fields) != 2 or len(whole) != 1:
        raise InputError(
            f"y must hold a time and an integer status; it has {names or 'no named fields'}. "
            f"{_BUILD}"
        )
    return fields.pop(whole[0]), *fields.values(), entry


def read_competing_target(y: Any) -> CompetingTarget:
    """Read `make_competing_target`'s array, or scikit-survival's with an integer status.

    A single-event target has the one cause 1.
    """
    fields = require_fields(y, "causes", _BUILD, covered=("causes",))
    if not is_competing(y):
        return _read_status(y, fields)
    if odd := fields.keys() - {"event", "time", "cause", "entry"}:
        raise InputError(f"y has the unknown field(s) {listing(sorted(odd, key=str))}. {_BUILD}")
    found = read_fields(fields)
    target = checked_target(
        found["time"], read_event_field(found["event"], _BUILD), found.get("entry")
    )
    return _renumbered(settled(target).with_subjects_of(y), *unified(found["cause"]).factorize())


def _read_status(y: Any, fields: dict[Any, Any]) -> CompetingTarget:
    """Read a time and a status, which is an event's flag or else a cause, with 0 for censoring."""
    columns = [
        read_column(values, f"Field {name!r} of y", infinite=True)
        for name, values in fields.items()
        if name != "entry"
    ]
    if any(map(is_binary, columns)):
        target = read_target(y)
        return _renumbered(target, np.zeros(len(target), dtype=np.intp), [1])
    status, time, entry = _status_fields(y)
    if np.asarray(status).min() != 0:
        raise InputError(
            f"The status in y holds {listing(np.unique(status))}, so it is not clear which "
            f"code marks a censored row. {_BUILD}"
        )
    built = make_competing_target(time=time, cause=np.asarray(status), entry=entry)
    plain = read_competing_target(built)
    return replace(plain, any_cause=plain.any_cause.with_subjects_of(y))
