"""Folds with equal shares of the events."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator

from .._base.checks import check_flag, check_integer, warn
from .._base.typing import Array, Seed
from .._data.arguments import check_length, read_groups, warn_if_misaligned
from .._data.table import count_rows
from .._data.targets.cause import read_any_outcomes
from .._data.targets.competing import read_competing_target
from .._data.targets.fields import is_multistate
from .._data.targets.multistate import read_multistate_target
from .._data.targets.single import Target
from .._data.targets.subjects import whole_subjects
from .._numerics.resampling import seed_sequence
from .._risk_sets.subjects import look_like_start_stop
from ..exceptions import AssumptionWarning, InputError, SurvivalWarning


class EventStratifiedKFold(BaseCrossValidator):
    """K folds that share out the events, and then the other rows, as evenly as they can.

    The rows of a subject that ``y`` names stay together. In a multi-state target every move is an
    event, and the subjects with the rarest transitions are shared out first.

    Parameters
    ----------
    n_splits : int, default=5
    n_repeats : int, default=1
        How many times to make new folds.
    cause : number or str, optional
        For competing risks, the cause that counts as the event; by default the first. Without
        groups, each other cause is shared out evenly too.
    shuffle : bool, default=True
    random_state : int or NumPy generator, optional
        An integer gives the same folds at every call.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> [int(y["cens"][test].sum()) for _, test in EventStratifiedKFold(3).split(X, y)]
    [100, 100, 99]
    """

    __metadata_request__split = {"groups": True}  # noqa: RUF012
    cause: Any = None  # for a splitter that was stored without one

    def __init__(
        self,
        n_splits: int = 5,
        *,
        n_repeats: int = 1,
        cause: Any = None,
        shuffle: bool = True,
        random_state: Seed = None,
    ) -> None:
        self.n_splits = check_integer("n_splits", n_splits, 2)
        self.n_repeats = check_integer("n_repeats", n_repeats)
        self.cause = cause
        self.shuffle = check_flag("shuffle", shuffle)
        self.random_state = random_state
        if not shuffle and (n_repeats > 1 or random_state is not None):
            raise InputError("n_repeats and random_state have no meaning with shuffle=False.")

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the splits.

        Parameters
        ----------
        X, y, groups
            Not needed.

        Returns
        -------
        int
        """
        return self.n_splits * self.n_repeats

    def split(
        self, X: Any, y: Any = None, groups: ArrayLike | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Generate the training and test rows of each fold.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_columns)
        y : structured array of shape (n_rows,)
        groups : array-like of shape (n_rows,), optional
            Rows with the same label, such as those of a centre, stay together.

        Yields
        ------
        train, test : ndarray of positions
        """
        warn_if_misaligned(X=X, y=y, groups=groups)
        outcomes = read_any_outcomes(y, self.cause, intervals=True)
        event, n = outcomes.target.event, len(outcomes)
        if X is not None:
            check_length("X", count_rows(X), n)
        codes = read_units(y, outcomes.target, groups)
        group = np.arange(n) if codes is None else np.unique(codes, return_inverse=True)[1]
        events, sizes = np.bincount(group, event), np.bincount(group)
        if len(sizes) < self.n_splits:
            what = "groups" if groups is not None else "rows" if codes is None else "subjects"
            raise InputError(f"n_splits={self.n_splits} is more than the {len(sizes)} {what}.")
        if np.count_nonzero(events) < self.n_splits:
            warn(
                f"Only {np.count_nonzero(events)} rows or groups have an event, so some of the "
                f"{self.n_splits} folds have none.",
                SurvivalWarning,
            )
        kind = np.zeros(len(sizes), dtype=np.intp)
        if outcomes.competing is not None:
            np.maximum.at(kind, group, read_competing_target(y).cause + 1)
        rarity = _rarity(y, group) if is_multistate(y) else np.zeros(len(sizes))
        rng = np.random.default_rng(seed_sequence(self.random_state))
        for _ in range(self.n_repeats):
            luck = rng.permutation(len(sizes)) if self.shuffle else np.arange(len(sizes))
            order = np.lexsort((luck, -kind, -events, -rarity))
            fold = _deal(events, sizes, order, self.n_splits)[group]
            for k in range(self.n_splits):
                yield np.flatnonzero(fold != k), np.flatnonzero(fold == k)


def read_units(y: Any, target: Target, groups: ArrayLike | None) -> Array | None:
    """Codes of the rows that must share a fold, or None if each row stands alone."""
    if groups is None and target.subject is None and target.entry is not None:
        if look_like_start_stop(target.risk_sets()):
            warn(
                "Some rows seem to continue others, and folds that part a subject's rows train "
                "on the subjects that they score. Pass subject= to make_target, or groups= here.",
                AssumptionWarning,
            )
        return None
    codes = None if groups is None else read_groups(groups, "groups", len(target))[0]
    return whole_subjects(y, codes, "groups")


def _rarity(y: Any, group: Array) -> Array:
    """For each group, 1 over the number of events of its rarest transition; 0 if it has none."""
    target, rarity = read_multistate_target(y), np.zeros(group.max() + 1)
    moved = target.any_move.event
    np.maximum.at(rarity, group[moved], 1 / target.counts()[target.state, target.to][moved])
    return rarity


def _deal(events: Array, sizes: Array, order: Array, n_folds: int) -> Array:
    """Give each group in turn to the fold with the fewest events or, if it has none, rows."""
    fold = np.empty(len(order), dtype=np.intp)
    if sizes.max() == 1:
        fold[order] = np.arange(len(order)) % n_folds
        return fold
    loads = [(0.0, 0, k) for k in range(n_folds)]
    for group in order:
        if not events[group] and any(load[0] for load in loads):
            loads = sorted((0.0, rows, k) for _, rows, k in loads)
        held, rows, fold[group] = loads[0]
        heapq.heapreplace(loads, (held + events[group], rows + sizes[group], loads[0][2]))
    return fold
