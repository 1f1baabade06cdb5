"""The variance of weighted sums of a fitted hazard's jumps, with no slots-by-slots matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.typing import Array
from .baseline import Baseline
from .error_laws import ErrorLaw, OddsRate
from .linalg import recurrence
from .predictor import Prediction

_SPENT = 1e8  # a cumulative hazard that leaves nothing but rounding to act on


@dataclass(frozen=True)
class HazardError:
    """For some rows of one stratum, over its first ``slots``. The noise must be Markov.

    A jump is the change in the law's cumulative hazard at ``x = eta + H``. Summing by parts turns
    weights on the jumps into weights on the errors of ``x``, which the baseline describes.
    """

    baseline: Baseline
    law: ErrorLaw
    covariance: Array
    slots: Array
    prediction: Prediction

    def variance(self, first: Array, second: Array, factor: Array, count: Array) -> Array:
        """Of the sums of ``(first - factor[:, j] * second) * jump`` over ``count[j]`` slots.

        ``first`` and ``second`` are by row and slot; ``count`` ascends.
        """
        last, slope = np.maximum(count - 1, 0), self._slopes[0]
        closing = first[:, last] - factor * second[:, last]
        first, second = self._by_parts(first), self._by_parts(second)
        variance = self._noise(first * slope, second * slope, factor, closing, last)

        gradient, cross = np.zeros((2, 2, len(slope), len(self.covariance)))
        for j, (start, end) in enumerate(zip(np.append(0, last), last, strict=False)):
            for k, weight in enumerate((first, second)):
                more = self._with_parameters(weight[:, start:end], slice(start, end))
                gradient[k] += more[0]
                cross[k] += more[1]
            own, shared = self._with_parameters(closing[:, [j]], slice(end, end + 1))
            own += gradient[0] - factor[:, [j]] * gradient[1]
            shared += cross[0] - factor[:, [j]] * cross[1]
            variance[:, j] += ((own @ self.covariance + 2 * shared) * own).sum(axis=1)
        return variance * (count > 0)

    @cached_property
    def _period(self) -> Array:
        period = self.baseline.period
        return np.zeros(len(self.slots), dtype=int) if period is None else period[self.slots]

    @cached_property
    def _continues(self) -> Array:
        return np.diff(self._period, prepend=-1) == 0

    @cached_property
    def _jacobian(self) -> tuple[Array, Array]:
        """Its columns, and their factors in each slot."""
        jacobian = self.prediction.jacobian()
        if self.prediction.drift is None:
            return jacobian, np.ones((len(self.slots), 1))
        return jacobian.values[:, jacobian.source], jacobian.timing[self._period]

    @cached_property
    def _slopes(self) -> tuple[Array, Array | None]:
        """Of the cumulative hazard, by row and slot: in ``x``, and in r if that was estimated."""
        x = self.prediction.eta[:, None] + self.baseline.level[self.slots]
        if self.prediction.drift is not None:
            x += self.prediction.drift.by_period(slice(None), self._period)
        cumulative, hazard = self.law.hazards(x)
        hazard = np.minimum(hazard, _SPENT)
        if isinstance(self.law, OddsRate) and len(self.covariance) > self._jacobian[0].shape[1]:
            return hazard, self.law.r_derivatives(np.minimum(cumulative, _SPENT), hazard)[0]
        return hazard, None

    def _by_parts(self, weight: Array) -> Array:
        return weight - np.roll(weight * self._continues, -1, axis=1)

    def _noise(
        self, first: Array, second: Array, factor: Array, closing: Array, last: Array
    ) -> Array:
        assert self.baseline.decay is not None
        own, decay = self.baseline.variance[self.slots], self.baseline.decay[self.slots]
        carry = np.exp(np.where(self._continues, np.diff(decay, prepend=0.0), -np.inf))

        def with_earlier(weight: Array) -> Array:
            """The covariance of each slot's noise with the weighted sum of those before it."""
            return recurrence(carry, (np.roll(weight * own, 1, axis=1) * carry).T).T

        def before_last(values: Array) -> Array:
            return np.cumsum(values, axis=1)[:, last - 1] * (last > 0)

        a, b = with_earlier(first), with_earlier(second)
        closing = closing * self._slopes[0][:, last]
        return (
            before_last(first * (first * own + 2 * a))
            - 2 * factor * before_last(first * (second * own + b) + second * a)
            + factor**2 * before_last(second * (second * own + 2 * b))
            + closing * (closing * own[last] + 2 * (a[:, last] - factor * b[:, last]))
        )

    def _with_parameters(self, weight: Array, span: slice) -> tuple[Array, Array]:
        """The gradient of a weighted sum of cumulative hazards, and its noise's covariance."""
        (slope, in_r), (columns, timing) = self._slopes, self._jacobian
        slots, scaled = self.slots[span], weight * slope[:, span]
        gradient = scaled @ self.baseline.gradient[slots]
        gradient[:, : columns.shape[1]] += columns * (scaled @ timing[span])
        if in_r is not None:
            gradient[:, -1] += (weight * in_r[:, span]).sum(axis=1)
        cross = self.baseline.cross
        return gradient, np.zeros(gradient.shape) if cross is None else scaled @ cross[slots]
