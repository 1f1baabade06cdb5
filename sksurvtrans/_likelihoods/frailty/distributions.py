"""The distributions of a shared frailty.

Each gives a penalty on the random effects, which are the log frailties; their posterior when the
baseline is known; and the error distribution of the marginal (population-averaged) survival curve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..._base.config import require_memory
from ..._base.stored import stored
from ..._base.typing import Array
from ..distributions.errors import ErrorDistribution, OddsRate


class Posterior(NamedTuple):
    """By group, the frailty ``u`` given its ``D`` events and its hazard ``A`` at ``u = 1``.

    ``effects`` are the logarithms of its mean, and ``in_variance`` their derivatives in the
    frailty's variance. ``precision`` is its squared mean over its variance. ``integration`` is the
    marginal log-likelihood less that at the effects, and ``variance_slope`` is the former's
    derivative in the frailty's variance.
    """

    effects: Array
    in_variance: Array
    precision: Array
    integration: float
    variance_slope: float


@stored("Gamma")
@dataclass(frozen=True)
class Gamma:
    """A gamma frailty of mean 1. Its penalised fit maximises the marginal likelihood exactly."""

    variance: float
    title = "gamma"

    def penalty(self, effects: Array) -> tuple[float, Array, Array]:
        """``sum(exp(b) - 1 - b) / variance`` for effects ``b``, and its first two derivatives."""
        excess = np.expm1(effects)
        shape = 1 / self.variance
        return shape * float((excess - effects).sum()), shape * excess, shape * (excess + 1)

    def integration(self, deaths: Array) -> tuple[float, float]:
        """The marginal log-likelihood less the penalised one, and its derivative in the variance.

        ``deaths`` are the groups' numbers of events. See Therneau, Grambsch and Pankratz (2003).
        """
        shape = 1 / self.variance
        gained = _stirling(shape + deaths) - _stirling(np.array([shape]))
        return float(gained[0].sum()), -(shape**2) * float(gained[1].sum())

    def posterior(self, deaths: Array, hazard: Array) -> Posterior:
        """It is gamma, with the shape ``1 / variance + D`` and the rate ``1 / variance + A``."""
        shape, rate = self.variance * deaths, self.variance * hazard  # over the prior's, less 1
        effects = np.log1p(shape) - np.log1p(rate)
        in_variance = deaths / (1 + shape) - hazard / (1 + rate)
        penalty, (gain, gain_slope) = self.penalty(effects)[0], self.integration(deaths)
        slope = penalty / self.variance + gain_slope
        return Posterior(effects, in_variance, 1 / self.variance + deaths, gain - penalty, slope)

    def population(self, expected: Array | None = None) -> OddsRate:
        return OddsRate(self.variance)


@stored("Gaussian")
@dataclass(frozen=True)
class Gaussian:
    """A log-normal frailty: the random effects are normal with mean 0."""

    variance: float
    title = "Gaussian"

    def penalty(self, effects: Array) -> tuple[float, Array, Array]:
        pull = effects / self.variance
        return float(pull @ effects) / 2, pull, np.full(len(effects), 1 / self.variance)

    def posterior(self, deaths: Array, hazard: Array) -> Posterior:
        """By the trapezoid rule about each group's mode, which Wright's omega function gives.

        At a distance ``t`` from the mode, the log density is lower by ``expected * (exp(t) - 1 - t)
        + t**2 / (2 variance)``. The nodes go on until it has fallen by 32, or 8 standard deviations
        of a normal density, and are close enough for a relative error of about 1e-9.
        """
        variance = self.variance
        omega = special.wrightomega(np.log(variance * hazard) + variance * deaths)
        mode, expected = variance * deaths - omega, omega / variance
        width = np.sqrt(variance / (1 + omega))
        below = np.minimum(8 * np.sqrt(variance), 8 * width + 32 / expected)
        above = np.minimum(8 * width + 2 * width**2, 1 + np.log1p(64 / expected))
        count = 1 + int(np.ceil(((below + above) / np.minimum(0.6 * width, 0.4)).max()))
        require_memory(6 * count * len(mode), "A Gaussian frailty", "Use a gamma one")
        t, step = np.linspace(-below, above, count, retstep=True)
        excess = np.expm1(t)
        density = np.exp(-expected * (excess - t) - t**2 / (2 * variance))
        total = density.sum(axis=0)
        mass = density / total
        mean = (mass * excess).sum(axis=0)
        deviation, shift = (excess - mean) / (1 + mean), np.log1p(mean)
        log_integral = np.log(total * step / np.sqrt(2 * np.pi * variance)) - mode**2 / variance / 2
        in_variance = (mass * deviation * (mode + t) ** 2).sum(axis=0) / (2 * variance**2)
        precision, fitted = 1 / (mass * deviation**2).sum(axis=0), expected * (1 + mean)
        integration = np.sum(log_integral - deaths * shift + expected * mean)
        slope = np.sum((deaths - fitted) ** 2 + fitted**2 / precision - fitted) / 2  # heat equation
        return Posterior(mode + shift, in_variance, precision, float(integration), float(slope))

    def population(self, expected: Array | None = None) -> "LogNormal":
        """The marginal distribution.

        A penalised fit gives each group's ``expected`` number of events. Its effects are posterior
        modes, which lie above the posterior means. So the mixture is then shifted, by one Newton
        step, towards posterior means that average 0.
        """
        if expected is None:
            return LogNormal(self.variance)
        posterior_variance = self.variance / (1 + self.variance * expected)
        weight = posterior_variance * expected
        weight_slope = (posterior_variance / self.variance) ** 2 * expected  # in the variance
        mean = -(weight @ posterior_variance) / (2 * weight.sum())
        mean_slope = -(weight_slope @ (posterior_variance + mean)) / weight.sum()
        return LogNormal(self.variance, mean, mean_slope)


FrailtyDistribution: TypeAlias = Gamma | Gaussian
DISTRIBUTIONS: dict[str, type[FrailtyDistribution]] = {"gamma": Gamma, "gaussian": Gaussian}


def _stirling(x: Array) -> Array:
    """``log Gamma(x) - x log x + x`` and its derivative, without cancellation."""
    series = (
        np.log(2 * np.pi / x) / 2 + 1 / (12 * x) - 1 / (360 * x**3),
        -1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4),
    )
    direct = special.gammaln(x) - x * np.log(x) + x, special.digamma(x) - np.log(x)
    return np.where(x > 200, series, direct)


@stored("LogNormal")
@dataclass(frozen=True)
class LogNormal:
    """The mixture of ``exp(-exp(x + b))`` over a normal ``b``. Its methods are `OddsRate`'s."""

    variance: float
    mean: float = 0.0
    mean_slope: float = 0.0  # in the variance
    tail_hazard = np.inf

    def log_cumulative(self, x: Array) -> tuple[Array, Array]:
        """It goes on as a straight line at each end of its table."""
        inside = np.clip(x, *self._table.x[[0, -1]])
        slope = self._table(inside, 1)
        return self._table(inside) + slope * (x - inside), slope

    def log_hazard(self, x: Array) -> tuple[Array, Array]:
        log, slope = self.log_cumulative(x)
        curvature = self._table(np.clip(x, *self._table.x[[0, -1]]), 2)
        return log + np.log(slope), curvature / slope + slope

    def hazards(self, x: Array) -> tuple[Array, Array]:
        log, slope = self.log_cumulative(x)
        cumulative = np.exp(np.minimum(log, 700.0))
        return cumulative, cumulative * slope

    def cumulative(self, x: Array) -> Array:
        return self.hazards(x)[0]

    def inverse(self, cumulative: Array) -> Array:
        wanted, grid = np.log(cumulative), self._table.x
        x = np.interp(wanted, self._table(grid), grid)
        for _ in range(3):
            log, slope = self.log_cumulative(x)
            x = x - (log - wanted) / slope
        return x

    def reshaping(self, x: Array) -> Array:
        """As for `OddsRate`, in the variance. A normal mixture obeys the heat equation."""
        inside = np.clip(x, *self._table.x[[0, -1]])
        return (self.log_hazard(inside)[1] - self.hazards(inside)[1]) / 2 + self.mean_slope

    @cached_property
    def _table(self) -> CubicSpline:
        """The log cumulative hazard by the trapezoid rule, which is exact to rounding here."""
        root = np.sqrt(self.variance)
        nodes = np.arange(-12.0, 12.0 + root, min(0.25, 0.25 / root))
        log_mass = special.log_softmax(-(nodes**2) / 2)
        x = np.arange(-30.0 - 2 * self.variance, 10.0 + 8 * root, 0.04)
        hazard = np.exp(x[:, None] + root * nodes)
        dead = -np.expm1(-hazard) @ np.exp(log_mass)
        late = -special.logsumexp(log_mass - hazard, axis=1)
        cumulative = np.where(dead < 0.5, -np.log1p(-np.minimum(dead, 0.5)), late)
        return CubicSpline(x - self.mean, np.log(cumulative))


CurveDistribution: TypeAlias = ErrorDistribution | LogNormal
"""The error distribution of a curve: the model's, or the marginal one over the frailties."""
