"""Proportional hazards with another form of relative risk than the exponential."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice
from .._base.typing import Robust
from .._data.sample import Sample
from .._fit.frailty import require_frailty_fits
from .._fit.pipeline import require_offered, ridged_terms
from .._links.relative_risk.fitting import fit_linear_risk, fit_user_risk
from .._links.relative_risk.links import RelativeRisk
from .._record.record import Record
from ..terms._base import Block
from ..terms._build import read_terms
from ..terms._power import Powers
from .base import ProportionalHazards


class RelativeRiskPH(ProportionalHazards):
    """Proportional hazards with a linear relative risk, or with one of your own.

    The hazard is ``h0(t) (1 + coef @ x)``, or ``h0(t) exp(risk(coef, x))`` (Marzec and Marzec,
    1997, equation 20).

    Parameters
    ----------
    risk : "linear" or callable, default="linear"
        A callable ``risk(coef, X)`` takes the encoded columns as an array and returns the log
        relative risks (n_rows,), their gradients (n_rows, n_coef) and their Hessians (n_rows,
        n_coef, n_coef), or None for zero Hessians. The search starts from a 0 per column, or
        from the callable's attribute ``start``, which then sets the number of coefficients.
        Every coefficient must affect the risk at the start.
    terms : list, optional
        As for :class:`CoxPH`, but with no time-varying effect, and an integer ``df`` for a spline.
        An offset or a frailty is added to the log risk. A callable gets the terms' columns, in the
        order of ``coef_names_`` under :class:`CoxPH`; with one, or with ``alpha``, an exponent must
        be fixed.
    ties, alpha, strata, robust, max_iter, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    origin_ : ndarray of shape (n_coef,)
        For the linear form, the risk is ``1 + coef_ @ (x - origin_)``. This is 0 unless the
        fitted risk is negative at ``x = 0``; then it is the columns' means, with a warning.

    The other attributes are those of :class:`CoxPH`.

    Notes
    -----
    The linear risk is kept positive on the training rows. A new row for which the formula is not
    positive gets a risk near 0, with a warning.
    """

    def __init__(
        self,
        *,
        terms: Any = None,
        risk: Any = "linear",
        ties: str = "breslow",
        alpha: ArrayLike = 0.0,
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.terms = terms
        self.risk = risk
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _check_options(self) -> None:
        super()._check_options()
        if not callable(self.risk):
            check_choice("risk", self.risk, ("linear",))

    def _fit(self, sample: Sample, robust: Robust) -> Record:
        listed, limits = read_terms(self.terms), (self.max_iter, self.tol)
        require_offered(RelativeRisk(), listed, robust, ridge=isinstance(self.alpha, str))
        require_frailty_fits(sample, robust=bool(robust), wide=False)
        sample = sample.centred_on_subjects()
        if callable(self.risk):  # any ridge keeps the columns as they are written
            terms = ridged_terms(listed, sample, 1.0, robust, self._refusal)
            return fit_user_risk(sample, terms, self.risk, self.alpha, robust, *limits)
        terms = ridged_terms(listed, sample, self.alpha, robust, self._refusal)
        return fit_linear_risk(sample, terms, robust, *limits)

    def _attributes(self, record: Record) -> dict[str, Any]:
        origin = getattr(record.link, "origin", None)
        return super()._attributes(record) | ({} if origin is None else {"origin_": origin.copy()})

    def _refusal(self, block: Block) -> str | None:
        estimated = isinstance(block, Powers) and not block.prior.fixed
        if estimated and (callable(self.risk) or np.any(np.asarray(self.alpha) != 0)):
            return "With alpha > 0 or a function for risk, fix its exponent, as in prior=0.5."
        return RelativeRisk().refusal_of(block)
