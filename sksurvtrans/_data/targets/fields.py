"""The named fields of ``y``, and the kind of target that they make."""

from typing import Any

import numpy as np

from ..._base.typing import Array
from ...exceptions import InputError
from ..columns import frame_columns

_BUILD = "Build it with sksurvtrans.make_target(time=..., event=...)."
_ENDS = (
    "Fit TransformationModel(method='npmle'), where r=0 is proportional hazards; score it with "
    "concordance_scorer or partial_likelihood_scorer; or describe y with kaplan_meier."
)


def structured(**fields: Array | None) -> Array:
    present = {name: values for name, values in fields.items() if values is not None}
    y = np.empty(
        len(next(iter(present.values()))),
        [(name, values.dtype) for name, values in present.items()],
    )
    for name, values in present.items():
        y[name] = values
    return y


def named_fields(y: Any) -> dict[Any, Any] | None:
    """The fields of a structured array or the columns of a frame; None for anything else.

    The field ``subject`` is left out, as `Target.with_subjects_of` reads it for every kind of y.
    """
    names = y.dtype.names if isinstance(y, np.ndarray) else None
    fields = [(name, y[name]) for name in names] if names else frame_columns(y)
    if fields is not None and len(dict(fields)) < len(fields):
        raise InputError(f"y has two columns of one name. {_BUILD}")
    return (
        None if fields is None else {name: values for name, values in fields if name != "subject"}
    )


def is_interval(y: Any) -> bool:
    """Whether ``y`` is from `make_interval_target`, or a frame of its fields."""
    return _has_ends(named_fields(y) or {})


def refuse_intervals(fields: dict[Any, Any]) -> None:
    if _has_ends(fields):
        raise InputError(f"y is interval-censored or grouped, which this does not cover. {_ENDS}")


def _has_ends(fields: dict[Any, Any]) -> bool:
    return fields.keys() - {"entry"} == {"lower", "upper"}


def is_competing(y: Any) -> bool:
    """Whether ``y`` is from `make_competing_target`, or a frame of its fields."""
    return {"event", "time", "cause"} <= (named_fields(y) or {}).keys()


def is_multistate(y: Any) -> bool:
    """Whether ``y`` is from `make_multistate_target`, or a frame of its fields."""
    return {"time", "state", "to"} <= (named_fields(y) or {}).keys()


def subject_field(y: Any) -> Any:
    """The field or column ``subject`` of a target, or None."""
    names = y.dtype.names if isinstance(y, np.ndarray) else None
    if names:
        return y["subject"] if "subject" in names else None
    return dict(frame_columns(y) or ()).get("subject")
