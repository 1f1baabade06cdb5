"""Data on which a transformation model misleads, though Cox's model would not."""

import numpy as np

from ..._base.checks import warn
from ..._core.error_laws import ErrorLaw, OddsRate
from ..._core.risk_sets import RiskSets
from ...exceptions import AssumptionWarning


def warn_of_late_entry(sets: RiskSets, law: ErrorLaw | None) -> None:
    """Unless hazards are proportional, the hazard met before anyone is observed matters."""
    if sets.entry is None or law == OddsRate(0.0):
        return
    if (first := sets.entry.min()) > 0.05 * np.median(sets.slot_time):
        warn(
            f"No row is at risk before time {first:g}, so the model is fitted as if time began "
            "then. Except for proportional hazards, its ratios are those among the survivors to "
            "that time, and are nearer to 1 than the ratios from time 0.",
            AssumptionWarning,
        )


def warn_of_ties_for_r(sets: RiskSets) -> None:
    """The bias of r, in standard errors, goes as the tied share of a risk set times sqrt(n)."""
    unit = min(1.0, sets.weight.min())
    tied = (sets.deaths - unit) / sets.sums(sets.weight)
    if sets.deaths @ tied > 0.2 * np.sqrt(sets.total_deaths * unit):
        warn(
            "Many events are tied, which pulls r and its interval towards 0. If the times were "
            "rounded, spread them at random within the unit of rounding, and fit again.",
            AssumptionWarning,
        )
