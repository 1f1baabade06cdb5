"""A model of the hazard for each cause."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from .._analysis.causes import models_of, split_by_cause
from .._base.checks import about, check_flag, check_number, check_probability
from .._base.typing import Array
from .._data.arguments import read_times, warn_if_misaligned
from .._data.subdistribution import read_causes, read_scored
from .._data.targets.cause import cause_concordance
from .._data.targets.competing import locate_cause
from .._predict.curve_warnings import (
    START_LATER,
    warn_of_biased_baseline,
    warn_of_horizon,
    warn_of_missing_follow_up,
)
from .._predict.incidence.curves import StateCurves
from .._predict.predictions import evaluate, latest, read_row_times
from .._results import Interval
from .hazard_models import (
    HazardModels,
    fit_submodel,
    hazard_of,
    joint_covariance,
    record_in,
    with_data,
)

_EVENT_FREE = 0  # the state that all rows start in; the causes are the states from 1 on


class CauseSpecific(RegressorMixin, HazardModels):
    """Competing risks, by a model of each cause's hazard that takes the others as censorings.

    The incidences of all the causes and the survival sum to 1.

    Parameters
    ----------
    estimator : estimator or dict, optional
        Any single-event model of this package, or a pipeline or search that ends in one. A dict
        gives one for each cause. By default, :class:`CoxPH`. With a ``Frailty``, the frailties of
        the causes are independent, and a level that the fit did not see gets the population's
        curves.
    product_limit : bool, default=False
        The chance of an event at a time whose hazards sum to ``h``. False takes ``1 - exp(-h)``,
        as does R's ``survfit``; True takes ``h``, up to 1, as do Aalen and Johansen. Under
        Efron's ties, True first turns each cause's hazard at a tied time back into a chance.

    Attributes
    ----------
    causes_ : ndarray
        The causes with events, sorted.
    estimators_ : list
        The fitted model of each.
    converged_ : bool
        Whether all did.
    unique_times_, n_features_in_, feature_names_in_
        As for :class:`CoxPH`.

    Examples
    --------
    >>> y = make_competing_target(time=[1, 2, 3, 4, 5, 6], cause=[1, 2, 1, 2, 2, 1])
    >>> model = CauseSpecific().fit([[1], [0], [0], [1], [0], [1]], y)
    >>> model.predict_cumulative_incidence([[0], [1]], times=[3], cause=2).round(2).tolist()
    [[0.19], [0.09]]
    """

    def __init__(self, estimator: Any = None, *, product_limit: bool = False) -> None:
        self.estimator = estimator
        self.product_limit = product_limit

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        """Fit a clone of the estimator to each cause. If that fails, an earlier fit is kept.

        Parameters
        ----------
        X, sample_weight, cluster
            As for :meth:`CoxPH.fit`.
        y : structured array of shape (n_rows,)
            From :func:`make_competing_target`.

        Returns
        -------
        self
        """
        product_limit = check_flag("product_limit", self.product_limit)
        target, _, causes = read_causes(y, sample_weight)
        warn_if_misaligned(X=X, y=y)
        fitted, n_tied = [], {}
        for k, part in enumerate(split_by_cause(self._models(causes, "cause"), X, target).values()):
            with about(part.title):
                fitted.append(fit_submodel(part, sample_weight, cluster, "CauseSpecific"))
            if product_limit and record_in(fitted[k].model).ties == "efron":
                n_tied[k] = with_data(fitted[k], sample_weight, cluster).sample.risk_sets.n_tied
        joint = joint_covariance(fitted, target.any_cause, sample_weight, cluster)
        self.causes_, self.estimators_ = np.array(causes), [part.model for part in fitted]
        self._product_limit, self._n_tied = product_limit, n_tied
        self._hold(fitted, joint, fitted[0].model)
        return self

    def predict(self, X: Any, *, cause: Any = None) -> Array:
        """Predict a risk score for a cause: its incidence, averaged over its event times.

        Beyond 200 distinct event times it is found on a grid of their quantiles. A parametric
        model does not keep its event times, and takes all its ``unique_times_``.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        cause : optional
            By default the first of ``causes_``.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._incidences(X, cause).average()

    def predict_cumulative_incidence(self, X: Any, times: ArrayLike, *, cause: Any = None) -> Array:
        """Predict each row's chance of a cause by each time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        times : array-like of shape (n_times,)
        cause : optional
            By default the first of ``causes_``.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        incidences, times = self._incidences(X, cause), read_times(times)
        _warn(incidences, times.max(initial=0.0))
        return incidences.at(times)

    def predict_incidence_interval(
        self, X: Any, times: ArrayLike, *, cause: Any = None, confidence_level: float = 0.95
    ) -> Interval:
        """Pointwise confidence intervals for an incidence, on the scale of ``log(-log(1 - F))``.

        They allow for every cause's parameters and baseline, and under a robust or cluster
        covariance for the correlation between the causes. After time 0 and before the cause's
        first event, they run from 0 to that event's upper end.

        Parameters
        ----------
        X, times, cause
            As for :meth:`predict_cumulative_incidence`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        return _interval(self._incidences(X, cause), times, confidence_level)

    def predict_survival_function(
        self, X: Any, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> Array:
        """Predict each row's chance of no event of any cause.

        Parameters
        ----------
        X, return_array, times
            As for :meth:`CoxPH.predict_survival_function`.

        Returns
        -------
        ndarray
            A scikit-survival ``StepFunction`` per row, or values of shape (n_rows, n_times).
        """
        curves = self._survival(X)
        _warn(curves, latest(times))
        return evaluate(curves, return_array, times)

    def predict_survival_interval(
        self, X: Any, times: ArrayLike, *, confidence_level: float = 0.95
    ) -> Interval:
        """Pointwise confidence intervals for that chance, on the log-minus-log scale.

        Parameters
        ----------
        X, times, confidence_level
            As for :meth:`predict_incidence_interval`.

        Returns
        -------
        Interval
        """
        return _interval(self._survival(X), times, confidence_level)

    def predict_restricted_mean(
        self, X: Any, horizon: float, *, cause: Any = None, survived_to: ArrayLike | None = None
    ) -> Array:
        """Predict the mean time without any event up to a horizon, or the time lost to a cause.

        The time lost is the area under the cause's incidence (Andersen, 2013). The times lost to
        all the causes and the time without an event sum to the horizon.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        horizon : float
            Past the follow-up of a row's stratum a step curve is held, with a warning.
        cause : optional
            Without it, the result is the time without any event, as for the other estimators.
        survived_to : float or array-like of shape (n_rows,), optional
            A time, or one for each row, by which it is known to have had no event. The result is
            then a part of the time that remains until the horizon.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        horizon = check_number("horizon", horizon, 0)
        curves = self._survival(X) if cause is None else self._incidences(X, cause)
        if survived_to is not None:
            since = read_row_times(survived_to, X, len(curves), "survived_to")
            # Who has survived to time 0 is past any events at that time.
            curves = replace(curves, since=np.maximum(since, np.finfo(float).tiny))
        _warn(curves, horizon)
        for hazard in curves.hazards:
            warn_of_horizon(hazard.record, hazard.rows.stratum, horizon)
        return curves.area(horizon)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """The concordance of :meth:`predict` for the first cause (Wolbers et al., 2009).

        For another cause, see :func:`~sksurvtrans.metrics.concordance_scorer`.

        Parameters
        ----------
        X, y, sample_weight
            As for :meth:`fit`.

        Returns
        -------
        float
            NaN, with a warning, if no pair is comparable.
        """
        causes = list(models_of(self))
        outcomes, weight, kept = read_scored(X, y, sample_weight, causes[0], causes)
        return cause_concordance(outcomes, self._incidences(X, None, kept).average(), weight)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters of every cause.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            The models' own tables, indexed by ``cause`` and ``term``.
        """
        return self._summary(confidence_level, "cause", ["cause"])

    def _incidences(self, X: Any, cause: Any = None, kept: Any = slice(None)) -> StateCurves:
        hazards = [
            hazard_of(model, X, (k, _EVENT_FREE, k + 1), kept, self._n_tied.get(k))
            for k, model in enumerate(models_of(self).values())
        ]
        state = locate_cause(cause, self.causes_.tolist()) + 1
        since, grid = np.zeros(len(hazards[0].rows.encoded)), hazards[0].record.unique_times
        return StateCurves(
            hazards, _EVENT_FREE, state, since, self._product_limit, grid, self._joint_covariance
        )

    def _survival(self, X: Any) -> StateCurves:
        return replace(self._incidences(X), state=_EVENT_FREE)


def _warn(curves: StateCurves, until: float, *, past_end: bool = False) -> None:
    """Warn of missing follow-up, and of ties, which bias all curves but a product limit."""
    since = curves.since if curves.since.any() else None
    for hazard in curves.hazards:
        warn_of_missing_follow_up(
            hazard.record, hazard.rows.stratum, until, since, past_end=past_end, remedy=START_LATER
        )
        if not curves.product_limit:
            warn_of_biased_baseline(hazard.record)


def _interval(curves: StateCurves, times: ArrayLike, confidence_level: float) -> Interval:
    grid = read_times(times)
    interval = curves.interval(grid, check_probability("confidence_level", confidence_level))
    _warn(curves, grid.max(initial=0.0), past_end=True)
    return interval
