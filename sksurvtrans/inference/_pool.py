"""Rubin's rules over fits to several imputations of one data set."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.causes import is_cause_specific, models_of
from .._analysis.fitted import ANY_LIKELIHOOD, fitted_model, missing_maximum
from .._analysis.wrappers import column_namer, final_step
from .._base.checks import check_probability, warn
from .._base.typing import Array
from .._estimators.base import record_of
from .._likelihoods.estimate import wald_columns
from .._numerics.log_log import limits_about
from .._numerics.rubin import combine
from .._record.caption import data_line, model_line
from .._record.record import Record
from .._results import Interval, Table, captioned
from ..exceptions import AssumptionWarning, ConvergenceWarning, InputError, InputTypeError
from ..terms._build import read_terms
from ._hazard_ratio import hazard_ratio
from ._pool_terms import (
    complete_df,
    pooled_summary,
    pooled_term_tests,
    require_common_parameters,
)

# A curve's standard error is read from the width of its interval, which is proportional to it at
# any confidence level. A low one keeps the limits from rounding to 0 or 1.
_NARROW = 0.1
_TESTS = (
    "Tests of terms are F tests on df_term and df: D1 pools the coefficients, and D2, which is "
    "rougher, the fits' statistics."
)


def pool(models: Iterable[Any]) -> "PooledFits":
    """Combine fits to multiply imputed data by Rubin's rules.

    Parameters
    ----------
    models : list
        Two or more fits of one model, each to its own imputation of the same rows. They may be
        pipelines or searches. The imputations must be random draws that used the outcome.

    Returns
    -------
    PooledFits

    Examples
    --------
    >>> import numpy as np
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> rng, lost = np.random.default_rng(0), X.index < 20
    >>> draws = [X["tsize"].mask(lost, rng.choice(X["tsize"][~lost], len(X))) for _ in range(5)]
    >>> pooled = pool([CoxPH().fit(X.assign(tsize=draw), y) for draw in draws])
    >>> pooled.summary().loc[["horTh=yes"], "hazard_ratio"].round(1).tolist()
    [0.7]
    """
    if hasattr(models, "fit") or isinstance(models, str) or not isinstance(models, Iterable):
        raise InputTypeError("pool needs a list of fitted models, one for each imputation.")
    return PooledFits(list(models.values() if isinstance(models, Mapping) else models))


class PooledFits:
    """The result of :func:`pool`.

    Intervals and tests have the degrees of freedom of Barnard and Rubin (1999). Those of the
    complete data are taken as the events less the parameters, and as at most one fewer than any
    clusters.

    Attributes
    ----------
    models : list
        The fits.
    """

    def __init__(self, models: list[Any]) -> None:
        if len(models) < 2:
            raise InputError(f"pool needs the fits to at least 2 imputations; got {len(models)}.")
        self.models, records = models, [_records_of(model) for model in models]
        _require_same_analysis(models, records)
        self._df = float(np.mean([min(map(complete_df, causes)) for causes in records]))
        faults = list(filter(None, (max(map(missing_maximum, causes)) for causes in records)))
        if faults:
            warn(
                f"{len(faults)} of the {len(models)} fits cannot be relied on, and so neither can "
                f"the pooled results. {faults[0]}",
                ConvergenceWarning,
            )
        marks = [np.concatenate([fit.fingerprint for fit in causes]) for causes in records]
        if all(np.array_equal(mark, marks[0]) for mark in marks):
            warn(
                "All the fits are to the same data, so the pooled errors make no allowance for "
                "missing values. Draw each imputation at random, as IterativeImputer does with "
                "sample_posterior=True and a random_state of its own, and fit a clone to each.",
                AssumptionWarning,
            )

    def __repr__(self) -> str:
        name = type(final_step(self.models[0])[0]).__name__
        return f"<PooledFits: {name} on {len(self.models)} imputations>"

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the pooled parameters, with the rows of one fit's summary.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, the interval ``low`` to ``high``, ``pvalue``, the degrees of
            freedom ``df``, the fraction of missing information ``fmi``, and the model's ratios.
            A spline or a time-varying effect has its test instead, as in :meth:`term_tests`.
            A ``note`` says why a parameter is not pooled.
        """
        table = pooled_summary(self._records(), confidence_level)
        notes = [
            f"Intervals are {100 * confidence_level:g}%.",
            _TESTS if "df_term" in table else "",
        ]
        return self._captioned(table, notes)

    def term_tests(self) -> pd.DataFrame:
        """Pool the Wald tests of :func:`term_tests`: of each column, each other term, and all.

        Returns
        -------
        DataFrame
            The F ``statistic`` on ``df_term`` and ``df`` degrees of freedom, and its ``pvalue``.
            The ``note`` names the method, or says why there is no test. "D1" pools the
            coefficients; splines whose knots differ are compared at their mean knots. "D2" pools
            the fits' statistics, for a penalised term or one without common coefficients.
        """
        return self._captioned(pooled_term_tests(self._records()), [_TESTS])

    def hazard_ratio(
        self,
        X: Any,
        reference: Any,
        *,
        times: ArrayLike | None = None,
        confidence_level: float = 0.95,
    ) -> pd.DataFrame:
        """Pool the logarithms of :func:`hazard_ratio`, which depend on no knots and no basis.

        Parameters
        ----------
        X, reference, times, confidence_level
            As for :func:`hazard_ratio`.

        Returns
        -------
        DataFrame
            As from :func:`hazard_ratio`.
        """
        tables = [hazard_ratio(model, X, reference, times=times) for model in self.models]
        ratios, errors = (np.array([each[name] for each in tables]) for name in ("estimate", "se"))
        with np.errstate(all="ignore"):
            log, se, df, _ = combine(np.log(ratios), errors, self._df)
            limits = wald_columns(log, se, confidence_level, df)
            low, high = np.exp(limits["low"]), np.exp(limits["high"])
            return Table(
                {"estimate": np.exp(log), "se": se, "low": low, "high": high}, tables[0].index
            )

    def predict_survival_function(
        self, X: Any, times: ArrayLike, *, survived_to: ArrayLike | None = None
    ) -> Array:
        """Pool each row's survival on the scale of ``log(-log(S))`` (Marshall et al., 2009).

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            Every fit predicts for these same rows.
        times : array-like of shape (n_times,)
        survived_to : float or array-like of shape (n_rows,), optional
            As for :meth:`sksurvtrans.CoxPH.predict_survival_function`.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        return self._survival(X, times, survived_to).pooled()

    def predict_survival_interval(
        self,
        X: Any,
        times: ArrayLike,
        *,
        survived_to: ArrayLike | None = None,
        confidence_level: float = 0.95,
    ) -> Interval:
        """Pointwise confidence intervals for :meth:`predict_survival_function`.

        Where some fit's curve is 1 or 0, as before the first event, they span all the fits' own.

        Parameters
        ----------
        X, times, survived_to
            As for :meth:`predict_survival_function`.
        confidence_level : float, default=0.95

        Returns
        -------
        Interval
            ``low`` and ``high``, each of shape (n_rows, n_times).
        """
        return self._survival(X, times, survived_to).interval(confidence_level, self._df)

    def predict_cumulative_incidence(self, X: Any, times: ArrayLike, *, cause: Any = None) -> Array:
        """Pool each row's incidence of a cause on the scale of ``log(-log(1 - F))``.

        Parameters
        ----------
        X, times, cause
            As for the method of :class:`~sksurvtrans.FineGray` or
            :class:`~sksurvtrans.CauseSpecific`.

        Returns
        -------
        ndarray of shape (n_rows, n_times)
        """
        return 1 - self._free_of_cause(X, times, cause).pooled()

    def predict_incidence_interval(
        self, X: Any, times: ArrayLike, *, cause: Any = None, confidence_level: float = 0.95
    ) -> Interval:
        """Pointwise confidence intervals for :meth:`predict_cumulative_incidence`.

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
        free = self._free_of_cause(X, times, cause).interval(confidence_level, self._df)
        return Interval(1 - free.high, 1 - free.low)

    def _records(self) -> list[Record]:
        """Of fits whose parameters can be pooled."""
        if is_cause_specific(self.models[0]):
            raise InputTypeError(
                "The coefficients of a CauseSpecific are pooled one cause at a time, as in "
                "pool([fit.estimators_[0] for fit in fits]).summary()."
            )
        records = [_records_of(model)[0] for model in self.models]
        pairs = zip(map(column_namer, self.models), records, strict=True)
        names = [list(map(named, record.reported.names)) for named, record in pairs]
        require_common_parameters(records, names)
        return records

    def _captioned(self, table: pd.DataFrame, notes: list[str]) -> Table:
        (record,) = _records_of(self.models[0])
        pooled = f"Pooled over {len(self.models)} imputations by Rubin's rules"
        table = table.rename(index=column_namer(self.models[0]))
        return captioned(table, [model_line(record), data_line(record), pooled], notes)

    def _steps(self, X: Any, method: str) -> list[tuple[Any, Any]]:
        """Each estimator, with the rows as it sees them. A pipeline that imputes draws once."""
        estimator = final_step(self.models[0])[0]
        if not hasattr(estimator, method):
            other = "cumulative_incidence" if "survival" in method else "survival_function"
            raise InputTypeError(
                f"A {type(estimator).__name__} has no {method} to pool. Use predict_{other}."
            )
        return [final_step(model, X) for model in self.models]

    def _survival(self, X: Any, times: Any, survived_to: Any) -> "_ImputedCurves":
        steps, options = self._steps(X, "predict_survival_function"), {"times": times}
        if survived_to is not None:
            if is_cause_specific(self.models[0]):
                raise InputError("The curves of a CauseSpecific take no survived_to.")
            options["survived_to"] = survived_to

        def limits(**level: float) -> Array:
            return np.array(
                [fit.predict_survival_interval(rows, **options, **level) for fit, rows in steps]
            )

        curves = [fit.predict_survival_function(rows, **options) for fit, rows in steps]
        return _ImputedCurves(np.array(curves), limits)

    def _free_of_cause(self, X: Any, times: Any, cause: Any) -> "_ImputedCurves":
        """Of 1 minus the incidence."""
        steps, options = (
            self._steps(X, "predict_cumulative_incidence"),
            {"times": times, "cause": cause},
        )

        def limits(**level: float) -> Array:
            ends = [fit.predict_incidence_interval(rows, **options, **level) for fit, rows in steps]
            return 1 - np.array(ends)[:, ::-1]

        curves = [fit.predict_cumulative_incidence(rows, **options) for fit, rows in steps]
        return _ImputedCurves(1 - np.array(curves), limits)


class _ImputedCurves(NamedTuple):
    """Every fit's curves, and what gives their lower and upper limits at a ``confidence_level``."""

    values: Array
    limits: Callable[..., Array]

    @np.errstate(all="ignore")
    def pooled(self) -> Array:
        """A curve of 1 or 0 has no finite transform. Where a fit has one, they are averaged."""
        centre = _log_log(self.values).mean(axis=0)
        return np.where(np.isfinite(centre), np.exp(-np.exp(centre)), self.values.mean(axis=0))

    @np.errstate(all="ignore")
    def interval(self, confidence_level: float, complete_df: float) -> Interval:
        upper = 0.5 + check_probability("confidence_level", confidence_level) / 2
        narrow = _log_log(self.limits(confidence_level=_NARROW))
        errors = (narrow[:, 0] - narrow[:, 1]) / (2 * special.ndtri(0.5 + _NARROW / 2))
        centre, se, df, _ = combine(_log_log(self.values), errors, complete_df)
        low, high = limits_about(centre, special.stdtrit(df, upper) * se)
        if (edge := ~np.isfinite(centre + se)).any():
            each = self.limits(confidence_level=confidence_level)
            low[edge], high[edge] = each[:, 0].min(axis=0)[edge], each[:, 1].max(axis=0)[edge]
        return Interval(low, high)


def _log_log(survival: Array) -> Array:
    return np.log(-np.log(survival))


def _records_of(model: Any) -> list[Record]:
    """The one record of a fit, or that of each cause."""
    fits = models_of(final_step(model)[0]).values() if is_cause_specific(model) else [model]
    return [record_of(fitted_model(fit, ANY_LIKELIHOOD, "pool")) for fit in fits]


def _model_options(record: Record) -> dict[str, Any]:
    """The terms and the plain options, without those that only steer the search for a maximum."""
    steering = {"max_iter", "tol", "n_init", "n_jobs", "progress", "random_state"}
    plain = {k: v for k, v in record.options.items() if np.isscalar(v) and k not in steering}
    return plain | {"terms": repr(read_terms(record.options["terms"]))}


def _require_same_analysis(models: list[Any], records: list[list[Record]]) -> None:
    def facts(model: Any, fits: list[Record]) -> dict[str, Any]:
        estimator = final_step(model)[0]
        return {
            "estimator": type(estimator),
            "causes": [np.asarray(getattr(estimator, "causes_", [])).tolist(), fits[0].cause],
            "rows and times": [fits[0].fingerprint[0], fits[0].unique_times.tolist()],
            "strata": [[fit.encoding.input_names[j] for j in fit.encoding.strata] for fit in fits],
            # A search or a pipeline may choose these anew in each imputation, as part of the model.
            "columns": model is estimator and fits[0].encoding.input_names,
            "options": model is estimator and [_model_options(fit) for fit in fits],
        }

    first = facts(models[0], records[0])
    for k, (model, fits) in enumerate(zip(models, records, strict=True)):
        for name, value in facts(model, fits).items():
            if value != first[name]:
                raise InputError(
                    f"pool needs fits of one model to the same rows and outcomes, but models[{k}] "
                    f"differs from the first in its {name}."
                )
