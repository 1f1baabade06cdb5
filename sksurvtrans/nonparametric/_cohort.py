"""Outcomes in groups, as every function here reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_flag, listing
from .._base.typing import Array
from .._data.arguments import read_groups, read_positive_weights, warn_if_misaligned
from .._data.columns import frame_columns
from .._data.targets.single import Target, require_events
from .._data.targets.subjects import require_nested
from .._numerics.sorting import stable_order
from .._risk_sets.sets import RiskSets
from .._risk_sets.subjects import Subjects
from ..exceptions import InputError
from ._errors import Units


class Group(NamedTuple):
    """One group's risk sets, with the position in its `Cohort` of each of their ``rows``.

    ``robust`` says that the weights are sampling weights. ``subject`` has the rows' codes, if ``y``
    names subjects. With ``units`` the errors are the jackknife's, and otherwise the delta method's.
    """

    label: Any
    sets: RiskSets
    rows: Array
    robust: bool
    subject: Array | None
    units: Units | None

    def subjects(self) -> Subjects | None:
        """Those that ``y`` names; none are guessed."""
        if self.subject is None:
            return None
        return Subjects.of(self.sets, np.zeros((len(self.sets), 0)), self.subject)

    def size(self) -> float:
        """Its weight, in which a subject that ``y`` names counts once."""
        return (self.subjects() or self.sets).weight.sum()


@dataclass(frozen=True)
class Cohort:
    """The rows of positive weight, which are ``kept`` among those given.

    ``group`` holds positions in ``labels``. Without groups it is None, as is ``name``. ``robust``
    says that the weights are sampling weights, and ``cluster`` has the codes of any clusters.
    """

    target: Target
    weight: Array | None
    group: Array | None
    labels: list[Any]
    name: str | None
    stratum: Array | None
    kept: Array | slice
    robust: bool
    cluster: Array | None = None

    @classmethod
    def read(
        cls,
        target: Target,
        y: Any,
        group: Any,
        sample_weight: Any,
        robust: Any,
        strata: Any = None,
        *,
        cluster: Any = None,
        needs_events: bool = True,
    ) -> "Cohort":
        """``target`` has been read from ``y``."""
        n = len(target)
        weight, kept = read_positive_weights(sample_weight, n)
        target = target[kept]
        if needs_events or len(target) < 2:
            require_events(target)
        codes, labels, name = None, ["all"], None
        if group is not None:
            codes, labels, name = _read_labels(group, "group", n, kept)
            if len(labels) > max(20, len(target) / 2):
                raise InputError(
                    f"group has {len(labels)} different values in {len(target)} rows, such as "
                    f"{listing(labels, 3)}, so it looks like a measurement or an identifier. Cut "
                    "it into bands, for example with pandas.cut, or fit a model."
                )
        stratum = None if strata is None else _read_labels(strata, "strata", n, kept)[0]
        warn_if_misaligned(
            y=y, group=group, sample_weight=sample_weight, strata=strata, cluster=cluster
        )
        if robust is None:
            robust = cluster is not None or (
                weight is not None and (np.abs(weight - np.rint(weight)) > 1e-9 * weight).any()
            )
        robust = check_flag("robust", robust)
        if cluster is not None:
            if not robust:
                raise InputError("cluster= gives a robust variance. Leave out robust=False.")
            cluster = read_groups(cluster, "cluster", n)[0][kept]
            require_nested(y, target.subject, cluster, np.arange(n)[kept], "cluster")
            _require_several_clusters(cluster, codes, labels)
        return cls(target, weight, codes, labels, name, stratum, kept, robust, cluster)

    def weighing_subjects(self, robust: bool | None) -> "Cohort":
        """For errors by subject. ``robust`` is the caller's option.

        A weight can only be a number of subjects if it is the same in all of a subject's rows.
        """
        subject, weight = self.target.subject, self.weight
        if self.robust or subject is None or weight is None:
            return self
        one_weight = np.empty(subject.max() + 1)
        one_weight[subject] = weight
        if (one_weight[subject] == weight).all():
            return self
        if robust is not None:
            raise InputError(
                "robust=False takes a weight as a number of subjects, but the rows of some "
                "subject have different weights. Give them one weight, or pass robust=True."
            )
        return replace(self, robust=True)

    def pair(self, first: int, second: int) -> "Cohort":
        """The rows of two groups. Its ``kept`` counts among the rows here."""
        assert self.group is not None
        rows = np.flatnonzero((self.group == first) | (self.group == second))
        return replace(
            self,
            target=self.target[rows],
            weight=_take(self.weight, rows),
            group=(self.group[rows] == second).astype(np.intp),
            labels=[self.labels[first], self.labels[second]],
            stratum=_take(self.stratum, rows),
            kept=rows,
            cluster=_take(self.cluster, rows),
        )

    @property
    def unit_codes(self) -> Array | None:
        """Each row's cluster, or else its subject if ``y`` names them."""
        return self.target.subject if self.cluster is None else self.cluster

    def sizes(self) -> Array:
        """Each `Group.size`."""
        if self.target.subject is None and self.group is not None:
            return np.bincount(self.group, self.weight)
        return np.array([group.size() for group in self.by_group()])

    def by_group(self, *, by_subject: bool = False) -> Iterator[Group]:
        """If the weights are counts there are no units, unless errors ``by_subject`` are wanted."""
        parts: list[Any] = [slice(None)]
        if self.group is not None:
            parts = np.split(stable_order(self.group), np.cumsum(np.bincount(self.group))[:-1])
        for label, part in zip(self.labels, parts, strict=True):
            sets = self.target[part].risk_sets(_take(self.weight, part))
            rows, units = sets.order if self.group is None else part[sets.order], None
            if self.robust or by_subject:
                weight = sets.weight if self.robust else np.sqrt(sets.weight)
                units = Units(_take(self.unit_codes, rows), weight)
            yield Group(label, sets, rows, self.robust, _take(self.target.subject, rows), units)


def _take(values: Array | None, rows: Array | slice) -> Array | None:
    return None if values is None else values[rows]


def _require_several_clusters(cluster: Array, group: Array | None, labels: list[Any]) -> None:
    size = cluster.max() + 1
    counts = np.bincount(np.unique(cluster if group is None else group * size + cluster) // size)
    if len(alone := np.flatnonzero(counts == 1)):
        where = "" if group is None else f" in the group(s) {listing(labels[k] for k in alone)}"
        raise InputError(f"cluster has only one label{where}. A cluster variance needs many.")


def _read_labels(
    given: Any, option: str, n: int, kept: Array | slice
) -> tuple[Array, list[Any], str]:
    """Codes, the labels that occur, and a name. A frame gives each mix of its columns a label."""
    columns = frame_columns(given) or [(getattr(given, "name", None) or option, given)]
    codes, mixes = np.zeros(n, dtype=np.intp)[kept], [()]
    for _, values in columns:
        column, labels = read_groups(values, option, n)
        keys = codes * len(labels) + column[kept]
        if len(columns) == 1:
            seen = np.bincount(keys) > 0
            found, codes = np.flatnonzero(seen), (np.cumsum(seen) - 1)[keys]
        else:
            found, codes = np.unique(keys, return_inverse=True)
        mixes = [(*mixes[key // len(labels)], labels[key % len(labels)]) for key in found.tolist()]
    labels = [mix[0] if len(mix) == 1 else ", ".join(map(str, mix)) for mix in mixes]
    return codes, labels, ", ".join(str(name) for name, _ in columns)
