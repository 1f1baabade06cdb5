"""The effect of one column within each subgroup, and the test of interaction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._analysis.fitted import ANY_LIKELIHOOD, Fitted, restore_maximum
from .._analysis.nesting import same_groups
from .._analysis.wrappers import final_step
from .._base.checks import check_probability, listing, warn
from .._base.typing import Array
from .._data.arguments import read_groups, warn_if_misaligned
from .._data.columns import frame_columns, read_column
from .._data.sample import Design, Scaling
from .._data.table import columns_of, locate, with_value
from .._data.targets.subjects import warn_of_guessed_subjects
from .._likelihoods.estimate import wald_columns
from .._predict.contrasts import contrast
from .._record.record import Record
from .._record.summary import TermTest, term_test
from .._results import captioned
from ..exceptions import ConvergenceWarning, IdentifiabilityWarning, InputError
from ..terms._base import Block
from ..terms._interaction import Products
from ._likelihood_ratio import ratio, unfit_for_ratio
from ._standardized.functions import MOST_VALUES
from ._terms import refit


def subgroup_effects(
    model: Any,
    X: Any,
    y: Any,
    column: str | int,
    by: Any,
    *,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> pd.DataFrame:
    """Estimate a column's effect in each subgroup, and test whether it differs between them.

    For each column of ``by`` in turn, the model is fitted again to all the rows, with that column
    as a factor and its interaction with ``column``, as R's ``column * factor(by)``. So the
    subgroups share the baseline and the other columns' effects.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted estimator, or a pipeline or search that ends in one, and the data of its fit.
    column : str or int
        The treatment or exposure: a column of ``X`` whose effect is linear and constant in time.
        Each category is compared with the first. A number's effect is that of one unit.
    by : str, int, list of them, DataFrame or dict
        The columns of ``X`` that define the subgroups; they may select the strata. For subgroups
        that are not columns of ``X``, such as age groups, give a table with a label for each row.
    confidence_level : float, default=0.95

    Returns
    -------
    DataFrame
        A row for each ``column`` of ``by`` and each ``category`` of it, and for each
        ``comparison`` if there are several. ``estimate`` is the model's hazard or odds ratio,
        ``se`` is that of its logarithm, and ``low`` to ``high`` is its interval. A model without
        such a ratio gives its coefficient; ``attrs["estimate"]`` says which. Then come the
        subgroup's ``subjects`` and ``events``, and the test of interaction as ``statistic``,
        ``df`` and ``interaction_pvalue``. That is the likelihood ratio test where the fit has
        one, and otherwise Wald's.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> table = subgroup_effects(CoxPH().fit(X, y), X, y, "horTh", ["menostat", "tgrade"])
    >>> table.loc["menostat", "events"].to_dict()
    {'Pre': 119, 'Post': 180}
    """
    fit = restore_maximum(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "subgroup_effects")
    check_probability("confidence_level", confidence_level)
    record = fit.record
    _require_coefficients(record)
    treatment, subgroups = _read_treatment(fit, model, X, column), _read_subgroups(fit, X, by)
    blocks = _other_blocks(record, treatment, [each.name for each in subgroups])
    warn_of_guessed_subjects(fit.sample.who)
    tables, tests = {}, {}
    for each in subgroups:
        tables[each.name], tests[each.name] = _analyse(
            fit, blocks, treatment, each, confidence_level
        )
    table = pd.concat(tables, names=["column"])
    if len(treatment.comparisons) == 1:
        table = table.droplevel("comparison")
    if (lacking := table["note"] != "").any():
        warn(
            f"The effect of {treatment.name!r} has no interval in the subgroup(s) "
            f"{listing(dict.fromkeys(f'{key[0]}={key[1]}' for key in table.index[lacking]))}: see "
            "the column 'note'. Merge small subgroups.",
            IdentifiabilityWarning,
        )
    else:
        del table["note"]
    name = (
        "subdistribution_hazard_ratio" if record.subdistribution else record.ratio or "coefficient"
    )
    errors = f"{100 * confidence_level:g}% intervals"
    if record.ratio is not None:
        errors += "; se is that of the log ratio"
        with np.errstate(over="ignore"):
            table[["estimate", "low", "high"]] = np.exp(table[["estimate", "low", "high"]])
    effect = ", ".join([treatment.name, *treatment.comparisons])
    table.attrs = {"estimate": name, "effect": effect}
    heading = f"{name.replace('_', ' ').capitalize()} of {effect}, by subgroup"
    tested_by = " or ".join(dict.fromkeys(tests.values()))
    return captioned(table, [heading], [f"{errors}. Interaction is tested by {tested_by}."])


class _Treatment(NamedTuple):
    """For each comparison: a column of ``values``, and a row of ``steps`` in the encoded columns.

    The values are a category's indicator, or the number less its least value.
    """

    name: str
    comparisons: list[str]
    values: Array
    steps: Array


class _Subgroups(NamedTuple):
    """One column of ``by``: each sorted row's code, and the categories that have rows."""

    name: str
    codes: Array
    categories: list[Any]


def _require_coefficients(record: Record) -> None:
    terms = record.terms
    if not record.link.identity:
        fault = "Under its link, a column's effect differs from row to row within a subgroup."
    elif terms.pooled.any() or terms.ridged.any() or terms.alpha.any():
        fault = "It shrinks its effects, by alpha or Auto(), and that would hide their differences."
    else:
        return
    raise InputError(
        f"subgroup_effects does not cover this {record.owner}. {fault} Use a model such as CoxPH, "
        "without a ridge and with the terms named."
    )


def _categories(fit: Fitted, name: str, labels: Any) -> _Subgroups:
    codes, found = read_groups(labels, f"Column {name!r}", fit.sample.n_given)
    present, codes = np.unique(codes[fit.sample.rows], return_inverse=True)
    if len(present) < 2:
        raise InputError(f"Column {name!r} has only one value, so there is nothing to compare.")
    return _Subgroups(name, codes, [found[code] for code in present])


def _read_treatment(fit: Fitted, model: Any, X: Any, column: Any) -> _Treatment:
    """A pipeline may encode the column in any way, so its steps are found by changing it."""
    names, columns = columns_of(X)
    (j,) = locate([column], names, "column")
    name, codes, categories = _categories(fit, names[j], columns[j])
    record, rows, readings = fit.record, fit.sample.rows, []
    table = record.read(final_step(model, with_value(X, j, categories[0]))[1])
    moved = fit.sample.design.raw() - record.encoding.matrix(table, rows)
    numeric = read_column(columns[j], name, dates=True).labels is None
    if numeric and np.ptp(numbers := np.array(categories, dtype=float)[codes]):
        binary = len(categories) == 2 and np.ptp(numbers) == 1
        words = f"{categories[1]} vs {categories[0]}" if binary else "per unit"
        readings.append(([words], (numbers - numbers.min())[:, None]))
    if not numeric or len(categories) <= MOST_VALUES:
        indicators = np.equal.outer(codes, np.arange(1, len(categories))).astype(float)
        readings.append(([f"{other} vs {categories[0]}" for other in categories[1:]], indicators))
    rounding = 1e-6 * record.scaling.scale
    changed = (np.abs(moved) > rounding).any(axis=0)
    if not changed.any():
        raise InputError(
            f"Column {name!r} has no coefficient in this model: it selects the strata, has a "
            "Frailty, or is dropped by the pipeline."
        )
    for comparisons, values in readings:
        steps = np.linalg.lstsq(values, moved * changed, rcond=None)[0]
        if (np.abs(values @ steps - moved) <= rounding).all():
            return _Treatment(name, comparisons, values, steps)
    raise InputError(
        f"Column {name!r} has no one effect: the pipeline transforms it non-linearly, combines it "
        "with other columns, or imputes at random. Transform X first, and fit the estimator alone."
    )


def _read_subgroups(fit: Fitted, X: Any, by: Any) -> list[_Subgroups]:
    if isinstance(by, pd.Series):
        by = {"subgroup" if by.name is None else by.name: by}
    given = list(by.items()) if isinstance(by, Mapping) else frame_columns(by)
    if given is None:
        names, columns = columns_of(X)
        given = [(names[j], columns[j]) for j in locate(by, names, "by")]
    if not given or len({str(name) for name, _ in given}) < len(given):
        raise InputError("by must give one or more columns, with different names.")
    found = []
    for name, labels in given:
        warn_if_misaligned(X=X, by=labels)
        found.append(_categories(fit, str(name), labels))
        name, _, categories = found[-1]
        numeric = read_column(labels, name, dates=True).labels is None
        if numeric and len(categories) > MOST_VALUES:
            raise InputError(
                f"Column {name!r} has {len(categories)} distinct numbers. Give its "
                f"subgroups, as in by={{{name!r}: pandas.qcut(X[{name!r}], 3)}}. If the "
                'numbers are labels, convert them with .astype("category").'
            )
    return found


def _other_blocks(record: Record, treatment: _Treatment, by: list[str]) -> list[Block]:
    """The fit's terms beyond the linear ones, less the interactions that are to be examined."""
    encoding, blocks = record.encoding, []
    if treatment.name in by:
        raise InputError(f"{treatment.name!r} cannot be both column and one of by.")
    for block in record.terms.blocks:
        sources = {encoding.input_names[encoding.source[k]] for k in block.inputs}
        examined = any(sources == {treatment.name, name} for name in by)
        if block.lines or (isinstance(block, Products) and examined):
            continue
        if treatment.steps[:, block.inputs].any():
            raise InputError(
                f"Column {treatment.name!r} has no one effect in this model, as its term "
                f"{block.label!r} is non-linear, time-varying, an offset or an interaction. Pass a "
                "model in which it enters plainly, or see hazard_ratio."
            )
        blocks.append(block)
    return blocks


def _analyse(
    fit: Fitted,
    blocks: list[Block],
    treatment: _Treatment,
    subgroups: _Subgroups,
    confidence_level: float,
) -> tuple[pd.DataFrame, str]:
    """The rows for one column of ``by``, on the scale of the coefficients; and the test's name."""
    codes, n_groups, n_effects = subgroups.codes, len(subgroups.categories), len(treatment.steps)
    member, event = np.equal.outer(codes, np.arange(n_groups)), fit.sample.risk_sets.event
    # No result depends on the reference subgroup, but its own coefficients must be finite. So it
    # is the one with the most events in its poorest arm.
    higher = (treatment.values > treatment.values.mean(axis=0))[event]
    arms = np.column_stack([higher, ~higher.any(axis=1)])
    others = np.arange(n_groups) != (member[event].T @ arms.astype(int)).min(axis=1).argmax()
    main, frailty_group = member[:, others], fit.sample.frailty_group
    if frailty_group is not None and same_groups(codes, frailty_group):
        main = main[:, :0]  # the frailty is the subgroups' main effect
    products = (member[:, others, None] * treatment.values[:, None]).reshape(len(codes), -1)
    large = _with_columns(fit, blocks, np.column_stack([main, products]))

    added = slice(len(large.encoding.names) - products.shape[1], None)
    moves = np.zeros((n_groups * n_effects, len(large.encoding.names)))
    moves[:, : treatment.steps.shape[1]] = np.tile(treatment.steps, (n_groups, 1))
    moves[:, added] = np.kron(np.eye(n_groups)[:, others], np.eye(n_effects))
    with np.errstate(all="ignore"):
        estimate, se, df = contrast(large, large.scaling.center + moves, large.scaling.center)
    subjects, events = (np.repeat(count, n_effects) for count in _counts(fit, member))
    infinite = _is_infinite(large, moves, se)
    notes = np.select(
        [events == 0, np.isnan(estimate), infinite], ["no events", "not estimable", "infinite"], ""
    )
    estimate = np.where(infinite, np.copysign(np.inf, estimate), estimate)
    estimate[~np.isin(notes, ["", "infinite"])] = se[notes != ""] = np.nan
    limits = wald_columns(estimate, se, confidence_level, df)

    chosen = np.flatnonzero(np.isin(large.terms.names, large.encoding.names[added]))
    test = term_test(large, chosen)
    by_ratio = not unfit_for_ratio(large) and large.estimate.smoothing is None
    if not large.converged and not large.reported.infinite:
        warn(f"The fit with the subgroups of {subgroups.name!r} did not converge.",
             ConvergenceWarning)  # fmt: skip
    if by_ratio and large.terms.active[chosen].any():
        test = ratio(_with_columns(fit, blocks, main), large)
    elif np.isin(notes, ["no events", "infinite"]).any():  # Wald's test then has no power
        test = TermTest(np.nan, test.df, np.nan)
    columns = {
        "estimate": estimate,
        **{name: limits[name] for name in ("se", "low", "high")},
        "subjects": subjects,
        "events": events,
        **dict(zip(("statistic", "df", "interaction_pvalue"), test, strict=True)),
        "note": notes,
    }
    index = pd.MultiIndex.from_product(
        [pd.Index(subgroups.categories, dtype=object), treatment.comparisons],
        names=["category", "comparison"],
    )
    return pd.DataFrame(columns, index), "the likelihood ratio" if by_ratio else "Wald's test"


def _is_infinite(record: Record, moves: Array, se: Array) -> Array:
    """Mark the effects that rest on an infinite coefficient, unless two of those cancel.

    Such a coefficient has a standard error in the thousands. An effect in which it cancels has an
    ordinary one, so any small share of it tells the two cases apart.
    """
    columns = np.flatnonzero(np.isin(record.encoding.names, record.reported.infinite))
    errors = record.se[[record.reported.names.index(record.encoding.names[j]) for j in columns]]
    used = np.abs(moves[:, columns]) > 1e-6 * record.scaling.scale[columns]
    least = np.where(used, np.abs(moves[:, columns]) * errors, np.inf).min(axis=1, initial=np.inf)
    return used.any(axis=1) & ~(se < 0.1 * least)


def _counts(fit: Fitted, member: Array) -> tuple[Array, Array]:
    """The subjects and the events of each subgroup. A sampling weight does not repeat a row."""
    sample, weight = fit.sample, fit.sample.risk_sets.weight
    if fit.inflation != 1 or (weight != np.round(weight)).any():
        weight = np.ones(len(weight))
    subjects = [
        weight[rows][np.unique(sample.subjects[rows], return_index=True)[1]].sum()
        for rows in member.T
    ]
    return np.array(subjects, dtype=int), ((weight * sample.risk_sets.event) @ member).astype(int)


def _with_columns(fit: Fitted, blocks: list[Block], added: Array) -> Record:
    """The fit with more linear columns. Any that its terms or strata already span is left out."""
    sample, old = fit.sample, fit.sample.encoding
    names = [f"\0subgroup {k}" for k in range(added.shape[1])]  # which no user's column has
    encoding = replace(
        old,
        input_names=old.input_names + names,
        categories=old.categories + [None] * len(names),
        names=old.names + names,
        source=old.source + [len(old.input_names) + k for k in range(len(names))],
    )
    raw = np.column_stack([sample.design.raw(), added])
    standard = np.array(raw, order="F")
    scaling = Scaling.standardize(standard, sample.risk_sets.weight)
    design = Design(standard, raw, slice(None))
    sample = replace(sample, encoding=encoding, scaling=scaling, design=design)
    return refit(fit.record, sample, blocks)
