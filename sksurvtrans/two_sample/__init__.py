"""Proportional rates in two groups (Kraus, 2009): an estimate, and three tests of the model.

Each function takes ``(y, group, *, r=0.0, error="odds-rate")``. The default is proportional
hazards, and ``r=1`` proportional odds.
"""

from ._rates import ProportionalRates, proportional_rates
from ._tests import (
    GillSchumacherResult,
    ScoreProcessResult,
    SmoothTestResult,
    gill_schumacher_test,
    score_process_test,
    smooth_test,
)

__all__ = [
    "GillSchumacherResult",
    "ProportionalRates",
    "ScoreProcessResult",
    "SmoothTestResult",
    "gill_schumacher_test",
    "proportional_rates",
    "score_process_test",
    "smooth_test",
]
