"""Curves of rows of which some are in a frailty group that the fit did not see."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._base.typing import Array
from .curves import CurveDistribution, Curves, allocate


@dataclass(frozen=True, kw_only=True)
class MixedCurves(Curves):
    """The curves ``whole``, but with the frailty averaged out for the ``unseen`` rows.

    Those have the error distribution of the ``population``.
    """

    whole: Curves
    population: CurveDistribution
    unseen: Array

    @classmethod
    def of(cls, whole: Curves, population: CurveDistribution, unseen: Array) -> Curves:
        if not unseen.any():
            return whole
        if unseen.all():
            return replace(whole, distribution=population)
        shared = whole.baseline, whole.distribution, whole.grid, whole.eta, whole.stratum
        state = whole.survival, whole.start
        return cls(*shared, *state, whole=whole, population=population, unseen=unseen)

    def take(self, rows: Array) -> Any:
        whole = replace(self.whole.take(rows), survival=self.survival)
        return self.of(whole, self.population, self.unseen[rows])

    def given(self, start: Array) -> Self:
        return replace(self, whole=self.whole.given(start), start=start)

    def row(self, row: int, times: Array) -> Array:
        return self._kinds[int(self.unseen[row])].row(row, times)

    def at(self, times: Array) -> Array:
        result = allocate(len(self.eta), len(times), 2)
        return self._joined(result, lambda part, _: part.at(times))

    def each_at(self, times: Array) -> Array:
        return self._joined(np.empty(len(times)), lambda part, rows: part.each_at(times[rows]))

    def log_hazard(self, times: Array) -> Array:
        """As for `SmoothCurves`, which ``whole`` must be."""

        def found(part: Any, rows: Array) -> Array:
            return part.log_hazard(times[rows] if times.ndim == 2 else times)

        return self._joined(allocate(len(self.eta), times.shape[-1], 2), found)

    def quantile(self, q: float | Array) -> Array:
        shares = np.broadcast_to(q, len(self.eta))
        return self._joined(np.empty(len(shares)), lambda part, rows: part.quantile(shares[rows]))

    def restricted_mean(self, horizon: float) -> Array:
        return self._joined(np.empty(len(self.eta)), lambda part, _: part.restricted_mean(horizon))

    @cached_property
    def _kinds(self) -> list[Curves]:
        distributions = self.distribution, self.population
        return [
            replace(self.whole, distribution=distribution, survival=self.survival)
            for distribution in distributions
        ]

    def _joined(self, result: Array, found: Callable[[Curves, Array], Array]) -> Array:
        for curves, rows in zip(self._kinds, (~self.unseen, self.unseen), strict=True):
            result[rows] = found(curves.take(rows), rows)
        return result
