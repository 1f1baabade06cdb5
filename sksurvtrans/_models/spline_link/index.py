"""The fitted index, and the knots of the link along it."""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from .basis import LinkBasis
from .predictor import FixedKnots


@dataclass(frozen=True)
class Index:
    """The fitted index on the working scale, where it has mean 0 and variance 1.

    The first column of ``frame`` gives it from the standardised active columns, and the others
    give the uncorrelated directions in which it can turn. The index that users see is
    ``mean + unit * working``; ``unit`` may be negative.
    """

    frame: Array
    knots: Array  # as shares of the range from low to high
    low: float
    high: float
    mean: float
    unit: float

    def predictor(self, columns: Array) -> FixedKnots:
        turned = self.frame.T @ columns.T
        return FixedKnots(turned[0], turned[1:], LinkBasis.on(self.knots), self.low, self.high)

    def link_functions(self, index: Array) -> Array:
        """The basis, 0 at the mean index, at values of the users' index: a row per function."""
        above = np.append((index - self.mean) / self.unit, 0.0) - self.low
        functions = LinkBasis.on(self.knots).functions(above / (self.high - self.low))
        return functions[:, :-1] - functions[:, -1:]
