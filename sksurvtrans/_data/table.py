"""``X`` in any container: as named and checked columns, and as changed copies of itself."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._base.checks import listing, warn
from .._base.config import require_memory
from .._base.typing import Array
from ..exceptions import InputError, SurvivalWarning
from .columns import (
    Column,
    as_array,
    frame_columns,
    naming_empty_rows,
    read_column,
    read_with_gaps,
)


class InputTable:
    """The columns of ``X``. Where all are numbers, ``matrix`` holds them without a copy.

    ``like`` holds the columns of a fit, whether it had names for them, and its class's name.
    With ``gaps``, values may be missing.
    """

    def __init__(
        self, X: Any, like: tuple[list[str], bool, str] | None = None, *, gaps: bool = False
    ) -> None:
        if sparse.issparse(X):
            X = _dense(X)
        elif like is not None and isinstance(X, pd.Series) and _is_row(X, like[0]):
            X = X.to_frame().T
        self.index = X.index if isinstance(X, pd.DataFrame) else None
        self.matrix: Array | None = None
        self.gaps = gaps
        if isinstance(X, pd.DataFrame) and _all_floats(X):
            labels, array, series = X.columns.tolist(), X.to_numpy(), None
        elif (series := frame_columns(X)) is not None:
            labels, array = [label for label, _ in series], None
        else:
            labels, array = [], _two_dimensional(X)
        self.shape: tuple[int, ...] = (len(X), len(labels)) if array is None else array.shape
        self._require_cells()
        self.has_names = any(isinstance(label, str) for label in labels)
        self.names = _column_names(labels or range(self.shape[1]))
        if len(set(self.names)) < len(self.names):
            repeated = [name for name, count in Counter(self.names).items() if count > 1]
            raise InputError(f"X has more than one column named {listing(repeated)}. Rename them.")

        if like is not None:
            self._check_matches(*like)

        titles = [f"Column {name!r}" for name in self.names]
        if array is not None and array.dtype.kind in "biuf":
            matrix = array.astype(float, copy=False)
            with np.errstate(all="ignore"):
                # A finite sum clears every value. Otherwise the columns are read one by one.
                if np.isfinite(matrix.sum()):
                    self.matrix = matrix
                    self.columns = [Column(*pair) for pair in zip(titles, array.T, strict=True)]
                    return
        values = [part for _, part in series or ()] if array is None else array.T
        read = read_with_gaps if gaps else partial(read_column, dates=True)
        with naming_empty_rows(values):
            self.columns = [read(*pair) for pair in zip(values, titles, strict=True)]

    def _require_cells(self) -> None:
        """In scikit-learn's words. Only a pandas frame may have no columns."""
        n_rows, n_columns = self.shape
        if n_rows and (n_columns or self.index is not None):
            return
        what = "feature" if n_rows else "sample"
        hint = "" if n_columns else " For a model with no columns, pass a pandas frame: X[[]]."
        raise InputError(
            f"Found array with 0 {what}(s) (shape={self.shape}) while a minimum of 1 is "
            f"required.{hint}"
        )

    def _check_matches(self, names: list[str], had_names: bool, owner: str) -> None:
        """Refuse other columns than those of the fit, in scikit-learn's words where it has any."""
        if self.names != names and (
            (had_names and self.has_names) or set(self.names) == set(names)
        ):
            message = "The feature names should match those that were passed during fit.\n"
            for label, odd in (
                ("unseen at fit time", set(self.names) - set(names)),
                ("seen at fit time, yet now missing", set(names) - set(self.names)),
            ):
                if odd:
                    message += f"Feature names {label}:\n"
                    message += "".join(f"- {name}\n" for name in sorted(odd)[:20])
            if set(names) == set(self.names):
                moved = [new for new, old in zip(self.names, names, strict=True) if new != old]
                message += (
                    "Feature names must be in the same order as they were in fit.\n"
                    f"Out of place: {listing(moved)}. Use X[model.feature_names_in_]."
                )
            raise InputError(message)
        if self.shape[1] != len(names):
            raise InputError(
                f"X has {self.shape[1]} features, but {owner} is expecting {len(names)} features "
                "as input."
            )
        if had_names != self.has_names:
            warn(
                f"X does not have valid feature names, but {owner} was fitted with feature names"
                if had_names
                else f"X has feature names, but {owner} was fitted without feature names",
                SurvivalWarning,
            )


def _all_floats(frame: pd.DataFrame) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in frame.dtypes.tolist())


def _column_names(labels: Sequence[Any]) -> list[str]:
    """The labels as text or, if none of them is text, as ``x0``, ``x1`` and so on."""
    prefix = "" if any(isinstance(label, str) for label in labels) else "x"
    return [f"{prefix}{label}" for label in labels]


def _dense(X: Any) -> Array:
    """Convert a sparse ``X``. Centring would fill in its zeros anyway."""
    size = " by ".join(f"{length:,}" for length in X.shape)
    require_memory(
        np.prod(X.shape, dtype=float),
        f"The dense form of a sparse X of {size}",
        "Use fewer rows or columns",
    )
    return X.toarray()


def _is_row(series: pd.Series, names: list[str]) -> bool:
    """Whether a series is labelled by the columns of a fit."""
    if all(isinstance(label, str) for label in series.index):
        return not set(names).isdisjoint(series.index)
    return len(series) == len(names) and all(
        str(label) in names or f"x{label}" in names for label in series.index
    )


def _two_dimensional(X: Any) -> Array:
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    try:
        array = as_array(X)
    except ValueError:
        raise InputError("The rows of X have different lengths.") from None
    if array.dtype.kind == "U" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)  # keep the numbers of mixed rows as numbers
    if array.ndim != 2:
        raise InputError(
            f"X must be a table with a row per subject; got shape {array.shape}. Reshape your "
            "data with X.reshape(-1, 1) for one column or X.reshape(1, -1) for one row; in a "
            "frame, select with a list, as in X[['age']] or X.iloc[[0]]."
        )
    return array


def count_rows(table: Any) -> int:
    if not hasattr(table, "shape") and not hasattr(table, "__len__"):
        raise InputError(f"X must be a table with a row for each row of y; got {table!r}.")
    return table.shape[0] if hasattr(table, "shape") else len(table)


def take_rows(table: Any, rows: Array) -> Any:
    """Some rows, by position, in the same kind of container."""
    if isinstance(table, list | tuple):
        return [table[row] for row in rows]
    if sparse.issparse(table):
        return table.tocsr()[rows]
    if hasattr(table, "iloc"):
        return table.iloc[rows]
    if isinstance(frame := nw.from_native(table, pass_through=True), nw.DataFrame):
        return frame[rows, :].to_native()
    return table[rows]


def locate(selection: Any, names: list[str], option: str) -> list[int]:
    """The positions among ``names`` of one name or position, or of several."""
    several = isinstance(selection, Iterable) and not isinstance(selection, str)
    positions, hint = [], ""
    if names[:1] == ["x0"]:
        hint = " A pipeline passes names on only with .set_output(transform='pandas')."
    for item in selection if several else [selection]:
        if isinstance(item, str) and item in names:
            positions.append(names.index(item))
        elif (
            isinstance(item, Integral)
            and not isinstance(item, bool)
            and -len(names) <= int(item) < len(names)
        ):
            positions.append(int(item) % len(names))
        else:
            raise InputError(
                f"{option} names the unknown column {listing([item])}. Give a position, or one "
                f"of {listing(names, 20)}.{hint}"
            )
    if len(set(positions)) < len(positions):
        raise InputError(f"{option} names a column twice: {selection!r}.")
    return positions


def take_columns(X: Any, positions: list[int]) -> Any:
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, positions]
    if isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        return frame[:, positions].to_native()
    return _array(X)[:, positions]


def columns_of(X: Any) -> tuple[list[str], list[Any]]:
    """The names and the values of the columns, unchecked: a pipeline may yet mend them."""
    if (series := frame_columns(X)) is None:
        series = list(enumerate(_array(X).T))
    return _column_names([label for label, _ in series]), [values for _, values in series]


def with_value(X: Any, position: int, value: Any) -> Any:
    """With one value throughout a column. A categorical type is kept if it has that value."""
    if isinstance(X, pd.DataFrame):
        dtype, X = X.dtypes.iloc[position], X.copy(deep=False)
        listed = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
        X.isetitem(position, pd.Series(value, X.index, dtype if listed else None))
        return X
    if isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
        return frame.with_columns(nw.lit(value).alias(frame.columns[position])).to_native()
    array = _array(X)
    array = array.astype(float if array.dtype.kind in "biuf" else object)
    array[:, position] = value
    return array


def _array(X: Any) -> np.ndarray:
    array = X.toarray() if sparse.issparse(X) else np.asarray(X)
    return np.asarray(X, dtype=object) if array.dtype.kind == "U" else array
