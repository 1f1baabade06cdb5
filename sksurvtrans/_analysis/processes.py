"""Simulating several processes at once, for their statistics and a few paths to draw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base.typing import Array, Seed
from .._numerics.resampling import resample, seed_sequence, simulated_pvalue
from .._results import Path, ProcessResult, Table

_KEPT_PATHS = 20
_KEPT_POINTS = 2000


class Processes(Protocol):
    """Named processes, and their distributions under the null as linear maps of standard
    normals."""

    @property
    def names(self) -> list[str]: ...
    @property
    def n_multipliers(self) -> int: ...
    def grid(self, j: int) -> Array: ...
    def observed(self, j: int) -> Array: ...
    def simulate(self, multipliers: Array) -> Iterator[tuple[slice, int, Array]]:
        """Yield some of the multipliers' rows, a process, and its paths for those rows."""


def evenly_spaced(length: int, most: int) -> Array:
    """Positions from the first to the last, for drawing: all of them, unless they are too many."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def largest_size(paths: Array) -> Array:
    return np.maximum(paths.max(axis=-1), -paths.min(axis=-1))


@dataclass(frozen=True)
class ProcessStatistics:
    processes: Processes
    measure: Callable[[int, Array], Array]

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator, size: int) -> Array:
        values = np.empty((size, len(self.processes.names)))
        multipliers = rng.standard_normal((size, self.processes.n_multipliers))
        for rows, j, paths in self.processes.simulate(multipliers):
            values[rows, j] = self.measure(j, paths)
        return values


def multiplier_test(
    processes: Processes,
    measure: Callable[[int, Array], Array],
    *,
    name: str,
    axis: str,
    n_resamples: int,
    random_state: Seed,
    **options: Any,
) -> ProcessResult:
    """Test the largest of ``measure(j, paths)``, which must put the processes on one scale."""
    for_statistics, for_paths = seed_sequence(random_state).spawn(2)
    names = processes.names
    null, n_failed = resample(
        ProcessStatistics(processes, measure).draw,
        n_resamples,
        floats_each=processes.n_multipliers,
        random_state=for_statistics,
        **options,
    )
    observed = np.array([measure(j, processes.observed(j)) for j in range(len(names))])
    grids = [processes.grid(j) for j in range(len(names))]
    shown = [evenly_spaced(len(grid), _KEPT_POINTS) for grid in grids]
    kept = [np.empty((min(_KEPT_PATHS, n_resamples), len(points))) for points in shown]
    multipliers = np.random.default_rng(for_paths).normal(
        size=(len(kept[0]), processes.n_multipliers)
    )
    with np.errstate(all="ignore"):
        for rows, j, paths in processes.simulate(multipliers):
            kept[j][rows] = paths[:, shown[j]]
    pvalues = [simulated_pvalue(*pair) for pair in zip(observed, null.T, strict=True)]
    return ProcessResult(
        name=name,
        statistic=float(observed.max()),
        pvalue=simulated_pvalue(observed.max(), null.max(axis=1)),
        null_distribution=null.max(axis=1),
        n_failed=n_failed,
        axis=axis,
        paths={
            label: Path(grids[j], processes.observed(j), grids[j][shown[j]], kept[j])
            for j, label in enumerate(names)
        },
        table=Table({"statistic": observed, "pvalue": pvalues}, index=names),
    )
