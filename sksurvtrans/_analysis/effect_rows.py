"""A fit's summary as a reader wants it: per a step of each number, with the reference levels."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.checks import check_choice, check_number
from .._base.typing import Array
from .._models.caption import frailty_label
from .._models.record import Record
from ..exceptions import InputError
from ..terms._base import Block
from ..terms._interaction import Products
from ..terms._varying import Steps

REFERENCE = "Reference"
_NOTES = {"infinite": "Infinite", "redundant": "Redundant", "fixed": "Fixed"}


@dataclass(frozen=True)
class Row:
    """A ``remark`` takes the place of the estimate."""

    label: str
    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan
    pvalue: float = np.nan
    remark: str = ""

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
    terms, encoding, notes, rows = record.terms, record.encoding, record.reported.notes, []
    factors, conditions, referenced = factors_of(record), _conditions(record), set()
    powers = dict(zip((terms.names[j] for j in terms.bent), terms.exponents, strict=True))
    others = set(record.reported.names[record.n_coef :])
    others |= set() if record.frailties is None else {frailty_label(record)}
    columns = summary[["coef", "low", "high", "pvalue"]]
    for name, (*values, pvalue) in zip(summary.index, columns.to_numpy(), strict=True):
        if name in others or notes.get(name) == "reference":
            continue
        if np.isnan(values[0]):
            rows += _whole_term(record, name, pvalue)
            continue
        inputs = factors.get(name, ())
        if len(inputs) == 1 and (source := encoding.source[inputs[0]]) not in referenced:
            referenced.add(source)
            if len(levels := encoding.levels[source] or []) > 1:
                rows.append(Row(f"{encoding.input_names[source]}={levels[0]}", remark=REFERENCE))
        if note := _NOTES.get(notes.get(name, "")):
            rows.append(Row(name, remark=note))
        elif name in powers and record.link.by_term:
            rows.append(Row(name, pvalue=pvalue, remark=f"Curve, power {powers[name]:.2f}"))
        else:
            own = [steps[j] for j in inputs if j in steps]
            scaled = np.array(values) * np.prod([step.size for step in own])
            with np.errstate(over="ignore"):
                estimate, low, high = np.exp(scaled) if ratios else scaled
            per = " by ".join(step.words for step in own)
            label = ", ".join([name, *[f"per {per}"] * bool(per), *conditions.get(name, ())])
            rows.append(Row(label, estimate, low, high, pvalue))
    return rows


def factors_of(record: Record) -> dict[str, tuple[int, ...]]:
    """For each coefficient of the summary that multiplies encoded columns, those columns."""
    place = {name: k for k, name in enumerate(record.encoding.names)}
    merged = {block.headings[0] for block in record.terms.blocks if not block.listed}
    found = {}
    for block in record.terms.blocks if record.link.by_term else ():
        for j, (name, heading) in enumerate(zip(block.names, block.headings, strict=True)):
            if heading in merged:
                continue
            if isinstance(block, Products):
                found[name] = tuple(block.pairs[j].tolist())
            elif isinstance(block, Steps):
                found[name] = tuple(block.inputs_of(j))
            elif name in place:
                found[name] = (place[name],)
    return found


def read_steps(record: Record, step: Any, encoded: Array | None) -> dict[int, Step]:
    """By encoded column. One that is not named takes its quartiles' range, if there are data."""
    encoding, terms = record.encoding, record.terms
    others = {terms.names[j] for j in (*terms.bent, *np.flatnonzero(terms.fixed))}
    factors = [own for name, own in factors_of(record).items() if name not in others]
    sloped = {k for own in factors for k in own if encoding.is_numeric(k)}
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
    for block in record.terms.blocks:
        if not block.listed and block.headings[0] == name:
            remark = "Interaction" if _joins(record, block) else "Curve"
            return [
                Row(name, pvalue=pvalue, remark="Changes with time" if block.timing else remark)
            ]
    return []


def _joins(record: Record, block: Block) -> bool:
    return len({record.encoding.source[k] for k in block.inputs}) > 1


def _conditions(record: Record) -> dict[str, dict[str, None]]:
    """By encoded column, where its plain slope holds, if other terms change it."""
    encoding, blocks = record.encoding, record.terms.blocks
    found: dict[str, dict[str, None]] = defaultdict(dict)
    exact = {block.label for block in blocks if isinstance(block, Products)}
    for block in blocks:
        if isinstance(block, Products):
            for pair, side in product(block.pairs, (0, 1)):
                source = encoding.source[pair[side]]
                name, levels = encoding.input_names[source], encoding.levels[source]
                zero = f"{name}={levels[0] if levels else 0}"
                words = f"at the lowest {name}" if block.origin[side] else f"at {zero}"
                found[encoding.names[pair[1 - side]]][words] = None
        elif not block.listed and block.label not in exact:
            words = "on average" if block.timing or _joins(record, block) else "straight part"
            for k in block.inputs:
                found[encoding.names[k]][words] = None
    return found
