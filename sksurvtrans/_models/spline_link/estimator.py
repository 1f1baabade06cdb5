"""The estimator with a spline link."""

from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from ..._base.checks import check_choice, check_flag, check_integer, check_number, warn
from ..._base.typing import Array, Seed
from ..._core.newton import Solution
from ..._core.predictor import Objective, Predictor, linear_predictor
from ..._core.resampling import check_n_jobs, seed_sequence
from ..._data.columns import check_finite
from ..._data.sample import Design, Sample
from ..._results import Interval, Table
from ...exceptions import IdentifiabilityWarning, InputError, RivalMaximumWarning
from ..estimate import Effects, Reported, wald_columns
from ..proportional import ProportionalHazards
from ..screening import screened_cox_fit
from .direction import direction_columns
from .finer import FinerLink
from .index import Index
from .predictor import tangent_basis
from .search import Candidate
from .strategy import LinkSearch, whitening

_RIVAL_ANGLE = 20.0  # degrees
_RIVAL_GAP = 2.0  # of log-likelihood


class SplineLinkPH(ProportionalHazards):
    """Proportional hazards with an unknown link, ``h0(t) exp(link(coef @ x))``.

    The link is a cubic spline with knots across the range of the index, straight beyond them,
    and 0 at the mean of the index (Huang and Liu, 2006).

    Parameters
    ----------
    n_knots : int, "bic" or "aic", default="bic"
        The number of knots, both boundary knots included: at least 2. A criterion chooses
        among 3 to 10. "bic" keeps the straight line, with ``n_knots_ = 0``, unless a spline
        lowers BIC by more than 2 for each coefficient after the first.
    knots : {"uniform", "quantile"}, default="uniform"
        Equally spaced, or at quantiles of the index.
    monotone : bool, default=False
        Let the link only rise or only fall.
    smoothing : float, default=0
        The penalty is ``smoothing / 2`` times the integral of the link's squared second
        derivative, with the index rescaled to [0, 1]. As it grows the fit tends to Cox's.
    n_init : int, default=40
        The number of starting directions; the first is Cox's.
    n_jobs : int, optional
        joblib's workers for the starts.
    random_state : int or NumPy generator, optional
        Seeds the starts. By default they are a fixed set, so that a fit can be repeated.
    max_iter : int, default=500
        Newton steps from each start.
    ties, strata, robust, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coef,)
        Of length 1 in the columns' own units, with its first non-zero entry positive.
    n_knots_ : int
    knots_ : ndarray of shape (n_knots_,)
        On the scale of :meth:`predict_index`.
    maxima_ : DataFrame
        The local maxima found, the fitted one first: ``log_likelihood``; ``angle``, the arc cosine
        in degrees of the index's correlation with the fitted one; ``n_starts`` that led there; the
        coefficients; and whether the link is ``degenerate``: it runs off to infinity, or swings
        wildly, where the index has few events. Such a maximum must lead by 3 to be chosen.
    covariance_ : ndarray
        Of ``coef_``, then of the B-spline coefficients of the link's slope per standard
        deviation of the index. It takes the knots as given, and this maximum as the right one.

    The other attributes are those of :class:`CoxPH`.

    Notes
    -----
    The link may fall, and then a positive coefficient lowers the risk; :meth:`summary` notes it.
    Its tests of the coefficients do not depend on the columns' units, and so are not ``coef / se``.

    If a criterion chose the knots, the intervals for the link, the curves and the effects are
    widened by how far one more knot would move the estimate. A fixed ``n_knots`` takes the link to
    be a spline on those knots.
    """

    _parts: ClassVar[dict[str, type]] = ProportionalHazards._parts | {
        "_index": Index,
        "_finer_link": FinerLink,
    }
    _finer_link: FinerLink | None = None
    _separation_remedy = "Merge rare levels, drop the column, or use CoxPH with alpha > 0."

    def __init__(
        self,
        *,
        n_knots: int | str = "bic",
        knots: str = "uniform",
        monotone: bool = False,
        smoothing: float = 0.0,
        n_init: int = 40,
        n_jobs: int | None = None,
        random_state: Seed = None,
        ties: str = "breslow",
        strata: Any = None,
        robust: bool = False,
        max_iter: int = 500,
        tol: float = 1e-10,
    ) -> None:
        self.n_knots = n_knots
        self.knots = knots
        self.monotone = monotone
        self.smoothing = smoothing
        self.n_init = n_init
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.ties = ties
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def predict_index(self, X: Any) -> Array:
        """Predict the index ``coef_ @ x``. It is no risk score: the link can fall.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        table = self._read(X)
        return self._encoding.matrix(table) @ self.coef_

    def link(self, u: ArrayLike) -> Array:
        """Evaluate the fitted link, so that ``predict(X)`` is ``link(predict_index(X))``.

        Parameters
        ----------
        u : array-like
            Values of the index.

        Returns
        -------
        ndarray
            The log relative risks, shaped like ``u``.
        """
        self._require_fit()
        index = np.asarray(u, dtype=float)
        check_finite(index, "u")
        functions = self._index.link_functions(index.ravel())
        return (self._link_coef(len(functions)) @ functions).reshape(index.shape)

    def link_interval(self, u: ArrayLike, *, confidence_level: float = 0.95) -> Interval:
        """Pointwise confidence intervals for :meth:`link`.

        They hold for the link at the point that lies as many standard deviations from the mean
        index as ``u`` does, so they do not depend on the columns' units or origins.

        Parameters
        ----------
        u : array-like
            Values of the index.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, shaped like ``u``.
        """
        values = self.link(u)
        if not self._active.any():
            raise InputError("There is no link: no column has a coefficient in this fit.")
        functions = self._index.link_functions(np.ravel(u).astype(float))
        covariance = self._estimate.covariance[-len(functions) :, -len(functions) :]
        se = np.sqrt(np.maximum((functions * (covariance @ functions)).sum(axis=0), 0.0))
        se = np.hypot(se, (self._finer().link(u) - values).ravel())
        ends = wald_columns(values.ravel(), se, confidence_level)
        return Interval(ends["low"].reshape(values.shape), ends["high"].reshape(values.shape))

    @property
    def maxima_(self) -> pd.DataFrame:
        """The local maxima that the search found; the fitted one is first."""
        self._require_fit()
        columns = ["log_likelihood", "angle", "n_starts", "degenerate"]
        table = pd.DataFrame(
            self._maxima, columns=columns + [f"coef({n})" for n in self.coef_names_]
        )
        return Table(table.astype({"n_starts": int, "degenerate": bool}))

    def _check_options(self) -> None:
        super()._check_options()
        if isinstance(self.n_knots, str):
            check_choice("n_knots (unless an integer)", self.n_knots, ("bic", "aic"))
        else:
            check_integer("n_knots", self.n_knots, 2)
        check_choice("knots", self.knots, ("uniform", "quantile"))
        check_flag("monotone", self.monotone)
        check_number("smoothing", self.smoothing, 0)
        check_integer("n_init", self.n_init)
        check_n_jobs(self.n_jobs)

    def _search(self) -> LinkSearch:
        names = ("n_knots", "knots", "monotone", "smoothing", "n_init", "max_iter", "tol")
        return LinkSearch(**{name: self._options[name] for name in names}, seed=self._seed)

    def _fit(self, sample: Sample) -> None:
        sets, self._finer_link = sample.risk_sets, None
        self._seed = int(seed_sequence(self.random_state or 0).generate_state(1)[0])
        self._active, cox, separating = screened_cox_fit(
            sample, sample.design.standard, 0.0, max_iter=100, tol=self.tol
        )
        if not self._active.any():
            self._index = Index(np.zeros((0, 1)), np.zeros(0), -1.0, 1.0, 0.0, 1.0)
            self._maxima = np.zeros((0, 4 + len(self._active)))
            self.n_knots_, self.knots_ = 0, np.zeros(0)
            self._conclude(sample, cox, self._report_linear(cox.theta), separating=[])
            return
        columns = sample.design.select(self._active)
        whiten = whitening(columns, sample.subject_weight)
        search = replace(self._search(), n_jobs=self.n_jobs, progress=None)
        if self.robust or sample.cluster is not None:
            search = replace(search, inflation=sample.weight_inflation)
        surface = search.surface(sets, whiten @ columns.T, sample.subject_weight)
        line, hills = search.run(surface, np.linalg.solve(whiten, cox.theta))
        gain = max(hills[0].log_likelihood - line.log_likelihood, 0.0)
        self._likelihood_ratio = 2 * float(gain), len(hills[0].basis.knots)
        if search.keeps_line(surface, line, hills[0]):
            hills = [replace(line, n_iter=cox.n_iter, failure=cox.failure)]
        elif hills[0].degenerate:
            warn(
                "The link runs off to infinity, or swings wildly, where the index has few events: "
                "do not rely on it there. Use fewer knots, knots='quantile' or smoothing > 0.",
                IdentifiabilityWarning,
            )
        best, m = hills[0], len(whiten) - 1

        frame = whiten @ np.column_stack([best.direction, tangent_basis(best.direction)])
        index = best.direction @ surface.columns
        coef, unit = self._unit_coefficients(frame[:, 0])
        mean = float(coef @ sample.scaling.center)
        self._index = Index(frame, best.basis.knots, index.min(), index.max(), mean, unit)
        self.n_knots_ = len(best.basis.knots)
        self.knots_ = np.sort(mean + unit * (index.min() + np.ptp(index) * best.basis.knots))
        self._report_maxima(hills, whiten)

        # Inference is conditional on the knots (section 2.3). With them fixed the score is not
        # quite 0, so the information leaves out the curvature, which would depend on the chart.
        theta = np.append(np.zeros(m), best.coef)
        point = Objective(sets, self._predictor(sample.design), surface.penalty(best.basis, m))(
            theta
        )
        if isinstance(self.n_knots, str) and self.n_knots_ and np.isfinite(point.value):
            self._finer_link = FinerLink.near(best, surface, point.likelihood)
        free = np.ones(len(theta), dtype=bool)
        self._conclude(
            sample,
            Solution(theta, point, best.n_iter, 0 * theta, free, best.failure),
            self._report(coef, best),
            separating=separating,
            information=point.expected_information + point.penalty_information,
        )

    def _predictor(self, design: Design) -> Predictor:
        columns = design.select(self._active)
        return self._index.predictor(columns) if self._active.any() else linear_predictor(columns)

    def _finer(self) -> Self:
        if (link := self._finer_link) is None:
            return self
        finer, angles = copy(self), np.zeros(len(self._index.frame) - 1)
        finer._index = replace(self._index, knots=link.knots)
        finer._estimate = replace(self._estimate, theta=np.append(angles, link.coef))
        finer._baseline = replace(self._baseline, level=self._baseline.level + link.shift)
        return finer

    def _effects(self, design: Design, jacobian: Array) -> Effects:
        if not self._active.any():
            return super()._effects(design, jacobian)
        columns = design.select(self._active)
        splines = self._index.predictor(columns).derivatives(1)
        slope = self._link_coef(len(splines)) @ splines
        units = self._scaling.scale[self._active] / self._index.unit
        return self._named_effects((columns.T * slope).T, units)

    def _link_coef(self, size: int) -> Array:
        return self._estimate.theta[-size:] if self._active.any() else np.zeros(size)

    def _unit_coefficients(self, standard_coef: Array) -> tuple[Array, float]:
        """A direction in the columns' units, and the factor that gave it its length and sign."""
        coef = self._report_linear(standard_coef).values
        unit = float(np.sign(coef[np.flatnonzero(coef)[0]]) / linalg.norm(coef))
        return coef * unit + 0.0, unit

    def _report(self, coef: Array, best: Candidate) -> Reported:
        index, size = self._index, best.basis.size
        linear = self._report_linear(index.frame[:, 0])
        turns = linear.jacobian @ index.frame[:, 1:] * index.unit
        # If the users' index runs against the working one, so does the link.
        mirror = np.eye(size)[:: int(np.sign(index.unit))] * np.sign(index.unit)
        mirror /= index.high - index.low
        falls = (mirror @ best.coef <= 0).all()
        return replace(
            linear,
            notes=dict.fromkeys(linear.names if falls else (), "link falls") | linear.notes,
            names=linear.names + [f"link[{j}]" for j in range(size)],
            values=np.append(coef, mirror @ best.coef),
            jacobian=linalg.block_diag(turns - np.outer(coef, coef @ turns), mirror),
            without_error=np.append(linear.without_error, np.zeros(size, dtype=bool)),
        )

    def _report_maxima(self, hills: list[Candidate], whiten: Array) -> None:
        best, rows = hills[0], []
        for hill in hills:
            angle = np.degrees(np.arccos(min(abs(float(hill.direction @ best.direction)), 1.0)))
            coef = self._unit_coefficients(whiten @ hill.direction)[0]
            angle *= hill is not best
            rows.append([hill.log_likelihood, angle, hill.n_starts, hill.degenerate, *coef])
        self._maxima = np.array(rows)
        for hill, (_, angle, *_) in zip(hills, rows, strict=True):
            gap = best.value - hill.value
            if angle > _RIVAL_ANGLE and gap < _RIVAL_GAP and not hill.degenerate:
                warn(
                    f"A direction {angle:.0f} degrees from the fitted one fits about as well (its "
                    f"log-likelihood is {gap:.2f} lower), so coef_ and its standard errors are not "
                    "to be relied on. See maxima_; try smoothing > 0 or monotone=True.",
                    RivalMaximumWarning,
                )
                break

    def _summary(self, confidence_level: float, ratio: str | None = None) -> Table:
        table = super()._summary(confidence_level)
        table.loc[np.arange(len(table)) >= len(self.coef_), ["z", "pvalue"]] = np.nan
        if self._active.any() and np.isfinite(self._estimate.covariance).all():
            frame = self._index.frame * self._index.unit / self._scaling.scale[self._active, None]
            rows = np.flatnonzero(self._active)
            for name, values in direction_columns(frame, self._estimate, confidence_level).items():
                table.iloc[rows, table.columns.get_loc(name)] = values
        return table
