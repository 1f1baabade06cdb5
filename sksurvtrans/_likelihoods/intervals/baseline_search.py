"""The NPMLE of a monotone baseline for given log risks, by an active-set Newton method.

The parameters are the *rises* of ``H`` at the event times, and most of them are 0 at the maximum
(Anderson-Bergman, 2017). Each step maximises a quadratic approximation to the likelihood. It fixes
at 0 the rises that would be negative, and frees the most promising of those that were 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._numerics.newton import Solution, maximize
from ..._risk_sets.intervals import IntervalSets, sum_at
from ..distributions.errors import OddsRate
from .information import BaselineInformation
from .rows import RowLikelihoods

# How many times one Newton step may free more rises.
_OPENINGS = 2
# The search looks for a plateau after each round of this many steps.
_ROUNDS, _STEPS = 20, 10


def best_baseline(
    sets: IntervalSets, distribution: OddsRate, eta: Array, start: Array | None = None
) -> Solution["AtIntervalBaseline"]:
    """Maximise over the baseline, from the rises ``start`` or, if that fails, from scratch.

    Where columns separate the events, the likelihood has a plateau on which the steps gain next to
    nothing. A search that has reached it counts as converged.
    """
    rises = _first_rises(sets, distribution, eta) if start is None else start
    value = -np.inf
    for _ in range(_ROUNDS):
        found = maximize(
            lambda rises: AtIntervalBaseline(sets, distribution, eta, rises),
            rises,
            scale=sets.total_deaths,
            max_iter=_STEPS,
            tol=1e-10,
            max_step=np.full(sets.n_event_times, 3.0) if sets.n_event_times else None,
        )
        if found.n_iter < _STEPS:
            break
        if found.point.value - value < 1e-9 * sets.total_deaths:
            return replace(found, failure=None)
        rises, value = found.theta, found.point.value
    return found if found.converged or start is None else best_baseline(sets, distribution, eta)


class AtIntervalBaseline:
    """The likelihood of the ``rises``: each stratum's first ``H``, and then its steps."""

    def __init__(
        self, sets: IntervalSets, distribution: OddsRate, eta: Array, rises: Array
    ) -> None:
        self.sets, self.rises = sets, rises
        self.log_baseline = sets.cumulate(rises)
        self.rows = RowLikelihoods(sets, distribution, eta, self.log_baseline)
        self.value = self.rows.value

    @cached_property
    def is_open(self) -> Array:
        return (self.rises > 0) | ~self.sets.continues

    @cached_property
    def baseline_score(self) -> Array:
        n = self.sets.n_event_times
        return np.sum([sum_at(end.time_index, end.slope, n) for end in self.rows.ends], axis=0)

    @cached_property
    def baseline_information(self) -> BaselineInformation:
        n, ends = self.sets.n_event_times, self.rows.ends
        lower, upper, *entry = (sum_at(end.time_index, end.second_derivative, n) for end in ends)
        relief = -entry[0] if entry else np.zeros(n)
        low, high, pair = self.sets.pairs
        link = sum_at(pair, self.rows.link, len(low))
        return BaselineInformation(lower + upper, relief, low, high, link)

    @cached_property
    def gradient(self) -> Array:
        return self.sets.remaining(self.baseline_score)

    @property
    def information(self) -> Callable[[Array], Array]:
        return lambda gradient: _Model(self).step() if len(gradient) else gradient


class _Model:
    """The quadratic model at a point, as a function of a change in the rises."""

    def __init__(self, point: AtIntervalBaseline) -> None:
        self.point, self.sets = point, point.sets
        # A rise that is the only one in some row's interval may shrink by 90%, but not to 0.
        fall = np.where(self.sets.needed, 0.9, 1.0) * point.rises
        self.least = np.where(self.sets.continues, -fall, -np.inf)

    def step(self) -> Array:
        change, gain, free = np.zeros(len(self.least)), 0.0, self.point.is_open
        for remaining in range(_OPENINGS, -1, -1):
            for cautious in (False, True):
                trial = self._settle(change, free, cautious)
                score = self._score(trial)
                reached = self.sets.cumulate(trial) @ (score + self.point.baseline_score) / 2
                if reached >= gain - 1e-20 * self.sets.total_deaths:
                    break
            change, gain, free = trial, reached, trial > self.least
            if not remaining or not np.isfinite(gain):
                break
            if not (opening := self._promising(score, free)).any():
                break
            free |= opening
        return change

    def _score(self, change: Array) -> Array:
        point = self.point
        return point.baseline_score - point.baseline_information.times(self.sets.cumulate(change))

    def _promising(self, score: Array, free: Array) -> Array:
        """In each run of rises fixed at 0, the one with the largest positive derivative."""
        slope = np.where(free, 0.0, self.sets.remaining(score))
        best = np.maximum.reduceat(slope, np.flatnonzero(free))[np.cumsum(free) - 1]
        return (slope == best) & (slope > 1e-12 * self.sets.total_deaths)

    def _settle(self, change: Array, free: Array, cautious: bool) -> Array:
        """The approximation's maximum over the free rises, after fixing those that pass a bound.

        They are fixed all at once or, if ``cautious``, in the order in which they reach their
        bounds. That is slower, but never lowers the approximation.
        """
        while True:
            target = np.where(free, change, self.least)
            block = np.cumsum(free) - 1
            pooled = self.point.baseline_information.pooled(block)
            moved = pooled.solve(np.bincount(block, self._score(target)), 1e-6)
            target[free] += moved - np.roll(moved, 1) * self.sets.continues[free]
            short = target < self.least
            if not short.any():
                return target
            if cautious:
                room = np.where(short, (change - self.least) / (change - target), np.inf)
                short = room == room.min()
                change = np.maximum(change + room.min() * (target - change), self.least)
            else:
                change = target
            free = free & ~short


def _first_rises(sets: IntervalSets, distribution: OddsRate, eta: Array) -> Array:
    """Starting values: the Nelson-Aalen estimate with each event spread over its interval.

    Only a few event times are used, chosen so that every interval contains one.
    """
    n, dying = sets.n_event_times, sets.high >= 0
    if not n:
        return np.zeros(0)
    first, last = sets.first_index[dying], sets.high[dying]
    latest_first = np.full(n, -1)
    np.maximum.at(latest_first, last, first)
    is_open, opened = ~sets.continues, -1
    for time_index, needs in enumerate(latest_first.tolist()):
        if needs > opened:
            is_open[time_index], opened = True, time_index
    is_open[:: max(n // 30, 1)] = True

    count = np.append(0, np.cumsum(is_open))
    share = sets.weight[dying] / (count[last + 1] - count[first])
    spread = np.cumsum(np.bincount(first, share, n + 1) - np.bincount(last + 1, share, n + 1))
    deaths = np.maximum(spread[:n], share.min()) * is_open
    leaving = deaths + sum_at(sets.low[~dying], sets.weight[~dying], n)
    if sets.entered is not None:
        leaving -= sum_at(sets.entered, sets.weight, n)
    at_risk = np.maximum(sets.remaining(leaving), np.maximum(deaths, share.min()))
    log_baseline = distribution.inverse(sets.cumulate(deaths / at_risk))
    log_baseline -= special.logsumexp(eta, b=sets.weight / sets.weight.sum())
    return (log_baseline - np.roll(log_baseline, 1) * sets.continues) * is_open
