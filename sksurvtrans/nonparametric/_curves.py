"""What all curves without a model share: steps, numbers at risk, warnings and tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._base.checks import check_number, listing, warn
from .._base.typing import Array
from .._data.arguments import read_times
from .._numerics.sorting import ascending_order
from .._results import Table
from .._risk_sets.follow_up import FollowUp, warn_of_long_horizon, warn_of_missed_time
from .._risk_sets.product_limit import ProductLimit
from .._risk_sets.subjects import continued_rows
from .._risk_sets.times import last_tied, reach
from ..exceptions import AssumptionWarning
from ._cohort import Group
from ._errors import Increments

START_LATER = (
    "Start when more are at risk: keep the rows with time > start, and raise their entry to at "
    "least start."
)


class GroupCurve:
    """One group's product-limit curve. Per-row and per-event arrays are ordered as ``sets``."""

    # Given times and a confidence level, a subclass reads the estimates with errors and limits.
    read: Callable[..., dict[str, Array]]

    def __init__(self, group: Group) -> None:
        self.group, self.sets, self.units = group, group.sets, group.units
        self.curve = ProductLimit.of(group.sets)
        if group.sets.entry is not None:
            self._warn_of_early_end(group.label)

    @cached_property
    def per_survivor(self) -> Array:
        """``1 / (1 - hazard)`` at each step; 0 where nobody is left, as nothing follows."""
        left = 1 - self.curve.deaths / self.curve.at_risk
        return np.divide(1, left, out=np.zeros(len(left)), where=left >= 1e-12)

    @cached_property
    def end(self) -> float:
        """When the curve reaches 0 and nothing is left to observe; infinity if it never does."""
        return float(self.curve.time[self.curve.survival == 0].min(initial=np.inf))

    def _warn_of_early_end(self, label: Any) -> None:
        assert self.sets.entry is not None
        if later := np.count_nonzero(self.sets.entry >= self.end):
            warn(
                f"In the group {label!r}, all who were at risk at time {self.end:g} had an event, "
                f"so the curve ends there, though {later} row(s) enter later. {START_LATER}",
                AssumptionWarning,
            )

    def passed(self, times: Array) -> Array:
        """The number of steps up to and including each time."""
        return np.searchsorted(self.curve.time, reach(times), side="right")

    def grid(self, times: Array | None) -> tuple[Array, Array]:
        """Some times, by default those of the events, and the steps that each has `passed`."""
        if times is None:
            return self.curve.time, np.arange(1, self.sets.n_event_times + 1)
        return times, self.passed(times)

    def at_risk(self, times: Array, power: int = 1) -> Array:
        """The weight at risk. At the first entry, it counts those who enter."""
        sets, weight = self.sets, self.sets.weight**power
        # Tails, not heads, so that the last few rows carry no rounding from the rest.
        total = _tails(weight)[np.searchsorted(self._reach, times)]
        if sets.entry is not None:
            order, entry, entry_reach = self._by_entry
            entered = np.searchsorted(entry_reach, times)
            first = np.searchsorted(entry, entry[0], side="right")
            entered = np.where(reach(times) >= entry[0], np.maximum(entered, first), entered)
            total -= _tails(weight[order])[entered]
            total[total < 1e-12 * weight.sum()] = 0.0
        return total

    @cached_property
    def _reach(self) -> Array:
        return reach(self.sets.time)

    @cached_property
    def _by_entry(self) -> tuple[Array, Array, Array]:
        """The order of the entries, their sorted values, and the `reach` of those."""
        assert self.sets.entry is not None
        order, entry = ascending_order(self.sets.entry)
        return order, entry, reach(entry)

    def unseen_hazard(self, times: Array, confidence_level: float) -> Array:
        """The exact upper limit of a cumulative hazard, if none of those at risk has had an event.

        With sampling weights, their number is the effective one.
        """
        size = self.at_risk(times)
        with np.errstate(divide="ignore"):
            if self.group.robust:
                size = size**2 / np.maximum(self.at_risk(times, 2), 1e-300)
            return -np.log((1 - confidence_level) / 2) / size

    def unseen_risk(self, times: Array, confidence_level: float) -> Array:
        """The same limit for the risk of an event."""
        return -np.expm1(-self.unseen_hazard(times, confidence_level))

    def increments(self, factors: Array) -> Increments:
        """The errors of sums of the hazard's increments, in which each event has a factor.

        For several sums, ``factors`` has a row for each.
        """
        sets, at_risk = self.sets, self.curve.at_risk
        jump = np.atleast_2d(factors / at_risk[sets.event_time_index])
        return Increments(sets, np.ones((1, len(sets)), bool), at_risk[None], jump)


def _tails(values: Array) -> Array:
    return np.append(np.cumsum(values[::-1])[::-1], 0.0)


def critical_value(confidence_level: float) -> float:
    return float(special.ndtri((1 + confidence_level) / 2))


@dataclass(frozen=True, repr=False, eq=False)
class CurvesByGroup:
    """A curve for each group, which prints as its `summary`."""

    _steps: Mapping[Any, GroupCurve]
    group_name: str | None
    confidence_level: float

    @property
    def groups(self) -> list[Any]:
        """The groups' labels; ``["all"]`` if there are none."""
        return list(self._steps)

    @property
    def last_times(self) -> dict[Any, float]:
        """When each group's follow-up ends."""
        return {label: float(steps.sets.time[-1]) for label, steps in self._steps.items()}

    def at_risk(self, times: ArrayLike) -> pd.DataFrame:
        """Count the rows at risk, by their weights.

        Parameters
        ----------
        times : array-like of shape (n_times,)

        Returns
        -------
        DataFrame
            A row for each group, and a column for each time.
        """
        grid = read_times(times)
        counts = [steps.at_risk(grid) for steps in self._steps.values()]
        return Table(counts, self._group_index, pd.Index(grid, name="time"))

    def censoring_times(self) -> dict[Any, Array]:
        """Find when follow-up ended without an event.

        Returns
        -------
        dict
            Each group's distinct times. A row that another takes over from is not counted.
        """
        found = {}
        for label, steps in self._steps.items():
            sets, subjects = steps.sets, steps.group.subjects()
            ends = ~sets.event
            if subjects is not None:
                chain = continued_rows(sets, ends, subjects.labels)
                last = np.zeros(len(sets))
                np.maximum.at(last, chain, sets.time)
                ends &= sets.time == last[chain]
            times, counts = np.unique(sets.time[ends], return_counts=True)
            if sets.entry is not None and subjects is None:
                entry = np.sort(sets.entry)
                tied = np.searchsorted(entry, last_tied(times), side="right")
                counts -= tied - np.searchsorted(entry, times)
            found[label] = times[counts > 0]
        return found

    def summary(self) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def _group_index(self) -> pd.Index:
        return pd.Index(self.groups, name="group")

    @cached_property
    def _follow_up(self) -> FollowUp:
        return FollowUp.of(*(steps.sets for steps in self._steps.values()))

    def _warn_of_missed_time(self, until: Array | float, *, past_end: bool) -> None:
        """Warn if a curve is read after a time with nobody at risk: at one time, or one a group."""
        for k, latest in enumerate(np.broadcast_to(until, len(self._steps))):
            self._warn_of_group(k, latest, past_end=past_end)

    def _warn_of_group(self, k: int, until: float, *, past_end: bool) -> bool:
        """The same for the k-th group. Returns whether it warned."""
        label = self.groups[k]
        stretch = self._follow_up.missed(k, min(until, self._steps[label].end), past_end=past_end)
        if stretch:
            where = "" if self.group_name is None else f" in the group {label!r}"
            warn_of_missed_time(stretch, where, START_LATER)
        return stretch is not None

    def _checked_horizon(self, horizon: float) -> float:
        """The horizon of a restricted mean, with a warning if follow-up does not cover it."""
        horizon = check_number("horizon", horizon, 0)
        self._warn_of_missed_time(horizon, past_end=False)
        if short := {
            label: steps.sets.time[-1]
            for label, steps in self._steps.items()
            if horizon > reach(steps.sets.time[-1]) and steps.end == np.inf
        }:
            warn_of_long_horizon(horizon, min(short.values()), f"the group(s) {listing(short)}")
        return horizon

    def _with_limits(self, estimate: Array, se: Array) -> dict[str, Array]:
        """Columns with symmetric limits, which are missing where the standard error is 0."""
        margin = critical_value(self.confidence_level) * np.where(se > 0, se, np.nan)
        return {"estimate": estimate, "se": se, "low": estimate - margin, "high": estimate + margin}

    def _checked_times(self, times: ArrayLike | None) -> Array | None:
        """The ``times`` of `at`, with a warning if follow-up does not cover them."""
        if times is None:
            last = [steps.curve.time.max(initial=0.0) for steps in self._steps.values()]
            self._warn_of_missed_time(np.array(last), past_end=False)
            return None
        grid = read_times(times)
        self._warn_of_missed_time(grid.max(initial=0.0), past_end=True)
        return grid

    def _counts(self) -> Table:
        rows = [
            {"n": steps.group.size(), "events": steps.sets.total_deaths}
            for steps in self._steps.values()
        ]
        return whole_counts(Table(rows, self._group_index))

    def _by_time(self, times: Array | None, **options: Any) -> dict[Any, dict[str, Array]]:
        """Each group's columns for `at`: those that its curve reads, and its numbers at risk."""
        parts = {}
        for label, steps in self._steps.items():
            grid = steps.curve.time if times is None else times
            at_risk = steps.curve.at_risk if times is None else steps.at_risk(times)
            columns = steps.read(times, self.confidence_level, **options)
            parts[label] = {"time": grid, **columns, "at_risk": at_risk}
        return parts

    def _stacked(self, parts: Mapping[Any, Mapping[str, Any]]) -> Table:
        """The groups' columns, one below the other. The first column becomes the index."""
        key, *names = next(iter(parts.values()))
        keys = [part[key] for part in parts.values()]
        values = np.array(
            [np.concatenate([part[name] for part in parts.values()]) for name in names]
        )
        if self.group_name is None:
            return Table(values.T, pd.Index(keys[0], name=key), names)
        # Keys that all the groups share keep the order in which they were asked for.
        shared = all(np.array_equal(of_group, keys[0]) for of_group in keys)
        codes, distinct = pd.factorize(np.concatenate(keys), sort=not shared)
        group = np.repeat(np.arange(len(parts)), [len(of_group) for of_group in keys])
        levels = [pd.Index(list(parts)), distinct]
        index = pd.MultiIndex(levels, [group, codes], names=["group", key], verify_integrity=False)
        return Table(values.T, index, names)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def whole_counts(table: Table) -> Table:
    """Counts as integers, so that they print in full, unless the weights are fractional."""
    whole = table.round()
    return Table(whole.astype(int)) if np.allclose(table, whole, rtol=1e-8, atol=0) else table
