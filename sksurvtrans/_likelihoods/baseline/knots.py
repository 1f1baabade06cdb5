"""What a robust fit keeps of its baseline's covariance between times.

The full sandwich would be a matrix of event times by event times. It is kept at a few *knots*.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..._base.deferred import deferred
from ..._base.stored import stored
from ..._base.typing import Array
from ..._numerics.linalg import blocks, group_sums, recurrence
from ..._risk_sets.sets import RiskSets

# For each stratum. The number is a compromise between accuracy and the size of a stored fit;
# docs/evidence/size-and-coverage.md has the coverage of the bands that result.
MOST_KNOTS = 20

BaselineInfluence: TypeAlias = Callable[[Array], Array]
"""Each row's weighted influence on weighted sums of the baseline errors.

The argument has a row for each event time and a column for each sum.
"""


@stored("Knots")
@dataclass(frozen=True)
class Knots:
    """The cluster-robust covariance of the baseline error at a few event times of each stratum.

    ``covariance`` has a row for each knot, and a column for each knot of the same stratum. Between
    knots the error is interpolated by the model-based Markov process: ``decay`` is as in
    `Baseline`, and ``fresh`` is the variance that this process has gained since the previous knot.
    """

    time_indices: Array
    covariance: Array
    decay: Array
    fresh: Array

    @classmethod
    def when_wanted(cls, *parts: Any) -> "Knots":
        """`of_clusters`, left until a band or a conditional curve reads them."""
        return deferred(lambda: cls.of_clusters(*parts))

    @classmethod
    def of_clusters(
        cls,
        sets: RiskSets,
        cluster: Array,
        parts: BaselineInfluence,
        variance: Array,
        decay: Array,
        continues: Array,
    ) -> "Knots":
        """From the rows' influence, ``parts``, and the model-based ``variance`` and ``decay``.

        ``continues`` is false at the event times at which the baseline starts afresh.
        """
        is_knot = _spaced(sets) | ~np.append(continues[1:], False)
        time_indices = np.flatnonzero(is_knot)
        covariance = np.zeros(
            (len(time_indices), np.bincount(sets.event_time_stratum[time_indices]).max())
        )
        first = 0
        for _, _, influence in influence_at_knots(sets, cluster, parts, time_indices):
            size = influence.shape[1]
            covariance[first : first + size, :size] = influence.T @ influence
            first += size
        kept = np.exp(2 * np.where(continues, np.diff(decay, prepend=0.0), -np.inf))
        gained = np.maximum(variance - kept * np.roll(variance, 1), 1e-14 * variance)
        return cls(time_indices, covariance, decay, recurrence(kept * ~np.roll(is_knot, 1), gained))


def influence_at_knots(
    sets: RiskSets, cluster: Array, parts: BaselineInfluence, time_indices: Array
) -> Iterator[tuple[int, Array, Array]]:
    """The clusters' influence on the baseline error at the knots ``time_indices``.

    For each stratum that has knots, it yields the stratum's number, its clusters in ascending
    order, and a matrix of those clusters by the knots.
    """
    stratum = sets.event_time_stratum[time_indices]
    place = np.arange(len(time_indices)) - np.searchsorted(stratum, stratum)
    unit, unit_stratum = units_by_stratum(sets, cluster)
    in_order = np.array_equal(unit, np.arange(len(sets)))
    row_of = np.empty(len(unit_stratum), dtype=np.intp)
    row_of[unit] = np.arange(len(sets))
    influence = np.empty((len(unit_stratum), place.max() + 1), order="F")
    for columns in blocks(influence.shape[1], len(sets), 2**18):
        chosen = np.zeros((sets.n_event_times, columns.stop - columns.start), order="F")
        chosen[time_indices] = place[:, None] == np.arange(columns.start, columns.stop)
        by_row = parts(chosen)
        influence[:, columns] = by_row if in_order else group_sums(by_row, unit)
    opens, clusters = np.flatnonzero(place == 0), cluster[row_of]
    bounds = np.searchsorted(unit_stratum, stratum[opens, None] + [0, 1])
    sizes = np.diff(opens, append=len(time_indices))
    for number, size, (low, high) in zip(stratum[opens].tolist(), sizes, bounds, strict=True):
        yield number, clusters[low:high], influence[low:high, :size]


def units_by_stratum(sets: RiskSets, cluster: Array) -> tuple[Array, Array]:
    """Number the clusters anew in each stratum: each row's number, and each number's stratum."""
    n_clusters = cluster.max() + 1
    if not sets.stratum[-1]:
        return cluster, np.zeros(n_clusters, dtype=int)
    keys, unit = np.unique(sets.stratum * n_clusters + cluster, return_inverse=True)
    return unit, keys // n_clusters


def _spaced(sets: RiskSets) -> Array:
    """Mark up to `MOST_KNOTS` event times of each stratum, more densely among the early ones."""
    opens = np.flatnonzero(~sets.continues)
    size, j = np.diff(opens, append=sets.n_event_times)[:, None], np.arange(1, MOST_KNOTS + 1)
    rank = np.minimum(j + np.maximum(size - MOST_KNOTS, 0) * j**2 // MOST_KNOTS**2, size)
    marked = np.zeros(sets.n_event_times, dtype=bool)
    marked[opens[:, None] + rank - 1] = True
    return marked
