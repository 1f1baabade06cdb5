"""The three ways to fit a linear transformation model, ``H(T) = -eta + error``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..._base.caching import cached_property
from ..._base.checks import warn
from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.sample import Sample
from ..._numerics.newton import Solution
from ...exceptions import BoundaryWarning
from ...terms._predictor import Prediction
from ..base import Clusters, Likelihood
from ..baseline.steps import Baseline
from ..distributions.errors import ErrorDistribution, OddsRate
from ..estimate import Estimate, warn_singular
from ..features import Feature
from ..intervals.point import IntervalData, IntervalPoint
from ..jackknife import Residuals
from ..objective import Objective, Parameter, Point
from ..partial.likelihoods import Partial
from ..profile import ParameterProfile, profile_maximum
from ..ties import TieBias
from .cautions import (
    equations_tie_bias,
    likelihood_tie_bias,
    warn_of_late_entry,
    warn_of_small_strata,
)
from .equations import Equations, Solved
from .npmle import NpmleData, NpmlePoint
from .roots import solve

_R = Parameter("r", low=0.0, high=50.0, max_step=5.0)
_REFUSED = {
    Feature.TIME_VARYING: (
        "A transformation model gives each row one shift of H, and a shift that changed with time "
        "could make its survival curve rise. Use CoxPH, or strata=."
    ),
    Feature.FRAILTY: (
        "Its error distribution already holds each row's own frailty, and a shared one on top of "
        "that has no closed form. Use CoxPH, or cluster=."
    ),
    Feature.RISK_SETS: "Its baseline does not cancel within a risk set, as Cox's does.",
    Feature.SCORE_RESIDUALS: "A row acts on the coefficients through the whole baseline.",
}
_UNKNOWN_EXIT = "It is not known when an interval-censored row stopped being at risk."


@dataclass(frozen=True, eq=False)
class _Transformation(Likelihood):
    """Without an ``error`` distribution, the odds-rate family's r is estimated."""

    error: ErrorDistribution | None
    models = "A TransformationModel fitted"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_R,) if self.error is None else ()

    @property
    def shape(self) -> int | None:
        return 0 if self.error is None else None

    def distribution(self, parameters: Array) -> ErrorDistribution:
        return self.error or OddsRate(float(parameters[0]))

    def assumption(self, distribution: ErrorDistribution, varying: bool, cause: Any) -> str:
        if self.error is None:
            return "odds-rate errors with r estimated"
        return super().assumption(distribution, varying, cause)

    @property
    def pilot(self) -> Likelihood:
        """Cox's likelihood, which gives a start and finds redundant and separating columns."""
        return Partial()

    def polish(
        self, objective: Objective[Any], solution: Solution[Any], max_iter: int, tol: float
    ) -> tuple[Solution[Any], ParameterProfile | None]:
        if (k := self.shape_among(solution.theta)) is None:
            return solution, None
        return profile_maximum(objective, solution, k, max_iter, tol)

    def caution(self, sample: Sample, estimate: Estimate) -> None:
        warn_of_late_entry(sample.risk_sets, self.error)
        if (k := self.shape_among(estimate.theta)) is not None and not estimate.free[k]:
            warn(
                f"r ended on its bound {estimate.theta[k]:g} (its range is 0 to {_R.high:g}), so "
                "it has no standard error, and the others take it as known. See r_interval_.",
                BoundaryWarning,
            )


@stored("Npmle")
@dataclass(frozen=True, eq=False)
class Npmle(_Transformation):
    """The full likelihood, with a jump of the baseline at each event time (Zeng and Lin, 2006)."""

    title = "nonparametric maximum likelihood"
    refuses = _REFUSED

    def on(self, sample: Sample) -> Callable[[Prediction, Array, Any], Point]:
        return partial(NpmlePoint, NpmleData(sample.risk_sets, self.error))

    def tie_bias(
        self, sample: Sample, point: Any, estimate: Estimate, curved: bool
    ) -> TieBias | None:
        return likelihood_tie_bias(sample, point, estimate, self.shape_among(estimate.theta))


@stored("IntervalNpmle")
@dataclass(frozen=True, eq=False)
class IntervalNpmle(Npmle):
    """The same for events that are only known to lie in intervals (Zeng, Mao and Lin, 2016)."""

    title = "nonparametric maximum likelihood of interval-censored times"
    takes_intervals = True
    refuses = _REFUSED | {
        Feature.INFLUENCE: "The baseline is not linear in the rows, even in large samples.",
        Feature.RESIDUALS: _UNKNOWN_EXIT,
        Feature.RESIDUAL_SUMS: _UNKNOWN_EXIT,
    }

    def on(self, sample: Sample) -> Callable[[Prediction, Array, Any], Point]:
        assert sample.intervals is not None
        r = None if self.error is None else cast(OddsRate, self.error).r
        return partial(IntervalPoint, IntervalData(sample.intervals, r))

    def caution(self, sample: Sample, estimate: Estimate) -> None:
        assert sample.intervals is not None
        super().caution(sample, estimate)
        warn_of_small_strata(sample.intervals, estimate, len(estimate.theta) - len(self.parameters))


@stored("EstimatingEquations")
@dataclass(frozen=True, eq=False)
class EstimatingEquations(_Transformation):
    """The equations of Chen, Jin and Ying (2002). They stand in for a likelihood's score."""

    error: ErrorDistribution
    title, is_maximised = "estimating equations", False
    refuses = _REFUSED | {
        Feature.PENALTIES: (
            "They have no likelihood to penalise, even by a ridge, or to choose by. Use "
            "method='npmle', or give a spline an integer df."
        ),
        Feature.RATIO_TESTS: "They have no likelihood. Use method='npmle'.",
    }

    def on(self, sample: Sample) -> Callable[[Prediction, Array, Any], Point]:
        def at(prediction: Prediction, theta: Array, near: Any) -> Point:
            solved = Equations(sample.risk_sets, lambda _: prediction, self.error)(theta)
            assert solved is not None
            return EquationsPoint(solved)

        return at

    def solve(
        self, objective: Objective[Any], start: Array, metric: Array, max_iter: int, tol: float
    ) -> Solution[Any]:
        sets, terms = objective.risk_sets, objective.terms
        solution, solved = solve(sets, terms, self.error, start, metric, max_iter, tol)
        if solved is None:
            return replace(solution, point=Point(terms(start), start))
        return replace(solution, point=EquationsPoint(solved).under(objective.penalty))

    def tie_bias(
        self, sample: Sample, point: Any, estimate: Estimate, curved: bool
    ) -> TieBias | None:
        return equations_tie_bias(sample.risk_sets, point.solved, self.error, estimate)


class EquationsPoint(Point):
    """A root of the equations. It has no log-likelihood, and so 0 stands in for that."""

    log_likelihood = 0.0

    def __init__(self, solved: Solved) -> None:
        super().__init__(solved.prediction, solved.coef)
        self.solved = solved

    @cached_property
    def expected_information(self) -> Array:
        return self.solved.variance

    def covariances(self, free: Array) -> tuple[Array, Array]:
        """The inverse of the equations' sensitivity, and the sandwich about their variance."""
        solved, prior = self.solved, self.penalty_information
        self._bread = np.zeros_like(solved.sensitivity)
        block = np.ix_(free, free)
        slopes = (solved.sensitivity + prior)[block]
        if np.isfinite(slopes).all() and (not len(slopes) or np.linalg.cond(slopes) < 1e14):
            self._bread[block] = np.linalg.inv(slopes)
        else:
            warn_singular()
            self._bread[:] = np.nan
        return self._bread, self._bread @ (solved.variance + prior) @ self._bread.T

    def residuals(self) -> Residuals:
        return self.solved.residuals()

    def baseline(self, clusters: Clusters | None) -> Baseline:
        """Call `covariances` first."""
        return self.solved.baseline(self._bread, *(clusters or (None, None)))

    def baseline_influence(self, weights: Array) -> Array:
        return self.solved.baseline_influence(weights)
