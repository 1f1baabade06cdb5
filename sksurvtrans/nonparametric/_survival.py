"""One group's survival curve, with its errors, quantiles and area."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._numerics.log_log import log_log_limits
from .._risk_sets.interval_steps import time_within
from ._cohort import Group
from ._curves import GroupCurve, critical_value
from ._errors import Increments

_FLAT = np.sqrt(np.finfo(float).eps)


class Survival(GroupCurve):
    """For events that are known only by intervals, ``starts`` holds each step's lower end."""

    def __init__(self, group: Group, starts: Array | None = None) -> None:
        super().__init__(group)
        self.starts = self.curve.time if starts is None else starts

    @cached_property
    def se(self) -> Array:
        """Greenwood's, or the jackknife's if there are ``units``."""
        curve = self.curve
        if self.units is None:
            variance = np.cumsum(curve.deaths * self.per_survivor / curve.at_risk**2)
        else:
            covariance = self.increments(self.per_survivor[self.sets.event_time_index]).covariance(
                self.units
            )
            variance = np.maximum(covariance[0, 0, 1:], 0.0)
        return np.where(curve.survival > 0, curve.survival * np.sqrt(variance), np.nan)

    def read(self, times: Array | None, confidence_level: float) -> dict[str, Array]:
        """The columns of a table. Before the first event, the limits are exact binomial ones."""
        grid, passed = self.grid(times)
        columns = self.after(passed, confidence_level)
        if (early := passed == 0).any():
            columns["low"][early] = 1 - self.unseen_risk(grid[early], confidence_level)
            columns["high"][early] = 1.0
        return columns

    def after(self, passed: Array, confidence_level: float) -> dict[str, Array]:
        estimate, se = np.append(1.0, self.curve.survival)[passed], np.append(0.0, self.se)[passed]
        low, high = log_log_limits(estimate, se, critical_value(confidence_level))
        return {"estimate": estimate, "se": se, "low": low, "high": high}

    def quantiles(self, shares: list[float], confidence_level: float) -> Array:
        """When the curve and each of its limits first fall to 1 less each share."""
        values = self.read(None, confidence_level)
        values["low"] = self._lower_limits(np.where(values["estimate"] > 0, values["low"], 0.0))
        curves = values["estimate"], values["low"], values["high"]
        found = np.array(
            [[self.crossing(curve, 1 - share) for share in shares] for curve in curves]
        )
        if not self.sets.n_event_times:  # the binomial limit falls as those at risk become few
            times = self.sets.unique_times
            risk = self.unseen_risk(times, confidence_level)
            found[1] = [times[risk >= share].min(initial=np.inf) for share in shares]
        return found

    def _lower_limits(self, low: Array) -> Array:
        """The curve's lower limits, as they count for a quantile."""
        return low

    def crossing(self, values: Array, height: float) -> float:
        """When per-step values first fall to a height; the middle, if they stay exactly at it."""
        time = self.curve.time
        if not len(reached := np.flatnonzero(values <= height + _FLAT)):
            return np.inf
        below = np.flatnonzero(values < height - _FLAT)
        return float(time[reached[0]] + (time[below[0]] if len(below) else self.sets.time[-1])) / 2

    def area(self, horizon: float) -> tuple[float, float]:
        """The area under the curve and its sampling variance, with events spread over intervals."""
        curve = self.curve
        edges = self._edges(horizon)
        if not len(widths := np.diff(edges)):
            return horizon, 0.0
        return edges[0] + curve.survival @ widths, max(self._area_variance(widths), 0.0)

    def value_weights(self, time: float) -> Array:
        """Weights on the curve's steps that pick its value at a time."""
        return 1.0 * (np.arange(1, self.sets.n_event_times + 1) == self.passed(np.array([time])))

    def area_weights(self, horizon: float) -> Array:
        """The area under the curve is a constant plus the sum of its steps times these."""
        return np.diff(self._edges(horizon))

    def sum_errors(self, weights: Array) -> Increments:
        """The errors of the sum of the curve's steps times some weights, but for their sign."""
        later = np.cumsum((self.curve.survival * weights)[::-1])[::-1]
        return self.increments((later * self.per_survivor)[self.sets.event_time_index])

    def placement_errors(self, horizon: float) -> pd.Series:
        """By interval, the standard deviation of the area from not knowing where its events lie.

        Their mean time is taken to be uniform on the interval. More rows do not lessen this.
        """
        deviation = np.sqrt(time_within(self.starts, self.curve.time, horizon)[1])
        errors = -np.diff(self.curve.survival, prepend=1.0) * deviation
        wide = errors > 0
        return pd.Series(errors[wide], [self.starts[wide], self.curve.time[wide]])

    def _edges(self, horizon: float) -> Array:
        return np.append(time_within(self.starts, self.curve.time, horizon)[0], horizon)

    def _area_variance(self, widths: Array) -> float:
        return self.sum_errors(widths).total_variance(self.units)
