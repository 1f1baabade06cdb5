"""From ``(model, X, y)`` to the record of a fit and the data of that fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from .._base.checks import listing, warn
from .._base.config import require_memory
from .._base.recording import recorded_warnings
from .._base.typing import Array
from .._data.sample import Sample
from .._estimators.base import SurvivalModel, record_of
from .._likelihoods.features import Feature
from .._likelihoods.frailty.likelihood import FrailtyGroups
from .._likelihoods.objective import Objective, Point
from .._likelihoods.partial.cox import PartialLikelihood
from .._likelihoods.partial.likelihoods import partial_at
from .._likelihoods.partial.score_test import Nuisance
from .._links.spline.link import SplineLink
from .._numerics.linalg import group_sums, scale_rows
from .._record.record import Census, Record
from .._risk_sets.sets import RiskSets
from ..exceptions import (
    AssumptionWarning,
    ConvergenceWarning,
    InputError,
    InputTypeError,
    SurvivalWarning,
)
from ..terms._additive import Additive
from ..terms._periods import Columns, select
from ..terms._predictor import Prediction
from .causes import is_cause_specific, is_multistate_model
from .effects import Effects, effects_of
from .wrappers import final_step


class Need(NamedTuple):
    """The fits that a function covers.

    Their likelihood must offer the ``features``, and the estimator must have ``met`` any further
    condition, which the ``description`` states. A function that takes the rows as ``independent``
    does not cover a frailty.
    """

    features: tuple[Feature, ...] = ()
    description: str = "an estimator of sksurvtrans"
    met: Callable[[SurvivalModel], bool] = lambda model: True
    independent: bool = False


def _has_powers(model: SurvivalModel) -> bool:
    """A model that publishes its exponents counts even if it found no column to transform."""
    record = record_of(model)
    return record.link.identity and (
        bool(record.terms.transformable) or hasattr(model, "lambda_names_")
    )


def is_parametric(estimator: Any) -> bool:
    """Whether it is a fit of this package that has a density."""
    return isinstance(estimator, SurvivalModel) and record_of(estimator).likelihood.is_parametric


ANY_LIKELIHOOD = Need()
CURVES = Need((Feature.SURVIVAL_CURVES,))
RESIDUALS = Need((Feature.RESIDUALS,))
CURVES_AND_RESIDUALS = Need((Feature.SURVIVAL_CURVES, Feature.RESIDUALS, Feature.RESIDUAL_SUMS))
PARTIAL = Need(
    (Feature.RISK_SETS,),
    "a model fitted by partial likelihood, such as a CoxPH, BoxCoxPH, SplineLinkPH or "
    "RelativeRiskPH",
)
_HAZARDS = (Feature.RISK_SETS, Feature.SURVIVAL_CURVES)
MARTINGALES = PARTIAL._replace(features=_HAZARDS, independent=True)
COX = Need(_HAZARDS, "a CoxPH or a BoxCoxPH", lambda model: record_of(model).link.identity)
POWERS = Need(_HAZARDS, "a BoxCoxPH, or a CoxPH with a Power", _has_powers)
SPLINE_LINK = Need(
    _HAZARDS, "a SplineLinkPH", lambda model: isinstance(record_of(model).link, SplineLink)
)
TRANSFORMATION = Need(
    CURVES_AND_RESIDUALS.features,
    "a TransformationModel",
    lambda model: not record_of(model).likelihood.offers(Feature.RISK_SETS),
)


@dataclass(frozen=True)
class Fitted:
    """A record with its data. ``X`` is as the estimator saw it, after any pipeline."""

    record: Record
    sample: Sample
    X: Any
    kind: type[SurvivalModel]

    def estimator(self, **changes: Any) -> SurvivalModel:
        """An unfitted estimator with the fit's options, but for some changes."""
        return self.kind(**self.record.options | changes)

    @cached_property
    def additive(self) -> Additive:
        return self.record.terms.bind(self.sample.design)

    @cached_property
    def prediction(self) -> Prediction:
        record = self.record
        with np.errstate(all="ignore"):
            predictor = (
                self.additive if record.link.identity else record.predictor(self.sample.design)
            )
            return predictor(record.theta)

    @cached_property
    def objective(self) -> Objective[Any]:
        """The fit's likelihood on its data, with any frailty at its fitted variance. It has the
        penalty of the terms, and not that of a link or of the likelihood's own parameters."""
        sample = replace(self.sample, risk_sets=self.risk_sets)
        return self.record.likelihood.objective(sample, self.additive)

    @cached_property
    def point(self) -> Point:
        """The likelihood at the estimate, without any penalty."""
        with np.errstate(all="ignore"):
            return self.objective.at(self.prediction, self.record.estimate.theta, None)

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        return partial_at(self.risk_sets, self.prediction)

    @cached_property
    def risk_sets(self) -> RiskSets:
        """The sample's, with any frailty at its fitted variance."""
        sets, group = self.sample.risk_sets, self.sample.frailty_group
        frailties = self.record.frailties
        if group is None or frailties is None or not frailties.distribution.variance:
            return sets
        return FrailtyGroups(sets, group).sharing(frailties.distribution, frailties.effects)

    @cached_property
    def jacobian(self) -> Any:
        return self.prediction.jacobian()

    @cached_property
    def free(self) -> Array:
        """The predictor's parameters that no bound held."""
        return self.record.estimate.free[: len(self.record.theta)]

    @cached_property
    def nuisance(self) -> Nuisance:
        """The parameters that were free to move, with the priors of any smoothing and ridge."""
        if (smoothing := self.record.estimate.smoothing) is None:
            return self.unsmoothed_nuisance
        return self._nuisance(smoothing.precision[: len(self.free)])

    @cached_property
    def unsmoothed_nuisance(self) -> Nuisance:
        return self._nuisance(np.zeros(len(self.free)))

    @property
    def alpha(self) -> Array:
        """The ridge on each reported coefficient."""
        record = self.record
        if record.link.by_term:
            return record.terms.alpha
        return np.ones(record.n_coef) * record.options["alpha"]

    @cached_property
    def effects(self) -> Effects:
        found = effects_of(self.record, self.additive, self.jacobian)
        if not found.names:
            raise InputError("There is nothing to check: no column has a coefficient in this fit.")
        return replace(found, columns=self._regular(found.columns))

    @cached_property
    def index(self) -> Array:
        """What a link is, or would be, applied to."""
        record, offset = self.record, self.additive.offset
        index = record.link.index(record.terms, self.sample.design, record.theta)
        if index is not None:
            return index
        return self.prediction.eta + record.constant - (0.0 if offset is None else offset)

    @property
    def units(self) -> Array | None:
        """Each row's independent unit if the covariance is robust, else None."""
        return self.sample.units if self.record.estimate.robust else None

    @property
    def inflation(self) -> float:
        """How many times too sure the likelihood is, if a robust fit has sampling weights."""
        return self.sample.weight_inflation if self.record.estimate.robust else 1.0

    @cached_property
    def index_slope(self) -> Array:
        """How each row's log risk would move with one more term."""
        record, slope = self.record, None
        if record.link.by_term:
            slope = record.link.slope(record.terms, self.additive, record.theta)
        return self._regular(np.ones(len(self.sample.rows)) if slope is None else slope)

    @cached_property
    def influence(self) -> Array:
        """The derivatives of the working parameters in the log of each sorted row's weight: the
        infinitesimal jackknife. See also `Point.baseline_influence`."""
        return self.point.residuals().scores @ self.record.estimate.bread.T

    def by_unit(self, influence: Array) -> Array:
        """Add up the rows' influences, so that the squares of the results add up to a variance.

        Unless the fit is robust, a weight of 2 stands for two independent subjects.
        """
        if self.units is not None:
            return group_sums(influence, self.units)
        subjects = self.sample.subjects
        copies = np.maximum(np.bincount(subjects, self.sample.subject_weight), 1e-300)
        return scale_rows(group_sums(influence, subjects), copies**-0.5)

    def _nuisance(self, precision: Array) -> Nuisance:
        record, free, alpha = self.record, self.free, self.alpha
        pull = precision * record.theta
        if alpha.any():
            jacobian = record.reported.jacobian[: len(alpha)]
            precision, pull = precision + alpha @ jacobian**2, pull + alpha * record.coef @ jacobian
        columns = self._regular(select(self.jacobian, free))
        return Nuisance(self.likelihood, columns, precision[free], pull[free], self.inflation)

    def _regular(self, columns: Columns) -> Any:
        record = self.record
        rows = record.link.irregular(record.terms, self.sample.design, record.theta)
        return columns if rows is None else scale_rows(np.asarray(columns), ~rows)


def fitted_model(model: Any, need: Need, function: str) -> SurvivalModel:
    """The fitted estimator inside ``model``."""
    estimator = final_step(model)[0]
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        raise NotFittedError(f"{function} needs a search that was fitted, with refit=True.")
    if hasattr(estimator, "predict_cumulative_incidence"):
        check_is_fitted(estimator)
    if is_cause_specific(estimator):
        raise InputTypeError(
            f"{function} takes the model of one cause. Pass one of a CauseSpecific's estimators_, "
            "and for y, make_target(time=y['time'], event=y['cause'] == ...)."
        )
    if is_multistate_model(estimator):
        raise InputTypeError(
            f"{function} takes the model of one transition. Pass one of a MultiState's "
            "estimators_, with the rows of X and y that are in its first state, and for y, "
            "make_target(time=y['time'], event=y['to'] == ..., entry=y['entry'], "
            "subject=y['subject'])."
        )
    name, needs = type(estimator).__name__, f"needs {need.description}"
    if isinstance(estimator, SurvivalModel):
        likelihood = record_of(estimator).likelihood
        lacking = [feature for feature in need.features if not likelihood.offers(feature)]
        if lacking:
            other = (
                "" if need.description == ANY_LIKELIHOOD.description else f" {function} {needs}."
            )
            raise InputTypeError(
                f"{function} does not cover a {name} fitted by {likelihood.title}, which has no "
                f"{lacking[0].value}. {likelihood.refuses[lacking[0]]}{other}"
            )
    if not isinstance(estimator, SurvivalModel) or not need.met(estimator):
        raise InputTypeError(
            f"{function} {needs}, or a pipeline or search that ends in one; got {name}."
        )
    if need.independent and record_of(estimator).frailties is not None:
        raise InputError(f"{function} does not cover a fit with a Frailty. Pass one without it.")
    return estimator


def restore(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, need: Need, function: str
) -> Fitted:
    """Pair a fitted model with its data, in any row order; other data is refused."""
    estimator = fitted_model(model, need, function)
    record, given, X = record_of(estimator), X, final_step(model, X)[1]
    sample = read_as_fitted(record, X, y, sample_weight, cluster)
    found, stored = sample.fingerprint(), record.fingerprint
    slack = np.full(len(stored), 1e-9)
    if X is not given:  # a transformer need not repeat exactly what it gave in its own fit
        slack[4] = slack[7:] = 0.01  # the sums that involve the columns
    same = np.allclose(found, stored, rtol=1e-9, atol=slack * np.sqrt(stored[0]))
    if record.estimate.robust and record.census is not None:  # a fingerprint lacks y's subjects
        same = same and record.census.clusters == Census.of(sample).clusters
    if not same:
        hint = "Pass the same X and y, with sample_weight= and cluster= if the fit had them."
        raise InputError(f"{function} needs the data that the model was fitted on. {hint}")
    return Fitted(record, sample, X, type(estimator))


def read_as_fitted(record: Record, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Sample:
    """Any data, read as the fit read its own."""
    data, fitted = (record.read(X), y, sample_weight, cluster), (record.encoding, record.scaling)
    return record.likelihood.read(data, record.options | {"cause": record.cause}, fitted)


def restore_maximum(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, need: Need, function: str
) -> Fitted:
    """As `restore`, for what takes the fit to be a maximum. It warns if that is not so,
    or if ties distort it.
    """
    fit = restore(model, X, y, sample_weight, cluster, need, function)
    if fault := missing_maximum(fit.record):
        warn(f"{function} means nothing for this fit. {fault}", ConvergenceWarning)
    elif (bias := fit.record.tie_bias) is not None and bias.upsets_checks:
        warn(
            f"Many event times are tied, which the fit handles only roughly. {function} may give "
            f"a small p-value for that reason alone. {bias.advice(fit.record.distribution)}",
            AssumptionWarning,
        )
    return fit


def restore_unpenalised(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, need: Need, function: str
) -> Fitted:
    """`restore_maximum`, and then `unpenalised`."""
    fit = restore_maximum(model, X, y, sample_weight, cluster, need, function)
    return unpenalised(fit, y, sample_weight, cluster)


def unpenalised(fit: Fitted, y: Any, sample_weight: Any, cluster: Any) -> Fitted:
    """A ridge fit is redone without it, as shrinkage looks like misfit.

    Where that has no maximum the fit stays, and checks take its ridge as a prior.
    """
    p = len(fit.record.theta)
    require_memory(6 * p * p, f"A check of {p:,} parameters", "Check a model with fewer columns")
    n_events = max(len(fit.sample.risk_sets.event_rows), fit.sample.risk_sets.total_deaths)
    if not fit.alpha.any() or fit.record.n_coef >= n_events:
        return fit
    with recorded_warnings(SurvivalWarning):
        plain = record_of(fit.estimator(alpha=0.0).fit(fit.X, y, sample_weight, cluster))
    return replace(fit, record=plain) if plain.converged else fit


def missing_maximum(record: Record) -> str:
    """What keeps a fit from being a maximum, in words; empty if nothing does."""
    if record.converged:
        return ""
    if infinite := record.reported.infinite:
        return (
            f"It has no maximum: {listing(infinite)} separate the events, so their coefficients "
            "are infinite. Use a ridge (alpha > 0), or fewer columns."
        )
    return "It did not converge. Raise max_iter, or fit a simpler model."
