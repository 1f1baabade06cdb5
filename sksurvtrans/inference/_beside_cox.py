"""A spline link's direction beside Cox's coefficients: Huang and Liu, section 5."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from .._analysis.fitted import Fitted
from .._base.typing import Array
from .._likelihoods.estimate import wald_columns
from .._likelihoods.partial.likelihoods import partial_objective
from .._links.spline.fitting import link_of
from .._numerics.linalg import pseudo_inverse, scale_rows
from .._results import Table
from ._reading import restore_link


def cox_angle(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> float:
    """The angle between the fitted direction and Cox's, in the columns' own units.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.

    Returns
    -------
    float
        In degrees, from 0 to 90, as a direction's sign is arbitrary.
    """
    fit = restore_link(model, X, y, sample_weight, cluster, "cox_angle")
    cox, coef = _both_coefficients(fit)
    along = cox @ coef
    return float(np.degrees(np.arctan2(linalg.norm(cox - along * coef), abs(along))))


def rescaled_coefficients(
    model: Any,
    X: Any,
    y: Any,
    *,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """The fitted direction at the length of Cox's coefficients, to be read beside them.

    Its sign is the one that is nearer to Cox's. The standard errors allow for the errors of the
    direction and of that length, and do not take Cox's model to be true.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted :class:`~sksurvtrans.SplineLinkPH`, and the data of its fit.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row per estimated coefficient: ``estimate``, ``se``, ``low``, ``high``, and ``cox``, which
        is Cox's coefficient at the fitted exponents of any powers.
    """
    fit = restore_link(model, X, y, sample_weight, cluster, "rescaled_coefficients")
    fit.record.require_errors()
    record, terms, link = fit.record, fit.record.terms, link_of(fit.record)
    cox, coef = _both_coefficients(fit)
    length, sign = linalg.norm(cox), np.copysign(1.0, cox @ coef)
    moves = fit.influence
    stretch = _cox_influence(fit, cox, moves[:, link.exponents(terms)]) @ (cox / length)

    # The length's error is regressed on the direction's, and the part explained takes the fit's
    # covariance. A spline's coefficients are left out: their influence is unreliable if it is
    # degenerate.
    count = len(record.theta) - (link.basis.size if link.n_knots else 0)
    parts = fit.by_unit(np.column_stack([moves[:, :count], stretch]))
    follows = np.linalg.lstsq(parts[:, :-1], parts[:, -1])[0]
    gradient = length * record.reported.jacobian[: len(coef)]
    gradient[:, :count] += np.outer(coef, follows)
    rest = ((parts @ np.append(-follows, 1.0)) ** 2).sum()
    se = np.sqrt(record.estimate.variances(gradient) + rest * coef**2)
    estimate = sign * length * coef
    se = np.where(terms.active, se, np.nan)
    wald = wald_columns(estimate, se, confidence_level, record.estimate.df(gradient))
    columns = {name: wald[name] for name in ("se", "low", "high")}
    table = pd.DataFrame({"estimate": estimate} | columns | {"cox": cox}, index=terms.names)
    return Table(table[~terms.fixed])


def _both_coefficients(fit: Fitted) -> tuple[Array, Array]:
    """Those of Cox's fit at the fitted exponents, and the link's direction. An offset has 0."""
    terms, linear = fit.record.terms, fit.additive.held()
    cox = partial_objective(fit.sample.risk_sets, linear).maximize(np.zeros(len(linear.factor)))
    coef = terms.coefficients(np.append(cox.theta, terms.exponents[terms.free]))[0]
    return coef * ~terms.fixed, fit.record.coef * ~terms.fixed


def _cox_influence(fit: Fitted, cox: Array, on_exponents: Array) -> Array:
    """Each row's influence on Cox's coefficients, directly and through the exponents."""
    terms, sets, p = fit.record.terms, fit.sample.risk_sets, len(fit.additive.factor)
    theta = np.append(cox[terms.active] / fit.additive.factor, terms.exponents[terms.free])
    point = partial_objective(sets, fit.additive)(theta)
    scores = scale_rows(point.likelihood.score_residuals(point.jacobian[:, :p]), sets.weight)
    scores -= on_exponents @ point.information[p:, :p]
    moves = np.column_stack([scores @ pseudo_inverse(point.information[:p, :p]), on_exponents])
    return moves @ terms.coefficients(theta)[1].T
