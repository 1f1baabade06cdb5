"""Telling real categories from text that was meant to be something else."""

import html
import re
import unicodedata
from collections import defaultdict

import numpy as np

from .._base.checks import listing
from ..exceptions import InputError
from .columns import Column

_MOST_TEXT_LEVELS = 50
_MISSING = {"", "?", "na", "n/a", "n.a", "#n/a", "nan", "null", "<na>"}
_NUMBER = re.compile(
    r"""['"=(]*[<>~\u2264\u2265]?=?\s*[-+\u2212]?[$\u20ac\u00a3]?\s*[.,]?\d[\d.,'\u2019\s]*"""
    r"""(e[-+]?\d+)?\s*[%$\u20ac\u00a3)"-]*""",
    re.IGNORECASE,
)
_UNIT = re.compile(r"(?<=\d)\s*[^\W\d_]{1,6}(/\w{1,4})?\s*$")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(19|20)\d\d-(0\d|1[0-2])|\d{{1,2}}[-/ .]*{_MONTH}"
    rf"[-/ .,]*\d{{0,4}}|\d\d?:\d\d(:\d\d)?|"
    rf"{_MONTH}[-/ .]+\d{{1,4}}(,? \d{{4}})?)([ T]\d{{1,2}}:.*)?",
    re.IGNORECASE,
)
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?(b|i|u|p|em|strong|span|br)\b[^>]*>")
_EMPHASIS = re.compile(r"(\*+|_+|`+)(.+)\1")
_DECLARE = 'If these really are its levels, declare them with .astype("category").'


def folded(label: str) -> str:
    """A label without its case, spaces, invisible characters, markup and closing full stop."""
    plain = _MARKUP.sub("", unicodedata.normalize("NFKC", html.unescape(label)).casefold())
    seen = (c for c in plain if not c.isspace() and unicodedata.category(c) not in ("Cf", "Cc"))
    bare = "".join(seen).removesuffix(".")
    return wrapped[2] if (wrapped := _EMPHASIS.fullmatch(bare)) else bare


def check_spelling(column: Column) -> None:
    """Refuse text that spells a label in two ways, or that marks missing values."""
    if column.labels is None or column.declared:
        return
    spellings = defaultdict(list)
    for label in column.labels:
        spellings[folded(label)].append(label)
    if blanks := [label for key in spellings if key in _MISSING for label in spellings[key]]:
        count = np.isin(column.values, [column.labels.index(label) for label in blanks]).sum()
        raise InputError(
            f"{column.title} has {count} value(s) that look missing: {listing(blanks)}. "
            f"Drop those rows, or impute the values. {_DECLARE}"
        )
    if twins := [label for labels in spellings.values() if len(labels) > 1 for label in labels]:
        raise InputError(
            f"{column.title} has levels that differ only by case, spaces or stray marks: "
            f"{listing(twins)}. Unify them, for example with .str.strip().str.lower(). {_DECLARE}"
        )
    for label in column.labels:
        first, *more = re.split(r"[\t\r\n]", label.strip())
        if more and (known := spellings.get(folded(first))):
            raise InputError(
                f"{column.title} has {label!r}, which is the level {known[0]!r} with more text "
                f"after a tab or a line break. Clean it. {_DECLARE}"
            )


def check_categories(column: Column) -> None:
    """Refuse a column of labels that holds numbers, dates or identifiers."""
    assert column.labels is not None
    counts = np.bincount(column.values, minlength=len(column.labels))
    labels = [str(label) for label, count in zip(column.labels, counts, strict=True) if count]
    counts, n = counts[counts > 0], len(column.values)

    is_text = all(isinstance(label, str) for label in column.labels)
    if is_text and (not column.declared or len(labels) > _MOST_TEXT_LEVELS):
        advice = "" if column.declared else f" {_DECLARE}"
        dates = np.array([bool(_DATE.fullmatch(label.strip())) for label in labels])
        if counts[dates].sum() > n / 2:
            raise InputError(
                f"{column.title} holds dates or times, such as "
                f"{listing(np.array(labels)[dates], 3)}. Drop it, or convert it to numbers, such "
                f"as days since a starting date.{advice}"
            )
        # A few doses such as "10 mg" are levels; many are measurements.
        bare = [_UNIT.sub("", label) if len(labels) > 8 else label for label in labels]
        numbers = np.array([bool(_NUMBER.fullmatch(label.strip())) for label in bare])
        if counts[numbers].sum() >= n / 2 or numbers.sum() > max(2, len(labels) / 2):
            raise InputError(
                f"{column.title} is text but mostly numbers; it holds {unreadable(labels)}. "
                "Convert it to numbers, for example with decimal=, thousands= or na_values= "
                f"of pandas.read_csv, or with pandas.to_numeric.{advice}"
            )
    if column.declared:
        too_many = len(labels) > max(20, n / 2)
    else:
        too_many = len(labels) > min(_MOST_TEXT_LEVELS, max(10, n / 4)) or len(labels) == n >= 6
    if too_many:
        raise InputError(
            f"{column.title} has {len(labels)} different values in {n} rows, such as "
            f"{listing(labels, 3)}, so it looks like an identifier or free text. Drop it, or "
            "pass it as strata= or cluster=." + ("" if column.declared else f" {_DECLARE}")
        )
    check_spelling(column)


def unreadable(labels: list[str]) -> str:
    """Examples for a message, with those that are not plain numbers first."""
    plain = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
    odd = [label for label in labels if not plain.fullmatch(str(label))]
    return listing(sorted(odd, key=lambda label: bool(_NUMBER.fullmatch(label))) or labels, 4)
