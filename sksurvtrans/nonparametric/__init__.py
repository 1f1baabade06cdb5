"""Curves and tests that describe groups without a model.

Each function takes ``(y, group)`` and ``sample_weight=``, and entry times through ``y``.
"""

from ._gray import gray_test
from ._incidence import CumulativeIncidence, cumulative_incidence
from ._kaplan_meier import KaplanMeier, kaplan_meier
from ._log_rank import GroupTestResult, log_rank_test

__all__ = [
    "CumulativeIncidence",
    "GroupTestResult",
    "KaplanMeier",
    "cumulative_incidence",
    "gray_test",
    "kaplan_meier",
    "log_rank_test",
]
