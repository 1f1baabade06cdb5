"""Maximising the partial likelihood of a sum of terms: coefficients, exponents and smoothness.

Every other link and likelihood starts from this fit, which finds what cannot be estimated.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.config import require_memory
from .._base.typing import Array
from .._core.newton import Solution
from .._core.predictor import Evaluation, Objective
from .._data.sample import Sample
from ..exceptions import InputError
from ..terms._additive import Additive
from ..terms._sum import TermSum
from .estimate import Smoothing
from .exponents import best_maximum, climb, runaway_coefficients
from .screening import estimable_columns
from .variances import first_precision, settle_variances

_SEPARATED = 10  # steps for the exponents, once a coefficient is known to be infinite


@dataclass(frozen=True)
class CoxFit:
    """``separating`` names the coefficients that are on their way to infinity."""

    terms: TermSum
    additive: Additive
    solution: Solution[Evaluation]
    separating: list[str]
    smoothing: Smoothing | None = None
    no_effect: tuple[float, int] | None = None  # as in the record


class Start(NamedTuple):
    """Fitted terms and their working coefficients, from which a larger fit can go on."""

    terms: TermSum
    coef: Array

    @classmethod
    def at(cls, fit: CoxFit) -> "Start":
        coef, active = np.zeros(len(fit.terms.names)), fit.terms.active
        coef[active] = fit.solution.theta[: active.sum()]
        return cls(fit.terms, coef)


def fit_terms(
    sample: Sample,
    terms: TermSum,
    *,
    max_iter: int = 100,
    tol: float = 1e-10,
    inflation: float = 1.0,
    earlier: Start | None = None,
) -> CoxFit:
    """``inflation`` is how many times too sure the likelihood is, for choosing smoothness.

    An ``earlier`` fit has screened and started the coefficients that it has. The others must
    have priors.
    """
    sets, smoothing, p = sample.risk_sets, None, len(terms.names)
    remedy = "Use fewer terms" if p < len(sets) else "Use CoxPH(alpha='auto') or fewer columns"
    require_memory(3 * len(sets) * p + 6 * p * p, f"A fit with {p:,} coefficients", remedy)
    if earlier is not None:
        terms, start = _resumed(terms, earlier)
    if smooth := bool(terms.roughness.any()):
        terms = replace(terms, precision=first_precision(terms, sets.total_deaths))
    if earlier is None:
        terms, additive, null, guess = _screened(sample, terms)
        start = np.zeros(len(additive.factor))
    else:
        additive, null, guess = terms.bind(sample.design), [], None
    linear = additive.held()
    objective = Objective(sets, linear, linear.penalty)
    no_effect = None
    if smooth and not additive.priors:
        point = null.pop() if null else objective(start)
    else:
        null = null or [objective(start)]
        at_start = null[0].likelihood.value
        solution = objective.maximize(start, max_iter=max_iter, tol=tol, known=null, guess=guess)
        runaway = runaway_coefficients(linear, sets, solution)
        plain = not (smooth or terms.alpha.any() or start.any())
        if plain and (solution.converged or runaway.any()):
            no_effect = 2 * max(solution.point.likelihood.value - at_start, 0.0), len(start)
        if additive.priors:
            start = np.append(solution.theta, terms.exponents[terms.free])
            if runaway.any():  # there is no maximum to search for
                solution = climb(additive, sets, start, max_iter=min(max_iter, _SEPARATED), tol=tol)
            else:
                solution = best_maximum(additive, sets, start, max_iter=max_iter, tol=tol)
                runaway = runaway_coefficients(additive, sets, solution)
        point = solution.point
    if smooth:
        additive, solution, smoothing = settle_variances(
            terms, additive, sets, point, inflation=inflation, max_iter=max_iter, tol=tol
        )
        runaway = runaway_coefficients(additive, sets, solution)
        precision = terms.precision.copy()
        precision[terms.active] = additive.precision
        terms = replace(terms, precision=precision)
        runaway &= ~(terms.pooled | terms.ridged)[terms.active]  # those priors are proper
    separating = np.array(terms.names, dtype=object)[terms.active][runaway].tolist()
    return CoxFit(terms.at(solution.theta), additive, solution, separating, smoothing, no_effect)


def _resumed(terms: TermSum, earlier: Start) -> tuple[TermSum, Array]:
    """The terms with what an earlier fit found, and their active coefficients."""
    old, place = earlier.terms, {name: j for j, name in enumerate(earlier.terms.names)}
    found = np.array([place.get(name, -1) for name in terms.names], dtype=int)
    active, precision = np.append(old.active, True)[found], np.append(old.precision, 0.0)[found]
    terms = replace(terms, active=active, precision=precision, exponents=old.exponents)
    return terms, np.append(earlier.coef, 0.0)[found][active]


def _screened(
    sample: Sample, terms: TermSum
) -> tuple[TermSum, Additive, list[Evaluation], Array | None]:
    """Keep the columns that can take a coefficient.

    Also returns, where they are of use, the likelihood at 0 and a guess of its information.
    """
    sets, additive = sample.risk_sets, terms.bind(sample.design)
    linear, p = additive.held(), len(additive.factor)
    objective = Objective(sets, linear, linear.penalty)
    null = [objective(np.zeros(p))]
    if not np.isfinite(null[0].value):
        raise InputError("A term's values are not finite at its start. Check its family.")
    if pooled := objective.is_large(p) and sets.chained and terms.periods is None:
        information = null[0].likelihood.pooled_information(linear.matrix)
    else:
        information = null[0].expected_information
    ridge = linear.ridge(linear.factor)
    names = np.array(terms.names, dtype=object)[terms.active]
    kept = estimable_columns(
        information, sets.total_deaths, list(names), ridge, terms.pooled[terms.active]
    )
    guess = (information + np.diag(ridge))[kept][:, kept] if pooled else None
    if kept.all():
        return terms, additive, null, guess
    active = terms.active.copy()
    active[active] = kept
    terms = replace(terms, active=active)
    return terms, terms.bind(sample.design), [], guess
