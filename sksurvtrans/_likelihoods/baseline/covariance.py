"""The joint distribution of the baseline's errors at several times, and of the parameters'.

The *baseline error* is the error that ``H`` would have if the parameters were known; see
`Baseline`. Under the model it is a Gaussian Markov process over the event times.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.typing import Array
from ..._numerics.factored import Factored
from ..._numerics.linalg import adjoint, recurrence, scale_rows, square_root
from ...exceptions import InputError
from .knots import Knots
from .steps import Baseline


@dataclass(frozen=True)
class BaselineCovariance:
    """The covariances that a `Baseline` stores, with the ``covariance`` of the parameters.

    A robust baseline stores covariances between times only with the ends of periods. `joint` gives
    an object that has them between any two times.
    """

    baseline: Baseline
    covariance: Array

    def joint(self, purpose: str) -> "BaselineCovariance":
        """A version that has the covariance of any two event times of a stratum, and can `draw`."""
        if self.baseline.decay is not None:
            return self
        if self.baseline.knots is None:
            raise InputError(
                f"{purpose} needs the covariance of the baseline between times, which this fit did "
                "not keep. A fit to interval-censored rows has it only for whole periods or "
                "current-status data, without robust=True or cluster=; for a conservative band, "
                "use confidence_level=1 - 0.05 / len(times). A robust fit that release 0.1.0 "
                "stored must be fitted again."
            )
        return BridgedCovariance(self.baseline, self.covariance, self.baseline.knots)

    def variance(self, time_indices: Array) -> Array:
        return self.baseline.variance[time_indices]

    def cross(self, time_indices: Array) -> Array | None:
        """The covariance with the parameters; None for 0."""
        return None if self.baseline.cross is None else self.baseline.cross[time_indices]

    def between(self, time_indices: Array, others: Array) -> Array:
        """The covariance of each event time with each of the others."""
        baseline = self.baseline
        early, late = np.minimum.outer(time_indices, others), np.maximum.outer(time_indices, others)
        if baseline.decay is not None:
            return baseline.variance[early] * self._carry(baseline.decay, early, late)
        if not len(others):
            return np.zeros(early.shape)
        assert baseline.earlier is not None and baseline.period is not None
        return baseline.earlier[np.ix_(time_indices, baseline.period[others])]

    def draw(self, time_indices: Array, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Draws of the baseline error at ascending event times, and of the parameters' error.

        Given the data, the multiplier process of Lin, Fleming and Wei (1994) is Gaussian, and the
        baseline error is Markov. So it is drawn at the wanted times alone, at a cost that does not
        depend on the size of the sample.
        """
        assert self.baseline.decay is not None
        carry = self._slopes(self.baseline.decay, time_indices)
        step = _steps(self.variance(time_indices), carry)
        loading = np.zeros((len(time_indices), len(self.covariance)))
        if (cross := self.cross(time_indices)) is not None:
            loading = (cross - carry[:, None] * np.roll(cross, 1, axis=0)) / step[:, None]
        shocks = rng.standard_normal((size, len(time_indices)))
        parameters = rng.standard_normal((size, len(self.covariance)))
        if isinstance(self.covariance, Factored) and cross is None:
            parameters = self.covariance.correlate(parameters)
        else:
            rest = square_root(self.covariance - loading.T @ loading)
            parameters = shocks @ loading + parameters @ rest
        return recurrence(carry, (shocks * step).T).T, parameters

    def shocks(self, weights: Array) -> Array:
        """Write weighted sums of the baseline errors as sums of independent standard normals.

        ``weights`` has a row for every event time. The fit must not be robust.
        """
        assert self.baseline.decay is not None and self.baseline.cross is None
        time_indices = np.arange(len(weights))
        carry = self._slopes(self.baseline.decay, time_indices)
        return scale_rows(adjoint(carry, weights), _steps(self.baseline.variance, carry))

    def _slopes(self, decay: Array, time_indices: Array) -> Array:
        """`_carry` to each of these event times from the one before it; 0 for the first."""
        return np.append(0.0, self._carry(decay, time_indices[:-1], time_indices[1:]))

    def _carry(self, decay: Array, early: Array, late: Array) -> Array:
        """The slope of the regression of a later baseline error on an earlier one."""
        together = self.baseline.together(early, late)
        return np.exp(np.where(together, decay[late] - decay[early], -np.inf))


class _Bridges(NamedTuple):
    """At each event time, the error is ``loadings`` times the errors at the knots, plus a bridge.

    A bridge is the model's Markov process between two knots, conditioned on its values at both.
    """

    knots: Array
    covariance: Array
    loadings: Array
    span: Array  # the number of the knot at which the bridge ends
    variance: Array  # that the bridge would have if its end were free
    rest: Array  # the share of that which is left by tying its end


@dataclass(frozen=True)
class BridgedCovariance(BaselineCovariance):
    """A robust covariance within one stratum: the sandwich at the knots, and bridges between."""

    knots: Knots

    def joint(self, purpose: str) -> BaselineCovariance:
        return self

    def variance(self, time_indices: Array) -> Array:
        bridges = self._bridges(time_indices)
        return ((bridges.loadings @ bridges.covariance) * bridges.loadings).sum(
            1
        ) + bridges.variance * bridges.rest

    def cross(self, time_indices: Array) -> Array:
        assert self.baseline.cross is not None
        bridges = self._bridges(time_indices)
        return bridges.loadings @ self.baseline.cross[bridges.knots]

    def between(self, time_indices: Array, others: Array) -> Array:
        if not len(time_indices) or not len(others):
            return np.zeros((len(time_indices), len(others)))
        a, b = self._bridges(time_indices), self._bridges(others)
        early, late = np.minimum.outer(time_indices, others), np.maximum.outer(time_indices, others)
        bridge = np.where(
            early == others, np.outer(a.rest, b.variance), np.outer(a.variance, b.rest)
        )
        bridge *= self._carry(self.knots.decay, early, late) * np.equal.outer(a.span, b.span)
        return a.loadings @ a.covariance @ b.loadings.T + bridge

    def draw(self, time_indices: Array, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        bridges = self._bridges(time_indices)
        cross = self.cross(bridges.knots)
        root = square_root(np.block([[bridges.covariance, cross], [cross.T, self.covariance]]))
        at_knots, parameters = np.hsplit(
            rng.standard_normal((size, len(root))) @ root, [len(bridges.knots)]
        )
        carry = self._slopes(self.knots.decay, time_indices)[1:] * (np.diff(bridges.span) == 0)
        carry = np.append(0.0, carry * bridges.rest[1:] / np.maximum(bridges.rest[:-1], 1e-300))
        shocks = rng.standard_normal((size, len(time_indices))) * _steps(
            bridges.variance * bridges.rest, carry
        )
        return at_knots @ bridges.loadings.T + recurrence(carry, shocks.T).T, parameters

    def _bridges(self, time_indices: Array) -> _Bridges:
        decay, fresh, stratum = self.knots.decay, self.knots.fresh, self.baseline.stratum
        first, last = np.searchsorted(stratum, stratum[time_indices[0]] + np.arange(2))
        in_stratum = slice(*np.searchsorted(self.knots.time_indices, [first, last]))
        knots = self.knots.time_indices[in_stratum]
        covariance = self.knots.covariance[in_stratum, : len(knots)]
        span = np.searchsorted(knots, time_indices)
        before, end = np.maximum(span - 1, 0), knots[span]
        kept, passed = (
            (span > 0) * self._carry(decay, np.minimum(knots[before], to), to)
            for to in (time_indices, end)
        )
        onward, share = self._carry(decay, time_indices, end), fresh[time_indices] / fresh[end]
        rest = np.maximum(1 - share * onward**2, 0.0)
        loadings = np.zeros((len(time_indices), len(knots)))
        loadings[np.arange(len(time_indices)), before] = kept * rest
        loadings[np.arange(len(time_indices)), span] = share * onward
        gained = covariance[span, span] + passed * (
            passed * covariance[before, before] - 2 * covariance[before, span]
        )
        return _Bridges(knots, covariance, loadings, span, share * np.maximum(gained, 0.0), rest)


def _steps(variance: Array, carry: Array) -> Array:
    """The standard deviations of the innovations of a Markov chain with these variances."""
    return np.sqrt(np.maximum(variance - carry**2 * np.roll(variance, 1), 1e-300))
