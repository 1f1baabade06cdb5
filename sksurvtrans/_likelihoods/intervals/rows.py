"""Each row's log-likelihood, and its derivatives in ``eta + H`` at the row's ends."""

from typing import NamedTuple

import numpy as np

from ..._base.caching import cached_property
from ..._base.typing import Array
from ..._risk_sets.intervals import IntervalSets
from ..distributions.errors import OddsRate


class End(NamedTuple):
    """One end of every row: its event time, and weighted derivatives in ``eta + H`` there.

    ``second_derivative`` is minus the derivative of ``slope`` in ``eta``, which moves all the row's
    ends.
    """

    time_index: Array
    slope: Array
    second_derivative: Array


class DerivativesInR(NamedTuple):
    """Weighted derivatives of the rows' log-likelihoods in the odds-rate parameter r."""

    score: Array
    information: float  # minus the second derivative of their sum
    mixed: Array  # by end, minus the second derivative in r and in ``eta + H``


class RowLikelihoods:
    """The rows' log-likelihoods at one baseline.

    With ``Lambda`` the error's cumulative hazard, and ``a`` and ``b`` for ``eta + H`` at a row's
    two ends, the row has the log-likelihood

        log(exp(-Lambda(a)) - exp(-Lambda(b)))     in an interval
        log(exp(b) - exp(a)) - (1 + r) Lambda(b)   at an exact time

    and gains ``Lambda`` at its entry. Both are concave in ``(a, b)``.
    """

    def __init__(
        self, sets: IntervalSets, distribution: OddsRate, eta: Array, log_baseline: Array
    ) -> None:
        self.sets, self.distribution = sets, distribution
        log_baseline = np.append(log_baseline, -np.inf)
        # Each of _low, _high, _dying and _entry is a pair: the cumulative hazard and the hazard.
        self._exact = exact = np.flatnonzero(sets.exact)
        low, high = log_baseline.take(sets.low), log_baseline.take(sets.high)
        self._jump = high[exact] - low[exact]
        self._dying = distribution.hazards(eta[exact] + high[exact])
        density = eta[exact] + high[exact] + np.log(-np.expm1(-self._jump))
        low[exact] = -np.inf
        self._low, self._high = distribution.hazards(eta + low), distribution.hazards(eta + high)
        rise = self._high[0] - self._low[0]
        # Past a rise of 100 the upper end has no effect, and its hazard could overflow.
        unbounded = (sets.high < 0) | sets.exact | (rise > 100)
        self._high = np.where(unbounded, 0.0, self._high[0]), np.where(unbounded, 0, self._high[1])
        self._share = -np.expm1(-np.where(unbounded, np.inf, rise))
        # If a row enters at its lower end, the two hazards cancel. Both are left out, to be exact.
        self._outlived = 1.0 if sets.entered is None else sets.entered != sets.low
        values = np.log(self._share) - self._outlived * self._low[0]
        values[exact] = density - (1 + distribution.r) * self._dying[0]
        if sets.entered is not None:
            self._entry = distribution.hazards(
                eta + log_baseline.take(np.where(self._outlived, sets.entered, -1))
            )
            values += self._entry[0]
        self.value = float(sets.weight @ values)

    @cached_property
    def _odds(self) -> Array:
        """The odds of surviving the interval, given survival to its start."""
        return 1 / self._share - 1

    @cached_property
    def _jump_odds(self) -> Array:
        return 1 / np.expm1(self._jump)

    @cached_property
    def link(self) -> Array:
        """The second derivative in a row's lower and upper ends."""
        link = self._odds * self._high[1] * self._low[1] / self._share
        link[self._exact] = self._jump_odds * (1 + self._jump_odds)
        return self.sets.weight * link

    @cached_property
    def ends(self) -> list[End]:
        """The lower ends, the upper ends and, if there are any, the entries."""
        sets, weight, r, exact = self.sets, self.sets.weight, self.distribution.r, self._exact
        low, high, dying = self._low[1], self._high[1], self._dying[1]
        low_slope, high_slope = -low * (self._outlived + self._odds), self._odds * high
        gain = (high - low) / self._share
        low_second_derivative = -low_slope * (1 - r * low) - self._odds * low * gain
        high_second_derivative = high_slope * (gain - 1 + r * high)
        low_slope[exact] = -self._jump_odds
        high_slope[exact] = 1 + self._jump_odds - (1 + r) * dying
        high_second_derivative[exact] = (1 + r) * dying * (1 - r * dying)
        ends = [
            End(sets.low, weight * low_slope, weight * low_second_derivative),
            End(sets.high, weight * high_slope, weight * high_second_derivative),
        ]
        if sets.entered is not None:
            entry = self._entry[1]
            ends.append(End(sets.entered, weight * entry, -weight * entry * (1 - r * entry)))
        return ends

    @cached_property
    def in_r(self) -> DerivativesInR:
        sets, distribution, odds, exact = self.sets, self.distribution, self._odds, self._exact
        low, high = self._low[1], self._high[1]
        low_first, low_second = distribution.r_derivatives(*self._low)
        high_first, high_second = distribution.r_derivatives(*self._high)
        rise = high_first - low_first
        slope = odds * rise - self._outlived * low_first
        second_derivative = self._outlived * low_second + odds * (
            low_second - high_second + rise**2 / self._share
        )
        mixed = [
            -low * (low * (self._outlived + odds) + odds * rise / self._share),
            odds * high * (high + rise / self._share),
        ]

        cumulative, hazard = self._dying
        first, second = distribution.r_derivatives(cumulative, hazard)
        slope[exact] = -cumulative - (1 + distribution.r) * first
        second_derivative[exact] = 2 * first + (1 + distribution.r) * second
        mixed[1][exact] = hazard - (1 + distribution.r) * hazard**2
        if sets.entered is not None:
            first, second = distribution.r_derivatives(*self._entry)
            slope, second_derivative = slope + first, second_derivative - second
            mixed.append(self._entry[1] ** 2)
        information = float(sets.weight @ second_derivative)
        return DerivativesInR(sets.weight * slope, information, sets.weight * np.array(mixed))
