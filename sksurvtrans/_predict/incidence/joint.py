"""The robust covariance between the fits to different causes or transitions.

A subject or a cluster moves every one of the fits, so their sandwich errors are correlated. A fit's
error is summed up by its parameters and by its baseline error at the knots that it keeps.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.typing import Array
from ..._likelihoods.baseline.knots import BaselineInfluence, influence_at_knots
from ..._numerics.linalg import group_sums
from ..._risk_sets.sets import RiskSets


class FitInfluence(NamedTuple):
    """How the sorted rows of a sample move one fit's ``parameters`` and baseline.

    Each row has its independent unit and its subject, in numberings that all the fits share. A
    parametric baseline has no error of its own, and so no ``knots``.
    """

    risk_sets: RiskSets
    units: Array
    subjects: Array
    knots: Array | None
    parameters: Array
    baseline: BaselineInfluence


class LinearError(NamedTuple):
    """By sum and row, weights on the errors of a fit's parameters and of a stratum's knots."""

    fit: int
    stratum: int
    parameters: Array
    knots: Array


class JointCovariance(NamedTuple):
    """Sums of products of the independent units' influences. It holds only arrays and builtins.

    The influences on all the parameters are written in an orthonormal basis, of which
    ``parameters[fit]`` are the coordinates; ``knots[fit, stratum]`` are those of the
    influences on a stratum's knots. ``between`` holds the covariance of two fits' knots, for the
    pairs of strata that share a subject. For any other pair it is taken as 0.
    """

    parameters: dict[int, Array]
    knots: dict[tuple[int, int], Array]
    between: dict[tuple[int, int, int, int], Array]

    @classmethod
    def of(cls, fits: dict[int, FitInfluence]) -> "JointCovariance":
        n_units = max(int(fit.units.max()) for fit in fits.values()) + 1
        strata, at_knots, influences = {}, {}, []
        for k, fit in fits.items():
            influences.append(group_sums(fit.parameters, fit.units, n_units))
            if fit.knots is not None:
                sets = fit.risk_sets
                strata[k] = pd.DataFrame({"subject": fit.subjects, "stratum": sets.stratum})
                present, codes = np.unique(fit.units, return_inverse=True)
                for stratum, units, parts in influence_at_knots(
                    sets, codes, fit.baseline, fit.knots
                ):
                    at_knots[k, stratum] = present[units], parts
        basis, triangle = np.linalg.qr(np.hstack(influences))
        edges = np.cumsum([of_fit.shape[1] for of_fit in influences])[:-1]
        between = {}
        for j, k in combinations(strata, 2):
            pairs = strata[j].drop_duplicates().merge(strata[k].drop_duplicates(), on="subject")
            for a, b in pairs.drop(columns="subject").drop_duplicates().to_numpy().tolist():
                if (j, a) in at_knots and (k, b) in at_knots:
                    (units, one), (others, other) = at_knots[j, a], at_knots[k, b]
                    _, here, there = np.intersect1d(units, others, True, return_indices=True)
                    between[j, a, k, b] = one[here].T @ other[there]
        return cls(
            dict(zip(fits, np.hsplit(triangle, edges), strict=True)),
            {key: basis[units].T @ parts for key, (units, parts) in at_knots.items()},
            between,
        )

    def covariance(self, first: LinearError, second: LinearError) -> Array:
        """By sum and row, of the errors of two fits, which come in the order of their numbers."""
        (a, at_a), (b, at_b) = self._coordinates(first), self._coordinates(second)
        total = (a * (b + at_b) + at_a * b).sum(axis=-1)
        if (shared := self.between.get((*first[:2], *second[:2]))) is not None:
            total += (first.knots @ shared * second.knots).sum(axis=-1)
        return total

    def _coordinates(self, error: LinearError) -> tuple[Array, Array | float]:
        """Of the parts of an error that come from the parameters and from the knots."""
        through_parameters = error.parameters @ self.parameters[error.fit].T
        if not error.knots.shape[-1]:
            return through_parameters, 0.0
        return through_parameters, error.knots @ self.knots[error.fit, error.stratum].T
