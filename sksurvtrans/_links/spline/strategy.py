"""From a Cox fit to the chosen link: the starts, and the number of knots."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.typing import Array, Robust
from ..._data.sample import Sample
from ..._fit.conclusion import effective_parameters
from ..._fit.sandwich import sandwich
from ..._likelihoods.jackknife import Residuals
from ..._numerics.linalg import pseudo_inverse
from ..._risk_sets.sets import RiskSets
from ...terms._additive import Additive
from ...terms._predictor import linear_predictor
from .basis import rescaled
from .local_maxima import explore_all, polish_best
from .marginal import AUTO_KNOTS, best_evidence, pilot
from .search import HANDICAP, Candidate, Surface, whitening

KNOT_CHOICES = range(3, 11)
_FIRST_KNOTS = 4
_PATIENCE = 3
# What BIC must gain for each free parameter of the index before a spline replaces the linear link.
# It was chosen on simulated data; see docs/evidence/accuracy.md.
_PRICE_OF_ANGLE = 2.0


class Found(NamedTuple):
    """The Cox fit as a candidate, and the maxima of a ``surface``, best first."""

    surface: Surface
    linear_fit: Candidate
    maxima: list[Candidate]

    @property
    def likelihood_ratio(self) -> float:
        return 2 * max(float(self.maxima[0].log_likelihood - self.linear_fit.log_likelihood), 0.0)

    def wald(self, robust: tuple[Sample, Robust] | None = None) -> tuple[float, float | None]:
        """The Wald statistic for a linear link; if ``robust``, by a sandwich and with a p-value.

        A linear link has equal spline coefficients. The test avoids inverting the whole
        information, which is singular for a degenerate link.
        """
        best = self.maxima[0]
        point, contrasts = self.surface.evaluate(best), best.coef[1:] - best.coef[0]
        if not np.isfinite(point.value):
            return np.nan, None
        # Reparametrise the link as a common slope and the contrasts with it.
        shear = np.eye(len(point.theta))[:, self.surface.free(best)]
        m = shear.shape[1] - len(contrasts)
        shear[-len(contrasts) :, m - 1] = 1.0
        information = shear.T @ (point.expected_information + point.penalty_information) @ shear
        efficient = np.vstack(
            [-pseudo_inverse(information[:m, :m]) @ information[:m, m:], np.eye(len(contrasts))]
        )
        variance = efficient.T @ information @ efficient
        if robust is None or not len(contrasts):
            return float(contrasts @ variance @ contrasts), None
        scores, pull, stiffness = point.likelihood.residuals(point.jacobian, point.means)
        residuals = Residuals(scores @ shear @ efficient, pull @ shear @ efficient, stiffness)
        found = sandwich(robust[0], residuals, pseudo_inverse(variance), robust[1])
        pvalue = found.jackknife.pvalue(
            contrasts, np.eye(len(contrasts)), found.covariance, len(contrasts)
        )
        return float(contrasts @ pseudo_inverse(found.covariance) @ contrasts), pvalue


@dataclass(frozen=True)
class LinkSearch:
    """The whole search, with the estimator's options; a bootstrap repeats it."""

    n_knots: int | str
    knots: str
    monotone: bool
    smoothing: float | str
    n_init: int
    max_iter: int
    tol: float
    seed: int
    inflation: float = 1.0  # of the likelihood, by sampling weights
    n_jobs: int | None = None
    progress: bool | None = False

    @classmethod
    def of(cls, options: dict[str, Any], seed: int) -> "LinkSearch":
        names = ("n_knots", "knots", "monotone", "smoothing", "n_init", "max_iter", "tol")
        return cls(**{name: options[name] for name in names}, seed=seed)

    @property
    def auto(self) -> bool:
        return isinstance(self.smoothing, str)

    def surface(self, risk_sets: RiskSets, terms: Additive, weight: Array) -> Surface:
        quantile = self.knots == "quantile"
        return Surface(
            risk_sets,
            terms,
            whitening(terms.matrix, weight),
            weight,
            quantile,
            self.monotone,
            0.0 if self.auto else float(self.smoothing),
            self.max_iter,
            self.tol,
        )

    def run(self, surface: Surface, cox_theta: Array) -> Found:
        """The maxima at the best number of knots, or the best smoothing."""
        cox_coef, exponents = np.split(cox_theta, [len(surface.whiten)])
        cox_coef = np.linalg.solve(surface.whiten, cox_coef)
        size = np.linalg.norm(cox_coef)
        direction = cox_coef / size if size > 0 else np.eye(len(cox_coef))[0]
        slope = np.array([size * np.ptp(surface.index(direction, exponents))])
        cox = surface.settle(direction, exponents, 0, slope, self.tol)
        # Cox's exponents mean nothing under a non-monotone link, so every second start takes the
        # priors' starting values.
        neutral = np.array([prior.start() for prior in surface.terms.priors])
        starts = [
            (d, neutral if k % 2 else exponents) for k, d in enumerate(self._starts(direction))
        ]

        def explore(starts: list[tuple[Array, Array]], n_knots: int) -> list[Candidate]:
            return explore_all(surface, starts, n_knots, self.n_jobs, self.progress)

        if self.auto:
            surface = pilot(surface)
            maxima = explore(starts, AUTO_KNOTS if self.n_knots == "bic" else int(self.n_knots))
            surface, maxima = best_evidence(surface, cox, maxima, self.inflation)
            return Found(surface, cox, maxima)
        if not isinstance(self.n_knots, str):
            maxima = explore(starts, int(self.n_knots))
            return Found(surface, cox, polish_best(surface, maxima, cox))

        # The full search runs at one number of knots, and lends its best directions to the rest.
        # It runs again at the winner, so that the choice is no worse than asking for that number.
        found = {_FIRST_KNOTS: explore(starts, _FIRST_KNOTS)}
        scores = {_FIRST_KNOTS: self.criterion(surface, found[_FIRST_KNOTS][0])}
        for n_knots in KNOT_CHOICES:
            if n_knots > min(scores, key=scores.__getitem__) + _PATIENCE:
                break
            if n_knots not in found:
                lent = found.get(n_knots - 1, found[_FIRST_KNOTS])[:3]
                found[n_knots] = explore(
                    [(maximum.direction, maximum.exponents) for maximum in lent], n_knots
                )
                scores[n_knots] = self.criterion(surface, found[n_knots][0])
        chosen = min(scores, key=scores.__getitem__)
        maxima = found[chosen]
        if chosen != _FIRST_KNOTS:
            maxima = [replace(maxima[0], n_starts=0), *explore(starts, chosen)]
            maxima.sort(key=lambda maximum: maximum.rank)
        return Found(surface, cox, polish_best(surface, maxima, cox))

    def keeps_identity(self, surface: Surface, linear_fit: Candidate, spline: Candidate) -> bool:
        """Whether BIC prefers the linear link.

        A search over directions finds spurious non-linearity, the more so the more columns there
        are, and BIC's count of parameters ignores that. So a spline is charged again for the
        index's parameters.
        """
        if self.n_knots != "bic" or self.auto:
            return False
        price = _PRICE_OF_ANGLE * (len(linear_fit.direction) - 1 + len(linear_fit.exponents))
        gain = self.criterion(surface, linear_fit) - self.criterion(surface, spline)
        return not gain > price

    def criterion(self, surface: Surface, candidate: Candidate) -> float:
        """AIC or BIC, with the handicap of a degenerate link."""
        n_parameters = len(candidate.direction) - 1.0 + candidate.basis.size
        if (penalty := surface.link_penalty(candidate.basis)) and np.isfinite(candidate.value):
            index = surface.index(candidate.direction, candidate.exponents)
            functions = candidate.basis.functions(rescaled(index))
            objective = surface.objective(linear_predictor(functions.T), penalty)
            n_parameters += effective_parameters(objective(candidate.coef)) - candidate.basis.size
        price = 2.0 if self.n_knots == "aic" else np.log(surface.weight.sum() / self.inflation)
        value = candidate.log_likelihood / self.inflation - HANDICAP * candidate.degenerate
        return -2 * value + price * n_parameters

    def _starts(self, cox_direction: Array) -> Array:
        """Cox's direction, then random ones on its side of the sphere."""
        p = len(cox_direction)
        rng = np.random.default_rng(self.seed)
        random = rng.standard_normal((self.n_init - 1 if p > 1 else 0, p))
        random *= np.where(random @ cox_direction < 0, -1.0, 1.0)[:, None]
        starts = np.vstack([cox_direction, random])
        return starts / np.linalg.norm(starts, axis=1, keepdims=True)
