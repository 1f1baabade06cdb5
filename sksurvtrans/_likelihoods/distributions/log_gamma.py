"""The error distribution of the generalised gamma model, in Prentice's (1974) form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._base.stored import stored
from ..._base.typing import Array

_NEARLY_NORMAL = 0.02  # for a smaller shape, Temme's expansion is within 1e-12 of the tail
_STEP = 2e-4  # of the central differences in the shape; it balances their two kinds of error
_UNDERFLOW = 1e-280
_FAR = 1e6  # a cumulative hazard past which the density and the tail cancel each other


class ShapeDerivatives(NamedTuple):
    """In the shape: two of the cumulative hazard, two of the log hazard, and one of its slope."""

    cumulative: Array
    cumulative_second: Array
    log_hazard: Array
    log_hazard_second: Array
    slope: Array


@stored("LogGamma")
@dataclass(frozen=True)
class LogGamma:
    """That of ``log(q**2 G) / q``, where ``G`` is a gamma variable of shape ``1 / q**2``.

    It is the extreme value distribution at ``q = 1`` and the standard normal at ``q = 0``, and is
    smooth in ``q`` through that. Its methods are those of the other error distributions.
    """

    q: float
    strip, widest = 1.0, 2.0

    def cumulative(self, x: Array) -> Array:
        lower, upper = self._log_tails(x)
        return np.where(lower < -1, -np.log1p(-np.exp(np.minimum(lower, -1.0))), -upper)

    def hazards(self, x: Array) -> tuple[Array, Array]:
        cumulative = self.cumulative(x)
        return cumulative, np.exp(np.minimum(self._log_hazard(x, cumulative), 700.0))

    @np.errstate(over="ignore", invalid="ignore")
    def log_hazard(self, x: Array) -> tuple[Array, Array]:
        cumulative = self.cumulative(x)
        log = self._log_hazard(x, cumulative)
        slope = np.exp(log) - x * special.exprel(self.q * x)
        return log, np.where(self._is_far(cumulative), self.q, slope)

    def log_hazard_curvature(self, x: Array) -> Array:
        log, slope = self.log_hazard(x)
        return np.exp(log) * slope - np.exp(self.q * x)

    def log_cumulative(self, x: Array) -> tuple[Array, Array]:
        lower, cumulative = self._log_tails(x)[0], self.cumulative(x)
        log = np.where(lower < -40, lower, np.log(cumulative))
        log = log + np.maximum(self.q * x - 600.0, 0.0) * (self.q > 0)  # past the cap on the tails
        return log, np.exp(self._log_hazard(x, cumulative) - log)

    def inverse(self, cumulative: Array) -> Array:
        """SciPy's quantiles, or the normal ones, and then Newton's method."""
        q, cumulative = self.q, np.asarray(cumulative, dtype=float)
        x = -special.ndtri_exp(-cumulative)
        if abs(q) >= _NEARLY_NORMAL:
            shape, survival, failure = q**-2, np.exp(-cumulative), -np.expm1(-cumulative)
            above, below = (survival, failure) if q > 0 else (failure, survival)
            gamma = np.where(
                above < 0.5, special.gammainccinv(shape, above), special.gammaincinv(shape, below)
            )
            log_below = np.log(failure) if q > 0 else -cumulative
            tiny = (log_below + special.gammaln(shape + 1)) / shape
            if q > 0:  # where survival underflows, start from the tail's leading terms
                rest = (shape - 1) * np.log(np.maximum(cumulative, 1.0) + shape)
                far = cumulative + np.maximum(rest - special.gammaln(shape), 0.0)
                gamma = np.where(cumulative > 600, far, gamma)
            x = (np.where(gamma > 1e-20, np.log(gamma), tiny) - np.log(shape)) / q
        is_rough = abs(q) < _NEARLY_NORMAL or (q > 0 and (cumulative > 600).any())
        for _ in range(4 if is_rough else 0):
            log, slope = self.log_cumulative(x)
            x = x + np.nan_to_num((np.log(cumulative) - log) / slope)
        return x

    @property
    def tail_hazard(self) -> float:
        """The limit of the hazard on the right."""
        return -1 / self.q if self.q < 0 else np.inf

    def shape_derivatives(self, x: Array, cumulative: Array) -> ShapeDerivatives:
        """The incomplete gamma function has no closed derivative in its shape, so these are
        central differences."""
        values = []
        for other in (LogGamma(self.q - _STEP), self, LogGamma(self.q + _STEP)):
            moved = cumulative if other is self else other.cumulative(x)
            log = other._log_hazard(x, moved)
            values.append([moved, log, np.exp(log) - x * special.exprel(other.q * x)])
        below, here, above = np.array(values)
        first, second = (above - below) / (2 * _STEP), (above + below - 2 * here) / _STEP**2
        return ShapeDerivatives(first[0], second[0], first[1], second[1], first[2])

    def log_hazard_in_shape(self, x: Array) -> Array:
        return self.shape_derivatives(x, self.cumulative(x)).log_hazard

    def reshaping(self, x: Array) -> Array:
        """The shift of ``x`` that moves a curve as a unit of the shape does."""
        below, above = (LogGamma(self.q + step).log_cumulative(x)[0] for step in (-_STEP, _STEP))
        return (above - below) / (2 * _STEP) / self.log_cumulative(x)[1]

    def _is_far(self, cumulative: Array) -> Array:
        return (cumulative > _FAR) & (self.q >= _NEARLY_NORMAL)

    def _log_hazard(self, x: Array, cumulative: Array) -> Array:
        """Far to the right, it is from the first term of the tail's continued fraction."""
        log = self._log_density(x) + cumulative
        if (far := self._is_far(cumulative)).any():
            z = self.q * x[far]
            log[far] = z - np.log(self.q) + np.log1p((self.q**2 - 1) * np.exp(-z))
        return log

    def _deviate(self, x: Array) -> Array:
        """The signed root of twice the fall of the log density from its mode, which is at 0."""
        z = np.minimum(self.q * x, 600.0)
        small = np.abs(z) < 0.1
        series = np.polyval(2 / special.factorial(np.arange(11, 1, -1)), np.where(small, z, 0.0))
        safe = np.where(small, 1.0, z)
        return x * np.sqrt(np.where(small, series, 2 * (np.expm1(safe) - safe) / safe**2))

    def _log_density(self, x: Array) -> Array:
        """Its constant is the normal's, less the error of Stirling's formula."""
        v = self.q**2
        if v < 0.02:
            stirling = v / 12 - v**3 / 360 + v**5 / 1260
        else:
            stirling = special.gammaln(1 / v) + (1 / v - 0.5) * np.log(v) + 1 / v
            stirling -= np.log(2 * np.pi) / 2
        return -(self._deviate(x) ** 2 + np.log(2 * np.pi)) / 2 - stirling

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """The logarithms of the distribution function and of the survival function.

        Each is accurate where it is the smaller.
        """
        q, x = self.q, np.clip(x, -1e6, 1e6)
        if abs(q) < _NEARLY_NORMAL:
            return self._expanded_tails(x)
        shape = q**-2
        log_gamma = np.minimum(q * x, 600.0) + np.log(shape)
        gamma, low = np.exp(log_gamma), q * x < 0
        tail = np.empty(x.shape)
        tail[low] = special.gammainc(shape, gamma[low])
        tail[~low] = special.gammaincc(shape, gamma[~low])
        log = np.log(np.maximum(tail, _UNDERFLOW))
        # Far out, the first terms of the series and of the continued fraction are enough.
        if (far := (tail <= _UNDERFLOW) | (log_gamma < -40)).any():
            g, power = gamma[far], shape * log_gamma[far] - gamma[far] - special.gammaln(shape)
            divisor = np.where(low[far], shape - shape * g / (shape + 1), g - shape + 1)
            log[far] = power - np.log(divisor)
        rest = np.log(-np.expm1(log))
        return np.where(low == (q > 0), log, rest), np.where(low == (q > 0), rest, log)

    def _expanded_tails(self, x: Array) -> tuple[Array, Array]:
        """Temme's (1979) uniform expansion about the normal distribution."""
        q, deviate = self.q, self._deviate(x)
        eta = q * deviate
        small = np.abs(eta) < 0.02
        near = np.polyval([1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], np.where(small, eta, 0.0))
        excess = np.where(small, 1.0, np.expm1(np.minimum(q * x, 600.0)))
        first = np.where(small, near, 1 / excess - 1 / np.where(small, 1.0, eta))
        second = np.polyval([1 / 378, -1 / 288, -1 / 540], np.clip(eta, -1.0, 1.0))
        correction = q * (first + q**2 * (second + q**2 * 25 / 6048))
        tails = []
        for sign in (-1.0, 1.0):
            hazard = np.sqrt(2 / np.pi) / special.erfcx(sign * deviate / np.sqrt(2))
            factor = np.log1p(np.maximum(sign * correction * hazard, -1 + 1e-15))
            tails.append(special.log_ndtr(-sign * deviate) + factor)
        return tails[0], tails[1]
