"""The data of a fit to one cause among several."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.typing import Array
from .._risk_sets.times import last_tied
from ..exceptions import InputError
from .arguments import check_length, read_positive_weights, read_weights, warn_if_misaligned
from .dependent_censoring import warn_of_dependent_censoring
from .encoding import Encoding, distinct_rows
from .sample import Sample, Scaling, read_sample
from .table import InputTable, count_rows, locate
from .targets.cause import Outcomes, check_causes, require_causes
from .targets.competing import CompetingTarget, locate_cause, read_competing_target
from .targets.single import require_events
from .text import unified

_FEWEST_ROWS_A_CURVE = 5  # on average; this only catches a continuous column or an identifier


def read_causes(y: Any, sample_weight: Any) -> tuple[CompetingTarget, Array | None, list[Any]]:
    """The target and the weights of all rows, and the causes of those with a positive weight."""
    target = read_competing_target(y)
    weight = read_weights(sample_weight, len(target))
    counted = target if weight is None else target[np.flatnonzero(weight)]
    require_events(counted.any_cause)
    return target, weight, counted.causes


def single_cause(target: CompetingTarget, cause: Any) -> Array:
    """The ``y`` for the hazard of one cause."""
    return target.only(locate_cause(cause, target.causes)).to_array()


def read_scored(
    X: Any, y: Any, sample_weight: Any, cause: Any, known: Any, *, named: bool = False
) -> tuple[Outcomes, Array | None, Array | slice]:
    """As `read_outcomes`, for a fit's cause, which need not occur in these rows.

    ``named`` says whether the user chose that cause, or it was the default.
    """
    require_causes(y, known)
    target = read_competing_target(y)
    check_causes(target, cause, known, named=named)
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
    check_length("X", count_rows(X), len(target))
    weight, kept = read_positive_weights(sample_weight, len(target))
    return Outcomes.of(target[kept], cause), weight, kept


def read_subdistribution_sample(
    table: InputTable,
    y: Any,
    sample_weight: Any,
    cluster: Any,
    options: dict[str, Any],
    fitted: tuple[Encoding, Scaling] | None = None,
) -> Sample:
    """As `read_sample`, under the ``options`` of a FineGray, with its risk sets."""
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
    ended = outcomes.event[sample.rows]
    group = _censoring_groups(table, options.get("censoring_strata"), sample.rows)
    sets = sets.with_competing(ended & ~sets.event, group, counts=counts)
    if fitted is None and sets.fine_gray is not None:
        curve = sets.stratum if group is None else sets.stratum * (group.max() + 1) + group
        warn_of_dependent_censoring(
            table,
            sample.rows,
            sets,
            ~ended,
            ended,
            until=sets.event_times.max(),
            advice="Name such a column in censoring_strata, if it has few values or after adding "
            "a grouped copy of it to X, or fit CauseSpecific, which needs no such weights.",
            stratum=curve if curve.any() else None,
            cluster=sample.cluster,
        )
    return replace(sample, risk_sets=sets, cause=cause, causes=causes)


def _censoring_groups(table: InputTable, selection: Any, rows: Array) -> Array | None:
    """Number the rows' combinations of the selected columns, from 0 and without gaps."""
    if selection is None or not (positions := locate(selection, table.names, "censoring_strata")):
        return None
    columns = [unified(table.columns[j][rows]) for j in positions]
    for column in columns:
        column.require_labels("is in censoring_strata")
    group = distinct_rows(np.column_stack([column.factorize()[0] for column in columns]))[1]
    if (count := group.max() + 1) > 1 and count * _FEWEST_ROWS_A_CURVE > len(rows):
        raise InputError(
            f"censoring_strata={selection!r} makes {count:,} groups of {len(rows):,} rows, which "
            "are too few for a censoring curve each. Name a column with few values, such as the "
            "arm or the period of enrolment."
        )
    return group
