"""A large matrix that is sparse but for a part of low rank, and is never built unless asked for."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import linalg, sparse

from .._base.caching import cached_property
from .._base.config import require_memory
from .._base.stored import stored
from .._base.typing import Array

_SUMS = {np.add: operator.add, np.subtract: operator.sub}


@stored("Factored")
@dataclass(frozen=True, eq=False)
class Factored(NDArrayOperatorsMixin):
    """``values`` at ``places``, plus ``basis @ core @ basis.T`` if it has those.

    Products with arrays, rows and the diagonal are cheap. Any other use makes it an array, if
    the memory limit allows, so it can stand wherever one does.
    """

    shape: tuple[int, int]
    values: Array
    places: tuple[Array, Array]
    basis: Array | None = None
    core: Array | None = None

    @classmethod
    def of(cls, entries: Any, basis: Array | None = None, core: Array | None = None) -> "Factored":
        """From one of SciPy's sparse arrays."""
        found = entries.tocoo()
        return cls(found.shape, found.data, (found.row, found.col), basis, core)

    @cached_property
    def _entries(self) -> Any:
        return sparse.csr_array((self.values, self.places), shape=self.shape)

    @property
    def T(self) -> "Factored":
        core = None if self.core is None else self.core.T
        return replace(self, shape=self.shape[::-1], places=self.places[::-1], core=core)

    def diagonal(self) -> Array:
        if self.basis is None:
            return self._entries.diagonal()
        return self._entries.diagonal() + np.einsum("ij,ij->i", self.basis @ self.core, self.basis)

    def carried(self, jacobian: "Factored") -> "Factored":
        """``jacobian @ self @ jacobian.T``, for a ``jacobian`` that is only sparse."""
        entries = jacobian._entries @ self._entries @ jacobian._entries.T
        return Factored.of(entries, jacobian @ self.basis, self.core)

    def correlate(self, normals: Array) -> Array:
        """Give rows of standard normal draws this covariance, whose sparse part is diagonal."""
        assert self.basis is not None
        diagonal = self._entries.diagonal()
        bare = np.flatnonzero(diagonal <= 0)
        scale = np.sqrt(np.where(diagonal > 0, diagonal, np.maximum(self.diagonal(), 1e-300)))
        # On that scale it is the identity, but for a part of low rank.
        units = np.zeros((len(self), len(bare)))
        units[bare, np.arange(len(bare))] = 1.0
        axes, triangle = np.linalg.qr(np.hstack([self.basis / scale[:, None], units]))
        change = triangle @ linalg.block_diag(self.core, -np.eye(len(bare))) @ triangle.T
        sizes, turn = np.linalg.eigh(change)
        stretch = (turn * (np.sqrt(np.maximum(1 + sizes, 0.0)) - 1)) @ turn.T
        return (normals + normals @ axes @ stretch @ axes.T) * scale

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        chosen = np.arange(len(self))[rows]
        if rest and not isinstance(rest[0], slice):
            return np.asarray(self)[key]
        self._require(chosen.size)
        found = self._entries[chosen.ravel()].toarray()
        if self.basis is not None:
            left = self.basis[chosen.ravel()] @ self.core
            for start in range(0, len(found), 256):  # with no second array of its size
                found[start : start + 256] += left[start : start + 256] @ self.basis.T
        return found.reshape(*chosen.shape, self.shape[1])[(..., *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[:].astype(dtype, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and len(inputs) == 2:
            left, right = inputs
            both = isinstance(left, Factored) and isinstance(right, Factored)
            if ufunc is np.matmul and not both:
                if left is self:
                    return self._times(right)
                rows = right.T._times(left.reshape(-1, len(self)).T).T
                return rows.reshape(*left.shape[:-1], self.shape[1])
            if ufunc in _SUMS and both and left.basis is right.basis is not None:
                combine = _SUMS[ufunc]
                entries = combine(left._entries, right._entries)
                return Factored.of(entries, left.basis, combine(left.core, right.core))
        self._require(3 * len(self))
        arrays = [np.asarray(item) if isinstance(item, Factored) else item for item in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def _times(self, columns: Array) -> Array:
        found = self._entries @ columns
        if self.basis is not None:
            found += self.basis @ (self.core @ (self.basis.T @ columns))
        return found

    def _require(self, n_rows: int) -> None:
        what = f"Work on a whole matrix of {self.shape[0]:,} by {self.shape[1]:,} coefficients"
        require_memory(n_rows * self.shape[1], what, "Use fewer columns")


def carried_variances(jacobian: Any, covariance: Any) -> Array:
    """The diagonal of ``jacobian @ covariance @ jacobian.T``; either may be `Factored`."""
    if isinstance(jacobian, Factored) and isinstance(covariance, Factored):
        return covariance.carried(jacobian).diagonal()
    return ((jacobian @ covariance) * jacobian).sum(axis=1)
