"""Curves under a smooth baseline. They are exact at any time, within the data or beyond."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.typing import Array
from .._likelihoods.parametric.baseline import SmoothBaseline
from .._numerics.interpolation import cover
from .._numerics.linalg import blocks
from .curves import Curves, allocate
from .lifetimes import Lifetimes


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
    eta, result = lifetimes.eta[:, 0], np.empty(len(lifetimes.eta))
    for panel in cover(eta, strip=0.5, widest=1.0):
        values = eta[panel.rows]
        points = values if len(values) <= panel.size else panel.nodes
        found = replace(lifetimes, eta=points[:, None]).mean(np.full(len(points), start), horizon)
        if points is not values and np.isfinite(log := np.log(found)).all():
            parts = blocks(len(values), 1)
            found = np.exp(np.concatenate([log @ panel.loadings(values[part]) for part in parts]))
        elif points is not values:  # all are infinite, or all are 0
            found = found.max()
        result[panel.rows] = found
    return np.minimum(result, max(horizon - start, 0.0))
