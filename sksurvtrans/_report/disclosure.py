"""A view of a fit's data that gives away no row: no extreme, exact value or rare category."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._analysis.comparisons import Settings
from .._analysis.fitted import Fitted
from .._analysis.term_curves import EffectCurve, TermPanel, View
from .._base.typing import Array
from .._results.wording import Wording
from .counts import FEWEST, SmallCounts, masked_column

RARE = "(rare category)"
POINTS = 61  # on a curve


class DisclosureControl(View):
    """``is_training`` says whether the data are those of the fit."""

    def __init__(
        self, fit: Fitted, confidence_level: float, words: Wording, *, is_training: bool
    ) -> None:
        super().__init__(fit, confidence_level, words, round_values=True)
        self.fit, self.is_training, self.counts = fit, is_training, SmallCounts(fit.sample)
        self._rare: dict[int, Array] = {}

    @property
    def robust(self) -> bool:
        """Whether a row and its weight are one unit. A FineGray has a sandwich either way."""
        return self.record.estimate.robust and not self.sample.risk_sets.counts

    def rare(self, source: int) -> Array:
        """Whether the fit had few subjects at each of a discrete variable's `View.settings`."""
        if source not in self._rare:
            self._rare[source] = self._find_rare(source)
        return self._rare[source]

    def settings(self, source: int) -> Settings:
        """Without rare categories. If the reference is one, the next category takes its place."""
        every = super().settings(source)
        if not self.is_discrete(source):
            return every
        encoded, labels, values = every
        kept = np.flatnonzero(~self.rare(source))
        return Settings(encoded, [labels[k] for k in kept], values[kept])

    def shows_missing(self, source: int) -> bool:
        missing = np.isnan(self.sample.design.given(self.encoded(source)[0]))
        return not self.counts.is_rare(missing)

    def count(self, masks: list[Array]) -> list[tuple[str, str]]:
        """The subjects and events of some categories. The other rows are one more, not shown."""
        masks, event = [*masks, ~np.any(masks, axis=0)], self.sample.risk_sets.event
        subjects = masked_column([self.counts.subjects(rows) for rows in masks])
        events = masked_column([self.counts.events(rows & event) for rows in masks])
        return list(zip(subjects, events, strict=True))[:-1]

    @cached_property
    def withheld(self) -> set[int]:
        """The encoded columns whose coefficients rest on a few subjects, or are set against few."""
        found: set[int] = set()
        for source in filter(self.is_discrete, set(self.encoding.source)):
            encoded, _, values = super().settings(source)
            if (rare := self.rare(source)).any():
                whole = rare[0] or self.encoding.categories[source] is None
                found.update(encoded if whole else encoded[values[rare].any(axis=0)])
        return found

    def redact(self, text: str) -> str:
        """Without the names of rare categories, which a message about coefficients may hold."""
        for source in {self.encoding.source[j] for j in self.withheld}:
            column, categories = self.encoding.input_names[source], self.encoding.categories[source]
            if not categories:
                continue
            for value in super().settings(source).values[self.rare(source)]:
                # An indicator marks each category but the reference, unless that is the only one.
                position = int(value.argmax()) + 1 if len(categories) > 1 and value.any() else 0
                name = f"{column}={categories[position]}"
                other = f"{column}={RARE}".replace("\\", "\\\\")
                for form in (name, repr(name)[1:-1]):
                    text = re.sub(rf"{re.escape(form)}(?!\w)", other, text)
        return text

    def exact_quantiles(self, j: int, *shares: float) -> Array:
        """None is an extreme value, even if a few subjects carry much of the weight."""
        values = self.sample.design.given(j)
        if (ends := self.counts.inner_range(values, ~np.isnan(values))) is None:
            return np.full(len(shares), self.record.scaling.center[j])
        return np.clip(super().exact_quantiles(j, *shares), *ends)

    def origin(self, j: int) -> float:
        """The lower quartile, so that a curve passes through the number in the table."""
        return float(self.quartiles(j)[0])

    def grid(self, j: int) -> tuple[Array, None]:
        values = self.sample.design.given(j)
        ends = self.counts.range_of(values, ~np.isnan(values))
        even = np.zeros(0) if ends is None else np.linspace(ends[0], ends[1], POINTS)
        return np.union1d(even, self.quartiles(j)), None

    def varying(self, source: int, breaks: Array | None) -> TermPanel:
        """On a regular grid, or on the user's own breaks."""
        panel, sets = super().varying(source, breaks), self.sample.risk_sets
        if (ends := self.counts.range_of(sets.time, sets.event)) is None:
            return replace(panel, curves={})
        curves = {}
        for name, curve in panel.curves.items():
            if breaks is None:
                x = np.linspace(ends[0], ends[1], POINTS)
                heights = (np.interp(x, curve.x, values) for values in curve[1:])
                curves[name] = EffectCurve(x, *heights)
            else:
                curves[name] = curve._replace(x=np.r_[0.0, breaks, max(ends[1], 1.1 * breaks[-1])])
        return replace(panel, curves=curves, rug=None)

    def _find_rare(self, source: int) -> Array:
        encoded, _, values = super().settings(source)
        here = np.array(
            [self.counts.is_rare(self.rows_at(encoded, value)) for value in values], bool
        )
        if self.is_training:
            return here
        # Without the fit's data, its columns' means must tell.
        shares, spread = self.record.scaling.center[encoded], self.record.scaling.scale[encoded]
        is_flag = np.isclose(spread**2, shares * (1 - shares)).all()
        if self.encoding.categories[source] is None and not is_flag:
            return here
        each = np.where(values.any(axis=1), values @ shares, 1 - shares.sum())
        rare = each * self.record.fingerprint[0] < FEWEST - 0.5
        # A subject of the fit may have had many rows, so a category must be common here as well.
        census = self.record.census
        return np.asarray(rare | here if census is not None and census.entry else rare)
