"""The probability of a state over time, with its intervals and its area."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._numerics.linalg import blocks
from ..._numerics.log_log import log_log_limits
from ..._results import Interval
from ..._risk_sets.times import reach
from ...exceptions import InputError
from ..curves import Curve, allocate, grouped
from ..limits import critical_value
from .hazard import TransitionHazard
from .integral import ProductIntegral
from .joint import JointCovariance
from .timeline import Timeline, last_excluded

_BUDGET = 2**18  # floats in the largest array of a block
_MOST_TIMES = 200


def states_between(moves: Iterable[tuple[int, int]], start: int, end: int) -> list[int]:
    """The states on any path from one state to another; none if there is no path."""
    pairs, reached, leading = list(moves), {start}, {end}
    for _ in pairs:
        reached |= {b for a, b in pairs if a in reached}
        leading |= {a for a, b in pairs if b in leading}
    return sorted(reached & leading)


@dataclass(frozen=True)
class StateCurves:
    """Each row's probability of ``state``, given that it is in ``start`` at its time ``since``.

    ``hazards`` are those out of the `states_between` the two, as no other matters. Competing risks
    are the case in which all of them leave ``start``. With ``product_limit``, the step at an event
    time is ``I + dA`` and not ``expm(dA)``. The errors of the hazards are independent, but for
    those that are in ``joint``. ``grid`` has the times that a `Curve` shows.
    """

    hazards: list[TransitionHazard]
    start: int
    state: int
    since: Array
    product_limit: bool
    grid: Array
    joint: JointCovariance | None

    def __len__(self) -> int:
        return len(self.since)

    def __getitem__(self, rows: Array | slice) -> "StateCurves":
        hazards = [hazard[rows] for hazard in self.hazards]
        return replace(self, hazards=hazards, since=self.since[rows])

    def row(self, row: int, times: Array) -> Array:
        return self[np.array([row])].at(times)[0]

    def functions(self) -> Array:
        return Curve.of_rows(self, len(self))

    def at(self, times: Array) -> Array:
        result = allocate(len(self), len(times))
        if len(self._states) == 1 and not self.product_limit and not self.since.any():
            result[:] = 0.0
            for hazard in self.hazards:
                result -= hazard.cumulative(times)
            return np.exp(result, out=result)
        for rows, first in self._kinds(by_time=self._smooth):
            timeline = Timeline.of(first.hazards, self.since[rows].min(), times.max(initial=0.0))
            for part, integral in self._integrals(rows, timeline, len(times)):
                result[part] = integral.at(times)
        return result

    def area(self, horizon: float) -> Array:
        """The expected time in the state, from each row's ``since`` to the horizon."""
        result = np.empty(len(self))
        for rows, first in self._kinds(by_time=self._smooth):
            timeline = Timeline.of(first.hazards, self.since[rows].min(), horizon)
            if timeline.smooth:
                nodes, weights = timeline.quadrature(horizon)
                for part, integral in self._integrals(rows, timeline, len(nodes)):
                    result[part] = integral.at(nodes) @ weights
                continue
            edges = np.minimum(np.append(timeline.starts, horizon), horizon)
            for part, integral in self._integrals(rows, timeline, 0):
                widths = np.diff(np.maximum(edges, self.since[part, None]))
                result[part] = (integral.after(slice(None)) * widths).sum(axis=1)
        return result

    def average(self) -> Array:
        """From time 0, over the event times of the moves into the state, or over all the times of
        a parametric fit. Where there are many, near ones count as tied."""
        records = [hazard.record for hazard in self.hazards]
        smooth = [hazard.smooth for hazard in self.hazards]
        events = [
            record.unique_times if is_smooth else np.unique(record.steps.time)
            for record, is_smooth in zip(records, smooth, strict=True)
        ]
        times = events[[hazard.destination for hazard in self.hazards].index(self.state)]
        grid = np.unique(np.concatenate(events))
        if len(grid) > _MOST_TIMES:
            shares = np.linspace(0, 1, _MOST_TIMES // 2)
            grid = np.union1d(*(np.quantile(t, shares, method="lower") for t in (times, grid)))
        share = np.bincount(np.searchsorted(grid, times), minlength=len(grid)) / len(times)
        result, timeline = np.empty(len(self)), Timeline(0.0, grid, any(smooth), not all(smooth))
        for rows, integral in self._integrals(np.arange(len(self)), timeline, 0):
            result[rows] = integral.after(slice(1, None)) @ share
        return result

    def interval(self, times: Array, confidence_level: float) -> Interval:
        """On the log-minus-log scale of the probability if the state is the first, and otherwise of
        1 less the probability."""
        if not self.hazards:  # the state cannot be reached, or cannot be left
            return Interval(self.at(times), self.at(times))
        estimates = [hazard.record.estimate for hazard in self.hazards]
        for hazard in self.hazards:
            hazard.record.require_errors()
        if self.joint is None and sum(estimate.robust for estimate in estimates) > 1:
            raise InputError(
                "Intervals under robust=True or cluster= need the covariance between the causes, "
                "which release 0.2.0 did not store. Fit this model again."
            )
        critical = max(critical_value(confidence_level, e.curve_distribution) for e in estimates)
        values, errors, early = self._with_errors(times)
        for k, hazard in enumerate(self.hazards):
            fits, step = hazard.record.biased_fits
            for fit in fits:
                moved = [*self.hazards[:k], replace(hazard, record=fit), *self.hazards[k + 1 :]]
                gap = (replace(self, hazards=moved).at(times) - values) / step
                errors = np.where(early, errors, np.hypot(errors, gap))
        stays = self.state == self.start
        free = values if stays else 1 - values
        low, high = log_log_limits(free, errors, critical)
        exact = (free <= 0) | (free >= 1)
        low, high = np.where(exact, free, low), np.where(exact, free, high)
        low[np.isnan(values)], high[early] = 0.0, 1.0
        low[early & (times <= self.since[:, None])] = 1.0
        return Interval(low, high) if stays else Interval(1 - high, 1 - low)

    def _with_errors(self, times: Array) -> tuple[Array, Array, Array]:
        """The values, their standard errors, and where there has been no event to estimate from.

        There, the values and errors are those at the first event; NaN if there is none.
        """
        values = allocate(len(self), len(times), 8)
        errors, early = np.empty_like(values), np.empty(values.shape, dtype=bool)
        for rows, first in self._kinds(by_time=True):
            if (change := first._first_change()) == np.inf:
                values[rows], errors[rows], early[rows] = np.nan, np.nan, True
                continue
            early[rows] = reach(times) < change
            used = np.where(early[rows[0]], change, times)
            timeline = Timeline.of(first.hazards, first.since[0], used.max(initial=0.0), used)
            passed, column = np.unique(timeline.intervals_passed(used), return_inverse=True)
            # Each time has a gradient in a fit's parameters.
            width = len(times) * max(
                len(self._states), *(len(h.record.estimate.theta) for h in self.hazards)
            )
            for part, integral in self._integrals(rows, timeline, width):
                values[part] = integral.after(passed[column])
                errors[part] = np.sqrt(integral.variance(passed, self.joint).clip(0.0))[:, column]
            if timeline.smooth:  # the values themselves must not depend on the other times
                values[rows] = self[rows].at(used)
        return values, errors, early

    def _first_change(self) -> float:
        """When the first row's curve can first leave its initial value."""
        earliest = float(np.nextafter(last_excluded(self.since[0]), np.inf))
        if self.state == self.start:
            leaving = [hazard for hazard in self.hazards if hazard.source == self.start]
            return min(hazard.first_rise(earliest) for hazard in leaving)
        arrival = defaultdict(lambda: np.inf, {self.start: earliest})
        for hazard in self.hazards * len(self._states):
            moved = hazard.first_rise(arrival[hazard.source])
            arrival[hazard.destination] = min(arrival[hazard.destination], moved)
        return arrival[self.state]

    @property
    def _states(self) -> list[int]:
        return list(dict.fromkeys([self.start, self.state, *(h.source for h in self.hazards)]))

    @property
    def _smooth(self) -> bool:
        return any(hazard.smooth for hazard in self.hazards)

    def _kinds(self, *, by_time: bool) -> Iterator[tuple[Array, "StateCurves"]]:
        """Groups of rows that are of one kind for every hazard, each with its first row. If
        ``by_time``, the rows of a group also share their ``since``."""
        group = np.zeros(len(self), dtype=int)
        if by_time and np.ptp(self.since):
            group = np.unique(self.since, return_inverse=True)[1]
        for kind in (hazard.rows.kinds(hazard.record) for hazard in self.hazards):
            if kind.any():
                group = np.unique(group * (kind.max() + 1) + kind, return_inverse=True)[1]
        return ((rows, self[rows[:1]]) for _, rows in grouped(group))

    def _integrals(
        self, rows: Array, timeline: Timeline, n_times: int
    ) -> Iterator[tuple[Array, ProductIntegral]]:
        """For blocks of the rows, so that the memory in use does not grow with their number."""
        states = self._states
        for part in blocks(len(rows), (len(timeline) + n_times) * len(states) ** 2, _BUDGET):
            block = self[rows[part]]
            parts = block.hazards, states, states.index(self.state), timeline, block.since
            yield rows[part], ProductIntegral(*parts, self.product_limit)
