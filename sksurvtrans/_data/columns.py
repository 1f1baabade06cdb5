"""One column of any container, read as numbers or as labels."""

import datetime
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._base.checks import listing, warn
from .._base.typing import Array
from ..exceptions import AssumptionWarning, InputError, InputTypeError

_DATES = (datetime.date, datetime.time, np.datetime64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_MISSING = "missing value(s) (NaN, NA or null)"


@dataclass(frozen=True)
class Column:
    """Checked values: numbers, or codes into ``labels``.

    ``declared`` says that the labels come from a categorical type, and ``ordered_labels`` that
    this type also fixes their order and may list some that do not occur. ``exact`` holds
    numbers with more digits than a float, for when they are used as labels. Where a value is
    ``missing``, which only `read_with_gaps` allows, ``values`` holds a stand-in.
    Dates and durations can name groups but take no coefficient: ``only_labels`` then says why.
    """

    title: str
    values: Array
    labels: list[Any] | None = None
    declared: bool = False
    ordered_labels: bool = False
    exact: Array | None = None
    missing: Array | None = None
    only_labels: str = ""

    def __getitem__(self, rows: Array | slice) -> "Column":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        exact = None if self.exact is None else self.exact[rows]
        missing = None if self.missing is None else self.missing[rows]
        return replace(self, values=self.values[rows], exact=exact, missing=missing)

    @property
    def is_missing(self) -> Array:
        return np.zeros(len(self.values), dtype=bool) if self.missing is None else self.missing

    def require_labels(self, role: str) -> None:
        """Refuse missing values in a column that puts rows into groups, as ``role`` says."""
        if self.missing is not None and self.missing.any():
            raise InputError(
                f"{self.title} {role}, but has {self.missing.sum()} missing value(s). Give those "
                "rows a level of their own, or drop them."
            )

    def factorize(self) -> tuple[Array, list[Any]]:
        """Codes and labels, for numbers too."""
        return self._factorized if self.labels is None else (self.values, self.labels)

    @cached_property
    def _factorized(self) -> tuple[Array, list[Any]]:
        if self.exact is not None:
            codes, labels = pd.factorize(self.exact, sort=True)
            return codes, [int(label) if label == int(label) else float(label) for label in labels]
        values = np.ascontiguousarray(self.values)
        if len(values) and values.dtype.kind in "if":
            low, high = float(values.min()), float(values.max())
            if high - low < 4 * len(values) and max(high, -low) < 2**24:
                whole = values.astype(np.intp)
                if (whole == values).all():  # counting is faster than hashing
                    whole -= int(low)
                    present = np.bincount(whole) > 0
                    labels = (np.flatnonzero(present) + int(low)).astype(values.dtype)
                    return (np.cumsum(present) - 1)[whole], labels.tolist()
        codes, labels = pd.factorize(values, sort=True)
        return codes, labels.tolist()


def read_column(values: Any, title: str, *, infinite: bool = False, dates: bool = False) -> Column:
    """Read a list, an array, or a pandas, polars or Arrow series. ``title`` names it in messages.

    ``infinite`` lets infinite numbers through, and ``dates`` reads dates and durations as labels.
    """
    declared = False
    if isinstance(values, np.ma.MaskedArray):
        _refuse_missing(np.ma.count_masked(values), values.size, title)
    if _is_dictionary(values):
        values = _from_dictionary(values)
    elif not isinstance(values, np.ndarray | pd.Series | pd.Index | list | tuple):
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            _refuse_missing(series.null_count(), len(series), title)
            declared = series.dtype == nw.Categorical
            if isinstance(series.dtype, nw.Enum):
                values = pd.Categorical(series.to_list(), list(series.dtype.categories))
            elif declared or series.dtype in (nw.Int128, nw.UInt128):
                values = series.to_list()
            else:
                values = series.to_numpy()

    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = getattr(values, "array", values)  # of a series or an index
        _refuse_missing(np.count_nonzero(categorical.codes < 0), len(categorical), title)
        labels = [_builtin(label) for label in categorical.categories.tolist()]
        return Column(title, categorical.codes.astype(np.intp), labels, True, True)

    array = as_array(values)
    if array.dtype.kind in "US":  # NumPy turns a list's NaN and numbers into text
        array = array.astype(str) if array.dtype.kind == "S" else np.asarray(values, dtype=object)
    if array.ndim == 0:
        raise InputError(f"{title} must hold a value for each row, not a name or one value.")
    if array.ndim != 1:
        raise InputError(f"{title} must be one-dimensional; got shape {array.shape}.")
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {title} holds complex numbers.")
    if array.dtype.kind in "biuf":
        check_finite(array, title, infinite)
        return Column(title, array)
    if len(array) and pd.api.types.infer_dtype(array, skipna=False) == "string":
        return _read_text(array, title, declared)
    _refuse_missing(np.count_nonzero(pd.isna(array)), len(array), title)
    if not (reason := _not_numbers(array, title)):
        return _read_objects(array, title, declared, infinite)
    if not dates:
        raise InputError(reason)
    return _read_dates(array, title, reason)


def read_with_gaps(values: Any, title: str) -> Column:
    """Read a column of a table in which values may be missing. Dates are read as labels."""
    if _is_dictionary(values):
        values = pd.Series(_from_dictionary(values))
    if isinstance(values, np.ndarray | pd.Series):
        missing = np.array(pd.isna(values))
        if isinstance(values, np.ma.MaskedArray):
            missing |= np.ma.getmaskarray(values)
        known = values[~missing] if missing.any() else values
    else:
        series = nw.from_native(values, series_only=True)
        gaps = series.is_null()
        if series.dtype.is_float():
            gaps = gaps | series.is_nan().fill_null(True)
        missing, known = gaps.to_numpy(), series.filter(~gaps).to_native()
    if not missing.any():
        return read_column(values, title, dates=True)
    if missing.all():
        return Column(title, np.zeros(len(missing)), missing=missing)
    stand_ins = np.where(missing, 0, np.cumsum(~missing) - 1)
    return replace(read_column(known, title, dates=True)[stand_ins], missing=missing)


def without_gaps(codes: Array) -> Array:
    """Renumber codes from 0, in the same order, so that each one occurs."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def as_array(values: Any) -> Array:
    """As ``numpy.asarray``, which would round a list's long integers if it also holds floats."""
    array = np.asarray(values)
    if isinstance(values, list | tuple) and array.dtype == float and _too_long(array):
        return np.asarray(values, dtype=object)
    return array


def _too_long(numbers: Array) -> bool:
    """Whether some float is so large that neighbouring whole numbers round to it."""
    size = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    return bool(size >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1))


def warn_of_rounded_labels(column: Column) -> None:
    """Warn if a column of identifiers is stored as floats that have too few digits for them."""
    if column.values.dtype.kind != "f" or column.exact is not None:
        return
    labels = column.factorize()[1]
    ends = np.array(labels[:1] + labels[-1:], column.values.dtype)
    if _too_long(ends):
        warn(
            f"{column.title} holds labels such as {np.abs(ends).max():.0f}, with more digits "
            f"than its type, {ends.dtype}, can keep, so different labels may have become one. "
            "Read them as text or as integers, for example with dtype= of pandas.read_csv.",
            AssumptionWarning,
        )


def _is_dictionary(values: Any) -> bool:
    if hasattr(values, "dtype"):
        return hasattr(getattr(values.dtype, "pyarrow_dtype", None), "index_type")
    return hasattr(getattr(values, "type", None), "index_type")


def _from_dictionary(values: Any) -> pd.Categorical:
    """Convert an Arrow dictionary. Its categories are sorted, unless it is marked as ordered."""
    values = values.array if isinstance(values, pd.Series | pd.Index) else values
    arrow = values.__arrow_array__() if hasattr(values, "dtype") else values
    found = pd.Categorical(arrow.to_pandas())
    return found if found.ordered else found.reorder_categories(found.categories.sort_values())


@contextmanager
def naming_empty_rows(columns: Iterable[Any]) -> Iterator[None]:
    """Add the remedy to a refusal of missing values, if some rows hold nothing at all."""
    try:
        yield
    except InputError as error:
        if _MISSING not in str(error):
            raise
        missing = [np.asarray(pd.isna(np.asarray(values, dtype=object))) for values in columns]
        if len({part.shape for part in missing}) > 1 or not np.all(missing, axis=0).any():
            raise
        empty = np.flatnonzero(np.all(missing, axis=0))
        raise InputError(
            f"{error} {len(empty)} row(s) are empty in every column given, the first at position "
            f'{empty[0]}. Spreadsheets leave such rows: remove them with .dropna(how="all").'
        ) from None


def check_finite(array: Array, title: str, infinite: bool = False) -> None:
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        _refuse_missing(np.count_nonzero(np.isnan(array)), array.size, title)
        if infinite:
            return
        raise InputError(
            f"{title} has {np.count_nonzero(np.isinf(array))} infinite value(s) (inf). "
            "Replace them or drop those rows."
        )


def _refuse_missing(count: Any, n: int, title: str) -> None:
    if count == n > 1:
        raise InputError(f"{title} has {count} {_MISSING}, and nothing else. Drop or fill it.")
    if count:
        raise InputError(
            f"{title} has {count} {_MISSING}. No row is dropped for you: "
            "drop those rows, or impute the values."
        )


def _not_numbers(array: Array, title: str) -> str:
    """The message that refuses dates or durations as numbers; empty for anything else."""
    kinds = {array.dtype.type} if array.dtype.kind in "mM" else set(map(type, array))
    if any(issubclass(kind, _DURATIONS) for kind in kinds):
        return (
            f"{title} holds timedelta values, such as {pd.Series(array[:1]).iloc[0]}. Convert "
            "them to numbers, for example with `values / pandas.Timedelta(days=1)`."
        )
    if any(issubclass(kind, _DATES) for kind in kinds):
        return (
            f"{title} holds dates, such as {pd.Series(array[:1]).iloc[0]}. Drop it, or convert "
            "it to numbers, such as days since a starting date."
        )
    return ""


def _read_dates(array: Array, title: str, reason: str) -> Column:
    """Read dates as text labels in order of time, so that they are alike in every container."""
    try:
        codes, found = pd.factorize(pd.Series(array), sort=True)
    except (TypeError, ValueError):  # dates that are mixed with other things have no order
        raise InputError(reason) from None
    labels = [str(label).removesuffix(" 00:00:00") for label in found]
    return Column(title, codes, labels, declared=True, only_labels=reason)


def _read_objects(array: Array, title: str, declared: bool, infinite: bool) -> Column:
    kinds = set(map(type, array))
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        numbers = array.astype(float)
        check_finite(numbers, title, infinite)
        floats = all(issubclass(kind, float | np.floating) for kind in kinds)
        return Column(title, numbers, exact=array if not floats and _too_long(numbers) else None)
    if odd := [kind.__name__ for kind in kinds if not issubclass(kind, str | Real | np.bool_)]:
        raise InputTypeError(
            f"{title} holds objects of type {listing(sorted(odd))}: each value of this argument "
            "must be a string or a number."
        )
    return _read_text(array.astype(str), title, declared)


def _read_text(array: Array, title: str, declared: bool) -> Column:
    codes, found = pd.factorize(array)
    labels = list(map(str, found.tolist()))
    order = sorted(range(len(labels)), key=labels.__getitem__)
    return Column(title, np.argsort(order)[codes], [labels[k] for k in order], declared)


def _builtin(label: Any) -> Any:
    """A label that pickles without pandas: an interval or a date becomes its text."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if type(label) in (str, int, float, bool) else str(label)


def frame_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """The names and series of a data frame, or None for anything else."""
    if isinstance(table, np.ndarray):
        return None
    if isinstance(table, pd.DataFrame):
        return list(table.items())
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise InputTypeError("A lazy frame cannot be read. Call .collect() on it first.")
    if isinstance(frame, nw.DataFrame):
        return [(name, frame[name].to_native()) for name in frame.columns]
    return None
