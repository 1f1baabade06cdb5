"""The error of weighted sums of a fitted hazard's jumps, with no times-by-times matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.typing import Array
from ..._likelihoods.distributions.errors import OddsRate
from ..._numerics.linalg import adjoint
from ..._numerics.product_integral import StepProducts
from ..curves import reshaping
from ..step_curves import StepCurves

_SPENT = 1e8  # a cumulative hazard that leaves nothing but rounding to act on


@dataclass(frozen=True)
class WeightedSums:
    """For each row and each ``j``, a weighted sum of the first ``count[j]`` jumps.

    The ascending ``count`` cuts the jumps into stretches, which may be empty. A row carries a short
    vector through them: stretch ``j`` multiplies it by the matrix ``transfers[j, row]``, and adds
    each of its own jumps times ``weights[:, row, jump]``. The sum is the component ``wanted``. So
    all the sums together take one pass over the jumps.
    """

    weights: Array
    transfers: Array
    count: Array
    wanted: int

    @cached_property
    def first(self) -> Array:
        """The first jump of each stretch."""
        return np.append(0, self.count[:-1])

    @cached_property
    def filled(self) -> Array:
        """Whether each stretch has any jump."""
        return self.first < self.count

    @cached_property
    def previous(self) -> Array:
        """The last jump before each stretch, or 0."""
        return np.maximum(self.first - 1, 0)

    @cached_property
    def follows(self) -> Array:
        """Whether each jump is in the same stretch as the one before it."""
        follows = np.ones(self.count[-1], dtype=bool)
        follows[self.first[self.filled]] = False
        return follows

    def totals(self, values: Array) -> Array:
        """Over the jumps of each stretch, in the last axis."""
        result = np.zeros((*values.shape[:-1], len(self.count)))
        result[..., self.filled] = np.add.reduceat(values, self.first[self.filled], axis=-1)
        return result

    def at_first(self, values: Array) -> Array:
        """At the first jump of each stretch; 0 for an empty one."""
        found = values[..., np.minimum(self.first, self.count[-1] - 1)]
        return np.where(self.filled, found, 0.0)

    def by_parts(self, continues: Array, slope: Array) -> tuple[Array, Array]:
        """From weights on the jumps of a cumulative hazard to weights on its values, times their
        ``slope``: on those within each stretch, and on that just before the stretch."""
        inside = self.weights.copy()
        inside[..., :-1] -= self.weights[..., 1:] * (continues & self.follows)[1:]
        inside *= slope
        opening = self.at_first(self.weights) * self.at_first(continues)
        return inside, -opening * slope[:, self.previous]

    def backwards(self, carry: Array, values: Array) -> Array:
        """Solve ``x[u] = values[u] + carry[u + 1] * x[u + 1]`` within each stretch."""
        columns = values.reshape(-1, values.shape[-1]).T
        return adjoint(carry * self.follows, columns).T.reshape(values.shape)


@dataclass(frozen=True)
class HazardError:
    """The error of some ``sums``, for rows of one stratum, over its first ``time_indices``.

    A jump is the change in the cumulative hazard of the error distribution at ``x = eta + H``.
    Summing by parts turns weights on the jumps into weights on the errors of ``x``, which
    the baseline describes. ``jacobian`` is that of ``eta``.
    """

    curves: StepCurves
    jacobian: Any
    time_indices: Array
    sums: WeightedSums

    def baseline_variance(self, variance: Array, decay: Array | None) -> Array:
        """By sum and row, the variance that comes from the baseline error, which is Markov.

        The arguments are those of a `Baseline`, at ``time_indices``. Without ``decay``, its values
        at different times are independent. A stretch adds a multiple of the error just before it,
        and a sum of independent shocks.
        """
        sums, (inside, opening) = self._linear[0], self._on_values
        if not variance.any():
            return np.zeros(sums.transfers.shape[:2])
        carry = np.zeros(len(variance))
        if decay is not None:
            carry[1:] = np.exp(np.where(self._continues[1:], np.diff(decay), -np.inf))
        shock_variance = variance - carry**2 * np.append(0.0, variance[:-1])
        if decay is None:
            on_shocks = inside
        elif self._is_breslow(decay):  # the shocks are the errors of the jumps themselves
            on_shocks = sums.weights * self._linear[1]
        else:
            on_shocks = sums.backwards(carry, inside)
        to_end = sums.backwards(carry, np.append(~sums.follows[1:], True) * 1.0)
        # The latest baseline error becomes one more component of the carried vector.
        n_stretches, n_rows, n, _ = sums.transfers.shape
        transfers, added = np.zeros((2, n_stretches, n_rows, n + 1, n + 1))
        transfers[..., :n, :n] = sums.transfers
        transfers[..., n, :n] = (opening + sums.at_first(on_shocks) * sums.at_first(carry)).T
        transfers[..., n, n] = np.where(sums.filled, sums.at_first(to_end * carry), 1.0)[:, None]
        components = [*on_shocks, to_end[None]]
        for a, weights in enumerate(components):
            scaled = weights * shock_variance
            for b in range(a, n + 1):
                added[..., a, b] = added[..., b, a] = sums.totals(scaled * components[b]).T
        covariance = StepProducts(transfers).run(added, both_sides=True)
        return covariance[..., sums.wanted, sums.wanted]

    def gradients(self, tracked: Array) -> tuple[Array, Array]:
        """By sum and row: its gradient in the parameters, and its weights on the baseline errors
        times ``tracked``, which has a row for each of ``time_indices``."""
        (sums, _, in_shape), (inside, opening) = self._linear, self._on_values
        columns, timing = self.jacobian, np.ones((len(self.time_indices), 1))
        if self.curves.varying is not None:
            columns, timing = columns.values[:, columns.source], columns.timing[self._period]
        of_baseline = self.curves.baseline.gradient[self.time_indices]
        by_event_time = np.hstack([of_baseline, timing, tracked])
        # By stretch, row and component: what the stretch adds, and then what it ends with.
        carried = opening.T[..., None] * by_event_time[sums.previous, None, None]
        if in_shape is not None:
            carried[:, :, : len(in_shape), self.curves.shape] += in_shape.T
        for j, (start, end) in enumerate(zip(sums.first, sums.count, strict=True)):
            carried[j] += (inside[..., start:end] @ by_event_time[start:end]).swapaxes(0, 1)
            if j:
                carried[j] += sums.transfers[j].swapaxes(1, 2) @ carried[j - 1]
        edges = np.cumsum([of_baseline.shape[1], timing.shape[1]])
        gradient, on_timing, on_tracked = np.split(carried[:, :, sums.wanted], edges, axis=-1)
        gradient[..., : columns.shape[1]] += columns * on_timing
        return gradient, on_tracked

    def _is_breslow(self, decay: Array) -> bool:
        """Whether hazards are proportional, and the baseline's jumps have independent errors."""
        log_baseline = self.curves.baseline.log_baseline[self.time_indices]
        return self.curves.distribution == OddsRate(0.0) and np.array_equal(decay, -log_baseline)

    @cached_property
    def _period(self) -> Array:
        if (period := self.curves.baseline.period) is None:
            return np.zeros(len(self.time_indices), dtype=int)
        return period[self.time_indices]

    @cached_property
    def _continues(self) -> Array:
        return np.append(False, self._period[1:] == self._period[:-1])

    @cached_property
    def _on_values(self) -> tuple[Array, Array]:
        """The weights on the errors of ``x`` within each stretch, and just before it."""
        sums, slope, _ = self._linear
        return sums.by_parts(self._continues, slope)

    @cached_property
    def _linear(self) -> tuple[WeightedSums, Array, Array | None]:
        """Sums with the same error, over jumps of a cumulative hazard that starts afresh in each
        period; the slope of that in ``x``; and what each stretch adds to the derivatives in the
        distribution's parameter."""
        sums, in_shape = self.sums, None
        x = self.curves.eta[:, None] + self.curves.baseline.log_baseline[self.time_indices]
        if self.curves.varying is not None:
            x += self.curves.varying.by_period(slice(None), self._period)
        additive = self.curves.varying is None or self.curves.distribution == OddsRate(0.0)
        whole = x if additive else self._over_all_periods(x)
        slope = np.minimum(self.curves.distribution.hazards(whole)[1], _SPENT)
        if self.curves.shape is not None:
            moves = (slope > 0) & (slope < _SPENT)
            moved = np.where(moves, reshaping(self.curves.distribution, whole) * slope, 0.0)
            in_shape = sums.totals(sums.weights * np.diff(moved, prepend=0.0))
        if additive:
            return sums, slope, in_shape
        # A population's cumulative hazard is a function of the periods' total, so a jump within a
        # period counts through that function's slope at each later time. The total so far becomes
        # one more component of the carried vector.
        inside, opening = sums.by_parts(np.arange(x.shape[1]) > 0, slope * np.exp(-whole))
        weights = np.concatenate([sums.backwards(np.ones(x.shape[1]), inside), [np.ones(x.shape)]])
        transfers = np.pad(sums.transfers, ((0, 0), (0, 0), (0, 1), (0, 1)))
        transfers[..., -1, :-1], transfers[..., -1, -1] = (sums.totals(inside) + opening).T, 1.0
        return WeightedSums(weights, transfers, sums.count, sums.wanted), np.exp(x), in_shape

    def _over_all_periods(self, x: Array) -> Array:
        """The log of the cumulative hazard since time 0, from that since each period began."""
        ended = np.where(self._continues, -np.inf, np.roll(x, 1, axis=1))
        ended[:, 0] = -np.inf
        return np.logaddexp(np.logaddexp.accumulate(ended, axis=1), x)
