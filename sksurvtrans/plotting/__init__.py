"""Figures. They need matplotlib, which the extra ``plot`` installs.

Each function draws on ``ax``, or on a new figure, and returns the axes.
"""

from ._checks import plot_process, plot_schoenfeld, plot_two_sample
from ._curves import plot_incidence, plot_kaplan_meier
from ._effects import (
    plot_contrast,
    plot_link,
    plot_profile_likelihood,
    plot_region,
    plot_transformation,
)
from ._forest import plot_forest
from ._predictions import plot_extrapolation, plot_hazard, plot_survival
from ._states import plot_states
from ._terms import plot_terms
from ._validation import (
    plot_calibration,
    plot_calibration_curve,
    plot_comparison,
    plot_explained_variation,
    plot_net_benefit,
)

__all__ = [
    "plot_calibration",
    "plot_calibration_curve",
    "plot_comparison",
    "plot_contrast",
    "plot_explained_variation",
    "plot_extrapolation",
    "plot_forest",
    "plot_hazard",
    "plot_incidence",
    "plot_kaplan_meier",
    "plot_link",
    "plot_net_benefit",
    "plot_process",
    "plot_profile_likelihood",
    "plot_region",
    "plot_schoenfeld",
    "plot_states",
    "plot_survival",
    "plot_terms",
    "plot_transformation",
    "plot_two_sample",
]
