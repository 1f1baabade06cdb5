"""How much each column of ``X`` moves the sum of the terms: for feature selectors."""

from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._data.encoding import Encoding
from .._data.sample import Sample
from .._numerics.linalg import gram
from ..terms._base import LinearTerms
from ..terms._interaction import average_effects
from ..terms._periods import period_of
from ..terms._power import Powers, Shapes
from ..terms._sum import TermSum


def importances(terms: TermSum, coef: Array, encoding: Encoding, sample: Sample | None) -> Array:
    """For each column of ``X``, the standard deviation of the terms in which it appears.

    ``coef`` are the active working coefficients. Without the ``sample``, the columns of non-linear
    terms count as uncorrelated, with variance 1. Main effects are averaged over their interactions,
    and products are centred, so that no importance depends on a reference category.
    """
    working = terms.fixed.astype(float)
    working[terms.active] = coef
    if sample is not None and any(block.written() for block in terms.blocks):
        working = average_effects(terms, working, sample) / terms.factor
    source, size = np.array(encoding.source, dtype=int), len(encoding.input_names)
    variance, mean = np.zeros(size), np.zeros(size)
    for k, (block, span) in enumerate(zip(terms.blocks, terms.spans, strict=True)):
        block_coef = working[span]
        if isinstance(block, LinearTerms):
            columns, scaling, squares = source[block.lines], terms.scalings[k], block_coef**2
            if any(encoding.categories):
                # Of a column's indicators, exactly one or none is 1 in each row.
                share = scaling.center * [encoding.categories[j] is not None for j in columns]
                part = share * block_coef / scaling.scale
                squares += part**2
                mean += np.bincount(columns, part, size)
            variance += np.bincount(columns, squares, size)
        elif sample is None:
            variance[np.unique(source[block.inputs])] += block_coef @ block_coef
        else:
            variance[np.unique(source[block.inputs])] += _variance(terms, k, block_coef, sample)
    return with_strata(np.sqrt(np.maximum(variance - mean**2, 0.0)), encoding)


def with_strata(values: Array, encoding: Encoding) -> Array:
    """Rank the columns of strata and frailties first, as the model needs them."""
    if encoding.labelling:
        values[encoding.labelling] = 1.01 * values.max(initial=0.0) or 1.0
    return values


def _covariance(terms: TermSum, k: int, sample: Sample) -> Array:
    """The covariance of the working columns of block ``k``."""
    block, share = terms.blocks[k], sample.subject_weight / sample.subject_weight.sum()
    if isinstance(block, Powers):
        exponent = terms.exponents[[terms.transformable.index(block)]]
        columns = Shapes.of([block], sample.design).at(exponent)[0].T
    else:
        centred = replace(block.exchangeable(sample), mixing=block.mixing)
        columns = centred.standard(sample.design, terms.scalings[k])
    return gram(columns - share @ columns, share)


def _variance(terms: TermSum, k: int, coef: Array, sample: Sample) -> float:
    """The variance of block ``k``'s part of the sum, averaged over the events' times."""
    block = terms.blocks[k]
    width = len(terms.scalings[k].scale)
    covariance = np.eye(width) if block.orthonormal else _covariance(terms, k, sample)
    if (timing := block.timing) is None or terms.periods is None:
        return float(coef @ covariance @ coef)
    values = timing.values[period_of(timing.breaks, np.append(terms.periods.breaks, np.inf))]
    by_period = values @ coef.reshape(len(covariance), -1).T
    return float(terms.periods.shares @ ((by_period @ covariance) * by_period).sum(axis=1))
