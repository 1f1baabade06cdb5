"""The data of a fit: checked, encoded, sorted and standardised."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.config import require_memory
from .._base.typing import Array
from .._numerics.linalg import blocks
from .._risk_sets.intervals import IntervalSets
from .._risk_sets.sets import RiskSets
from .._risk_sets.subjects import Subjects
from ..exceptions import InputError
from .arguments import (
    check_length,
    read_groups,
    read_positive_weights,
    warn_if_misaligned,
)
from .columns import without_gaps
from .data_warnings import warn_of_outcome_in_columns, warn_of_overlapping_rows
from .encoding import Encoding, indicators
from .table import InputTable
from .targets.intervals import intervals_of, read_any_target
from .targets.single import Target, read_target, require_events
from .targets.subjects import require_nested


@dataclass(frozen=True)
class Scaling:
    """The weighted mean and standard deviation of each encoded column; 1 for a constant's."""

    center: Array
    scale: Array

    @classmethod
    def standardize(cls, columns: Array, weight: Array) -> "Scaling":
        """Learn the scaling and apply it in place. A constant column becomes exactly 0."""
        n, p = columns.shape
        center, scale, share = np.empty(p), np.empty(p), weight / weight.sum()
        for part in blocks(p, n):
            block = columns.T[part]
            low, high = block.min(axis=1), block.max(axis=1)
            constant = high - low <= 1e-15 * np.maximum(high, -low)
            center[part] = np.where(constant, low, np.einsum("jn,n->j", block, share))
            block -= center[part, None]
            block[constant] = 0.0
            variance = np.einsum("jn,jn,n->j", block, block, share)
            if not (constant | ((variance > 1e-280) & (variance < 1e280))).all():
                raise InputError("A column of X is on a scale beyond 1e140 or 1e-140. Rescale it.")
            scale[part] = np.where(constant, 1.0, np.sqrt(variance))
            block *= 1 / scale[part, None]
        return cls(center, scale)

    def apply(self, columns: Array) -> Array:
        columns -= self.center
        columns *= 1 / self.scale
        return columns


@dataclass(frozen=True)
class Design:
    """Encoded columns: ``standard`` is standardised, and `raw` gives the caller's units.

    In both, a missing value is the mean of the fit; `given` and `missing` tell where one is.
    """

    standard: Array
    _raw: Array
    _order: Array | slice
    _gaps: Array | None = None
    _sorted: dict[int, Array] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def unsorted(cls, raw: Array, scaling: Scaling) -> "Design":
        if (gaps := _gaps_in(raw)) is not None:
            raw = np.where(gaps, scaling.center, raw)
        return cls(scaling.apply(np.array(raw, order="F")), raw, slice(None), gaps)

    def missing(self, column: int) -> Array | None:
        """The rows without a value in one column, by mask; None if there are none."""
        if self._gaps is None or not self._gaps[:, column].any():
            return None
        return self._gaps[:, column][self._order]

    def given(self, column: int | None = None) -> Array:
        """As `raw`, with NaN for what is missing."""
        if self._gaps is None:
            return self.raw(column)
        gaps = self._gaps if column is None else self._gaps[:, column]
        return np.where(gaps[self._order], np.nan, self.raw(column))

    def raw(self, column: int | None = None) -> Array:
        """One column, or all, in the row order of ``standard``. Never write to it."""
        if column is None:
            return self._raw[self._order]
        if column not in self._sorted:  # terms read a column many times, and sorting it is slow
            self._sorted[column] = self._raw[:, column][self._order]
        return self._sorted[column]

    def select(self, columns: Array) -> Array:
        """Some standardised columns, by mask; all of them come without a copy."""
        return self.standard if columns.all() else self.standard.T[columns].T


@dataclass(frozen=True)
class Sample:
    """The rows of positive weight, in the order of their risk sets.

    ``rows`` gives each one's position in the caller's data, which had ``n_given`` rows. Under
    competing risks the events are those of one ``cause`` among the ``causes``. With
    ``intervals``, the risk sets put each event at its upper end, and serve only for a start.
    ``frailty_group`` has the rows' groups under a frailty, and in a fit ``frailty`` is that term.

    ``subject`` has the codes that ``y`` gave, if any. ``cluster`` has the units of a robust
    covariance, unless those are the rows: the caller's clusters or, if ``cluster_is_subject``,
    the subjects. It does not say whether the covariance is robust.
    """

    encoding: Encoding
    scaling: Scaling
    design: Design
    risk_sets: RiskSets
    cluster: Array | None
    rows: Array
    n_given: int
    cause: Any = None
    causes: list[Any] = field(default_factory=list)
    intervals: IntervalSets | None = None
    frailty_group: Array | None = None
    frailty: Any = None
    subject: Array | None = None
    cluster_is_subject: bool = False

    @cached_property
    def who(self) -> Subjects:
        """Which rows are one subject: as ``y`` says, or else as far as the data show."""
        return Subjects.of(self.risk_sets, self.design.standard, self.subject, self._groups)

    @property
    def subjects(self) -> Array:
        """Each row's subject, numbered from 0."""
        return self.who.labels

    @property
    def subject_weight(self) -> Array:
        """The rows' weights, shared out so that each subject counts once."""
        return self.who.weight

    @property
    def units(self) -> Array:
        """What a robust covariance takes as independent: clusters, subjects or else rows."""
        return np.arange(len(self.rows)) if self.cluster is None else self.cluster

    @property
    def weight_inflation(self) -> float:
        """How many times too sure a likelihood is, if the weights are sampling weights."""
        if self.risk_sets.counts:
            return 1.0
        return float(np.average(self.risk_sets.weight, weights=self.subject_weight))

    def centred_on_subjects(self) -> "Sample":
        """Standardise anew, in place, for a model to which the columns' means matter."""
        if self.risk_sets.entry is None:
            return self
        first, second = self.scaling, Scaling.standardize(self.design.standard, self.subject_weight)
        center, scale = first.center + first.scale * second.center, first.scale * second.scale
        return replace(self, scaling=Scaling(center, scale))

    def with_indicators(self, positions: list[int]) -> "Sample":
        """With encoded columns for these columns of the strata: see `Encoding.with_indicators`."""
        if not (positions := sorted(set(positions) - set(self.encoding.source))):
            return self
        encoding, sets = self.encoding.with_indicators(positions), self.risk_sets
        n, p = len(sets), len(encoding.names)
        require_memory(3 * n * p, f"An interaction with {p:,} columns", "Use fewer strata")
        source, raw = np.array(encoding.source), np.empty((n, p), order="F")
        raw[:, ~np.isin(source, positions)] = self.design.raw()
        for j in positions:
            codes = encoding.stratum_keys[sets.stratum, encoding.strata.index(j)]
            raw[:, source == j] = indicators(codes, len(encoding.categories[j] or []))
        gaps = None
        if (earlier_gaps := _gaps_in(self.design.given())) is not None:
            gaps = np.zeros((n, p), dtype=bool)
            gaps[:, ~np.isin(source, positions)] = earlier_gaps
        standard = raw.copy(order="F")
        scaling = Scaling.standardize(standard, sets.weight)
        design = Design(standard, raw, slice(None), gaps)
        return replace(self, encoding=encoding, scaling=scaling, design=design)

    @property
    def _groups(self) -> Array | None:
        if self.cluster is None or self.cluster_is_subject:
            return self.frailty_group
        return self.cluster

    def fingerprint(self) -> Array:
        """A few sums that tell this data from any other, whatever the order of the rows."""
        sets, standard = self.risk_sets, self.design.standard
        mark = sets.stop * 0.6180339887 + sets.event * 0.4142135624
        if sets.staggered:
            mark += sets.start * 0.7320508076
        if sets.censoring is not None:
            mark += sets.censoring.competing * 0.2360679775
        if self.intervals is not None:
            mark += self.intervals.low * 0.2360679775
        mark -= np.floor(mark) + 0.4
        mark *= sets.weight * (len(sets) / sets.weight.sum())
        blend = np.abs(standard @ np.sqrt(np.arange(2.0, standard.shape[1] + 2)))
        latest = sets.unique_times[-1] or 1.0
        totals = [
            len(sets),
            np.log(sets.weight.sum()),
            np.log(latest),
            mark.sum(),
            (mark * blend).sum(),
            (mark * sets.time).sum() / latest,
            0.0 if sets.entry is None else (mark * sets.entry).sum() / latest,
            0.0 if self._groups is None else np.abs(np.bincount(self._groups, mark + blend)).std(),
        ]
        return np.concatenate([totals, mark @ standard])


def read_sample(
    table: InputTable,
    y: Any,
    sample_weight: Any,
    cluster: Any,
    *,
    ties: str,
    strata: Any = None,
    frailty: Any = None,
    fitted: tuple[Encoding, Scaling] | None = None,
    intervals: bool = False,
) -> Sample:
    """Prepare data for a fit or, given the ``fitted`` encoding and scaling, as that fit did.

    An interval-censored target is refused unless ``intervals``.
    """
    verbatim = fitted is not None and fitted[0].verbatim
    target, weight, kept = read_outcomes(
        table, y, sample_weight, cluster, verbatim=verbatim, intervals=intervals
    )
    require_events(target)
    shared = None if frailty is None else frailty.column
    encoding = fitted[0] if fitted else Encoding.learn(table, strata, kept, shared)
    n, p = len(target), len(encoding.names)
    require_memory(n * (3 * p + 20), f"A fit to {n:,} rows and {p:,} columns", "Use less data")
    risk_sets = target.risk_sets(weight, encoding.stratum(table, kept), ties)
    order = risk_sets.order
    raw = encoding.matrix(table, kept)
    gaps = _gaps_in(raw) if encoding.gaps else None
    if gaps is not None:
        means = fitted[1].center if fitted else _known_means(raw, gaps, weight)
        raw = np.where(gaps, means, raw)
    standard = _sorted_columns(raw, order)
    if fitted:
        scaling = fitted[1]
        scaling.apply(standard)
    else:
        scaling = Scaling.standardize(standard, risk_sets.weight)
        warn_of_outcome_in_columns(table, kept, encoding.labelling, target)
    rows = order if isinstance(kept, slice) else kept[order]
    subject = None if target.subject is None else without_gaps(target.subject[order])
    by_subject = cluster is None and subject is not None and subject.max() + 1 < n
    if cluster is not None:
        codes = read_groups(cluster, "cluster", table.shape[0], verbatim=verbatim)[0][rows]
        cluster = without_gaps(codes)
        if not cluster.any():
            raise InputError("cluster has only one label. A cluster covariance needs many.")
        require_nested(y, subject, cluster, rows, "cluster")
        if not fitted and subject is None:
            warn_of_overlapping_rows(risk_sets, cluster, rows)
    return Sample(
        encoding,
        scaling,
        Design(standard, raw, order, gaps),
        risk_sets,
        subject if by_subject else cluster,
        rows,
        table.shape[0],
        intervals=intervals_of(target, order, risk_sets),
        frailty_group=encoding.frailty_group(table, rows),
        frailty=frailty,
        subject=subject,
        cluster_is_subject=bool(by_subject),
    )


def read_outcomes(
    table: InputTable,
    y: Any,
    sample_weight: Any,
    cluster: Any = None,
    *,
    verbatim: bool = False,
    intervals: bool = False,
) -> tuple[Target, Array | None, Array | slice]:
    """The target and the weights of the rows with a positive weight, and those rows."""
    target = (read_any_target if intervals else read_target)(y, verbatim=verbatim)
    warn_if_misaligned(X=table, y=y, sample_weight=sample_weight, cluster=cluster)
    check_length("X", table.shape[0], len(target))
    weight, kept = read_positive_weights(sample_weight, len(target))
    return target[kept], weight, kept


def _gaps_in(raw: Array) -> Array | None:
    return np.isnan(raw) if np.isnan(raw.min(initial=0.0)) else None


def _known_means(raw: Array, gaps: Array, weight: Array | None) -> Array:
    """Of each column's known values; 0 if it has none. A constant column stays exactly so."""
    weight = np.ones(len(raw)) if weight is None else weight
    low = np.nan_to_num(np.fmin.reduce(raw, axis=0))
    return low + weight @ np.where(gaps, 0.0, raw - low) / np.maximum(weight @ ~gaps, 1e-300)


def _sorted_columns(raw: Array, order: Array) -> Array:
    """``raw[order]`` with each column contiguous, read in the way that suits ``raw``'s layout."""
    if raw.flags.f_contiguous:
        return raw.T.take(order, axis=1).T
    result, whole = np.empty(raw.shape, order="F"), raw.flags.c_contiguous
    # Of a view, indexing is quick only if each row is one item.
    items = raw.view(f"V{raw[0].nbytes}") if raw.strides[1] == raw.itemsize else raw
    for rows in blocks(len(raw), raw.shape[1], 2**14):
        chosen = order[rows]
        result[rows] = raw.take(chosen, axis=0) if whole else items[chosen].view(raw.dtype)
    return result
