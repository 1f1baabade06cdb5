"""The times at which a parametric likelihood needs each row's cumulative hazard."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..._base.config import require_memory
from ..._base.typing import Array
from ..._data.sample import Sample
from ..._risk_sets.intervals import IntervalSets
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.times import reach
from ...exceptions import InputError
from .shapes import Shape


@dataclass(frozen=True)
class Observations:
    """Each sorted row is free of the event over ``(entry, lower]``. If ``upper`` is finite it then
    has the event in ``(lower, upper]``, or at that time if the two are equal."""

    entry: Array
    lower: Array
    upper: Array
    weight: Array
    stratum: Array

    @classmethod
    def of(cls, sets: RiskSets, intervals: IntervalSets | None) -> "Observations":
        if intervals is None:
            entry, lower, upper = sets.entry, sets.time, np.where(sets.event, sets.time, np.inf)
        else:
            entry, lower, upper = intervals.entry, intervals.lower, intervals.upper
        entry = np.zeros(len(sets)) if entry is None else np.maximum(entry, 0.0)
        return cls(entry, np.maximum(lower, entry), upper, sets.weight, sets.stratum)

    @property
    def event(self) -> Array:
        return np.isfinite(self.upper)

    @property
    def in_interval(self) -> Array:
        """Mark the events whose times are not exact."""
        return self.event & (self.lower < self.upper)

    @property
    def typical(self) -> Array:
        """An exact or censored time, or else the middle of an event's interval."""
        return np.where(self.event, (self.lower + self.upper) / 2, self.lower)

    @property
    def firsts(self) -> Array:
        """Each stratum's first row, and then the number of rows."""
        return np.searchsorted(self.stratum, np.arange(self.stratum[-1] + 2))

    @property
    def enters_late(self) -> bool:
        """Whether some stratum has nobody at risk from time 0."""
        return bool(np.minimum.reduceat(self.entry, self.firsts[:-1]).any())

    def log_event_times(self, rows: slice = slice(None)) -> Array:
        """The distinct ones, among which are the ends of the events' intervals."""
        lower, upper = self.lower[rows], self.upper[rows]
        event = np.isfinite(upper)
        ends = np.append(lower[event & (lower < upper)], upper[event])
        return np.log(np.unique(ends[ends > 0]))

    def require_density(self) -> None:
        if count := np.count_nonzero(self.upper == 0):
            end = self.typical[self.typical > 0].min(initial=np.inf)
            end = 1.0 if end == np.inf else end / 2
            raise InputError(
                f"{count} event(s) are at time 0, where a parametric model has no density. "
                "With several causes or states, give them a small positive time. Otherwise say "
                "that they happened soon after it: y = make_interval_target(lower=y['time'], "
                f"upper=np.where(y['event'], np.where(y['time'] > 0, y['time'], {end:g}), np.inf))"
            )

    def determined(self, shape: Shape) -> Array:
        """By stratum, how many of the baseline's coefficients its data determine, from the first.

        None without an event. Only the intercept if every event may be at one time that no row
        outlives, since the likelihood then grows as the curve becomes a step. Of a spline that is
        not smoothed, as many as have independent basis functions at the stratum's event times.
        """
        counts = []
        for first, last in pairwise(self.firsts):
            rows, count = slice(first, last), len(shape.penalty)
            if (earliest := self.upper[rows].min()) >= self.lower[rows].max():
                count = int(earliest < np.inf)
            elif count > 2 and not shape.penalty.any():
                basis = shape.basis(self.log_event_times(rows))
                products = basis.T @ basis
                while count > 2 and np.linalg.matrix_rank(products[:count, :count]) < count:
                    count -= 1
            counts.append(count)
        return np.array(counts)


@dataclass(frozen=True)
class RowEnds:
    """One time for each of some ``rows``, all in one stratum and in the period up to ``until``.

    The cumulative hazard there counts with a ``sign``: in the hazard that the row survived or, if
    ``in_interval``, in that of its event's interval. ``times`` are the ``log_time`` as the
    baseline's shape has prepared it. ``dying`` is the weight of an exact event at that time, if any
    row has one.
    """

    rows: Array | slice
    stratum: int
    until: float
    sign: float
    in_interval: bool
    log_time: Array
    times: Any
    dying: Array | None = None


@dataclass(frozen=True)
class Deaths:
    """The exact events of a stratum, at which the baseline's slope is needed."""

    rows: Array
    stratum: int
    log_time: Array
    times: Any


class ParametricData:
    """What a parametric likelihood needs of a sample, whatever the parameters."""

    def __init__(self, sample: Sample, shape: Shape) -> None:
        seen = Observations.of(sample.risk_sets, sample.intervals)
        self.risk_sets, self.shape, self.seen = sample.risk_sets, shape, seen
        self.weight, self.exact = seen.weight, seen.lower == seen.upper
        self.in_interval = np.flatnonzero(seen.in_interval)
        self._strata = seen.firsts
        self._known: dict[bytes, list[RowEnds]] = {}
        self.deaths, self.constant = [], 0.0
        for stratum, (first, last) in enumerate(pairwise(self._strata)):
            rows = first + np.flatnonzero(self.exact[first:last])
            log_time = np.log(seen.lower[rows])
            self.deaths.append(Deaths(rows, stratum, log_time, shape.prepare(log_time, 1)))
            self.constant -= float(self.weight[rows] @ log_time)  # from log time to time

    def ends(self, breaks: Array) -> list[RowEnds]:
        """With the rows' times cut at some breaks, between which their log risks are constant."""
        if (key := breaks.tobytes()) not in self._known:
            size = len(self.weight) * (len(breaks) + 1) * (len(self.shape.penalty) + 6)
            require_memory(size, "A parametric fit to these data", "Use fewer rows or periods")
            self._known[key] = [
                ends
                for stratum, (first, last) in enumerate(pairwise(self._strata))
                for period in pairwise([0.0, *breaks, np.inf])
                for ends in self._in_period(stratum, slice(first, last), *period)
            ]
        return self._known[key]

    def _in_period(self, stratum: int, rows: slice, opens: float, closes: float) -> list[RowEnds]:
        seen, found = self.seen, []
        spans = [(seen.entry[rows], seen.lower[rows], False)]
        if len(self.in_interval):
            upper = np.where(seen.event[rows], seen.upper[rows], seen.lower[rows])
            spans.append((seen.lower[rows], upper, True))
        for first, last, in_interval in spans:
            start, stop = np.maximum(first, opens), np.minimum(last, closes)
            inside, dying = (start < stop) & (last > reach(np.array(opens))), None
            if not in_interval:
                dying = self.weight[rows] * (self.exact[rows] & (last <= reach(np.array(closes))))
            for sign, time, used in ((1.0, stop, inside), (-1.0, start, inside & (start > 0))):
                if used.any():
                    places = rows if used.all() else rows.start + np.flatnonzero(used)
                    log_time = np.log(time[used])
                    deaths = dying[used] if dying is not None and sign > 0 else None
                    times = log_time, self.shape.prepare(log_time, 0), deaths
                    found.append(RowEnds(places, stratum, closes, sign, in_interval, *times))
        return found
