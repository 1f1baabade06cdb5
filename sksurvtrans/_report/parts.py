"""The page's pieces of HTML, and their look."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._results.layout import Layout
from .._results.markup import Markup, tag

ROOT = "sksurvtrans-report"
MOST_ROWS = 200
# Every rule is under the root's class, so that a notebook around it keeps its own look.
STYLE = """
& { max-width: 58rem; margin: 0 auto; padding: 1.5rem 1.1rem 3rem; background: #fff; color: #1c2429;
  font: 16px/1.5 system-ui, -apple-system, "Segoe UI", sans-serif; overflow-wrap: break-word }
& h1 { font-size: 1.8em; line-height: 1.2; margin: 0.5em 0 0.3em }
& h2 { font-size: 1.3em; margin: 2em 0 0.5em; padding-top: 0.7em; border-top: 1px solid #d5dbe0 }
& h3 { font-size: 1.05em; margin: 1.5em 0 0.4em }
& p { max-width: 44rem; margin: 0.6em 0 }
& .quiet { color: #56626b; font-size: 0.88em }
& .brief { background: #eef5fa; border-radius: 6px; padding: 0.8em 1em 0.8em 2em; margin: 1.3em 0 }
& .brief li + li { margin-top: 0.3em }
& .scroll { overflow-x: auto; margin: 0.8em 0 }
& table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.92em;
  margin: 0 0 0.6em; table-layout: auto; color: inherit }
& th, & td { padding: 0.3em 1.4em 0.3em 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #e6eaed }
& th:last-child, & td:last-child { padding-right: 0 }
& thead th { border-bottom: 1.5px solid #1c2429; vertical-align: bottom }
& tbody th { font-weight: 400; overflow-wrap: anywhere; min-width: 6.5em }
& .number, & .dataframe td, & .dataframe th { text-align: right }
& td.number, & .dataframe td, & .dataframe th { white-space: nowrap }
& .dataframe .under td { white-space: normal }
& th .quiet { display: block }
& .dataframe tbody th { min-width: 0 }
& .dataframe { font-size: 0.82em }
& .track { display: block; position: relative; width: 16rem; height: 1.5em }
& .track i { position: absolute; box-sizing: border-box; print-color-adjust: exact }
& .null { top: -0.3em; bottom: -0.35em; border-left: 1px solid #9aa5ad }
& .span { top: calc(50% - 1px); height: 2px; background: #0072b2 }
& .dot, & .ring { top: calc(50% - 4.5px); width: 9px; height: 9px; margin-left: -4px;
  border: 1.5px solid #0072b2; border-radius: 50%; background: #0072b2 }
& .ring { background: #fff }
& .tick { width: 4em; margin-left: -2em; text-align: center; font: normal 400 0.85em/1.9 system-ui }
& .figures { display: grid; gap: 1em; margin-top: 1.2em;
  grid-template-columns: repeat(auto-fill, minmax(16rem, 1fr)) }
& .beside { display: flex; flex-wrap: wrap; gap: 0.5em 3em; align-items: flex-start }
& .beside > * { max-width: 100% }
& .beside img { width: 21rem }
& img { width: 100%; max-width: min(100%, 25rem); break-inside: avoid }
& .fault { border-left: 3px solid #d55e00; padding: 0 0 0 0.9em; margin: 1.1em 0 }
& .fault p { margin: 0.2em 0 }
& code { font-size: 0.86em; background: #f1f3f5; color: inherit; padding: 0.1em 0.3em;
  overflow-wrap: anywhere; white-space: pre-wrap }
& summary { cursor: pointer; color: #005a8e; margin: 0.8em 0 }
@media (max-width: 44rem) {
  & { font-size: 15px } & .track { display: none }
  & th, & td { padding-right: 0.7em } & table { font-size: 0.85em }
}
""".replace("&", f".{ROOT}")


class Section(NamedTuple):
    """``findings`` go to the top of the page."""

    title: str
    findings: list[str]
    body: list[Any]


def paragraph(*parts: Any) -> Markup:
    return tag("p", *parts)


def aside(*sentences: str) -> Markup:
    return tag("p", " ".join(filter(None, sentences)), class_="quiet")


def table(
    heads: Sequence[Any], rows: Iterable[Sequence[Any]], numbers: Sequence[int] = ()
) -> Markup:
    """The first column labels the rows; those at the positions ``numbers`` are set right."""

    def line(cells: Sequence[Any], rest: str) -> Markup:
        each = (
            tag(rest if k else "th", cell, class_="number" if k in numbers else None)
            for k, cell in enumerate(cells)
        )
        return tag("tr", *each)

    head, body = tag("thead", line(heads, "th")), tag("tbody", *(line(row, "td") for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def folded_away(label: str, frame: pd.DataFrame) -> Markup:
    whole = tag("div", Layout.of(frame, MOST_ROWS, width=135).html(), class_="scroll")
    return tag("details", tag("summary", label), whole)


def percent(share: float) -> str:
    return f"{100 * share:.0f}%" if 0.095 <= share <= 0.985 else f"{100 * share:.1f}%"


def percents(estimate: float, low: float, high: float) -> str:
    if pd.isna(estimate):
        return ""
    return percent(estimate) + (f" ({percent(low)} to {percent(high)})" if low < high else "")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
