"""Maximising a likelihood of a sum of terms: coefficients, exponents and smoothing parameters.

The steps are the same for every likelihood:

1. Screen out the columns that cannot take a coefficient.
2. Fit the likelihood's *pilot*, and search over any exponents. The pilot is Cox's partial
   likelihood for a transformation model, and otherwise the likelihood itself.
3. Go on from there to the maximum of the likelihood.
4. Choose the smoothing parameters, if there are any. Without exponents that search needs no
   start, and steps 2 and 3 are left out.
"""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from .._base.config import require_memory
from .._base.typing import Array
from .._data.sample import Sample
from .._likelihoods.base import Likelihood
from .._likelihoods.estimate import Smoothing
from .._likelihoods.objective import Objective, Point
from .._likelihoods.partial.likelihoods import partial_likelihood_of
from .._likelihoods.profile import ParameterProfile
from .._numerics.linalg import pseudo_inverse
from .._numerics.newton import Solution
from ..exceptions import InputError
from ..terms._sum import TermSum
from .exponents import best_maximum, climb, runaway_coefficients
from .screening import Aliases, aliases_of, estimable_columns
from .smoothing import choose_smoothing, first_precision

_STEPS_IF_SEPARATED = 10  # further steps, once a coefficient is known to be infinite


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. ``separating`` names the coefficients that run to infinity.

    ``no_effect``, ``aliases`` and ``profile`` are as in the record. ``prior`` is the precision
    matrix of a chosen penalty, if that is not the diagonal one that ``smoothing`` has.
    """

    likelihood: Likelihood
    terms: TermSum
    solution: Solution[Any]
    separating: list[str]
    smoothing: Smoothing | None = None
    no_effect: tuple[float, int] | None = None
    aliases: Aliases = field(default_factory=dict)
    profile: ParameterProfile | None = None
    prior: Array | None = None


class Start(NamedTuple):
    """A fit from which a larger one can go on: its working coefficients, with 0 for an inactive
    one, and the likelihood's own parameters."""

    terms: TermSum
    coef: Array
    own: Array
    aliases: Aliases

    @classmethod
    def at(cls, fit: Maximum) -> "Start":
        terms, theta = fit.terms, fit.solution.theta
        coef, p = np.zeros(len(terms.names)), terms.active.sum()
        coef[terms.active] = theta[:p]
        return cls(terms, coef, theta[p + terms.free.sum() :], fit.aliases)


def fit_terms(
    sample: Sample,
    terms: TermSum,
    likelihood: Likelihood | None = None,
    *,
    max_iter: int = 100,
    tol: float = 1e-10,
    inflation: float = 1.0,
    earlier: Start | None = None,
    rough: bool = False,
) -> Maximum:
    """Maximise a likelihood, which by default is the partial one, by the steps above.

    ``inflation`` is the factor by which sampling weights overstate the information. An ``earlier``
    fit has screened and started the coefficients that it has; the others must have priors. A
    ``rough`` fit only leads to another, so its information need not be exact.
    """
    likelihood = likelihood or partial_likelihood_of(sample)
    sets, p, pilot = sample.risk_sets, len(terms.names), likelihood.pilot
    remedy = "Use fewer terms" if p < len(sets) else "Use alpha='auto' or fewer columns"
    require_memory(3 * len(sets) * p + 6 * p * p, f"A fit with {p:,} coefficients", remedy)
    if earlier is not None:
        terms, coef = _resumed(terms, earlier)
    smooth = terms.penalty_weights.any() or any(each.penalty for each in likelihood.parameters)
    if smooth:
        terms = replace(terms, precision=first_precision(terms, sets.total_deaths, inflation))
    own_start = likelihood.start(sample) if earlier is None else earlier.own
    is_pilot = pilot is likelihood
    pilots_start = own_start if is_pilot else pilot.start(sample)

    first = pilot.objective(sample, terms.bind(sample.design))
    if earlier is None:
        terms, first, aliases, null, guess = _screened(sample, terms, first, pilots_start)
        coef = np.zeros(terms.active.sum())
    else:
        aliases, null, guess = earlier.aliases, [], None
    objective = first if is_pilot else likelihood.objective(sample, first.terms)

    no_effect = smoothing = None
    if smooth and not first.terms.priors:
        point = null.pop() if null and is_pilot else objective(np.append(coef, own_start))
    else:
        limits = (max_iter, tol) if is_pilot else (100, 1e-9)
        start, exponents = np.append(coef, pilots_start), terms.exponents[terms.free]
        solution, runaway, no_effect = _pilot_fit(first, start, exponents, null, guess, *limits)
        if not is_pilot:
            solution = _continued(
                likelihood, objective, solution, own_start, runaway, max_iter, tol
            )
            if not runaway.any() and np.isfinite(solution.point.value) and likelihood.is_maximised:
                runaway = runaway_coefficients(objective, solution)
        point = solution.point

    if smooth:
        objective, solution, smoothing = choose_smoothing(
            terms, objective, point, inflation=inflation, max_iter=max_iter, tol=tol, rough=rough
        )
        precision = terms.precision.copy()
        precision[terms.active] = objective.terms.precision
        terms, no_effect = replace(terms, precision=precision), None
        runaway = runaway_coefficients(objective, solution)
        runaway &= ~(terms.pooled | terms.ridged)[terms.active]  # those priors are proper

    separating = list(compress(compress(terms.names, terms.active), runaway))
    steps = min(max_iter, _STEPS_IF_SEPARATED) if separating else max_iter
    if likelihood.shape is not None:  # its profile is traced as far as an interval can reach
        objective = replace(objective, inflation=inflation)
    solution, profile = likelihood.polish(objective, solution, steps, tol)
    terms = terms.at(solution.theta)
    return Maximum(likelihood, terms, solution, separating, smoothing, no_effect, aliases, profile)


def _pilot_fit(
    objective: Objective[Any],
    start: Array,
    exponents: Array,
    known: list[Point],
    guess: Array | None,
    max_iter: int,
    tol: float,
) -> tuple[Solution[Any], Array, tuple[float, int] | None]:
    """The maximum, the coefficients that run to infinity, and the test that none has an effect.

    The exponents are first held where they start. ``known`` and ``guess`` are the solver's.
    """
    linear = objective.held()
    known = known or [linear(start)]
    at_start = known[0].log_likelihood
    solution = linear.maximize(start, max_iter=max_iter, tol=tol, known=known, guess=guess)
    runaway = runaway_coefficients(linear, solution)
    started_at_null = linear.penalty is None and not linear.parameters and not start.any()
    no_effect = None
    if started_at_null and (solution.converged or runaway.any()):
        no_effect = 2 * max(solution.point.log_likelihood - at_start, 0.0), len(start)
    if len(exponents):
        start = np.insert(solution.theta, len(runaway), exponents)
        if runaway.any():  # there is no maximum to search for
            solution = climb(objective, start, max_iter=min(max_iter, _STEPS_IF_SEPARATED), tol=tol)
        else:
            solution = best_maximum(objective, start, max_iter=max_iter, tol=tol)
            runaway = runaway_coefficients(objective, solution)
    return solution, runaway, no_effect


def _continued(
    likelihood: Likelihood,
    objective: Objective[Any],
    pilot: Solution[Any],
    own_start: Array,
    runaway: Array,
    max_iter: int,
    tol: float,
) -> Solution[Any]:
    """Solve a likelihood from its pilot's maximum, or from 0 if the pilot has none."""
    p = len(runaway)
    start = np.append(pilot.theta[: p + len(objective.terms.priors)], own_start)
    if pilot.converged and not runaway.any() and start[:p].any():
        metric = pseudo_inverse(pilot.point.expected_information[:p, :p])
    else:
        start[:p], metric = 0.0, np.eye(p) / objective.risk_sets.total_deaths
    max_iter = min(max_iter, _STEPS_IF_SEPARATED + 2) if runaway.any() else max_iter
    return likelihood.solve(objective, start, metric, max_iter, tol)


def _resumed(terms: TermSum, earlier: Start) -> tuple[TermSum, Array]:
    """The terms with what an earlier fit found, and their active coefficients."""
    old = earlier.terms
    place = {name: j for j, name in enumerate(old.names)}
    # A new coefficient has the place -1, and so gets the value that is appended.
    found = np.array([place.get(name, -1) for name in terms.names], dtype=int)
    active, precision = np.append(old.active, True)[found], np.append(old.precision, 0.0)[found]
    terms = replace(terms, active=active, precision=precision, exponents=old.exponents)
    return terms, np.append(earlier.coef, 0.0)[found][active]


def _screened(
    sample: Sample, terms: TermSum, objective: Objective[Any], own_start: Array
) -> tuple[TermSum, Objective[Any], Aliases, list[Point], Array | None]:
    """Keep the columns that can take a coefficient.

    Also returns a list with the point at 0, if no column was dropped, and in a large fit a guess of
    the information there. The solver empties that list, so that the point's arrays are freed.
    """
    linear = objective.held()
    p, ridge = len(linear.terms.factor), linear.terms.ridge(linear.terms.factor)
    null = linear(np.append(np.zeros(p), own_start))
    if not np.isfinite(null.value):
        raise InputError("A term's values are not finite at its start. Check its family.")
    cheap = null.cheap_information() if linear.is_large(p) else None
    information = null.screening_information() if cheap is None else cheap
    names = list(compress(terms.names, terms.active))
    n_events = sample.risk_sets.total_deaths
    kept = estimable_columns(information, n_events, names, ridge, terms.pooled[terms.active])
    guess = None if cheap is None else (cheap + np.diag(ridge))[kept][:, kept]
    if kept.all():
        return terms, objective, {}, [null], guess
    active = terms.active.copy()
    active[active] = kept
    terms = replace(terms, active=active)
    aliases = aliases_of(information + np.diag(ridge), names, kept)
    return terms, objective.of(terms.bind(sample.design)), aliases, [], guess
