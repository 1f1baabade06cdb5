"""A random effect for each group of rows that a column labels."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

from .._base.checks import check_choice, check_number
from ..exceptions import InputError
from ._base import Block, Term, Training

_MOST_GAUSSIAN = 300  # a little beyond this variance, the population's curve underflows


@dataclass(frozen=True, repr=False, eq=False)
class Frailty(Term):
    """A random factor on the hazard, which is shared by the rows with one label in a column.

    The column takes no coefficient, and may be an identifier with any number of groups. A group
    that the fit did not see gets the population's curve.

    Parameters
    ----------
    column : str or int
    distribution : {"gamma", "gaussian"}, default="gamma"
        The factor is gamma with mean 1, or its logarithm is normal with mean 0.
    variance : float or "auto", default="auto"
        Of the gamma factor, or of the normal logarithm. "auto" estimates it.
    """

    column: str | int
    _: KW_ONLY
    distribution: str = "gamma"
    variance: float | str = "auto"
    role = "frailty"

    @property
    def columns(self) -> tuple[Any, ...]:
        """None that is encoded: like a column of strata, this one only labels the rows."""
        return ()

    def build(self, data: Training) -> list[Block]:
        """Make no block for the ``data`` of a fit: its likelihood holds the effects."""
        return []


def frailty_among(terms: list[Term]) -> Frailty | None:
    """The one there is, with its options checked."""
    found = [term for term in terms if isinstance(term, Frailty)]
    if len(found) > 1:
        raise InputError(
            f"A model can have one Frailty; got {found[0]!r} and {found[1]!r}. Put one of the "
            "columns in strata=."
        )
    for term in found:
        if not isinstance(term.column, str | Integral):
            raise InputError(f"A Frailty's column is one name or position; got {term.column!r}.")
        check_choice("A Frailty's distribution", term.distribution, ("gamma", "gaussian"))
        if not (isinstance(term.variance, str) and term.variance == "auto"):
            check_number("A Frailty's variance (unless 'auto')", term.variance, 0)
            if term.distribution == "gaussian" and float(term.variance) > _MOST_GAUSSIAN:
                raise InputError(
                    f"A Gaussian Frailty's variance is that of the log hazard, and can be at most "
                    f"{_MOST_GAUSSIAN}; got {term.variance!r}. For unrelated groups, use strata=."
                )
    return found[0] if found else None
