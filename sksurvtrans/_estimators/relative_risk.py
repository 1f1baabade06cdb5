"""Proportional hazards with another form of relative risk than the exponential."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice, warn
from .._base.config import require_memory
from .._base.typing import Array, Robust
from .._data.sample import Design, Sample
from .._fit.conclusion import conclude
from .._fit.importance import with_strata
from .._fit.maximum import Maximum, fit_terms
from .._fit.pipeline import read_alpha, require_offered, ridged_terms
from .._fit.reporting import report_terms
from .._fit.screening import estimable_columns, runaway_parameters
from .._likelihoods.estimate import RISK_ON_BOUND, Reported
from .._likelihoods.partial.likelihoods import Partial, partial_objective
from .._links.relative_risk.barrier import LOWEST_RISK, maximize_positive
from .._links.relative_risk.links import OFFERS, LinearRisk, UserRisk
from .._numerics.linalg import invert
from .._record.record import Record
from ..exceptions import BoundaryWarning, InputError
from ..terms._base import Block
from ..terms._build import read_terms
from ..terms._power import Powers
from ..terms._predictor import ridge_penalty, shifted
from ..terms._sum import TermSum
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
        An offset is added to the log risk. A callable gets the terms' columns, in the order of
        ``coef_names_`` under :class:`CoxPH`; with one, or with ``alpha``, an exponent must be
        fixed.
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
        require_offered(OFFERS, read_terms(self.terms), robust, ridge=isinstance(self.alpha, str))
        fit = self._fit_user_risk if callable(self.risk) else self._fit_linear_risk
        return fit(sample.centred_on_subjects(), robust)

    def _attributes(self, record: Record) -> dict[str, Any]:
        origin = getattr(record.link, "origin", None)
        return super()._attributes(record) | ({} if origin is None else {"origin_": origin.copy()})

    def _refusal(self, block: Block) -> str | None:
        estimated = isinstance(block, Powers) and not block.prior.fixed
        if estimated and (callable(self.risk) or np.any(np.asarray(self.alpha) != 0)):
            return "With alpha > 0 or a function for risk, fix its exponent, as in prior=0.5."
        return OFFERS.refusal_of(block)

    def _fit_linear_risk(self, sample: Sample, robust: Robust) -> Record:
        cox = fit_terms(
            sample, ridged_terms(read_terms(self.terms), sample, self.alpha, robust, self._refusal)
        )
        terms, additive, separating = cox.terms, cox.terms.bind(sample.design), cox.separating
        # The fit is centred, with a relative risk of 1 at the columns' means, so that it does not
        # depend on their origins. A ridge penalises the uncentred coefficients, and forbids that.
        link, exponents = LinearRisk(centred=not terms.alpha.any()), terms.exponents[terms.free]
        theta = np.zeros(len(additive.factor))
        # With exponents, a first stage holds them at Cox's values to find starting coefficients.
        for stage in [additive.held(exponents), additive] if len(exponents) else [additive]:
            excess = link.excess(terms, stage)
            predictor = shifted(link.around(excess), stage.offset)
            solution, on_edge = maximize_positive(
                partial_objective(sample.risk_sets, predictor, stage.penalty),
                excess,
                stage,
                theta,
                max_iter=self.max_iter,
                tol=self.tol,
            )
            theta = np.append(solution.theta, exponents)
        terms, point = terms.at(solution.theta), solution.point
        reported = report_terms(terms, solution.theta)
        if on_edge:
            warn(
                "The best fit has a relative risk of 0 for some training rows, and is held just "
                "above it. Standard errors and p-values are only rough on this boundary; the "
                "linear form may not suit these data.",
                BoundaryWarning,
            )
            notes = dict.fromkeys(terms.names, RISK_ON_BOUND) | reported.notes
            reported = replace(reported, notes=notes)
        reported, at_zero, origin = _about_zero(terms, solution.theta, reported, link.centred)
        if on_edge and invert(point.information[solution.free][:, solution.free]) is None:
            point.information = point.expected_information + point.penalty_information  # concave
        floor = min(LOWEST_RISK, 0.5 * float(1 + excess(solution.theta).eta.min()))
        # Columns that separate the events under Cox's model have a finite estimate here. They are
        # reported only if the boundary decides that estimate, or the search failed.
        separating = separating if on_edge or not solution.converged else []
        return conclude(
            sample,
            replace(cox, terms=terms, solution=solution, separating=separating),
            robust,
            replace(link, floor=floor, origin=origin),
            reported,
            constant=float(terms.center[terms.fixed].sum() - np.log(at_zero)),
        )

    def _fit_user_risk(self, sample: Sample, robust: Robust) -> Record:
        terms = ridged_terms(read_terms(self.terms), sample, 1.0, robust, self._refusal)
        # The ridge is on the function's coefficients, and not on those of the terms.
        sets, terms = sample.risk_sets, replace(terms, alpha=0 * terms.alpha)
        names = [name for name, fixed in zip(terms.names, terms.fixed, strict=True) if not fixed]
        start = np.array(getattr(self.risk, "start", np.zeros(len(names))), dtype=float)
        q = start.size
        names = names if q == len(names) else [f"coef[{j}]" for j in range(q)]
        require_memory(len(sets) * q * q, "The Hessians of risk=", "Use fewer rows")
        link = UserRisk(self.risk, start, np.ones(q, dtype=bool))
        first = partial_objective(sets, link.predictor(terms, sample.design))(start)
        if not (np.isfinite(first.value) and np.isfinite(first.jacobian).all()):
            raise InputError(f"risk is not finite at its start, {start.tolist()}.")
        alpha, spread = read_alpha(self.alpha, q), first.jacobian.std(axis=0)
        spread[spread <= 1e-14 * np.abs(first.jacobian).max(axis=0)] = np.inf
        information = first.likelihood.information(
            (first.jacobian - first.jacobian.mean(axis=0)) / spread
        )
        active = estimable_columns(information, sets.total_deaths, names, alpha / spread**2)
        link = replace(link, active=active)
        objective = partial_objective(
            sets, link.predictor(terms, sample.design), ridge_penalty(alpha[active])
        )
        solution = objective.maximize(start[active], max_iter=self.max_iter, tol=self.tol)
        runaway = runaway_parameters(solution, objective, lambda: first.jacobian[:, active])
        values = start.copy()
        values[active] = solution.theta
        notes = {name: "redundant" for name, kept in zip(names, active, strict=True) if not kept}
        separating = np.array(names, dtype=object)[active][runaway].tolist()
        return conclude(
            sample,
            Maximum(Partial(), terms, solution, separating),
            robust,
            link,
            Reported(names, values, np.eye(q)[:, active], ~active, notes),
            n_coef=q,
            constant=float(terms.center[terms.fixed].sum()),
            importances=_importances(link, terms, solution.theta, sample),
        )


def _about_zero(
    terms: TermSum, theta: Array, reported: Reported, centred: bool
) -> tuple[Reported, float, Array]:
    """Rewrite a centred fit as ``1 + coef @ (x - origin)``, with an origin of 0 if possible.

    Returns the reported parameters, the centred fit's relative risk at the origin, and the origin.
    """
    if not centred:
        return reported, 1.0, np.zeros(len(terms.names))
    written, slope = terms.origin(theta)
    if not (at_zero := 1 - written) > 1e-7:
        warn(
            "The fitted risk is not positive where all columns are 0, so it cannot be written "
            "as 1 + coef @ x. coef_ is for 1 + coef_ @ (x - origin_), with origin_ the "
            "columns' means. Centre the columns on a reference of your choice to avoid this.",
            BoundaryWarning,
        )
        return reported, 1.0, terms.center * ~terms.fixed
    values, jacobian = reported.values.copy(), reported.jacobian.copy()
    estimated = np.flatnonzero(~terms.fixed)
    values[estimated] /= at_zero
    jacobian[estimated] = (jacobian[estimated] + values[estimated, None] * slope) / at_zero
    return replace(reported, values=values, jacobian=jacobian), at_zero, np.zeros(len(terms.names))


def _importances(link: UserRisk, terms: TermSum, theta: Array, sample: Sample) -> Array:
    """How far the log risks move when each column of ``X`` in turn is put at its mean."""
    encoding, weight, raw = sample.encoding, sample.subject_weight, sample.design.raw()
    eta = link.predictor(terms, sample.design)(theta).eta
    result = np.zeros(len(encoding.input_names))
    for j in set(encoding.source):
        held = np.where(np.equal(encoding.source, j), sample.scaling.center, raw)
        moved = link.predictor(terms, Design.unsorted(held, sample.scaling))(theta).eta - eta
        result[j] = np.sqrt(
            np.cov(np.nan_to_num(moved, posinf=0, neginf=0), aweights=weight, ddof=0)
        )
    return with_strata(result, encoding)
