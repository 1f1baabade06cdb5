"""The sampling error of a model's curves: its standard deviation, and its supremum over time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.typing import Array
from .._likelihoods.baseline.covariance import BaselineCovariance
from .._numerics.linalg import run_of


@dataclass(frozen=True)
class CurveError:
    """The first-order error of some rows' curves, at some event times of one stratum.

    With ``e`` the baseline error of `Baseline`, and ``d`` the error of the parameters, it is

        now[row, time] * e(time) + past[row, time] @ e(anchors) + gradient[row, time] @ d.

    The ``anchors`` are fixed event times on which later values depend: the ends of periods or of
    spells, or the time that a row is known to have survived.

    Rows that differ only in their log risks share those three arrays, which then have one row.
    Each adds ``jacobian[row] @ d`` (Fan, Fine and Jeong, 2012, Theorem 2). If the parameter at
    ``shape`` changes the error distribution, it also adds ``reshaping[row, time] * d[shape]``. So
    no array of rows by times by parameters is needed.
    """

    covariance: BaselineCovariance
    time_indices: Array
    anchors: Array
    now: Array
    past: Array
    gradient: Array
    jacobian: Array | None = None
    reshaping: Array | None = None
    shape: int | None = None

    @cached_property
    def deviation(self) -> Array:
        """The standard errors, by row and event time."""
        covariance, now, past, gradient = self.covariance, self.now, self.past, self.gradient
        variance = now**2 * covariance.variance(self.time_indices)
        if len(self.anchors):
            with_past = 2 * now[..., None] * covariance.between(self.time_indices, self.anchors)
            variance += ((with_past + self._past_covariance()) * past).sum(axis=-1)
        with_parameters = gradient @ covariance.covariance  # the covariance of the error with d
        if (cross := covariance.cross(np.append(self.time_indices, self.anchors))) is not None:
            at_times, at_anchors = np.split(cross, [len(self.time_indices)])
            through_baseline = now[..., None] * at_times + past @ at_anchors
            variance += (through_baseline * gradient).sum(axis=-1)
            with_parameters += through_baseline
        variance += (with_parameters * gradient).sum(axis=-1)
        if self.jacobian is not None:
            variance = variance + self._added_by_rows(self.jacobian, with_parameters[0])
        return np.sqrt(np.maximum(variance, 0.0))

    def suprema(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of each row's largest standardised error, a row per draw."""
        points = np.union1d(self.time_indices, self.anchors)
        draws, parameters = self.covariance.draw(points, rng, size)
        at_times = draws[:, run_of(np.searchsorted(points, self.time_indices))]
        at_anchors = draws[:, np.searchsorted(points, self.anchors)]
        largest = np.empty((size, len(self.deviation)))
        for row, deviation in enumerate(self.deviation):
            if row < len(self.now):  # what the rows share is found once
                over_time = at_times * self.now[row]
                over_time += parameters @ self.gradient[row].T
                if len(self.anchors):
                    over_time += at_anchors @ self.past[row].T
            error = over_time
            if self.jacobian is not None:
                error = error + (parameters @ self.jacobian[row])[:, None]
            if self.reshaping is not None:
                error += np.outer(parameters[:, self.shape], self.reshaping[row])
            largest[:, row] = (np.abs(error) / np.maximum(deviation, 1e-150)).max(axis=1)
        return largest

    def by_row(self) -> "CurveError":
        """The same error, with nothing shared and nothing outside the first three arrays."""
        if self.jacobian is None:
            return self
        gradient = self.gradient + self.jacobian[:, None]
        if self.reshaping is not None:
            gradient[..., self.shape] += self.reshaping
        now, past = (np.repeat(shared, len(gradient), axis=0) for shared in (self.now, self.past))
        return CurveError(self.covariance, self.time_indices, self.anchors, now, past, gradient)

    def since_first(self, weights: Array, first: Array) -> "CurveError":
        """At each later time, ``weights`` times its error less ``first`` times the first time's."""

        def combined(values: Array) -> Array:
            return weights[..., None] * values[:, 1:] - first[..., None] * values[:, :1]

        error = self.by_row()
        return replace(
            error,
            time_indices=error.time_indices[1:],
            anchors=np.append(error.anchors, error.time_indices[0]),
            now=weights * error.now[:, 1:],
            past=np.dstack([combined(error.past), -first * error.now[:, :1]]),
            gradient=combined(error.gradient),
        )

    def _past_covariance(self) -> Array:
        """``past`` times the covariance of the errors at the anchors."""
        covariance, anchors, past = self.covariance, self.anchors, self.past
        period = covariance.baseline.period
        # The model-based errors of different periods are independent.
        apart = period is not None and len(np.unique(period[anchors])) == len(anchors)
        if apart and covariance.baseline.decay is not None:
            return past * covariance.variance(anchors)
        rows = past.reshape(-1, len(anchors))
        return (rows @ covariance.between(anchors, anchors)).reshape(past.shape)

    def _added_by_rows(self, jacobian: Array, with_parameters: Array) -> Array:
        """The rows' part of the variance, given the covariance of what they share with ``d``."""
        covariance, k = self.covariance.covariance, self.shape
        carried = jacobian @ covariance
        added = 2 * jacobian @ with_parameters.T
        added += (carried * jacobian).sum(axis=1, keepdims=True)
        if self.reshaping is not None:
            with_shape = with_parameters[:, k] + carried[:, k, None]
            added += self.reshaping * (2 * with_shape + self.reshaping * covariance[k, k])
        return added
