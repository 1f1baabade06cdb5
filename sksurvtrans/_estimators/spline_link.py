"""The estimator with a spline link."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_flag, check_integer, check_number
from .._base.typing import Array, Robust, Seed
from .._data.columns import check_finite
from .._data.sample import Sample
from .._links.spline.fitting import fit_spline_link, link_interval, link_of, link_values
from .._links.spline.strategy import LinkSearch
from .._numerics.resampling import check_n_jobs, seed_sequence
from .._record.record import Record
from .._results import Interval, Table
from ..exceptions import InputError
from ..terms._build import read_terms
from .base import ProportionalHazards, record_of


class SplineLinkPH(ProportionalHazards):
    """Proportional hazards with an unknown link, ``h0(t) exp(link(coef @ x))``.

    The link is a cubic spline with knots across the range of the index, linear beyond them,
    and 0 at the mean of the index (Huang and Liu, 2006).

    Parameters
    ----------
    n_knots : int, "bic" or "aic", default="bic"
        The number of knots, both boundary knots included: at least 2. A criterion chooses
        among 3 to 10. "bic" keeps the linear link, with ``n_knots_ = 0``, unless a spline
        lowers BIC by more than 2 for each coefficient after the first.
    knots : {"uniform", "quantile"}, default="uniform"
        Equally spaced, or at quantiles of the index.
    monotone : bool, default=False
        Let the link only rise or only fall.
    smoothing : float or "auto", default=0
        The penalty is ``smoothing / 2`` times the integral of the link's squared second
        derivative, with the index rescaled to [0, 1]. As it grows the fit tends to Cox's. "auto"
        chooses it by marginal likelihood, in place of a criterion: there are then 10 knots unless
        ``n_knots`` is an integer, and "aic" is refused.
    n_init : int, default=40
        The number of starting directions; the first is Cox's.
    n_jobs : int, optional
        joblib's workers for the starts. On small data the starts run together, in one task.
    random_state : int or NumPy generator, optional
        Seeds the starts. By default they are a fixed set, so that a fit can be repeated.
    max_iter : int, default=500
        Newton steps from each start.
    terms : list, optional
        As for :class:`CoxPH`, but with no time-varying effect, and an integer ``df`` for a spline.
        They make up the index; an offset is added after the link.
    ties, strata, robust, tol
        As for :class:`CoxPH`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coef,)
        Of length 1 in the columns' own units, with its first non-zero entry positive.
    n_knots_ : int
    knots_ : ndarray of shape (n_knots_,)
        On the scale of :meth:`predict_index`.
    smoothing_ : float
        As given, or as chosen.
    maxima_ : DataFrame
        The local maxima found, the fitted one first: ``log_likelihood``; ``angle``, the arc cosine
        in degrees of the index's correlation with the fitted one; ``n_starts`` that led there; the
        coefficients; and whether the link is ``degenerate``: it runs off to infinity, or swings
        wildly, where the index has few events. Such a maximum must lead by 3 to be chosen.
        With ``smoothing="auto"`` it has only those, at most three, whose smoothing was tuned.
    covariance_ : ndarray
        Of ``coef_``, then of the B-spline coefficients of the link's slope per standard
        deviation of the index. It takes the knots as given, and this maximum as the right one.

    The other attributes are those of :class:`CoxPH`.

    Notes
    -----
    The link may fall, and then a positive coefficient lowers the risk; :meth:`summary` notes it.
    Its tests of the coefficients do not depend on the columns' units, and so are not ``coef / se``.

    If the fit chose the knots or the smoothing, the intervals for the link, the curves and the
    effects allow for bias: for non-linearity that a link with many more knots finds or cannot rule
    out. With both given, they take the link to be a spline on those knots.
    """

    def __init__(
        self,
        *,
        terms: Any = None,
        n_knots: int | str = "bic",
        knots: str = "uniform",
        monotone: bool = False,
        smoothing: float | str = 0.0,
        n_init: int = 40,
        n_jobs: int | None = None,
        random_state: Seed = None,
        ties: str = "breslow",
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 500,
        tol: float = 1e-10,
    ) -> None:
        self.terms = terms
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
        record = record_of(self)
        design = record.design(record.encoding.matrix(record.read(X)))
        return link_of(record).index(record.terms, design, record.theta)

    def link(self, u: ArrayLike) -> Array:
        """Evaluate the fitted link, so that ``predict(X)`` is ``link(predict_index(X))``.

        Any offset is added to that.

        Parameters
        ----------
        u : array-like
            Values of the index.

        Returns
        -------
        ndarray
            The log relative risks, shaped like ``u``.
        """
        index = np.asarray(u, dtype=float)
        check_finite(index, "u")
        return link_values(record_of(self), index)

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
        record, index = record_of(self), np.asarray(u, dtype=float)
        check_finite(index, "u")
        if not record.terms.active.any():
            raise InputError("There is no link: no column has a coefficient in this fit.")
        return link_interval(record, index, confidence_level)

    @property
    def maxima_(self) -> pd.DataFrame:
        """The local maxima that the search found; the fitted one is first."""
        record = record_of(self)
        columns = ["log_likelihood", "angle", "n_starts", "degenerate"]
        columns += [f"coef({name})" for name in record.terms.names]
        table = pd.DataFrame(link_of(record).maxima, columns=columns)
        return Table(table.astype({"n_starts": int, "degenerate": bool}))

    def _check_options(self) -> None:
        super()._check_options()
        if isinstance(self.n_knots, str):
            check_choice("n_knots (unless an integer)", self.n_knots, ("bic", "aic"))
        else:
            check_integer("n_knots", self.n_knots, 2)
        check_choice("knots", self.knots, ("uniform", "quantile"))
        check_flag("monotone", self.monotone)
        if not isinstance(self.smoothing, str):
            check_number("smoothing", self.smoothing, 0)
        else:
            check_choice("smoothing (unless a number)", self.smoothing, ("auto",))
            if self.n_knots == "aic":
                raise InputError(
                    "smoothing='auto' takes the place of n_knots='aic'. Leave n_knots out, or "
                    "give a number of knots."
                )
        check_integer("n_init", self.n_init)
        check_n_jobs(self.n_jobs)

    def _fit(self, sample: Sample, robust: Robust) -> Record:
        sample = sample.centred_on_subjects()
        seed = int(seed_sequence(self.random_state or 0).generate_state(1)[0])
        search = replace(
            LinkSearch.of(self.get_params(deep=False), seed),
            inflation=sample.weight_inflation if robust else 1.0,
            n_jobs=self.n_jobs,
            progress=None,
        )
        return fit_spline_link(sample, read_terms(self.terms), search, robust)

    def _attributes(self, record: Record) -> dict[str, Any]:
        link = link_of(record)
        working = link.low + (link.high - link.low) * link.knots - link.anchor
        knots = {"n_knots_": link.n_knots, "knots_": np.sort(link.mean + link.unit * working)}
        given = record.options["smoothing"]
        smoothing = (link.smoothing or 0.0) if isinstance(given, str) else float(given)
        return super()._attributes(record) | knots | {"smoothing_": smoothing}
