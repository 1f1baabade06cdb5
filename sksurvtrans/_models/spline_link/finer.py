"""The link with one more knot, which shows how far the chosen knots fall short.

A criterion accepts some bias for less variance, so intervals from the variance alone are too
narrow. Each estimate's distance from its value under this link is added, in quadrature, to its
standard error.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.stored import stored
from ..._base.typing import Array
from ..._core.baseline import breslow_baseline
from ..._core.likelihood import PartialLikelihood
from ..._core.linalg import pseudo_inverse
from .search import Candidate, Surface


@stored
@dataclass(frozen=True)
class FinerLink:
    knots: Array
    coef: Array
    shift: Array  # of the log baseline, by slot

    @classmethod
    def near(cls, fitted: Candidate, surface: Surface, at: PartialLikelihood) -> "FinerLink":
        """The maximum of the likelihood's quadratic expansion ``at`` the fitted link.

        The likelihood's own maximum would often dive to minus infinity in a tail without events.
        """
        index, offset = surface.index(fitted.direction, fitted.exponents), surface.terms.offset
        eta = at.eta if offset is None else at.eta - offset
        u = (np.append(index, np.average(index, weights=surface.weight)) - index.min()) / np.ptp(
            index
        )
        basis = surface.basis(len(fitted.basis.knots) + 1, u[:-1])
        functions = basis.functions(u)
        functions = (functions[:, :-1] - functions[:, -1:]).T

        # What the data leave undetermined stays close to the fitted link.
        grid = np.linspace(0.0, 1.0, 8 * basis.size)
        link = fitted.coef @ fitted.basis.functions(grid)
        coef = np.linalg.lstsq(basis.functions(grid).T, link)[0]

        joint = at.information(np.column_stack([functions, eta]))
        information = joint[:-1, :-1]
        if penalty := surface.roughness(basis):
            information = information + penalty(coef)[2]
        gradient = at.slope @ functions + joint[:-1, -1] - information @ coef
        coef += pseudo_inverse(information) @ gradient
        change = (functions @ coef - eta)[:, None]
        return cls(basis.knots, coef, breslow_baseline(at, at.means(change)).gradient[:, 0])
