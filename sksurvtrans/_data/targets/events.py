"""Which code marks an event, and names and words that suggest the opposite."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from ..._base.checks import listing, warn
from ..._base.typing import Array
from ...exceptions import AssumptionWarning, InputError
from ..columns import Column
from ..text import category_key, check_spelling, folded, unified

_NO_EVENT = re.compile(r"censor|\bcens\b|cnsr|alive|\bliving\b|surviv(ed|ing|or)|free( flag)?$")
_EVENT = re.compile(r"dead|death|died|decease|event|fail|relaps|recur|progress|expired")
_NEGATION = re.compile(r"\b(no|not|non|never|without)\b|\b(un|non|not)(cens|alive|surviv)")
_ANSWERS = dict.fromkeys(["yes", "y", "true", "1"], True) | dict.fromkeys(
    ["no", "n", "false", "0", "none"], False
)


def is_binary(column: Column) -> bool:
    if column.values.dtype == bool:
        return True
    values = column.values if column.labels is None else np.array(column.labels, dtype=object)
    return bool(((values == 0) | (values == 1)).all())


def read_events(column: Column, event_value: Any, name: Any) -> Array:
    """Whether each row has an event. ``name`` is the name of the user's column, if any."""
    if event_value is None and column.labels is None and is_binary(column):
        return column.values.astype(bool)
    column = unified(column)
    if event_value is None and not is_binary(column):
        labels = column.factorize()[1]
        message = (
            f"{column.title} must be boolean or 0/1, but holds {listing(labels)}. Name the code "
            f"of an event, as in make_target(time=..., event=..., {_proposal(labels, name)}"
        )
        if len(labels) > 2:
            message += " For several kinds of event, use make_competing_target."
        raise InputError(message)
    code = 1 if event_value is None else event_value
    return has_code(column, code, "event_value", required=event_value is not None)


def read_event_field(column: Column, build: str) -> Array:
    """The field ``event`` of a target with causes or states. ``build`` says how to build one."""
    if not is_binary(column):
        raise InputError(f"The field 'event' of y must be boolean or 0/1. {build}")
    return read_events(column, None, "event")


def has_code(column: Column, code: Any, option: str, required: bool) -> Array:
    """The rows of a `unified` column that hold a code, which must occur if ``required``."""
    check_spelling(column)
    codes, labels = column.factorize()
    if isinstance(code, str):
        twins = [label for label in labels if folded(str(label)) == folded(code)]
        if len(twins) > 1:
            raise InputError(f"{column.title} spells {code!r} in several ways: {listing(twins)}.")
    found = np.array(
        [not np.ndim(code) and category_key(label) == category_key(code) for label in labels],
        dtype=bool,
    )
    if required and not found.any():
        seen = listing(labels) or "none, as there are no rows"
        raise InputError(f"{option}={code!r} is not among the codes found: {seen}.")
    return found[codes]


def warn_of_censoring_flag(name: Any) -> None:
    if means_event(str(name)) is False:
        warn(
            f"{name!r} is read as 1 or true for an event, though its name suggests the opposite. "
            "Say which is meant with sksurvtrans.make_target(time=..., event=..., "
            "event_value=...): 0 if it marks the censored rows, 1 if it marks the events.",
            AssumptionWarning,
        )


@lru_cache(maxsize=256)
def means_event(text: str) -> bool | None:
    """Whether a name or a code speaks of an event or of its absence; None if unclear."""
    words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)).lower()
    absent, present = _NO_EVENT.search(words), _EVENT.search(words)
    if absent and present and absent[0].startswith(("alive", "living")):
        return None  # "dead_or_alive", or "alive with relapse"
    if not (absent or present):
        return None
    return bool(absent) == bool(_NEGATION.search(words))


def _proposal(labels: list[Any], name: Any) -> str:
    """The end of the hint about ``event_value``.

    Users would copy a wrong guess, so a code is proposed only if its wording says that it is an
    event.
    """
    flag = means_event(str(name)) is False
    meanings = []
    for label in labels:
        answer = _ANSWERS.get(label.lower()) if isinstance(label, str) else None
        meanings.append(means_event(str(label)) if answer is None else answer != flag)
    if len(labels) == 2 and meanings.count(False) == 1 and None in meanings:
        meanings = [meaning is None for meaning in meanings]
    if meanings.count(True) == 1:
        return f"event_value={labels[meanings.index(True)]!r})."
    if labels == [1, 2] and not flag:
        return "event_value=...). R's survival package takes 2 as the event."
    return "event_value=...)."
