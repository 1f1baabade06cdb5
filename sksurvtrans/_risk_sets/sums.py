"""Sums weighted by ``exp(eta)`` over risk sets, accurate for any range of ``eta``.

`relative_risks` picks the cheapest way that is accurate.
"""

from collections.abc import Callable
from functools import reduce
from typing import Protocol

import numpy as np
from scipy import sparse

from .._base.typing import Array
from .._numerics.linalg import scale_rows
from .fine_gray import CompetingSums
from .sets import RiskSets

_WIDEST_RANGE = 300.0  # exp(-range) can be squared without underflow


class RiskSums(Protocol):
    """The matrix ``A[k, i] = at_risk[k, i] * exp(eta[i] - log_scale[k])``."""

    log_scale: Array | float
    total: Array  # A @ weight

    def sums(self, values: Array) -> Array:
        """``A @ (weight * values)``."""

    def spread(self, values: Array) -> Array:
        """``A' @ values``."""

    def own(self) -> Array:
        """Each event's entry of ``A`` at the time of that event."""


class _RunningSums:
    """By cumulative sums, in linear time.

    Strata and delayed entry make a risk set's sum the difference of two cumulative sums, which
    loses digits when it is far smaller than they are. ``compensated`` regains about 14.
    """

    def __init__(self, risk_sets: RiskSets, eta: Array, top: float, compensated: bool) -> None:
        self._sets, self._compensated = risk_sets, compensated
        self._risk = eta - top
        np.exp(self._risk, out=self._risk)
        self._weighted = risk_sets.weighted(self._risk)
        self.log_scale: Array | float = top
        self.total = self._apply(risk_sets.sums, self._weighted)

    def sums(self, values: Array) -> Array:
        if self._compensated:
            return self._apply(self._sets.sums, scale_rows(values, self._weighted))
        return self._sets.sums(values, self._weighted, tiled=True)

    def spread(self, values: Array) -> Array:
        result = self._apply(self._sets.spread, values).T
        return np.multiply(result, self._risk, out=result).T

    def own(self) -> Array:
        return self._risk[self._sets.event_rows]

    def cancellation(self) -> float:
        """How many times larger than a wanted sum the cumulative sums can be."""
        if (least := self.total.min()) <= 0:
            return np.inf
        return max(self._weighted.sum() / least, (self._sets.deaths / self.total).sum())

    def _apply(self, operator: Callable[..., Array], values: Array) -> Array:
        if not self._compensated:
            return operator(values, tiled=True)
        # Rounded to one coarse grid, the values add up without error. The remainders are tiny.
        anchor = 4 * np.abs(values).sum(axis=0)
        coarse = (values + anchor) - anchor
        return operator(coarse) + operator(values - coarse)


class _TreeSums:
    """By a binary tree over the event times, in O(n log n).

    It needs no subtraction, and each event time has a separate scale. Each row's time at risk is
    the union of a few nodes, and an event time collects the nodes above it.
    """

    def __init__(self, risk_sets: RiskSets, eta: Array) -> None:
        n, n_event_times = len(risk_sets), risk_sets.n_event_times
        depth = n_event_times.bit_length()
        leaves = 1 << depth
        node, row = _covering_nodes(risk_sets.start + leaves, risk_sets.stop + leaves)
        node_top = np.full(2 * leaves, -np.inf)
        np.maximum.at(node_top, node, eta[row])
        above = (np.arange(n_event_times)[:, None] + leaves) >> np.arange(depth + 1)
        top = node_top[above].max(axis=1)
        self._gather = sparse.csr_array(
            (np.exp(eta[row] - node_top[node]), (node, row)), shape=(2 * leaves, n)
        )
        factors = np.exp(node_top[above] - top[:, None]).ravel()
        self._collect = sparse.csr_array(
            (factors, above.ravel(), np.arange(n_event_times + 1) * (depth + 1)),
            shape=(n_event_times, 2 * leaves),
        )
        self._sets, self._eta, self._top = risk_sets, eta, top
        self.log_scale: Array | float = top
        self.total = self.sums(np.ones(n))

    def sums(self, values: Array) -> Array:
        return self._collect @ (self._gather @ scale_rows(values, self._sets.weight))

    def spread(self, values: Array) -> Array:
        return self._gather.T @ (self._collect.T @ values)

    def own(self) -> Array:
        return np.exp(self._eta[self._sets.event_rows] - self._top[self._sets.event_time_index])


def _covering_nodes(left: Array, right: Array) -> tuple[Array, Array]:
    """The tree nodes that tile each range of leaves ``[left, right)``, with the range's index."""
    nodes, owners = [], []
    owner = np.arange(len(left))
    while (unfinished := left < right).any():
        left, right, owner = left[unfinished], right[unfinished], owner[unfinished]
        odd_left, odd_right = left % 2 == 1, right % 2 == 1
        nodes += [left[odd_left], right[odd_right] - 1]
        owners += [owner[odd_left], owner[odd_right]]
        left, right = (left + 1) // 2, right // 2
    return np.concatenate(nodes), np.concatenate(owners)


class _SubdistributionSums:
    """Over Fine and Gray's risk sets: the rows still followed, and those past a competing event.

    ``groups`` has the sums over the latter, for each censoring group that has any.
    """

    def __init__(self, risk_sets: RiskSets, eta: Array, followed: RiskSums) -> None:
        assert risk_sets.fine_gray is not None
        self._time_index, self._followed = risk_sets.event_time_index, followed
        present = np.flatnonzero(np.bincount(risk_sets.fine_gray.group)).tolist()
        self.groups = {k: CompetingSums(risk_sets, eta, k) for k in present}
        log_totals = (group.log_total for group in self.groups.values())
        self.log_scale = reduce(np.maximum, log_totals, followed.log_scale)
        self._factor = np.exp(np.asarray(followed.log_scale - self.log_scale))
        self.total = followed.total * self._factor
        for group in self.groups.values():
            group.set_scale(self.log_scale)
            self.total += group.total

    def sums(self, values: Array) -> Array:
        result = scale_rows(self._followed.sums(values), self._factor)
        for group in self.groups.values():
            result += group.sums(values)
        return result

    def spread(self, values: Array) -> Array:
        result = self._followed.spread(scale_rows(values, self._factor))
        for group in self.groups.values():
            group.add_spread(values, result)
        return result

    def own(self) -> Array:
        return self._followed.own() * self._factor[self._time_index]


def relative_risks(risk_sets: RiskSets, eta: Array) -> RiskSums:
    """Prepare the risk-set sums for a finite ``eta``."""
    sums = _followed_sums(risk_sets, eta)
    return sums if risk_sets.fine_gray is None else _SubdistributionSums(risk_sets, eta, sums)


def _followed_sums(risk_sets: RiskSets, eta: Array) -> RiskSums:
    top = eta.max()
    if top - eta.min() < _WIDEST_RANGE:
        plain = _RunningSums(risk_sets, eta, top, compensated=False)
        if not risk_sets.staggered or plain.cancellation() < min(1e9, 1e3 * len(eta)):
            return plain
        compensated = _RunningSums(risk_sets, eta, top, compensated=True)
        if compensated.cancellation() < 1e16:
            return compensated
    return _TreeSums(risk_sets, eta)
