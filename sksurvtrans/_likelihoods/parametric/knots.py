"""Where a Royston-Parmar model's knots go."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg

from ..._base.checks import listing
from ..._base.typing import Array
from ..._data.arguments import read_times
from ...exceptions import InputError
from ...terms._spline import _quantile_knots as quantile_knots
from .ends import Observations
from .shapes import LogTimeSpline, Shape

_SMOOTHED_KNOTS = 10  # as for a smooth term
_EVENTS_A_KNOT = 10  # the usual least number of events for a parameter


def chosen_knots(seen: Observations, counts: Array, df: int | None, cure: bool) -> Array:
    """In log time: ``df + 1`` at quantiles of the event times, as flexsurv places them.

    ``counts`` say how often each row counts. An interval counts by its middle, but the outer knots
    enclose the intervals' ends. Without a ``df`` there are enough knots for a smoothed spline.
    """
    event, ends = seen.event, seen.log_event_times()
    if df is None:
        count = min(_SMOOTHED_KNOTS, len(ends), max(int(counts[event].sum()) // _EVENTS_A_KNOT, 4))
    elif (count := df + 1) > max(len(ends), 2):
        raise InputError(
            f"df={df} needs {count} distinct event times, or ends of events' intervals, but there "
            f"are {len(ends)}. Lower df, or use df='auto'."
        )
    if cure and count < 3:
        raise InputError("cure=True needs df of at least 2, and three distinct event times.")
    if len(ends) < 2:
        return ends[0] + np.arange(2.0)
    knots = quantile_knots(np.log(seen.typical[event]), counts[event], count)
    if len(knots) == count:
        knots[[0, -1]] = ends[[0, -1]]
    if len(knots) < count or not (np.diff(knots) > 0).all() or len(ends) < 2 * count:
        knots = np.quantile(ends, np.linspace(0.0, 1.0, count))
    if cure:
        # No event can happen at the last knot. It goes past the last one by the gap between the
        # last two, which estimates the end of a distribution (Robson and Whitlock, 1964).
        exact = np.log(seen.lower[seen.lower == seen.upper].max(initial=0.0))
        if exact >= ends[-1]:
            knots[-1] += ends[-1] - ends[-2]
    return knots


def given_knots(knots: Any, seen: Observations, cure: bool) -> Array:
    """In log time, from the times that a user gave."""
    times = np.sort(read_times(knots, "knots"))
    fewest = 3 if cure else 2
    if len(times) < fewest or times[0] <= 0 or times[-1] == np.inf or not np.diff(times).all():
        raise InputError(
            f"knots must be {fewest} or more distinct, positive times, the two outer knots "
            f"included; got {listing(times)}."
        )
    if cure and (last := seen.lower[seen.event].max()) >= times[-1]:
        raise InputError(
            f"With cure=True the hazard is 0 from the last knot, {times[-1]:g}, but there is an "
            f"event at or after {last:g}. Move that knot past the last event."
        )
    return np.log(times)


def refinement(shape: Shape, seen: Observations) -> LogTimeSpline | None:
    """The functions that a more flexible baseline has and this one lacks, as a spline's basis.

    A spline gets a knot at the median event time of each piece, and any other shape two, at the
    tertiles. None if the event times are too few for that.
    """
    ends, spline = seen.log_event_times(), len(shape.knots) > 2
    knots = shape.knots if spline else ends[[0, -1]]
    for low, high in pairwise(knots.copy()):
        if len(inside := ends[(low + 1e-9 < ends) & (ends < high - 1e-9)]):
            knots = np.union1d(knots, np.quantile(inside, [0.5] if spline else [1 / 3, 2 / 3]))
    if not len(shape.penalty) + shape.flat < len(knots) <= len(ends):
        return None
    larger = LogTimeSpline.through(knots, flat=shape.flat)
    heights = larger.heights @ linalg.null_space(shape.basis(knots).T @ larger.heights)
    return LogTimeSpline(knots, heights, np.zeros(heights.shape[1]), shape.flat)
