"""Score tests of added terms that need only a likelihood's gradient and information."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._likelihoods.features import Feature
from ..._likelihoods.intervals.point import IntervalData, IntervalPoint
from ..._likelihoods.intervals.trend import trend_score
from ..._likelihoods.parametric.ends import Observations
from ..._likelihoods.parametric.knots import refinement
from ..._likelihoods.parametric.likelihood import Parametric
from ..._likelihoods.parametric.point import ParametricPoint
from ..._likelihoods.transformation.npmle import NpmlePoint
from ..._numerics.linalg import gram, group_sums, scale_rows
from ..._risk_sets.intervals import IntervalSets
from ..._risk_sets.product_limit import weighted_quantiles
from ...terms._periods import Columns, Periods, Timed, TimeVaryingPart, extended, period_of
from .score import Score

# A trend that is constant in each fifth of the events keeps 96% of a smooth one's information.
_SHARES = np.arange(1, 5) / 5


class LikelihoodScores:
    """The efficient scores, at a fit, of terms that it does not have.

    With ``I`` for the information, the score of added coefficients ``a`` has the variance
    ``I_aa - I_ap B I_pa``. ``B`` is the fit's own inverse information in its parameters ``p``,
    which allows for any penalty and leaves out a parameter that a bound holds.
    """

    def __init__(self, fit: Fitted) -> None:
        self._fit, self._has_rows = fit, fit.record.likelihood.offers(Feature.ROBUST_ERRORS)

    def row_residuals(self) -> tuple[Array, Array]:
        """The log-likelihood's derivative in each row's log risk, and its rough variance."""
        return self._fit.point.slope, np.abs(self._fit.point.row_information)

    def added(self, columns: Array) -> Score:
        """For columns that are added to the log risk."""
        return self._along(extended(self._fit.jacobian, columns.T), columns)

    def trends(self, columns: Array) -> Score | None:
        """For columns whose effects change steadily with time; None if there is no such test."""
        takes_periods = self._fit.record.likelihood.offers(Feature.TIME_VARYING)
        if takes_periods or isinstance(self._fit.point, ParametricPoint):
            return self._trends_by_period(columns)
        point = self._interval_point()
        return None if point is None else self._efficient(columns, *trend_score(point, columns))

    def baseline(self) -> Score | None:
        """For more knots in a parametric baseline, with coefficients that all strata share. None
        if the baseline is free in time or smoothed, or the event times are too few."""
        fit, likelihood = self._fit, self._fit.record.likelihood
        if not isinstance(likelihood, Parametric) or likelihood.baseline.penalty.any():
            return None
        seen = Observations.of(fit.sample.risk_sets, fit.sample.intervals)
        if (added := refinement(likelihood.baseline, seen)) is None:
            return None
        columns = added.basis(np.log(seen.typical.clip(seen.typical[seen.event].min())))
        return self._efficient(columns, *cast(ParametricPoint, fit.point).added_to_baseline(added))

    def _along(self, every: Columns, columns: Array, **changes: TimeVaryingPart) -> Score:
        """``every`` has the fit's columns and then the added ones."""
        fit, first = self._fit, len(self._fit.record.theta)
        point = fit.objective.along(fit.point, every, **changes)
        new = np.zeros(len(point.score), dtype=bool)
        new[first : first + columns.shape[1]] = True
        information = point.expected_information[new]
        rows = point.score_parts()[:, new] if self._has_rows else None
        score = point.score[new], information[:, new], information[:, ~new], rows
        return self._efficient(columns, *score)

    def _trends_by_period(self, columns: Array) -> Score | None:
        """Each column is multiplied by the share of all events that precede the period's middle."""
        sets, every = self._fit.sample.risk_sets, extended(self._fit.jacobian, columns.T)
        if (varying := self._fit.prediction.varying) is not None and varying.sampled:
            return None
        breaks = weighted_quantiles(sets.event_times, sets.deaths, _SHARES)
        if not len(breaks := np.unique(breaks[breaks < sets.event_times.max()])):
            return None
        shares = Periods.of_events(breaks, sets.event_times, sets.deaths).shares
        if not isinstance(every, Timed):
            whole, count = Periods(np.zeros(0), np.ones(1)), every.shape[1]
            every = Timed(every, np.arange(count), np.ones((1, count)), whole)
        ends = np.append(np.union1d(breaks, every.periods.breaks), np.inf)
        timing, trend = every.timing[period_of(every.periods.breaks, ends)], shares.cumsum()
        timing[:, -columns.shape[1] :] = (trend - shares / 2 - 0.5)[period_of(breaks, ends), None]
        periods = Periods.of_events(ends[:-1], sets.event_times, sets.deaths)
        if varying is None:
            varying = TimeVaryingPart(np.zeros(0), columns[:, :1], np.zeros((1, 1)))
        finer = replace(
            varying, breaks=ends[:-1], coef=varying.coef[period_of(varying.breaks, ends)]
        )
        return self._along(replace(every, timing=timing, periods=periods), columns, varying=finer)

    def _interval_point(self) -> IntervalPoint | None:
        """The likelihood of exact times is a special case of that of intervals."""
        fit, point, sets = self._fit, self._fit.point, self._fit.sample.risk_sets
        if not isinstance(point, NpmlePoint):
            return point if isinstance(point, IntervalPoint) else None
        if (r := getattr(fit.record.distribution, "r", None)) is None:
            return None
        upper = np.where(sets.event, sets.time, np.inf)
        exact = IntervalSets(
            sets.time, upper, entry=sets.entry, weight=sets.weight, stratum=sets.stratum
        )
        data = IntervalData(exact, r if fit.record.shape is None else None)
        return IntervalPoint(data, fit.prediction, point.theta)

    @cached_property
    def _row_scores(self) -> Array:
        return self._fit.point.score_parts()

    @cached_property
    def _left_over(self) -> Array:
        """The gradient at a parametric fit, which is not 0 if its spline is kept from falling."""
        fit, estimate = self._fit, self._fit.record.estimate
        gradient = fit.point.under(fit.objective.penalty).gradient.copy()
        if estimate.smoothing is not None:
            own = slice(len(fit.record.theta), None)
            gradient[own] -= (estimate.smoothing.precision * estimate.theta)[own]
        return gradient

    def _efficient(
        self, columns: Array, score: Array, own: Array, shared: Array, rows: Array | None
    ) -> Score:
        fit, estimate, sets = self._fit, self._fit.record.estimate, self._fit.sample.risk_sets
        projection = np.nan_to_num(np.asarray(estimate.bread)) @ shared.T
        expected = own - shared @ projection
        if fit.record.likelihood.is_parametric:  # Neyman's correction
            score = score - self._left_over @ projection
        size = np.abs(fit.point.row_information) @ columns**2
        if rows is None:
            return Score(score, size, expected, expected, None)
        rows, of_groups = np.vsplit(rows - self._row_scores @ projection, [len(sets)])
        rows = scale_rows(rows, 1 / sets.weight)
        priors, robust = of_groups.T @ of_groups, None
        if (smoothing := estimate.smoothing) is not None:
            priors += gram(projection[: len(smoothing.precision)], smoothing.precision)
        if fit.units is not None:
            sums = group_sums(scale_rows(rows, sets.unit_weight), fit.units)
            robust = sums.T @ sums + fit.inflation * priors
        rows = scale_rows(rows, np.sqrt(sets.weight))
        if sets.entry is not None:  # so that cutting a row in time changes nothing
            rows = group_sums(rows, fit.sample.who.uncut)
        return Score(score, size, expected, rows.T @ rows + priors, robust)
