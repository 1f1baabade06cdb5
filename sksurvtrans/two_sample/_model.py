"""The two groups' counts at each event time, and the simplified partial likelihood.

In the proportional rates model of Kraus (2009), group ``j`` has the hazard ``q(A_j(t)) exp(beta
z_j) dG(t)``, where ``A_j`` is its cumulative hazard and ``z_j`` is 0 or 1. The function ``q`` is 1
for proportional hazards and ``exp(-r A)`` in the odds-rate family. Putting the Nelson-Aalen
estimates in ``q`` leaves a partial likelihood for ``beta``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from .._base.checks import listing
from .._base.typing import Array
from .._data.arguments import read_groups, read_weights, warn_if_misaligned
from .._data.targets.single import read_target
from .._fit.screening import warn_of_fractional_weights
from .._likelihoods.distributions.errors import ErrorDistribution, OddsRate, error_distribution
from .._likelihoods.ties import TieBias, warn_of_ties
from .._likelihoods.transformation.cautions import warn_of_late_entry
from .._numerics.linalg import scale_rows
from .._risk_sets.subjects import Subjects
from ..exceptions import InputError


@dataclass(frozen=True)
class TwoSamples:
    """Arrays have a column per event time and, where they have rows, a row per group."""

    labels: tuple[Any, Any]
    distribution: ErrorDistribution
    time: Array
    at_risk: Array
    deaths: Array
    n_tied: Array
    subjects: Subjects
    ends_in_event: bool

    @classmethod
    def read(
        cls, y: Any, group: Any, r: float, error: Any, reference: Any, sample_weight: Any
    ) -> "TwoSamples":
        distribution, target = error_distribution(error, r), read_target(y)
        codes, labels = read_groups(group, "group", len(target))
        weight = read_weights(sample_weight, len(target))
        warn_if_misaligned(y=y, group=group, sample_weight=sample_weight)
        if weight is not None:
            target, codes, weight = target[weight > 0], codes[weight > 0], weight[weight > 0]
        present = list(np.unique(codes))
        names = [labels[code] for code in present]
        if len(present) != 2:
            raise InputError(
                f"group must have exactly two labels, but has {len(present)}: {listing(names)}."
            )
        if reference is not None and reference not in names:
            raise InputError(f"reference={reference!r} is not one of the groups {listing(names)}.")
        if reference is not None and reference == names[1]:
            present, names = present[::-1], names[::-1]
        for code, name in zip(present, names, strict=True):
            if not target.event[codes == code].any():
                raise InputError(f"The group {name!r} has no events, so it has no rate to compare.")
        sets = target.risk_sets(weight)
        member = codes[sets.order, None] == np.array(present)
        weighted = scale_rows(member, sets.weight)
        # Counting rows is exact, and clears the rounding of weights from an empty group.
        at_risk = np.where(sets.sums(member.astype(float)) > 0, sets.sums(weighted), 0.0)
        deaths = sets.event_sums(weighted[sets.event_rows])
        ends_in_event = bool(sets.event_times[-1] == sets.unique_times[-1])
        pair = names[0], names[1]
        subject = None if target.subject is None else target.subject[sets.order]
        subjects = Subjects.of(sets, member * 1.0, subject)
        warn_of_late_entry(sets, distribution)
        warn_of_fractional_weights(sets.weight, "Use a regression model with robust=True.")
        counts = at_risk.T, deaths.T, sets.n_tied
        return cls(pair, distribution, sets.event_times, *counts, subjects, ends_in_event)

    @cached_property
    def hazard(self) -> Array:
        """The steps of each group's Nelson-Aalen estimator."""
        return self.per_head(self.deaths)

    @cached_property
    def total(self) -> Array:
        return self.deaths.sum(axis=0)

    @cached_property
    def pooled_survival(self) -> Array:
        """``exp(-Nelson-Aalen)`` of both groups just before each time, and after the last."""
        return np.exp(-np.append(0.0, np.cumsum(self.total / self.at_risk.sum(axis=0))))

    @cached_property
    def _rate_terms(self) -> tuple[Array, Array]:
        return self.rate_terms(np.cumsum(self.hazard, axis=1) - self.hazard)

    @cached_property
    def starts_as_hazards(self) -> bool:
        """Whether the error's left tail is exponential, so that q is finite and not 0 there."""
        slope = self.distribution.log_hazard(self.distribution.inverse(np.array([1e-12])))[1]
        return bool(abs(slope[0] - 1) < 1e-6)

    @cached_property
    def settled(self) -> Array:
        """Marks the times at which q is known in both groups.

        If q is 0 or infinite at the origin, those are the times after an event in each group.
        """
        begun = (np.cumsum(self.deaths, axis=1) > self.deaths).all(axis=0)
        return np.logical_or(self.starts_as_hazards, begun)

    def rate_terms(self, before: Array) -> tuple[Array, Array]:
        """`factor` and `factor_slope` at some cumulative hazards."""
        if isinstance(self.distribution, OddsRate):
            r = self.distribution.r
            return np.exp(-np.minimum(r * before, 300.0)), np.full(before.shape, -r)
        # Unless the left tail is exponential, q is 0 or infinite at the origin, where the groups
        # could not be compared. So a group with no event yet is given half of one, the usual
        # continuity correction.
        first = 1e-6 if self.starts_as_hazards else 0.5 / np.maximum(self.at_risk, 1.0)
        before = np.where(before > 1e-12, before, first)
        x = self.distribution.inverse(before)
        log, slope = self.distribution.log_hazard(x)
        return np.exp(log - x), (slope - 1) * np.exp(-log)

    @property
    def factor(self) -> Array:
        """``q(A(t-))``: what turns a group's rate into its hazard."""
        return self._rate_terms[0]

    @property
    def factor_slope(self) -> Array:
        """The derivative of ``log q`` in the cumulative hazard."""
        return self._rate_terms[1]

    def per_head(self, values: Array) -> Array:
        return np.divide(values, self.at_risk, out=np.zeros(values.shape), where=self.at_risk > 0)


class TwoSampleScore:
    """The score's steps: at each time, the second group's observed less expected events.

    ``shares`` are the groups' shares of the hazard. ``slope`` is minus the derivative of the steps
    in beta, and ``feedback`` minus that in each group's Nelson-Aalen estimator, which gives the
    steps of the paper's ``H``. Only the times that are ``settled`` can test the model.
    """

    slope: Array
    feedback: Array
    settled: Array

    def __init__(self, samples: TwoSamples, log_odds: Array) -> None:
        self.samples = samples
        self.shares = special.expit(np.outer([-1, 1], log_odds))
        self.score = samples.deaths[1] - samples.total * self.shares[1]
        self.information = samples.total * self.shares.prod(axis=0)
        self._direct = self.shares[::-1] * [[-1], [1]]

    def loadings(self, functions: Array, *, at_once: bool = True) -> Array:
        """For functions of time (a row each), what a death in each group adds to their scores.

        These are ``(L + H(t) - H(tau)) / Y`` of section 7.3, signed, as (function, group, time).
        There a death acts on the shares ``at_once``, though in truth only from the next time.
        """
        steps = functions[:, None] * self.feedback
        later = np.cumsum(steps[..., ::-1], axis=-1)[..., ::-1] - (0.0 if at_once else steps)
        return functions[:, None] * self._direct - self.samples.per_head(later)

    def covariance(self, loadings: Array, deaths: Array | None = None) -> Array:
        """Of the scores; by default with the deaths that the model expects in each group."""
        deaths = self.shares * self.samples.total if deaths is None else deaths
        return np.einsum("agk,bgk,gk->ab", loadings, loadings, deaths)


class PooledScore(TwoSampleScore):
    """With both groups' hazards from one baseline, so that it needs no event in each.

    Where q is 0 or infinite at the origin, a group's own few early events decide its q, and their
    sampling error swamps the score.
    """

    def __init__(self, samples: TwoSamples, beta: float) -> None:
        log, slope = samples.distribution.log_hazard(
            _pooled_baseline(samples, beta) + [[0.0], [beta]]
        )
        with np.errstate(divide="ignore"):
            exposure = np.log(samples.at_risk) + log
        super().__init__(samples, exposure[1] - exposure[0])
        self.slope = self.information * (self.shares[::-1] * slope).sum(axis=0)
        response = samples.at_risk * np.exp(-np.logaddexp(*exposure))
        self.feedback = self.information * (slope[1] - slope[0]) * response
        self.settled = np.ones(len(self.score), dtype=bool)


class RateFit(TwoSampleScore):
    """The estimate of the log rate ratio (section 2), and its score's linear part (section 7)."""

    def __init__(self, samples: TwoSamples) -> None:
        self.names = ["score"]
        exposure, total = samples.at_risk * samples.factor, samples.total
        both = (samples.at_risk > 0).all(axis=0)
        if not samples.deaths[:, both].any(axis=1).all():
            raise InputError(
                "The rate ratio is 0 or infinite: one group has no event at a time when both "
                "groups are at risk."
            )
        self.beta, log_odds = _log_ratio(samples, exposure)
        super().__init__(samples, self.beta + log_odds)
        self.slope, self.settled = self.information, samples.settled
        self.feedback = samples.factor_slope * self.information * [[-1], [1]]
        self.baseline_steps = total / (exposure[0] + exposure[1] * np.exp(self.beta))
        if (samples.n_tied > 1).any():
            warn_of_ties(self.tie_bias(), samples.distribution)

    @cached_property
    def variance(self) -> Array:
        """Of ``beta``, as a matrix."""
        loadings = self.loadings(np.ones((1, len(self.score))))
        return self.covariance(loadings) / self.information.sum() ** 2

    def tie_bias(self) -> TieBias:
        """The bias from ties, found by refitting with the tied events spread over their period."""
        samples, others = self.samples, 1 - 1 / self.samples.n_tied
        tied = np.clip(samples.hazard * others, 1e-12, 0.95)
        stretch = -np.log1p(-tied) / tied
        step = samples.hazard * stretch
        midway = samples.rate_terms(np.cumsum(step, axis=1) - step * (1 - others / 2))[0]
        shift = _log_ratio(samples, samples.at_risk * midway / stretch)[0] - self.beta
        return TieBias.of(np.array([shift]), np.array([self.beta]), self.variance)

    @cached_property
    def n_multipliers(self) -> int:
        return int(np.count_nonzero(self.samples.deaths))

    def grid(self, j: int) -> Array:
        return self.samples.time

    def observed(self, j: int) -> Array:
        return np.cumsum(self.score)

    def simulate(self, multipliers: Array) -> Iterator[tuple[slice, int, Array]]:
        """Equations (6) and (7), with multipliers at the deaths."""
        steps, used = np.zeros((len(multipliers), len(self.score))), 0
        for feedback, (when, direct, per_head) in zip(
            self.feedback, self._multiplier_effects, strict=True
        ):
            in_group, used = multipliers[:, used : used + len(when)], used + len(when)
            steps[:, when] += in_group * direct
            if feedback.any():
                hazard_error = np.zeros(steps.shape)
                hazard_error[:, when] = in_group * per_head
                np.cumsum(hazard_error, axis=1, out=hazard_error)
                steps -= np.multiply(hazard_error, feedback, out=hazard_error)
        paths = np.cumsum(steps, axis=1, out=steps)
        paths -= paths[:, -1:] * self._elapsed
        yield slice(None), 0, paths

    @cached_property
    def _multiplier_effects(self) -> list[tuple[Array, Array, Array]]:
        """By group: when it has deaths, and a multiplier's effect on the score and the hazard."""
        found = []
        for deaths, at_risk, direct in zip(
            self.samples.deaths, self.samples.at_risk, self._direct, strict=True
        ):
            when = np.flatnonzero(deaths)
            size = np.sqrt(deaths[when])
            found.append((when, size * direct[when], size / at_risk[when]))
        return found

    @cached_property
    def _elapsed(self) -> Array:
        return np.cumsum(self.information) / self.information.sum()


def _log_ratio(samples: TwoSamples, exposure: Array) -> tuple[float, Array]:
    """The score's root, and the log odds of the groups' exposures."""
    with np.errstate(divide="ignore"):
        log_odds = np.log(exposure[1]) - np.log(exposure[0])
    beta = optimize.brentq(
        lambda beta: samples.deaths[1].sum() - samples.total @ special.expit(beta + log_odds),
        -700,
        700,
        xtol=1e-14,
    )
    return beta, log_odds


def _pooled_baseline(samples: TwoSamples, beta: float) -> Array:
    """By time, the log rate at which the rows at risk have the cumulative hazard of their groups.

    That is their Nelson-Aalen estimators' total midway through its step, which does not depend
    on the group that dies. Newton's method finds it, within a bracket.
    """
    distribution, at_risk = samples.distribution, samples.at_risk
    total = (at_risk * np.cumsum(samples.hazard, axis=1)).sum(axis=0) - samples.total / 2
    x = distribution.inverse(total / at_risk.sum(axis=0)) - beta / 2
    low, high = x - abs(beta) / 2 - 1, x + abs(beta) / 2 + 1
    for _ in range(60):
        cumulative, hazard = (
            (at_risk * v).sum(axis=0) for v in distribution.hazards(x + [[0.0], [beta]])
        )
        with np.errstate(all="ignore"):
            step = np.log(total / cumulative) * cumulative / hazard
        if np.abs(step).max() < 1e-7:
            return x + step
        low, high = np.where(cumulative < total, x, low), np.where(cumulative < total, high, x)
        x = np.where((low <= x + step) & (x + step <= high), x + step, (low + high) / 2)
    return x
