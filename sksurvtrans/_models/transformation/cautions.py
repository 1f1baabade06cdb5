"""Data on which a transformation model misleads: late entry, and tied times."""

import numpy as np

from ..._base.checks import warn
from ..._base.typing import Array
from ..._core.baseline import Baseline
from ..._core.error_laws import ErrorLaw, OddsRate
from ..._core.intervals.sets import IntervalSets
from ..._core.linalg import pseudo_inverse
from ..._core.risk_sets import RiskSets
from ..._core.tie_bias import has_ties
from ...exceptions import AssumptionWarning
from ..estimate import Estimate
from ..ties import TieBias, overcharge
from .equations import Solved
from .npmle import Profiled


def warn_of_late_entry(sets: RiskSets, law: ErrorLaw | None) -> None:
    """Unless hazards are proportional, the hazard met before anyone is observed matters."""
    if sets.entry is None or law == OddsRate(0.0):
        return
    if (first := sets.entry.min()) > 0.05 * np.median(sets.slot_time):
        warn(
            f"No row is at risk before time {first:g}, so the model is fitted as if time began "
            "then. Except for proportional hazards, its ratios are those among the survivors to "
            "that time, and are nearer to 1 than the ratios from time 0.",
            AssumptionWarning,
        )


def warn_of_small_strata(sets: IntervalSets, estimate: Estimate, n_coef: int) -> None:
    pass


def equations_tie_bias(
    sets: RiskSets, solved: Solved, law: ErrorLaw, estimate: Estimate
) -> TieBias | None:
    """What a row is charged in error is missing from its martingale."""
    if not has_ties(sets):
        return None
    before, after = _step_ends(sets, solved.level, solved.prediction.eta, law)
    charge = overcharge(sets, after[0] - before[0], estimate)
    if not charge.possible:
        return None
    score = charge.weighted @ solved.columns[sets.event_rows]
    score -= sets.event_sums(charge.weighted) @ solved.centre
    return TieBias.of(estimate.bread @ score, estimate.theta, estimate.covariance, charge.strain())


def likelihood_tie_bias(
    sets: RiskSets, point: Profiled, baseline: Baseline, law: OddsRate, estimate: Estimate
) -> TieBias | None:
    """The log-likelihood is too low by ``1 + r`` times what is charged in error."""
    if not has_ties(sets):
        return None
    before, after = _step_ends(sets, baseline.level, point.prediction.eta, law)
    step, r = after[0] - before[0], law.r
    charge, own = overcharge(sets, (1 + r) * step, estimate), point.prediction.jacobian()
    auto = len(estimate.theta) > own.shape[1]
    if not (charge.possible or auto):
        return None
    weight = (1 + r) * sets.event_weight * charge.part
    slopes = sets.event_sums(weight * after[1]) - np.roll(sets.event_sums(weight * before[1]), -1)
    score = slopes @ baseline.gradient
    score[: own.shape[1]] += (weight * (after[1] - before[1])) @ own[sets.event_rows]
    bread, covariance, theta = estimate.bread, estimate.covariance, estimate.theta.copy()
    if auto:
        in_r = law.r_derivatives(*after)[0] - law.r_derivatives(*before)[0]
        score[-1] += weight @ (step / (1 + r) + in_r)
        theta[-1] += 1  # a change of r is slight beside 1 + r
        if not estimate.free[-1]:  # the ties may be what holds r on its bound
            bread = covariance = pseudo_inverse(point.information)
    return TieBias.of(bread @ score, theta, covariance, charge.strain())


def _step_ends(
    sets: RiskSets, level: Array, eta: Array, law: ErrorLaw
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Each event's `hazards` before its slot, and after."""
    eta, slot = eta[sets.event_rows], sets.event_slot
    earlier = np.where(sets.continues, np.roll(level, 1), -np.inf)
    return law.hazards(eta + earlier[slot]), law.hazards(eta + level[slot])
