"""The log-likelihood of a parametric transformation model, with its derivatives.

With ``Lambda`` and ``lambda`` the error's cumulative hazard and hazard, and ``x(t) = eta + H(t)``,
a row that enters at ``e`` and is free of the event until ``l`` adds

    - (Lambda(x(l)) - Lambda(x(e)))
    + log lambda(x(l)) + log H'(l)                         if it has the event at l
    + log(1 - exp(-(Lambda(x(u)) - Lambda(x(l)))))         if it has the event in (l, u].

Under time-varying effects ``eta`` changes between periods, and each difference of ``Lambda`` is a
sum over them. The effects thus act on the hazard, and no curve can rise.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.caching import cached_property
from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.linalg import cross_products, gram, scale_rows
from ...terms._periods import Timed, period_of
from ...terms._predictor import Prediction
from ..base import Clusters
from ..jackknife import Residuals
from ..objective import Point
from ..partial.cox import PartialLikelihood
from .baseline import SmoothBaseline
from .ends import ParametricData, RowEnds
from .shapes import Expansion, LogTimeSpline


class _AtEnds(NamedTuple):
    ends: RowEnds
    baseline: Expansion
    x: Array
    cumulative: Array
    hazard: Array


class _InShape(NamedTuple):
    """Derivatives in the estimated shape of the error distribution, at some ends."""

    score: Array
    with_x: Array  # minus the mixed second derivative of the log-likelihood
    information: Array
    cumulative: Array  # the derivative of the cumulative hazard


class _Slopes(NamedTuple):
    """Of the log-likelihood, through some ends. ``first`` is its derivative in ``x`` and ``second``
    minus the next. ``parts`` pair the places of some parameters with the derivatives of ``x`` in
    them."""

    at: _AtEnds
    first: Array
    second: Array
    parts: list[tuple[slice, Array]]
    in_shape: _InShape | None


class _Derivatives(NamedTuple):
    """``rises`` has the gradient of the hazard of each event's interval."""

    score: Array
    information: Array
    rises: Array


class ParametricPoint(Point):
    """``baseline`` has the likelihood's own parameters; ``distribution`` is the error's.

    An ``offset`` is added to the log risks. ``row_hazard`` is the cumulative hazard that each row
    is known to have survived.
    """

    def __init__(
        self,
        data: ParametricData,
        baseline: SmoothBaseline,
        distribution: Any,
        prediction: Prediction,
        theta: Array,
        offset: Array | None = None,
    ) -> None:
        super().__init__(prediction, theta)
        self._eta = prediction.eta if offset is None else prediction.eta + offset
        self._data, self._baseline, self._distribution = data, baseline, distribution
        self._breaks = np.zeros(0) if prediction.varying is None else prediction.varying.breaks
        self._ends, value = self._evaluated(self._breaks), data.constant
        hazards = np.zeros((2, len(data.weight)))
        for at in self._ends:
            hazards[int(at.ends.in_interval), at.ends.rows] += at.ends.sign * at.cumulative
            if at.ends.dying is not None:
                value += at.ends.dying @ distribution.log_hazard(at.x)[0]
        self.row_hazard, self._rise = hazards[0], hazards[1, data.in_interval]
        value += data.weight[data.in_interval] @ np.log(-np.expm1(-self._rise))
        self._log_slopes = [
            data.shape.expand_log_slope(baseline.coef[deaths.stratum], deaths.times)
            for deaths in data.deaths
        ]
        for deaths, log_slope in zip(data.deaths, self._log_slopes, strict=True):
            value += data.weight[deaths.rows] @ log_slope.value
        # A spline that falls could give a row a negative hazard, and a probability above 1.
        if np.isfinite(value) and self.row_hazard.min() > -1e-9:
            self.log_likelihood = float(value - data.weight @ self.row_hazard)

    @cached_property
    def slope(self) -> Array:
        return self._by_row("first")

    @cached_property
    def row_information(self) -> Array:
        result = self._by_row("second")
        result[self._data.in_interval] += self._rise_information * self._rise_slope**2
        return result

    @cached_property
    def score(self) -> Array:
        return self._derivatives.score

    @cached_property
    def expected_information(self) -> Array:
        return self._derivatives.information

    def screening_information(self) -> Array:
        """Far from the maximum the information can be indefinite. So this is the columns' spread
        within strata, with each row weighted by the sizes of its derivatives."""
        p, count = self.jacobian.shape[1], len(self._baseline.coef)
        products, totals, sizes = np.zeros((p, p)), np.zeros((count, p)), np.zeros(count)
        for at, first, second, ((_, columns), _), _ in self._slopes():
            weight = np.maximum(np.abs(first), np.abs(second))
            products += gram(columns, weight)
            totals[at.ends.stratum] += weight @ columns
            sizes[at.ends.stratum] += weight.sum()
        return products - gram(totals, 1 / np.maximum(sizes, 1e-300))

    def residuals(self) -> Residuals:
        data, size = self._data, (len(self._data.weight), self._size)
        require_memory(3 * size[0] * size[1], "A robust covariance", "Use fewer strata or terms")
        scores, pull = np.zeros(size, order="F"), np.zeros(size, order="F")
        for slopes in self._slopes():
            rows = slopes.at.ends.rows
            for place, columns in slopes.parts:
                scores[rows, place] += scale_rows(columns, slopes.first)
                pull[rows, place] += scale_rows(columns, slopes.second)
            if slopes.in_shape is not None:
                scores[rows, -1] += slopes.in_shape.score
                pull[rows, -1] += slopes.in_shape.with_x
        for deaths, log_slope in zip(data.deaths, self._log_slopes, strict=True):
            weighted = scale_rows(log_slope.gradient, data.weight[deaths.rows])
            scores[deaths.rows, self._place(deaths.stratum)] += weighted
        coupling = self._rise_information * self._rise_slope
        pull[data.in_interval] += scale_rows(self._derivatives.rises, coupling)
        return Residuals(scores, pull, self.row_information)

    def baseline(self, clusters: Clusters | None) -> SmoothBaseline:
        """All its error is that of the parameters."""
        return self._baseline

    def baseline_influence(self, weights: Array) -> Array:
        return np.zeros((len(self._data.weight), weights.shape[1]))

    def event_residuals(self, columns: Array) -> Array:
        return PartialLikelihood(self._data.risk_sets, self._eta).schoenfeld(columns)

    def expected_events(self) -> Array:
        """Each row's cumulative hazard over its time at risk. For an event in an interval it is the
        mean of that, given the interval (Farrington, 2000)."""
        result, rows = self.row_hazard.copy(), self._data.in_interval
        result[rows] += 1 - self._rise * self._odds[rows]
        return result

    def added_to_baseline(self, added: LogTimeSpline) -> tuple[Array, Array, Array, Array]:
        """For the coefficients, at 0, of a spline's basis functions that are added to ``H``: the
        score, its information, that shared with the parameters, and its `score_parts`."""
        data, count = self._data, len(added.penalty)
        scores, rises = np.zeros((2, len(data.weight), count))
        own, shared = np.zeros((count, count)), np.zeros((count, self._size))
        for at, first, second, parts, in_shape in self._slopes():
            rows, basis = at.ends.rows, added.basis(at.ends.log_time)
            scores[rows] += scale_rows(basis, first)
            own += cross_products(basis, second, basis)
            for place, columns in parts:
                shared[:, place] += cross_products(basis, second, columns)
            if in_shape is not None:
                shared[:, -1] += in_shape.with_x @ basis
            if at.ends.in_interval:
                rises[rows] += scale_rows(basis, at.ends.sign * at.hazard)
        for deaths, log_slope in zip(data.deaths, self._log_slopes, strict=True):
            weight = data.weight[deaths.rows]
            gradient = scale_rows(added.basis(deaths.log_time, 1), np.exp(-log_slope.value))
            scores[deaths.rows] += scale_rows(gradient, weight)
            own += cross_products(gradient, weight, gradient)
            shared[:, self._place(deaths.stratum)] += cross_products(
                gradient, weight, log_slope.gradient
            )
        rises = rises[data.in_interval]
        own += cross_products(rises, self._rise_information, rises)
        shared += cross_products(rises, self._rise_information, self._derivatives.rises)
        return scores.sum(axis=0), own, shared, scores

    def _evaluated(self, breaks: Array) -> list[_AtEnds]:
        found, varying = [], self.prediction.varying
        for ends in self._data.ends(breaks):
            baseline = self._data.shape.expand(self._baseline.coef[ends.stratum], ends.times)
            x = self._eta[ends.rows] + baseline.value
            if varying is not None:
                period = period_of(varying.breaks, np.array([ends.until]))
                x += varying.by_period(ends.rows, period)[:, 0]
            found.append(_AtEnds(ends, baseline, x, *self._distribution.hazards(x)))
        return found

    @cached_property
    def _size(self) -> int:
        return int(self.jacobian.shape[1] + self._baseline.n_parameters)

    def _place(self, stratum: int) -> slice:
        """Of a stratum's coefficients of the baseline, among the parameters."""
        count = self._baseline.coef.shape[1]
        first = self.jacobian.shape[1] + stratum * count
        return slice(first, first + count)

    @cached_property
    def _odds(self) -> Array:
        """By row, the odds of outliving its event's interval. They are the derivative of its
        log-likelihood in the hazard of that interval."""
        odds = np.zeros(len(self._data.weight))
        odds[self._data.in_interval] = 1 / np.expm1(np.minimum(self._rise, 700.0))
        return odds

    @cached_property
    def _rise_information(self) -> Array:
        """Minus the second derivative in the hazard of each event's interval."""
        odds = self._odds[self._data.in_interval]
        return self._data.weight[self._data.in_interval] * odds * (1 + odds)

    @cached_property
    def _rise_slope(self) -> Array:
        """The derivative of that hazard in the row's log risk."""
        result = np.zeros(len(self._data.weight))
        for at in self._ends:
            result[at.ends.rows] += at.ends.in_interval * at.ends.sign * at.hazard
        return result[self._data.in_interval]

    def _by_row(self, derivative: str) -> Array:
        result = np.zeros(len(self._data.weight))
        for slopes in self._slopes():
            result[slopes.at.ends.rows] += getattr(slopes, derivative)
        return result

    def _slopes(self) -> Iterator[_Slopes]:
        jacobian, distribution, evaluated = self.jacobian, self._distribution, self._ends
        if isinstance(jacobian, Timed) and not np.isin(jacobian.periods.breaks, self._breaks).all():
            evaluated = self._evaluated(np.union1d(jacobian.periods.breaks, self._breaks))
        for at in evaluated:
            ends, dying = at.ends, at.ends.dying
            factor = self._odds[ends.rows] if ends.in_interval else -1.0
            weight = ends.sign * factor * self._data.weight[ends.rows]  # of the cumulative hazard
            log_slope = distribution.log_hazard(at.x)[1]
            first = weight * at.hazard
            second, in_shape = -first * log_slope, None
            if self._baseline.has_shape:
                change = distribution.shape_derivatives(at.x, at.cumulative)
                deaths = 0.0 if dying is None else dying
                in_shape = _InShape(
                    weight * change.cumulative + deaths * change.log_hazard,
                    -first * change.log_hazard - deaths * change.slope,
                    -weight * change.cumulative_second - deaths * change.log_hazard_second,
                    change.cumulative,
                )
            if dying is not None:
                first += dying * log_slope
                second -= dying * distribution.log_hazard_curvature(at.x)
            if isinstance(jacobian, Timed):
                timing = jacobian.timing[period_of(jacobian.periods.breaks, np.array(ends.until))]
                columns = jacobian.values[ends.rows][:, jacobian.source] * timing
            else:
                columns = jacobian.T[:, ends.rows].T
            parts = [(slice(columns.shape[1]), columns)]
            parts.append((self._place(ends.stratum), at.baseline.gradient))
            yield _Slopes(at, first, second, parts, in_shape)

    @cached_property
    def _derivatives(self) -> _Derivatives:
        data, size = self._data, self._size
        score, information = np.zeros(size), np.zeros((size, size))
        rises = np.zeros((len(data.in_interval), size), order="F")
        for at, first, second, parts, in_shape in self._slopes():
            if at.ends.in_interval:
                rows = np.arange(len(data.weight))[at.ends.rows]
                events = np.searchsorted(data.in_interval, rows)
            for k, (place, columns) in enumerate(parts):
                score[place] += first @ columns
                for other, others in parts[k:]:  # the upper triangle
                    information[place, other] += cross_products(others, second, columns).T
                if in_shape is not None:
                    information[place, -1] += in_shape.with_x @ columns
                if at.ends.in_interval:
                    rises[events, place] += scale_rows(columns, at.ends.sign * at.hazard)
            information[place, place] -= at.baseline.curvature(first)
            if in_shape is not None:
                score[-1] += in_shape.score.sum()
                information[-1, -1] += in_shape.information.sum()
                if at.ends.in_interval:
                    rises[events, -1] += at.ends.sign * in_shape.cumulative
        for deaths, (_, gradient, curvature) in zip(data.deaths, self._log_slopes, strict=True):
            place, weight = self._place(deaths.stratum), data.weight[deaths.rows]
            score[place] += weight @ gradient
            information[place, place] -= curvature(weight)
        information = np.triu(information) + np.triu(information, 1).T
        information += cross_products(rises, self._rise_information, rises)
        return _Derivatives(score, information, rises)
