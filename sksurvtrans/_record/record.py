"""The frozen record in which every fit ends. Tests, scores and plots read this alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.caching import cached_property
from .._base.stored import stored
from .._base.typing import Array
from .._data.encoding import Encoding
from .._data.sample import Design, Sample, Scaling
from .._data.table import InputTable
from .._likelihoods.base import Likelihood
from .._likelihoods.baseline.steps import Baseline
from .._likelihoods.distributions.errors import ErrorDistribution, OddsRate
from .._likelihoods.estimate import (
    Criteria,
    Estimate,
    Reported,
    reported_covariance,
    reported_errors,
)
from .._likelihoods.features import Feature
from .._likelihoods.parametric.baseline import SmoothBaseline
from .._likelihoods.profile import ParameterProfile
from .._likelihoods.ties import TieBias
from .._risk_sets.follow_up import FollowUp
from ..exceptions import InputError
from ..terms._predictor import Prediction, Predictor
from ..terms._sum import TermSum
from .frailties import Frailties
from .link import Link

stored("Encoding")(Encoding)
stored("Scaling")(Scaling)


def has_ridge(alpha: Any) -> bool:
    """Whether an estimator's option ``alpha`` asks for any penalty."""
    return bool(alpha != 0 if isinstance(alpha, str | float) else np.any(np.asarray(alpha) != 0))


@stored("Census")
@dataclass(frozen=True)
class Census:
    """Counts of a fit's data. ``weights`` are those of all rows and of the events, if not 1."""

    events: int
    weights: tuple[float, float] | None
    clusters: int
    entry: bool

    @classmethod
    def of(cls, sample: Sample) -> "Census":
        sets, cluster = sample.risk_sets, sample.cluster
        events, weights = len(sets.event_rows), (float(sets.weight.sum()), sets.total_deaths)
        return cls(
            events,
            None if weights == (len(sets), events) else weights,
            0 if cluster is None else int(cluster.max()) + 1,
            sets.entry is not None,
        )


@stored("Record")
@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """The three choices of a model, with what was estimated.

    The working log risk plus ``constant`` is the model as it is written. ``options`` are the
    estimator's at the fit. For each working coefficient that was left out as redundant,
    ``aliases`` has the combination of the others that its column equals.
    ``no_effect`` is the likelihood ratio statistic and degrees of freedom of the unpenalised Cox
    fit with which this one began, at the exponents' starting values.
    """

    terms: TermSum
    link: Link
    likelihood: Likelihood
    distribution: ErrorDistribution
    ties: str
    estimate: Estimate
    reported: Reported
    baseline: Baseline | SmoothBaseline
    constant: float
    n_coef: int
    converged: bool
    n_iter: int
    criteria: Criteria | None
    importances: Array
    encoding: Encoding
    scaling: Scaling
    fingerprint: Array
    unique_times: Array
    shape_profile: ParameterProfile | None = None
    tie_bias: TieBias | None = None
    census: Census | None = None
    no_effect: tuple[float, int] | None = None
    cause: Any = None  # of a subdistribution, among the causes
    causes: list[Any] = field(default_factory=list)
    frailties: Frailties | None = None
    follow_up: FollowUp | None = None
    aliases: dict[str, dict[str, float]] = field(default_factory=dict)
    named: bool = False
    owner: str = ""
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def theta(self) -> Array:
        """The predictor's parameters: all but the likelihood's own."""
        return self.estimate.theta[: len(self.estimate.theta) - len(self.likelihood.parameters)]

    @property
    def shape(self) -> int | None:
        """The place among all the parameters of one that changes the error distribution."""
        return self.likelihood.shape_among(self.estimate.theta)

    @property
    def reported_shape(self) -> int:
        """The place of that parameter among the reported ones, for a fit that has it."""
        assert self.likelihood.shape is not None
        return self.n_coef + len(self.terms.transformed) + self.likelihood.shape

    def on(self, times: Array) -> "Record":
        """The fit with a baseline of steps that is exact at these times. Errors of curves are
        derived from steps, and a baseline that is a step function has them already."""
        if isinstance(self.baseline, Baseline):
            return self
        return replace(self, baseline=self.baseline.on(times, len(self.estimate.theta)))

    @property
    def steps(self) -> Baseline:
        """The baseline, if it is a step function. `on` makes any baseline one."""
        assert isinstance(self.baseline, Baseline)
        return self.baseline

    @cached_property
    def covariance(self) -> Array:
        return reported_covariance(self.estimate, self.reported)

    @cached_property
    def se(self) -> Array:
        return reported_errors(self.estimate, self.reported)

    @property
    def coef(self) -> Array:
        return self.reported.values[: self.n_coef]

    @property
    def subdistribution(self) -> bool:
        """Whether it models the incidence of one cause among several."""
        return not self.likelihood.offers(Feature.SURVIVAL_CURVES)

    @property
    def proportional(self) -> bool:
        """Whether a difference of log risks is a log hazard ratio."""
        return self.distribution == OddsRate(0.0)

    @property
    def ratio(self) -> str | None:
        """What ``exp(coef)`` is, if it is anything."""
        if not self.link.identity or self.shape_profile is not None:
            return None
        names: dict[ErrorDistribution, str] = {
            OddsRate(0.0): "hazard_ratio",
            OddsRate(1.0): "odds_ratio",
        }
        return names.get(self.distribution)

    @cached_property
    def biased_fits(self) -> tuple[list["Record"], float]:
        """For the bias allowance of a spline link: the fit, moved a small step in each direction
        in which the link may be biased, and the length of that step.

        Those fits are good for point estimates only.
        """
        moved, step = self.link.biased_fits(self.theta)
        fits = [
            replace(
                self,
                link=link,
                estimate=replace(self.estimate, theta=theta),
                baseline=replace(self.steps, log_baseline=self.steps.log_baseline + shift),
            )
            for link, theta, shift in moved
        ]
        return fits, step

    def biases(self, function: Callable[["Record"], Array]) -> Iterator[Array]:
        """The bias of a function of the fit in each of those directions, by a finite difference."""
        fits, step = self.biased_fits
        if fits:
            value = function(self)
            yield from ((function(fit) - value) / step for fit in fits)

    def allowance(self, function: Callable[["Record"], Array]) -> Array:
        """The bias allowance, which is added in quadrature to that function's standard error."""
        return np.sqrt(sum(bias**2 for bias in self.biases(function)))

    def read(self, X: Any) -> InputTable:
        like = self.encoding.input_names, self.named, self.owner
        return InputTable(X, like, gaps=self.encoding.gaps)

    def design(self, encoded: Array) -> Design:
        with np.errstate(all="ignore"):
            return Design.unsorted(encoded, self.scaling)

    def predictor(self, design: Design) -> Predictor:
        return self.link.predictor(self.terms, design)

    def predict(self, encoded: Array, group: Array | None = None) -> Prediction:
        """For rows of encoded columns. Without their ``group``, a frailty is left out."""
        with np.errstate(all="ignore"):
            prediction = self.predictor(self.design(encoded))(self.theta)
            count = np.count_nonzero(~prediction.finite)
        if count:
            raise InputError(
                f"The log relative risk of {count} row(s) is not finite: they lie too far "
                "outside the data of the fit, or outside the model's domain."
            )
        if group is None or self.frailties is None:
            return prediction
        return replace(prediction, eta=prediction.eta + self.frailties.of(group))

    def predict_rows(self, table: InputTable, rows: Array | slice = slice(None)) -> Prediction:
        return self.predict(
            self.encoding.matrix(table, rows), self.encoding.frailty_group(table, rows)
        )

    def require_errors(self) -> None:
        if not (self.estimate.has_errors and np.isfinite(self.on(np.ones(1)).steps.variance).all()):
            raise InputError("This fit has no standard errors, so it gives no intervals.")
