"""The one likelihood of every parametric model: an error distribution and a smooth baseline."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._base.checks import listing, warn
from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.sample import Sample
from ..._numerics.newton import Solution
from ..._risk_sets.follow_up import NEGLIGIBLE_SHARE
from ...exceptions import AssumptionWarning, BoundaryWarning, IdentifiabilityWarning
from ...terms._base import Block
from ...terms._predictor import Prediction
from ...terms._sum import TermSum
from ..base import Likelihood
from ..distributions.errors import ErrorDistribution, Normal, OddsRate
from ..distributions.log_gamma import LogGamma
from ..estimate import Estimate, Reported
from ..features import Feature
from ..frailty.marginal import MarginalPoint
from ..objective import Objective, Parameter, Point
from ..profile import ParameterProfile
from .baseline import SmoothBaseline
from .ends import Observations, ParametricData
from .point import ParametricPoint
from .rising import margins, maximize_rising, rises
from .shapes import LogTimeSpline, Shape

# At 5 the distribution is all but its limit, a power of time that is cut off at one end.
_Q = Parameter("Q", low=-5.0, high=5.0, max_step=0.5)
# Of a relative spline. Under late entry the likelihood can rise for ever as the slope falls to 0.
# At 0.01 the hazard is within about a percent of that limit over a threefold range of times.
_LOG_SLOPE = Parameter("baseline", low=np.log(0.01), max_step=2.0)
_NO_HAZARD = -60.0  # the intercept of a stratum without events
_HELD = 1e-4  # a margin of a rising spline below which the constraint is reported


@stored("Parametric")
@dataclass(frozen=True, eq=False)
class Parametric(Likelihood):
    """The model ``F(t | x) = F0(H(t) + eta)``, for the ``error`` distribution ``F0``.

    Without an ``error`` it is the log-gamma, whose shape Q is estimated. ``H`` has the shape
    ``baseline`` in each of the ``strata``, which are names; those that are not ``known`` have no
    event. ``names`` are those of the baseline's parameters as they are reported. Of a stratum's
    coefficients only the first so many are ``determined`` by its data, and the others are held.
    ``has_intervals`` says whether some event is known only to lie in an interval.
    """

    family: str
    error: ErrorDistribution | None
    baseline: Shape
    names: list[str]
    strata: list[str]
    known: Array
    determined: Array | None = None
    has_intervals: bool = False
    title, models = "maximum likelihood", "A parametric model fitted"
    is_parametric = takes_intervals = True

    @property
    def refuses(self) -> Mapping[Feature, str]:  # type: ignore[override]
        refused = {
            Feature.RESIDUAL_SUMS: (
                "They are simulated for a baseline that is free in time. Use "
                "check_model, or look at diagnostics.residuals."
            ),
            Feature.RISK_SETS: "Its baseline does not cancel within a risk set, as Cox's does.",
        }
        if self.error != OddsRate(0.0):
            refused[Feature.TIME_VARYING] = (
                "They multiply the hazard, and so need a model of proportional hazards: the "
                "exponential, Weibull or Gompertz one, or RoystonParmar(scale='hazard')."
            )
            refused[Feature.FRAILTY] = (
                "A random effect in the log risk is a factor on the hazard, and integrates out as "
                "one, only if the hazards are proportional. Use the exponential, Weibull or "
                "Gompertz model, RoystonParmar(scale='hazard'), or cluster=."
            )
        elif self.has_intervals:
            refused[Feature.FRAILTY] = (
                "The chance of an event in an interval is a difference of two survival "
                "probabilities, so the integral over a group with d such events is an alternating "
                "sum of 2^d terms. Use cluster=."
            )
        return refused

    def refusal_of(self, block: Block) -> str | None:
        if block.sampled_in_time and self.offers(Feature.TIME_VARYING):
            return (
                f"{self.described} cannot have a Varying with function=. Its likelihood integrates "
                "the hazard between the event times, where it holds an effect constant. Give "
                "breaks=, leave function out for a smooth effect, or use CoxPH."
            )
        return super().refusal_of(block)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        free = [Parameter("baseline", penalty=float(size)) for size in self.baseline.penalty]
        if self.baseline.relative:
            free[1] = _LOG_SLOPE
        held = [Parameter("baseline", value, value) for value in self._without_hazard]
        of_baseline = [parameter for k in self._n_free for parameter in free[:k] + held[k:]]
        return (*of_baseline, _Q) if self.error is None else tuple(of_baseline)

    @property
    def shape(self) -> int | None:
        return len(self.parameters) - 1 if self.error is None else None

    def distribution(self, own: Array) -> Any:
        return self.error or LogGamma(float(own[-1]))

    def assumption(self, distribution: ErrorDistribution, varying: bool, cause: Any) -> str:
        plain = self.error and super().assumption(distribution, varying, cause)
        return f"{self.family}, {plain}" if plain else self.family

    def baseline_obstacle(self, larger: Likelihood) -> str:
        if not isinstance(larger, Parametric):
            return super().baseline_obstacle(larger)
        inner, outer = self.baseline, larger.baseline
        if inner.penalty.any() or outer.penalty.any():
            both = inner.penalty.any() and outer.penalty.any()
            if not (both and len(self.known) == len(larger.known) and inner.spans(outer)):
                return (
                    "With df='auto' the baseline is penalised, so both models need that same "
                    "baseline. To test a baseline, give df as a number or use check_model."
                )
        # The log-gamma distribution has the extreme-value and the normal ones as special cases.
        special = larger.error is None and self.error in (OddsRate(0.0), Normal())
        if not (special or self.error == larger.error) or not outer.spans(inner):
            return (
                f"They are not nested: the smaller ({self.family}) is no special case of the "
                f"larger ({larger.family}), on their scales. Check their order. Splines are nested "
                "only if the larger has all the smaller one's knots. Compare other models by aic_."
            )
        return ""

    def fitted_baseline(self, own: Array, breaks: Array | None) -> SmoothBaseline:
        coef = own[: len(own) - (self.error is None)].reshape(len(self.known), -1)
        return SmoothBaseline(self.baseline, coef, self.known, self.error is None, breaks)

    def on(self, sample: Sample) -> Callable[[Prediction, Array, Any], Point]:
        data = ParametricData(sample, self.baseline)
        kind = ParametricPoint if sample.risk_sets.sharing is None else MarginalPoint

        def at(prediction: Prediction, theta: Array, near: Any) -> Point:
            own = theta[len(theta) - len(self.parameters) :]
            breaks = None if prediction.varying is None else prediction.varying.breaks
            baseline = self.fitted_baseline(own, breaks)
            return kind(data, baseline, self.distribution(own), prediction, theta)

        return at

    def start(self, sample: Sample) -> Array:
        """Each stratum's curve meets its exponential fit at the mean time of its events."""
        seen, coef = Observations.of(sample.risk_sets, sample.intervals), []
        time, events = seen.typical, seen.weight * seen.event
        shape = [] if self.error else [0.5]  # between the log-normal and the Weibull
        totals = events, events * time, seen.weight * (time - seen.entry)
        for count, moment, exposure in np.transpose([np.bincount(seen.stratum, v) for v in totals]):
            if not count:
                coef.append(self._without_hazard)
                continue
            value = self.distribution(np.array(shape)).inverse(np.array([moment / exposure]))[0]
            coef.append(self.baseline.start(np.log(moment / count), value))
        return np.concatenate([*coef, shape])

    def polish(
        self, objective: Objective[Any], solution: Solution[Any], max_iter: int, tol: float
    ) -> tuple[Solution[Any], ParameterProfile | None]:
        """Keep a spline from falling; and see that no special case beats a generalised gamma."""
        if (q := self.shape_among(solution.theta)) is not None:
            return _best_shape(objective, solution, q, max_iter, tol), None
        if not self.baseline.can_fall:
            return solution, None
        shape, own = cast(LogTimeSpline, self.baseline), objective.own(solution.theta)
        coef = self.fitted_baseline(own, None).coef
        if rises(shape, coef) and (solution.converged or solution.n_iter >= max_iter):
            return solution, None
        middle = float(shape.knots.mean())
        steady = [shape.start(middle, shape.at(row, np.array([middle]))[0]) for row in coef]
        start = solution.theta.copy()
        start[-len(own) :] = np.where(self.known[:, None], steady, coef).ravel()
        found = maximize_rising(objective, shape, start, max_iter, tol)
        return replace(found, n_iter=solution.n_iter + found.n_iter), None

    def report(self, reported: Reported, terms: TermSum, solution: Solution[Any]) -> Reported:
        """The baseline is that of a row whose columns are all 0."""
        theta, p = solution.theta, len(solution.theta) - len(self.parameters)
        origin, origin_slope = terms.origin(theta[:p])
        origin += terms.center[terms.fixed].sum()
        names, held, notes = list[str](), list[bool](), dict(reported.notes)
        values, rows = [], []
        for k, coef in enumerate(self.fitted_baseline(theta[p:], None).coef):
            moves = np.eye(len(coef), len(theta), p + k * len(coef))
            moves[0, :p] = -origin_slope
            written, jacobian = self._written(np.append(coef[0] - origin, coef[1:]))
            labels = [f"{name} [{self.strata[k]}]" if self.strata else name for name in self.names]
            values.append(written if self.known[k] else written * np.nan)
            rows.append(jacobian @ moves)
            names += labels
            held += [not row[p:][solution.free[p:]].any() for row in rows[-1]]
            if not self.known[k]:
                notes |= dict.fromkeys(labels, "no events")
            elif self._n_free[k] < len(coef):
                notes[labels[-1]] = "too few event times"
            elif self._touches_0(coef):
                notes[labels[0]] = "hazard held at 0 somewhere"
        if (q := self.shape_among(theta)) is not None:
            names, held = [*names, _Q.name], [*held, not solution.free[q]]
            values, rows = [*values, theta[[q]]], [*rows, np.eye(1, len(theta), q)]
            if not solution.free[q]:
                notes[_Q.name] = "on its bound"
        return Reported(
            reported.names + names,
            np.concatenate([reported.values, *values]),
            np.vstack([np.pad(reported.jacobian, ((0, 0), (0, len(self.parameters)))), *rows]),
            np.append(reported.without_error, held),
            notes,
        )

    def time_scale(self, theta: Array) -> tuple[float, Array] | None:
        shape = self.baseline
        if not shape.is_linear or (len(self.known) > 1 and len(shape.penalty) > 1):
            return None
        count, first = len(shape.penalty), len(theta) - len(self.parameters)
        written, jacobian = shape.written(theta[first : first + count])
        return float(written[1]), jacobian[1] @ np.eye(count, len(theta), first)

    def caution(self, sample: Sample, estimate: Estimate) -> None:
        if not self.known.all():
            warn(
                f"The strata {listing(np.array(self.strata)[~self.known])} have no event, so "
                "their hazard is taken as 0 and has no interval. Merge them with others.",
                BoundaryWarning,
            )
        _warn_of_periods(sample, sample.weight_inflation if estimate.robust else 1.0)
        size, counts = len(self.baseline.penalty), self._n_free
        if (short := self.known & (counts < size)).any():
            whose = f"the strata {listing(np.array(self.strata)[short])}" if self.strata else "y"
            remedy = "Fit a simpler baseline" + (", or merge strata" if self.strata else "")
            warn(
                f"The event times of {whose} are too few to determine all {size} parameters of the "
                f"baseline, so only {listing(counts[short])} were fitted; with 1, only its level. "
                f"The intervals take the rest of its shape as known. {remedy}.",
                IdentifiabilityWarning,
            )
        free = estimate.free[-len(self.parameters) :][: size * len(counts)].reshape(-1, size)
        if self.baseline.relative and (~free[:, 1] & (counts > 1)).any():
            warn(
                "No row is at risk from time 0, and the likelihood keeps rising as more hazard is "
                "put before the first entry, so the baseline ended on a bound. Hazards and "
                "coefficients are usable. For curves, quantiles and means, give survived_to=.",
                BoundaryWarning,
            )
        if (q := self.shape_among(estimate.theta)) is not None and not estimate.free[q]:
            warn(
                f"The generalised gamma's shape Q ended on its bound {estimate.theta[q]:g}, so it "
                "has no standard error, and the others take it as known. Its curves are usable "
                "within the data, but not beyond them. Prefer RoystonParmar or a simpler family.",
                BoundaryWarning,
            )

    @property
    def _n_free(self) -> Array:
        whole = self.known * len(self.baseline.penalty)
        return whole if self.determined is None else self.determined

    @property
    def _without_hazard(self) -> Array:
        coef = self.baseline.start(0.0, 0.0)
        return np.append(_NO_HAZARD, coef[1:])

    def _touches_0(self, coef: Array) -> bool:
        if not self.baseline.can_fall:
            return False
        found = np.concatenate(margins(cast(LogTimeSpline, self.baseline), coef))
        return bool(found.min() < _HELD * found.max())

    def _written(self, coef: Array) -> tuple[Array, Array]:
        """The parameters that ``names`` has, and their Jacobian."""
        values, jacobian = self.baseline.written(coef)
        if len(self.names) == 1:
            return values[:1], jacobian[:1]
        if not self.baseline.is_linear or self.names[0] == "gamma0":
            return values, jacobian
        # The location and the log scale of log time.
        intercept, slope = values
        sign = 1.0 if self.names[1] == "log(shape)" else -1.0
        change = np.array([[-1 / slope, intercept / slope**2], [0.0, sign / slope]])
        return np.array([-intercept / slope, sign * np.log(slope)]), change @ jacobian


def _warn_of_periods(sample: Sample, inflation: float) -> None:
    """A density gives no single time a share of the subjects. This warns if one clearly has more
    than a negligible share: by two standard errors of its count of events."""
    sets, intervals = sample.risk_sets, sample.intervals
    exact = sets.event if intervals is None else intervals.lower == intervals.upper
    if np.count_nonzero(exact) == sets.n_event_times and (sets.deaths <= inflation).all():
        return
    times, place = np.unique(sets.time[exact], return_inverse=True)
    deaths, total = np.bincount(place, sets.weight[exact], 1), sample.subject_weight.sum()
    if deaths.max() - 2 * np.sqrt(deaths.max() * inflation) > NEGLIGIBLE_SHARE * total:
        warn(
            f"Many event times are tied: {deaths.max() / total:.0%} of the subjects have the event "
            f"at time {times[deaths.argmax()]:g}. A parametric model takes times as exact, so "
            "rounding biases its curves. If they count whole periods, build y with "
            "make_grouped_target; for other rounding, with make_interval_target.",
            AssumptionWarning,
        )


def _best_shape(
    objective: Objective[Any], best: Solution[Any], place: int, max_iter: int, tol: float
) -> Solution[Any]:
    """The likelihood of Q can have two maxima. So the log-normal and the Weibull fits are tried as
    starts too, unless the first maximum is near them."""
    assert objective.bounds is not None
    for q in (0.0, 1.0):
        if abs(best.theta[place] - q) < 0.5 and best.converged:
            continue
        low, high = np.array(objective.bounds)
        low[place] = high[place] = q
        held = replace(objective, bounds=(low, high))
        found = held.maximize(np.clip(best.theta, low, high), max_iter=max_iter, tol=1e-4)
        if found.point.value > best.point.value:
            best = objective.maximize(found.theta, max_iter=max_iter, tol=tol)
    return best
