"""The cumulative incidence of competing causes, by group: moves from one starting state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_probability, listing
from .._data.targets.competing import locate_cause, read_competing_target
from .._data.targets.multistate import MultiStateTarget
from .._results.tables import captioned
from ._cohort import Cohort
from ._curves import whole_counts
from ._states import AalenJohansenCurves, aalen_johansen


@dataclass(frozen=True, repr=False, eq=False)
class CumulativeIncidence(AalenJohansenCurves):
    """Curves of incidence, from :func:`cumulative_incidence`.

    Attributes
    ----------
    groups, causes : list
    group_name : str or None
    confidence_level : float
    """

    causes: list[Any]

    def at(self, times: ArrayLike | None = None, *, cause: Any = None) -> pd.DataFrame:
        """Read one cause's curves. They are right-continuous, and held after the last time.

        Times at which a group had nobody at risk draw a warning.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default each group's own times of an event of any cause.
        cause : optional
            By default the first of ``causes``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, the log-log limits ``low`` and ``high``, and ``at_risk``, by
            group and then time. Before the cause's first event, ``high`` is the exact binomial
            limit for the number at risk. At an estimate of 1 there are no limits and no ``se``.
        """
        position = locate_cause(cause, self.causes)
        parts = self._by_time(self._checked_times(times), state=position + 1)
        for part in parts.values():
            for name in ("se", "low", "high"):
                part[name][part["estimate"] == 1] = np.nan
        heading = f"Cumulative incidence of cause {listing([self.causes[position]])}"
        return captioned(self._stacked(parts), [heading])

    def restricted_mean(self, horizon: float, *, cause: Any = None) -> pd.DataFrame:
        """Estimate the mean time lost to a cause up to a horizon: the area under its incidence.

        The times lost to all the causes and the restricted mean survival time sum to the horizon
        (Andersen, 2013).

        Parameters
        ----------
        horizon : float
            Past a group's follow-up its curve is held, with a warning.
        cause : optional
            By default the first of ``causes``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``low`` and ``high``, by group. A group without an event of the
            cause before the horizon has no limits.
        """
        position, horizon = locate_cause(cause, self.causes), self._checked_horizon(horizon)
        name = listing([self.causes[position]])
        heading = f"Mean time lost to cause {name} up to time {horizon:g}"
        return captioned(self._areas(horizon, position + 1), [heading])

    def summary(self) -> pd.DataFrame:
        """Tabulate the groups.

        Returns
        -------
        DataFrame
            The weights of the rows (or of the subjects, if ``y`` names them) and of the events,
            ``n`` and ``events``, and that of each cause's events, in a column such as
            ``cause=relapse``.
        """
        table = self._counts()
        table[[f"cause={cause}" for cause in self.causes]] = self._moves()[:, 0, 1:]
        return whole_counts(table)


def cumulative_incidence(
    y: Any,
    group: Any = None,
    *,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
    robust: bool | None = None,
) -> CumulativeIncidence:
    """Estimate the probability of each cause by each time (Aalen and Johansen, 1978).

    The causes' incidences and the survival from all of them sum to 1.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        From :func:`~sksurvtrans.make_competing_target`, or scikit-survival's with an integer
        status.
    group, cluster, sample_weight, confidence_level, robust
        As for :func:`kaplan_meier`.

    Returns
    -------
    CumulativeIncidence

    Examples
    --------
    >>> y = make_competing_target(time=[2, 3, 5, 8], cause=[2, 0, 1, 1])
    >>> cumulative_incidence(y).at([2, 5], cause=1)["estimate"].tolist()
    [0.0, 0.375]
    """
    confidence_level = check_probability("confidence_level", confidence_level)
    target = read_competing_target(y)
    cohort = Cohort.read(target.any_cause, y, group, sample_weight, robust, cluster=cluster)
    target = target[cohort.kept]
    steps = aalen_johansen(cohort, MultiStateTarget.of_causes(target), by_subject=False)
    return CumulativeIncidence(steps, cohort.name, confidence_level, list(target.causes))
