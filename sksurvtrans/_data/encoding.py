"""From a table's columns to a numeric matrix and strata, in a way fixed at the fit."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.checks import listing, warn
from .._base.config import require_memory
from .._base.typing import Array
from ..exceptions import AssumptionWarning, InputError
from .columns import Column, warn_of_rounded_labels, without_gaps
from .table import InputTable, locate
from .text import category_key, check_categories, check_spelling, look_alikes, unified

_GROUPING = "selects the strata or the frailties"
_SAVED_INDEX = re.compile(r"Unnamed: \d+")


@dataclass(frozen=True)
class Encoding:
    """How the columns of ``X`` become the columns that take coefficients.

    ``categories[j]`` is None for a number. For a factor it starts with the reference category, and
    each later one gets an indicator column. ``strata`` are positions in ``X``, and
    ``stratum_keys`` holds, for each stratum of the fit, its codes into their categories.
    ``verbatim`` marks a fit stored by release 0.1.0, which read times and labels as they came.
    With ``gaps`` a missing value is taken, and makes its encoded columns NaN.
    ``frailty`` is the position of a column whose groups share an effect, and are not encoded.
    Nor is a column of the strata encoded, unless it is in an interaction: see `with_indicators`.
    """

    input_names: list[str]
    categories: list[list[Any] | None]
    strata: list[int]
    stratum_keys: Array
    names: list[str]  # of the encoded columns
    source: list[int]  # each encoded column's position in X
    verbatim: bool = True
    gaps: bool = False
    frailty: int | None = None

    @property
    def stratum_names(self) -> list[str]:
        """Such as ``centre=A, sex=f``; none if there are no strata."""
        return list(map(self._describe, self.stratum_keys)) if self.strata else []

    @classmethod
    def learn(
        cls, table: InputTable, strata: Any, rows: Array | slice, frailty: Any = None
    ) -> "Encoding":
        """Fix the categories and the strata from the given rows."""
        positions = [] if strata is None else locate(strata, table.names, "strata")
        if frailty is not None:
            (frailty,) = locate([frailty], table.names, "A Frailty")
            if frailty in positions:
                raise InputError(
                    f"{table.names[frailty]!r} cannot both select the strata and have a Frailty."
                )
        all_categories: list[list[Any] | None] = []
        names, source = [], []
        for j, (name, whole) in enumerate(zip(table.names, table.columns, strict=True)):
            column = unified(whole[rows])
            if j in positions or j == frailty:
                column.require_labels(_GROUPING)
                warn_of_rounded_labels(column)
                check_spelling(column)
                if j == frailty:  # a categorical type's absent categories are no groups
                    column = replace(column, ordered_labels=False)
                all_categories.append(_categories(column))
                continue
            if column.only_labels:
                raise InputError(column.only_labels)
            if column.labels is None:
                _refuse_saved_index(name, column)
                all_categories.append(None)
                added = [name]
            else:
                check_categories(column)
                categories = _categories(column)
                all_categories.append(categories)
                added = _indicator_names(name, categories)
            names += added
            source += [j] * len(added)
        _require_distinct(names)
        parts = table.names, all_categories, positions, np.zeros((1, 0), int), names, source
        encoding = cls(*parts, verbatim=False, gaps=table.gaps, frailty=frailty)
        if not positions:
            return encoding
        codes = encoding._stratum_codes(table, rows, fitted_only=True)
        if len(positions) == 1:
            return replace(encoding, stratum_keys=np.flatnonzero(np.bincount(codes[:, 0]))[:, None])
        return replace(encoding, stratum_keys=codes[distinct_rows(codes)[0]])

    def with_indicators(self, positions: list[int]) -> "Encoding":
        """Also encode these columns of the strata, like any categorical column.

        Their indicators take no coefficient themselves, and serve only as factors of products.
        """
        columns = list(zip(self.source, self.names, strict=True))
        for j in set(positions) - set(self.source):
            names = _indicator_names(self.input_names[j], self.categories[j] or [])
            columns += [(j, name) for name in names]
        columns.sort(key=lambda column: column[0])
        names = [name for _, name in columns]
        _require_distinct(names)
        return replace(self, names=names, source=[j for j, _ in columns])

    @property
    def stratum_indicators(self) -> list[int]:
        """The encoded columns that come from columns of the strata."""
        return [k for k, j in enumerate(self.source) if j in self.strata] if self.strata else []

    def matrix(self, table: InputTable, rows: Array | slice = slice(None)) -> Array:
        """The encoded columns. This can be a view of the caller's data: never write to it."""
        skipped = set(self.labelling) - set(self.source)
        if table.matrix is not None and sum(map(bool, self.categories)) == len(skipped):
            first, count = self.source[0] if self.source else 0, len(self.source)
            if self.source == list(range(first, first + count)):  # any strata are at the ends
                return table.matrix[rows, first : first + count]
        n = len(table.columns[0].values[rows])
        require_memory(
            n * len(self.names),
            f"Encoding {n:,} rows as {len(self.names):,} columns",
            "Use fewer rows or levels",
        )
        matrix, filled = np.empty((n, len(self.names)), order="F"), 0
        for j, (column, categories) in enumerate(zip(table.columns, self.categories, strict=True)):
            if j in skipped:
                continue
            if column.missing is not None and column.missing.all():
                block = np.empty((n, self.source.count(j)))
            elif categories is not None:
                block = indicators(self._codes(column, categories, rows), len(categories))
            elif column.labels is None:
                block = column.values[rows, None]
            else:
                raise InputError(
                    f"{column.title} held numbers in the fit, but now holds text or categories, "
                    f"such as {listing(column.labels, 4)}."
                )
            matrix[:, filled : filled + block.shape[1]] = block
            if column.missing is not None:
                matrix[column.missing[rows], filled : filled + block.shape[1]] = np.nan
            filled += block.shape[1]
        return matrix

    def stratum(
        self, table: InputTable, rows: Array | slice = slice(None), *, fitted_only: bool = True
    ) -> Array | None:
        """Each row's stratum. Unless ``fitted_only``, one not seen in the fit gets a new number."""
        if not self.strata:
            return None
        known = len(self.stratum_keys)
        codes = self._stratum_codes(table, rows, fitted_only)
        if len(self.strata) == 1 and known == len(self.categories[self.strata[0]] or []):
            return codes[:, 0]
        first, group = distinct_rows(np.concatenate([self.stratum_keys, codes]))
        stratum = first[group[known:]]
        if fitted_only and stratum.max() >= known:
            raise InputError(
                f"The stratum {self._describe(codes[np.argmax(stratum)])} was not seen in the "
                "fit, so it has no baseline."
            )
        return stratum

    def frailty_group(self, table: InputTable, rows: Array | slice = slice(None)) -> Array | None:
        """Each row's frailty group. Those not seen in the fit are numbered on."""
        if self.frailty is None:
            return None
        column = table.columns[self.frailty]
        column[rows].require_labels(_GROUPING)
        categories = self.categories[self.frailty] or []
        found = self._codes(column, categories, rows, fitted_only=False)
        codes, labels = column.factorize()
        unseen = [labels[code] for code in np.unique(codes[rows][found >= len(categories)])]
        if pairs := look_alikes(unseen, categories):
            given, fitted = zip(*pairs, strict=True)
            warn(
                f"{column.title} has the level(s) {listing(given, 3)}, where the fit had "
                f"{listing(fitted, 3)}. They are taken as new levels, so their fitted frailties "
                "are not used. If they are the same, give them the type and spelling of the fit.",
                AssumptionWarning,
            )
        return found

    @property
    def labelling(self) -> list[int]:
        """The positions of the columns that only put rows into groups."""
        return self.strata if self.frailty is None else [*self.strata, self.frailty]

    def locate(self, selection: Any, option: str) -> list[int]:
        """The encoded columns meant by names or positions in ``X``, or by names like ``a=b``."""
        several = np.iterable(selection) and not isinstance(selection, str)
        found = []
        for item in selection if several else [selection]:
            if isinstance(item, str) and item in self.names:
                found.append(self.names.index(item))
                continue
            (j,) = locate([item], self.input_names, option)
            if j in self.labelling and j not in self.source:
                part = "has a Frailty" if j == self.frailty else "selects the strata"
                raise InputError(
                    f"{option} names {self.input_names[j]!r}, which {part} and has no coefficient."
                )
            found += [k for k, source in enumerate(self.source) if source == j]
        if len(set(found)) < len(found):
            raise InputError(f"{option} names a column twice: {selection!r}.")
        return found

    def locate_one(self, column: Any, option: str) -> int:
        found = self.locate([column], option)
        if len(found) > 1:
            categories = listing(self.names[j] for j in found)
            raise InputError(f"{option}={column!r} has several levels. Name one of {categories}.")
        return found[0]

    def locate_numeric(self, column: Any, option: str) -> int:
        found = self.locate([column], option)
        if not self.is_numeric(found[0]):
            raise InputError(f"{option} must name a numeric column, but {column!r} is categorical.")
        return found[0]

    def is_numeric(self, encoded: int) -> bool:
        return self.categories[self.source[encoded]] is None

    def _stratum_codes(self, table: InputTable, rows: Array | slice, fitted_only: bool) -> Array:
        codes = []
        for j in self.strata:
            if self.gaps:
                table.columns[j][rows].require_labels(_GROUPING)
            codes.append(self._codes(table.columns[j], self.categories[j] or [], rows, fitted_only))
        return np.column_stack(codes)

    def _codes(
        self, column: Column, categories: list[Any], rows: Array | slice, fitted_only: bool = True
    ) -> Array:
        """Each row's position among the categories. Other labels are refused, or numbered on."""
        codes, labels = column.factorize()
        if labels == categories:
            return codes[rows]
        position = {category_key(category): k for k, category in enumerate(categories)}
        position |= {category: k for k, category in enumerate(categories)}
        if self.verbatim and column.exact is not None:
            labels = [float(label) for label in labels]
        keys = [label if label in position else category_key(label) for label in labels]
        new = dict.fromkeys(key for key in keys if key not in position)
        position |= {key: k for k, key in enumerate(new, len(categories))}
        translated = np.array([position[key] for key in keys])[codes[rows]]
        if fitted_only and translated.max() >= len(categories):
            unseen = [labels[k] for k in np.unique(codes[rows][translated >= len(categories)])]
            raise InputError(
                f"{column.title} has the level(s) {listing(unseen)}, not seen in the fit, which "
                f"had {listing(categories)}. If a rare level can be missing from a fold, "
                'declare all levels before splitting, with .astype("category").'
            )
        return translated

    def _describe(self, key: Array) -> str:
        return ", ".join(
            f"{self.input_names[j]}={(self.categories[j] or [])[code]}"
            for j, code in zip(self.strata, key, strict=True)
        )


def _categories(column: Column) -> list[Any]:
    """The categories, led by the first that occurs. Those declared but absent are kept."""
    codes, labels = column.factorize()
    present = np.bincount(codes, minlength=len(labels)) > 0
    if present.all():
        return list(labels)
    first = int(present.argmax())
    others = [k for k in range(len(labels)) if k != first and (present[k] or column.ordered_labels)]
    return [labels[k] for k in (first, *others)]


def indicators(codes: Array, n_categories: int) -> Array:
    """A column for each category but the reference, or one for a lone category."""
    return codes[:, None] == np.arange(1 if n_categories > 1 else 0, n_categories)


def _indicator_names(name: str, categories: list[Any]) -> list[str]:
    """A lone category keeps a column, so that it is reported like any other constant."""
    return [f"{name}={category}" for category in categories[1:] or categories]


def _require_distinct(names: list[str]) -> None:
    if clashes := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Two columns of X would both be called {listing(clashes)}. Rename one.")


def distinct_rows(codes: Array) -> tuple[Array, Array]:
    """The first position of each distinct row of small integers, and each row's group."""
    group = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        key = group * (column.max() + 1) + column
        if key.max() < 4 * len(key):
            group = without_gaps(key)
        else:
            group = np.unique(key, return_inverse=True)[1]
    first = np.full(group.max() + 1, len(codes))
    np.minimum.at(first, group, np.arange(len(codes)))
    return first, group


def _refuse_saved_index(name: str, column: Column) -> None:
    if _SAVED_INDEX.fullmatch(name) and len(np.unique(column.values)) == len(column.values):
        raise InputError(
            f"{column.title} has no header and a different number in each row, such as "
            f"{listing(column.values[:3])}, so it looks like a saved row index. Drop it (read "
            "the file with index_col=0), or give it a name."
        )
