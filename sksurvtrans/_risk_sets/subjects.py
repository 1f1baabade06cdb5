"""Forms of the data that do not depend on how its rows were ordered, repeated or split."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csgraph

from .._base.typing import Array
from .sets import RiskSets


def signature(columns: Array) -> Array:
    """A number per row that tells different rows apart, whatever the columns' units and origins."""
    total = np.zeros(len(columns))
    for j, column in enumerate(columns.T):
        total += (column - column.min()) * (np.log(j + np.pi) / (np.ptp(column) or 1.0))
    return total


def rank_rows(*keys: Array, tolerance: float = 0.0) -> Array:
    """Number the distinct rows in lexical order; the last key is compared to a tolerance."""
    order = np.lexsort(keys[::-1])
    differs = np.diff(keys[-1][order]) > tolerance
    for key in keys[:-1]:
        differs |= np.diff(key[order]) != 0
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.append(0, np.cumsum(differs))
    return rank


def earlier_copies(keys: Array) -> Array:
    """For each key, how many equal keys come before it."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), dtype=np.intp)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


@dataclass(frozen=True)
class Subjects:
    """Which rows are one subject. Arrays are in the order of the risk sets.

    Attributes
    ----------
    labels
        Each row's subject, numbered from 0 without gaps.
    uncut
        One label for the pieces of a row that was cut in time: they have the same values, each
        starts where another ends, and only the last can have an event.
    weight
        The rows' weights, shared out so that a subject counts once however its rows are cut.
    doubtful
        Whether the labels are a guess that the data leave open.
    """

    labels: Array
    uncut: Array
    weight: Array
    doubtful: bool = False

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    @classmethod
    def of(
        cls, sets: RiskSets, columns: Array, subject: Array | None, cluster: Array | None = None
    ) -> "Subjects":
        """From the given ``subject`` codes or, failing those, from the data.

        Clusters are subjects if their rows follow one another. Otherwise only the pieces of a cut
        row are joined. That is certain if it leaves no late entry. If it does leave some, a row
        may also start by chance where a similar subject's row ends, as with ages in whole years.
        """
        rows = np.arange(len(sets))
        if sets.entry is None:
            return cls(rows, rows, sets.weight)
        if subject is None and cluster is not None and _are_subjects(sets, cluster):
            subject = cluster
        if subject is None and not sets.ends_at_an_entry.any():
            return cls(rows, rows, sets.weight)
        group = next((codes for codes in (subject, cluster) if codes is not None), 0 * rows)
        # The irrational factors keep rows that differ from getting one value by coincidence.
        values = signature(columns) + np.e * sets.stratum + sets.weight / sets.weight.max()
        pattern = rank_rows(group, values)
        uncut = continued_rows(sets, ~sets.event, pattern)
        labels, doubtful = uncut, False
        if subject is not None:
            labels = np.unique(subject, return_inverse=True)[1]
        elif _n_late(sets, uncut):
            doubtful = uncut.max() < rows[-1] or look_like_start_stop(sets)
            if _meet_by_chance(sets, pattern):
                labels = uncut = rows
        pieces = np.bincount(uncut)[uncut]
        weight = sets.weight / (pieces * np.rint(np.bincount(labels, 1 / pieces))[labels])
        return cls(labels, uncut, weight, bool(doubtful))


def continued_rows(sets: RiskSets, may_continue: Array, pattern: Array) -> Array:
    """Give one label to a row that may continue and a row of its pattern that starts at its end."""
    n = len(sets)
    if sets.entry is None or not (may_continue & sets.ends_at_an_entry).any():
        return np.arange(n)
    ending = np.flatnonzero(may_continue & sets.ends_at_an_entry)
    # Where several rows meet, the k-th to end is paired with the k-th to start.
    ends, starts = (place * n + earlier_copies(place) for place in _places(sets, ending, pattern))
    _, ended, started = np.intersect1d(ends, starts, assume_unique=True, return_indices=True)
    links = coo_array((np.ones(len(ended)), (ending[ended], started)), shape=(n, n))
    return csgraph.connected_components(links, directed=False)[1]


def _places(sets: RiskSets, ending: Array, pattern: Array) -> list[Array]:
    """Number the pairs of time and pattern: at the ends of some rows, and at the starts of all."""
    assert sets.entry is not None
    times = np.append(sets.time[ending], sets.entry)
    return np.split(rank_rows(times, np.append(pattern[ending], pattern)), [len(ending)])


def _are_subjects(sets: RiskSets, cluster: Array) -> bool:
    """Whether no two rows of a cluster overlap, and most start where the one before ends."""
    assert sets.entry is not None
    order = np.lexsort((sets.time, cluster))
    gaps = (sets.entry[order[1:]] - sets.time[order[:-1]])[np.diff(cluster[order]) == 0]
    return bool((gaps >= 0).all() and 2 * np.count_nonzero(gaps) <= len(gaps))


def _n_late(sets: RiskSets, labels: Array) -> int:
    """How many of the labelled subjects enter after the first."""
    assert sets.entry is not None
    return int(labels.max() + 1 - np.count_nonzero(sets.entry <= max(sets.entry.min(), 0)))


def look_like_start_stop(sets: RiskSets) -> bool:
    """Whether the rows that enter late seem to continue others, whatever their values.

    They do if each has a censored row to continue, or if most start when exactly one row ends.
    By chance, with Poisson counts of rows ending at each time, at most 1 / e of them would.
    """
    if sets.entry is None:
        return False
    late = sets.entry[sets.entry > max(sets.entry.min(), 0)]
    if not len(late):
        return False
    ends = np.sort(sets.time)
    n_ending = np.searchsorted(ends, late, side="right") - np.searchsorted(ends, late)
    joined = continued_rows(sets, ~sets.event, np.zeros(len(sets)))
    return bool((n_ending == 1).mean() > 0.5 or not _n_late(sets, joined))


def _meet_by_chance(sets: RiskSets, pattern: Array) -> bool:
    """Whether rows seem to start at the ends of others by coincidence, and not by cutting.

    The sign is a row that starts at the event of a row with the same values, which no cut explains.
    Cuts at common times, such as birthdays, can cause that too, but then no row spans that time.
    """
    assert sets.entry is not None
    ends, starts = _places(sets, sets.event_rows, pattern)
    times = sets.time[sets.event_rows[np.isin(ends, starts)]]
    started = np.searchsorted(np.sort(sets.entry), times)
    return bool((started > np.searchsorted(np.sort(sets.time), times, side="right")).any())


def distinct_events(sets: RiskSets, columns: Array) -> tuple[Array, Array]:
    """Assign Gaussian multipliers to events: each event's multiplier, and its factor.

    Events alike in event time and ``columns`` share a multiplier, whose variance is their weight.
    """
    unit = rank_rows(sets.event_time_index, signature(columns[sets.event_rows]), tolerance=1e-9)
    return unit, sets.event_weight / np.sqrt(np.bincount(unit, sets.event_weight))[unit]
