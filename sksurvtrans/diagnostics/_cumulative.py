"""Cumulative sums of martingale residuals (Lin, Wei and Ying, 1993)."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.fitted import CURVES_AND_RESIDUALS, Fitted, restore_unpenalised
from .._analysis.processes import ProcessStatistics, largest_size, multiplier_test
from .._base.config import require_memory
from .._base.typing import Array, Seed
from .._numerics.resampling import resample
from .._results import Path, ProcessResult
from .._risk_sets.product_limit import weighted_quantiles
from .._risk_sets.subjects import signature
from ..exceptions import InputError, InputTypeError
from ._multipliers import CoxMultipliers, Increments, TransformationMultipliers, multipliers_of
from ._paths import Axis, Process, ResidualProcesses

_OMNIBUS_TIMES = 10
_OMNIBUS_POINTS = 100


def cumulative_residual_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    against: str | int = "time",
    columns: Any = None,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> ProcessResult:
    """Test a model by the supremum of its cumulated residuals, calibrated by multipliers.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator and the data of its fit.
    against : "time", "link", "omnibus", or a column, default="time"
        "time" checks that each coefficient is constant, by its score process; the statistic is
        the largest supremum, each over the root of its column's information. A numeric column
        (by position, if it has one of these three names) checks its functional form, and "link"
        the sum over the index. "omnibus", for proportional hazards, sums over time and all
        columns at once, on a grid of 10 event-time deciles by at most 100 rows' covariates.
    columns : str, int or list, optional
        With "time", the columns to check; by default all.
    n_resamples, n_jobs, random_state, progress
        The simulation: its size, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    ProcessResult
        Its ``paths`` are in the data's units, and its ``table`` has a p-value per column.
    """
    fit = restore_unpenalised(
        model, X, y, sample_weight, cluster, CURVES_AND_RESIDUALS, "cumulative_residual_test"
    )
    if columns is not None and against != "time":
        raise InputError("columns has a meaning only with against='time'.")
    options = {"n_resamples": n_resamples, "n_jobs": n_jobs, "progress": progress}
    with np.errstate(all="ignore"):
        return _cumulative_test(fit, multipliers_of(fit), against, columns, random_state, options)


def _cumulative_test(
    fit: Fitted,
    resampler: CoxMultipliers | TransformationMultipliers,
    against: str | int,
    columns: Any,
    random_state: Seed,
    options: dict[str, Any],
) -> ProcessResult:
    units = scales = np.ones(1)
    if against == "time":
        processes, scales, units = _over_time(
            fit, resampler, chosen_effects(fit, columns, "columns")
        )
        name, axis = "Score-process test of constant coefficients", "time"
    elif against == "omnibus":
        process, name = _omnibus(fit, resampler)
        processes, axis = [process], "grid point (by time, then by covariates)"
    else:
        processes = [_along(fit, against, resampler.row_process())]
        axis = processes[0].name
        name = (
            f"Cumulative residual test of the {'link' if against == 'link' else 'form of ' + axis}"
        )
    result = multiplier_test(
        ResidualProcesses([(resampler, processes)]),
        _supremum(fit, scales),
        name=name,
        axis=axis,
        random_state=random_state,
        **options,
    )
    paths = {
        label: Path(grid, observed * unit, shown, None if simulated is None else simulated * unit)
        for unit, (label, (grid, observed, shown, simulated)) in zip(
            units, result.paths.items(), strict=True
        )
    }
    return replace(result, paths=paths)


def simulated_suprema(
    fit: Fitted,
    resampler: TransformationMultipliers,
    terms: list[str],
    variables: list[str | int],
    options: dict[str, Any],
) -> list[tuple[float, Array]]:
    """The statistic and its null distribution for each term over time, and then along each
    variable. One set of multipliers serves them all, so that the model is refitted once a draw."""
    if not terms and not variables:
        return []
    groups = [chosen_effects(fit, term, "columns") for term in terms]
    chosen = [j for group in groups for j in group]
    processes, scales, _ = _over_time(fit, resampler, chosen, whole=False)
    residuals, shocked = resampler.row_process()
    shared: Increments = residuals, lambda shock: shock.derived(shocked)
    processes += [_along(fit, against, shared, whole=False) for against in variables]
    together = ResidualProcesses([(resampler, processes)])
    measure = _supremum(fit, np.append(scales, np.ones(len(variables))))
    draw = ProcessStatistics(together, measure).draw
    null = resample(draw, floats_each=resampler.count, **options)[0]
    observed = np.array([measure(j, process.observed) for j, process in enumerate(processes)])
    edges = np.cumsum([0, *map(len, groups), *[1] * len(variables)])
    return [(float(observed[a:b].max()), null[:, a:b].max(axis=1)) for a, b in pairwise(edges)]


def _supremum(fit: Fitted, scales: Array) -> Callable[[int, Array], Array]:
    """The largest size of each path of a process, over that process's scale."""
    floor = 1e-9 * np.sqrt(fit.sample.risk_sets.total_deaths)  # below it, 0 but for rounding

    def measure(j: int, paths: Array) -> Array:
        size = largest_size(paths) / scales[j]
        return np.where(size < floor, 0.0, size)

    return measure


def _along(fit: Fitted, against: str | int, residuals: Increments, whole: bool = True) -> Process:
    name, values = _variable(fit, against)
    axis = Axis(values, 1e-13 * np.abs(values).max())
    if len(axis.grid) < 3:
        raise InputError(f"{name!r} has fewer than 3 distinct values, so no form to check.")
    return Process.along(name, axis, residuals, whole)


def _over_time(
    fit: Fitted,
    resampler: CoxMultipliers | TransformationMultipliers,
    chosen: list[int],
    whole: bool = True,
) -> tuple[list[Process], Array, Array]:
    """The score processes, their standard deviations, and the factors to the users' units."""
    effects, axis = fit.effects, Axis(resampler.sets.event_times)
    matrix = effects.columns
    processes = [
        Process.along(effects.names[j], axis, increments, whole)
        for j, increments in zip(
            chosen, resampler.event_time_processes(matrix[:, chosen]), strict=True
        )
    ]
    if isinstance(resampler, CoxMultipliers):
        variance = fit.likelihood.information(matrix).diagonal()
    else:
        variance = resampler.solved.variance.diagonal()
    scales = np.sqrt(np.maximum(variance, 1e-9 * resampler.sets.total_deaths))
    return processes, scales[chosen], effects.units[chosen]


def chosen_effects(fit: Fitted, columns: Any, option: str) -> list[int]:
    """The places of some columns among the fit's effects; None means all."""
    effects, encoding = fit.effects, fit.sample.encoding
    if columns is None:
        return list(range(len(effects.names)))
    chosen = []
    for item in columns if np.iterable(columns) and not isinstance(columns, str) else [columns]:
        if isinstance(item, str) and item in effects.terms:
            chosen += list(effects.groups()[item])
        elif isinstance(item, str) and item in effects.names:
            chosen.append(effects.names.index(item))
        else:
            wanted = set(encoding.locate([item], option))
            chosen += [k for k, own in enumerate(effects.inputs) if own and wanted >= set(own)]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{option} names a column twice: {columns!r}.")
    if not chosen:
        raise InputError(f"{option} names {columns!r}, which has no coefficient in this fit.")
    return chosen


def _variable(fit: Fitted, against: str | int) -> tuple[str, Array]:
    if against == "link":
        return "index", fit.index
    j = fit.sample.encoding.locate_numeric(against, "against")
    return fit.sample.encoding.names[j], fit.sample.design.raw(j)


def _omnibus(
    fit: Fitted, resampler: CoxMultipliers | TransformationMultipliers
) -> tuple[Process, str]:
    if not isinstance(resampler, CoxMultipliers):
        raise InputTypeError("against='omnibus' needs a proportional hazards model.")
    sets, columns = resampler.sets, fit.sample.design.standard
    shares = np.arange(1, _OMNIBUS_TIMES + 1) / _OMNIBUS_TIMES
    times = np.unique(weighted_quantiles(sets.event_times, sets.deaths, shares))
    # Evenly through the distinct rows, in an order that depends on their values alone.
    mark = signature(columns)
    order = np.argsort(mark)
    distinct = order[np.diff(mark[order], prepend=-np.inf) > 1e-12]
    count = min(_OMNIBUS_POINTS, len(distinct))
    points = columns[distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]]
    require_memory(
        len(sets) * (count + len(times) * (fit.jacobian.shape[1] + 4)),
        "The omnibus test",
        "Check time and each column instead",
    )
    below = np.array([(columns <= point).all(axis=1) for point in points], dtype=float).T
    parts = [resampler.row_process(time) for time in times]
    process = Process(
        "omnibus",
        np.arange(len(times) * count, dtype=float),
        np.concatenate([observed @ below for observed, _ in parts]),
        lambda shock: np.hstack([shocked(shock) @ below for _, shocked in parts]),
    )
    grid = f"{len(times)} times by {count} covariate vectors"
    return process, f"Omnibus cumulative residual test, on a grid of {grid}"
