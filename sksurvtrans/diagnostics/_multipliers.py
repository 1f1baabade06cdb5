"""Martingale residuals under Gaussian multipliers, with the estimation of the model redone.

Without clusters, each martingale's increments are replaced by its events times multipliers (Lin,
Wei and Ying, 1993). With clusters, they are the estimated increments times the cluster's
multiplier. The baseline and the parameters then move as their estimating equations require, to
first order. Arrays here have a row per resample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._analysis.fitted import Fitted
from .._base.typing import Array
from .._likelihoods.features import Feature
from .._likelihoods.frailty.likelihood import fitted_effects
from .._likelihoods.partial.score_test import Nuisance
from .._likelihoods.transformation.equations import Solved
from .._numerics.linalg import blocks, group_sums, recurrence, scale_rows
from .._risk_sets.sets import RiskSets
from .._risk_sets.subjects import distinct_events, signature
from ._scores.equations import solved_at_fit

_HAZARDS, _STEPS = slice(1), slice(1, 2)  # the kinds of `Solved.compensator_sums`


@dataclass(frozen=True)
class Shock:
    """One block of multipliers, and what they do to the fit."""

    events: Array  # the weighted count of each event, multiplied
    rows: Array | None  # each row's multiplier, with clusters; or the change in its frailty
    theta: Array  # the change in the parameters
    _derived: dict[Any, Array] = field(default_factory=dict, init=False)

    def derived(self, function: Callable[["Shock"], Array]) -> Array:
        """``function(self)``, computed once for all the processes. Never write to it."""
        if function not in self._derived:
            self._derived[function] = function(self)
        return self._derived[function]


Increments: TypeAlias = tuple[Array, Callable[[Shock], Array]]
"""Those of a process: as observed, and as a function of a shock."""


class Multipliers:
    """Which multiplier each event, or each row of a cluster, gets."""

    def __init__(self, sets: RiskSets, units: Array | None, marks: Array) -> None:
        self.sets, self.units = sets, units
        if units is None:
            self._unit, self._factor = distinct_events(sets, marks)
        else:
            self.units = _in_data_order(units, sets, marks)
            self._unit, self._factor = self.units[sets.event_rows], sets.event_weight
        self.count = int((self._unit if self.units is None else self.units).max()) + 1

    def shock(self, normals: Array, influence: Array) -> Shock:
        """``influence`` is on the parameters, per unit of weight: by event, or else by row."""
        events = normals.take(self._unit, axis=1)
        events *= self._factor
        if self.units is None:
            return Shock(events, None, events @ influence)
        rows = normals.take(self.units, axis=1)
        return Shock(events, rows, (rows * self.sets.weight) @ influence)


def _in_data_order(units: Array, sets: RiskSets, marks: Array) -> Array:
    """Number the clusters by what they hold, and not by their labels or positions."""
    content = np.sin(sets.stop * 1.7 + sets.event) - np.sin(sets.start * 1.7)
    content *= 2 + np.cos(signature(marks))
    total = np.bincount(units, sets.weight * (content + 10.0 * sets.event))
    return np.argsort(np.argsort(np.round(total, 9), kind="stable"))[units]


class CoxMultipliers:
    """For a proportional hazards model. ``marks`` are further columns that tell events apart."""

    def __init__(self, fit: Fitted, nuisance: Nuisance, marks: Array | None = None) -> None:
        self.likelihood, self.sets = fit.likelihood, fit.sample.risk_sets
        self.nuisance = nuisance
        standard = fit.sample.design.standard
        marks = standard if marks is None else np.column_stack([standard, marks])
        self._effects = effects = fitted_effects(self.likelihood)
        if effects is not None:
            level = effects.group
            self._rank = np.empty(len(effects.values), dtype=int)
            self._rank[level] = _in_data_order(level, self.sets, marks)
            marks = np.column_stack([marks, self._rank[level]])
        self.multipliers = Multipliers(self.sets, fit.units, marks)
        scores = nuisance.schoenfeld
        if fit.units is not None:
            scores = scale_rows(nuisance.scores, 1 / self.sets.weight)
        self._influence = scores @ nuisance.inverse
        # A smoothed parameter is also off by what its prior holds back, with a multiplier for that.
        variance = nuisance.prior_variance
        self._held_back = scale_rows(nuisance.inverse, np.sqrt(variance))[variance > 0]
        self._priors = slice(self.multipliers.count, self.multipliers.count + len(self._held_back))
        self.count = self._priors.stop + (0 if effects is None else len(effects.values))

    def shock(self, normals: Array) -> Shock:
        shock = self.multipliers.shock(normals, self._influence)
        shock = replace(shock, theta=shock.theta + normals[:, self._priors] @ self._held_back)
        if (effects := self._effects) is None:
            return shock
        # A frailty's effects move with their events, and are off by what their prior holds back.
        sets, level = self.sets, effects.group
        change = scale_rows(sets.event_sums(shock.events.T), 1 / sets.deaths)
        score = group_sums(shock.events.T, level[sets.event_rows], len(effects.values))
        score -= effects.by_group(
            self.likelihood.exposure(change[sets.event_time_index] if sets.efron else change)
        )
        score += (normals[:, self._priors.stop + self._rank] * np.sqrt(effects.precision)).T
        response = effects.response(self.nuisance.columns)[1]
        theta = shock.theta + score.T @ response @ self.nuisance.inverse
        moved = effects.solve(score, 1e-4) + response @ theta.T
        return Shock(shock.events, effects.by_row(moved).T, theta)

    def row_process(self, until: float = np.inf) -> Increments:
        """The rows' weighted residuals up to a time, and their values under a shock."""
        likelihood, sets, nuisance = self.likelihood, self.sets, self.nuisance
        term_time_index = sets.event_time_index if sets.efron else np.arange(sets.n_event_times)
        inside = (sets.event_times <= until)[term_time_index].astype(float)
        counted = sets.time[sets.event_rows] <= until
        expected = likelihood.exposure(inside)
        varying = likelihood.exposed(nuisance.columns, inside)
        varying -= likelihood.exposure(scale_rows(nuisance.means, inside))
        varying = scale_rows(varying, sets.weight)
        observed = -sets.weight * expected - varying @ nuisance.step
        observed[sets.event_rows] += sets.event_weight * counted

        def shocked(shock: Shock) -> Array:
            # The relative change of each term's baseline hazard.
            change = scale_rows(sets.event_sums(shock.events.T), 1 / sets.deaths)
            change = change.T.take(term_time_index, axis=1) if sets.efron else change.T
            if shock.rows is not None:
                change -= likelihood.means(shock.rows.T).T
            result = likelihood.exposure((change * inside).T).T
            if shock.rows is not None:
                result += shock.rows * expected
            result *= -sets.weight
            result -= shock.theta @ varying.T
            result[:, sets.event_rows] += shock.events * counted
            return result

        return observed, shocked

    def event_time_processes(self, columns: Array) -> Iterator[Increments]:
        """For each column, its sum times the residuals' increments, by event time."""
        likelihood, nuisance = self.likelihood, self.nuisance
        for column in columns.T:
            varying = likelihood.event_time_covariance(nuisance.columns, nuisance.means, column)
            yield self.increments(likelihood.schoenfeld(column), varying, column)

    def increments(self, deviations: Array, varying: Array, column: Array | None) -> Increments:
        """The same from the events' deviations, and their event times' covariances with the
        Jacobian."""
        likelihood, sets = self.likelihood, self.sets
        observed = sets.event_sums(sets.event_weight * deviations)

        def shocked(shock: Shock) -> Array:
            result = sets.event_sums((shock.events * deviations).T).T
            if shock.rows is not None:
                assert column is not None
                rows = shock.rows.T
                result -= likelihood.event_time_covariance(rows, likelihood.means(rows), column).T
            result -= shock.theta @ varying.T
            return result

        return observed - varying @ self.nuisance.step, shocked


class TransformationMultipliers:
    """For a transformation model, through its estimating equations; the methods are
    `CoxMultipliers`'s.

    After a likelihood fit the equations are not quite solved. One Newton step is applied to the
    residuals, and r is taken as known.
    """

    def __init__(self, fit: Fitted, solved: Solved) -> None:
        self.sets = fit.sample.risk_sets
        self.solved, self._ends, self._columns = solved, solved.equations.ends, solved.columns
        self.multipliers = Multipliers(self.sets, fit.units, fit.sample.design.standard)
        self.count, bread = self.multipliers.count, np.linalg.pinv(solved.sensitivity)
        if fit.units is None:
            scores = self._columns[self.sets.event_rows] - solved.centre[self.sets.event_time_index]
        else:
            scores = solved.row_scores
        self._influence, self._step = scores @ bread.T, (bread @ solved.score)[None]

    def shock(self, normals: Array) -> Shock:
        return self.multipliers.shock(normals, self._influence)

    def row_process(self) -> Increments:
        sets, solved, ends = self.sets, self.solved, self._ends

        def refitted(theta: Array, baseline: Array) -> Array:
            moved = theta @ solved.end_columns
            moved += baseline.take(ends.time_index, axis=1)
            return np.array([self._to_rows @ by_end for by_end in moved])

        def shocked(shock: Shock) -> Array:
            result = -refitted(shock.theta, shock.derived(self._baseline_change))
            if shock.rows is not None:
                result -= shock.rows * (sets.weight * solved.expected)
            for by_row, events in zip(result, shock.events, strict=True):
                np.add.at(by_row, sets.event_rows, events)
            return result

        correction = refitted(self._step, self._step @ solved.baseline_gradient.T)[0]
        return sets.weight * solved.martingale - correction, shocked

    def event_time_processes(self, columns: Array) -> Iterator[Increments]:
        """The risk-set sums of several columns are taken together, which is much quicker."""
        factors = np.vstack([np.ones(len(self.sets)), self._columns.T])
        steps = self.solved.compensator_sums(columns, _STEPS)[0].T
        for part in blocks(columns.shape[1], factors.size, 2**22):
            products = columns.T[part, None] * factors
            sums = self.solved.compensator_sums(products.reshape(-1, len(self.sets)).T, _HAZARDS)
            hazards = sums[0].T.reshape(len(products), len(factors), -1)
            yield from map(self._event_time_process, products, hazards, steps[part])

    def _event_time_process(self, products: Array, now: Array, compensator: Array) -> Increments:
        """``products`` has a row for the column, and one for its product with each of the model's.

        ``now`` has their sums times the hazards over each risk set, at its own ``H``.
        """
        sets, solved, column = self.sets, self.solved, products[0].copy()
        leaving = solved.leaving(products.T).T
        before = np.zeros_like(now)  # the same sums at the ``H`` of the event time before
        before[:, 1:] = (now - leaving)[:, :-1]
        slopes, dying = now[1:] - before[1:], column[sets.event_rows]
        rate, earlier_rate = now[0].copy(), before[0, 1:].copy()

        def refitted(theta: Array, baseline: Array) -> Array:
            result = theta @ slopes
            result += baseline * rate
            result[:, 1:] -= baseline[:, :-1] * earlier_rate
            return result

        def shocked(shock: Shock) -> Array:
            result = sets.event_sums((shock.events * dying).T).T
            if shock.rows is not None:
                result -= solved.compensator_sums((shock.rows * column).T, _STEPS)[0].T
            result -= refitted(shock.theta, shock.derived(self._baseline_change))
            return result

        observed = sets.event_sums(sets.event_weight * dying) - compensator
        return observed - refitted(self._step, self._step @ solved.baseline_gradient.T)[0], shocked

    def _baseline_change(self, shock: Shock) -> Array:
        solved, counts = self.solved, self.sets.event_sums(shock.events.T)
        if shock.rows is not None:
            counts = counts - solved.compensator_sums(shock.rows.T, _STEPS)[0]
        change = recurrence(solved.carry, scale_rows(counts, 1 / solved.hazard), overwrite=True).T
        return change + shock.theta @ solved.baseline_gradient.T

    @cached_property
    def _to_rows(self) -> sparse.csr_array:
        """It adds up a change of the log risk at each row's ends, times the hazard there."""
        row = self._ends.row
        shape = len(self.sets), len(row)
        return sparse.csr_array((self.solved.end_rate, (row, np.arange(len(row)))), shape=shape)


def multipliers_of(fit: Fitted) -> CoxMultipliers | TransformationMultipliers:
    if fit.record.likelihood.offers(Feature.RISK_SETS):
        return CoxMultipliers(fit, fit.nuisance)
    return TransformationMultipliers(fit, solved_at_fit(fit))
