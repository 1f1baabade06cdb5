"""A fitted smooth baseline."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from ..._base.config import require_memory
from ..._base.stored import stored
from ..._base.typing import Array
from ..._numerics.linalg import scale_rows
from ...terms._periods import period_of
from ..baseline.steps import Baseline
from .shapes import Shape


@stored("SmoothBaseline")
@dataclass(frozen=True, eq=False)
class SmoothBaseline:
    """``H`` has one shape, and a row of ``coef`` for each stratum.

    Those are the likelihood's own parameters. If it ``has_shape``, one more follows them, for the
    error distribution. A stratum that is not ``known`` had no event, and has no hazard. Effects
    change with time at the ``breaks``.
    """

    shape: Shape
    coef: Array
    known: Array
    has_shape: bool
    breaks: Array | None = None
    is_smooth: ClassVar[Literal[True]] = True  # it rises at all times, within follow-up or beyond

    @property
    def n_parameters(self) -> int:
        return self.coef.size + self.has_shape

    def first_rise(self, stratum: int, earliest: float) -> float:
        """The first time from ``earliest`` on at which a stratum has any hazard, or infinity."""
        return earliest if self.known[stratum] else np.inf

    @np.errstate(all="ignore")
    def on(self, times: Array, n_parameters: int) -> Baseline:
        """The step function that equals it at these times, with its gradient in all of a fit's
        parameters. Whatever is computed from a step function at those times is then exact."""
        breaks = np.zeros(0) if self.breaks is None else self.breaks
        times = np.union1d(times[times > 0], breaks if len(breaks) else [1.0])
        strata, count = np.flatnonzero(self.known), self.coef.shape[1]
        size = len(strata), len(times), n_parameters
        require_memory(3.0 * math.prod(size), "The baselines at these times", "Ask for fewer times")
        u, period = np.log(times), period_of(breaks, times)
        values, gradient = np.empty(size[:2]), np.zeros(size)
        for k, stratum in enumerate(strata):
            coef, first = self.coef[stratum], n_parameters - self.n_parameters + stratum * count
            value = self.shape.at(coef, u)
            slopes = self.shape.expand(coef, self.shape.prepare(u, 0)).gradient
            if len(breaks):  # the cumulative hazard starts afresh in each period
                opens = np.searchsorted(times, breaks)[period - 1]
                past = np.where(period > 0, np.exp(np.minimum(value[opens] - value, 0.0)), 0.0)
                slopes = scale_rows(slopes - scale_rows(slopes[opens], past), 1 / (1 - past))
                value = value + np.log1p(-past)
            values[k] = value
            gradient[k, :, first : first + count] = np.where(np.isfinite(value), slopes.T, 0.0).T
        no_noise = np.zeros(values.size)
        return Baseline(
            np.repeat(strata, len(times)),
            np.tile(times, len(strata)),
            values.ravel(),
            gradient.reshape(-1, n_parameters),
            no_noise,
            None,
            no_noise,
            None if self.breaks is None else np.tile(period, len(strata)),
        )
