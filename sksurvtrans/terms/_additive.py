"""The sum of a model's terms, as a predictor for some rows.

``theta`` is a coefficient for each standardised column, and then an exponent for each power
transformation. This file knows no term's kind.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.caching import cached_property
from .._base.typing import Array
from ._periods import Columns, assign, extended
from ._power import Shapes
from ._predictor import (
    Penalty,
    Prediction,
    Predictor,
    linear_predictor,
    reparametrised,
    ridge_penalty,
    shifted,
)
from ._priors import Prior


@dataclass(frozen=True)
class Additive:
    """The columns at ``transformed`` are replaced by ``shapes``, whose exponents have ``priors``.

    A coefficient in its column's own units is the working one times ``factor``, which for a
    transformed column depends on the exponent. ``alpha`` is the ridge on the coefficients in their
    units, and ``precision`` is that of the normal priors on the working ones.
    """

    columns: Columns
    offset: Array | None
    transformed: Array
    shapes: Shapes
    priors: list[Prior]
    factor: Array
    alpha: Array
    precision: Array

    def __call__(self, theta: Array) -> Prediction:
        return self.inner(theta) if self.offset is None else shifted(self.inner, self.offset)(theta)

    def inner(self, theta: Array) -> Prediction:
        """Without the offset: what a link is applied to."""
        p, transformed = len(self.factor), self.transformed
        if not len(transformed):
            return linear_predictor(self.columns)(theta)
        coef, plain = theta[:p], theta[:p].copy()
        plain[transformed] = 0.0
        shapes, first, second = self.shapes.at(theta[p:], 2)
        linear = linear_predictor(self.columns)(plain)

        def jacobian() -> Columns:
            result = extended(self.columns, first * coef[transformed, None])
            assign(result, transformed, shapes)
            return result

        def curvature(residual: Array) -> Array:
            result, places = np.zeros((len(theta), len(theta))), np.arange(p, len(theta))
            result[transformed, places] = result[places, transformed] = first @ residual
            result[places, places] = coef[transformed] * (second @ residual)
            return result

        return Prediction(
            linear.eta + coef[transformed] @ shapes, jacobian, curvature, linear.varying
        )

    def held(self, exponents: Array | None = None) -> "Additive":
        """The linear model that has these exponents; by default, those it was bound with."""
        if not len(self.transformed):
            return self
        columns = self.columns
        if exponents is not None:
            columns = extended(columns)
            assign(columns, self.transformed, self.shapes.at(exponents)[0])
        return replace(
            self,
            columns=columns,
            transformed=self.transformed[:0],
            shapes=self.shapes[self.transformed[:0]],
            priors=[],
            factor=self.factor if exponents is None else self.factors(exponents),
        )

    def rebound(self, theta: Array) -> "Additive":
        """The same model, with its transformed columns as they are at these parameters."""
        linear = self.held(theta[len(self.factor) :])
        return replace(self, columns=linear.columns, factor=linear.factor)

    def along(self, frame: Array) -> Predictor:
        """`inner` with the coefficients ``frame @ (1, a)``, in ``a`` and then the exponents."""
        m, q = frame.shape[1] - 1, len(self.transformed)
        if not q:
            turned = frame.T @ self.matrix.T
            return shifted(linear_predictor(turned[1:].T), turned[0])
        matrix = np.block([[frame[:, 1:], np.zeros((len(frame), q))], [np.eye(q, m + q, m)]])
        return reparametrised(self.inner, np.append(frame[:, 0], np.zeros(q)), matrix)

    def take(self, rows: Array) -> "Additive":
        return replace(
            self,
            columns=self.matrix.T[:, rows].T,
            offset=None if self.offset is None else self.offset[rows],
            shapes=self.shapes.take(rows),
        )

    @property
    def matrix(self) -> Array:
        """The columns, for a model that has refused time-varying effects."""
        assert isinstance(self.columns, np.ndarray)
        return self.columns

    @property
    def bounds(self) -> tuple[Array, Array] | None:
        if not self.priors:
            return None
        unbounded = np.full(len(self.factor), np.inf)
        return (
            np.concatenate([-unbounded, [prior.low for prior in self.priors]]),
            np.concatenate([unbounded, [prior.high for prior in self.priors]]),
        )

    @property
    def max_step(self) -> Array | None:
        if not self.priors:
            return None
        return np.append(np.full(len(self.factor), np.inf), np.ones(len(self.priors)))

    @property
    def penalty(self) -> Penalty | None:
        informative = any(prior.distribution is not None for prior in self.priors)
        if informative or self.alpha[self.transformed].any():
            return self._penalty
        return ridge_penalty(np.concatenate([self.ridge(self.factor), np.zeros(len(self.priors))]))

    def ridge(self, factor: Array) -> Array:
        """All the precision on the working coefficients."""
        return self.precision + (self.alpha * factor**2 if self.alpha.any() else 0.0)

    def factors(self, exponents: Array) -> Array:
        factor = self.factor.copy()
        if len(exponents):
            factor[self.transformed] = self.shapes.factors(exponents)
        return factor

    def coefficients(self, theta: Array) -> tuple[Array, Array, Array]:
        """The coefficients in their own units, their Jacobian, and the log factors' curvature."""
        p, transformed = len(self.factor), self.transformed
        factor = self.factors(theta[p:])
        coef, jacobian = theta[:p] * factor, np.eye(p, len(theta)) * factor[:, None]
        if not len(transformed):
            return coef, jacobian, np.zeros(0)
        _, _, slope, second_derivative = self.shapes.scales(theta[p:])
        jacobian[transformed, np.arange(p, len(theta))] = -coef[transformed] * (
            self.shapes.log_unit + slope
        )
        return coef, jacobian, slope**2 - second_derivative

    def log_prior(self, exponents: Array) -> Array:
        """A column per exponent: its log density, and the first two derivatives."""
        result = np.zeros((3, len(exponents)))
        for j, prior in enumerate(self.priors):
            if prior.distribution is not None:
                result[:, j] = prior.derivatives(exponents[j], self._steps[j])
        return result

    @cached_property
    def _steps(self) -> list[float]:
        return [1e-4 * np.ptp(prior.quantile(np.array([0.25, 0.75]))) for prior in self.priors]

    def _penalty(self, theta: Array) -> tuple[float, Array, Array]:
        p, transformed = len(self.factor), self.transformed
        density, slope, second_derivative = self.log_prior(theta[p:])
        value = 0.5 * float(self.precision @ theta[:p] ** 2) - density.sum()
        gradient = np.append(self.precision * theta[:p], -slope)
        hessian = np.diag(np.append(self.precision, -second_derivative))
        if self.alpha.any():
            coef, jacobian, log_curvature = self.coefficients(theta)
            pull, places = self.alpha * coef, np.arange(p, len(theta))
            ridge = (jacobian.T * self.alpha) @ jacobian
            mixed = (self.alpha * jacobian.diagonal())[transformed] * jacobian[transformed, places]
            ridge[transformed, places] += mixed
            ridge[places, transformed] += mixed
            ridge[places, places] = (
                2 * ridge[places, places] + (pull * coef)[transformed] * log_curvature
            )
            return value + 0.5 * float(pull @ coef), gradient + pull @ jacobian, hessian + ridge
        return value, gradient, hessian
