"""Priors on an exponent: a point, an interval or a distribution."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import is_number
from .._base.typing import Array
from ..exceptions import InputError

DEFAULT_PRIOR = (-2.0, 2.0)


@dataclass(frozen=True)
class Prior:
    """Uniform on ``[low, high]``, which may be one point, unless it has a ``distribution``.

    The log density is multiplied by ``weight``, to match a likelihood with sampling weights.
    """

    low: float
    high: float
    distribution: Any = None
    weight: float = 1.0

    @property
    def fixed(self) -> bool:
        return self.low == self.high

    def quantile(self, share: Array) -> Array:
        if self.distribution is None:
            return self.low + (self.high - self.low) * share
        inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
        return np.clip(inverse(share), self.low, self.high)

    def cdf(self, exponents: Array) -> Array:
        if self.distribution is None:
            return (exponents - self.low) / (self.high - self.low)
        return self.distribution.cdf(exponents)

    def span(self) -> tuple[float, float]:
        """A finite range that holds the bulk of the prior, for grids."""
        if self.distribution is None:
            return self.low, self.high
        first, middle, last = self.quantile(np.array([1e-4, 0.5, 1 - 1e-4]))
        return max(first, middle - 6), min(last, middle + 6)

    def start(self) -> float:
        """An exponent of 1 if the prior allows it, and else the nearest that it does."""
        return float(np.clip(1.0, *self.span()))

    def log_density(self, exponents: Array) -> Array:
        """Up to a constant."""
        if self.distribution is None:
            return np.zeros(len(exponents))
        return self.weight * np.asarray(self.distribution.logpdf(exponents), dtype=float)

    def derivatives(self, exponent: float, step: float) -> tuple[float, float, float]:
        """The log density and two derivatives, by differences that stay inside the support."""
        room = min(exponent - self.low, self.high - exponent)
        step = min(step, max(room / 100, 1e-3 * step))
        middle = min(max(exponent, self.low + step), self.high - step)
        left, centre, right, value = self.log_density(
            np.clip([middle - step, middle, middle + step, exponent], self.low, self.high)
        )
        return value, (right - left) / (2 * step), (right - 2 * centre + left) / step**2


def read_prior(prior: Any, option: str) -> Prior:
    if is_number(prior) and math.isfinite(prior):
        return Prior(float(prior), float(prior))
    if isinstance(prior, tuple | list | np.ndarray) and np.shape(np.array(prior, object)) == (2,):
        if all(is_number(end) and math.isfinite(end) for end in prior) and prior[0] <= prior[1]:
            return Prior(float(prior[0]), float(prior[1]))
        raise InputError(
            f"{option}={prior!r} is an improper prior: a pair must be finite and in rising order."
        )
    # An unfrozen family such as scipy.stats.norm can be called; a frozen one cannot.
    if hasattr(prior, "logpdf") and hasattr(prior, "support") and not callable(prior):
        ends = np.array(prior.support(), dtype=float)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"{option} is an improper prior: check the distribution's parameters.")
        # Where the density is 0 or infinite at an end, stop just short of it.
        inside = Prior(ends[0], ends[1], prior).quantile(np.array([1e-6, 1 - 1e-6]))
        margin = 1e-6 * (inside[1] - inside[0]) * np.array([1, -1])
        with np.errstate(all="ignore"):
            usable = np.isinf(ends) | np.isfinite(prior.logpdf(ends))
        low, high = np.where(usable, ends, ends + margin).tolist()
        return Prior(low, high, prior)
    raise InputError(
        f"{option} must be a finite number, a pair of bounds, or a frozen continuous scipy.stats "
        f"distribution such as norm(1, 0.5); got {prior!r}."
    )
