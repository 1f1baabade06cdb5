"""An error distribution that the user supplies, as one of SciPy's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.stored import stored
from ..._base.typing import Array
from ..._numerics.interpolation import cover
from ...exceptions import InputError

_LOGISTIC_SPREAD = 2 * np.log(3)


@stored("Supplied")
@dataclass(frozen=True)
class Supplied:
    """A SciPy distribution with the methods of `OddsRate`.

    ``unit`` is its interquartile range over that of the logistic distribution.
    """

    distribution: Any
    unit: float
    strip: float

    @classmethod
    def of(cls, distribution: Any) -> "Supplied":
        """Check it, and find how finely its hazards must be interpolated."""
        needed = ("logpdf", "logsf", "cdf", "ppf", "isf", "support")
        if callable(distribution) or not all(hasattr(distribution, name) for name in needed):
            raise InputError(
                "error must be 'odds-rate', 'normal' or a frozen continuous scipy.stats "
                f"distribution, such as t(5); got {distribution!r}."
            )
        if list(distribution.support()) != [-np.inf, np.inf]:
            raise InputError("The distribution for error must be on the whole real line.")
        low, high = distribution.ppf([0.25, 0.75])
        unit = float((high - low) / _LOGISTIC_SPREAD)
        x = (low + high) / 2 + unit * np.linspace(-8.0, 6.0, 997)
        for strip in unit * np.array([3.0, 1.5, 0.75]):
            if (error := cls(distribution, unit, float(strip)))._interpolates(x):
                return error
        raise InputError(
            "The distribution for error must have a smooth hazard that can be computed far into "
            "both tails. This one has a kink or a sharp peak, or underflows."
        )

    @property
    def widest(self) -> float:
        return 2 * self.strip

    @np.errstate(all="ignore")
    def hazards(self, x: Array) -> tuple[Array, Array]:
        cumulative = self.cumulative(x)
        return cumulative, np.nan_to_num(np.exp(self.distribution.logpdf(x) + cumulative))

    @np.errstate(all="ignore")
    def cumulative(self, x: Array) -> Array:
        below = self.distribution.cdf(x)
        return np.where(below < 0.5, -np.log1p(-below), -self.distribution.logsf(x))

    @np.errstate(all="ignore")
    def inverse(self, cumulative: Array) -> Array:
        error = self.distribution
        return np.where(
            cumulative < 1, error.ppf(-np.expm1(-cumulative)), error.isf(np.exp(-cumulative))
        )

    def log_cumulative(self, x: Array) -> tuple[Array, Array]:
        cumulative, hazard = self.hazards(x)
        cumulative = np.clip(cumulative, 1e-300, 1e300)
        return np.log(cumulative), np.minimum(hazard, 1e300) / cumulative

    def log_hazard(self, x: Array) -> tuple[Array, Array]:
        log = self.distribution.logpdf(x) + self.cumulative(x)
        return log, self._log_density_derivatives(x)[0] + np.exp(log)

    def log_hazard_curvature(self, x: Array) -> Array:
        log, slope = self.log_hazard(x)
        return self._log_density_derivatives(x)[1] + np.exp(log) * slope

    def _log_density_derivatives(self, x: Array) -> tuple[Array, Array]:
        """The first two derivatives of the log density, by five-point central differences."""
        step = 2e-3 * self.unit
        values = self.distribution.logpdf(np.add.outer(x, step * np.arange(-2, 3)))
        values -= values[..., 2:3]
        first, second = values @ [1, -8, 0, 8, -1], values @ [-1, 16, 0, 16, -1]
        return first / (12 * step), second / (12 * step**2)

    @np.errstate(all="ignore")
    def _interpolates(self, x: Array) -> bool:
        for panel in cover(x, self.strip, self.widest):
            points, tabulated = x[panel.rows], self.hazards(panel.nodes)
            for at_nodes, exact in zip(tabulated, self.hazards(points), strict=True):
                error = np.abs(at_nodes @ panel.loadings(points) - exact).max()
                if not error <= 1e-9 * exact.max():
                    return False
        return True
