"""The sampling error of ``eta + H(t)``: its standard deviation, and its supremum over time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.typing import Array
from .baseline import Baseline
from .linalg import recurrence, square_root


@dataclass(frozen=True)
class CurveError:
    """For some rows of one stratum, at ascending slots (Fan et al., Theorem 2).

    ``reshaping`` is for a last parameter that changes the error distribution itself: by row and
    slot, the shift of ``eta + H`` that has the same effect on the curve.
    """

    baseline: Baseline
    covariance: Array
    slots: Array
    jacobian: Array
    reshaping: Array | None = None

    @cached_property
    def deviation(self) -> Array:
        """The standard errors, by row and slot."""
        jacobian, gradient = self.jacobian, self.baseline.gradient[self.slots]
        shared = gradient @ self.covariance
        own = self.baseline.variance[self.slots] + (shared * gradient).sum(axis=1)
        if self.baseline.cross is not None:
            cross = self.baseline.cross[self.slots]
            own, shared = own + 2 * (cross * gradient).sum(axis=1), shared + cross
        rows = ((jacobian @ self.covariance) * jacobian).sum(axis=1)
        variance = own + 2 * jacobian @ shared.T + rows[:, None]
        if self.reshaping is not None:
            with_last = shared[:, -1] + (jacobian @ self.covariance[-1])[:, None]
            variance += self.reshaping * (2 * with_last + self.reshaping * self.covariance[-1, -1])
        return np.sqrt(np.maximum(variance, 0.0))

    def suprema(self, rng: np.random.Generator, size: int) -> Array:
        """Draws of each row's largest standardised error, a row per draw."""
        common, parameters = draw_errors(self.baseline, self.covariance, self.slots, rng, size)
        largest = np.empty((size, len(self.jacobian)))
        for row, deviation in enumerate(self.deviation):
            error = common + (parameters @ self.jacobian[row])[:, None]
            if self.reshaping is not None:
                error += np.outer(parameters[:, -1], self.reshaping[row])
            largest[:, row] = (np.abs(error) / np.maximum(deviation, 1e-150)).max(axis=1)
        return largest


def draw_errors(
    baseline: Baseline, covariance: Array, slots: Array, rng: np.random.Generator, size: int
) -> tuple[Array, Array]:
    """Draws of the errors of ``H`` at ascending slots of a stratum, and of the parameters.

    Given the data, the multiplier process is Gaussian and its noise is Markov, so it is drawn at
    the wanted slots alone, at a cost that does not depend on the size of the fit.
    """
    assert baseline.decay is not None
    passed = np.diff(baseline.decay[slots], prepend=np.inf)
    if baseline.period is not None:
        passed[1:][np.diff(baseline.period[slots]) != 0] = -np.inf
    carry, variance = np.exp(passed), baseline.variance[slots]
    step = np.sqrt(np.maximum(variance - carry**2 * np.roll(variance, 1), 1e-300))
    loading = np.zeros((len(slots), len(covariance)))
    if baseline.cross is not None:
        cross = baseline.cross[slots]
        loading = (cross - carry[:, None] * np.roll(cross, 1, axis=0)) / step[:, None]
    rest = square_root(covariance - loading.T @ loading)
    shocks = rng.standard_normal((size, len(slots)))
    parameters = shocks @ loading + rng.standard_normal((size, len(rest))) @ rest
    noise = recurrence(carry, (shocks * step).T).T
    return noise + parameters @ baseline.gradient[slots].T, parameters
