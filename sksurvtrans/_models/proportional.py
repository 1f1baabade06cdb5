"""What the proportional hazards models share: from a maximum to a finished fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_flag
from .._base.typing import Array
from .._core.baseline import breslow_baseline
from .._core.linalg import group_sums, pseudo_inverse, scale_rows
from .._core.newton import Solution
from .._core.predictor import Evaluation
from .._data.sample import Sample
from ..exceptions import InputError
from .base import SurvivalModel
from .estimate import Estimate, Reported, invert_information
from .screening import report_convergence


class ProportionalHazards(SurvivalModel):
    """A model fitted by maximising the partial likelihood of its predictor."""

    ties: str
    strata: Any
    robust: bool
    _separation_remedy = "Set alpha > 0 for a ridge penalty, or merge rare levels."

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("ties", self.ties, ("breslow", "efron"))
        check_flag("robust", self.robust)

    def _conclude(
        self,
        sample: Sample,
        solution: Solution[Evaluation],
        reported: Reported,
        *,
        separating: list[str],
        offset: float = 0.0,
        n_coef: int | None = None,
        information: Array | None = None,
    ) -> None:
        """Report on the search, then derive the covariance and the baseline and store the fit."""
        point, sets, cluster = solution.point, sample.risk_sets, sample.cluster
        self.converged_ = report_convergence(solution, separating, self._separation_remedy)
        self.n_iter_ = max(solution.n_iter, 1)
        reported = replace(reported, notes=reported.notes | dict.fromkeys(separating, "infinite"))
        information = point.information if information is None else information
        covariance = bread = invert_information(information, solution.free)
        influence = None
        if self.robust or cluster is not None:
            scores = point.likelihood.score_residuals(point.jacobian, point.means)
            cluster = sample.units
            influence = group_sums(scale_rows(scores, sets.weight) @ bread, cluster)
            covariance = influence.T @ influence

        n_parameters = effective_parameters(point)
        self._publish_likelihood(point.likelihood.value, n_parameters, sample)
        self._publish(
            Estimate(solution.theta, solution.free, bread, covariance, influence is not None),
            reported,
            breslow_baseline(point.likelihood, point.means, cluster, influence),
            len(sample.encoding.names) if n_coef is None else n_coef,
            offset,
        )


def effective_parameters(point: Evaluation) -> float:
    """The number of parameters, less what a penalty takes from them."""
    penalty = point.penalty_information
    if not np.any(penalty) or not np.isfinite(penalty).all():
        return len(point.gradient)
    taken = np.sum(pseudo_inverse(point.expected_information + penalty) * penalty)
    return len(point.gradient) - float(np.clip(taken, 0, len(point.gradient)))


def read_alpha(alpha: Any, n_coef: int) -> Array:
    """The ridge strength of each coefficient."""
    strength = np.asarray(alpha)
    if (
        strength.dtype.kind not in "iuf"
        or strength.shape not in ((), (n_coef,))
        or not (np.isfinite(strength) & (strength >= 0)).all()
    ):
        raise InputError(
            f"alpha must be a finite number of at least 0, or one for each of the {n_coef} "
            f"coefficients; got {alpha!r}."
        )
    return strength * np.ones(n_coef)
