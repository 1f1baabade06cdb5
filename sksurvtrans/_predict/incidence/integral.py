"""The product integral for a block of rows, with its error by the delta method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.typing import Array
from ..._numerics.product_integral import as_matrices, expected_reward, occupation
from .chances import Chances, Move
from .error import WeightedSums
from .hazard import TransitionHazard
from .joint import JointCovariance, LinearError
from .timeline import Timeline, last_excluded, tilted


class _Reading(NamedTuple):
    """The times at which a hazard is read, their steps, and the rows' jumps in those.

    If the jumps are not the hazard's own, ``slopes`` are their derivatives in those.
    """

    times: Array
    steps: Array
    jumps: Array
    slopes: Array | None = None


class ProductIntegral:
    """The probability of ``states[wanted]``, for rows that are in ``states[0]`` at time ``since``.

    The ``states`` are all those on the way. Any other is left out, as nobody returns from it.
    """

    def __init__(
        self,
        hazards: list[TransitionHazard],
        states: list[int],
        wanted: int,
        timeline: Timeline,
        since: Array,
        product_limit: bool,
    ) -> None:
        self._hazards, self._wanted, self.timeline = hazards, wanted, timeline
        self._n_states, self._since = len(states), since
        position = {state: k for k, state in enumerate(states)}
        self._moves = [
            (position[hazard.source], position.get(hazard.destination, len(states)))
            for hazard in hazards
        ]
        self._read = [self._read_hazard(hazard) for hazard in hazards]
        jumps: dict[Move, Array] = {}
        for move, reading in zip(self._moves, self._read, strict=True):
            in_steps = _spread(reading.jumps, reading.steps, len(timeline))
            jumps[move] = jumps[move] + in_steps if move in jumps else in_steps
        linear = np.zeros(len(timeline), dtype=bool)
        if product_limit and timeline.stepped:
            linear[timeline.width - 1 :: timeline.width] = True
        self._chances = Chances(jumps, len(states), linear)
        initial = np.zeros((len(states), len(since)))
        initial[0] = 1.0
        self._occupation = occupation(initial, self._chances.entries)

    def after(self, n_intervals: Array | slice) -> Array:
        """By row, the probability after some numbers of intervals."""
        at_ends = self._occupation[self._wanted, :, :: self.timeline.width or 1]
        return np.clip(at_ends[:, n_intervals], 0.0, 1.0)

    def at(self, times: Array) -> Array:
        """Smooth hazards take one more interval, from the last end before each time."""
        timeline = self.timeline
        passed = timeline.intervals_passed(times)
        if not timeline.smooth:
            return self.after(passed)
        start = timeline.starts[passed]
        end = np.maximum(times, start)
        points = np.column_stack([start, timeline.middle(start, end), end]).ravel()
        jumps: dict[Move, Array] = {}
        for move, hazard in zip(self._moves, self._hazards, strict=True):
            if hazard.smooth:
                gains = np.diff(hazard.cumulative(points).reshape(-1, 3)).clip(0.0)
                jumps[move] = jumps.get(move, 0.0) + tilted(gains, keep_positive=True)
        initial = self._occupation[..., passed * timeline.width].reshape(self._n_states, -1)
        found = occupation(initial, Chances(jumps, self._n_states, np.zeros(2, dtype=bool)).entries)
        return found[self._wanted, :, -1].reshape(len(self._since), -1).clip(0.0, 1.0)

    @np.errstate(all="ignore")
    def variance(self, n_intervals: Array, joint: JointCovariance | None) -> Array:
        """By row, of `after` at ascending numbers. Hazards outside ``joint`` are independent."""
        variance = np.zeros((len(n_intervals), len(self._since)))
        correlated: list[LinearError] = []
        for hazard, time_indices, sums in self._sensitivities(n_intervals * self.timeline.width):
            alone, error = hazard.errors(time_indices, sums)
            variance += alone
            if joint is not None and hazard.number in joint.parameters:
                variance += 2 * sum(joint.covariance(earlier, error) for earlier in correlated)
                correlated.append(error)
        return variance.T

    def _read_hazard(self, hazard: TransitionHazard) -> _Reading:
        timeline = self.timeline
        if hazard.smooth:
            gains = np.diff(hazard.cumulative(np.append(timeline.since, timeline.halves))).clip(0.0)
            jumps = tilted(gains.reshape(len(gains), len(timeline.ends), 2), keep_positive=True)
            return _Reading(timeline.halves, timeline.smooth_steps, jumps.reshape(gains.shape))
        if timeline.intervals is None:
            steps = timeline.last_steps(np.arange(len(timeline.ends)))
            return _Reading(timeline.ends, steps, hazard.pooled_jumps(timeline.ends))
        intervals = timeline.intervals[hazard.number]
        times = timeline.ends[intervals]
        jumps, slopes = hazard.jumps(times)
        if np.ptp(self._since):
            jumps *= times > last_excluded(self._since)[:, None]
        return _Reading(times, timeline.last_steps(intervals), jumps, slopes)

    def _sensitivities(
        self, passed: Array
    ) -> Iterator[tuple[TransitionHazard, Array, WeightedSums]]:
        """The derivatives of the probabilities after some numbers of steps, in each hazard's jumps.

        A jump in step ``u`` moves the probabilities at ``t`` by ``p(u-) dM(u) P(u, t)`` (Andersen,
        Borgan, Gill and Keiding, 1993, section VII.2.3).
        """
        if not passed.any():
            return
        onward, transfers = self._onward(passed)
        for hazard, move, reading in zip(self._hazards, self._moves, self._read, strict=True):
            if not (n_used := np.searchsorted(reading.steps, passed[-1])):
                continue
            times, steps = reading.times[:n_used], reading.steps[:n_used]
            before = self._occupation.take(steps, axis=-1)
            change = self._chances.derivative(move, steps, before)
            weights = np.einsum(
                "ars,fars->frs", change, onward.take(len(self.timeline) - 1 - steps, axis=-1)
            )
            if reading.slopes is not None:
                weights *= reading.slopes[:, :n_used]
            since = self.timeline.since
            if hazard.smooth:
                weights = tilted(weights.reshape(*weights.shape[:2], -1, 2)).reshape(weights.shape)
                excluded, hazard = since, hazard.on(np.append(since, times))
            else:
                excluded = float(last_excluded(since))
            time_indices = hazard.time_indices(times[-1])
            event_times = hazard.record.steps.time[time_indices]
            if not np.array_equal(event_times, times):  # the baseline has jumps that do not count
                place, counted = np.searchsorted(times, event_times), event_times > excluded
                steps = np.where(counted, steps[place], -1)
                weights = weights.take(place, axis=-1) * counted
            if len(time_indices):
                count = np.searchsorted(steps, passed)
                yield hazard, time_indices, WeightedSums(weights, transfers, count, self._wanted)

    def _onward(self, passed: Array) -> tuple[Array, Array]:
        """The numbers of steps ``passed`` cut the timeline into stretches.

        The first result has the probabilities of going from each step to the end of its stretch,
        by final state, present state, row and the number of steps left in the timeline. The second
        has those over each whole stretch, by stretch, row, first state and final state. No product
        is ever inverted.
        """
        n, entries, n_steps = self._n_states, self._chances.entries, len(self.timeline)
        # The recursion starts afresh at the end of each stretch, as if everybody left there.
        cut = {key: entry.copy() for key, entry in entries.items()}
        for entry in cut.values():
            entry[:, passed[passed < n_steps]] = 0.0
        onward = np.zeros((n, n, len(self._since), n_steps + 1))
        for state, reward in enumerate(onward[..., ::-1]):
            # Nobody leaves an absorbing state, so one reward at the very end serves every stretch.
            reward[state][:, passed if (state, state) in entries else -1] = 1.0
            expected_reward(reward, cut)
        first = np.append(0, passed[:-1])
        opening = {key: entry[:, first] for key, entry in entries.items()}
        transfers = as_matrices(opening, list(range(n)), (len(self._since), len(first)))
        transfers = transfers @ onward[..., n_steps - 1 - first].T
        transfers[first == passed] = np.eye(n)
        return onward, transfers


def _spread(jumps: Array, steps: Array, n_steps: int) -> Array:
    """From the jumps in some steps to those in all."""
    if len(steps) == n_steps:
        return jumps
    place = np.full(n_steps, len(steps))
    place[steps] = np.arange(len(steps))
    return np.column_stack([jumps, np.zeros(len(jumps))]).take(place, axis=1)
