"""The penalised partial likelihood of a shared frailty, maximised over the random effects.

With an effect ``b[g]`` for each group, it is (Therneau, Grambsch and Pankratz, 2003)

    log partial likelihood(eta + b[group]) - penalty(b)

The information in ``b`` is a diagonal matrix less the cross-products of the groups' shares of the
risk sets. It is never formed: a product with it takes two passes over the rows, and conjugate
gradients need few such products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.typing import Array
from ..._numerics.linalg import blocks, group_sums, pseudo_inverse, scale_rows
from ..._numerics.newton import Solution, maximize
from ..._risk_sets.sets import RiskSets
from ..baseline.steps import breslow_baseline
from ..partial.cox import PartialLikelihood
from .distributions import CurveDistribution, FrailtyDistribution, Gamma
from .spread import Bins, Errors, Spread

_MOST_PRODUCTS = 300


@dataclass(frozen=True)
class FrailtyGroups:
    """Some risk sets, and each sorted row's ``group``."""

    sets: RiskSets
    group: Array

    @cached_property
    def deaths(self) -> Array:
        return np.bincount(self.group, self.sets.observed)

    @cached_property
    def bins(self) -> Bins:
        return Bins.of(self.sets, self.group)

    def sharing(
        self, distribution: FrailtyDistribution, start: Array, tol: float = 1e-11
    ) -> RiskSets:
        """The risk sets on which a likelihood has this frailty."""
        return self.sets.sharing_by(Sharing(self, distribution, start, tol))


@dataclass
class Sharing:
    """A frailty on some groups. A search for its effects begins at ``start``."""

    groups: FrailtyGroups
    distribution: FrailtyDistribution
    start: Array
    tol: float

    def profiled(self, at: Callable[[RiskSets, Array], PartialLikelihood], eta: Array) -> Any:
        """Maximise over the effects, given the log risks ``eta`` without them.

        ``at`` builds the partial likelihood of any log risks.
        """
        sets, group = self.groups.sets, self.groups.group
        found = maximize(
            lambda effects: RandomEffects(self, at(sets, eta + effects.take(group)), effects),
            self.start,
            scale=sets.total_deaths,
            tol=self.tol,
            max_step=np.full(len(self.start), 5.0),
        )
        return ProfiledLikelihood(found.point, found.converged)


class RandomEffects:
    """The penalised likelihood at one value of the random effects.

    ``given`` is the partial likelihood with those effects as offsets. ``pull`` and ``precision``
    are the first and second derivatives of the penalty.
    """

    def __init__(self, sharing: Sharing, given: PartialLikelihood, values: Array) -> None:
        self.sharing, self.given, self.values = sharing, given, values
        self.group = sharing.groups.group
        self.penalty, self.pull, self.precision = sharing.distribution.penalty(values)
        self.value = given.value - self.penalty
        self._response: tuple[Any, Array, Array] | None = None

    def by_row(self, values: Array) -> Array:
        return values.T.take(self.group, axis=-1).T

    def by_group(self, values: Array) -> Array:
        """Weighted sums of per-row values over each group."""
        weighted = scale_rows(values, self.given.risk_sets.weight)
        return group_sums(weighted, self.group, len(self.values))

    @cached_property
    def expected(self) -> Array:
        """Each group's expected number of events."""
        return self.by_group(self.given.expected)

    @cached_property
    def gradient(self) -> Array:
        return self.by_group(self.given.martingale) - self.pull

    def information(self, gradient: Array) -> Array:
        """Newton's step for this gradient, solved more accurately as the maximum nears."""
        size = gradient @ self._rough_solve(gradient) / self.given.risk_sets.total_deaths
        accuracy = max(np.sqrt(size), 0.1 * self.sharing.tol / np.sqrt(size or 1.0))
        return self.solve(gradient, min(accuracy, 0.1))

    def coupling(self, columns: Any, means: Array, by_term: Array | None = None) -> Array:
        """The information between the effects and the coefficients of some columns.

        ``by_term`` multiplies the columns by a function of time, given for each term of the
        likelihood.
        """
        means = means if by_term is None else scale_rows(means, by_term)
        return self.by_group(self.given.exposed(columns, by_term) - self.given.exposure(means))

    def response(self, columns: Any, means: Array | None = None) -> tuple[Array, Array]:
        """The `coupling` with columns, and the effects' derivative in their coefficients."""
        if (known := self._response) is None or known[0] is not columns:
            coupling = self.coupling(columns, self.given.means(columns) if means is None else means)
            known = self._response = columns, coupling, -self.solve(coupling)
        return known[1:]

    def solve(self, right: Array, accuracy: float | None = None) -> Array:
        """The inverse of the information times a vector or a matrix."""
        accuracy = accuracy or min(1e3 * self.sharing.tol, 0.01)
        matrix = right.reshape(len(right), -1)
        result = np.empty(matrix.shape, order="F")
        for part in blocks(matrix.shape[1], len(self.group)):
            result[:, part] = self._conjugate(np.array(matrix[:, part], order="F"), accuracy)
        return result.reshape(right.shape)

    @cached_property
    def integration(self) -> float:
        """The marginal log-likelihood less the penalised one: exact for a gamma frailty, and
        Laplace's approximation for a Gaussian one."""
        distribution = self.sharing.distribution
        if isinstance(distribution, Gamma):
            return distribution.integration(self.sharing.groups.deaths)[0]
        diagonal = np.log1p(distribution.variance * self.expected).sum()
        return -float(diagonal + self._spread.log_determinant) / 2

    @property
    def population(self) -> CurveDistribution:
        return self.sharing.distribution.population(self.expected)

    def variance_slope(self, found: Solution[Any]) -> float:
        """The derivative in the variance of the profile likelihood, at the maximum ``found``.

        For a Gaussian frailty it is of the restricted likelihood (REML), which is Laplace's
        approximation to the integral over both the effects and the coefficients. The information
        is held fixed in the derivative.
        """
        distribution, variance = self.sharing.distribution, self.sharing.distribution.variance
        if isinstance(distribution, Gamma):
            return self.penalty / variance + distribution.integration(self.sharing.groups.deaths)[1]
        point, free = found.point, found.free
        response = self.response(point.jacobian)[1][:, free]
        information = (point.expected_information + point.penalty_information)[np.ix_(free, free)]
        added = self.through_baseline(found)
        added += np.sum((response @ pseudo_inverse(information)) * response)
        learnt = np.sum(self.expected / self.diagonal)
        return self.penalty / variance + float(added / variance - learnt) / (2 * variance)

    def through_baseline(self, found: Solution[Any]) -> float:
        """What the baseline's error adds to the sum of the effects' variances."""
        return float(self._spread.through_baseline.sum())

    def errors(self, found: Solution[Any], bread: Array) -> Errors:
        """At the maximum ``found``, whose inverse information is ``bread``."""
        bins, response = self.sharing.groups.bins, self.response(found.point.jacobian)[1]
        score_slope = self.pull / self.sharing.distribution.variance  # in the variance
        moves = np.column_stack([response, self.solve(score_slope)])
        means = [self.given.means(self.by_row(moves)), bins.indicators(slice(0, bins.width))]
        gradient = breslow_baseline(self.given, np.hstack(means)).gradient
        return Errors(self._spread, moves, gradient, bread @ (score_slope @ response))

    @cached_property
    def _spread(self) -> Spread:
        return Spread.of(self.given, 1 / self.diagonal, self.sharing.groups.bins)

    def _conjugate(self, rest: Array, accuracy: float) -> Array:
        """Preconditioned conjugate gradients, for each column of ``rest``, which is overwritten."""
        found, direction = np.zeros_like(rest), self._rough_solve(rest)
        size = (rest * direction).sum(axis=0)
        enough = accuracy**2 * size
        for _ in range(_MOST_PRODUCTS):
            if not (size > enough).any():
                break
            product = scale_rows(direction, self.diagonal)
            product -= self.by_group(self.given.exposure(self.given.means(self.by_row(direction))))
            length = (size > enough) * size / np.maximum((direction * product).sum(axis=0), 1e-300)
            found += length * direction
            rest -= length * product
            fresh, before = self._rough_solve(rest), np.maximum(size, 1e-300)
            size = (rest * fresh).sum(axis=0)
            direction = fresh + size / before * direction
        return found

    @cached_property
    def diagonal(self) -> Array:
        """The information if the baseline were known."""
        return self.expected + self.precision

    def _rough_solve(self, right: Array) -> Array:
        """The preconditioner: the inverse of the diagonal, corrected for a common shift.

        The baseline absorbs a shift of all the effects, so only the penalty has information on it.
        """
        common = 1 / self.precision.sum() - 1 / self.diagonal.sum()
        return scale_rows(right, 1 / self.diagonal) + common * right.sum(axis=0)


def fitted_effects(likelihood: Any) -> RandomEffects | None:
    return likelihood.effects if isinstance(likelihood, ProfiledLikelihood) else None


class ProfiledLikelihood:
    """A `PartialLikelihood` whose value and information have the random effects profiled out.

    Every other attribute is that of the likelihood with the fitted effects as offsets.
    """

    def __init__(self, effects: RandomEffects, converged: bool) -> None:
        self.effects, self.value = effects, effects.value if converged else -np.inf

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "effects").given, name)

    def score(self, columns: Any) -> Array:
        self.effects.sharing.start = self.effects.values  # a solver has accepted this point
        return self.effects.given.score(columns)

    def information(self, columns: Any, means: Array | None = None) -> Array:
        coupling, response = self.effects.response(columns, means)
        lost = coupling.T @ response
        return self.effects.given.information(columns, means) + (lost + lost.T) / 2
