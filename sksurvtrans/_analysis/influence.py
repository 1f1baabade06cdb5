"""How each row of a fit moves its parameters and its baseline: the infinitesimal jackknife."""

from typing import NamedTuple

from .._base.typing import Array
from .._core.baseline import breslow_noise
from .._core.knots import NoiseParts
from .._core.linalg import scale_rows
from .._models.transformation.equations import Equations
from .._models.transformation.npmle import ProfileLikelihood
from .fitted import Fitted


class Influence(NamedTuple):
    """Derivatives in the log of each sorted row's weight: of the working ``parameters``, and of
    the baseline with those held."""

    parameters: Array
    noise: NoiseParts


def influence_of(fit: Fitted) -> Influence:
    record, sets = fit.record, fit.sample.risk_sets
    if record.partial:
        scores = scale_rows(fit.likelihood.score_residuals(fit.jacobian), sets.weight)
        noise = breslow_noise(fit.likelihood)
    elif record.likelihood == "equations":
        solved = Equations(sets, fit.additive, record.law)(record.theta)
        assert solved is not None
        scores, noise = scale_rows(solved.row_scores, sets.weight), solved.noise
    else:
        law = record.law if record.r_profile is None else None
        point = ProfileLikelihood(sets, fit.additive, law)(record.estimate.theta)
        scores, noise = point.row_scores(), point.noise
    return Influence(scores @ record.estimate.bread.T, noise)
