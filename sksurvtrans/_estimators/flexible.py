"""A Cox model that chooses its own terms and their shrinkage."""

from typing import Any

from .._base.checks import check_flag
from .._base.typing import Robust
from .._data.sample import Sample
from ..terms._auto import Auto
from ..terms._base import Term
from .base import ProportionalHazards


class FlexibleCox(ProportionalHazards):
    """A Cox model that chooses its smooth terms, time-varying effects and interactions.

    This is :class:`CoxPH` with Efron's ties and :class:`~sksurvtrans.terms.Auto`, and needs no
    tuning. Each term has a normal prior whose variance is learnt in the fit, so a term that the
    data do not ask for comes to almost nothing. The fit is finite for separating, collinear and
    rare columns, and for more columns than rows. ``X`` may have missing values: a missing value has
    its column's average effect, plus a shrunken shift if the fit saw some in that column.

    Parameters
    ----------
    curves : bool, default=True
        Give numeric columns smooth, non-linear terms.
    drift : bool, default=True
        Give the columns time-varying effects.
    interactions : bool, default=True
        Look among all pairs of columns for products of their effects.
    terms : list, optional
        Terms from :mod:`sksurvtrans.terms`, kept as :class:`CoxPH` would fit them. The linear
        term of a column that they name is not shrunk.
    ties : {"efron", "breslow"}, default="efron"
    strata, robust, max_iter, tol
        As for :class:`CoxPH`. ``tol`` is for the coefficients under the chosen variances.

    Attributes
    ----------
    coef_, coef_se_, coef_names_ : ndarray of shape (n_coef,)
        The linear terms and categories in the columns' own units, and then the other terms.
    covariance_, feature_importances_, log_likelihood_, aic_, bic_, converged_, n_iter_
        As for :class:`CoxPH`. The covariance is Bayesian.
    unique_times_, n_features_in_, feature_names_in_
        As for :class:`CoxPH`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> table = FlexibleCox().fit(X, y).summary()
    >>> bool(table.loc["curve(pnodes)", "pvalue"] < 0.001)
    True
    """

    def __init__(
        self,
        *,
        curves: bool = True,
        drift: bool = True,
        interactions: bool = True,
        terms: Any = None,
        ties: str = "efron",
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.curves = curves
        self.drift = drift
        self.interactions = interactions
        self.terms = terms
        self.ties = ties
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _check_options(self) -> None:
        super()._check_options()
        for name in ("curves", "drift", "interactions"):
            check_flag(name, getattr(self, name))

    @property
    def _takes_gaps(self) -> bool:
        return True

    def _terms(self, sample: Sample) -> list[Term]:
        auto = Auto(curves=self.curves, varying=self.drift, interactions=self.interactions)
        return [auto, *super()._terms(sample)]
