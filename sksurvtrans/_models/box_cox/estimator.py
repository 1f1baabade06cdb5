"""The estimator with transformed columns."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from ..._base.checks import check_choice, check_number, listing, warn
from ..._base.typing import Array
from ..._core.linalg import pseudo_inverse
from ..._core.newton import Solution
from ..._core.predictor import Evaluation
from ..._data.columns import read_column
from ..._data.sample import Design, Sample
from ..._results import Table
from ...exceptions import BoundaryWarning, IdentifiabilityWarning, InputError
from ..estimate import Reported, wald_columns
from ..proportional import ProportionalHazards, read_alpha
from ..screening import screened_cox_fit
from .columns import Domains, by_column, choose_columns
from .families import read_family
from .predictor import BoxCoxProblem, Shapes, TransformedPredictor
from .priors import DEFAULT_PRIOR, Prior, read_prior
from .search import best_maximum

_CLEAR_EFFECT = 5.99  # the 5% point of chi-squared for a coefficient and an exponent


class BoxCoxPH(ProportionalHazards):
    """Proportional hazards with transformed columns, ``h0(t) exp(sum_j coef_j g(x_j, lambda_j))``.

    Coefficients and exponents are estimated together (Fan, Fine and Jeong, 2012). For Box-Cox,
    ``g(x, lambda) = ((x + shift)**lambda - 1) / lambda``.

    Parameters
    ----------
    columns : "auto", str, int or list, default="auto"
        The columns to transform. "auto" takes each numeric one with at least 8 distinct values.
    lambda_prior : pair, float, frozen scipy.stats distribution or dict, default=(-2.0, 2.0)
        A pair bounds the exponents and a number fixes them. With a distribution the fit
        maximises the posterior. A dict gives one of these by column; the rest keep the default.
    family : {"box-cox", "yeo-johnson"} or callable, default="box-cox"
        A callable ``family(z, exponent)`` returns three arrays: the transformed values, and their
        first and second derivatives in the exponent.
    shift : "auto", float or dict, default="auto"
        Added before transforming. "auto" is 0 for a positive column or for Yeo-Johnson;
        otherwise it moves the minimum to the smallest gap between the column's values.
    extrapolation : {"hold", "formula"}, default="hold"
        Whether a new value below the training minimum counts as that minimum, or follows the
        formula and is refused outside its domain.
    ties, alpha, strata, robust, max_iter, tol
        As for :class:`CoxPH`. ``alpha`` penalises ``coef_``, whose size depends on the exponent
        and the column's unit; it suits columns with values near 1.

    Attributes
    ----------
    lambda_, lambda_se_, shift_, lambda_names_ : ndarray of shape (n_transformed,)
        In column order. The standard error is 0 for a fixed exponent, and NaN for one on a bound.
    covariance_ : ndarray of shape (n_coef + n_transformed, n_coef + n_transformed)
        Of the coefficients, then the exponents.

    The other attributes are those of :class:`CoxPH`.

    Notes
    -----
    :meth:`summary` tests ``lambda = 1`` and ``lambda = 0``. It gives no p-value for the
    coefficient of an estimated exponent: use :func:`~sksurvtrans.inference.effect_test`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> BoxCoxPH().fit(X[["progrec"]], y).lambda_.round(2)
    array([0.18])
    """

    # The paper's scale can put a constant of thousands on the predictor, different in each fold.
    _largest_offset = 50.0
    _parts: ClassVar[dict[str, type]] = ProportionalHazards._parts | {"_domains": Domains}

    def __init__(
        self,
        *,
        columns: Any = "auto",
        lambda_prior: Any = DEFAULT_PRIOR,
        family: Any = "box-cox",
        shift: Any = "auto",
        extrapolation: str = "hold",
        ties: str = "breslow",
        alpha: ArrayLike = 0.0,
        strata: Any = None,
        robust: bool = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.columns = columns
        self.lambda_prior = lambda_prior
        self.family = family
        self.shift = shift
        self.extrapolation = extrapolation
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def effect_curve(
        self,
        column: str | int,
        values: ArrayLike | None = None,
        *,
        reference: float | None = None,
        confidence_level: float = 0.95,
    ) -> pd.DataFrame:
        """A numeric column's log hazard ratio against a reference value, with its interval.

        The pointwise interval includes the uncertainty of the exponent.

        Parameters
        ----------
        column : str or int
        values : array-like, optional
            By default 200 across the training range of a transformed column, or two standard
            deviations either side of the mean of another.
        reference : float, optional
            By default the column's mean.
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            ``value``, ``effect``, ``se``, ``low`` and ``high``.
        """
        self._require_fit()
        j = self._encoding.locate_numeric(column, "column")
        center, scale = self._scaling.center, self._scaling.scale
        if values is None:
            values = np.linspace(center[j] - 2 * scale[j], center[j] + 2 * scale[j], 200)
            for k in np.flatnonzero(self._domains.position == j):
                values = np.linspace(self._domains.low[k], self._domains.high[k], 200)
        given = read_column(np.atleast_1d(values), "values")
        if given.labels is not None:
            raise InputError("values must be numbers.")
        raw = np.tile(center, (len(given.values) + 1, 1))
        raw[:-1, j] = given.values
        raw[-1, j] = center[j] if reference is None else check_number("reference", reference)
        prediction = self._predict_design(raw)
        effect, gradient = (
            part[:-1] - part[-1] for part in (prediction.eta, prediction.jacobian())
        )
        se = np.sqrt(self._estimate.variances(gradient))
        ends = wald_columns(effect, se, confidence_level)
        curve = {"value": raw[:-1, j], "effect": effect}
        return Table(curve | {name: ends[name] for name in ("se", "low", "high")})

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("extrapolation", self.extrapolation, ("hold", "formula"))
        read_family(self.family)
        if not isinstance(self.lambda_prior, dict):
            read_prior(self.lambda_prior, "lambda_prior")

    def _fit(self, sample: Sample) -> None:
        position = choose_columns(self.columns, sample)
        self._domains = Domains.learn(sample, position, self.shift, self.family)
        priors = self._priors()
        self._exponents = np.array([prior.start() for prior in priors])

        # First as a Cox model, at the starting exponents, to settle which columns can be used.
        self._active = np.ones(len(sample.encoding.names), dtype=bool)
        self._varying = np.zeros(len(position), dtype=bool)
        shapes = self._shapes(sample.design)
        linear = self._problem(sample.design, shapes)
        if not np.isfinite(linear.predictor.columns).all():
            raise InputError("family gives values that are not finite at the starting exponent.")
        ridge = linear.alpha * linear.factor**2 if linear.alpha.any() else 0.0
        self._active, solution, separating = screened_cox_fit(
            sample, linear.predictor.columns, ridge, max_iter=self.max_iter, tol=self.tol
        )
        estimated = np.array([not prior.fixed for prior in priors], dtype=bool)
        self._varying = self._active[position] & estimated
        problem = self._problem(sample.design, shapes)
        if self._varying.any():
            start = np.append(solution.theta, self._exponents[self._varying])
            solution = best_maximum(
                problem, sample.risk_sets, start, max_iter=self.max_iter, tol=self.tol
            )
            self._exponents[self._varying] = solution.theta[self._active.sum() :]

        inflation = sample.weight_inflation if self.robust or sample.cluster is not None else 1.0
        reported = self._report(problem, solution, estimated, inflation)
        offset = self._offset_of(reported.values[: len(self._active)], shapes)
        self._conclude(sample, solution, reported, separating=separating, offset=offset)
        self.lambda_, self.shift_ = self._exponents.copy(), self._domains.shift.copy()
        self.lambda_se_ = np.sqrt(np.abs(self.covariance_.diagonal()[len(self.coef_) :]))
        self.lambda_names_ = self.coef_names_[position]

    def _priors(self) -> list[Prior]:
        given, position = self._options["lambda_prior"], self._domains.position
        priors = by_column(given, DEFAULT_PRIOR, self._encoding, position, "lambda_prior")
        return [read_prior(prior, "lambda_prior") for prior in priors]

    def _shapes(self, design: Design) -> Shapes:
        family, hold = self._options["family"], self._options["extrapolation"] == "hold"
        prepared = self._domains.prepared(design, self._encoding.names, family, hold)
        return Shapes(read_family(family), prepared)

    @property
    def _log_unit(self) -> Array:
        middle = self._domains.middle
        return np.log(middle) if self._options["family"] == "box-cox" else np.zeros(len(middle))

    def _predictor(self, design: Design) -> TransformedPredictor:
        return self._transformed(design, self._shapes(design), self._active, self._varying)

    def _transformed(
        self, design: Design, shapes: Shapes, active: Array, varying: Array
    ) -> TransformedPredictor:
        """The predictor over the ``active`` columns, with the ``varying`` exponents free."""
        position = self._domains.position
        columns, place = design.select(active), np.cumsum(active) - 1
        if (held := active[position] & ~varying).any():
            columns = columns.copy(order="F")
            columns[:, place[position[held]]] = shapes[held].at(self._exponents[held])[0].T
        return TransformedPredictor(columns, place[position[varying]], shapes[varying])

    def _problem(
        self, design: Design, shapes: Shapes, active: Array | None = None
    ) -> BoxCoxProblem:
        """The fit's problem, or the same over fewer columns."""
        active = self._active if active is None else active
        position, factor = self._domains.position, 1 / self._scaling.scale
        varying = self._varying & active[position]
        if len(position):
            size = shapes.scales(self._exponents, 0)[1]
            factor[position] = np.exp(-self._exponents * self._log_unit) / size
        return BoxCoxProblem(
            self._transformed(design, shapes, active, varying),
            [prior for prior, kept in zip(self._priors(), varying, strict=True) if kept],
            factor[active],
            self._log_unit[varying],
            read_alpha(self._options["alpha"], len(active))[active],
        )

    def _offset_of(self, coef: Array, shapes: Shapes) -> float:
        """The paper's predictor at the point where the working one is 0."""
        middle = self._scaling.center.copy()
        if len(position := self._domains.position):
            middle[position] = shapes.scales(self._exponents, 0)[0][0]
            if self.family == "box-cox":
                middle[position] = shapes.family(self._log_unit[:, None], self._exponents, 0)[0].T[
                    0
                ]
        return float(coef @ middle)

    def _report(
        self,
        problem: BoxCoxProblem,
        solution: Solution[Evaluation],
        estimated: Array,
        inflation: float,
    ) -> Reported:
        """The paper's coefficients and the exponents, with a word on the doubtful ones."""
        p, position, varying = len(problem.factor), self._domains.position, self._varying
        names = np.array(self._encoding.names, dtype=object)
        labels = np.array([f"lambda({name})" for name in names[position]], dtype=object)
        linear = self._report_linear(np.zeros(p))
        coef, coef_jacobian, _ = problem.coefficients(solution.theta)
        values = np.append(linear.values, self._exponents)
        values[np.flatnonzero(self._active)] = coef
        jacobian = np.zeros((len(values), len(solution.theta)))
        jacobian[np.concatenate([self._active, varying])] = np.vstack(
            [coef_jacobian, linalg.block_diag(np.zeros((0, p)), np.eye(varying.sum()))]
        )

        on_bound, weak = np.zeros((2, len(position)), dtype=bool)
        on_bound[varying] = ~solution.free[p:]
        if np.isfinite(solution.point.value):
            variance = pseudo_inverse(solution.point.expected_information[:p, :p]).diagonal()
            unclear = solution.theta[:p] ** 2 < _CLEAR_EFFECT * inflation * variance
            weak[varying] = unclear[problem.predictor.varying]
        notes = linear.notes | dict.fromkeys(labels[~estimated], "fixed")
        notes |= dict.fromkeys(labels[estimated & ~varying], "redundant")
        notes |= dict.fromkeys(labels[weak], "no clear effect")
        notes |= dict.fromkeys(labels[on_bound], "on its bound")
        notes |= dict.fromkeys(labels[on_bound & weak], "no clear effect, on its bound")
        if weak.any():
            warn(
                f"The column(s) {listing(names[position[weak]], 20)} have no clear effect, so the "
                "data say little about their exponents. Predictions are usable. Test the effect "
                "with inference.effect_test, or leave them out of columns=.",
                IdentifiabilityWarning,
            )
        if on_bound.any():
            warn(
                f"The exponent(s) of {listing(names[position[on_bound]], 20)} ended on a bound of "
                "lambda_prior, and so have no standard error; the others take them as known. "
                "See inference.profile_likelihood, or widen lambda_prior.",
                BoundaryWarning,
            )
        without_error = np.concatenate([~self._active, on_bound | (estimated & ~varying)])
        return Reported([*names, *labels], values, jacobian, without_error, notes)

    def _summary(self, confidence_level: float, ratio: str | None = None) -> Table:
        table = super()._summary(confidence_level, "hazard_ratio")
        p = len(self.coef_)
        transformed = np.append(self._domains.position, np.arange(p, len(table)))
        table.iloc[transformed, -3:] = np.nan
        untestable = np.arange(len(table)) >= p
        untestable[self._domains.position[self._varying]] = True
        table.loc[untestable, ["z", "pvalue"]] = np.nan
        for null in (1, 0):
            tests = wald_columns(self.lambda_ - null, self.lambda_se_, confidence_level)
            table[f"pvalue_lambda_{null}"] = np.append(np.full(p, np.nan), tests["pvalue"])
        return table
