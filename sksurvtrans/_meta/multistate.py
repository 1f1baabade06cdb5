"""A model of the hazard for each transition between states."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import get_tags

from .._analysis.causes import models_of, split_by_transition, title_of
from .._analysis.wrappers import final_step
from .._base.checks import about, check_number, check_probability, listing, warn
from .._base.typing import Array
from .._data.arguments import read_times, read_weights, warn_if_misaligned
from .._data.table import InputTable, count_rows, take_rows
from .._data.targets.multistate import MultiStateTarget, locate_state, read_multistate_target
from .._data.targets.single import require_events
from .._data.text import check_spelling, unified
from .._estimators.base import SurvivalModel, record_of
from .._predict.curve_warnings import follow_up_of, warn_of_biased_baseline
from .._predict.curves import grouped
from .._predict.incidence.curves import StateCurves, states_between
from .._predict.predictions import read_row_times
from .._results import Interval, Table
from .._risk_sets.follow_up import NEGLIGIBLE_SHARE
from ..exceptions import AssumptionWarning, IdentifiabilityWarning, InputError
from ..metrics._states import state_brier_score
from .hazard_models import HazardModels, hazard_of, joint_covariance, label_key
from .rare_transitions import fit_transition, no_columns


class MultiState(HazardModels):
    """A multi-state model, with a model of the hazard for each transition.

    All the hazards run on one clock, and depend on the past only through the present state and the
    columns: it is a Markov model. The probabilities of the states are their product integral
    (Andersen, Borgan, Gill and Keiding, 1993), with the matrix exponential at each event time, as
    in R's multi-state ``survfit``. With parametric models they are smooth, and extrapolate.

    Parameters
    ----------
    estimator : estimator or dict, optional
        Any single-event model of this package, or a pipeline or search that ends in one. A dict by
        ``(from, to)`` gives one for each transition. By default, :class:`CoxPH`.

    Attributes
    ----------
    states_ : ndarray
        In order of passage, with the absorbing ones last.
    transitions_ : DataFrame
        The number of moves from each state to each other, and of subjects last seen in it.
    estimators_ : dict
        The fitted model of each transition with events, by ``(from, to)``. If the events are too
        few for that model it is one without columns, and a warning says so.
    converged_ : bool
        Whether all did.
    unique_times_, n_features_in_, feature_names_in_
        As for :class:`CoxPH`.

    Examples
    --------
    >>> y = make_multistate_target(
    ...     entry=[0, 1, 0, 2, 0, 0],
    ...     time=[1, 4, 2, 6, 3, 5],
    ...     state=["well", "ill", "well", "ill", "well", "well"],
    ...     to=["ill", "dead", "ill", None, "dead", None],
    ...     subject=[1, 1, 2, 2, 3, 4],
    ... )
    >>> X = [[0], [0], [1], [1], [1], [0]]
    >>> model = MultiState(CoxPH(alpha=1)).fit(X, y)
    >>> model.predict_state_probability([[0]], [2, 4], state="ill").round(2).tolist()
    [[0.46, 0.25]]
    """

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        """Fit a clone of the estimator to each transition. If that fails, an earlier fit is kept.

        Parameters
        ----------
        X, sample_weight, cluster
            As for :meth:`CoxPH.fit`, with a row for each row of ``y``. Without ``cluster``, a
            robust covariance takes the subjects as its units.
        y : structured array of shape (n_rows,)
            From :func:`make_multistate_target` or :func:`make_transitions`.

        Returns
        -------
        self
        """
        target = counted = read_multistate_target(y)
        warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        if (weight := read_weights(sample_weight, len(target))) is not None and not weight.all():
            counted = read_multistate_target(take_rows(y, np.flatnonzero(weight)))
        require_events(counted.any_move)
        labels = [(counted.states[a], counted.states[b]) for a, b in counted.transitions]
        parts = split_by_transition(self._models(labels, "transition"), X, target)
        _check_columns([part.model for part in parts.values()], X)
        self._warn_of_no_events(counted, labels)
        fitted, readers = {}, {}
        for label, part in parts.items():
            with about(part.title):
                found = fit_transition(part, X, target.any_move, sample_weight, cluster)
            fitted[label], readers[label] = found
        joint = joint_covariance(list(fitted.values()), target.any_move, sample_weight, cluster)
        table = counted.table(None if weight is None else weight[weight > 0])
        self.states_ = np.array(counted.states, dtype=object)
        self.estimators_ = {label: part.model for label, part in fitted.items()}
        self._counts = table.to_numpy(), table.index.tolist(), table.columns.tolist()
        self._no_columns = [label for label in labels if readers[label] is not None]
        self._start = _usual_start(counted)
        reader = fitted[labels[0]].model if readers[labels[0]] is None else readers[labels[0]]
        self._hold(list(fitted.values()), joint, reader)
        return self

    @property
    def transitions_(self) -> pd.DataFrame:
        models_of(self)  # raises unless it is fitted
        counts, sources, destinations = self._counts
        index, columns = pd.Index(sources, name="from"), pd.Index(destinations, name="to")
        return Table(counts.copy(), index, columns)

    def predict_state_probability(
        self, X: Any, times: ArrayLike, *, state: Any, start: Any = None, since: ArrayLike = 0
    ) -> Array:
        """Predict each row's probability of being in a state at each time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            A row's columns are taken to stay as they are, in every state.
        times : array-like of shape (n_times,)
        state
            One of ``states_``.
        start : optional
            The state that the rows are in at the time ``since``. By default, that in which all the
            subjects of the fit were first seen, or else the only one that cannot be entered.
        since : float or array-like of shape (n_rows,), default=0
            The clock does not restart, and until this time a row is in ``start``. From 0, any moves
            at time 0 itself count.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        curves, grid = self._curves(X, state, start, since), read_times(times)
        self._warn(curves, grid.max(initial=0.0), past_end=False)
        return curves.at(grid)

    def predict_state_interval(
        self,
        X: Any,
        times: ArrayLike,
        *,
        state: Any,
        start: Any = None,
        since: ArrayLike = 0,
        confidence_level: float = 0.95,
    ) -> Interval:
        """Pointwise confidence intervals for :meth:`predict_state_probability`.

        They are by the delta method, through every transition's parameters and baseline, and under
        a robust or cluster covariance allow for the correlation between the transitions. The scale
        is ``log(-log(p))`` for ``start`` itself, and ``log(-log(1 - p))`` for any other state.
        Until the first event that can change a probability, they reach from it to that event's
        limit.

        Parameters
        ----------
        X, times, state, start, since
            As for :meth:`predict_state_probability`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        curves, grid = self._curves(X, state, start, since), read_times(times)
        interval = curves.interval(grid, check_probability("confidence_level", confidence_level))
        self._warn(curves, grid.max(initial=0.0), past_end=True)
        return interval

    def predict_time_in_state(
        self, X: Any, horizon: float, *, state: Any, start: Any = None, since: ArrayLike = 0
    ) -> Array:
        """Predict the mean time that each row spends in a state, from ``since`` to a horizon.

        Parameters
        ----------
        X, state, start, since
            As for :meth:`predict_state_probability`.
        horizon : float
            Past the follow-up in a state, a step function has no hazard; a warning says so.

        Returns
        -------
        ndarray of shape (n_rows,)
            0 for a row whose ``since`` is past the horizon.
        """
        curves, horizon = self._curves(X, state, start, since), check_number("horizon", horizon, 0)
        self._warn(curves, horizon, past_end=True)
        return curves.area(horizon)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Minus the Brier score, summed over the states and averaged over time.

        Each subject is predicted from the columns, the state and the time at which it is first
        seen. To choose the times, use :func:`~sksurvtrans.metrics.integrated_brier_scorer`.

        Parameters
        ----------
        X, y, sample_weight
            As for :meth:`fit`.

        Returns
        -------
        float
            From -2 to 0, and higher is better. NaN, with a warning, if nobody moves.
        """
        models_of(self)  # raises unless it is fitted
        return -state_brier_score(self, X, y, sample_weight)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters of every transition.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            The models' own tables, indexed by ``from``, ``to`` and ``term``.
        """
        return self._summary(confidence_level, "transition", ["from", "to"])

    def _warn_of_no_events(self, target: MultiStateTarget, labels: list[Any]) -> None:
        named = list(self.estimator) if isinstance(self.estimator, Mapping) else []
        if odd := [key for key in named if not isinstance(key, tuple) or len(key) != 2]:
            raise InputError(f"The keys of estimator must be pairs (from, to); got {listing(odd)}.")
        seen = set(map(label_key, labels))
        if absent := [key for key in named if label_key(key) not in seen]:
            warn(
                f"estimator names the transition(s) {listing(absent)}, which have no events in "
                "these rows. Their hazard is taken as 0, and no interval allows for it.",
                IdentifiabilityWarning,
            )
        if len(stuck := np.setdiff1d(target.state, [a for a, _ in target.transitions])):
            warn(
                f"Subjects are followed in the state(s) {listing(target.states[k] for k in stuck)}"
                ", but there are no events of any transition from there. Such a state is taken as "
                "absorbing, and no interval allows for leaving it. If it is absorbing, drop its "
                "rows.",
                IdentifiabilityWarning,
            )

    def _curves(self, X: Any, state: Any, start: Any, since: ArrayLike) -> StateCurves:
        models, states = models_of(self), self.states_.tolist()
        first = self._start if start is None else locate_state(start, states, "start")
        if first is None:
            raise InputError(
                "The subjects of the fit started in different states, so say which these rows "
                f"start in: start= one of {listing(states, 12)}."
            )
        wanted = locate_state(state, states)
        moves = [(states.index(a), states.index(b)) for a, b in models]
        between, hazards = states_between(moves, first, wanted), []
        n_rows = self._count_rows(X)
        for k, ((label, model), move) in enumerate(zip(models.items(), moves, strict=True)):
            if move[0] in between:
                columns = no_columns(n_rows) if label in self._no_columns else X
                with about(title_of(label)):
                    hazards.append(hazard_of(model, columns, (k, *move)))
        times = read_row_times(since, X, n_rows, "since")
        grid, joint = self.unique_times_, self._joint_covariance
        return StateCurves(hazards, first, wanted, times, False, grid, joint)

    def _count_rows(self, X: Any) -> int:
        """As a model reads them, which also checks the columns where no hazard is needed."""
        for label, model in self.estimators_.items():
            if label not in self._no_columns:
                estimator, columns = final_step(model, X)
                return record_of(estimator).read(columns).shape[0]
        return count_rows(X)

    def _warn(self, curves: StateCurves, until: float, *, past_end: bool) -> None:
        """Warn of ties that bias the curves, and of a lack of follow-up in a state.

        States often empty, so that lack counts only if some row may well be in the state then.
        """
        stepped = [hazard for hazard in curves.hazards if not hazard.smooth]
        for hazard in stepped:
            warn_of_biased_baseline(hazard.record)
        # The transitions out of one state share its follow-up, so one stands for them all.
        by_state = {(hazard.source, hazard.rows.stratum is None): hazard for hazard in stepped}
        for hazard in by_state.values():
            strata, follow_up = hazard.rows.stratum, follow_up_of(hazard.record)
            for stratum, rows in grouped(np.zeros(len(curves), int) if strata is None else strata):
                since = curves.since[rows].min()
                if (gap := follow_up.missed(stratum, until, since, past_end=past_end)) is None:
                    continue
                there = replace(curves[rows], state=hazard.source)
                chance = there.at(np.array([max(gap[0], since), min(gap[1], until)])).max()
                if chance > NEGLIGIBLE_SHARE:
                    _warn_of_gap(self.states_[hazard.source], gap, chance, strata is not None)
                    return


def _check_columns(models: list[Any], X: Any) -> None:
    """Check all the rows together, as a transition's model sees only those in its state.

    With a pipeline or a search that is left to each fit, since a step may yet mend the columns.
    """
    if all(isinstance(model, SurvivalModel) for model in models):
        gaps = any(get_tags(model).input_tags.allow_nan for model in models)
        for column in InputTable(X, gaps=gaps).columns:
            check_spelling(unified(column))


def _warn_of_gap(state: Any, gap: tuple[float, float], chance: float, stratified: bool) -> None:
    when = f"after time {gap[0]:g}" if gap[1] == np.inf else f"from time {gap[0]:g} to {gap[1]:g}"
    where = " in the stratum of some rows" if stratified else ""
    warn(
        f"Nobody{where} was followed in the state {state!r} "
        f"{when}, though a row is in it then with a probability of up to {chance:.0%}. The model "
        "lets nobody leave it in that time, and no interval allows for that. Ask for earlier "
        "times, or use parametric models, which extrapolate.",
        AssumptionWarning,
    )


def _usual_start(target: MultiStateTarget) -> int | None:
    """The state in which all subjects are first seen, or else the only one that none can enter."""
    first = target.state
    if (subject := target.any_move.subject) is not None:
        order = np.argsort(target.any_move.time)
        first = first[order[np.unique(subject[order], return_index=True)[1]]]
    for candidates in np.unique(first), np.setdiff1d(first, target.to[target.any_move.event]):
        if len(candidates) == 1:
            return int(candidates[0])
    return None
