"""The surface that every estimator shares."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from .._base.checks import check_flag, check_integer, check_number, check_probability
from .._base.typing import Array, Seed
from .._core.baseline import Baseline
from .._core.concordance import concordance
from .._core.error_laws import ErrorLaw, OddsRate
from .._core.predictor import Prediction, Predictor, linear_predictor
from .._data.encoding import Encoding
from .._data.sample import Design, Sample, Scaling, read_outcomes, read_sample
from .._data.table import InputTable
from .._data.times import read_times
from .._results import Interval, Table
from ..exceptions import InputError
from .curves import Curves
from .estimate import Effects, Estimate, Reported, reported_covariance, summary_table
from .screening import warn_of_doubtful_units
from .storage import plain_state, restore_state


class SurvivalModel(RegressorMixin, BaseEstimator):
    """A predictor, an error distribution and a baseline.

    A subclass checks its options in `_check_options`, fits in `_fit`, ends that with `_publish`,
    and overrides `_predictor` unless it is linear. Once fitted it reads its options from
    ``_options``, so that ``set_params`` cannot change a fit.
    """

    max_iter: int
    tol: float
    converged_: bool
    _active: Array  # the encoded columns that take a coefficient
    _uses_means: ClassVar[bool] = True  # false if the fit is the same about any centre
    _largest_offset: ClassVar[float] = 1e6
    _parts: ClassVar[dict[str, type]] = {
        "_encoding": Encoding,
        "_scaling": Scaling,
        "_estimate": Estimate,
        "_reported": Reported,
        "_baseline": Baseline,
    }

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails, an earlier fit is kept.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            Numbers, booleans, text or categories, with no value missing.
        y : structured array of shape (n_rows,)
            Events and times, and perhaps entry times: see :func:`~sksurvtrans.make_target`.
        sample_weight : array-like of shape (n_rows,), optional
            Case weights: a weight of 2 counts as two rows. A robust or cluster covariance takes
            a row and its weight as one unit, which suits sampling weights.
        cluster : array-like of shape (n_rows,), optional
            Labels of rows that may be correlated. Gives the cluster-robust covariance.

        Returns
        -------
        self
        """
        before = self.__dict__
        options = self.get_params(deep=False)
        self.__dict__ = {name: value for name, value in before.items() if not name.endswith("_")}
        try:
            self._check_options()
            self._options = options
            table = InputTable(X)
            ties, strata = options.get("ties", "breslow"), options.get("strata")
            sample = read_sample(table, y, sample_weight, cluster, ties=ties, strata=strata)
            sample = sample.centred_on_subjects() if self._uses_means else sample
            self._encoding, self._scaling = sample.encoding, sample.scaling
            self._fingerprint = sample.fingerprint()
            self.n_features_in_ = table.shape[1]
            if table.has_names:
                self.feature_names_in_ = np.array(table.names, dtype=object)
            self.unique_times_ = sample.risk_sets.unique_times
            with np.errstate(all="ignore"):
                self._fit(sample)
            warn_of_doubtful_units(sample, self._estimate)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def predict(self, X: Any) -> Array:
        """Predict the log relative risk: higher always means an earlier event.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
            Only differences within a stratum have a meaning.
        """
        table = self._read(X)
        self._encoding.stratum(table, fitted_only=False)  # refuses an unknown level
        return self._predict_rows(table).eta + self._offset

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Predict each row's survival curve.

        A curve is 1 before the first event, right-continuous, and held after the last time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        return_array : bool, default=False
            Return the values at ``unique_times_`` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times.

        Returns
        -------
        ndarray
            A scikit-survival ``StepFunction`` per row, or values of shape (n_rows, n_times).
        """
        return self._evaluate(self._curves(X), return_array, times)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Predict each row's cumulative hazard.

        Parameters
        ----------
        X, return_array, times
            As for :meth:`predict_survival_function`.

        Returns
        -------
        ndarray
            A scikit-survival ``StepFunction`` per row, or values of shape (n_rows, n_times).
        """
        return self._evaluate(replace(self._curves(X), survival=False), return_array, times)

    def predict_survival_interval(
        self,
        X: Any,
        times: ArrayLike,
        *,
        confidence_level: float = 0.95,
        band: bool = False,
        n_resamples: int = 2000,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool | None = None,
    ) -> Interval:
        """Confidence intervals for survival, on the log-minus-log scale.

        They include the uncertainty of the baseline and of every estimated parameter.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        times : array-like of shape (n_times,)
        confidence_level : float, default=0.95
        band : bool, default=False
            Cover all the times of a row at once, with a critical value found by Gaussian
            multipliers. Refused for a robust or cluster covariance.
        n_resamples, n_jobs, random_state, progress
            The band's simulation: its size, joblib's workers, the seed, and whether to show a
            bar (by default, for long work in a terminal or a notebook).

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        table = self._read(X)
        level = check_probability("confidence_level", confidence_level)
        if check_flag("band", band) and self._estimate.robust:
            raise InputError(
                "band=True is not available for a fit with robust=True or cluster=. For a "
                "conservative band, use confidence_level=1 - 0.05 / len(times)."
            )
        covariance, prediction = self._estimate.covariance, self._predict_rows(table)
        if not (np.isfinite(covariance).all() and np.isfinite(self._baseline.variance).all()):
            raise InputError("This fit has no standard errors, so its curves have no intervals.")
        options = {"n_resamples": n_resamples, "n_jobs": n_jobs, "progress": progress}
        resampling = options | {"random_state": random_state} if band else None
        curves = self._curves_of(table, prediction)
        if (finer := self._finer()) is not self:
            curves = replace(curves, finer=finer._curves_of(table, finer._predict_rows(table)))
        with np.errstate(all="ignore"):
            jacobian = prediction.jacobian()
            return curves.interval(read_times(times), jacobian, covariance, level, resampling)

    def predict_quantile(self, X: Any, q: float = 0.5) -> Array:
        """Predict the first time by which the event's probability reaches ``q``.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        q : float, default=0.5
            The default gives the median survival time.

        Returns
        -------
        ndarray of shape (n_rows,)
            Infinite where the curve never falls to ``1 - q``.
        """
        return self._curves(X).quantile(check_probability("q", q))

    def predict_restricted_mean(self, X: Any, horizon: float) -> Array:
        """Predict the mean survival time up to a horizon: the area under the curve.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        horizon : float
            Past the last follow-up time the curve is held, which overstates the mean.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._curves(X).restricted_mean(check_number("horizon", horizon, 0))

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance index, comparing rows within their strata and times at risk.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        y : structured array of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), optional
            A pair counts by the product of its weights.

        Returns
        -------
        float
            NaN, with a warning, if no pair is comparable.
        """
        table = self._read(X)
        target, weight, kept = read_outcomes(table, y, sample_weight)
        risk_sets = target.risk_sets(weight, self._encoding.stratum(table, kept, fitted_only=False))
        return concordance(risk_sets, self._predict_rows(table, kept).eta[risk_sets.order])

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            A row per parameter: ``coef``, ``se``, the interval ``low`` to ``high``, and the Wald
            test of 0 as ``z`` and ``pvalue``. A model adds what suits it, and a ``note`` column
            if some estimate needs one.
        """
        self._require_fit()
        table = self._summary(confidence_level)
        if notes := self._reported.notes:
            table["note"] = [notes.get(name, "") for name in table.index]
        return table

    def _check_options(self) -> None:
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol, 0, strict=True)

    def _fit(self, sample: Sample) -> None:
        raise NotImplementedError

    def _predictor(self, design: Design) -> Predictor:
        """The fitted model's predictor for any rows."""
        return linear_predictor(design.select(self._active))

    def _effects(self, design: Design, jacobian: Array) -> Effects:
        """By default the first working parameters are multiples of the active coefficients."""
        p = self._active.sum()
        to_reported = self._reported.jacobian[: len(self._active)][self._active, :p]
        return self._named_effects(jacobian[:, :p], 1 / to_reported.diagonal())

    def _finer(self) -> Self:
        """A fit with less bias, good for point estimates only. Its distance widens intervals."""
        return self

    def _irregular_rows(self, eta: Array) -> Array | None:
        """Rows whose Jacobian is too large to be of use in a check."""
        return None

    def _named_effects(self, columns: Array, units: Array) -> Effects:
        names, encoding = list(self.coef_names_[self._active]), self._encoding
        sources = dict(zip(encoding.names, encoding.source, strict=True))
        terms = [encoding.input_names[sources[name]] if name in sources else name for name in names]
        return Effects(columns, units, names, terms)

    @property
    def _law(self) -> ErrorLaw:
        return OddsRate(0.0)

    def _summary(self, confidence_level: float, ratio: str | None = None) -> Table:
        return summary_table(self._reported, self.covariance_, confidence_level, ratio)

    def _report_linear(self, theta: Array) -> Reported:
        """Coefficients of the standardised active columns, in the columns' own units."""
        names, active = self._encoding.names, self._active
        jacobian = np.diag(1 / self._scaling.scale)[:, active]
        notes = {name: "redundant" for name, kept in zip(names, active, strict=True) if not kept}
        return Reported(list(names), jacobian @ theta, jacobian, ~active, notes)

    def _publish(
        self, estimate: Estimate, reported: Reported, baseline: Baseline, n_coef: int, offset: float
    ) -> None:
        """Store a fit. ``offset`` takes the centred predictor to the model's written form."""
        self._estimate, self._reported, self._baseline = estimate, reported, baseline
        # A huge constant would only round away the differences between rows.
        self._offset = float(offset) if abs(offset) < self._largest_offset else 0.0
        self.coef_ = reported.values[:n_coef].copy()
        self.coef_names_ = np.array(reported.names[:n_coef], dtype=object)
        self.covariance_ = reported_covariance(estimate, reported)
        self.coef_se_ = np.sqrt(np.maximum(self.covariance_.diagonal()[:n_coef], 0.0))

    def _publish_likelihood(self, value: float, n_parameters: float, sample: Sample) -> None:
        self.log_likelihood_ = float(value)
        self.aic_ = float(-2 * value + 2 * n_parameters)
        self.bic_ = float(-2 * value + np.log(sample.subject_weight.sum()) * n_parameters)

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def _read(self, X: Any) -> InputTable:
        self._require_fit()
        had_names = hasattr(self, "feature_names_in_")
        return InputTable(X, like=(self._encoding.input_names, had_names, type(self).__name__))

    def _predict_rows(self, table: InputTable, rows: Array | slice = slice(None)) -> Prediction:
        return self._predict_design(self._encoding.matrix(table, rows))

    def _predict_design(self, encoded: Array) -> Prediction:
        with np.errstate(all="ignore"):
            design = Design.unsorted(encoded, self._scaling)
            prediction = self._predictor(design)(self._estimate.theta)
        if count := np.count_nonzero(~np.isfinite(prediction.eta)):
            raise InputError(
                f"The log relative risk of {count} row(s) is not finite: they lie too far "
                "outside the data of the fit, or outside the model's domain."
            )
        return prediction

    def _curves(self, X: Any) -> Curves:
        table = self._read(X)
        return self._curves_of(table, self._predict_rows(table))

    def _curves_of(self, table: InputTable, prediction: Prediction) -> Curves:
        stratum = self._encoding.stratum(table)
        return Curves(self._baseline, self._law, self.unique_times_, prediction.eta, stratum)

    def _evaluate(self, curves: Curves, return_array: bool, times: ArrayLike | None) -> Array:
        if not isinstance(return_array, bool | np.bool_):
            raise InputError("return_array must be True or False. Pass times by name: times=...")
        if times is not None:
            return curves.at(read_times(times))
        return curves.at(self.unique_times_) if return_array else curves.functions()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return plain_state(self.__dict__, self._parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(restore_state(state, self._parts))
