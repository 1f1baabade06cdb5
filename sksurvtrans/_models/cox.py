"""Cox's model."""

from typing import Any

from numpy.typing import ArrayLike

from .._data.sample import Sample
from .._results import Table
from .proportional import ProportionalHazards, read_alpha
from .screening import screened_cox_fit


class CoxPH(ProportionalHazards):
    """Cox's proportional hazards model, ``h(t | x) = h0(t) exp(coef @ x)``.

    Parameters
    ----------
    ties : {"breslow", "efron"}, default="breslow"
        How tied event times are handled. scikit-survival defaults to the first, R to the second.
    alpha : float or array-like of shape (n_coef,), default=0
        The ridge penalty ``alpha * coef**2 / 2``, as in scikit-survival.
    strata : str, int or list of them, optional
        Columns of ``X``, by name or position, that select a baseline and take no coefficient.
    robust : bool, default=False
        Use the sandwich covariance. Passing ``cluster`` to :meth:`fit` implies it.
    max_iter : int, default=100
    tol : float, default=1e-10
        About how close to the maximum the standardised coefficients must be.

    Attributes
    ----------
    coef_, coef_se_, coef_names_ : ndarray of shape (n_coef,)
        An entry per encoded column. A redundant column has coefficient 0 and standard error NaN.
    covariance_ : ndarray
        Of the parameters, in the order of the rows of :meth:`summary`.
    log_likelihood_, aic_, bic_ : float
        From the log partial likelihood without its penalty. BIC counts subjects.
    converged_ : bool
    n_iter_ : int
    unique_times_ : ndarray
        The distinct times of events and censorings.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only if ``X`` had column names.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> round(CoxPH().fit(X, y).score(X, y), 3)
    0.692
    """

    _uses_means = False

    def __init__(
        self,
        *,
        ties: str = "breslow",
        alpha: ArrayLike = 0.0,
        strata: Any = None,
        robust: bool = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _fit(self, sample: Sample) -> None:
        scaling = sample.scaling
        ridge = read_alpha(self.alpha, len(scaling.scale)) / scaling.scale**2
        self._active, solution, separating = screened_cox_fit(
            sample, sample.design.standard, ridge, max_iter=self.max_iter, tol=self.tol
        )
        reported = self._report_linear(solution.theta)
        offset = float(reported.values @ scaling.center)
        self._conclude(sample, solution, reported, separating=separating, offset=offset)

    def _summary(self, confidence_level: float, ratio: str | None = None) -> Table:
        return super()._summary(confidence_level, "hazard_ratio")
