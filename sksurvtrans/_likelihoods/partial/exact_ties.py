"""Cox's exact partial likelihood: the chance of each set of tied events among all of its size.

The sum over those sets is by the recursion of Gail, Lubin and Rubinstein (1981). Put a risk set's
rows in a line, and let ``B[k, j]`` add up the ways to take ``k`` of them, passing over at most
``j``. Then ``B[k, j] = B[k, j - 1] + risk[k + j] * B[k - 1, j]``: a cumulative sum for each ``k``.
Read backwards, it is a walk that draws a set, and that walk's moments are the derivatives.

Under time-varying effects each line lies in one period, and has the rows' risks in that period.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.linalg import gram, log_cumulative_sum, recurrence, scale_rows
from ..._risk_sets.sets import RiskSets
from ...exceptions import InputError
from ...terms._periods import Columns, Timed, TimeVaryingPart, period_of
from .cox import PartialLikelihood

_MOST_CELLS = 3e7  # about a minute's work for ten columns


def with_exact_ties(breslow: PartialLikelihood, varying: TimeVaryingPart | None) -> Any:
    """The exact likelihood at the log risks of a new one by Breslow's method."""
    sets = breslow.risk_sets
    breaks = np.zeros(0) if varying is None else varying.breaks
    lines = _latest.get(sets)
    if lines is None or not np.array_equal(lines.breaks, breaks):
        lines = _latest[sets] = _Lines(sets, breaks)
    return ExactLikelihood(breslow, lines, varying) if lines.stages else breslow


def _is_tied(sets: RiskSets) -> Array:
    return sets.deaths > 1.5


class _Stage(NamedTuple):
    """The *cells* ``B[k, :]`` of all lines, end to end, for one ``k``."""

    kept: Array  # which of the last stage's cells go on to this one
    place: Array  # in the lines, of the row that the cell takes or passes over
    follows: Array  # false at a line's first cell
    ends: Array  # the cells that hold the sums of the event times with k events


class _Lines:
    """The lines of the event times with several events, end to end, and their ``stages``.

    Each place in a line has a ``row`` and a ``period``. A row of weight ``w`` stands in line ``w``
    times. Without entry times, the risk sets of a stratum and period are nested, and share a line
    that starts from the stratum's last row.
    """

    def __init__(self, sets: RiskSets, breaks: Array) -> None:
        if not np.allclose(sets.weight, np.maximum(np.round(sets.weight), 1), rtol=1e-9, atol=0):
            raise InputError(
                "ties='exact' takes a weight as a number of rows, so sample_weight must be whole "
                "numbers. Use ties='efron'."
            )
        self.breaks = breaks
        self.stages: list[_Stage] = []
        tied = np.flatnonzero(_is_tied(sets))
        if not len(tied):
            return
        deaths = np.round(sets.deaths[tied]).astype(np.intp)
        at_risk = np.round(sets.sums(sets.weight)[tied]).astype(np.intp)
        stratum, period = sets.event_time_stratum[tied], period_of(breaks, sets.event_times[tied])
        opens = np.ones(len(tied), dtype=bool)  # whether an event time begins a line
        if sets.entry is None:
            opens[1:] = (np.diff(stratum) != 0) | (np.diff(period) != 0)
        sizes, most_tied = at_risk[opens], np.maximum.reduceat(deaths, np.flatnonzero(opens))
        _refuse_large(most_tied @ sizes.astype(float), deaths.max(), len(breaks) > 0)

        self.row = _rows_at_risk(sets, tied[opens])
        line = np.repeat(np.arange(len(sizes)), sizes)
        self.period = period[opens][line]
        end = (np.cumsum(sizes) - sizes)[np.cumsum(opens) - 1] + at_risk - deaths
        # A cell's depth is the largest k that it serves.
        depth, apart = np.zeros(len(line), dtype=np.intp), line * (deaths.max() + 1)
        np.maximum.at(depth, end, deaths)
        depth = np.maximum.accumulate((depth - apart)[::-1])[::-1] + apart
        cells, follows = np.arange(len(line)), np.diff(line, prepend=-1) == 0
        for k in range(1, deaths.max() + 1):
            kept = depth[cells] >= k
            cells = cells[kept]
            ends = np.searchsorted(cells, end[deaths == k])
            self.stages.append(_Stage(kept, cells + k - 1, follows[cells], ends))

    def by_place(self, columns: Columns) -> Array:
        if isinstance(columns, Timed):
            return columns.in_periods(columns.values[self.row], self.period)
        return columns.T.take(self.row, axis=-1).T


_latest: WeakKeyDictionary[RiskSets, _Lines] = WeakKeyDictionary()


def _refuse_large(cells: float, most_tied: int, time_varying: bool) -> None:
    remedy = (
        "Use ties='efron'; or, for times in whole periods, make_grouped_target with "
        "TransformationModel(r=0, method='npmle')"
    )
    if time_varying:
        remedy += (
            ". Each period of a time-varying effect counts separately, so it may be enough to "
            "give Varying a few breaks, or to use Auto(varying=False)"
        )
    if cells > _MOST_CELLS:
        raise InputError(
            f"The tied sets are too large for ties='exact': up to {most_tied:,} events share a "
            f"time, and events times rows at risk come to {cells:.2g}, where the limit is "
            f"{_MOST_CELLS:.0g}. {remedy}."
        )
    require_memory(5 * cells, "ties='exact'", remedy)


def _rows_at_risk(sets: RiskSets, time_indices: Array) -> Array:
    """For each of these event times in turn, from the last row to the first."""
    last = np.searchsorted(sets.stratum, sets.event_time_stratum[time_indices], side="right") - 1
    lines = []
    for time_index, start in zip(time_indices.tolist(), last.tolist(), strict=True):
        rows = np.arange(start, sets.first_row[time_index] - 1, -1)
        lines.append(rows if sets.entry is None else rows[sets.start[rows] <= time_index])
    rows = np.concatenate(lines)
    return np.repeat(rows, np.round(sets.weight[rows]).astype(np.intp))


class ExactLikelihood:
    """A `PartialLikelihood` whose `value`, `slope`, `score` and `information` are exact.

    Every other attribute, such as the hazards and the risk-set means, stays Breslow's, as in R.
    """

    def __init__(
        self, breslow: PartialLikelihood, lines: _Lines, varying: TimeVaryingPart | None
    ) -> None:
        self._breslow, self._lines = breslow, lines
        sets, tied = breslow.risk_sets, _is_tied(breslow.risk_sets)
        # This copy has every event's own log risk, but only the untied times' sums over risk sets.
        self._untied = copy(breslow)
        self._untied.risk_sets = copy(sets)
        self._untied.risk_sets.term_weight = sets.deaths * ~tied
        self.value = breslow.value + float((sets.deaths * tied) @ breslow.log_risk_sum)

        eta = breslow.eta.take(lines.row)
        if varying is not None:
            eta += (varying.carriers[lines.row] * varying.coef[lines.period]).sum(axis=1)
        logs = np.zeros(len(eta))
        self._takes: list[Array] = []  # by stage and cell, the chance that a walk takes the row
        for stage in lines.stages:
            taking = logs[stage.kept] + eta.take(stage.place)
            logs = log_cumulative_sum(taking, stage.follows)
            self._takes.append(np.minimum(np.exp(taking - logs), 1.0))
            self.value -= float(logs[stage.ends].sum())

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_breslow"), name)

    @cached_property
    def slope(self) -> Array:
        slope = self._untied.slope
        return slope - np.bincount(self._lines.row, self._expected, len(slope))

    def score(self, columns: Columns) -> Array:
        if not isinstance(columns, Timed):
            return self.slope @ columns
        return self._untied.score(columns) - self._expected @ self._lines.by_place(columns)

    def information(self, columns: Columns, means: Array | None = None) -> Array:
        """By the law of total variance: each choice of the walk adds its variance."""
        size = 4 * len(self._lines.row) * columns.shape[1]
        require_memory(size, "The information under ties='exact'", "Use ties='efron'")
        total, by_place = self._untied.information(columns, means), self._lines.by_place(columns).T
        drawn = np.zeros(by_place.shape)  # by cell, the mean sum of the rows that are taken
        for stage, take, visits in self._walk():
            taken = drawn.compress(stage.kept, axis=1) + by_place.take(stage.place, axis=1)
            skip = (1 - take) * stage.follows
            drawn = recurrence(skip, scale_rows(taken.T, take), overwrite=True).T
            total += gram((taken[:, 1:] - drawn[:, :-1]).T, (visits * take * skip)[1:])
        return total

    @cached_property
    def _expected(self) -> Array:
        """By place in the lines, the expected number of tied events."""
        expected = np.zeros(len(self._lines.row))
        for stage, take, visits in self._walk():
            expected[stage.place] += visits * take
        return expected

    @cached_property
    def _visits(self) -> list[Array]:
        """By stage and cell, how many of the event times' walks are expected to pass."""
        found, arriving = [], np.zeros(len(self._takes[-1]))
        for stage, take in zip(self._lines.stages[::-1], self._takes[::-1], strict=True):
            arriving += np.bincount(stage.ends, minlength=len(take))
            skip = np.roll((1 - take) * stage.follows, -1)
            found.append(recurrence(skip[::-1], arriving[::-1])[::-1])
            arriving = np.zeros(len(stage.kept))
            arriving[stage.kept] = found[-1] * take
        return found[::-1]

    def _walk(self) -> Iterator[tuple[_Stage, Array, Array]]:
        return zip(self._lines.stages, self._takes, self._visits, strict=True)
