"""What a scorer needs from a fit of this package, beyond its public predictions."""

from typing import Any

import numpy as np

from .._base.typing import Array
from .._core.likelihood import PartialLikelihood
from .._core.risk_sets import RiskSets
from .._models.base import SurvivalModel
from .._models.transformation.estimator import TransformationModel
from .._models.transformation.kernel import Ends, Kernel


def is_ours(estimator: Any) -> bool:
    return isinstance(estimator, SurvivalModel)


def strata_and_ties(estimator: Any, X: Any) -> tuple[Array | None, str]:
    """Each row's stratum, and the method for ties; None and Breslow's for another library."""
    if not is_ours(estimator):
        return None, "breslow"
    stratum = estimator._encoding.stratum(estimator._read(X), fitted_only=False)
    return stratum, estimator._options.get("ties", "breslow")


def held_out_likelihood(estimator: Any, X: Any, sets: RiskSets) -> float:
    """The log partial likelihood of the hazards that a fit gives to some rows."""
    eta = estimator.predict(X)[sets.order]
    if isinstance(estimator, TransformationModel) and getattr(estimator, "r_", None) != 0:
        return _transformation_likelihood(estimator, sets, eta - estimator._offset)
    return PartialLikelihood(sets, eta).value


def _transformation_likelihood(model: TransformationModel, sets: RiskSets, eta: Array) -> float:
    baseline, ends = model._baseline, Ends.of(sets)
    level = np.maximum(baseline.levels(None, sets.slot_time)[0], baseline.level[0])
    kernel, total = Kernel(ends, eta[ends.row], model._law), np.empty(sets.n_slots)
    for slots, table in kernel.at_risk():
        total[slots] = np.einsum("mk,mk->k", table, kernel.hazards(level, slots)[1][:, 1:])
    rows, slot = sets.event_rows, sets.event_slot
    own = np.maximum(model._law.hazards(eta[rows] + level[slot])[1], 1e-300)
    return sets.event_weight @ np.log(own / np.maximum(total[slot], own * sets.event_weight))
