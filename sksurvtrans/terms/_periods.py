"""Columns, and parts of the log risk, that change from one period of time to the next."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._base.stored import stored
from .._base.typing import Array
from .._numerics.linalg import cross_products, gram, run_of
from .._risk_sets.times import reach


@stored("Periods")
@dataclass(frozen=True)
class Periods:
    """The periods ``(a, b]`` between ``breaks``, and each one's share in an average over time.

    That is its share of a fit's events, unless the model says otherwise. If the periods are
    ``sampled``, some coefficient is a function of time, and each event time ends a period.
    """

    breaks: Array
    shares: Array
    sampled: bool = False

    @classmethod
    def of_events(cls, breaks: Array, times: Array, deaths: Array) -> "Periods":
        counts = np.bincount(period_of(breaks, times), deaths, len(breaks) + 1)
        return cls(breaks, counts / counts.sum())


def period_of(breaks: Array, times: Array) -> Array:
    return np.searchsorted(reach(breaks), times, side="left")


@dataclass(frozen=True)
class TimeVaryingPart:
    """What each period adds to the rows' log risks: ``carriers @ coef[period]``."""

    breaks: Array
    carriers: Array
    coef: Array
    sampled: bool = False  # as for `Periods`

    def by_period(self, rows: Array | slice, periods: Array) -> Array:
        return self.carriers[rows] @ self.coef[periods].T


@dataclass(frozen=True)
class Timed:
    """A matrix whose column ``j`` is ``values[:, source[j]] * timing[period, j]``."""

    values: Array
    source: Array
    timing: Array
    periods: Periods

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.source)

    @cached_property
    def moving(self) -> Array:
        """The columns that change."""
        return np.flatnonzero((self.timing != 1).any(axis=0))

    @cached_property
    def carried(self) -> tuple[Array, Array]:
        """The values behind the columns that change, and each such column's place among them."""
        return np.unique(self.source[self.moving], return_inverse=True)

    @property
    def carriers(self) -> Array:
        """The values behind the columns that change. Adjacent ones are not copied."""
        return self.values.T[run_of(self.carried[0])].T

    @property
    def is_wide(self) -> bool:
        """Whether it has so many more columns than values that it pays never to write them out."""
        return len(self.source) > 1.5 * self.values.shape[1]

    def timing_at(self, times: Array) -> Array:
        """Each column's function of time, with a row for each of the ``times``."""
        return self.timing[period_of(self.periods.breaks, times)]

    def in_periods(self, values: Array, period: Array) -> Array:
        """The columns that some rows of ``values``, or means of them, give in each row's period."""
        result = values.T[self.source]
        for j in self.moving:
            result[j] *= self.timing[:, j].take(period)
        return result.T

    def gram(self, weight: Array, by_period: Iterable[tuple[int, Array | slice, Array]]) -> Array:
        """The columns' weighted cross-products, added over the periods.

        Each period comes with its rows and their weights in it; ``weight`` is each row's total.
        """
        values, source, moving, place = self.values, self.source, self.moving, self.carried[1]
        result = gram(values, weight)[np.ix_(source, source)]
        carriers, mixed = self.carriers.T, np.zeros((len(moving), len(source)))
        for period, rows, weight_in_period in by_period:
            products = cross_products(carriers[:, rows].T, weight_in_period, values[rows])
            timing = self.timing[period]
            mixed += products[np.ix_(place, source)] * np.outer(timing[moving], timing)
        result[moving], result[:, moving] = mixed, mixed.T
        return result

    def times(self, coef: Array) -> tuple[Array, TimeVaryingPart]:
        """The product with a vector: its average over the events, and what each period adds."""
        mean, (used, place) = self.periods.shares @ self.timing, self.carried
        change = ((self.timing - mean) * coef)[:, self.moving] @ np.eye(len(used))[place]
        average = self.values @ np.bincount(self.source, mean * coef, self.values.shape[1])
        periods = self.periods
        return average, TimeVaryingPart(periods.breaks, self.carriers, change, periods.sampled)


Columns: TypeAlias = Array | Timed


def select(columns: Columns, kept: Array) -> Columns:
    """Some columns, by mask; all of them come without a copy."""
    if kept.all():
        return columns
    if isinstance(columns, Timed):
        return replace(columns, source=columns.source[kept], timing=columns.timing[:, kept])
    return columns.T[kept].T


def steady(columns: Columns) -> Array:
    """The columns without their functions of time."""
    return columns.values.T[columns.source].T if isinstance(columns, Timed) else columns


def extended(columns: Columns, *rows: Array) -> Columns:
    """A copy with more columns, given as rows, that do not change."""
    values, more = columns.values if isinstance(columns, Timed) else columns, sum(map(len, rows))
    joined = np.empty((values.shape[1] + more, len(values)))
    np.concatenate([values.T, *rows], out=joined)
    if not isinstance(columns, Timed):
        return joined.T
    source = np.append(columns.source, values.shape[1] + np.arange(more))
    timing = np.pad(columns.timing, ((0, 0), (0, more)), constant_values=1.0)
    return Timed(joined.T, source, timing, columns.periods)


def assign(columns: Columns, places: Array, rows: Array) -> None:
    """Overwrite some columns that do not change."""
    if isinstance(columns, Timed):
        columns.values.T[columns.source[places]] = rows
    else:
        columns.T[places] = rows
