"""From a maximum to its record: the covariance, the baseline and the criteria of any fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.typing import Robust
from .._data.sample import Sample
from .._data.targets.subjects import warn_of_guessed_subjects
from .._likelihoods.base import Clusters
from .._likelihoods.estimate import INFINITE, Criteria, Estimate, Reported
from .._likelihoods.features import Feature
from .._likelihoods.objective import Point
from .._likelihoods.profile import ParameterProfile, trace_profile
from .._likelihoods.ties import warn_of_ties
from .._numerics.linalg import group_sums, pseudo_inverse
from .._record.link import Link
from .._record.record import Census, Record
from .importance import importances
from .maximum import Maximum
from .reporting import flag_exponents, report_terms, written_constant
from .sandwich import sandwich
from .screening import report_convergence


def conclude(
    sample: Sample,
    fit: Maximum,
    robust: Robust,
    link: Link | None = None,
    reported: Reported | None = None,
    *,
    takes_ridge: bool = True,
    **parts: Any,
) -> Record:
    """Warn of what went wrong in the search, and then derive all that a record holds.

    A ``link`` other than the identity comes with its ``reported`` parameters, and with any other
    ``parts`` of the record that it settles.
    """
    likelihood, terms, solution = fit.likelihood, fit.terms, fit.solution
    point, link = solution.point, link or Link()
    takes_ridge = takes_ridge and likelihood.offers(Feature.PENALTIES)
    report_convergence(solution, fit.separating, takes_ridge)
    converged = solution.converged and not fit.separating
    estimate, clusters = _estimate(sample, fit, robust)
    n_predictor = len(solution.theta) - len(likelihood.parameters)
    distribution = likelihood.distribution(solution.theta[n_predictor:])

    curved = not (link.identity and all(block.listed for block in terms.blocks))
    likelihood.caution(sample, estimate)
    if curved or terms.transformable or terms.precision.any():  # knots and priors count subjects
        warn_of_guessed_subjects(sample.who)

    if reported is None:
        reported = report_terms(terms, solution.theta[:n_predictor])
        parts["constant"] = written_constant(terms, reported)
    reported = likelihood.report(reported, terms, solution)
    if fit.separating:
        reported = replace(reported, notes=reported.notes | dict.fromkeys(fit.separating, INFINITE))
    if terms.free.any():
        inflation = sample.weight_inflation if robust else 1.0
        information = point.expected_information / inflation
        reported = flag_exponents(terms, link, estimate, reported, information)
    tie_bias = likelihood.tie_bias(sample, point, estimate, curved)
    if converged:
        warn_of_ties(tie_bias, distribution, auto=fit.profile is not None)

    parts.setdefault("n_coef", len(terms.names))
    if "importances" not in parts:
        coef = link.inner(terms, estimate.theta)[: terms.active.sum()]
        parts["importances"] = importances(terms, coef, sample.encoding, sample)
    return Record(
        terms=terms,
        link=link,
        likelihood=likelihood,
        distribution=distribution,
        ties=sample.risk_sets.ties,
        estimate=estimate,
        reported=reported,
        criteria=_criteria(sample, fit),
        shape_profile=_shape_profile(sample, fit, estimate),
        baseline=point.baseline(clusters),
        converged=converged,
        n_iter=max(solution.n_iter, 1),
        encoding=sample.encoding,
        scaling=sample.scaling,
        fingerprint=sample.fingerprint(),
        unique_times=(sample.intervals or sample.risk_sets).unique_times,
        tie_bias=tie_bias,
        census=Census.of(sample),
        no_effect=fit.no_effect,
        aliases=fit.aliases,
        cause=sample.cause,
        causes=sample.causes,
        **parts,
    )


def effective_parameters(point: Point) -> float:
    """The trace of ``(I + P)^-1 I``, for the information ``I`` and the penalty ``P``."""
    penalty = point.penalty_information
    if isinstance(penalty, float) or not penalty.any() or not np.isfinite(penalty).all():
        return len(point.theta)
    taken = np.sum(pseudo_inverse(point.expected_information + penalty) * penalty)
    return len(point.theta) - float(np.clip(taken, 0, len(point.theta)))


def _estimate(sample: Sample, fit: Maximum, robust: Robust) -> tuple[Estimate, Clusters | None]:
    """The covariance is the inverse information or the sandwich, plus what smoothing adds."""
    solution, smoothing = fit.solution, fit.smoothing
    bread, covariance = solution.point.covariances(solution.free)
    clusters = jackknife = None
    if robust:
        residuals = solution.point.residuals()
        influence, covariance, jackknife = sandwich(sample, residuals, bread, robust)
        clusters = Clusters(sample.units, influence)
    if smoothing is not None:
        # The inverse information allows for the bias that a prior expects. A sandwich does not.
        correction = smoothing.smoothing_correction
        covariance = covariance + correction
        if robust or fit.prior is not None:
            prior = np.diag(smoothing.precision) if fit.prior is None else fit.prior
            squared_bias = smoothing.inflation * bread @ prior @ bread
            if robust:
                covariance += squared_bias
            if fit.prior is not None:  # the record keeps no such prior, and so keeps its effect
                smoothing = replace(smoothing, smoothing_correction=correction + squared_bias)
    estimate = Estimate(
        solution.theta, solution.free, bread, covariance, bool(robust), smoothing, jackknife
    )
    return estimate, clusters


def _criteria(sample: Sample, fit: Maximum) -> Criteria | None:
    if not fit.likelihood.is_maximised:
        return None
    point = fit.solution.point
    n_fixed = sum(parameter.low == parameter.high for parameter in fit.likelihood.parameters)
    return Criteria.of(point.log_likelihood, effective_parameters(point) - n_fixed, sample)


def _shape_profile(sample: Sample, fit: Maximum, estimate: Estimate) -> ParameterProfile | None:
    """In a robust fit, the profile's deviance is scaled by the shape parameter's robust variance
    over its model-based one. Both are found as if no bound held the parameter. If clusters make
    that ratio much larger than the search took it to be, the profile is traced farther."""
    point, k = fit.solution.point, fit.likelihood.shape_among(estimate.theta)
    if fit.profile is None or k is None or not estimate.robust:
        return fit.profile
    row = pseudo_inverse(point.information)[k]
    if not row[k] > 0:
        return fit.profile
    influence = group_sums(point.residuals().scores @ row, sample.units)
    inflation = float(influence @ influence / row[k]) * estimate.enlargement(k)
    if inflation > 2 * fit.profile.inflation:  # up to that, it reaches a confidence level of 99.8%
        objective = fit.likelihood.objective(sample, fit.terms.bind(sample.design))
        return trace_profile(replace(objective, inflation=inflation), point, k)[0]
    return replace(fit.profile, inflation=inflation)
