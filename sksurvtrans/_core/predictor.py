"""Predictors, and the penalised partial likelihood as a function of their parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._base.typing import Array
from .likelihood import PartialLikelihood
from .newton import Solution, maximize
from .risk_sets import RiskSets


@dataclass(frozen=True, slots=True)
class Prediction:
    """The log relative risk of some rows at one value of the parameters.

    ``jacobian()`` has a row per row and a column per parameter. ``curvature(m)`` is
    ``sum_i m[i] * hessian(eta[i])``; a predictor that is linear has none.
    """

    eta: Array
    jacobian: Callable[[], Array]
    curvature: Callable[[Array], Array] | None = None


Predictor: TypeAlias = Callable[[Array], Prediction]
Penalty: TypeAlias = Callable[[Array], tuple[float, Array, Array]]
"""What is subtracted from the log-likelihood, with its gradient and its Hessian."""


def linear_predictor(columns: Array) -> Predictor:
    return lambda theta: Prediction(columns @ theta, lambda: columns)


def ridge_penalty(strength: Array) -> Penalty | None:
    """``sum(strength * theta**2) / 2``."""
    if not strength.any():
        return None
    hessian = np.diag(strength)
    return lambda theta: (0.5 * float(strength @ theta**2), strength * theta, hessian)


class Evaluation:
    """An `Objective` at one point. Derivatives are computed when first read."""

    def __init__(self, objective: "Objective", theta: Array) -> None:
        self.prediction = objective.predictor(theta)
        self._penalty = None if objective.penalty is None else objective.penalty(theta)
        self.value = -np.inf
        if np.isfinite(self.prediction.eta).all():
            self.likelihood = PartialLikelihood(objective.risk_sets, self.prediction.eta)
            self.value = self.likelihood.value - (self._penalty[0] if self._penalty else 0.0)

    @cached_property
    def jacobian(self) -> Array:
        return self.prediction.jacobian()

    @cached_property
    def means(self) -> Array:
        """The risk-set means of the Jacobian."""
        return self.likelihood.means(self.jacobian)

    @cached_property
    def gradient(self) -> Array:
        score = self.likelihood.slope @ self.jacobian
        return score - self._penalty[1] if self._penalty else score

    @cached_property
    def expected_information(self) -> Array:
        """The information without the predictor's curvature or the penalty; never indefinite."""
        return self.likelihood.information(self.jacobian, self.means)

    @property
    def penalty_information(self) -> Array | float:
        return self._penalty[2] if self._penalty else 0.0

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian of the objective."""
        information = self.expected_information + self.penalty_information
        if self.prediction.curvature is not None:
            information -= self.prediction.curvature(self.likelihood.slope)
        return information


@dataclass(frozen=True)
class Objective:
    """The log partial likelihood of a predictor, less a penalty."""

    risk_sets: RiskSets
    predictor: Predictor
    penalty: Penalty | None = None

    def __call__(self, theta: Array) -> Evaluation:
        return Evaluation(self, theta)

    def maximize(
        self,
        start: Array,
        *,
        max_iter: int = 100,
        tol: float = 1e-10,
        bounds: tuple[Array, Array] | None = None,
        max_step: Array | None = None,
        known: list[Evaluation] | None = None,
        guess: Array | None = None,
    ) -> Solution[Evaluation]:
        return maximize(
            self,
            start,
            scale=self.risk_sets.total_deaths,
            max_iter=max_iter,
            tol=tol,
            bounds=bounds,
            max_step=max_step,
            known=known,
            secant=self.is_large(len(start)),
            guess=guess,
        )

    def is_large(self, n_parameters: int) -> bool:
        """Whether an information matrix costs several gradients."""
        return len(self.risk_sets) * n_parameters > 30_000
