"""The surface that every estimator shares."""

import inspect
from collections.abc import MutableSequence
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags

from .._base.caching import cached_property
from .._base.checks import check_choice, check_integer, check_number
from .._base.typing import Array, Robust
from .._data.sample import Sample, read_outcomes, read_sample
from .._data.table import InputTable
from .._data.targets.intervals import intervals_of
from .._fit.pipeline import fit
from .._fit.screening import warn_of_doubtful_units
from .._likelihoods.base import Likelihood
from .._likelihoods.estimate import reported_covariance
from .._likelihoods.partial.likelihoods import partial_likelihood_of
from .._numerics.progress import counting_steps
from .._predict.predictions import CurvePredictions, CurveReader, record_of
from .._predict.risk_score import risk_score
from .._record.record import Record
from .._record.summary import summary
from .._risk_sets.concordance import concordance
from .._risk_sets.follow_up import FollowUp
from .._storage.state import plain_state, restored_state
from ..exceptions import InputError
from ..terms._auto import asks_for_auto
from ..terms._base import Term
from ..terms._build import read_terms
from ..terms._frailty import frailty_among


class SurvivalModel(CurveReader, RegressorMixin, BaseEstimator):
    """A preset of terms, a link and a likelihood.

    A subclass checks its options in `_check_options`, and says what it fits in `_terms` and
    `_likelihood`; one with a link of its own writes `_fit` instead. It may publish more of the
    record in `_attributes`. All else comes from the record, so ``set_params`` cannot change a fit.
    The options ``ties`` and ``alpha`` are used if it has them.
    """

    terms: Any
    strata: Any
    robust: Robust
    max_iter: int
    tol: float

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails, an earlier fit is kept.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            Numbers, booleans, text or categories, with no value missing unless the terms have
            ``Auto()``.
        y : structured array of shape (n_rows,)
            Events and times, and perhaps entry times: see :func:`~sksurvtrans.make_target`.
        sample_weight : array-like of shape (n_rows,), optional
            Case weights: a weight of 2 counts as two rows. A robust or cluster covariance takes
            a row and its weight as one unit, which suits sampling weights.
        cluster : array-like of shape (n_rows,), optional
            Labels of rows that may be correlated. Gives the cluster-robust covariance. Without
            them, a robust covariance takes any subjects that ``y`` names as its units.

        Returns
        -------
        self
        """
        self._check_options()
        table = InputTable(X, gaps=self._takes_gaps)
        options = {name: _detached(getattr(self, name)) for name in self._option_defaults()}
        sample = self._read_sample(table, y, sample_weight, cluster)
        with np.errstate(all="ignore"), counting_steps(None, f"Fitting {type(self).__name__}"):
            record = self._fit(sample, self.robust or cluster is not None)
        warn_of_doubtful_units(sample, record.estimate)
        record = replace(
            record,
            follow_up=FollowUp.of(sample.risk_sets),
            named=table.has_names,
            owner=type(self).__name__,
            options=options,
        )
        published = _detached(self._attributes(record))
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(published, _record=record)
        return self

    def predict(self, X: Any) -> Array:
        """Predict the log relative risk: higher always means an earlier event.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)

        Returns
        -------
        ndarray of shape (n_rows,)
            Only differences within a stratum have a meaning. An unseen level's frailty counts as
            0. With time-varying effects, this is the constant log relative risk that gives the
            row's mean survival at 20 quantiles of the fit's distinct event times.
        """
        record = record_of(self)
        return risk_score(record, record.read(X)) + record.constant

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Harrell's concordance index, comparing rows within their strata and times at risk.

        Of interval-censored rows, it compares those whose order is certain.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
        y : structured array of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), optional
            A pair counts by the product of its weights.

        Returns
        -------
        float
            NaN, with a warning, if no pair is comparable.
        """
        record = record_of(self)
        table, encoding = record.read(X), record.encoding
        target, weight, kept = read_outcomes(table, y, sample_weight, intervals=True)
        risk_sets = target.risk_sets(weight, encoding.stratum(table, kept, fitted_only=False))
        risk = risk_score(record, table, kept)[risk_sets.order]
        if (intervals := intervals_of(target, risk_sets.order, risk_sets)) is not None:
            return intervals.concordance(risk)
        return concordance(risk_sets, risk)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            A row per parameter: ``coef``, ``se``, the interval ``low`` to ``high``, and the Wald
            test of 0 as ``z`` and ``pvalue``. A model adds what suits it, and a ``note`` column
            if some estimate needs one. A spline or a time-varying effect has one row, with the
            ``pvalue`` of its test, its effective ``df`` and the chi-squared ``statistic`` on those
            (at least 1).
        """
        return summary(record_of(self), confidence_level)

    @cached_property
    def covariance_(self) -> Array:
        """The parameters' covariance. With more of them than rows, it is built when first read."""
        record = record_of(self)
        return reported_covariance(record.estimate, record.reported)

    def _check_options(self) -> None:
        if not isinstance(self.robust, bool | np.bool_) and str(self.robust) != "jackknife":
            raise InputError(f"robust must be True, False or 'jackknife'; got {self.robust!r}.")
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol, 0, strict=True)

    def _read_sample(self, table: InputTable, y: Any, weight: Any, cluster: Any) -> Sample:
        return read_sample(
            table,
            y,
            weight,
            cluster,
            ties=getattr(self, "ties", "breslow"),
            strata=self.strata,
            frailty=frailty_among(read_terms(self.terms)),
            intervals=self._takes_intervals,
        )

    @property
    def _takes_intervals(self) -> bool:
        return False

    @property
    def _takes_gaps(self) -> bool:
        return asks_for_auto(self.terms)

    def _terms(self, sample: Sample) -> list[Term]:
        return read_terms(self.terms)

    def _likelihood(self, sample: Sample, robust: Robust) -> Likelihood:
        return partial_likelihood_of(sample)

    def _fit(self, sample: Sample, robust: Robust) -> Record:
        terms, likelihood = self._terms(sample), self._likelihood(sample, robust)
        return fit(
            sample, terms, likelihood, getattr(self, "alpha", 0.0), robust, self.max_iter, self.tol
        )

    def _attributes(self, record: Record) -> dict[str, Any]:
        """scikit-learn's fitted attributes. The estimator publishes copies of them."""
        n_coef, terms = record.n_coef, record.terms
        names = np.array(record.reported.names[:n_coef], dtype=object)
        found = {
            "coef_": record.coef,
            "coef_names_": names,
            "coef_se_": record.se[:n_coef],
            "feature_importances_": record.importances,
            "converged_": record.converged,
            "n_iter_": record.n_iter,
            "unique_times_": record.unique_times,
            "n_features_in_": len(record.encoding.input_names),
        }
        if isinstance(record.estimate.covariance, np.ndarray):
            found["covariance_"] = record.covariance
        if isinstance(record.options.get("alpha"), str):
            found["alpha_"] = terms.ridged * terms.precision / terms.factor**2
        if record.named:
            found["feature_names_in_"] = np.array(record.encoding.input_names, dtype=object)
        if record.frailties is not None:
            found |= record.frailties.attributes(record.encoding)
        if record.criteria is not None:
            found |= {f"{name}_": value for name, value in vars(record.criteria).items()}
        if terms.transformable and record.link.by_term:
            found |= exponent_attributes(record)
        return found

    @classmethod
    @cache
    def _option_defaults(cls) -> dict[str, Any]:
        """The default of each option. ``get_params`` would read the signature on every call."""
        options = sorted(inspect.signature(cls).parameters.items())
        return {name: each.default for name, each in options if each.kind != each.VAR_KEYWORD}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._takes_gaps
        return tags

    def __getstate__(self) -> dict[str, Any]:
        published = self._attributes(self._record) if self.__sklearn_is_fitted__() else {}
        derived = {*published, "covariance_"}
        return plain_state({k: v for k, v in vars(self).items() if k not in derived})

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = self._option_defaults().items()
        defaults = {name: value for name, value in options if value is not inspect.Parameter.empty}
        self.__dict__.update(restored_state(state, type(self).__name__, defaults))
        if self.__sklearn_is_fitted__():
            self.__dict__.update(_detached(self._attributes(self._record)))


class ProportionalHazards(CurvePredictions, SurvivalModel):
    """A model fitted by maximising the partial likelihood of its predictor."""

    ties: str
    _ties: ClassVar[tuple[str, ...]] = ("breslow", "efron")

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("ties", self.ties, self._ties)


def _detached(value: Any) -> Any:
    """A copy that shares no container or array with the value, so that neither changes the other.

    Other objects, such as functions and SciPy's distributions, keep their identity.
    """
    if isinstance(value, np.ndarray):
        return value.copy()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {key: _detached(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_detached, value))
    return deepcopy(value) if isinstance(value, MutableSequence | set | pd.Series) else value


def exponent_attributes(record: Record) -> dict[str, Array]:
    terms = record.terms
    return {
        "lambda_": terms.exponents,
        "lambda_se_": record.se[record.n_coef :][: len(terms.transformable)],
        "lambda_names_": np.array([block.label for block in terms.transformable], dtype=object),
        "shift_": np.array([getattr(block, "shift", 0.0) for block in terms.transformable]),
    }
