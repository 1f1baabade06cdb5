"""The ridge whose penalty the fit chooses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from .._base.stored import stored
from .._data.sample import Sample
from ._base import RIDGE, Block, LinearTerms, exchangeable_mixing
from ._sum import TermSum


def with_chosen_ridge(
    terms: TermSum, sample: Sample, blocks: Callable[[Block], bool] = bool
) -> TermSum:
    """One variance, for the fit to choose, on the standardised columns of the ``blocks`` that
    have no prior.

    A column's categories are exchangeable under it, and products are of centred columns, so the
    fit depends on no reference category and no origin.
    """

    def takes(block: Block) -> bool:
        return block.penalty_weights is None and not block.fixed and blocks(block)

    interacting = {j for block in terms.blocks if block.written() for j in block.inputs}
    recoded: list[Block] = []
    for block in terms.blocks:
        parts = _split(block, sample, interacting) if isinstance(block, LinearTerms) else [block]
        recoded += [part.exchangeable(sample) for part in parts] if blocks(block) else [block]
    plain = TermSum.of(recoded, sample)
    ridged = [
        replace(block, penalty_weights=plain.factor[span] ** -2.0, pool=RIDGE)
        if takes(block)
        else block
        for block, span in zip(recoded, plain.spans, strict=True)
    ]
    return replace(plain, blocks=ridged, periods=terms.periods)


@stored("MainEffect")
@dataclass(frozen=True, kw_only=True, eq=False)
class MainEffect(Block):
    """The linear terms of one column of ``X``, whose reported coefficients are not simply the
    working ones rescaled."""

    listed = True

    @property
    def lines(self) -> list[int]:
        return self.inputs

    def exchangeable(self, sample: Sample) -> Block:
        return replace(self, mixing=exchangeable_mixing(sample, self.inputs))


def _split(lines: LinearTerms, sample: Sample, interacting: set[int]) -> Iterator[Block]:
    """Set apart each column that has three or more categories, or is in an interaction."""
    source = np.array(sample.encoding.source)
    apart = np.bincount(source[lines.inputs])[source[lines.inputs]] > 1
    apart |= np.isin(lines.inputs, list(interacting))
    for name, run in groupby(range(len(apart)), lambda k: lines.terms[k] if apart[k] else None):
        places = list(run)
        span = slice(places[0], places[-1] + 1)
        inputs, names = lines.inputs[span], lines.names[span]
        if name is None:
            yield replace(lines, inputs=inputs, names=names, terms=lines.terms[span])
        else:
            yield MainEffect(label=name, inputs=inputs, names=names, replaces=lines.replaces)
