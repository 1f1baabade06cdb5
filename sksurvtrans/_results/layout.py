"""A frame as cells of text, folded so that no column is hidden and no line is too long."""

import re
import textwrap
from dataclasses import dataclass, replace
from itertools import groupby, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .markup import Markup, tag

WIDTH = 100
_LABELS = 44  # the most that the rows' labels may take
_PROSE = 30  # wider text goes under its row, if the table would not fit otherwise
_GAP = "  "
_LEFT = "text-align: left"


def cell(value: Any) -> str:
    """A value on one line. A number has four digits, and keeps all those before its point."""
    if not isinstance(value, float | np.floating):
        return re.sub(r"\s*[\n\r\t]\s*", " ", str(value))
    value = float(value)
    if 999.95 <= abs(value) < 1e7:
        return f"{value:.0f}"
    short = f"{value + 0.0:.4g}"
    return short if abs(float(short) - value) <= 1e-12 * abs(value) else f"{value:#.4g}"


def pvalue_text(pvalue: float) -> str:
    """As journals ask for it."""
    if np.isnan(pvalue):
        return ""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.{3 if round(pvalue, 3) < 0.1 else 2}f}"


def p_is(pvalue: float) -> str:
    return f"p = {pvalue_text(pvalue)}".replace("= <", "< ")


def wrapped(text: str, width: int = WIDTH, first: str = "", later: str = "  ") -> list[str]:
    lines = textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
    return lines or [""]


@dataclass(frozen=True)
class TableColumn:
    name: str
    cells: list[str]
    numeric: bool = False
    most: int = WIDTH - _LABELS - len(_GAP)

    @classmethod
    def of(cls, name: Any, values: pd.Series) -> "TableColumn":
        cells = ["" if absent else cell(v) for v, absent in zip(values, values.isna(), strict=True)]
        parts = name if isinstance(name, tuple) else [name]
        return cls(" ".join(map(_label, parts)), cells, values.dtype.kind in "iuf")

    @property
    def width(self) -> int:
        return min(max(map(len, [self.name, *self.aligned()])), self.most)

    def aligned(self) -> list[str]:
        """Numbers are padded so that their points line up."""
        if not self.numeric:
            return self.cells
        tails = [len(re.sub(r"^-?(\d+|inf)", "", text)) for text in self.cells]
        longest = max(tails, default=0)
        return [text + " " * (longest - tail) for text, tail in zip(self.cells, tails, strict=True)]

    def padded(self) -> list[list[str]]:
        """The lines of the name, and then of each cell."""
        width, pad = self.width, str.rjust if self.numeric else str.ljust
        return [
            [pad(line, width) for line in ([text] if len(text) <= width else wrapped(text, width))]
            for text in [self.name.center(width) if self.numeric else self.name, *self.aligned()]
        ]


@dataclass(frozen=True)
class Layout:
    """``blocks`` of columns stand one below another, each beside the ``labels``. The ``prose``
    goes under the rows of the first. Of a long frame's ``n_rows`` only the two ends are held."""

    labels: list[TableColumn]
    blocks: list[list[TableColumn]]
    prose: list[TableColumn]
    n_rows: int

    @classmethod
    def of(cls, frame: pd.DataFrame, most_rows: int | None = None, width: int = WIDTH) -> "Layout":
        n = len(frame)
        if most_rows and n > most_rows:
            frame = frame.iloc[np.r_[: (most_rows + 1) // 2, n - most_rows // 2 : n]]
        labels = _labels(frame.index, frame.columns.name)
        columns = [TableColumn.of(name, values) for name, values in frame.items()]
        room, prose = width - _width(labels), []
        if _width(columns) > room + len(_GAP):
            prose = [c for c in columns if not c.numeric and max(map(len, ["", *c.cells])) > _PROSE]
            columns = [c for c in columns if not any(c is other for other in prose)]
        return cls(labels, _folded(columns, room + len(_GAP)), prose, n)

    def lines(self) -> list[str]:
        lines: list[str] = []
        for k, block in enumerate(self.blocks):
            columns = self.labels + block
            texts, widths = [c.padded() for c in columns], [c.width for c in columns]
            if k:
                lines.append("")
            for row in [-1, *self._rows(k)]:
                for parts in zip_longest(*(text[row + 1] for text in texts), fillvalue=""):
                    lines.append(_GAP.join(map(str.ljust, parts, widths)).rstrip())
                for text in self._under(k, row):
                    lines += wrapped(text, first=" " * 5, later=" " * 7)
                lines += self._cut_after(row)
        return [*lines, "", self._remark] if self._remark else lines

    def html(self) -> Markup:
        tables = []
        for k, block in enumerate(self.blocks):
            columns, body = self.labels + block, []
            sides = [None if c.numeric else _LEFT for c in columns]
            kinds = ["th"] * len(self.labels) + ["td"] * len(block)
            for row in self._rows(k):
                cells = zip(kinds, columns, sides, strict=True)
                body.append(tag("tr", *(tag(n, c.cells[row], style=s) for n, c, s in cells)))
                for text in self._under(k, row) + self._cut_after(row):
                    wide = tag("td", text, colspan=len(columns) - 1, style=_LEFT)
                    body.append(tag("tr", tag("td"), wide, class_="under"))
            head = (tag("th", c.name, style=s) for c, s in zip(columns, sides, strict=True))
            parts = tag("thead", tag("tr", *head)), tag("tbody", *body)
            tables.append(tag("table", *parts, class_="dataframe", style="max-width: 120ch"))
        return Markup.of(*tables, tag("p", self._remark) if self._remark else "")

    @property
    def _held(self) -> int:
        return len(self.labels[0].cells)

    @property
    def _remark(self) -> str:
        if self._held < self.n_rows:
            return f"{self._held} of {self.n_rows:,} rows; pandas' display.max_rows sets how many."
        return "" if self.n_rows else "No rows."

    def _cut_after(self, row: int) -> list[str]:
        """The line that stands for a long frame's middle rows, if they follow this one."""
        return ["..."] if self._held < self.n_rows and row == (self._held - 1) // 2 else []

    def _rows(self, k: int) -> list[int]:
        """A later block leaves out the rows of which it says nothing."""
        keep = not k or len(self.labels) > 1 or self._held < self.n_rows
        return [i for i in range(self._held) if keep or any(c.cells[i] for c in self.blocks[k])]

    def _under(self, k: int, row: int) -> list[str]:
        shown = [] if k or row < 0 else self.prose
        return [f"{c.name}: {c.cells[row]}" for c in shown if c.cells[row]]


def _label(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float | np.floating) else cell(value)


def _labels(index: pd.Index, across: Any) -> list[TableColumn]:
    """A column for each level; an outer label shows only where it changes."""
    labels, same = [], np.ones(len(index), dtype=bool)
    for level, name in enumerate(index.names):
        values, last = index.get_level_values(level), level == index.nlevels - 1
        cells = np.array([_label(value) for value in values], dtype=object)
        same &= np.append(False, cells[1:] == cells[:-1])[: len(cells)] & (not last)
        names = [cell(part) for part in (name, across if last else None) if part is not None]
        cells[same] = ""
        labels.append(TableColumn(" \\ ".join(names), list(cells), values.dtype.kind in "iuf"))
    most = _LABELS
    while most > 3 and _width([replace(c, most=most) for c in labels]) > _LABELS + len(_GAP):
        most -= 1
    return [replace(c, most=most) for c in labels]


def _width(columns: list[TableColumn]) -> int:
    return sum(column.width + len(_GAP) for column in columns)


def _folded(columns: list[TableColumn], room: int) -> list[list[TableColumn]]:
    """Blocks that fit. Neighbours whose names start alike stay together, if they can."""
    blocks: list[list[TableColumn]] = [[]]
    left = room
    for _, members in groupby(columns, lambda column: column.name.split("_")[0]):
        family = list(members)
        for part in [family] if _width(family) <= room else [[column] for column in family]:
            if (needed := _width(part)) > left and blocks[-1]:
                blocks, left = [*blocks, []], room
            blocks[-1] += part
            left -= needed
    return blocks
