"""Survival curves by group, with their quantiles and restricted means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._base.checks import check_probability, listing
from .._base.typing import Array
from .._data.arguments import read_times
from .._data.targets.intervals import IntervalTarget, read_any_target, require_grouped_entry
from .._data.text import find_label
from .._results import Table
from ..exceptions import InputError
from ._cohort import Cohort
from ._curves import CurvesByGroup, critical_value
from ._log_rank import GroupTestResult, log_rank_of
from ._survival import Survival
from ._turnbull import Turnbull


@dataclass(frozen=True, repr=False, eq=False)
class KaplanMeier(CurvesByGroup):
    """Survival curves, from :func:`kaplan_meier`.

    Attributes
    ----------
    groups : list
    group_name : str or None
    confidence_level : float
    """

    _steps: Mapping[Any, Survival]
    _cohort: Cohort

    def at(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Read the curves. They are right-continuous, and held after the last time.

        Times at which a group had nobody at risk draw a warning.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default each group's own event times, for which ``events`` are counted too.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, the log-log limits ``low`` and ``high``, and ``at_risk``, by
            group and then time. Before the first event, ``low`` is the exact binomial limit for
            the number at risk. At an estimate of 0 there are no limits and no ``se``.
        """
        parts = self._by_time(self._checked_times(times))
        if times is None:
            for label, steps in self._steps.items():
                parts[label]["events"] = steps.curve.deaths
        return self._stacked(parts)

    def difference(self, times: ArrayLike, *, reference: Any = None) -> pd.DataFrame:
        """Compare each group's survival with that of a reference group, at fixed times.

        Parameters
        ----------
        times : array-like of shape (n_times,)
            Choose them before you see the curves, as the p-values allow for no search.
        reference : optional
            A group's label; by default the first.

        Returns
        -------
        DataFrame
            By each other group and then time, its survival less the reference's as ``estimate``,
            with ``se``, the symmetric limits ``low`` and ``high``, and a ``pvalue``. There are no
            limits before the first event of both groups, or once either curve is 0.
        """
        grid, first = read_times(times), self._reference(reference)
        self._checked_times(grid)
        curves = list(self._steps.values())
        values = [steps.after(steps.passed(grid), self.confidence_level) for steps in curves]
        parts = {}
        for k in np.delete(np.arange(len(curves)), first):
            variance = values[k]["se"] ** 2 + values[first]["se"] ** 2
            if _share_units(curves[k], curves[first]):
                variance -= [
                    2 * _covariance(curves[k], curves[first], Survival.value_weights, time)
                    for time in grid
                ]
            estimate = values[k]["estimate"] - values[first]["estimate"]
            parts[self.groups[k]] = {"time": grid, **self._tested(estimate, variance)}
        return self._stacked(parts)

    def quantile(self, q: ArrayLike = 0.5) -> pd.DataFrame:
        """Find when the event's probability reaches ``q``, with Brookmeyer and Crowley's interval.

        Parameters
        ----------
        q : float or array-like, default=0.5
            The default gives the median survival time.

        Returns
        -------
        DataFrame
            ``estimate``, ``low`` and ``high``, by group and then ``q``: when the curve and its
            limits fall to ``1 - q``, or infinity if they never do. A curve that stays exactly
            there gives the middle of that stretch. ``se`` is implied by the interval's width.
        """
        shares = [
            check_probability("q", share) for share in np.atleast_1d(np.asarray(q, dtype=object))
        ]
        parts, critical = {}, critical_value(self.confidence_level)
        for label, steps in self._steps.items():
            estimate, low, high = steps.quantiles(shares, self.confidence_level)
            se = (np.where(high < np.inf, high, np.nan) - low) / (2 * critical)
            parts[label] = {"q": shares, "estimate": estimate, "se": se, "low": low, "high": high}
        latest = np.array([np.max(part["estimate"], initial=0.0) for part in parts.values()])
        self._warn_of_missed_time(latest, past_end=False)
        return self._stacked(parts)

    def restricted_mean(self, horizon: float) -> pd.DataFrame:
        """Estimate the mean survival time up to a horizon: the area under the curve.

        With interval-censored or grouped times, events are spread evenly over their intervals, and
        the standard error allows for not knowing where in them they lie.

        Parameters
        ----------
        horizon : float
            Past a group's follow-up its curve is held, with a warning.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``low`` and ``high``, by group. A group without an event before
            the horizon has no limits.
        """
        mean, variance, placement = self._areas(horizon)
        variance += [(errors**2).sum() for errors in placement]
        return Table(self._with_limits(mean, np.sqrt(variance)), self._group_index)

    def restricted_mean_difference(self, horizon: float, *, reference: Any = None) -> pd.DataFrame:
        """Compare each group's restricted mean with that of a reference group.

        Parameters
        ----------
        horizon : float
        reference : optional
            A group's label; by default the first.

        Returns
        -------
        DataFrame
            For each other group, the time gained over the reference as ``estimate``, with
            ``se``, ``low``, ``high`` and a ``pvalue``.
        """
        first, curves = self._reference(reference), list(self._steps.values())
        mean, variance, placement = self._areas(horizon)
        # In an interval that two groups share, their events are taken to lie alike.
        variance += variance[first]
        variance += [(part.sub(placement[first], fill_value=0) ** 2).sum() for part in placement]
        others = np.delete(np.arange(len(curves)), first)
        for k in others:
            if _share_units(curves[k], curves[first]):
                shared = _covariance(curves[k], curves[first], Survival.area_weights, horizon)
                variance[k] -= 2 * shared
        index = pd.Index([self.groups[k] for k in others], name="group")
        return Table(self._tested(mean[others] - mean[first], variance[others]), index)

    def summary(self) -> pd.DataFrame:
        """Tabulate the groups.

        Returns
        -------
        DataFrame
            The weights of the rows (or of the subjects, if ``y`` names them) and of the events,
            ``n`` and ``events``, and the ``median`` with its interval ``low`` to ``high``.
        """
        table = self._counts()
        table[["median", "low", "high"]] = self.quantile()[["estimate", "low", "high"]].to_numpy()
        return table

    def _areas(self, horizon: float) -> tuple[Array, Array, list[pd.Series]]:
        """The restricted means, their sampling variances, and their `placement_errors`."""
        horizon = self._checked_horizon(horizon)
        mean, variance = np.array([steps.area(horizon) for steps in self._steps.values()]).T
        return mean, variance, [steps.placement_errors(horizon) for steps in self._steps.values()]

    def _log_rank(self) -> GroupTestResult:
        """The test of these groups, with the curves' own weights, subjects and clusters."""
        if isinstance(self._cohort.target, IntervalTarget):
            raise InputError("The log-rank test does not cover interval-censored or grouped times.")
        return log_rank_of(self._cohort)

    def _reference(self, reference: Any) -> int:
        """The position of the group that the others are compared with."""
        if len(groups := self.groups) < 2:
            raise InputError("A difference needs two groups. Pass group= to kaplan_meier.")
        position = 0 if reference is None else find_label(reference, groups)
        if position is None:
            raise InputError(f"reference={reference!r} is not one of the groups {listing(groups)}.")
        return position

    @np.errstate(all="ignore")
    def _tested(self, estimate: Array, variance: Array) -> dict[str, Array]:
        """Differences, with their limits and Wald's test."""
        se = np.sqrt(np.maximum(variance, 0.0))
        return self._with_limits(estimate, se) | {
            "pvalue": 2 * special.ndtr(-np.abs(estimate / se))
        }


def _share_units(first: Survival, second: Survival) -> bool:
    """Whether a cluster or subject has rows in both groups, so that their curves are correlated."""
    codes = [steps.units.codes for steps in (first, second) if steps.units is not None]
    if not codes or codes[0] is None or codes[1] is None or not np.isin(codes[0], codes[1]).any():
        return False
    if isinstance(first, Turnbull) or isinstance(second, Turnbull):
        raise InputError(
            "A difference of interval-censored curves does not cover clusters with rows in both "
            "groups. Fit TransformationModel(method='npmle') with cluster= instead."
        )
    return True


def _covariance(
    first: Survival, second: Survival, weights: Callable[[Survival, float], Array], time: float
) -> float:
    """Of two groups' sums of steps, each times its ``weights`` for a time, by shared units."""
    totals = []
    for steps in (first, second):
        assert steps.units is not None and steps.units.codes is not None
        influence = steps.sum_errors(weights(steps, time)).influence(steps.units)
        totals.append(np.bincount(steps.units.codes, influence))
    shared = min(map(len, totals))
    return float(totals[0][:shared] @ totals[1][:shared])


def kaplan_meier(
    y: Any,
    group: Any = None,
    *,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
    robust: bool | None = None,
) -> KaplanMeier:
    """Estimate each group's survival curve (Kaplan and Meier, 1958).

    For interval-censored times it is Turnbull's (1976). That curve falls at the upper end of each
    interval that holds a share of the events, and its events and numbers at risk are expected ones.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        Events and times, and perhaps entry times: see :func:`~sksurvtrans.make_target`. Or
        intervals, from :func:`~sksurvtrans.make_interval_target`.
    group : array-like of shape (n_rows,) or DataFrame, optional
        A label for each row. A frame gives a group for each mix of its columns.
    cluster : array-like of shape (n_rows,), optional
        Labels of rows that are not independent, such as two eyes or the patients of a centre. The
        errors are then robust, with a cluster as the unit. A cluster may span several groups.
    sample_weight : array-like of shape (n_rows,), optional
    confidence_level : float, default=0.95
    robust : bool, optional
        False takes a weight as a number of rows, and gives Greenwood's variance. True takes it
        as a sampling weight, and gives the infinitesimal jackknife's, over the subjects if ``y``
        names them. By default it is true with ``cluster``, or if some weight is fractional.

    Returns
    -------
    KaplanMeier

    Examples
    --------
    >>> y = make_target(time=[2, 3, 5, 8], event=[1, 0, 1, 1])
    >>> kaplan_meier(y).at([2, 5])["estimate"].tolist()
    [0.75, 0.375]
    """
    confidence_level = check_probability("confidence_level", confidence_level)
    cohort = Cohort.read(
        read_any_target(y), y, group, sample_weight, robust, cluster=cluster, needs_events=False
    )
    target, steps = cohort.target, dict[Any, Survival]()
    for group in cohort.by_group():
        if not isinstance(target, IntervalTarget) or not group.sets.n_event_times:
            steps[group.label] = Survival(group)
        elif target.entry is None:
            steps[group.label] = Turnbull(group, target[group.rows])
        else:  # only whole periods come with entry times, and their curve is the product limit
            require_grouped_entry(target.lower, target.upper, target.entry)
            starts = np.maximum(target.lower[group.rows[group.sets.first_row]], 0.0)
            steps[group.label] = Survival(group, starts)
    return KaplanMeier(steps, cohort.name, confidence_level, cohort)
