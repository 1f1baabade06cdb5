"""Forms of the data that do not depend on how its rows were ordered, repeated or split."""

import numpy as np
from scipy.sparse import coo_array, csgraph

from .._base.typing import Array
from .risk_sets import RiskSets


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


def subject_labels(sets: RiskSets, columns: Array, cluster: Array | None = None) -> Array:
    """Give one label to a censored row and the row that continues it.

    That row enters when the first ends, and has its cluster or, without clusters, its values.
    """
    n = len(sets)
    if sets.entry is None:
        return np.arange(n)
    leaving = np.flatnonzero(~sets.event & sets.ends_at_an_entry)
    if not len(leaving):
        return np.arange(n)
    pattern = cluster
    if pattern is None:
        pattern = signature(columns) + np.e * sets.stratum + sets.weight / sets.weight.max()
    joint = rank_rows(
        np.append(sets.time[leaving], sets.entry), np.append(pattern[leaving], pattern)
    )
    # Where several rows meet, the k-th to leave is paired with the k-th to enter.
    keys = []
    for place in (joint[: len(leaving)], joint[len(leaving) :]):
        order = np.argsort(place, kind="stable")
        key = np.empty(len(place), dtype=np.int64)
        key[order] = place[order] * n + np.arange(len(place))
        key[order] -= np.searchsorted(place[order], place[order])
        keys.append(key)
    _, left, entered = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    links = coo_array((np.ones(len(left)), (leaving[left], entered)), shape=(n, n))
    return csgraph.connected_components(links, directed=False)[1]


def shared_weight(sets: RiskSets, subjects: Array) -> Array:
    """The rows' weights, shared out so that a subject cut into intervals counts once."""
    return sets.weight / np.bincount(subjects)[subjects]


def distinct_events(sets: RiskSets, columns: Array) -> tuple[Array, Array]:
    """Assign Gaussian multipliers to events: each event's multiplier, and its factor.

    Events alike in slot and ``columns`` share a multiplier, whose variance is their weight.
    """
    unit = rank_rows(sets.event_slot, signature(columns[sets.event_rows]), tolerance=1e-9)
    return unit, sets.event_weight / np.sqrt(np.bincount(unit, sets.event_weight))[unit]
