"""Fitted parameters and their covariance, on the solver's scale and on the user's."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._base.checks import check_probability, warn
from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Sample
from .._numerics.factored import Factored, carried_variances
from .._numerics.linalg import invert
from ..exceptions import IdentifiabilityWarning
from .jackknife import Jackknife

# The notes on a parameter that other code acts on. Stored fits hold them.
INFINITE = "infinite"
REDUNDANT = "redundant"
REFERENCE = "reference"
RISK_ON_BOUND = "risk on its bound"


@stored("Reported")
@dataclass(frozen=True)
class Reported:
    """Parameters as users see them: the coefficients first, then any others."""

    names: list[str]
    values: Array
    jacobian: Array  # in the working parameters
    without_error: Array  # true where there is no standard error
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def infinite(self) -> list[str]:
        """The coefficients that separate the events."""
        return [name for name, note in self.notes.items() if note == INFINITE]

    @property
    def risk_on_bound(self) -> bool:
        return RISK_ON_BOUND in self.notes.values()


@stored("Smoothing")
@dataclass(frozen=True)
class Smoothing:
    """The penalties that a fit chose, and the correction for their uncertainty.

    ``precision`` is the penalty on each working parameter, read as a normal prior. ``inflation`` is
    the factor by which sampling weights overstate the information. ``smoothing_correction`` is
    added to the covariance, and is negative for an undersmoothed term. ``unseen`` is that
    correction for a chosen ridge in a direction without data, as a multiple of the prior variance.
    """

    precision: Array
    inflation: float
    smoothing_correction: Array
    unseen: float = 0.0


@stored("Criteria")
@dataclass(frozen=True)
class Criteria:
    log_likelihood: float
    aic: float
    bic: float

    @classmethod
    def of(cls, value: float, n_parameters: float, sample: Sample) -> "Criteria":
        aic = 2 * n_parameters - 2 * value
        bic = np.log(sample.subject_weight.sum()) * n_parameters - 2 * value
        return cls(float(value), float(aic), float(bic))

    @property
    def n_parameters(self) -> float:
        return self.aic / 2 + self.log_likelihood


@stored("Estimate")
@dataclass(frozen=True)
class Estimate:
    """The working parameters. Those that a bound holds are not ``free``, and have no variance.

    With more of them than rows, the matrices are `Factored`.
    """

    theta: Array
    free: Array
    bread: Array  # takes a score to the change in theta that it causes
    covariance: Array
    robust: bool
    smoothing: Smoothing | None = None
    jackknife: Jackknife | None = None

    @property
    def has_errors(self) -> bool:
        known = self.covariance.core if isinstance(self.covariance, Factored) else self.covariance
        return bool(np.isfinite(np.asarray(known)).all())

    def variances(self, gradient: Array) -> Array:
        """The delta-method variances of functions of the parameters, a row of ``gradient`` each."""
        return np.maximum(carried_variances(gradient, self.covariance), 0.0)

    @property
    def included_jackknife(self) -> Jackknife | None:
        """The jackknife, if the covariance is its own."""
        return self.jackknife if self.jackknife is not None and self.jackknife.included else None

    def df(self, gradient: Any) -> Array:
        """Student's degrees of freedom for each such function; infinite without a jackknife."""
        if (jackknife := self.included_jackknife) is None:
            return np.full(gradient.shape[0], np.inf)
        return jackknife.each_df(gradient, self.variances(gradient))

    def enlargement(self, parameter: int) -> float:
        """A parameter's variance over the plain sandwich's, which is 1 without a jackknife."""
        if (jackknife := self.included_jackknife) is None:
            return 1.0
        variance = self.covariance[parameter, parameter]
        gain = jackknife.gain[parameter, parameter]
        return float(variance / (variance - gain)) if variance > gain else 1.0

    @property
    def curve_distribution(self) -> "Student":
        """The reference distribution for a curve: normal, or Student's under the jackknife.

        A curve's error is mostly the baseline's, which is like a mean of ``n`` equal units. Such a
        mean has ``n - 1`` degrees of freedom, and its sandwich variance is too small by ``(n - 1) /
        n``.
        """
        if (jackknife := self.included_jackknife) is None:
            return Student()
        df = max(jackknife.n_equal - 1, 1.0)
        return Student(df, np.sqrt(1 + 1 / df))


class Student(NamedTuple):
    """The distribution of an error over its standard error: Student's, times a ``scale``."""

    df: float = np.inf
    scale: float = 1.0

    def matching(self, normal: Any) -> Any:
        """The quantile that has the same tail probability as a given standard normal quantile."""
        if self.df == np.inf:
            return normal
        return -self.scale * special.stdtrit(self.df, special.ndtr(-normal))


def reported_covariance(estimate: Estimate, reported: Reported) -> Array:
    covariance = np.asarray(_carried(estimate, reported))
    covariance[reported.without_error] = covariance[:, reported.without_error] = np.nan
    return covariance


def reported_errors(estimate: Estimate, reported: Reported) -> Array:
    variance = np.maximum(_carried(estimate, reported).diagonal(), 0.0)
    return np.where(reported.without_error, np.nan, np.sqrt(variance))


@np.errstate(all="ignore")
def _carried(estimate: Estimate, reported: Reported) -> Any:
    if isinstance(estimate.covariance, Factored):
        return estimate.covariance.carried(reported.jacobian)
    covariance = reported.jacobian @ estimate.covariance @ reported.jacobian.T
    return covariance / 2 + covariance.T / 2


def invert_information(information: Array, free: Array) -> Array:
    """The inverse over the free parameters and 0 elsewhere; NaN, with a warning, if singular."""
    inverse = np.zeros(information.shape)
    block = ... if free.all() else np.ix_(free, free)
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


def wald_columns(
    values: Array, se: Array, confidence_level: float, df: Array | float = np.inf
) -> dict[str, Array]:
    """Wald intervals and two-sided tests of 0, by Student's distribution if ``df`` is finite."""
    upper = 0.5 + check_probability("confidence_level", confidence_level) / 2
    z = np.divide(values, se, out=np.full(len(se), np.nan), where=se > 0)
    if np.isinf(df).all():
        margin, tail = special.ndtri(upper) * se, special.ndtr(-np.abs(z))
    else:
        df = np.fmin(df, 1e12)
        margin, tail = special.stdtrit(df, upper) * se, special.stdtr(df, -np.abs(z))
    return {"se": se, "low": values - margin, "high": values + margin, "z": z, "pvalue": 2 * tail}
