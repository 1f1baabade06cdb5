"""Fitted parameters and their covariance, on the solver's scale and on the user's."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .._base.checks import check_probability, warn
from .._base.typing import Array
from .._core.linalg import invert
from .._results import Table
from ..exceptions import IdentifiabilityWarning


@dataclass(frozen=True)
class Reported:
    """Parameters as users see them: the coefficients first, then any others."""

    names: list[str]
    values: Array
    jacobian: Array  # in the working parameters
    without_error: Array  # true where there is no standard error
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimate:
    """The working parameters. Those that a bound holds are not ``free``, and have no variance."""

    theta: Array
    free: Array
    bread: Array  # takes a score to the change in theta that it causes
    covariance: Array
    robust: bool

    def variances(self, gradient: Array) -> Array:
        """Of functions of the parameters, by the delta method: a row of ``gradient`` each."""
        return np.maximum(((gradient @ self.covariance) * gradient).sum(axis=1), 0.0)


@dataclass(frozen=True)
class Effects:
    """For each estimated coefficient, how the rows' ``eta`` moves with it: what checks look at.

    ``columns * units`` is the derivative in the reported coefficient, up to a constant.
    """

    columns: Array
    units: Array
    names: list[str]
    terms: list[str]  # the column of X that each comes from

    def groups(self) -> dict[str, Array]:
        terms = np.array(self.terms, dtype=object)
        return {term: np.flatnonzero(terms == term) for term in self.terms}


def reported_covariance(estimate: Estimate, reported: Reported) -> Array:
    with np.errstate(all="ignore"):
        covariance = reported.jacobian @ estimate.covariance @ reported.jacobian.T
    covariance[reported.without_error] = covariance[:, reported.without_error] = np.nan
    return covariance / 2 + covariance.T / 2


def invert_information(information: Array, free: Array) -> Array:
    """The inverse over the free parameters and 0 elsewhere; NaN, with a word, if there is none."""
    inverse, block = np.zeros_like(information), np.ix_(free, free)
    found = invert(information[block])
    inverse[block] = np.nan if found is None else found
    if found is None:
        warn_singular()
    return inverse


def warn_singular() -> None:
    warn(
        "The information matrix is singular or not positive definite, so standard errors and "
        "intervals are NaN. The data do not determine every parameter: fit a simpler model.",
        IdentifiabilityWarning,
    )


def wald_columns(values: Array, se: Array, confidence_level: float) -> dict[str, Array]:
    """Standard errors, normal intervals and two-sided tests of 0."""
    level = check_probability("confidence_level", confidence_level)
    margin = special.ndtri(0.5 + level / 2) * se
    z = np.divide(values, se, out=np.full(len(se), np.nan), where=se > 0)
    pvalue = 2 * special.ndtr(-np.abs(z))
    return {"se": se, "low": values - margin, "high": values + margin, "z": z, "pvalue": pvalue}


def summary_table(
    reported: Reported, covariance: Array, confidence_level: float, ratio: str | None
) -> Table:
    """The Wald table. ``ratio`` names what ``exp(coef)`` is, if it is anything."""
    se = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    columns = {"coef": reported.values} | wald_columns(reported.values, se, confidence_level)
    if ratio is not None:
        with np.errstate(over="ignore"):
            for suffix, name in (("", "coef"), ("_low", "low"), ("_high", "high")):
                columns[ratio + suffix] = np.exp(columns[name])
    return Table(columns, index=reported.names)
