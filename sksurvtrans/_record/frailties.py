"""What a record keeps of a frailty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._base.stored import stored
from .._base.typing import Array
from .._data.encoding import Encoding
from .._likelihoods.baseline.covariance import BaselineCovariance
from .._likelihoods.frailty.distributions import CurveDistribution, FrailtyDistribution
from .._likelihoods.frailty.spread import Errors
from .._likelihoods.profile import ParameterProfile
from .._numerics.linalg import pseudo_inverse, square_root
from .._results import Interval
from ..terms._periods import extended


@stored("Frailties")
@dataclass(frozen=True, eq=False)
class Frailties:
    """A fitted frailty. ``effects`` are the groups' log frailties.

    If the variance was estimated, ``se`` is its standard error, and ``profile`` its profile
    likelihood on the scale of ``log(1 + variance * size)``.
    """

    distribution: FrailtyDistribution
    population: CurveDistribution
    effects: Array
    se: float
    profile: ParameterProfile | None
    size: float
    errors: Errors | None

    def of(self, group: Array) -> Array:
        """The effects of these groups; 0 for a group that the fit did not see."""
        return np.append(self.effects, 0.0)[np.minimum(group, len(self.effects))]

    def unseen(self, group: Array) -> Array:
        return group >= len(self.effects)

    def attributes(self, encoding: Encoding) -> dict[str, Any]:
        assert encoding.frailty is not None
        groups = pd.Index(
            encoding.categories[encoding.frailty], name=encoding.input_names[encoding.frailty]
        )
        found = {
            "frailty_variance_": self.distribution.variance,
            "frailties_": pd.Series(self.effects, groups, name="log_frailty", copy=True),
        }
        return found | ({"frailty_variance_interval_": self.interval(0.95)} if self.profile else {})

    def interval(self, confidence_level: float) -> Interval:
        assert self.profile is not None
        ends = np.expm1(self.profile.interval(confidence_level)) / self.size
        return Interval(*ends.tolist())

    def test(self) -> tuple[float, int, float]:
        """The likelihood-ratio test of a variance of 0: its statistic, df and p-value.

        As 0 is on the boundary, the null distribution is an equal mixture of 0 and chi-squared on
        one degree of freedom (Self and Liang, 1987).
        """
        assert self.profile is not None
        values = self.profile.points[:, 1]
        statistic = 2 * float(values.max() - values[0]) if self.distribution.variance else 0.0
        return statistic, 1, float(special.chdtrc(1, statistic)) / 2 if statistic else 1.0

    def deviations(self, covariance: Array) -> Array:
        """The standard errors of prediction of the effects, given the parameters' covariance."""
        if (errors := self.errors) is None:
            return np.zeros(len(self.effects))
        moved = ((errors.moves @ self._with_variance(covariance)) * errors.moves).sum(axis=1)
        return np.sqrt(errors.spread.own + errors.spread.through_baseline + moved)

    def within(
        self, error: BaselineCovariance, stratum: int, group: Array, jacobian: Any
    ) -> tuple[Any, BaselineCovariance]:
        """Extend the Jacobian of a stratum's rows, and the covariance, to a frailty's errors.

        After the parameters come the parameters again, acting through the effects; the bins' mean
        effects; the rest of a row's effect; and the variance. A group that the fit did not see has
        no effect.
        """
        errors, p = self.errors, len(error.covariance)
        assert errors is not None
        spread, known = errors.spread, ~self.unseen(group)
        group = np.where(known, group, 0)
        means, shared = spread.within(stratum, group)
        spare = errors.gradient.shape[1] - p - 1 - len(means)
        slopes = shared @ pseudo_inverse(means, 1e-9)
        whole = (spread.own + spread.through_baseline)[group]
        rest = whole - (slopes * shared).sum(axis=1)
        moves = errors.moves[group]
        rows = [
            np.zeros((len(group), p - jacobian.shape[1])),  # a parametric baseline's
            moves[:, :-1],
            np.pad(slopes, ((0, 0), (0, spare))),
            np.sqrt(np.where(rest > 1e-8 * whole, rest, 0.0)),  # below that, it is rounding
            moves[:, -1],
        ]
        covariance = linalg.block_diag(
            np.zeros((2 * p, 2 * p)), means, np.zeros((spare, spare)), 1.0, 0.0
        )
        places, source = np.append(np.arange(2 * p), -1), np.r_[:p, : p + 1]
        joint = self._with_variance(error.covariance)
        covariance[np.ix_(places, places)] = joint[np.ix_(source, source)]
        columns = extended(jacobian, np.column_stack(rows).T * known)
        along_moves, in_bins = self._baseline_gradients(error)
        in_parameters, in_variance = np.hsplit(along_moves, [p])
        gradient = [error.baseline.gradient, in_parameters, in_bins, 0 * in_variance, in_variance]
        baseline = replace(error.baseline, gradient=np.hstack(gradient))
        return columns, replace(error, baseline=baseline, covariance=covariance)

    def independent_parts(
        self,
        error: BaselineCovariance,
        on_baseline_error: Array,
        gradient: Array,
        in_variance: Array,
    ) -> Array:
        """Split the error of some estimates into independent parts, leaving out the baseline error.

        The result has a column for each estimate, whose squares add up to its variance. The
        arguments are the estimates' derivatives in ``H`` at each event time, in the parameters with
        the effects held fixed, and in the frailty's variance.
        """
        errors = self.errors
        assert errors is not None
        moves, bins = self._baseline_gradients(error)
        gradient = np.column_stack([gradient, in_variance]) + on_baseline_error.T @ moves
        moved = square_root(self._with_variance(error.covariance)) @ gradient.T
        spread, by_bin = errors.spread, []
        for stratum, count in enumerate(np.diff(spread.opens)):
            in_stratum = error.baseline.indices_of(stratum)
            by_bin.append(bins[in_stratum, :count].T @ on_baseline_error[in_stratum])
        root = square_root(spread.covariance - np.diag(1 / spread.deaths))
        return np.vstack([moved, root @ np.vstack(by_bin)])

    def directions(self, covariance: Array, step: float) -> Iterator[tuple[Array, Self, Self]]:
        """For each independent direction of a parametric fit's error: a move of its parameters by
        ``step`` standard errors, and the frailties after that move and after the opposite one.

        The last direction moves every effect by its own error. That suits a function of one row,
        which depends on no more than one of them.
        """
        errors = self.errors
        assert errors is not None
        for move in step * square_root(self._with_variance(covariance)):
            effects = errors.moves @ move
            yield move[:-1], self._moved(effects, move[-1]), self._moved(-effects, -move[-1])
        effects = step * np.sqrt(errors.spread.own)
        yield np.zeros(len(covariance)), self._moved(effects, 0.0), self._moved(-effects, 0.0)

    def _moved(self, effects: Array, variance: float) -> Self:
        """A variance within a step of 0 is kept positive."""
        variance = max(self.distribution.variance + variance, self.distribution.variance / 2)
        population = replace(self.distribution, variance=variance).population()
        return replace(self, effects=self.effects + effects, population=population)

    def _baseline_gradients(self, error: BaselineCovariance) -> list[Array]:
        """By event time, the baseline's derivatives along the effects' moves, and in the bins."""
        assert self.errors is not None
        gradient = self.errors.gradient
        gradient = np.broadcast_to(gradient, (len(error.baseline.time), gradient.shape[1]))
        return np.hsplit(gradient, [self.errors.moves.shape[1]])

    def _with_variance(self, covariance: Array) -> Array:
        """The joint covariance of the parameters and the variance, from the fit's of the former."""
        assert self.errors is not None
        along = np.append(self.errors.along, 1.0)
        joint = self.se**2 * np.outer(along, along)
        if self.errors.includes_variance:
            joint[:-1, :-1] = 0.0
        return joint + np.pad(covariance, (0, 1))
