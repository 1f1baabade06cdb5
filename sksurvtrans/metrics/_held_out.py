"""Any survival estimator's predictions for some rows, beside those rows' outcomes."""

from typing import Any

import numpy as np

from .._analysis.scoring import is_ours, strata_and_ties
from .._analysis.wrappers import final_step
from .._base.config import require_memory
from .._base.typing import Array
from .._core.linalg import blocks
from .._core.times import reach
from .._data.columns import read_column
from .._data.table import count_rows, take_rows
from .._data.target import check_length, read_target, read_weights
from ..exceptions import InputError, InputTypeError


class HeldOut:
    """The rows of positive weight, in the order of ``risk_sets``, which has the model's strata."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        target = read_target(y)
        check_length("X", count_rows(X), len(target))
        weight = read_weights(sample_weight, len(target))
        if weight is not None and not weight.all():
            kept = np.flatnonzero(weight)
            X, target, weight = take_rows(X, kept), target[kept], weight[kept]
        self.estimator, self.X = final_step(model, X)
        stratum, ties = strata_and_ties(self.estimator, self.X)
        self.stratified = stratum is not None
        self.risk_sets = target.risk_sets(weight, stratum, ties)

    def risk(self) -> Array:
        return read_risk(self.estimator.predict(self.X), "The prediction")[self.risk_sets.order]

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

    def refuse_entry(self, name: str) -> None:
        if self.risk_sets.entry is not None and self.risk_sets.entry.any():
            raise InputError(
                f"{name} weights by censoring alone, and does not cover y with entry times. Use "
                "concordance_scorer or partial_likelihood_scorer."
            )


def read_risk(risk: Any, name: str) -> Array:
    column = read_column(risk, name)
    if column.labels is not None:
        raise InputError(f"{name} must be numbers.")
    return column.values.astype(float)
