"""The sampling error of a log cumulative hazard that is a sum over periods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.typing import Array
from .baseline import Baseline
from .curve_error import draw_errors


@dataclass(frozen=True)
class DriftError:
    """As `CurveError`. The error is the mean of each period's, weighted by its hazard.

    ``ends`` are the last slots of the stratum's periods, and ``jacobian`` is by row and end. By row
    and slot, ``now`` is the share of the slot's own period, and ``past`` that of each earlier end.
    """

    baseline: Baseline
    covariance: Array
    slots: Array
    ends: Array
    jacobian: Array
    now: Array
    past: Array

    @cached_property
    def deviation(self) -> Array:
        """The standard errors, by row and slot."""
        baseline, slots, ends = self.baseline, self.slots, self.ends
        own = self.jacobian[:, np.searchsorted(ends, slots)]
        gradient = self._mean(
            baseline.gradient[slots] + own, baseline.gradient[ends] + self.jacobian
        )
        variance = ((gradient @ self.covariance) * gradient).sum(axis=-1)
        variance += self.now**2 * baseline.variance[slots] + self.past**2 @ baseline.variance[ends]
        if baseline.cross is not None and baseline.earlier is not None:
            assert baseline.period is not None
            cross = self._mean(baseline.cross[slots], baseline.cross[ends])
            earlier = baseline.earlier[:, baseline.period[ends]]
            shared = self.now[..., None] * earlier[slots] + self.past @ np.tril(earlier[ends], -1)
            variance += 2 * ((cross * gradient).sum(axis=-1) + (shared * self.past).sum(axis=-1))
        return np.sqrt(np.maximum(variance, 0.0))

    def suprema(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of each row's largest standardised error, a row per draw."""
        points = np.union1d(self.slots, self.ends)
        common, parameters = draw_errors(self.baseline, self.covariance, points, rng, size)
        now, past = (common[:, np.searchsorted(points, at)] for at in (self.slots, self.ends))
        period, largest = np.searchsorted(self.ends, self.slots), np.empty((size, len(self.now)))
        for row, deviation in enumerate(self.deviation):
            own = parameters @ self.jacobian[row].T
            error = (now + own[:, period]) * self.now[row] + (past + own) @ self.past[row].T
            largest[:, row] = (np.abs(error) / np.maximum(deviation, 1e-150)).max(axis=1)
        return largest

    def _mean(self, at_slots: Array, at_ends: Array) -> Array:
        return self.now[..., None] * at_slots + self.past @ at_ends
