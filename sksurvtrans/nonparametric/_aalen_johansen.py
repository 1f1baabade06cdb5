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
from .._risk_sets.follow_up import FollowUp
from .._risk_sets.sets import RiskSets
from ..exceptions import AssumptionWarning
from ._curves import START_LATER, GroupCurve, critical_value
from ._errors import Increments, Units

_ROUNDING = 1e-12


class AalenJohansen(GroupCurve):
    """``target`` has the group's rows in the order of ``sets``. States are positions in its list.

    ``absorbing`` marks the states that nobody leaves in any group.
    """

    def __init__(
        self,
        label: Any,
        sets: RiskSets,
        robust: bool,
        subject: Array | None,
        units: Units | None,
        target: MultiStateTarget,
        absorbing: Array,
    ) -> None:
        self.target, self.absorbing, self.moves = target, absorbing, target.transitions
        self._variances: dict[int, Array] = {}
        super().__init__(label, sets, robust, subject, units)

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
        later = expected_reward(reward[:, None], self._entries)[:, 0]
        (source, destination), step = self._event_states, self.sets.event_time_index + 1
        gain = later[destination, step] - later[source, step]
        increments = self._increments(gain[None], later[None, :, 0], self._sources)
        variance = increments.total_variance(self.units)
        return float(reward[state] @ self.probability[state]), float(np.sqrt(variance))

    @cached_property
    def end(self) -> float:
        """When all the probability has reached absorbing states; infinity if it never does."""
        ended = ~self.probability[~self.absorbing, 1:].any(axis=0)
        return float(self.curve.time[ended].min(initial=np.inf))

    def unfollowed(self, until: float, tolerance: float) -> tuple[int, float, float] | None:
        """A state that holds probability while nobody is at risk in it, and its longest such time.

        None if the expected time spent like that, before ``until``, is within the tolerance.
        """
        until = min(until, self.sets.time[-1])
        for state in np.flatnonzero(~self.absorbing).tolist():
            if not len(rows := np.flatnonzero(self.target.state == state)):
                continue
            spans = FollowUp.of(self.sets.subset(rows))
            first, last = spans.stop, np.append(spans.start[1:], np.inf)
            lengths = np.maximum(np.minimum(last, until) - first, 0.0)
            held = lengths * self.probability[state, self.passed(first)]
            if held.sum() > tolerance:
                return state, float(first[held.argmax()]), float(last[held.argmax()])
        return None

    def _warn_of_early_end(self, label: Any) -> None:
        if len(self._sources) <= 1 and self.target.any_move.subject is None:
            return super()._warn_of_early_end(label)
        for state in self._sources:
            if not len(held := np.flatnonzero(self.probability[state])):
                continue
            ignored = (self.target.state == state) & (self.sets.start > held[-1])
            if later := np.count_nonzero(ignored):
                warn(
                    f"In the group {label!r}, all who were at risk in the state "
                    f"{self.target.states[state]!r} at time {self.curve.time[held[-1]]:g} left it, "
                    f"so its curve ends there, though {later} row(s) enter later. {START_LATER}",
                    AssumptionWarning,
                )
        return None

    def _variances_up_to(self, state: int) -> dict[int, Array]:
        """Those of a state and of all that lead to it, which are the only ones that take part."""
        kept, (source, destination) = self._leading_to(state), self._event_states
        value = 1.0 * (kept[:, None] == np.arange(len(self.absorbing)))
        increments = self._increments(value[:, destination] - value[:, source], value, kept)
        matrices = as_matrices(self._entries, kept.tolist(), (1, self.sets.n_event_times))[:, 0]
        variances = np.einsum("aak->ak", increments.covariance(self.units, matrices))
        return dict(zip(kept.tolist(), variances, strict=True))

    def _competing_variance(self, state: int) -> Array:
        """The same if all start in the only state that is left, where it needs no matrices.

        An event then moves a later probability ``p`` by ``direct - p * through_survival``.
        """
        (source, destination), index = self._event_states, self.sets.event_time_index
        probability, through_survival = self.probability[state], self.per_survivor[index]
        gain = 1.0 * (destination == state) - (source == state)
        before = self.probability[source[0]][index]
        direct = gain * before + probability[1:][index] * through_survival
        covariance = self.increments(np.array([direct, through_survival])).covariance(self.units)
        return covariance[0, 0] + probability * (
            probability * covariance[1, 1] - 2 * covariance[0, 1]
        )

    @cached_property
    def _sources(self) -> Array:
        """The states that somebody in this group leaves."""
        return np.unique(np.array([a for a, _ in self.moves], dtype=np.intp))

    @cached_property
    def _event_states(self) -> tuple[Array, Array]:
        return self.target.state[self.sets.event_rows], self.target.to[self.sets.event_rows]

    @cached_property
    def _at_risk(self) -> Array:
        """By each of `_sources` and event time."""
        member = self.target.state == self._sources[:, None]
        if len(member) == 1 and member.all():
            return self.curve.at_risk[None]
        return self.sets.sums((member * self.sets.weight).T).T

    @cached_property
    def _per_head(self) -> Array:
        """For each event, 1 over the weight at risk in the state that it leaves."""
        place = np.searchsorted(self._sources, self._event_states[0])
        return 1 / self._at_risk[place, self.sets.event_time_index]

    @cached_property
    def _entries(self) -> Entries:
        """Of each step's ``I + dA``."""
        sets, (source, destination) = self.sets, self._event_states
        entries: Entries = {}
        shares = sets.event_weight * self._per_head
        for a, b in self.moves:
            entries[a, b] = sets.event_sums(shares * ((source == a) & (destination == b)))[None]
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
        weight = np.bincount(
            self.target.state, self.sets.weight * self._first_rows, len(self.absorbing)
        )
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
        before = self.probability[self._event_states[0], sets.event_time_index]
        initial = None
        if self._initial.max() < 1:
            centred = initial_value - (initial_value @ self._initial)[:, None]
            share = self._first_rows / (sets.weight @ self._first_rows)
            initial = centred[:, self.target.state] * share
        member = self.target.state == self._sources[used, None]
        jump = gain * (before * self._per_head)
        return Increments(sets, member, self._at_risk[used], jump, initial)
