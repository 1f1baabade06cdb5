"""The probability of each state of a multi-state process, by group."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_probability, listing, warn
from .._base.typing import Array
from .._data.targets.multistate import MultiStateTarget, locate_state, read_multistate_target
from .._results import Table
from .._results.tables import captioned
from ..exceptions import AssumptionWarning
from ._aalen_johansen import AalenJohansen
from ._cohort import Cohort
from ._curves import START_LATER, CurvesByGroup, whole_counts


@dataclass(frozen=True, repr=False, eq=False)
class AalenJohansenCurves(CurvesByGroup):
    """What state probabilities and cumulative incidences share. States are positions here."""

    _steps: Mapping[Any, AalenJohansen]

    def _areas(self, horizon: float, state: int) -> Table:
        mean, se = np.array([steps.area(state, horizon) for steps in self._steps.values()]).T
        return Table(self._with_limits(mean, se), self._group_index)

    def _moves(self) -> Array:
        """The weight of the moves, by group, state and next state."""
        return np.array([steps.counts for steps in self._steps.values()])


@dataclass(frozen=True, repr=False, eq=False)
class StateProbabilities(AalenJohansenCurves):
    """The probability of being in each state, from :func:`state_probabilities`.

    Attributes
    ----------
    groups, states : list
        The states are in the order in which subjects pass through them, with absorbing ones last.
    transitions : DataFrame
        Over all groups: the moves from each state (rows) to each other (columns), and the subjects
        who were censored in it. They are counted by their weights.
    group_name : str or None
    confidence_level : float
    """

    states: list[Any]
    transitions: pd.DataFrame

    def at(self, times: ArrayLike | None = None, *, state: Any = None) -> pd.DataFrame:
        """Read the curves. They are right-continuous, and held after the last time.

        Times at which a group had nobody at risk, at all or in one state, draw a warning.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default each group's own times of any move.
        state : optional
            By default all states, which are then a level of the index.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, the log-log limits ``low`` and ``high``, and the number
            ``at_risk`` in all states, by group and then time. At an estimate of 0 or 1, the limits
            are the exact binomial ones for the number at risk.
        """
        positions, grid = self._positions(state), self._checked_times(times)
        # The last state comes first, as the errors of those that lead to it come with its own.
        tables = [self._by_time(grid, state=position) for position in positions[::-1]][::-1]
        if state is not None:
            heading = f"Probability of the state {listing([self.states[positions[0]]])}"
            return captioned(self._stacked(tables[0]), [heading])
        parts = {}
        for label in self.groups:
            by_state = [pd.DataFrame(table[label]).set_index("time") for table in tables]
            parts[label] = pd.concat(by_state, keys=self._index, names=["state"])
        whole = parts[self.groups[0]]
        if self.group_name is not None:
            whole = pd.concat(parts.values(), keys=self._group_index, names=["group"])
        return captioned(whole, ["Probability of each state"])

    def restricted_mean(self, horizon: float, *, state: Any = None) -> pd.DataFrame:
        """Estimate the mean time in a state from 0 to a horizon: the area under its curve.

        Parameters
        ----------
        horizon : float
            Past a group's follow-up its curves are held, with a warning.
        state : optional
            By default all states, which are then a level of the index. Their times sum to the
            horizon.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``low`` and ``high``, by group. There are no limits for a state
            that nobody has entered or left before the horizon.
        """
        positions, horizon = self._positions(state), self._checked_horizon(horizon)
        tables = [self._areas(horizon, position) for position in positions]
        if state is not None:
            name = listing([self.states[positions[0]]])
            return captioned(tables[0], [f"Mean time in the state {name} up to time {horizon:g}"])
        values = np.stack(tables, axis=1).reshape(-1, tables[0].shape[1])
        index = pd.MultiIndex.from_product([tables[0].index, self._index])
        table = pd.DataFrame(values, index, tables[0].columns)
        return captioned(table, [f"Mean time in each state up to time {horizon:g}"])

    def summary(self) -> pd.DataFrame:
        """Tabulate the groups.

        Returns
        -------
        DataFrame
            The weights of the subjects and of their moves, ``n`` and ``events``, and that of each
            kind of move, in a column such as ``well -> ill``.
        """
        table, moves = self._counts(), self._moves()
        for a, b in np.argwhere(moves.any(axis=0)):
            table[f"{self.states[a]} -> {self.states[b]}"] = moves[:, a, b]
        return whole_counts(table)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.states, name="state")

    def _positions(self, state: Any) -> list[int]:
        return [*range(len(self.states))] if state is None else [locate_state(state, self.states)]

    def _warn_of_group(self, k: int, until: float, *, past_end: bool) -> bool:
        if super()._warn_of_group(k, until, past_end=past_end):
            return True
        steps = self._steps[label := self.groups[k]]
        if (found := steps.unfollowed(until, self._follow_up.tolerance)) is None:
            return False
        state, first, last = found
        where = "" if self.group_name is None else f" of the group {label!r}"
        when, remedy = f"from time {first:g} to {last:g}", START_LATER
        if last == np.inf:
            when, remedy = f"after time {first:g}", "Ask for earlier times."
        warn(
            f"Nobody{where} was at risk in the state {self.states[state]!r} {when}. Its "
            "probability is held there, as if nobody could leave it, so later estimates of it are "
            f"too high and their intervals too narrow. {remedy}",
            AssumptionWarning,
        )
        return True


def aalen_johansen(
    cohort: Cohort, target: MultiStateTarget, *, by_subject: bool
) -> dict[Any, AalenJohansen]:
    """Each group's curves. ``target`` has the cohort's rows."""
    absorbing = np.bincount(target.state, target.any_move.event, len(target.states)) == 0
    groups = cohort.by_group(by_subject=by_subject)
    return {group.label: AalenJohansen(group, target, absorbing) for group in groups}


def state_probabilities(
    y: Any,
    group: Any = None,
    *,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
    robust: bool | None = None,
) -> StateProbabilities:
    """Estimate the probability of being in each state at each time (Aalen and Johansen, 1978).

    The curves start from the states of those who are at risk at a group's first move. Standard
    errors are the infinitesimal jackknife's over subjects. Without delayed entry, neither they nor
    the curves need the process to be Markov (Datta and Satten, 2001; Glidden, 2002).

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        From :func:`~sksurvtrans.make_multistate_target` or :func:`~sksurvtrans.make_transitions`.
        Competing causes, or a single event, are moves from the state ``"start"``.
    group, cluster, sample_weight, confidence_level
        As for :func:`kaplan_meier`.
    robust : bool, optional
        False takes a weight as a number of subjects, and True as a sampling weight. By default it
        is true with ``cluster``, or if some weight is fractional or differs between the rows of a
        subject.

    Returns
    -------
    StateProbabilities

    Examples
    --------
    >>> y = make_multistate_target(
    ...     entry=[0, 2, 0], time=[2, 5, 9], state=["well", "ill", "well"],
    ...     to=["ill", "dead", None], subject=[1, 1, 2],
    ... )
    >>> state_probabilities(y).at([1, 3, 6], state="ill")["estimate"].tolist()
    [0.0, 0.5, 0.0]
    """
    confidence_level = check_probability("confidence_level", confidence_level)
    target = read_multistate_target(y)
    cohort = Cohort.read(
        target.any_move, y, group, sample_weight, robust, cluster=cluster, needs_events=False
    )
    cohort, target = cohort.weighing_subjects(robust), target[cohort.kept]
    steps = aalen_johansen(cohort, target, by_subject=True)
    return StateProbabilities(
        steps, cohort.name, confidence_level, list(target.states), target.table(cohort.weight)
    )
