"""The private classes that a pickled model may hold, by the names under which they are stored."""

from typing import TypeVar

T = TypeVar("T", bound=type)
STORED: dict[str, type] = {}


def stored(kind: T) -> T:
    """Store a dataclass as its name and fields, both of which are then part of the format."""
    STORED[kind.__name__] = kind
    return kind
