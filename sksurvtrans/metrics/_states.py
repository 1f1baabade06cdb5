"""The Brier score of a multi-state model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.causes import is_multistate_model
from .._analysis.wrappers import final_step
from .._base.checks import listing, warn
from .._base.config import require_memory
from .._base.typing import Array
from .._data.arguments import check_length, read_times, read_weights, warn_if_misaligned
from .._data.table import count_rows, take_rows
from .._data.targets.fields import is_multistate
from .._data.targets.multistate import MultiStateTarget, read_multistate_target
from .._data.text import category_key
from .._risk_sets.times import last_tied, reach
from ..exceptions import AssumptionWarning, InputError, InputTypeError
from ._held_out import default_times, time_average, undefined_score


def has_states(model: Any, y: Any) -> bool:
    """Whether a score must be one over states."""
    return is_multistate(y) or is_multistate_model(model)


def state_brier_score(
    model: Any, X: Any, y: Any, sample_weight: Any, times: ArrayLike | None = None
) -> float:
    """The squared error of the state probabilities, summed over states and averaged over times.

    A subject is predicted from the columns, the state and the time at which it is first seen, and
    again after any gap. Where its state is known, it counts by the inverse chance of that (Spitoni,
    Lammens and Putter, 2018). Past the end of follow-up the score keeps its last value.
    """
    if not is_multistate_model(model):
        raise InputTypeError(
            "y has several states, so the model must be a fitted MultiState, or a pipeline or "
            f"search that ends in one; got {type(final_step(model)[0]).__name__}."
        )
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
    (estimator, X), target = final_step(model, X), read_multistate_target(y)
    check_length("X", count_rows(X), len(target))
    weight = read_weights(sample_weight, len(target))
    weight = np.ones(len(target)) if weight is None else weight
    kept = np.flatnonzero(weight)
    target, weight = target[kept], weight[kept]
    if times is None:
        times = default_times(target.any_move.risk_sets(weight))
    grid = np.unique(read_times(times))
    absorbing = _absorbing_states(estimator, target)
    rows = np.flatnonzero(~absorbing[target.state])
    if not len(grid) or not len(rows):
        return undefined_score("There is no move between states")
    spells = _ObservedSpells(target[rows], weight[rows], absorbing)
    require_memory(5 * len(spells.first) * len(grid), "This score", "Ask for fewer with times=")
    until = np.minimum(grid, spells.end)
    observed, mass = (np.array(part).T for part in zip(*map(spells.at, until), strict=True))
    total = mass.sum(axis=0)
    if not total.all():
        return undefined_score(f"No subject is under observation at time {until[total.argmin()]:g}")
    first = rows[spells.first]
    columns, starts = take_rows(X, kept[first]), target.state[first]
    errors = _squared_errors(
        estimator, columns, target.states, starts, spells.since, until, observed
    )
    brier = (mass * errors).sum(axis=0) / total
    return time_average(brier, grid)


class _ObservedSpells:
    """The unbroken stretches for which subjects are followed.

    ``first`` is the first row of each, and ``since`` its start. ``end`` is the last time at which
    it is known where everybody is.
    """

    def __init__(self, target: MultiStateTarget, weight: Array, absorbing: Array) -> None:
        times, n = target.any_move, len(target)
        subject = np.arange(n) if times.subject is None else times.subject
        entry = np.zeros(n) if times.entry is None else np.maximum(times.entry, 0.0)
        order = np.lexsort((times.time, subject))
        self._rows, self._weight, time = target[order], weight[order], times.time[order]
        opens = np.ones(n, dtype=bool)
        opens[1:] = (np.diff(subject[order]) != 0) | (entry[order[1:]] > last_tied(time[:-1]))
        self._opening = np.flatnonzero(opens)
        self._closing = np.append(self._opening[1:], n) - 1
        self.first = order[self._opening]
        self.since, self._stop = entry[self.first], time[self._closing]
        self._absorbed = absorbing[self._rows.to[self._closing]]
        self._censoring_times = np.unique(self._stop[~self._absorbed])
        # How many of those times each spell missed by its late start.
        self._entered = np.searchsorted(self._censoring_times, self.since, side="right")
        self._entered[self.since == 0] = 0
        self._log_uncensored = self._censoring_curve()
        last = self._stop.max()
        self.end = np.inf if self._absorbed[self._stop == last].all() else float(last)

    def at(self, time: float) -> tuple[Array, Array]:
        """Each spell's state at a time, and its weight, which is 0 unless that state is known."""
        limit, rows = reach(np.array(time)), self._rows
        row = self._opening + np.add.reduceat(rows.any_move.time <= limit, self._opening, dtype=int)
        over, row = row > self._closing, np.minimum(row, self._closing)
        known = ~over | self._absorbed
        # At the very end of follow-up, those who are censored then have been seen until then.
        closes = limit >= self.end
        known |= closes & (self._stop == self.end)
        passed = np.where(
            over,
            np.searchsorted(self._censoring_times, self._stop, side="left"),
            np.searchsorted(self._censoring_times, limit, side="right"),
        )
        inverse = np.exp(self._log_uncensored[self._entered] - self._log_uncensored[passed])
        known &= (self.since < time) | (self.since == 0)
        return np.where(over, rows.to[row], rows.state[row]), known * inverse * self._weight[row]

    def _censoring_curve(self) -> Array:
        """The log of the Kaplan-Meier curve of censoring, from before its first time on.

        At a tie, absorptions come first. Where everybody is censored the curve is held, as only
        those who enter later depend on it.
        """
        weight, censored = self._weight[self._closing], ~self._absorbed
        times = self._censoring_times
        after = np.searchsorted(times, self._stop, side="left")
        leaving = np.bincount(after[censored], weight[censored], len(times))
        changes = (np.bincount(ends, weight, len(times) + 1) for ends in (self._entered, after))
        staying = np.cumsum(np.subtract(*changes))[:-1]
        staying[staying <= 1e-12 * weight.sum()] = np.inf
        return np.append(0.0, -np.cumsum(np.log1p(leaving / staying)))


def _absorbing_states(estimator: Any, target: MultiStateTarget) -> Array:
    """Mark the states that nobody leaves, in the fit or in the scored rows."""
    keys = list(map(category_key, target.states))
    fitted = {tuple(map(category_key, move)) for move in estimator.estimators_}
    unseen = [(a, b) for a, b in target.transitions if (keys[a], keys[b]) not in fitted]
    moves = listing((target.states[a], target.states[b]) for a, b in unseen)
    if unseen and set(map(category_key, estimator.states_)).isdisjoint(
        keys[a] for a in {*target.state}
    ):
        raise InputError(
            f"The model was fitted to the states {listing(estimator.states_, 12)}, but y has "
            f"{listing(target.states, 12)}. Name the states as in the fit."
        )
    if unseen:
        warn(
            f"The scored rows have the transition(s) {moves}, of which the fit had no event, so "
            "the model gives them no chance. Check that both name the states alike; if so, use "
            "more folds, or pool rare states.",
            AssumptionWarning,
        )
    left = {source for source, _ in fitted} | {keys[a] for a, _ in target.transitions}
    return np.array([key not in left for key in keys])


def _squared_errors(
    estimator: Any,
    X: Any,
    states: list[Any],
    starts: Array,
    since: Array,
    times: Array,
    observed: Array,
) -> Array:
    """By spell and time, the sum over the states. ``starts`` and ``observed`` index ``states``."""
    position = {category_key(state): k for k, state in enumerate(states)}
    fitted = {category_key(state): state for state in estimator.states_.tolist()}
    errors = np.ones(observed.shape)
    for start in np.unique(starts):
        rows = np.flatnonzero(starts == start)
        if category_key(states[start]) not in fitted:  # the fit knows no way out of it
            errors[rows] = 2.0 * (observed[rows] != start)
            continue
        columns, given = take_rows(X, rows), {"start": states[start], "since": since[rows]}
        for key, state in fitted.items():
            chance = estimator.predict_state_probability(columns, times, state=state, **given)
            errors[rows] += chance * (chance - 2 * (observed[rows] == position.get(key, -1)))
    return errors
