"""Lu and Liang's empirical likelihood, which Yu, Sun and Zheng set out to improve on."""

import numpy as np
from scipy import linalg

from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._likelihoods.transformation.equations import Misfit
from ..._numerics.limit_distributions import weighted_chi_squared_sf
from ..._numerics.linalg import pseudo_inverse, scale_rows, square_root
from ..._numerics.newton import maximize
from ...exceptions import InputError
from .ratio import Ratio, efficient_contrast, log_ratio


def lu_liang(
    fit: Fitted, ratio: Ratio, positions: Array, chosen: Array, values: Array
) -> tuple[float, float]:
    """The statistic and p-value, from scores that are not corrected for the estimation of ``H``.

    Its limit is a weighted sum of chi-squares. The coefficients that are not tested solve their
    estimating equations.
    """
    theta = ratio.nearest(chosen, values)
    others = np.setdiff1d(np.arange(len(theta)), chosen)

    def misfit(free: Array) -> Misfit:
        theta[others] = free
        return Misfit(ratio.solve(theta.copy()), ratio.covariance[np.ix_(others, others)], others)

    solved = maximize(
        misfit, theta[others], scale=1.0, tol=1e-8, bounds=ratio.bounds_of(others)
    ).point.solved
    if solved is None:
        return np.inf, 0.0
    terms = fit.record.terms
    columns = solved.columns[:, chosen] + (terms.center * terms.factor)[positions]
    scores = ratio.by_unit(scale_rows(columns, solved.martingale))
    statistic = log_ratio(scores, ratio.weight)[0]
    contrast = efficient_contrast(solved, chosen)
    if fit.units is None:
        plain = (columns.T * (fit.sample.risk_sets.weight * solved.expected)) @ columns
        variance = solved.variance
    else:
        centred = ratio.by_unit(solved.row_scores)
        plain, variance = scores.T @ scores, centred.T @ centred
    root = square_root(contrast @ variance @ contrast.T)
    weights = linalg.eigvalsh(root @ pseudo_inverse(plain, 1e-15) @ root.T)
    if not weights.max() > 0:
        raise InputError("The scores do not vary, so Lu and Liang's test does not exist.")
    return statistic, weighted_chi_squared_sf(statistic, weights[weights > 0])
