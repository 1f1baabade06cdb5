"""The estimators with a smooth baseline. Each is an error distribution and a baseline's shape."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_flag, check_integer
from .._base.typing import Robust
from .._data.sample import Sample
from .._data.table import InputTable
from .._likelihoods.base import Likelihood
from .._likelihoods.distributions.errors import ErrorDistribution, Normal, OddsRate
from .._likelihoods.parametric.ends import Observations
from .._likelihoods.parametric.knots import chosen_knots, given_knots
from .._likelihoods.parametric.likelihood import Parametric
from .._likelihoods.parametric.shapes import GompertzShape, LogTimeSpline, Shape
from .._predict.smooth_predictions import SmoothPredictions
from .._record.record import Record
from ..exceptions import InputError
from ..terms._base import Training
from .base import SurvivalModel


class _Family(NamedTuple):
    """``shape`` makes the baseline's, from a typical log time. No ``error`` means the log-gamma."""

    title: str
    error: ErrorDistribution | None
    shape: Any
    names: list[str]


def _line(center: float) -> Shape:
    return LogTimeSpline.through(center + np.array([-0.5, 0.5]))


_EXTREME_VALUE, _LOGISTIC = OddsRate(0.0), OddsRate(1.0)
FAMILIES = {
    "exponential": _Family("exponential", _EXTREME_VALUE, LogTimeSpline.of_slope_1, ["log(rate)"]),
    "weibull": _Family("Weibull", _EXTREME_VALUE, _line, ["log(scale)", "log(shape)"]),
    "gompertz": _Family("Gompertz", _EXTREME_VALUE, GompertzShape, ["log(rate)", "shape"]),
    "loglogistic": _Family("log-logistic", _LOGISTIC, _line, ["log(scale)", "log(shape)"]),
    "lognormal": _Family("log-normal", Normal(), _line, ["mu", "log(sigma)"]),
    "gengamma": _Family("generalised gamma", None, _line, ["mu", "log(sigma)"]),
}
_SCALES: dict[str, ErrorDistribution] = {
    "hazard": _EXTREME_VALUE,
    "odds": _LOGISTIC,
    "normal": Normal(),
}


class _SmoothModel(SmoothPredictions, SurvivalModel):
    _takes_intervals = True

    def _read_sample(self, table: InputTable, y: Any, weight: Any, cluster: Any) -> Sample:
        sample = super()._read_sample(table, y, weight, cluster)
        return sample.centred_on_subjects()  # the baseline is that of the average subject

    def _likelihood(self, sample: Sample, robust: Robust) -> Likelihood:
        seen = Observations.of(sample.risk_sets, sample.intervals)
        seen.require_density()
        title, error, shape, names = self._family(sample, seen, robust)
        shape = shape.for_late_entry() if seen.enters_late else shape
        counts, strata = seen.determined(shape), sample.encoding.stratum_names
        has_intervals = bool(seen.in_interval.any())
        return Parametric(title, error, shape, names, strata, counts > 0, counts, has_intervals)

    def _family(self, sample: Sample, seen: Observations, robust: Robust) -> _Family:
        """With the baseline's shape for these data."""
        raise NotImplementedError


class ParametricModel(_SmoothModel):
    """A parametric model, ``F(t | x) = F0(H(t) + coef @ x)``, with no starting values to give.

    As in every estimator here, a positive coefficient means an earlier event. All but the Gompertz
    are accelerated failure time models, and :meth:`summary` gives their time ratios. The times may
    be exact, censored on either side, in intervals or grouped, and may have delayed entry.

    Parameters
    ----------
    distribution : str, default="weibull"
        "exponential", "weibull" or "gompertz", whose hazards are proportional; "loglogistic", whose
        odds are; "lognormal"; or "gengamma", the generalised gamma (Prentice, 1974).
    terms : list, optional
        As for :class:`CoxPH`. ``Varying`` and ``Frailty`` need proportional hazards, and a frailty
        also needs exact or right-censored times.
    strata : str, int or list of them, optional
        Columns of ``X`` that select a baseline, with all its parameters, and take no coefficient.
        The generalised gamma's Q is shared.
    alpha, robust, max_iter, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    log_likelihood_, aic_, bic_ : float
        Of the times, as in R's ``survreg`` and ``flexsurv``. They compare with those of
        :class:`RoystonParmar`, but not with a partial likelihood.
    covariance_ : ndarray
        Of the coefficients, and then of the baseline's parameters in :meth:`summary`.

    The other attributes are those of :class:`CoxPH`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> model = ParametricModel("lognormal").fit(X, y)
    >>> round(float(model.summary().loc["horTh=yes", "time_ratio"]), 2)
    1.36
    """

    def __init__(
        self,
        distribution: str = "weibull",
        *,
        terms: Any = None,
        alpha: ArrayLike | str = 0.0,
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.distribution = distribution
        self.terms = terms
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("distribution", self.distribution, FAMILIES)

    def _family(self, sample: Sample, seen: Observations, robust: Robust) -> _Family:
        family = FAMILIES[self.distribution]
        typical = np.average(seen.typical, weights=seen.weight * seen.event)
        return family._replace(shape=family.shape(float(np.log(typical))))


class RoystonParmar(_SmoothModel):
    """A flexible parametric model, whose baseline is a natural cubic spline in log time.

    It is ``F(t | x) = F0(H(t) + coef @ x)`` (Royston and Parmar, 2002), on the same data as
    :class:`ParametricModel`. ``H`` is kept from falling at any time, so no hazard is negative.

    Parameters
    ----------
    df : int or "auto", default="auto"
        An integer gives ``df + 1`` knots at quantiles of the log event times, as in ``flexsurv``
        with ``k = df - 1``; 1 is the Weibull, log-logistic or log-normal model. "auto" has up to 10
        knots, and is penalised towards ``df=1`` by marginal likelihood.
    knots : array-like, optional
        In place of ``df``: all the knots, the two outer ones included, as times.
    scale : {"hazard", "odds", "normal"}, default="hazard"
        Proportional hazards, proportional odds, or the probit model.
    cure : bool, default=False
        Make the baseline flat from the last knot on (Andersson et al., 2011). That knot is then
        just past the last event. It is credible only if the data show a long plateau.
    terms, alpha, strata, robust, max_iter, tol
        As for :class:`ParametricModel`. The strata share their knots.

    Attributes
    ----------
    knots_ : ndarray
        As times.

    The other attributes are those of :class:`ParametricModel`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> model = RoystonParmar(df=3).fit(X, y)
    >>> round(float(model.summary().loc["horTh=yes", "hazard_ratio"]), 2)
    0.71
    """

    def __init__(
        self,
        *,
        df: int | str = "auto",
        knots: ArrayLike | None = None,
        scale: str = "hazard",
        cure: bool = False,
        terms: Any = None,
        alpha: ArrayLike | str = 0.0,
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.df = df
        self.knots = knots
        self.scale = scale
        self.cure = cure
        self.terms = terms
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("scale", self.scale, _SCALES)
        check_flag("cure", self.cure)
        if isinstance(self.df, str):
            check_choice("df (unless a number)", self.df, ("auto",))
            return
        check_integer("df", self.df)
        if self.knots is not None and np.size(self.knots) != self.df + 1:
            raise InputError("knots takes the place of df. Give one of them.")

    def _family(self, sample: Sample, seen: Observations, robust: Robust) -> _Family:
        df, cure = None if isinstance(self.df, str) else int(self.df), bool(self.cure)
        if self.knots is None:
            inflation = sample.weight_inflation if robust else 1.0
            counted = Training(sample, [], False, inflation).weights_are_counts
            counts = seen.weight if counted else np.ones(len(seen.weight))
            knots = chosen_knots(seen, counts, df, cure)
        else:
            knots = given_knots(self.knots, seen, cure)
        shape = LogTimeSpline.through(knots, flat=cure, smoothed=df is None and self.knots is None)
        title = f"spline in log time with {len(knots)} knots" + (" and a cure" if cure else "")
        return _Family(title, _SCALES[self.scale], shape, [f"gamma{k}" for k in range(len(knots))])

    def _attributes(self, record: Record) -> dict[str, Any]:
        assert isinstance(record.likelihood, Parametric)
        return super()._attributes(record) | {"knots_": np.exp(record.likelihood.baseline.knots)}
