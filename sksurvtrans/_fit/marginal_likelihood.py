"""Variances of normal priors on blocks of coefficients, by marginal likelihood.

About a point the log-likelihood is a quadratic, and then the coefficients integrate out exactly.
The variances that are best for that quadratic, and one Newton step under them, are repeated until
neither moves (Breslow and Clayton, 1993; Wood and Fasiolo, 2017).

A block may be *undersmoothed*. At the best variance a smooth term's bias can be as large as its
standard error, by an amount that the data cannot tell, and then no width of interval suits every
truth.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._base.caching import cached_property
from .._base.typing import Array
from .._numerics.newton import maximize

_HIGHEST = 12.0  # this log smoothing parameter holds its block at 0, for all purposes
_N_NODES = 48  # of the grid on which a smoothing parameter is integrated out
# These three were chosen together, for the coverage of smooth terms and time-varying effects in the
# simulations of docs/evidence/terms.md.
_UNDERSMOOTHING = 1.5  # a block keeps about twice this many degrees of freedom, even if it is flat
_AMPLE = 1 / 30  # times the number of events, the variance at which undersmoothing has halved
_OVERSTATED = 1 / 3  # the share of its squared bias that an undersmoothed block leaves out


@dataclass(frozen=True)
class Priors:
    """Coefficient ``j`` has the precision ``shape[j] * exp(log_smoothing[block[j]])``.

    ``block`` is -1 for one without a prior. A log smoothing parameter of 0 shrinks a block's least
    penalised coefficient by about a half.

    The marginal likelihood is multiplied by ``(v / (v + c)) ** undersmoothing``, where ``v`` is the
    prior variance of that coefficient, and ``ample`` is the log smoothing parameter at which ``v``
    is ``c``. The factor levels off there, so that a fit to few events is still smoothed.
    """

    block: Array
    shape: Array
    undersmoothing: Array
    ample: float

    @classmethod
    def scaled(
        cls,
        block: Array,
        penalty_weights: Array,
        n_events: float,
        undersmoothed: Array | bool = False,
    ) -> "Priors":
        """From each coefficient's relative penalty. ``undersmoothed`` has a flag for each block."""
        shape, blocks = np.zeros(len(block)), np.arange(block.max(initial=-1) + 1)
        for k in blocks:
            weights = penalty_weights[block == k]
            shape[block == k] = n_events * weights / weights.min(initial=np.inf)
        return cls(
            block,
            shape,
            np.full(len(blocks), _UNDERSMOOTHING) * undersmoothed,
            -np.log(_AMPLE * n_events**2),
        )

    @cached_property
    def members(self) -> Array:
        """A row per block, with 1 at its coefficients."""
        return (self.block == np.arange(self.block.max(initial=-1) + 1)[:, None]).astype(float)

    def precision(self, log_smoothing: Array) -> Array:
        return self.shape * (np.exp(log_smoothing) @ self.members)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """They leave room for a prior as weak as a thousandth of one event's information."""
        top = (self.members * self.shape).max(axis=1, initial=1.0)
        return -np.log(1e3 * top), np.full(len(top), _HIGHEST)


@dataclass(frozen=True)
class Quadratic:
    """The log-likelihood ``target @ theta - theta @ information @ theta / 2``."""

    information: Array
    target: Array
    priors: Priors

    def best(self, start: Array) -> Array:
        """The log smoothing parameters that maximise the marginal likelihood, times any factor."""
        return maximize(
            lambda log_smoothing: _Marginal(self, log_smoothing),
            start,
            scale=1.0,
            tol=1e-6,
            bounds=self.priors.bounds,
            max_step=np.full(len(start), 3.0),
        ).theta

    def smoothing_correction(self, log_smoothing: Array) -> tuple[Array, Array]:
        """What not knowing the variances adds to the coefficients' mean squared error.

        Each block's standard deviation is averaged over its posterior, under a flat prior, with
        the others held. Bayesian intervals are too narrow only for a block that is shrunk nearly
        away (Marra and Wood, 2012), so the correction is multiplied by ``exp(-df**2)``, for the
        block's effective degrees of freedom. That factor is this library's own, and its coverage is
        measured in docs/evidence/terms.md.

        An undersmoothed block is never shrunk away. Its prior is wider than the data ask, and so
        expects too much bias: its correction is negative.

        The second result has, for each block, the correction in a direction without data, as a
        multiple of the prior variance.
        """
        fitted, undersmoothed = _Marginal(self, log_smoothing), self.priors.undersmoothing > 0
        weakened = self.priors.precision(log_smoothing) * (undersmoothed @ self.priors.members)
        total = -_OVERSTATED * (fitted.inverse * weakened) @ fitted.inverse
        unseen = np.zeros(len(log_smoothing))
        low, high = self.priors.bounds
        for k in np.flatnonzero(~undersmoothed):
            members, smoothing = self.priors.block == k, np.exp(log_smoothing[k])
            # Work in the directions in which the block's information and prior are both diagonal.
            root = np.sqrt(self.priors.shape[members])
            block = fitted.inverse[np.ix_(members, members)] * root * root[:, None]
            variance, vectors = np.linalg.eigh(block)
            estimate = (fitted.theta[members] * root) @ vectors
            # At each node: the block's posterior precision and mean, and the node's posterior mass.
            grid = np.linspace(low[k], high[k], _N_NODES)[:, None]
            precision = np.maximum(1 / variance - smoothing, 0.0) + np.exp(grid)
            means = estimate / variance / precision
            twice_log = (means**2 * precision + grid - np.log(precision)).sum(axis=1) - grid[:, 0]
            mass = special.softmax(twice_log / 2)
            # The positive part of the added mean squared error is carried to all the coefficients.
            gaps = means - estimate
            extra = (gaps.T * mass) @ gaps + np.diag(mass @ (1 / precision) - variance)
            sizes, directions = np.linalg.eigh(extra / np.sqrt(np.outer(variance, variance)))
            loadings = (fitted.inverse[:, members] * root) @ (vectors / np.sqrt(variance))
            loadings = loadings @ directions
            fading = np.exp(-(np.sum(1 - variance * smoothing) ** 2))
            total += (loadings * (np.maximum(sizes, 0.0) * fading)) @ loadings.T
            unseen[k] = max(mass @ np.exp(log_smoothing[k] - grid[:, 0]) - 1, 0.0) * fading
        return total, unseen


class _Marginal:
    """The log marginal likelihood, with any factor for undersmoothing, up to a constant.

    With the information ``I``, the prior precision ``P`` and ``b = (I + P)^-1 target``, it is
    ``(b' target + log|P| - log|I + P|) / 2``.
    """

    def __init__(self, model: Quadratic, log_smoothing: Array) -> None:
        self._members, self._precision = model.priors.members, model.priors.precision(log_smoothing)
        self._undersmoothing = model.priors.undersmoothing
        self._past = log_smoothing - model.priors.ample  # log(c / v)
        try:
            factor = linalg.cho_factor(model.information + np.diag(self._precision))
        except (linalg.LinAlgError, ValueError):
            self.value = -np.inf
            return
        self._factor, self.theta = factor, linalg.cho_solve(factor, model.target)
        self.value = float(
            (self.theta @ model.target + self._members.sum(axis=1) @ log_smoothing) / 2
            - np.log(factor[0].diagonal()).sum()
            + self._undersmoothing @ special.log_expit(-self._past)
        )

    @cached_property
    def inverse(self) -> Array:
        return linalg.cho_solve(self._factor, np.eye(len(self.theta)))

    @cached_property
    def _expected_penalty(self) -> Array:
        """By block, the posterior mean of the penalty."""
        return self._members @ (self._precision * (self.theta**2 + self.inverse.diagonal())) / 2

    @property
    def gradient(self) -> Array:
        of_factor = self._undersmoothing * special.expit(self._past)
        return self._members.sum(axis=1) / 2 - self._expected_penalty - of_factor

    @property
    def information(self) -> Array:
        weights = self._members * self._precision
        shared = self.inverse * (self.inverse / 2 + np.outer(self.theta, self.theta))
        of_factor = self._undersmoothing * special.expit(self._past) * special.expit(-self._past)
        return np.diag(self._expected_penalty + of_factor) - weights @ shared @ weights.T
