"""Counts and ranges of the data that give away no handful of subjects."""

from functools import cached_property

import numpy as np

from .._analysis.comparisons import rounded
from .._base.typing import Array
from .._data.sample import Sample
from .._risk_sets.subjects import continued_rows

FEWEST = 5  # subjects behind anything that is shown
SMALL = f"<{FEWEST}"


class SmallCounts:
    """Counts the subjects of a sample. Rows are given by mask, in the sample's order."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def fewest(self, rows: Array | slice = slice(None)) -> int:
        """The number of subjects. Where ``y`` names none, it errs towards too few."""
        return len(np.unique(self._fewest_labels(rows)))

    def is_rare(self, rows: Array) -> bool:
        return self.fewest(rows) < FEWEST

    def subjects(self, rows: Array) -> int:
        """The number of subjects, which is under `FEWEST` whenever the rows are rare."""
        fewest = self.fewest(rows)
        return fewest if fewest < FEWEST else len(np.unique(self.sample.subjects[rows]))

    def events(self, rows: Array) -> int:
        """The number of rows that end in an event. If those are rare, that of their subjects."""
        fewest = self.fewest(rows)
        return fewest if fewest < FEWEST else int(rows.sum())

    def range_of(self, values: Array, rows: Array | slice = slice(None)) -> Array | None:
        """The `inner_range`, rounded inwards."""
        if (ends := self.inner_range(values, rows)) is None:
            return None
        low, high = ends
        return np.array([rounded(low, high - low, np.ceil), rounded(high, high - low, np.floor)])

    def inner_range(self, values: Array, rows: Array | slice = slice(None)) -> Array | None:
        """Ends with a hundredth of the subjects, and `FEWEST`, at or beyond each.

        Only the given ``rows`` count. A subject reaches as far as any of its rows does.
        """
        values, subjects = values[rows], self._labels[rows]
        lowest, highest = np.full((2, len(self._labels)), np.nan)
        np.fmin.at(lowest, subjects, values)
        np.fmax.at(highest, subjects, values)
        if (count := int(np.count_nonzero(~np.isnan(lowest)))) < 2 * FEWEST:
            return None
        k = max(FEWEST, count // 100)
        return np.array([np.sort(lowest)[k - 1], -np.sort(-highest)[k - 1]])

    @cached_property
    def first_rows(self) -> Array:
        """Each subject's earliest row."""
        return self._ends_of_subjects(self.sample.risk_sets.time)

    @cached_property
    def last_rows(self) -> Array:
        return self._ends_of_subjects(-self.sample.risk_sets.time)

    def _ends_of_subjects(self, key: Array) -> Array:
        order, chosen = np.argsort(key, kind="stable"), np.zeros(len(key), dtype=bool)
        chosen[order[np.unique(self.sample.subjects[order], return_index=True)[1]]] = True
        return chosen

    @cached_property
    def _labels(self) -> Array:
        return self._fewest_labels(slice(None))

    def _fewest_labels(self, rows: Array | slice) -> Array:
        """Any row that starts where another of its cluster ends may be the same subject's."""
        sample = self.sample
        labels = sample.subjects[rows]
        if sample.subject is not None or sample.risk_sets.entry is None or not len(labels):
            return labels
        sets = sample.risk_sets.subset(np.arange(len(sample.rows))[rows])
        group = np.zeros(len(sets)) if sample.cluster is None else sample.cluster[rows][sets.order]
        joined = np.empty_like(labels)
        joined[sets.order] = continued_rows(sets, np.ones(len(sets), dtype=bool), group)
        return joined if joined.max() + 1 < len(np.unique(labels)) else labels


def masked(counts: Array, *, row_totals: Array | bool = False) -> list[list[str]]:
    """A table of counts as text, from which no count of 1 to 4 can be worked out.

    The columns' totals are taken as known, and so are those of the rows marked in ``row_totals``. A
    small count is written "<5". So that subtraction cannot restore it, the largest other count of
    its column is written as the range that it would have for any small count, and likewise along
    its row. This is complementary cell suppression (Cox, 1980).
    """
    counts = np.asarray(counts, dtype=int)
    low, high, small = counts.copy(), counts.copy(), (counts > 0) & (counts < FEWEST)
    known = np.broadcast_to(row_totals, len(counts))
    for row, column in np.argwhere(small):
        change = np.array([1, FEWEST - 1]) - counts[row, column]
        other_row = _largest_but(counts[:, column], row)
        other_column = _largest_but(counts[row], column) if known[row] else None
        for cell, sign in [
            ((other_row, column), -1),
            ((row, other_column), -1),
            ((other_row, other_column), 1),
        ]:
            if None not in cell:
                low[cell] += (sign * change).min()
                high[cell] += (sign * change).max()
    return [list(map(_text, *row)) for row in zip(np.maximum(low, 0), high, small, strict=True)]


def masked_column(counts: list[int]) -> list[str]:
    """As `masked`, for counts of which only the sum is known."""
    return [row[0] for row in masked(np.reshape(counts, (-1, 1)))]


def masked_with_totals(counts: Array) -> list[list[str]]:
    """As `masked`, where the first column holds the totals of the others.

    A row whose total is small is left blank in the others.
    """
    totals = counts[:, 0]
    by_group = masked(counts[:, 1:], row_totals=totals >= FEWEST)
    return [
        [total, *([""] * len(row) if total == SMALL else row)]
        for total, row in zip(masked_column(totals.tolist()), by_group, strict=True)
    ]


def _largest_but(counts: Array, left_out: int) -> int | None:
    others = np.where(np.arange(len(counts)) == left_out, -1, counts)
    return int(others.argmax()) if len(counts) > 1 else None


def _text(low: int, high: int, is_small: bool) -> str:
    if is_small:
        return SMALL
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
