"""Telling real categories from text that was meant to be something else."""

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.checks import is_number, listing, warn
from ..exceptions import AssumptionWarning, InputError
from .columns import Column

# This and the other counts in this module are rules of thumb for spotting mistaken input. Declaring
# a column as categorical overrides most of them.
_MOST_TEXT_CATEGORIES = 50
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
_BOUND = r"(-?\d+(?:[.,]\d+)?)\s*(?:%|[^\W\d_]+(?:/\w+)?)?"
_BELOW = re.compile(rf"(?:<|\u2264|=<)=?\s*{_BOUND}")
_ABOVE = re.compile(rf"(?:>|\u2265|=>)=?\s*{_BOUND}|(\d+(?:\.\d+)?)\s*(?:\+.*|-|or more)")
_BETWEEN = re.compile(
    rf"[>\u2265]?=?\s*{_BOUND}\s*(?:[-\u2013]|to)\s*[<\u2264]?=?\s*{_BOUND}|"
    rf"[(\[]{_BOUND},\s*{_BOUND}[)\]]"
)
_MONEY = re.compile(r"[$\u20ac\u00a3]|(?<=\d),(?=\d{3}(?!\d))")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_PLAIN = re.compile(r"[A-Za-z0-9 _:/#,+()\0-]*")
_DECLARE = 'If these really are its levels, declare them with .astype("category").'


def category_key(label: Any) -> Any:
    """A label without the spaces around it, and in one Unicode form, for comparing labels."""
    if not isinstance(label, str):
        return label
    if not label.isascii():
        label = unicodedata.normalize("NFKC", label.translate(_INVISIBLE))
    return label.strip()


def find_label(label: Any, labels: Iterable[Any]) -> int | None:
    """The position of the label that a caller means, or None if it is not among them."""
    keys = list(map(category_key, labels))
    if np.ndim(label) or category_key(label) not in keys:
        return None
    return keys.index(category_key(label))


def unified(column: Column) -> Column:
    """A column with one label for each `category_key`."""
    if column.labels is None:
        return column
    keys = list(map(category_key, column.labels))
    if keys == column.labels:
        return column
    shown: dict[Any, Any] = {}
    for key, label in zip(keys, column.labels, strict=True):
        if isinstance(label, str):
            label = unicodedata.normalize("NFC", label.translate(_INVISIBLE)).strip()
        if key not in shown or label == key:
            shown[key] = label
    was_sorted = column.labels == sorted(map(str, column.labels))
    order = sorted(shown, key=shown.__getitem__) if was_sorted else list(shown)
    position = {key: k for k, key in enumerate(order)}
    codes = np.array([position[key] for key in keys])[column.values]
    return replace(column, values=codes, labels=[shown[key] for key in order])


def folded(label: str) -> str:
    """A label without its case, spaces, invisible characters, markup and closing full stop."""
    plain = _MARKUP.sub("", unicodedata.normalize("NFKC", html.unescape(label)).casefold())
    seen = (c for c in plain if not c.isspace() and unicodedata.category(c) not in ("Cf", "Cc"))
    bare = "".join(seen).removesuffix(".")
    return wrapped[2] if (wrapped := _EMPHASIS.fullmatch(bare)) else bare


def look_alikes(labels: list[Any], others: list[Any]) -> list[tuple[Any, Any]]:
    """Pair labels with others that differ only in how they are written, as 3 and "03" do."""

    def meaning(label: Any) -> Any:
        if not isinstance(label, str):
            return label
        text = folded(label)
        return Decimal(text) if re.fullmatch(r"[-+]?\d+(\.\d*)?", text) else text

    known = {meaning(other): other for other in others} if labels else {}
    return [(label, known[key]) for label in labels if (key := meaning(label)) in known]


def check_spelling(column: Column) -> None:
    """Refuse text that spells a label in two ways, or that marks missing values."""
    if column.labels is None or column.declared or _plainly_distinct(column.labels):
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


def _plainly_distinct(labels: list[str]) -> bool:
    """A quick all-clear for many simple labels, such as identifiers."""
    text = "\0".join(labels).lower().replace(" ", "")
    if not _PLAIN.fullmatch(text) or "\0_" in f"\0{text}":
        return False
    keys = set(text.split("\0"))
    return len(keys) == len(labels) and keys.isdisjoint(_MISSING)


def check_categories(column: Column) -> None:
    """Refuse a column of labels that holds numbers, dates or identifiers."""
    assert column.labels is not None
    counts = np.bincount(column.values, minlength=len(column.labels))
    labels = [str(label) for label, count in zip(column.labels, counts, strict=True) if count]
    counts, n = counts[counts > 0], len(column.values)

    advice = "" if column.declared else f" {_DECLARE}"
    is_text = all(isinstance(label, str) for label in column.labels)
    if not is_text:
        _check_value_labels(column)
    elif not column.declared or (
        len(labels) > max(_MOST_TEXT_CATEGORIES, n / 20) and not all(map(str.isdigit, labels))
    ):
        dates = np.array([bool(_DATE.fullmatch(label.strip())) for label in labels])
        if counts[dates].sum() > n / 2:
            raise InputError(
                f"{column.title} holds dates or times, such as "
                f"{listing(np.array(labels)[dates], 3)}. Drop it, or convert it to numbers, such "
                f"as days since a starting date.{advice}"
            )
        # A few doses such as "10 mg" are categories; many are measurements.
        bare = [_UNIT.sub("", label) if len(labels) > 8 else label for label in labels]
        numbers = np.array([bool(_NUMBER.fullmatch(label.strip())) for label in bare])
        mostly = counts[numbers].sum() >= n / 2 or numbers.sum() > max(2, len(labels) / 2)
        if mostly and not _are_bands(labels):
            raise InputError(
                f"{column.title} is text but mostly numbers; it holds {unreadable(labels)}. "
                "Convert it to numbers, for example with decimal=, thousands= or na_values= "
                f"of pandas.read_csv, or with pandas.to_numeric.{advice}"
            )
    if column.declared:
        too_many = len(labels) > max(20, n / 2)
    else:
        too_many = len(labels) > min(_MOST_TEXT_CATEGORIES, max(10, n / 4)) or len(labels) == n >= 6
    if too_many:
        raise InputError(
            f"{column.title} has {len(labels)} different values in {n} rows, such as "
            f"{listing(labels, 3)}, so it looks like an identifier or free text. Drop it, or "
            f"pass it as strata= or cluster=.{advice}"
        )
    check_spelling(column)


def _check_value_labels(column: Column) -> None:
    """Stata and SPSS readers make categories of all of a column's numbers if one has a label."""
    words = [label for label in column.labels or () if isinstance(label, str)]
    numbers = [label for label in column.labels or () if is_number(label)]
    if not words or len(numbers) <= len(words):
        return
    message = (
        f"{column.title} is categorical, but mixes {len(numbers)} numbers, such as "
        f"{listing(numbers[:3])}, with {listing(words, 3)}, as when a Stata or SPSS file labels "
        "some values of a measurement. To fit it as a number, read the file with "
        "convert_categoricals=False, and recode values that mean missing. To fit a level for "
        'each value, use .astype(str).astype("category").'
    )
    if len(numbers) >= 5:
        raise InputError(message)
    warn(message, AssumptionWarning)


def _are_bands(labels: list[str]) -> bool:
    """Whether labels cut a scale into bands, as '<65' and '>=65' do, or '0', '1' and '2+'."""
    spans, counts = [], []
    for given in labels:
        label = given if given.startswith(("(", "[")) else _MONEY.sub("", given)
        if found := _BELOW.fullmatch(label) or _ABOVE.fullmatch(label) or _BETWEEN.fullmatch(label):
            ends = [float(end.replace(",", ".")) for end in found.groups() if end]
            low, high = found.re is _BELOW, found.re is _ABOVE
            spans.append((-np.inf if low else ends[0], np.inf if high else ends[-1]))
        elif given.isdecimal():
            counts.append(int(given))
        elif _NUMBER.fullmatch(label):
            return False
    if not spans or len(counts) > 6 or any(high <= 0 for _, high in spans if counts):
        return False
    if counts in ([], [0]):
        return len(spans) <= 20
    # Among measurements, '<5' is a limit of detection. Among bands, counts fill the gaps.
    tiles = sorted(spans + [(count, count) for count in counts])
    return all(0 <= later[0] - earlier[1] <= 1 for earlier, later in pairwise(tiles))


def unreadable(labels: list[str]) -> str:
    """Examples for a message, with those that are not plain numbers first."""
    plain = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
    odd = [label for label in labels if not plain.fullmatch(str(label))]
    return listing(sorted(odd, key=lambda label: bool(_NUMBER.fullmatch(label))) or labels, 4)
