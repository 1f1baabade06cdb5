"""The reader's words for columns, categories and time, from ``labels=`` and ``time_unit=``."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .._base.checks import listing
from ..exceptions import InputError, InputTypeError


def group_keys(column: str | None, categories: Iterable[Any]) -> list[str]:
    """The keys that ``labels`` can have for a column of groups; none if there is no such column."""
    return [] if column is None else [column, *(f"{column}={label}" for label in categories)]


@dataclass(frozen=True)
class Wording:
    """Every method returns plain text, which a figure or a page must still escape.

    The keys of ``labels`` are names as the tables have them: a column (``"horTh"``), a category
    (``"horTh=yes"``), a cause or a state. ``named`` first puts a pipeline's feature names in the
    place of ``x0``, ``x1`` and so on.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    named: Callable[[str], str] = str

    @classmethod
    def read(
        cls,
        labels: Any = None,
        time_unit: Any = None,
        names: Iterable[Any] = (),
        named: Callable[[str], str] = str,
    ) -> "Wording":
        """Check a caller's options. ``names`` are all that could be labelled.

        One dict can serve every figure of an analysis, so it may hold other keys as well. It is
        refused if it would change nothing.
        """
        if time_unit is not None and not (isinstance(time_unit, str) and time_unit.strip()):
            raise InputTypeError(f"time_unit must be a word such as 'days'; got {time_unit!r}.")
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
            raise InputTypeError(
                "labels must be a dict from names to text, such as {'horTh': 'Hormone therapy', "
                f"'horTh=yes': 'Tamoxifen'}}; got {labels!r}."
            )
        given = {str(key): words for key, words in labels.items()}
        known = list(dict.fromkeys(named(str(name)) for name in names))
        if given and not given.keys() & set(known):
            raise InputError(
                f"labels has the keys {listing(given)}, and none of them is shown here. The names "
                f"that can be labelled are: {listing(known, 12) or 'none'}."
            )
        return cls(given, time_unit, named)

    def name(self, name: Any) -> str:
        """The words for a column, a cause or a state."""
        key = self.named(str(name))
        return self.labels.get(key, key)

    def category(self, column: Any, category: Any) -> str:
        """The words for one category of a column, without the column's."""
        return self.labels.get(f"{self.named(str(column))}={category}", str(category))

    def cause(self, cause: Any) -> str:
        """A cause that has only a number is called "cause 2"."""
        return self.labels.get(str(cause), cause if isinstance(cause, str) else f"cause {cause}")

    def term(self, term: str) -> str:
        """The words for a row of a table, such as ``grade=II`` or ``age:arm``, name by name."""
        words = dict(self.labels)
        for key, label in self.labels.items():
            column, is_category, _ = key.partition("=")
            if is_category:
                words[key] = f"{self.labels.get(column, column)}={label}"
        if not words:
            return self.named(term)
        keys = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        pattern = rf"(?<![^:(])(?:{keys})(?![^:)=\[,])"
        return re.sub(pattern, lambda found: words[found[0]], self.named(term))

    @property
    def time_axis(self) -> str:
        return "Time" if self.time_unit is None else f"Time ({self.time_unit})"

    def time(self, value: float) -> str:
        """A point in time: "time 365", or "365 days"."""
        return f"time {value:,.10g}" if self.time_unit is None else self.duration(value)

    def duration(self, value: float) -> str:
        """A length of time: "365", or "365 days". One of a plural unit is "1 year"."""
        unit = self.time_unit or ""
        if value == 1 and re.fullmatch(r"(second|minute|hour|day|week|month|year)s", unit):
            unit = unit[:-1]
        return f"{value:,.10g} {unit}".strip()
