"""The risk sets of Fine and Gray (1999), in which a row stays after a competing event.

Its weight at a later time is ``G(t-) / G(T-)``, where ``T`` is the time of its event and ``G`` the
censoring curve of its stratum and censoring group. That is a factor for the event time and the
group, times one for the row, so the sums over the risk sets take linear time for each group.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._base.config import require_memory
from .._base.typing import Array
from .._numerics.linalg import (
    adjoint,
    group_sums,
    log_cumulative_sum,
    recurrence,
    running_totals,
    scale_rows,
)

if TYPE_CHECKING:
    from .sets import RiskSets


class Censoring:
    """The sorted rows that end in a ``competing`` cause, and a censoring curve for each group.

    ``group`` numbers each row's censoring group. By default there is one.
    """

    def __init__(self, sets: "RiskSets", competing: Array, group: Array | None = None) -> None:
        self.competing = competing
        self.group = np.zeros(len(sets), dtype=np.intp) if group is None else group
        count = int(self.group.max()) + 1
        require_memory(
            12 * count * len(sets), f"{count:,} censoring curves", "Use fewer censoring_strata"
        )
        self.curves = [CensoringCurve(sets, competing, self.group == k) for k in range(count)]


class CensoringCurve:
    """Kaplan and Meier's curve of the ``members``' censorings, within each stratum.

    It is given over *moments*: the distinct times of all the rows of a stratum. Under Efron's ties,
    events leave before the censorings of their moment, as in R's ``finegray``. Under Breslow's they
    are still at risk of censoring then, as in cmprsk. Also as there, the curve is 0 after the last
    member has left.

    ``log_before`` is its logarithm just before each moment. ``log_stay`` is ``-log G(T-)`` for
    a member that ends in a competing event, and minus infinity for any other row.
    """

    def __init__(self, sets: "RiskSets", competing: Array, members: Array) -> None:
        self.members = members
        censored = ~(sets.event | competing)
        self._events_first = sets.ties == "efron"
        follows = np.append(False, np.diff(sets.stratum) == 0)
        opens = ~follows | np.append(True, np.diff(sets.time) != 0)
        self.moment = np.cumsum(opens) - 1
        self.event_time_moment = self.moment[sets.first_row]
        self._continues = follows[opens]

        # By moment: the members' weight that is censored, that has an event, and that goes on.
        lost = self.totals(sets.weight * (members & censored))
        ended = self.totals(sets.weight * (members & ~censored))
        goes_on = np.roll(self._continues, -1)
        remaining = running_totals((lost + ended)[::-1], goes_on[::-1])[::-1]
        later = goes_on * np.roll(remaining, -1)
        kept = later if self._events_first else later + ended
        at_risk = np.where(kept + lost > 0, kept + lost, 1.0)
        step = np.log(np.where(later > 0, kept / at_risk, 1.0))
        self.log_before = np.where(remaining > 0, self.running(step) - step, -np.inf)
        self.log_stay = np.where(members & competing, -self.log_before[self.moment], -np.inf)
        self._rate = lost / at_risk**2
        spared = self._rate[self.moment] if self._events_first else 0.0
        self._at_exit = np.where(censored, 1 / at_risk[self.moment], spared)

    def totals(self, by_row: Array) -> Array:
        return group_sums(by_row, self.moment)

    def event_time_totals(self, by_event_time: Array) -> Array:
        return group_sums(by_event_time, self.event_time_moment, len(self._continues))

    def running(self, values: Array) -> Array:
        """Running totals by moment, afresh in each stratum."""
        return running_totals(values, self._continues)

    def passed(self, values: Array) -> Array:
        """The same, over the events that come before each moment's censorings."""
        totals = self.running(values)
        return totals if self._events_first else totals - values

    def compensator(self, values: Array) -> Array:
        """By moment, what `influence` takes from a row that is still followed."""
        return self.running(scale_rows(values, self._rate))

    def influence(self, values: Array) -> Array:
        """How each row moves the integral of per-moment values against the censoring hazard."""
        result = values.T.take(self.moment, axis=-1)
        result *= self._at_exit
        result -= self.compensator(values).T.take(self.moment, axis=-1)
        result *= self.members
        return result.T


@dataclass(frozen=True)
class FineGrayRiskSets:
    """Sorted ``rows`` that stay in their stratum's later risk sets, with the logs of the factors.

    ``event_time_factor`` has a row for each censoring group, and ``group`` gives each row's group.
    """

    rows: Array
    row_factor: Array
    event_time_factor: Array
    group: Array

    @classmethod
    def of(cls, sets: "RiskSets", censoring: Censoring) -> "FineGrayRiskSets | None":
        """None if no row of another cause comes before an event."""
        rows, curves = np.flatnonzero(censoring.competing), censoring.curves
        rows = rows[np.append(sets.event_time_stratum, -1)[sets.stop[rows]] == sets.stratum[rows]]
        if not len(rows):
            return None
        row_factor = np.max([curve.log_stay[rows] for curve in curves], axis=0)
        by_event_time = np.array([curve.log_before[curve.event_time_moment] for curve in curves])
        return cls(rows, row_factor, by_event_time, censoring.group[rows])


class CompetingSums:
    """`RiskSums` over the rows of one censoring ``group`` that stay after a competing event.

    They are kept as a running mean and the log of a running total, which cannot overflow. The
    attribute ``log_total`` is by event time, and `set_scale` must be called before any sum.
    """

    def __init__(self, sets: "RiskSets", eta: Array, group: int) -> None:
        fine_gray = sets.fine_gray
        assert fine_gray is not None
        members = fine_gray.group == group
        rows = fine_gray.rows[members]
        self._sets, self._rows = sets, rows
        stratum = sets.stratum[rows]
        continues = np.diff(stratum, prepend=-1) == 0
        log_risk = eta[rows] + fine_gray.row_factor[members] + np.log(sets.weight[rows])
        log_running = log_cumulative_sum(log_risk, continues)
        self._share = np.exp(log_risk - log_running)
        self._carry = np.exp(np.where(continues, -np.diff(log_running, prepend=0.0), -np.inf))

        last = np.cumsum(np.bincount(sets.stop[rows], minlength=sets.n_event_times + 1))[:-1] - 1
        present = (last >= 0) & (stratum[last] == sets.event_time_stratum)
        self.log_total = np.where(
            present, log_running[last] + fine_gray.event_time_factor[group], -np.inf
        )
        self._last = np.maximum(last, 0)

    def set_scale(self, log_scale: Array | float) -> None:
        n_event_times = self._sets.n_event_times
        self.log_scale, self.total = log_scale, np.exp(self.log_total - log_scale)
        self._pick = sparse.csr_array(
            (self.total, self._last, np.arange(n_event_times + 1)),
            shape=(n_event_times, len(self._rows)),
        )

    def sums(self, values: Array) -> Array:
        parts = (values.T.take(self._rows, axis=-1) * self._share).T
        return self._pick @ recurrence(self._carry, parts, overwrite=True)

    def spread(self, values: Array) -> Array:
        return self.add_spread(values, np.zeros((len(self._sets), *values.shape[1:]), order="F"))

    def add_spread(self, values: Array, result: Array) -> Array:
        later = adjoint(self._carry, self._pick.T @ values)
        result[self._rows] += scale_rows(later, self._share / self._sets.weight[self._rows])
        return result

    def own(self) -> Array:
        return np.zeros(len(self._sets.event_rows))
