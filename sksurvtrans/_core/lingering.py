"""Fine and Gray's risk sets, in which a row that ends in another cause *lingers*.

Its weight at a later time is ``G(t-) / G(T-)``, where ``G`` is the censoring curve of its stratum
and ``T`` its own time. That is a factor for the slot times one for the row, so sums stay linear.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._base.typing import Array
from .linalg import group_sums, log_cumulative_sum, recurrence, running_totals, scale_rows

if TYPE_CHECKING:
    from .risk_sets import RiskSets


class CensoringCurve:
    """Kaplan and Meier's curve of the censorings, over *moments*: a stratum's distinct times.

    Under Efron's ties, events leave before the censorings of their moment, as in R's ``finegray``.
    Under Breslow's they are still at risk of censoring then, as in cmprsk.
    """

    def __init__(self, sets: "RiskSets", competing: Array) -> None:
        self.competing, censored = competing, ~(sets.event | competing)
        self._events_first = sets.ties == "efron"
        follows = np.append(False, np.diff(sets.stratum) == 0)
        opens = ~follows | np.append(True, np.diff(sets.time) != 0)
        self.moment = np.cumsum(opens) - 1
        self.slot_moment = self.moment[sets.first_row]
        self._continues = follows[opens]

        lost = self.totals(sets.weight * censored)
        ended = self.totals(sets.weight * ~censored)
        goes_on = np.roll(self._continues, -1)
        later = goes_on * np.roll(running_totals((lost + ended)[::-1], goes_on[::-1])[::-1], -1)
        kept = later if self._events_first else later + ended
        at_risk = np.where(kept + lost > 0, kept + lost, 1.0)
        step = np.log(np.where(later > 0, kept / at_risk, 1.0))
        self.log_before = self.running(step) - step
        self._rate = lost / at_risk**2
        spared = self._rate[self.moment] if self._events_first else 0.0
        self._own = np.where(censored, 1 / at_risk[self.moment], spared)

    def totals(self, by_row: Array) -> Array:
        return group_sums(by_row, self.moment)

    def slot_totals(self, by_slot: Array) -> Array:
        return group_sums(by_slot, self.slot_moment, len(self._continues))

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
        result *= self._own
        result -= self.compensator(values).T.take(self.moment, axis=-1)
        return result.T


@dataclass(frozen=True)
class Lingering:
    """Sorted ``rows`` that stay in their stratum's later slots, with the logs of the factors."""

    rows: Array
    row_factor: Array
    slot_factor: Array

    @classmethod
    def of(cls, sets: "RiskSets", curve: CensoringCurve) -> "Lingering | None":
        """None if no row of another cause comes before an event."""
        rows, log = np.flatnonzero(curve.competing), curve.log_before
        rows = rows[np.append(sets.slot_stratum, -1)[sets.stop[rows]] == sets.stratum[rows]]
        return cls(rows, -log[curve.moment[rows]], log[curve.slot_moment]) if len(rows) else None


class LingeringSums:
    """As the classes of `risk_sums`, over the lingering rows alone.

    They are kept as a running mean and the log of a running total, which nothing can overflow.
    The scale is ``least_scale``, or more where these rows need it.
    """

    def __init__(self, sets: "RiskSets", eta: Array, least_scale: Array | float) -> None:
        assert sets.lingering is not None
        self._sets, self._rows = sets, (rows := sets.lingering.rows)
        stratum = sets.stratum[rows]
        continues = np.diff(stratum, prepend=-1) == 0
        log_risk = eta[rows] + sets.lingering.row_factor + np.log(sets.weight[rows])
        level = log_cumulative_sum(log_risk, continues)
        self._share = np.exp(log_risk - level)
        self._carry = np.exp(np.where(continues, -np.diff(level, prepend=0.0), -np.inf))

        last = np.cumsum(np.bincount(sets.stop[rows], minlength=sets.n_slots + 1))[:-1] - 1
        present = (last >= 0) & (stratum[last] == sets.slot_stratum)
        log_total = np.where(present, level[last] + sets.lingering.slot_factor, -np.inf)
        self.log_scale: Array | float = np.maximum(least_scale, log_total)
        self.total = np.exp(log_total - self.log_scale)
        self._pick = sparse.csr_array(
            (self.total, np.maximum(last, 0), np.arange(sets.n_slots + 1)),
            shape=(sets.n_slots, len(rows)),
        )

    def sums(self, values: Array) -> Array:
        parts = (values.T.take(self._rows, axis=-1) * self._share).T
        return self._pick @ recurrence(self._carry, parts, overwrite=True)

    def spread(self, values: Array) -> Array:
        return self.add_spread(values, np.zeros((len(self._sets), *values.shape[1:]), order="F"))

    def add_spread(self, values: Array, result: Array) -> Array:
        later = recurrence(np.roll(self._carry, -1)[::-1], (self._pick.T @ values)[::-1])[::-1]
        result[self._rows] += scale_rows(later, self._share / self._sets.weight[self._rows])
        return result

    def own(self) -> Array:
        return np.zeros(len(self._sets.event_rows))
