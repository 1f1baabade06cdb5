"""Arguments whose pandas indexes show that their rows are in different orders."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import listing, warn
from ..exceptions import AssumptionWarning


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
