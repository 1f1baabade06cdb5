"""The named fields of ``y``, and the kind of target that they make."""

from typing import Any

import numpy as np

from ..._base.typing import Array
from ...exceptions import InputError
from ..columns import frame_columns

BUILD_SINGLE = "Build it with sksurvtrans.make_target(time=..., event=...)."
_REFUSALS = {
    "intervals": "y is interval-censored or grouped, which this does not cover. Fit "
    "TransformationModel(method='npmle'), where r=0 is proportional hazards; score it with "
    "concordance_scorer or partial_likelihood_scorer; or describe y with kaplan_meier.",
    "states": "y has moves between states, which this does not cover. Describe it with "
    "nonparametric.state_probabilities, or fit MultiState.",
    "causes": "y has competing causes, but this takes one kind of event. For the risk of a cause, "
    "use nonparametric.cumulative_incidence and gray_test, or fit CauseSpecific or FineGray. For "
    "the hazard of one cause, pass make_target(time=y['time'], event=y['cause'] == ...); for the "
    "first event of any, event=y['event'].",
}


def structured(**fields: Array | None) -> Array:
    """A structured array of the fields that are not None."""
    present = {name: values for name, values in fields.items() if values is not None}
    n_rows = len(next(iter(present.values())))
    y = np.empty(n_rows, [(name, values.dtype) for name, values in present.items()])
    for name, values in present.items():
        y[name] = values
    return y


def named_fields(y: Any) -> dict[Any, Any]:
    """The fields of a structured array or the columns of a frame; none for anything else.

    The field ``subject`` is left out, as `Target.with_subjects_of` reads it for every kind of y.
    """
    fields = _all_fields(y)
    fields.pop("subject", None)
    return fields


def subject_field(y: Any) -> Any:
    """The field or column ``subject`` of a target, or None."""
    return _all_fields(y).get("subject")


def _all_fields(y: Any) -> dict[Any, Any]:
    if isinstance(y, np.ndarray):
        return {name: y[name] for name in y.dtype.names or ()}
    columns = frame_columns(y) or []
    if len(dict(columns)) < len(columns):
        raise InputError(f"y has two columns of one name. {BUILD_SINGLE}")
    return dict(columns)


def require_fields(
    y: Any, contents: str, build: str, *, covered: tuple[str, ...]
) -> dict[Any, Any]:
    """The `named_fields`, for a reader that takes single events and the ``covered`` kinds.

    For the messages, ``contents`` says what it expects beside the times, and ``build`` is a
    sentence on how to build that.
    """
    if y is None:
        raise InputError(f"This requires y to be passed, but the target y is None. {build}")
    if not (fields := named_fields(y)):
        raise InputError(f"y must be a structured array of {contents} and times. {build}")
    if (kind := _kind(fields)) in _REFUSALS and kind not in covered:
        raise InputError(_REFUSALS[kind])
    return fields


def _kind(fields: dict[Any, Any]) -> str:
    if fields.keys() - {"entry"} == {"lower", "upper"}:
        return "intervals"
    if {"time", "state", "to"} <= fields.keys():
        return "states"
    return "causes" if {"event", "time", "cause"} <= fields.keys() else "events"


def is_interval(y: Any) -> bool:
    """Whether ``y`` is from `make_interval_target`, or a frame of its fields."""
    return _kind(named_fields(y)) == "intervals"


def is_competing(y: Any) -> bool:
    """Whether ``y`` is from `make_competing_target`, or a frame of its fields."""
    return _kind(named_fields(y)) == "causes"


def is_multistate(y: Any) -> bool:
    """Whether ``y`` is from `make_multistate_target`, or a frame of its fields."""
    return _kind(named_fields(y)) == "states"
