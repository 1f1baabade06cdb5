"""Follow the checks' advice until they pass."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._analysis.causes import has_submodels, submodel_kind, submodels
from .._analysis.fitted import ANY_LIKELIHOOD, Fitted, restore, unpenalised
from .._analysis.wrappers import ending_in, final_step
from .._base.checks import check_integer, check_probability
from .._base.recording import recorded_warnings
from .._base.typing import Seed
from .._estimators.base import SurvivalModel
from .._likelihoods.estimate import Criteria
from .._likelihoods.features import Feature
from .._numerics.progress import counting_steps
from ..exceptions import InputError, SurvivalWarning
from ._check import adjusted_together, tabulate, tabulate_causes, unfitted_models
from ._findings import Fault, Finding, Simulation, run_checks
from ._mended import Mended, Step, tabulate_steps
from ._parametric_remedies import remedies_for
from ._recipe import Recipe
from ._remedies import Remedies, Remedy

_AT_ONCE = 3  # failures whose remedies compete
# A model that is this much worse in AIC has essentially no support (Burnham and Anderson, 2004).
_CLEARLY_BETTER = 10.0
_OF_THE_WHOLE = (Fault.LINK, Fault.FADING)
_FIRST = (Fault.MAXIMUM, Fault.TIES)


def mend(
    model: Any,
    X: Any,
    y: Any,
    *,
    significance_level: float = 0.05,
    max_steps: int = 30,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    progress: bool | None = None,
) -> Mended:
    """Apply the best remedy of :func:`check_model`, refit, and repeat until no check fails.

    A fit with no maximum gets a ridge first, and heavy ties a better method. Then the remedies
    for the worst failures are fitted, and the one with the lowest BIC is kept if it lowers AIC.
    The model's options and terms stay, unless a step says what it gave up.

    P-values and intervals of the mended model do not allow for this choice, and are too small.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator, or a pipeline or search that ends in one, and the data of its fit. It
        is not changed. A pipeline's earlier steps and a search's choices are kept as fitted. Each
        cause of a :class:`~sksurvtrans.CauseSpecific`, or transition of a multi-state model, is
        mended at an equal share of the level.
    significance_level : float, default=0.05
        The chance that a right model fails a check.
    max_steps : int, default=30
    n_resamples, n_jobs, random_state, progress
        As for :func:`check_model`, but by default the seed is fixed. ``progress`` also counts the
        steps of the refits; by default, if they take long and run in a terminal or a notebook.

    Returns
    -------
    Mended
        The fitted ``model``, the ``steps`` that led to it, and its ``checks``.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> mend(CoxPH().fit(X, y), X, y).steps["change"][0]
    "add Power('pnodes')"
    """
    level = check_probability("significance_level", significance_level)
    most = check_integer("max_steps", max_steps, 0)
    simulation = Simulation(n_resamples, n_jobs, random_state, progress)

    def best(model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, level: float) -> _State:
        fit = restore(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "mend")
        task = _Task((y, sample_weight, cluster), level, most, simulation)
        with counting_steps(progress, "Mending"):
            return _best_path(_State(task, fit))

    estimator, given = final_step(model, X)
    if competing := has_submodels(model):
        parts, ends = submodels(model, X, y), {}
        for label, own in parts.items():
            data = own.X, own.y, own.take(sample_weight), own.take(cluster)
            ends[label] = best(own.model, *data, level / len(parts))
        each = unfitted_models(estimator, {label: end.fit for label, end in ends.items()})
        estimator = clone(estimator).set_params(estimator=each)
    else:
        ends = {None: best(model, X, y, sample_weight, cluster, level)}
        estimator = ends[None].fit.estimator()
    kind = submodel_kind(model)
    steps = {cause: end.steps for cause, end in ends.items()}
    if any(steps.values()):  # once more, aloud: only the last fit's warnings matter
        with counting_steps(progress, "Mending"):
            model = ending_in(model, estimator.fit(given, y, sample_weight, cluster))
    found = adjusted_together({cause: end.remedies for cause, end in ends.items()}, level)
    checks = tabulate_causes(model, found) if competing else tabulate(model, found[None])
    return Mended(model, tabulate_steps(estimator, found, steps, most, kind), checks)


class _Task(NamedTuple):
    outcomes: tuple[Any, Any, Any]  # y, the weights and the clusters
    level: float
    max_steps: int
    simulation: Simulation


@dataclass(frozen=True)
class _State:
    """A fit, and the steps and the states that came before it."""

    task: _Task
    fit: Fitted
    steps: tuple[Step, ...] = ()
    earlier: tuple["_State", ...] = ()

    @property
    def path(self) -> tuple["_State", ...]:
        return (*self.earlier, self)

    @property
    def switched(self) -> bool:
        return self.fit.kind is not self.path[0].fit.kind

    @cached_property
    def remedies(self) -> Remedies:
        task, fit = self.task, self.fit
        findings = run_checks(unpenalised(fit, *task.outcomes), task.level, task.simulation)
        return remedies_for(fit, findings, task.level)

    @property
    def failures(self) -> list[Finding]:
        return [own for own in self.remedies.findings if own.adjusted_pvalue <= self.task.level]

    def fails(self, finding: Finding) -> bool:
        return any((own.fault, own.term) == (finding.fault, finding.term) for own in self.failures)

    @cached_property
    def criteria(self) -> Criteria:
        """Estimating equations have no likelihood, and borrow that of the nearest model."""
        record = self.fit.record
        if record.criteria is None:
            r = getattr(record.distribution, "r", 1.0)
            twin = self.fit.estimator(method="npmle", error="odds-rate", r=r)
            record = self._fitted(twin).record
        assert record.criteria is not None
        return record.criteria

    @property
    def aic(self) -> float:
        criteria = self.criteria
        return 2 * (criteria.n_parameters - criteria.log_likelihood / self.fit.inflation)

    def bic(self, surcharge: int) -> float:
        """It counts events. Each choice is a parameter too: a smoothness, a pair, a
        distribution."""
        criteria, inflation, record = self.criteria, self.fit.inflation, self.fit.record
        price = max(np.log(self.fit.sample.risk_sets.total_deaths / inflation), 2.0)
        blocks = [block for block in record.terms.blocks if block.penalty_weights is not None]
        smoothed = len({block.pool or id(block) for block in blocks})
        pairs = sum(term.role == "interaction" for term in Recipe(self.fit).listed)
        distribution = not record.likelihood.offers(Feature.RISK_SETS)
        count = criteria.n_parameters + smoothed + pairs + distribution + surcharge
        return float(price * count - 2 * criteria.log_likelihood / inflation)

    def after(self, finding: Finding, remedy: Remedy) -> "_State | None":
        """None if the remedy cannot be fitted, or is not worth its parameters."""
        try:
            new = _State(self.task, self._fitted(remedy.estimator), self.steps, self.path)
            if not new.fit.record.converged:
                return None
            gain = df = np.nan
            if remedy.comparable:
                gain = new.criteria.log_likelihood - self.criteria.log_likelihood
                df = new.criteria.n_parameters - self.criteria.n_parameters
        except InputError:
            return None
        if gain / self.fit.inflation <= max(df, 0.0):
            return None
        step = Step(finding.check, finding.term, finding.adjusted_pvalue, remedy.change, gain, df)
        return replace(new, steps=(*self.steps, step))

    def _fitted(self, estimator: SurvivalModel) -> Fitted:
        with recorded_warnings(SurvivalWarning):
            estimator.fit(self.fit.X, *self.task.outcomes)
            return restore(estimator, self.fit.X, *self.task.outcomes, ANY_LIKELIHOOD, "mend")


def _best_path(start: _State) -> _State:
    """A change of estimator rules out some terms, and those terms rule out the change.

    So where the first path ends in a failure, the other choice is tried too.
    """
    end = _follow(start, switching=True)
    if not end.failures:
        return end
    path = end.path
    if end.switched:
        turns = [next(state for state in reversed(path) if not state.switched)]
    else:
        open_to_change = [state for state in path[:-1] if state.remedies.plain][-1:]
        blocked = (
            [] if end.remedies.plain else [f for f in end.failures if f.fault in _OF_THE_WHOLE]
        )
        turns = [
            turn
            for state, finding in product(open_to_change, blocked)
            if (turn := _cheapest(state, [(finding, own) for own in state.remedies.own(finding)]))
        ]
    others = (_follow(turn, switching=False) for turn in turns)
    return min([end, *others], key=lambda state: len(state.failures))


def _follow(state: _State, *, switching: bool) -> _State:
    while len(state.steps) < state.task.max_steps:
        for group in _in_turn(state.failures):
            if (better := _best(state, group, switching and not state.switched)) is not None:
                state = better
                break
        else:
            break
    return state


def _in_turn(failures: list[Finding]) -> Iterator[list[Finding]]:
    """The groups of failures to work on, until one yields."""
    first = [own for fault in _FIRST for own in failures if own.fault is fault]
    yield from ([own] for own in first)
    if not any(own.fault is Fault.MAXIMUM for own in first):
        others = [own for own in failures if own.fault not in _FIRST]
        yield from (others[k : k + _AT_ONCE] for k in range(0, len(others), _AT_ONCE))


def _best(state: _State, failures: list[Finding], switching: bool) -> _State | None:
    rivals: dict[str, tuple[Finding, Remedy]] = {}
    # A remedy is credited to its own check if that failed, and else to the one that it could mend.
    for offer, finding in product((state.remedies.own, state.remedies.of), failures):
        for remedy in offer(finding):
            if switching or type(remedy.estimator) is state.fit.kind:
                rivals.setdefault(remedy.change, (finding, remedy))
    return _cheapest(state, list(rivals.values()))


class _Trial(NamedTuple):
    """The ``state`` after a remedy for a ``fault``, which was tried for a ``finding``."""

    finding: Finding
    fault: Fault
    state: _State


def _cheapest(state: _State, rivals: list[tuple[Finding, Remedy]]) -> _State | None:
    """BIC picks the failure to mend; of its remedies, the cheapest that is enough is taken.

    A remedy whose likelihood is on another scale is taken only if no other will do for its failure.
    """
    tried = [
        _Trial(finding, remedy.fault, new)
        for finding, remedy in rivals
        if remedy.comparable and (new := state.after(finding, remedy))
    ]
    # The worst failure may be what sets off the others, so it is not passed over for them.
    worst = state.failures[0]
    if not any(trial.finding is worst for trial in tried):
        left = (
            state.after(finding, remedy)
            for finding, remedy in rivals
            if not remedy.comparable and (finding is worst or not tried)
        )
        if (new := next(filter(None, left), None)) or not tried:
            return new
    # A link can mimic several curved columns at once, so it pays more unless its check leads.
    doubted = worst.fault is not Fault.LINK
    tried.sort(key=lambda own: own.state.bic(doubted and own.state.fit.record.link.n_knots > 0))
    # It can also mimic the shape of the strongest column, with fewer parameters than a smooth
    # term has. So it gives way to any shape that it does not clearly beat.
    if tried[0].fault is Fault.LINK:
        limit = tried[0].state.aic + _CLEARLY_BETTER
        tried = [own for own in tried if own.fault is Fault.FORM and own.state.aic < limit] or tried
    chosen, _, best = tried[0]
    enough = (new for finding, _, new in tried if finding is chosen and not new.fails(chosen))
    return next(enough, best)
