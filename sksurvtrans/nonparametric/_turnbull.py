"""The survival curve of interval-censored rows (Turnbull, 1976)."""

from functools import cached_property

import numpy as np

from .._base.typing import Array
from .._data.targets.intervals import IntervalTarget
from .._likelihoods.intervals.point import IntervalData, IntervalPoint
from .._risk_sets.intervals import IntervalSets, sum_at
from .._risk_sets.sets import RiskSets
from ..exceptions import InputError
from ..terms._predictor import linear_predictor
from ._cohort import Group
from ._survival import Survival


class Turnbull(Survival):
    """The curve is the product limit of the events that it expects at each of its steps.

    So the numbers at risk are expected ones. Variances come from the likelihood's information.
    """

    def __init__(self, group: Group, target: IntervalTarget) -> None:
        weight, units = group.sets.weight, group.units
        sets = IntervalSets(target.lower, target.upper, weight=weight, density=False)
        self._earliest = max(target.lower[sets.event].min(), 0.0)
        self._overlapping = bool((sets.high > sets.first_index).any())
        self._units = None if units is None else np.arange(len(sets))
        if units is not None and units.codes is not None:
            self._units = np.unique(units.codes, return_inverse=True)[1]
        with np.errstate(all="ignore"):
            no_effect = linear_predictor(np.zeros((len(sets), 0)))(np.zeros(0))
            self._fit = IntervalPoint(IntervalData(sets, 0.0), no_effect, np.zeros(0))
        if not np.isfinite(self._fit.value):
            raise InputError(
                f"The search for the curve of the group {group.label!r} did not converge. "
                "Trim any extreme weights."
            )
        survival = np.exp(-np.exp(self._fit.log_baselines))
        censored = ~sets.event
        # Each censored row takes with it the rows that it stands for at the start.
        gone = sum_at(sets.low[censored], weight[censored], sets.n_event_times) / survival
        early = weight[censored & (sets.low < 0)].sum()
        followed = weight.sum() - early - np.append(0.0, np.cumsum(gone))
        time = np.append(sets.event_times, sets.final_time)
        mass = -np.diff(survival, prepend=1.0, append=0.0)[: len(time)]
        steps = np.append(self._fit.rising, True)[: len(time)]
        deaths = np.maximum(mass * followed[: len(time)], 1e-300)[steps]
        expected = RiskSets(
            np.append(time[steps], target.lower[censored]),
            np.arange(len(deaths) + censored.sum()) < len(deaths),
            weight=np.append(deaths, weight[censored]),
        )
        starts = np.append(sets.event_time_start, sets.final_start)[steps]
        super().__init__(group._replace(sets=expected, subject=None), starts)

    @cached_property
    def se(self) -> Array:
        slopes = self._slopes
        variance = self._fit.baseline_variances(self._units) if len(slopes) else slopes
        return np.append(slopes * np.sqrt(variance), np.nan)[: len(self.curve.time)]

    def unseen_risk(self, times: Array, confidence_level: float) -> Array:
        """The first step's events may have come at any time in their intervals."""
        risk = super().unseen_risk(times, confidence_level)
        first = np.nan_to_num(self.after(np.ones(1, dtype=int), confidence_level)["low"][0])
        return np.where(times > self._earliest, np.maximum(risk, 1 - first), risk)

    def _lower_limits(self, low: Array) -> Array:
        """They rise and fall with the visits near each step. The curve cannot rise, so a later
        step's lower limit holds for the earlier ones too."""
        return np.maximum.accumulate(low[::-1])[::-1] if self._overlapping else low

    def _area_variance(self, widths: Array) -> float:
        loadings = self._slopes * widths[: len(self._slopes)]
        return self._fit.combined_variance(loadings, self._units) if len(loadings) else 0.0

    @cached_property
    def _slopes(self) -> Array:
        """Minus the derivative of the curve in each of its finite log cumulative hazards."""
        log_baseline = self._fit.log_baselines[self._fit.rising]
        return np.exp(log_baseline - np.exp(log_baseline))
