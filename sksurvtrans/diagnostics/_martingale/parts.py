"""The weights ``w`` of Marzec and Marzec: which rows count in which part, and when."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._analysis.fitted import MARTINGALES, Fitted, restore_unpenalised
from ..._base.recording import recorded_warnings
from ..._base.typing import Array
from ..._data.arguments import read_groups, read_weights, warn_if_misaligned
from ..._data.table import InputTable, locate, take_rows
from ..._data.targets.fields import structured
from ..._data.text import unified
from ...exceptions import CollinearityWarning, InputError
from .phi import period_starts


def parts_of(
    fit: Fitted, y: Any, sample_weight: Any, cluster: Any, partition: Any, robust_weight: Any
) -> Iterator[tuple[str, Fitted]]:
    """The fit itself; or a new fit for each part, without the rows and times that ``w`` drops."""
    if partition is None and robust_weight is None:
        yield "", fit
        return
    n, X = fit.sample.n_given, fit.X
    warn_if_misaligned(X=X, robust_weight=robust_weight, partition=partition)
    weight = np.ones(n) if sample_weight is None else np.asarray(read_weights(sample_weight, n))
    members, source = _Members(fit, partition, robust_weight), np.arange(n)
    units = np.zeros(n, dtype=int)
    units[fit.sample.rows] = fit.sample.units
    if _takes_time(partition) or _takes_time(robust_weight):
        source, y, codes = _spells(fit, members)
        X, weight, units = take_rows(X, source), weight[source], units[source]
        cluster = None if fit.units is None else units
    else:
        codes = members.at(0.0)
    counted = (weight > 0) & (codes >= 0)
    if fit.units is not None and (cluster is not None or fit.sample.cluster is not None):
        pairs = np.unique(np.column_stack([units, codes])[counted], axis=0)
        if len(pairs) > len(np.unique(pairs[:, 0])):
            raise InputError(
                "partition must keep the rows of each cluster or subject together, and with a "
                "robust fit no row may change its part."
            )
    if not counted.any():
        raise InputError("robust_weight is false for every row.")
    for code in np.unique(codes[counted]):
        own, label = weight * (codes == code), list(members.codes)[code]
        model = fit.estimator()
        try:
            # A part is often constant in the column that defines it.
            with recorded_warnings(CollinearityWarning):
                model.fit(X, y, own, cluster)
        except InputError as error:
            where = (
                "after robust_weight" if partition is None else f"in part {label!r} of partition"
            )
            raise InputError(f"The model cannot be fitted {where}. {error}") from error
        part = restore_unpenalised(model, X, y, own, cluster, MARTINGALES, "martingale_test")
        # Values that are given by row, such as phi's, belong to the caller's rows.
        sample = replace(part.sample, rows=source[part.sample.rows], n_given=n)
        yield "" if partition is None else f"{label}: ", replace(part, sample=sample, X=fit.X)


class _Members:
    """Reads the options. ``codes`` numbers the labels of the parts, as they are met."""

    def __init__(self, fit: Fitted, partition: Any, robust_weight: Any) -> None:
        self._X, self._n = fit.X, fit.sample.n_given
        self._partition, self._robust_weight = self._fixed(partition), self._fixed(robust_weight)
        self.codes: dict[Any, int] = {}

    def at(self, time: float) -> Array:
        """Each row's part, or -1 where ``w`` is 0."""
        partition, kept = (
            option(self._X, time) if callable(option) else option
            for option in (self._partition, self._robust_weight)
        )
        if self._partition is None:
            codes, labels = np.zeros(self._n, dtype=int), [None]
        elif isinstance(self._partition, str | int):
            table = InputTable(self._X)
            column = table.columns[locate(partition, table.names, "partition")[0]]
            codes, labels = unified(column).factorize()
        else:
            codes, labels = read_groups(self._by_row(partition), "partition", self._n)
        codes = np.array([self.codes.setdefault(label, len(self.codes)) for label in labels])[codes]
        if self._robust_weight is None:
            return codes
        which, marks = read_groups(self._by_row(kept), "robust_weight", self._n)
        if not set(marks) <= {0, 1}:
            raise InputError("robust_weight must be true or false for each row.")
        return np.where(np.array(marks, dtype=bool)[which], codes, -1)

    def _fixed(self, option: Any) -> Any:
        if not callable(option) or _takes_time(option):
            return option
        return np.atleast_1d(found) if np.ndim(found := option(self._X)) == 0 else found

    def _by_row(self, values: Any) -> Any:
        """A function of time alone may return one value for all."""
        return np.full(self._n, values) if np.ndim(values) == 0 else values


def _takes_time(option: Any) -> bool:
    """Whether this is a function that needs a second argument."""
    if not callable(option):
        return False
    try:
        inspect.signature(option).bind(None)
    except TypeError:
        return True
    except ValueError:  # a builtin without a signature
        return False
    return False


def _spells(fit: Fitted, members: _Members) -> tuple[Array, Array, Array]:
    """Cut the rows where their part changes: each spell's row, its target and its part."""
    sets, rows = fit.sample.risk_sets, fit.sample.rows
    times, starts = np.unique(sets.event_times), period_starts(sets)
    entry = np.full(len(rows), -1.0) if sets.entry is None else sets.entry.copy()
    current, spells = members.at(float(starts[0]))[rows], []
    for start, cut in zip(starts[1:], times[np.searchsorted(times, starts[1:]) - 1], strict=True):
        codes = members.at(float(start))[rows]
        moved = (codes != current) & (sets.time >= start)
        ended = np.flatnonzero(moved & (entry < cut))
        spells.append(
            (
                ended,
                entry[ended],
                np.full(len(ended), cut),
                np.zeros(len(ended), bool),
                current[ended],
            )
        )
        entry[ended], current[moved] = cut, codes[moved]
    spells.append((np.arange(len(rows)), entry, sets.time, sets.event, current))
    row, entry, time, event, codes = map(np.concatenate, zip(*spells, strict=True))
    subject = None if fit.sample.subject is None else fit.sample.subject[row]
    return rows[row], structured(event=event, time=time, entry=entry, subject=subject), codes
