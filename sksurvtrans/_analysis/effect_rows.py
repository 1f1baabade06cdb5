"""A fit as a reader wants it: one row for each variable, and its categories under a factor's.

A row compares two subjects who differ in that variable alone, as Harrell (2015) advises.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_choice, check_number
from .._base.typing import Array
from .._data.sample import Sample
from ..exceptions import InputError
from .comparisons import Comparer, Settings, rounded
from .variables import Variable

WIDEST = 50.0  # an interval of a log ratio that is wider belongs to an infinite estimate
_SMALL_STEP = 1e-3  # in standard deviations: it finds a slope without leaving the data's range

Counter = Callable[[list[Array]], list[tuple[str, str]]]
"""From the masks of some categories' rows to their subjects and events, as text."""


@dataclass(frozen=True)
class Row:
    """A ``remark`` takes the place of the estimate, and a ``reference`` row has neither.

    A ``heading`` stands over rows that are ``indented``. The ``note`` goes under the label.
    """

    label: str
    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan
    pvalue: float = np.nan
    remark: str = ""
    reference: bool = False
    heading: bool = False
    indented: bool = False
    note: str = ""
    subjects: str = ""
    events: str = ""

    @property
    def text(self) -> str:
        """With enough digits to tell the ends of the interval apart."""
        values = np.array([self.estimate, self.low, self.high])
        if self.reference:
            return "Reference"
        if self.remark or np.isnan(self.estimate):
            return self.remark
        width = self.high - self.low
        digits = int(np.clip(1 - np.floor(np.log10(width)), 2, 7)) if 0 < width < np.inf else 2
        middle, low, high = (
            f"{v:.{digits}f}" if v == 0 or 0.5 * 10.0**-digits < abs(v) < 1e4 else f"{v:.1e}"
            for v in values
        )
        return f"{middle} ({low} to {high})" if width > 0 else middle


class Increase(NamedTuple):
    """How much a number rises between the two rows that are compared."""

    size: float
    words: str
    is_iqr: bool = False


def effect_rows(
    comparer: Comparer,
    variable: Variable,
    increase: Increase | None = None,
    count: Counter | None = None,
) -> list[Row]:
    """A variable's own row, followed by those of its categories and of a missing value.

    Without an ``increase``, a number's upper quartile is compared with its lower.
    """
    record, source = comparer.record, variable.source
    first = Row(comparer.name(source), pvalue=variable.pvalue, note=_note(comparer, variable))
    if variable.coefficients and not record.terms.active[variable.coefficients].any():
        is_offset = record.terms.fixed[variable.coefficients].any()
        return [Row(first.label, remark="Fixed" if is_offset else "Redundant")]
    if increase is None and comparer.is_discrete(source):
        return _of_categories(comparer, variable, first, count)
    columns = comparer.encoded(source)
    low, high, multiple, words = _span(comparer, variable, increase)
    if not high > low:
        return [replace(first, remark="Too few values")]
    ends = Settings(columns, ["", ""], np.c_[[low, high]])
    (row,) = _compared(comparer, variable, ends, multiple)
    label = ", ".join(filter(None, [first.label, words]))
    pvalue = first.pvalue if record.link.by_term else row.pvalue
    rows = [replace(row, label=label, pvalue=pvalue, note=first.note)]
    if variable.has_missing and comparer.shows_missing(source):
        median = comparer.typical[columns[0]]
        labels = ["", f"missing vs {comparer.number(median)}"]
        (row,) = _compared(comparer, variable, Settings(columns, labels, np.c_[[median, np.nan]]))
        rows.append(replace(row, pvalue=np.nan, indented=True))
    return rows


def exact_counts(sample: Sample) -> Counter:
    """The counts of the rows as they are, without their weights."""
    return lambda masks: [
        (f"{len(np.unique(sample.subjects[rows])):,}", f"{sample.risk_sets.event[rows].sum():,}")
        for rows in masks
    ]


def _of_categories(
    comparer: Comparer, variable: Variable, first: Row, count: Counter | None
) -> list[Row]:
    columns, labels, values = comparer.settings(variable.source)
    if len(labels) < 2:
        return [Row(first.label, remark="Too few subjects")]
    if variable.has_missing and comparer.shows_missing(variable.source):
        labels, values = [*labels, "missing"], np.vstack([values, np.full(len(columns), np.nan)])
    compared = _compared(comparer, variable, Settings(columns, labels, values))
    if len(compared) == 1 and not comparer.record.link.by_term:
        first = replace(first, pvalue=compared[0].pvalue)
    rows = [Row(labels[0], reference=True), *compared]
    counts = [("", "")] * len(rows)
    if count is not None:
        counts = count([comparer.rows_at(columns, value) for value in values])
    return [replace(first, heading=True)] + [
        replace(row, pvalue=np.nan, indented=True, subjects=subjects, events=events)
        for row, (subjects, events) in zip(rows, counts, strict=True)
    ]


def _span(
    comparer: Comparer, variable: Variable, increase: Increase | None
) -> tuple[float, float, float, str]:
    """The two values of a number to compare, the multiple of that to report, and their words."""
    record, j = comparer.record, comparer.encoded(variable.source)[0]
    center, spread = record.scaling.center[j], record.scaling.scale[j]
    is_linear = record.link.identity and not variable.is_curved
    by_quartiles = increase is None or (increase.is_iqr and not is_linear)
    if by_quartiles and comparer.design is not None:
        low, high = comparer.quartiles(j)
    elif is_linear:
        size, words, _ = increase or Increase(1.0, "")
        step = _SMALL_STEP * spread
        return center, center + step, size / step, f"per {words}" if words else ""
    else:  # the effect of an increase depends on where it starts
        low = comparer.typical[j]
        size = spread if increase is None else increase.size
        # A standard deviation is rounded, so that the label can give both values exactly.
        high = low + (float(rounded(np.asarray(size), size)) if size == spread else size)
    return low, high, 1.0, f"{comparer.number(high)} vs {comparer.number(low)}"


def _compared(
    comparer: Comparer, variable: Variable, settings: Settings, multiple: float = 1.0
) -> list[Row]:
    """A row for each of the settings after the first, against the first."""
    record, terms = comparer.record, comparer.record.terms
    rows = comparer.rows_with(settings.columns, settings.values)
    # Where another variable was left out as redundant, this one has its coefficients in the
    # summary and keeps them here. But if a cell of an interaction is empty, other coefficients take
    # over its meaning, and a label would name a comparison that no rows made.
    strict = bool(variable.partners) or not terms.active[variable.coefficients].all()
    try:
        found = comparer.compare(rows[1:], rows[0], strict=strict)
    except InputError:  # the rows lie outside the domain of a function for the risk
        found = np.full((len(rows) - 1, 4), np.nan)
    infinite = any(terms.names[j] in record.reported.infinite for j in variable.coefficients)
    result = []
    for k, (*values, pvalue) in enumerate(found, 1):
        label = settings.labels[k]
        estimate, low, high = scaled = multiple * np.array(values)
        if np.isnan(estimate):
            result.append(Row(label, remark="Not estimable"))
        elif infinite and _is_infinite(comparer, variable, rows[[0, k]], high - low):
            below = "Tends to 0" if comparer.ratio else "Minus infinity"
            result.append(Row(label, remark="Infinite" if estimate > 0 else below))
        else:
            with np.errstate(over="ignore"):
                estimate, low, high = np.exp(scaled) if comparer.ratio else scaled
            result.append(Row(label, estimate, low, high, pvalue))
    return result


def _is_infinite(comparer: Comparer, variable: Variable, pair: Array, width: float) -> bool:
    """Whether a comparison of two rows involves a coefficient that separates the events."""
    terms, changed = comparer.record.terms, set(np.flatnonzero(pair[0] != pair[1]))
    return width > WIDEST or any(
        terms.names[j] in comparer.record.reported.infinite and set(terms.inputs_of(j)) <= changed
        for j in variable.coefficients
    )


def _note(comparer: Comparer, variable: Variable) -> str:
    """Where the estimate holds, and why it is not the whole story."""
    parts = [", ".join(map(comparer.held_at, variable.partners))]
    if variable.non_linear:
        parts.append("non-linear")
    if variable.time_varying:
        parts.append("changes over time (average shown)")
    if variable.interacting:
        parts.append(f"depends on {' and '.join(map(comparer.name, variable.interacting))}")
    return "; ".join(filter(None, parts))


def read_increases(comparer: Comparer, step: Any) -> dict[int, Increase]:
    """The option ``step``, by variable. A number with two values takes it only if it is named."""
    encoding = comparer.encoding
    if step is None:
        return {}
    if not isinstance(step, Mapping):
        numbers = [source for source in set(encoding.source) if not comparer.is_discrete(source)]
        return {source: _increase(comparer, source, step) for source in numbers}
    found = {}
    for column, rule in step.items():
        source = encoding.source[encoding.locate([column], "step")[0]]
        if encoding.categories[source] is not None:
            raise InputError(f"step names {column!r}, which is categorical and so takes no step.")
        found[source] = _increase(comparer, source, rule)
    return found


def _increase(comparer: Comparer, source: int, rule: Any) -> Increase:
    if not isinstance(rule, str):
        size = check_number("step", rule, 0, strict=True)
        return Increase(size, f"{size:g}")
    j = comparer.encoded(source)[0]
    spread = float(comparer.record.scaling.scale[j])
    if check_choice("step", rule, ("iqr", "sd", "round")) == "sd":
        return Increase(spread, f"SD ({spread:.4g})")
    if rule == "iqr":
        if comparer.design is None:
            raise InputError("step='iqr' needs the data, as in plot_forest(model, X).")
        size = float(np.ptp(np.quantile(comparer.known_values(j), [0.25, 0.75])))
        if size > 0:
            return Increase(size, f"IQR ({size:.4g})", is_iqr=True)
    size = 10.0 ** np.floor(np.log10(spread) + 0.35)  # a power of 10 that is near the spread
    return Increase(size, f"{size:g}")
