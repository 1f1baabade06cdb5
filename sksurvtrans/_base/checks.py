"""Checks of options, and helpers that word messages and issue warnings."""

import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError

_PACKAGE = str(Path(__file__).parent.parent)
_subject = ContextVar("subject", default="")


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside this package."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(_subject.get() + message, category, stacklevel=depth)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Start this package's warnings and input errors with the part of a model that they concern."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise
    finally:
        _subject.reset(token)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values for a message."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices, 12)}; got {value!r}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_number(name: str, value: Any, low: float = -math.inf, *, strict: bool = False) -> float:
    """Require a finite number of at least ``low``, or above it if ``strict``."""
    if not (
        is_number(value) and math.isfinite(value) and (value > low if strict else value >= low)
    ):
        bound = "" if low == -math.inf else f" {'above' if strict else 'of at least'} {low:g}"
        raise InputError(f"{name} must be a finite number{bound}; got {value!r}.")
    return float(value)


def check_integer(name: str, value: Any, low: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise InputError(f"{name} must be an integer of at least {low}; got {value!r}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < 1):
        raise InputError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)
