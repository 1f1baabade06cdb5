"""What CauseSpecific and MultiState share: a single-event model for each transition."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags

from .._analysis.causes import Submodel, models_of, title_of
from .._analysis.fitted import Fitted, read_as_fitted
from .._analysis.wrappers import final_step
from .._base.checks import listing
from .._base.typing import Array
from .._data.arguments import read_groups
from .._data.targets.single import Target
from .._data.text import category_key
from .._estimators.base import SurvivalModel, record_of
from .._estimators.cox import CoxPH
from .._predict.incidence.hazard import TransitionHazard
from .._predict.incidence.joint import FitInfluence, JointCovariance
from .._predict.row_curves import Rows
from .._record.caption import data_line, model_line, notes_on
from .._record.record import Record
from .._record.summary import global_line
from .._results import captioned
from .._storage.state import plain_state, restored_state
from ..exceptions import InputError, InputTypeError
from ..model_selection._fitting import fit_clone


class HazardModels(MetaEstimatorMixin, BaseEstimator):
    """The part of the two estimators that does not depend on how their states are linked."""

    estimator: Any
    _joint: Any

    def _models(self, labels: list[Any], kind: str) -> dict[Any, Any]:
        """The unfitted model of each cause or transition."""
        if not isinstance(self.estimator, Mapping):
            return dict.fromkeys(labels, CoxPH() if self.estimator is None else self.estimator)
        given = {label_key(label): model for label, model in self.estimator.items()}
        if missing := [label for label in labels if label_key(label) not in given]:
            raise InputError(
                f"estimator has no model for the {kind}(s) {listing(missing)}; its keys are "
                f"{listing(self.estimator)}."
            )
        return {label: given[label_key(label)] for label in labels}

    def _hold(self, fitted: list[Submodel], joint: JointCovariance | None, reader: Any) -> None:
        """Set the attributes that both have. ``reader`` is a model that knows the columns."""
        # As a plain tuple, so that a pickle holds no private class.
        self._joint = None if joint is None else tuple(joint)
        records = [record_in(part.model) for part in fitted]
        self.converged_ = all(record.converged for record in records)
        self.unique_times_ = np.unique(np.concatenate([record.unique_times for record in records]))
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(reader, name):
                setattr(self, name, getattr(reader, name))

    @property
    def _joint_covariance(self) -> JointCovariance | None:
        return None if self._joint is None else JointCovariance(*self._joint)

    def _summary(self, confidence_level: float, kind: str, index: list[str]) -> pd.DataFrame:
        inner = {label: final_step(model)[0] for label, model in models_of(self).items()}
        tables = {label: model.summary(confidence_level) for label, model in inner.items()}
        table = pd.concat(tables, names=[*index, "term"]).fillna({"note": ""})
        heading, notes = [f"{type(self).__name__}: a model of each {kind}'s hazard"], []
        for label, record in zip(inner, map(record_of, inner.values()), strict=True):
            heading += [f"{title_of(label)}: {model_line(record)}", f"  {data_line(record)}"]
            heading.append(f"  {global_line(record)}")
            notes += notes_on(record, confidence_level)
        return captioned(table, heading, list(dict.fromkeys(notes)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.sparse = tags.target_tags.required = True
        given = self.estimator
        tags.input_tags.allow_nan = all(
            isinstance(model, BaseEstimator) and get_tags(model).input_tags.allow_nan
            for model in (given.values() if isinstance(given, Mapping) else [given])
        )
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return plain_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier: dict[str, Any] = {"_n_tied": {}, "_joint": None} if "causes_" in state else {}
        self.__dict__.update(restored_state(state, type(self).__name__, earlier))


def label_key(label: Any) -> Any:
    """What is the same for two spellings of one cause or transition."""
    return tuple(map(category_key, label)) if isinstance(label, tuple) else category_key(label)


def record_in(model: Any) -> Record:
    return record_of(final_step(model)[0])


def fit_submodel(part: Submodel, weight: Any, cluster: Any, owner: str) -> Submodel:
    """With a fitted clone of its model. The weights and clusters are those of all the rows."""
    model, weight, cluster = part.model, part.take(weight), part.take(cluster)
    inner = final_step(model)[0]
    if isinstance(model, SurvivalModel):
        inner = fitted = clone(model).fit(part.X, part.y, weight, cluster)
    elif hasattr(inner, "fit") and (inner is not model or hasattr(model, "refit")):
        if cluster is not None:
            raise InputError(
                f"cluster= does not reach a model inside a pipeline or a search. Put {owner} "
                "at the end of the pipeline, or inside the search."
            )
        inner = final_step(fitted := fit_clone(model, part.X, part.y, weight, None))[0]
    if not isinstance(inner, SurvivalModel) or record_of(inner).cause is not None:
        raise InputTypeError(
            "estimator must be a single-event model of sksurvtrans, such as CoxPH(), or a pipeline "
            f"or refitting search that ends in one; got {inner!r}."
        )
    return part._replace(model=fitted)


def with_data(part: Submodel, weight: Any, cluster: Any) -> Fitted:
    """The record of a model that has just been fitted, with the data of that fit."""
    estimator, X = final_step(part.model, part.X)
    record = record_of(estimator)
    sample = read_as_fitted(record, X, part.y, part.take(weight), part.take(cluster))
    return Fitted(record, sample, X, type(estimator))


@np.errstate(all="ignore")
def joint_covariance(
    fitted: list[Submodel], target: Target, weight: Any, cluster: Any
) -> JointCovariance | None:
    """Of the fits that have a robust covariance, if there are several."""
    estimates = [record_in(part.model).estimate for part in fitted]
    if sum(estimate.robust for estimate in estimates) < 2:
        return None
    subjects = np.arange(len(target)) if target.subject is None else target.subject
    units = subjects if cluster is None else read_groups(cluster, "cluster", len(target))[0]
    influences = {}
    for k, (part, estimate) in enumerate(zip(fitted, estimates, strict=True)):
        if estimate.robust and estimate.has_errors:
            fit = with_data(part, weight, cluster)
            baseline, rows = fit.record.baseline, part.rows[fit.sample.rows]
            knots = None if baseline.is_smooth else baseline.knots
            influences[k] = FitInfluence(
                fit.sample.risk_sets,
                units[rows],
                subjects[rows],
                None if knots is None else knots.time_indices,
                fit.influence,
                fit.point.baseline_influence,
            )
    return JointCovariance.of(influences) if influences else None


def hazard_of(
    model: Any,
    X: Any,
    place: tuple[int, int, int],
    kept: Array | slice = slice(None),
    n_tied: Array | None = None,
) -> TransitionHazard:
    """A fitted model's hazard for the ``kept`` rows. ``place`` is its number and its two states."""
    estimator, X = final_step(model, X)
    record = record_of(estimator)
    return TransitionHazard(*place, record, Rows.of(record, record.read(X), kept), n_tied)
