"""A target of either kind, seen from one cause."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import listing, warn
from ..._base.typing import Array
from ..._risk_sets.concordance import concordance
from ..._risk_sets.sets import RiskSets
from ...exceptions import AssumptionWarning, InputError
from ..arguments import check_length, read_weights
from ..text import category_key, find_label
from .competing import CompetingTarget, locate_cause, read_competing_target
from .fields import is_competing, is_interval, is_multistate, named_fields
from .intervals import intervals_of, read_any_target
from .multistate import read_multistate_target
from .single import Target, read_target

_ONE_KIND = (
    "but y has one kind of event. Build it with "
    "sksurvtrans.make_competing_target(time=..., cause=...)."
)


@dataclass(frozen=True)
class Outcomes:
    """``target`` has the cause's events, and ``competing`` marks those of the other causes.

    For a single-event target, ``competing`` and ``cause`` are None.
    """

    target: Target
    competing: Array | None = None
    cause: Any = None

    def __len__(self) -> int:
        return len(self.target)

    @classmethod
    def of(cls, target: CompetingTarget, cause: Any) -> "Outcomes":
        position = find_label(cause, target.causes)
        # A cause that none of these rows has gets a position past the others, and so no events.
        chosen = target.only(len(target.causes) if position is None else position)
        return cls(chosen, target.any_cause.event & ~chosen.event, cause)

    def sort(
        self, weight: Array | None = None, stratum: Array | None = None, ties: str = "breslow"
    ) -> tuple[RiskSets, Array, Array | None]:
        """The risk sets of the rows of positive weight, their positions, and ``competing``."""
        kept = slice(None) if weight is None else weight > 0
        weight, stratum = (None if v is None else v[kept] for v in (weight, stratum))
        sets = self.target[kept].risk_sets(weight, stratum, ties)
        rows = np.arange(len(self))[kept][sets.order]
        return sets, rows, None if self.competing is None else self.competing[rows]


def read_cause(
    y: Any, cause: Any = None, known: Any = None, *, intervals: bool = False, named: bool = False
) -> Outcomes:
    """``known`` lists a fit's causes, so that one with no event in these rows is no error.

    For ``named``, see `check_causes`. An interval-censored target is refused unless ``intervals``.
    """
    if is_multistate(y):
        raise InputError(
            "y has several states, which this does not cover. Fit MultiState, and score it with "
            "its own score or with integrated_brier_scorer."
        )
    if intervals and is_interval(y) and cause is None:
        return Outcomes(read_any_target(y))
    require_causes(y, known)
    if not is_competing(y):
        if cause is None and not has_several(known):
            return Outcomes(read_target(y))
        if _has_one_kind(y):
            raise InputError(f"cause={cause!r} is for competing risks, {_ONE_KIND}")
    target = read_competing_target(y)
    causes = target.causes if known is None else np.array(known, dtype=object).tolist()
    cause = causes[locate_cause(cause, causes)]
    check_causes(target, cause, causes, named=named)
    return Outcomes.of(target, cause)


def read_any_outcomes(y: Any, cause: Any = None, *, intervals: bool = False) -> Outcomes:
    """As `read_cause`, which also takes a multi-state target, with every move as an event."""
    if not is_multistate(y):
        return read_cause(y, cause, intervals=intervals)
    if cause is not None:
        raise InputError(f"cause={cause!r} is for competing risks, but y has several states.")
    return Outcomes(read_multistate_target(y).any_move)


def check_causes(target: CompetingTarget, cause: Any, known: list[Any], *, named: bool) -> None:
    """Compare the causes of scored rows with the ``known`` ones of a fit.

    Any cause may be missing from a fold, but one that the fit never saw hints at other codes.
    Unless the scored ``cause`` was ``named``, it is only the first that the fit happened to see.
    """
    present, fitted = set(map(category_key, target.causes)), set(map(category_key, known))
    unseen = [label for label in target.causes if category_key(label) not in fitted]
    if not unseen:
        return
    both = (
        f"The model was fitted to the causes {listing(known, 12)}, but y has "
        f"{listing(target.causes, 12)}"
    )
    if category_key(cause) not in present:
        raise InputError(
            f"{both}, so no row has the scored cause {listing([cause])}. Code the causes as in the "
            "fit."
        )
    if not named and target.causes[0] in unseen:
        warn(
            f"{both}. This score is for {listing([cause])}, the first cause of the fit, and cannot "
            f"be compared with one for {listing(unseen[:1])}, as in another fold. Name the cause "
            "with cause=.",
            AssumptionWarning,
        )
    elif fitted - present:
        warn(f"{both}. Check that both code the causes alike.", AssumptionWarning)


def has_several(causes: Any) -> bool:
    return causes is not None and len(causes) > 1


def require_causes(y: Any, known: Any) -> None:
    """A fit to several causes cannot be judged on a target that does not tell them apart."""
    if has_several(known) and _has_one_kind(y):
        raise InputError(f"The model was fitted to the causes {listing(known)}, {_ONE_KIND}")


def _has_one_kind(y: Any) -> bool:
    fields = named_fields(y).values()
    return not is_competing(y) and any(np.asarray(values).dtype == bool for values in fields)


def cause_concordance(
    outcomes: Outcomes,
    risk: Array,
    sample_weight: ArrayLike | None = None,
    stratum: Array | None = None,
) -> float:
    """Harrell's C; a row that ends in another cause stays at risk (Wolbers et al., 2009)."""
    check_length("risk", len(risk), len(outcomes))
    sets, rows, competing = outcomes.sort(read_weights(sample_weight, len(outcomes)), stratum)
    if (intervals := intervals_of(outcomes.target, rows, sets)) is not None:
        return intervals.concordance(risk[rows])
    return concordance(sets, risk[rows], competing=competing)
