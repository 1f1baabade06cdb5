"""What only a smooth baseline can predict: hazards, means and cure fractions."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_number, check_probability, warn
from .._base.typing import Array
from .._data.arguments import read_times
from .._likelihoods.parametric.likelihood import Parametric
from .._numerics.linalg import square_root
from .._record.frailties import Frailties
from .._record.record import Record
from .._results import Interval
from .._risk_sets.follow_up import NEGLIGIBLE_SHARE
from ..exceptions import AssumptionWarning
from .curve_warnings import follow_up_of
from .limits import critical_value
from .predictions import CurvePredictions, read_start, record_of
from .row_curves import Rows, curves_of
from .smooth_curves import SmoothCurves

_STEP = 1e-3  # of the central differences, in standard errors
_JUDGED = 2000  # rows, evenly spread, on which the share of a mean past the data is found


class SmoothPredictions(CurvePredictions):
    """Intervals are by the delta method on the log scale, as those of R's ``survreg``."""

    def predict_hazard(self, X: Any, times: ArrayLike) -> Array:
        """Predict each row's hazard: its rate of the event, given survival to that time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        times : array-like of shape (n_times,)
            Positive times, within the data or beyond.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        log_hazard = self._smooth_curves(X).log_hazard(_positive(times))
        with np.errstate(over="ignore"):
            return np.exp(log_hazard)

    def predict_hazard_interval(
        self, X: Any, times: ArrayLike, *, confidence_level: float = 0.95
    ) -> Interval:
        """Pointwise confidence intervals for :meth:`predict_hazard`.

        Parameters
        ----------
        X, times
            As for :meth:`predict_hazard`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        grid = _positive(times)
        return self._log_interval(X, None, confidence_level, lambda curves: curves.log_hazard(grid))

    def predict_mean(self, X: Any, *, survived_to: ArrayLike | None = None) -> Array:
        """Predict each row's mean survival time.

        A mean rests on the model's tail, which no data can check. A warning says how much of it
        lies past the follow-up, if that is more than 5%.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        survived_to : float or array-like of shape (n_rows,), optional
            A time, or one for each row, by which it is known to have had no event. The result is
            then the mean time that remains.

        Returns
        -------
        ndarray of shape (n_rows,)
            Infinite, with a warning, where a part is cured or the tail is too heavy.
        """
        curves = self._smooth_curves(X, survived_to)
        mean = curves.restricted_mean(np.inf)
        _warn_of_tail(self._record, curves, mean)
        return mean

    def predict_mean_interval(
        self,
        X: Any,
        *,
        horizon: float | None = None,
        survived_to: ArrayLike | None = None,
        confidence_level: float = 0.95,
    ) -> Interval:
        """Confidence intervals for :meth:`predict_mean`, or for :meth:`predict_restricted_mean`.

        Parameters
        ----------
        X, survived_to
            As for :meth:`predict_mean`.
        horizon : float, optional
            With it, the intervals are those of the restricted mean, and do not pass the horizon.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows,). For an infinite mean they are NaN and
            infinity.
        """
        end = np.inf if horizon is None else check_number("horizon", horizon, 0)
        curves = self._smooth_curves(X, survived_to)
        if horizon is None:
            _warn_of_tail(self._record, curves, curves.restricted_mean(end))
        low, high = self._log_interval(
            X, survived_to, confidence_level, lambda moved: np.log(moved.restricted_mean(end))
        )
        room = end - (0.0 if curves.start is None else np.minimum(curves.start, end))
        high = np.minimum(high, room)
        return Interval(np.where(room == 0, 0.0, low), np.where(room == 0, 0.0, high))

    def predict_quantile_interval(
        self,
        X: Any,
        q: float = 0.5,
        *,
        survived_to: ArrayLike | None = None,
        confidence_level: float = 0.95,
    ) -> Interval:
        """Confidence intervals for :meth:`predict_quantile`.

        They say how well the quantile is known, and not when a row's event will be. With
        ``survived_to`` they are symmetric in the log of the time that remains.

        Parameters
        ----------
        X, q, survived_to
            As for :meth:`predict_quantile`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows,). For a quantile that the curve never
            reaches they are NaN and infinity.
        """
        q, start = check_probability("q", q), self._smooth_curves(X, survived_to).start
        since = 0.0 if start is None else start
        low, high = self._log_interval(
            X, survived_to, confidence_level, lambda moved: np.log(moved.quantile(q) - since)
        )
        return Interval(since + low, since + high)

    def predict_cure_fraction(self, X: Any) -> Array:
        """Predict each row's chance of never having the event: the limit of its survival curve.

        It is above 0 only for ``RoystonParmar(cure=True)``, and for a Gompertz model with a falling
        hazard. For its interval, ask :meth:`predict_survival_interval` for a time past the last
        knot or, of a Gompertz model, a very late one.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._smooth_curves(X).at(np.array([np.inf]))[:, 0]

    def _smooth_curves(self, X: Any, survived_to: ArrayLike | None = None) -> SmoothCurves:
        return cast(SmoothCurves, self._curves(X, survived_to))

    @np.errstate(all="ignore")
    def _log_interval(
        self,
        X: Any,
        survived_to: ArrayLike | None,
        confidence_level: float,
        logarithm: Callable[[SmoothCurves], Array],
    ) -> Interval:
        """For any positive function of the curves, given its ``logarithm``."""
        record = record_of(self)
        confidence_level = check_probability("confidence_level", confidence_level)
        record.require_errors()
        table = record.read(X)
        start = read_start(survived_to, table)
        rows = Rows.of(record, table)

        def found(fit: Record) -> Array:
            curves = curves_of(fit, *rows)
            return logarithm(cast(SmoothCurves, curves if start is None else curves.given(start)))

        centre, se = found(record), standard_error(record, found)
        margin = critical_value(confidence_level, record.estimate.curve_distribution) * se
        margin[centre == -np.inf] = 0.0
        low, high = np.exp(centre - margin), np.exp(centre + margin)
        high[centre == np.inf] = np.inf
        if rows.stratum is not None:  # one without an event says nothing of its hazard
            unknown = ~cast(Parametric, record.likelihood).known[rows.stratum]
            low[unknown], high[unknown] = 0.0, np.inf
        return Interval(low, high)


def standard_error(record: Record, function: Callable[[Record], Array]) -> Array:
    """Of any smooth function of a parametric fit, by the delta method.

    Its derivatives are central differences, along directions in which the estimate's errors are
    independent and of variance 1.
    """
    likelihood, estimate, variance = cast(Parametric, record.likelihood), record.estimate, 0.0
    breaks = None if record.terms.periods is None else record.terms.periods.breaks

    def at(move: Array, frailties: Frailties | None) -> Array:
        theta = estimate.theta + move
        of_likelihood = theta[len(record.theta) :]
        moved = replace(
            record,
            estimate=replace(estimate, theta=theta),
            baseline=likelihood.fitted_baseline(of_likelihood, breaks),
            distribution=likelihood.distribution(of_likelihood),
            frailties=frailties,
        )
        return function(moved)

    covariance, frailties = np.asarray(estimate.covariance), record.frailties
    directions: Iterable[tuple[Array, Frailties | None, Frailties | None]]
    if frailties is None or frailties.errors is None:
        directions = [(move, frailties, frailties) for move in _STEP * square_root(covariance)]
    else:
        directions = frailties.directions(covariance, _STEP)
    for move, above, below in directions:
        variance += (at(move, above) - at(-move, below)) ** 2
    return np.sqrt(variance) / (2 * _STEP)


@np.errstate(all="ignore")
def _warn_of_tail(record: Record, curves: SmoothCurves, mean: Array) -> None:
    if count := np.isinf(mean).sum():
        warn(
            f"The mean of {count:,} row(s) is infinite: under this model a part of them never has "
            "the event, or their survival falls no faster than 1 / time. Use "
            "predict_restricted_mean or predict_quantile.",
            AssumptionWarning,
        )
        return
    judged = np.arange(0, len(mean), len(mean) // _JUDGED + 1)
    curves, mean = curves.take(judged), mean[judged]
    share = np.empty(len(judged))  # of each mean, that lies after the follow-up of its stratum
    for stratum, rows in curves.by_stratum():
        end = float(follow_up_of(record).end(np.array(stratum)))
        share[rows] = np.nan_to_num(1 - curves.take(rows).restricted_mean(end) / mean[rows])
    if share.max() > NEGLIGIBLE_SHARE:
        amount = f"{np.median(share):.0%} of the mean"
        if len(share) > 1:
            amount += f" of a typical row, and up to {share.max():.0%},"
        warn(
            f"{amount} lies past the end of follow-up, where only the model's form decides it. "
            "Compare other distributions, or use predict_restricted_mean.",
            AssumptionWarning,
        )


def _positive(times: ArrayLike) -> Array:
    """At time 0 a hazard is its limit, which the smallest positive time stands in for."""
    return np.maximum(read_times(times), np.finfo(float).tiny)
