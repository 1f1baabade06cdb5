"""From the search's best maximum to the record of a spline link, and back to its link."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._base.checks import warn
from ..._base.typing import Array, Robust
from ..._data.sample import Sample
from ..._fit.conclusion import conclude
from ..._fit.maximum import fit_terms
from ..._fit.pipeline import require_offered, ridged_terms
from ..._fit.reporting import report_terms
from ..._likelihoods.estimate import Reported, Smoothing, wald_columns
from ..._likelihoods.partial.likelihoods import partial_objective
from ..._numerics.newton import Solution
from ..._record.record import Record
from ..._results import Interval
from ...exceptions import IdentifiabilityWarning, RivalMaximumWarning
from ...terms._base import Term
from ...terms._sum import TermSum
from .bias_allowance import BiasAllowance
from .link import SplineLink
from .marginal import LinkExpansion
from .search import Candidate, Surface
from .strategy import LinkSearch

# A local maximum draws a warning if its direction differs by more degrees than this, and its
# log-likelihood is within _RIVAL_GAP. Both are conventions; 2 is about half the 5% point of
# chi-squared on one degree of freedom.
_RIVAL_ANGLE = 20.0
_RIVAL_GAP = 2.0


def fit_spline_link(
    sample: Sample, listed: list[Term], search: LinkSearch, robust: Robust
) -> Record:
    # This link has no index. The fit keeps it if no column takes a coefficient.
    link = SplineLink(
        frame=np.zeros((0, 1)),
        knots=np.zeros(0),
        low=-1.0,
        high=1.0,
        mean=0.0,
        maxima=np.zeros(0),
        likelihood_ratio=(0.0, 0),
        seed=search.seed,
    )
    require_offered(link, listed, robust, ridge=False)
    terms = ridged_terms(listed, sample, 0.0, robust, link.refusal_of)
    sets, cox = sample.risk_sets, fit_terms(sample, terms, tol=search.tol)
    terms, constant = cox.terms, float(terms.center[terms.fixed].sum())
    if not terms.active.any():
        link = replace(link, maxima=np.zeros((0, 4 + len(terms.names))))
        reported = report_terms(terms, cox.solution.theta)
        return conclude(sample, cox, robust, link, reported, constant=constant)
    additive = terms.bind(sample.design)
    found = search.run(search.surface(sets, additive, sample.subject_weight), cox.solution.theta)
    surface, linear_fit, maxima = found
    wald, wald_pvalue = found.wald((sample, robust) if robust else None)
    link = replace(
        link,
        likelihood_ratio=(found.likelihood_ratio, len(maxima[0].basis.knots)),
        wald=wald,
        wald_pvalue=wald_pvalue,
        smoothing=surface.smoothing if search.auto else None,
    )
    if search.keeps_identity(surface, linear_fit, maxima[0]):
        maxima = [replace(linear_fit, n_iter=cox.solution.n_iter, failure=cox.solution.failure)]
    elif maxima[0].degenerate:
        warn(
            "The link runs off to infinity, or swings wildly, where the index has few events: "
            "do not rely on it there. Use fewer knots, knots='quantile' or smoothing='auto'.",
            IdentifiabilityWarning,
        )
    best, m = maxima[0], len(surface.whiten) - 1
    link = replace(_placed(link, terms, surface, best), maxima=_maxima(terms, surface, maxima))
    terms = terms.at(np.append(best.direction, best.exponents))

    # Inference is conditional on the knots (section 2.3). With them fixed the score is not
    # quite 0, so the information leaves out the curvature, which would depend on how the direction
    # is parametrised.
    theta = np.concatenate([np.zeros(m), best.exponents, best.coef])
    predictor = link.predictor(terms, sample.design)
    point = partial_objective(sets, predictor, surface.penalty(best.basis, m))(theta)
    if (search.auto or isinstance(search.n_knots, str)) and np.isfinite(point.value):
        allowance = BiasAllowance.near(best, surface, point.likelihood, search.inflation)
        link = replace(link, more_knots=allowance)
    free = surface.free(best)
    point.information = point.expected_information + point.penalty_information
    solution = Solution(theta, point, best.n_iter, 0 * theta, free, best.failure)
    fit, reported = replace(cox, terms=terms, solution=solution), _report(terms, link, theta)
    if search.auto:
        expansion = LinkExpansion.at(point, surface, best, search.inflation)
        correction = expansion.smoothing_correction(surface.smoothing / search.inflation)
        correction *= np.outer(free, free)
        smoothing = Smoothing(np.zeros(len(theta)), search.inflation, correction)
        prior = np.zeros_like(correction) + point.penalty_information
        fit = replace(fit, smoothing=smoothing, prior=prior)
    return conclude(sample, fit, robust, link, reported, takes_ridge=False, constant=constant)


def link_of(record: Record) -> SplineLink:
    assert isinstance(record.link, SplineLink)
    return record.link


def link_values(record: Record, index: Array) -> Array:
    link = link_of(record)
    return (link.coef(record.theta) @ link.functions(index.ravel())).reshape(index.shape)


def link_interval(record: Record, index: Array, confidence_level: float) -> Interval:
    """Pointwise Wald limits of the link, with the allowance for bias."""
    values, functions = link_values(record, index.ravel()), link_of(record).functions(index.ravel())
    covariance = record.estimate.covariance[-len(functions) :, -len(functions) :]
    se = np.sqrt(np.maximum((functions * (covariance @ functions)).sum(axis=0), 0.0))
    se = np.hypot(se, record.allowance(lambda fit: link_values(fit, index.ravel())))
    gradient = np.pad(functions.T, ((0, 0), (len(record.theta) - len(functions), 0)))
    ends = wald_columns(values, se, confidence_level, record.estimate.df(gradient))
    return Interval(ends["low"].reshape(index.shape), ends["high"].reshape(index.shape))


def _placed(link: SplineLink, terms: TermSum, surface: Surface, best: Candidate) -> SplineLink:
    """The link with the direction, the knots and the range of a candidate's index."""
    frame = surface.frame(best)
    inner = np.append(frame[:, 0], best.exponents)
    index, unit = surface.terms.inner(inner).eta, _unit_coefficients(terms, inner)[1]
    anchor = float(np.average(index, weights=surface.weight))
    return replace(
        link,
        frame=frame,
        knots=best.basis.knots,
        low=float(index.min()),
        high=float(index.max()),
        mean=unit * (terms.at(inner).origin(inner)[0] + anchor),
        unit=unit,
        anchor=anchor,
    )


def _unit_coefficients(terms: TermSum, inner: Array) -> tuple[Array, float]:
    """A direction in the columns' units, and the factor that gave it its length and sign."""
    coef = terms.at(inner).coefficients(inner)[0] * ~terms.fixed
    unit = float(np.sign(coef[np.flatnonzero(coef)[0]]) / linalg.norm(coef))
    return coef * unit + terms.fixed, unit


def _report(terms: TermSum, link: SplineLink, theta: Array) -> Reported:
    inner, size, p = link.inner(terms, theta), link.basis.size, len(terms.names)
    linear, coef = report_terms(terms, inner), _unit_coefficients(terms, inner)[0]
    turns, direction = linear.jacobian @ link.turns(terms), coef * ~terms.fixed
    turns[:p] = link.unit * (turns[:p] - np.outer(direction, direction @ turns[:p]))
    # If the users' index runs against the working one, so does the link.
    mirror = np.eye(size)[:: int(np.sign(link.unit))] * np.sign(link.unit) / (link.high - link.low)
    slopes = mirror @ link.coef(theta)
    return Reported(
        linear.names + [f"link[{j}]" for j in range(size)],
        np.concatenate([coef, linear.values[p:], slopes]),
        linalg.block_diag(turns, mirror),
        np.append(linear.without_error, np.zeros(size, dtype=bool)),
        dict.fromkeys(terms.names if (slopes <= 0).all() else (), "link falls") | linear.notes,
    )


def _maxima(terms: TermSum, surface: Surface, maxima: list[Candidate]) -> Array:
    """Tabulate the local maxima, and warn of a rival."""
    best, rows = maxima[0], []
    for maximum in maxima:
        angle = 0.0 if maximum is best else np.degrees(np.arccos(min(maximum.cosine(best), 1.0)))
        inner = np.append(surface.whiten @ maximum.direction, maximum.exponents)
        coef, _ = _unit_coefficients(terms, inner)
        rows.append([maximum.log_likelihood, angle, maximum.n_starts, maximum.degenerate, *coef])
    for maximum, (_, angle, *_) in zip(maxima, rows, strict=True):
        gap = best.value - maximum.value
        if angle > _RIVAL_ANGLE and gap < _RIVAL_GAP and not maximum.degenerate:
            warn(
                f"A direction {angle:.0f} degrees from the fitted one fits about as well (its "
                f"log-likelihood, less any penalty, is {gap:.2f} lower), so coef_ and its standard "
                "errors are not to be relied on. See maxima_; try more smoothing or monotone=True.",
                RivalMaximumWarning,
            )
            break
    return np.array(rows)
