"""The score for columns added to a fitted model, with its parameters projected out."""

from functools import cached_property

import numpy as np
from scipy import special

from ..._base.typing import Array
from ..._numerics.linalg import blocks, gram, group_sums, pseudo_inverse, scale_rows
from ...terms._periods import Columns, Timed, steady
from ..frailty.likelihood import fitted_effects
from .cox import PartialLikelihood


class Nuisance:
    """The estimated parameters of a fit, through the columns of their Jacobian.

    Those with a ``precision`` count as drawn from their normal prior, and the others as unknown.
    ``pull`` is then the precision times the estimate, and ``inflation`` that of the likelihood.
    """

    def __init__(
        self,
        likelihood: PartialLikelihood,
        columns: Columns,
        precision: Array | float = 0.0,
        pull: Array | float = 0.0,
        inflation: float = 1.0,
    ) -> None:
        self.likelihood, self.columns = likelihood, columns
        self.means = likelihood.means(columns)
        precision = precision * np.ones(columns.shape[1])
        self.prior_variance = inflation * precision  # of the penalised score
        self.information = likelihood.information(columns, self.means) + np.diag(precision)
        self.inverse = pseudo_inverse(self.information)
        self.sizes = np.sqrt(np.maximum(self.information.diagonal(), 1e-300))
        # The score is 0 at a maximum, but not under a penalty or with the knots of a link fixed.
        self.step = self.inverse @ (likelihood.score(columns) - pull)

    @cached_property
    def schoenfeld(self) -> Array:
        return self.likelihood.schoenfeld(self.columns, self.means)

    @cached_property
    def scores(self) -> Array:
        """Each row's weighted part of the score."""
        residuals = self.likelihood.score_residuals(self.columns, self.means)
        return scale_rows(residuals, self.likelihood.risk_sets.unit_weight)


class AddedColumns:
    """Columns, perhaps times a function of time given by event time, whose coefficients are 0.

    They may be `Timed` if the fit's own columns are, with the same periods.

    ``score`` and ``information`` are the efficient ones: ``U1 - I12 I22^-1 U2`` and its variance.
    """

    def __init__(
        self, nuisance: Nuisance, columns: Columns, time_weight: Array | None = None
    ) -> None:
        self._nuisance, self._columns = nuisance, columns
        likelihood = nuisance.likelihood
        sets = likelihood.risk_sets
        self._means = means = likelihood.means(columns)
        if time_weight is None:
            self._by_event = np.ones(len(sets.event_rows))
            self._by_term = by_term = np.ones(len(means))
        else:
            self._by_event = time_weight[sets.event_time_index]
            self._by_term = by_term = self._by_event if sets.efron else time_weight
        if isinstance(columns, Timed):
            information = _timed_products(likelihood, columns, columns, by_term**2)
            mixed = _timed_products(likelihood, columns, nuisance.columns, by_term)
            score = (sets.event_weight * self._by_event) @ likelihood.at_events(columns)
            score -= sets.weight @ likelihood.exposed(columns, by_term)
        else:
            exposure = squared = likelihood.expected
            if time_weight is not None:
                exposure, squared = likelihood.exposure(by_term), likelihood.exposure(by_term**2)
            information = gram(columns, sets.weight * squared)
            exposed = likelihood.exposed(nuisance.columns, None if time_weight is None else by_term)
            mixed, residual = columns.T @ scale_rows(exposed, sets.weight), -exposure
            residual[sets.event_rows] += self._by_event
            score = (sets.weight * residual) @ columns
        # What is left of a column is rounding if it is tiny beside this.
        self.size = np.abs(information.diagonal())
        information -= gram(means, sets.term_weight * by_term**2)
        mixed -= means.T @ scale_rows(nuisance.means, sets.term_weight * by_term)

        # A frailty's effects are projected out too, as parameters with their prior.
        if (effects := fitted_effects(likelihood)) is not None:
            coupling = effects.coupling(columns, means, by_term)
            response, shared = -effects.solve(coupling), effects.response(nuisance.columns)[1]
            information, mixed = information + coupling.T @ response, mixed + coupling.T @ shared
        self._projection = nuisance.inverse @ mixed.T
        self._effects = None if effects is None else (effects, response - shared @ self._projection)
        self.score = score - mixed @ nuisance.step
        self.information = information - mixed @ self._projection

    def event_covariance(self) -> Array:
        """The score's covariance, from each event's part: that of the multiplier process."""
        likelihood = self._nuisance.likelihood
        sets = likelihood.risk_sets
        centre, root = likelihood.event_time_average(self._means), np.sqrt(sets.event_weight)
        total, moved = self._from_priors(), None
        if self._effects is not None:
            effects, response = self._effects
            total += gram(response, effects.precision)
            moved = likelihood.schoenfeld(effects.by_row(response))
        values = steady(self._columns)
        for part in blocks(len(root), len(total)):
            residuals = values.T.take(sets.event_rows[part], axis=1)
            if isinstance(self._columns, Timed):
                times = sets.event_times[sets.event_time_index[part]]
                residuals *= self._columns.timing_at(times).T
            residuals -= centre.T.take(sets.event_time_index[part], axis=1)
            residuals *= self._by_event[part]
            residuals -= self._projection.T @ self._nuisance.schoenfeld[part].T
            if moved is not None:
                residuals += moved[part].T
            residuals *= root[part]
            total += residuals @ residuals.T
        return total

    def cluster_covariance(self, cluster: Array) -> Array:
        """The score's covariance, from each cluster's part."""
        likelihood = self._nuisance.likelihood
        sets = likelihood.risk_sets
        rows = likelihood.exposure(scale_rows(self._means, self._by_term))
        rows -= likelihood.exposed(self._columns, self._by_term)
        observed = likelihood.schoenfeld(self._columns, self._means)
        rows[sets.event_rows] += scale_rows(observed, self._by_event)
        if sets.fine_gray is not None:
            rows += likelihood.censoring_residuals(self._columns, self._means, self._by_term)
        rows = scale_rows(rows, sets.unit_weight) - self._nuisance.scores @ self._projection
        sums = group_sums(rows, cluster)
        return sums.T @ sums + self._from_priors()

    def _from_priors(self) -> Array:
        return (self._projection.T * self._nuisance.prior_variance) @ self._projection

    def tests(self, groups: list[Array], cluster: Array | None) -> Array:
        """A row per group of columns: chi-squared, degrees of freedom and p-value."""
        robust = None if cluster is None else self.cluster_covariance(cluster)
        result = np.empty((len(groups), 3))
        for row, group in zip(result, groups, strict=True):
            block = np.ix_(group, group)
            parts = self.score[group], self.information[block], self.size[group]
            row[:] = chi_squared(*parts, None if robust is None else robust[block])
        return result


def _timed_products(
    likelihood: PartialLikelihood, left: Timed, right: Columns, by_term: Array
) -> Array:
    """The products of columns, times per-term values, integrated against every row's hazard."""
    sets = likelihood.risk_sets
    weighted = scale_rows(steady(left), sets.weight)
    times = sets.event_times[sets.event_time_index] if sets.efron else sets.event_times
    timing = left.timing_at(times)
    products = weighted.T @ likelihood.exposed(right, by_term)
    for j in left.moving:
        products[j] = weighted[:, j] @ likelihood.exposed(right, by_term * timing[:, j])
    return products


def blended(expected: Array, observed: Array, df: int = 1, events: float = 1.0) -> Array:
    """A score's covariance, two thirds by the model and a third from the events' own parts.

    The score statistic then follows the likelihood ratio to second order, and one event where the
    model expects hardly any cannot make it large. Few ``events`` cannot fill a matrix for several
    degrees of freedom, and a third would be conservative. They then count for less, by a rule that
    was chosen on simulated data.
    """
    share = events / (events + 10 * max(df - 1, 0)) / 3
    return (1 - share) * expected + share * observed


def chi_squared(
    score: Array, information: Array, size: Array, robust: Array | None = None
) -> tuple[float, int, float]:
    """The score test, over the directions that keep some information; with none, p is 1."""
    factor = 1 / np.sqrt(np.maximum(size, 1e-300))
    values, vectors = np.linalg.eigh(np.nan_to_num(information * factor * factor[:, None]))
    kept = values > 1e-11
    whiten = vectors[:, kept] / np.sqrt(values[kept]) * factor[:, None]
    score = score @ whiten
    inverse = np.eye(len(score)) if robust is None else pseudo_inverse(whiten.T @ robust @ whiten)
    statistic, df = float(score @ inverse @ score), len(score)
    return statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0
