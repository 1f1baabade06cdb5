"""Looking through pipelines, searches and other wrappers."""

import re
from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted


def final_step(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator whose predictions a wrapper hands on, and the ``X`` that it receives."""
    transformers, estimator = _route(model)
    if X is not None:
        for transformer in transformers:
            X = transformer.transform(X)
    return estimator, X


def column_namer(model: Any) -> Callable[[str], str]:
    """What puts a wrapper's feature names into labels, in place of ``x0``, ``x1`` and so on.

    A transformer hands on an array, so the fit itself knows its columns only by position. Labels
    stay as they are if the fit has names of its own, or if a step does not give any.
    """
    (transformers, estimator), names = _route(model), None
    if hasattr(estimator, "feature_names_in_"):
        return str
    try:
        for transformer in transformers:
            names = transformer.get_feature_names_out(names)
    except (AttributeError, ValueError):
        return str
    if names is None or len(names) != estimator.n_features_in_:
        return str
    by_position = {f"x{j}": str(name) for j, name in enumerate(names)}
    return partial(re.sub, r"(?<![=\w])x\d+\b", lambda found: by_position.get(found[0], found[0]))


def ending_in(model: Any, estimator: Any) -> Any:
    """Copies of what leads up to a fitted wrapper's `final_step`, and then another estimator.

    A wrapper that hands ``X`` on as it is, such as a search, is left out.
    """
    if (inner := _delegate(model)) is not None:
        return ending_in(inner, estimator)
    if isinstance(model, Pipeline):
        *earlier, (name, last) = model.steps
        steps = [*deepcopy(earlier), (name, ending_in(last, estimator))]
        return copy(model).set_params(steps=steps)
    if _selects(model):
        return make_pipeline(deepcopy(model), ending_in(model.estimator_, estimator))
    if hasattr(model, "final_estimator_"):
        stack = deepcopy(model)
        stack.final_estimator_ = ending_in(model.final_estimator_, estimator)
        option = "meta_estimator" if hasattr(model, "meta_estimator") else "final_estimator"
        return stack.set_params(**{option: stack.final_estimator_})
    return estimator


def predicts_time(model: Any) -> bool:
    """Whether a higher prediction means a later event, as for scikit-survival's regressions."""
    estimator = final_step(model)[0]
    if type(estimator).__module__.startswith("sklearn.ensemble"):  # an average of its members
        return all(map(predicts_time, getattr(estimator, "estimators_", [None])))
    return not getattr(estimator, "_predict_risk_score", True)


def _route(model: Any) -> tuple[list[Any], Any]:
    """The transformers that ``X`` passes through in a wrapper, and the estimator at their end."""
    transformers: list[Any] = []
    while True:
        if (inner := _delegate(model)) is not None:
            model = inner
        elif isinstance(model, Pipeline):
            transformers += [
                step for _, step in model.steps[:-1] if step not in (None, "passthrough")
            ]
            model = model[-1]
        elif _selects(model):
            check_is_fitted(model)
            transformers.append(model)
            model = model.estimator_
        elif hasattr(model, "final_estimator_"):
            transformers.append(SimpleNamespace(transform=partial(_stacked, model)))
            model = model.final_estimator_
        else:
            return transformers, model


def _delegate(model: Any) -> Any:
    """The model inside a wrapper that hands ``X`` on as it is; None for any other."""
    if isinstance(model, FrozenEstimator):
        return model.estimator
    if type(model).__module__ == "sksurv.metrics":  # its wrappers change only the score
        return getattr(model, "estimator_", None)
    return getattr(model, "best_estimator_", None)


def _selects(model: Any) -> bool:
    """As RFE does, before it predicts."""
    return all(hasattr(model, name) for name in ("get_support", "estimator", "predict"))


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
