"""A view of a fit's data that gives away no row: no extreme, exact value or rare level."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._analysis.fitted import Fitted
from .._analysis.term_curves import Curve, Panel, View
from .._base.typing import Array

FEWEST = 5  # subjects behind anything that is shown
RARE = "(rare level)"
_POINTS = 61


def rounded(values: Array, spread: float, way: np.ufunc = np.rint) -> Array:
    """To the second digit of a spread."""
    if not spread > 0:
        return values
    digits = 1 - int(np.floor(np.log10(spread)))
    return np.round(way(values * 10.0**digits) / 10.0**digits, digits) + 0.0


def inner_range(values: Array) -> Array | None:
    """Round ends with at least a hundredth of the values, and `FEWEST`, at or beyond each."""
    if len(values) < 2 * FEWEST:
        return None
    k = max(FEWEST, len(values) // 100)
    low, high = np.sort(values)[[k - 1, -k]]
    return np.array([rounded(low, high - low, np.ceil), rounded(high, high - low, np.floor)])


class Discreet(View):
    """``own`` says whether the data are those of the fit."""

    def __init__(self, fit: Fitted, confidence_level: float, *, own: bool) -> None:
        self.record, self.sample, self.encoding = fit.record, fit.sample, fit.record.encoding
        self.own, levels = own, list(self.encoding.levels)
        for source, names in enumerate(levels):
            if names and source in self.encoding.source and self.rare_in_fit(source)[0]:
                levels[source] = [RARE, *names[1:]]
        record = replace(fit.record, encoding=replace(self.encoding, levels=levels))
        super().__init__(replace(fit, record=record), confidence_level)

    @property
    def robust(self) -> bool:
        """Whether a row and its weight are one unit. A FineGray has a sandwich either way."""
        return self.record.estimate.robust and not self.sample.risk_sets.counts

    @cached_property
    def withheld(self) -> set[int]:
        """The encoded columns whose coefficients rest on a few subjects."""
        found = set()
        for source in set(self.encoding.source):
            own, rare = self.encoded(source), self.rare_in_fit(source)
            found |= set(
                own[rare[-len(own) :]] if self.encoding.levels[source] else own[: int(rare.any())]
            )
        return found

    def redact(self, text: str) -> str:
        """Without the names of rare levels, which a message about coefficients may hold."""
        for j in self.withheld:
            source, name = self.encoding.source[j], self.encoding.names[j]
            if self.encoding.levels[source]:
                other = f"{self.encoding.input_names[source]}={RARE}"
                for form in (name, repr(name)[1:-1]):
                    text = re.sub(rf"{re.escape(form)}(?!\w)", other.replace("\\", "\\\\"), text)
        return text

    def encoded(self, source: int) -> Array:
        return np.flatnonzero(np.equal(self.encoding.source, source))

    def members(self, source: int) -> list[Array]:
        """By mask, the rows of each level, or of each value of a number that has just two."""
        columns = [self.sample.design.given(j) for j in self.encoded(source)]
        if levels := self.encoding.levels[source]:
            return [sum(columns) == 0] * (len(levels) > 1) + [column == 1 for column in columns]
        values = np.unique(columns[0][~np.isnan(columns[0])])
        return [columns[0] == value for value in values] if len(values) <= 2 else []

    def is_rare(self, rows: Array) -> bool:
        return len(np.unique(self.sample.subjects[rows])) < FEWEST

    def rare_in_fit(self, source: int) -> Array:
        """By level. Without the fit's data, its columns' means must tell."""
        if self.own:
            return np.array([self.is_rare(rows) for rows in self.members(source)], dtype=bool)
        own, levels = self.encoded(source), self.encoding.levels[source]
        shares, spread = self.record.scaling.center[own], self.record.scaling.scale[own]
        if not levels and not np.isclose(spread**2, shares * (1 - shares)).all():
            return np.zeros(0, dtype=bool)
        return np.append(1 - shares.sum(), shares) * self.record.fingerprint[0] < FEWEST - 0.5

    def ends(self, j: int) -> Array | None:
        values = self.sample.design.given(j)
        if self.sample.risk_sets.entry is not None:  # a subject's rows count once
            values = values[np.unique(self.sample.subjects, return_index=True)[1]]
        return inner_range(values[~np.isnan(values)])

    def quantiles(self, j: int, *shares: float) -> Array:
        if (ends := self.ends(j)) is None:
            return np.full(len(shares), self.record.scaling.center[j])
        *found, low, high = np.clip(super().quantiles(j, *shares, 0.25, 0.75), *ends)
        spread = high - low or np.ptp(ends)
        return np.clip([rounded(value, min(abs(value), spread)) for value in found], *ends)

    def grid(self, j: int) -> tuple[Array, None]:
        low, high = self.quantiles(j, 0.0, 1.0)
        return np.unique(np.linspace(low, high, _POINTS)), None

    def settings(self, source: int) -> tuple[Array, list[str], Array]:
        own, labels, settings = super().settings(source)
        if not self.encoding.levels[source]:
            return own, labels, settings
        kept = np.flatnonzero(settings @ np.isin(own, list(self.withheld)) == 0)
        return own, [labels[k] for k in kept], settings[kept]

    def drift(self, sources: tuple[int, ...], label: str, breaks: Array, steps: bool) -> Panel:
        """On a regular grid, or on the user's own breaks."""
        panel, periods = super().drift(sources, label, breaks, steps), self.record.terms.periods
        sets = self.sample.risk_sets
        if periods is None or (ends := inner_range(sets.time[sets.event_rows])) is None:
            return replace(panel, curves={})
        edges = np.concatenate([[0.0], periods.breaks, [max(ends[1], 1.1 * periods.breaks[-1])]])
        x, middles = np.linspace(ends[0], ends[1], _POINTS), (edges[1:] + edges[:-1]) / 2
        if steps:
            x = np.concatenate([[0.0], breaks, [max(ends[1], 1.1 * breaks[-1])]])
            at = np.append(0, np.searchsorted(periods.breaks, x[1:]) + 1)
        curves = {
            name: Curve(x, *(v[at] if steps else np.interp(x, middles, v) for v in curve[1:]))
            for name, curve in panel.curves.items()
        }
        return replace(panel, curves=curves, rug=None)
