"""Warnings about data that can be fitted, but are hardly what was meant."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from .._base.checks import listing, warn
from .._base.typing import Array
from .._risk_sets.sets import RiskSets
from ..exceptions import AssumptionWarning
from .table import InputTable
from .targets.single import Target

_SCREENED_ROWS = 24
# A pattern draws a warning only if chance would produce it less than once in 10,000 data sets. That
# figure is a convention.
_LOG_CHANCE = math.log(1e-4)


def warn_of_outcome_in_columns(
    table: InputTable, kept: Array | slice, strata: list[int], target: Target
) -> None:
    """Warn of columns that are a monotone function of the time, or that reveal the event."""
    found: dict[int, str] = {}
    for j, what in _repeats(table, kept, target):
        if j not in strata:
            found.setdefault(j, what)
    for what in dict.fromkeys(found.values()):
        names = listing(table.names[j] for j in found if found[j] == what)
        warn(
            f"The column(s) {names} of X repeat the {what} of y, so the outcome seems to have "
            "been left among the predictors. The fit and its scores then mean nothing. Drop "
            "from X whatever is not known at the start of follow-up.",
            AssumptionWarning,
        )


def _repeats(table: InputTable, kept: Array | slice, target: Target) -> Iterator[tuple[int, str]]:
    """Yield the position of each column that repeats the outcome, with "time" or "event".

    A few rows are enough to clear nearly every column. Only the remaining ones are read in full.
    """
    n, p, event = len(target), table.shape[1], target.event
    if not p:
        return
    rare = _LOG_CHANCE - math.log(p)

    def values_at(rows: Array) -> Array:
        rows = rows if isinstance(kept, slice) else kept[rows]
        if table.matrix is not None:
            return table.matrix[rows]
        return np.array([column.values[rows] for column in table.columns], dtype=float).T

    few = _evenly_spaced(np.arange(n))
    screen = values_at(few)
    clocks = [target.time]
    if target.entry is not None:  # float32 hides the subtraction's rounding error
        duration = target.time - target.entry
        clocks.append((duration / duration.max()).astype(np.float32))
    for clock in clocks:
        for j in _is_monotone(clock[few], screen).nonzero()[0].tolist():
            values = table.columns[j].values[kept]
            if _is_monotone(clock, values[:, None].astype(float))[0]:
                counts = np.unique(values, return_counts=True)[1]
                # Start/stop rows may well have a column, such as the period, that rises with time.
                coarse = target.entry is not None and 2 * len(counts) < len(np.unique(clock))
                if not coarse and _log_chance(counts) < rare:
                    yield j, "time"

    failed, censored = event.nonzero()[0], (~event).nonzero()[0]
    if _log_chance(np.array([len(failed), len(censored)])) >= rare:
        return
    with_event, without = values_at(_evenly_spaced(failed)), values_at(_evenly_spaced(censored))
    apart = (with_event.min(0) > without.max(0)) | (with_event.max(0) < without.min(0))
    for j, column in enumerate(table.columns):
        if column.labels is None:
            suspect = apart[j] and _is_monotone(event, column.values[kept, None].astype(float))[0]
        else:
            few_labels = 5 * len(column.labels) <= n
            suspect = few_labels and set(with_event[:, j]).isdisjoint(without[:, j])
        if suspect:
            values = column.values[kept]
            if not np.isin(values[failed], values[censored]).any():
                yield j, "event"


def _evenly_spaced(rows: Array) -> Array:
    return rows[:: max(1, len(rows) // _SCREENED_ROWS)]


def _is_monotone(clock: Array, columns: Array) -> Array:
    """Whether each column is a monotone function of the time, and is not constant."""
    order = clock.argsort()
    clock, columns = clock.take(order), columns.take(order, axis=0)
    low = high = columns
    if not (later := clock[1:] != clock[:-1]).all():
        starts = np.flatnonzero(np.append(True, later))
        low, high = np.minimum.reduceat(columns, starts), np.maximum.reduceat(columns, starts)
    rises, falls = (low[1:] >= high[:-1]).all(axis=0), (high[1:] <= low[:-1]).all(axis=0)
    return (rises & (low[-1] > high[0])) | (falls & (high[-1] < low[0]))


def _log_chance(counts: Array) -> float:
    """The log probability of one ordering of values that occur this many times each."""
    return float(gammaln(counts + 1).sum() - gammaln(counts.sum() + 1))


def warn_of_overlapping_rows(sets: RiskSets, cluster: Array, rows: Array) -> None:
    """Warn if the clusters look like subjects, and one is at risk twice at once in a stratum.

    Members of a family or a centre are rightly at risk together. A subject's rows are recognised by
    two signs: most of them start where another stops, or only the last has an event. These are
    rules of thumb.
    """
    if sets.entry is None:
        return
    n = len(sets)
    order = np.sort(cluster.astype(np.int64) * n + np.arange(n)) % n
    earlier, later = order[:-1], order[1:]
    same = (cluster[earlier] == cluster[later]) & (sets.stratum[earlier] == sets.stratum[later])
    earlier, later = earlier[same], later[same]
    overlaps = sets.entry[later] < sets.time[earlier]
    if not overlaps.any():
        return
    continues, failed = sets.entry[later] == sets.time[earlier], sets.event[earlier]
    outlived = sets.time[earlier] < sets.time[later]
    shared = (np.bincount(cluster[later[overlaps]], minlength=n) > 0)[cluster[later]]
    # An event while another row of the cluster goes on suggests several people, unless the other
    # clusters show that events recur.
    if (failed & shared & outlived).sum() > (failed & continues & ~shared).sum():
        return
    staggered = np.count_nonzero(overlaps & outlived & (sets.entry[earlier] < sets.entry[later]))
    if continues.mean() >= 0.5 or (
        not failed.any() and not continues.any() and staggered * sets.event.mean() > -_LOG_CHANCE
    ):
        first = np.argmax(overlaps)
        warn(
            f"The clusters look like subjects with start/stop rows, but {overlaps.sum()} row(s) "
            f"overlap another of their cluster, such as those at positions {rows[earlier[first]]} "
            f"and {rows[later[first]]}. Such a subject is at risk twice at once. Start each of "
            "its rows where the one before stops.",
            AssumptionWarning,
        )
