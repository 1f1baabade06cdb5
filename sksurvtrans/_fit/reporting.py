"""The parameters of a sum of terms as users see them, with notes on the unreliable ones."""

from dataclasses import replace

import numpy as np

from .._base.checks import listing, warn
from .._base.typing import Array
from .._likelihoods.estimate import REDUNDANT, REFERENCE, Estimate, Reported
from .._numerics.linalg import pseudo_inverse
from .._record.link import Link
from ..exceptions import BoundaryWarning, IdentifiabilityWarning
from ..terms._sum import TermSum

# The 5% point of chi-squared on two degrees of freedom: a coefficient and an exponent.
_CLEAR_EFFECT = 5.99


def report_terms(terms: TermSum, theta: Array) -> Reported:
    """The coefficients in the columns' original units, followed by any exponents."""
    values, jacobian = terms.coefficients(theta)
    names, idle = list(terms.names), ~terms.active
    notes = {names[j]: "fixed" if terms.fixed[j] else REDUNDANT for j in idle.nonzero()[0]}
    for block, span in zip(terms.blocks, terms.spans, strict=True):
        if block.against_first:
            values[span] -= values[span.start]
            jacobian[span] -= jacobian[span.start]
            idle[span.start] = True
            notes[names[span.start]] = REFERENCE
    if not terms.transformable:
        return Reported(names, values, jacobian, idle, notes)
    labels, free = _exponent_names(terms), terms.free
    rows = np.zeros((len(labels), len(theta)))
    rows[free, terms.active.sum() + np.arange(free.sum())] = 1.0
    notes |= dict.fromkeys(labels[~terms.estimated], "fixed")
    notes |= dict.fromkeys(labels[terms.estimated & ~free], REDUNDANT)
    return Reported(
        [*names, *labels],
        np.append(values, terms.exponents),
        np.vstack([jacobian, rows]),
        np.append(idle, terms.estimated & ~free),
        notes,
    )


def _exponent_names(terms: TermSum) -> Array:
    return np.array([f"lambda({block.label})" for block in terms.transformable], dtype=object)


def written_constant(terms: TermSum, reported: Reported) -> float:
    """The constant that centring took out of the linear predictor, or 0 if it is too large.

    Adding a huge constant back would round away the differences between rows. With a power, the
    constant can be in the thousands and differ from fold to fold, so the limit is then lower.
    """
    constant = float(reported.values[: len(terms.center)] @ terms.center)
    return constant if abs(constant) < (50.0 if terms.transformable else 1e6) else 0.0


def flag_exponents(
    terms: TermSum, link: Link, estimate: Estimate, reported: Reported, information: Array
) -> Reported:
    """Warn of exponents that are on a bound, or whose columns have no clear effect.

    An effect is judged by its Wald statistic with the exponents taken as known, from the positive
    semi-definite ``information``.
    """
    places, free = link.exponents(terms), terms.free
    on_bound, weak = np.zeros((2, len(free)), dtype=bool)
    on_bound[free] = ~estimate.free[places]
    if np.isfinite(information).all():
        others = np.setdiff1d(np.arange(len(information)), places)
        block, covariance = np.ix_(others, others), np.zeros_like(information)
        covariance[block] = pseudo_inverse(information[block])
        known = replace(estimate, covariance=covariance)
        coef, gradient = link.tested(terms, known)
        unclear = coef**2 < _CLEAR_EFFECT * known.variances(gradient)
        weak[free] = unclear[np.cumsum(terms.active)[terms.transformed[free]] - 1]
    labels = _exponent_names(terms)
    names = np.array([block.label for block in terms.transformable], dtype=object)
    notes = reported.notes | dict.fromkeys(labels[weak], "no clear effect")
    notes |= dict.fromkeys(labels[on_bound], "on its bound")
    notes |= dict.fromkeys(labels[on_bound & weak], "no clear effect, on its bound")
    if weak.any():
        warn(
            f"The column(s) {listing(names[weak], 20)} have no clear effect, so the data say "
            "little about their exponents. Predictions are usable. Test the effect with "
            "inference.effect_test, or leave them untransformed.",
            IdentifiabilityWarning,
        )
    if on_bound.any():
        warn(
            f"The exponent(s) of {listing(names[on_bound], 20)} ended on a bound of the prior, "
            "and so have no standard error; the others take them as known. See "
            "inference.profile_likelihood, or widen the prior.",
            BoundaryWarning,
        )
    without_error = reported.without_error.copy()
    without_error[len(terms.names) + np.flatnonzero(on_bound)] = True
    return replace(reported, notes=notes, without_error=without_error)
