"""Any survival estimator's predictions for some rows, beside those rows' outcomes."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from .._analysis.scoring import is_ours, strata_and_ties
from .._analysis.wrappers import final_step, predicts_time
from .._base.config import require_memory
from .._base.typing import Array
from .._core.linalg import blocks
from .._core.times import reach
from .._data.alignment import warn_if_misaligned
from .._data.columns import read_column
from .._data.table import count_rows, take_rows
from .._data.target import check_length, read_target, read_weights
from ..exceptions import InputError, InputTypeError


class HeldOut:
    """The rows of positive weight, in the order of ``risk_sets``, which has the model's strata."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
        target = read_target(y)
        check_length("X", count_rows(X), len(target))
        weight = read_weights(sample_weight, len(target))
        if weight is not None and not weight.all():
            kept = np.flatnonzero(weight)
            X, target, weight = take_rows(X, kept), target[kept], weight[kept]
        self.estimator, self.X = final_step(model, X)
        stratum, ties = strata_and_ties(self.estimator, self.X)
        self.risk_sets = target.risk_sets(weight, stratum, ties)

    def risk(self) -> Array:
        """A number per row, higher for an earlier event."""
        values = read_risk(self.estimator.predict(self.X), "The prediction")[self.risk_sets.order]
        return -values if predicts_time(self.estimator) else values

    def rankings(self, times: Array) -> Iterator[Array]:
        """At each time, a number per row that is higher for a likelier event by then."""
        if not is_ours(self.estimator):
            yield from repeat(self.risk(), len(times))
            return
        for part in blocks(len(times), len(self.risk_sets), 2**24):
            hazards = self.estimator.predict_cumulative_hazard_function(self.X, times=times[part])
            for hazard in hazards.T:  # before the fit's first event, the curves rank nothing
                ordered = np.maximum(hazard[self.risk_sets.order], 1e-300)
                yield np.log(ordered) if hazard.any() else self.risk()

    def survival(self, times: Array) -> Array:
        """A row per row and a column per time; 1 before a curve starts, and held after its end."""
        estimator, order = self.estimator, self.risk_sets.order
        if is_ours(estimator):
            return estimator.predict_survival_function(self.X, times=times)[order]
        if not hasattr(estimator, "predict_survival_function"):
            raise InputTypeError(
                f"This needs survival curves, but {type(estimator).__name__} has no "
                "predict_survival_function."
            )
        require_memory(len(order) * len(times), "These predictions", "Ask for fewer with times=")
        values = np.empty((len(order), len(times)))
        # In blocks, as each of scikit-survival's curves has its own copy of every step.
        for rows in blocks(len(order), 1, 1000):
            part = take_rows(self.X, order[rows])
            for row, curve in enumerate(estimator.predict_survival_function(part), rows.start):
                step = np.searchsorted(curve.x, reach(times), side="right") - 1
                values[row] = np.where(step < 0, 1.0, curve.a * curve.y[step] + curve.b)
        return values


def read_risk(risk: Any, name: str) -> Array:
    column = read_column(risk, name)
    if column.labels is not None:
        raise InputError(f"{name} must be numbers.")
    return column.values.astype(float)
