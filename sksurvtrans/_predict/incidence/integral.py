"""The product integral for a block of rows, with its error by the delta method."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..._base.typing import Array
from ..._numerics.product_integral import expected_reward, occupation
from .chances import Chances, Move
from .error import WeightedSums
from .hazard import TransitionHazard
from .joint import JointCovariance, LinearError
from .timeline import Timeline, last_excluded, tilted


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
        jumps = {move: np.zeros((len(since), len(timeline))) for move in self._moves}
        for k, (move, (_, steps, own, _)) in enumerate(zip(self._moves, self._read, strict=True)):
            jumps[move][:, steps] = own + jumps[move][:, steps] if move in self._moves[:k] else own
        linear = np.zeros(len(timeline), dtype=bool)
        if product_limit and timeline.stepped:
            linear[timeline.width - 1 :: timeline.width] = True
        self._chances = Chances(jumps, len(states), linear)
        initial = np.zeros((len(states) + 1, len(since)))
        initial[0] = 1.0
        self._occupation = _occupation(initial, self._chances)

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
        initial = self._occupation[..., passed * timeline.width].reshape(self._n_states + 1, -1)
        found = _occupation(initial, Chances(jumps, self._n_states, np.zeros(2, dtype=bool)))
        return found[self._wanted, :, -1].reshape(len(self._since), -1).clip(0.0, 1.0)

    @np.errstate(all="ignore")
    def variance(self, n_intervals: Array, joint: JointCovariance | None) -> Array:
        """By row, of `after` at ascending numbers. Hazards outside ``joint`` are independent."""
        variance, errors = np.zeros((len(n_intervals), len(self._since))), {}
        if not n_intervals.any():
            return variance.T
        for k, hazard, time_indices, sums in self._sensitivities(n_intervals * self.timeline.width):
            errors[k] = hazard.errors(time_indices, sums)
        for total, *found in zip(variance, *errors.values(), strict=True):
            correlated = []
            for k, (own, *weights) in zip(errors, found, strict=True):
                total += own
                hazard = self._hazards[k]
                if joint is not None and hazard.number in joint.parameters:
                    correlated.append(
                        LinearError(hazard.number, hazard.rows.first_stratum, *weights)
                    )
            for pair in combinations(correlated, 2):
                assert joint is not None
                total += 2 * joint.covariance(*pair)
        return variance.T

    def _read_hazard(self, hazard: TransitionHazard) -> tuple[Array, Array, Array, Array]:
        """The times at which a hazard is read, its steps, its jumps in them, and their slopes."""
        timeline = self.timeline
        if hazard.smooth:
            gains = np.diff(hazard.cumulative(np.append(timeline.since, timeline.halves))).clip(0.0)
            jumps = tilted(gains.reshape(len(gains), len(timeline.ends), 2), keep_positive=True)
            return timeline.halves, timeline.smooth_steps, jumps.reshape(gains.shape), np.ones(1)
        if timeline.intervals is None:
            steps = timeline.last_steps(np.arange(len(timeline.ends)))
            return timeline.ends, steps, *hazard.pooled_jumps(timeline.ends)
        intervals = timeline.intervals[hazard.number]
        times = timeline.ends[intervals]
        jumps, slopes = hazard.jumps(hazard.time_indices(times.max(initial=-1.0)))
        counted = slice(jumps.shape[1] - len(times), None)
        jumps, slopes = jumps[:, counted], slopes[:, counted]
        if np.ptp(self._since):
            jumps *= times > last_excluded(self._since)[:, None]
        return times, timeline.last_steps(intervals), jumps, slopes

    def _sensitivities(
        self, passed: Array
    ) -> Iterator[tuple[int, TransitionHazard, Array, WeightedSums]]:
        """The derivatives of the probabilities after some numbers of steps, in each hazard's jumps.

        A jump in step ``u`` moves the probabilities at ``t`` by ``p(u-) dM(u) P(u, t)`` (Andersen,
        Borgan, Gill and Keiding, 1993, section VII.2.3).
        """
        onward, transfers = self._onward(passed)
        for k, (hazard, move) in enumerate(zip(self._hazards, self._moves, strict=True)):
            times, steps, _, slopes = self._read[k]
            if not (n_used := np.searchsorted(steps, passed[-1])):
                continue
            times, steps = times[:n_used], steps[:n_used]
            before = self._occupation[: self._n_states].take(steps, axis=-1)
            change = self._chances.derivative(move, steps, before)
            weights = np.einsum("ars,fars->frs", change, onward.take(steps + 1, axis=-1))
            excluded = self.timeline.since if hazard.smooth else last_excluded(self.timeline.since)
            if hazard.smooth:
                weights = tilted(weights.reshape(*weights.shape[:2], -1, 2)).reshape(weights.shape)
                hazard = hazard.on(np.append(self.timeline.since, times))
            else:
                weights *= slopes[:, :n_used]
            time_indices = hazard.time_indices(times[-1])
            if len(own := hazard.record.steps.time[time_indices]):
                place = np.searchsorted(times, own)
                counted = own > excluded
                count = np.searchsorted(np.where(counted, steps[place], -1), passed)
                weights = weights.take(place, axis=-1) * counted
                sums = WeightedSums(weights, transfers, count, self._wanted)
                yield k, hazard, time_indices, sums

    def _onward(self, passed: Array) -> tuple[Array, Array]:
        """The numbers of steps ``passed`` cut the timeline into stretches.

        The first result has the probabilities of going from each step to the end of its stretch,
        by final state, present state, row and step. The second has those over each whole stretch,
        by stretch, row, first state and final state. No product is ever inverted.
        """
        n, chances, n_steps = self._n_states, self._chances.of_move, len(self.timeline)
        shape = len(self._since), n_steps
        # The recursion starts afresh at the end of each stretch, as if everybody left there.
        cut = {(a, n): np.zeros(shape) for a in range(n)}
        cut |= {move: chance.copy() for move, chance in chances.items()}
        for (_, destination), chance in cut.items():
            chance[:, passed[passed < n_steps]] = destination == n
        onward = np.empty((n, n + 1, shape[0], n_steps + 1))
        for state in range(n):
            reward = np.zeros(onward.shape[1:])
            reward[state][:, passed] = 1.0
            onward[state] = expected_reward(reward, list(cut.values()), list(cut))
        first = np.append(0, passed[:-1])
        later = onward[..., first + 1]
        transfers = later.copy()
        for (a, b), chance in chances.items():
            transfers[:, a] += chance[:, first] * (later[:, b] - later[:, a])
        transfers = transfers[:, :n].T.copy()
        transfers[first == passed] = np.eye(n)
        return onward[:, :n], transfers


def _occupation(initial: Array, chances: Chances) -> Array:
    return occupation(initial, list(chances.of_move.values()), list(chances.of_move))
