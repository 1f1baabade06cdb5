"""The function ``phi`` of Marzec and Marzec, and its moments over each risk set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._analysis.fitted import Fitted
from ..._base.config import require_memory
from ..._base.typing import Array
from ..._data.arguments import check_length, warn_if_misaligned
from ..._data.table import InputTable
from ..._likelihoods.partial.score_test import Nuisance
from ..._risk_sets.product_limit import weighted_quantiles
from ..._risk_sets.sets import RiskSets
from ...exceptions import InputError
from .._cumulative import chosen_effects

_EXACT_TIMES = 500
_COARSE_TIMES = 50


@dataclass(frozen=True)
class Phi:
    """Columns by sorted row: fixed, or given by ``at(time)``."""

    names: list[str]
    fixed: Array | None
    at: Callable[[float], Array] | None = None
    in_model: bool = False

    def periods(self, fit: Fitted) -> list[tuple[Array | slice, float]]:
        """The event times over which a function of time is held, and the time at which it is
        taken."""
        if self.at is None:
            return [(slice(None), 0.0)]
        sets = fit.sample.risk_sets
        starts = period_starts(sets)
        period = np.searchsorted(starts, sets.event_times, side="right") - 1
        return [(period == k, float(time)) for k, time in enumerate(starts)]

    def values(self, time: float) -> Array:
        values = self.fixed if self.at is None else self.at(time)
        assert values is not None
        return values


def period_starts(sets: RiskSets) -> Array:
    """The times at which a user's function of time is taken, and from which it is held.

    Every event time is its own period if they are few. Otherwise a step function stands in,
    which keeps the cost linear in n and itself gives a valid test.
    """
    if len(starts := np.unique(sets.event_times)) <= _EXACT_TIMES:
        return starts
    shares = np.arange(_COARSE_TIMES) / _COARSE_TIMES
    return np.unique(weighted_quantiles(sets.event_times, sets.deaths, shares))


def read_phi(phi: Any, fit: Fitted, option: str = "phi") -> Phi:
    if callable(phi):
        names = _read_rows(phi(fit.X, float(fit.sample.risk_sets.event_times[0])), fit, option)[0]
        return Phi(names, None, lambda time: _read_rows(phi(fit.X, time), fit, option)[1])
    if names_columns(phi, fit):
        chosen = chosen_effects(
            fit, None if isinstance(phi, str) and phi == "score" else phi, option
        )
        effects = fit.effects
        return Phi(
            [effects.names[j] for j in chosen],
            effects.columns.T[chosen].T * effects.units[chosen],
            in_model=True,
        )
    return Phi(*_read_rows(phi, fit, option))


def names_columns(value: Any, fit: Fitted) -> bool:
    """Whether this is one or a few names or positions, and not a value for each row."""
    if isinstance(value, str | int | np.integer):
        return True
    return isinstance(value, list | tuple) and (
        len(value) != fit.sample.n_given or all(isinstance(item, str) for item in value)
    ) and len(value) <= len(fit.sample.encoding.input_names)  # fmt: skip


def _read_rows(values: Any, fit: Fitted, option: str) -> tuple[list[str], Array]:
    """A value or several for each row given, as columns by sorted row."""
    name = getattr(values, "name", None)
    table = InputTable(np.asarray(values)[:, None] if np.ndim(values) == 1 else values)
    check_length(option, table.shape[0], fit.sample.n_given)
    warn_if_misaligned(X=fit.X, **{option: values})
    if any(column.labels is not None for column in table.columns):
        raise InputError(f"{option} must be numbers or booleans. Encode categories as indicators.")
    matrix = np.array([column.values[fit.sample.rows] for column in table.columns], dtype=float).T
    if table.has_names:
        return table.names, matrix
    if table.shape[1] == 1:
        return [name if isinstance(name, str) and name else option], matrix
    return [f"{option}[{j}]" for j in range(table.shape[1])], matrix


@dataclass(frozen=True)
class Moments:
    """``phi`` against the fitted risk sets; covariances are multiplied by their event time's
    events.

    With n for events, K for event times, q for components and P for parameters:
    ``deviations`` (n, q), ``own`` (K, q, q), ``with_model`` (q, K, P), ``with_other`` (K, q), and
    ``size`` (q,), beside which a variance is mere rounding.
    """

    deviations: Array
    own: Array
    with_model: Array
    with_other: Array
    size: Array

    @property
    def variance(self) -> Array:
        variance = np.diagonal(self.own, axis1=1, axis2=2)
        return np.where(variance > 1e-13 * self.size, variance, 0.0)


def moments(fit: Fitted, nuisance: Nuisance, phi: Phi, other: Phi | None) -> Moments:
    likelihood, sets = fit.likelihood, fit.sample.risk_sets
    n_event_times, q, p = sets.n_event_times, len(phi.names), nuisance.columns.shape[1]
    require_memory(
        n_event_times * (q + p) ** 2, "martingale_test", "Choose fewer columns with phi="
    )
    result = Moments(
        np.empty((len(sets.event_rows), q)),
        np.empty((n_event_times, q, q)),
        np.empty((q, n_event_times, p)),
        np.zeros((n_event_times, q)),
        np.zeros(q),
    )

    covariance = likelihood.event_time_covariance
    exposure = sets.weight * np.maximum(likelihood.expected, 0.0)  # rows of no risk set no scale
    for time_indices, time in (other if other is not None and other.at else phi).periods(fit):
        columns = phi.values(time)
        columns = columns - np.average(columns, axis=0, weights=exposure)
        columns[:, np.ptp(columns, axis=0) == 0] = 0.0
        means = likelihood.means(columns)
        events = (
            time_indices if isinstance(time_indices, slice) else time_indices[sets.event_time_index]
        )
        result.deviations[events] = likelihood.schoenfeld(columns, means)[events]
        np.maximum(result.size, exposure @ columns**2 / n_event_times, out=result.size)
        for j, column in enumerate(columns.T):
            result.own[time_indices, j] = covariance(columns, means, column)[time_indices]
            result.with_model[j, time_indices] = covariance(
                nuisance.columns, nuisance.means, column
            )[time_indices]
        if other is not None:
            direction = other.values(time)[:, 0]
            result.with_other[time_indices] = covariance(
                columns, means, direction - direction.mean()
            )[time_indices]
    return result
