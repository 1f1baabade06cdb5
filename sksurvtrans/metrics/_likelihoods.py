"""The likelihoods that a fit gives to rows which it has not seen."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._base.checks import warn
from .._base.typing import Array
from .._data.targets.intervals import require_grouped_entry
from .._estimators.base import SurvivalModel, record_of
from .._likelihoods.distributions.errors import OddsRate
from .._likelihoods.intervals.baseline_search import best_baseline
from .._likelihoods.parametric.ends import Observations
from .._likelihoods.partial.likelihoods import partial_at
from .._likelihoods.transformation.kernel import Ends, Kernel
from .._predict.row_curves import table_curves
from .._predict.smooth_curves import SmoothCurves
from .._record.record import Record
from .._risk_sets.intervals import IntervalSets
from .._risk_sets.sets import RiskSets
from .._risk_sets.times import reach, search_within
from ..exceptions import InputError, UndefinedScoreWarning


def held_out_likelihood(estimator: Any, X: Any, sets: RiskSets) -> float:
    """The log partial likelihood of the hazards that a fit gives to some rows."""
    record = record_of(estimator)
    record = replace(record, terms=record.terms.exact_at(sets.event_times))
    table = record.read(X)
    prediction = record.predict_rows(table, sets.order)
    if record.proportional:
        return partial_at(sets, prediction).value
    record.encoding.stratum(table)  # these hazards need the baseline, so refuse a new stratum
    return _transformation_likelihood(record, sets, prediction.eta)


def log_densities(estimator: Any, X: Any, sets: RiskSets, intervals: IntervalSets | None) -> Array:
    """Each sorted row's log-likelihood under a parametric fit, given survival to its entry."""
    record, seen = record_of(estimator), Observations.of(sets, intervals)
    seen.require_density()
    curves = cast(SmoothCurves, table_curves(record, record.read(X)).take(sets.order))
    curves = replace(curves, survival=False)
    result = -curves.given(seen.entry).each_at(seen.lower)
    if len(rows := np.flatnonzero(seen.lower == seen.upper)):
        result[rows] += curves.take(rows).log_hazard(seen.lower[rows, None])[:, 0]
    if len(rows := np.flatnonzero(seen.event & (seen.lower < seen.upper))):
        rise = curves.take(rows).given(seen.lower[rows]).each_at(seen.upper[rows])
        result[rows] += np.log(-np.expm1(-rise))
    return result


def interval_gain(estimator: Any, sets: IntervalSets, eta: Array) -> float:
    """What the log risks add to the profile likelihood of some rows, over no effect at all.

    The fit's own baseline would not do: it gives many a new interval no chance.
    """
    record = record_of(estimator) if isinstance(estimator, SurvivalModel) else None
    distribution = OddsRate(0.0) if record is None else record.distribution
    time_varying = record is not None and record.terms.periods is not None
    if time_varying or not isinstance(distribution, OddsRate):
        raise InputError(
            "The likelihood of interval-censored rows covers only odds-rate errors, and no effects "
            "that change with time. Use concordance_scorer or, for a parametric model, "
            "log_likelihood_scorer."
        )
    require_grouped_entry(sets.lower, sets.upper, sets.entry)
    fitted = best_baseline(sets, distribution, eta)
    if not fitted.converged:
        warn("The log risks are too extreme for a likelihood, so it is NaN.", UndefinedScoreWarning)
        return np.nan
    return fitted.point.value - best_baseline(sets, OddsRate(0.0), np.zeros(len(eta))).point.value


def _transformation_likelihood(record: Record, sets: RiskSets, eta: Array) -> float:
    """The partial likelihood of the hazards ``lambda(eta + H(t))``, with the fit's own ``H``."""
    baseline, ends = record.on(sets.event_times).steps, Ends.of(sets)
    last = search_within(
        baseline.stratum, baseline.time, sets.event_time_stratum, reach(sets.event_times)
    )
    first = np.searchsorted(baseline.stratum, sets.event_time_stratum)
    log_baseline = baseline.log_baseline[
        np.minimum(np.maximum(last - 1, first), len(baseline.log_baseline) - 1)
    ]
    kernel, total = Kernel(ends, eta[ends.row], record.distribution), np.empty(sets.n_event_times)
    for time_indices, table in kernel.at_risk():
        total[time_indices] = np.einsum(
            "mk,mk->k", table, kernel.hazards(log_baseline, time_indices)[1][:, 1:]
        )
    rows, time_index = sets.event_rows, sets.event_time_index
    hazard = np.maximum(
        record.distribution.hazards(eta[rows] + log_baseline[time_index])[1], 1e-300
    )
    at_risk = np.maximum(total[time_index], hazard * sets.event_weight)
    return sets.event_weight @ np.log(hazard / at_risk)
