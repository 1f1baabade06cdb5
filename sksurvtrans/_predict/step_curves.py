"""Curves under a baseline that is a step function, with their errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.config import require_memory
from .._base.typing import Array
from .._likelihoods.baseline.covariance import BaselineCovariance
from .._likelihoods.baseline.steps import Baseline
from .._likelihoods.distributions.errors import OddsRate
from .._numerics.linalg import blocks
from .._risk_sets.interval_steps import time_within
from .._risk_sets.times import reach
from ..terms._periods import TimeVaryingPart
from .curve_error import CurveError
from .curves import Curves, allocate, interpolated, reshaping


@dataclass(frozen=True)
class StepCurves(Curves):
    """The rows of a stratum share ``H``, and each shifts it by its log risk."""

    baseline: Baseline

    def row(self, row: int, times: Array) -> Array:
        steps = self.baseline.indices_of(0 if self.stratum is None else self.stratum[row])
        passed = np.searchsorted(self.baseline.time[steps], reach(times), side="right")
        log_baseline = self.baseline.log_baseline[steps.start + passed - 1]
        return self._ordinate(np.where(passed > 0, self.eta[row] + log_baseline, -np.inf), row)

    def at(self, times: Array) -> Array:
        result = allocate(len(self.eta), len(times))
        for rows in blocks(len(result), len(times), 2**18):
            stratum = None if self.stratum is None else self.stratum[rows]
            x = self.eta[rows, None] + self.baseline.at(stratum, times)
            result[rows] = self._ordinate(x, rows)
        return result

    def restricted_mean(self, horizon: float) -> Array:
        result = np.empty(len(self.eta))
        for stratum, rows in self.by_stratum():
            time_indices, edges = steps_before(self.baseline, stratum, horizon)
            edges = np.append(0.0, edges)
            if self.start is None and self.varying is None:  # the rows differ only in ``eta``
                log_baseline = np.append(-np.inf, self.baseline.log_baseline[time_indices])
                result[rows] = self._areas(self.eta[rows], log_baseline, np.diff(edges))
                continue
            for part in blocks(len(rows), len(edges) + self.n_anchors, 2**18):
                curves = self.take(rows[part])
                since = np.zeros(1) if curves.start is None else curves.start
                widths = np.diff(np.maximum(edges, since[:, None]), axis=1)
                values = curves.at(self.baseline.time[time_indices])
                result[rows[part]] = widths[:, 0] + (values * widths[:, 1:]).sum(axis=1)
        return result

    def transformed(self, rows: Array, time_indices: Array) -> Array:
        """``eta + H``, by row and event time of one stratum."""
        return self.eta[rows, None] + self.baseline.log_baseline[time_indices]

    def error(
        self,
        rows: Array,
        time_indices: Array,
        x: Array,
        jacobian: Any,
        covariance: BaselineCovariance,
    ) -> CurveError:
        """The sampling error of ``x``, which is ``eta + H`` from `transformed`."""
        gradient = covariance.baseline.gradient[time_indices][None]
        of_rows = np.zeros((len(rows), gradient.shape[-1]))
        of_rows[:, : jacobian.shape[1]] = jacobian[rows]
        return CurveError(
            covariance,
            time_indices,
            anchors=time_indices[:0],
            now=np.ones(gradient.shape[:2]),
            past=gradient[..., :0],
            gradient=gradient,
            jacobian=of_rows,
            reshaping=None if self.shape is None else reshaping(self.distribution, x),
            shape=self.shape,
        )

    @property
    def n_anchors(self) -> int:
        """The most that an `error` can have."""
        return 0 if self.varying is None else len(self.varying.coef)

    def _at_own_times(self, times: Array) -> Array:
        time_indices = self.baseline.own_indices(self.stratum, times)
        x = self.eta + self.baseline.log_baseline[time_indices]
        return np.where(time_indices < 0, -np.inf, x)

    def _reaching(self, target: Array) -> Array:
        return self.baseline.first_time_reaching(self.stratum, target - self.eta)

    def _areas(self, eta: Array, log_baseline: Array, width: Array) -> Array:
        """The area under each curve, whose steps have these values of ``H`` and widths."""

        def areas(points: Array) -> Array:
            cumulative = self.distribution.cumulative
            return np.array([np.exp(-cumulative(x + log_baseline)) @ width for x in points])

        unit = min(getattr(self.distribution, "strip", 2.5) / 2.5, 1.0)
        found = interpolated(areas, eta, strip=1.2 * unit, widest=4.0 * unit)
        return np.clip(found, 0.0, width.sum())


@dataclass(frozen=True, kw_only=True)
class TimeVaryingCurves(StepCurves):
    """The baseline starts afresh in each period, where the rows have other log risks.

    A cumulative hazard is ``sum over k of exp(eta[k]) * B[k](t)``, where ``eta[k]`` is a row's log
    risk in period ``k``, and ``B[k](t)`` is the baseline hazard that the period has gathered by the
    time ``t``. The log of that sum takes the place of ``eta + H``.
    """

    varying: TimeVaryingPart

    def at(self, times: Array) -> Array:
        result = allocate(len(self.eta), len(times))
        for stratum, rows in self.by_stratum():
            for part in blocks(len(rows), len(times) + self.n_anchors, 2**18):
                result[rows[part]] = self._values(rows[part], stratum, times)
        return result

    def row(self, row: int, times: Array) -> Array:
        stratum = 0 if self.stratum is None else self.stratum[row]
        return self._values(np.array([row]), stratum, times)[0]

    def _at_own_times(self, times: Array) -> Array:
        reached = self.baseline.own_indices(self.stratum, times)
        result = np.full(len(times), -np.inf)
        for rows, time_indices, eta, before in self._periods():
            inside = (reached[rows] >= time_indices.start) & (reached[rows] < time_indices.stop)
            found = np.logaddexp(before, eta + self.baseline.log_baseline[reached[rows]])
            result[rows[inside]] = found[inside]
        return result

    def _reaching(self, target: Array) -> Array:
        result = np.full(len(self.eta), np.inf)
        target = np.broadcast_to(target, len(result))
        for rows, time_indices, eta, before in self._periods():
            rest = target[rows] + np.log1p(-np.exp(np.minimum(before - target[rows], -1e-15)))
            log_baseline = self.baseline.log_baseline[time_indices]
            found = np.searchsorted(log_baseline, rest - eta - 1e-12, side="right")
            reached = np.append(self.baseline.time[time_indices], np.inf)[found]
            result[rows] = np.minimum(result[rows], reached)
        return result

    def restricted_mean(self, horizon: float) -> Array:
        # Only under proportional hazards is a curve the product of the periods' curves.
        if self.distribution != OddsRate(0.0) or self.start is not None:
            return super().restricted_mean(horizon)
        result, times = np.full(len(self.eta), horizon), np.minimum(self.baseline.time, horizon)
        same = np.append(np.diff(self.baseline.stratum) == 0, False)
        width = np.where(same, np.roll(times, -1), horizon) - times
        for rows, time_indices, eta, before in self._periods():
            if (span := width[time_indices].sum()) > 0:
                log_baseline = self.baseline.log_baseline[time_indices]
                area = self._areas(eta, log_baseline, width[time_indices])
                result[rows] -= span - np.exp(-np.exp(np.minimum(before, 700.0))) * area
        return np.maximum(result, 0.0)

    def _periods(self) -> Iterator[tuple[Array, slice, Array, Array]]:
        """For each period of each stratum: the rows, the event times, the rows' log risks, and
        their log cumulative hazards before it."""
        for stratum, rows in self.by_stratum():
            start, before = self.baseline.indices_of(stratum).start, np.full(len(rows), -np.inf)
            for end in self._ends(stratum):
                eta = self._risks(rows, np.array([end]))[:, 0]
                yield rows, slice(start, end + 1), eta, before
                start, before = end + 1, np.logaddexp(before, eta + self.baseline.log_baseline[end])

    def _ends(self, stratum: int) -> Array:
        """The last event time of each period."""
        steps = self.baseline.indices_of(stratum)
        return steps.start + np.flatnonzero(np.diff(self._period[steps], append=-1))

    @property
    def _period(self) -> Array:
        assert self.baseline.period is not None
        return self.baseline.period

    def _risks(self, rows: Array, time_indices: Array) -> Array:
        return self.eta[rows, None] + self.varying.by_period(rows, self._period[time_indices])

    def _values(self, rows: Array, stratum: int, times: Array) -> Array:
        time_indices = self.baseline.time_indices(np.array([stratum]), times)[0]
        x = np.full((len(rows), len(times)), -np.inf)
        if (time_indices >= 0).any():
            x[:, time_indices >= 0] = self.transformed(rows, time_indices[time_indices >= 0])
        return self._ordinate(x, rows)

    def _parts(self, rows: Array, time_indices: Array) -> tuple[Array, Array, Array]:
        """The periods' ends; and by row, the log of the hazard that is gathered in each whole
        period, and by each event time within its period."""
        ends = self._ends(self.baseline.stratum[time_indices[0]])
        risks, log_baseline = self._risks(rows, ends), self.baseline.log_baseline
        current = risks[:, np.searchsorted(ends, time_indices)] + log_baseline[time_indices]
        return ends, risks + log_baseline[ends], current

    def transformed(self, rows: Array, time_indices: Array) -> Array:
        ends, whole, current = self._parts(rows, time_indices)
        before = np.logaddexp.accumulate(np.insert(whole, 0, -np.inf, axis=1), axis=1)
        return np.logaddexp(before[:, np.searchsorted(ends, time_indices)], current)

    def error(
        self,
        rows: Array,
        time_indices: Array,
        x: Array,
        jacobian: Any,
        covariance: BaselineCovariance,
    ) -> CurveError:
        """The mean of each period's error, weighted by its hazard."""
        ends, whole, current = self._parts(rows, time_indices)
        require_memory(
            5 * x.size * len(ends),
            f"The error of a curve at {len(time_indices):,} times over {len(ends):,} periods",
            "Ask for fewer with times=",
        )
        now, ended = np.exp(current - x), ends < time_indices[:, None]
        past = np.exp(np.minimum(whole[:, None] - x[..., None], 0.0)) * ended
        of_baseline, timing = covariance.baseline.gradient, jacobian.timing[self._period[ends]]
        by_period = np.zeros((len(rows), len(ends), of_baseline.shape[1]))
        by_period[..., : jacobian.shape[1]] = (
            jacobian.values[rows][:, None, jacobian.source] * timing
        )
        gradient = by_period[:, np.searchsorted(ends, time_indices)] + of_baseline[time_indices]
        gradient = now[..., None] * gradient + past @ (by_period + of_baseline[ends])
        if self.shape is not None:
            gradient[..., self.shape] += reshaping(self.distribution, x)
        return CurveError(covariance, time_indices, ends, now, past, gradient)


def steps_before(baseline: Baseline, stratum: int, horizon: float) -> tuple[slice, Array]:
    """A stratum's steps that start before a horizon, and the times between which each is in force.

    A step that is known only to lie in an interval is spread evenly over it.
    """
    steps = baseline.indices_of(stratum)
    end = baseline.time[steps]
    start = end if baseline.start is None else baseline.start[steps]
    count = np.searchsorted(start, horizon)
    edges = np.append(time_within(start[:count], end[:count], horizon)[0], horizon)
    return slice(steps.start, steps.start + count), edges
