"""Each term of a fit as curves with intervals, found by predicting for rows that differ in it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.typing import Array
from .._core.product_limit import weighted_quantiles
from .._core.timed import period_of
from .._models.contrasts import contrast
from .._models.estimate import wald_columns
from .fitted import Fitted

_MOST_SERIES = 7


class Curve(NamedTuple):
    x: Array
    estimate: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Panel:
    """With ``levels``, the curves' ``x`` are positions among them."""

    title: str
    axis: str
    scale: str
    curves: dict[str, Curve]
    levels: list[str] | None = None
    rug: Array | None = None
    steps: bool = False


def term_panels(
    fit: Fitted, columns: Any, confidence_level: float, most: int | None
) -> list[Panel]:
    """A shape for each column of ``X``, and then the drifts and the interactions."""
    record, view = fit.record, _View(fit, confidence_level)
    encoding, terms = record.encoding, record.terms
    wanted: dict[tuple[str, tuple[int, ...]], Any] = {}
    for j in np.flatnonzero(terms.active):
        block = terms.blocks[terms.owner[j]]
        sources = tuple(dict.fromkeys(encoding.source[k] for k in terms.inputs_of(j)))
        kind = "drift" if block.timing is not None else "shape" if len(sources) == 1 else "pair"
        wanted.setdefault((kind, sources), block)
    if columns is not None:
        chosen = {encoding.source[j] for j in encoding.locate(columns, "columns")}
        wanted = {key: block for key, block in wanted.items() if chosen & set(key[1])}
    keys = list(wanted)
    strongest = sorted(keys, key=lambda key: -record.importances[list(key[1])].min())[:most]
    panels = []
    for kind, sources in filter(set(strongest).__contains__, keys):
        block = wanted[kind, sources]
        if kind == "drift":
            panels.append(view.drift(sources, block.label, block.timing.breaks, block.listed))
        else:
            panels.append(view.shape(*sources[:2]))
    return panels


class _View:
    """Rows of encoded columns that are typical, but for the columns of ``X`` in question."""

    def __init__(self, fit: Fitted, confidence_level: float) -> None:
        self.record, self.sample, self.level = fit.record, fit.sample, confidence_level
        self.encoding = encoding = fit.record.encoding
        self.typical = np.array(
            [
                self.quantiles(j, 0.5)[0] if encoding.is_numeric(j) else 0.0
                for j in range(len(encoding.names))
            ]
        )
        ratio = "Log hazard ratio" if self.record.proportional else "Change in the linear predictor"
        self.scale = "Log odds ratio" if self.record.ratio == "odds_ratio" else ratio

    def shape(self, source: int, partner: int | None = None) -> Panel:
        names = self.encoding.input_names
        if partner is not None and self._is_discrete(source) and not self._is_discrete(partner):
            source, partner = partner, source
        own, labels, settings = self._settings(source)
        levels = labels if self._is_discrete(source) else None
        x, rug = np.arange(len(labels), dtype=float), None
        if levels is None:
            rug = self._values(own[0])
            shares = np.linspace(0, 1, 80)
            x = np.union1d(self.quantiles(own[0], *shares), rug.min() + np.ptp(rug) * shares)
            settings = x[:, None]
        bases = {"": self.typical}
        if partner is not None:
            others, labels, values = self._settings(partner)
            bases = {
                f"{names[partner]} = {label}": self._set(self.typical, others, value[None])[0]
                for label, value in zip(labels[:_MOST_SERIES], values, strict=False)
            }
        curves = {}
        for label, base in bases.items():
            rows = self._set(base, own, settings)
            curves[label] = self._curve(
                x, *contrast(self.record, rows, base if levels is None else rows[0])
            )
        title = names[source] if partner is None else f"{names[source]} by {names[partner]}"
        return Panel(title, names[source], self.scale, curves, levels, rug)

    def drift(self, sources: tuple[int, ...], label: str, breaks: Array, steps: bool) -> Panel:
        sets, periods = self.sample.risk_sets, self.record.terms.periods
        assert periods is not None
        times = sets.slot_time
        x = np.concatenate([[min(times.min(), 0.0)], periods.breaks, [times.max()]])
        at = period_of(periods.breaks, x)
        if not steps:  # through the middle of each period's events
            middle = np.cumsum(periods.shares) - periods.shares / 2
            at, x = np.arange(len(middle)), weighted_quantiles(times, sets.deaths, middle)
        curves = {}
        for name, (row, base) in self._comparisons(sources).items():
            found = np.array([contrast(self.record, row[None], base, k) for k in at])
            curves[name] = self._curve(x, found[:, 0, 0], found[:, 1, 0])
        title = self.encoding.input_names[sources[0]] if len(sources) == 1 else label
        if len(curves) == 1:
            title = f"{title}: {next(iter(curves))}"
        rug = times[sets.event_slot]
        return Panel(title, "Time", self.scale, curves, rug=rug[rug <= x[-1]], steps=steps)

    def quantiles(self, j: int, *shares: float) -> Array:
        values = self.sample.design.raw(j)
        known = ~np.isnan(values)
        if not known.any():
            return np.zeros(len(shares))
        return weighted_quantiles(
            values[known], self.sample.subject_weight[known], np.array(shares)
        )

    def _comparisons(self, sources: tuple[int, ...]) -> dict[str, tuple[Array, Array]]:
        """Pairs of rows whose difference shows a drift."""
        if len(sources) > 1:
            raw = self.sample.design.raw()
            order = np.argsort(self.record.predict(raw).eta)
            low, high = raw[order[[len(order) // 4, 3 * len(order) // 4]]]
            return {"upper against lower quartile of risk": (high, low)}
        own, labels, settings = self._settings(sources[0])
        rows = self._set(self.typical, own, settings)
        later = range(1, len(rows)) if self._is_discrete(sources[0]) else [len(rows) - 1]
        return {
            f"{labels[k]} against {labels[0]}": (rows[k], rows[0]) for k in later[:_MOST_SERIES]
        }

    def _settings(self, source: int) -> tuple[Array, list[str], Array]:
        """A column's encoded columns; and its levels, its two values or its quartiles."""
        own = np.flatnonzero(np.equal(self.encoding.source, source))
        if (levels := self.encoding.levels[source]) is not None:
            settings = np.eye(len(levels))[:, len(levels) > 1 :]
            seen = np.append(True, self.record.scaling.center[own] > 0)[: len(levels)]
            return (
                own,
                [str(level) for level, kept in zip(levels, seen, strict=True) if kept],
                settings[seen],
            )
        values = np.unique(self.quantiles(own[0], 0.25, 0.5, 0.75))
        if len(values) == 1 or self._is_discrete(source):
            values = np.unique(self.quantiles(own[0], 0.0, 1.0))
        return own, [f"{value:.4g}" for value in values], values[:, None]

    def _is_discrete(self, source: int) -> bool:
        if self.encoding.levels[source] is not None:
            return True
        return len(np.unique(self._values(self.encoding.source.index(source)))) <= 2

    def _values(self, j: int) -> Array:
        values = self.sample.design.raw(j)
        return values[~np.isnan(values)]

    def _set(self, base: Array, own: Array, settings: Array) -> Array:
        rows = np.tile(base, (len(settings), 1))
        rows[:, own] = settings
        return rows

    def _curve(self, x: Array, estimate: Array, se: Array) -> Curve:
        ends = wald_columns(estimate, se, self.level)
        return Curve(x, estimate, ends["low"], ends["high"])
