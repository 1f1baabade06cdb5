"""The information in the values of a baseline: a sparse matrix, solved in linear memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._numerics.linalg import blocks, factor_tridiagonal, group_sums, tridiagonal_variances

_MOST_WORK = 3e7  # of a banded factorisation


@dataclass(frozen=True)
class BaselineInformation:
    """The quadratic form ``sum(second_derivative * H**2) + sum(link * (H[high] - H[low])**2)``.

    Each ``link`` is the information that ties the two ends of an interval. Delayed entry subtracts
    ``relief`` from ``second_derivative``. Far from the maximum that can make the form indefinite,
    and then only a share of it is subtracted.
    """

    second_derivative: Array
    relief: Array
    low: Array
    high: Array
    link: Array

    def __len__(self) -> int:
        return len(self.second_derivative)

    def times(self, change: Array) -> Array:
        linked = self.link * (change[self.high] - change[self.low])
        diagonal = (self.second_derivative - self._relief_share * self.relief) * change
        n = len(self)
        return diagonal + np.bincount(self.high, linked, n) - np.bincount(self.low, linked, n)

    def pooled(self, block: Array) -> "BaselineInformation":
        """The information if ``H`` is constant over each block, which is a run of event times."""
        low, high = block[self.low], block[self.high]
        apart = low != high
        diagonal = np.bincount(block, self.second_derivative), np.bincount(block, self.relief)
        return BaselineInformation(*diagonal, low[apart], high[apart], self.link[apart])

    def solve(self, right: Array, tolerance: float = 1e-11) -> Array:
        """By Cholesky's method if the band is narrow, and otherwise by conjugate gradients."""
        if not right.size:
            return right
        if self._is_narrow:
            return lapack.dpbtrs(self._band_factor, right, lower=1)[0]
        matrix, inverse = self._iteration
        columns = right.reshape(len(self), -1).T
        found = [cg(matrix, column, rtol=tolerance, M=inverse)[0] for column in columns]
        return np.transpose(found).reshape(right.shape)

    def variances(self, stratum: Array, scores: sparse.csr_array | None) -> Array:
        """The inverse's diagonal; or the sandwich's, given the ``scores`` of independent units.

        A unit lies in one stratum, so one solve serves an event time of every stratum. With many
        event times, only some are solved for. At the others, the difference from the variance under
        the matrix's tridiagonal part is interpolated.
        """
        local = self._local_variances()[0]
        if scores is None and self.width <= 1:
            return local
        first, sizes = np.unique(stratum, return_index=True, return_counts=True)[1:]
        count = min(sizes.max(), 256 if self._is_narrow else 48)
        # Evenly spaced where there are few event times, and otherwise closest near the two ends.
        curve = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        steps = np.arange(count) + np.round(np.outer(np.maximum(sizes - count, 0), curve))
        probes = first[:, None] + np.minimum(steps.astype(np.intp), sizes[:, None] - 1)
        found = np.empty(probes.shape)
        owner = np.repeat(np.arange(len(first)), sizes)
        for part in blocks(count, len(self) + (0 if scores is None else scores.shape[0]), 2**20):
            cells = probes[:, part], np.arange(part.stop - part.start)
            unit = np.zeros((len(self), len(cells[1])), order="F")
            unit[cells] = 1.0
            columns = self.solve(unit, 1e-5)
            if scores is None:
                found[:, part] = columns[cells]
            else:
                found[:, part] = group_sums(columns * (scores.T @ (scores @ columns)), owner)
        at, once = np.unique(probes, return_index=True)
        time_indices, found = np.arange(len(self)), np.maximum(found.ravel()[once], 0.0)
        least = local * np.interp(time_indices, at, np.minimum(found / local[at], 1.0))
        return least + np.interp(time_indices, at, found - least[at])

    def decay(self, reported: Array) -> Array | None:
        """`Baseline.decay`, or None unless the information is tridiagonal and the errors Markov.

        It gives the correlations of the inverse information to errors that have the ``reported``
        variances. Neighbours that no row links, as in current-status data, are independent.
        """
        if self.width > 1:
            return None
        variance, carry = self._local_variances()
        passed = np.log(np.maximum(carry, 1e-20))  # stands for 0, and keeps the differences finite
        return (np.log(variance) + np.log(reported)) / 2 + np.cumsum(passed) - passed

    @cached_property
    def width(self) -> int:
        return int((self.high - self.low).max(initial=0))

    @cached_property
    def _is_narrow(self) -> bool:
        return self.width <= 20 or len(self) * self.width**2 <= _MOST_WORK

    @cached_property
    def _relief_share(self) -> float:
        for share in (1.0, 0.99, 0.9, 0.5) if self.relief.any() else ():
            if (factor_tridiagonal(self._diagonal(share), self._neighbours)[0] > 0).all():
                return share
        return 0.0

    def _diagonal(self, relief_share: float) -> Array:
        linked = np.bincount(self.low, self.link, len(self))
        linked = linked + np.bincount(self.high, self.link, len(self))
        return self.second_derivative - relief_share * self.relief + linked * (1 + 1e-15) + 1e-14

    @cached_property
    def _neighbours(self) -> Array:
        """The link from each event time to the next."""
        return np.bincount(self.low, self.link * (self.high == self.low + 1), len(self))

    @cached_property
    def _band_factor(self) -> Array:
        rows = self.width + 1
        cell = self.low * rows + self.high - self.low
        band = np.bincount(cell, -self.link, len(self) * rows).astype(float).reshape(-1, rows).T
        band[0] = self._diagonal(self._relief_share)
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        return factor * np.nan if failed else factor

    @cached_property
    def _iteration(self) -> tuple[LinearOperator, LinearOperator]:
        """The matrix, and a preconditioner that is the sum of two tridiagonal inverses.

        One drops the long links, which suits rough changes of ``H``. The other spreads each over
        the steps that it spans, which suits smooth ones.
        """
        n, diagonal = len(self), self._diagonal(self._relief_share)
        upper = sparse.csr_array((self.link, (self.low, self.high)), shape=(n, n))
        lower = upper.T
        spread = self.link * (self.high - self.low)
        path = np.cumsum(np.bincount(self.low, spread, n) - np.bincount(self.high, spread, n))
        path = np.maximum(path, 0.0)
        path[-1] = 0.0
        path_diagonal = self.second_derivative + (path + np.roll(path, 1)) * (1 + 1e-12) + 1e-14
        rough = factor_tridiagonal(diagonal, self._neighbours)[:2]
        smooth = factor_tridiagonal(path_diagonal, path)[:2]

        def operator(action: Callable[[Array], Array]) -> LinearOperator:
            return LinearOperator((n, n), action, dtype=float)

        return (
            operator(lambda x: diagonal * x - upper @ x - lower @ x),
            operator(lambda x: lapack.dpttrs(*rough, x)[0] + lapack.dpttrs(*smooth, x)[0]),
        )

    def _local_variances(self) -> tuple[Array, Array]:
        """The diagonal of the tridiagonal part's inverse, and each error's slope on the next."""
        factors = factor_tridiagonal(self._diagonal(self._relief_share), self._neighbours)
        return tridiagonal_variances(*factors[:2])
