"""The field of a target that says which rows are one subject."""

from typing import Any

import numpy as np

from ..._base.checks import listing, warn
from ..._base.typing import Array
from ..._risk_sets.subjects import Subjects, earlier_copies, rank_rows
from ...exceptions import AssumptionWarning, InputError
from ..columns import read_column
from ..text import unified
from .fields import subject_field


def read_subject_labels(y: Any) -> tuple[Array, list[Any]] | None:
    """Each row's subject as a code, and the labels that the codes stand for."""
    if (field := subject_field(y)) is None:
        return None
    return unified(read_column(field, "Field 'subject' of y", dates=True)).factorize()


def whole_subjects(y: Any, groups: Array | None, option: str) -> Array | None:
    """Codes of what a resample must keep together: the ``groups``, or else the subjects of ``y``.

    None if there are no groups, and no subject has several rows.
    """
    if (found := read_subject_labels(y)) is None:
        return groups
    subject = found[0]
    if groups is None:
        return subject if np.bincount(subject).max(initial=0) > 1 else None
    require_nested(y, subject, groups, np.arange(len(subject)), option)
    return groups


def read_subjects(y: Any, time: Array, entry: Array | None) -> Array | None:
    """A code for each row's subject, or None if ``y`` names no subjects.

    Resampling with replacement repeats rows along with their labels. So the second copies of a
    subject's rows are a second subject, and so on.
    """
    if (found := read_subject_labels(y)) is None:
        return None
    codes, labels = found
    if not len(_overlapping(codes, time, entry)):
        return codes
    rows = rank_rows(codes, time, time if entry is None else entry)
    subject = codes + len(labels) * earlier_copies(rows)
    refuse_overlaps(subject, labels, time, entry)
    return subject


def refuse_overlaps(subject: Array, labels: list[Any], time: Array, entry: Array | None) -> None:
    """A subject cannot be at risk twice at once. Codes past the labels are those of copies."""
    if not len(rows := _overlapping(subject, time, entry)):
        return
    named = listing(labels[code] for code in np.unique(subject[rows] % len(labels)))
    remedy = (
        "Without entry times, every row starts at 0."
        if entry is None
        else "Start each of a subject's rows at or after the end of the one before."
    )
    raise InputError(
        f"The subject(s) {named} have rows that overlap in time, such as the row at position "
        f"{rows[0]}. {remedy} For rows that are at risk side by side, such as two eyes or the gap "
        "times between events, leave out subject= and pass the labels as cluster= or groups=."
    )


def consecutive_rows(subject: Array, time: Array) -> tuple[Array, Array]:
    """Each row that has a later one of its subject, and the next such row."""
    order = np.lexsort((time, subject))
    same = subject[order[:-1]] == subject[order[1:]]
    return order[:-1][same], order[1:][same]


def _overlapping(subject: Array, time: Array, entry: Array | None) -> Array:
    """The rows that start before the previous row of their subject ends."""
    earlier, later = consecutive_rows(subject, time)
    return later if entry is None else later[entry[later] < time[earlier]]


def require_nested(y: Any, subject: Array | None, group: Array, rows: Array, option: str) -> None:
    """Refuse a subject whose rows lie in two groups. ``rows`` are their positions in ``y``."""
    if subject is None:
        return
    one_group = np.empty(subject.max() + 1, dtype=group.dtype)
    one_group[subject] = group
    if (parted := one_group[subject] != group).any():
        named = listing(dict.fromkeys(np.asarray(subject_field(y))[np.sort(rows[parted])]))
        raise InputError(
            f"The subject(s) {named} of y have more than one label in {option}=. Give all of a "
            "subject's rows one label or, if they are different subjects, different identifiers."
        )


def warn_of_guessed_subjects(subjects: Subjects) -> None:
    """Warn, for a result that depends on who is who, if the subjects could only be guessed."""
    if subjects.doubtful:
        warn(
            "Some rows start where others end, and the data do not show which of them are one "
            f"subject. This result depends on that: it takes the {len(subjects.labels):,} rows "
            f"as {subjects.count:,} subjects. Say who is who with make_target(..., subject=ids); "
            "if each row is a subject of its own, pass subject=range(n_rows).",
            AssumptionWarning,
        )
