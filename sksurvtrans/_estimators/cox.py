"""Cox's model."""

from abc import ABCMeta
from typing import Any

from numpy.typing import ArrayLike

from .._base.typing import Robust
from .base import ProportionalHazards


class CoxPH(ProportionalHazards, metaclass=ABCMeta):
    """Cox's proportional hazards model, ``h(t | x) = h0(t) exp(coef @ x)``.

    Parameters
    ----------
    terms : list, optional
        Powers, splines, interactions, time-varying effects and offsets, from
        :mod:`sksurvtrans.terms`. Other columns enter linearly, or as categories.
    ties : {"breslow", "efron", "exact"}, default="breslow"
        How tied event times are handled. scikit-survival defaults to the first, R to the second.
        The third is conditional logistic regression, for matched sets or truly discrete time.
    alpha : float, array-like of shape (n_coef,) or "auto", default=0
        The ridge penalty ``alpha * coef**2 / 2``, as in scikit-survival. "auto" puts one penalty
        on the standardised columns, and chooses it by marginal likelihood.
    strata : str, int or list of them, optional
        Columns of ``X``, by name or position, that select a baseline and take no coefficient.
    robust : bool or "jackknife", default=False
        Use the sandwich covariance, as R does. Passing ``cluster`` to :meth:`fit` implies it.
        "jackknife" also corrects it for few rows or clusters, and uses Student's distribution.
    max_iter : int, default=100
    tol : float, default=1e-10
        About how close to the maximum the standardised coefficients must be.

    Attributes
    ----------
    coef_, coef_se_, coef_names_ : ndarray of shape (n_coef,)
        An entry per encoded column, and then those that terms add. A redundant column has
        coefficient 0 and standard error NaN.
    covariance_ : ndarray
        Of the coefficients, and then of any other parameters in :meth:`summary`. With more columns
        than rows it is built when first read.
    alpha_ : ndarray of shape (n_coef,)
        With ``alpha="auto"``: the chosen penalty, in the columns' own units.
    lambda_, lambda_se_, shift_, lambda_names_ : ndarray
        With a ``Power``; as for :class:`BoxCoxPH`.
    feature_importances_ : ndarray of shape (n_features_in_,)
        The standard deviation of each column's part of the model; those of the strata rank first.
    log_likelihood_, aic_, bic_ : float
        From the log partial likelihood without its penalty. A penalised term counts by its
        effective degrees of freedom, and BIC counts subjects.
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

    _ties = ("breslow", "efron", "exact")

    def __init__(
        self,
        *,
        terms: Any = None,
        ties: str = "breslow",
        alpha: ArrayLike | str = 0.0,
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.terms = terms
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol
