"""Fitting a linear relative risk, which must stay positive, and a user's own."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.checks import warn
from ..._base.config import require_memory
from ..._base.typing import Array, Robust
from ..._data.sample import Design, Sample
from ..._fit.conclusion import conclude
from ..._fit.frailty import LinkFit, fit_frailty
from ..._fit.importance import with_strata
from ..._fit.maximum import Maximum, fit_terms
from ..._fit.pipeline import read_alpha
from ..._fit.reporting import report_terms
from ..._fit.screening import estimable_columns, runaway_parameters
from ..._likelihoods.estimate import REDUNDANT, RISK_ON_BOUND, Reported
from ..._likelihoods.objective import Objective
from ..._likelihoods.partial.likelihoods import Partial, PartialPoint, partial_objective
from ..._numerics.linalg import invert
from ..._numerics.newton import Solution
from ..._record.record import Record
from ..._risk_sets.sets import RiskSets
from ...exceptions import BoundaryWarning, InputError
from ...terms._additive import Additive
from ...terms._predictor import Predictor, ridge_penalty, shifted
from ...terms._sum import TermSum
from .links import EDGE, LinearRisk, UserRisk

# A numerical choice: a relative risk below this counts as 0.
_LOWEST_RISK = 1e-6


def fit_linear_risk(
    sample: Sample, terms: TermSum, robust: Robust, max_iter: int, tol: float
) -> Record:
    cox = fit_terms(sample, terms)
    terms, additive = cox.terms, cox.terms.bind(sample.design)
    # The fit is centred, with a relative risk of 1 at the columns' means, so that it does not
    # depend on their origins. A ridge penalises the uncentred coefficients, and forbids that.
    link, exponents = LinearRisk(centred=not terms.alpha.any()), terms.exponents[terms.free]

    def maximize(
        stage: Additive, start: Array, sets: RiskSets, max_iter: int, tol: float
    ) -> Solution[PartialPoint]:
        excess = link.excess(terms, stage)
        objective = partial_objective(
            sets, shifted(link.around(excess), stage.offset), stage.penalty
        )
        objective = replace(objective, bounds=stage.bounds, max_step=stage.max_step)
        return _maximize_positive(objective, excess, start, max_iter, tol)

    start = np.zeros(len(additive.factor))
    if len(exponents):  # a first stage holds them at Cox's values, to find starting coefficients
        held = maximize(additive.held(exponents), start, sample.risk_sets, max_iter, tol)
        start = np.append(held.theta, exponents)
    solution = maximize(additive, start, sample.risk_sets, max_iter, tol)
    fit = replace(cox, terms=terms.at(solution.theta), solution=solution)
    finish = partial(_conclude_linear, sample, link, robust)
    if sample.frailty is None:
        return finish(fit)
    again = LinkFit(partial(maximize, additive, start), finish)
    return fit_frailty(sample, fit, again, max_iter=max_iter, tol=tol)


def _conclude_linear(sample: Sample, link: LinearRisk, robust: Robust, fit: Maximum) -> Record:
    terms, solution, point = fit.terms, fit.solution, fit.solution.point
    risk = 1 + link.excess(terms, terms.bind(sample.design))(solution.theta).eta
    on_edge = isinstance(solution, _OnEdge)
    reported = report_terms(terms, solution.theta)
    if on_edge:
        warn(
            "The best fit has a relative risk of 0 for some training rows, and is held just "
            "above it. Standard errors and p-values are only rough on this boundary; the "
            "linear form may not suit these data.",
            BoundaryWarning,
        )
        notes = dict.fromkeys(terms.names, RISK_ON_BOUND) | reported.notes
        reported = replace(reported, notes=notes)
    reported, at_zero, origin = _about_zero(terms, solution.theta, reported, link.centred)
    if on_edge and invert(point.information[solution.free][:, solution.free]) is None:
        point.information = point.expected_information + point.penalty_information  # concave
    floor = min(_LOWEST_RISK, 0.5 * float(risk.min()))
    # Columns that separate the events under Cox's model have a finite estimate here. They are
    # reported only if the boundary decides that estimate, or the search failed.
    separating = fit.separating if on_edge or not solution.converged else []
    return conclude(
        sample,
        replace(fit, separating=separating),
        robust,
        replace(link, floor=floor, origin=origin),
        reported,
        constant=float(terms.center[terms.fixed].sum() - np.log(at_zero)),
    )


class _OnEdge(Solution[PartialPoint]):
    """A maximum at which some row's relative risk is 0, but for the barrier."""


def _maximize_positive(
    objective: Objective, excess: Predictor, theta: Array, max_iter: int, tol: float
) -> Solution[PartialPoint]:
    """Maximise where ``1 + excess`` is positive.

    The likelihood gains from a risk near 0 for a censored row, so the maximum is often there. This
    is an interior-point method: it adds ``barrier * sum(share * log(risk / mean risk))`` to the
    log-likelihood, and lowers ``barrier`` tenfold at each round.
    """
    sets, ridge, n_iter = objective.risk_sets, objective.penalty, 0
    share = sets.weight * (sets.total_deaths / sets.weight.sum())

    def penalty(barrier: float, theta: Array) -> tuple[float, Array, Array]:
        inner, pull = excess(theta), barrier * share
        risk, columns = 1 + inner.eta, inner.jacobian()
        value, gradient, hessian = ridge(theta) if ridge else (0.0, 0.0, 0.0)
        # Less its mean, so that the barrier does not reward inflating every risk at once.
        slope = pull.sum() * share / (share @ risk) - pull / risk
        mean = share @ columns / (share @ risk)
        value += pull.sum() * np.log(share @ risk / share.sum()) - pull @ np.log(risk)
        second = (columns.T * (pull / risk**2)) @ columns - pull.sum() * np.outer(mean, mean)
        if inner.curvature is not None:
            second += inner.curvature(slope)
        return value, gradient + slope @ columns, hessian + second

    for barrier in 10.0 ** -np.arange(1, 8):  # any weaker, and the information is mere rounding
        barred = replace(objective, penalty=partial(penalty, barrier))
        solution = barred.maximize(theta, max_iter=max_iter, tol=max(tol, 1e-3 * barrier))
        theta, free, n_iter = solution.theta, solution.free, n_iter + solution.n_iter
        if not solution.converged:
            break
        plain, inner = objective(theta), excess(theta)
        step = np.zeros(len(theta))
        step[free] = np.linalg.lstsq(plain.information[free][:, free], plain.gradient[free])[0]
        if (np.abs(inner.jacobian() @ step) < 0.1 * (1 + inner.eta)).all():  # well inside
            inside = objective.maximize(theta, max_iter=max_iter, tol=tol)
            if inside.converged and (1 + excess(inside.theta).eta).min() > _LOWEST_RISK:
                return replace(inside, n_iter=n_iter + inside.n_iter)
    kind = _OnEdge if (1 + excess(theta).eta).min(initial=1.0) < EDGE else Solution
    return kind(theta, objective(theta), n_iter, solution.step, free, solution.failure)


def _about_zero(
    terms: TermSum, theta: Array, reported: Reported, centred: bool
) -> tuple[Reported, float, Array]:
    """Rewrite a centred fit as ``1 + coef @ (x - origin)``, with an origin of 0 if possible.

    Returns the reported parameters, the centred fit's relative risk at the origin, and the origin.
    """
    if not centred:
        return reported, 1.0, np.zeros(len(terms.names))
    written, slope = terms.origin(theta)
    if not (at_zero := 1 - written) > 1e-7:
        warn(
            "The fitted risk is not positive where all columns are 0, so it cannot be written "
            "as 1 + coef @ x. coef_ is for 1 + coef_ @ (x - origin_), with origin_ the "
            "columns' means. Centre the columns on a reference of your choice to avoid this.",
            BoundaryWarning,
        )
        return reported, 1.0, terms.center * ~terms.fixed
    values, jacobian = reported.values.copy(), reported.jacobian.copy()
    estimated = np.flatnonzero(~terms.fixed)
    values[estimated] /= at_zero
    jacobian[estimated] = (jacobian[estimated] + values[estimated, None] * slope) / at_zero
    return replace(reported, values=values, jacobian=jacobian), at_zero, np.zeros(len(terms.names))


def fit_user_risk(
    sample: Sample, terms: TermSum, risk: Any, alpha: Any, robust: Robust, max_iter: int, tol: float
) -> Record:
    # The ridge is on the function's coefficients, and not on those of the terms.
    sets, terms = sample.risk_sets, replace(terms, alpha=0 * terms.alpha)
    names = [name for name, fixed in zip(terms.names, terms.fixed, strict=True) if not fixed]
    start = np.array(getattr(risk, "start", np.zeros(len(names))), dtype=float)
    q = start.size
    names = names if q == len(names) else [f"coef[{j}]" for j in range(q)]
    require_memory(len(sets) * q * q, "The Hessians of risk=", "Use fewer rows")
    link = UserRisk(risk, start, np.ones(q, dtype=bool))
    first = partial_objective(sets, link.predictor(terms, sample.design))(start)
    if not (np.isfinite(first.value) and np.isfinite(first.jacobian).all()):
        raise InputError(f"risk is not finite at its start, {start.tolist()}.")
    alpha, spread = read_alpha(alpha, q), first.jacobian.std(axis=0)
    spread[spread <= 1e-14 * np.abs(first.jacobian).max(axis=0)] = np.inf
    information = first.likelihood.information(
        (first.jacobian - first.jacobian.mean(axis=0)) / spread
    )
    active = estimable_columns(information, sets.total_deaths, names, alpha / spread**2)
    link = replace(link, active=active)
    predictor, penalty = link.predictor(terms, sample.design), ridge_penalty(alpha[active])
    objective = partial_objective(sets, predictor, penalty)
    solution = objective.maximize(start[active], max_iter=max_iter, tol=tol)
    runaway = runaway_parameters(solution, objective, lambda: first.jacobian[:, active])
    separating = np.array(names, dtype=object)[active][runaway].tolist()
    notes = {name: REDUNDANT for name, kept in zip(names, active, strict=True) if not kept}

    def again(sets: RiskSets, max_iter: int, tol: float) -> Solution[PartialPoint]:
        objective = partial_objective(sets, predictor, penalty)
        return objective.maximize(solution.theta, max_iter=max_iter, tol=tol, exact=True)

    def finish(fit: Maximum) -> Record:
        values = start.copy()
        values[active] = fit.solution.theta
        return conclude(
            sample,
            fit,
            robust,
            link,
            Reported(names, values, np.eye(q)[:, active], ~active, notes),
            n_coef=q,
            constant=float(terms.center[terms.fixed].sum()),
            importances=_importances(link, terms, fit.solution.theta, sample),
        )

    fit = Maximum(Partial(), terms, solution, separating)
    if sample.frailty is None:
        return finish(fit)
    return fit_frailty(sample, fit, LinkFit(again, finish), max_iter=max_iter, tol=tol)


def _importances(link: UserRisk, terms: TermSum, theta: Array, sample: Sample) -> Array:
    """How far the log risks move when each column of ``X`` in turn is put at its mean."""
    encoding, weight, raw = sample.encoding, sample.subject_weight, sample.design.raw()
    eta = link.predictor(terms, sample.design)(theta).eta
    result = np.zeros(len(encoding.input_names))
    for j in set(encoding.source):
        held = np.where(np.equal(encoding.source, j), sample.scaling.center, raw)
        moved = link.predictor(terms, Design.unsorted(held, sample.scaling))(theta).eta - eta
        result[j] = np.sqrt(
            np.cov(np.nan_to_num(moved, posinf=0, neginf=0), aweights=weight, ddof=0)
        )
    return with_strata(result, encoding)
