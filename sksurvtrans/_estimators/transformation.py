"""The linear transformation model."""

from typing import Any

from numpy.typing import ArrayLike

from .._base.checks import check_choice, warn
from .._base.typing import Robust
from .._data.sample import Sample
from .._data.targets.intervals import require_grouped_entry
from .._likelihoods.base import Likelihood
from .._likelihoods.distributions.errors import OddsRate, error_distribution
from .._likelihoods.transformation.likelihoods import EstimatingEquations, IntervalNpmle, Npmle
from .._predict.predictions import CurvePredictions
from .._record.record import Record
from ..exceptions import InputError, SurvivalWarning
from .base import SurvivalModel


class TransformationModel(CurvePredictions, SurvivalModel):
    """The linear transformation model ``H(T) = -coef @ x + error``, with ``H`` unknown and rising.

    A positive coefficient means an earlier event. Tied times are handled as by Breslow. With
    ``method="npmle"`` it also fits interval-censored and grouped times: see
    :func:`make_interval_target` and :func:`make_grouped_target`.

    Parameters
    ----------
    r : float or "auto", default=1.0
        The error's hazard is ``e^x / (1 + r e^x)``: 0 gives proportional hazards and 1
        proportional odds. "auto" estimates it, and needs ``method="npmle"``.
    error : {"odds-rate", "normal"} or frozen scipy.stats distribution, default="odds-rate"
        "normal" gives the probit model. A distribution must be on all real numbers, with a
        smooth hazard. Neither has an ``r``, nor takes interval-censored times.
    method : {"estimating-equations", "npmle"}, default="estimating-equations"
        The equations of Chen, Jin and Ying (2002), on which empirical likelihood is built; or
        nonparametric maximum likelihood, which is efficient.
    terms : list, optional
        As for :class:`CoxPH`, but with no time-varying effect and no frailty. Smooth terms and
        ``Auto()`` need ``method="npmle"``.
    alpha : float, array-like of shape (n_coef,) or "auto", default=0
        A ridge penalty, as for :class:`CoxPH`. It needs ``method="npmle"``.
    strata : str, int or list of them, optional
        Columns of ``X`` that select an ``H`` and take no coefficient.
    robust, max_iter, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    r_ : float
        For the odds-rate error.
    r_se_ : float
        With ``r="auto"``; NaN on a bound. The other standard errors allow for estimating it.
    r_interval_ : Interval
        With ``r="auto"``, the 95% profile interval; :meth:`summary` gives any other.
    log_likelihood_, aic_, bic_ : float
        With ``method="npmle"`` alone. They are comparable with those of :class:`CoxPH` with
        Breslow's ties, which they equal at ``r=0``; but heavy ties favour a small ``r``. For
        interval-censored times they compare only with other fits to the same ``y``.

    The other attributes are those of :class:`CoxPH`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> odds_ratios = TransformationModel(r=1).fit(X, y).summary()["odds_ratio"]
    >>> round(float(odds_ratios["horTh=yes"]), 2)
    0.61
    """

    # scikit-learn's own checks set the alpha of any regressor that has no attribute of this name,
    # and the default method refuses a ridge.
    alphas = None

    def __init__(
        self,
        *,
        terms: Any = None,
        r: float | str = 1.0,
        error: Any = "odds-rate",
        method: str = "estimating-equations",
        alpha: ArrayLike | str = 0.0,
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.terms = terms
        self.r = r
        self.error = error
        self.method = method
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("estimating-equations", "npmle"))
        has_r = isinstance(error_distribution(self.error, 0.0), OddsRate)
        if not has_r and self.r == "auto":
            raise InputError("r='auto' needs error='odds-rate'; no other error has an r.")
        if not isinstance(self.r, str):
            error_distribution("odds-rate", self.r)
            if not has_r and self.r != 1:  # not an error, as a grid may cross r with error
                warn(
                    f"r={self.r!r} has no effect: only error='odds-rate' has an r.", SurvivalWarning
                )
            return
        check_choice("r (unless a number)", self.r, ("auto",))
        if self.method != "npmle":
            raise InputError("r='auto' needs a likelihood: use method='npmle'.")

    @property
    def _takes_intervals(self) -> bool:
        return self.method == "npmle"

    def _likelihood(self, sample: Sample, robust: Robust) -> Likelihood:
        error = None if self.r == "auto" else error_distribution(self.error, float(self.r))
        if error is not None and self.method != "npmle":
            return EstimatingEquations(error)
        if (sets := sample.intervals) is None:
            return Npmle(error)
        require_grouped_entry(sets.lower, sets.upper, sets.entry)
        if not sets.n_event_times:
            raise InputError(
                "No row is known to outlive the interval of another's event, at least within its "
                "stratum, so y says nothing about who fails first."
            )
        if not isinstance(error, OddsRate | None):
            raise InputError("Interval-censored and grouped times need error='odds-rate'.")
        return IntervalNpmle(error)

    def _attributes(self, record: Record) -> dict[str, Any]:
        found = super()._attributes(record)
        if isinstance(record.distribution, OddsRate):
            found["r_"] = record.distribution.r
        if record.shape_profile is not None:
            found["r_se_"] = float(record.se[record.reported_shape])
            found["r_interval_"] = record.shape_profile.interval(0.95)
        return found
