"""Catching the warnings of one thread, which ``warnings.catch_warnings`` cannot do alone."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

_thread = threading.local()
_lock = threading.Lock()
_users: list[ExitStack] = []  # an entry per user; the first restores the filters


class _WhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_thread, "caught", None) is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """In a filter, it matches every warning of a thread that records, and none of any other."""


@contextmanager
def recorded_warnings() -> Iterator[set[type[Warning]]]:
    """Collect the kinds of this thread's warnings, in place of showing or raising them."""
    outer = getattr(_thread, "caught", None)
    with _lock:
        _users.append(stack := ExitStack())
        if len(_users) == 1:
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = partial(_show, warnings.showwarning)
        warnings.simplefilter("always", _Recorded)
    _thread.caught = set()
    try:
        yield _thread.caught
    finally:
        _thread.caught = outer
        with _lock:
            _users.pop().close()


def _show(usual: Any, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
    if (caught := getattr(_thread, "caught", None)) is None:
        usual(message, category, *place, **more)
    else:
        caught.add(category)
