"""Each term of a fit as curves with intervals, found by predicting for rows that differ in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from .._base.typing import Array
from .._likelihoods.estimate import wald_columns
from .._record.caption import frailty_label
from .._record.record import Record
from .._results.wording import Wording
from .._risk_sets.product_limit import weighted_quantiles
from ..terms._periods import Periods, period_of
from .comparisons import NO_RATIO, Comparer
from .fitted import Fitted
from .processes import evenly_spaced
from .variables import sources_of

_MOST_SERIES = 7
_MOST_RANKS = 500
_MOST_PERIODS = 100
_KINDS = ("shape", "time", "interaction")


class EffectCurve(NamedTuple):
    x: Array
    estimate: Array
    low: Array
    high: Array


class PanelKey(NamedTuple):
    """What a panel shows, and of which variables."""

    kind: Literal["shape", "time", "interaction"]
    sources: tuple[int, ...]


@dataclass(frozen=True)
class TermPanel:
    """With ``categories``, the curves' ``x`` are positions among them."""

    title: str
    axis: str
    scale: str
    curves: dict[str, EffectCurve]
    categories: list[str] | None = None
    rug: Array | None = None
    steps: bool = False
    key: PanelKey | None = None


def term_panels(
    view: "View", is_wanted: Callable[[PanelKey], bool], most: int | None
) -> tuple[list[TermPanel], int]:
    """A shape for each column of ``X``, and then the time-varying effects and the interactions.

    Also returns how many there would be without a ``most``.
    """
    record, terms = view.record, view.record.terms
    blocks: dict[PanelKey, Any] = {}
    for j in np.flatnonzero(terms.active):
        block, sources = terms.blocks[terms.owner[j]], sources_of(record, j)
        kind: Any = "shape" if len(sources) == 1 else "interaction"
        blocks.setdefault(PanelKey(kind if block.timing is None else "time", sources), block)
    pairs = [key.sources for key in blocks if key.kind == "interaction"]
    keys = sorted(filter(is_wanted, blocks), key=lambda key: _KINDS.index(key.kind))
    strongest = sorted(keys, key=lambda key: -record.importances[list(key.sources)].min())[:most]
    panels = []
    for key in filter(set(strongest).__contains__, keys):
        if key.kind == "time":
            has_steps = blocks[key].listed and not blocks[key].sampled_in_time
            panel = view.varying(key.sources[0], blocks[key].timing.breaks if has_steps else None)
        else:
            panel = view.shape(*key.sources[:2])
            words = [panel.title]
            if key.kind == "shape":
                (source,) = key.sources
                words += [
                    view.held_at(k) for pair in pairs if source in pair for k in pair if k != source
                ]
            if PanelKey("time", key.sources) in keys:
                words.append("averaged over time")
            panel = replace(panel, title=", ".join(words))
        panels.append(replace(panel, key=key))
    return [panel for panel in panels if panel.curves], len(keys)


def frailty_panel(record: Record, confidence_level: float, words: Wording) -> TermPanel:
    """The groups' effects in rising order; of very many, evenly spaced ones."""
    frailties = record.frailties
    assert frailties is not None
    ranks = evenly_spaced(len(frailties.effects), _MOST_RANKS)
    shown = np.argsort(frailties.effects, kind="stable")[ranks]
    effects, se = frailties.effects, frailties.deviations(record.estimate.covariance)
    ends = wald_columns(effects[shown], se[shown], confidence_level)
    curve = EffectCurve(ranks + 1.0, effects[shown], ends["low"], ends["high"])
    title = words.term(frailty_label(record))
    return TermPanel(title, "Groups, by rank", "Log hazard ratio", {"": curve})


class View(Comparer):
    """The comparisons of a fit whose data are at hand, as panels."""

    def __init__(
        self, fit: Fitted, confidence_level: float, words: Wording, *, round_values: bool = False
    ) -> None:
        self.sample = sample = fit.sample
        data = sample.design, sample.subject_weight
        super().__init__(fit.record, confidence_level, words, *data, round_values=round_values)
        self.scale = f"Log {self.ratio}" if self.ratio else NO_RATIO.capitalize()

    def shape(self, source: int, partner: int | None = None) -> TermPanel:
        """A variable's effect; with a ``partner``, at several values of that."""
        if partner is not None and self.is_discrete(source) and not self.is_discrete(partner):
            source, partner = partner, source
        columns, labels, values = self.settings(source)
        categories, x, rug = None, np.arange(len(labels), dtype=float), None
        if self.is_discrete(source):
            categories, against, origin = labels, "".join(labels[:1]), values[:1]
        else:
            x, rug = self.grid(columns[0])
            origin = np.full((1, 1), self.origin(columns[0]))
            against, values = self.number(origin.item()), x[:, None]
        bases, title = {"": self.typical}, self.name(source)
        if partner is not None:
            others = self.settings(partner)
            title += f" by {self.name(partner)}{_first_of(len(others.labels))}"
            rows = self.rows_with(others.columns, others.values[:_MOST_SERIES])
            names = [f"{self.name(partner)} = {label}" for label in others.labels]
            bases = dict(zip(names, rows, strict=False))
        curves = {}
        for label, base in bases.items() if len(x) > 1 else ():
            rows = self.rows_with(columns, np.vstack([values, origin]), base)
            curves[label] = EffectCurve(x, *self.compare(rows[:-1], rows[-1]).T[:3])
        axis = f"{self.name(source)}, against {against}"
        return TermPanel(title, axis, self.scale, curves, categories, rug)

    def varying(self, source: int, breaks: Array | None) -> TermPanel:
        """Over time: each category against the reference, or the upper quartile against the lower.

        The effect is constant between the ``breaks``. Without any, it is smooth.
        """
        sets, periods = self.sample.risk_sets, self.record.terms.periods
        assert periods is not None
        times, steps = sets.event_times, breaks is not None
        if breaks is not None:
            x = np.concatenate([[min(times.min(), 0.0)], breaks, [times.max()]])
            at = period_of(periods.breaks, x)
        else:  # through the middle of each period's events
            shares = Periods.of_events(periods.breaks, times, sets.deaths).shares
            at = np.flatnonzero(shares)
            at = at[evenly_spaced(len(at), _MOST_PERIODS)]
            x = weighted_quantiles(times, sets.deaths, (np.cumsum(shares) - shares / 2)[at])
        columns, labels, values = self.settings(source)
        rows = self.rows_with(columns, values)
        later = list(range(1, len(rows)))
        if not self.is_discrete(source):
            later = later[-1:]
        curves, shown = {}, later[:_MOST_SERIES]
        if shown:
            found = np.array([self.compare(rows[shown], rows[0], k) for k in at])
            for k, curve in zip(shown, found.transpose(1, 2, 0), strict=True):
                curves[f"{labels[k]} against {labels[0]}"] = EffectCurve(x, *curve[:3])
        title = f"{self.name(source)} over time{_first_of(len(later))}"
        axis = (
            "; ".join([self.words.time_axis, *curves]) if len(curves) == 1 else self.words.time_axis
        )
        rug = times[sets.event_time_index]
        return TermPanel(title, axis, self.scale, curves, rug=rug[rug <= x[-1]], steps=steps)

    def origin(self, j: int) -> float:
        """The value of a number at which its curve is 0."""
        return float(self.typical[j])

    def grid(self, j: int) -> tuple[Array, Array | None]:
        """Where a number's curve is found, and the values to mark."""
        values, shares = self.known_values(j), np.linspace(0, 1, 80)
        even = values.min() + np.ptp(values) * shares
        return np.union1d(self.quantiles(j, *shares), even), values


def _first_of(count: int) -> str:
    return f" ({_MOST_SERIES} of {count})" if count > _MOST_SERIES else ""
