"""Inverse probability of censoring weights (IPCW)."""

import numpy as np

from .._base.typing import Array
from .product_limit import ProductLimit
from .sets import RiskSets
from .times import reach


class CensoringWeights:
    """Inverse chances of being under observation, pooled over strata.

    The chance is estimated by the weight at risk over the Kaplan-Meier curve (Geskus, 2011), which
    covers delayed entry. Without entry it is the censoring curve ``G``, with events first at a
    tie: an event has ``1 / G(T-)``, and a row that outlives ``t`` has ``1 / G(t)``. Times the rows'
    own weights, those of the events up to a time and of its survivors sum to 1.

    Per-row arrays are in the order of ``sets``. Rows marked as ``competing`` ended in another
    cause, which for these weights is an event too.

    Attributes
    ----------
    ended, of_events : per row
        Whether it had an event of any cause, and its weight then.
    end : float
        The last time at which it is known who survives.
    gap : float
        The first time at which the Kaplan-Meier curve falls to 0 while more rows are yet to enter.
        No weights exist after it.
    """

    def __init__(self, sets: RiskSets, competing: Array | None = None) -> None:
        self.sets, self.ended = sets, sets.event if competing is None else sets.event | competing
        self._pooled, self._order = sets, np.arange(len(sets))
        if competing is not None or sets.stratum[-1]:
            self._pooled = RiskSets(sets.time, self.ended, entry=sets.entry, weight=sets.weight)
            self._order = self._pooled.order
        self.curve = ProductLimit.of(self._pooled)
        mass = np.append(1.0, self.curve.survival[:-1]) / self.curve.at_risk
        self.of_events: Array = np.zeros(len(sets))
        self.of_events[self._order[self._pooled.event_rows]] = mass[self._pooled.event_time_index]
        self._rise = sets.observed * self.of_events
        last = sets.unique_times[-1]
        self.end = last if self._at(last) > 0 else np.inf
        emptied = self.curve.time[(self.curve.survival == 0) & (self.curve.time < last)]
        self.gap = emptied.min(initial=np.inf)

    def at(self, time: float) -> Array:
        """Each row's weight at a time; 0 if its state then is not known."""
        return self.of_events * (self.sets.time <= up_to(time)) + self.of_survivors(time)

    def of_survivors(self, time: float) -> Array:
        """The weight of each row that is known to survive a time, and 0 for the others."""
        followed = self._followed(time)
        return followed * (self._at(time) / (self.sets.weight @ followed or 1.0))

    def risk(self, time: float) -> float:
        """The probability of the event by a time: the Kaplan-Meier or Aalen-Johansen estimate."""
        risk = float(self._rise @ (self.sets.time <= up_to(time)))
        return 1.0 if risk > 1 - 1e-12 else risk

    def covers(self, time: float) -> bool:
        """Whether some row stands for the survivors of this time, if there are any."""
        return self.gap > up_to(time) and (self._at(time) == 0 or bool(self._followed(time).any()))

    def influence(self, values: Array, time: float) -> Array:
        """How the weighted sum of per-row values at a time moves with each row's own weight.

        It allows for the estimation of these weights.
        """
        sets, order, at_risk = self._pooled, self._order, self.curve.at_risk
        ended = self.of_events[order] * (sets.time <= up_to(time))
        survivors, values = self.of_survivors(time)[order], values[order]
        by_event_time = sets.event_sums((sets.weight * ended * values)[sets.event_rows])
        last = (sets.weight * survivors) @ values
        # What is summed after each event time is in proportion to the share that survives it.
        later = by_event_time.sum() - np.cumsum(by_event_time) + last
        later *= sets.event_times <= up_to(time)
        per_survivor = later * reciprocal((at_risk - sets.deaths) * (self.curve.survival > 0))
        result = (ended + survivors) * values - survivors * (last / (self._at(time) or 1.0))
        result[sets.event_rows] -= per_survivor[sets.event_time_index]
        result += sets.spread((per_survivor * sets.deaths - by_event_time) / at_risk)
        result[order] = result.copy()
        return result

    def _at(self, time: float) -> float:
        return self.curve.at(np.array([time]))[0]

    def _followed(self, time: float) -> Array:
        sets = self.sets
        if up_to(time) >= self.end:  # follow-up closes here, and those censored then survived it
            return (sets.time > up_to(time)) | (~self.ended & (reach(sets.time) >= time))
        followed = sets.time > up_to(time)
        return followed if sets.entry is None else followed & (sets.entry <= up_to(time))


class BorrowedWeights(CensoringWeights):
    """The same, from the censoring curve of other rows. Neither may have delayed entry."""

    def __init__(self, sets: RiskSets, competing: Array | None, source: RiskSets) -> None:
        super().__init__(sets, competing)
        self._source, self._censoring = source, ProductLimit.of_censoring(source)
        self._total = sets.weight.sum()
        self.of_events = self.ended * reciprocal(self._censoring.before(sets.time) * self._total)
        last = source.unique_times[-1:]
        self.end = last[0] if self._censoring.at(last)[0] == 0 else np.inf

    def of_survivors(self, time: float) -> Array:
        chance = self._censoring.before if up_to(time) >= self.end else self._censoring.at
        return self._followed(time) * reciprocal(chance(np.array([time])) * self._total)

    def covers(self, time: float) -> bool:
        return True

    def disagreement(self, until: float) -> tuple[float, float, float] | None:
        """A time at which the two samples' censoring curves clearly differ, and their values then.

        They must differ by over 5%, and the running log-rank statistic of the censoring times,
        which is tested at every time, must be over 3.5 standard deviations. Both figures are
        conventions.
        """
        samples = (self._pooled, self._source)
        times = np.unique(np.concatenate([sets.time[~sets.event] for sets in samples]))
        times = times[times <= up_to(until)]
        censored, exposed = np.empty((2, 2, len(times)))
        for k, sets in enumerate(samples):
            leaving = np.sort(sets.time[~sets.event])
            censored[k] = np.searchsorted(leaving, times, "right") - np.searchsorted(leaving, times)
            ended = np.searchsorted(np.sort(sets.time), times, "right")
            exposed[k] = censored[k] + len(sets) - ended
        share, count = exposed[0] / exposed.sum(axis=0), censored.sum(axis=0)
        excess = np.abs(np.cumsum(censored[0] - share * count)) - 0.5
        variance = np.cumsum(count * share * (1 - share) * (1 - (count - 1) / exposed.sum(axis=0)))
        curve, other = np.cumprod(1 - censored / np.maximum(exposed, 1), axis=1)
        gap = np.abs(curve - other) * (excess > 3.5 * np.sqrt(variance + 1))
        if not (gap > 0.05 * curve).any():
            return None
        worst = np.argmax(gap)
        return times[worst], curve[worst], other[worst]


def reciprocal(values: Array) -> Array:
    """0 where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def up_to(time: float) -> float:
    """The largest time that is tied with this one."""
    return float(reach(np.array(time)))
