"""A likelihood as a function of a model's parameters, less a penalty.

The parameters ``theta`` are the predictor's, followed by any that the likelihood has itself.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._base.caching import cached_property
from .._base.typing import Array
from .._numerics.linalg import pseudo_inverse
from .._numerics.newton import Solution, maximize
from .._risk_sets.sets import RiskSets
from ..terms._additive import Additive
from ..terms._predictor import Penalty, Prediction, Predictor, ridge_penalty
from .baseline.steps import Baseline
from .estimate import invert_information
from .jackknife import Residuals

if TYPE_CHECKING:
    from .base import Clusters
    from .parametric.baseline import SmoothBaseline


class Parameter(NamedTuple):
    """A parameter of the likelihood itself, such as ``r`` or a coefficient of the baseline.

    A positive ``penalty`` makes it part of a smooth term: the relative precision of a normal prior
    about 0, whose variance the fit chooses. ``max_step`` limits a step of Newton's method.
    """

    name: str
    low: float = -np.inf
    high: float = np.inf
    max_step: float = np.inf
    penalty: float = 0.0


class Point:
    """A likelihood at one value of the parameters. Derivatives are computed when first read.

    A subclass sets ``log_likelihood``, and writes the members that raise `NotImplementedError`,
    all without any penalty. This class adds that, and the curvature of a non-linear predictor.
    """

    log_likelihood = -np.inf
    _penalty: tuple[float, Array, Array] | None = None  # its value, gradient and Hessian

    def __init__(self, prediction: Prediction, theta: Array) -> None:
        self.prediction, self.theta = prediction, theta

    @cached_property
    def slope(self) -> Array:
        """The derivative of the log-likelihood in each row's log risk."""
        raise NotImplementedError

    @cached_property
    def row_information(self) -> Array:
        """Minus the second derivative in each row's log risk, with the baseline held."""
        raise NotImplementedError

    @cached_property
    def score(self) -> Array:
        """The derivative of the log-likelihood in the parameters."""
        raise NotImplementedError

    @cached_property
    def expected_information(self) -> Array:
        """Minus the Hessian of the log-likelihood, if the predictor is taken as linear here."""
        raise NotImplementedError

    def residuals(self) -> Residuals:
        """Each row's part of the score and of the information, for a robust covariance."""
        raise NotImplementedError

    def baseline(self, clusters: "Clusters | None") -> "Baseline | SmoothBaseline":
        """The fitted baseline with its sampling error, which is robust if there are clusters."""
        raise NotImplementedError

    def baseline_influence(self, weights: Array) -> Array:
        """Each row's influence on weighted sums of the baseline's values, a column for each sum,
        with the parameters held."""
        raise NotImplementedError

    def event_residuals(self, columns: Array) -> Array:
        """For each event, its columns less what the fit expects of an event at that time. These
        are Schoenfeld's residuals. Only a likelihood with time-varying effects needs them."""
        raise NotImplementedError

    def score_parts(self) -> Array:
        """Uncorrelated parts of the score: one for each row, and then one for any frailty's prior
        in each group."""
        return self.residuals().scores

    def screening_information(self) -> Array:
        """A semi-definite matrix, of the size of the information of the predictor's parameters,
        that is singular in just the directions that the data do not determine."""
        return self.efficient()[1]

    def cheap_information(self) -> Array | None:
        """A stand-in for `expected_information` that is singular in the same directions, if any."""
        return None

    def rough_information(self) -> Array:
        """A cheaper matrix that is usually within a few percent of `expected_information`."""
        return self.expected_information

    def assuming(self, information: Array | None) -> Self:
        """The same point with this for its `expected_information`; or with None, the true one."""
        other = copy(self)
        vars(other).pop("information", None)
        vars(other).pop("expected_information", None)
        if information is not None:
            other.expected_information = information
        return other

    def covariances(self, free: Array) -> tuple[Array, Array]:
        """The matrix that takes a score to the change of the parameters that it causes, and the
        model-based covariance. For a likelihood both are the inverse of the information."""
        inverse = invert_information(self.information, free)
        return inverse, inverse

    @cached_property
    def jacobian(self) -> Any:
        return self.prediction.jacobian()

    @property
    def value(self) -> float:
        """The penalised log-likelihood."""
        return self.log_likelihood - self._penalty[0] if self._penalty else self.log_likelihood

    @property
    def gradient(self) -> Array:
        return self.score - self._penalty[1] if self._penalty else self.score

    @property
    def penalty_information(self) -> Array | float:
        return self._penalty[2] if self._penalty else 0.0

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian of the penalised log-likelihood."""
        information = self.expected_information + self.penalty_information
        if self.prediction.curvature is not None:
            curvature = self.prediction.curvature(self.slope)
            information[: len(curvature), : len(curvature)] -= curvature
        return information

    def under(self, penalty: Penalty | None) -> Self:
        """The same point with another penalty. The likelihood's work is not repeated."""
        other = copy(self)
        other._penalty = None if penalty is None else penalty(self.theta)
        vars(other).pop("information", None)
        return other

    def efficient(self) -> tuple[Array, Array]:
        """The score and `expected_information` of the predictor's parameters alone, when the
        likelihood's own are estimated too."""
        p, score, information = self.jacobian.shape[1], self.score, self.expected_information
        if p == len(score):
            return score, information
        regression = information[:p, p:] @ pseudo_inverse(np.nan_to_num(information[p:, p:]))
        lost = regression @ information[p:, :p]
        return score[:p] - regression @ score[p:], information[:p, :p] - lost


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Objective(Generic[P]):
    """The penalised log-likelihood of a predictor on some data.

    ``at(prediction, theta, near)`` makes a point; ``near`` is an earlier one, or None, from which
    an inner search may start. Where ``secant`` is true, an information matrix costs so much more
    than a gradient that a large fit updates it from gradients. A log-likelihood above the
    ``separation_level`` shows that there is no finite maximum, unless a penalty makes one.
    ``inflation`` is the factor by which weights or clusters make it overstate the information.
    """

    at: Callable[[Prediction, Array, P | None], P]
    risk_sets: RiskSets
    predictor: Predictor
    penalty: Penalty | None = None
    parameters: tuple[Parameter, ...] = ()
    secant: bool = False
    separation_level: float = np.inf
    bounds: tuple[Array, Array] | None = None
    max_step: Array | None = None
    inflation: float = 1.0

    def __call__(self, theta: Array, near: P | None = None) -> P:
        prediction = self.predictor(theta[: len(theta) - len(self.parameters)])
        if not prediction.finite.all():
            return Point(prediction, theta)  # type: ignore[return-value]
        point = self.at(prediction, theta, near)
        point._penalty = None if self.penalty is None else self.penalty(theta)
        return point

    def of(self, terms: Additive, own_precision: Array | None = None) -> Self:
        """For a sum of terms, with its penalty and bounds. ``own_precision`` is that of the priors
        on the likelihood's own parameters."""
        penalty, bounds, max_step = terms.penalty, terms.bounds, terms.max_step
        if self.parameters:
            unbounded = np.full(len(terms.factor), np.inf)
            low, high = bounds or (-unbounded, unbounded)
            _, own_low, own_high, own_step, _ = zip(*self.parameters, strict=True)
            bounds = np.append(low, own_low), np.append(high, own_high)
            max_step = np.append(unbounded if max_step is None else max_step, own_step)
            precision = np.zeros(len(own_low)) if own_precision is None else own_precision
            penalty = _joined(penalty, precision, len(low))
        return replace(self, predictor=terms, penalty=penalty, bounds=bounds, max_step=max_step)

    def held(self) -> Self:
        """With any exponents held where the terms were bound."""
        return self.of(self.terms.held()) if self.terms.priors else self

    @property
    def terms(self) -> Additive:
        """The predictor, which must be a sum of terms."""
        assert isinstance(self.predictor, Additive)
        return self.predictor

    def own(self, theta: Array) -> Array:
        """The values of the likelihood's own parameters."""
        return theta[len(theta) - len(self.parameters) :]

    def assuming(self, information: Array) -> Self:
        """The same objective, whose points all take this for their expected information."""
        return replace(self, at=lambda *where: self.at(*where).assuming(information))

    def along(self, point: P, columns: Any, **changes: Any) -> P:
        """The same log risks, with derivatives in the coefficients of other columns.

        This gives the score test of an added term under any likelihood. ``changes`` write the same
        prediction in another form, such as on finer periods.
        """
        prediction = replace(point.prediction, jacobian=lambda: columns, curvature=None, **changes)
        return self.at(prediction, point.theta, point)

    def maximize(
        self,
        start: Array,
        *,
        max_iter: int = 100,
        tol: float = 1e-10,
        known: list[P] | None = None,
        near: P | None = None,
        guess: Array | None = None,
        exact: bool = False,
        enough: float = np.inf,
    ) -> Solution[P]:
        """Climb from ``start``, as the solver's `maximize` does; ``exact`` forbids its secants."""
        near = known[-1] if known else near

        def evaluate(theta: Array) -> P:
            nonlocal near
            point = self(theta, near)
            is_best = near is None or point.value >= near.value - 1e-9 * abs(near.value)
            if is_best and math.isfinite(point.value):
                near = point
            return point

        return maximize(
            evaluate,
            start,
            scale=self.risk_sets.total_deaths,
            max_iter=max_iter,
            tol=tol,
            bounds=self.bounds,
            max_step=self.max_step,
            known=known,
            secant=not exact and self.is_large(len(start)),
            guess=guess,
            enough=enough,
        )

    def is_large(self, n_parameters: int) -> bool:
        """Whether an information matrix costs several gradients."""
        return self.secant and len(self.risk_sets) * n_parameters > 30_000


def _joined(first: Penalty | None, precision: Array, p: int) -> Penalty | None:
    """A penalty on the first ``p`` parameters, plus a ridge on the rest."""
    if first is None:
        return ridge_penalty(np.append(np.zeros(p), precision))

    def penalty(theta: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = first(theta[:p])
        pull = precision * theta[p:]
        whole = np.diag(np.append(np.zeros(p), precision))
        whole[:p, :p] = hessian
        return value + 0.5 * float(pull @ theta[p:]), np.append(gradient, pull), whole

    return penalty
