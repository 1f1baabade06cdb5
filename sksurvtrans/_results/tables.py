"""How a table reads in a terminal and a notebook."""

from collections.abc import Sequence
from typing import ClassVar

import pandas as pd

from .layout import Layout, wrapped
from .markup import Markup, as_plain_html, tag

_QUIET = "margin: 0.2em 0; max-width: 100ch"


class Table(pd.DataFrame):
    """A pandas DataFrame that prints every column within 100 characters, to four digits, with
    blanks for missing values and names kept as text.

    What is derived from it is a plain DataFrame, of which its caption might be untrue.
    """

    _metadata: ClassVar[list[str]] = ["_caption"]
    _caption: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())

    def __repr__(self) -> str:
        heading = [line for text in self._caption[0] for line in wrapped(text)]
        notes = [line for text in self._caption[1] for line in wrapped(text)]
        parts = heading, self._layout().lines(), notes
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _repr_html_(self) -> str:
        heading, notes = self._caption
        parts = [*(tag("b", title) for title in heading[:1]), *heading[1:]]
        above = [tag("p", text, style=_QUIET) for text in parts]
        below = [tag("p", text, style=_QUIET) for text in notes]
        return as_plain_html(Markup.of(*above, self._layout().html(), *below))

    def _layout(self) -> Layout:
        return Layout.of(self, pd.get_option("display.max_rows"))


def captioned(table: pd.DataFrame, heading: Sequence[str], notes: Sequence[str] = ()) -> Table:
    """The same data, shown between a heading and notes. Each is a line; empty ones are dropped."""
    result = Table(table)
    result.attrs = table.attrs
    result._caption = tuple(filter(None, heading)), tuple(filter(None, notes))
    return result


def caption_of(table: pd.DataFrame) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The heading and the notes."""
    return table._caption if isinstance(table, Table) else ((), ())
