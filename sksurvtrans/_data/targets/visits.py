"""From a table of visits to start/stop rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..._base.checks import check_flag, is_number, listing, warn
from ..._base.typing import Array
from ..._risk_sets.times import as_typed, last_tied, search_within
from ...exceptions import AssumptionWarning, InputError, InputTypeError
from ..arguments import read_groups, read_numbers
from ..columns import frame_columns, read_column
from ..text import category_key
from .competing import censoring_codes, make_competing_target
from .fields import structured
from .single import make_target


class StartStop(NamedTuple):
    """Rows for a fit, by subject and then time.

    Attributes
    ----------
    X : DataFrame
    y : structured array
        With the fields ``event``, ``time``, ``entry`` and ``subject``, and any of causes or states.
    subject : ndarray
        Each row's subject, for ``cluster=`` and for the ``groups=`` of scikit-learn's splitters.
    """

    X: pd.DataFrame
    y: Array
    subject: Array


def make_start_stop(
    visits: Any,
    subjects: Any = None,
    *,
    subject: str,
    visit: str,
    time: str,
    event: str | None = None,
    event_value: Any = None,
    cause: str | None = None,
    censored: Any = 0,
    repeated: bool = False,
) -> StartStop:
    """Turn repeated measurements into start/stop rows.

    A visit's values hold from just after it until the next visit, or the end of follow-up. A
    missing value is the subject's last known one; nothing is filled in from a later visit. A
    subject is at risk from its first visit, or from time 0 if that is later.

    Parameters
    ----------
    visits : DataFrame
        A row for each visit. Its other columns go into ``X``.
    subjects : DataFrame, optional
        A row for each subject, with the outcome. Its other columns go into ``X``. Without it,
        ``visits`` repeats the outcome on each of a subject's rows.
    subject : str
        The column of identifiers, in both frames.
    visit : str
        The column of the visits' times, on the clock of ``time``.
    time, event : str
        The columns that say when and how each subject's follow-up ended.
    event_value : optional
        As for :func:`make_target`.
    cause : str, optional
        In place of ``event``, the column of competing causes.
    censored : default=0
        The code in ``cause`` of a censored subject, as for :func:`make_competing_target`.
    repeated : bool, default=False
        Whether a subject can have several events. ``subjects`` then has a row for each event, and
        one for the end of follow-up unless that is an event. A row's other columns hold since the
        subject's row before. A subject stays at risk after an event, so its rows leave no gap.
        Two outcomes at one time are refused, as is an event before the subject's first visit.

    Returns
    -------
    StartStop
        ``X``, ``y`` and ``subject``.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"id": 7, "day": [0, 30], "cd4": [410, 280], "end": 45, "died": 1})
    >>> make_start_stop(visits, subject="id", visit="day", time="end", event="died").y.tolist()
    [(False, 30.0, 0.0, 7), (True, 45.0, 30.0, 7)]
    """
    status = _status_column(event, event_value, cause, censored)
    if len({subject, visit, time, status}) < 4:
        raise InputError("subject, visit, time and event must name four different columns.")
    if check_flag("repeated", repeated) and subjects is None:
        raise InputError("repeated=True needs the outcomes as a second frame, a row for each.")
    visits = as_pandas(visits, "visits", [subject, visit])
    codes, labels = read_groups(visits[subject], f"Column {subject!r} of visits", len(visits))
    if subjects is None:
        subjects = _repeated_outcomes(
            as_pandas(visits, "visits", [time, status])[[subject, time, status]], codes
        )
        visits = visits.drop(columns=[time, status])
    subjects = as_pandas(subjects, "subjects", [subject, time, status])
    if shared := [name for name in visits if name in subjects and name != subject]:
        raise InputError(f"visits and subjects both have {listing(shared)}. Keep each in one.")
    owner, outcome_owner = _owners(labels, subjects[subject], repeated)
    owner = owner[codes]
    if (owner < 0).any():
        strangers = listing(visits[subject][owner < 0].unique())
        raise InputError(f"visits has the subject(s) {strangers}, who are not in subjects.")
    if cause is None:
        outcome = make_target(time=subjects[time], event=subjects[event], event_value=event_value)
    else:
        outcome = make_competing_target(
            time=subjects[time], cause=subjects[cause], censored=censored
        )
    day = as_typed(read_numbers(read_column(visits[visit], f"Column {visit!r}"), None))
    end = as_typed(outcome["time"])

    def named(owners: Array) -> str:
        return listing(subjects[subject].iloc[np.unique(owners)])

    by_day = _in_order(owner, day, named, "visits")
    by_end = _in_order(outcome_owner, end, named, "outcomes")
    owner, day, outcome_owner, end = owner[by_day], day[by_day], outcome_owner[by_end], end[by_end]
    last_end = end[np.searchsorted(outcome_owner, owner, side="right") - 1]
    entry, stop, of_visit, of_outcome = _periods(owner, day, outcome_owner, end)
    if len(unseen := np.setdiff1d(np.arange(len(end)), of_outcome)):
        raise InputError(
            f"The subject(s) {named(outcome_owner[unseen])} have no visit before "
            f"{'their first outcome' if repeated else 'the end of their follow-up'}. Add a visit "
            "with their first values, or drop them."
        )
    if late := np.count_nonzero(day > last_tied(last_end)):
        warn(
            f"{late} visit(s) come after the end of their subject's follow-up, and are not used. "
            f"Check that {visit!r} and {time!r} have the same origin and unit.",
            AssumptionWarning,
        )
    fixed = subjects.iloc[by_end[of_outcome]].reset_index(drop=True)
    reached, outcome = stop == end[of_outcome], outcome[by_end[of_outcome]]
    y = make_target(
        time=stop, event=reached & outcome["event"], entry=entry, subject=fixed[subject]
    )
    if cause is not None:
        causes = _causes_of_rows(outcome["cause"], y["event"], censored)
        y = structured(
            event=y["event"], time=y["time"], cause=causes, entry=y["entry"], subject=y["subject"]
        )
    measured = _carried_forward(visits.drop(columns=[subject, visit]).iloc[by_day], owner)
    parts = [fixed.drop(columns=[subject, time, status]), measured.iloc[of_visit]]
    X = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    return StartStop(X, y, fixed[subject].to_numpy())


def _status_column(event: str | None, event_value: Any, cause: str | None, censored: Any) -> str:
    if event is not None and cause is None and not np.ndim(censored) and censored == 0:
        return event
    if cause is not None and event is None and event_value is None:
        return cause
    raise InputError(
        "make_start_stop takes event=, perhaps with event_value=; or else, for competing causes, "
        "cause=, perhaps with censored=."
    )


def _in_order(owner: Array, time: Array, named: Callable[[Array], str], what: str) -> Array:
    """The order by subject and then time, which must leave no doubt."""
    order = np.lexsort([time, owner])
    owner, time = owner[order], time[order]
    if (twice := (owner[1:] == owner[:-1]) & (time[1:] <= last_tied(time[:-1]))).any():
        raise InputError(
            f"The subject(s) {named(owner[1:][twice])} have two {what} at one time. Merge them."
        )
    return order


def _periods(owner: Array, day: Array, outcome_owner: Array, end: Array) -> tuple[Array, ...]:
    """Cut follow-up at every visit and outcome. Both are sorted by subject and time.

    Returns each period's start and stop, the visit whose values hold in it, and the next outcome.
    """
    # A row is at risk after its entry, so an outcome at time 0 needs entries before 0.
    start = np.where(day > 0, day, 0.0 if end.all() else -1.0)
    who, entry = np.append(owner, outcome_owner), np.append(start, end)
    order = np.lexsort([entry, who])
    who, entry = who[order], entry[order]
    distinct = np.append(True, (who[1:] != who[:-1]) | (entry[1:] > last_tied(entry[:-1])))
    who, entry = who[distinct], entry[distinct]
    of_visit = search_within(owner, start, who, last_tied(entry)) - 1
    of_outcome = search_within(outcome_owner, end, who, last_tied(entry))
    has_visit = np.append(owner, -1)[of_visit] == who
    used = has_visit & (np.append(outcome_owner, -1)[of_outcome] == who)
    following, outcome_time = entry[np.flatnonzero(used) + 1], end[of_outcome[used]]
    stop = np.where(last_tied(following) >= outcome_time, outcome_time, following)
    return entry[used], stop, of_visit[used], of_outcome[used]


def _causes_of_rows(causes: Array, event: Array, censored: Any) -> Array:
    """The field ``cause``, in which a row without an event has a code for censoring."""
    marks = censoring_codes(censored)
    if causes.dtype.kind == "U":
        return np.where(event, causes, str(marks[0]) if marks else "censored")
    free = causes[event].min(initial=1) - 1 if 0 in causes[event] else 0
    return np.where(event, causes, next(filter(is_number, marks), free))


def as_pandas(frame: Any, name: str, needed: list[str]) -> pd.DataFrame:
    """Any library's frame, which must have rows and the ``needed`` columns."""
    if (columns := frame_columns(frame)) is None:
        raise InputTypeError(f"{name} must be a data frame; got {type(frame).__name__}.")
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({label: _as_series(values) for label, values in columns})
    if twice := [label for label in needed if list(frame).count(label) > 1]:
        raise InputError(f"{name} has more than one column named {listing(twice)}. Rename them.")
    if absent := [label for label in needed if label not in frame]:
        raise InputError(f"{name} has no column {listing(absent)}; it has {listing(frame, 20)}.")
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    return frame


def _as_series(values: Any) -> pd.Series:
    series = nw.from_native(values, series_only=True)
    if isinstance(series.dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(series.dtype.categories)))
    return pd.Series(series.to_list(), dtype="category" if series.dtype == nw.Categorical else None)


def _repeated_outcomes(outcomes: pd.DataFrame, codes: Array) -> pd.DataFrame:
    """Each subject's row of the identifier, the time and the event, which must not vary."""
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    for name in outcomes.columns[1:]:
        values = read_column(outcomes[name], f"Column {name!r}", infinite=True).values
        if (varies := values != values[first][group]).any():
            raise InputError(
                f"Column {name!r} differs between the visits of the subject(s) "
                f"{listing(outcomes.iloc[varies, 0].unique())}. It must repeat the subject's "
                "final outcome; or pass the outcomes as a second frame."
            )
    return outcomes.iloc[first]


def _owners(labels: list[Any], identifiers: pd.Series, repeated: bool) -> tuple[Array, Array]:
    """A subject's first row among the outcomes: for each label, and for each of those rows."""
    title = f"Column {identifiers.name!r} of subjects"
    codes, known = read_groups(identifiers, title, len(identifiers))
    if not repeated and len(twice := np.flatnonzero(np.bincount(codes) > 1)):
        raise InputError(
            f"{title} repeats {listing(known[k] for k in twice)}. Keep one row each or, if these "
            "are repeated events, pass repeated=True."
        )
    present, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    row = {category_key(known[code]): k for code, k in zip(present, first, strict=True)}
    return np.array([row.get(category_key(label), -1) for label in labels]), first[inverse]


def _carried_forward(values: pd.DataFrame, owner: Array) -> pd.DataFrame:
    return values.groupby(owner).ffill() if values.isna().to_numpy().any() else values
