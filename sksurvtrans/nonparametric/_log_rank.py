"""The log-rank test, and the counts by group and event time that such tests compare."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_flag, check_number, listing, warn
from .._base.config import require_memory
from .._base.typing import Array
from .._data.targets.single import read_target
from .._likelihoods.partial.score_test import blended, chi_squared
from .._numerics.limit_distributions import holm_adjusted
from .._numerics.linalg import gram, group_sums, scale_rows
from .._results import HypothesisResult, Table
from .._results.tables import captioned
from ..exceptions import AssumptionWarning, InputError
from ._cohort import Cohort
from ._curves import whole_counts

_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GroupTestResult(HypothesisResult):
    """A test of groups: a :class:`~sksurvtrans.HypothesisResult` and more.

    Attributes
    ----------
    table : DataFrame
        Each group's ``n``, and its ``observed`` and ``expected`` events. With ``rho`` above 0
        these two are weighted as in the test.
    covariance : ndarray of shape (n_groups, n_groups)
        Of the observed less the expected events.
    """

    table: pd.DataFrame
    covariance: Array

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        for label, _, observed, expected in self.table.iloc[:_MOST_SHOWN].itertuples():
            events = f"{observed:.1f}".removesuffix(".0")
            facts[f"group {label}"] = f"{events} observed, {expected:.1f} expected"
        if len(self.table) > _MOST_SHOWN:
            facts["other groups"] = "see .table"
        return facts


class _Incomparable(InputError):
    """The groups' counts have no variance."""


def _require_groups(cohort: Cohort) -> Array:
    if cohort.group is None or len(cohort.labels) < 2:
        raise InputError(
            f"group must have at least two labels, but has only {listing(cohort.labels)}."
        )
    return cohort.group


class Counts:
    """The groups' risk sets side by side. Tables have a row per event time and a column per
    group."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, self.n_groups = cohort, len(cohort.labels)
        group = _require_groups(cohort)
        self.sets = sets = cohort.target.risk_sets(cohort.weight, cohort.stratum)
        self.group = group[sets.order]
        length = len(sets) if cohort.robust else sets.n_event_times
        require_memory(
            16 * self.n_groups * (length + self.n_groups),
            f"A test of {self.n_groups:,} groups at {sets.n_event_times:,} event times",
            "Use fewer groups, or round the times",
        )
        self.at_risk = self._staying(sets.weight)
        if cohort.weight is not None:  # counting rows clears the rounding from an empty group
            self.at_risk[self._staying(np.ones(len(sets))) == 0] = 0.0

    def events(self, chosen: Array | bool = True) -> Array:
        """The weight of the events, or of those chosen by a flag for each sorted row."""
        return self._tally(self.sets.stop, self.sets.observed * chosen)[1:]

    def survival_before(self, hazard: Array) -> Array:
        """The product limit within each stratum, just before each event time."""
        kept = 1 - hazard
        logs = np.log(np.where(kept < 1e-12, 1.0, kept))
        ended = self.before(1.0 * (kept < 1e-12)) > 0
        return np.where(ended, 0.0, np.exp(self.before(logs)))

    def before(self, values: Array) -> Array:
        """Totals over the earlier event times of the stratum."""
        return scale_rows(np.roll(self.sets.cumulate(values), 1, axis=0), self.sets.continues)

    def sandwich(self, scores: Array) -> Array:
        """The robust covariance of the sorted rows' scores: over clusters, subjects or rows."""
        if (codes := self.cohort.unit_codes) is None:
            return gram(scores, self.sets.weight**2)
        totals = group_sums(scale_rows(scores, self.sets.weight), codes[self.sets.order])
        return totals.T @ totals

    def conclude(
        self, name: str, observed: Array, expected: Array, covariance: Array, size: Array
    ) -> GroupTestResult:
        """``size`` is a scale for each group's variance, beside which rounding counts as none."""
        covariance = (covariance + covariance.T) / 2
        statistic, df, pvalue = chi_squared(observed - expected, covariance, size)
        if not df:
            raise _Incomparable(
                "The groups cannot be compared: at no event are two of them at risk in one "
                "stratum, with some row surviving it. Check that the strata are not the groups."
            )
        index = pd.Index(self.cohort.labels, name="group")
        table = whole_counts(Table({"n": self.cohort.sizes()}, index))
        table["observed"], table["expected"] = observed, expected
        if self.cohort.stratum is not None:
            name += ", stratified"
        if self.cohort.robust:
            name += ", robust"
        return GroupTestResult(
            name=name,
            statistic=statistic,
            pvalue=pvalue,
            df=df,
            table=table,
            covariance=covariance,
        )

    def _tally(self, time_index: Array, weight: Array) -> Array:
        length = self.sets.n_event_times + 1
        totals = np.bincount(self.group * length + time_index, weight, self.n_groups * length)
        return totals.reshape(-1, length).T

    def _staying(self, weight: Array) -> Array:
        change = self._tally(self.sets.stop, weight) - self._tally(self.sets.start, weight)
        return np.cumsum(change[:0:-1], axis=0)[::-1]


def with_rho(name: str, rho: float) -> str:
    return f"{name}, rho={rho:g}" if rho else name


def log_rank_test(
    y: Any,
    group: Any,
    *,
    rho: float = 0.0,
    strata: Any = None,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    robust: bool | None = None,
    small_sample: bool = False,
) -> GroupTestResult:
    """Test whether any number of groups have the same survival curve.

    Parameters
    ----------
    y, group, cluster, sample_weight
        As for :func:`kaplan_meier`.
    rho : float, default=0.0
        Weight each time by the pooled survival before it, to this power (Harrington and
        Fleming, 1982). 1 stresses early differences, as Peto and Peto's test does.
    strata : array-like of shape (n_rows,) or DataFrame, optional
        Compare rows only within these.
    robust : bool, optional
        False takes a weight as a number of rows, and gives the hypergeometric variance. True
        takes it as a sampling weight, and gives the robust score test of a Cox model. By
        default it is true with ``cluster``, or if some weight is fractional.
    small_sample : bool, default=False
        Correct R's p-value, which is too small if a group expects few events, by a variance that
        is partly the events' own. The statistic stays. It does not go with ``robust``.

    Returns
    -------
    GroupTestResult
    """
    rho = check_number("rho", rho, 0)
    cohort = Cohort.read(read_target(y), y, group, sample_weight, robust, strata, cluster=cluster)
    return log_rank_of(cohort, rho, _checked_correction(small_sample, cohort))


def pairwise_log_rank(
    y: Any,
    group: Any,
    *,
    rho: float = 0.0,
    strata: Any = None,
    cluster: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    robust: bool | None = None,
    small_sample: bool = False,
) -> pd.DataFrame:
    """Compare each pair of groups by a log-rank test on the rows of those two alone.

    Parameters
    ----------
    y, group, rho, strata, cluster, sample_weight, robust, small_sample
        As for :func:`log_rank_test`.

    Returns
    -------
    DataFrame
        For each pair, ``first`` and ``second``: the chi-squared ``statistic`` on one degree of
        freedom, its ``pvalue``, and ``adjusted_pvalue``, which allows for the number of pairs by
        Holm's (1979) method. A pair that cannot be compared has NaN, with a warning.

    Examples
    --------
    >>> y = make_target(time=[1, 4, 2, 5, 3, 6], event=[1, 1, 1, 1, 1, 0])
    >>> pairwise_log_rank(y, ["a", "a", "b", "b", "c", "c"]).index.tolist()
    [('a', 'b'), ('a', 'c'), ('b', 'c')]
    """
    rho = check_number("rho", rho, 0)
    cohort = Cohort.read(read_target(y), y, group, sample_weight, robust, strata, cluster=cluster)
    small_sample = _checked_correction(small_sample, cohort)
    _require_groups(cohort)
    pairs = list(combinations(cohort.labels, 2))
    values, heading = np.full((len(pairs), 3), np.nan), ""
    for row, positions in zip(values, combinations(range(len(cohort.labels)), 2), strict=True):
        if (pair := cohort.pair(*positions)).target.event.any():
            with suppress(_Incomparable):
                result = log_rank_of(pair, rho, small_sample)
                row[:2], heading = (result.statistic, result.pvalue), f"{result.name}, by pairs"
    tested = ~np.isnan(values[:, 1])
    if not tested.all():
        warn(
            f"The pair(s) {listing(pairs[k] for k in np.flatnonzero(~tested))} cannot be compared: "
            "at no event are both groups at risk in one stratum, with some row surviving it.",
            AssumptionWarning,
        )
    values[:, 2] = holm_adjusted(values[:, 1])
    index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
    table = pd.DataFrame(values, index, ["statistic", "pvalue", "adjusted_pvalue"])
    return captioned(table, [heading], [f"Adjusted for {tested.sum()} pair(s) by Holm's method."])


def _checked_correction(small_sample: Any, cohort: Cohort) -> bool:
    if check_flag("small_sample", small_sample) and cohort.robust:
        raise InputError(
            "small_sample=True does not cover robust=True, cluster= or fractional weights."
        )
    return bool(small_sample)


def log_rank_of(cohort: Cohort, rho: float = 0.0, small_sample: bool = False) -> GroupTestResult:
    """The test of groups and options that have been checked."""
    counts = Counts(cohort)
    sets, total = counts.sets, counts.at_risk.sum(axis=1)
    share, hazard = scale_rows(counts.at_risk, 1 / total), sets.deaths / total
    weight = counts.survival_before(hazard) ** rho if rho else np.ones(sets.n_event_times)
    spread = weight**2 * sets.deaths
    if cohort.robust:
        member = counts.group[:, None] == np.arange(counts.n_groups)
        scores = sets.spread(scale_rows(share, weight * hazard))
        scores -= scale_rows(member, sets.spread(weight * hazard))
        time_index = sets.event_time_index
        excess = member[sets.event_rows] - share[time_index]
        scores[sets.event_rows] += scale_rows(excess, weight[time_index])
        covariance, size = counts.sandwich(scores), spread @ share * sets.weight.mean()
    else:
        size = spread @ share
        ties = np.where(total > 1, (total - sets.deaths) / np.maximum(total - 1, 1e-300), 1.0)
        covariance = np.diag(spread * ties @ share) - gram(share, spread * ties)
    observed, expected = weight @ counts.events(), (weight * sets.deaths) @ share
    result = counts.conclude(with_rho("Log-rank test", rho), observed, expected, covariance, size)
    if not small_sample:
        return result
    events = scale_rows(counts.events(), weight**2 * ties)
    observed_variance = np.diag(events.sum(axis=0)) - events.T @ share - share.T @ events
    observed_variance += gram(share, events.sum(axis=1))
    blend = blended(result.covariance, observed_variance, int(result.df or 1), sets.total_deaths)
    pvalue = chi_squared(observed - expected, result.covariance, size, blend)[2]
    return replace(result, name=f"{result.name}, corrected", pvalue=pvalue)
