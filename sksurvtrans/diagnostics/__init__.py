"""Residuals and goodness-of-fit tests.

Each function takes ``(model, X, y, ...)``: a fitted estimator, or a pipeline or search that ends
in one, and the data of its fit, with ``sample_weight=`` and ``cluster=`` if the fit had them.
"""

from .._results import ProcessResult
from ._check import check_model
from ._cumulative import cumulative_residual_test
from ._martingale.multistate import multistate_test
from ._martingale.single import martingale_test
from ._mend import mend
from ._mended import Mended
from ._residuals import residuals
from ._schoenfeld import schoenfeld_test

__all__ = [
    "Mended",
    "ProcessResult",
    "check_model",
    "cumulative_residual_test",
    "martingale_test",
    "mend",
    "multistate_test",
    "residuals",
    "schoenfeld_test",
]
