"""Comparisons of rows that are typical but for one variable, on the scale that the model has.

The forest plot, the report's table and the panels of terms all take their numbers from here.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.typing import Array
from .._data.sample import Design
from .._likelihoods.estimate import wald_columns
from .._predict.contrasts import differences, estimable
from .._record.record import Record
from .._results.wording import Wording
from .._risk_sets.product_limit import weighted_quantiles

NO_RATIO = "change in the linear predictor"
_TAILS = (0.25, 0.1, 0.05, 0.01, 0.0)


class Settings(NamedTuple):
    """Some values of one variable: a row of ``values`` of its encoded ``columns`` for each."""

    columns: Array
    labels: list[str]
    values: Array


def rounded(values: Array, spread: float, way: np.ufunc = np.rint) -> Array:
    """To the second digit of a spread."""
    if not spread > 0:
        return values
    digits = 1 - int(np.floor(np.log10(spread)))
    return np.round(way(values * 10.0**digits) / 10.0**digits, digits) + 0.0


def rounded_quantile(value: float, spread: float) -> float:
    """To two or three digits of itself or of the ``spread``, whichever is smaller.

    The division by 3 keeps the change under 2% of that, whatever its first digit.
    """
    return float(rounded(np.asarray(value), min(abs(value), spread) / 3))


def ratio_name(record: Record) -> str | None:
    """What ratio compares two rows under this model, if any does.

    A model that is neither of proportional hazards nor of proportional odds may accelerate time.
    """
    if record.subdistribution:
        return "subdistribution hazard ratio"
    if record.ratio == "odds_ratio":
        return "odds ratio"
    if record.proportional and record.shape_profile is None:
        return "hazard ratio"
    accelerates = record.likelihood.time_scale(record.estimate.theta) is not None
    return "time ratio" if accelerates and record.terms.periods is None else None


class Comparer:
    """Compares encoded rows under a fit. A variable is known by its position in ``X``.

    Typical values come from the rows of ``design``, which count by their ``weight``; without those,
    from the means of the fit. With ``round_values`` they are rounded to two or three digits before
    they are used, so that a label gives them exactly. ``ratios=False`` keeps the scale of the
    coefficients.
    """

    def __init__(
        self,
        record: Record,
        confidence_level: float,
        words: Wording,
        design: Design | None = None,
        weight: Array | None = None,
        *,
        round_values: bool = True,
        ratios: bool = True,
    ) -> None:
        self.record, self.encoding, self.words = record, record.encoding, words
        self.confidence_level, self.design, self.weight = confidence_level, design, weight
        self.round_values = round_values
        self.ratio = ratio_name(record) if ratios else None

    def compare(
        self, rows: Array, reference: Array, period: int | None = None, *, strict: bool = True
    ) -> Array:
        """For each row against the reference: the estimate, its two limits and its p-value.

        A ratio is on the log scale. A time-varying effect is in a period, or else averaged over the
        events. If ``strict``, a comparison that the data do not determine is NaN.
        """
        record = self.record
        effect, gradient, bias = differences(record, rows, reference, period)
        if self.ratio == "time ratio":
            # Its logarithm is minus the effect over the baseline's slope in log time.
            scale = record.likelihood.time_scale(record.estimate.theta)
            assert scale is not None
            effect = -effect / scale[0]
            gradient = -(gradient + np.outer(effect, scale[1])) / scale[0]
        se = np.sqrt(record.estimate.variances(gradient) + bias**2)
        wald = wald_columns(effect, se, self.confidence_level, record.estimate.df(gradient))
        found = np.column_stack([effect, wald["low"], wald["high"], wald["pvalue"]])
        if strict:
            found[~estimable(record, rows, reference, period)] = np.nan
        return found

    @cached_property
    def typical(self) -> Array:
        """The encoded row with each number at its median, and each factor at its reference."""
        row = np.zeros(len(self.encoding.names))
        for source in dict.fromkeys(self.encoding.source):
            columns = self.encoded(source)
            if self.encoding.categories[source] is None:
                row[columns] = self.median(columns[0])
            elif len(values := self.settings(source).values):
                row[columns] = values[0]
        return row

    def rows_with(self, columns: Array, values: Array, base: Array | None = None) -> Array:
        """Copies of ``base``, or of the typical row, with these values in some columns."""
        rows = np.tile(self.typical if base is None else base, (len(values), 1))
        rows[:, columns] = values
        return rows

    def encoded(self, source: int) -> Array:
        """A variable's encoded columns."""
        return np.flatnonzero(np.equal(self._sources, source))

    def name(self, source: int) -> str:
        return self.words.name(self.encoding.input_names[source])

    def number(self, value: float) -> str:
        return f"{value:.{10 if self.round_values else 4}g}"

    def held_at(self, source: int) -> str:
        """A variable's typical value, in words."""
        j, column = self.encoded(source)[0], self.encoding.input_names[source]
        if self.encoding.categories[source]:
            value = next(iter(self.settings(source).labels), "a rare category")
        else:
            value = self.words.category(column, self.number(self.typical[j]))
        return f"at {self.name(source)} = {value}"

    def is_discrete(self, source: int) -> bool:
        """Whether it is a factor, or a number with no more than two values."""
        if self.encoding.categories[source] is not None:
            return True
        return self.two_values(self.encoded(source)[0]) is not None

    def two_values(self, j: int) -> Array | None:
        """A number's values, if it has no more than two. Without data, only 0 and 1 can be told."""
        if self.design is not None:
            values = self.known_values(j)
            if len(np.unique(values[:200])) > 2:  # which spares most columns a full sort
                return None
            distinct = np.unique(values)
            return distinct if len(distinct) <= 2 else None
        share, spread = self.record.scaling.center[j], self.record.scaling.scale[j]
        is_flag = abs(spread**2 - share * (1 - share)) < 1e-9 * spread**2
        return np.array([0.0, 1.0]) if is_flag else None

    def settings(self, source: int) -> Settings:
        """A factor's categories that the fit saw, a number's two values, or else its quartiles."""
        columns, name = self.encoded(source), self.encoding.input_names[source]
        if (categories := self.encoding.categories[source]) is not None:
            # The first category has no indicator, unless it is the only one.
            values = np.eye(len(categories))[:, int(len(categories) > 1) :]
            seen = np.append(True, self.record.scaling.center[columns] > 0)[: len(categories)]
            labels = [self.words.category(name, categories[k]) for k in np.flatnonzero(seen)]
            return Settings(columns, labels, values[seen])
        if (numbers := self.two_values(columns[0])) is not None:
            labels = [self.words.category(name, f"{value:.4g}") for value in numbers]
            return Settings(columns, labels, numbers[:, None])
        numbers = np.unique([*self.quartiles(columns[0]), self.median(columns[0])])
        return Settings(columns, list(map(self.number, numbers)), numbers[:, None])

    def median(self, j: int) -> float:
        if (pair := self.two_values(j)) is not None and len(pair):
            return float(pair[np.abs(pair - self.exact_quantiles(j, 0.5)).argmin()])
        return float(self.quantiles(j, 0.5)[0])

    def quartiles(self, j: int) -> Array:
        """The lower and the upper. If those are equal, the first wider pair of quantiles is."""
        for share in _TAILS:
            if np.ptp(pair := self.quantiles(j, share, 1 - share)) > 0:
                break
        return pair

    def quantiles(self, j: int, *shares: float) -> Array:
        *found, low, high = self.exact_quantiles(j, *shares, 0.25, 0.75)
        if not self.round_values:
            return np.array(found)
        spread = high - low or self.record.scaling.scale[j]
        return np.array([rounded_quantile(value, spread) for value in found])

    def exact_quantiles(self, j: int, *shares: float) -> Array:
        values = np.zeros(0) if self.design is None else self.design.given(j)
        known = ~np.isnan(values)
        if not known.any():
            return np.full(len(shares), self.record.scaling.center[j])
        weight = np.ones(len(values)) if self.weight is None else self.weight
        return weighted_quantiles(values[known], weight[known], np.array(shares))

    def known_values(self, j: int) -> Array:
        assert self.design is not None
        values = self.design.given(j)
        return values[~np.isnan(values)]

    def rows_at(self, columns: Array, value: Array) -> Array:
        """By mask, the rows of the data that have this value of a variable. It may be NaN."""
        assert self.design is not None
        if np.isnan(value).any():
            return np.isnan(self.design.given(columns[0]))
        # Of a factor's indicators, the one that is set tells the category.
        telling = np.flatnonzero(value) if value.any() else range(len(columns))
        return np.all([self.design.given(columns[k]) == value[k] for k in telling], axis=0)

    def shows_missing(self, source: int) -> bool:
        """Whether the effect of a missing value may be given."""
        return True

    @cached_property
    def _sources(self) -> Array:
        return np.array(self.encoding.source)


def names_to_label(record: Record) -> list[str]:
    """The keys that ``labels`` can have for this fit: its columns, and their categories."""
    names = list(record.encoding.input_names)
    for name, categories in zip(names.copy(), record.encoding.categories, strict=True):
        names += [f"{name}={category}" for category in categories or (0, 1)]
    return names
