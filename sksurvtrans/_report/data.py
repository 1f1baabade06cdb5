"""The first table of a paper: the subjects at the start of their follow-up, by group."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from .._analysis.comparisons import rounded_quantile
from .._base.typing import Array
from .._risk_sets.product_limit import weighted_quantiles
from .counts import FEWEST, masked_column, masked_with_totals
from .disclosure import DisclosureControl
from .parts import MOST_ROWS, Line, aside, percent, side_by_side, with_note
from .study import Groups

_MOST_CATEGORIES = 12


class FirstTable:
    """``codes`` has the group of each of the view's rows."""

    def __init__(self, view: DisclosureControl, groups: Groups, codes: Array) -> None:
        self.view, self.groups, self.words = view, groups, view.words
        self.first, self.weight = view.counts.first_rows, view.sample.risk_sets.weight
        count = 0 if groups.name is None else len(groups.labels)
        self.members = [self.first & (codes == k) for k in range(count)]

    def html(self) -> list[Any]:
        view, encoding, names = self.view, self.view.encoding, self.groups.names(self.words)
        sources = sorted({*encoding.source, *encoding.strata})
        sources = [
            j for j in sources if self.words.named(encoding.input_names[j]) != self.groups.name
        ]
        lines = [line for source in sources[:MOST_ROWS] for line in self._variable(source)]
        sizes = masked_column([view.counts.subjects(rows) for rows in self.members])
        heads: list[str] = [with_note("All", f"n = {view.counts.subjects(self.first):,}")]
        heads += [with_note(name, f"n = {n}") for name, n in zip(names, sizes, strict=False)]
        notes = ["The entries are the median (quartiles), or the number (percent)."]
        if self.members:
            heads.append("Standardized difference")
            notes.append(
                "A standardized difference is the gap between two groups in standard deviations; "
                "under 0.1 is usually taken as balance."
            )
        if len(self.members) > 2:
            notes.append("The largest of any pair is shown.")
        if (self.weight != 1).any():
            notes.append("Numbers are as counted, and all else is weighted.")
        if len(sources) > MOST_ROWS:
            notes.append(f"These are the first {MOST_ROWS} of {len(sources):,} variables.")
        notes.append(
            f"So that nobody can be recognised, quartiles are rounded, a category with fewer than "
            f"{FEWEST} subjects is not named, and a count that would reveal so small a one is "
            "given as a range."
        )
        return [*side_by_side(["Variable", *heads], lines), aside(*notes)]

    def _variable(self, source: int) -> Iterator[Line]:
        view, name = self.view, self.view.name(source)
        if (count := len(view.encoding.categories[source] or ())) > _MOST_CATEGORIES:
            yield Line([name, f"{count:,} categories"])
            return
        if view.is_discrete(source):
            categories = self._categories(source)
            counts, difference = self._counts(list(categories.values()))
            yield self._with_difference(
                [name, *[""] * (len(self.members) + 1)], difference, "heading"
            )
            for label, cells in zip(categories, counts, strict=True):
                yield Line([label, *cells], "indented")
            return
        values = view.sample.design.given(view.encoded(source)[0])
        known = ~np.isnan(values)
        cells = [self._quartiles(values, rows & known) for rows in (self.first, *self.members)]
        difference = self._difference(values[:, None], known) if all(cells) else ""
        cells = [cell or "Too few" for cell in cells]
        yield self._with_difference([name, *cells], difference)
        if (self.first & ~known).any():
            yield Line(["missing", *self._counts([~known, known])[0][0]], "indented")

    def _with_difference(self, cells: list[str], difference: str, kind: str | None = None) -> Line:
        return Line([*cells, difference] if self.members else cells, kind)

    def _categories(self, source: int) -> dict[Any, Array]:
        """By mask, the rows of each category. The rare ones are taken together, as "other"."""
        view, encoding = self.view, self.view.encoding
        if source in encoding.strata:
            keys = encoding.stratum_keys[:, encoding.strata.index(source)]
            code = np.append(keys, -1)[np.minimum(view.sample.risk_sets.stratum, len(keys))]
            column, categories = encoding.input_names[source], encoding.categories[source] or []
            pairs = [(self.words.category(column, c), code == k) for k, c in enumerate(categories)]
        else:
            encoded, labels, values = view.settings(source)
            pairs = [(c, view.rows_at(encoded, v)) for c, v in zip(labels, values, strict=True)]
            pairs.append(("missing", view.rows_at(encoded, np.full(len(encoded), np.nan))))
        found: dict[Any, Array] = {}
        for label, rows in pairs:
            if not view.counts.is_rare(rows & self.first):
                found[label] = found.get(label, False) | rows
        if (rest := self.first & ~np.any([~self.first, *found.values()], axis=0)).any():
            found["other (rare categories)"] = rest
        return found

    def _counts(self, masks: list[Array]) -> tuple[list[list[str]], str]:
        """The cells of categories that hold every subject, and the groups' difference."""
        count, columns = self.view.counts.subjects, [self.first, *self.members]
        counts = np.array([[count(rows & part) for part in columns] for rows in masks])
        texts = np.array(masked_with_totals(counts), dtype=object)
        exact = texts == np.vectorize("{:,}".format)(counts)
        for k, g in np.argwhere(exact):
            if total := self.weight[columns[g]].sum():
                texts[k, g] += f" ({percent(self.weight[masks[k] & columns[g]].sum() / total)})"
        # A difference would give away the counts behind it.
        indicators = np.column_stack(masks).astype(float)
        difference = self._difference(indicators, self.first, counted=True) if exact.all() else ""
        return texts.tolist(), difference

    def _quartiles(self, values: Array, rows: Array) -> str:
        """The median and the quartiles, rounded; nothing if there are too few subjects."""
        if (ends := self.view.counts.inner_range(values, rows)) is None:
            return ""
        found = weighted_quantiles(values[rows], self.weight[rows], np.array([0.25, 0.5, 0.75]))
        found = np.clip(found, *ends)
        spread = np.ptp(found) or np.ptp(ends) or np.inf
        low, median, high = (f"{rounded_quantile(value, spread):.10g}" for value in found)
        return f"{median} ({low} to {high})"

    def _difference(self, values: Array, known: Array, *, counted: bool = False) -> str:
        """The largest standardized difference of any two groups.

        It is the gap in the means over the root of the mean variance (Austin, 2009). For the
        indicators of a factor that is Mahalanobis's distance (Yang and Dalton, 2012).
        """
        moments, found = [], []
        for rows in self.members:
            if not len(weight := self.weight[rows & known]):
                return ""
            mean = np.average(values[rows & known], axis=0, weights=weight)
            centred = values[rows & known] - mean
            # A sampling weight does not repeat a row.
            lost = weight @ weight / weight.sum() if self.view.robust else 1.0
            size = weight.sum() - (0.0 if counted or lost >= weight.sum() else lost)
            moments.append((mean, centred.T * weight @ centred / size))
        for (first, spread), (second, other) in combinations(moments, 2):
            gap, covariance = first - second, (spread + other) / 2
            solved = np.linalg.pinv(covariance, 1e-10, hermitian=True) @ gap
            if np.abs(covariance @ solved - gap).max() > 1e-6 * np.abs(gap).max() + 1e-12 * counted:
                return "No overlap"
            found.append(np.sqrt(max(gap @ solved, 0.0)))
        return f"{max(found):.2f}" if found else ""
