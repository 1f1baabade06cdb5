"""Predictions that follow from a baseline: curves, quantiles, means and intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sksurv.functions import StepFunction

from .._base.config import require_memory
from .._base.typing import Array, Seed
from .._core.baseline import Baseline
from .._core.curve_error import CurveError
from .._core.error_laws import ErrorLaw, OddsRate
from .._core.interpolation import cover
from .._core.linalg import blocks
from .._core.resampling import resample, seed_sequence
from .._core.times import reach
from .._results import Interval
from ..exceptions import InputError


class Curve(StepFunction):
    """One row's curve. It shares its stratum's baseline, and computes its values on demand."""

    a, b = 1.0, 0.0
    domain = (0.0, np.inf)

    def __init__(self, curves: "Curves", row: int) -> None:
        self._curves, self._row = curves, row

    @property
    def x(self) -> Array:
        return self._curves.grid

    @property
    def y(self) -> Array:
        return self._curves.row(self._row, self.x)

    def __call__(self, x: ArrayLike) -> Any:
        times = np.asarray(x, dtype=float)
        if not (times >= 0).all():
            raise InputError("A curve takes times of at least 0, and no NaN.")
        values = self._curves.row(self._row, times.ravel())
        return values[0] if times.size == 1 else values.reshape(times.shape)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StepFunction)
            and np.array_equal(self.x, other.x)
            and np.array_equal(self.y, other.a * other.y + other.b)
        )


@dataclass(frozen=True)
class Curves:
    """The survival curves, or the cumulative hazards, of some rows."""

    baseline: Baseline
    law: ErrorLaw
    grid: Array
    eta: Array
    stratum: Array | None
    survival: bool = True
    finer: "Curves | None" = None  # the same rows with less bias; the gap widens the intervals

    def functions(self) -> Array:
        result = np.empty(len(self.eta), dtype=object)
        result[:] = [Curve(self, row) for row in range(len(result))]
        return result

    def row(self, row: int, times: Array) -> Array:
        own = self._slots_of(0 if self.stratum is None else self.stratum[row])
        passed = np.searchsorted(self.baseline.time[own], reach(times), side="right")
        level = np.where(passed > 0, self.baseline.level[own.start + passed - 1], -np.inf)
        return self._ordinate(self.eta[row] + level)

    def at(self, times: Array) -> Array:
        result = self._allocate(times, 1)
        for rows in blocks(len(result), len(times), 2**18):
            stratum = None if self.stratum is None else self.stratum[rows]
            x = self.eta[rows, None] + self.baseline.levels(stratum, times)
            result[rows] = self._ordinate(x)
        return result

    def quantile(self, q: float | Array) -> Array:
        target = self.law.inverse(-np.log1p(-np.array(q)))
        return self.baseline.first_time_reaching(self.stratum, target - self.eta)

    def restricted_mean(self, horizon: float) -> Array:
        result = np.empty(len(self.eta))
        for stratum, rows in self._by_stratum():
            own = self._slots_of(stratum)
            n_steps = np.searchsorted(self.baseline.time[own], horizon)
            level = np.append(-np.inf, self.baseline.level[own][:n_steps])
            width = np.diff(self.baseline.time[own][:n_steps], prepend=0.0, append=horizon)
            result[rows] = self._areas(self.eta[rows], level, width)
        return result

    def interval(
        self,
        times: Array,
        jacobian: Any,
        covariance: Array,
        confidence_level: float,
        band: dict[str, Any] | None,
    ) -> Interval:
        """Intervals on the log-minus-log scale; ``band`` holds the options of its resampling."""
        low, high = self._allocate(times, 2), np.empty((len(self.eta), len(times)))
        if band is not None:
            band = band | {"random_state": seed_sequence(band["random_state"])}
        for stratum, rows in self._by_stratum():
            wanted = self.baseline.slots(np.array([stratum]), times)[0]
            low[rows], high[rows] = 1.0, 1.0
            early, own = (wanted < 0) & (times > 0), self._slots_of(stratum)
            if early.any() and own.stop > own.start:
                # No event yet is no proof of no risk: the first event's lower end bounds it.
                wanted = np.where(early, own.start, wanted)
            else:
                low[np.ix_(rows, early)] = 0.0
            slots, column = np.unique(wanted[wanted >= 0], return_inverse=True)
            work = self._work(len(slots), len(covariance))
            for part in blocks(len(rows) if len(slots) else 0, work, 2**20):
                x = self._levels(rows[part], slots)
                error = self._error(rows[part], slots, x, jacobian, covariance)
                if band is None:
                    critical = special.ndtri(0.5 + confidence_level / 2)
                else:
                    critical = _band_width(error, confidence_level, **band)[:, None]
                centre, slope = self.law.log_cumulative(x)
                margin = critical * slope * np.hypot(error.deviation, self._gap(rows[part], slots))
                cells = np.ix_(rows[part], wanted >= 0)
                for bound, shift in ((low, margin), (high, -margin)):
                    bound[cells] = np.exp(-np.exp(np.minimum(centre + shift, 700.0)))[:, column]
            high[np.ix_(rows, early)] = 1.0
        return Interval(low, high)

    def _ordinate(self, x: Array) -> Array:
        cumulative = self.law.cumulative(x)
        return np.exp(-cumulative) if self.survival else cumulative

    def _levels(self, rows: Array, slots: Array) -> Array:
        """``eta + H``, by row and slot of one stratum."""
        return self.eta[rows, None] + self.baseline.level[slots]

    def _error(self, rows: Array, slots: Array, x: Array, jacobian: Any, covariance: Array) -> Any:
        own, reshaping = jacobian[rows], None
        if isinstance(self.law, OddsRate) and len(covariance) > own.shape[1]:  # r too
            cumulative, hazard = self.law.hazards(np.clip(x, -100.0, 100.0))
            reshaping = self.law.r_derivatives(cumulative, hazard)[0] / hazard
            own = np.column_stack([own, np.zeros(len(own))])
        return CurveError(self.baseline, covariance, slots, own, reshaping)

    def _work(self, n_slots: int, n_parameters: int) -> int:
        """The floats that a row's `_error` needs."""
        return max(n_slots, 1024)

    def _gap(self, rows: Array, slots: Array) -> Array | float:
        if self.finer is None:
            return 0.0
        levels = self.finer.baseline.level[slots] - self.baseline.level[slots]
        return (self.finer.eta[rows] - self.eta[rows])[:, None] + levels

    def _areas(self, eta: Array, level: Array, width: Array) -> Array:
        """The area under each curve. It is smooth in ``eta``, so many rows are interpolated."""
        areas = np.empty(len(eta))
        for panel in cover(eta, strip=1.2, widest=4.0):
            values = eta[panel.rows]
            exact = len(values) <= panel.size
            points = values if exact else panel.nodes
            found = np.array([np.exp(-self.law.cumulative(x + level)) @ width for x in points])
            if not exact:
                parts = blocks(len(values), 1)
                found = np.concatenate([found @ panel.loadings(values[part]) for part in parts])
            areas[panel.rows] = found
        return np.clip(areas, 0.0, width.sum())

    def _allocate(self, times: Array, copies: int) -> Array:
        shape = len(self.eta), len(times)
        require_memory(
            copies * shape[0] * shape[1],
            f"An array of {shape[0]:,} rows by {shape[1]:,} times",
            "Ask for fewer with times=",
        )
        return np.empty(shape)

    def _slots_of(self, stratum: int) -> slice:
        return slice(*np.searchsorted(self.baseline.stratum, [stratum, stratum + 1]))

    def _by_stratum(self) -> Iterator[tuple[int, Array]]:
        stratum = np.zeros(len(self.eta), dtype=int) if self.stratum is None else self.stratum
        order = np.argsort(stratum, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
            yield stratum[rows[0]], rows


def _band_width(
    error: Any,
    confidence_level: float,
    *,
    n_resamples: int,
    random_state: Seed,
    **options: Any,
) -> Array:
    """Each row's critical value. Every row sees the same draws, alone or in a batch."""
    suprema, _ = resample(
        error.suprema,
        n_resamples,
        floats_each=4 * len(error.slots),
        random_state=random_state,
        description="Band",
        **options,
    )
    pointwise = special.ndtri(0.5 + confidence_level / 2)
    return np.maximum(np.quantile(suprema, confidence_level, axis=0), pointwise)
