"""Taking a model of competing risks apart."""

from typing import Any

from .._data.competing import read_competing_target
from .._data.subdistribution import single_cause
from .._models.competing.cause_specific import CauseSpecific, models_of
from .wrappers import final_step


def is_cause_specific(model: Any) -> bool:
    return isinstance(final_step(model)[0], CauseSpecific)


def by_cause(model: Any, X: Any, y: Any) -> dict[Any, tuple[Any, Any, Any]]:
    """For each cause of a CauseSpecific, its model with that model's ``X`` and ``y``."""
    estimator, X = final_step(model, X)
    models, target = models_of(estimator), read_competing_target(y)
    return {cause: (own, X, single_cause(target, cause)) for cause, own in models.items()}
