"""The linear transformation model."""

from dataclasses import replace

import numpy as np

from ..._base.checks import check_choice, warn
from ..._base.typing import Array
from ..._core.baseline import Baseline
from ..._core.error_laws import ErrorLaw, error_law
from ..._core.linalg import group_sums, pseudo_inverse, scale_rows
from ..._core.newton import Solution, maximize
from ..._core.predictor import Predictor, linear_predictor
from ..._data.sample import Design, Sample
from ..._results import Table
from ...exceptions import BoundaryWarning, InputError
from ..base import SurvivalModel
from ..estimate import Estimate, Reported, invert_information, warn_singular
from ..screening import report_convergence, screened_cox_fit
from .cautions import warn_of_late_entry, warn_of_ties_for_r
from .equations import Equations, Misfit, Solved
from .npmle import ProfileLikelihood
from .r_profile import LARGEST_R, maximize_over_r, profile_interval

_REMEDY = "Merge rare levels, drop the column, or use CoxPH with alpha > 0."


class TransformationModel(SurvivalModel):
    """The linear transformation model ``H(T) = -coef @ x + error``, with ``H`` unknown and rising.

    A positive coefficient means an earlier event. Tied times are handled as by Breslow.

    Parameters
    ----------
    r : float or "auto", default=1.0
        The error's hazard is ``e^x / (1 + r e^x)``: 0 gives proportional hazards and 1
        proportional odds. "auto" estimates it, and needs ``method="npmle"``.
    error : {"odds-rate", "normal"}, default="odds-rate"
        "normal" gives the probit model, which has no ``r``.
    method : {"estimating-equations", "npmle"}, default="estimating-equations"
        The equations of Chen, Jin and Ying (2002), on which empirical likelihood is built; or
        nonparametric maximum likelihood, which is efficient, for the odds-rate error.
    max_iter, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    r_ : float
        For the odds-rate error.
    r_se_ : float
        With ``r="auto"``; NaN on a bound. The other standard errors allow for estimating it.
    r_interval_ : Interval
        With ``r="auto"``, the 95% profile interval; :meth:`summary` gives other levels.
    log_likelihood_, aic_, bic_ : float
        With ``method="npmle"`` alone. They are comparable with those of :class:`CoxPH` with
        Breslow's ties, which they equal at ``r=0``; but heavy ties favour a small ``r``.

    The other attributes are those of :class:`CoxPH`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> odds_ratios = TransformationModel(r=1).fit(X, y).summary()["odds_ratio"]
    >>> round(float(odds_ratios["horTh=yes"]), 2)
    0.61
    """

    _uses_means = False

    def __init__(
        self,
        *,
        r: float | str = 1.0,
        error: str = "odds-rate",
        method: str = "estimating-equations",
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.r = r
        self.error = error
        self.method = method
        self.max_iter = max_iter
        self.tol = tol

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("estimating-equations", "npmle"))
        check_choice("error", self.error, ("odds-rate", "normal"))
        if self.method == "npmle" and self.error == "normal":
            raise InputError("method='npmle' is not available with error='normal'.")
        if not isinstance(self.r, str):
            error_law("odds-rate", self.r)
        elif check_choice("r (unless a number)", self.r, ("auto",)) and self.method != "npmle":
            raise InputError("r='auto' needs a likelihood: use method='npmle'.")

    @property
    def _law(self) -> ErrorLaw:
        return error_law(self._options["error"], getattr(self, "r_", 0.0))

    def _predictor(self, design: Design) -> Predictor:
        predictor = linear_predictor(design.select(self._active))
        return lambda theta: predictor(theta[: self._active.sum()])

    def _fit(self, sample: Sample) -> None:
        if self.error == "odds-rate" and not isinstance(self.r, str):
            self.r_ = float(self.r)
        warn_of_late_entry(sample.risk_sets, None if isinstance(self.r, str) else self._law)
        if isinstance(self.r, str):
            warn_of_ties_for_r(sample.risk_sets)
        # Whatever is redundant or separating in Cox's model is so here, and its fit is a start.
        self._active, cox, separating = screened_cox_fit(
            sample, sample.design.standard, 0.0, max_iter=100, tol=1e-9
        )
        start = cox.theta if cox.converged and not separating else np.zeros(len(cox.theta))
        max_iter = min(self.max_iter, 12) if separating else self.max_iter
        metric = pseudo_inverse(cox.point.information) if start.any() else np.eye(len(start))
        if not start.any():
            metric /= sample.risk_sets.total_deaths
        del cox
        if self.method == "npmle":
            self._fit_likelihood(sample, start, max_iter, separating)
        else:
            self._fit_equations(sample, start, metric, max_iter, separating)

    def _fit_equations(
        self, sample: Sample, start: Array, metric: Array, max_iter: int, separating: list[str]
    ) -> None:
        sets = sample.risk_sets
        equations = Equations(sets, sample.design.select(self._active), self._law)
        latest: Solved | None = None

        def misfit(coef: Array) -> Misfit:
            nonlocal latest
            solved = equations(coef, latest)
            latest = solved or latest
            return Misfit(solved, metric)

        first = [misfit(start)]
        if first[0].solved is None:
            start, first = np.zeros(len(start)), []
        solution = maximize(
            misfit, start, scale=sets.total_deaths, max_iter=max_iter, tol=self.tol, known=first
        )
        if solution.converged and -solution.point.value > max(self.tol, 1e-9) * sets.total_deaths:
            solution = replace(solution, failure="the equations have no root here")
        self._note_convergence(solution, separating)
        solved = solution.point.solved
        assert solved is not None
        sensitivity = solved.sensitivity
        if np.isfinite(sensitivity).all() and (
            not len(start) or np.linalg.cond(sensitivity) < 1e14
        ):
            bread = np.linalg.inv(sensitivity)
        else:
            warn_singular()
            bread = np.full_like(sensitivity, np.nan)
        influence = None
        if sample.cluster is None:
            covariance = bread @ solved.variance @ bread.T
        else:
            scores = scale_rows(solved.row_scores, sets.weight)
            influence = group_sums(scores, sample.cluster) @ bread.T
            covariance = influence.T @ influence
        estimate = Estimate(solution.theta, solution.free, bread, covariance, influence is not None)
        self._finish(estimate, solved.baseline(bread, sample.cluster, influence), separating)

    def _fit_likelihood(
        self, sample: Sample, start: Array, max_iter: int, separating: list[str]
    ) -> None:
        sets, auto = sample.risk_sets, isinstance(self.r, str)
        likelihood = ProfileLikelihood(
            sets, sample.design.select(self._active), None if auto else self.r_
        )
        if auto:
            solution, self._r_profile = maximize_over_r(
                likelihood, start, max_iter=max_iter, tol=self.tol
            )
            self.r_ = float(solution.theta[-1])
        else:
            solution = maximize(
                likelihood, start, scale=sets.total_deaths, max_iter=max_iter, tol=self.tol
            )
        self._note_convergence(solution, separating)
        point, influence = solution.point, None
        covariance = bread = invert_information(point.information, solution.free)
        if sample.cluster is not None:
            influence = group_sums(point.row_scores(), sample.cluster) @ bread
            covariance = influence.T @ influence
        estimate = Estimate(solution.theta, solution.free, bread, covariance, influence is not None)
        self._publish_likelihood(point.value, len(solution.theta), sample)
        self._finish(estimate, point.baseline(sample.cluster, influence), separating)
        if auto:
            self._r_inflation = 1.0
            if sample.cluster is not None:
                effect = point.row_scores() @ (row := pseudo_inverse(point.information)[-1])
                if row[-1] > 0:
                    self._r_inflation = (np.bincount(sample.cluster, effect) ** 2).sum() / row[-1]
            self.r_se_ = float(np.sqrt(self.covariance_[-1, -1]))
            self.r_interval_ = profile_interval(self._r_profile, 0.95, self._r_inflation)

    def _note_convergence(self, solution: Solution, separating: list[str]) -> None:
        self.converged_ = report_convergence(solution, separating, _REMEDY)
        self.n_iter_ = max(solution.n_iter, 1)

    def _finish(self, estimate: Estimate, baseline: Baseline, separating: list[str]) -> None:
        p = self._active.sum()
        reported = self._report_linear(estimate.theta[:p])
        reported.notes.update(dict.fromkeys(separating, "infinite"))
        offset = float(reported.values @ self._scaling.center)
        if len(estimate.theta) > p:
            held = not estimate.free[-1]
            if held:
                warn(
                    f"r ended on its bound {self.r_:g} (its range is 0 to {LARGEST_R:g}), so it "
                    "has no standard error, and the others take it as known. See r_interval_.",
                    BoundaryWarning,
                )
            jacobian = np.pad(reported.jacobian, ((0, 1), (0, 1)))
            jacobian[-1, -1] = 1.0
            reported = Reported(
                [*reported.names, "r"],
                np.append(reported.values, self.r_),
                jacobian,
                np.append(reported.without_error, held),
                reported.notes | ({"r": "on its bound"} if held else {}),
            )
        self._publish(estimate, reported, baseline, len(self._active), offset)

    def _summary(self, confidence_level: float, ratio: str | None = None) -> Table:
        if not hasattr(self, "r_interval_"):
            ratio = {0.0: "hazard_ratio", 1.0: "odds_ratio"}.get(getattr(self, "r_", -1.0))
            return super()._summary(confidence_level, ratio)
        table = super()._summary(confidence_level)
        interval = profile_interval(self._r_profile, confidence_level, self._r_inflation)
        columns = table.columns.get_indexer(["low", "high", "z", "pvalue"])
        table.iloc[-1, columns] = [*interval, np.nan, np.nan]
        return table
