"""From a maximum to its record: the covariance, the baseline and the criteria of any fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.typing import Array, Robust
from .._data.sample import Sample
from .._data.targets.subjects import warn_of_guessed_subjects
from .._likelihoods.base import Clusters
from .._likelihoods.estimate import Criteria, Estimate, Reported
from .._likelihoods.features import Feature
from .._likelihoods.objective import Point
from .._numerics.linalg import group_sums, pseudo_inverse
from .._record.link import Link
from .._record.record import Record
from .maximum import Maximum
from .reporting import make_record, report_terms, written_constant
from .sandwich import sandwich
from .screening import NO_RIDGE_REMEDY, RIDGE_REMEDY, report_convergence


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
    report_convergence(solution, fit.separating, RIDGE_REMEDY if takes_ridge else NO_RIDGE_REMEDY)
    n_inner = len(solution.theta) - len(likelihood.parameters)
    inner, own = solution.theta[:n_inner], solution.theta[n_inner:]
    if reported is None:
        reported = report_terms(terms, inner)
        parts["constant"] = written_constant(terms, reported)
    estimate, clusters = _estimate(sample, fit, robust)
    if (profile := fit.profile) is not None and likelihood.shape is not None and robust:
        inflation = _profile_inflation(sample, point, estimate, n_inner + likelihood.shape)
        profile = replace(profile, inflation=inflation)
    curved = not (link.identity and all(block.listed for block in terms.blocks))
    tie_bias = likelihood.tie_bias(sample, point, estimate, curved)
    criteria = None
    if likelihood.is_maximised:
        held = sum(parameter.low == parameter.high for parameter in likelihood.parameters)
        criteria = Criteria.of(point.log_likelihood, effective_parameters(point) - held, sample)
    likelihood.caution(sample, estimate)
    if curved or terms.transformable or terms.precision.any():  # knots and priors count subjects
        warn_of_guessed_subjects(sample.who)
    return make_record(
        sample,
        terms,
        link,
        solution,
        estimate,
        likelihood.report(reported, terms, solution),
        information=point.expected_information,
        separating=fit.separating,
        likelihood=likelihood,
        distribution=likelihood.distribution(own),
        baseline=point.baseline(clusters),
        criteria=criteria,
        tie_bias=tie_bias,
        shape_profile=profile,
        no_effect=fit.no_effect,
        aliases=fit.aliases,
        cause=sample.cause,
        causes=sample.causes,
        **parts,
    )


def effective_parameters(point: Point) -> float:
    """The number of parameters, less what a penalty takes from them."""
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
        # The inverse information allows for a penalty's bias, and a sandwich does not.
        prior = np.diag(smoothing.precision) if fit.prior is None else fit.prior
        bias = smoothing.inflation * bread @ prior @ bread if robust or fit.prior is not None else 0
        covariance = covariance + smoothing.smoothing_correction + bias * bool(robust)
        if fit.prior is not None:  # which the record does not keep
            smoothing = replace(
                smoothing, smoothing_correction=smoothing.smoothing_correction + bias
            )
    parts = solution.theta, solution.free, bread, covariance
    return Estimate(*parts, bool(robust), smoothing, jackknife), clusters


def _profile_inflation(sample: Sample, point: Point, estimate: Estimate, k: int) -> float:
    """A parameter's robust variance over its model-based one, even if a bound holds it."""
    row: Array = pseudo_inverse(point.information)[k]
    if not row[k] > 0:
        return 1.0
    moves = group_sums(point.residuals().scores @ row, sample.units)
    return float(moves @ moves / row[k]) * estimate.enlargement(k)
