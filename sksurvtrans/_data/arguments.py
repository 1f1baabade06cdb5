"""The arguments beside ``X`` and ``y``: weights, groups and times, and how their rows pair up."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import listing, warn
from .._base.typing import Array
from ..exceptions import AssumptionWarning, InputError
from .columns import Column, read_column, warn_of_rounded_labels
from .text import check_spelling, unified, unreadable


def read_weights(sample_weight: ArrayLike | None, n: int) -> Array | None:
    if sample_weight is None:
        return None
    weight = read_numbers(
        read_column(sample_weight, "sample_weight"), "Weights cannot be negative."
    )
    check_length("sample_weight", len(weight), n)
    if not weight.any():
        raise InputError("Every sample_weight is zero. At least one must be a positive weight.")
    return weight


def read_positive_weights(
    sample_weight: ArrayLike | None, n: int
) -> tuple[Array | None, Array | slice]:
    """The weights that are not 0, and their rows."""
    weight = read_weights(sample_weight, n)
    if weight is None or weight.all():
        return weight, slice(None)
    kept = np.flatnonzero(weight)
    return weight[kept], kept


def read_groups(
    labels: ArrayLike, name: str, n: int, *, verbatim: bool = False
) -> tuple[Array, list[Any]]:
    """Read a label per row as codes, and the labels that the codes stand for."""
    column = read_column(labels, name, dates=True)
    check_length(name, len(column.values), n)
    column = column if verbatim else unified(column)
    check_spelling(column)
    warn_of_rounded_labels(column)
    return column.factorize()


def read_times(times: ArrayLike, name: str = "times") -> Array:
    given = times if np.ndim(times) else np.atleast_1d(times)
    if np.asarray(given).dtype.kind == "f" and not np.isfinite(given).all():
        raise InputError(f"{name} must be finite numbers.")
    column = read_column(given, name)
    if column.labels is not None or column.values.dtype == bool or (column.values < 0).any():
        raise InputError(f"{name} must be numbers of at least 0.")
    return column.values.astype(float)


def read_numbers(column: Column, remedy: str | None) -> Array:
    """A column's values, which must be numbers: of at least 0, if there is a ``remedy``."""
    if column.labels is not None:
        raise InputError(
            f"{column.title} must be numbers, but is text or categorical; it holds "
            f"{unreadable([str(label) for label in column.labels])}. Convert it, for example "
            "with pandas.to_numeric or with decimal= or thousands= of pandas.read_csv."
        )
    values = np.ascontiguousarray(column.values, dtype=float)
    if remedy and values.min(initial=0.0) < 0:
        raise InputError(
            f"{column.title} has {np.count_nonzero(values < 0)} negative value(s), such as "
            f"{values.min():g}. {remedy}"
        )
    return values


def check_length(name: str, length: int, n: int) -> None:
    if length != n:
        raise InputError(
            f"Found inconsistent numbers of samples: {name} has {length} rows, but y has {n}."
        )


def warn_if_misaligned(**arguments: Any) -> None:
    """Warn if two arguments have the same index labels in different orders.

    Each is given under the name that the caller knows it by. Anything without a pandas ``index``
    is passed over, as are indexes with different labels, which say nothing about the order.
    """
    earlier: dict[str, pd.Index] = {}
    for name, value in arguments.items():
        index = getattr(value, "index", None)
        if not isinstance(index, pd.Index) or any(map(index.equals, earlier.values())):
            continue
        for other, known in earlier.items():
            if (row := _first_moved(known, index)) is not None:
                warn(
                    f"{other} and {name} have the same index labels in different orders: at "
                    f"position {row} they have {listing([known[row]])} and "
                    f"{listing([index[row]])}. Rows are paired by position, not by label. Align "
                    f"them with {name}.loc[{other}.index], or, if the positions are right, pass "
                    f"{name}.reset_index(drop=True) and {other}.reset_index(drop=True).",
                    AssumptionWarning,
                )
                break
        earlier[name] = index


def _first_moved(first: pd.Index, second: pd.Index) -> int | None:
    """The first position at which two orderings of the same labels differ."""
    if len(first) != len(second) or first.nlevels != second.nlevels:
        return None
    codes = first.append(second).factorize(use_na_sentinel=False)[0].reshape(2, -1)
    moved = np.flatnonzero(codes[0] != codes[1])
    return int(moved[0]) if len(moved) and np.array_equal(*np.sort(codes, axis=1)) else None
