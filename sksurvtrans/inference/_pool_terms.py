"""The coefficients and the tests of terms, over fits to several imputations.

Rubin's rules average estimates of one parameter. But a term may learn its parameters' meaning from
the data, as a spline does its knots and its basis. So a spline is rewritten as its values at knots
that all the fits share. Any other coefficient whose meaning differs between the fits is not
averaged, and a test that involves it combines the fits' own statistics.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from .._analysis.hypotheses import hypotheses, wald_test
from .._base.typing import Array
from .._likelihoods.estimate import INFINITE, REDUNDANT, wald_columns
from .._links.spline.link import SplineLink
from .._numerics.linalg import pseudo_inverse
from .._numerics.rubin import FTest, combine, combine_chi_squared, combine_wald
from .._record.caption import frailty_label
from .._record.record import Record
from .._record.summary import summary
from ..exceptions import InputError
from ..terms._interaction import CurveProducts, Products
from ..terms._power import Powers
from ..terms._spline import NonlinearTerms, natural_spline

_TEST_COLUMNS = ["statistic", "df_term", "df", "pvalue", "note"]


class _Test(NamedTuple):
    """A pooled test, with the p-value that it has in each fit."""

    row: list[Any]
    pvalues: Array


def complete_df(record: Record) -> float:
    """The events less the parameters, as in R's mice for Cox's model; or else one fewer than the
    clusters of a robust fit, if that is less."""
    census, df = record.census, np.inf
    if census is None:
        raise InputError("pool needs fits of this release. Fit the stored models again.")
    # The sandwich of a subdistribution has its weights as counts, unless it was asked to be robust.
    sampled = record.estimate.robust and (record.options["robust"] or not record.subdistribution)
    if record.estimate.robust and census.clusters:
        df, sampled = census.clusters - 1, True
    events = census.events if sampled or census.weights is None else census.weights[1]
    size = len(record.estimate.theta) if record.criteria is None else record.criteria.n_parameters
    return max(min(df, events - size), 1.0)


def require_common_parameters(records: list[Record], names: list[list[str]]) -> None:
    """``names`` are those of each fit's parameters, in the user's words."""
    first, origins = records[0], [getattr(fit.link, "origin", 0.0) for fit in records]
    if any(fit.terms.pooled.any() for fit in records):
        fault = "Auto() and FlexibleCox choose their terms anew in each imputation"
    elif isinstance(first.link, SplineLink):
        fault = "a coefficient has its meaning through the link, which differs between the fits"
    elif any(other != names[0] for other in names):
        odd = set().union(*names) - set(names[0]).intersection(*names)
        fault = (
            f"the fits do not all have the parameter {min(odd)!r}. Give each categorical column "
            "the same categories in every imputation, and each spline its knots"
            if odd
            else "the fits have their parameters in different orders"
        )
    elif not _alike(origins):
        fault = "their coefficients are about different values of origin_"
    elif first.shape is None and any(fit.distribution != first.distribution for fit in records):
        fault = "their error distributions differ"
    else:
        return
    raise InputError(
        f"The coefficients and terms of these {first.owner} fits cannot be pooled: {fault}. Their "
        "curves and hazard ratios can."
    )


def pooled_summary(records: list[Record], confidence_level: float) -> pd.DataFrame:
    """A row for each row of a fit's own summary."""
    tables, first = [summary(fit, confidence_level) for fit in records], records[0]
    index = tables[0].index

    def stacked(column: str) -> Array:
        return np.array([table[column].to_numpy(dtype=float) for table in tables])

    coef, se = stacked("coef"), stacked("se")
    df = np.mean([_complete_df_by_row(fit, index) for fit in records], axis=0)
    marks = np.array([table.get("note", [""] * len(index)) for table in tables], dtype=object)
    notes = np.array([_shared_note(list(row)) for row in marks.T], dtype=object)
    differing = index.isin(np.array(first.terms.names)[_differing(records)[0]])
    differing &= ~np.isnan(coef[0])
    notes[differing] = "its meaning differs between the fits"
    redundant = marks == REDUNDANT
    lost = differing | (marks == INFINITE).any(axis=0) | (redundant != redundant[0]).any(axis=0)
    coef[:, lost] = np.nan
    bounded = index.isin(_bounded(first))  # whose intervals are not Wald's
    se[:, bounded], notes[bounded] = np.nan, "the mean of the estimates"

    found = combine(coef, se, df)
    estimate = found.estimate
    wald = wald_columns(estimate, found.se, confidence_level, found.df)
    tested = ~np.isnan(stacked("z")).any(axis=0)
    table = pd.DataFrame(
        {"estimate": estimate} | {k: wald[k] for k in ("se", "low", "high")}, index
    )
    table["pvalue"] = np.where(tested, wald["pvalue"], np.nan)
    table["df"], table["fmi"] = np.where(found.se > 0, [found.df, found.fmi], np.nan)
    for ratio in [name for name in (first.ratio, "time_ratio") if name and name in tables[0]]:
        with np.errstate(all="ignore"):
            log, limits = estimate, wald
            if ratio == "time_ratio":  # whose interval has the coefficient's critical value
                logs, critical = np.log(stacked(ratio)), (stacked("high") - coef) / se
                errors = (np.log(stacked(f"{ratio}_high")) - logs) / critical
                log, log_se, log_df, _ = combine(logs, errors, df)
                limits = wald_columns(log, log_se, confidence_level, log_df)
            lacking = np.isnan(stacked(ratio)[0]) | np.isnan(estimate)
            for end, values in {"": log, "_low": limits["low"], "_high": limits["high"]}.items():
                table[ratio + end] = np.where(lacking, np.nan, np.exp(values))
    table["note"] = pd.Series(notes, index, dtype=object)
    if (whole := np.isnan(stacked("coef")).all(axis=0)).any():
        tests, pvalues, sizes = _tests(records), stacked("pvalue"), stacked("df")
        table.insert(table.shape[1] - 1, "statistic", np.nan)
        table.insert(table.shape[1] - 1, "df_term", np.nan)
        for k in np.flatnonzero(whole & ~lost):
            # A row of the summary may test less than the whole column that it is named after.
            test = tests.get(index[k])
            if test is not None and np.allclose(test.pvalues, pvalues[:, k], atol=0):
                table.loc[index[k], _TEST_COLUMNS] = test.row
            else:
                table.loc[index[k], _TEST_COLUMNS] = _from_pvalues(pvalues[:, k], sizes[:, k])
    return table if (table["note"] != "").any() else table.drop(columns="note")


def pooled_term_tests(records: list[Record]) -> pd.DataFrame:
    if not records[0].link.by_term:
        raise InputError("term_tests does not cover a function for risk. See summary().")
    rows = {name: test.row for name, test in _tests(records).items()}
    return pd.DataFrame(list(rows.values()), list(rows), _TEST_COLUMNS)


def _complete_df_by_row(record: Record, index: pd.Index) -> Array:
    """A jackknife gives each parameter degrees of freedom of its own."""
    df = pd.Series(record.estimate.df(record.reported.jacobian), record.reported.names)
    return np.fmin(df.reindex(index).to_numpy(), complete_df(record))


def _shared_note(notes: list[str]) -> str:
    """From one parameter's note in each fit."""
    if len(set(notes)) == 1:
        return str(notes[0])
    note = next((grave for grave in (INFINITE, REDUNDANT) if grave in notes), max(notes))
    return f"{note} in {notes.count(note)} of the fits"


def _bounded(record: Record) -> list[str]:
    """The variance of a frailty, and an estimated ``r``."""
    names = [] if record.frailties is None else [frailty_label(record)]
    if record.shape_profile is not None:
        names.append(record.reported.names[record.reported_shape])
    return names


def _alike(values: list[Any]) -> bool:
    return all(np.allclose(value, values[0], rtol=1e-9, atol=0) for value in values)


def _differing(records: list[Record]) -> tuple[Array, Array]:
    """Mark the coefficients whose meaning differs between the fits: those that a summary may
    list, and then also those that only a test uses."""
    terms = records[0].terms
    listed, tested = np.zeros((2, len(terms.names)), dtype=bool)
    for k, (block, span) in enumerate(zip(terms.blocks, terms.spans, strict=True)):
        blocks: list[Any] = [fit.terms.blocks[k] for fit in records]
        if isinstance(block, Powers):
            j = terms.transformed.tolist().index(span.start)
            pairs = zip(blocks, records, strict=True)
            listed[span] = not _alike([(each.shift, fit.terms.exponents[j]) for each, fit in pairs])
        elif isinstance(block, Products) and not _alike([each.origin for each in blocks]):
            # A main effect is that at the lowest value of the spline that it interacts with.
            listed |= [bool({*terms.inputs_of(j)} & {*block.inputs}) for j in range(len(listed))]
        elif isinstance(block, CurveProducts):
            if not _alike([each.curves.knots[0] for each in blocks]):
                listed |= [terms.inputs_of(j)[0] in block.others for j in range(len(listed))]
            tested[span] = not _alike([each.curves.heights for each in blocks])
    return listed, listed | tested


def _tests(records: list[Record]) -> dict[str, _Test]:
    """The Wald tests of `term_tests`, by name."""
    first, found = records[0], {}
    differing, df = _differing(records)[1], float(np.mean([complete_df(fit) for fit in records]))
    knots = {
        k: np.mean([cast(NonlinearTerms, fit.terms.blocks[k]).knots for fit in records], axis=0)
        for k, block in enumerate(first.terms.blocks)
        if isinstance(block, NonlinearTerms)
    }
    common = [_common_parameters(fit, knots) for fit in records if fit.link.identity]
    for null in hypotheses(first):
        chosen, contrasts = null.chosen, null.contrasts
        tests, faults = zip(*(wald_test(fit, chosen, contrasts) for fit in records), strict=True)
        _, sizes, pvalues = np.array(tests).T
        active = np.array([fit.terms.active[chosen] for fit in records])
        penalised = any(fit.terms.precision[chosen].any() for fit in records)
        plain = contrasts is None and not np.isin(first.terms.owner[chosen], list(knots)).any()
        if any(faults):
            row = [np.nan] * 4 + [max(faults)]
        elif (
            not common
            or penalised
            or differing[chosen].any()
            or not (active.all() or (plain and (active == active[0]).all()))
        ):
            row = _from_pvalues(pvalues, sizes)
        else:
            rows = np.eye(len(first.terms.names))[chosen]
            rows = rows if contrasts is None else contrasts @ rows
            parts = [
                _tested(fit, rows @ values, rows @ gradient, round(sizes[0]))
                for fit, (values, gradient) in zip(records, common, strict=True)
            ]
            estimates, covariances, limits = map(np.array, zip(*parts, strict=True))
            row = _row(combine_wald(estimates, covariances, min(df, limits.mean())), "D1")
        found[null.name] = _Test(row, pvalues)
    return found


def _tested(record: Record, values: Array, gradient: Array, k: int) -> tuple[Array, Array, float]:
    """The values, with the covariance and the denominator's degrees of freedom under which their F
    test is the fit's own. For a robust fit that is Hotelling's test, as in `Jackknife.pvalue`."""
    covariance, jackknife = record.estimate.covariance, record.estimate.jackknife
    if jackknife is None or (k == 1 and not jackknife.included):
        return values, gradient @ covariance @ gradient.T, np.inf
    covariance = gradient @ jackknife.corrected(covariance) @ gradient.T
    df = jackknife.df(gradient, pseudo_inverse(covariance), k)
    return values, covariance * df / (df - k + 1), df - k + 1


def _common_parameters(record: Record, knots: dict[int, Array]) -> tuple[Array, Array]:
    """The coefficients, and their gradient in the working parameters.

    A spline's coefficients, its linear one included, are replaced by its rise from the first of
    the ``knots`` to each of the others. Those are all 0 just when the coefficients are. If the fits
    have the same knots, this is only a change of basis, which changes no test.
    """
    terms, estimate = record.terms, record.estimate
    values, jacobian = terms.coefficients(record.theta)
    change = np.eye(len(values))
    for k, points in knots.items():
        block, span = terms.blocks[k], terms.spans[k]
        assert isinstance(block, NonlinearTerms)
        basis = natural_spline(block.knots, block.heights, points)
        places = list(range(span.start, span.stop))
        if (name := record.encoding.names[block.inputs[0]]) in terms.names:
            places, basis = [terms.names.index(name), *places], np.column_stack([points, basis])
        else:  # periods take the place of the linear term, so only the departure from a line counts
            chord = np.outer((points - points[0]) / np.ptp(points), basis[-1] - basis[0])
            basis = (basis - chord)[:-1]
        change[np.ix_(places, places)] = basis[1:] - basis[0]
    gradient = change @ np.pad(jacobian, ((0, 0), (0, len(estimate.theta) - len(record.theta))))
    return change @ values, gradient


def _from_pvalues(pvalues: Array, sizes: Array) -> list[Any]:
    """Each p-value becomes the chi-squared statistic that has it, on the fits' mean degrees of
    freedom."""
    if np.isnan(pvalues).any():
        return [np.nan] * 4 + ["some fit has no test"]
    size = max(float(sizes.mean()), 1.0)
    return _row(combine_chi_squared(special.chdtri(size, np.maximum(pvalues, 1e-300)), size), "D2")


def _row(test: FTest, method: str) -> list[Any]:
    return [*test, test.pvalue, method]
