"""One transition's fitted hazard for some rows: its jumps, and the errors of sums of them."""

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
from .joint import LinearError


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

    def jumps(self, times: Array) -> tuple[Array, Array | None]:
        """For rows of one kind and a run of its `event_times`: the jumps that the product integral
        uses and, if those are not the hazard's own, their slopes in those."""
        if not len(times):
            return np.zeros((len(self.rows.encoded), 0)), None
        assert isinstance(self.curves, StepCurves)
        time_indices, run = self.time_indices(times[-1]), slice(-len(times), None)
        x = self.curves.transformed(np.arange(len(self.rows.encoded)), time_indices)
        jumps = _differences(self.curves.distribution.cumulative(x))[:, run]
        return (
            (jumps, None) if self.n_tied is None else _untied(jumps, self.n_tied[time_indices[run]])
        )

    def pooled_jumps(self, grid: Array) -> Array:
        """As `jumps` for any rows, with those since the last time of a grid taken together."""
        jumps = _differences(self.curves.at(grid))
        if self.n_tied is None:
            return jumps
        return _untied(jumps, self.n_tied[self.record.steps.time_indices(self.rows.stratum, grid)])[
            0
        ]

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

    def errors(self, time_indices: Array, sums: WeightedSums) -> tuple[Array, LinearError]:
        """For rows of one kind, by sum and row: the variance, and the error in a form that can be
        correlated with another fit's.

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
        gradient, on_tracked = error.gradients(tracked)
        on_knots, with_parameters = np.split(on_tracked, [len(at_knots)], axis=-1)
        carried = gradient @ sampling.covariance + (0.0 if cross is None else 2 * with_parameters)
        total = error.baseline_variance(variance, decay) + (carried * gradient).sum(axis=-1)
        total += (on_knots @ at_knots * on_knots).sum(axis=-1)
        return total, LinearError(self.number, self.rows.first_stratum, gradient, on_knots)


def _differences(cumulative: Array) -> Array:
    """The jumps of cumulative hazards, which may have become infinite."""
    capped = np.minimum(cumulative, 1e300)
    jumps = capped.copy()
    jumps[:, 1:] -= capped[:, :-1]
    return np.maximum(jumps, 0.0, out=jumps)


def _untied(jumps: Array, n_tied: Array) -> tuple[Array, Array]:
    """The chances that Efron's jumps stand for in a product limit, and their slopes in the jumps.

    Where ``d`` of ``n`` like rows fail together, Efron's jump is ``h = 1/n + ... + 1/(n-d+1)``.
    That already allows for the rows that leave, which a product limit would do again. To second
    order the chance ``d/n`` is ``(1 - exp(-a h)) / a`` with ``a = 1 - 1/d``.
    """
    a = 1 - 1 / n_tied
    return np.divide(-np.expm1(-a * jumps), a, out=jumps.copy(), where=a > 0), np.exp(-a * jumps)
