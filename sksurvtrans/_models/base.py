"""The surface that every estimator shares."""

import inspect
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from .._base.checks import check_flag, check_integer, check_number, check_probability
from .._base.typing import Array, Seed
from .._core.concordance import concordance
from .._data.sample import Sample, read_outcomes, read_sample
from .._data.table import InputTable
from .._data.times import read_times
from .._results import Interval
from ..exceptions import InputError
from ..terms._build import read_terms
from .curves import Curves
from .record import Record
from .screening import warn_of_doubtful_units
from .storage import plain_state, restored_state
from .summary import summary


class SurvivalModel(RegressorMixin, BaseEstimator):
    """A preset of terms, a link and a likelihood.

    A subclass checks its options in `_check_options`, returns a record from `_fit`, and may
    publish more of it in `_attributes`. All else comes from the record, so ``set_params`` cannot
    change a fit.
    """

    terms: Any
    strata: Any
    robust: bool
    max_iter: int
    tol: float
    _record: Record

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
        self._check_options()
        table, options = InputTable(X), self.get_params(deep=False)
        ties = options.get("ties", "breslow")
        sample = read_sample(table, y, sample_weight, cluster, ties=ties, strata=self.strata)
        with np.errstate(all="ignore"):
            record = self._fit(sample, self.robust or cluster is not None)
        warn_of_doubtful_units(sample, record.estimate)
        self._hold(
            replace(record, named=table.has_names, owner=type(self).__name__, options=options)
        )
        return self

    def predict(self, X: Any) -> Array:
        """Predict the log relative risk: higher always means an earlier event.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
            Only differences within a stratum have a meaning. An effect that changes with time
            counts by its average over the events of the fit.
        """
        record = record_of(self)
        return record.predict(record.encoding.matrix(record.read(X))).eta + record.constant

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

        They include the uncertainty of the baseline and of every estimated parameter. After time
        0 and before the first event, they run from that event's lower end to 1.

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
        record = record_of(self)
        table = record.read(X)
        level = check_probability("confidence_level", confidence_level)
        if check_flag("band", band) and record.estimate.robust:
            raise InputError(
                "band=True is not available for a fit with robust=True or cluster=. For a "
                "conservative band, use confidence_level=1 - 0.05 / len(times)."
            )
        record.require_errors()
        options = {"n_resamples": n_resamples, "n_jobs": n_jobs, "progress": progress}
        resampling = options | {"random_state": random_state} if band else None
        prediction = record.predict(record.encoding.matrix(table))
        curves = record.curves_at(prediction, record.encoding.stratum(table))
        if record.finer is not None:
            curves = replace(curves, finer=record.finer.curves(table))
        with np.errstate(all="ignore"):
            jacobian, covariance = prediction.jacobian(), record.estimate.covariance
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
        record = record_of(self)
        table, encoding = record.read(X), record.encoding
        target, weight, kept = read_outcomes(table, y, sample_weight)
        risk_sets = target.risk_sets(weight, encoding.stratum(table, kept, fitted_only=False))
        return concordance(
            risk_sets, record.predict(encoding.matrix(table, kept)).eta[risk_sets.order]
        )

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
            if some estimate needs one. A spline or a drift has one row, with the ``pvalue`` of its
            test, its effective ``df`` and the chi-squared ``statistic`` on those (at least 1).
        """
        return summary(record_of(self), confidence_level)

    def _check_options(self) -> None:
        read_terms(self.terms)
        check_flag("robust", self.robust)
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol, 0, strict=True)

    def _fit(self, sample: Sample, robust: bool) -> Record:
        raise NotImplementedError

    def _attributes(self, record: Record) -> dict[str, Any]:
        """scikit-learn's fitted attributes."""
        n_coef, terms = record.n_coef, record.terms
        se = np.sqrt(np.maximum(record.covariance.diagonal(), 0.0))
        names = np.array(record.reported.names[:n_coef], dtype=object)
        found = {
            "coef_": record.coef.copy(),
            "coef_names_": names,
            "coef_se_": se[:n_coef],
            "covariance_": record.covariance.copy(),
            "feature_importances_": record.importances.copy(),
            "converged_": record.converged,
            "n_iter_": record.n_iter,
            "unique_times_": record.unique_times,
            "n_features_in_": len(record.encoding.input_names),
        }
        if record.named:
            found["feature_names_in_"] = np.array(record.encoding.input_names, dtype=object)
        if record.criteria is not None:
            found |= {f"{name}_": value for name, value in vars(record.criteria).items()}
        return (
            found | exponent_attributes(record) if terms.bendable and record.link.by_term else found
        )

    def _hold(self, record: Record) -> None:
        published = self._attributes(record)
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(published, _record=record)

    def _curves(self, X: Any) -> Curves:
        record = record_of(self)
        return record.curves(record.read(X))

    def _evaluate(self, curves: Curves, return_array: bool, times: ArrayLike | None) -> Array:
        if not isinstance(return_array, bool | np.bool_):
            raise InputError("return_array must be True or False. Pass times by name: times=...")
        if times is not None:
            return curves.at(read_times(times))
        return curves.at(curves.grid) if return_array else curves.functions()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_record")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        published = self._attributes(self._record) if self.__sklearn_is_fitted__() else {}
        return plain_state({k: v for k, v in vars(self).items() if k not in published})

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = inspect.signature(type(self)).parameters.values()
        defaults = {o.name: o.default for o in options if o.default is not o.empty}
        self.__dict__.update(restored_state(state, type(self).__name__, defaults))
        if self.__sklearn_is_fitted__():
            self.__dict__.update(self._attributes(self._record))


def record_of(estimator: SurvivalModel) -> Record:
    """The one way to an estimator's fit."""
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")
    return estimator._record


def exponent_attributes(record: Record) -> dict[str, Array]:
    terms, own = record.terms, record.n_coef + np.arange(len(record.terms.bendable))
    return {
        "lambda_": terms.exponents.copy(),
        "lambda_se_": np.sqrt(np.abs(record.covariance.diagonal()[own])),
        "lambda_names_": np.array([block.label for block in terms.bendable], dtype=object),
        "shift_": np.array([getattr(block, "shift", 0.0) for block in terms.bendable]),
    }
