"""Looking through pipelines, searches and other wrappers."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted


def final_step(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator whose predictions a wrapper hands on, and the ``X`` that it receives."""
    while True:
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif isinstance(model, Pipeline):
            for _, step in model.steps[:-1]:
                X = X if X is None or step is None or step == "passthrough" else step.transform(X)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif type(model).__module__ == "sksurv.metrics" and hasattr(model, "estimator_"):
            model = model.estimator_
        elif all(hasattr(model, name) for name in ("get_support", "estimator", "predict")):  # RFE
            check_is_fitted(model)
            model, X = model.estimator_, None if X is None else model.transform(X)
        elif hasattr(model, "final_estimator_"):
            model, X = model.final_estimator_, None if X is None else _stacked(model, X)
        else:
            return model, X


def predicts_time(model: Any) -> bool:
    """Whether a higher prediction means a later event, as for scikit-survival's regressions."""
    estimator = final_step(model)[0]
    if type(estimator).__module__.startswith("sklearn.ensemble"):  # an average of its members
        return all(map(predicts_time, getattr(estimator, "estimators_", [None])))
    return not getattr(estimator, "_predict_risk_score", True)


def _stacked(stack: Any, X: Any) -> Any:
    if hasattr(stack, "transform"):
        return stack.transform(X)
    return np.column_stack(
        [
            base.predict_proba(X)
            if stack.probabilities and hasattr(base, "predict_proba")
            else base.predict(X)
            for base in stack.estimators_
        ]
    )
