"""The distribution of the empirical likelihood ratio in a small or heavy-tailed sample."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.typing import Array, Seed
from ..._likelihoods.distributions.errors import ErrorDistribution
from ..._likelihoods.transformation.equations import Equations
from ..._numerics.linalg import gram, group_sums, scale_rows
from ..._numerics.resampling import resample
from ..._risk_sets.sets import RiskSets
from ..._risk_sets.subjects import rank_rows, signature
from ...exceptions import InputError
from ...terms._predictor import Prediction
from .ratio import Ratio, efficient_contrast, log_ratio

# A result is marked as doubtful if Bartlett's factor exceeds 1 by more than this. It is a rule of
# thumb. The factor's estimate from the sample moments tends to be too small.
_DOUBTFUL_EXCESS = 0.02
# With more units than this, the scores at the tested point stand in for those at the estimate.
_MANY = 5000


class BootstrapOptions(NamedTuple):
    """The user's options for the bootstrap."""

    n_resamples: int
    n_jobs: int | None
    random_state: Seed
    progress: bool | None


def needs_bootstrap(ratio: Ratio, subsets: list[Array]) -> list[bool]:
    """For each subset of the coefficients, whether the chi-squared limit is unreliable.

    It is judged by Bartlett's factor (DiCiccio, Hall and Romano, 1991), which is estimated from the
    scores' third and fourth moments.
    """
    weight = ratio.weight
    solved = ratio.latest if ratio.latest and len(weight) > _MANY else ratio.solve(ratio.estimate)
    assert solved is not None
    scores, share, found = ratio.by_unit(solved.row_scores), weight / weight.sum(), []
    for chosen in subsets:
        efficient = scores @ efficient_contrast(solved, chosen).T
        values, vectors = np.linalg.eigh(gram(efficient, share))
        efficient = efficient @ (vectors / np.sqrt(np.maximum(values, 1e-300)))
        third = sum(
            (((efficient.T * (share * column)) @ efficient) ** 2).sum() for column in efficient.T
        )
        factor = (share @ (efficient**2).sum(axis=1) ** 2 / 2 - third / 3) / len(chosen)
        found.append(not factor / weight.sum() <= _DOUBTFUL_EXCESS)
    return found


def bootstrap_ratios(
    ratio: Ratio, subsets: list[Array], options: BootstrapOptions
) -> tuple[Array, int]:
    """A row per resample and a column per subset of the coefficients; and the failures' number."""
    if np.abs(ratio.weight - np.round(ratio.weight)).max() > 1e-6:
        raise InputError(
            "method='bootstrap' resamples each copy of a row, and so needs whole numbers for "
            "sample_weight, or a fit with robust=True."
        )
    solved = ratio.solve(ratio.estimate)
    assert solved is not None
    # Units are numbered by their scores, so that the draws do not depend on the data's form.
    kind = rank_rows(signature(ratio.by_unit(solved.row_scores)), tolerance=1e-8)
    job = _Resampler(
        ratio.equations.risk_sets,
        ratio.equations.distribution,
        solved.prediction.eta,
        solved.columns,
        ratio.unit,
        ratio.inner,
        ratio.weight,
        kind,
        subsets,
    )
    return resample(job.draw, floats_each=None, description="Bootstrap", **options._asdict())


@dataclass(frozen=True)
class _Resampler:
    """Resamples the units, and tests the estimate, which is the true value in a resample.

    ``H`` is solved for again in each one.
    """

    sets: RiskSets
    distribution: ErrorDistribution
    eta: Array
    columns: Array
    unit: Array
    inner: Array
    weight: Array
    kind: Array
    subsets: list[Array]

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, size: int) -> Array:
        totals = np.bincount(self.kind, self.weight)
        counts = rng.multinomial(round(totals.sum()), totals / totals.sum(), size)
        return np.array([self._ratios((count / totals)[self.kind]) for count in counts])

    def _ratios(self, times_drawn: Array) -> list[float]:
        rows = np.flatnonzero(times_drawn[self.unit])
        sets = self.sets.subset(rows, (self.sets.weight * times_drawn[self.unit])[rows])
        rows, solved = rows[sets.order], None
        if sets.n_event_times:
            at_truth = Prediction(self.eta[rows], lambda: self.columns[rows])
            solved = Equations(sets, lambda _: at_truth, self.distribution)(np.zeros(0))
        if solved is None or not np.isfinite(solved.sensitivity).all():
            return [np.nan] * len(self.subsets)
        parts, drawn = scale_rows(solved.row_scores, self.inner[rows]), times_drawn > 0
        scores = group_sums(parts, self.unit[rows], len(drawn))[drawn]
        weight = (self.weight * times_drawn)[drawn]
        return [
            log_ratio(scores @ efficient_contrast(solved, chosen).T, weight)[0]
            for chosen in self.subsets
        ]
