"""Any survival estimator's predictions for some rows, beside those rows' outcomes."""

from collections.abc import Iterator
from inspect import signature
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.wrappers import final_step, predicts_time
from .._base.checks import listing, warn
from .._base.config import require_memory
from .._base.typing import Array
from .._data.arguments import check_length, read_groups, read_weights, warn_if_misaligned
from .._data.columns import read_column
from .._data.table import count_rows, take_rows
from .._data.targets.cause import Outcomes, has_several, read_cause
from .._data.targets.fields import is_competing
from .._data.targets.intervals import intervals_of
from .._data.targets.subjects import require_nested, warn_of_guessed_subjects
from .._data.text import category_key
from .._estimators.base import SurvivalModel, record_of
from .._numerics.linalg import blocks
from .._risk_sets.concordance import Ranks
from .._risk_sets.product_limit import weighted_quantiles
from .._risk_sets.sets import RiskSets
from .._risk_sets.subjects import Subjects, rank_rows
from .._risk_sets.times import reach
from ..exceptions import InputError, InputTypeError, UndefinedScoreWarning


class HeldOut:
    """The rows of positive weight, in the order of ``risk_sets``.

    ``rows`` gives their positions in the caller's data. The risk sets have the model's strata
    unless ``pooled``. If an array of risks stands in for the model, ``estimator`` is None.
    For competing risks the events are those of ``cause``, and ``competing`` marks the others.
    An interval-censored target is refused unless ``intervals``, and then fills that attribute.
    """

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        sample_weight: Any,
        *,
        cause: Any = None,
        cluster: Any = None,
        pooled: bool = False,
        intervals: bool = False,
    ) -> None:
        given = model if is_array(model) else None
        warn_if_misaligned(X=X, y=y, risks=given, sample_weight=sample_weight, cluster=cluster)
        self.estimator = final_step(model if given is None else None)[0]
        self.is_ours = isinstance(self.estimator, SurvivalModel)
        outcomes = _read_outcomes(self.estimator, y, cause, intervals)
        n, weight = len(outcomes), read_weights(sample_weight, len(outcomes))
        if X is not None:
            check_length("X", count_rows(X), n)
        elif given is None:
            raise InputError("X can be None only if an array of risks stands in for the model.")
        kept = np.arange(n) if weight is None else np.flatnonzero(weight)
        self.X, stratum, ties = None, None, "breslow"
        if given is None:
            self.X = final_step(model, X if len(kept) == n else take_rows(X, kept))[1]
        if self.is_ours and not pooled:
            record = record_of(self.estimator)
            ties = record.ties
            found = record.encoding.stratum(record.read(self.X), fitted_only=False)
            if found is not None:
                stratum = np.zeros(n, dtype=found.dtype)
                stratum[kept] = found
        self.risk_sets, self.rows, self.competing = outcomes.sort(weight, stratum, ties)
        self.cause = outcomes.cause
        self.intervals = intervals_of(outcomes.target, self.rows, self.risk_sets)
        self.cluster = None if cluster is None else read_groups(cluster, "cluster", n)[0][self.rows]
        subject = outcomes.target.subject
        self.subject = None if subject is None else subject[self.rows]
        if self.cluster is not None:
            require_nested(y, self.subject, self.cluster, self.rows, "cluster")
        self._given = None if given is None else _read_risks(given, n)[self.rows]
        self.has_columns = self._given is not None and self._given.shape[1] > 1

    def risk(self, time: float = np.inf) -> Array:
        """A number per row, higher for an earlier event. A cause's is its incidence by ``time``."""
        if self._given is not None:
            return self._columns(self._given, 1)[:, 0]
        sets, options = self.risk_sets, {}
        if self.competing is not None:
            predict = getattr(self.estimator, "predict", None)
            if predict and _takes(predict, "cause"):
                options = {"cause": self.cause}
            ranks_cause = predict and (options or hasattr(self.estimator, "cause_"))
            if time < np.inf or not ranks_cause:
                at = np.array([min(time, sets.event_times.max(initial=0.0))])
                return _logs(self._rising(at)[sets.order, 0])
        values = read_risk(self.estimator.predict(self.X, **options), "The prediction")[sets.order]
        return -values if predicts_time(self.estimator) else values

    def subjects(self, risk: Array) -> Subjects:
        """Which rows are one subject. Unless ``y`` says, only rows of equal risk can be."""
        if self.risk_sets.entry is not None:
            risk = rank_rows(risk, tolerance=1e-10)
        found = Subjects.of(self.risk_sets, risk[:, None], self.subject, self.cluster)
        warn_of_guessed_subjects(found)
        return found

    def units(self, subjects: Subjects) -> Array:
        """Number what is taken as independent: the clusters, or else the subjects."""
        units = subjects.labels
        if self.cluster is not None:
            units = np.unique(self.cluster, return_inverse=True)[1]
        if not units.any():
            raise InputError("cluster has only one label. A cluster covariance needs many.")
        return units

    def rankings(self, times: Array) -> Iterator[Ranks]:
        """At each time, the rows ranked by their chance of the event by then."""
        if self._given is not None and self.has_columns:
            yield from map(Ranks, self._columns(self._given, len(times)).T)
            return
        if not self.is_ours and (self.competing is None or self.estimator is None):
            yield from repeat(Ranks(self.risk()), len(times))
            return
        last = None
        for part in blocks(len(times), len(self.rows), 2**24):
            for curve in self._rising(times[part]).T:
                logs = _logs(curve)
                if last is None or np.ptp(logs - last) > 1e-12:  # else the curves are parallel
                    # Before the fit's first event, the curves rank nothing.
                    ranks = Ranks(logs[self.risk_sets.order] if curve.any() else self.risk())
                    last = logs
                yield ranks

    def chances(self, times: Array) -> tuple[Array, Array]:
        """Of the event by each time, and of none, as either may be tiny. A column per time."""
        if self._given is not None:
            values = self._columns(self._given, len(times))
            rest = 1 - values
        elif self.competing is not None:
            values = self._rising(times)[self.risk_sets.order]
            rest = 1 - values
        else:
            rest = _survival(self.estimator, self.X, times)[self.risk_sets.order]
            values = 1 - rest
        if not ((values >= -1e-9) & (values <= 1 + 1e-9)).all():
            raise InputError(
                "Predicted risks must be probabilities of the event, from 0 to 1; these run from "
                f"{values.min():g} to {values.max():g}. Pass the model, or 1 - its survival."
            )
        return np.clip(values, 0.0, 1.0), np.clip(rest, 0.0, 1.0)

    def _rising(self, times: Array) -> Array:
        """The cause's incidence, or else the cumulative hazard, in the order of ``X``."""
        if self.competing is None:
            return self.estimator.predict_cumulative_hazard_function(self.X, times=times)
        found = self.estimator.predict_cumulative_incidence(self.X, times, cause=self.cause)
        return np.asarray(found, dtype=float)

    @staticmethod
    def _columns(risks: Array, count: int) -> Array:
        if risks.shape[1] != count:
            raise InputError(
                f"The risks have {risks.shape[1]} column(s), but this needs {count}: one for each "
                "time that is scored."
            )
        return risks


def default_times(sets: RiskSets) -> Array:
    """Fifty times between the 10% and 90% points of the event times; none if there is no event."""
    if not sets.n_event_times:
        return np.zeros(0)
    low, high = weighted_quantiles(sets.event_times, sets.deaths, np.array([0.1, 0.9]))
    return np.unique(np.linspace(low, high, 50))


def time_average(scores: Array, times: Array) -> float:
    """By the trapezoid rule."""
    return float(np.trapezoid(scores, times) / np.ptp(times) if len(times) > 1 else scores[0])


def undefined_score(reason: str) -> float:
    warn(
        f"{reason}, so the score is NaN. Use larger or event-stratified folds.",
        UndefinedScoreWarning,
    )
    return np.nan


def is_array(model: Any) -> bool:
    """Whether predictions were passed in place of a model."""
    return isinstance(model, list | tuple) or hasattr(type(model), "__array__")


def read_risk(risk: Any, name: str) -> Array:
    column = read_column(risk, name)
    if column.labels is not None:
        raise InputError(f"{name} must be numbers.")
    return column.values.astype(float)


def _takes(method: Any, name: str) -> bool:
    return name in signature(method).parameters


def _logs(values: Array) -> Array:
    return np.log(np.maximum(values, 1e-300))


def _read_outcomes(estimator: Any, y: Any, cause: Any, intervals: bool) -> Outcomes:
    fitted_for, known = getattr(estimator, "cause_", None), getattr(estimator, "causes_", None)
    named = cause is not None or getattr(estimator, "cause", None) is not None
    cause = fitted_for if cause is None and (is_competing(y) or has_several(known)) else cause
    outcomes = read_cause(y, cause, known, intervals=intervals, named=named)
    if outcomes.competing is None or estimator is None:
        return outcomes
    name = type(estimator).__name__
    if not hasattr(estimator, "predict_cumulative_incidence"):
        raise InputTypeError(
            f"y has competing causes, but {name} has no predict_cumulative_incidence, and 1 - its "
            "survival would overstate a cause's risk. Fit CauseSpecific or FineGray, or pass an "
            "array of risks in the model's place."
        )
    if fitted_for is not None and category_key(fitted_for) != category_key(outcomes.cause):
        raise InputError(
            f"This {name} was fitted for cause {listing([fitted_for])}, so it cannot be scored for "
            f"{listing([outcomes.cause])}. Give both the same cause=."
        )
    return outcomes


def _read_risks(risks: Any, n: int) -> Array:
    check_length("The array of risks", len(risks), n)
    columns = np.asanyarray(risks).T if np.ndim(risks) == 2 else [risks]
    return np.column_stack([read_risk(column, "The array of risks") for column in columns])


def _survival(estimator: Any, X: Any, times: Array) -> Array:
    """A step function is 1 before it starts, and held after its end."""
    if not hasattr(estimator, "predict_survival_function"):
        raise InputTypeError(
            f"This needs survival curves, but {type(estimator).__name__} has no "
            "predict_survival_function."
        )
    n = count_rows(X)
    require_memory(n * len(times), "These predictions", "Ask for fewer with times=")
    if _takes(estimator.predict_survival_function, "times"):
        # lifelines gives a column to each row, named by its label, and strata change their order.
        X = X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else X
        found = estimator.predict_survival_function(X, times=times)
        return found.sort_index(axis=1).to_numpy().T if isinstance(found, pd.DataFrame) else found
    values = np.empty((n, len(times)))
    # In blocks, as each of scikit-survival's curves has its own copy of every step.
    for rows in blocks(n, 1, 1000):
        part = take_rows(X, np.arange(n)[rows])
        for row, curve in enumerate(estimator.predict_survival_function(part), rows.start):
            if hasattr(curve, "domain"):
                step = np.searchsorted(curve.x, reach(times), side="right") - 1
                values[row] = np.where(step < 0, 1.0, curve.a * curve.y[step] + curve.b)
            else:
                values[row] = curve(times)
    return values
