"""What the curves of all models share: how they follow from ``eta + H`` and an error distribution.

A subclass says how ``eta + H`` depends on time: by steps, or smoothly.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sksurv.functions import StepFunction

from .._base.config import require_memory
from .._base.typing import Array
from .._likelihoods.baseline.steps import Baseline
from .._likelihoods.distributions.errors import OddsRate
from .._likelihoods.distributions.log_gamma import LogGamma
from .._likelihoods.frailty.distributions import CurveDistribution, LogNormal
from .._likelihoods.parametric.baseline import SmoothBaseline
from .._numerics.interpolation import cover
from .._numerics.linalg import blocks
from ..exceptions import InputError
from ..terms._periods import TimeVaryingPart


class Curve(StepFunction):
    """One row's curve. It shares its stratum's baseline, and computes its values on demand."""

    a, b = 1.0, 0.0
    domain = (0.0, np.inf)

    def __init__(self, curves: Any, row: int) -> None:
        self._curves, self._row = curves, row

    @classmethod
    def of_rows(cls, curves: Any, n_rows: int) -> Array:
        result = np.empty(n_rows, dtype=object)
        detached = replace(curves, grid=curves.grid.copy())  # the caller may edit a curve's times
        result[:] = [cls(detached, row) for row in range(n_rows)]
        return result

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
    """The survival curves, or the cumulative hazards, of some rows. A `Curve` shows ``grid``."""

    baseline: Baseline | SmoothBaseline
    distribution: CurveDistribution
    grid: Array
    eta: Array
    stratum: Array | None
    survival: bool = True
    start: Array | None = None  # the time to which each row is known to survive
    spent: Array | None = None  # its ``eta + H`` then
    shape: int | None = None  # the place of a parameter that changes the error distribution
    varying: TimeVaryingPart | None = None  # what each period adds to ``eta``

    def given(self, start: Array) -> Self:
        """The curves of rows that have survived to these times."""
        spent = self._at_own_times(start)
        if count := np.count_nonzero(spent == np.inf):
            raise InputError(f"The fit gives {count} row(s) no chance to live to survived_to.")
        return replace(self, start=start, spent=spent)

    def take(self, rows: Array) -> Self:
        by_row = {name: getattr(self, name) for name in ("eta", "stratum", "start", "spent")}
        taken = {name: values[rows] for name, values in by_row.items() if values is not None}
        if self.varying is not None:
            taken["varying"] = replace(self.varying, carriers=self.varying.carriers[rows])
        return replace(self, **taken)

    def functions(self) -> Array:
        return Curve.of_rows(self, len(self.eta))

    def row(self, row: int, times: Array) -> Array:
        return self.take(np.array([row])).at(times)[0]

    def at(self, times: Array) -> Array:
        """By row and time."""
        raise NotImplementedError

    def each_at(self, times: Array) -> Array:
        """Each row's value at a time of its own."""
        return self._ordinate(self._at_own_times(times)[:, None], slice(None))[:, 0]

    def quantile(self, q: float | Array) -> Array:
        wanted = -np.log1p(-np.array(q))
        if self.spent is None:
            return self._reaching(self.distribution.inverse(wanted))
        target = self.distribution.inverse(wanted + self.distribution.cumulative(self.spent))
        return self._reaching(np.maximum(target, self.spent + 1e-10))

    def restricted_mean(self, horizon: float) -> Array:
        """The area under each curve, from its start if it has one."""
        raise NotImplementedError

    def by_stratum(self) -> Iterator[tuple[int, Array]]:
        return grouped(np.zeros(len(self.eta), int) if self.stratum is None else self.stratum)

    def _at_own_times(self, times: Array) -> Array:
        """``eta + H`` at one time for each row."""
        raise NotImplementedError

    def _reaching(self, target: Array) -> Array:
        """When ``eta + H`` first reaches a value."""
        raise NotImplementedError

    def _ordinate(self, x: Array, rows: Any) -> Array:
        """The curves of some rows, where ``eta + H`` has the values ``x``."""
        if self.spent is None:
            cumulative = self.distribution.cumulative(x)
        else:
            with np.errstate(all="ignore"):
                spent, log_cumulative = self.spent[rows, None], self.distribution.log_cumulative
                gained = log_difference(log_cumulative(x)[0], log_cumulative(spent)[0])
                cumulative = np.where(x > spent, np.exp(np.minimum(gained, 700.0)), 0.0)
        return np.exp(-cumulative) if self.survival else cumulative


def allocate(n_rows: int, n_times: int, copies: int = 1) -> Array:
    require_memory(
        copies * n_rows * n_times,
        f"An array of {n_rows:,} rows by {n_times:,} times",
        "Ask for fewer with times=",
    )
    return np.empty((n_rows, n_times))


def interpolated(
    function: Callable[[Array], Array], eta: Array, *, strip: float, widest: float
) -> Array:
    """A smooth function of the log risk, interpolated where there are many rows: see `cover`."""
    result = np.empty(len(eta))
    for panel in cover(eta, strip=strip, widest=widest):
        values = eta[panel.rows]
        if len(values) <= panel.size:
            result[panel.rows] = function(values)
        elif np.isfinite(at_nodes := function(panel.nodes)).all():
            parts = [at_nodes @ panel.loadings(values[part]) for part in blocks(len(values), 1)]
            result[panel.rows] = np.concatenate(parts)
        else:  # it is infinite throughout
            result[panel.rows] = at_nodes.max()
    return result


def reshaping(distribution: CurveDistribution, x: Array) -> Array:
    """The shift of ``eta + H`` that moves a curve as much as a unit of the shape parameter does."""
    assert isinstance(distribution, OddsRate | LogGamma | LogNormal)
    return distribution.reshaping(x)


def grouped(keys: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct key, with its positions."""
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield keys[rows[0]], rows


def log_difference(larger: Array, smaller: Array) -> Array:
    """``log(exp(larger) - exp(smaller))``."""
    return larger + np.log(-np.expm1(np.minimum(smaller - larger, -1e-300)))
