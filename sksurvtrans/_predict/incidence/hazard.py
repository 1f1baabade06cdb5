"""One transition's fitted hazard for some rows: its jumps, and the errors of sums of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._likelihoods.baseline.covariance import BridgedCovariance
from ..._record.record import Record
from ..curves import Curves
from ..row_curves import Linearized, Rows, curves_of
from ..step_curves import StepCurves
from .error import HazardError, WeightedSums


@dataclass(frozen=True)
class TransitionHazard:
    """One transition's fit, with some rows as it encodes them.

    It leads from the state ``source`` to ``destination``, and has this ``number`` in its model.
    ``n_tied`` counts the events at each time of the baseline. It is given only where Efron's
    jumps are to be turned into chances for a product limit.
    """

    number: int
    source: int
    destination: int
    record: Record
    rows: Rows
    n_tied: Array | None

    def __getitem__(self, rows: Array | slice) -> "TransitionHazard":
        return replace(self, rows=self.rows.take(rows))

    @property
    def smooth(self) -> bool:
        """Whether the baseline is parametric, and not a step function."""
        return self.record.baseline.is_smooth

    def on(self, times: Array) -> "TransitionHazard":
        """With a step function in place of a smooth baseline, which is exact at these times."""
        return replace(self, record=self.record.on(times))

    @cached_property
    def curves(self) -> Curves:
        return replace(curves_of(self.record, *self.rows), survival=False)

    def cumulative(self, times: Array) -> Array:
        return np.minimum(self.curves.at(times), 1e300)

    @np.errstate(all="ignore")
    def log_gain(self, since: float, times: Array) -> Array:
        """The log of the cumulative hazard from ``since`` to each time, under a smooth baseline,
        for a row of the first row's stratum whose columns are at their means."""
        curves = self.curves.take(np.zeros(1, dtype=int))
        values = replace(curves, eta=np.zeros(1), varying=None).at(np.append(since, times))[0]
        return np.log(np.maximum(np.minimum(values[1:], 1e300) - min(values[0], 1e300), 0.0))

    @property
    def breaks(self) -> Array:
        """The times at which a time-varying effect changes."""
        periods = self.record.terms.periods
        return np.zeros(0) if periods is None else periods.breaks

    def jumps(self, time_indices: Array) -> tuple[Array, Array]:
        """For rows of one kind and its first event times: the jumps that the product integral
        uses, and their slopes in the hazard's own."""
        if not len(time_indices):
            return np.zeros((len(self.rows.encoded), 0)), np.zeros((len(self.rows.encoded), 0))
        assert isinstance(self.curves, StepCurves)
        x = self.curves.transformed(np.arange(len(self.rows.encoded)), time_indices)
        return self._increments(self.curves.distribution.cumulative(x), time_indices)

    def pooled_jumps(self, grid: Array) -> tuple[Array, Array]:
        """As `jumps` for any rows, with those since the last time of a grid taken together."""
        time_indices = self.record.steps.time_indices(self.rows.stratum, grid)
        return self._increments(self.curves.at(grid), time_indices)

    def _increments(self, cumulative: Array, time_indices: Array) -> tuple[Array, Array]:
        """Where ``d`` of ``n`` like rows fail together, Efron's jump is ``h = 1/n + ... +
        1/(n-d+1)``. That already allows for the rows that leave, which a product limit would do
        again. To second order the chance ``d/n`` is ``(1 - exp(-a h)) / a`` with ``a = 1 - 1/d``.
        """
        jumps = np.diff(np.minimum(cumulative, 1e300), prepend=0.0).clip(0.0)
        if self.n_tied is None:
            return jumps, np.broadcast_to(1.0, jumps.shape)
        a = 1 - 1 / self.n_tied[time_indices]
        chances = np.divide(-np.expm1(-a * jumps), a, out=jumps.copy(), where=a > 0)
        return chances, np.exp(-a * jumps)

    @property
    def event_times(self) -> Array:
        """Those of the first row's stratum, for a baseline that is a step function."""
        return self.record.steps.time[self.record.steps.indices_of(self.rows.first_stratum)]

    def time_indices(self, until: float) -> Array:
        """The positions in the baseline of the `event_times` up to a time."""
        first = self.record.steps.indices_of(self.rows.first_stratum).start
        return first + np.arange(np.searchsorted(self.event_times, until, side="right"))

    def first_rise(self, earliest: float) -> float:
        """The first time from ``earliest`` on with any hazard in the first row's stratum."""
        return self.record.baseline.first_rise(self.rows.first_stratum, earliest)

    def errors(
        self, time_indices: Array, sums: WeightedSums
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For rows of one kind and each sum in turn: its variance, its gradient in the
        parameters and, for a robust fit, its weights on the baseline error at the stratum's knots.

        A robust fit knows that error's variance, and its covariance with the parameters, at every
        time, but its covariance between times only at the knots. So it is interpolated from
        those, and the small remainders at different times are taken as independent.
        """
        curves, jacobian, sampling = Linearized.of(self.record, self.rows)
        error = HazardError(curves, jacobian, time_indices, sums)
        baseline = sampling.baseline
        variance, decay = baseline.variance[time_indices], None
        loadings, at_knots = np.zeros((len(time_indices), 0)), np.zeros((0, 0))
        if isinstance(joint := sampling.joint("This interval"), BridgedCovariance):
            bridges = joint._bridges(time_indices)
            loadings, at_knots = bridges.loadings, bridges.covariance
            variance = variance - (loadings @ at_knots * loadings).sum(axis=1)
        elif baseline.decay is not None:
            decay = baseline.decay[time_indices]
        cross = sampling.cross(time_indices)
        tracked = loadings if cross is None else np.hstack([loadings, cross])
        own = error.baseline_variance(variance, decay)
        for total, (gradient, sums_of) in zip(own, error.gradients(tracked), strict=True):
            on_knots, shared = np.hsplit(sums_of, [len(at_knots)])
            shared = gradient @ sampling.covariance + (0.0 if cross is None else 2 * shared)
            total += (shared * gradient).sum(axis=1) + (on_knots @ at_knots * on_knots).sum(axis=1)
            yield total, gradient, on_knots
