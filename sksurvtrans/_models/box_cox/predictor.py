"""The predictor with transformed columns, equation (2) of Fan et al., on a stable scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._core.linalg import blocks
from ..._core.predictor import Penalty, Prediction
from .columns import N_LANDMARKS
from .families import Family
from .priors import Prior


@dataclass(frozen=True)
class Shapes:
    """Transformed columns, 0 at their middle and with a root mean square of 1 at the landmarks.

    So scaled, a column's coefficient barely changes with its exponent.
    """

    family: Family
    prepared: Array

    def __getitem__(self, rows: Array | list[int]) -> "Shapes":
        return Shapes(self.family, self.prepared[rows])

    def at(self, exponents: Array, order: int = 0) -> list[Array]:
        """A row per column, and its first ``order`` derivatives in the exponent."""
        n = self.prepared.shape[1] - N_LANDMARKS
        results = [np.empty((len(exponents), n)) for _ in range(order + 1)]
        middle, size, slope, bend = (part[..., None] for part in self.scales(exponents, order))
        for part in blocks(n, 2 * len(exponents)) if len(exponents) else ():
            values = np.broadcast_to(
                self.prepared[:, part], (len(exponents), part.stop - part.start)
            )
            shapes = self.family(values, exponents, order)
            for k, shape in enumerate(shapes):
                shape -= middle[k]
                shape /= size
                if k >= 1:
                    shape -= k * slope * shapes[k - 1]
                if k == 2:
                    shape -= bend * shapes[0]
                results[k][:, part] = shape
        return results

    def scales(self, exponents: Array, order: int = 2) -> tuple[Array, Array, Array, Array]:
        """The family at the middle; the size ``c`` that divides it; ``c' / c``; ``c'' / c``."""
        marks = np.broadcast_to(self.prepared[:, -N_LANDMARKS:], (len(exponents), N_LANDMARKS))
        values = np.array(self.family(marks, exponents, order))
        gaps = values[..., :-1] - values[..., -1:]
        size = np.sqrt((gaps[0] ** 2).sum(axis=1) / (N_LANDMARKS - 1))
        size[size == 0] = 1.0  # a constant column
        slope = bend = np.zeros(len(exponents))
        if order == 2:
            gaps /= 2 * size[:, None]
            slope = (gaps[0] * gaps[1]).sum(axis=1)
            bend = (gaps[1] ** 2 + gaps[0] * gaps[2]).sum(axis=1) - slope**2
        return values[..., -1], size, slope, bend


@dataclass(frozen=True)
class TransformedPredictor:
    """``theta`` is a coefficient per column, and then an exponent per column in ``varying``.

    ``columns`` holds the standardised columns; ``shapes`` replace those in ``varying``.
    """

    columns: Array
    varying: Array
    shapes: Shapes

    def __call__(self, theta: Array) -> Prediction:
        n, p = self.columns.shape
        coef, varying = theta[:p], self.varying
        if not len(varying):
            return Prediction(self.columns @ coef, lambda: self.columns)
        shapes, first, second = self.shapes.at(theta[p:], 2)
        plain = coef.copy()
        plain[varying] = 0.0

        def jacobian() -> Array:
            result = np.empty((len(theta), n))
            result[:p] = self.columns.T
            result[varying] = shapes
            np.multiply(first, coef[varying, None], out=result[p:])
            return result.T

        def curvature(residual: Array) -> Array:
            result, own = np.zeros((len(theta), len(theta))), np.arange(p, len(theta))
            result[varying, own] = result[own, varying] = first @ residual
            result[own, own] = coef[varying] * (second @ residual)
            return result

        return Prediction(self.columns @ plain + coef[varying] @ shapes, jacobian, curvature)

    def columns_at(self, exponents: Array) -> Array:
        """The columns of the Cox model that has these exponents."""
        columns = self.columns.copy(order="F")
        if len(self.varying):
            columns[:, self.varying] = self.shapes.at(exponents)[0].T
        return columns


@dataclass(frozen=True)
class BoxCoxProblem:
    """A predictor with its priors, and the map to the paper's coefficients.

    A paper's coefficient is the working one times ``factor``. For a varying exponent the
    factor is ``unit ** -exponent / c(exponent)``, and ``log_unit`` holds the log of the unit.
    """

    predictor: TransformedPredictor
    priors: list[Prior]
    factor: Array
    log_unit: Array
    alpha: Array

    @property
    def bounds(self) -> tuple[Array, Array]:
        unbounded = np.full(len(self.factor), np.inf)
        return (
            np.concatenate([-unbounded, [prior.low for prior in self.priors]]),
            np.concatenate([unbounded, [prior.high for prior in self.priors]]),
        )

    @property
    def penalty(self) -> Penalty | None:
        needed = self.alpha.any() or any(prior.distribution is not None for prior in self.priors)
        return self._penalty if needed else None

    def factors(self, exponents: Array) -> Array:
        factor = self.factor.copy()
        if len(exponents):
            size = self.predictor.shapes.scales(exponents, 0)[1]
            factor[self.predictor.varying] = np.exp(-exponents * self.log_unit) / size
        return factor

    def coefficients(self, theta: Array) -> tuple[Array, Array, Array]:
        """The paper's coefficients, their Jacobian, and the log factors' second derivatives."""
        p, varying = len(self.factor), self.predictor.varying
        factor = self.factors(theta[p:])
        coef, jacobian = theta[:p] * factor, np.eye(p, len(theta)) * factor[:, None]
        if not len(varying):
            return coef, jacobian, np.zeros(0)
        _, _, slope, bend = self.predictor.shapes.scales(theta[p:])
        jacobian[varying, np.arange(p, len(theta))] = -coef[varying] * (self.log_unit + slope)
        return coef, jacobian, slope**2 - bend

    @cached_property
    def _steps(self) -> list[float]:
        return [1e-4 * np.ptp(prior.quantile(np.array([0.25, 0.75]))) for prior in self.priors]

    def _penalty(self, theta: Array) -> tuple[float, Array, Array]:
        """The ridge on the paper's coefficients, less the log prior densities."""
        p, varying = len(self.factor), self.predictor.varying
        value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        if self.alpha.any():
            coef, jacobian, log_bend = self.coefficients(theta)
            pull, own = self.alpha * coef, np.arange(p, len(theta))
            value, gradient = 0.5 * float(pull @ coef), pull @ jacobian
            hessian = (jacobian.T * self.alpha) @ jacobian
            mixed = (self.alpha * jacobian.diagonal())[varying] * jacobian[varying, own]
            hessian[varying, own] += mixed
            hessian[own, varying] += mixed
            hessian[own, own] = 2 * hessian[own, own] + (pull * coef)[varying] * log_bend
        for j, prior in enumerate(self.priors, start=p):
            if prior.distribution is not None:
                log_density, slope, bend = prior.derivatives(theta[j], self._steps[j - p])
                value -= log_density
                gradient[j] -= slope
                hessian[j, j] -= bend
        return value, gradient, hessian
