"""Which columns are transformed, and how their values are brought into the family's domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import check_number, listing
from ..._base.typing import Array
from ..._data.encoding import Encoding
from ..._data.sample import Design, Sample
from ...exceptions import InputError
from .families import prepare

_FEWEST_VALUES = 8
N_LANDMARKS = 5


@dataclass(frozen=True)
class Domains:
    """For each transformed column: where it is, its shift and the range of its training values.

    ``middle`` is the mean of the shifted values; for Box-Cox it is their geometric mean.
    """

    position: Array
    shift: Array
    low: Array
    high: Array
    middle: Array

    @classmethod
    def learn(cls, sample: Sample, position: Array, shift: Any, family: Any) -> "Domains":
        shifts = by_column(shift, "auto", sample.encoding, position, "shift")
        weight, facts = sample.subject_weight, np.empty((4, len(position)))
        for j, (column, own) in enumerate(zip(position, shifts, strict=True)):
            values = sample.design.raw(column)
            low = values.min()
            if isinstance(own, str) and own == "auto":
                own = 0.0 if low > 0 or family == "yeo-johnson" else _smallest_gap(values) - low
            own = check_number("shift (unless 'auto')", own)
            if family == "box-cox":
                _require_positive(values + own, sample.encoding.names[column], "shift='auto'")
                middle = np.exp(np.average(np.log(values + own), weights=weight))
            else:
                middle = np.average(values + own, weights=weight)
            facts[:, j] = own, low, values.max(), middle
        return cls(position, *facts)

    def prepared(self, design: Design, names: list[str], family: Any, hold: bool) -> Array:
        """A row per column: its values, and then its landmarks, ready for the family."""
        values = np.empty((len(self.position), len(design.standard) + N_LANDMARKS))
        for j, column in enumerate(self.position):
            values[j] = self.prepare_one(j, design.raw(column), names[column], family, hold)
        return values

    def prepare_one(self, j: int, values: Array, name: str, family: Any, hold: bool) -> Array:
        """The landmarks are four points across the training range, and the middle."""
        values = np.maximum(values, self.low[j]) if hold else values
        across = np.linspace(self.low[j], self.high[j], N_LANDMARKS - 1)
        shifted = np.concatenate([values + self.shift[j], across + self.shift[j], [self.middle[j]]])
        if family == "box-cox":
            _require_positive(shifted, name, "extrapolation='hold' or a larger shift")
        return prepare(family, shifted, self.middle[j])


def choose_columns(columns: Any, sample: Sample) -> Array:
    """The positions of the encoded columns to transform, ascending."""
    encoding = sample.encoding
    if isinstance(columns, str) and columns == "auto":
        numeric = [j for j in range(len(encoding.names)) if encoding.is_numeric(j)]
        return np.array([j for j in numeric if _has_many_values(sample.design, j)], dtype=int)
    position = np.array(sorted(encoding.locate(columns, "columns")), dtype=int)
    if labels := {encoding.source[j] for j in position if not encoding.is_numeric(j)}:
        raise InputError(
            f"columns names {listing(encoding.input_names[j] for j in sorted(labels))}, but only "
            "numeric columns can be transformed."
        )
    return position


def by_column(value: Any, default: Any, encoding: Encoding, position: Array, option: str) -> list:
    """Spread an option over the columns; a dict leaves those it does not name at the default."""
    if not isinstance(value, dict):
        return [value] * len(position)
    encoding.locate(list(value), option)  # refuses a column named twice
    own = {j: item for key, item in value.items() for j in encoding.locate([key], option)}
    if others := sorted(own.keys() - set(position)):
        raise InputError(
            f"{option} names {listing(encoding.names[j] for j in others)}, but applies only to "
            f"the columns chosen by columns=: {listing(encoding.names[j] for j in position)}."
        )
    return [own.get(j, default) for j in position]


def _has_many_values(design: Design, column: int) -> bool:
    # The first rows usually settle it, without sorting the column.
    return any(
        len(np.unique(values)) >= _FEWEST_VALUES
        for values in (design.standard[:200, column], design.standard[:, column])
    )


def _smallest_gap(values: Array) -> float:
    """Between values that differ by more than rounding; 1 for a constant."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 1e-14 * np.abs(values).max()]
    return float(gaps.min()) if len(gaps) else 1.0


def _require_positive(shifted: Array, name: str, remedy: str) -> None:
    if shifted.min() <= 0:
        raise InputError(
            f"Column {name!r} has {np.count_nonzero(shifted <= 0)} value(s) outside the Box-Cox "
            f"domain: value + shift must be positive, and is as low as {shifted.min():g}. "
            f"Use {remedy}, or family='yeo-johnson'."
        )
