"""The methods by which every estimator predicts curves, and what follows from them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from .._base.checks import check_flag, check_number, check_probability
from .._base.typing import Array, Seed
from .._data.arguments import read_times, warn_if_misaligned
from .._data.table import InputTable
from .._record.record import Record
from .._results import Interval
from ..exceptions import InputError
from .curve_warnings import warn_of_biased_baseline, warn_of_horizon, warn_of_missing_follow_up
from .curves import Curves
from .limits import Limits
from .row_curves import table_curves


class CurveReader:
    """The part of an estimator that reads curves and their limits from its record."""

    _record: Record

    def _curves(
        self, X: Any, survived_to: ArrayLike | None = None, until: float = np.inf
    ) -> Curves:
        """The rows' curves, with the warnings that are due if they are read ``until`` that time."""
        record = record_of(self)
        curves = table_curves(record, table := record.read(X))
        start = read_start(survived_to, table)
        warn_of_biased_baseline(record)
        warn_of_missing_follow_up(record, curves.stratum, until, start)
        return curves if start is None else curves.given(start)

    def _limits(
        self, X: Any, confidence_level: float, survived_to: ArrayLike | None, times: ArrayLike = ()
    ) -> Limits:
        record = record_of(self)
        table = record.read(X)
        confidence_level = check_probability("confidence_level", confidence_level)
        return Limits(record, table, confidence_level, read_start(survived_to, table), times)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_record")


class CurvePredictions(CurveReader):
    """The methods of an estimator whose curves are those of survival."""

    def predict_survival_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        survived_to: ArrayLike | None = None,
    ) -> Array:
        """Predict each row's survival curve.

        A parametric model's curve is smooth, and exact at any time. Any other is a step function:
        1 before the first event, right-continuous, and held after the last time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        return_array : bool, default=False
            Return the values at ``unique_times_`` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times.
        survived_to : float or array-like of shape (n_rows,), optional
            A time, or one for each row, by which it is known to have had no event. The curve is
            then ``S(t) / S(survived_to)``, and 1 until that time; the clock does not restart.

        Returns
        -------
        ndarray
            A scikit-survival ``StepFunction`` per row, or values of shape (n_rows, n_times).
        """
        return evaluate(self._curves(X, survived_to, latest(times)), return_array, times)

    def predict_cumulative_hazard_function(
        self,
        X: Any,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        survived_to: ArrayLike | None = None,
    ) -> Array:
        """Predict each row's cumulative hazard.

        Parameters
        ----------
        X, return_array, times, survived_to
            As for :meth:`predict_survival_function`.

        Returns
        -------
        ndarray
            A scikit-survival ``StepFunction`` per row, or values of shape (n_rows, n_times).
        """
        curves = self._curves(X, survived_to, latest(times))
        return evaluate(replace(curves, survival=False), return_array, times)

    def predict_survival_at(
        self, X: Any, times: ArrayLike, *, survived_to: ArrayLike | None = None
    ) -> Array:
        """Predict each row's survival at a time of its own.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        times : float or array-like of shape (n_rows,)
        survived_to : float or array-like of shape (n_rows,), optional
            As for :meth:`predict_survival_function`.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table = record_of(self).read(X)
        by_row = read_row_times(times, table, table.shape[0], "times")
        return self._curves(X, survived_to, float(by_row.max())).each_at(by_row)

    def predict_survival_interval(
        self,
        X: Any,
        times: ArrayLike,
        *,
        survived_to: ArrayLike | None = None,
        confidence_level: float = 0.95,
        band: bool = False,
        n_resamples: int = 2000,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool | None = None,
    ) -> Interval:
        """Confidence intervals for survival, on the log-minus-log scale.

        They include the uncertainty of the baseline and of every estimated parameter. After time
        0 and before the first event, they run from that event's lower end to 1. Times at which
        nobody was at risk draw a warning.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        times : array-like of shape (n_times,)
        survived_to : float or array-like of shape (n_rows,), optional
            As for :meth:`predict_survival_function`.
        confidence_level : float, default=0.95
        band : bool, default=False
            Cover all the times of a row at once, with a critical value found by Gaussian
            multipliers. For a robust or cluster covariance those are on the clusters.
        n_resamples, n_jobs, random_state, progress
            The band's simulation: its size, joblib's workers, the seed, and whether to show a
            bar (by default, for long work in a terminal or a notebook).

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        options = {"n_resamples": n_resamples, "n_jobs": n_jobs, "progress": progress}
        resampling = options | {"random_state": random_state} if check_flag("band", band) else None
        grid = read_times(times)
        return self._limits(X, confidence_level, survived_to, grid).at(grid, resampling)

    def predict_quantile(
        self, X: Any, q: float = 0.5, *, survived_to: ArrayLike | None = None
    ) -> Array:
        """Predict the first time by which the event's probability reaches ``q``.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        q : float, default=0.5
            The default gives the median survival time.
        survived_to : float or array-like of shape (n_rows,), optional
            As for :meth:`predict_survival_function`. Subtract it for the time that remains.

        Returns
        -------
        ndarray of shape (n_rows,)
            Infinite where the curve never falls to ``1 - q``.
        """
        curves = self._curves(X, survived_to, until=0.0)
        quantile = curves.quantile(check_probability("q", q))
        warn_of_missing_follow_up(self._record, curves.stratum, quantile, curves.start)
        return quantile

    def predict_quantile_interval(
        self,
        X: Any,
        q: float = 0.5,
        *,
        survived_to: ArrayLike | None = None,
        confidence_level: float = 0.95,
    ) -> Interval:
        """Confidence intervals for :meth:`predict_quantile` (Brookmeyer and Crowley, 1982).

        Their ends are the event times at which those of :meth:`predict_survival_interval` first
        fall to ``1 - q``. They say how well the quantile is known, not when a row's event will be.

        Parameters
        ----------
        X, q, survived_to
            As for :meth:`predict_quantile`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows,); infinite where a limit stays above,
            which means that it is not reached within the follow-up.
        """
        return self._limits(X, confidence_level, survived_to).quantile(check_probability("q", q))

    def predict_restricted_mean(
        self, X: Any, horizon: float, *, survived_to: ArrayLike | None = None
    ) -> Array:
        """Predict the mean survival time up to a horizon: the area under the curve.

        With interval-censored or grouped times, events are spread evenly over their intervals.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        horizon : float
            Past the follow-up of a row's stratum a step curve is held, with a warning.
        survived_to : float or array-like of shape (n_rows,), optional
            As for :meth:`predict_survival_function`. The result is then the mean time that remains
            until the horizon, and 0 for a row that is already past it.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        horizon = check_number("horizon", horizon, 0)
        curves = self._curves(X, survived_to, horizon)
        warn_of_horizon(self._record, curves.stratum, horizon)
        return curves.restricted_mean(horizon)


def record_of(estimator: CurveReader) -> Record:
    """The one way to an estimator's fit."""
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError(f"This {type(estimator).__name__} is not fitted yet. Call fit first.")
    return estimator._record


def evaluate(curves: Any, return_array: bool, times: ArrayLike | None) -> Array:
    if not isinstance(return_array, bool | np.bool_):
        raise InputError("return_array must be True or False. Pass times by name: times=...")
    if times is not None:
        return curves.at(read_times(times))
    return curves.at(curves.grid) if return_array else curves.functions()


def latest(times: ArrayLike | None) -> float:
    """How far curves are read, which without times is all the way."""
    return np.inf if times is None else float(read_times(times).max(initial=0.0))


def read_row_times(times: ArrayLike, X: Any, n_rows: int, name: str) -> Array:
    """One time for each row, from one for all or one for each."""
    values = read_times(times, name)
    if len(values) not in (1, n_rows):
        raise InputError(
            f"{name} must be one time, or one for each of the {n_rows} rows of X; got "
            f"{len(values)}."
        )
    warn_if_misaligned(X=X, **{name: times})
    return np.broadcast_to(values.copy(), n_rows)


def read_start(survived_to: ArrayLike | None, table: InputTable) -> Array | None:
    if survived_to is None:
        return None
    return read_row_times(survived_to, table, table.shape[0], "survived_to")
