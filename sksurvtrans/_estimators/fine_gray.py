"""Fine and Gray's model."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_number
from .._base.typing import Array, Robust
from .._data.arguments import read_times
from .._data.sample import Sample
from .._data.subdistribution import read_scored, read_subdistribution_sample
from .._data.table import InputTable
from .._data.targets.cause import cause_concordance
from .._data.targets.competing import locate_cause
from .._fit.screening import warn_of_fractional_weights
from .._likelihoods.features import Feature
from .._likelihoods.partial.likelihoods import Subdistribution
from .._predict.curve_warnings import warn_of_horizon
from .._predict.predictions import CurvePredictions
from .._predict.risk_score import risk_score
from .._record.record import Record
from .._results import Interval
from ..exceptions import InputError
from .base import SurvivalModel, record_of
from .cox import CoxPH


@CoxPH.register  # release 0.2.0 had it inherit, and programs may still ask by isinstance
class FineGray(SurvivalModel):
    """Fine and Gray's (1999) model of one cause's incidence, ``1 - exp(-H0(t) exp(coef @ x))``.

    Its hazard ratios are those of the subdistribution. Censoring may depend on the columns in
    ``strata`` and ``censoring_strata``; it warns if it clearly depends on another. ``y`` is from
    :func:`make_competing_target`, without late entries.

    Parameters
    ----------
    cause : number or str, optional
        By default the first of ``causes_``.
    terms, alpha, strata, max_iter, tol
        As for :class:`CoxPH`.
    censoring_strata : str, int or list of them, optional
        Columns of ``X`` whose groups each get their own censoring curve, within any ``strata``, as
        with cmprsk's ``cengroup``. They keep their coefficients.
    ties : {"breslow", "efron"}, default="breslow"
        The first gives cmprsk's ``crr``. The second gives R's ``coxph`` after ``finegray``, in
        which events also come before the censorings that they are tied with.
    robust : bool or "jackknife", default=False
        The covariance is always a sandwich, which allows for the estimated censoring curve. True
        takes weights as sampling weights, not as counts of rows. ``cluster`` implies it.
        "jackknife" is True with the correction that :class:`CoxPH` has.

    Attributes
    ----------
    cause_ : number or str
    causes_ : ndarray
        The causes with events, sorted.
    coef_, coef_se_, coef_names_, covariance_, feature_importances_, converged_, n_iter_
        As for :class:`CoxPH`, which lists the others.
    log_likelihood_, aic_, bic_ : float
        From the weighted partial likelihood. Its ratios are not chi-squared.

    Examples
    --------
    >>> y = make_competing_target(time=[1, 2, 3, 4, 5, 6], cause=[1, 2, 1, 0, 2, 1])
    >>> model = FineGray(cause=1).fit([[1], [0], [0], [1], [0], [1]], y)
    >>> model.predict_cumulative_incidence([[0], [1]], times=[3]).round(2).tolist()
    [[0.19], [0.43]]
    """

    def __init__(
        self,
        *,
        cause: Any = None,
        terms: Any = None,
        ties: str = "breslow",
        alpha: ArrayLike | str = 0.0,
        strata: Any = None,
        censoring_strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.cause = cause
        self.terms = terms
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.censoring_strata = censoring_strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def predict_cumulative_incidence(self, X: Any, times: ArrayLike, *, cause: Any = None) -> Array:
        """Predict each row's chance of the cause by each time.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        times : array-like of shape (n_times,)
        cause : optional
            If given, it must be ``cause_``.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        self._require_cause(cause)
        times = read_times(times)
        hazard = replace(self._curves(X, until=times.max(initial=0.0)), survival=False).at(times)
        return np.negative(np.expm1(np.negative(hazard, out=hazard), out=hazard), out=hazard)

    def predict_incidence_interval(
        self, X: Any, times: ArrayLike, *, cause: Any = None, confidence_level: float = 0.95
    ) -> Interval:
        """Pointwise confidence intervals for the incidence, on the scale of ``log(-log(1 - F))``.

        They allow for the parameters, the baseline and the censoring curve. After time 0 and
        before the first event, they run from 0 to that event's upper end.

        Parameters
        ----------
        X, times, cause
            As for :meth:`predict_cumulative_incidence`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        self._require_cause(cause)
        free = self._limits(X, confidence_level, None).at(read_times(times), None)
        return Interval(1 - free.high, 1 - free.low)

    def predict_restricted_mean(self, X: Any, horizon: float, *, cause: Any = None) -> Array:
        """Predict the mean time lost to the cause up to a horizon: the area under its incidence.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        horizon : float
            Past the follow-up of a row's stratum the incidence is held, with a warning.
        cause
            It must be given, and be ``cause_``. Without it, the other estimators give the time
            without any event, which this model does not know.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        record, horizon = record_of(self), check_number("horizon", horizon, 0)
        if cause is None:
            raise InputError(
                "A FineGray does not know the time without any event. For the time lost to its "
                f"cause, pass cause={record.cause!r}; for both, fit CauseSpecific."
            )
        self._require_cause(cause)
        curves = self._curves(X, until=horizon)
        warn_of_horizon(record, curves.stratum, horizon)
        return horizon - curves.restricted_mean(horizon)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """The concordance for the cause (Wolbers et al., 2009), comparing rows within strata.

        Parameters
        ----------
        X, y, sample_weight
            As for :meth:`fit`.

        Returns
        -------
        float
            NaN, with a warning, if no pair is comparable.
        """
        record = record_of(self)
        table = record.read(X)
        named = record.options["cause"] is not None
        outcomes, weight, kept = read_scored(
            table, y, sample_weight, record.cause, record.causes, named=named
        )
        risk = risk_score(record, table, kept)
        stratum = record.encoding.stratum(table, kept, fitted_only=False)
        return cause_concordance(outcomes, risk, weight, stratum)

    def __getattr__(self, name: str) -> Any:
        """Say why it lacks the other estimators' predictions."""
        message = f"'FineGray' object has no attribute {name!r}."
        if name in vars(CurvePredictions):
            message += f" {Subdistribution.refuses[Feature.SURVIVAL_CURVES]}"
        raise AttributeError(message)

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("ties", self.ties, ("breslow", "efron"))

    def _require_cause(self, cause: Any) -> None:
        record = record_of(self)
        if cause is not None and record.causes[locate_cause(cause, record.causes)] != record.cause:
            raise InputError(
                f"This FineGray models cause {record.cause!r} alone. Fit FineGray(cause={cause!r}),"
                " or CauseSpecific for all the causes."
            )

    def _read_sample(self, table: InputTable, y: Any, weight: Any, cluster: Any) -> Sample:
        return read_subdistribution_sample(table, y, weight, cluster, self.get_params(deep=False))

    def _fit(self, sample: Sample, robust: Robust) -> Record:
        if not robust:
            warn_of_fractional_weights(sample.risk_sets.weight)
        return super()._fit(sample, robust or True)

    def _attributes(self, record: Record) -> dict[str, Any]:
        causes = {"cause_": record.cause, "causes_": np.array(record.causes)}
        return super()._attributes(record) | causes
