"""The fitted baseline, with all that intervals for curves need."""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .cluster_variance import compensated_count_variance
from .likelihood import PartialLikelihood
from .linalg import log_cumulative_sum, recurrence, scale_rows
from .times import reach, search_within


@dataclass(frozen=True)
class Baseline:
    """A step function ``H`` per stratum; a row's cumulative hazard is the error's at ``eta + H``.

    For proportional hazards ``H`` is the log of the cumulative baseline hazard. To first order
    its error is ``noise + gradient @ (error of the parameters)``. All arrays have a row per slot.
    """

    stratum: Array
    time: Array
    level: Array  # H
    gradient: Array
    variance: Array  # of the noise
    cross: Array | None  # the noise's covariance with the parameters; None for 0
    # For slots s <= t, cov(noise[s], noise[t]) = variance[s] * exp(decay[t] - decay[s]).
    # A robust covariance has no such form, and then this is None.
    decay: Array | None

    def slots(self, stratum: Array | None, times: Array) -> Array:
        """The last slot up to each time, or -1: a row per stratum given, or one for all."""
        if stratum is None:
            return np.searchsorted(self.time, reach(times), side="right")[None] - 1
        group = stratum[:, None]
        slot = search_within(self.stratum, self.time, group, reach(times)) - 1
        return np.where(self.stratum[slot] == group, slot, -1)

    def levels(self, stratum: Array | None, times: Array) -> Array:
        """``H`` at the times, shaped as by `slots`; minus infinity before the first event."""
        slot = self.slots(stratum, times)
        return np.where(slot < 0, -np.inf, self.level[slot])

    def first_time_reaching(self, stratum: Array | None, level: Array) -> Array:
        """When each row's baseline first reaches its level, or infinity."""
        group = np.zeros(len(level)) if stratum is None else stratum
        slot = search_within(self.stratum, self.level, group, level - 1e-12)
        inside = np.minimum(slot, len(self.time) - 1)
        found = (slot == inside) & (self.stratum[inside] == group)
        return np.where(found, self.time[inside], np.inf)


def breslow_baseline(
    likelihood: PartialLikelihood,
    means: Array,
    cluster: Array | None = None,
    influence: Array | None = None,
) -> Baseline:
    """Breslow's estimator, or its analogue for Efron's ties (Fan et al., Theorem 2).

    ``means`` are the Jacobian's risk-set means, and are overwritten. For a robust covariance,
    give each row's ``cluster`` and each cluster's ``influence`` on the parameters.
    """
    sets = likelihood.risk_sets
    log_hazard, shares = likelihood.hazard_shares()
    level = log_cumulative_sum(log_hazard, sets.continues)
    carry = np.exp(np.where(sets.continues, -np.diff(level, prepend=0.0), -np.inf))
    fresh = np.exp(log_hazard - level)  # the slot's share of the cumulative hazard
    term_share = shares * (fresh[sets.event_slot] if sets.efron else fresh)
    np.multiply(means.T, -term_share, out=means.T)
    gradient = recurrence(carry, likelihood.by_slot(means), overwrite=True)
    if cluster is None or influence is None:
        noise = likelihood.by_slot(term_share**2 / sets.term_weight)
        variance = recurrence(carry**2, noise)
        return Baseline(sets.slot_stratum, sets.slot_time, level, gradient, variance, None, -level)

    rows, slot = sets.event_rows, sets.event_slot
    own = influence[cluster]
    dying = sets.event_sums(scale_rows(own[rows], sets.event_weight))
    at_risk = likelihood.by_slot(scale_rows(likelihood.means(own), term_share))
    cross = recurrence(carry, scale_rows(dying, fresh / sets.deaths) - at_risk)

    middle = -(log_hazard.max() + log_hazard.min()) / 2
    risk = np.exp(np.minimum(likelihood.eta - middle, 150.0))
    squared = sets.term_weight * np.exp(2 * (middle - likelihood.log_risk_sum))
    jump = (np.exp(log_hazard + middle) / sets.deaths)[slot]
    if sets.efron:
        jump += risk[rows] * sets.event_sums(squared * sets.efron_fraction)[slot]
    variance = compensated_count_variance(
        sets, cluster, jump, risk[:, None], likelihood.by_slot(squared)[:, None]
    )
    variance *= np.exp(-2 * (level + middle))
    return Baseline(sets.slot_stratum, sets.slot_time, level, gradient, variance, cross, None)
