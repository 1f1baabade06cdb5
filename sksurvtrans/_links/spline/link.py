"""The fitted index, and the spline link along it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.sample import Design
from ..._likelihoods.estimate import Estimate, wald_columns
from ..._likelihoods.features import Feature
from ..._numerics.linalg import pseudo_inverse, square_root
from ..._record.link import Link
from ...terms._additive import Additive
from ...terms._predictor import Predictor, shifted
from ...terms._sum import TermSum
from .basis import LinkBasis, basis_on
from .bias_allowance import BiasAllowance
from .predictor import FixedKnots

# The delta method is used while the vector's relative error is below this. It is a rule of thumb.
_STEADY_LENGTH = 0.2
# Enough to put the simulation error of a 95% limit near 0.02 standard errors.
_N_DRAWS = 20_000


@stored("SplineLink")
@dataclass(frozen=True, eq=False, kw_only=True)
class SplineLink(Link):
    """``theta`` is the angles by which the index turns, any exponents, and the link's coefficients.

    The first column of ``frame`` gives the working index, of variance 1 and mean ``anchor``, from
    the sum's active columns. The others give the uncorrelated directions in which it can turn. The
    index that users see is ``mean + unit * (working - anchor)``; ``unit`` may be negative.
    ``likelihood_ratio`` is that of the best spline found against the linear link, with its
    number of knots; ``wald`` tests the same, and is NaN in a fit that release 0.1.0 stored.
    ``smoothing`` is None unless the fit chose it.
    """

    frame: Array
    knots: Array  # as shares of the range from low to high
    low: float
    high: float
    mean: float
    unit: float = 1.0
    anchor: float = 0.0
    more_knots: BiasAllowance | None = None
    maxima: Array
    likelihood_ratio: tuple[float, int]
    seed: int
    wald: float = np.nan
    wald_pvalue: float | None = None  # for a robust fit, allowing for few units
    smoothing: float | None = None
    identity = False
    described = "SplineLinkPH"
    refuses = {
        Feature.PENALTIES: (
            "Its link takes up any scale of the index, so a penalty on the index could be made as "
            "small as one likes. Give a spline an integer df, or use CoxPH."
        ),
        Feature.TIME_VARYING: (
            "Within the link, the baseline cannot absorb a shift of the column, so each origin or "
            "reference category would give another model. An intercept for each period would mend "
            "that, but is not identified when the link is linear. Use CoxPH."
        ),
        Feature.FRAILTY: (
            "The test and the interval of a frailty's variance are likelihood ratios, and those of "
            "a spline link need not be chi-squared, as its knots move with its index. Use CoxPH, "
            "or cluster=."
        ),
        Feature.RATIO_TESTS: (
            "The knots of a spline link move with its index, so its likelihood has kinks and many "
            "local maxima, and ratios need not be chi-squared. Use link_test."
        ),
    }

    @property
    def basis(self) -> LinkBasis:
        return basis_on(tuple(self.knots))

    @property
    def n_knots(self) -> int:
        return len(self.knots)

    def coef(self, theta: Array) -> Array:
        """The spline coefficients of the link."""
        return theta[-self.basis.size :] if len(self.frame) else np.zeros(self.basis.size)

    def predictor(self, terms: TermSum, design: Design) -> Predictor:
        additive = terms.bind(design)
        if not len(self.frame):
            return additive
        index = additive.along(self.frame)
        linked = FixedKnots(index, self.basis, self.low, self.high, self.anchor)
        return shifted(linked, additive.offset)

    def inner(self, terms: TermSum, theta: Array) -> Array:
        turned = self.frame @ np.append(1.0, theta[: self.frame.shape[1] - 1])
        return np.append(turned, theta[self.exponents(terms)])

    def exponents(self, terms: TermSum) -> Array:
        return self.frame.shape[1] - 1 + np.arange(terms.free.sum())

    def turns(self, terms: TermSum) -> Array:
        """The derivative of the sum's parameters in those of ``theta`` that are not the link's."""
        return linalg.block_diag(self.frame[:, 1:], np.eye(terms.free.sum()))

    def tested(self, terms: TermSum, estimate: Estimate) -> tuple[Array, Array]:
        coef = self.frame[:, 0]
        return coef, self._with_size(coef, self.turns(terms)[: len(coef)], estimate)

    def working_index(self, terms: TermSum, additive: Additive, theta: Array) -> Array:
        return additive.inner(self.inner(terms, theta)).eta

    def index(self, terms: TermSum, design: Design, theta: Array) -> Array:
        working = self.working_index(terms, terms.bind(design), theta)
        return self.mean + self.unit * (working - self.anchor)

    def slope(self, terms: TermSum, additive: Additive, theta: Array) -> Array:
        return self.coef(theta) @ self.derivatives(self.working_index(terms, additive, theta), 1)

    def derivatives(self, working: Array, order: int) -> Array:
        """Each basis function's first or second derivative; at an end knot, from within."""
        width = self.high - self.low
        u = (working - self.low) / width
        u = np.where(np.abs(u - 0.5) < 0.5 + 1e-9, np.clip(u, 0.0, 1 - 1e-12), u)
        return self.basis.evaluate(*self.basis.locate(u), derivative=order) / width**order

    def functions(self, index: Array) -> Array:
        """The basis, 0 at the mean index, at values of the users' index: a row per function."""
        above = np.append((index - self.mean) / self.unit, 0.0) + self.anchor - self.low
        functions = self.basis.functions(above / (self.high - self.low))
        return functions[:, :-1] - functions[:, -1:]

    def biased_fits(self, theta: Array) -> tuple[list[tuple[Link, Array, Array]], float]:
        more = self.more_knots
        if more is None:
            return [], 1.0
        link, index = replace(self, knots=more.knots, more_knots=None), theta[: -self.basis.size]
        rows = zip(np.atleast_2d(more.coef), np.atleast_2d(more.shift), strict=True)
        return [(link, np.append(index, coef), shift) for coef, shift in rows], more.step

    def summary_columns(
        self, terms: TermSum, estimate: Estimate, confidence_level: float
    ) -> dict[str, Array]:
        if not len(self.frame) or not np.isfinite(estimate.covariance).all():
            return {}
        coef, jacobian = terms.coefficients(self.inner(terms, estimate.theta))
        coef, turns = coef[terms.active], jacobian[terms.active] @ self.turns(terms)
        gradient = self._with_size(coef * self.unit, turns * self.unit, estimate)
        covariance = gradient @ estimate.covariance @ gradient.T
        return _direction_columns(
            coef * self.unit, covariance, confidence_level, estimate.df(gradient)
        )

    def _with_size(self, coef: Array, turns: Array, estimate: Estimate) -> Array:
        """The gradient in ``theta`` of the direction times the size of the link.

        For a linear link that product is Cox's coefficients. The size is the combination of the
        spline coefficients that is 1 at the estimate and has the least variance.
        """
        spline = slice(turns.shape[1], None)
        size = pseudo_inverse(estimate.covariance[spline, spline]) @ estimate.theta[spline]
        return np.column_stack(
            [turns, np.outer(coef, size / (size @ estimate.theta[spline] or 1.0))]
        )


def _direction_columns(
    coef: Array, covariance: Array, confidence_level: float, df: Array
) -> dict[str, Array]:
    """Columns of the summary. ``covariance`` is that of the direction times the link's size.

    A vector of length 1 in the columns' own units is dominated by a column on a small scale, whose
    entry is then near 1 or -1, with a tiny standard error, whether or not the column matters.

    So the tests are of that product, which for a linear link is Cox's coefficients. If its length
    is too uncertain for the delta method, the intervals are the quantiles of its normal
    distribution, each draw brought to length 1.
    """
    tests = wald_columns(coef, np.sqrt(np.abs(covariance.diagonal())), confidence_level, df)
    columns = {name: tests[name] for name in ("z", "pvalue")}
    if len(coef) > 1 and np.trace(covariance) > _STEADY_LENGTH**2:
        normal = np.random.default_rng(0).standard_normal((_N_DRAWS, len(coef)))
        draws = coef + normal @ square_root(covariance)
        draws /= np.linalg.norm(draws, axis=1, keepdims=True)
        tail = (1 - confidence_level) / 2
        columns["low"], columns["high"] = np.quantile(draws, [tail, 1 - tail], axis=0)
    return columns
