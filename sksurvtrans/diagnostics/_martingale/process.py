"""The weighted martingale-residual process of one fit: equation (6) of Marzec and Marzec."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._likelihoods.partial.score_test import blended, chi_squared
from ..._numerics.linalg import gram, scale_rows
from ..._risk_sets.product_limit import weighted_quantiles
from ..._risk_sets.times import reach
from ...exceptions import InputError
from .._multipliers import CoxMultipliers
from .._paths import Axis, Process
from .khmaladze import Innovation
from .phi import moments, read_phi
from .time_weights import (
    OPTIMAL_WEIGHTS,
    bahadur_weight,
    fitted_log_risk,
    pitman_weight,
    plain_weight,
)

_BIAS_FACTOR = 1.5  # in simulations of small samples, the first-order term was about half the bias


@dataclass(frozen=True)
class Specification:
    """The options that define the process."""

    phi: Any
    time_weight: Any
    power: float
    alternative: Any
    until: float | None
    constant_by_default: bool
    corrected: bool


class MartingaleProcess:
    """The components of ``psi``, each scaled so that its variance ``A`` ends at 1."""

    def __init__(self, fit: Fitted, spec: Specification, prefix: str) -> None:
        self.sets = sets = fit.sample.risk_sets
        self._sample, self._corrected = fit.sample, spec.corrected
        # A few rows carry all the information on a spline's end pieces, and it runs out early.
        self._steadying = 3.0 if fit.record.link.n_knots else 0.0
        phi, time_weight = read_phi(spec.phi, fit), spec.time_weight
        if isinstance(time_weight, str) and time_weight == "auto":
            time_weight = (
                "remaining" if phi.in_model and not spec.constant_by_default else "constant"
            )
        optimal = time_weight in OPTIMAL_WEIGHTS
        alternative = read_phi(spec.alternative, fit, "alternative") if optimal else None
        if alternative is not None and len(alternative.names) != 1:
            raise InputError("alternative must give one number for each row.")
        marks = phi.values(float(sets.event_times[0]))
        self.resampler = CoxMultipliers(
            fit, fit.unsmoothed_nuisance, None if phi.in_model else marks
        )
        nuisance, self._columns = self.resampler.nuisance, phi.fixed
        found = moments(fit, nuisance, phi, alternative if time_weight == "pitman" else None)

        until = spec.until
        if until is None and time_weight in ("bahadur", "bahadur-fitted"):
            until = weighted_quantiles(sets.event_times, sets.deaths, np.array([0.9]))[0]
        inside = sets.event_times <= reach(np.array(np.inf if until is None else until))
        if alternative is None:
            weight = plain_weight(fit, time_weight, spec.power, len(phi.names))
        elif time_weight == "pitman":
            weight = pitman_weight(fit, nuisance, found, alternative, inside)
        else:
            if time_weight == "bahadur-fitted":
                alternative = fitted_log_risk(fit, nuisance, alternative)
            weight = bahadur_weight(fit, nuisance, phi, found, alternative)
        summed = callable(time_weight) and weight.shape[1] > 1
        weight = np.broadcast_to(scale_rows(weight, inside), (sets.n_event_times, len(phi.names)))
        weight = weight / np.maximum(np.abs(weight).max(axis=None if summed else 0), 1e-300)
        self.constant = bool((weight == weight[0]).all()) and phi.in_model

        # A row of `mix` gives a tested process from the components of phi.
        mix = np.ones((1, len(phi.names))) if summed else np.eye(len(phi.names))
        names = [" + ".join(phi.names)] if summed else phi.names
        covariance = np.einsum("ka,kab,kb->ab", weight, found.own, weight)
        total = np.einsum("ja,ab,jb->j", mix, covariance, mix)
        varies = total > 1e-11 * mix @ (found.size * (weight**2).sum(axis=0))
        if not varies.any():
            raise InputError(
                f"There is nothing to test{prefix and ' in ' + prefix[:-2]}: phi times time_weight "
                "does not vary within the risk sets."
            )
        mix = scale_rows(mix[varies], total[varies] ** -0.5)
        self.names = [prefix + name for name, kept in zip(names, varies, strict=True) if kept]
        self._loadings = [(row, np.flatnonzero(row)) for row in mix]
        self._weight, self._found, self._covariance = weight, found, mix @ covariance @ mix.T
        self.axis = Axis(sets.event_times)

    def clock(self, j: int) -> Array:
        """The steps of ``A`` by time."""
        row, used = self._loadings[j]
        weight = self._weight[:, used] * row[used]
        own = self._found.own[:, used[:, None], used]
        return np.maximum(self.axis.steps(np.einsum("ka,kab,kb->k", weight, own, weight)), 0.0)

    def with_model(self, j: int) -> Array:
        """The steps of ``B`` by event time."""
        row, used = self._loadings[j]
        parts = (scale_rows(self._found.with_model[a], row[a] * self._weight[:, a]) for a in used)
        return sum(parts, np.zeros(1))

    def deviations(self, j: int) -> Array:
        weight = self._weight[self.sets.event_time_index]
        return (weight * self._found.deviations) @ self._loadings[j][0]

    def untransformed(self) -> list[Process]:
        processes = []
        for name, (row, used) in zip(self.names, self._loadings, strict=True):
            parts = [
                self.resampler.increments(
                    self._found.deviations[:, a],
                    self._found.with_model[a],
                    None if self._columns is None else self._columns[:, a],
                )
                for a in used
            ]
            processes.append(_combined(name, self.axis, parts, (self._weight * row)[:, used].T))
        return processes

    def transformed(self) -> list[tuple[Array, Array]]:
        """The paths of ``gamma``, equation (12), each with the bias that is to be taken out."""
        sets, innovation = self.sets, Innovation(self.resampler.nuisance, steadying=self._steadying)
        bias = None
        if self._corrected:
            uncut = self._sample.who.uncut  # so that cutting a row into pieces changes nothing
            weight = np.bincount(uncut, sets.weight) / np.bincount(uncut)
            bias = _BIAS_FACTOR * innovation.bias(uncut, weight)
        found = []
        for j in range(len(self.names)):
            shared = self.with_model(j)
            steps = sets.event_sums(sets.event_weight * self.deviations(j)) - innovation.of(shared)
            mean = np.zeros(1) if bias is None else -self.axis.totals((shared * bias).sum(axis=1))
            found.append((self.axis.totals(steps), mean))
        return found

    def absorbed(self, j: int) -> Array:
        """By time, the share of the final variance that estimating the parameters takes away."""
        shared = np.cumsum(self.axis.steps(self.with_model(j)), axis=0)
        return ((shared @ self.resampler.nuisance.inverse) * shared).sum(axis=1)

    def chi_squared(self) -> list[tuple[float, int, float]]:
        """Equation (8), its degrees of freedom, and the value that is referred to that
        distribution.

        For each component, and then for all together.
        """
        nuisance, components = self.resampler.nuisance, np.arange(len(self.names))
        ends = np.array([process.observed[-1] for process in self.untransformed()])
        shared = np.array([self.with_model(j).sum(axis=0) for j in range(len(ends))])
        variance = observed = self._covariance - shared @ nuisance.inverse @ shared.T
        if self._corrected:
            events = np.array([self.deviations(j) for j in range(len(ends))]).T
            events -= nuisance.schoenfeld @ (nuisance.inverse @ shared.T)
            observed = gram(events, self.sets.event_weight)
        found = []
        for group in [*components[:, None], components]:
            block = np.ix_(group, group)
            test = ends[group], variance[block], np.ones(len(group))
            statistic, df, _ = chi_squared(*test)
            blend = blended(variance[block], observed[block], df, self.sets.total_deaths)
            found.append((statistic, df, chi_squared(*test, blend)[0]))
        return found


def _combined(name: str, axis: Axis, parts: list[tuple[Array, Any]], weights: Array) -> Process:
    """The running total of some increments, each times its weight by event time."""
    pairs = list(zip(parts, weights, strict=True))
    zero: Array = np.zeros(1)
    observed = sum((part[0] * weight for part, weight in pairs), zero)
    return Process.along(
        name,
        axis,
        (observed, lambda shock: sum((part[1](shock) * weight for part, weight in pairs), zero)),
    )
