"""Confidence limits of predicted curves and of their quantiles."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._base.typing import Array, Seed
from .._data.table import InputTable
from .._likelihoods.estimate import Student
from .._numerics.linalg import blocks
from .._numerics.log_log import limits_about, log_log_limits
from .._numerics.resampling import resample, seed_sequence
from .._record.record import Record
from .._results import Interval
from .._risk_sets.times import reach
from .curve_error import CurveError
from .curve_warnings import warn_of_biased_baseline, warn_of_missing_follow_up
from .curves import allocate, grouped, log_difference
from .row_curves import Linearized, Rows, step_curves_at

_SCANNED = 64  # event times at a time, in the search for where a limit crosses a quantile


def critical_value(confidence_level: float, distribution: Student) -> float:
    return distribution.matching(special.ndtri(0.5 + confidence_level / 2))


def survival_limits(
    survival: Array, se: Array, confidence_level: float, distribution: Student
) -> Array:
    """The lower and upper log-minus-log limits. No limit lies beyond an estimate of 0 or 1."""
    low, high = log_log_limits(survival, se, critical_value(confidence_level, distribution))
    return np.array([np.where(survival <= 0, 0.0, low), np.where(survival >= 1, 1.0, high)])


class Limits:
    """For the rows of a table, which survive to ``start`` if that is given.

    Under a smooth baseline they are exact at the ``times``.
    """

    def __init__(
        self,
        record: Record,
        table: InputTable,
        confidence_level: float,
        start: Array | None,
        times: ArrayLike,
    ) -> None:
        record.require_errors()
        warn_of_biased_baseline(record)
        rows = Rows.of(record, table)
        self._record, self._stratum, self._start = record, rows.stratum, start
        self._count = table.shape[0]
        # Without a frailty, the errors of all the rows have one form.
        alike: list[Any] = [slice(None)]
        if rows.group is not None:
            alike = [members for _, members in grouped(rows.kinds(record))]
        self._parts, stepped = [], record.on(np.append(times, () if start is None else start))
        for members in alike:
            since = None if start is None else start[members]
            part = _NormalLimits(stepped, rows.take(members), confidence_level, since)
            self._parts.append((members, part))

    def at(self, times: Array, band: dict[str, Any] | None) -> Interval:
        """``band`` holds the options of its resampling."""
        latest = times.max(initial=0.0)
        warn_of_missing_follow_up(self._record, self._stratum, latest, self._start, past_end=True)
        if band is not None:
            band = band | {"random_state": seed_sequence(band["random_state"])}
        if len(self._parts) == 1:
            return self._parts[0][1].at(times, band)
        low, high = allocate(self._count, len(times), 4), np.empty((self._count, len(times)))
        for rows, part in self._parts:
            low[rows], high[rows] = part.at(times, band)
        return Interval(low, high)

    def quantile(self, q: float) -> Interval:
        ends = np.empty((2, self._count))
        for rows, part in self._parts:
            ends[:, rows] = part.quantile(q)
        warn_of_missing_follow_up(self._record, self._stratum, ends[1], self._start)
        return Interval(*ends)


class _NormalLimits:
    """Normal limits on the log-minus-log scale, for rows whose errors have one form.

    The gaps to the same rows' curves under `Record.biased_fits` widen the limits.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, record: Record, rows: Rows, confidence_level: float, start: Array | None
    ) -> None:
        curves, self.jacobian, self.covariance = Linearized.of(record, rows)
        self.curves = curves if start is None else curves.given(start)
        self.confidence_level = confidence_level
        self.distribution = record.estimate.curve_distribution
        fits, self.step = record.biased_fits
        self.biased = [step_curves_at(fit, fit.predict(rows.encoded), rows.stratum) for fit in fits]

    @np.errstate(all="ignore")
    def at(self, times: Array, band: dict[str, Any] | None) -> Interval:
        curves, baseline = self.curves, self.curves.baseline
        low, high = allocate(len(curves.eta), len(times), 2), np.ones((len(curves.eta), len(times)))
        if band is not None:
            self.covariance.joint("band=True")
        for stratum, rows, origin, ahead in self._groups():
            reached = baseline.time_indices(np.array([stratum]), times)[0]
            since = 0.0 if curves.start is None else reach(curves.start[rows, None])
            later, moved = times > since, reached >= ahead.start
            found = np.zeros((len(rows), len(times)))
            if ahead.stop > ahead.start and (asked := np.atleast_2d(later).any(0) | moved).any():
                # No event yet is no proof of no risk: the first event's lower end bounds it.
                wanted = np.maximum(reached[asked], ahead.start)
                time_indices, column = np.unique(wanted, return_inverse=True)
                for part in self._blocks(len(rows), len(time_indices)):
                    ends = self._limits(rows[part], time_indices, origin, band)
                    found[part, asked] = ends[0][:, column]
                    high[np.ix_(rows[part], moved)] = ends[1][:, column[moved[asked]]]
            low[rows] = np.where(later | moved, found, 1.0)
        return Interval(low, high)

    @np.errstate(all="ignore")
    def quantile(self, q: float) -> Interval:
        """When each limit first falls to ``1 - q`` (Brookmeyer and Crowley, 1982)."""
        ends = np.full((2, len(self.curves.eta)), np.inf)
        for _, rows, origin, ahead in self._groups():
            if ahead.stop > ahead.start:
                for side in (0, 1):
                    ends[side, rows] = self._crossing(rows, origin, ahead, side, 1 - q)
            else:  # with no event to come, the curve's lower limit is 0 from the start
                ends[0, rows] = 0.0 if self.curves.start is None else self.curves.start[rows]
        return Interval(*ends)

    def _groups(self) -> Iterator[tuple[int, Array, int, slice]]:
        """Rows alike in their stratum and last event time survived (or -1), and the event times
        after that."""
        curves, baseline = self.curves, self.curves.baseline
        origins = np.full(len(curves.eta), -1)
        if curves.start is not None:
            origins = baseline.own_indices(curves.stratum, curves.start)
        for stratum, rows in curves.by_stratum():
            steps = baseline.indices_of(stratum)
            for origin, part in grouped(origins[rows]):
                yield stratum, rows[part], origin, slice(max(steps.start, origin + 1), steps.stop)

    def _blocks(self, n_rows: int, n_event_times: int) -> Iterator[slice]:
        anchors = self.curves.n_anchors + (self.curves.start is not None)
        p = len(self.covariance.covariance)
        floats = n_event_times * (p + anchors) + anchors * p if anchors else n_event_times
        return blocks(n_rows, max(floats, 1024), 2**20)

    def _limits(
        self, rows: Array, time_indices: Array, origin: int, band: dict[str, Any] | None = None
    ) -> tuple[Array, Array]:
        """Where a baseline has become infinite, they run from 0 to the upper limit before that."""
        baseline, last = self.curves.baseline, time_indices[-1]
        if baseline.log_baseline[last] < np.inf:
            return self._normal_limits(rows, time_indices, origin, band)
        low = np.zeros((len(rows), len(time_indices)))
        high = np.ones(low.shape)
        if last - 1 > origin and baseline.together(last - 1, last):
            finite, column = np.unique(np.minimum(time_indices, last - 1), return_inverse=True)
            low, high = (end[:, column] for end in self._normal_limits(rows, finite, origin, band))
            low[:, -1] = 0.0
        return low, high

    def _normal_limits(
        self, rows: Array, time_indices: Array, origin: int, band: dict[str, Any] | None
    ) -> tuple[Array, Array]:
        points, covariance = time_indices, self.covariance
        if origin >= 0:
            points = np.append(origin, time_indices)
            covariance = covariance.joint("An interval with survived_to=")
        x = self.curves.transformed(rows, points)
        centre, slope = self.curves.distribution.log_cumulative(x)
        error = self.curves.error(rows, points, x, self.jacobian, covariance)
        if origin >= 0:  # the centre becomes the log of the hazard gained since the origin
            gained = log_difference(centre[:, 1:], centre[:, :1])
            later = slope[:, 1:] * np.exp(centre[:, 1:] - gained)
            first = slope[:, :1] * np.exp(centre[:, :1] - gained)
            centre, slope, error = gained, np.ones(1), error.since_first(later, first)
        critical = special.ndtri(0.5 + self.confidence_level / 2)
        if band is not None:
            critical = np.maximum(self._band_width(error, **band), critical)[:, None]
        deviation = slope * error.deviation
        for curves in self.biased:
            moved = curves.transformed(rows, points)
            if origin >= 0:
                moved = log_difference(moved[:, 1:], moved[:, :1])
            deviation = np.hypot(deviation, (moved - centre) / self.step)
        margin = self.distribution.matching(critical) * deviation
        margin[centre == np.inf] = 0.0
        return limits_about(centre, margin)

    def _band_width(
        self, error: CurveError, *, n_resamples: int, random_state: Seed, **options: Any
    ) -> Array:
        """Each row's critical value. Every row sees the same draws, alone or in a batch."""
        suprema, _ = resample(
            replace(error, covariance=error.covariance.joint("band=True")).suprema,
            n_resamples,
            floats_each=4 * len(error.time_indices),
            random_state=random_state,
            description="Band",
            **options,
        )
        return np.quantile(suprema, self.confidence_level, axis=0)

    def _crossing(
        self, rows: Array, origin: int, among: slice, side: int, survival: float
    ) -> Array:
        """A limit need not fall steadily, least of all near its ends. So it is scanned there most
        closely, and then again within the first step that crosses."""
        size, result = among.stop - among.start, np.full(len(rows), np.inf)
        j = np.arange(1, min(size, _SCANNED) + 1)
        spread = (size - len(j)) * np.sin(np.pi / 2 * j / len(j)) ** 2
        time_indices = among.start - 1 + j + np.round(spread).astype(int)
        first = np.empty(len(rows), dtype=int)
        for part in self._blocks(len(rows), len(time_indices)):
            below = self._limits(rows[part], time_indices, origin)[side] <= survival
            first[part] = np.where(below.any(axis=1), below.argmax(axis=1), -1)
        if size == len(time_indices):
            return np.where(first < 0, result, self.curves.baseline.time[time_indices[first]])
        for k, members in grouped(first):
            if k >= 0:
                step = slice(time_indices[k - 1] + 1 if k else among.start, time_indices[k] + 1)
                result[members] = self._crossing(rows[members], origin, step, side, survival)
        return result
