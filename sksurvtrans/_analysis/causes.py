"""Taking apart a model that has a hazard for each cause or for each transition."""

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .._base.checks import listing
from .._base.typing import Array
from .._data.arguments import check_length
from .._data.columns import frame_columns, read_with_gaps
from .._data.subdistribution import single_cause
from .._data.table import count_rows, take_rows
from .._data.targets.competing import read_competing_target
from .._data.targets.fields import structured
from .._data.targets.multistate import MultiStateTarget, locate_state, read_multistate_target
from .._data.text import check_categories
from ..exceptions import InputError
from .wrappers import final_step


class Submodel(NamedTuple):
    """The model of one cause or transition, with its own data.

    ``rows`` are the positions of those among the caller's ``n_given`` rows.
    """

    title: str
    model: Any
    X: Any
    y: Array
    rows: Array
    n_given: int

    def take(self, values: Any) -> Any:
        """The same rows of an argument with a value for each row, such as the weights."""
        if values is None or len(self.rows) == self.n_given:
            return values
        check_length("sample_weight or cluster", len(values), self.n_given)
        return values.iloc[self.rows] if hasattr(values, "iloc") else np.asarray(values)[self.rows]


def is_cause_specific(model: Any) -> bool:
    """Whether it ends in a fit that has a model for each cause."""
    estimator = final_step(model)[0]
    return hasattr(estimator, "causes_") and hasattr(estimator, "estimators_")


def is_multistate_model(model: Any) -> bool:
    """Whether it ends in a fit that has a model for each transition."""
    estimator = final_step(model)[0]
    return hasattr(estimator, "states_") and hasattr(estimator, "estimators_")


def has_submodels(model: Any) -> bool:
    return is_cause_specific(model) or is_multistate_model(model)


def submodel_kind(model: Any) -> str:
    return "transition" if is_multistate_model(model) else "cause"


def title_of(label: Any) -> str:
    """How a message names a cause, or a transition, whose label is a pair of states."""
    if isinstance(label, tuple):
        return f"Transition {listing(label[:1])} to {listing(label[1:])}"
    return f"Cause {label!r}"


def models_of(estimator: Any) -> dict[Any, Any]:
    """The fitted model of each cause or transition."""
    if is_multistate_model(estimator):
        return dict(estimator.estimators_)
    if not is_cause_specific(estimator):
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")
    return dict(zip(estimator.causes_.tolist(), estimator.estimators_, strict=True))


def submodels(model: Any, X: Any, y: Any) -> dict[Any, Submodel]:
    """Each model of a CauseSpecific or a MultiState, with its part of ``X`` and ``y``.

    A transition that had to be fitted without the columns is left out.
    """
    estimator, X = final_step(model, X)
    models = models_of(estimator)
    if is_cause_specific(estimator):
        return split_by_cause(models, X, read_competing_target(y))
    models = {label: each for label, each in models.items() if label not in estimator._no_columns}
    return split_by_transition(models, X, read_multistate_target(y))


def split_by_cause(models: dict[Any, Any], X: Any, target: Any) -> dict[Any, Submodel]:
    """Every cause has all the rows, with the other causes as censorings."""
    rows = np.arange(len(target))
    return {
        cause: Submodel(title_of(cause), model, X, single_cause(target, cause), rows, len(rows))
        for cause, model in models.items()
    }


def split_by_transition(
    models: dict[Any, Any], X: Any, target: MultiStateTarget
) -> dict[Any, Submodel]:
    """A transition has the rows in its first state, with the other moves as censorings."""
    check_length("X", count_rows(X), len(target))
    parts = {}
    for label, model in models.items():
        rows, move = target.only(*(locate_state(state, target.states) for state in label))
        y = structured(event=move.event, time=move.time, entry=move.entry, subject=move.subject)
        parts[label] = Submodel(title_of(label), model, _rows_of(X, rows), y, rows, len(target))
    return parts


def _rows_of(X: Any, rows: Array) -> Any:
    """Some rows, in which a text column declares any levels that only the other rows have.

    Nobody of a rare level may have reached a state, and yet such a row must get a prediction.
    """
    part = take_rows(X, rows)
    for name, values in frame_columns(X) or ():
        try:
            column = read_with_gaps(values, str(name))
            if column.labels is None or column.ordered_labels:
                continue
            check_categories(column)
        except InputError:  # whether that matters is for the transition's model to say
            continue
        if np.bincount(column.values[rows], minlength=len(column.labels)).all():
            continue
        if isinstance(part, pd.DataFrame):
            part = part.astype({name: pd.CategoricalDtype(column.labels)})
        elif (frame := nw.from_native(part)).implementation.is_polars():
            declared = nw.col(name).cast(nw.String).cast(nw.Enum(column.labels))
            part = frame.with_columns(declared).to_native()
    return part
