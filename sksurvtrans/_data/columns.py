"""One column of any container, read as numbers or as labels."""

import datetime
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._base.checks import listing
from .._base.typing import Array
from ..exceptions import InputError, InputTypeError

_DATES = (datetime.date, datetime.time, np.datetime64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64)


@dataclass(frozen=True)
class Column:
    """Checked values with none missing: numbers, or codes into ``labels``.

    ``declared`` says that the labels come from a categorical type, and ``ordered_labels`` that
    this type also fixes their order and may list some that do not occur.
    """

    title: str
    values: Array
    labels: list[Any] | None = None
    declared: bool = False
    ordered_labels: bool = False

    def factorize(self) -> tuple[Array, list[Any]]:
        """Codes and labels, for numbers too."""
        return self._factorized if self.labels is None else (self.values, self.labels)

    @cached_property
    def _factorized(self) -> tuple[Array, list[Any]]:
        codes, labels = pd.factorize(self.values, sort=True)
        return codes, labels.tolist()


def read_column(values: Any, title: str) -> Column:
    """Read a list, an array, or a pandas or polars series. ``title`` names it in messages."""
    declared = False
    if not isinstance(values, np.ndarray | pd.Series | pd.Index | list | tuple):
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            _refuse_missing(series.null_count(), title)
            declared = series.dtype == nw.Categorical
            if isinstance(series.dtype, nw.Enum):
                values = pd.Categorical(series.to_list(), list(series.dtype.categories))
            else:
                values = series.to_list() if declared else series.to_numpy()

    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        _refuse_missing(np.count_nonzero(categorical.codes < 0), title)
        labels = [_builtin(label) for label in categorical.categories.tolist()]
        return Column(title, categorical.codes.astype(np.intp), labels, True, True)

    array = np.asarray(values)
    if array.dtype.kind in "US":  # NumPy turns a list's NaN and numbers into text
        array = array.astype(str) if array.dtype.kind == "S" else np.asarray(values, dtype=object)
    if array.ndim == 0:
        raise InputError(f"{title} must hold a value for each row, not a name or one value.")
    if array.ndim != 1:
        raise InputError(f"{title} must be one-dimensional; got shape {array.shape}.")
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {title} holds complex numbers.")
    if array.dtype.kind in "biuf":
        check_finite(array, title)
        return Column(title, array)
    _refuse_missing(np.count_nonzero(pd.isna(array)), title)
    return _read_objects(array, title, declared)


def check_finite(array: Array, title: str) -> None:
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        _refuse_missing(np.count_nonzero(np.isnan(array)), title)
        raise InputError(
            f"{title} has {np.count_nonzero(np.isinf(array))} infinite value(s) (inf). "
            "Replace them or drop those rows."
        )


def _refuse_missing(count: Any, title: str) -> None:
    if count:
        raise InputError(
            f"{title} has {count} missing value(s) (NaN, NA or null). No row is dropped for you: "
            "drop those rows, or impute the values."
        )


def _read_objects(array: Array, title: str, declared: bool) -> Column:
    kinds = {array.dtype.type} if array.dtype.kind in "mM" else set(map(type, array))
    if any(issubclass(kind, _DURATIONS) for kind in kinds):
        raise InputError(
            f"{title} holds timedelta values, such as {pd.Series(array[:1]).iloc[0]}. Convert "
            "them to numbers, for example with `values / pandas.Timedelta(days=1)`."
        )
    if any(issubclass(kind, _DATES) for kind in kinds):
        raise InputError(
            f"{title} holds dates, such as {pd.Series(array[:1]).iloc[0]}. Drop it, or convert "
            "it to numbers, such as days since a starting date."
        )
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        numbers = array.astype(float)
        check_finite(numbers, title)
        return Column(title, numbers)
    if odd := [kind.__name__ for kind in kinds if not issubclass(kind, str | Real | np.bool_)]:
        raise InputTypeError(
            f"{title} holds objects of type {listing(sorted(odd))}: each value of this argument "
            "must be a string or a number."
        )
    if not all(issubclass(kind, str) for kind in kinds):
        array = array.astype(str)
    codes, labels = pd.factorize(array, sort=True)
    return Column(title, codes, [str(label) for label in labels], declared)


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
