"""The linear relative risk, ``1 + x``, and a relative risk that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import warn
from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.sample import Design
from ..._likelihoods.features import Feature
from ..._numerics.linalg import scale_rows
from ..._record.link import Link
from ...exceptions import BoundaryWarning, InputError
from ...terms._additive import Additive
from ...terms._predictor import Prediction, Predictor, shifted
from ...terms._sum import TermSum

# A relative risk below this is reported as on the boundary. It is a convention.
EDGE = 1e-3


class RelativeRisk(Link):
    """What the two links share."""

    identity = False
    described = "RelativeRiskPH"
    refuses = {
        Feature.PENALTIES: (
            "Its maximum can lie where a risk is 0, and there the marginal likelihood has no "
            "normal approximation. Give a spline an integer df and alpha a number, or use CoxPH."
        ),
        Feature.TIME_VARYING: (
            "Within a risk such as 1 + b(t) x + c z, the baseline cannot absorb a shift of x, so "
            "each origin or reference category of x would give another model. If x has a true "
            "zero, as a dose has, split the rows at the periods' ends and give x a column for "
            "each period."
        ),
    }


@stored("LinearRisk")
@dataclass(frozen=True, eq=False)
class LinearRisk(RelativeRisk):
    """The link ``log(1 + sum)``. A positive ``floor`` is the least relative risk that it gives.

    The sum is of the centred columns if ``centred``, and otherwise of the columns as given.
    ``origin`` is the point about which the coefficients are reported.
    """

    centred: bool
    floor: float = 0.0
    origin: Array | None = None

    def predictor(self, terms: TermSum, design: Design) -> Predictor:
        additive = terms.bind(design)
        return shifted(self.around(self.excess(terms, additive)), additive.offset)

    def excess(self, terms: TermSum, additive: Additive) -> Predictor:
        """The relative risk, less 1."""
        if self.centred:
            return additive.inner
        columns = additive.matrix + (terms.center * terms.factor)[terms.active]
        return lambda theta: Prediction(columns @ theta, lambda: columns)

    def around(self, excess: Predictor) -> Predictor:
        def predict(theta: Array) -> Prediction:
            inner = excess(theta)
            risk = 1 + inner.eta
            if self.floor and (count := np.count_nonzero(risk < self.floor)):
                warn(
                    f"The linear relative risk of {count} row(s) is not positive, and counts as "
                    f"{self.floor:.1g}. Those rows lie outside the range in which the model holds.",
                    BoundaryWarning,
                )
                risk = np.maximum(risk, self.floor)

            def curvature(residual: Array) -> Array:
                columns = inner.jacobian()
                direct = -(columns.T * (residual / risk**2)) @ columns
                if inner.curvature is None:
                    return direct
                return direct + inner.curvature(residual / risk)

            return Prediction(
                np.log(risk), lambda: scale_rows(inner.jacobian(), 1 / risk), curvature
            )

        return predict

    def slope(self, terms: TermSum, additive: Additive, theta: Array) -> Array:
        return 1 / np.maximum(1 + self.excess(terms, additive)(theta).eta, self.floor)

    def irregular(self, terms: TermSum, design: Design, theta: Array) -> Array:
        return self.slope(terms, terms.bind(design), theta) > 1 / EDGE


@stored("UserRisk")
@dataclass(frozen=True, eq=False)
class UserRisk(RelativeRisk):
    """A user's function of all its coefficients, of which the ``active`` ones are estimated."""

    risk: Callable[[Array, Array], Any]
    start: Array
    active: Array
    by_term = False

    def predictor(self, terms: TermSum, design: Design) -> Predictor:
        columns, q = terms.written_columns(design).view(), len(self.start)
        columns.flags.writeable = False

        def predict(theta: Array) -> Prediction:
            coef, n = self.start.copy(), len(columns)
            coef[self.active] = theta
            returned = self.risk(coef, columns)
            shapes = list(map(np.shape, returned)) if isinstance(returned, tuple | list) else []
            if shapes[:2] != [(n,), (n, q)] or not (
                shapes[2:] == [(n, q, q)] or (len(shapes) == 3 and returned[2] is None)
            ):
                raise InputError(
                    f"risk(coef, X) must return the log risks {(n,)}, their gradients {(n, q)} "
                    f"and their Hessians {(n, q, q)} or None; got shapes {shapes}."
                )
            eta, gradient, hessian = returned

            def curvature(residual: Array) -> Array:
                return np.tensordot(residual, hessian, axes=1)[np.ix_(self.active, self.active)]

            return Prediction(
                np.asarray(eta, dtype=float),
                lambda: np.asarray(gradient, dtype=float)[:, self.active],
                None if hessian is None else curvature,
            )

        return shifted(predict, terms.bind(design).offset if terms.fixed.any() else None)
