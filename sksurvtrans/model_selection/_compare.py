"""Cross-validating several models on the same folds."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from .._base.checks import check_probability, listing, warn
from .._base.recording import recorded_warnings
from .._base.typing import Array, Seed
from .._data.arguments import check_length, read_weights, warn_if_misaligned
from .._data.table import count_rows, take_rows
from .._data.targets.cause import read_any_outcomes
from .._data.targets.fields import is_multistate
from .._data.targets.subjects import whole_subjects
from .._numerics.resampling import run_tasks
from .._results import Table, captioned
from ..exceptions import AssumptionWarning, InputError, InputTypeError, ResamplingWarning
from ..metrics import concordance_scorer, integrated_brier_scorer
from ..metrics._scorers import Scorer
from ._fitting import aimed_at, describe, fit_clone, named_causes
from ._folds import EventStratifiedKFold, read_units


def compare_models(
    estimators: Mapping[str, Any],
    X: Any,
    y: Any,
    *,
    cv: Any = 5,
    scoring: Any = None,
    cause: Any = None,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Cross-validate models on the same folds, and compare each with the first.

    Training sets overlap, so the folds' scores are correlated. Standard errors and intervals
    allow for that by Nadeau and Bengio's correction: the variance of a mean over ``J`` folds is
    the folds' variance times ``1 / J + n_test / n_train``.

    Parameters
    ----------
    estimators : dict of str to estimator
        Any in scikit-survival's style, with pipelines and searches. They are cloned, not changed.
    X, y
    cv : int, splitter or iterable of splits, default=5
        A number means that many folds of :class:`EventStratifiedKFold`. A split is a pair of
        arrays of positions, or of boolean masks.
    scoring : scorer, or list or dict of scorers, optional
        By default Harrell's C, or the Brier score for a multi-state ``y``. This package's scorers
        take their default times from all of ``y``.
    cause : number or str, optional
        For competing risks: the cause of every scorer and estimator whose own is None. By default
        the one that the others name, or else the first. A search keeps its own ``scoring``.
    groups : array-like of shape (n_rows,), optional
        For the splitter, and for the splitter of any search or selector in a model. By default,
        the subjects that ``y`` names.
    sample_weight : array-like of shape (n_rows,), optional
        For fitting and for scoring, in searches and selectors too. A transformer gets them only
        if it asks, by scikit-learn's metadata routing.
    confidence_level : float, default=0.95
    n_jobs, progress
        joblib's workers, and whether to show a bar.
    random_state : int or NumPy generator, optional
        Seeds the folds, if ``cv`` is a number.

    Returns
    -------
    DataFrame
        A row per model. For each score ``s``: ``s_mean``, ``s_se``, and the paired difference from
        the first model ``s_diff``, with its interval ``s_diff_low`` to ``s_diff_high``. Then the
        mean ``fit_time`` in seconds; ``n_failed``, the folds with an error or a score of NaN, which
        are left out of that score; the first ``error``; and a count of ``warnings`` by kind.
        ``attrs["scores"][s][model]`` lists the scores by fold.
    """
    confidence_level = check_probability("confidence_level", confidence_level)
    if scoring is None:
        scoring = integrated_brier_scorer if is_multistate(y) else concordance_scorer
    models, scorers = _read_models(estimators), _read_scoring(scoring)
    warn_if_misaligned(X=X, y=y, groups=groups, sample_weight=sample_weight)
    ours = {name: scorer for name, scorer in scorers.items() if isinstance(scorer, Scorer)}
    named = ({scorer.cause for scorer in ours.values()} | named_causes(models.values())) - {None}
    cause = named.pop() if cause is None and len(named) == 1 else cause
    outcomes = read_any_outcomes(y, cause, intervals=all(s._takes_intervals for s in ours.values()))
    n, cause = len(outcomes), outcomes.cause
    models = {name: aimed_at(model, cause) for name, model in models.items()}
    for name, scorer in ours.items():
        scorers[name] = (scorer(cause=cause) if scorer.cause is None else scorer)._for_all_folds(y)
    check_length("X", count_rows(X), n)
    weight = read_weights(sample_weight, n)
    codes = read_units(y, outcomes.target, groups)
    if isinstance(cv, Integral):
        cv = EventStratifiedKFold(int(cv), cause=cause, random_state=random_state)
    elif random_state is not None:
        raise InputError("random_state seeds only a number for cv. Seed the splitter itself.")
    cv = check_cv(cv)
    if groups is None and get_routing_for_object(cv).consumes("split", ["groups"]):
        groups = codes
    splits = [(_positions(a, n), _positions(b, n)) for a, b in cv.split(X, y, groups)]
    _warn_of_parted_subjects(whole_subjects(y, None, "groups"), splits)
    job = _Job(X, y, weight, codes, scorers)
    folds = run_tasks(
        job.run,
        [(model, *split) for model in models.values() for split in splits],
        workers="processes",
        n_jobs=n_jobs,
        progress=progress,
        description="Folds",
    )
    by_model = {
        name: folds[k * len(splits) : (k + 1) * len(splits)] for k, name in enumerate(models)
    }
    overlap = float(np.mean([len(test) / len(train) for train, test in splits]))
    table = _tabulate(by_model, list(scorers), overlap, confidence_level)
    if cause is not None:
        table.attrs["cause"] = cause
    if len(failed := table[table["n_failed"] > 0]):
        warn(
            f"{listing(failed.index)} failed in some folds, which their scores leave out: see the "
            f"columns n_failed and error. The first: {failed['error'].iloc[0]}",
            ResamplingWarning,
        )
    heading = f"Cross-validation on {len(splits)} folds of {n:,} rows; higher scores are better"
    note = (
        f"diff is the gain over {table.index[0]}, with its {100 * confidence_level:g}% "
        "interval. Errors and intervals allow for the overlap of the folds (Nadeau and Bengio)."
    )
    return captioned(table, [heading], [note])


@dataclass
class _Fold:
    scores: dict[str, float]
    fit_time: float = np.nan
    error: str = ""
    warnings: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class _Job:
    X: Any
    y: Any
    weight: Array | None
    groups: Array | None
    scorers: dict[str, Any]

    def run(self, model: Any, train: Array, test: Array) -> _Fold:
        fold = _Fold(dict.fromkeys(self.scorers, np.nan))
        with recorded_warnings() as caught:
            try:
                self._fit_and_score(model, train, test, fold)
            except Exception as error:  # any model's failure belongs in the table
                fold.error = describe(error)
        fold.warnings = {category.__name__ for category in caught}
        return fold

    def _fit_and_score(self, model: Any, train: Array, test: Array, fold: _Fold) -> None:
        weight, groups = (None if v is None else v[train] for v in (self.weight, self.groups))
        started = time.perf_counter()
        model = fit_clone(model, take_rows(self.X, train), take_rows(self.y, train), weight, groups)
        fold.fit_time = time.perf_counter() - started
        weights = {} if self.weight is None else {"sample_weight": self.weight[test]}
        X, y = take_rows(self.X, test), take_rows(self.y, test)
        for name, scorer in self.scorers.items():
            try:
                fold.scores[name] = scorer(model, X, y, **weights)
            except Exception as error:  # and does not lose the other scores
                fold.error = fold.error or describe(error)
            if not np.isfinite(fold.scores[name]):
                fold.error = fold.error or f"{name} is {fold.scores[name]}"


def _warn_of_parted_subjects(subject: Array | None, splits: list[tuple[Array, Array]]) -> None:
    if subject is not None and any(np.isin(subject[b], subject[a]).any() for a, b in splits):
        warn(
            "cv puts rows of one subject on both sides of a split, so the models are scored on "
            "subjects that they were trained on. Use a number of folds, EventStratifiedKFold or "
            "GroupKFold, which keep the subjects of y whole.",
            AssumptionWarning,
        )


def _positions(rows: Any, n: int) -> Array:
    rows = np.asarray(rows)
    if rows.dtype == bool:
        check_length("A mask of cv", len(rows), n)
        rows = np.flatnonzero(rows)
    if not len(rows) or rows.dtype.kind not in "iu" or rows.max() >= n:
        raise InputError(
            f"Each side of a split in cv must be a boolean mask or positions below {n}, with at "
            "least one row. For the labels of a frame, use X.index.get_indexer(labels)."
        )
    return rows


def _read_models(estimators: Any) -> dict[str, Any]:
    try:
        models = dict(estimators)
    except (TypeError, ValueError):
        models = {}
    if (
        not models
        or len(models) != len(estimators)
        or not all(hasattr(m, "fit") for m in models.values())
    ):
        raise InputTypeError("estimators must be a dict of estimators, by name.")
    return models


def _read_scoring(scoring: Any) -> dict[str, Any]:
    if not isinstance(scoring, Mapping):
        scorers = scoring if isinstance(scoring, list | tuple) else [scoring]
        names = [getattr(item, "name", getattr(item, "__name__", "score")) for item in scorers]
        if len(set(names)) < len(names):
            raise InputError("Two scorers have the same name. Pass them in a dict.")
        scoring = dict(zip((name.removesuffix("_scorer") for name in names), scorers, strict=True))
    if not scoring or not all(map(callable, scoring.values())):
        raise InputTypeError(
            "scoring must be a scorer, or a list or dict of them, such as those in "
            "sksurvtrans.metrics."
        )
    return dict(scoring)


def _tabulate(
    by_model: dict[str, list[_Fold]], names: list[str], overlap: float, confidence_level: float
) -> Table:
    scores = {
        name: {model: [fold.scores[name] for fold in folds] for model, folds in by_model.items()}
        for name in names
    }
    rows = []
    for model, folds in by_model.items():
        row: dict[str, Any] = {}
        for name in names:
            values, first = np.array(scores[name][model]), next(iter(scores[name].values()))
            row[f"{name}_mean"], row[f"{name}_se"], _ = _corrected_mean(values, overlap)
            gap, se, df = _corrected_mean(values - first, overlap)
            margin = stats.t.ppf(0.5 + confidence_level / 2, max(df, 1)) * se
            row |= {
                f"{name}_diff": gap,
                f"{name}_diff_low": gap - margin,
                f"{name}_diff_high": gap + margin,
            }
        errors = [fold.error for fold in folds if fold.error]
        counts = Counter(kind for fold in folds for kind in sorted(fold.warnings))
        rows.append(
            row
            | {
                "fit_time": _corrected_mean(np.array([fold.fit_time for fold in folds]), 0)[0],
                "n_failed": len(errors),
                "error": errors[0] if errors else "",
                "warnings": ", ".join(f"{kind} ({count})" for kind, count in counts.items()),
            }
        )
    table = Table(rows, index=list(by_model))
    table.attrs["scores"] = scores
    return table


def _corrected_mean(values: Array, overlap: float) -> tuple[float, float, int]:
    """The mean of the finite values, its standard error, and the degrees of freedom."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return values[0] if len(values) else np.nan, np.nan, 0
    return values.mean(), np.sqrt(values.var(ddof=1) * (1 / len(values) + overlap)), len(values) - 1
