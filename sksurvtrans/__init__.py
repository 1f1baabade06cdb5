"""Survival models for when the Cox model's straight line is wrong."""

from . import (
    datasets,
    diagnostics,
    exceptions,
    inference,
    metrics,
    model_selection,
    nonparametric,
    plotting,
    terms,
    two_sample,
)
from ._base.config import config_context, get_config, set_config
from ._data.targets.competing import make_competing_target
from ._data.targets.intervals import make_grouped_target, make_interval_target
from ._data.targets.multistate import make_multistate_target
from ._data.targets.single import make_target
from ._data.targets.transitions import make_transitions
from ._data.targets.visits import StartStop, make_start_stop
from ._estimators.box_cox import BoxCoxPH
from ._estimators.cox import CoxPH
from ._estimators.fine_gray import FineGray
from ._estimators.flexible import FlexibleCox
from ._estimators.parametric import ParametricModel, RoystonParmar
from ._estimators.relative_risk import RelativeRiskPH
from ._estimators.spline_link import SplineLinkPH
from ._estimators.transformation import TransformationModel
from ._meta.cause_specific import CauseSpecific
from ._meta.multistate import MultiState
from ._report import report
from ._results import HypothesisResult, Interval

__version__ = "0.3.0"

__all__ = [
    "BoxCoxPH",
    "CauseSpecific",
    "CoxPH",
    "FineGray",
    "FlexibleCox",
    "HypothesisResult",
    "Interval",
    "MultiState",
    "ParametricModel",
    "RelativeRiskPH",
    "RoystonParmar",
    "SplineLinkPH",
    "StartStop",
    "TransformationModel",
    "config_context",
    "datasets",
    "diagnostics",
    "exceptions",
    "get_config",
    "inference",
    "make_competing_target",
    "make_grouped_target",
    "make_interval_target",
    "make_multistate_target",
    "make_start_stop",
    "make_target",
    "make_transitions",
    "metrics",
    "model_selection",
    "nonparametric",
    "plotting",
    "report",
    "set_config",
    "terms",
    "two_sample",
]

# Pickles then name the public home of a class, and the private modules are free to move.
for _name in __all__:
    if isinstance(_class := globals()[_name], type):
        _class.__module__ = __name__
