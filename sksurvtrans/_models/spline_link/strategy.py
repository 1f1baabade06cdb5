"""From a Cox fit to the chosen link: the starts, and the number of knots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.typing import Array
from ..._core.linalg import gram
from ..._core.predictor import linear_predictor
from ..._core.risk_sets import RiskSets
from ...terms._additive import Additive
from ..proportional import effective_parameters
from .search import HANDICAP, Candidate, Surface, explore_all, polish_best

KNOT_CHOICES = range(3, 11)
_FIRST_KNOTS = 4
_PATIENCE = 3
_PRICE_OF_ANGLE = 2.0


def whitening(columns: Array, weight: Array) -> Array:
    """The symmetric matrix that makes the columns uncorrelated, with variance 1."""
    share = weight / weight.sum()
    mean = share @ columns
    values, vectors = np.linalg.eigh(gram(columns, share) - np.outer(mean, mean))
    return (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T


@dataclass(frozen=True)
class LinkSearch:
    """The whole search, with the estimator's options; a bootstrap repeats it."""

    n_knots: int | str
    knots: str
    monotone: bool
    smoothing: float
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

    def surface(self, risk_sets: RiskSets, terms: Additive, weight: Array) -> Surface:
        quantile = self.knots == "quantile"
        return Surface(
            risk_sets,
            terms,
            whitening(terms.matrix, weight),
            weight,
            quantile,
            self.monotone,
            self.smoothing,
            self.max_iter,
            self.tol,
        )

    def run(self, surface: Surface, cox_theta: Array) -> tuple[Candidate, list[Candidate]]:
        """The Cox fit as a candidate, and the maxima at the best number of knots, best first."""
        cox_coef, exponents = np.split(cox_theta, [len(surface.whiten)])
        cox_coef = np.linalg.solve(surface.whiten, cox_coef)
        size = np.linalg.norm(cox_coef)
        direction = cox_coef / size if size > 0 else np.eye(len(cox_coef))[0]
        slope = np.array([size * np.ptp(surface.index(direction, exponents))])
        cox = surface.settle(direction, exponents, 0, slope, self.tol)
        # Under a link that turns round, Cox's exponents mean nothing; every second start has none.
        neutral = np.array([prior.start() for prior in surface.terms.priors])
        starts = [
            (d, neutral if k % 2 else exponents) for k, d in enumerate(self._starts(direction))
        ]

        def explore(starts: list[tuple[Array, Array]], n_knots: int) -> list[Candidate]:
            return explore_all(surface, starts, n_knots, self.n_jobs, self.progress)

        if not isinstance(self.n_knots, str):
            return cox, polish_best(surface, explore(starts, int(self.n_knots)), cox)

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
                    [(hill.direction, hill.exponents) for hill in lent], n_knots
                )
                scores[n_knots] = self.criterion(surface, found[n_knots][0])
        chosen = min(scores, key=scores.__getitem__)
        hills = found[chosen]
        if chosen != _FIRST_KNOTS:
            hills = [replace(hills[0], n_starts=0), *explore(starts, chosen)]
            hills.sort(key=lambda hill: hill.rank)
        return cox, polish_best(surface, hills, cox)

    def keeps_line(self, surface: Surface, line: Candidate, spline: Candidate) -> bool:
        """Whether BIC prefers the straight line.

        A search over directions finds spurious curves that BIC's count of parameters does not
        pay for, and the more so the more columns there are. So a curve pays for the angles again.
        """
        if self.n_knots != "bic":
            return False
        price = _PRICE_OF_ANGLE * (len(line.direction) - 1 + len(line.exponents))
        gain = self.criterion(surface, line) - self.criterion(surface, spline)
        return not gain > price

    def criterion(self, surface: Surface, candidate: Candidate) -> float:
        """AIC or BIC, with the handicap of a degenerate link."""
        n_parameters = len(candidate.direction) - 1.0 + candidate.basis.size
        if (penalty := surface.roughness(candidate.basis)) and np.isfinite(candidate.value):
            index = surface.index(candidate.direction, candidate.exponents)
            functions = candidate.basis.functions((index - index.min()) / np.ptp(index))
            point = surface.objective(linear_predictor(functions.T), penalty)
            n_parameters += effective_parameters(point(candidate.coef)) - candidate.basis.size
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
