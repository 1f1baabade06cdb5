"""The warnings that come with a predicted curve: of heavy ties, and of missing follow-up."""

import numpy as np

from .._base.typing import Array
from .._likelihoods.ties import warn_of_tied_curves
from .._record.record import Record
from .._risk_sets.follow_up import FollowUp, warn_of_long_horizon, warn_of_missed_time
from .curves import grouped

START_LATER = "Fit the model to the follow-up after a later time, with that as the earliest entry."
"""The remedy for missing follow-up, in a function that has no ``survived_to``."""


def warn_of_biased_baseline(record: Record) -> None:
    """Ties that leave the coefficients alone can bias a curve, so a prediction warns of them."""
    warn_of_tied_curves(record.tie_bias, record.distribution, auto=record.shape_profile is not None)


def warn_of_missing_follow_up(
    record: Record,
    stratum: Array | None,
    until: float | Array,
    since: float | Array | None = None,
    *,
    past_end: bool = False,
    remedy: str = "Ask for the curve given survival to a later time, as with survived_to=.",
) -> None:
    """Warn if rows in these strata need a curve at times with nobody at risk.

    ``since`` and ``until`` are one time, or one for each row. With ``past_end``, the time after the
    end of follow-up counts too, as it should wherever an interval is given. The ``remedy`` for a
    late start or a gap must be one that the calling function has. A smooth baseline goes on
    where nobody was at risk, and needs no warning.
    """
    if record.baseline.is_smooth:
        return
    follow_up = follow_up_of(record)
    first, last = np.atleast_1d(0.0 if since is None else since), np.atleast_1d(until)
    if not past_end and (follow_up.start == follow_up.origin).all():
        return
    for group, rows in [(0, slice(None))] if stratum is None else grouped(stratum):
        start, stop = (ends[rows] if len(ends) > 1 else ends for ends in (first, last))
        counts = past_end and group not in _ended(record)
        if stretch := follow_up.missed(group, stop.max(), start.min(), past_end=counts):
            where = "" if stratum is None else " in the stratum of some rows"
            warn_of_missed_time(stretch, where, remedy)
            return


def warn_of_horizon(record: Record, stratum: Array | None, horizon: float) -> None:
    """Warn if a restricted mean of rows in these strata runs past the end of their follow-up."""
    if record.baseline.is_smooth:
        return
    if len(strata := np.setdiff1d(0 if stratum is None else stratum, _ended(record))):
        whose = "the fit" if stratum is None else "the stratum of some rows"
        warn_of_long_horizon(horizon, follow_up_of(record).end(strata).min(), whose)


def follow_up_of(record: Record) -> FollowUp:
    """A fit that an earlier release stored knows only the last time of all its strata."""
    if record.follow_up is not None:
        return record.follow_up
    count = max(len(record.encoding.stratum_keys), 1)
    end = np.full(count, record.unique_times[-1])
    return FollowUp(np.arange(count), np.zeros(count), end, 0.0, np.inf)


def _ended(record: Record) -> Array:
    """The strata whose curves have fallen to 0, after which nothing is left to observe."""
    return record.steps.stratum[record.steps.log_baseline == np.inf]
