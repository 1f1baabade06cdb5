"""Any survival estimator's predictions for some rows, beside those rows' outcomes."""

from typing import Any

import numpy as np

from .._config import require_memory
from .._core.linalg import blocks
from .._core.times import reach
from .._data.columns import read_column
from .._data.target import check_length, read_target, read_weights
from .._fitted import final_step
from .._models.base import SurvivalModel
from .._typing import Array
from ..exceptions import InputError, InputTypeError


class HeldOut:
    """The rows of positive weight, in the order of ``risk_sets``, which has the model's strata."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self.estimator, self._X = final_step(model, X)
        target = read_target(y)
        weight = read_weights(sample_weight, len(target))
        kept = np.arange(len(target)) if weight is None else np.flatnonzero(weight)
        stratum, ties, self._n = None, "breslow", len(target)
        if isinstance(own := self.estimator, SurvivalModel):
            table = own._read(self._X)
            check_length("X", table.shape[0], len(target))
            stratum = own._encoding.stratum(table, kept, fitted_only=False)
            ties = own._options.get("ties", ties)
        self.stratified = stratum is not None
        self.risk_sets = target[kept].risk_sets(
            None if weight is None else weight[kept], stratum, ties
        )
        self._rows = kept[self.risk_sets.order]

    def risk(self) -> Array:
        return self._sorted(read_risk(self.estimator.predict(self._X), "The prediction"))

    def survival(self, times: Array) -> Array:
        """A row per row and a column per time; 1 before a curve starts, and held after its end."""
        estimator = self.estimator
        if isinstance(estimator, SurvivalModel):
            return self._sorted(estimator.predict_survival_function(self._X, times=times))
        if not hasattr(estimator, "predict_survival_function"):
            raise InputTypeError(
                f"This needs survival curves, but {type(estimator).__name__} has no "
                "predict_survival_function."
            )
        require_memory(self._n * len(times), "These predictions", "Ask for fewer with times=")
        values = np.empty((self._n, len(times)))
        # In blocks, as each of scikit-survival's curves has its own copy of every step.
        for rows in blocks(self._n, 1, 1000):
            part = self._X.iloc[rows] if hasattr(self._X, "iloc") else self._X[rows]
            for row, curve in enumerate(estimator.predict_survival_function(part), rows.start):
                step = np.searchsorted(curve.x, reach(times), side="right") - 1
                values[row] = np.where(step < 0, 1.0, curve.a * curve.y[step] + curve.b)
        return self._sorted(values)

    def refuse_entry(self, name: str) -> None:
        if self.risk_sets.entry is not None and self.risk_sets.entry.any():
            raise InputError(
                f"{name} weights by censoring alone, and does not cover y with entry times. Use "
                "concordance_scorer or partial_likelihood_scorer."
            )

    def _sorted(self, values: Array) -> Array:
        check_length("X", len(values), self._n)
        return values[self._rows]


def read_risk(risk: Any, name: str) -> Array:
    column = read_column(risk, name)
    if column.labels is not None:
        raise InputError(f"{name} must be numbers.")
    return column.values.astype(float)
