"""The target of one kind of event, on which the other kinds build."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import listing
from ..._base.typing import Array
from ..._numerics.sorting import ascending_order
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.times import as_typed, last_tied, without_rounding
from ...exceptions import InputError
from ..arguments import read_groups, read_numbers, warn_if_misaligned
from ..columns import Column, naming_empty_rows, read_column
from .events import is_binary, read_events, warn_of_censoring_flag
from .fields import BUILD_SINGLE, require_fields, structured
from .subjects import read_subjects, refuse_overlaps

ORIGIN_REMEDY = "Correct them, or measure time from an earlier origin."
_TRUE_EVENTS = ("cens", "censor", "censor_d")  # in scikit-survival's data sets


@dataclass(frozen=True)
class Target:
    """Checked outcomes in the caller's row order; a row is at risk on ``(entry, time]``.

    ``subject``, if ``y`` names subjects, has a code for each row's; the codes may have gaps.
    ``by_time``, if it is known, sorts the times followed by the entries.
    """

    time: Array
    event: Array
    entry: Array | None = None
    subject: Array | None = None
    by_time: Array | None = field(default=None, init=False, repr=False)  # `replace` forgets it

    def knowing(self, by_time: Array | None) -> Self:
        """Record the order that sorts the times, so that the risk sets need not sort again."""
        object.__setattr__(self, "by_time", by_time)
        return self

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        parts = {name: values for name, values in vars(self).items() if name != "by_time"}
        return replace(self, **{name: v[rows] for name, v in parts.items() if v is not None})

    def with_subjects_of(self, y: Any) -> Self:
        """With the subjects that ``y`` names, if it does."""
        if (subject := read_subjects(y, self.time, self.entry)) is None:
            return self
        return replace(self, subject=subject).knowing(self.by_time)

    def to_array(self) -> Array:
        """As the ``y`` that an estimator takes."""
        return structured(event=self.event, time=self.time, entry=self.entry, subject=self.subject)

    def risk_sets(
        self, weight: Array | None = None, stratum: Array | None = None, ties: str = "breslow"
    ) -> RiskSets:
        return RiskSets(
            self.time,
            self.event,
            entry=self.entry,
            weight=weight,
            stratum=stratum,
            ties=ties,
            by_time=self.by_time,
        )


def make_target(
    *,
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    event_value: Any = None,
    subject: ArrayLike | None = None,
) -> Array:
    """Build the ``y`` that every estimator and test takes.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        When the event or the censoring happened, as numbers of at least 0. An infinite time of
        a censored row becomes the latest finite one.
    event : array-like of shape (n_rows,)
        Booleans or 0/1, true for an event; or any codes, with ``event_value``.
    entry : array-like of shape (n_rows,), optional
        When the row came under observation. It is at risk on ``(entry, time]``. An entry may be
        negative.
    event_value : optional
        The code that marks an event, such as ``2`` or ``"Dead"``. All others are censorings.
    subject : array-like of shape (n_rows,), optional
        Identifiers, which say which start/stop rows are one subject. A subject then counts once,
        is the unit of a robust covariance, and stays whole in this package's folds and bootstrap.
        Its rows must not overlap in time.

    Returns
    -------
    ndarray
        scikit-survival's structured array, with the fields ``event``, ``time`` and, if given,
        ``entry`` and ``subject``.

    Examples
    --------
    >>> make_target(time=[5, 8], event=["Dead", "Alive"], event_value="Dead").tolist()
    [(True, 5.0), (False, 8.0)]
    """
    columns = read_fields({"time": time, "event": event, "entry": entry}, subject)
    name = getattr(event, "name", None)
    events = read_events(columns["event"], event_value, name)
    # A comparison, such as data["censored"] == 0, keeps the name of its column.
    if event_value is None and columns["event"].values.dtype != bool:
        warn_of_censoring_flag(name)
    target = checked_target(columns["time"], events, columns.get("entry"))
    labels = checked_subjects(subject, target)
    return structured(event=target.event, time=target.time, entry=target.entry, subject=labels)


def checked_subjects(subject: ArrayLike | None, target: Target) -> Array | None:
    """The field ``subject``, for a function that builds a target."""
    if subject is None:
        return None
    codes, labels = read_groups(subject, "subject", len(target))
    times = target if target.entry is None else settled(target)
    refuse_overlaps(codes, labels, times.time, times.entry)
    field = np.array(labels)
    # NumPy would round long integers that fit no one of its types, and turn mixed labels into text.
    return (field if field.tolist() == labels else np.array(labels, dtype=object))[codes]


def read_fields(given: dict[str, Any], subject: Any = None) -> dict[str, Column]:
    """The arguments of a function that builds a target. ``entry`` may be None."""
    given = {
        name: values for name, values in given.items() if name != "entry" or values is not None
    }
    with naming_empty_rows(given.values()):
        columns = {
            name: read_column(values, name, infinite=name == "time")
            for name, values in given.items()
        }
    warn_if_misaligned(**given, subject=subject)
    return columns


def read_target(y: Any, *, verbatim: bool = False) -> Target:
    """Read a structured array or a frame whose columns leave no doubt which is which.

    Unless ``verbatim``, the times are `settled`.
    """
    fields = require_fields(y, "events", BUILD_SINGLE, covered=())
    with naming_empty_rows(fields.values()):
        columns = {
            name: read_column(values, f"Field {name!r} of y", infinite=name != "entry")
            for name, values in fields.items()
        }
    entry = columns.pop("entry", None)
    if len(columns) != 2:
        raise InputError(
            f"y must hold an event, a time and no other fields than 'entry' and 'subject'; it "
            f"has {listing(fields)}. {BUILD_SINGLE}"
        )
    name = _event_field(columns)
    event = columns.pop(name)
    (time,) = columns.values()
    if not (isinstance(y, np.ndarray) and event.values.dtype == bool and name in _TRUE_EVENTS):
        warn_of_censoring_flag(name)
    target = checked_target(time, read_events(event, None, name), entry)
    return (target if verbatim else settled(target)).with_subjects_of(y)


def _event_field(columns: dict[Any, Column]) -> Any:
    """The name of the one column that is boolean or, if none is, that holds only 0 and 1."""
    names = [name for name, column in columns.items() if column.values.dtype == bool]
    names = names or [name for name, column in columns.items() if is_binary(column)]
    if len(names) != 1:
        found = (f"{c.title} holds {listing(c.factorize()[1], 4)}" for c in columns.values())
        raise InputError(
            "Cannot tell the event from the time: exactly one must be boolean or 0/1. "
            f"{'; '.join(found)}. "
            "Build y with sksurvtrans.make_target(time=..., event=..., event_value=...). "
            "If the codes are competing causes, see sksurvtrans.make_competing_target and "
            "nonparametric.cumulative_incidence."
        )
    return names[0]


def settled(target: Target) -> Target:
    """The target without the rounding error that float32 or a subtraction left in its times."""
    time = as_typed(target.time)
    if target.entry is None:
        order, ascending = ascending_order(time)
        return Target(without_rounding(time, ascending), target.event).knowing(order)
    entry = as_typed(target.entry)
    _refuse_empty_intervals(entry, time)
    if time.min(initial=1.0) > 0:  # nothing happens until after 0
        entry = np.maximum(entry, 0.0)
    both = np.concatenate([time, entry])
    order, ascending = ascending_order(both)
    stop, start = without_rounding(both, ascending).reshape(2, -1)
    if (closed := last_tied(start) >= stop).any():  # an interval made tiny on purpose stays open
        return Target(np.where(closed, time, stop), target.event, start)
    return Target(stop, target.event, start).knowing(order)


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


def checked_target(
    time_column: Column, event: Array, entry_column: Column | None, name: str = "event"
) -> Target:
    if time_column.values.dtype == bool:
        raise InputError(f"{time_column.title} is boolean. Are time and {name} swapped?")
    time = read_numbers(time_column, ORIGIN_REMEDY)
    entry = None if entry_column is None else read_numbers(entry_column, None)
    for title, values in ((name, event), ("entry", entry)):
        if values is not None and len(values) != len(time):
            raise InputError(f"{title} has {len(values)} values, but time has {len(time)}.")
    if time.max(initial=0.0) == np.inf:
        time = _censored_at_the_end(time, event, entry, time_column.title)
    if entry is not None:
        _refuse_empty_intervals(entry, time)
    return Target(time, event, entry)


def _censored_at_the_end(time: Array, event: Array, entry: Array | None, title: str) -> Array:
    """Replace the infinite times of censored rows by the last finite time.

    Such a row is then still at risk at every event.
    """
    never = np.isinf(time)
    if count := np.count_nonzero(never & event):
        raise InputError(
            f"{title} has {count} infinite value(s) (inf) in rows with an event. Give the "
            "event's time, or mark those rows as censored."
        )
    last = time[~never].max(initial=-np.inf)
    if last < 0 or (entry is not None and last_tied(entry[never]).max() >= last):
        raise InputError(
            f"{title} is infinite for censored rows, and no finite time is late enough to stand "
            "for the end of their follow-up. Replace inf by the time when follow-up ended."
        )
    return np.where(never, last, time)


def _refuse_empty_intervals(entry: Array, time: Array) -> None:
    if (empty := np.flatnonzero(last_tied(entry) >= time)).size:
        raise InputError(
            f"{len(empty)} row(s) have entry >= time, the first at position {empty[0]} (entry "
            f"{entry[empty[0]]:g}, time {time[empty[0]]:g}). A row is at risk on (entry, time], "
            "so these never are: correct them or drop them."
        )
