"""Predicted risks by one time, beside what had happened by then."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.caching import cached_property
from .._base.checks import check_flag, check_number, warn
from .._base.typing import Array
from .._data.dependent_censoring import warn_of_dependent_censoring
from .._data.table import InputTable
from .._numerics.linalg import group_sums, scale_rows
from .._risk_sets.censoring import CensoringWeights, up_to
from .._risk_sets.product_limit import weighted_quantiles
from .._risk_sets.subjects import Subjects
from .._risk_sets.times import reach
from ..exceptions import AssumptionWarning, InputError
from ._held_out import HeldOut


class AtHorizon:
    """Arrays have a value per row, in the order of ``sets``.

    An *influence* is the derivative of an estimate in each row's weight.

    Attributes
    ----------
    risk, survival, case
        The predicted chance of the event by the horizon, 1 minus that, and whether it was seen.
    mass
        The share of the population for which a row stands; 0 if its outcome is not known.
    """

    def __init__(self, held: HeldOut, horizon: Any, robust: Any = False) -> None:
        self.held, self.sets = held, held.risk_sets
        self.horizon = check_number("horizon", horizon, 0)
        self.robust = check_flag("robust", robust) or held.cluster is not None
        self.weights = CensoringWeights(self.sets, held.competing)
        self.case = self.sets.event & (self.sets.time <= up_to(self.horizon))
        self.mass = self.sets.weight * self.weights.at(self.horizon)
        self._check_horizon()
        self.risk, self.survival = (v[:, 0] for v in held.chances(np.array([self.horizon])))
        self.observed = self.weights.risk(self.horizon)

    @cached_property
    def ranking(self) -> Array:
        """log(-log(1 - risk)), kept finite. It is a Cox model's linear predictor."""
        low, high = np.clip(self.risk, 1e-300, 0.5), np.clip(self.survival, 1e-300, 0.5)
        return np.log(-np.where(self.risk < 0.5, np.log1p(-low), np.log(high)))

    @cached_property
    def subjects(self) -> Subjects:
        return self.held.subjects(self.ranking)

    @cached_property
    def units(self) -> Array:
        return self.held.units(self.subjects)

    @property
    def n_units(self) -> float:
        return self.units.max() + 1 if self.robust else self.subjects.weight.sum()

    @cached_property
    def repeats(self) -> bool:
        """Whether the weights count repeated rows."""
        return not self.robust and bool((self.sets.weight == np.round(self.sets.weight)).all())

    @cached_property
    def share(self) -> Array:
        """Each row's share of the population, for what does not involve the outcome."""
        if self._delayed:
            return self.mass
        return self.subjects.weight / self.subjects.weight.sum()

    def mean(self, values: Array) -> tuple[float, Array]:
        """The population's mean of something known for every row, and its influence."""
        mean = float(self.share @ values)
        if self._delayed:
            return mean, self.influence(values)
        return mean, (values - mean) * self.share / self.sets.weight

    def quantiles(self, values: Array, shares: Array) -> Array:
        """The population's, interpolated as NumPy and R do."""
        count = self.subjects.weight.sum() if self.repeats else self.subjects.count
        whole, part = np.divmod((count - 1) * shares, 1)
        low, high = (
            weighted_quantiles(values, self.share, np.minimum((whole + k) / count, 1))
            for k in (1, 2)
        )
        return low + part * (high - low)

    def influence(self, values: Array) -> Array:
        """That of ``mass @ values``."""
        return self.weights.influence(values, self.horizon)

    def covariance(self, influence: Array) -> Array:
        """Of the estimates whose influences are the columns."""
        totals = group_sums(scale_rows(influence, self.sets.weight), self.units)
        if not self.robust:
            totals = scale_rows(totals, np.bincount(self.units, self.subjects.weight) ** -0.5)
        return totals.T @ totals

    def deviation(self, influence: Array) -> float:
        return float(np.sqrt(self.covariance(influence[:, None])[0, 0]))

    def label(self, table: pd.DataFrame) -> None:
        table.attrs["horizon"] = self.horizon
        if self.held.competing is not None:
            table.attrs["cause"] = self.held.cause

    def warn_of_fractional_weights(self) -> None:
        if not (self.robust or self.repeats):
            warn(
                "Some weights are fractional, but the standard errors take a weight as a count of "
                "rows. For sampling or inverse-probability weights, pass robust=True.",
                AssumptionWarning,
            )

    def check_censoring(self) -> None:
        """Warn if it depends on a column that the model sees or, failing those, on the risk."""
        sets, ended = self.sets, self.weights.ended
        try:
            table, rows = InputTable(self.held.X, gaps=True), sets.order
        except InputError:  # risks were given, or another library's model takes what is no table
            table = InputTable(pd.DataFrame({"predicted risk": self.ranking}))
            rows = np.arange(len(sets))
        last = np.zeros(self.subjects.count)
        np.maximum.at(last, self.subjects.labels, sets.time)
        warn_of_dependent_censoring(
            table,
            rows,
            sets,
            ~ended & (sets.time == last[self.subjects.labels]),
            ended,
            until=self.horizon,
            advice="Validate within groups of such a column, or at an earlier horizon.",
            cluster=self.units,
        )

    @cached_property
    def _delayed(self) -> bool:
        """Whether some subjects enter late, and so are survivors of a larger population."""
        entry = self.sets.entry
        return entry is not None and bool(
            (entry <= max(entry.min(), 0)).sum() < self.subjects.count
        )

    def _check_horizon(self) -> None:
        sets, horizon = self.sets, self.horizon
        if not self.case.any():
            kind = "" if self.held.competing is None else f" of cause {self.held.cause!r}"
            if not sets.n_event_times:
                raise InputError(
                    f"There are no events{kind} in these rows, at any time. Check how y codes "
                    "them, or use more rows."
                )
            raise InputError(
                f"There are no events{kind} by horizon={horizon:g}; the first is at "
                f"{sets.event_times[0]:g}. Choose a later horizon, in the units of y's times."
            )
        if not (self.weights.covers(horizon) and self.mass[~self.case].any()):
            followed = sets.time[self.mass > 0].max()
            if reach(sets.unique_times[-1]) > up_to(horizon) and sets.entry is not None:
                raise InputError(
                    f"Nobody is under observation at some point between {followed:g} and horizon="
                    f"{horizon:g}, so the risk by then is not known. Start the clock once enough "
                    "rows have entered."
                )
            raise InputError(
                f"No row is followed to horizon={horizon:g} without the event: follow-up ends at "
                f"{sets.unique_times[-1]:g}. Choose an earlier horizon, in the units of y's times."
            )
        last = np.max(getattr(self.held.estimator, "unique_times_", np.inf))
        if horizon > up_to(last):
            warn(
                f"The model's own follow-up ends at {last:g}, before horizon={horizon:g}. Its "
                "curves are held from there, which understates the risks.",
                AssumptionWarning,
            )
