"""The cumulative hazard by group, which for recurrent events is the mean number of events."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_probability, warn
from .._base.typing import Array
from .._data.targets.multistate import last_rows
from .._data.targets.single import Target, read_target
from ..exceptions import AssumptionWarning
from ._cohort import Cohort
from ._curves import CurvesByGroup, GroupCurve, critical_value


class CumulativeHazard(GroupCurve):
    """One group's cumulative hazard and its standard error, at the start and after each step."""

    end = np.inf  # unlike a survival curve, it goes on after all at risk have had an event

    @cached_property
    def estimate(self) -> Array:
        return np.append(0.0, np.cumsum(self.curve.deaths / self.curve.at_risk))

    @cached_property
    def se(self) -> Array:
        if self.units is None:
            return np.sqrt(np.append(0.0, np.cumsum(self.curve.deaths / self.curve.at_risk**2)))
        increments = self.increments(np.ones(len(self.sets.event_rows)))
        return np.sqrt(np.maximum(increments.covariance(self.units)[0, 0], 0.0))

    def read(self, times: Array | None, confidence_level: float) -> dict[str, Array]:
        grid, passed = self.grid(times)
        estimate, se, early = self.estimate[passed], self.se[passed], passed == 0
        margin = critical_value(confidence_level) * se / np.where(early, 1.0, estimate)
        low, high = estimate * np.exp(-margin), estimate * np.exp(margin)
        high[early] = self.unseen_hazard(grid[early], confidence_level)
        return {"estimate": estimate, "se": se, "low": low, "high": high}


@dataclass(frozen=True, repr=False, eq=False)
class NelsonAalen(CurvesByGroup):
    """Cumulative hazards, or mean numbers of events, from :func:`nelson_aalen`.

    Attributes
    ----------
    groups : list
    group_name : str or None
    confidence_level : float
    """

    _steps: Mapping[Any, CumulativeHazard]

    def at(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Read the curves. They are right-continuous, and held after the last time.

        Times at which a group had nobody at risk draw a warning.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default each group's own event times.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, the limits ``low`` and ``high`` from the log scale, and
            ``at_risk``, by group and then time. Before the first event, ``high`` is the exact
            Poisson limit for the number at risk.
        """
        return self._stacked(self._by_time(self._checked_times(times)))

    def summary(self) -> pd.DataFrame:
        """Tabulate the groups.

        Returns
        -------
        DataFrame
            The weights of the rows (or of the subjects, if ``y`` names them) and of the events,
            ``n`` and ``events``.
        """
        return self._counts()


def nelson_aalen(
    y: Any,
    group: Any = None,
    *,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
    robust: bool | None = None,
) -> NelsonAalen:
    """Estimate each group's cumulative hazard (Nelson, 1972; Aalen, 1978).

    It is the sum over event times of the events divided by the number at risk. For recurrent
    events it is the mean number of events of a subject who stays under observation.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        From :func:`~sksurvtrans.make_target`. Recurrent events are start/stop rows with
        ``subject=``.
    group, cluster, sample_weight, confidence_level
        As for :func:`kaplan_meier`.
    robust : bool, optional
        False takes a weight as a number of rows, and gives Aalen's variance, which assumes that a
        subject's events are independent. True takes it as a sampling weight, and gives the
        infinitesimal jackknife's over clusters or subjects (Lawless and Nadeau, 1995). By default
        it is true with ``cluster`` or a fractional weight. The default variance is also by subject
        if some subject is followed after an event.

    Returns
    -------
    NelsonAalen

    Examples
    --------
    >>> y = make_target(entry=[0, 2, 0], time=[2, 5, 9], event=[1, 1, 0], subject=[1, 1, 2])
    >>> nelson_aalen(y).at([1, 3, 6])["estimate"].tolist()
    [0.0, 0.5, 1.0]
    """
    confidence_level = check_probability("confidence_level", confidence_level)
    cohort = Cohort.read(
        read_target(y), y, group, sample_weight, robust, cluster=cluster, needs_events=False
    )
    recurrent = robust is None and _goes_on_after_events(cohort.target)
    if recurrent:
        cohort = cohort.weighing_subjects(robust)
    elif robust is not False and cluster is None and _hides_subjects(cohort.target):
        warn(
            "Rows start where others end in an event, as those of recurrent events do, but y does "
            "not say which rows are one subject. The errors then take all events as independent, "
            "and may be too small. Pass make_target(..., subject=ids), or cluster=ids.",
            AssumptionWarning,
        )
    groups = cohort.by_group(by_subject=recurrent)
    steps = {group.label: CumulativeHazard(group) for group in groups}
    return NelsonAalen(steps, cohort.name, confidence_level)


def _goes_on_after_events(target: Target) -> bool:
    """Whether a subject that ``y`` names has a row after one of its events."""
    return bool((target.event & ~last_rows(target)).any())


def _hides_subjects(target: Target) -> bool:
    """Whether every row that enters late could continue another, and some only after an event."""
    if target.subject is not None or target.entry is None:
        return False
    late = target.entry[target.entry > max(target.entry.min(), 0)]
    times, starting = np.unique(late, return_counts=True)

    def enough(ends: Array) -> bool:
        ending = np.searchsorted(ends, times, side="right") - np.searchsorted(ends, times)
        return bool((starting <= ending).all())

    return enough(np.sort(target.time)) and not enough(np.sort(target.time[~target.event]))
