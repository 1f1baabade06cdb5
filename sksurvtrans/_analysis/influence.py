"""How each row of a fit moves its parameters and its baseline: the infinitesimal jackknife."""

from typing import NamedTuple

from .._base.typing import Array
from .._likelihoods.baseline.knots import BaselineInfluence
from .fitted import Fitted


class Influence(NamedTuple):
    """Derivatives in the log of each sorted row's weight: of the working ``parameters``, and of
    the baseline with those held."""

    parameters: Array
    noise: BaselineInfluence


def influence_of(fit: Fitted) -> Influence:
    return Influence(
        fit.point.residuals().scores @ fit.record.estimate.bread.T, fit.point.baseline_influence
    )
