"""Whether tied times bias a fit by enough to matter beside its standard errors, and what to do.

The ties are taken for continuous times that were rounded. A row whose event falls in a period was
exposed to only part of that period's step ``s`` in its cumulative hazard. On average that part is

    1 / s - 1 / (exp(s) - 1)

which is a half for a small step. Breslow's method charges the row the whole step, and Efron's the
part that suits the average step at that time. The difference gives the bias to first order.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._base.caching import cached_property
from .._base.checks import warn
from .._base.stored import stored
from .._base.typing import Array
from .._risk_sets.sets import RiskSets
from ..exceptions import AssumptionWarning
from .distributions.errors import ErrorDistribution, OddsRate
from .estimate import Estimate

if TYPE_CHECKING:
    from .partial.likelihoods import PartialPoint

# A relative bias below this draws no warning, however small the standard error. It is a convention.
_SLIGHT = 0.02
# A bias draws a warning above this many standard errors. It is a convention: such a bias takes the
# coverage of a 95% interval to 92%.
_MATTERS = 0.5
# A test of fit is put down to ties if they may shift it by more standard deviations than this. It
# is a rule of thumb, near the two-sided 5% point of the normal distribution.
_STRAINED = 2.0
# Efron's method is advised if the bias that it is forecast to leave is below this many standard
# errors. It is a rule of thumb, with no simulation on record.
_HARMLESS = 0.15
_ADVICE = {
    "efron": "Use ties='efron', which is enough here.",
    "exact": "The strata are small, as for matched sets: use CoxPH(ties='exact').",
    "widen": "If exact times were rounded, give the ends of their periods as lower and upper.",
    "finer": "Use finer times if there are any; ties='efron' takes away only a part of this.",
}


@stored("TieBias")
@dataclass(frozen=True)
class TieBias:
    """The first-order bias from tied times, which is an underestimate when it is large.

    ``size`` is the largest bias of a parameter, and ``curve`` that of a cumulative hazard, in
    standard errors. Ties bias a curve even where no column has an effect. ``strain`` is the largest
    bias of a test, in standard deviations. ``remedy`` selects the `advice`: "efron", "exact",
    "grouped", "finer" (record times more precisely) for Fine and Gray's model, or "widen" for exact
    times among intervals.
    """

    size: float
    strain: float
    remedy: str = "grouped"
    curve: float = 0.0

    @classmethod
    def of(cls, shift: Array, theta: Array, covariance: Array, strain: float = 0.0) -> "TieBias":
        """From the first-order ``shift`` of the parameters that would undo the bias."""
        variance = covariance.diagonal()
        known = np.isfinite(shift) & (variance > 0)
        sizes = np.abs(shift[known]) / np.sqrt(variance[known])
        felt = np.abs(shift[known]) > _SLIGHT * np.abs(theta[known])
        return cls(float(sizes[felt].max(initial=0.0)), max(strain, float(sizes.max(initial=0.0))))

    @property
    def upsets_checks(self) -> bool:
        return self.matters or self.strain > _STRAINED

    @property
    def matters(self) -> bool:
        return self.size > _MATTERS

    def could_explain(self, deviate: float) -> bool:
        """Whether the ties, plus 3 standard deviations of chance, reach this normal deviate."""
        return self.strain > _STRAINED and deviate < 3 + self.strain

    def advice(self, distribution: ErrorDistribution, *, auto: bool = False) -> str:
        if self.remedy in _ADVICE:
            return _ADVICE[self.remedy]
        fixed = distribution.r if isinstance(distribution, OddsRate) else 1
        r = "'auto'" if auto else f"{fixed:g}"
        aside = ", which has proportional hazards" if fixed == 0 and not auto else ""
        return (
            "If the times are whole periods, build y with make_grouped_target(time=..., "
            f"event=...), and fit TransformationModel(r={r}, method='npmle'){aside}."
        )


def warn_of_ties(
    bias: TieBias | None, distribution: ErrorDistribution, *, auto: bool = False
) -> None:
    if bias is not None and bias.matters:
        what = "r and the estimates" if auto else "the estimates"
        warn(
            f"Many event times are tied, which pulls {what} towards 0, "
            f"probably by {bias.size:.1f} standard errors or more. "
            f"{bias.advice(distribution, auto=auto)}",
            AssumptionWarning,
        )


def warn_of_tied_curves(
    bias: TieBias | None, distribution: ErrorDistribution, *, auto: bool = False
) -> None:
    if bias is not None and bias.curve > _MATTERS:
        warn(
            "Many event times are tied, which biases the predicted curves, by up to about "
            f"{bias.curve:.1f} standard errors. {bias.advice(distribution, auto=auto)}",
            AssumptionWarning,
        )


def _part_met(step: Array) -> Array:
    """The mean fraction of a step in the cumulative hazard that precedes an event within it."""
    step = np.clip(step, 1e-4, 700.0)
    return 1 / step - 1 / np.expm1(step)


def has_ties(sets: RiskSets) -> bool:
    return sets.n_event_times < len(sets.event_rows)


class Overcharge:
    """For each event, the excess cumulative hazard that a method for ties charges it.

    ``step`` is the step of the row's cumulative hazard at its event.
    """

    def __init__(
        self, sets: RiskSets, step: Array, estimate: Estimate, efron: bool = False
    ) -> None:
        self.sets, self.step, self.efron = sets, step, efron
        # How many independent rows each event stands for.
        sampling_weights = estimate.robust and not sets.counts
        self.counts = np.ones(len(step)) if sampling_weights else sets.event_weight

    @cached_property
    def possible(self) -> bool:
        """False if a quick bound shows that nothing moves by a quarter of a standard error."""
        # Twice the excess, which is about step / 2 for Breslow and step**2 / 12 for Efron.
        bound = self.step**2 / 6 if self.efron else self.step
        large = np.flatnonzero(bound > _SLIGHT)
        return bool(self.counts[large] @ (bound[large] * self._others(large)) ** 2 > 0.25)

    @cached_property
    def part(self) -> Array:
        """The part of each step that is charged in error."""
        charged = _part_met(self._tied_mean(self.step)) if self.efron else 1.0
        return (charged - _part_met(self.step)) * self._others(slice(None))

    @cached_property
    def weighted(self) -> Array:
        return self.sets.event_weight * self.part * self.step

    def bias(self, shift: Array, theta: Array, covariance: Array) -> TieBias:
        """As `TieBias.of`, with the bias of the baseline, and an approximate bound on that of any
        score test."""
        excess = self.part * self.step
        strain = float(np.sqrt(self.counts @ (excess - self._tied_mean(excess)) ** 2))
        return replace(TieBias.of(shift, theta, covariance, strain), curve=self.baseline_bias())

    def baseline_bias(self) -> float:
        """The most, in standard errors, by which a cumulative baseline hazard is biased.

        Up to any time, its relative bias is the events' mean excess charge, and its relative
        standard error is about one over the square root of their number.
        """
        sets = self.sets
        excess = sets.cumulate(sets.event_sums(self.counts * self.part * self.step))
        events = sets.cumulate(sets.event_sums(self.counts))
        felt = np.abs(excess) > _SLIGHT * events
        return float((np.abs(excess[felt]) / np.sqrt(events[felt])).max(initial=0.0))

    def _others(self, events: Array | slice) -> Array:
        """For each event, the share of the events at its time that belong to other rows."""
        tied = np.maximum(self.sets.event_sums(self.counts), self.sets.n_tied)
        return (1 - 1 / tied)[self.sets.event_time_index[events]]

    def _tied_mean(self, values: Array) -> Array:
        """For each event, the weighted mean of the values of the events at its time."""
        sets = self.sets
        return (sets.event_sums(sets.event_weight * values) / sets.deaths)[sets.event_time_index]


def partial_tie_bias(point: "PartialPoint", estimate: Estimate, curved: bool) -> TieBias | None:
    """The bias of Breslow's or Efron's partial likelihood; None if there is plainly none.

    In a ``curved`` model, which is non-linear in its parameters, each one may have too large an
    error to show a bias. So the bias of their common scale is judged too.
    """
    likelihood, sets = point.likelihood, point.likelihood.risk_sets
    if not has_ties(sets):
        return None
    if sets.ties == "exact":  # the coefficients need no correction, but the baseline is Breslow's
        curve = Overcharge(sets, likelihood.event_steps(), estimate).baseline_bias()
        return TieBias(0.0, 0.0, curve=curve) if curve > _MATTERS else None
    excess = Overcharge(sets, likelihood.event_steps(), estimate, sets.efron)
    if not excess.possible:
        return None
    views = np.eye(len(estimate.theta))  # the combinations of the parameters that are judged
    if curved:
        views = np.vstack([views, point.expected_information @ estimate.theta])
    values, covariance = views @ estimate.theta, views @ estimate.covariance @ views.T

    def judged(charge: Overcharge) -> TieBias:
        shift = views @ (estimate.bread @ _schoenfeld_sum(point, charge.weighted))
        return charge.bias(shift, values, covariance)

    bias = judged(excess)
    if not sets.efron and (bias.upsets_checks or bias.curve > _MATTERS):
        # Breslow's step is nearer to the chance of the event than to its hazard.
        step = -np.log1p(-np.minimum(excess.step, 0.9))
        left = judged(Overcharge(sets, step, estimate, efron=True))
        if left.size < _HARMLESS and left.strain < 4 * _HARMLESS:
            return replace(bias, remedy="efron")
    if sets.censoring is not None:
        return replace(bias, remedy="finer")
    # Strata that average under 20 rows are taken for matched sets, as a rule of thumb.
    n_strata = sets.stratum[-1] + 1
    return replace(bias, remedy="exact") if n_strata > 1 and len(sets) < 20 * n_strata else bias


def _schoenfeld_sum(point: "PartialPoint", weight: Array) -> Array:
    """The weighted sum of the Schoenfeld residuals, formed only if an effect is time-varying."""
    likelihood, sets = point.likelihood, point.likelihood.risk_sets
    if point.prediction.varying is not None:
        return weight @ likelihood.schoenfeld(point.jacobian, point.means)
    by_row = np.zeros(len(sets))
    by_row[sets.event_rows] = weight
    means = likelihood.event_time_average(point.means)
    return by_row @ point.jacobian - sets.event_sums(weight) @ means
