"""When anybody was at risk, and the one rule by which a curve that needs other times is flagged.

A curve cannot fall while nobody is at risk: before a group enters, in a gap, or after its
follow-up. That is a lack of data and not of risk, and no standard error shows it.
"""

from dataclasses import dataclass

import numpy as np

from .._base.checks import warn
from .._base.stored import stored
from .._base.typing import Array
from ..exceptions import AssumptionWarning
from .sets import RiskSets
from .times import ordered_pairs, reach

NEGLIGIBLE_SHARE = 0.05
"""The share of the time to the median event that may be missed without a warning. It is a
convention: at a steady hazard, that understates the cumulative hazard there by a twentieth."""


@stored("FollowUp")
@dataclass(frozen=True)
class FollowUp:
    """The spans ``(start, stop]`` in which somebody is at risk, sorted by stratum and time.

    Every curve is conditional on survival to ``origin``, the first entry of any stratum. A total
    time without follow-up of at most ``tolerance`` is not flagged.
    """

    stratum: Array
    start: Array
    stop: Array
    origin: float
    tolerance: float

    @classmethod
    def of(cls, *groups: RiskSets) -> "FollowUp":
        """Of the strata of one sample, or of several samples that have one stratum each."""
        spans = [_spans(sets, position) for position, sets in enumerate(groups)]
        stratum, start, stop = map(np.concatenate, zip(*spans, strict=True))
        origin, events = float(start.min()), np.concatenate([sets.event_times for sets in groups])
        events.sort()  # np.median's overhead would be felt in a small fit
        half = len(events) // 2
        median = (events[half] + events[-half - 1]) / 2 if len(events) else stop.max()
        return cls(stratum, start, stop, origin, float(NEGLIGIBLE_SHARE * (median - origin)))

    def end(self, stratum: Array) -> Array:
        """The last time at which anybody in each of these strata is at risk."""
        return self.stop[np.searchsorted(self.stratum, stratum, side="right") - 1]

    def missed(
        self, stratum: int, until: float, since: float = 0.0, *, past_end: bool = True
    ) -> tuple[float, float] | None:
        """The longest stretch of ``(since, until]`` with nobody at risk, if all together count.

        Without ``past_end``, the time after the stratum's follow-up is not counted.
        """
        spans = slice(*np.searchsorted(self.stratum, [stratum, stratum + 1]))
        first = np.append(self.origin, self.stop[spans])
        last = np.append(self.start[spans], np.inf if past_end else first[-1])
        lengths = np.maximum(np.minimum(last, until) - np.maximum(first, since), 0.0)
        if lengths.sum() <= self.tolerance:
            return None
        return float(first[lengths.argmax()]), float(last[lengths.argmax()])


def warn_of_missed_time(stretch: tuple[float, float], where: str, remedy: str) -> None:
    """``where`` names the group or stratum, and ``remedy`` says how to start a curve later."""
    first, last = stretch
    if last == np.inf:
        when, remedy = f"after time {first:g}", "Ask for earlier times."
    else:
        when = f"from time {first:g} to {last:g}"
    warn(
        f"Nobody{where} was at risk {when}. The curve is held level there, as if there were no "
        f"risk, so later estimates are too favourable and their intervals too narrow. {remedy}",
        AssumptionWarning,
    )


def warn_of_long_horizon(horizon: float, end: float, whose: str) -> None:
    """A restricted mean grows with every moment past the ``end`` of follow-up, so each counts."""
    if horizon > reach(np.array(end)):
        warn(
            f"horizon={horizon:g} is past the follow-up of {whose}. The curves are held level "
            f"from there, which overstates the mean. Choose a horizon of at most {end:g}.",
            AssumptionWarning,
        )


def _spans(sets: RiskSets, offset: int) -> tuple[Array, Array, Array]:
    """A span ends at a row if no later row of its stratum has entered by then."""
    ends = np.ones(len(sets), dtype=bool)
    ends[:-1] = sets.stratum[1:] != sets.stratum[:-1]
    earliest = np.zeros(len(sets))
    if sets.entry is not None:
        earliest = np.minimum.accumulate(ordered_pairs(sets.stratum, sets.entry)[::-1])[::-1].imag
        ends[:-1] |= earliest[1:] > sets.time[:-1]
    last = ends.nonzero()[0]
    start = np.maximum(earliest[np.concatenate([[0], last[:-1] + 1])], 0.0)
    return sets.stratum[last] + offset, start, sets.time[last]
