"""How the rows' log risks move with each effect of a fit: what checks look at."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.typing import Array
from .._numerics.linalg import scale_rows
from .._record.record import Record
from ..terms._additive import Additive
from ..terms._periods import steady


@dataclass(frozen=True)
class Effects:
    """``columns * units`` is the derivative in a reported coefficient, up to a constant.

    A smoothed term counts as one effect, its fitted part. A time-varying effect counts as its
    columns, if the model has them in no other way.
    """

    columns: Array
    units: Array
    names: list[str]
    terms: list[str]
    inputs: list[list[int]]  # the encoded columns behind each

    def groups(self) -> dict[str, Array]:
        terms = np.array(self.terms, dtype=object)
        return {term: np.flatnonzero(terms == term) for term in self.terms}


class _Effect(NamedTuple):
    column: Array
    unit: float
    term: str
    inputs: list[int]


def effects_of(record: Record, additive: Additive, jacobian: Any) -> Effects:
    if not record.link.by_term:
        return _of_parameters(record, jacobian)
    terms, link = record.terms, record.link
    columns, active = steady(additive.columns), np.flatnonzero(terms.active)
    coef = link.inner(terms, record.theta)[: len(active)]
    if (slope := link.slope(terms, additive, record.theta)) is not None:
        columns = scale_rows(columns, slope)
    labels = np.array(terms.labels, dtype=object)[active]
    smoothed = set(labels[terms.precision[active] > 0])
    written = columns if terms.to_written is None else columns @ np.linalg.inv(terms.to_written)
    found: dict[str, _Effect] = {}
    for k, j in enumerate(active):
        block, label = terms.blocks[terms.owner[j]], labels[k]
        effect = _Effect(
            written[:, k], 1 / (terms.factor[j] * link.unit), label, terms.inputs_of(j)
        )
        if block.timing is not None:
            if block.replaces:
                found[record.encoding.names[effect.inputs[0]]] = effect
        elif label not in smoothed:
            found[terms.names[j]] = effect
        elif label not in found:
            members = labels == label
            size = float(np.linalg.norm(coef[members])) or 1.0
            inputs = sorted({i for member in active[members] for i in terms.inputs_of(member)})
            found[label] = _Effect(
                columns[:, members] @ (coef[members] / size), size, label, inputs
            )
    effects = found.values()
    if len(found) < len(active) or smoothed:
        written = np.array([effect.column for effect in effects]).T
    units = np.array([effect.unit for effect in effects])
    return Effects(
        written, units, list(found), [e.term for e in effects], [e.inputs for e in effects]
    )


def _of_parameters(record: Record, jacobian: Array) -> Effects:
    """For a user's function, whose coefficients may or may not be named after the columns."""
    encoding, reported = record.encoding, record.reported
    names = [
        name for name, idle in zip(reported.names, reported.without_error, strict=True) if not idle
    ]
    inputs = [[encoding.names.index(name)] if name in encoding.names else [] for name in names]
    terms = [
        encoding.input_names[encoding.source[used[0]]] if used else name
        for name, used in zip(names, inputs, strict=True)
    ]
    return Effects(jacobian, np.ones(len(names)), names, terms, inputs)
