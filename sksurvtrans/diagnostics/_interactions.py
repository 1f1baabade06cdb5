"""The score test of the most suspect interaction, among all pairs of columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._analysis.fitted import Fitted
from .._base.typing import Array
from .._core.linalg import blocks, gram, group_sums, scale_rows
from .._core.predictor import linear_predictor, shifted
from .._core.score_test import AddedColumns, chi_squared
from .._models.transformation.equations import Equations, Solved

_SHORTLIST = 8
_MOST_PRODUCTS = 40  # of one pair


class PairTest(NamedTuple):
    """``pvalue`` allows for the choice of the pair, by Bonferroni's bound."""

    columns: tuple[str, str]
    statistic: float
    df: int
    pvalue: float


class _Score(NamedTuple):
    """An efficient score, and its covariance: by the model, from the events, and by cluster."""

    value: Array
    size: Array
    expected: Array
    observed: Array
    robust: Array | None


def interaction_test(fit: Fitted, solved: Solved | None = None) -> PairTest | None:
    """None if there is no pair to test. ``solved`` are a transformation model's equations.

    Two matrix products give a rough score for all pairs, and only the best get the exact one.
    """
    scores = _PartialScores(fit) if solved is None else _EquationScores(fit, solved)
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

    expected = sets.weight * scores.expected
    columns = fit.sample.design.standard.T[used].T
    columns -= expected @ columns / expected.sum()
    slope = fit.index_slope
    rough = _rough_statistics(columns, slope, sets.observed, expected)
    rough = np.sqrt(group_sums(group_sums(rough, group).T, group)) - np.sqrt(widths)
    pairs = np.argwhere(lacking)[np.argsort(-rough[lacking], kind="stable")[:_SHORTLIST]]

    def tests() -> Iterator[PairTest]:
        for a, b in pairs:
            left, right = columns.T[group == a] * slope, columns.T[group == b]
            found = scores.of((left[:, None] * right).reshape(-1, len(sets)).T)
            statistic, df, pvalue = _test(found, fit.inflation)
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


def _test(score: _Score, inflation: float) -> tuple[float, int, float]:
    """A product is often far from 0 in only a few rows, and then its score is skewed.

    With a third of the variance taken from the events, the statistic follows the likelihood ratio
    to second order. A robust variance is too small where such rows have no event, so it can only
    lower the statistic.
    """
    blended = (2 * score.expected + score.observed) * (inflation / 3)
    covariances = [blended] if score.robust is None else [blended, score.robust]
    return min(chi_squared(score.value, score.expected, score.size, own) for own in covariances)


class _PartialScores:
    def __init__(self, fit: Fitted) -> None:
        self._fit, self.expected = fit, fit.likelihood.expected

    def of(self, columns: Array) -> _Score:
        added, units = AddedColumns(self._fit.nuisance, columns), self._fit.units
        robust = None if units is None else added.cluster_covariance(units)
        return _Score(added.score, added.size, added.information, added.event_covariance(), robust)


class _EquationScores:
    """For a transformation model: the added columns' equations, after a Newton step in the rest."""

    def __init__(self, fit: Fitted, solved: Solved) -> None:
        self._fit, self._solved, self.expected = fit, solved, solved.expected

    def of(self, columns: Array) -> _Score:
        fitted, sets, units = self._solved, self._fit.sample.risk_sets, self._fit.units
        both, p = np.hstack([fitted.columns, columns]), fitted.columns.shape[1]
        predictor = shifted(linear_predictor(both), fitted.prediction.eta)
        equations = Equations(sets, predictor, self._fit.record.law)
        solved = fitted.widened(equations, np.zeros(both.shape[1]))
        slopes = solved.sensitivity
        mix = np.hstack([-slopes[p:, :p] @ np.linalg.pinv(slopes[:p, :p]), np.eye(len(slopes) - p)])
        events = (both[sets.event_rows] - solved.centre[sets.event_slot]) @ mix.T
        robust = None
        if units is not None:
            sums = group_sums(scale_rows(solved.row_scores @ mix.T, sets.weight), units)
            robust = sums.T @ sums
        return _Score(
            mix @ solved.score,
            (sets.weight * self.expected) @ columns**2,
            mix @ solved.variance @ mix.T,
            gram(events, sets.event_weight),
            robust,
        )
