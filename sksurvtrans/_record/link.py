"""Links: from the sum of the terms to the log risk. The base class is the identity."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Design
from .._likelihoods.estimate import Estimate
from .._likelihoods.features import Offering
from .._numerics.factored import Factored
from ..terms._additive import Additive
from ..terms._predictor import Predictor
from ..terms._sum import TermSum


@stored("Link")
@dataclass(frozen=True, eq=False)
class Link(Offering):
    """The identity link, for which the fitted ``theta`` is just the parameters of the terms."""

    identity: ClassVar[bool] = True
    by_term: ClassVar[bool] = True  # whether the first reported parameters are the sum's
    unit = 1.0  # the reported coefficients, over those of the sum

    def predictor(self, terms: TermSum, design: Design) -> Predictor:
        return terms.bind(design)

    def inner(self, terms: TermSum, theta: Array) -> Array:
        """The sum's parameters."""
        return theta

    def exponents(self, terms: TermSum) -> Array:
        """The places of the sum's exponents in ``theta``."""
        return terms.active.sum() + np.arange(terms.free.sum())

    def tested(self, terms: TermSum, estimate: Estimate) -> tuple[Array, Any]:
        """A quantity for each working coefficient that is 0 under no effect, and its gradient."""
        p = terms.active.sum()
        if isinstance(estimate.covariance, Factored):
            return estimate.theta[:p], Factored.of(sparse.eye_array(p, len(estimate.theta)))
        return estimate.theta[:p], np.eye(p, len(estimate.theta))

    def slope(self, terms: TermSum, additive: Additive, theta: Array) -> Array | None:
        """The derivative of the log risk in the working sum; None for 1."""
        return None

    def index(self, terms: TermSum, design: Design, theta: Array) -> Array | None:
        """What users see as the link's argument, if it is not the log risk."""
        return None

    @property
    def n_knots(self) -> int:
        return 0

    def irregular(self, terms: TermSum, design: Design, theta: Array) -> Array | None:
        """Rows whose Jacobian is too large to be of use in a check."""
        return None

    def biased_fits(self, theta: Array) -> tuple[list[tuple["Link", Array, Array]], float]:
        """For `Record.biased_fits`: each link with its parameters and its shift of the baseline."""
        return [], 1.0

    def summary_columns(
        self, terms: TermSum, estimate: Estimate, confidence_level: float
    ) -> dict[str, Array]:
        """What replaces the Wald table's entries for the active coefficients."""
        return {}
