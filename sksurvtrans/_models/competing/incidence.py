"""From each cause's hazard to the incidences, the survival and their errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._base.typing import Array
from ..._core.incidence_error import HazardError
from ..._core.linalg import blocks
from ..._core.times import reach
from ..._results import Interval
from ...exceptions import InputError
from ..curves import Curve, Curves, allocate, grouped
from ..record import Record

_BUDGET = 2**17
_MOST_TIMES = 200


@dataclass(frozen=True)
class Hazard:
    """One cause's fit, with some rows as it encodes them."""

    record: Record
    encoded: Array
    stratum: Array | None

    def __getitem__(self, rows: Array | slice) -> "Hazard":
        stratum = None if self.stratum is None else self.stratum[rows]
        return Hazard(self.record, self.encoded[rows], stratum)

    @cached_property
    def curves(self) -> Curves:
        return replace(self.record.curves_of(self.encoded, self.stratum), survival=False)

    def slots(self, until: float) -> Array:
        """Those of the first row's stratum up to a time, and at least its first."""
        baseline = self.record.baseline
        own = baseline.slots_of(0 if self.stratum is None else self.stratum[0])
        count = np.searchsorted(baseline.time[own], reach(np.array(until)), side="right")
        return np.arange(own.start, min(own.start + max(count, 1), own.stop))

    def event_times(self, until: float) -> Array:
        return self.record.baseline.time[self.slots(until)]

    def error(self, slots: Array) -> HazardError:
        record = self.record
        with np.errstate(all="ignore"):
            prediction = record.predict(self.encoded)
            parts = record.baseline, record.law, record.estimate.covariance
            return HazardError(*parts, slots, prediction)


@dataclass(frozen=True)
class Incidences:
    """The chance of the cause at position ``cause``, or of none yet if that is None.

    At each event time a row leaves with chance ``1 - exp(-h)``, where ``h`` is the sum of its
    hazards then, or with chance ``h`` for the ``product_limit``. The causes share that by hazard.
    """

    hazards: list[Hazard]
    product_limit: bool
    cause: int | None
    grid: Array

    def __len__(self) -> int:
        return len(self.hazards[0].encoded)

    def row(self, row: int, times: Array) -> Array:
        return replace(self, hazards=[own[np.array([row])] for own in self.hazards]).at(times)[0]

    def functions(self) -> Array:
        result = np.empty(len(self), dtype=object)
        result[:] = [Curve(self, row) for row in range(len(result))]
        return result

    def at(self, times: Array) -> Array:
        result = allocate(len(self.hazards[0].encoded), len(times))
        if self.cause is None and not self.product_limit:
            result[:] = 0.0
            for hazard in self.hazards:
                result -= hazard.curves.at(times)
            return np.exp(result, out=result)
        for rows, steps in self._steps(times):
            result[rows] = steps.curve[:, steps.passed(times)]
        return result

    def average(self) -> Array:
        """Over the cause's event times. Where there are many, near ones count as tied."""
        events = [np.unique(hazard.record.baseline.time) for hazard in self.hazards]
        times, grid = events[self.cause or 0], np.unique(np.concatenate(events))
        if len(grid) > _MOST_TIMES:
            shares = np.linspace(0, 1, _MOST_TIMES // 2)
            grid = np.union1d(*(np.quantile(t, shares, method="lower") for t in (times, grid)))
        share = np.bincount(np.searchsorted(grid, times), minlength=len(grid)) / len(times)
        result = np.empty(len(self))
        for rows in blocks(len(self), len(grid), _BUDGET):
            block = replace(self, hazards=[own[rows] for own in self.hazards], grid=grid)
            result[rows] = _Steps(block).curve[:, 1:] @ share
        return result

    def interval(self, times: Array, confidence_level: float) -> Interval:
        """On the log-minus-log scale of the chance that the event has not happened."""
        for hazard in self.hazards:
            if hazard.record.baseline.decay is None:
                raise InputError(
                    "Intervals are not available for models with robust=True or cluster=, as the "
                    "errors of the causes are then correlated. Resample the clusters and refit, "
                    "or use FineGray."
                )
            hazard.record.require_errors()
        values, errors, early = self._with_errors(times)
        for k, hazard in enumerate(self.hazards):
            fits, step = hazard.record.finer
            for fit in fits:
                moved = [*self.hazards[:k], replace(hazard, record=fit), *self.hazards[k + 1 :]]
                gap = (replace(self, hazards=moved).at(times) - values) / step
                errors = np.where(early, errors, np.hypot(errors, gap))
        with np.errstate(all="ignore"):
            free = values if self.cause is None else 1 - values
            cumulative = -np.log(values) if self.cause is None else -np.log1p(-values)
            margin = special.ndtri(0.5 + confidence_level / 2) * errors / (free * cumulative)
            margin = np.where((free > 0) & (cumulative > 0), np.minimum(margin, 700.0), 0.0)
            least = np.where(early, 0.0, cumulative * np.exp(-margin))
            most = np.where(np.isnan(values), np.inf, cumulative * np.exp(margin))
        most[early & (times <= 0)] = 0.0
        if self.cause is None:
            return Interval(np.exp(-most), np.exp(-least))
        return Interval(-np.expm1(-least), -np.expm1(-most))

    def _with_errors(self, times: Array) -> tuple[Array, Array, Array]:
        """The values, their standard errors, and where there has been no event to estimate from.

        There, the values and errors are those at the first event; NaN if there is none.
        """
        values = allocate(len(self.hazards[0].encoded), len(times), 8)
        errors, early = np.empty_like(values), np.empty(values.shape, dtype=bool)
        for rows, steps in self._steps(times):
            passed, first = steps.passed(times), steps.first()
            early[rows] = passed < first
            if first == steps.curve.shape[1]:
                values[rows] = errors[rows] = np.nan
                continue
            passed, column = np.unique(np.maximum(passed, first), return_inverse=True)
            values[rows] = steps.curve[:, passed[column]]
            errors[rows] = np.sqrt(np.maximum(steps.variance(passed), 0.0))[:, column]
        return values, errors, early

    def _steps(self, times: Array) -> Iterator[tuple[Array, "_Steps"]]:
        """Blocks of rows that share every cause's stratum."""
        strata = [own.stratum for own in self.hazards if own.stratum is not None]
        group = np.zeros(len(self), dtype=int)
        if strata:
            group = np.unique(np.column_stack(strata), axis=0, return_inverse=True)[1].ravel()
        for _, rows in grouped(group):
            ones = [own[rows[:1]] for own in self.hazards]
            until = np.concatenate([times, *(own.event_times(0.0) for own in ones)]).max(
                initial=0.0
            )
            grid = np.unique(np.concatenate([own.event_times(until) for own in ones]))
            for part in blocks(len(rows), len(grid) + len(times), _BUDGET):
                hazards = [own[rows[part]] for own in self.hazards]
                yield rows[part], _Steps(replace(self, hazards=hazards, grid=grid))


class _Steps:
    """A block's curves over its grid: a column for each number of times passed, from 0."""

    def __init__(self, block: Incidences) -> None:
        self._block = block
        jumps = [np.diff(own.curves.at(block.grid), prepend=0.0) for own in block.hazards]
        self._total = total = np.maximum(sum(jumps), 1e-300)
        self._leaving = np.minimum(total, 1.0) if block.product_limit else -np.expm1(-total)
        self._survival = np.ones((len(block), len(block.grid) + 1))
        np.cumprod(1 - self._leaving, axis=1, out=self._survival[:, 1:])
        self.curve = self._survival
        if block.cause is not None:
            self._share = np.maximum(jumps[block.cause], 0.0) / total
            self.curve = np.zeros(self._survival.shape)
            flow = self._survival[:, :-1] * self._leaving * self._share
            np.minimum(np.cumsum(flow, axis=1), 1.0, out=self.curve[:, 1:])

    def first(self) -> int:
        """The first column after an event that moves the curve."""
        block = self._block
        if block.cause is None:
            return 1
        times = block.hazards[block.cause].event_times(0.0)
        return int(np.searchsorted(block.grid, times.min(initial=np.inf))) + 1

    def passed(self, times: Array) -> Array:
        return np.searchsorted(self._block.grid, reach(times), side="right")

    def variance(self, passed: Array) -> Array:
        """By the delta method, after ascending numbers of times. The causes are independent.

        A jump of a hazard moves the later curve ``F(t)`` by ``direct - later * F(t)``.
        """
        block, variance = self._block, np.zeros((len(self._block), len(passed)))
        for k, hazard in enumerate(block.hazards):
            if not len(slots := hazard.slots(block.grid[-1])):
                continue
            at = np.searchsorted(block.grid, hazard.record.baseline.time[slots])
            total, leaving = self._total[:, at], self._leaving[:, at]
            slope, later = 1 - leaving, np.ones(total.shape)
            if block.product_limit:
                slope = 1.0 * (total < 1)
                later = slope / np.maximum(1 - leaving, 1e-8)
            direct = np.zeros(total.shape)
            if block.cause is not None:
                share = self._share[:, at]
                direct = slope * share + leaving / total * ((k == block.cause) - share)
                direct = self._survival[:, at] * direct + later * self.curve[:, at + 1]
            count = np.searchsorted(at, passed)
            variance += hazard.error(slots).variance(direct, later, self.curve[:, passed], count)
        return variance
