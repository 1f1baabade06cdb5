"""The error distributions of the transformation model ``H(T) = -eta + error``."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..._base.checks import check_choice, check_number
from ..._base.stored import stored
from ..._base.typing import Array
from .log_gamma import LogGamma
from .supplied import Supplied


@stored("OddsRate")
@dataclass(frozen=True)
class OddsRate:
    """The odds-rate family (Dabrowska and Doksum, 1988), with hazard ``e^x / (1 + r e^x)``.

    It gives proportional hazards at r = 0 and proportional odds at r = 1. For
    `interpolation.cover`, the hazards are analytic within ``strip`` of the real axis, and one panel
    spans at most ``widest``.
    """

    r: float
    strip, widest = np.pi, 10.0

    def hazards(self, x: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the hazard."""
        if self.r == 0:
            hazard = np.exp(np.minimum(x, 700.0))
            return hazard, hazard
        cap = min(40.0 - np.log(self.r), 700.0)  # past it, log(1 + r e^x) is linear in x
        beyond = x.max(initial=-np.inf) > cap
        odds = np.exp(np.minimum(x, cap) if beyond else x)
        scaled = self.r * odds
        cumulative = np.log1p(scaled)
        if beyond:
            cumulative += np.maximum(x - cap, 0.0)
        cumulative /= self.r
        scaled += 1.0
        odds /= scaled
        return cumulative, odds

    def cumulative(self, x: Array) -> Array:
        return self.hazards(x)[0]

    def inverse(self, cumulative: Array) -> Array:
        """Where the cumulative hazard reaches these values."""
        if self.r == 0:
            return np.log(cumulative)
        scaled = self.r * cumulative
        return scaled + np.log(-np.expm1(-scaled) / self.r)

    def log_cumulative(self, x: Array) -> tuple[Array, Array]:
        """The log of the cumulative hazard, and its derivative, without under- or overflow."""
        if self.r == 0:
            return x, np.ones_like(x)
        inside = np.maximum(x, -600.0)
        cumulative, hazard = self.hazards(inside)
        return np.log(cumulative) + (x - inside), hazard / cumulative

    def log_hazard(self, x: Array) -> tuple[Array, Array]:
        """The log of the hazard, and its derivative."""
        if self.r == 0:
            return x, np.ones_like(x)
        return -np.logaddexp(-x, np.log(self.r)), special.expit(-x - np.log(self.r))

    def log_hazard_curvature(self, x: Array) -> Array:
        """The second derivative of the log hazard."""
        if self.r == 0:
            return np.zeros_like(x)
        share = special.expit(x + np.log(self.r))
        return -share * (1 - share)

    @property
    def tail_hazard(self) -> float:
        """The limit of the hazard on the right."""
        return 1 / self.r if self.r else np.inf

    def log_hazard_in_shape(self, x: Array) -> Array:
        """The derivative of the log hazard in r."""
        return -self.hazards(x)[1]

    def reshaping(self, x: Array) -> Array:
        """The derivative of the cumulative hazard in r, over its derivative in ``x``."""
        cumulative, hazard = self.hazards(np.clip(x, -100.0, 100.0))
        return self.r_derivatives(cumulative, hazard)[0] / hazard

    def r_derivatives(self, cumulative: Array, hazard: Array) -> tuple[Array, Array]:
        """The first two derivatives of the cumulative hazard in r, given `hazards`."""
        z = self.r * hazard
        # Near r = 0 the closed forms cancel, and the series in z takes over.
        series = np.polyval(1 / np.arange(10.0, 2.0, -1), z)
        first, second = -(hazard**2) * (0.5 + z * series), 2 * hazard**3 * series
        if self.r > 0:
            first = np.where(z < 0.01, first, (hazard - cumulative) / self.r)
            second = np.where(z < 0.01, second, -(hazard**2 + 2 * first) / self.r)
        return first, second


@stored("Normal")
@dataclass(frozen=True)
class Normal:
    """The standard normal error of the probit model. Its methods are `OddsRate`'s."""

    strip, widest, tail_hazard = 2.5, 5.0, np.inf

    def hazards(self, x: Array) -> tuple[Array, Array]:
        return self.cumulative(x), np.sqrt(2 / np.pi) / special.erfcx(x / np.sqrt(2))

    def cumulative(self, x: Array) -> Array:
        return -special.log_ndtr(-x)

    def inverse(self, cumulative: Array) -> Array:
        return -special.ndtri_exp(-cumulative)

    def log_hazard(self, x: Array) -> tuple[Array, Array]:
        log = -(x**2 + np.log(2 * np.pi)) / 2 - special.log_ndtr(-x)
        return log, np.exp(log) - x

    def log_hazard_curvature(self, x: Array) -> Array:
        """The second derivative of the log hazard."""
        log, slope = self.log_hazard(x)
        return np.exp(log) * slope - 1

    def log_cumulative(self, x: Array) -> tuple[Array, Array]:
        # Far to the left the cumulative hazard is the distribution function.
        left = x < -30
        cumulative, hazard = self.hazards(np.maximum(x, -30.0))
        return (
            np.where(left, special.log_ndtr(x), np.log(cumulative)),
            np.where(left, self.hazards(-x)[1], hazard / cumulative),
        )


ErrorDistribution: TypeAlias = OddsRate | Normal | Supplied | LogGamma


def error_distribution(error: Any, r: float) -> ErrorDistribution:
    """Check the options ``error`` and ``r``, and return the distribution that they name."""
    if not isinstance(error, str):
        return Supplied.of(error)
    if check_choice("error", error, ("odds-rate", "normal")) == "normal":
        return Normal()
    return OddsRate(check_number("r", r, 0))
