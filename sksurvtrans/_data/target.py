"""The target, and the other arguments with a value per row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import listing, warn
from .._base.typing import Array
from .._core.risk_sets import RiskSets
from .._core.times import reach
from ..exceptions import AssumptionWarning, InputError
from .columns import Column, frame_columns, read_column
from .text import check_spelling, folded, unreadable

_BUILD = "Build it with sksurvtrans.make_target(time=..., event=...)."


@dataclass(frozen=True)
class Target:
    """Checked outcomes in the caller's row order; a row is at risk on ``(entry, time]``."""

    time: Array
    event: Array
    entry: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Array | slice) -> "Target":
        entry = None if self.entry is None else self.entry[rows]
        return Target(self.time[rows], self.event[rows], entry)

    def risk_sets(
        self, weight: Array | None = None, stratum: Array | None = None, ties: str = "breslow"
    ) -> RiskSets:
        return RiskSets(
            self.time, self.event, entry=self.entry, weight=weight, stratum=stratum, ties=ties
        )


def make_target(
    *, time: ArrayLike, event: ArrayLike, entry: ArrayLike | None = None, event_value: Any = None
) -> Array:
    """Build the ``y`` that every estimator and test takes.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        When the event or the censoring happened, as numbers of at least 0.
    event : array-like of shape (n_rows,)
        Booleans or 0/1, true for an event; or any codes, with ``event_value``.
    entry : array-like of shape (n_rows,), optional
        When the row came under observation. It is at risk on ``(entry, time]``.
    event_value : optional
        The code that marks an event, such as ``2`` or ``"Dead"``. All others are censorings.

    Returns
    -------
    ndarray
        scikit-survival's structured array, with the fields ``event``, ``time`` and, if given,
        ``entry``.

    Examples
    --------
    >>> make_target(time=[5, 8], event=["Dead", "Alive"], event_value="Dead").tolist()
    [(True, 5.0), (False, 8.0)]
    """
    target = _checked(
        read_column(time, "time"),
        _events(read_column(event, "event"), event_value),
        None if entry is None else read_column(entry, "entry"),
    )
    fields = {name: values for name in ("event", "time", "entry")
              if (values := getattr(target, name)) is not None}  # fmt: skip
    y = np.empty(len(target), dtype=[(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return y


def read_target(y: Any) -> Target:
    """Read a structured array or a frame whose columns leave no doubt which is which."""
    if y is None:
        raise InputError(f"This requires y to be passed, but the target y is None. {_BUILD}")
    names = y.dtype.names if isinstance(y, np.ndarray) else None
    fields = [(name, y[name]) for name in names] if names else frame_columns(y)
    if fields is None:
        raise InputError(f"y must be a structured array of events and times. {_BUILD}")
    columns = [read_column(values, f"Field {name!r} of y") for name, values in fields]
    names = tuple(name for name, _ in fields)
    entry = columns.pop(names.index("entry")) if len(names) == 3 and "entry" in names else None
    if len(columns) != 2 or (entry is None and "entry" in names):
        raise InputError(
            f"y must hold an event, a time and at most a third field named 'entry'; it has "
            f"{listing(names)}. {_BUILD}"
        )
    is_event = [column.values.dtype == bool for column in columns]
    if not any(is_event):
        is_event = [_is_binary(column) for column in columns]
    if sum(is_event) != 1:
        found = "; ".join(f"{c.title} holds {listing(c.factorize()[1], 4)}" for c in columns)
        raise InputError(
            f"Cannot tell the event from the time: exactly one must be boolean or 0/1. {found}. "
            "Build y with sksurvtrans.make_target(time=..., event=..., event_value=...)."
        )
    event, time = columns if is_event[0] else columns[::-1]
    if "censored" in event.title.lower() and "uncensored" not in event.title.lower():
        warn(
            f"{event.title} is read as true for an event, though its name suggests the opposite. "
            f"{_BUILD}",
            AssumptionWarning,
        )
    return _checked(time, _events(event, None), entry)


def read_weights(sample_weight: ArrayLike | None, n: int) -> Array | None:
    if sample_weight is None:
        return None
    weight = _numbers(read_column(sample_weight, "sample_weight"), "Weights cannot be negative.")
    check_length("sample_weight", len(weight), n)
    if not weight.any():
        raise InputError("Every sample_weight is zero. At least one must be a positive weight.")
    return weight


def read_groups(labels: ArrayLike, name: str, n: int) -> tuple[Array, list[Any]]:
    """Read a label per row as codes, and the labels that the codes stand for."""
    column = read_column(labels, name)
    check_length(name, len(column.values), n)
    check_spelling(column)
    return column.factorize()


def check_length(name: str, length: int, n: int) -> None:
    if length != n:
        raise InputError(
            f"Found inconsistent numbers of samples: {name} has {length} rows, but y has {n}."
        )


def require_events(target: Target) -> None:
    if len(target) < 2:
        raise InputError(
            f"There is only {len(target)} sample (row with a positive weight). A survival model "
            "compares rows, so it needs at least 2."
        )
    if not target.event.any():
        raise InputError(
            "There are no events: every row is censored or has zero weight. Check the event's "
            "coding (event_value= of make_target), or use larger folds."
        )


def _is_binary(column: Column) -> bool:
    values = column.values if column.labels is None else np.array(column.labels, dtype=object)
    return bool(((values == 0) | (values == 1)).all())


def _events(column: Column, event_value: Any) -> Array:
    if event_value is None and column.labels is None and _is_binary(column):
        return column.values.astype(bool)
    codes, labels = column.factorize()
    if event_value is None and not _is_binary(column):
        raise InputError(
            f"{column.title} must be boolean or 0/1, but holds {listing(labels)}. Name the code "
            f"of an event, as in make_target(time=..., event=..., event_value={labels[-1]!r})."
        )
    check_spelling(column)
    if isinstance(event_value, str):
        twins = [label for label in labels if folded(str(label)) == folded(event_value)]
        if len(twins) > 1:
            raise InputError(f"{column.title} spells the event in several ways: {listing(twins)}.")
    if np.ndim(event_value) or (event_value is not None and event_value not in labels):
        raise InputError(
            f"event_value={event_value!r} is not among the codes found: {listing(labels)}."
        )
    wanted = 1 if event_value is None else event_value
    return np.array([label == wanted for label in labels])[codes]


def _numbers(column: Column, remedy: str) -> Array:
    """A column's values, which must be numbers of at least 0."""
    if column.labels is not None:
        raise InputError(
            f"{column.title} must be numbers, but is text or categorical; it holds "
            f"{unreadable([str(label) for label in column.labels])}. Convert it, for example "
            "with pandas.to_numeric or with decimal= of pandas.read_csv."
        )
    values = np.ascontiguousarray(column.values, dtype=float)
    if values.min(initial=0.0) < 0:
        raise InputError(
            f"{column.title} has {np.count_nonzero(values < 0)} negative value(s), such as "
            f"{values.min():g}. {remedy}"
        )
    return values


def _checked(time_column: Column, event: Array, entry_column: Column | None) -> Target:
    remedy = "Correct them, or measure time from an earlier origin."
    if time_column.values.dtype == bool:
        raise InputError(f"{time_column.title} is boolean. Are time and event swapped?")
    time = _numbers(time_column, remedy)
    entry = None if entry_column is None else _numbers(entry_column, remedy)
    for name, values in (("event", event), ("entry", entry)):
        if values is not None and len(values) != len(time):
            raise InputError(f"{name} has {len(values)} values, but time has {len(time)}.")
    if entry is not None and (empty := np.flatnonzero(reach(entry) >= time)).size:
        raise InputError(
            f"{len(empty)} row(s) have entry >= time, the first at position {empty[0]} (entry "
            f"{entry[empty[0]]:g}, time {time[empty[0]]:g}). A row is at risk on (entry, time], "
            "so these never are: correct them or drop them."
        )
    return Target(time, event, entry)
