"""Results that are costly and seldom wanted."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")


class Deferred:
    """A proxy for a value, which is computed when it is first read: by attribute, or as an array.

    Until then it keeps the inputs of the computation alive. A pickle or a copy holds only the
    value.
    """

    def __init__(self, make: Callable[[], Any], known: dict[str, Any]) -> None:
        self.__dict__.update(known, _state=(make, None))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(resolved(self), name)

    def __getitem__(self, key: Any) -> Any:
        return cast(Any, resolved(self))[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(resolved(self), dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return next, (iter([resolved(self)]),)


def deferred(make: Callable[[], T], **known: Any) -> T:
    """Put off calling ``make``. The ``known`` attributes can be read without calling it."""
    return cast(T, Deferred(make, known))


def resolved(value: T) -> T:
    """The value itself, whether or not it was deferred."""
    if not isinstance(value, Deferred):
        return value
    make, made = value._state
    if make is not None:
        with np.errstate(all="ignore"):  # as during the fit, which has already warned
            made = make()
        value.__dict__["_state"] = None, made
    return cast(T, made)
