"""The page's pieces of HTML, and their look."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._results.layout import Layout
from .._results.markup import Markup, tag

ROOT = "sksurvtrans-report"
MOST_ROWS = 200
_MOST_COLUMNS = 5  # of numbers side by side, which is what fits a printed page
# Every rule is under the root's class, so that a notebook around it keeps its own look.
STYLE = """
& { max-width: 58rem; margin: 0 auto; padding: 1.5rem 1.1rem 3rem; background: #fff; color: #1c2429;
  font: 16px/1.5 system-ui, -apple-system, "Segoe UI", sans-serif; overflow-wrap: break-word }
& h1 { font-size: 1.8em; line-height: 1.2; margin: 0.5em 0 0.3em }
& h2 { font-size: 1.3em; margin: 2em 0 0.5em; padding-top: 0.7em; border-top: 1px solid #d5dbe0 }
& h3 { font-size: 1.05em; margin: 1.5em 0 0.4em }
& p { max-width: 44rem; margin: 0.6em 0 }
& .quiet { color: #56626b; font-size: 0.88em }
& .brief { background: #eef5fa; border-radius: 6px; padding: 0.8em 1em; margin: 1.3em 0;
  print-color-adjust: exact }
& .brief h2 { margin: 0; padding: 0; border: 0 }
& .brief ul { margin: 0.5em 0 0; padding-left: 1.2em }
& .brief li + li { margin-top: 0.3em }
& .scroll { overflow-x: auto; margin: 0.8em 0 }
& table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.92em;
  margin: 0 0 0.6em; table-layout: auto; color: inherit }
& th, & td { padding: 0.3em 1.4em 0.3em 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e6eaed }
& th:last-child, & td:last-child { padding-right: 0 }
& thead th { border-bottom: 1.5px solid #1c2429; vertical-align: bottom;
  overflow-wrap: break-word; max-width: 11em }
& tbody th { font-weight: 400; overflow-wrap: anywhere; min-width: 9em; max-width: 22em }
& .heading th { font-weight: 600 }
& .heading > *, & .indented:has(+ .indented) > * { border-bottom-color: transparent }
& .indented th { padding-left: 1.1em }
& .whole { white-space: nowrap }
& .number, & .dataframe td, & .dataframe th { text-align: right }
& td.number, & .dataframe td, & .dataframe th { white-space: nowrap }
& .dataframe .under td { white-space: normal }
& th .quiet { display: block; font-weight: 400 }
& .dataframe tbody th { min-width: 0 }
& .dataframe thead th, & thead th:has(.track) { max-width: none }
& .dataframe { font-size: 0.82em }
& .track { display: block; position: relative; width: 13rem; height: 1.5em }
& .track i { position: absolute; box-sizing: border-box; print-color-adjust: exact }
& .null { top: -0.3em; bottom: -0.35em; border-left: 1px solid #9aa5ad }
& .span { top: calc(50% - 1px); height: 2px; background: #0072b2 }
& .dot, & .ring { top: calc(50% - 4.5px); width: 9px; height: 9px; margin-left: -4px;
  border: 1.5px solid #0072b2; border-radius: 50%; background: #0072b2 }
& .ring { background: #fff }
& .tick { width: 4em; margin-left: -2em; text-align: center; font: normal 400 0.85em/1.9 system-ui }
& .figures { display: grid; gap: 1em; margin-top: 1.2em;
  grid-template-columns: repeat(auto-fill, minmax(16rem, 1fr)) }
& .figures.wide { grid-template-columns: repeat(auto-fit, minmax(min(20rem, 100%), 1fr)) }
& .wide img { max-width: min(100%, 34rem) }
& figure { margin: 0 }
& .beside { display: flex; flex-wrap: wrap; gap: 0.5em 3em; align-items: flex-start }
& .beside > * { max-width: 100% }
& .beside img { width: 21rem }
& img { width: 100%; max-width: min(100%, 25rem) }
& .fault { border-left: 3px solid #d55e00; padding: 0 0 0 0.9em; margin: 1.1em 0 }
& .fault p { margin: 0.2em 0 }
& code { font-size: 0.86em; background: #f1f3f5; color: inherit; padding: 0.1em 0.3em;
  overflow-wrap: anywhere; white-space: break-spaces }
& summary { cursor: pointer; color: #005a8e; margin: 0.8em 0 }
& .fault summary { margin: 0.2em 0; font-size: 0.88em }
@media screen and (max-width: 48rem) {
  & { font-size: 15px } & .track { display: none }
  & th, & td { padding-right: 0.7em } & table { font-size: 0.85em }
}
@media print {
  & { font-size: 10pt; padding: 0; max-width: none } & .scroll { overflow: visible }
  & th, & td { padding-right: 1.1em } & .track { width: 10rem }
  & .dataframe { font-size: 6.5pt } & details:not([open]) { display: none }
  & .figures { grid-template-columns: repeat(2, 1fr) } & .figures img { max-width: 19rem }
  & .figures.wide img { max-width: min(100%, 27rem) } & .beside img { width: 17rem }
  & h2, & h3, & h2 + p, & h3 + p, & .heading { break-after: avoid }
  & p, & tr, & img, & figure, & .fault, & .together, & .scroll { break-inside: avoid }
}
""".replace("&", f".{ROOT}")


class Section(NamedTuple):
    """``findings`` go to the top of the page."""

    title: str
    findings: list[str]
    body: list[Any]


class Line(NamedTuple):
    """A row of a table, whose first cell labels it. It may be a "heading", or "indented"."""

    cells: Sequence[Any]
    kind: str | None = None


def paragraph(*parts: Any) -> Markup:
    return tag("p", *parts)


def aside(*sentences: str) -> Markup:
    text = " ".join(filter(None, sentences))
    return tag("p", text, class_="quiet") if text else Markup()


def with_note(text: str, note: str) -> Markup:
    """For a cell that labels a row or a column."""
    return Markup.of(text, tag("span", note, class_="quiet") if note else "")


def table(heads: Sequence[Any], lines: Iterable[Line]) -> Markup:
    """The cells after a line's label are set right. A short line is filled with blanks."""

    def row(line: Line, rest: str) -> Markup:
        label, *cells = list(line.cells) + [""] * (len(heads) - len(line.cells))
        each = (tag(rest, cell, class_="number") for cell in cells)
        return tag("tr", tag("th", label), *each, class_=line.kind)

    head = tag("thead", row(Line(heads), "th"))
    body = tag("tbody", *(row(line, "td") for line in lines))
    return tag("div", tag("table", head, body), class_="scroll")


def side_by_side(
    heads: Sequence[Any], lines: list[Line], most: int = _MOST_COLUMNS
) -> list[Markup]:
    """A table; or, if it has too many columns for a page, several with the same labels."""
    n_tables = -(-(len(heads) - 1) // most)
    width = -(-(len(heads) - 1) // n_tables)
    spans = [slice(start, start + width) for start in range(1, len(heads), width)]
    return [
        table(
            [heads[0], *heads[span]],
            [Line([line.cells[0], *line.cells[span]], line.kind) for line in lines],
        )
        for span in spans
    ]


def figures(images: list[Markup], *, wide: bool = False) -> Markup:
    return tag("div", *images, class_="figures wide" if wide else "figures")


def folded_away(label: str, *body: Any) -> Markup:
    return tag("details", tag("summary", label), *body)


def frame_html(frame: pd.DataFrame) -> Markup:
    return tag("div", Layout.of(frame, MOST_ROWS, width=110).html(), class_="scroll")


def percent(share: float) -> str:
    whole = 0.095 <= share <= 0.985 or share in (0, 1)
    return f"{100 * share:.0f}%" if whole else f"{100 * share:.1f}%"


def percents(estimate: float, low: float, high: float) -> str:
    if pd.isna(estimate):
        return ""
    return percent(estimate) + (f" ({percent(low)} to {percent(high)})" if low < high else "")


def plural(count: int, noun: str) -> str:
    several = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else several}"


def capitalised(text: str) -> str:
    """Only the first letter changes."""
    return text[:1].upper() + text[1:]


def in_words(items: list[str], most: int = 8) -> str:
    """Such as "a, b and c"; of a long list, the first few."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
