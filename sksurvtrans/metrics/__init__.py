"""Measures of prediction, and scorers for scikit-learn's ``scoring=``.

A scorer can be passed as it is, or called with options to get another::

    scoring={"c": ipcw_concordance_scorer, "brier": integrated_brier_scorer(times=[365, 730])}

Greater is always better. They take any estimator, pipeline or search in scikit-survival's style.
"""

from . import _scorers
from ._calibration import calibration_curve, calibration_table, net_benefit
from ._measures import concordance_index, explained_variation
from ._paired import compare_predictions
from ._scorers import (
    concordance_scorer,
    dynamic_auc_scorer,
    integrated_brier_scorer,
    ipcw_concordance_scorer,
    log_likelihood_scorer,
    partial_likelihood_scorer,
)
from ._validate import validate

__all__ = [
    "calibration_curve",
    "calibration_table",
    "compare_predictions",
    "concordance_index",
    "concordance_scorer",
    "dynamic_auc_scorer",
    "explained_variation",
    "integrated_brier_scorer",
    "ipcw_concordance_scorer",
    "log_likelihood_scorer",
    "net_benefit",
    "partial_likelihood_scorer",
    "validate",
]

# skops stores a scorer by the name of its class, and looks that up here.
globals().update(
    {type(s).__name__: type(s) for s in vars(_scorers).values() if isinstance(s, _scorers.Scorer)}
)
