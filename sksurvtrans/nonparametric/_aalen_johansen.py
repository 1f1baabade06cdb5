"""One group's probabilities of being in each state (Aalen and Johansen, 1978).

At each event time ``p[k] = p[k - 1] @ (I + dA[k])``, where ``dA[k][a, b]`` is the share of those at
risk in state ``a`` who move to ``b``, and each row of ``dA[k]`` sums to 0. The first ``p`` is the
distribution of those at risk at the first event time.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import warn
from .._base.typing import Array
from .._data.targets.multistate import MultiStateTarget
from .._numerics.log_log import log_log_limits
from .._numerics.product_integral import Entries, as_matrices, expected_reward, occupation
from .._results import Table
from .._risk_sets.follow_up import FollowUp
from ..exceptions import AssumptionWarning
from ._cohort import Group
from ._curves import START_LATER, GroupCurve, critical_value
from ._errors import Increments

_ROUNDING = 1e-12


class AalenJohansen(GroupCurve):
    """``target`` has the rows of all the groups. States are positions in its list.

    ``absorbing`` marks the states that nobody leaves in any group.
    """

    def __init__(self, group: Group, target: MultiStateTarget, absorbing: Array) -> None:
        self._target, self.absorbing = target, absorbing
        self._state = target.state[group.rows]
        moved, n = group.rows[group.sets.event_rows], len(absorbing)
        self._source, self._destination = target.state[moved], target.to[moved]  # of each event
        # The weight of the moves from each state (row) to each other (column).
        pairs = self._source * n + self._destination
        self.counts = np.bincount(pairs, group.sets.event_weight, n * n).reshape(n, n)
        self.moves = np.argwhere(self.counts).tolist()
        self._sources = np.flatnonzero(self.counts.any(axis=1))  # the states that somebody leaves
        self._variances: dict[int, Array] = {}
        super().__init__(group)

    @cached_property
    def probability(self) -> Array:
        """By state: at the start, and after each step."""
        found = occupation(self._initial[:, None], self._entries)[:, 0]
        found[(found < _ROUNDING) & ~self.absorbing[:, None]] = 0.0
        found[found > 1 - _ROUNDING] = 1.0
        return found

    def se(self, state: int) -> Array:
        """Of one row of `probability`."""
        if state not in self._variances:
            if len(self._sources) == 1 and self._initial[self._sources[0]] == 1:
                self._variances[state] = self._competing_variance(state)
            else:
                self._variances = self._variances_up_to(state) | self._variances
        uncertain = (self.probability[state] > 0) & (self.probability[state] < 1)
        return np.sqrt(np.maximum(self._variances[state], 0.0)) * uncertain

    def read(self, times: Array | None, confidence_level: float, state: int) -> dict[str, Array]:
        """The columns of a state's table. At 0 or 1 the limits are the exact binomial ones."""
        grid, passed = self.grid(times)
        estimate, se = self.probability[state][passed], self.se(state)[passed]
        low, high = log_log_limits(estimate, se, critical_value(confidence_level))
        if (none := estimate == 0).any():
            low[none], high[none] = 0.0, self.unseen_risk(grid[none], confidence_level)
        if (every := estimate == 1).any():
            low[every], high[every] = 1 - self.unseen_risk(grid[every], confidence_level), 1.0
        return {"estimate": estimate, "se": se, "low": low, "high": high}

    def area(self, state: int, horizon: float) -> tuple[float, float]:
        """The expected time in a state from 0 to the horizon, and its standard error."""
        reward = np.zeros(self.probability.shape)
        reward[state] = np.diff(np.minimum(self.curve.time, horizon), prepend=0.0, append=horizon)
        later = expected_reward(reward[:, None].copy(), self._entries)[:, 0]
        step = self.sets.event_time_index + 1
        gain = later[self._destination, step] - later[self._source, step]
        increments = self._increments(gain[None], later[None, :, 0], self._sources)
        variance = increments.total_variance(self.units)
        return float(reward[state] @ self.probability[state]), float(np.sqrt(variance))

    @cached_property
    def end(self) -> float:
        """When all the probability has reached absorbing states; infinity if it never does."""
        ended = ~self.probability[~self.absorbing, 1:].any(axis=0)
        return float(self.curve.time[ended].min(initial=np.inf))

    def transitions(self) -> Table:
        """As `StateProbabilities.transitions`, for this group alone."""
        return self._target[self.group.rows].table(self.sets.weight)

    def unfollowed(self, until: float, tolerance: float) -> tuple[int, float, float] | None:
        """A state that holds probability while nobody is at risk in it, and its longest such time.

        None if the expected time spent like that, before ``until``, is within the tolerance.
        """
        until = min(until, self.sets.time[-1])
        for state in np.flatnonzero(~self.absorbing).tolist():
            if not len(rows := np.flatnonzero(self._state == state)):
                continue
            spans = FollowUp.of(self.sets.subset(rows))
            first, last = spans.stop, np.append(spans.start[1:], np.inf)
            lengths = np.maximum(np.minimum(last, until) - first, 0.0)
            held = lengths * self.probability[state, self.passed(first)]
            if held.sum() > tolerance:
                return state, float(first[held.argmax()]), float(last[held.argmax()])
        return None

    def _warn_of_early_end(self, label: Any) -> None:
        if len(self._sources) <= 1 and self.group.subject is None:
            return super()._warn_of_early_end(label)
        for state in self._sources:
            if not len(held := np.flatnonzero(self.probability[state])):
                continue
            ignored = (self._state == state) & (self.sets.start > held[-1])
            if later := np.count_nonzero(ignored):
                name = self._target.states[state]
                warn(
                    f"In the group {label!r}, all who were at risk in the state "
                    f"{name!r} at time {self.curve.time[held[-1]]:g} left it, "
                    f"so its curve ends there, though {later} row(s) enter later. {START_LATER}",
                    AssumptionWarning,
                )
        return None

    def _variances_up_to(self, state: int) -> dict[int, Array]:
        """Those of a state and of all that lead to it, which are the only ones that take part."""
        kept = self._leading_to(state)
        value = 1.0 * (kept[:, None] == np.arange(len(self.absorbing)))
        gain = value[:, self._destination] - value[:, self._source]
        increments = self._increments(gain, value, kept)
        matrices = as_matrices(self._entries, kept.tolist(), (1, self.sets.n_event_times))[:, 0]
        variances = np.einsum("aak->ak", increments.covariance(self.units, matrices))
        return dict(zip(kept.tolist(), variances, strict=True))

    def _competing_variance(self, state: int) -> Array:
        """The same if all start in the only state that is left, where it needs no matrices.

        An event then moves a later probability ``p`` by ``direct - p * through_survival``.
        """
        index = self.sets.event_time_index
        probability, through_survival = self.probability[state], self.per_survivor[index]
        gain = 1.0 * (self._destination == state) - (self._source == state)
        before = self.probability[self._sources[0]][index]
        direct = gain * before + probability[1:][index] * through_survival
        covariance = self.increments(np.array([direct, through_survival])).covariance(self.units)
        return covariance[0, 0] + probability * (
            probability * covariance[1, 1] - 2 * covariance[0, 1]
        )

    @cached_property
    def _at_risk(self) -> Array:
        """By each of `_sources` and event time."""
        member = self._state == self._sources[:, None]
        if len(member) == 1 and member.all():
            return self.curve.at_risk[None]
        return self.sets.sums((member * self.sets.weight).T).T

    @cached_property
    def _per_head(self) -> Array:
        """For each event, 1 over the weight at risk in the state that it leaves."""
        place = np.searchsorted(self._sources, self._source)
        return 1 / self._at_risk[place, self.sets.event_time_index]

    @cached_property
    def _entries(self) -> Entries:
        """Of each step's ``I + dA``."""
        entries: Entries = {}
        shares = self.sets.event_weight * self._per_head
        for a, b in self.moves:
            chosen = (self._source == a) & (self._destination == b)
            entries[a, b] = self.sets.event_sums(shares * chosen)[None]
            entries[a, a] = np.maximum(entries.get((a, a), 1.0) - entries[a, b], 0.0)
        return entries

    @cached_property
    def _first_rows(self) -> Array:
        """Those at risk at the first event time or, without events, at the first entry."""
        sets = self.sets
        if sets.n_event_times:
            return (sets.start == 0) & (sets.stop > 0)
        return np.ones(len(sets), bool) if sets.entry is None else sets.entry == sets.entry.min()

    @cached_property
    def _initial(self) -> Array:
        weight = np.bincount(self._state, self.sets.weight * self._first_rows, len(self.absorbing))
        return weight / weight.sum()

    def _leading_to(self, state: int) -> Array:
        """The state, and all from which it can be reached."""
        found = {state}
        while more := {a for a, b in self.moves if b in found} - found:
            found |= more
        return np.array(sorted(found))

    def _increments(self, gain: Array, initial_value: Array, states: Array) -> Increments:
        """The errors of linear functions of the probabilities.

        ``gain`` is what each event's move is worth if it takes all the probability with it, and
        ``initial_value`` what each state is worth at the start. Each has a row for each function.
        Only moves from ``states`` count.
        """
        sets, used = self.sets, np.isin(self._sources, states)
        before = self.probability[self._source, sets.event_time_index]
        initial = None
        if self._initial.max() < 1:
            centred = initial_value - (initial_value @ self._initial)[:, None]
            share = self._first_rows / (sets.weight @ self._first_rows)
            initial = centred[:, self._state] * share
        member = self._state == self._sources[used, None]
        jump = gain * (before * self._per_head)
        return Increments(sets, member, self._at_risk[used], jump, initial)
