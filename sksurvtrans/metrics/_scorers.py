"""Scorers. scikit-survival's own are quadratic, or raise at the ends of a fold's follow-up."""

from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from .._analysis.fitted import is_parametric
from .._analysis.wrappers import predicts_time
from .._base.checks import check_number, warn
from .._base.typing import Array
from .._data.arguments import read_times
from .._data.targets.cause import read_any_outcomes, read_cause
from .._data.targets.competing import read_competing_target
from .._data.targets.single import read_target
from .._likelihoods.partial.likelihoods import partial_likelihood
from .._risk_sets.censoring import BorrowedWeights, CensoringWeights, up_to
from .._risk_sets.concordance import concordance
from .._risk_sets.sets import RiskSets
from .._risk_sets.times import reach
from ..exceptions import AssumptionWarning, InputError, InputTypeError, UndefinedScoreWarning
from ._held_out import HeldOut, default_times, time_average, undefined_score
from ._likelihoods import held_out_likelihood, interval_gain, log_densities
from ._states import has_states, state_brier_score


@dataclass(frozen=True, eq=False, repr=False)
class Scorer:
    """Called with ``(estimator, X, y)`` it scores; called with options it returns a copy."""

    name: ClassVar[str]
    _takes_intervals: ClassVar[bool] = False
    cause: Any = field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        cls.__module__ = __package__

    def __call__(self, *arguments: Any, sample_weight: Any = None, **options: Any) -> Any:
        if len(arguments) == 3 and not options:
            model, X, y = arguments
            held = HeldOut(
                model, X, y, sample_weight, cause=self.cause, intervals=self._takes_intervals
            )
            with np.errstate(all="ignore"):
                return float(self._score(held))
        names = [option.name for option in fields(self) if not option.kw_only]
        if (
            len(arguments) > min(1, len(names))
            or set(options) - {*names, "cause"}
            or sample_weight is not None
        ):
            raise InputTypeError(
                f"{self.name} takes (estimator, X, y), or the options {[*names, 'cause']}."
            )
        return replace(self, **dict(zip(names, arguments, strict=False)), **options)

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...] | str:
        """Pickle as the public scorer and its options, so that a stored search names no private."""
        public = globals()[self.name]
        return self.name if self is public else (partial(public, **vars(self)), ())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scorer":
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sample_weight`` wherever scikit-learn routes it."""
        request = MetadataRequest(owner=self.name)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """What a search asks when metadata routing is off."""
        return True

    def _for_all_folds(self, y: Any) -> "Scorer":
        """A copy whose default times come from all the data, and not from each fold."""
        return self

    def _score(self, held: HeldOut) -> float:
        raise NotImplementedError


def _weights(held: HeldOut, y_train: Any, until: float) -> CensoringWeights:
    sets = held.risk_sets
    if y_train is None:
        weights = CensoringWeights(sets, held.competing)
        if weights.gap < until:
            warn(
                f"Every row at risk at time {weights.gap:g} has its event, so no weight reaches "
                "the rows that enter later. Start the clock once enough rows have entered.",
                AssumptionWarning,
            )
        return weights
    other = (
        read_target(y_train) if held.competing is None else read_competing_target(y_train).any_cause
    )
    source = other.risk_sets()
    if any(part.entry is not None and (part.entry > 0).any() for part in (sets, source)):
        raise InputError(
            "y_train does not cover entry times. Leave it out, and the weights come from the "
            "scored rows."
        )
    weights = BorrowedWeights(sets, held.competing, source)
    if found := weights.disagreement(until):
        warn(
            "y_train is censored otherwise than the scored rows, so its weights bias the score: "
            "by time {:g}, the chance of being uncensored is {:.2f} in these rows and {:.2f} in "
            "y_train. Leave y_train out.".format(*found),
            AssumptionWarning,
        )
    return weights


class ConcordanceScorer(Scorer):
    """Harrell's C of ``predict``, as ``score`` gives it for this package's estimators.

    Parameters
    ----------
    cause : number or str, optional
        For competing risks; by default the model's own, or the first. See `concordance_index`.
    """

    name = "concordance_scorer"
    _takes_intervals = True

    def _score(self, held: HeldOut) -> float:
        if held.intervals is not None:
            return held.intervals.concordance(held.risk())
        return concordance(held.risk_sets, held.risk(), competing=held.competing)


@dataclass(frozen=True, eq=False, repr=False)
class IpcwConcordanceScorer(Scorer):
    """Uno's concordance, which weights pairs by the inverse chance of being uncensored.

    Parameters
    ----------
    tau : float, optional
        Only events before it count. Set it where follow-up is still ample, for a stabler score.
    y_train : structured array, optional
        The outcomes from which to estimate censoring; by default those being scored.
    cause : number or str, optional
        For competing risks; by default the model's own, or the first.
    """

    name = "ipcw_concordance_scorer"
    tau: float | None = None
    y_train: Any = None

    def _score(self, held: HeldOut) -> float:
        sets = held.risk_sets
        tau = np.inf if self.tau is None else check_number("tau", self.tau, 0)
        weights = _weights(held, self.y_train, tau)
        if weights.gap < tau:
            return undefined_score("The weights stop short")
        factor = weights.of_events * (reach(sets.time) < tau)
        return concordance(sets, held.risk(tau), factor, held.competing)


@dataclass(frozen=True, eq=False, repr=False)
class _OverTimes(Scorer):
    _takes_states: ClassVar[bool] = False
    times: ArrayLike | None = None
    y_train: Any = None

    def __post_init__(self) -> None:
        if self.times is not None and not len(read_times(self.times)):
            raise InputError("times must have at least one time.")

    def _for_all_folds(self, y: Any) -> Scorer:
        read = read_any_outcomes if self._takes_states else read_cause
        times = self._grid(read(y, self.cause).target.risk_sets())
        return replace(self, times=times) if len(times) else self

    def _times(self, held: HeldOut) -> Array:
        grid = self._grid(held.risk_sets)
        if held.has_columns and (
            self.times is None or np.any(np.diff(read_times(self.times)) <= 0)
        ):
            raise InputError("Risks with a column for each time need those times=, increasing.")
        return grid

    def _grid(self, sets: RiskSets) -> Array:
        return default_times(sets) if self.times is None else np.unique(read_times(self.times))


class IntegratedBrierScorer(_OverTimes):
    """Minus the Brier score of the survival curves, averaged over time by the trapezoid rule.

    Past the end of follow-up the Brier score keeps its last value, so all folds share one grid.
    For a :class:`~sksurvtrans.MultiState` it is summed over the states, as by its ``score``.

    Parameters
    ----------
    times : array-like, optional
        In any order. By default 50 between the 10% and 90% points of the scored event times,
        which differ a little from fold to fold; give times to make folds fully comparable.
    y_train : structured array, optional
        The outcomes from which to estimate censoring; by default those being scored.
    cause : number or str, optional
        For competing risks; by default the model's own, or the first.
    """

    name = "integrated_brier_scorer"
    _takes_states = True

    def __call__(self, *arguments: Any, sample_weight: Any = None, **options: Any) -> Any:
        if len(arguments) != 3 or options or not has_states(arguments[0], arguments[2]):
            return super().__call__(*arguments, sample_weight=sample_weight, **options)
        if self.y_train is not None or self.cause is not None:
            raise InputError("A score over several states takes neither y_train= nor cause=.")
        model, X, y = arguments
        return -state_brier_score(model, X, y, sample_weight, self.times)

    def _score(self, held: HeldOut) -> float:
        sets = held.risk_sets
        grid = self._times(held)
        if not len(grid):
            return undefined_score("There is no event from which to choose times=")
        weights = _weights(held, self.y_train, grid[-1])
        times, brier = np.minimum(grid, weights.end), np.empty(len(grid))
        for k, (time, risk) in enumerate(zip(times, held.chances(times)[0].T, strict=True)):
            if not weights.covers(time):
                return undefined_score(f"No row is under observation at time {time:g}")
            case = sets.event & (sets.time <= up_to(time))
            brier[k] = sets.weight @ (weights.at(time) * (case - risk) ** 2)
        return -time_average(brier, grid)


class DynamicAucScorer(_OverTimes):
    """The cumulative/dynamic AUC, averaged over the times by the fall of the survival curve.

    A time at which no row is still followed is left out. This package's models are ranked by
    their curves at each time, which may cross; any other by ``predict``.

    Parameters
    ----------
    times, y_train, cause
        As for ``integrated_brier_scorer``.
    """

    name = "dynamic_auc_scorer"

    def _score(self, held: HeldOut) -> float:
        sets = held.risk_sets
        times = self._times(held)
        weights = _weights(held, self.y_train, times.max(initial=0.0))
        areas, rise = [], [0.0]
        for time, ranks in zip(times, held.rankings(times), strict=True):
            case, mass = sets.event & (sets.time <= up_to(time)), sets.weight * weights.at(time)
            cases, controls = np.flatnonzero(case), mass * ~case
            if mass[cases].any() and controls.any() and weights.covers(time):
                areas.append(np.average(ranks.share_below(controls, cases), weights=mass[cases]))
                rise.append(weights.risk(time))
        if not areas:
            return undefined_score("No time has both an earlier event and a row still followed")
        return np.diff(rise) @ areas / rise[-1]


class PartialLikelihoodScorer(Scorer):
    """The log partial likelihood of the scored rows, less that of no effect at all, per event.

    It follows the model's strata and ties, and takes ``predict`` as the log relative risk. For
    scikit-survival's trees and forests it takes the log of ``predict``, a sum of hazards, and for
    a transformation model the hazards that the model gives at each time. For interval-censored
    or grouped times it is the full likelihood, with the baseline that suits the scored rows best.
    """

    name = "partial_likelihood_scorer"
    _takes_intervals = True

    def _score(self, held: HeldOut) -> float:
        # Imported here, as they would slow the package's own import.
        from sksurv.ensemble import ExtraSurvivalTrees, RandomSurvivalForest
        from sksurv.tree import SurvivalTree

        if held.competing is not None:
            raise InputError(
                f"{self.name} does not cover competing risks, whose models have different "
                "likelihoods. Use integrated_brier_scorer(cause=...)."
            )
        if held.estimator is None:
            raise InputTypeError(f"{self.name} needs a model, and not an array of risks.")
        sets, estimator, eta = held.risk_sets, held.estimator, held.risk()
        if not sets.n_event_times:
            return undefined_score("There is no event")
        if predicts_time(estimator):
            raise InputTypeError(
                f"{self.name} needs relative risks, but {type(estimator).__name__} predicts a "
                "time. Use concordance_scorer."
            )
        if isinstance(estimator, RandomSurvivalForest | ExtraSurvivalTrees | SurvivalTree):
            eta = np.log(np.maximum(eta, 1e-6 * eta.mean() + 1e-300))
        if held.intervals is not None:
            return interval_gain(estimator, held.intervals, eta) / sets.total_deaths
        if held.is_ours:
            value = held_out_likelihood(estimator, held.X, sets)
        else:
            value = partial_likelihood(sets, eta).value
        return (value - partial_likelihood(sets, np.zeros(len(sets))).value) / sets.total_deaths


class LogLikelihoodScorer(Scorer):
    """The log-likelihood of the scored rows under a parametric model, per subject.

    It judges the whole distribution, so it can choose between families, scales and ``df``. It takes
    every kind of censoring, and delayed entry. On the data of a fit it is ``log_likelihood_`` over
    the number of subjects, or over their weights' sum. Under a frailty it is not, as each row is
    scored by its own prediction: with its group's fitted effect, or as one of the population. The
    score depends on the unit of time, but the difference between two models does not.
    """

    name = "log_likelihood_scorer"
    _takes_intervals = True

    def _score(self, held: HeldOut) -> float:
        if held.competing is not None or not is_parametric(held.estimator):
            raise InputTypeError(
                f"{self.name} needs a density of the time to one kind of event, which only a "
                "ParametricModel or a RoystonParmar has. Use integrated_brier_scorer or "
                "partial_likelihood_scorer."
            )
        sets = held.risk_sets
        values = log_densities(held.estimator, held.X, sets, held.intervals)
        if count := np.isneginf(values).sum():
            warn(
                f"The model gives {count} row(s) no chance, so the score is minus infinity. A cure "
                "model allows no event after its last knot, and a stratum without events none at "
                "all. Give knots= that end later, or use integrated_brier_scorer.",
                UndefinedScoreWarning,
            )
        return float(sets.weight @ values / held.subjects(held.risk()).weight.sum())


concordance_scorer = ConcordanceScorer()
ipcw_concordance_scorer = IpcwConcordanceScorer()
integrated_brier_scorer = IntegratedBrierScorer()
dynamic_auc_scorer = DynamicAucScorer()
partial_likelihood_scorer = PartialLikelihoodScorer()
log_likelihood_scorer = LogLikelihoodScorer()
