"""Choosing the link's smoothing parameter by marginal likelihood.

The penalty is read as a normal prior on the spline coefficients, which are integrated out by
Laplace's method.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._fit.marginal_likelihood import Priors, Quadratic
from ..._likelihoods.partial.likelihoods import PartialPoint
from ..._numerics.linalg import pseudo_inverse, square_root
from .basis import LinkBasis
from .local_maxima import distinct_maxima, led_by
from .search import Candidate, Surface

AUTO_KNOTS = 10
_PILOT = 1e-5  # the smoothing of the search over directions, for each event
_MOST_ROUNDS = 12
_MOST_TUNED = 2


@dataclass(frozen=True)
class LinkExpansion:
    """The quadratic expansion of a log-likelihood, in coordinates that make the penalty diagonal.

    ``rotation`` takes those to the parameters, of which the link's are last. The log smoothing
    parameter is ``log(smoothing / unit)``.
    """

    quadratic: Quadratic
    rotation: Array
    unit: float

    @classmethod
    def of(
        cls, information: Array, target: Array, basis: LinkBasis, n_events: float
    ) -> "LinkExpansion":
        m, (shapes, penalties) = len(target) - basis.size, basis.shapes()
        block = np.repeat([-1, 0], [m + 1, basis.size - 1])
        priors = Priors.scaled(block, np.pad(penalties, (m, 0)), n_events)
        rotation = linalg.block_diag(np.eye(m), shapes)
        information = rotation.T @ information @ rotation + 1e-9 * np.eye(len(target))
        quadratic = Quadratic(information, target @ rotation, priors)
        return cls(quadratic, rotation, n_events / penalties[1])

    @classmethod
    def at(
        cls, point: PartialPoint, surface: Surface, fitted: Candidate, inflation: float
    ) -> "LinkExpansion":
        m = len(fitted.direction) - 1
        # Weak priors keep the information invertible. An angle that is uniform on the sphere has a
        # variance of about 1 / m, and an exponent that is uniform on its default range about 1.
        known = np.repeat([m, 1.0, 0.0], [m, len(fitted.exponents), fitted.basis.size])
        information = point.expected_information / inflation + np.diag(known)
        target = point.score / inflation + information @ point.theta
        return cls.of(information, target, fitted.basis, surface.risk_sets.total_deaths / inflation)

    def best(self, smoothing: float) -> float:
        """The smoothing of highest marginal likelihood, searched for from this one."""
        return float(self.unit * np.exp(self.quadratic.best(self._log_smoothing(smoothing))[0]))

    def posterior(self, smoothing: float) -> tuple[Array, Array]:
        """The parameters' mean, and ``R`` with ``R @ R.T`` their covariance."""
        covariance = pseudo_inverse(self._penalised(smoothing), 1e-14)
        root = square_root(covariance)
        return self.rotation @ covariance @ self.quadratic.target, self.rotation @ root.T

    def evidence(self, smoothing: float) -> float:
        """The log marginal likelihood, less that of the linear link."""
        target = self.quadratic.target
        spline, linear = (
            target @ np.linalg.solve(self._penalised(value), target) / 2 + self.occam_factor(value)
            for value in (smoothing, np.inf)
        )
        return float(spline - linear)

    def degrees_of_freedom(self, smoothing: float) -> float:
        return np.linalg.solve(self._penalised(smoothing), self.quadratic.information).trace()

    def occam_factor(self, smoothing: float) -> float:
        """What turns a penalised maximum into a log marginal likelihood, by Laplace's method."""
        precision = self.quadratic.priors.precision(self._log_smoothing(smoothing))
        posterior = np.linalg.slogdet(self._penalised(smoothing))[1]
        return float(np.log(precision[precision > 0]).sum() - posterior) / 2

    def smoothing_correction(self, smoothing: float) -> Array:
        rotated, _ = self.quadratic.smoothing_correction(self._log_smoothing(smoothing))
        return self.rotation @ rotated @ self.rotation.T

    def _log_smoothing(self, smoothing: float) -> Array:
        return np.clip(np.log(smoothing / self.unit), *self.quadratic.priors.bounds)

    def _penalised(self, smoothing: float) -> Array:
        precision = self.quadratic.priors.precision(self._log_smoothing(smoothing))
        return self.quadratic.information + np.diag(precision)


@dataclass(frozen=True)
class Tuned:
    """A local maximum, the ``surface`` with its best smoothing, and its log marginal likelihood."""

    surface: Surface
    maximum: Candidate
    evidence: float


def tune(surface: Surface, maximum: Candidate, inflation: float, *, exact: bool = False) -> Tuned:
    """Choose the smoothing and maximise under it, in turn, until the degrees of freedom settle."""
    for n_rounds in range(_MOST_ROUNDS + 1):
        expansion = LinkExpansion.at(surface.evaluate(maximum), surface, maximum, inflation)
        old = surface.smoothing / inflation
        new = expansion.best(old)
        moved = abs(expansion.degrees_of_freedom(new) - expansion.degrees_of_freedom(old))
        if n_rounds == _MOST_ROUNDS or (n_rounds and moved < (0.01 if exact else 0.1)):
            break
        # Late rounds go part of the way, to damp any oscillation.
        new = old * (new / old) ** (1 / max(n_rounds - 4, 1))
        surface = replace(surface, smoothing=new * inflation)
        maximum = surface.polish(maximum) if exact else surface.ascend(maximum)
    return Tuned(surface, maximum, expansion.occam_factor(old) - maximum.rank / inflation)


def pilot(surface: Surface) -> Surface:
    """The surface with the light penalty under which the starts are tried."""
    return replace(surface, smoothing=_PILOT * surface.risk_sets.total_deaths)


def best_evidence(
    surface: Surface, linear_fit: Candidate, maxima: list[Candidate], inflation: float
) -> tuple[Surface, list[Candidate]]:
    """Choose the local maximum with the highest marginal likelihood.

    The candidates are the best few maxima, and a nearly linear link along Cox's direction. The
    ``value`` of each loser is set below the winner's by the gap in their log marginal likelihoods.
    """
    stiff = replace(surface, smoothing=surface.risk_sets.total_deaths)
    start = stiff.settle(
        linear_fit.direction, linear_fit.exponents, len(maxima[0].basis.knots), None, 1e-4
    )
    tuned = [tune(stiff, replace(start, n_starts=0), inflation)]
    tuned += [
        tune(surface, maximum, inflation)
        for maximum in maxima[:_MOST_TUNED]
        if maximum.value > -np.inf
    ]
    best = max(tuned, key=lambda found: found.evidence)
    final = tune(best.surface, best.maximum, inflation, exact=True)
    others = [
        replace(
            found.maximum, value=final.maximum.value - inflation * (best.evidence - found.evidence)
        )
        for found in tuned
        if found is not best
    ]
    return final.surface, led_by(final.maximum, distinct_maxima([final.maximum, *others]))
