"""Scorers. scikit-survival's own are quadratic, or raise at the ends of a fold's follow-up."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from .._analysis.scoring import held_out_likelihood, is_ours
from .._base.checks import check_number, warn
from .._base.typing import Array
from .._core.concordance import RISK_TOLERANCE, concordance
from .._core.likelihood import PartialLikelihood
from .._core.product_limit import ProductLimit, weighted_quantiles
from .._core.risk_sets import RiskSets
from .._core.times import reach
from .._data.target import read_target
from .._data.times import read_times
from ..exceptions import InputError, InputTypeError, UndefinedScoreWarning
from ._held_out import HeldOut


@dataclass(frozen=True, eq=False, repr=False)
class Scorer:
    """Called with ``(estimator, X, y)`` it scores; called with options it returns a copy."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        cls.__module__ = __package__

    def __call__(self, *arguments: Any, sample_weight: Any = None, **options: Any) -> Any:
        if len(arguments) == 3 and not options:
            held = HeldOut(arguments[0], arguments[1], arguments[2], sample_weight)
            with np.errstate(all="ignore"):
                return float(self._score(held))
        names = [field.name for field in fields(self)]
        if (
            len(arguments) > min(1, len(names))
            or set(options) - set(names)
            or sample_weight is not None
        ):
            raise InputTypeError(f"{self.name} takes (estimator, X, y), or the options {names}.")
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


def _undefined(reason: str) -> float:
    warn(
        f"{reason}, so the score is NaN. Use larger or event-stratified folds.",
        UndefinedScoreWarning,
    )
    return np.nan


def _event_quantiles(sets: RiskSets, shares: Array) -> Array:
    return weighted_quantiles(sets.slot_time, sets.deaths, shares) if sets.n_slots else shares[:0]


def _censoring(held: HeldOut, y_train: Any, name: str) -> ProductLimit:
    held.refuse_entry(name)
    return ProductLimit.of_censoring(
        held.risk_sets if y_train is None else read_target(y_train).risk_sets()
    )


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


class _Concordance(Scorer):
    """Harrell's C of ``predict``, as ``score`` gives it for this package's estimators."""

    name = "concordance_scorer"

    def _score(self, held: HeldOut) -> float:
        return concordance(held.risk_sets, held.risk())


@dataclass(frozen=True, eq=False, repr=False)
class _IpcwConcordance(Scorer):
    """Uno's concordance, which weights pairs by the inverse chance of being uncensored.

    Parameters
    ----------
    tau : float, optional
        Only events before it count. Set it where follow-up is still ample, for a stabler score.
    y_train : structured array, optional
        The outcomes from which to estimate censoring; by default those being scored.
    """

    name = "ipcw_concordance_scorer"
    tau: float | None = None
    y_train: Any = None

    def _score(self, held: HeldOut) -> float:
        sets, censoring = held.risk_sets, _censoring(held, self.y_train, self.name)
        time = sets.time[sets.event_rows]
        weight = _inverse(censoring.at(time)) ** 2
        if self.tau is not None:
            weight *= reach(time) < check_number("tau", self.tau, 0)
        return concordance(sets, held.risk(), weight)


@dataclass(frozen=True, eq=False, repr=False)
class _OverTimes(Scorer):
    times: ArrayLike | None = None
    y_train: Any = None

    def __post_init__(self) -> None:
        if self.times is not None and not len(read_times(self.times)):
            raise InputError("times must have at least one time.")

    def _for_all_folds(self, y: Any) -> Scorer:
        times = self._grid(read_target(y).risk_sets())
        return replace(self, times=times) if len(times) else self

    def _grid(self, sets: RiskSets) -> Array:
        if self.times is not None:
            return np.unique(read_times(self.times))
        ends = _event_quantiles(sets, np.array([0.1, 0.9]))
        return np.unique(np.linspace(ends[0], ends[1], 50)) if len(ends) else ends


class _IntegratedBrier(_OverTimes):
    """Minus the Brier score of the survival curves, averaged over time by the trapezoid rule.

    Past the end of follow-up the Brier score keeps its last value, so all folds share one grid.

    Parameters
    ----------
    times : array-like, optional
        In any order. By default 50 between the 10% and 90% points of the scored event times,
        which differ a little from fold to fold; give times to make folds fully comparable.
    y_train : structured array, optional
        The outcomes from which to estimate censoring; by default those being scored.
    """

    name = "integrated_brier_scorer"

    def _score(self, held: HeldOut) -> float:
        sets, censoring = held.risk_sets, _censoring(held, self.y_train, self.name)
        if not len(grid := self._grid(sets)):
            return _undefined("There is no event from which to choose times=")
        times = grid
        if len(censoring.time) and censoring.survival[-1] == 0:  # stop just before follow-up ends
            times = np.minimum(grid, censoring.time[-1] * (1 - 1e-9))
        survival, share = held.survival(times), sets.weight / sets.weight.sum()
        alive = sets.time[:, None] > reach(times)
        died = (share * sets.event * _inverse(censoring.at(sets.time))) @ (survival**2 * ~alive)
        brier = died + share @ ((1 - survival) ** 2 * alive) * _inverse(censoring.at(times))
        return -(np.trapezoid(brier, grid) / np.ptp(grid) if len(grid) > 1 else brier[0])


class _DynamicAuc(_OverTimes):
    """The cumulative/dynamic AUC, averaged over the times by the fall of the survival curve.

    A time at which no row is still followed is left out. A stratified model is ranked by its
    curves, as its risks do not compare across strata.

    Parameters
    ----------
    times, y_train
        As for ``integrated_brier_scorer``.
    """

    name = "dynamic_auc_scorer"

    def _score(self, held: HeldOut) -> float:
        sets, censoring = held.risk_sets, _censoring(held, self.y_train, self.name)
        times = self._grid(sets)
        times = times[(reach(times) < sets.unique_times[-1]) & (censoring.at(times) > 0)]
        fall = -np.diff(ProductLimit.of(sets).at(times), prepend=1.0)
        times, fall = times[fall > 0], fall[fall > 0]
        if not len(times):
            return _undefined("No time has both an earlier event and a row still followed")
        risks = -held.survival(times).T if held.stratified else held.risk()[None]
        case_weight = sets.observed * _inverse(censoring.at(sets.time))
        areas = np.empty(len(times))
        for k, time in enumerate(times):
            if k < len(risks):
                order = np.argsort(risks[k])
                ranked = risks[k][order]
                below = np.searchsorted(ranked, ranked - RISK_TOLERANCE, side="left")
                up_to = np.searchsorted(ranked, ranked + RISK_TOLERANCE, side="right")
            alive = sets.time[order] > reach(time)
            controls = np.append(0.0, np.cumsum(sets.weight[order] * alive))
            beaten = (controls[below] + controls[up_to]) / (2 * controls[-1])
            areas[k] = np.average(beaten, weights=case_weight[order] * ~alive)
        return areas @ fall / fall.sum()


class _PartialLikelihood(Scorer):
    """The log partial likelihood of the scored rows, less that of no effect at all, per event.

    It follows the model's strata and ties, and takes ``predict`` as the log relative risk. For
    scikit-survival's trees and forests it takes the log of ``predict``, a sum of hazards, and for
    a transformation model the hazards that the model gives at each time.
    """

    name = "partial_likelihood_scorer"

    def _score(self, held: HeldOut) -> float:
        # Imported here, as they would slow the package's own import.
        from sksurv.ensemble import ExtraSurvivalTrees, RandomSurvivalForest
        from sksurv.tree import SurvivalTree

        sets, estimator, eta = held.risk_sets, held.estimator, held.risk()
        if not sets.n_slots:
            return _undefined("There is no event")
        if isinstance(estimator, RandomSurvivalForest | ExtraSurvivalTrees | SurvivalTree):
            eta = np.log(np.maximum(eta, 1e-6 * eta.mean() + 1e-300))
        if is_ours(estimator):
            value = held_out_likelihood(estimator, held.X, sets)
        else:
            value = PartialLikelihood(sets, eta).value
        return (value - PartialLikelihood(sets, np.zeros(len(sets))).value) / sets.total_deaths


concordance_scorer = _Concordance()
ipcw_concordance_scorer = _IpcwConcordance()
integrated_brier_scorer = _IntegratedBrier()
dynamic_auc_scorer = _DynamicAuc()
partial_likelihood_scorer = _PartialLikelihood()
