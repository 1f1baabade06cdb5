"""Curves under a smooth baseline. They are exact at any time, within the data or beyond."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import leggauss

from .._base.typing import Array
from .._likelihoods.distributions.errors import OddsRate
from .._likelihoods.parametric.baseline import SmoothBaseline
from .._likelihoods.parametric.shapes import Shape
from .._numerics.linalg import blocks
from ..terms._periods import period_of
from .curves import Curves, allocate, interpolated

# A mean is an integral over log time. It is cut where the cumulative hazard reaches these values,
# and where the baseline or an effect changes its form, and each piece gets Gauss's rule. That is
# within about 1e-7 of the closed forms.
_CUTS = np.array([1e-8, 1e-5, 3e-3, 0.1, 0.7, 3.0, 9.0, 20.0, 40.0, 90.0, 250.0, 600.0])
_BEFORE_HORIZON = np.array([1.5, 4.0, 12.0])
_SPENT = 1e9  # beside a larger cumulative hazard the cuts are lost to rounding
_NODES, _WEIGHTS = leggauss(8)


@dataclass(frozen=True)
class Lifetimes:
    """The distribution of the event times of some rows in one stratum.

    ``eta`` has their log risks, with a column for each period between the ``breaks``. Log times
    ``u`` have a row for each row, or one for all.
    """

    shape: Shape
    coef: Array
    distribution: Any
    eta: Array
    breaks: Array

    def take(self, rows: Array | slice) -> Self:
        return replace(self, eta=self.eta[rows])

    def transformed(self, u: Array) -> Array:
        """The point at which the error has the row's cumulative hazard: ``eta + H``, unless
        effects change with time."""
        if not len(self.breaks):
            return self.eta + self.shape.at(self.coef, u)
        period = self._period(u)
        gained = _log_difference(self.shape.at(self.coef, u), self._opening[period])
        return np.logaddexp(self._in(self._before, period), self._in(self.eta, period) + gained)

    def log_hazard(self, u: Array) -> Array:
        if not len(self.breaks):
            error = self.distribution.log_hazard(self.transformed(u))[0]
        else:  # exp(transformed) rises as the baseline does, times the period's risk
            error = self._in(self.eta, self._period(u)) + self.shape.at(self.coef, u)
            if self.distribution != OddsRate(0.0):
                x = self.transformed(u)
                error += np.where(np.isfinite(x), self.distribution.log_hazard(x)[0] - x, 0.0)
        return error + self.shape.log_slope_at(self.coef, u) - u

    def inverse(self, x: Array) -> Array:
        """The log times at which `transformed` reaches some values; infinite if it never does."""
        if not len(self.breaks):
            return self.shape.inverse(self.coef, x - self.eta)
        period = (self._before[:, None, 1:] < x[..., None]).sum(axis=-1)
        rest = _log_difference(x, self._in(self._before, period)) - self._in(self.eta, period)
        return self.shape.inverse(self.coef, np.logaddexp(self._opening[period], rest))

    @cached_property
    def tail_index(self) -> float:
        """Survival falls in the end as time to minus this power. The mean is finite above 1."""
        slope = self.shape.tail_slope(self.coef)
        return slope * self.distribution.tail_hazard if slope else 0.0

    def mean(self, start: Array, horizon: float) -> Array:
        """The mean of ``min(T, horizon) - start``, given that ``T`` is past each row's start."""
        if horizon == np.inf and self.tail_index <= 1:
            return np.full(len(start), np.inf)
        first, last = np.log(np.minimum(start, horizon))[:, None], np.log(horizon)
        spent = self.distribution.cumulative(self.transformed(first))
        cuts = self.inverse(self.distribution.inverse(spent + _CUTS))
        top = np.minimum(cuts[:, -1:], last)
        fixed = np.append([] if self.shape.is_linear else self.shape.knots, np.log(self.breaks))
        fixed = np.append(fixed, last - _BEFORE_HORIZON if horizon < np.inf else [])
        edges = np.hstack([cuts, np.broadcast_to(fixed, (len(start), len(fixed)))])
        edges = np.sort(np.clip(edges, np.minimum(first, top), top), axis=1)
        # Until the first cut survival is 1, to eight digits.
        total = np.maximum(np.exp(edges[:, 0]) - np.exp(first[:, 0]), 0.0)
        survival = np.ones(len(start))
        for low, high in zip(edges.T[:-1], edges.T[1:], strict=True):
            rows = np.flatnonzero((high > low) & (survival * np.exp(high) > 1e-13 * total))
            half = (high - low)[rows, None] / 2
            u = low[rows, None] + half * (1 + _NODES)
            gained = self.distribution.cumulative(self.take(rows).transformed(u)) - spent[rows]
            total[rows] += (half * np.exp(u - gained)) @ _WEIGHTS
            survival[rows] = np.exp(-gained[:, -1])
        if horizon == np.inf and self.tail_index < np.inf:  # past the last cut it is a power
            total += np.exp(top[:, 0] - _CUTS[-1]) / (self.tail_index - 1)
        if len(rows := np.flatnonzero(spent > _SPENT)):
            # So little time is left that the hazard is constant over it.
            rate = np.exp(self.take(rows).log_hazard(first[rows]))[:, 0]
            room = np.maximum(horizon - start[rows], 0.0)
            total[rows] = np.where(room > 0, -np.expm1(-rate * room) / rate, 0.0)
        return total

    def _period(self, u: Array) -> Array:
        return period_of(self.breaks, np.exp(u))

    def _in(self, by_period: Array, period: Array) -> Array:
        return np.take_along_axis(by_period, np.atleast_2d(period), axis=1)

    @cached_property
    def _opening(self) -> Array:
        """``H`` at the start of each period."""
        return np.append(-np.inf, self.shape.at(self.coef, np.log(self.breaks)))

    @cached_property
    def _before(self) -> Array:
        """By row, the log cumulative hazard at the start of each period."""
        whole = self.eta[:, :-1] + _log_difference(self._opening[1:], self._opening[:-1])
        return np.logaddexp.accumulate(np.insert(whole, 0, -np.inf, axis=1), axis=1)


def _log_difference(larger: Array, smaller: Array) -> Array:
    """``log(exp(larger) - exp(smaller))``; minus infinity unless that is positive."""
    return np.where(larger > smaller, larger + np.log(-np.expm1(smaller - larger)), -np.inf)


@dataclass(frozen=True)
class SmoothCurves(Curves):
    """Their errors come from the step function that `SmoothBaseline.on` gives."""

    baseline: SmoothBaseline

    @np.errstate(all="ignore")
    def at(self, times: Array) -> Array:
        x = self._by_rows(len(times), -np.inf, lambda part, _: part.transformed(np.log(times)))
        for rows in blocks(len(x), len(times), 2**18):
            x[rows] = self._ordinate(x[rows], rows)
        return x

    @np.errstate(all="ignore")
    def log_hazard(self, times: Array) -> Array:
        """At times that all rows share, or at a column of one time for each row."""
        u = np.log(times)

        def found(part: Lifetimes, rows: Array) -> Array:
            return part.log_hazard(u[rows] if u.ndim == 2 else u)

        return self._by_rows(u.shape[-1], -np.inf, found)

    @np.errstate(all="ignore")
    def restricted_mean(self, horizon: float) -> Array:
        """The horizon may be infinite."""
        start = np.zeros(len(self.eta)) if self.start is None else self.start
        result = np.maximum(horizon - start, 0.0)
        for lifetimes, rows in self._strata():
            if len(lifetimes.breaks) or np.ptp(start[rows]):
                result[rows] = _in_blocks(lifetimes, start[rows], horizon)
            else:
                result[rows] = _interpolated(lifetimes, start[rows[0]], horizon)
        return result

    @np.errstate(all="ignore")
    def _at_own_times(self, times: Array) -> Array:
        u = np.log(times)[:, None]
        return self._by_rows(1, -np.inf, lambda part, rows: part.transformed(u[rows]))[:, 0]

    @np.errstate(all="ignore")
    def _reaching(self, target: Array) -> Array:
        x = np.broadcast_to(target, len(self.eta))[:, None]
        return np.exp(self._by_rows(1, np.inf, lambda part, rows: part.inverse(x[rows]))[:, 0])

    def _strata(self) -> Iterator[tuple[Lifetimes, Array]]:
        """Those that had an event."""
        baseline, varying = self.baseline, self.varying
        breaks = np.zeros(0) if varying is None else varying.breaks
        for stratum, rows in self.by_stratum():
            if baseline.known[stratum]:
                eta = self.eta[rows, None]
                if varying is not None:
                    eta = eta + varying.by_period(rows, np.arange(len(breaks) + 1))
                coef = baseline.coef[stratum]
                yield Lifetimes(baseline.shape, coef, self.distribution, eta, breaks), rows

    def _by_rows(
        self, width: int, no_hazard: float, found: Callable[[Lifetimes, Array], Array]
    ) -> Array:
        """What is ``found`` for blocks of rows; ``no_hazard`` in a stratum without an event."""
        result = allocate(len(self.eta), width)
        result[:] = no_hazard
        for lifetimes, rows in self._strata():
            for part in blocks(len(rows), width + len(lifetimes.breaks), 2**18):
                result[rows[part]] = found(lifetimes.take(part), rows[part])
        return result


def _in_blocks(lifetimes: Lifetimes, start: Array, horizon: float) -> Array:
    parts = blocks(len(start), 1 + len(lifetimes.breaks), 2**13)
    return np.concatenate([lifetimes.take(part).mean(start[part], horizon) for part in parts])


def _interpolated(lifetimes: Lifetimes, start: float, horizon: float) -> Array:
    """The log of the mean is smooth in the log risk, so that of many rows is interpolated."""

    def log_mean(eta: Array) -> Array:
        return np.log(replace(lifetimes, eta=eta[:, None]).mean(np.full(len(eta), start), horizon))

    found = interpolated(log_mean, lifetimes.eta[:, 0], strip=0.5, widest=1.0)
    return np.minimum(np.exp(found), max(horizon - start, 0.0))
