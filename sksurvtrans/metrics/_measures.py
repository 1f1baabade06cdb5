"""The concordance of given risks."""

from typing import Any

from numpy.typing import ArrayLike

from .._core.concordance import concordance
from .._data.alignment import warn_if_misaligned
from .._data.target import check_length, read_groups, read_target, read_weights
from ._held_out import read_risk


def concordance_index(
    y: Any,
    risk: ArrayLike,
    *,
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
    target, values = read_target(y), read_risk(risk, "risk")
    check_length("risk", len(values), len(target))
    weight = read_weights(sample_weight, len(target))
    kept = slice(None) if weight is None else weight > 0
    stratum = None if strata is None else read_groups(strata, "strata", len(target))[0][kept]
    risk_sets = target[kept].risk_sets(None if weight is None else weight[kept], stratum)
    return concordance(risk_sets, values[kept][risk_sets.order])
