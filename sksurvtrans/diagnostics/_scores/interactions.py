"""The score test of the most suspect interaction, among all pairs of columns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._analysis.fitted import Fitted
from ..._base.typing import Array
from ..._numerics.linalg import blocks, gram, group_sums, scale_rows
from .score import Score

_SHORTLIST = 8
_MOST_PRODUCTS = 40  # of one pair


class PairTest(NamedTuple):
    """``pvalue`` allows for the choice of the pair, by Bonferroni's bound."""

    columns: tuple[str, str]
    statistic: float
    df: int
    pvalue: float


def interaction_test(
    fit: Fitted, score_of: Callable[[Array], Score], residual: Array, expected: Array
) -> PairTest | None:
    """None if there is no pair to test.

    Each row's weighted ``residual``, and its ``expected`` square, give a rough score for all
    pairs. Only the best get the exact one, which is the ``score_of`` their columns.
    """
    sets, encoding = fit.sample.risk_sets, fit.sample.encoding
    used = np.array(sorted({j for own in fit.effects.inputs for j in own}), dtype=int)
    sources, group = np.unique(np.array(encoding.source, dtype=int)[used], return_inverse=True)
    widths = np.outer(np.bincount(group), np.bincount(group))
    lacking = np.triu(widths <= _MOST_PRODUCTS, 1)
    for own in fit.effects.inputs:
        present = np.unique(group[np.searchsorted(used, own)])
        lacking[np.ix_(present, present)] = False
    if not lacking.any():
        return None

    columns = fit.sample.design.standard.T[used].T
    columns -= expected @ columns / expected.sum()
    slope = fit.index_slope
    rough = _rough_statistics(columns, slope, residual + expected, expected)
    rough = np.sqrt(group_sums(group_sums(rough, group).T, group)) - np.sqrt(widths)
    pairs = np.argwhere(lacking)[np.argsort(-rough[lacking], kind="stable")[:_SHORTLIST]]

    def products(a: int, b: int) -> Array:
        left, right = columns.T[group == a] * slope, columns.T[group == b]
        return (left[:, None] * right).reshape(-1, len(sets))

    def tests() -> Iterator[PairTest]:
        # Several pairs share one pass over the risk sets; each is still tested by itself.
        for part in blocks(len(pairs), widths[tuple(pairs.T)].max(), _MOST_PRODUCTS):
            score = score_of(np.vstack([products(a, b) for a, b in pairs[part]]).T)
            owner = np.repeat(np.arange(len(pairs[part])), widths[tuple(pairs[part].T)])
            for k, (a, b) in enumerate(pairs[part]):
                statistic, df, pvalue = score.part(np.flatnonzero(owner == k)).test(fit.inflation)
                names = encoding.input_names[sources[a]], encoding.input_names[sources[b]]
                if df:
                    yield PairTest(names, statistic, df, pvalue)

    best = min(tests(), key=lambda test: (test.pvalue, test.df - test.statistic), default=None)
    return best and best._replace(pvalue=min(best.pvalue * int(lacking.sum()), 1.0))


def _rough_statistics(columns: Array, slope: Array, observed: Array, expected: Array) -> Array:
    """Each product's squared score over its variance, as if no parameter had been estimated."""
    score, mean, square = np.zeros((3, columns.shape[1], columns.shape[1]))
    for rows in blocks(*columns.shape):
        part, seen, due = columns[rows], observed[rows], expected[rows]
        score += part.T @ scale_rows(part, slope[rows] * (seen - due))
        mean += part.T @ scale_rows(part, slope[rows] * due)
        square += gram(part**2, slope[rows] ** 2 * (2 * due + seen) / 3)
    return np.nan_to_num(score**2 / np.maximum(square - mean**2 / expected.sum(), 1e-9))
