"""Proportional hazards with another form of relative risk than the exponential."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice, warn
from .._base.config import require_memory
from .._base.typing import Array
from .._core.linalg import invert, scale_rows
from .._core.newton import Solution
from .._core.predictor import Evaluation, Objective, Prediction, Predictor, ridge_penalty
from .._data.sample import Design, Sample
from ..exceptions import BoundaryWarning, InputError
from .estimate import Effects, Reported
from .proportional import ProportionalHazards, read_alpha
from .screening import estimable_columns, runaway_parameters, screened_cox_fit

_LOWEST_RISK = 1e-6
_EDGE = 1e-3  # a risk below this is on the boundary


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
    ties, alpha, strata, robust, max_iter, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    origin_ : ndarray of shape (n_coef,)
        For the linear form, the risk is ``1 + coef_ @ (x - origin_)``. This is 0 unless the
        fitted line is negative at ``x = 0``; then it is the columns' means, with a warning.

    The other attributes are those of :class:`CoxPH`.

    Notes
    -----
    The linear risk is kept positive on the training rows. A new row for which the line is not
    positive gets a risk near 0, with a warning.
    """

    def __init__(
        self,
        *,
        risk: Any = "linear",
        ties: str = "breslow",
        alpha: ArrayLike = 0.0,
        strata: Any = None,
        robust: bool = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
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

    def _fit(self, sample: Sample) -> None:
        if callable(self.risk):
            self._fit_user_risk(sample)
        else:
            self._fit_linear_risk(sample)

    def _predictor(self, design: Design) -> Predictor:
        if callable(risk := self._options["risk"]):
            return _UserRisk(risk, design.raw(), self._start, self._active)
        return _LinearRisk(self._columns(design), self._floor)

    def _effects(self, design: Design, jacobian: Array) -> Effects:
        if callable(self._options["risk"]):
            return super()._effects(design, jacobian)
        return self._named_effects(jacobian, self._scaling.scale[self._active])

    def _irregular_rows(self, eta: Array) -> Array | None:
        return None if callable(self._options["risk"]) else eta < np.log(_EDGE)

    def _columns(self, design: Design) -> Array:
        columns = design.select(self._active)
        centre = (self._scaling.center / self._scaling.scale)[self._active]
        return columns if self._centred else columns + centre

    def _fit_linear_risk(self, sample: Sample) -> None:
        scaling = sample.scaling
        ridge = read_alpha(self.alpha, len(scaling.scale)) / scaling.scale**2
        self._active, _, separating = screened_cox_fit(
            sample, sample.design.standard, ridge, max_iter=100, tol=1e-10
        )
        # About the means the line is 1, whatever the columns' origins. A ridge is on the
        # coefficients about 0, and so has to work there.
        self._centred = not ridge.any()
        columns = self._columns(sample.design)
        objective = Objective(
            sample.risk_sets, _LinearRisk(columns), ridge_penalty(ridge[self._active])
        )
        solution, on_edge = _maximize_positive(objective, columns, self.max_iter, self.tol)
        self._floor = min(_LOWEST_RISK, 0.5 * float(np.exp(solution.point.prediction.eta.min())))
        reported = self._report_linear(solution.theta)
        if on_edge:
            warn(
                "The best fit has a relative risk of 0 for some training rows, and is held just "
                "above it. Standard errors and p-values are only rough on this boundary; the "
                "linear form may not suit these data.",
                BoundaryWarning,
            )
            notes = dict.fromkeys(reported.names, "risk on its bound") | reported.notes
            reported = replace(reported, notes=notes)

        at_zero = 1 - float(reported.values @ scaling.center) if self._centred else 1.0
        self.origin_ = np.zeros(len(scaling.center))
        if at_zero > 1e-7:
            slope = scaling.center @ reported.jacobian if self._centred else 0.0
            coef = reported.values / at_zero
            jacobian = (reported.jacobian + coef[:, None] * slope) / at_zero
            reported = replace(reported, values=coef, jacobian=jacobian)
        else:
            warn(
                "The fitted risk is not positive where all columns are 0, so it cannot be written "
                "as 1 + coef @ x. coef_ is for 1 + coef_ @ (x - origin_), with origin_ the "
                "columns' means. Centre the columns on a reference of your choice to avoid this.",
                BoundaryWarning,
            )
            self.origin_, at_zero = scaling.center.copy(), 1.0
        # A linear risk has a finite best fit even then, but one that the boundary decides.
        separating = separating if on_edge or not solution.converged else []
        point = solution.point
        information = point.information
        if on_edge and invert(information) is None:  # there, a maximum can be convex
            information = point.expected_information + point.penalty_information
        self._conclude(
            sample,
            solution,
            reported,
            separating=separating,
            offset=-np.log(at_zero),
            information=information,
        )

    def _fit_user_risk(self, sample: Sample) -> None:
        sets, names = sample.risk_sets, sample.encoding.names
        self._start = np.array(getattr(self.risk, "start", np.zeros(len(names))), dtype=float)
        q = self._start.size
        names = names if q == len(names) else [f"coef[{j}]" for j in range(q)]
        require_memory(len(sets) * q * q, "The Hessians of risk=", "Use fewer rows")
        self._active = np.ones(q, dtype=bool)
        first = Objective(sets, self._predictor(sample.design))(self._start)
        if not (np.isfinite(first.value) and np.isfinite(first.jacobian).all()):
            raise InputError(f"risk is not finite at its start, {self._start.tolist()}.")
        alpha, spread = read_alpha(self.alpha, q), first.jacobian.std(axis=0)
        spread[spread <= 1e-14 * np.abs(first.jacobian).max(axis=0)] = np.inf
        information = first.likelihood.information(
            (first.jacobian - first.jacobian.mean(axis=0)) / spread
        )
        active = estimable_columns(information, sets.total_deaths, names, alpha / spread**2)
        self._active = active
        objective = Objective(sets, self._predictor(sample.design), ridge_penalty(alpha[active]))
        solution = objective.maximize(self._start[active], max_iter=self.max_iter, tol=self.tol)
        runaway = runaway_parameters(solution, objective, first.jacobian[:, active])
        values = self._start.copy()
        values[active] = solution.theta
        notes = {name: "redundant" for name, kept in zip(names, active, strict=True) if not kept}
        reported = Reported(list(names), values, np.eye(q)[:, active], ~active, notes)
        separating = np.array(names, dtype=object)[active][runaway].tolist()
        self._conclude(sample, solution, reported, separating=separating, n_coef=q)


@dataclass(frozen=True)
class _LinearRisk:
    """``log(1 + columns @ theta)``: not finite below 0, unless a ``floor`` holds it up."""

    columns: Array
    floor: float = 0.0

    def __call__(self, theta: Array) -> Prediction:
        risk = 1 + self.columns @ theta
        if self.floor and (count := np.count_nonzero(risk < self.floor)):
            warn(
                f"The linear relative risk of {count} row(s) is not positive, and counts as "
                f"{self.floor:.1g}. Those rows lie outside the range in which the model holds.",
                BoundaryWarning,
            )
            risk = np.maximum(risk, self.floor)

        def jacobian() -> Array:
            return scale_rows(self.columns, 1 / risk)

        def curvature(residual: Array) -> Array:
            return -(self.columns.T * (residual / risk**2)) @ self.columns

        return Prediction(np.log(risk), jacobian, curvature)


@dataclass(frozen=True)
class _UserRisk:
    """A user's function of all coefficients, as a predictor in the active ones."""

    risk: Callable[[Array, Array], Any]
    columns: Array
    start: Array
    active: Array

    def __call__(self, theta: Array) -> Prediction:
        coef, n, q = self.start.copy(), len(self.columns), len(self.start)
        coef[self.active] = theta
        columns = self.columns.view()
        columns.flags.writeable = False
        returned = self.risk(coef, columns)
        shapes = [np.shape(part) for part in returned] if isinstance(returned, tuple | list) else []
        if shapes[:2] != [(n,), (n, q)] or not (
            shapes[2:] == [(n, q, q)] or (len(shapes) == 3 and returned[2] is None)
        ):
            raise InputError(
                f"risk(coef, X) must return the log risks {(n,)}, their gradients {(n, q)} and "
                f"their Hessians {(n, q, q)} or None; got shapes {shapes}."
            )
        eta, gradient, hessian = returned

        def curvature(residual: Array) -> Array:
            return np.tensordot(residual, hessian, axes=1)[np.ix_(self.active, self.active)]

        return Prediction(
            np.asarray(eta, dtype=float),
            lambda: np.asarray(gradient, dtype=float)[:, self.active],
            None if hessian is None else curvature,
        )


def _maximize_positive(
    objective: Objective, columns: Array, max_iter: int, tol: float
) -> tuple[Solution[Evaluation], bool]:
    """Maximise where every risk is positive, and say whether the maximum is on that edge.

    A censored row gains from a risk near 0, so the edge attracts. A logarithmic barrier, made
    ever weaker, leads along it to the best point.
    """
    sets, ridge = objective.risk_sets, objective.penalty
    share = sets.weight * (sets.total_deaths / sets.weight.sum())
    theta, n_iter = np.zeros(columns.shape[1]), 0
    for strength in 10.0 ** -np.arange(1, 8):  # any weaker, and the information is mere rounding

        def penalty(theta: Array, strength: float = strength) -> tuple[float, Array, Array]:
            risk, pull = 1 + columns @ theta, strength * share
            value, gradient, hessian = ridge(theta) if ridge else (0.0, 0.0, 0.0)
            # Less its mean, so that the barrier does not reward inflating every risk at once.
            mean = share @ columns / (share @ risk)
            return (
                value - pull @ np.log(risk) + pull.sum() * np.log(share @ risk / share.sum()),
                gradient - (pull / risk) @ columns + pull.sum() * mean,
                hessian
                + (columns.T * (pull / risk**2)) @ columns
                - pull.sum() * np.outer(mean, mean),
            )

        solution = replace(objective, penalty=penalty).maximize(
            theta, max_iter=max_iter, tol=max(tol, 1e-3 * strength)
        )
        theta, n_iter = solution.theta, n_iter + solution.n_iter
        if not solution.converged:
            break
        plain = objective(theta)
        step = np.linalg.lstsq(plain.information, plain.gradient)[0]
        if (np.abs(columns @ step) < 0.1 * (1 + columns @ theta)).all():  # well inside
            inside = objective.maximize(theta, max_iter=max_iter, tol=tol, known=[plain])
            if inside.converged and (1 + columns @ inside.theta).min() > _LOWEST_RISK:
                return replace(inside, n_iter=n_iter + inside.n_iter), False
    on_edge = bool((1 + columns @ theta).min(initial=1.0) < _EDGE)
    return replace(solution, point=objective(theta), n_iter=n_iter), on_edge
