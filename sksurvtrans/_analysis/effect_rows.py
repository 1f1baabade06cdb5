"""A fit's summary as a reader wants it: per a step of each number, with the reference levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.checks import check_choice, check_number
from .._base.typing import Array
from .._models.caption import frailty_label
from .._models.record import Record
from ..exceptions import InputError
from ..terms._interaction import Products

REFERENCE = "Reference"
_NOTES = {
    "infinite": "Infinite",
    "redundant": "Redundant",
    "fixed": "Fixed",
    "reference": REFERENCE,
}


@dataclass(frozen=True)
class Row:
    """A ``remark`` takes the place of the estimate. ``inputs`` are the encoded columns shown."""

    label: str
    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan
    pvalue: float = np.nan
    remark: str = ""
    inputs: tuple[int, ...] = ()

    @property
    def text(self) -> str:
        """With enough digits to tell the ends of the interval apart."""
        values = np.array([self.estimate, self.low, self.high])
        if self.remark or np.isnan(self.estimate):
            return self.remark
        width = self.high - self.low
        digits = int(np.clip(1 - np.floor(np.log10(width)), 2, 7)) if 0 < width < np.inf else 2
        middle, low, high = (
            f"{v:.{digits}f}" if v == 0 or 0.5 * 10.0**-digits < abs(v) < 1e4 else f"{v:.1e}"
            for v in values
        )
        return f"{middle} ({low} to {high})" if width > 0 else middle


class Step(NamedTuple):
    size: float
    words: str


def effect_rows(
    record: Record, summary: pd.DataFrame, steps: Mapping[int, Step], ratios: bool
) -> list[Row]:
    """``steps`` are by encoded column."""
    terms, encoding, rows = record.terms, record.encoding, []
    place = {name: j for j, name in enumerate(terms.names)} if record.link.by_term else {}
    others, referenced = set(record.reported.names[record.n_coef :]), set()
    others |= set() if record.frailties is None else {frailty_label(record)}
    columns = summary[["coef", "low", "high", "pvalue"]]
    for name, (*values, pvalue) in zip(summary.index, columns.to_numpy(), strict=True):
        if name in others:
            continue
        if np.isnan(values[0]):
            rows += _whole_term(record, name, pvalue)
            continue
        inputs = factors_of(record, place[name]) if name in place else ()
        if len(inputs) == 1 and (source := encoding.source[inputs[0]]) not in referenced:
            referenced.add(source)
            if len(levels := encoding.levels[source] or []) > 1:
                label = f"{encoding.input_names[source]}={levels[0]}"
                rows.append(Row(label, remark=REFERENCE, inputs=inputs))
        if note := _NOTES.get(record.reported.notes.get(name, "")):
            rows.append(Row(name, remark=note, inputs=inputs))
        elif place.get(name) in terms.bent:
            exponent = terms.exponents[terms.bent == place[name]][0]
            rows.append(Row(name, pvalue=pvalue, remark=f"Curve, power {exponent:.2f}"))
        else:
            own = [steps[j] for j in inputs if j in steps]
            scaled = np.array(values) * np.prod([step.size for step in own])
            with np.errstate(over="ignore"):
                estimate, low, high = np.exp(scaled) if ratios else scaled
            per = " by ".join(step.words for step in own)
            conditions = _conditions(record, place[name]) if name in place else []
            label = ", ".join([name, *[f"per {per}"] * bool(per), *conditions])
            rows.append(Row(label, estimate, low, high, pvalue, inputs=inputs))
    return rows


def factors_of(record: Record, j: int) -> tuple[int, ...]:
    """The encoded columns whose product a listed coefficient multiplies."""
    terms = record.terms
    if isinstance(block := terms.blocks[terms.owner[j]], Products):
        return tuple(block.pairs[j - terms.spans[terms.owner[j]].start].tolist())
    return tuple(terms.inputs_of(j))


def read_steps(record: Record, step: Any, encoded: Array | None) -> dict[int, Step]:
    """By encoded column. One that is not named takes its quartiles' range, if there are data."""
    encoding, terms = record.encoding, record.terms
    curved = {block.label for block in terms.blocks if not block.listed}
    sloped = {
        k
        for j, label in enumerate(terms.labels)
        if record.link.by_term and label not in curved and j not in terms.bent
        for k in factors_of(record, j)
        if encoding.is_numeric(k) and not terms.fixed[j]
    }
    named, rule = (step, None) if isinstance(step, Mapping) else ({}, step)
    rule = "iqr" if rule is None and encoded is not None else rule
    if rule is not None and not record.link.by_term:
        raise InputError("The parameters of a risk function are not slopes, so they take no step.")
    wanted = {k: rule for k in sloped if rule is not None and not _is_flag(record, k, encoded)}
    for column, own in named.items():
        if not set(found := encoding.locate([column], "step")) <= sloped:
            raise InputError(
                f"step names {column!r}, which is not a number with one slope in this fit. For a "
                "curve, use plot_terms or inference.hazard_ratio."
            )
        wanted[found[0]] = own
    return {k: _step(record, k, own, encoded) for k, own in wanted.items()}


def _step(record: Record, k: int, rule: Any, encoded: Array | None) -> Step:
    if not isinstance(rule, str):
        size = check_number("step", rule, 0, strict=True)
        return Step(size, f"{size:g}")
    spread = float(record.scaling.scale[k])
    if check_choice("step", rule, ("iqr", "sd", "round")) == "sd":
        return Step(spread, f"SD ({spread:.4g})")
    if rule == "iqr":
        if encoded is None:
            raise InputError("step='iqr' needs the data, as in plot_forest(model, X).")
        if (size := float(np.ptp(np.nanquantile(encoded[:, k], [0.25, 0.75])))) > 0:
            return Step(size, f"IQR ({size:.4g})")
    size = 10.0 ** np.floor(np.log10(spread) + 0.35)
    return Step(size, f"{size:g}")


def _is_flag(record: Record, k: int, encoded: Array | None) -> bool:
    """Whether a number has just two values; without data, whether those are 0 and 1."""
    if encoded is not None:
        return len(pd.Series(encoded[:, k]).dropna().unique()) <= 2
    share, spread = record.scaling.center[k], record.scaling.scale[k]
    return bool(abs(spread**2 - share * (1 - share)) < 1e-9 * spread**2)


def _whole_term(record: Record, name: str, pvalue: float) -> list[Row]:
    """A spline or a drift. A test of coefficients that have their own rows gives none."""
    blocks = [block for block in record.terms.blocks if block.label == name and not block.listed]
    if not blocks:
        return []
    remark = "Curve" if blocks[0].timing is None else "Changes with time"
    return [Row(name, pvalue=pvalue, remark=remark)]


def _conditions(record: Record, j: int) -> list[str]:
    """Where a plain slope holds, if another term changes it."""
    terms, encoding, found = record.terms, record.encoding, []
    if not terms.blocks[terms.owner[j]].lines:
        return []
    (k,) = terms.inputs_of(j)
    for block in terms.blocks:
        if k in block.inputs and block.timing is not None:
            found.append("in the first period" if block.listed else "on average")
        if isinstance(block, Products):
            for pair in block.pairs[(block.pairs == k).any(axis=1)]:
                side = int(pair[0] == k)
                source = encoding.source[pair[side]]
                name, levels = encoding.input_names[source], encoding.levels[source]
                zero = f"{name}={levels[0] if levels else 0}"
                found.append(f"at the lowest {name}" if block.origin[side] else f"at {zero}")
    return list(dict.fromkeys(found))
