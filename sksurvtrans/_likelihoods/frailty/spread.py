"""The covariance of the random effects given the coefficients, without a groups-by-groups matrix.

Their information is ``D - M' M``, where ``D`` is diagonal and ``M`` has each group's share of each
risk set. Those shares change slowly with time, so the risk sets are pooled into a few *bins*, and
Woodbury's identity leaves a matrix of bins by bins to invert. On small data each risk set is a bin.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ..._base.stored import stored
from ..._base.typing import Array
from ..._numerics.linalg import blocks, group_sums, scale_rows
from ..._risk_sets.sets import RiskSets
from ..baseline.knots import units_by_stratum
from ..partial.cox import PartialLikelihood

MOST_STRATA = 2000
# For each stratum, and then in all. The numbers trade accuracy for speed; see
# docs/methods/frailty.md for the error that pooling causes in a curve's standard error.
_FEWEST_BINS = 12
_ALL_BINS = 400
FINE_STRATA = _ALL_BINS // _FEWEST_BINS  # with more strata, each has fewer bins


@dataclass(frozen=True)
class Bins:
    """The pooling of risk sets into bins.

    For each term of the likelihood, ``place`` numbers its bin within the stratum and ``number``
    among all bins. ``opens`` has each stratum's first number, and then the total. A ``unit`` is the
    rows of one group in one stratum; ``owner`` and ``stratum`` give each unit's group and stratum.
    """

    place: Array
    number: Array
    opens: Array
    unit: Array
    owner: Array
    stratum: Array

    @classmethod
    def of(cls, sets: RiskSets, group: Array) -> "Bins":
        stratum = sets.event_time_stratum[sets.event_time_index if sets.efron else slice(None)]
        sizes = np.bincount(stratum, minlength=sets.stratum[-1] + 1)
        most = max(2**14 // len(stratum), min(_FEWEST_BINS, _ALL_BINS // len(sizes)), 1)
        size, count = sizes[stratum], np.minimum(sizes, most)
        # Shares change fastest at the end, where few rows are left. So bins are counted back from
        # the end, and grow linearly in size.
        back = np.cumsum(sizes)[stratum] - 1 - np.arange(len(stratum))
        spare = np.maximum(size - most, 1e-9) / most**2
        place = (2 * (back + 0.5) / (1 + np.sqrt(1 + 4 * spare * (back + 0.5)))).astype(int)
        number = np.unique((np.cumsum(count) - count)[stratum] + place, return_inverse=True)[1]
        opens = np.searchsorted(stratum[np.unique(number, True)[1]], np.arange(len(sizes) + 1))
        unit, unit_stratum = units_by_stratum(sets, group)
        owner = np.empty(len(unit_stratum), dtype=int)
        owner[unit] = group
        return cls(number - opens[stratum], number, opens, unit, owner, unit_stratum)

    def indicators(self, places: slice) -> Array:
        return np.equal.outer(np.arange(places.start, places.stop), self.place).T * 1.0

    @property
    def width(self) -> int:
        return int(self.place.max()) + 1


@stored("Spread")
@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance of the effects, ``diag(own) + loadings @ covariance @ loadings.T``.

    ``own`` is each effect's variance if the baseline were known, and ``covariance`` that of the
    bins' log hazards. ``loadings`` holds the three arrays of a sparse matrix.
    """

    own: Array
    loadings: tuple[Array, Array, Array]
    covariance: Array
    deaths: Array
    opens: Array
    log_determinant: float  # of the information, less that of its diagonal part

    @classmethod
    def independent(cls, variance: Array, n_strata: int) -> "Spread":
        """With no bins, for a baseline that is among the parameters."""
        loadings = np.zeros(0), np.zeros(0, dtype=int), np.zeros(len(variance) + 1, dtype=int)
        opens = np.zeros(n_strata + 1, dtype=int)
        return cls(variance, loadings, np.zeros((0, 0)), np.zeros(0), opens, 0.0)

    @classmethod
    def of(cls, given: PartialLikelihood, variance: Array, bins: Bins) -> "Spread":
        sets = given.risk_sets
        by_unit = np.empty((len(bins.owner), bins.width))
        for places in blocks(bins.width, len(sets)):
            exposure = scale_rows(given.exposure(bins.indicators(places)), sets.weight)
            by_unit[:, places] = group_sums(exposure, bins.unit)
        unit, place = np.nonzero(np.arange(bins.width) < np.diff(bins.opens)[bins.stratum, None])
        cells = bins.owner[unit], bins.opens[bins.stratum[unit]] + place
        expected = sparse.csr_array((by_unit[unit, place], cells), (len(variance), bins.opens[-1]))
        loadings = sparse.csr_array(expected.multiply(variance[:, None]))
        deaths = np.bincount(bins.number, sets.term_weight)
        factor = linalg.cho_factor(np.diag(deaths) - (expected.T @ loadings).toarray())
        return cls(
            variance,
            (loadings.data, loadings.indices, loadings.indptr),
            linalg.cho_solve(factor, np.eye(len(deaths))),
            deaths,
            bins.opens,
            float(np.log(factor[0].diagonal() ** 2 / deaths).sum()),
        )

    @cached_property
    def through_baseline(self) -> Array:
        """What the baseline's error adds to each effect's variance."""
        result = np.empty(len(self.own))
        for part in blocks(len(result), len(self.deaths) + 1, 2**20):
            rows = self._matrix[part]
            result[part] = ((rows @ self.covariance) * rows.toarray()).sum(axis=1)
        return result

    def within(self, stratum: int, groups: Array) -> tuple[Array, Array]:
        """Two covariances of the mean error of the effects at risk in each of a stratum's bins.

        The first is among those means. The second is with the error of each given group's effect.
        """
        bins = slice(*self.opens[stratum : stratum + 2])
        means = self.covariance[bins, bins] - np.diag(1 / self.deaths[bins])
        return means, self._matrix[groups] @ self.covariance[:, bins]

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self.loadings, (len(self.own), len(self.deaths)))


@stored("Errors")
@dataclass(frozen=True, eq=False)
class Errors:
    """How the random effects' errors depend on the rest of the fit.

    ``moves`` has the effects' derivatives in the parameters and, in its last column, in the
    variance. ``along`` has the parameters' derivatives in the variance. ``gradient`` has the
    baseline's derivatives along each column of ``moves``, and then in the effects' mean error in
    each bin of the stratum; see `Spread`. It has a row for each event time, or one for all.

    The parameters' covariance takes the variance as known, unless it ``includes_variance``.
    """

    spread: Spread
    moves: Array
    gradient: Array
    along: Array
    includes_variance: bool = False
