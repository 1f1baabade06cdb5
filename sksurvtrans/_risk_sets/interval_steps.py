"""The steps of a curve that was estimated from intervals: where they lie, and how well known."""

import numpy as np
from scipy import special

from .._base.typing import Array
from .intervals import IntervalSets
from .times import ordered_pairs

# The cap on a variance uses 95% limits by convention, whatever confidence level is asked for later.
_CRITICAL = special.ndtri(0.975)


def time_within(start: Array, end: Array, horizon: float) -> tuple[Array, Array]:
    """The mean and variance of ``min(T, horizon)``, for ``T`` uniform on each ``(start, end]``."""
    length = np.clip(horizon, start, end) - start
    share = np.divide(length, end - start, out=np.zeros(len(length)), where=end > start)
    return np.minimum(end, horizon) - length * share / 2, length**2 * share * (1 / 3 - share / 4)


def ordered_variances(
    sets: IntervalSets, rising: Array, log_baseline: Array, variance: Array
) -> Array:
    """The variances of the log cumulative hazard at its ``rising`` event times, as it is monotone.

    A step that few visits fall on has next to no information of its own, however large the
    sample. But it lies between its neighbours, and so above any earlier step's lower 95% limit and
    below any later step's upper one. Its variance is cut to what reaches the farther of the two.
    """
    if not (sets.high > sets.first_index).any():  # no intervals overlap: this is the product limit
        return variance
    margin, stratum = _CRITICAL * np.sqrt(variance), sets.event_time_stratum[rising]
    below = log_baseline - _highest_before(log_baseline - margin, stratum)
    above = -_highest_before(-(log_baseline + margin)[::-1], -stratum[::-1])[::-1] - log_baseline
    return np.fmin(variance, (np.fmax(below, above) / _CRITICAL) ** 2)


def _highest_before(values: Array, stratum: Array) -> Array:
    """The highest earlier value in each of the ascending strata; NaN at a stratum's start."""
    highest = np.maximum.accumulate(ordered_pairs(stratum, values)).imag
    return np.where(np.diff(stratum, prepend=np.inf) == 0, np.roll(highest, 1), np.nan)
