"""Is the link a straight line? Huang and Liu, section 2.3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.fitted import SPLINE_LINK, restore_maximum
from .._base.checks import check_choice
from .._base.typing import Array, Seed
from .._core.resampling import resample, simulated_pvalue
from .._core.risk_sets import RiskSets
from .._models.spline_link.fitting import link_of
from .._models.spline_link.strategy import LinkSearch
from .._results import HypothesisResult
from ..exceptions import InputError
from ._cox_simulation import CoxSimulation, cox_fit


def link_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    method: str = "bootstrap",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 199,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> HypothesisResult:
    """Test Cox's model against the spline link, by their likelihood ratio.

    If the model's criterion kept the straight line, the best spline that it found is tested.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit. A likelihood ratio
        assumes independent rows, so a robust or cluster fit is refused.
    method : {"bootstrap", "asymptotic"}, default="bootstrap"
        The bootstrap simulates from the Cox fit, shrunk to undo its overfitting, and repeats the
        whole search, the choice of knots included; it needs whole-number weights. "asymptotic" is
        the paper's chi-squared law on ``n_knots_`` degrees of freedom, which rejects far too often
        in small samples.
    n_resamples, n_jobs, random_state, progress
        The bootstrap: its size, joblib's workers, the seed, and whether to show a bar. A
        resample costs a fit.

    Returns
    -------
    HypothesisResult
    """
    fit = restore_maximum(model, X, y, sample_weight, cluster, SPLINE_LINK, "link_test")
    check_choice("method", method, ("bootstrap", "asymptotic"))
    if fit.units is not None:
        raise InputError("link_test does not cover a fit with robust=True or cluster=.")
    if not fit.record.terms.active.any():
        raise InputError("There is no link to test: no column has a coefficient in this fit.")
    statistic, n_knots = (link := link_of(fit.record)).likelihood_ratio
    if method == "asymptotic":
        if fit.record.options["smoothing"]:
            raise InputError("method='asymptotic' does not cover smoothing > 0. Use the bootstrap.")
        return HypothesisResult(
            name="Likelihood-ratio test of a straight link (chi-squared; liberal in small samples)",
            statistic=statistic,
            pvalue=float(special.chdtrc(n_knots, statistic)),
            df=n_knots,
        )
    search = LinkSearch.of(fit.record.options, link.seed)
    with np.errstate(all="ignore"):
        simulation = CoxSimulation.fitted_to(
            fit.sample.risk_sets, fit.additive, fit.sample.subjects
        )
    null_distribution, n_failed = resample(
        _Bootstrap(simulation, search).draw,
        n_resamples,
        floats_each=None,
        n_jobs=n_jobs,
        random_state=random_state,
        progress=progress,
        description="Bootstrap",
    )
    return HypothesisResult(
        name="Likelihood-ratio test of a straight link (parametric bootstrap)",
        statistic=statistic,
        pvalue=simulated_pvalue(statistic, null_distribution),
        null_distribution=null_distribution,
        n_failed=n_failed,
    )


@dataclass(frozen=True)
class _Bootstrap:
    simulation: CoxSimulation
    search: LinkSearch

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.array([self._statistic(self.simulation.draw(rng)) for _ in range(size)])

    def _statistic(self, sets: RiskSets) -> float:
        if not sets.n_slots:
            return np.nan
        terms = self.simulation.terms.take(sets.order)
        if not (cox := cox_fit(sets, terms)).converged:
            return np.nan
        terms = terms.rebound(cox.theta)
        line, hills = self.search.run(self.search.surface(sets, terms, sets.weight), cox.theta)
        statistic = 2 * (hills[0].log_likelihood - line.log_likelihood)
        return max(statistic, 0.0) if np.isfinite(statistic) else np.nan
