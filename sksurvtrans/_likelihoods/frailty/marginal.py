"""A parametric likelihood of proportional hazards, with a shared frailty integrated out.

A group has ``D`` events, and the cumulative hazard ``A`` if its frailty ``u`` is 1. Its likelihood
depends on ``u`` only through ``u**D exp(-u A)``, so each group needs one integral (Klein, 1992;
Duchateau and Janssen, 2008). The log of that integral has the derivatives ``-E(u)`` and ``Var(u)``
in ``A``, under the posterior of ``u``. So the score is the ordinary one with the offsets
``log E(u)``, and the information is the ordinary one less ``Var(u) A' A'^T`` for each group.
"""

from typing import Any

import numpy as np

from ..._base.caching import cached_property
from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.linalg import gram, group_sums, pseudo_inverse, scale_rows
from ..._numerics.newton import Solution
from ...terms._predictor import Prediction
from ..parametric.baseline import SmoothBaseline
from ..parametric.ends import ParametricData
from ..parametric.point import ParametricPoint
from ..parametric.shapes import LogTimeSpline
from .distributions import CurveDistribution
from .spread import Errors, Spread


class MarginalPoint(ParametricPoint):
    """The rows' residuals have the groups' effects as offsets.

    It answers a frailty's search as `RandomEffects` does under a partial likelihood. By group,
    ``values`` are the effects, ``diagonal`` their precisions and ``expected`` the expected events.
    """

    integration = 0.0  # its log-likelihood is already the marginal one

    def __init__(
        self,
        data: ParametricData,
        baseline: SmoothBaseline,
        distribution: Any,
        prediction: Prediction,
        theta: Array,
    ) -> None:
        model = data, baseline, distribution, prediction, theta
        sharing, plain = data.risk_sets.sharing, ParametricPoint(*model)
        self._groups, self._frailty = sharing.groups, sharing.distribution
        hazard = np.bincount(self._groups.group, data.weight * plain.row_hazard)
        hazard = np.clip(np.nan_to_num(hazard), 1e-100, 1e100)  # which only a trial step passes
        self._posterior = self._frailty.posterior(self._groups.deaths, hazard)
        self.values, self.diagonal = self._posterior.effects, self._posterior.precision
        self.expected = hazard * np.exp(self.values)
        super().__init__(*model, offset=self.values[self._groups.group])
        self.log_likelihood += self._posterior.integration

    @cached_property
    def expected_information(self) -> Array:
        return self._derivatives.information - gram(self._coupling, 1 / self.diagonal)

    def score_parts(self) -> Array:
        return self._with_effects(self.residuals().scores, self._coupling)

    def added_to_baseline(self, added: LogTimeSpline) -> tuple[Array, Array, Array, Array]:
        score, own, shared, scores = super().added_to_baseline(added)
        coupling = np.zeros((len(self.values), len(score)))
        for slopes in self._slopes():
            coupling += self._by_group(slopes, added.basis(slopes.at.ends.log_time))
        own -= gram(coupling, 1 / self.diagonal)
        shared += coupling.T @ self._response
        return score, own, shared, self._with_effects(scores, coupling)

    @property
    def population(self) -> CurveDistribution:
        return self._frailty.population()

    def variance_slope(self, found: Solution[Any]) -> float:
        return self._posterior.variance_slope

    def through_baseline(self, found: Solution[Any]) -> float:
        own = found.free & (np.arange(len(self.theta)) >= self.jacobian.shape[1])
        response = self._response[:, own]
        covariance = pseudo_inverse(self.information[np.ix_(own, own)])
        return float(np.sum((response @ covariance) * response))

    def errors(self, found: Solution[Any], bread: Array) -> Errors:
        """Given the parameters, the effects are independent and do not move the baseline."""
        spread = Spread.independent(1 / self.diagonal, len(self._baseline.coef))
        moves = np.column_stack([self._response, self._posterior.in_variance])
        along = -bread @ (self._posterior.in_variance @ self._coupling)
        return Errors(spread, moves, np.zeros((1, moves.shape[1])), along, includes_variance=True)

    @cached_property
    def _coupling(self) -> Array:
        """The derivatives of each group's expected events in the parameters, given its effect."""
        size = len(self.values), self._size
        require_memory(3 * size[0] * size[1], "This frailty", "Use fewer strata or terms")
        result = np.zeros(size)
        for slopes in self._slopes():
            for place, columns in slopes.parts:
                result[:, place] += self._by_group(slopes, columns)
        return result

    @property
    def _response(self) -> Array:
        """The derivatives of the effects in the parameters."""
        return -scale_rows(self._coupling, 1 / self.diagonal)

    def _by_group(self, slopes: Any, columns: Array) -> Array:
        group = self._groups.group[slopes.at.ends.rows]
        return group_sums(scale_rows(columns, slopes.second), group, len(self.values))

    def _with_effects(self, scores: Array, coupling: Array) -> Array:
        """The rows' scores when the effects follow the parameters, and then the prior's part."""
        response = -scale_rows(coupling, 1 / self.diagonal)
        rows = scores + scale_rows(response[self._groups.group], self.slope)
        prior_precision = np.maximum(self.diagonal - self.expected, 0.0)
        return np.vstack([rows, scale_rows(response, np.sqrt(prior_precision))])
