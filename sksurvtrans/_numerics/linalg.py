"""Small linear algebra: cross-products, inverses, rank and recurrences."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from .._base.config import require_memory
from .._base.typing import Array
from .cumulative import FEWEST, head_sums

CACHE_FLOATS = 2**16
"""The size of a block of work that stays in the processor's cache."""
_NARROW = 30


def blocks(length: int, width: int, budget: int = CACHE_FLOATS) -> Iterator[slice]:
    """Cut ``range(length)`` so that a piece, ``width`` floats an item, fits the budget."""
    step = max(1, budget // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def run_of(places: Array) -> Array | slice:
    """The same places, as a slice if they follow one another."""
    in_order = len(places) and (places[1:] - places[:-1] == 1).all()
    return slice(places[0], places[-1] + 1) if in_order else places


def scale_rows(values: Array, factor: Array) -> Array:
    """Multiply each row of a vector or a matrix by its factor."""
    return (values.T * factor).T


def gram(columns: Array, weight: Array) -> Array:
    """``columns' diag(weight) columns`` for non-negative weights, without a full-size copy."""
    n, p = columns.shape
    if p > 1000:
        require_memory(6 * p * p, f"The information of {p:,} coefficients", "Use fewer columns")
    weight = np.maximum(weight, 0.0)
    if p <= _NARROW:  # BLAS has a quicker way for small products, but not for symmetric ones
        total = cross_products(columns, weight, columns)
        return (total + total.T) / 2
    root, total = np.sqrt(weight), np.zeros((p, p))
    for rows in blocks(n, min(p, 64)):
        block = columns[rows].T * root[rows]
        total += block @ block.T
    return total


def cross_products(left: Array, weight: Array, right: Array) -> Array:
    """``left' diag(weight) right``, in pieces that stay in the cache."""
    step = max(CACHE_FLOATS // (left.shape[1] + right.shape[1] + 1), 256)
    total: Array = (left[:step].T * weight[:step]) @ right[:step]
    for start in range(step, len(weight), step):
        rows = slice(start, start + step)
        total += (left[rows].T * weight[rows]) @ right[rows]
    return total


def group_sums(values: Array, group: Array, n_groups: int = 0) -> Array:
    """Add up the rows of a vector or a matrix by integer group."""
    if values.ndim == 1:
        return np.bincount(group, values, n_groups)
    sums = np.empty((values.shape[1], max(n_groups, group.max(initial=-1) + 1)))
    for total, column in zip(sums, values.T, strict=True):
        total[:] = np.bincount(group, column, n_groups)
    return sums.T


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """Rescale a symmetric matrix to a diagonal of size 1. Returns it and the factors."""
    size = np.sqrt(np.abs(matrix.diagonal()))
    factor = 1 / np.where(size > 1e-150, size, 1.0)
    return matrix * factor * factor[:, None], factor


def invert(matrix: Array) -> Array | None:
    """The inverse of a symmetric matrix, or None unless it is clearly positive definite."""
    if not np.isfinite(matrix).all():
        return None
    scaled, factor = unit_diagonal(matrix)
    if 0 < len(matrix) <= _NARROW:
        root, failed = lapack.dpotrf(scaled)
        if not failed:
            root = lapack.dtrtri(root)[0]
            if (root**2).sum() < 1e12:  # the least eigenvalue is at least 1 over this trace
                root *= factor[:, None]
                return root @ root.T
    values, vectors = np.linalg.eigh(scaled)
    if len(values) and values[0] < 1e-13:
        return None
    vectors = vectors * factor[:, None]
    return (vectors / values) @ vectors.T


def pseudo_inverse(matrix: Array, tolerance: float = 1e-11) -> Array:
    """A generalised inverse of a semi-definite matrix that ignores the columns' units."""
    scaled, factor = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > tolerance
    vectors = vectors[:, kept] * factor[:, None]
    return (vectors / values[kept]) @ vectors.T


def absolute(matrix: Array) -> Array:
    """A symmetric matrix with the signs of its eigenvalues dropped, whatever the columns' units."""
    scaled, factor = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    vectors = vectors / factor[:, None]
    return (vectors * np.abs(values)) @ vectors.T


def square_root(covariance: Array) -> Array:
    """``R`` with ``R' R = covariance``, from the symmetric root of the correlations.

    That root is unique, so draws made with it depend on neither row order nor units.
    """
    correlation, factor = unit_diagonal(covariance)
    values, vectors = np.linalg.eigh(correlation)
    values[values < 1e-14 * len(values)] = 0.0  # the root of a rounding error is not small
    return (vectors * np.sqrt(values)) @ vectors.T / factor


def independent_columns(information: Array, floor: float) -> Array:
    """Mark the columns that keep more than ``floor`` of information given the earlier ones."""
    p = len(information)
    if p:
        factor, failed = lapack.dpotrf(information)
        if not failed and factor.diagonal().min() ** 2 > floor:
            return np.ones(p, dtype=bool)
    rest, kept = information.copy(), np.zeros(p, dtype=bool)
    for j in range(p):
        if rest[j, j] > floor:
            kept[j] = True
            rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
    return kept


def recurrence(carry: Array, source: Array, *, overwrite: bool = False) -> Array:
    """Solve ``x[k] = carry[k] * x[k - 1] + source[k]`` down the rows. ``carry[0]`` is unused."""
    if not source.size:
        return source.copy()
    restarts = np.flatnonzero(carry[1:] == 0) + 1
    # Long runs are cumulative sums, which are quicker than LAPACK's solver.
    if source.size >= FEWEST and 1000 * len(restarts) < len(carry):
        runs = [slice(*ends) for ends in pairwise([0, *restarts, len(carry)])]
        product = np.ones(len(carry))
        with np.errstate(all="ignore"):
            for run in runs:
                product[run][1:] = np.multiply.accumulate(carry[run][1:])
        if product.min() > 1e-100 and product.max() < 1e100:
            result = source if overwrite else np.array(source, dtype=float, order="F")
            for run in runs:
                _accumulate(result[run], product[run])
            return result
    band = np.ones((2, len(carry)), order="F")
    band[1, :-1] = -carry[1:]
    matrix = source.reshape(len(carry), -1)
    solution = lapack.dtbtrs(band, matrix, uplo="L", diag="U", overwrite_b=overwrite)[0]
    return solution.reshape(source.shape)


def adjoint(carry: Array, weights: Array) -> Array:
    """The transpose of `recurrence`: ``x[k] = carry[k + 1] * x[k + 1] + weights[k]``."""
    return recurrence(np.append(0.0, carry[:0:-1]), weights[::-1])[::-1]


def factor_tridiagonal(diagonal: Array, link: Array) -> tuple[Array, Array, int]:
    """The ``L D L'`` factors of the matrix with ``-link`` beside its diagonal, and whether they
    failed. The first is the diagonal of ``D``, and the second that below the diagonal of ``L``."""
    # LAPACK's wrapper wants an off-diagonal entry even for a single equation.
    return lapack.dpttrf(diagonal, -link[: len(diagonal) - 1] if len(diagonal) > 1 else np.zeros(1))


def tridiagonal_variances(pivots: Array, lower: Array) -> tuple[Array, Array]:
    """For normal variables whose precision has those factors: each one's variance, and the slope of
    its regression on the next."""
    slope = np.append(-lower[: len(pivots) - 1], 0.0)
    return recurrence(slope[::-1] ** 2, 1 / pivots[::-1])[::-1], slope


def _accumulate(values: Array, product: Array) -> None:
    """`recurrence` in place, given the running product of the carries."""
    columns, inverse = np.atleast_2d(values.T), 1 / product
    for block in blocks(len(columns), len(product)):
        totals = head_sums(columns[block], inverse, tiled=True)
        np.multiply(totals[..., 1 : len(product) + 1], product, out=columns[block])


def running_totals(values: Array, continues: Array, *, tiled: bool = False) -> Array:
    """Cumulative sums down the rows, starting afresh where ``continues`` is false."""
    if continues[1:].all():
        if tiled:
            return head_sums(values.T, tiled=True)[..., 1 : len(values) + 1].T
        return np.cumsum(values.T, axis=-1).T
    return recurrence(continues.astype(float), values)


def log_cumulative_sum(logs: Array, continues: Array) -> Array:
    """``log(cumsum(exp(logs)))`` of any range, starting afresh where ``continues`` is false."""
    top = logs.max()
    if top - logs.min() < 600:
        return np.log(running_totals(np.exp(logs - top), continues)) + top
    starts = np.flatnonzero(~continues[1:]) + 1
    if 100 * len(starts) < len(logs):
        return np.concatenate([np.logaddexp.accumulate(run) for run in np.split(logs, starts)])
    total, run, lag = logs.copy(), np.cumsum(~continues), 1
    while lag < np.diff(starts, prepend=0, append=len(logs)).max():
        earlier = np.where(run[lag:] == run[:-lag], total[:-lag], -np.inf)
        total[lag:] = np.logaddexp(total[lag:], earlier)
        lag *= 2
    return total
