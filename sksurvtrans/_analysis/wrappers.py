"""Looking through pipelines, searches and other wrappers."""

from typing import Any

from sklearn.pipeline import Pipeline


def final_step(model: Any, X: Any = None) -> tuple[Any, Any]:
    """The estimator inside searches, pipelines and score wrappers, and the ``X`` it receives."""
    while True:
        if isinstance(model, Pipeline):
            if X is not None and len(model) > 1:
                for _, step in model.steps[:-1]:
                    X = X if step is None or step == "passthrough" else step.transform(X)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        elif type(model).__module__ == "sksurv.metrics" and hasattr(model, "estimator_"):
            model = model.estimator_
        else:
            return model, X
