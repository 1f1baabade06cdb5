"""Variances of normal priors on many blocks of one kind, averaged over their uncertainty.

A block's variance is its pool's times a half-Cauchy factor, so a few blocks may be far larger than
the rest. The pool's standard deviation is log-normal about a typical value. With the other blocks
held, a block's marginal likelihood under a quadratic log-likelihood has a closed form at every
variance (Tipping and Faul, 2003), and so a grid gives its posterior. The block then gets the one
variance that leaves it the posterior mean of its effective degrees of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._base.caching import cached_property
from .._base.typing import Array

LOG_SCALES = np.linspace(-6.0, 6.0, 41)
"""Logs of a standard deviation over the typical one."""

# The two priors on that grid. A pool's log scale is standard normal, which was chosen together with
# the typical values in `auto.blocks`. The log of a half-Cauchy variable has a density like sech(x).
_POOL_LOG_PRIOR = -(LOG_SCALES**2) / 2
_GIVEN_POOL = 1 / np.cosh(2 * (LOG_SCALES - LOG_SCALES[:, None]))
_GIVEN_POOL /= _GIVEN_POOL.sum(axis=1, keepdims=True)
_SWEEPS = 3
_DAMPING = 0.8  # blocks that explain the same thing would otherwise overshoot together


class _Cavity(NamedTuple):
    """What the data say of some blocks of one size, without those blocks' own priors.

    ``information`` and ``score`` are along each block's ``axes``, on which its typical prior is
    standard normal and its information is diagonal.
    """

    blocks: Array
    places: Array
    axes: Array
    information: Array
    score: Array

    def posterior(self, log_scales: Array) -> tuple[Array, Array]:
        """Means and variances, by block, axis and log scale."""
        variance = 1 / (self.information[..., None] + np.exp(-2 * log_scales))
        return self.score[..., None] * variance, variance


@dataclass(frozen=True)
class Pools:
    """Coefficient ``j`` has the precision ``typical[j] * exp(-2 * log_scale[block[j]])``.

    ``block`` is -1 for one that is in no pool, and ``pool`` has an entry per block. The methods
    take the log-likelihood ``target @ theta - theta @ information @ theta / 2``.
    """

    block: Array
    typical: Array
    pool: Array

    def precision(self, log_scale: Array) -> Array:
        return self.typical * np.exp(-2 * np.append(log_scale, np.inf)[self.block])

    def log_scales(self, precision: Array) -> Array:
        """The inverse of `precision`."""
        log_scale, pooled = np.zeros(len(self.pool)), self.block >= 0
        log_scale[self.block[pooled]] = np.log(self.typical[pooled] / precision[pooled]) / 2
        return log_scale

    def averaged(self, information: Array, target: Array, log_scale: Array) -> Array:
        """Move each block's log scale towards the one that gives it its posterior mean df."""
        for _ in range(_SWEEPS):
            if (inverse := self._inverse(information, log_scale)) is None:
                break
            mass, df = self._weigh(self._cavities(inverse, target, log_scale))
            wanted = (mass * df).sum(axis=1)
            matched = [
                np.interp(mean, row, LOG_SCALES) for mean, row in zip(wanted, df, strict=True)
            ]
            log_scale = log_scale + _DAMPING * (matched - log_scale)
        return log_scale

    def smoothing_correction(self, information: Array, target: Array, log_scale: Array) -> Array:
        """What the spread of the variances adds to the coefficients' mean squared error."""
        total = np.zeros_like(information)
        if (inverse := self._inverse(information, log_scale)) is None:
            return total
        cavities = self._cavities(inverse, target, log_scale)
        mass, _ = self._weigh(cavities)
        for cavity in cavities:
            means, variances = cavity.posterior(LOG_SCALES)
            mean, variance = cavity.posterior(log_scale[cavity.blocks, None, None])
            excess = ((means - mean) ** 2 + variances - variance) * mass[cavity.blocks, None]
            size = np.sqrt(np.maximum(excess.sum(axis=2), 0.0)) / variance[..., 0]
            loadings = inverse[cavity.places] * np.sqrt(self.typical[cavity.places, None])
            spread = (cavity.axes.mT @ loadings * size[..., None]).reshape(-1, len(total))
            total += spread.T @ spread
        return total

    @cached_property
    def _by_size(self) -> list[tuple[Array, Array]]:
        """Blocks of one size, with a row of coefficients for each."""
        members = [np.flatnonzero(self.block == k) for k in range(len(self.pool))]
        sizes = np.array([len(places) for places in members])
        alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        return [(blocks, np.array([members[k] for k in blocks])) for blocks in alike]

    def _cavities(self, inverse: Array, target: Array, log_scale: Array) -> list[_Cavity]:
        theta, cavities = inverse @ target, []
        for blocks, places in self._by_size:
            root = np.sqrt(self.typical[places])
            covariance = inverse[places[..., None], places[:, None]]
            variance, axes = np.linalg.eigh(covariance * root[..., None] * root[:, None])
            variance = np.maximum(variance, 1e-15 * variance[:, -1:])
            information = np.maximum(1 / variance - np.exp(-2 * log_scale[blocks, None]), 1e-9)
            score = np.einsum("bj,bjk->bk", theta[places] * root, axes) / variance
            cavities.append(_Cavity(blocks, places, axes, information, score))
        return cavities

    def _weigh(self, cavities: list[_Cavity]) -> tuple[Array, Array]:
        """By block and log scale, the posterior mass and the effective degrees of freedom."""
        evidence, df = np.empty((2, len(self.pool), len(LOG_SCALES)))
        for cavity in cavities:
            means, variances = cavity.posterior(LOG_SCALES)
            twice = means * cavity.score[..., None] + np.log(variances) - 2 * LOG_SCALES
            evidence[cavity.blocks] = twice.sum(axis=1) / 2
            df[cavity.blocks] = (variances * cavity.information[..., None]).sum(axis=1)
        # Each block's evidence is weighed by a prior that the pool's other blocks have informed.
        mass = np.exp(evidence - evidence.max(axis=1, keepdims=True))
        by_pool = mass @ _GIVEN_POOL.T
        members = np.eye(self.pool.max() + 1)[self.pool]
        log_pool = members.T @ np.log(by_pool) + _POOL_LOG_PRIOR
        pool = np.exp(log_pool - log_pool.max(axis=1, keepdims=True))
        mass *= (pool[self.pool] / by_pool) @ _GIVEN_POOL
        return mass / mass.sum(axis=1, keepdims=True), df

    def _inverse(self, information: Array, log_scale: Array) -> Array | None:
        """The posterior covariance; None if there is none, or no block is in a pool."""
        if not len(log_scale):
            return None
        factor, failed = lapack.dpotrf(information + np.diag(self.precision(log_scale)))
        if failed or not np.isfinite(factor.diagonal()).all():
            return None
        upper = lapack.dpotri(factor)[0]
        return upper + np.triu(upper, 1).T
