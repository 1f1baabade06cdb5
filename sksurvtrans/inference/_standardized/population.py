"""The mean over a fit's subjects of their survival, or of the area under it, with its error.

Both are weighted sums of a curve's values, so one linearisation serves them: by the chain rule, the
mean's error is a weighted sum of the baseline's error and of the parameters' error. Each subject's
departure from the mean is added to that subject's influence on those.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._data.targets.subjects import warn_of_guessed_subjects
from ..._likelihoods.baseline.covariance import BaselineCovariance
from ..._likelihoods.baseline.steps import Baseline
from ..._likelihoods.features import Feature
from ..._numerics.linalg import blocks, group_sums, scale_rows, square_root
from ..._predict.curves import Curves, reshaping
from ..._predict.limits import survival_limits
from ..._predict.row_curves import curves_of, step_curves_at
from ..._predict.step_curves import steps_before
from ..._record.record import Record
from ..._risk_sets.times import reach
from ...exceptions import InputError

# The area itself is exact. Its standard error is a quadrature on at most this many times, which
# keeps the cost linear in the rows and changes the error by less than 1 in 1,000.
_NODES = 256
_Curves = TypeVar("_Curves", bound=Curves)


class Nodes(NamedTuple):
    """The curve at each of these steps of a baseline, times a weight, adds to one result."""

    time_indices: Array
    results: Array
    weights: Array


@dataclass(frozen=True)
class SurvivalAt:
    """A curve's values at some times."""

    times: Array
    largest = 1.0

    @property
    def ends(self) -> Array:
        """For each result, the last time that it depends on."""
        return self.times

    def of(self, curves: Curves) -> Array:
        return curves.at(self.times)

    def precedes(self, time: float) -> Array:
        """Mark the results that an event at this time cannot have changed."""
        return reach(self.times) < time

    def nodes(self, baseline: Baseline, stratum: int) -> Nodes:
        reached = baseline.time_indices(np.array([stratum]), self.times)[0]
        results = np.flatnonzero(reached >= 0)
        return Nodes(reached[results], results, np.ones(len(results)))


@dataclass(frozen=True)
class AreaUnder:
    """The area under a curve up to a horizon. A ``smooth`` curve is read at Gauss's nodes."""

    horizon: float
    smooth: bool

    @property
    def largest(self) -> float:
        return self.horizon

    @property
    def ends(self) -> Array:
        return np.array([self.horizon])

    @property
    def times(self) -> Array:
        return self._quadrature[0]

    def of(self, curves: Curves) -> Array:
        return curves.restricted_mean(self.horizon)[:, None]

    def precedes(self, time: float) -> Array:
        return self.ends <= reach(np.array(time))

    def nodes(self, baseline: Baseline, stratum: int) -> Nodes:
        if self.smooth:
            steps, results, _ = SurvivalAt(self.times).nodes(baseline, stratum)
            return Nodes(steps, 0 * results, self._quadrature[1][results])
        span, edges = steps_before(baseline, stratum, self.horizon)
        count = span.stop - span.start
        # A run of steps is read at its middle in time. With few steps, each is a run of its own.
        cuts = np.linspace(0, count, min(count, _NODES) + 1).round().astype(int)
        middles = (edges[cuts[:-1]] + edges[cuts[1:]]) / 2
        steps = np.minimum(np.searchsorted(edges, middles, side="right"), cuts[1:]) - 1
        return Nodes(span.start + steps, 0 * steps, np.diff(edges[cuts]))

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """In the square root of time, since a hazard can be infinite at 0."""
        points, weights = special.roots_sh_legendre(_NODES)
        return self.horizon * points**2, 2 * self.horizon * points * weights


@dataclass(frozen=True)
class Average:
    """For each result: a mean, the independent parts of its error, its gradient in the parameters,
    and any `Record.biases`."""

    estimate: Array
    parts: Array
    gradient: Array
    biases: Array

    def __sub__(self, other: "Average") -> "Average":
        return Average(*(value - vars(other)[name] for name, value in vars(self).items()))


class StandardPopulation:
    """The subjects of a fit, each by its first row, and the ``quantity`` to average over them."""

    def __init__(self, fit: Fitted, quantity: SurvivalAt | AreaUnder, function: str) -> None:
        self._quantity, self._record = quantity, fit.record
        self._fit = fit = replace(fit, record=fit.record.on(quantity.times))
        warn_of_guessed_subjects(fit.sample.who)
        sets, subjects, groups = fit.sample.risk_sets, fit.sample.subjects, fit.sample.frailty_group
        # Where a row has no influence of its own, the errors of the fit are the model's.
        self._modelled = groups is not None or not fit.record.likelihood.offers(Feature.INFLUENCE)
        if self._modelled and fit.record.steps.decay is None:
            raise InputError(
                f"{function} covers interval-censored rows only if they are whole periods, without "
                "robust=True or cluster=."
            )
        self._first = np.unique(subjects, return_index=True)[1]
        if sets.entry is not None:
            order = np.argsort(sets.entry, kind="stable")
            self._first = order[np.unique(subjects[order], return_index=True)[1]]
        weight = sets.weight[self._first]
        self._share = weight / weight.sum()
        # Unless the fit is robust, a weight of 2 stands for two independent subjects.
        units = fit.units if groups is None else groups
        self._units = subjects if units is None else units
        self._root = np.sqrt(weight) if units is None else np.ones(1)

    @property
    def enters_late(self) -> bool:
        """Whether most of the subjects enter after the first event."""
        sets = self._fit.sample.risk_sets
        if sets.entry is None:
            return False
        late = self._share @ (sets.entry[self._first] >= sets.event_times.min())
        return bool(late > 0.5 + 1e-9)

    def encode(self, X: Any) -> tuple[Array, Array | None]:
        """The subjects' encoded columns and strata."""
        record, rows = self._record, self._fit.sample.rows[self._first]
        table = record.read(X)
        return record.encoding.matrix(table, rows), record.encoding.stratum(table, rows)

    def early_bound(self, encoded: Array, stratum: Array | None, confidence_level: float) -> Array:
        """The lower limit of the results before the subjects' first event; NaN for later ones.

        No event yet is no proof of no risk, so survival has its lower limit at the first event.
        """
        record, quantity = self._fit.record, self._quantity
        baseline = record.steps
        times = baseline.time[np.isin(baseline.stratum, 0 if stratum is None else stratum)]
        early, bound = quantity.precedes(times.min(initial=np.inf)), 0.0
        if len(times) and early.any():
            first = self._average(SurvivalAt(times.min(keepdims=True)), encoded, stratum)
            se, distribution = self.deviation(first), record.estimate.curve_distribution
            bound = survival_limits(first.estimate, se, confidence_level, distribution)[0, 0]
        return np.where(early, quantity.largest * np.where(quantity.ends > 0, bound, 1.0), np.nan)

    def average(self, encoded: Array, stratum: Array | None) -> Average:
        return self._average(self._quantity, encoded, stratum)

    def deviation(self, average: Average) -> Array:
        variance = (average.parts**2).sum(axis=0) + (average.biases**2).sum(axis=0)
        if not self._modelled:
            variance += self._added_variance(average.gradient)
        return np.sqrt(variance)

    def _average(
        self, quantity: SurvivalAt | AreaUnder, encoded: Array, stratum: Array | None
    ) -> Average:
        record = self._fit.record
        values = quantity.of(_marginal(record, curves_of(self._record, encoded, stratum)))
        on_baseline_error, gradient, on_frailty = self._linearised(quantity, encoded, stratum)
        estimate = self._share @ values
        biases = record.biases(
            lambda fit: self._share @ quantity.of(curves_of(fit, encoded, stratum))
        )
        parts = np.zeros((len(self._units), len(estimate)), order="F")
        parts[self._first] = scale_rows(values - estimate, self._share)
        if not self._modelled:
            parts += (
                self._fit.point.baseline_influence(on_baseline_error)
                + self._fit.influence @ gradient.T
            )
        parts = scale_rows(group_sums(parts, self._units), 1 / self._root)
        if self._modelled:
            covariance = BaselineCovariance(record.steps, record.estimate.covariance)
            if record.frailties is None or record.frailties.errors is None:
                moved = square_root(covariance.covariance) @ gradient.T
            else:
                moved = record.frailties.independent_parts(
                    covariance, on_baseline_error, gradient, on_frailty
                )
            parts = np.vstack([parts, covariance.shocks(on_baseline_error), moved])
        return Average(estimate, parts, gradient, np.array(list(biases)))

    def _added_variance(self, gradient: Array) -> Array:
        """What penalties and a jackknife add to the covariance, and no row's influence shows."""
        record, variance = self._record, np.zeros(len(gradient))
        estimate, precision = record.estimate, np.zeros(gradient.shape[1])
        if (smoothing := estimate.smoothing) is not None:
            precision += smoothing.inflation * smoothing.precision
            variance += ((gradient @ smoothing.smoothing_correction) * gradient).sum(axis=1)
        if (jackknife := estimate.included_jackknife) is not None:
            variance += ((gradient @ jackknife.gain) * gradient).sum(axis=1)
        if record.terms.alpha.any() and not estimate.robust:
            ridge = (record.terms.alpha * record.terms.factor**2)[record.terms.active]
            precision[: len(ridge)] += ridge
        return variance + (gradient @ estimate.bread) ** 2 @ precision

    def _linearised(
        self, quantity: SurvivalAt | AreaUnder, encoded: Array, stratum: Array | None
    ) -> tuple[Array, Array, Array]:
        """The means' derivatives in the baseline's error at each event time, in the parameters and
        in the variance of a frailty."""
        record, size = self._fit.record, len(quantity.ends)
        prediction, baseline = record.predict(encoded), record.steps
        curves = _marginal(record, step_curves_at(record, prediction, stratum))
        jacobian, n_anchors = prediction.jacobian(), curves.n_anchors
        covariance = BaselineCovariance(baseline, record.estimate.covariance)
        on_baseline_error = np.zeros((len(baseline.time), size), order="F")
        gradient, on_frailty = np.zeros((size, len(covariance.covariance))), np.zeros(size)
        for group, members in curves.by_stratum():
            time_indices, results, weights = quantity.nodes(baseline, group)
            floats = (len(time_indices) + n_anchors) * (gradient.shape[1] + n_anchors + 1)
            for part in blocks(len(members) if len(time_indices) else 0, floats, 2**20):
                rows = members[part]
                x = curves.transformed(rows, time_indices)
                error = curves.error(rows, time_indices, x, jacobian, covariance).by_row()
                cumulative, hazard = curves.distribution.hazards(x)
                density = np.where(x < np.inf, np.exp(-cumulative) * hazard, 0.0)
                slope = -scale_rows(density, self._share[rows]) * weights
                np.add.at(on_baseline_error, (time_indices, results), (slope * error.now).sum(0))
                on_anchors = np.einsum("rt,rta->at", slope, error.past)
                np.add.at(on_baseline_error, np.ix_(error.anchors, results), on_anchors)
                np.add.at(gradient, results, np.einsum("rt,rtp->tp", slope, error.gradient))
                if record.frailties is not None:
                    np.add.at(
                        on_frailty, results, (slope * reshaping(curves.distribution, x)).sum(0)
                    )
        return on_baseline_error, gradient, on_frailty


def _marginal(record: Record, curves: _Curves) -> _Curves:
    """With any frailty averaged out."""
    frailties = record.frailties
    return curves if frailties is None else replace(curves, distribution=frailties.population)
