"""Cox's partial likelihood, and its two relatives: that of exact ties, and Fine and Gray's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.caching import cached_property
from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.encoding import Encoding
from ..._data.sample import Sample, Scaling
from ..._data.subdistribution import read_subdistribution_sample
from ..._risk_sets.sets import RiskSets
from ...terms._additive import Additive
from ...terms._periods import Timed, TimeVaryingPart
from ...terms._predictor import Penalty, Prediction, Predictor
from ..base import Clusters, Likelihood
from ..baseline.steps import Baseline, breslow_baseline, breslow_influence
from ..distributions.errors import ErrorDistribution
from ..estimate import Estimate
from ..features import Feature
from ..jackknife import Residuals
from ..objective import Objective, Point
from ..ties import TieBias, partial_tie_bias
from .cox import PartialLikelihood
from .exact_ties import with_exact_ties
from .subdistribution_baseline import subdistribution_baseline
from .time_function import TimeFunctionLikelihood, time_function_baseline
from .time_varying import TimeVaryingLikelihood


def partial_likelihood(
    sets: RiskSets, eta: Array, varying: TimeVaryingPart | None = None
) -> PartialLikelihood:
    """At the log risks ``eta`` plus any part that varies, by the risk sets' method for ties."""
    if varying is None:
        likelihood = PartialLikelihood(sets, eta)
    elif varying.sampled:
        likelihood = TimeFunctionLikelihood(sets, eta, varying)
    else:
        likelihood = TimeVaryingLikelihood(sets, eta, varying)
    return with_exact_ties(likelihood, varying) if sets.ties == "exact" else likelihood


def partial_at(sets: RiskSets, prediction: Prediction) -> PartialLikelihood:
    """The same for a prediction, and maximised over the effects of any frailty."""
    given = partial(partial_likelihood, varying=prediction.varying)
    if sets.sharing is None:
        return given(sets, prediction.eta)
    return sets.sharing.profiled(given, prediction.eta)


class PartialPoint(Point):
    """The risk sets settle the method for ties, and carry any frailty or competing events."""

    def __init__(self, sets: RiskSets, prediction: Prediction, theta: Array, near: Any) -> None:
        super().__init__(prediction, theta)
        self.likelihood = partial_at(sets, prediction)
        self.log_likelihood = self.likelihood.value

    @cached_property
    def means(self) -> Array:
        """The risk-set means of the Jacobian."""
        return self.likelihood.means(self.jacobian)

    @cached_property
    def slope(self) -> Array:
        return self.likelihood.slope

    @cached_property
    def row_information(self) -> Array:
        return self.likelihood.risk_sets.weight * self.likelihood.expected

    @cached_property
    def score(self) -> Array:
        return self.likelihood.score(self.jacobian)

    @cached_property
    def expected_information(self) -> Array:
        wide = isinstance(self.jacobian, Timed) and self.jacobian.is_wide
        return self.likelihood.information(self.jacobian, None if wide else self.means)

    def event_residuals(self, columns: Array) -> Array:
        return self.likelihood.schoenfeld(columns)

    def cheap_information(self) -> Array | None:
        if self.prediction.varying is not None or not self.likelihood.risk_sets.chained:
            return None
        return self._pooled_information

    @cached_property
    def _pooled_information(self) -> Array:
        return self.likelihood.pooled_information(self.jacobian)

    def rough_information(self) -> Array:
        plain = type(self.likelihood) in (PartialLikelihood, TimeVaryingLikelihood)
        if not plain or self.likelihood.risk_sets.stratum[-1]:
            return self.expected_information
        # Where no column has an effect, the risk-set means change little with time.
        cheap = None if self.theta.any() else self.cheap_information()
        return self.likelihood.rough_information(self.jacobian) if cheap is None else cheap

    def residuals(self) -> Residuals:
        return self.likelihood.residuals(self.jacobian, self.means)

    def baseline(self, clusters: Clusters | None) -> Baseline:
        competing = self.likelihood.risk_sets.censoring is not None
        estimator = subdistribution_baseline if competing else breslow_baseline
        means = self.means
        del self.means  # the estimator overwrites them, to save memory
        if clusters is not None and isinstance(self.likelihood, TimeFunctionLikelihood):
            return time_function_baseline(self.likelihood, means, *clusters)
        return estimator(self.likelihood, means, *(clusters or (None, None)))

    def baseline_influence(self, weights: Array) -> Array:
        return breslow_influence(self.likelihood)(weights)


def partial_objective(
    sets: RiskSets, predictor: Predictor, penalty: Penalty | None = None
) -> Objective[PartialPoint]:
    """The log partial likelihood of any predictor, less a penalty."""
    return Objective(partial(PartialPoint, sets), sets, predictor, penalty, secant=True)


def cox_objective(sets: RiskSets, terms: Additive) -> Objective[PartialPoint]:
    """The same for a sum of terms, with its own penalty and bounds."""
    # Above -log(2) each event outweighs the rest of its risk set, so that scaling up the
    # coefficients always fits better.
    level = -np.log(2) if terms.priors and (sets.weight == 1).all() else np.inf
    return replace(partial_objective(sets, terms), separation_level=level).of(terms)


@stored("Partial")
@dataclass(frozen=True, eq=False)
class Partial(Likelihood):
    """Cox's (1972) partial likelihood, with Breslow's or Efron's approximation for ties."""

    title = "partial likelihood"

    def on(self, sample: Sample) -> Callable[[Prediction, Array, Any], Point]:
        return partial(PartialPoint, sample.risk_sets)

    def method(self, ties: str) -> str:
        return f"{self.title}, {ties.title()} ties"

    def objective(self, sample: Sample, terms: Additive) -> Objective[PartialPoint]:
        return cox_objective(sample.risk_sets, terms)

    def tie_bias(
        self, sample: Sample, point: PartialPoint, estimate: Estimate, curved: bool
    ) -> TieBias | None:
        return partial_tie_bias(point, estimate, curved)


_SETS_NOT_ROWS = "Its terms belong to sets of tied events, and not to rows. Use ties='efron'."


@stored("ExactPartial")
@dataclass(frozen=True, eq=False)
class ExactPartial(Partial):
    """The chance of each set of tied events among all sets of its size in the risk set."""

    title = "exact partial likelihood (ties='exact')"
    refuses = {
        Feature.FRAILTY: (
            "It belongs to a model of odds in discrete time, and a frailty is a factor on a hazard "
            "in continuous time. Use ties='efron', or the groups as strata=."
        ),
        Feature.ROBUST_ERRORS: _SETS_NOT_ROWS,
        Feature.INFLUENCE: _SETS_NOT_ROWS,
        Feature.RESIDUALS: _SETS_NOT_ROWS,
        Feature.RESIDUAL_SUMS: _SETS_NOT_ROWS,
        Feature.SCORE_RESIDUALS: _SETS_NOT_ROWS,
        Feature.RISK_SETS: _SETS_NOT_ROWS,
    }

    def method(self, ties: str) -> str:
        return "partial likelihood, exact ties"


@stored("Subdistribution")
@dataclass(frozen=True, eq=False)
class Subdistribution(Partial):
    """Fine and Gray's (1999): rows with a competing event stay at risk, with falling weights."""

    title, described = "weighted partial likelihood", "FineGray"
    refuses = {
        Feature.FRAILTY: (
            "Its weighted likelihood is not the probability of the data, so integrating over "
            "random effects gives no likelihood for their variance. Use cluster=, or CauseSpecific."
        ),
        Feature.RATIO_TESTS: (
            "Its weighted likelihood is not a true one, the probability of the data, so its ratios "
            "are not chi-squared."
        ),
        Feature.SURVIVAL_CURVES: (
            "It models the incidence of one cause, and one minus that is not survival. Use "
            "CauseSpecific."
        ),
    }

    def assumption(self, distribution: ErrorDistribution, varying: bool, cause: Any) -> str:
        plain = super().assumption(distribution, varying, cause)
        return f"{plain.replace('hazards', 'subdistribution hazards')} for cause {cause!r}"

    def read(
        self, data: tuple[Any, ...], options: dict[str, Any], fitted: tuple[Encoding, Scaling]
    ) -> Sample:
        table, y, weight, cluster = data
        return read_subdistribution_sample(table, y, weight, cluster, options, fitted)


def partial_likelihood_of(sample: Sample) -> Partial:
    """The one for which a sample's risk sets were made."""
    if sample.risk_sets.censoring is not None:
        return Subdistribution()
    return ExactPartial() if sample.risk_sets.ties == "exact" else Partial()
