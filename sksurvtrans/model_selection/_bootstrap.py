"""Validating a way of modelling on the rows that it was fitted to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_integer, warn
from .._base.recording import recorded_warnings
from .._base.typing import Array, Seed
from .._data.arguments import check_length, read_groups, read_weights, warn_if_misaligned
from .._data.table import count_rows, take_rows
from .._data.targets.cause import read_cause
from .._data.targets.subjects import whole_subjects
from .._numerics.resampling import check_n_jobs, run_tasks, seed_sequence
from .._results.tables import caption_of, captioned
from ..exceptions import InputError, InputTypeError, ResamplingWarning
from ..metrics._held_out import HeldOut
from ..metrics._horizon import AtHorizon
from ..metrics._validate import measures, validation_table, within_ranges
from ._fitting import aimed_at, describe, fit_clone


def bootstrap_validate(
    estimator: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    cause: Any = None,
    concordance: str = "harrell",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    robust: bool = False,
    confidence_level: float = 0.95,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The measures of :func:`~sksurvtrans.metrics.validate`, less their optimism.

    The estimator is refitted to bootstrap samples. The optimism is how much better, on average,
    such a fit does on its own sample than on all the rows (Harrell, Lee and Mark, 1996).

    Parameters
    ----------
    estimator
        Any that predicts survival curves. It is cloned, not changed. Put every step that looks at
        ``y`` inside it, as a pipeline or a search, so that the step is repeated.
    X, y, horizon, cause, concordance, sample_weight, robust, confidence_level
        As for ``validate``. The weights are also for fitting, and the cause is also for an
        estimator whose own is None.
    cluster : array-like of shape (n_rows,), optional
        Rows with the same label are drawn together, and stay together in a search's folds. So
        are those of a subject that ``y`` names.
    n_resamples : int, default=200
    n_jobs, random_state, progress
        joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    DataFrame
        A row per measure: the corrected ``estimate`` with ``se``, ``low`` and ``high``; the
        ``apparent`` value; and the ``optimism`` between them. The interval is for how the model
        fitted to all the rows does on new ones. ``attrs["n_failed"]`` counts failed resamples.
    """
    if not hasattr(estimator, "fit"):
        raise InputTypeError(
            f"bootstrap_validate refits an estimator, but got {type(estimator).__name__}. For "
            "risks that are already predicted, use metrics.validate."
        )
    seeds = seed_sequence(random_state).spawn(check_integer("n_resamples", n_resamples, 2))
    check_n_jobs(n_jobs)
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
    n = len(read_cause(y, cause))
    check_length("X", count_rows(X), n)
    weight = read_weights(sample_weight, n)
    groups = None if cluster is None else read_groups(cluster, "cluster", n)[0]
    estimator = aimed_at(estimator, cause)
    model = fit_clone(estimator, X, y, weight, whole_subjects(y, groups, "cluster"))
    data = AtHorizon(
        HeldOut(model, X, y, weight, cause=cause, cluster=groups, pooled=True), horizon, robust
    )
    table = validation_table(data, concordance, confidence_level)

    unit = np.full(n, -1)
    unit[data.held.rows] = data.units
    cause = data.held.cause  # by its label, as a sample may lack the first
    estimator = aimed_at(estimator, cause)
    job = _Replicate(estimator, X, y, weight, unit, data.repeats, data.horizon, cause, concordance)
    results = run_tasks(
        job.run,
        [(seed,) for seed in seeds],
        workers="processes",
        n_jobs=n_jobs,
        progress=progress,
        description="Bootstrap",
    )
    apparent = table["estimate"].to_numpy(copy=True)
    gaps = _usable(results, np.isfinite(apparent))
    optimism = gaps.mean(axis=0)
    moved = ["estimate", "low", "high"]
    may_be_calibrated = table.loc["ici", "low"] == 0
    table[moved] = within_ranges(table[moved].to_numpy() - optimism[:, None])
    if may_be_calibrated:
        table.loc["ici", "low"] = 0.0
    table["apparent"], table["optimism"] = apparent, optimism
    table.attrs["n_failed"] = len(results) - len(gaps)
    note = f"Corrected for optimism by {len(gaps)} bootstrap samples"
    return captioned(table, [*caption_of(table)[0], note])


@dataclass(frozen=True)
class _Replicate:
    estimator: Any
    X: Any
    y: Any
    weight: Array | None
    unit: Array  # what is drawn as one; -1 for a row of no weight
    repeats: bool
    horizon: float
    cause: Any
    concordance: str

    def run(self, seed: np.random.SeedSequence) -> Array | str:
        """One sample's optimism, or what went wrong."""
        rows, weight = self._draw(np.random.default_rng(seed))
        X, y = take_rows(self.X, rows), take_rows(self.y, rows)
        with recorded_warnings():
            try:
                model = fit_clone(self.estimator, X, y, weight, self.unit[rows])
                apparent = self._measure(model, X, y, weight)
                return apparent - self._measure(model, self.X, self.y, self.weight)
            except Exception as error:  # any model may fail on an unlucky sample
                return describe(error)

    def _draw(self, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """A row's copies are side by side, so that unshuffled folds seldom part them."""
        rows = np.flatnonzero(self.unit >= 0)
        unit = self.unit[rows]
        size = np.ones(unit.max() + 1)
        counted = False
        if self.weight is not None and self.repeats:
            size[unit] = self.weight[rows]
            # Weights that change along a subject's rows are no count of subjects.
            counted = bool((size[unit] == self.weight[rows]).all())
            if not counted:
                size[:] = 1.0
        times = rng.multinomial(int(size.sum()), size / size.sum())[unit]
        if counted:
            return rows[times > 0], times[times > 0].astype(float)
        rows = np.repeat(rows, times)
        return rows, None if self.weight is None else self.weight[rows]

    def _measure(self, model: Any, X: Any, y: Any, weight: Array | None) -> Array:
        held = HeldOut(model, X, y, weight, cause=self.cause, pooled=True)
        return measures(AtHorizon(held, self.horizon, not self.repeats), self.concordance)[:, 0]


def _usable(results: list[Array | str], defined: Array) -> Array:
    gaps = [r for r in results if not isinstance(r, str) and np.isfinite(r[defined]).all()]
    first = next((r for r in results if isinstance(r, str)), "a measure was NaN")
    if len(gaps) < 2:
        raise InputError(f"Nearly all of the {len(results)} resamples failed. The first: {first}")
    if n_failed := len(results) - len(gaps):
        warn(
            f"{n_failed} of {len(results)} resamples failed and were left out. The first: {first}",
            ResamplingWarning,
        )
    return np.array(gaps)
