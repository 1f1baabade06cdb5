"""The estimate of the rate ratio."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.typing import Array
from .._likelihoods.distributions.errors import ErrorDistribution, Normal, OddsRate
from .._likelihoods.estimate import wald_columns
from .._results import Report
from ._model import RateFit, TwoSamples


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ProportionalRates(Report):
    """The result of :func:`proportional_rates`.

    Attributes
    ----------
    model : str
    reference, other
        The groups' labels.
    coef, se, low, high, pvalue : float
        The log of the other group's rate over the reference's, its interval, and its test of 0.
    times : ndarray of shape (n_times,)
    baseline : ndarray of shape (n_times,)
        The reference's cumulative rate under the model; the other's is ``exp(coef)`` times it.
    separate : ndarray of shape (2, n_times)
        Each group's cumulative rate from its own Nelson-Aalen estimate; NaN after its last time.
    """

    model: str
    reference: Any
    other: Any
    coef: float
    se: float
    low: float
    high: float
    pvalue: float
    times: Array
    baseline: Array
    separate: Array

    def _title(self) -> str:
        return f"{self.model.capitalize()}: {self.other} against the reference {self.reference}"

    def _facts(self) -> dict[str, Any]:
        with np.errstate(over="ignore"):
            ratio, low, high = np.exp([self.coef, self.low, self.high])
        return {
            "log ratio": self.coef,
            "standard error": self.se,
            "ratio": f"{ratio:.4g} ({low:.4g} to {high:.4g})",
            "p-value": self.pvalue,
        }


def model_name(distribution: ErrorDistribution) -> str:
    if isinstance(distribution, Normal):
        return "proportional probit rates"
    if not isinstance(distribution, OddsRate):
        return "proportional rates"
    named = {0.0: "proportional hazards", 1.0: "proportional odds"}
    return named.get(distribution.r, f"proportional odds-rates (r = {distribution.r:g})")


def proportional_rates(
    y: Any,
    group: ArrayLike,
    *,
    r: float = 0.0,
    error: Any = "odds-rate",
    reference: Any = None,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
) -> ProportionalRates:
    """Estimate the ratio of two groups' rates by the simplified partial likelihood.

    At ``r=0`` this is Cox's estimate with Breslow's ties.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        Entry times are honoured.
    group : array-like of shape (n_rows,)
        Any two labels.
    r, error
        As for :class:`~sksurvtrans.TransformationModel`, but the default is proportional hazards.
    reference : optional
        By default the first label in sorted order, or in a categorical's own order.
    sample_weight : array-like of shape (n_rows,), optional
        Case weights: a weight of 2 counts as two rows.
    confidence_level : float, default=0.95

    Returns
    -------
    ProportionalRates
    """
    samples = TwoSamples.read(y, group, r, error, reference, sample_weight)
    fit = RateFit(samples)
    wald = wald_columns(np.array([fit.beta]), np.sqrt(fit.variance[0]), confidence_level)
    with np.errstate(divide="ignore", over="ignore"):
        separate = np.exp(samples.distribution.inverse(np.cumsum(samples.hazard, axis=1)))
    followed = np.maximum.accumulate(samples.at_risk[:, ::-1], axis=1)[:, ::-1] > 0
    return ProportionalRates(
        model=model_name(samples.distribution),
        reference=samples.labels[0],
        other=samples.labels[1],
        coef=float(fit.beta),
        **{name: float(wald[name][0]) for name in ("se", "low", "high", "pvalue")},
        times=samples.time,
        baseline=np.cumsum(fit.baseline_steps),
        separate=np.where(followed, separate, np.nan),
    )
