"""Targets whose events are only known to lie in intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._base.checks import check_number, listing
from ..._base.typing import Array
from ..._risk_sets.intervals import IntervalSets
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.times import as_typed, last_tied, rank_times, without_rounding
from ...exceptions import InputError
from ..arguments import read_numbers, warn_if_misaligned
from ..columns import read_column
from .fields import is_interval, named_fields, structured, subject_field
from .single import Target, checked_subjects, make_target, read_target


@dataclass(frozen=True, kw_only=True)
class IntervalTarget(Target):
    """Events in ``(lower, upper]``. The inherited ``time`` only sorts rows and starts a fit."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, entry: Array | None) -> "IntervalTarget":
        event = np.isfinite(upper)
        return cls(np.where(event, upper, lower), event, entry, lower=lower, upper=upper)


def intervals_of(target: Target, rows: Array, sets: RiskSets) -> IntervalSets | None:
    """The intervals, if the target has any, of the ``rows`` that its risk sets hold."""
    if not isinstance(target, IntervalTarget):
        return None
    kept = target[rows]
    return IntervalSets(
        kept.lower, kept.upper, entry=kept.entry, weight=sets.weight, stratum=sets.stratum
    )


def make_interval_target(
    *,
    lower: ArrayLike,
    upper: ArrayLike,
    entry: ArrayLike | None = None,
    subject: ArrayLike | None = None,
) -> Array:
    """Build a ``y`` in which each event is known to lie in ``(lower, upper]``.

    It goes to ``TransformationModel(method="npmle")``, where ``r=0`` is proportional hazards, to
    :class:`ParametricModel` and :class:`RoystonParmar`, and to
    :func:`~sksurvtrans.nonparametric.kaplan_meier`.

    Parameters
    ----------
    lower : array-like of shape (n_rows,)
        The last time at which the row was seen without the event. If there was none, 0 or missing.
    upper : array-like of shape (n_rows,)
        The first time at which it was seen with the event. If there was none, infinite or missing.
        Equal to ``lower`` for an exact time.
    entry : array-like of shape (n_rows,), optional
        When each row came under observation, free of the event. The parametric models take any;
        the others only if the intervals are whole periods.
    subject : array-like of shape (n_rows,), optional
        As for :func:`make_target`.

    Returns
    -------
    ndarray
        A structured array with the fields ``lower``, ``upper`` and, if given, ``entry`` and
        ``subject``. Missing ends become infinite.

    Examples
    --------
    >>> make_interval_target(lower=[2, 5, 4, None], upper=[3, 5, None, 1]).tolist()
    [(2.0, 3.0), (5.0, 5.0), (4.0, inf), (-inf, 1.0)]
    """
    ends = _read_ends(lower, upper)
    warn_if_misaligned(lower=lower, upper=upper, entry=entry, subject=subject)
    start = None if entry is None else _read_entry(entry, *ends)
    labels = checked_subjects(subject, IntervalTarget.of(*ends, start))
    return structured(lower=ends[0], upper=ends[1], entry=start, subject=labels)


def make_grouped_target(
    *,
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    event_value: Any = None,
    period: float | None = None,
    subject: ArrayLike | None = None,
) -> Array:
    """Build an interval target from times that are whole periods, such as years or visits.

    An event lies in the period that ends at its time. A censored row has outlived that period.

    Parameters
    ----------
    time, event, entry, event_value, subject
        As for :func:`make_target`.
    period : float, optional
        The length of every period. By default a period starts at the time before it in the data.

    Returns
    -------
    ndarray
        As from :func:`make_interval_target`, with the field ``entry`` if that is given.

    Examples
    --------
    >>> make_grouped_target(time=[1, 3, 3], event=[1, 1, 0], period=1).tolist()
    [(0.0, 1.0), (2.0, 3.0), (3.0, inf)]
    """
    plain = make_target(
        time=time, event=event, entry=entry, event_value=event_value, subject=subject
    )
    target, n = read_target(plain), len(plain)
    times = target.time if target.entry is None else np.append(target.time, target.entry)
    grid, rank, _ = rank_times(times)
    before = np.append(0.0, grid[:-1])
    if period is not None:
        count = grid / check_number("period", period, 0, strict=True)
        if (odd := np.abs(count - np.round(count)) > 1e-6 * np.maximum(count, 1)).any():
            raise InputError(
                f"The times {listing(grid[odd], 3)} are not whole periods of {period:g}. Round "
                "them up, or leave out period=."
            )
        skipped = np.diff(np.round(count), prepend=0.0) > 1
        before = np.where(skipped, grid - period, before)
    before[grid <= 0] = -np.inf
    time, start = grid[rank[:n]], None if target.entry is None else grid[rank[n:]]
    lower = np.where(target.event, before[rank[:n]], time)
    upper = np.where(target.event, time, np.inf)
    return structured(lower=lower, upper=upper, entry=start, subject=subject_field(plain))


def read_any_target(y: Any, *, verbatim: bool = False) -> Target:
    """As `read_target`, for a caller that can also use an `IntervalTarget`."""
    if not is_interval(y):
        return read_target(y, verbatim=verbatim)
    fields = named_fields(y)
    parts = list(_read_ends(fields["lower"], fields["upper"]))
    if "entry" in fields:
        parts.append(_read_entry(fields["entry"], *parts))
    ends = np.array(parts)
    finite = np.isfinite(ends)
    typed = as_typed(ends[finite])
    ends[finite] = without_rounding(typed, np.sort(typed))
    target = IntervalTarget.of(ends[0], ends[1], ends[2] if len(ends) > 2 else None)
    return target.with_subjects_of(y)


def _read_ends(lower: Any, upper: Any) -> tuple[Array, Array]:
    lower, upper = _read_end(lower, "lower", -np.inf), _read_end(upper, "upper", np.inf)
    if len(lower) != len(upper):
        raise InputError(f"upper has {len(upper)} values, but lower has {len(lower)}.")
    for faulty, fault, remedy in (
        (
            ((lower < 0) & (lower > -np.inf)) | (upper < 0),
            "a negative end",
            "Leave an unknown end missing, or measure time from an earlier origin.",
        ),
        (
            np.isinf(lower) & ((lower > 0) | np.isinf(upper)),
            "no finite end",
            "A censored row needs, as lower, the last time at which it was seen. Drop the others.",
        ),
        (
            (lower > last_tied(np.abs(upper)))
            & (as_typed(lower) > last_tied(as_typed(np.abs(upper)))),
            "lower > upper",
            "Swap the two if they are swapped; for a censored row, leave upper missing.",
        ),
    ):
        if len(rows := np.flatnonzero(faulty)):
            raise InputError(
                f"{len(rows)} row(s) have {fault}, at position(s) {listing(rows)} (the first has "
                f"lower {lower[rows[0]]:g}, upper {upper[rows[0]]:g}). {remedy}"
            )
    return np.minimum(lower, upper), upper


def _read_end(values: Any, name: str, unknown: float) -> Array:
    """One end of every interval, with ``unknown`` where it is missing or masked."""
    array, missing = np.asarray(values), None
    if array.ndim == 1:
        missing = pd.isna(np.asarray(values, dtype=object) if array.dtype.kind == "U" else array)
        if isinstance(values, np.ma.MaskedArray):
            missing |= np.ma.getmaskarray(values)
    if missing is None or not missing.any():
        return _read_known_ends(values, name)
    ends = np.full(len(array), unknown)
    if not missing.all():
        ends[~missing] = _read_known_ends(array[~missing], name)
    return ends


def _read_known_ends(values: Any, name: str) -> Array:
    column = read_column(values, name, infinite=True)
    if column.values.dtype == bool:
        raise InputError(f"{name} is boolean, but must hold times.")
    return read_numbers(column, None)


def _read_entry(entry: Any, lower: Array, upper: Array) -> Array:
    """A row whose lower end is 0 or missing had its event between its entry and its upper end."""
    start = read_numbers(read_column(entry, "entry"), None)
    if len(start) != len(lower):
        raise InputError(f"entry has {len(start)} values, but lower has {len(lower)}.")
    last = np.where(np.isfinite(upper), upper, lower)
    after_lower = (lower > 0) & (start > last_tied(np.abs(lower)))
    if len(rows := np.flatnonzero((start >= last) | after_lower)):
        raise InputError(
            f"{len(rows)} row(s) have an entry after their lower end, or no time at risk, at "
            f"position(s) {listing(rows)}. A row is seen without the event when it enters, so give "
            "its entry as lower; and drop a censored row that was seen only then."
        )
    return start


def require_grouped_entry(lower: Array, upper: Array, entry: Array | None) -> None:
    """Refuse entry times that a nonparametric baseline cannot handle.

    Each row must enter by its lower end, and no observed time may lie inside an event's interval.
    """
    if entry is None:
        return
    entry = np.where(entry < 0, -np.inf, entry)
    times = np.unique(np.concatenate([lower, upper, entry]))
    spans = np.searchsorted(times, upper) - np.searchsorted(times, lower)
    if not ((entry <= lower).all() and (spans[np.isfinite(upper)] == 1).all()):
        raise InputError(
            "With interval-censored rows, this covers entry times only if the intervals are whole "
            "periods that start at or after entry. Build y with make_grouped_target, or fit "
            "ParametricModel or RoystonParmar."
        )
