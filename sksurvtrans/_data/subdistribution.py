"""The data of a fit to one cause among several."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.typing import Array
from .._core.times import last_tied
from ..exceptions import InputError
from .alignment import warn_if_misaligned
from .cause import Outcomes, require_causes
from .competing import CompetingTarget, locate_cause, read_competing_target
from .encoding import Encoding
from .sample import Sample, Scaling, read_sample
from .table import InputTable, count_rows
from .target import check_length, read_weights, require_events, structured


def read_causes(y: Any, sample_weight: Any) -> tuple[CompetingTarget, Array | None, list[Any]]:
    """The target and the weights of all rows, and the causes of those with a positive weight."""
    if y is None:
        raise InputError(
            "This requires y to be passed, but the target y is None. Build it with "
            "sksurvtrans.make_competing_target(time=..., cause=...)."
        )
    target = read_competing_target(y)
    weight = read_weights(sample_weight, len(target))
    counted = target if weight is None else target[np.flatnonzero(weight)]
    require_events(counted.any_cause)
    return target, weight, counted.causes


def single_cause(target: CompetingTarget, cause: Any) -> Array:
    """The ``y`` for the hazard of one cause."""
    own = target.only(locate_cause(cause, target.causes))
    return structured(event=own.event, time=own.time, entry=own.entry)


def read_scored(
    X: Any, y: Any, sample_weight: Any, cause: Any, known: Any
) -> tuple[Outcomes, Array | None, Array | slice]:
    """As `read_outcomes`, for a fit's cause, which need not occur in these rows."""
    require_causes(y, known)
    target = read_competing_target(y)
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
    check_length("X", count_rows(X), len(target))
    if (weight := read_weights(sample_weight, len(target))) is None:
        return Outcomes.of(target, cause), None, slice(None)
    kept = np.flatnonzero(weight)
    return Outcomes.of(target[kept], cause), weight[kept], kept


def read_subdistribution_sample(
    table: InputTable,
    y: Any,
    sample_weight: Any,
    cluster: Any,
    options: dict[str, Any],
    fitted: tuple[Encoding, Scaling] | None = None,
) -> Sample:
    """As `read_sample`, under the ``options`` of a FineGray. Rows of other causes linger."""
    target, weight, causes = read_causes(y, sample_weight)
    warn_if_misaligned(X=table, y=y)
    cause, outcomes = causes[locate_cause(options["cause"], causes)], target.any_cause
    if outcomes.entry is not None:
        rows = slice(None) if weight is None else weight > 0
        if late := np.count_nonzero(last_tied(outcomes.entry[rows]) >= outcomes.time[rows].min()):
            raise InputError(
                f"FineGray does not take delayed entry or start/stop rows, and {late} row(s) of y "
                "have an entry after the first has left. CauseSpecific takes both."
            )
        target = replace(target, any_cause=replace(outcomes, entry=None))
    sample = read_sample(
        table,
        single_cause(target, cause),
        sample_weight,
        cluster,
        ties=options["ties"],
        strata=options["strata"],
        fitted=fitted,
    )
    sets = sample.risk_sets
    counts = cluster is None and not options["robust"]
    sets = sets.with_competing(outcomes.event[sample.rows] & ~sets.event, counts=counts)
    return replace(sample, risk_sets=sets, cause=cause, causes=causes)
