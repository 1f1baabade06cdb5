"""What a fit, and everything after it, may ask of a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._base.typing import Array
from .._data.encoding import Encoding
from .._data.sample import Sample, Scaling, read_sample
from .._numerics.newton import Solution
from ..terms._additive import Additive
from ..terms._predictor import Prediction
from ..terms._sum import TermSum
from .distributions.errors import ErrorDistribution, Normal, OddsRate
from .estimate import Estimate, Reported
from .features import Offering
from .objective import Objective, Parameter, Point
from .profile import ParameterProfile
from .ties import TieBias


class Clusters(NamedTuple):
    """Each row's independent unit, and each unit's influence on the parameters."""

    label: Array
    influence: Array


@dataclass(frozen=True, eq=False)
class Likelihood(Offering):
    """A frozen description of a likelihood, without its data. A fit's record keeps it.

    A subclass gives a ``title``, says what it ``refuses`` and why, and writes `on`. The other
    methods have defaults that suit a smooth log-likelihood with one maximum.
    """

    title: ClassVar[str]
    models: ClassVar[str] = "A fit"  # how a refusal names what is fitted by it
    # Whether its baseline is a formula in time. Such a baseline has a density, goes on where nobody
    # was at risk, and is counted among the parameters. Any other is a step function.
    is_parametric: ClassVar[bool] = False
    is_maximised: ClassVar[bool] = True  # false if equations are solved, and there is no value
    takes_intervals: ClassVar[bool] = False  # whether y may be interval-censored

    def on(self, sample: Sample) -> Callable[[Prediction, Array, Any], Point]:
        """The function that evaluates it on these data: see `Objective`."""
        raise NotImplementedError

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The likelihood's own parameters. They follow the predictor's in a fit's ``theta``."""
        return ()

    @property
    def shape(self) -> int | None:
        """Which of its own parameters, if any, changes the error distribution."""
        return None

    def shape_among(self, theta: Array) -> int | None:
        """The place of that one among all the parameters of a fit."""
        return None if self.shape is None else len(theta) - len(self.parameters) + self.shape

    def start(self, sample: Sample) -> Array:
        """The starting values of its own parameters, when no column has an effect."""
        return np.zeros(len(self.parameters))

    def distribution(self, own: Array) -> ErrorDistribution:
        """The error distribution, at these values of its own parameters."""
        return OddsRate(0.0)

    def assumption(self, distribution: ErrorDistribution, varying: bool, cause: Any) -> str:
        """What the model assumes, for the heading of a table."""
        if varying:
            return "hazards with effects that change in time"
        if isinstance(distribution, OddsRate):
            kinds = {0.0: "proportional hazards", 1.0: "proportional odds"}
            return kinds.get(distribution.r, f"odds-rate errors with r = {distribution.r:g}")
        return "normal errors" if isinstance(distribution, Normal) else "the given errors"

    def method(self, ties: str) -> str:
        """How the model is fitted, for the heading of a table."""
        return self.title

    @property
    def described(self) -> str:  # type: ignore[override]
        return f"{self.models} by {self.title}"

    def objective(self, sample: Sample, terms: Additive) -> Objective[Any]:
        return Objective(self.on(sample), sample.risk_sets, terms, None, self.parameters).of(terms)

    def read(
        self, data: tuple[Any, ...], options: dict[str, Any], fitted: tuple[Encoding, Scaling]
    ) -> Sample:
        """Read ``(table, y, sample_weight, cluster)`` as a fit with these options read its own."""
        ties = options.get("ties", "breslow")
        return read_sample(*data, ties=ties, fitted=fitted, intervals=self.takes_intervals)

    @property
    def pilot(self) -> "Likelihood":
        """The likelihood that screens the columns and finds a start: a cheaper one, or itself."""
        return self

    def solve(
        self, objective: Objective[Any], start: Array, metric: Array, max_iter: int, tol: float
    ) -> Solution[Any]:
        """Go on from the pilot's fit, whose coefficients have about the covariance ``metric``."""
        return objective.maximize(start, max_iter=max_iter, tol=tol)

    def polish(
        self, objective: Objective[Any], solution: Solution[Any], max_iter: int, tol: float
    ) -> tuple[Solution[Any], ParameterProfile | None]:
        """Look for a higher maximum. Also returns any profile likelihood of its `shape`."""
        return solution, None

    def report(self, reported: Reported, terms: TermSum, solution: Solution[Any]) -> Reported:
        """Append its own parameters to the predictor's, as users see them."""
        count = len(self.parameters)
        if not count:
            return reported
        names, held = [parameter.name for parameter in self.parameters], ~solution.free[-count:]
        jacobian = np.pad(reported.jacobian, (0, count))
        jacobian[-count:, -count:] = np.eye(count)
        return Reported(
            reported.names + names,
            np.append(reported.values, solution.theta[-count:]),
            jacobian,
            np.append(reported.without_error, held),
            reported.notes | {names[k]: "on its bound" for k in np.flatnonzero(held)},
        )

    def baseline_obstacle(self, larger: "Likelihood") -> str:
        """Why its baseline is no special case of a ``larger`` likelihood's; empty if it is one."""
        if self.is_parametric != larger.is_parametric:
            return (
                "Only one is parametric, and the other's baseline has a parameter for each event "
                "time, so their likelihoods are of different things. To test a baseline, use "
                "check_model."
            )
        if self.is_parametric and type(self) is not type(larger):
            return (
                "They are not nested: their baselines have different forms. Compare them by aic_."
            )
        return ""

    def time_scale(self, theta: Array) -> tuple[float, Array] | None:
        """If the model accelerates time: the slope of ``H`` in log time, and its gradient."""
        return None

    def tie_bias(
        self, sample: Sample, point: Any, estimate: Estimate, curved: bool
    ) -> TieBias | None:
        """How far tied times bias the fit. The model is ``curved`` unless it is linear."""
        return None

    def caution(self, sample: Sample, estimate: Estimate) -> None:
        """Warn of anything else in the data or the estimates that makes this fit misleading."""
