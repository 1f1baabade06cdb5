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
        return _catcher(category) is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """In a filter, it matches what the warning's own thread is recording, and nothing else."""


@contextmanager
def recorded_warnings(kind: type[Warning] = Warning) -> Iterator[set[type[Warning]]]:
    """Collect the classes of this thread's warnings of a kind, and neither show nor raise them."""
    outer = getattr(_thread, "catchers", ())
    caught: set[type[Warning]] = set()
    with _lock:
        _users.append(stack := ExitStack())
        if len(_users) == 1:
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = partial(_show, warnings.showwarning)
        warnings.simplefilter("always", _Recorded)
    _thread.catchers = ((kind, caught), *outer)
    try:
        yield caught
    finally:
        _thread.catchers = outer
        with _lock:
            _users.pop().close()


def _catcher(category: type) -> set[type[Warning]] | None:
    catchers = getattr(_thread, "catchers", ())
    return next((caught for kind, caught in catchers if issubclass(category, kind)), None)


def _show(usual: Any, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
    if (caught := _catcher(category)) is None:
        usual(message, category, *place, **more)
    else:
        caught.add(category)
