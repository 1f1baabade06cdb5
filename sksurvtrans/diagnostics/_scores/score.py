"""A score test that holds its level far in the tail, where a few rows carry the information."""

from typing import NamedTuple

import numpy as np

from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._likelihoods.partial.score_test import AddedColumns, blended, chi_squared


class Score(NamedTuple):
    """An efficient score, and its covariance: by the model, from the events, and by cluster."""

    value: Array
    size: Array
    expected: Array
    observed: Array
    robust: Array | None

    @classmethod
    def of(cls, fit: Fitted, columns: Array) -> "Score":
        """For columns added to a partial likelihood."""
        added = AddedColumns(fit.nuisance, columns)
        robust = None if fit.units is None else added.cluster_covariance(fit.units)
        return cls(added.score, added.size, added.information, added.event_covariance(), robust)

    def part(self, chosen: Array) -> "Score":
        """For some of the columns."""
        block = np.ix_(chosen, chosen)
        robust = None if self.robust is None else self.robust[block]
        covariances = self.expected[block], self.observed[block], robust
        return Score(self.value[chosen], self.size[chosen], *covariances)

    def split(self, widths: list[int]) -> list["Score"]:
        """For consecutive groups of the columns."""
        groups = np.split(np.arange(len(self.value)), np.cumsum(widths)[:-1])
        return [self.part(group) for group in groups]

    def test(self, inflation: float) -> tuple[float, int, float]:
        """Chi-squared, its degrees of freedom and the p-value.

        A robust variance is too small where the telling rows have no event, so it can only lower
        the statistic.
        """
        blend = blended(self.expected, self.observed) * inflation
        covariances = [blend] if self.robust is None else [blend, self.robust]
        return min(chi_squared(self.value, self.expected, self.size, own) for own in covariances)
