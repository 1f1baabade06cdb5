"""A fit by variable and not by coefficient: a test of each, and what the data show of its shape."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from .._base.typing import Array
from .._fit.auto.blocks import Gap
from .._likelihoods.estimate import wald_columns
from .._numerics.limit_distributions import holm_adjusted
from .._record.record import Record
from ..terms._interaction import CurveProducts
from ..terms._power import Powers
from .hypotheses import wald_test


@dataclass
class Variable:
    """A column of ``X`` at the position ``source``, with every coefficient that involves it.

    ``is_curved`` and ``partners`` say what the model allows: a non-linear shape, and interactions
    with other variables. ``non_linear``, ``time_varying`` and ``interacting`` say what the data
    show. ``pvalue`` tests that the variable has no effect at all, and is NaN if no test is valid.
    """

    source: int
    coefficients: list[int] = field(default_factory=list)
    is_curved: bool = False
    has_missing: bool = False
    has_free_exponent: bool = False
    partners: list[int] = field(default_factory=list)
    pvalue: float = np.nan
    non_linear: bool = False
    time_varying: bool = False
    interacting: list[int] = field(default_factory=list)


def variables_of(record: Record) -> list[Variable]:
    """In the order of ``X``, and not yet tested. A column of the strata has no effect to give."""
    terms = record.terms
    found = {source: Variable(source) for source in record.encoding.source}
    variables = [found[source] for source in found if source not in record.encoding.strata]
    if not record.link.by_term:
        return variables
    for j in range(len(terms.names)):
        block, sources = terms.blocks[terms.owner[j]], sources_of(record, j)
        for source in sources:
            variable = found[source]
            variable.coefficients.append(j)
            variable.has_missing |= isinstance(block, Gap)
            variable.is_curved |= isinstance(block, Powers)
            variable.partners += [k for k in sources if k not in (source, *variable.partners)]
        if (curved := _curved_source(record, j)) is not None:
            found[curved].is_curved = True
    for j in terms.transformed[terms.free]:
        found[sources_of(record, j)[0]].has_free_exponent = True
    return variables


def sources_of(record: Record, j: int | np.integer) -> tuple[int, ...]:
    """The variables behind a coefficient."""
    return tuple(dict.fromkeys(record.encoding.source[k] for k in record.terms.inputs_of(j)))


def run_tests(record: Record, variables: list[Variable], significance_level: float) -> None:
    """Fill in the variables' tests.

    A non-linear shape, a change over time or an interaction counts as shown if its p-value is
    significant after Holm's adjustment for the number of tests of that kind.
    """
    if not record.link.by_term:
        return
    terms, by_source = record.terms, {variable.source: variable for variable in variables}
    shapes: dict[int, list[int]] = defaultdict(list)
    changes: dict[int, list[int]] = defaultdict(list)
    products: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for variable in variables:
        variable.pvalue = _test(record, variable.coefficients)
    for j in sorted({j for variable in variables for j in variable.coefficients}):
        sources = sources_of(record, j)
        if (curved := _curved_source(record, j)) is not None:
            shapes[curved].append(j)
        if terms.blocks[terms.owner[j]].timing is not None:
            changes[sources[0]].append(j)
        elif len(sources) > 1:
            products[tuple(sorted(sources))].append(j)

    of_shapes = {source: _test(record, chosen) for source, chosen in shapes.items()}
    for source in _significant(of_shapes | _exponent_tests(record), significance_level):
        if source in by_source:
            by_source[source].non_linear = True
    of_changes = {source: _change_test(record, chosen) for source, chosen in changes.items()}
    for source in _significant(of_changes, significance_level):
        by_source[source].time_varying = True
    # A product that the fit picked from among all pairs has to allow for those.
    picked = any(terms.pooled[chosen].any() for chosen in products.values())
    n_pairs = math.comb(len(set(record.encoding.source)), 2) if picked else 0
    of_products = {pair: _test(record, chosen) for pair, chosen in products.items()}
    for pair in _significant(of_products, significance_level, n_pairs):
        for source in by_source.keys() & pair:
            by_source[source].interacting += [k for k in pair if k != source]


def _curved_source(record: Record, j: int) -> int | None:
    """The variable of whose spline a coefficient is a non-linear part, if it is one."""
    block = record.terms.blocks[record.terms.owner[j]]
    if isinstance(block, CurveProducts):
        return record.encoding.source[block.curves.inputs[0]]
    sources = sources_of(record, j)
    is_spline = not block.listed and block.timing is None and len(sources) == 1
    return sources[0] if is_spline else None


def _test(record: Record, chosen: list[int], contrasts: Array | None = None) -> float:
    """The p-value that ``term_tests(method="wald")`` would give."""
    test, fault = wald_test(record, np.array(chosen, dtype=int), contrasts)
    return np.nan if fault else test.pvalue


def _change_test(record: Record, chosen: list[int]) -> float:
    """Coefficients that stand for whole periods are tested by their differences."""
    blocks = [record.terms.blocks[k] for k in np.unique(record.terms.owner[chosen])]
    is_whole = len(blocks) == 1 and blocks[0].listed and len(blocks[0].names) == len(chosen)
    return _test(record, chosen, blocks[0].test[1] if is_whole else None)


def _exponent_tests(record: Record) -> dict[int, float]:
    """By variable, Wald's test that an estimated exponent is 1."""
    terms = record.terms
    places = slice(record.n_coef, record.n_coef + len(terms.transformed))
    df = record.estimate.df(record.reported.jacobian[places]) if terms.free.any() else np.inf
    pvalues = wald_columns(terms.exponents - 1, record.se[places], 0.95, df)["pvalue"]
    return {
        sources_of(record, j)[0]: float(pvalue)
        for j, pvalue, free in zip(terms.transformed, pvalues, terms.free, strict=True)
        if free
    }


def _significant(pvalues: dict, significance_level: float, n_tests: int = 0) -> list:
    """The keys that Holm's method rejects, among at least ``n_tests``."""
    adjusted = holm_adjusted(np.array(list(pvalues.values()), dtype=float), n_tests)
    rejected = (key for key, p in zip(pvalues, adjusted, strict=True) if p <= significance_level)
    return sorted(rejected, key=pvalues.__getitem__)
