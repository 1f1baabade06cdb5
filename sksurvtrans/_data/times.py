"""Times at which something is to be evaluated."""

import numpy as np
from numpy.typing import ArrayLike

from .._base.typing import Array
from ..exceptions import InputError
from .columns import read_column


def read_times(times: ArrayLike, name: str = "times") -> Array:
    given = times if np.ndim(times) else np.atleast_1d(times)
    if np.asarray(given).dtype.kind == "f" and not np.isfinite(given).all():
        raise InputError(f"{name} must be finite numbers.")
    column = read_column(given, name)
    if column.labels is not None or column.values.dtype == bool or (column.values < 0).any():
        raise InputError(f"{name} must be numbers of at least 0.")
    return column.values.astype(float)
