"""From ``(model, X, y)`` to a fitted estimator of this package and the data of its fit."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from sklearn.exceptions import NotFittedError

from .._base.typing import Array
from .._core.likelihood import PartialLikelihood
from .._core.linalg import scale_rows
from .._core.predictor import Objective, Prediction, linear_predictor
from .._data.sample import Sample, read_sample
from .._models.base import SurvivalModel
from .._models.estimate import Effects
from .._models.proportional import ProportionalHazards
from ..exceptions import InputError, InputTypeError, SurvivalWarning
from .wrappers import final_step

M = TypeVar("M", bound=SurvivalModel, covariant=True)


@dataclass(frozen=True)
class Fitted(Generic[M]):
    """An estimator with its data. ``X`` is as the estimator saw it, after any pipeline."""

    model: M
    sample: Sample
    X: Any

    @cached_property
    def prediction(self) -> Prediction:
        with np.errstate(all="ignore"):
            return self.model._predictor(self.sample.design)(self.model._estimate.theta)

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        return PartialLikelihood(self.sample.risk_sets, self.prediction.eta)

    @cached_property
    def jacobian(self) -> Array:
        return self.prediction.jacobian()

    def _regular(self, columns: Array) -> Array:
        rows = self.model._irregular_rows(self.prediction.eta)
        return columns if rows is None else scale_rows(columns, ~rows)

    @cached_property
    def nuisance(self) -> Array:
        """The Jacobian in the parameters that were free to move."""
        free = self.model._estimate.free[: self.jacobian.shape[1]]
        return self._regular(self.jacobian if free.all() else self.jacobian.T[free].T)

    @cached_property
    def effects(self) -> Effects:
        if not self.model._active.any():
            raise InputError("There is nothing to check: no column has a coefficient in this fit.")
        return self.model._effects(self.sample.design, self._regular(self.jacobian))

    @property
    def units(self) -> Array | None:
        """Each row's independent unit if the covariance is robust, else None."""
        return self.sample.units if self.model._estimate.robust else None

    def cox_coef(self) -> Array:
        """The coefficients of a plain Cox fit to the same columns."""
        columns = self.sample.design.select(self.model._active)
        objective = Objective(self.sample.risk_sets, linear_predictor(columns))
        return self.model._report_linear(
            objective.maximize(np.zeros(columns.shape[1])).theta
        ).values


def fitted_model(model: Any, kind: type[M], function: str) -> M:
    """The fitted estimator of the wanted kind inside ``model``."""
    estimator = final_step(model)[0]
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        raise NotFittedError(f"{function} needs a search that was fitted, with refit=True.")
    if not isinstance(estimator, kind):
        wanted = {
            SurvivalModel: "an estimator of sksurvtrans",
            ProportionalHazards: "a CoxPH, BoxCoxPH, SplineLinkPH or RelativeRiskPH",
        }.get(kind, f"a {kind.__name__}")
        raise InputTypeError(
            f"{function} needs {wanted}, or a pipeline or search that ends in one; got "
            f"{type(estimator).__name__}."
        )
    estimator._require_fit()
    return estimator


def restore(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, kind: type[M], function: str
) -> Fitted[M]:
    """Pair a fitted model with its data, in any row order; other data is refused."""
    estimator = fitted_model(model, kind, function)
    X = final_step(model, X)[1]
    sample = read_sample(
        estimator._read(X),
        y,
        sample_weight,
        cluster,
        ties=estimator._options.get("ties", "breslow"),
        fitted=(estimator._encoding, estimator._scaling),
    )
    found, stored = sample.fingerprint(), estimator._fingerprint
    differs = ~np.isclose(found, stored, rtol=1e-9, atol=1e-9 * np.sqrt(stored[0]))
    if differs.any():
        hint = "Pass the same X and y, with sample_weight= and cluster= if the fit had them."
        raise InputError(f"{function} needs the data that the model was fitted on. {hint}")
    return Fitted(estimator, sample, X)


def restore_unpenalised(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, kind: type[M], function: str
) -> Fitted[M]:
    """As `restore`, but a ridge fit is redone without its ridge: shrinkage looks like misfit."""
    fit = restore(model, X, y, sample_weight, cluster, kind, function)
    if not np.any(fit.model._options.get("alpha", 0)):
        return fit
    plain = type(fit.model)(**fit.model._options | {"alpha": 0.0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurvivalWarning)
        plain.fit(fit.X, y, sample_weight, cluster)
    if not plain.converged_:
        raise InputError(
            f"{function} checks a fit with alpha > 0 at the maximum without the ridge, and these "
            "data have none."
        )
    return Fitted(plain, fit.sample, fit.X)
