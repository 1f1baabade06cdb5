"""The test of a linear link (Huang and Liu, 2006, section 2.3), and its bootstrap."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.fitted import SPLINE_LINK, restore_maximum
from .._base.checks import check_choice
from .._base.config import require_memory
from .._base.typing import Array, Seed
from .._fit.exponents import best_maximum, fit_at_exponents
from .._likelihoods.partial.likelihoods import PartialPoint, cox_objective, partial_objective
from .._links.spline.fitting import link_of
from .._links.spline.strategy import LinkSearch
from .._numerics.linalg import log_cumulative_sum
from .._numerics.newton import Solution
from .._numerics.resampling import resample, simulated_pvalue
from .._results import HypothesisResult
from .._risk_sets.sets import RiskSets
from .._risk_sets.subjects import signature
from .._risk_sets.times import search_within
from ..exceptions import InputError
from ..terms._additive import Additive


def link_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    statistic: str = "lr",
    method: str = "bootstrap",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 199,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> HypothesisResult:
    """Test Cox's model against the spline link.

    If the model's criterion kept the linear link, the best spline that it found is tested.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit. A robust or cluster
        fit has only the asymptotic Wald test, as the others assume independent rows.
    statistic : {"lr", "wald"}, default="lr"
        The likelihood ratio, or the Wald statistic for a constant slope of the link.
    method : {"bootstrap", "asymptotic"}, default="bootstrap"
        The bootstrap simulates from the Cox fit, shrunk to undo its overfitting, and repeats the
        whole search, the choice of knots included; it needs whole-number weights. "asymptotic" is
        the paper's chi-squared distribution on ``n_knots_`` degrees of freedom, which rejects far
        too often in small samples.
    n_resamples, n_jobs, random_state, progress
        The bootstrap: its size, joblib's workers, the seed, and whether to show a bar. A
        resample costs a fit.

    Returns
    -------
    HypothesisResult
    """
    fit = restore_maximum(model, X, y, sample_weight, cluster, SPLINE_LINK, "link_test")
    check_choice("method", method, ("bootstrap", "asymptotic"))
    wald = check_choice("statistic", statistic, ("lr", "wald")) == "wald"
    if fit.units is not None and not (wald and method == "asymptotic"):
        raise InputError(
            "link_test covers a fit with robust=True or cluster= only with statistic='wald' and "
            "method='asymptotic'."
        )
    if not fit.record.terms.active.any():
        raise InputError("There is no link to test: no column has a coefficient in this fit.")
    link = link_of(fit.record)
    likelihood_ratio, n_knots = link.likelihood_ratio
    observed = link.wald if wald else likelihood_ratio
    name = f"{'Wald' if wald else 'Likelihood-ratio'} test of a linear link"
    if wald and np.isnan(observed):
        raise InputError(
            "This fit has no Wald statistic. If release 0.1.0 stored it, fit it again."
        )
    if method == "asymptotic":
        if smoothing := fit.record.options["smoothing"]:
            raise InputError(
                f"method='asymptotic' does not cover smoothing={smoothing!r}. Use the bootstrap, "
                "or fit with smoothing=0."
            )
        if fit.units is not None and len(np.unique(fit.units)) <= len(link.frame) + n_knots:
            raise InputError("The Wald test needs more clusters than the fit has parameters.")
        distribution, pvalue = "chi-squared", float(special.chdtrc(n_knots, observed))
        if link.wald_pvalue is not None:
            distribution, pvalue = "Hotelling's distribution", link.wald_pvalue
        name = f"{name} ({distribution}; liberal in small samples)"
        return HypothesisResult(name=name, statistic=observed, pvalue=pvalue, df=n_knots)
    search = LinkSearch.of(fit.record.options, link.seed)
    with np.errstate(all="ignore"):
        simulation = CoxSimulation.fitted_to(
            fit.sample.risk_sets, fit.additive, fit.sample.who.uncut
        )
    null_distribution, n_failed = resample(
        _Bootstrap(simulation, search, wald).draw,
        n_resamples,
        floats_each=None,
        n_jobs=n_jobs,
        random_state=random_state,
        progress=progress,
        description="Bootstrap",
    )
    return HypothesisResult(
        name=f"{name} (parametric bootstrap)",
        statistic=observed,
        pvalue=simulated_pvalue(observed, null_distribution),
        null_distribution=null_distribution,
        n_failed=n_failed,
    )


@dataclass(frozen=True)
class _Hazard:
    """A cumulative hazard by stratum, in logs, and each row's value of it where it starts."""

    sets: RiskSets
    log_baseline: Array
    origin: Array

    @classmethod
    def of(cls, sets: RiskSets, log_steps: Array, stratum: Array, after: Array) -> "_Hazard":
        if not sets.n_event_times:
            return cls(sets, log_steps, np.full(len(after), -np.inf))
        log_baseline = log_cumulative_sum(log_steps, sets.continues)
        time_index = search_within(sets.event_time_stratum, sets.event_times, stratum, after) - 1
        passed = (time_index >= 0) & (sets.event_time_stratum[time_index] == stratum)
        return cls(sets, log_baseline, np.where(passed, log_baseline[time_index], -np.inf))

    def reached(self, stratum: Array, log_amount: Array) -> tuple[Array, Array]:
        """The event time by which each row gains this cumulative hazard, and whether it does."""
        target = np.logaddexp(self.origin, log_amount)
        time_index = search_within(self.sets.event_time_stratum, self.log_baseline, stratum, target)
        return time_index, np.append(self.sets.event_time_stratum, -1)[time_index] == stratum


@dataclass(frozen=True)
class CoxSimulation:
    """The conditional bootstrap for censored data (Davison and Hinkley, 1997, section 7.3).

    Event times are drawn from the Cox fit. A censored subject keeps its censoring time, and one who
    had the event gets a later one from its stratum's Kaplan-Meier distribution of censoring. There
    is a row for each subject and unit of weight, in an order that the data alone decide.
    """

    terms: Additive
    eta: Array
    sets: RiskSets
    dying: _Hazard
    leaving: _Hazard

    @classmethod
    def fitted_to(cls, sets: RiskSets, terms: Additive, subjects: Array) -> "CoxSimulation":
        offset = [] if terms.offset is None else [terms.offset]
        sets, rows = _whole_subjects(sets, np.column_stack([terms.matrix, *offset]), subjects)
        terms = terms.take(rows)
        point = _shrunken_fit(sets, terms)
        entry = np.full(len(sets), -1.0) if sets.entry is None else sets.entry
        dying = _Hazard.of(sets, point.likelihood.hazard_shares()[0], sets.stratum, entry)
        reverse = RiskSets(sets.time, ~sets.event, entry=sets.entry, stratum=sets.stratum)
        share = np.minimum(reverse.deaths / reverse.sums(reverse.weight), 1 - 1e-12)
        just_before = np.nextafter(sets.time, -np.inf)
        leaving = _Hazard.of(reverse, np.log(-np.log1p(-share)), sets.stratum, just_before)
        return cls(terms, point.prediction.eta, sets, dying, leaving)

    def draw(self, rng: np.random.Generator) -> RiskSets:
        sets, n = self.sets, len(self.sets)
        last = sets.time[np.searchsorted(sets.stratum, sets.stratum, side="right") - 1]
        time_index, leaves = self.leaving.reached(sets.stratum, np.log(rng.exponential(size=n)))
        end = np.where(leaves, np.append(self.leaving.sets.event_times, 0.0)[time_index], last)
        end = np.where(sets.event, end, sets.time)

        log_amount = np.log(rng.exponential(size=n)) - self.eta
        time_index, dies = self.dying.reached(sets.stratum, log_amount)
        time_index = np.minimum(time_index, sets.n_event_times - 1)
        dies &= sets.event_times[time_index] <= end
        # A time that was not tied in the data should not become so: such deaths are spread over
        # the gap before it, in the order that their hazards give.
        marks = sets.unique_times if sets.entry is None else np.union1d(sets.time, sets.entry)
        gap = np.diff(marks, prepend=0.0)[np.searchsorted(marks, sets.event_times[time_index])]
        step = np.exp(np.minimum(self.eta + self._log_steps[time_index], 50.0))
        into = -np.log1p(rng.random(n) * np.expm1(-step)) / np.maximum(step, 1e-300)
        untied = sets.n_tied[time_index] == 1
        time = sets.event_times[time_index] - 0.5 * gap * (1 - into) * untied
        stratum = sets.stratum if sets.stratum[-1] else None
        return RiskSets(
            np.where(dies, time, end), dies, entry=sets.entry, stratum=stratum, ties=sets.ties
        )

    @cached_property
    def _log_steps(self) -> Array:
        log_baseline = self.dying.log_baseline
        earlier = np.where(self.sets.continues, np.roll(log_baseline, 1), -np.inf)
        return log_baseline + np.log1p(-np.exp(earlier - log_baseline))


def _cox_fit(sets: RiskSets, terms: Additive) -> Solution[PartialPoint]:
    exponents = np.array([prior.start() for prior in terms.priors])
    objective = cox_objective(sets, terms)
    if not terms.priors:
        return objective.maximize(np.zeros(len(terms.factor)))
    start = fit_at_exponents(objective, exponents, tol=1e-10)
    return best_maximum(objective, start, max_iter=100, tol=1e-10)


def _shrunken_fit(sets: RiskSets, terms: Additive) -> PartialPoint:
    """Cox's fit, with its coefficients times ``1 - p / (its likelihood-ratio statistic)``.

    This is the heuristic shrinkage of van Houwelingen and le Cessie (1990). A fit overstates the
    spread of the risks. Under a stronger signal the search finds less spurious non-linearity, so a
    bootstrap from the unshrunken fit would reject too often.
    """
    objective, fit = partial_objective(sets, terms), _cox_fit(sets, terms)
    is_coef, count = np.arange(len(fit.theta)) < len(terms.factor), len(fit.theta)
    statistic = 2 * (fit.point.likelihood.value - objective(fit.theta * ~is_coef).value)
    return objective(fit.theta * (1 - is_coef * count / max(statistic, count)))


def _whole_subjects(sets: RiskSets, columns: Array, subjects: Array) -> tuple[RiskSets, Array]:
    """Risk sets with a row for each subject and unit of weight, and the last row of each."""
    if (sets.weight != np.round(sets.weight)).any():
        raise InputError(
            "The bootstrap needs whole numbers for sample_weight, as it simulates each copy of a "
            "row. Use method='asymptotic'."
        )
    require_memory(
        sets.weight.sum() * (30 + 6 * columns.shape[1]), "The bootstrap", "Use less data"
    )
    last = np.zeros(subjects.max() + 1, dtype=np.intp)
    np.maximum.at(last, subjects, np.arange(len(sets)))
    entry = np.full(len(last), np.inf)
    np.minimum.at(entry, subjects, np.zeros(len(sets)) if sets.entry is None else sets.entry)
    order = np.lexsort((entry, signature(columns[last])))
    order = np.repeat(order, sets.weight[last[order]].astype(int))
    rows = last[order]
    whole = RiskSets(
        sets.time[rows],
        sets.event[rows],
        entry=entry[order] if entry.any() else None,
        stratum=sets.stratum[rows],
        ties=sets.ties,
    )
    return whole, rows[whole.order]


@dataclass(frozen=True)
class _Bootstrap:
    simulation: CoxSimulation
    search: LinkSearch
    wald: bool

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.array([self._statistic(self.simulation.draw(rng)) for _ in range(size)])

    def _statistic(self, sets: RiskSets) -> float:
        if not sets.n_event_times:
            return np.nan
        terms = self.simulation.terms.take(sets.order)
        cox = _cox_fit(sets, terms)
        if not cox.converged:
            return np.nan
        terms = terms.rebound(cox.theta)
        found = self.search.run(self.search.surface(sets, terms, sets.weight), cox.theta)
        if not np.isfinite(found.maxima[0].log_likelihood - found.linear_fit.log_likelihood):
            return np.nan
        return found.wald()[0] if self.wald else found.likelihood_ratio
