"""Data on which a transformation model misleads: late entry, and tied times."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.checks import warn
from ..._base.typing import Array
from ..._data.sample import Sample
from ..._numerics.linalg import pseudo_inverse
from ..._risk_sets.intervals import IntervalSets
from ..._risk_sets.sets import RiskSets
from ...exceptions import AssumptionWarning
from ..distributions.errors import ErrorDistribution, OddsRate
from ..estimate import Estimate
from ..ties import Overcharge, TieBias, has_ties
from .equations import Solved


def warn_of_late_entry(sets: RiskSets, distribution: ErrorDistribution | None) -> None:
    """Warn if nobody is observed early on, unless the hazards are proportional.

    Other models depend on the cumulative hazard since time 0, which the data then do not show. The
    threshold, 5% of the median event time, is a convention.
    """
    if sets.entry is None or distribution == OddsRate(0.0):
        return
    if (first := sets.entry.min()) > 0.05 * np.median(sets.event_times):
        warn(
            f"No row is at risk before time {first:g}, so the model is fitted as if time began "
            "then. Except for proportional hazards, its ratios are those among the survivors to "
            "that time, and are nearer to 1 than the ratios from time 0.",
            AssumptionWarning,
        )


def warn_of_small_strata(sets: IntervalSets, estimate: Estimate, n_coef: int) -> None:
    """Warn of the incidental-parameter bias from a baseline for each of many small strata.

    Each baseline uses up about one event, so the coefficients are too large by about the number of
    strata over the number of events.
    """
    counts = sets.event if estimate.robust else sets.weight * sets.event
    share = (len(np.unique(sets.event_time_stratum)) - 1) / counts.sum()
    coef = estimate.theta[:n_coef]
    if TieBias.of(share * coef, coef, estimate.covariance[:n_coef, :n_coef]).matters:
        warn(
            "The strata have few events each. With interval-censored or grouped times that makes "
            f"the coefficients too large, probably by {share:.0%} or more. Merge the strata, or "
            "pass their labels as cluster= instead. For matched sets use CoxPH(ties='exact').",
            AssumptionWarning,
        )


def equations_tie_bias(
    sets: RiskSets, solved: Solved, distribution: ErrorDistribution, estimate: Estimate
) -> TieBias | None:
    """The bias of the estimating equations, whose martingales lack the `Overcharge`."""
    if not has_ties(sets):
        return None
    eta = solved.prediction.eta[sets.event_rows]
    before, after = _step_ends(
        solved.log_baseline, sets.event_time_stratum, sets.event_time_index, eta, distribution
    )
    charge = Overcharge(sets, after[0] - before[0], estimate)
    if not charge.possible:
        return None
    score = charge.weighted @ solved.columns[sets.event_rows]
    score -= sets.event_sums(charge.weighted) @ solved.centre
    return charge.bias(estimate.bread @ score, estimate.theta, estimate.covariance)


def likelihood_tie_bias(
    sample: Sample, point: Any, estimate: Estimate, shape: int | None
) -> TieBias | None:
    """The bias of the NPMLE, whose log-likelihood is too low by ``1 + r`` times the `Overcharge`.

    ``shape`` is the place of r among the parameters, if it is estimated. Among interval-censored
    rows, only those with exact times count. An error distribution outside the odds-rate family is
    judged as if r were 0.
    """
    sets, rows = sample.risk_sets, sample.risk_sets.event_rows
    if sample.intervals is not None:
        rows = np.flatnonzero(sample.intervals.exact)
        if not len(rows):
            return None
        sets = sets.subset(rows)
    if not has_ties(sets):
        return None
    baseline, distribution = point.baseline(None), point.distribution
    r = distribution.r if isinstance(distribution, OddsRate) else 0.0
    time_indices = baseline.own_indices(sets.event_time_stratum, sets.event_times)
    time_index, eta = time_indices[sets.event_time_index], point.prediction.eta[rows]
    before, after = _step_ends(
        baseline.log_baseline, baseline.stratum, time_index, eta, distribution
    )
    step = after[0] - before[0]
    charge = Overcharge(sets, (1 + r) * step, estimate)
    if shape is None and not charge.possible:
        return None
    weight = (1 + r) * sets.event_weight * charge.part
    score = sets.event_sums(weight * after[1]) @ baseline.gradient[time_indices]
    score -= sets.event_sums(weight * before[1]) @ baseline.gradient[time_indices - 1]
    score[: point.jacobian.shape[1]] += (weight * (after[1] - before[1])) @ point.jacobian[rows]
    bread, covariance, theta = estimate.bread, estimate.covariance, estimate.theta.copy()
    if shape is not None:
        in_r = distribution.r_derivatives(*after)[0] - distribution.r_derivatives(*before)[0]
        score[shape] += weight @ (step / (1 + r) + in_r)
        theta[shape] += 1  # the bias of r is judged relative to 1 + r
        if not estimate.free[shape]:  # the ties may be what holds r on its bound
            bread = covariance = pseudo_inverse(point.information)
    bias = charge.bias(bread @ score, theta, covariance)
    return bias if sample.intervals is None else replace(bias, remedy="widen")


def _step_ends(
    log_baseline: Array,
    stratum: Array,
    time_index: Array,
    eta: Array,
    distribution: ErrorDistribution,
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Each event's cumulative hazard and hazard, just before its time and then at it."""
    earlier = np.where(np.diff(stratum, prepend=-1) == 0, np.roll(log_baseline, 1), -np.inf)
    before, after = eta + earlier[time_index], eta + log_baseline[time_index]
    return distribution.hazards(before), distribution.hazards(after)
