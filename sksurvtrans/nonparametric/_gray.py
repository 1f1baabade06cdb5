"""Gray's test of equal cumulative incidence."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_number, listing, warn
from .._base.typing import Array
from .._data.targets.competing import locate_cause, read_competing_target
from .._numerics.linalg import gram, scale_rows
from ..exceptions import AssumptionWarning
from ._cohort import Cohort
from ._curves import START_LATER
from ._log_rank import Counts, GroupTestResult, with_rho


def gray_test(
    y: Any,
    group: Any,
    *,
    cause: Any = None,
    rho: float = 0.0,
    strata: Any = None,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    robust: bool | None = None,
) -> GroupTestResult:
    """Test whether groups have the same cumulative incidence of one cause (Gray, 1988).

    Parameters
    ----------
    y, group, cluster, sample_weight
        As for :func:`cumulative_incidence`.
    cause : optional
        By default the first.
    rho : float, default=0.0
        Weight each time by 1 less the pooled incidence before it, to this power.
    strata : array-like of shape (n_rows,) or DataFrame, optional
        Compare rows only within these.
    robust : bool, optional
        False takes a weight as a number of rows, and gives Gray's variance. True takes it as a
        sampling weight, and gives the variance of the rows' influences. By default it is true
        with ``cluster``, or if some weight is fractional.

    Returns
    -------
    GroupTestResult
    """
    rho, target = check_number("rho", rho, 0), read_competing_target(y)
    cohort = Cohort.read(target.any_cause, y, group, sample_weight, robust, strata, cluster=cluster)
    target = target[cohort.kept]
    position = locate_cause(cause, target.causes)
    counts = Counts(cohort)
    score = _GrayScore(counts, target.cause[counts.sets.order] == position, rho)
    name = with_rho(f"Gray's test of cause {target.causes[position]!r}", rho)
    if cohort.robust:
        influence = np.empty((len(counts.sets), counts.n_groups))
        for k in range(counts.n_groups):
            influence[counts.group == k] = score.influence(k)
        covariance = counts.sandwich(influence)
    else:
        covariance = reduce(np.add, map(score.covariance, range(counts.n_groups)))
    size = score.weight**2 @ scale_rows(score.share, score.total)
    size *= counts.sets.weight.mean() if cohort.robust else 1.0
    return counts.conclude(name, score.observed, score.expected, covariance, size)


class _GrayScore:
    """The groups' subdistribution hazards against the pooled one, and what each group adds."""

    def __init__(self, counts: Counts, is_cause: Array, rho: float) -> None:
        self.counts, self.is_cause, at_risk = counts, is_cause, counts.at_risk
        of_cause, other = counts.events(is_cause), counts.events(~is_cause)
        hazard = _ratio(of_cause + other, at_risk)
        before = counts.survival_before(hazard)
        if (reopened := ((before == 0) & (at_risk > 0)).any(axis=0)).any():
            labels = [counts.cohort.labels[k] for k in np.flatnonzero(reopened)]
            warn(
                f"In the group(s) {listing(labels)}, all who were at risk at some time had an "
                "event, so the curve ends there, and rows that enter later add nothing. "
                + START_LATER,
                AssumptionWarning,
            )
        self.cause_events, self.other = of_cause * (before > 0), other * (before > 0)
        self.total = self.cause_events.sum(axis=1)
        self.before = before
        survival = np.where(hazard < 1 - 1e-12, before * (1 - hazard), 0.0)
        # Gray's h: the size of a group that nobody has left but by censoring.
        self.size = _ratio(at_risk, before)
        self.share = _shares(self.size)
        self.step = _ratio(self.total, self.size.sum(axis=1))
        free = 1 - counts.before(self.step)
        self.weight = np.maximum(free, 0.0) ** rho
        self.pooled_hazard = _ratio(self.step, free * (np.abs(free) > 1e-12))
        self.lost = _ratio((free - self.step)[:, None], survival)

        exposed = self.size * (1 - counts.before(_ratio(self.cause_events, self.size)))
        self.observed = self.weight @ self.cause_events
        self.expected = (self.weight * self.total) @ _shares(exposed)

    def loadings(self, k: int) -> tuple[Array, Array]:
        """What an event of the cause, and of another, in group ``k`` adds to every score."""
        sets = self.counts.sets
        excess = np.eye(self.counts.n_groups)[k] - self.share
        direct = scale_rows(excess, self.weight * self.size[:, k])
        so_far = sets.cumulate(scale_rows(direct, self.pooled_hazard))
        last = np.searchsorted(sets.event_time_stratum, sets.event_time_stratum, side="right") - 1
        later = so_far[last] - so_far
        per_head = _ratio(np.ones(sets.n_event_times), self.size[:, k])
        other = scale_rows(later, -self.lost[:, k] * per_head)
        return scale_rows(direct + later, per_head) + other, other

    def covariance(self, k: int) -> Array:
        of_cause, other = self.loadings(k)
        pool, others = self.size.sum(axis=1) * self.before[:, k], self.other[:, k]
        cause_events = self.total * self.share[:, k] * _tie_factor(self.total, pool)
        other_events = others * _tie_factor(others, self.counts.at_risk[:, k])
        return of_cause.T @ scale_rows(of_cause, cause_events) + gram(other, other_events)

    def influence(self, k: int) -> Array:
        """Of each row of group ``k`` on the scores."""
        sets, rows = self.counts.sets, np.flatnonzero(self.counts.group == k)
        of_cause, other = self.loadings(k)
        mean = scale_rows(of_cause, self.cause_events[:, k]) + scale_rows(other, self.other[:, k])
        varying = np.cumsum(_ratio(mean, self.counts.at_risk[:, [k]]), axis=0)
        varying = np.vstack([np.zeros(self.counts.n_groups), varying])
        time_index = sets.stop[rows] - 1
        jump = np.where(self.is_cause[rows, None], of_cause[time_index], other[time_index])
        while_at_risk = varying[time_index + 1] - varying[sets.start[rows]]
        return scale_rows(jump, sets.event[rows]) - while_at_risk


def _ratio(above: Array, below: Array) -> Array:
    result = np.zeros(np.broadcast(above, below).shape)
    return np.divide(above, below, out=result, where=below != 0)


def _shares(table: Array) -> Array:
    return _ratio(table, table.sum(axis=1, keepdims=True))


def _tie_factor(events: Array, at_risk: Array) -> Array:
    """Tied events vary as a binomial count does: less than a Poisson count."""
    return np.where(events > 1, 1 - _ratio(events - 1, at_risk - 1), 1.0)
