"""The summary table of a fit, and the tests of its terms.

A coefficient that can be read by itself has a row with its Wald test. A spline or a smooth
time-varying effect has one row, with a test of all its coefficients.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._base.typing import Array
from .._likelihoods.estimate import INFINITE, wald_columns
from .._likelihoods.features import Feature
from .._numerics.limit_distributions import weighted_chi_squared_sf
from .._numerics.linalg import pseudo_inverse
from .._results import Table, captioned
from .._results.layout import cell
from ..terms._interaction import CurveProducts, Products
from .caption import data_line, frailty_label, is_ridged, model_line, notes_on, where_effects_hold
from .record import Record

# These three only guard against rounding, and are not tuned.
_SINGULAR = 1e-14  # an eigenvalue of a correlation matrix that is 0 in double precision
_NO_WEIGHT = 1e-8  # a chi-squared weight, out of about 1, in a direction without information
_SMALLEST_PVALUE = 1e-300  # just above the smallest floating-point number


class TermTest(NamedTuple):
    """A test of several coefficients. If they are penalised, ``df`` is their effective degrees of
    freedom, and ``statistic`` is the chi-squared value that has the same p-value."""

    statistic: float
    df: float
    pvalue: float


def summary(record: Record, confidence_level: float, *, exponents: bool = False) -> Table:
    """The table with its heading and notes.

    With ``exponents`` it has the columns that test a Box-Cox exponent against 0 and 1, even if
    the model has no exponent.
    """
    table = _parameter_table(record, confidence_level, exponents)
    notes = dict(record.reported.notes)
    if record.link.by_term and any(not block.lines for block in record.terms.blocks):
        table = _with_term_rows(record, table, notes)
        notes = where_effects_hold(record) | notes
    if record.frailties is not None:
        table = _with_frailty_row(record, table, notes, confidence_level)
    if notes.keys() & set(table.index):
        table["note"] = [notes.get(name, "") for name in table.index]
    heading = [model_line(record), data_line(record), global_line(record)]
    footing = notes_on(record, confidence_level)
    if record.estimate.jackknife is not None and "df" in table:
        footing.append("A test of several parameters has the jackknife's p-value.")
    return captioned(table, heading, footing)


def global_line(record: Record) -> str:
    name, test = global_test(record)
    if test is None or np.isnan(test.pvalue):
        return f"No test of all effects: {'the fit has no standard errors' if test else name}"
    pvalue = f"= {test.pvalue:.2g}" if test.pvalue > _SMALLEST_PVALUE else "< 1e-300"
    if record.estimate.jackknife is not None and test.df > 1:
        pvalue += " by the jackknife"
    return f"{name}: {cell(test.statistic)} on {round(test.df, 1):g} df, p {pvalue}"


def global_test(record: Record) -> tuple[str, TermTest | None]:
    """The test that no column has an effect, as its name and its result.

    If no test is valid, the text gives the reason and the result is None.
    """
    terms, robust, likelihood = record.terms, record.estimate.robust, record.likelihood
    chosen = np.flatnonzero(terms.active)
    if not record.link.by_term or not len(chosen):
        return "no column has a coefficient of its own", None
    if is_ridged(record):
        return "a ridge shrinks the coefficients", None
    if terms.pooled.any() or terms.ridged.any():
        return "the data chose the terms", None
    # Under this null an estimated exponent, link or r is not identified, so the usual statistics
    # are not chi-squared (Davies, 1977): the model is not regular. But without effects every model
    # is the same as Cox's, so the likelihood ratio test of the linear Cox fit is still valid. That
    # fails for interval-censored times, and for an offset under any other likelihood.
    regular = not terms.free.any() and record.link.identity and record.shape_profile is None
    if likelihood.pilot is likelihood:
        valid = likelihood.offers(Feature.RATIO_TESTS)
    else:  # the statistic is of the pilot's fit
        valid = not regular and likelihood.offers(Feature.RESIDUALS) and not terms.fixed.any()
    if record.no_effect and not robust and valid:
        statistic, df = record.no_effect
        name = (
            "Likelihood ratio test" if regular else "Likelihood ratio test (of the plain Cox fit)"
        )
        return name, TermTest(statistic, df, float(special.chdtrc(df, statistic)))
    if not regular:
        return "without any, the model's other parameters mean nothing", None
    if not record.converged:
        return "the fit did not converge", None
    test = term_test(record, chosen)
    if terms.precision.any():
        return "Robust score test" if robust else "Score test, allowing for the smoothing", test
    if test.df < len(chosen):
        return "there are too few independent rows or clusters", None
    return "Robust Wald test" if robust else "Wald test", test


def _parameter_table(record: Record, confidence_level: float, exponents: bool) -> pd.DataFrame:
    """A row for each reported parameter, in the order of the covariance."""
    reported, terms, n_coef = record.reported, record.terms, record.n_coef
    se, df = record.se.copy(), record.estimate.df(reported.jacobian)
    columns = {"coef": reported.values.copy()}
    columns |= wald_columns(reported.values, se, confidence_level, df)
    from_link = record.link.summary_columns(terms, record.estimate, confidence_level)
    for name, values in from_link.items():
        columns[name][np.flatnonzero(terms.active)] = values
    transformed = terms.transformed if record.link.by_term else terms.transformed[:0]
    # A power's coefficient is not a log ratio for one unit of its column, and the parameters after
    # the coefficients are no log ratios at all. Those have no test of 0 either. Nor has the
    # coefficient of an estimated power, whose exponent is not identified if it is 0.
    no_ratio = np.append(transformed, np.arange(n_coef, len(se)))
    untested = np.append(transformed[terms.free[: len(transformed)]], np.arange(n_coef, len(se)))
    columns["z"][untested] = columns["pvalue"][untested] = np.nan
    if record.shape_profile is not None:
        k = record.reported_shape
        columns["low"][k], columns["high"][k] = record.shape_profile.interval(confidence_level)
    for ratio, logs in _log_ratios(record, columns, confidence_level, df).items():
        for suffix, name in (("", "coef"), ("_low", "low"), ("_high", "high")):
            with np.errstate(over="ignore"):
                columns[ratio + suffix] = np.exp(logs[name])
            columns[ratio + suffix][no_ratio] = np.nan
    if exponents or len(transformed):
        rows = slice(n_coef, n_coef + len(transformed))
        for null in (1, 0):
            columns[f"pvalue_lambda_{null}"] = pvalues = np.full(len(se), np.nan)
            tests = wald_columns(terms.exponents - null, se[rows], confidence_level, df[rows])
            pvalues[rows] = tests["pvalue"]
    return pd.DataFrame(columns, index=reported.names)


def _log_ratios(
    record: Record, columns: dict[str, Array], confidence_level: float, df: Array
) -> dict[str, dict[str, Array]]:
    """For each kind of ratio that the model has, the logarithms and their limits.

    A log time ratio is minus the coefficient over the baseline's slope in log time. Its error is
    by the delta method.
    """
    found = {} if record.ratio is None else {record.ratio: columns}
    scale = record.likelihood.time_scale(record.estimate.theta)
    if scale is None or record.terms.periods is not None:
        return found
    slope, gradient = scale
    log, with_slope = -columns["coef"] / slope, record.estimate.covariance @ gradient
    shared = record.reported.jacobian @ with_slope
    variance = columns["se"] ** 2 + 2 * log * shared + log**2 * (gradient @ with_slope)
    se = np.sqrt(np.maximum(variance, 0.0)) / slope
    return found | {"time_ratio": {"coef": log} | wald_columns(log, se, confidence_level, df)}


def _with_term_rows(record: Record, table: pd.DataFrame, notes: dict[str, str]) -> pd.DataFrame:
    """Add the rows that test whole terms.

    One such row replaces the coefficients of a spline or of a smooth time-varying effect. The
    coefficients of periods and of products keep their rows, and their joint test follows them.
    """
    terms = record.terms
    labels = np.array([row for block in terms.blocks for row in block.headings], dtype=object)
    listed, tests, places = np.ones(len(table), dtype=bool), {}, {}
    for label in dict.fromkeys(block.headings[0] for block in terms.blocks if not block.listed):
        members = np.flatnonzero(labels == label)
        tests[label] = term_test(record, _with_interactions(record, label, members))
        places[label], listed[members] = members[0], False
        # The row takes a note that all its coefficients share, or "infinite" from any of them.
        marks = {notes.get(terms.names[j], "") for j in members}
        notes[label] = ", ".join(sorted(marks - {""} if len(marks) == 1 else marks & {INFINITE}))
        if not notes[label]:
            del notes[label]
    for block, span in zip(terms.blocks, terms.spans, strict=True):
        if listed[span].all() and not block.lines and len(block.names) > 1:
            name, contrasts = block.test
            tests[name] = term_test(record, np.arange(span.start, span.stop), contrasts)
            places[name] = span.stop - 0.5
    if not tests:
        return table
    table = table.assign(statistic=table["z"] ** 2, df=_parameter_df(record))
    rows = pd.DataFrame(list(tests.values()), index=list(tests)).reindex(columns=table.columns)
    order = np.argsort([*np.flatnonzero(listed), *places.values()], kind="stable")
    values = np.vstack([table.to_numpy()[listed], rows.to_numpy()])
    return pd.DataFrame(values, [*table.index[listed], *rows.index], table.columns).iloc[order]


def _with_interactions(record: Record, label: str, members: Array) -> Array:
    """The coefficients that the row ``label`` tests: its ``members``, and a spline's interactions.

    Without those, the test would be of the curve in the reference category alone.
    """
    terms, names = record.terms, record.encoding.names
    if label not in names:
        return members
    column = names.index(label)
    interacts = [
        isinstance(b, Products | CurveProducts) and column in b.inputs for b in terms.blocks
    ]
    return np.union1d(members, np.flatnonzero(np.array(interacts)[terms.owner]))


def _with_frailty_row(
    record: Record, table: pd.DataFrame, notes: dict[str, str], confidence_level: float
) -> pd.DataFrame:
    """Add a last row for the frailty, whose ``coef`` is the frailty's variance."""
    frailties, name = record.frailties, frailty_label(record)
    assert frailties is not None
    row = {"coef": frailties.distribution.variance}
    if frailties.profile is None:
        notes[name] = "fixed variance"
    else:
        row |= frailties.interval(confidence_level)._asdict() | {"se": frailties.se or np.nan}
        row |= dict(zip(("statistic", "df", "pvalue"), frailties.test(), strict=True))
        notes[name] = "variance" if frailties.se else "variance, on its bound"
    if "df" not in table:
        table = table.assign(statistic=table["z"] ** 2, df=_parameter_df(record))
    last = pd.Series(row).reindex(table.columns)
    return pd.DataFrame(np.vstack([table, last]), [*table.index, name], table.columns)


def _parameter_df(record: Record) -> Array:
    """The degrees of freedom of each reported parameter. A fixed one has none."""
    df = np.append(degrees_of_freedom(record), ~record.reported.without_error[record.n_coef :])
    df[record.n_coef :][~record.reported.jacobian[record.n_coef :].any(axis=1)] = 0.0
    return df


def degrees_of_freedom(record: Record) -> Array:
    """Each coefficient's effective degrees of freedom (Gray, 1992).

    They are the diagonal of ``(I + P)^-1 I``, for the information ``I`` and the penalty ``P``.
    """
    terms = record.terms
    df, ridge = terms.active.astype(float), terms.precision + terms.alpha * terms.factor**2
    if record.link.identity:
        taken = record.estimate.bread.diagonal()[: terms.active.sum()] * ridge[terms.active]
        df[terms.active] -= np.where(ridge[terms.active] > 0, np.clip(taken, 0.0, 1.0), 0.0)
    return df


def term_test(record: Record, chosen: Array, contrasts: Array | None = None) -> TermTest:
    """The test that the ``chosen`` coefficients, or some ``contrasts`` of them, are 0.

    It is Wald's test, or `_penalised_test` if one of them has an estimated penalty. A robust
    covariance makes Wald's statistic for several coefficients too large in small samples, so its
    p-value then comes from the jackknife covariance and Hotelling's distribution.

    The test is of the working coefficients. So with a main effect, ``chosen`` must hold that
    column's interactions; the hypothesis is then the same however the columns are centred.
    """
    terms, estimate = record.terms, record.estimate
    active = terms.active[chosen]
    places = np.cumsum(terms.active)[chosen[active]] - 1
    if not len(places) or not estimate.has_errors:
        return TermTest(np.nan, len(places), np.nan)
    coef, gradient = record.link.tested(terms, estimate)
    coef, gradient = coef[places], gradient[places]
    if contrasts is not None:
        # A contrast with a coefficient that was not estimated has no meaning.
        estimable = ~contrasts[:, ~active].any(axis=1)
        contrasts = (contrasts[:, active] * terms.factor[chosen[active]])[estimable]
    if terms.precision[chosen[active]].any():
        return _penalised_test(record, chosen[active], coef, gradient, contrasts)
    if contrasts is not None:
        coef, gradient = contrasts @ coef, contrasts @ gradient
    covariance = gradient @ estimate.covariance @ gradient.T
    inverse = pseudo_inverse(covariance)
    statistic, df = float(coef @ inverse @ coef), round(float(np.sum(inverse * covariance)))
    if (jackknife := estimate.jackknife) is not None and df >= (1 if jackknife.included else 2):
        return TermTest(statistic, df, jackknife.pvalue(coef, gradient, estimate.covariance, df))
    return TermTest(statistic, df, float(special.chdtrc(df, statistic)) if df else np.nan)


def _penalised_test(
    record: Record, chosen: Array, coef: Array, gradient: Array, contrasts: Array | None
) -> TermTest:
    """The penalised score test of Gray (1994), with a penalty that is fixed in advance.

    A Wald test under the estimated penalty rejects too often, because the data that happen to
    look curved are also the ones that are smoothed least. This test does not use that penalty.

    Let ``b`` be the tested coefficients, ``P`` their estimated penalty, and ``I`` their
    information once the other parameters are profiled out. Their block of the inverse penalised
    information is ``(I + P)^-1``. In the quadratic expansion of the log-likelihood about the fit,
    the efficient score at ``b = 0`` is therefore ``U = (I + P) b``, which needs no second fit.
    The statistic is::

        Q = U' K U,    K = (I + F)^-1,

    with ``F`` from `_fixed_penalty`. Under the null ``U`` is normal with mean 0 and a variance
    ``V``. So ``Q`` is distributed as ``sum(w_j * chi2_1)``, where the weights ``w`` are the
    eigenvalues of ``K V``. With ``F = 0`` and ``V = I`` it is the usual chi-squared test. As ``F``
    grows it tends to the score test of a variance component (Lin, Zhang and Davidian, 2006).

    ``V`` is ``I``, or in a robust fit the jackknife's variance of the score. That is too noisy to
    be inverted, so it enters only the weights, as in Rao and Scott (1981).
    """
    terms, estimate = record.terms, record.estimate
    smoothing = estimate.smoothing
    assert smoothing is not None
    penalty = np.diag(terms.precision[chosen])
    penalised = pseudo_inverse(gradient @ estimate.bread @ gradient.T, _SINGULAR)  # I + P
    score, information = penalised @ coef, penalised - penalty

    variance = information
    if estimate.robust:
        # Without its correction for the unknown smoothing parameters, the robust covariance is
        # (I + P)^-1 (V + c P) (I + P)^-1, where c is the mean of any sampling weights.
        covariance = estimate.covariance - smoothing.smoothing_correction
        if estimate.jackknife is not None:
            covariance = estimate.jackknife.corrected(covariance)
        variance = penalised @ gradient @ covariance @ gradient.T @ penalised
        variance -= smoothing.inflation * penalty

    kernel = pseudo_inverse(information + np.diag(_fixed_penalty(record, chosen, information)))
    df = float(degrees_of_freedom(record)[chosen].sum())
    if contrasts is not None:
        # K U estimates the coefficients, and Q becomes the squared length of their contrasts.
        rows = contrasts @ kernel
        kernel = rows.T @ pseudo_inverse(rows @ contrasts.T) @ rows
        df *= len(contrasts) / len(chosen)
    kernel /= smoothing.inflation  # which changes no p-value, and keeps the weights near 1
    weights = np.linalg.eigvals(kernel @ variance).real
    weights = weights[weights > _NO_WEIGHT]
    if not weights.size:
        return TermTest(np.nan, df, np.nan)
    pvalue = weighted_chi_squared_sf(float(score @ kernel @ score), weights)
    return TermTest(float(special.chdtri(max(df, 1.0), max(pvalue, _SMALLEST_PVALUE))), df, pvalue)


def _fixed_penalty(record: Record, chosen: Array, information: Array) -> Array:
    """The diagonal of the penalty ``F`` in `_penalised_test`.

    A smooth term keeps the form of its penalty, rescaled so that the penalty on its second
    smoothest basis function equals the mean information of the term's coefficients. That function
    then has a weight of about 1/2 in the statistic, the smoothest has more, and the rough ones have
    almost none. Linear terms, products and the coefficients of a ridge are not penalised.

    The choice of the second function is this library's convention, and not a published value. It
    aims the test at shapes with one or two turns. It sets the power and not the size, since the
    null distribution holds for any ``F`` that does not depend on the estimates.
    """
    terms = record.terms
    fixed = np.where(terms.ridged[chosen], 0.0, terms.penalty_weights[chosen])
    owner, labels = terms.owner[chosen], np.array(terms.labels, dtype=object)[chosen]
    # The information of a product depends on the reference category, so it stays out of the mean.
    counted = ~np.array([isinstance(block, Products) for block in terms.blocks])[owner]
    for k in np.unique(owner[fixed > 0]):
        block, members = terms.blocks[k], (owner == k) & (fixed > 0)
        typical = np.abs(information.diagonal()[counted & (labels == block.label)]).mean()
        smoothest = np.unique(np.asarray(block.penalty_weights))[:2]
        fixed[members] *= typical * smoothest[0] / smoothest[-1] / fixed[members].min()
    return fixed
