"""The hypotheses that a fit's terms suggest, and which of them have a valid test."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.typing import Array
from .._likelihoods.estimate import INFINITE, REDUNDANT
from .._record.caption import is_ridged
from .._record.record import Record
from .._record.summary import TermTest, term_test
from ..terms._base import Block


class Null(NamedTuple):
    """The hypothesis that the ``chosen`` coefficients, or their ``contrasts``, are 0.

    The model under it lacks the ``blocks``, and the linear terms of the encoded ``columns``.
    """

    name: str
    chosen: Array
    blocks: list[Block]
    columns: list[int]
    contrasts: Array | None = None


def hypotheses(record: Record) -> Iterator[Null]:
    """That a variable has no effect at all; then that an interaction or a time-varying effect is
    absent; and last the global one."""
    terms, encoding = record.terms, record.encoding
    built = [block for block in terms.blocks if not block.lines and not block.fixed]
    offsets = {j for block in terms.blocks if block.fixed for j in block.inputs}
    inputs = [set(terms.inputs_of(j)) for j in range(len(terms.names))]

    def without(name: str, columns: set[int]) -> Null:
        involved = np.array([bool(used & columns) for used in inputs], dtype=bool)
        blocks = [block for block in built if columns.intersection(block.inputs)]
        return Null(
            name, np.flatnonzero(involved & ~terms.fixed), blocks, sorted(columns - offsets)
        )

    for source in dict.fromkeys(j for j in encoding.source if j not in encoding.strata):
        columns = set(np.flatnonzero(np.equal(encoding.source, source)).tolist())
        null = without(encoding.input_names[source], columns)
        if len(null.chosen):
            yield null
    column_names = {*encoding.input_names, *encoding.names}
    for name in dict.fromkeys(block.test[0] for block in built):
        if name not in column_names:
            blocks = [block for block in built if block.test[0] == name]
            chosen = np.flatnonzero([terms.blocks[k] in blocks for k in terms.owner])
            yield Null(name, chosen, blocks, [], blocks[0].test[1] if len(blocks) == 1 else None)
    yield without("global", set(range(len(encoding.names))))


def why_untestable(record: Record, chosen: Array) -> str:
    """Why no statistic for these coefficients is chi-squared; empty if one is.

    Mostly, some other parameter has no meaning without them (Davies, 1977).
    """
    terms = record.terms
    count = terms.active[chosen].sum()
    if not count:
        return REDUNDANT
    if np.isin(terms.transformed[terms.free], chosen).any():
        return "estimated exponent: use effect_test"
    if count == terms.active.sum() and record.shape_profile is not None:
        return "r has no meaning without a column"
    if count == terms.active.sum() and record.link.n_knots:
        return "the link has no meaning without a column"
    return ""


def wald_test(
    record: Record, chosen: Array, contrasts: Array | None = None
) -> tuple[TermTest, str]:
    """The result of `term_test`, and the reason why it is not valid, if there is one."""
    terms, test = record.terms, term_test(record, chosen, contrasts)
    count = terms.active[chosen].sum()
    if reason := why_untestable(record, chosen):
        return test, reason
    if count == terms.active.sum() > 1 and is_ridged(record):
        return test, "a ridge shrinks the coefficients"
    if any(terms.names[j] in record.reported.infinite for j in chosen):
        return test, INFINITE
    plain = contrasts is None and not terms.precision[chosen].any()
    if record.estimate.robust and plain and test.df < count:
        return test, "too few clusters"
    return test, ""
