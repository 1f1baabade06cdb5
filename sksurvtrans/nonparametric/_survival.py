"""One group's survival curve, with its errors, quantiles and area."""

from functools import cached_property

import numpy as np

from .._base.typing import Array
from ._curves import Steps, log_log_limits

_FLAT = np.sqrt(np.finfo(float).eps)


class Survival(Steps):
    @cached_property
    def se(self) -> Array:
        """Greenwood's, unless ``robust``."""
        curve = self.curve
        if self.robust:
            values = self.per_survivor[self.sets.event_slot]
            variance = np.maximum(self.covariance(values, values), 0.0)
        else:
            variance = np.cumsum(curve.deaths * self.per_survivor / curve.at_risk**2)
        return np.where(curve.survival > 0, curve.survival * np.sqrt(variance), np.nan)

    def read(self, passed: Array, confidence_level: float) -> dict[str, Array]:
        estimate, se = np.append(1.0, self.curve.survival)[passed], np.append(0.0, self.se)[passed]
        low, high = log_log_limits(estimate, se, confidence_level)
        return {"estimate": estimate, "se": se, "low": low, "high": high}

    def crossing(self, values: Array, level: float) -> float:
        """When per-step values first reach a level; the middle, if they stay exactly at it."""
        time = self.curve.time
        if not len(reached := np.flatnonzero(values <= level + _FLAT)):
            return np.inf
        below = np.flatnonzero(values < level - _FLAT)
        return float(time[reached[0]] + (time[below[0]] if len(below) else self.sets.time[-1])) / 2

    def area(self, horizon: float) -> tuple[float, float]:
        """The area under the curve, and its variance."""
        curve = self.curve
        edges = np.minimum(np.append(curve.time, horizon), horizon)
        if not len(widths := np.diff(edges)):
            return horizon, 0.0
        return edges[0] + curve.survival @ widths, max(self._area_variance(widths), 0.0)

    def _area_variance(self, widths: Array) -> float:
        later = np.cumsum((self.curve.survival * widths)[::-1])[::-1]
        values = (later * self.per_survivor)[self.sets.event_slot]
        return self.covariance(values, values)[-1]
