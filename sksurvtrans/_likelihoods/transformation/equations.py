"""The estimating equations of Chen, Jin and Ying (2002) for the linear transformation model.

With ``Lambda`` the error's cumulative hazard, a row with columns ``Z`` has the martingale ``dM(t) =
dN(t) - Y(t) dLambda(eta + H(t))``. The coefficients and ``H`` solve

    sum over rows of the integral of Z dM(t) = 0          (1)
    sum over rows of dM(t) = 0, at each event time t      (2)

The coefficients' covariance is ``inverse(A) V inverse(A)'``. The numbers of the equations and the
symbols are those of Yu, Sun and Zheng (2011).
"""

from functools import cached_property

import numpy as np

from ..._base.config import require_memory
from ..._base.typing import Array
from ..._numerics.interpolation import DIGITS
from ..._numerics.linalg import adjoint, group_sums, log_cumulative_sum, recurrence, scale_rows
from ..._risk_sets.sets import RiskSets
from ...terms._predictor import Prediction, Predictor
from ..baseline.cluster_variance import compensated_count_variance
from ..baseline.knots import Knots
from ..baseline.steps import Baseline
from ..distributions.errors import ErrorDistribution
from ..jackknife import Residuals
from ..partial.cox import PartialLikelihood
from .kernel import Ends, Kernel

_MOST_NODES = 1500
ROUGH_DIGITS = 12.0
"""The accuracy, in the sense of `DIGITS`, of a solution that only leads to another."""


def starting_baseline(risk_sets: RiskSets, eta: Array, distribution: ErrorDistribution) -> Array:
    """A start for ``H``: Breslow's estimate, adjusted for the error distribution.

    The adjustment is exact for the pooled Nelson-Aalen estimate, that is, with no covariates.
    """
    log_hazard = PartialLikelihood(risk_sets, eta).hazard_shares()[0]
    pooled = risk_sets.cumulate(risk_sets.deaths / risk_sets.sums(risk_sets.weight))
    breslow = log_cumulative_sum(log_hazard, risk_sets.continues)
    return breslow + distribution.inverse(pooled) - np.log(pooled)


class Equations:
    """The equations for some data; calling it solves (2) for ``H`` at given coefficients."""

    def __init__(
        self,
        risk_sets: RiskSets,
        predictor: Predictor,
        distribution: ErrorDistribution,
        digits: float = DIGITS,
    ) -> None:
        self.digits = digits
        self.risk_sets, self.predictor, self.distribution = risk_sets, predictor, distribution
        self.ends = Ends.of(risk_sets)

    def __call__(self, coef: Array, near: "Solved | None" = None) -> "Solved | None":
        """None where ``H`` cannot be found. A solution ``near`` by shortens the search."""
        return self.solved(coef, None if near is None else near.baseline_near(coef))

    def solved(self, coef: Array, guess: Array | None) -> "Solved | None":
        """The same, from any ``guess`` of ``H``."""
        eta = (prediction := self.predictor(coef)).eta
        if not np.isfinite(eta).all():
            return None
        kernel = Kernel(self.ends, eta[self.ends.row], self.distribution, self.digits)
        if len(kernel.nodes) > _MOST_NODES:
            return None
        require_memory(
            len(kernel.nodes) * self.risk_sets.n_event_times,
            f"A transformation model with {self.risk_sets.n_event_times:,} event times",
            "Round the times",
        )
        at_risk = list(kernel.at_risk())
        found = None if guess is None else self._solve(kernel, at_risk, guess)
        found = found or self._solve(
            kernel, at_risk, starting_baseline(self.risk_sets, eta, self.distribution)
        )
        return None if found is None else Solved(self, coef, prediction, kernel, *found)

    def _solve(
        self, kernel: Kernel, at_risk: list[tuple[slice, Array]], log_baseline: Array
    ) -> tuple[Array, Array, Array] | None:
        """Newton's method on (2) for all event times at once; its Jacobian is bidiagonal.

        Each equation is put as ``log(after) = log(before + deaths)``, which is nearer to linear.
        Returns ``H`` and each risk set's summed hazards, at its ``H`` and at the previous one.
        """
        sets = self.risk_sets
        after, before, hazard, earlier = np.empty((4, sets.n_event_times))
        for _ in range(60):
            for time_indices, table in at_risk:
                cumulative, rate = kernel.hazards(log_baseline, time_indices)
                after[time_indices] = np.einsum("mk,mk->k", table, cumulative[:, 1:])
                before[time_indices] = np.einsum(
                    "mk,mk->k", table, kernel.earlier(cumulative, time_indices)
                )
                hazard[time_indices] = np.einsum("mk,mk->k", table, rate[:, 1:])
                earlier[time_indices] = np.einsum(
                    "mk,mk->k", table, kernel.earlier(rate, time_indices)
                )
            ratio = after / (before + sets.deaths)
            step = recurrence(ratio * earlier / hazard, -np.log(ratio) * after / hazard)
            if not np.isfinite(size := np.abs(step).max()):
                return None
            # Going down, the logarithm can overshoot by far.
            log_baseline = log_baseline + np.clip(
                step, -np.maximum(2.0, 0.5 * after / hazard), None
            )
            if size < (1e-9 if self.digits == DIGITS else 1e-3):  # the next step is its square
                accurate = self._accurate(kernel, log_baseline, hazard)
                return (log_baseline, hazard, earlier) if accurate else None
        return None

    def _accurate(self, kernel: Kernel, log_baseline: Array, hazard: Array) -> bool:
        """Whether the rounding from rows that enter later is small beside each risk set's sum."""
        if not self.risk_sets.staggered:
            return True
        entering = np.where(self.ends.sign < 0, kernel.eta, -np.inf)
        highest = np.maximum.accumulate(entering[::-1])[::-1][self.ends.first]
        rate = self.distribution.hazards(np.maximum(highest + log_baseline, -30.0))[1]
        return bool((1e-9 * self.ends.weight.max() * rate < hazard).all())


class Solved:
    """Everything that follows from the coefficients and their ``H``, computed when first read."""

    def __init__(
        self,
        equations: Equations,
        coef: Array,
        prediction: Prediction,
        kernel: Kernel,
        log_baseline: Array,
        hazard: Array,
        earlier: Array,
    ) -> None:
        self.equations, self.coef = equations, coef
        self.kernel, self.log_baseline = kernel, log_baseline
        self.hazard, self.prediction, self._earlier = hazard, prediction, earlier
        self.columns = prediction.jacobian()
        # How an error in H passes to the next event time: B-hat's factors.
        self.carry = earlier / hazard
        sets, ends = equations.risk_sets, equations.ends
        cumulative, rate = equations.distribution.hazards(
            kernel.eta + log_baseline[ends.time_index]
        )
        self.end_rate = rate * (ends.weight * ends.real)
        self.expected = np.bincount(ends.row, ends.sign * ends.real * cumulative, len(sets))
        self.martingale = sets.event - self.expected
        self.score = (sets.weight * self.martingale) @ self.columns  # equation (1)

    def widened(self, equations: Equations, coef: Array) -> "Solved":
        """The same log risks, as a point of equations with more parameters."""
        found = self.kernel, self.log_baseline, self.hazard, self._earlier
        return Solved(equations, coef, equations.predictor(coef), *found)

    @cached_property
    def end_columns(self) -> Array:
        """A row per column."""
        return self.columns.T.take(self.equations.ends.row, axis=1)

    def baseline_near(self, coef: Array) -> Array:
        """A guess of ``H`` at other coefficients."""
        if "_column_sums" not in self.__dict__:  # the gradient would cost more than it saves
            return self.log_baseline
        return self.log_baseline + self.baseline_gradient @ (coef - self.coef)

    @cached_property
    def centre(self) -> Array:
        """``Z-bar`` of equation (3), by event time."""
        return self.centre_of(self._leaving)

    def centre_of(self, slopes: Array) -> Array:
        """What estimating ``H`` subtracts from the integrands of any scores, given minus their
        derivatives in each event time's ``H``: the adjoint of the bidiagonal system."""
        carry = np.append(self.carry[1:] * self.hazard[1:] / self.hazard[:-1], 0.0)
        backwards = recurrence(carry[::-1], scale_rows(slopes, 1 / self.hazard)[::-1])
        return np.asfortranarray(backwards[::-1])

    @cached_property
    def baseline_gradient(self) -> Array:
        return recurrence(self.carry, scale_rows(self.hazard_steps, -1 / self.hazard))

    @cached_property
    def sensitivity(self) -> Array:
        """``A``: minus the derivative of the score in the coefficients, with ``H`` following."""
        if self.prediction.curvature is None:
            return self.expected_sensitivity
        residuals = self.equations.risk_sets.weight * self.martingale
        return self.expected_sensitivity - self.prediction.curvature(residuals)

    @cached_property
    def expected_sensitivity(self) -> Array:
        """The same without the predictor's curvature, whose part has a mean of zero."""
        columns = self.end_columns
        return (columns * self.end_rate) @ columns.T - self.centre.T @ self.hazard_steps

    @cached_property
    def variance(self) -> Array:
        """``V``: the predictable variation of the score."""
        sets, columns = self.equations.risk_sets, self.columns
        plain = (columns.T * (sets.weight * self.expected)) @ columns
        mixed = self.centre.T @ self.column_steps
        return plain - mixed - mixed.T + (self.centre.T * sets.deaths) @ self.centre

    @cached_property
    def row_scores(self) -> Array:
        """``W-tilde``: each row's part of the score, allowing for the estimated ``H``."""
        plain = scale_rows(self.columns, self.martingale)
        return plain - self.martingale_integrals(self.centre)

    def residuals(self) -> Residuals:
        sets, ends = self.equations.risk_sets, self.equations.ends
        moved = self.end_columns.T + self.baseline_gradient[ends.time_index]
        pull = group_sums(scale_rows(moved, self.end_rate), ends.row, len(sets))
        stiffness = group_sums(self.end_rate, ends.row, len(sets))
        return Residuals(scale_rows(self.row_scores, sets.weight), pull, stiffness)

    def martingale_integrals(self, values: Array) -> Array:
        """Each row's integral of values by event time (a matrix) against its martingale."""
        sets, result = self.equations.risk_sets, -self.row_integrals(values)
        result[sets.event_rows] += values[sets.event_time_index]
        return result

    def row_integrals(self, values: Array, of_hazard: bool = False) -> Array:
        """The same against the steps of its cumulative hazard, or those of the error's hazard."""
        ends = self.equations.ends
        by_end = self.kernel.integrals(self.log_baseline, values.T, of_hazard) * ends.sign
        return group_sums(by_end.T, ends.row, len(self.equations.risk_sets))

    def leaving(self, values: Array) -> Array:
        """By event time, weighted sums of per-row values (a matrix) times the hazard, over the rows
        that leave the risk set after it, less those that enter."""
        ends = self.equations.ends
        return ends.event_time_sums((values.T.take(ends.row, axis=1) * self.end_rate).T)

    def compensator_sums(self, values: Array, kinds: slice = slice(2)) -> Array:
        """By event time, weighted risk-set sums of per-row values (a matrix) times two things.

        The first is the hazard, the second the cumulative hazard's step; ``kinds`` selects.
        """
        at_ends = values.T.take(self.equations.ends.row, axis=1)
        return self.kernel.sums(self.log_baseline, at_ends, kinds).mT

    def baseline(self, bread: Array, cluster: Array | None, influence: Array | None) -> Baseline:
        """``H`` with its sampling error; robust, given each cluster's ``influence``."""
        sets, carry = self.equations.risk_sets, self.carry
        decay = sets.cumulate(np.log(np.where(sets.continues, np.maximum(carry, 1e-300), 1.0)))
        variance, knots = recurrence(carry**2, sets.deaths / self.hazard**2), None
        if cluster is None or influence is None:
            shared = (self.column_steps - scale_rows(self.centre, sets.deaths)) @ bread.T
        else:
            knots = Knots.when_wanted(
                sets, cluster, self.baseline_influence, variance, decay, sets.continues
            )
            by_row = influence[cluster]
            dying = sets.event_sums(scale_rows(by_row, sets.weight)[sets.event_rows])
            shared = dying - self.compensator_sums(by_row)[1]
            scale = np.exp(-decay) / self.hazard
            loadings = np.zeros((len(sets), len(self.kernel.nodes)))
            loadings[self.equations.ends.row] = self.kernel.loadings(slice(None)).T
            every = slice(0, sets.n_event_times)
            steps = self.kernel.steps(self.kernel.hazards(self.log_baseline, every)[0], every)
            variance = np.exp(2 * decay) * compensated_count_variance(
                sets, cluster, scale[sets.event_time_index], loadings, (steps * scale).T
            )
        cross = recurrence(carry, scale_rows(shared, 1 / self.hazard))
        return Baseline(
            sets.event_time_stratum,
            sets.event_times,
            _rising(self.log_baseline, sets.continues),
            self.baseline_gradient,
            variance,
            cross,
            decay if cluster is None else None,
            knots=knots,
        )

    def baseline_influence(self, weights: Array) -> Array:
        """Each row's weighted influence on weighted sums of the baseline errors, a column each."""
        by_event_time = scale_rows(adjoint(self.carry, weights), 1 / self.hazard)
        return scale_rows(self.martingale_integrals(by_event_time), self.equations.risk_sets.weight)

    @cached_property
    def _leaving(self) -> Array:
        """Minus the derivative of the score in each event time's ``H``."""
        return self.leaving(self.columns)

    @cached_property
    def _column_sums(self) -> Array:
        """The columns' `compensator_sums`. A rough solution needs only the first of them."""
        kinds = slice(2 if self.equations.digits > ROUGH_DIGITS else 1)
        return self.kernel.sums(self.log_baseline, self.end_columns, kinds).mT

    @property
    def column_steps(self) -> Array:
        """By event time, the risk set's sum of the columns times the cumulative hazard's step."""
        return self._column_sums[1]

    @cached_property
    def hazard_steps(self) -> Array:
        """The derivative of each event time's equation (2) in the coefficients."""
        steps = self._column_sums[0].copy(order="F")
        steps[1:] -= self._column_sums[0][:-1] - self._leaving[:-1]
        return steps


def _rising(log_baseline: Array, continues: Array) -> Array:
    """Take out any fall that rounding has left within a stratum."""
    log_baseline = log_baseline.copy()
    while len(falls := np.flatnonzero(continues[1:] & (log_baseline[1:] < log_baseline[:-1]))):
        log_baseline[falls + 1] = log_baseline[falls]
    return log_baseline


class Misfit:
    """Minus half the squared length of the score, so that a maximiser can find its root.

    With the Gauss-Newton information, each step is Newton's step for the equations themselves.
    """

    def __init__(
        self, solved: Solved | None, metric: Array, subset: Array | slice = slice(None)
    ) -> None:
        self.solved, self._metric, self._subset = solved, metric, subset
        self.value = -np.inf
        if solved is not None:
            self._score = solved.score[subset]
            self.value = -0.5 * float(self._score @ metric @ self._score)

    @cached_property
    def _sensitivity(self) -> Array:
        assert self.solved is not None
        return self.solved.sensitivity[self._subset][:, self._subset]

    @property
    def gradient(self) -> Array:
        return self._sensitivity.T @ self._metric @ self._score

    @property
    def information(self) -> Array:
        return self._sensitivity.T @ self._metric @ self._sensitivity
