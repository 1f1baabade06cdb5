"""Cox's model with a power of each chosen column."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_number, listing
from .._base.typing import Array, Robust
from .._data.columns import read_column
from .._data.sample import Sample
from .._likelihoods.estimate import wald_columns
from .._predict.contrasts import contrast
from .._record.record import Record
from .._record.summary import summary
from .._results import Table
from ..exceptions import InputError
from ..terms._base import Term, count_distinct
from ..terms._build import read_terms
from ..terms._families import read_family
from ..terms._power import Power, Powers, by_column
from ..terms._priors import DEFAULT_PRIOR, read_prior
from .base import ProportionalHazards, exponent_attributes, record_of

# A convention: with fewer distinct values, columns="auto" takes a column to be a score or a code.
_FEWEST_VALUES = 8


class _AnyPower(Power):
    """A `Power` that also accepts a column that is constant or has only two values."""

    _fewest_values = 1

    def __repr__(self) -> str:
        return f"Power({self.column!r})"


class BoxCoxPH(ProportionalHazards):
    """Proportional hazards with transformed columns, ``h0(t) exp(sum_j coef_j g(x_j, lambda_j))``.

    Coefficients and exponents are estimated together (Fan, Fine and Jeong, 2012). For Box-Cox,
    ``g(x, lambda) = ((x + shift)**lambda - 1) / lambda``. This is :class:`CoxPH` with a
    :class:`~sksurvtrans.terms.Power` for each of ``columns``.

    Parameters
    ----------
    columns : "auto", str, int or list, default="auto"
        The columns to transform. "auto" takes each numeric one with at least 8 distinct values
        to which ``terms`` gives no shape.
    lambda_prior : pair, float, frozen scipy.stats distribution or dict, default=(-2.0, 2.0)
        A pair bounds the exponents and a number fixes them. With a distribution the fit
        maximises the posterior. A dict gives one of these by column; the rest keep the default.
    family : {"box-cox", "yeo-johnson"} or callable, default="box-cox"
        A callable ``family(z, exponent)`` returns three arrays: the transformed values, and their
        first and second derivatives in the exponent.
    shift : "auto", float or dict, default="auto"
        Added before transforming. "auto" is 0 for a positive column or for Yeo-Johnson;
        otherwise it moves the minimum to the smallest gap between the column's values.
    extrapolation : {"hold", "formula"}, default="hold"
        Whether a new value below the training minimum counts as that minimum, or follows the
        formula and is refused outside its domain.
    terms, ties, alpha, strata, robust, max_iter, tol
        As for :class:`CoxPH`. ``alpha`` penalises ``coef_``, whose size depends on the exponent
        and the column's unit; it suits columns with values near 1.

    Attributes
    ----------
    lambda_, lambda_se_, shift_, lambda_names_ : ndarray of shape (n_transformed,)
        In column order. The standard error is 0 for a fixed exponent, and NaN for one on a bound.
    covariance_ : ndarray of shape (n_coef + n_transformed, n_coef + n_transformed)
        Of the coefficients, then the exponents.

    The other attributes are those of :class:`CoxPH`.

    Notes
    -----
    :meth:`summary` tests ``lambda = 1`` and ``lambda = 0``. It gives no p-value for the
    coefficient of an estimated exponent: use :func:`~sksurvtrans.inference.effect_test`.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> BoxCoxPH().fit(X[["progrec"]], y).lambda_.round(2)
    array([0.18])
    """

    def __init__(
        self,
        *,
        terms: Any = None,
        columns: Any = "auto",
        lambda_prior: Any = DEFAULT_PRIOR,
        family: Any = "box-cox",
        shift: Any = "auto",
        extrapolation: str = "hold",
        ties: str = "breslow",
        alpha: ArrayLike | str = 0.0,
        strata: Any = None,
        robust: Robust = False,
        max_iter: int = 100,
        tol: float = 1e-10,
    ) -> None:
        self.terms = terms
        self.columns = columns
        self.lambda_prior = lambda_prior
        self.family = family
        self.shift = shift
        self.extrapolation = extrapolation
        self.ties = ties
        self.alpha = alpha
        self.strata = strata
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol

    def effect_curve(
        self,
        column: str | int,
        values: ArrayLike | None = None,
        *,
        reference: float | None = None,
        confidence_level: float = 0.95,
    ) -> pd.DataFrame:
        """A numeric column's log hazard ratio against a reference value, with its interval.

        The pointwise interval includes the uncertainty of the exponent.

        Parameters
        ----------
        column : str or int
        values : array-like, optional
            By default 200 across the training range of a transformed column, or two standard
            deviations either side of the mean of another.
        reference : float, optional
            By default the column's mean.
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
            ``value``, ``effect``, ``se``, ``low`` and ``high``.
        """
        record = record_of(self)
        j = record.encoding.locate_numeric(column, "column")
        center, scale = record.scaling.center, record.scaling.scale
        if values is None:
            values = np.linspace(center[j] - 2 * scale[j], center[j] + 2 * scale[j], 200)
            for block in record.terms.transformable:
                if isinstance(block, Powers) and block.inputs == [j]:
                    values = np.linspace(block.low, block.high, 200)
        given = read_column(np.atleast_1d(values), "values")
        if given.labels is not None:
            raise InputError("values must be numbers.")
        raw = np.tile(center, (len(given.values) + 1, 1))
        raw[:-1, j] = given.values
        raw[-1, j] = center[j] if reference is None else check_number("reference", reference)
        effect, se, df = contrast(record, raw[:-1], raw[-1])
        ends = wald_columns(effect, se, confidence_level, df)
        curve = {"value": raw[:-1, j], "effect": effect}
        return Table(curve | {name: ends[name] for name in ("se", "low", "high")})

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters, with tests that each exponent is 1 and 0.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        DataFrame
        """
        return summary(record_of(self), confidence_level, exponents=True)

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("extrapolation", self.extrapolation, ("hold", "formula"))
        read_family(self.family)
        if not isinstance(self.lambda_prior, dict):
            read_prior(self.lambda_prior, "lambda_prior")

    def _terms(self, sample: Sample) -> list[Term]:
        others = read_terms(self.terms)
        encoding, position = sample.encoding, _chosen_columns(self.columns, others, sample)
        priors = by_column(self.lambda_prior, DEFAULT_PRIOR, encoding, position, "lambda_prior")
        shifts = by_column(self.shift, "auto", encoding, position, "shift")
        shared = {"family": self.family, "extrapolation": self.extrapolation}
        powers = [
            _AnyPower(encoding.names[j], prior=prior, shift=shift, **shared)
            for j, prior, shift in zip(position, priors, shifts, strict=True)
        ]
        return [*others, *powers]

    def _attributes(self, record: Record) -> dict[str, Any]:
        return super()._attributes(record) | exponent_attributes(record)


def _chosen_columns(columns: Any, terms: list[Term], sample: Sample) -> Array:
    """The positions of the encoded columns to transform, ascending."""
    encoding = sample.encoding
    if isinstance(columns, str) and columns == "auto":
        named = [(term.columns[0], repr(term)) for term in terms if term.role == "shape"]
        shaped = {j for column, term in named for j in encoding.locate([column], term)}
        numeric = [j for j in range(len(encoding.names)) if encoding.is_numeric(j)]
        counts = {j: count_distinct(sample.design.standard[:, j], _FEWEST_VALUES) for j in numeric}
        return np.array(
            [j for j in numeric if counts[j] >= _FEWEST_VALUES and j not in shaped], int
        )
    position = np.array(sorted(encoding.locate(columns, "columns")), dtype=int)
    if labels := {encoding.source[j] for j in position if not encoding.is_numeric(j)}:
        raise InputError(
            f"columns names {listing(encoding.input_names[j] for j in sorted(labels))}, but only "
            "numeric columns can be transformed."
        )
    return position
