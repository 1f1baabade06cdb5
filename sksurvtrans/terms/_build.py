"""From the terms that a user lists to the blocks of a fit."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby, product
from typing import Any

from .._base.checks import listing
from .._data.encoding import Encoding
from .._data.sample import Sample
from .._data.table import locate
from ..exceptions import InputError, InputTypeError
from ._base import Block, LinearTerms, Term, Training

Refusal = Callable[[Block], str | None]
"""Says why a model cannot fit a block, if it cannot."""

_IN_BASELINE = object()  # stands for the main effect of a column of the strata


def read_terms(terms: Any) -> list[Term]:
    listed = [] if terms is None else [terms] if isinstance(terms, Term) else terms
    if not isinstance(listed, list | tuple) or not all(isinstance(t, Term) for t in listed):
        raise InputTypeError(
            "terms must be a list of the terms in sksurvtrans.terms, such as "
            f"[Spline('age'), Varying('grade')]; got {terms!r}."
        )
    return list(listed)


def with_interacting_strata(sample: Sample, terms: list[Term]) -> Sample:
    """The sample, with indicators for each column of the strata that an interaction names."""
    encoding = sample.encoding
    named = [column for term in terms if term.role == "interaction" for column in term.columns]
    positions = []
    for column in named if encoding.strata else ():
        with suppress(InputError):  # a column that X lacks is reported with its term
            positions += locate([column], encoding.input_names, "It")
    return sample.with_indicators([j for j in positions if j in encoding.strata])


def build_blocks(
    terms: list[Term],
    sample: Sample,
    *,
    ridge: bool = False,
    refusal: Refusal | None = None,
    inflation: float = 1.0,
) -> list[Block]:
    """Each encoded column's linear term, or what replaces it; and then the other blocks."""
    data = Training(sample, [], ridge, inflation)
    taken: dict[tuple[Any, ...], tuple[int, Term]] = {}
    # Each term comes with the listed one that asks for it: itself, or an interaction.
    wanted = [(term, term) for term in terms]
    wanted += [(main, term) for term in terms for main in term._main_effects()]
    for number, (term, listed) in enumerate(sorted(wanted, key=lambda pair: pair[0].stage)):
        try:
            located = product(*(data.locate(column)[1] for column in term.columns))
            keys = [(term.role, frozenset(columns)) for columns in located]
            if term is not listed and taken.keys() & keys:
                continue
            for key in keys:
                if key in taken and taken[key][0] != number:
                    raise InputError(
                        f"That would give a column the same kind of term twice, as "
                        f"{taken[key][1]!r} is there too. Keep one."
                    )
                taken[key] = number, term
            blocks = term.build(data)
            for block in blocks:
                if refusal and (reason := refusal(block)):
                    raise InputError(reason)
        except InputError as error:
            raise type(error)(f"The term {listed!r} cannot be fitted. {error}") from error
        data.built.extend(blocks)
    blocks = with_linear_terms(data.built, sample.encoding)
    if terms:
        check_names(blocks)
    return blocks


def check_names(blocks: list[Block]) -> None:
    counts = Counter(name for block in blocks for name in block.names)
    if clashes := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"Two coefficients would be called {listing(clashes)}. Rename one.")


def with_linear_terms(built: list[Block], encoding: Encoding) -> list[Block]:
    """Add a linear term for each encoded column that no block replaces, except the strata's."""
    replacing: dict[int, Any] = {j: b for b in built if b.replaces for j in b.inputs}
    replacing |= dict.fromkeys(encoding.stratum_indicators, _IN_BASELINE)
    blocks: list[Block] = []
    for block, run in groupby(range(len(encoding.names)), replacing.get):
        if block is _IN_BASELINE:
            continue
        inputs = list(run)
        blocks.append(
            block
            or LinearTerms(
                label="",
                inputs=inputs,
                names=encoding.names[inputs[0] : inputs[-1] + 1],
                terms=[encoding.input_names[encoding.source[j]] for j in inputs],
            )
        )
    return blocks + [block for block in built if not block.replaces]
