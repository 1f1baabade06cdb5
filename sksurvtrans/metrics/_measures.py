"""The concordance of given risks."""

from typing import Any

from numpy.typing import ArrayLike

from .._data.arguments import read_groups, warn_if_misaligned
from .._data.targets.cause import cause_concordance, read_cause
from ._held_out import read_risk


def concordance_index(
    y: Any,
    risk: ArrayLike,
    *,
    cause: Any = None,
    sample_weight: ArrayLike | None = None,
    strata: ArrayLike | None = None,
) -> float:
    """Harrell's C, in O(n log n): how often the earlier of two events has the higher risk.

    It equals scikit-survival's: risks within 1e-8 count a half, and an event is compared with a
    row censored at the same time but not with another event.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
        With entry times, an event is compared with the rows then at risk.
    risk : array-like of shape (n_rows,)
    cause : number or str, optional
        For competing risks; by default the first. A row that ends in another cause is compared
        with every event, as it will never have its own (Wolbers et al., 2009).
    sample_weight : array-like of shape (n_rows,), optional
        A pair counts by the product of its weights.
    strata : array-like of shape (n_rows,), optional
        Only rows with the same label are compared.

    Returns
    -------
    float
        NaN, with a warning, if no pair is comparable.
    """
    warn_if_misaligned(y=y, risk=risk, sample_weight=sample_weight, strata=strata)
    outcomes = read_cause(y, cause, intervals=True)
    stratum = None if strata is None else read_groups(strata, "strata", len(outcomes))[0]
    return cause_concordance(outcomes, read_risk(risk, "risk"), sample_weight, stratum)
