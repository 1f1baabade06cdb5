"""Weights by which the rows whose outcome is known stand for all."""

import numpy as np

from .._base.typing import Array
from .product_limit import ProductLimit
from .risk_sets import RiskSets
from .times import reach


class CensoringWeights:
    """Inverse chances of being under observation, pooled over strata.

    The chance is estimated by the weight at risk over the Kaplan-Meier curve (Geskus, 2011), which
    covers delayed entry. Without entry it is the censoring curve ``G``, with events first at a
    tie: an event has ``1 / G(T-)``, and a row that outlives ``t`` has ``1 / G(t)``. Times the rows'
    own weights, those of the events up to a time and of its survivors sum to 1.

    Attributes
    ----------
    of_events : per row
        0 for a censored row.
    end : float
        The last time at which it is known who survives.
    """

    def __init__(self, sets: RiskSets) -> None:
        self.sets, self.curve = sets, ProductLimit.of(sets)
        mass = np.append(1.0, self.curve.survival[:-1]) / self.curve.at_risk
        self.of_events = np.zeros(len(sets))
        self.of_events[sets.event] = mass[np.searchsorted(self.curve.time, sets.time[sets.event])]
        last = sets.unique_times[-1:]
        self.end = last[0] if self.curve.at(last)[0] > 0 else np.inf

    def of_survivors(self, time: float) -> Array:
        """Per row; all 0 if none is followed then."""
        followed = self._followed(time)
        return followed * (self._at(time) / (self.sets.weight @ followed or 1.0))

    def covers(self, time: float) -> bool:
        """Whether some row stands for the survivors of this time, if there are any."""
        return self._at(time) == 0 or bool(self._followed(time).any())

    def influence(self, values: Array, time: float) -> Array:
        """How the weighted sum of per-row values at a time moves with each row's own weight.

        It allows for the estimation of these weights. The risk sets must have no strata.
        """
        sets, at_risk = self.sets, self.curve.at_risk
        ended, survivors = self.of_events * (sets.time <= up_to(time)), self.of_survivors(time)
        by_slot = sets.event_sums((sets.weight * ended * values)[sets.event_rows])
        last = (sets.weight * survivors) @ values
        later = (by_slot.sum() - np.cumsum(by_slot) + last) * (sets.slot_time <= up_to(time))
        per_survivor = later * reciprocal((at_risk - sets.deaths) * (self.curve.survival > 0))
        result = (ended + survivors) * values - survivors * (last / (self._at(time) or 1.0))
        result[sets.event_rows] -= per_survivor[sets.event_slot]
        return result + sets.spread((per_survivor * sets.deaths - by_slot) / at_risk)

    def _at(self, time: float) -> float:
        return self.curve.at(np.array([time]))[0]

    def _followed(self, time: float) -> Array:
        sets = self.sets
        if up_to(time) >= self.end:  # follow-up closes here, and those censored then survived it
            return (sets.time > up_to(time)) | (~sets.event & (reach(sets.time) >= time))
        followed = sets.time > up_to(time)
        return followed if sets.entry is None else followed & (sets.entry <= up_to(time))


class BorrowedWeights(CensoringWeights):
    """The same, from the censoring curve of other rows. Neither may have delayed entry."""

    def __init__(self, sets: RiskSets, source: RiskSets) -> None:
        super().__init__(sets)
        self._source, self._censoring = source, ProductLimit.of_censoring(source)
        self._total = sets.weight.sum()
        self.of_events = sets.event * reciprocal(self._censoring.before(sets.time) * self._total)
        last = source.unique_times[-1:]
        self.end = last[0] if self._censoring.at(last)[0] == 0 else np.inf

    def of_survivors(self, time: float) -> Array:
        chance = self._censoring.before if up_to(time) >= self.end else self._censoring.at
        return self._followed(time) * reciprocal(chance(np.array([time])) * self._total)

    def covers(self, time: float) -> bool:
        return True

    def disagreement(self, until: float) -> tuple[float, float, float] | None:
        """A time, and the two censoring curves then, if they differ by over 5% and beyond chance.

        The yardstick for chance is the running log-rank statistic of the censoring times.
        """
        samples = (self.sets, self._source)
        times = np.unique(np.concatenate([sets.time[~sets.event] for sets in samples]))
        times = times[times <= up_to(until)]
        censored, exposed = np.empty((2, 2, len(times)))
        for k, sets in enumerate(samples):
            leaving = np.sort(sets.time[~sets.event])
            censored[k] = np.searchsorted(leaving, times, "right") - np.searchsorted(leaving, times)
            exposed[k] = (
                censored[k] + len(sets) - np.searchsorted(np.sort(sets.time), times, "right")
            )
        share, count = exposed[0] / exposed.sum(axis=0), censored.sum(axis=0)
        excess = np.abs(np.cumsum(censored[0] - share * count)) - 0.5
        variance = np.cumsum(count * share * (1 - share) * (1 - (count - 1) / exposed.sum(axis=0)))
        own, other = np.cumprod(1 - censored / np.maximum(exposed, 1), axis=1)
        gap = np.abs(own - other) * (excess > 3.5 * np.sqrt(variance + 1))
        if not (gap > 0.05 * own).any():
            return None
        worst = np.argmax(gap)
        return times[worst], own[worst], other[worst]


def reciprocal(values: Array) -> Array:
    """0 where a value is not positive."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def up_to(time: float) -> float:
    """The largest time that is tied with this one."""
    return float(reach(np.array(time)))
