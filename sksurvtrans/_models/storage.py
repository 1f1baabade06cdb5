"""The pickled form of an estimator: arrays, builtins and a format number.

Private classes are stored as dicts of their fields, so they may move or be renamed. A change
to those fields, or to the meaning of a private attribute, needs a new format number and a step
in `restore_state` that upgrades the older ones.
"""

from dataclasses import fields
from typing import Any

from ..exceptions import InputError

FORMAT = 1


def plain_state(attributes: dict[str, Any], parts: dict[str, type]) -> dict[str, Any]:
    state: dict[str, Any] = dict(attributes, _format=FORMAT)
    for name in parts.keys() & state.keys():
        if (part := state[name]) is not None:
            state[name] = {field.name: getattr(part, field.name) for field in fields(part)}
    return state


def restore_state(state: dict[str, Any], parts: dict[str, type]) -> dict[str, Any]:
    attributes = dict(state)
    if (found := attributes.pop("_format", None)) != FORMAT:
        raise InputError(
            f"This model was stored in format {found}, but this release of sksurvtrans reads "
            f"format {FORMAT}. Upgrade sksurvtrans."
        )
    for name in parts.keys() & attributes.keys():
        if attributes[name] is not None:
            attributes[name] = parts[name](**attributes[name])
    return attributes
