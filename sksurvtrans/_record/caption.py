"""What a paper says of a fit above, beside and below its table."""

from collections import defaultdict

import numpy as np

from .._numerics.factored import carried_variances
from .._results.layout import cell
from ..terms._interaction import CurveProducts, Products
from ..terms._varying import FunctionCoefficients, formula_of
from .record import Record, has_ridge

_MOST_NAMED = 40
_CHOSEN = "These data chose the terms and their shrinkage, so tests are rough."
_TOO_SMALL = "A few rows or clusters weigh much, so errors are too small: use robust='jackknife'."
# A sandwich is called too small if the jackknife adds this share to a variance. It is a convention:
# such a fault takes a 95% interval's coverage below 93%.
_NOTABLE_GAIN = 0.2


def model_line(record: Record) -> str:
    """The estimator, what it assumes and how it was fitted."""
    likelihood, varying = record.likelihood, record.terms.periods is not None
    assumption = likelihood.assumption(record.distribution, varying, record.cause)
    return f"{record.owner}: {assumption}, by {likelihood.method(record.ties)}"


def data_line(record: Record) -> str:
    """The size of the data, and the kind of standard errors."""
    census, encoding = record.census, record.encoding
    parts = [f"{record.fingerprint[0]:,.0f} rows"]
    errors = "model-based"
    if record.estimate.robust:
        errors = "jackknife" if record.estimate.included_jackknife else "robust"
    if census is not None:
        if census.entry:
            parts[0] += " with entry times"
        parts.append(f"{census.events:,} events")
        if census.weights is not None:
            parts[-1] += " (weighted, {} and {})".format(*map(cell, census.weights))
        if census.clusters and record.estimate.robust:
            errors = f"cluster-{errors} ({census.clusters:,} clusters)"
    if encoding.strata:
        names = ", ".join(encoding.input_names[j] for j in encoding.strata)
        parts.append(f"{len(encoding.stratum_keys):,} strata of {names}")
    if (frailties := record.frailties) is not None:
        distribution = frailties.distribution.title
        parts.append(
            f"{len(frailties.effects):,} levels of a {distribution} {frailty_label(record)}"
        )
    return f"{', '.join(parts)}; {errors} standard errors"


def frailty_label(record: Record) -> str:
    assert record.encoding.frailty is not None
    return f"frailty({record.encoding.input_names[record.encoding.frailty]})"


def _reference_categories(record: Record) -> dict[str, str]:
    """The reference category of each categorical column that has a coefficient."""
    encoding, terms = record.encoding, record.terms
    used = {encoding.source[k] for j in range(len(terms.names)) for k in terms.inputs_of(j)}
    return {
        encoding.input_names[j]: str(categories[0])
        for j, categories in enumerate(encoding.categories)
        if j in used and categories is not None and len(categories) > 1
    }


def notes_on(record: Record, confidence_level: float) -> list[str]:
    """The sentences below the table."""
    named = [f"{name}={category}" for name, category in _reference_categories(record).items()]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED} more"]
    notes = [f"Reference levels: {', '.join(named)}."] if named else []
    return [*notes, f"Intervals are {100 * confidence_level:g}%.", *cautions_on(record)]


def cautions_on(record: Record) -> list[str]:
    """What a reader of the estimates must know."""
    applies = {
        "Ratios compare rows with the same frailty.": record.frailties is not None,
        "A ridge shrinks the coefficients, so intervals and tests are rough.": is_ridged(record),
        _CHOSEN: record.terms.pooled.any(),
        _TOO_SMALL: _sandwich_too_small(record),
        "The fit did not converge: do not rely on these numbers.": not record.converged,
    }
    return [sentence for sentence in applies if applies[sentence]]


def _sandwich_too_small(record: Record) -> bool:
    jackknife, jacobian = record.estimate.jackknife, record.reported.jacobian
    if jackknife is None or jackknife.included:
        return False
    shown = np.ones(len(jacobian), dtype=bool)
    if record.link.by_term:
        listed = np.array([block.listed for block in record.terms.blocks], dtype=bool)
        shown[: record.n_coef] = listed[record.terms.owner]
    gain = carried_variances(jacobian, jackknife.gain)
    return bool((gain > _NOTABLE_GAIN * record.se**2)[shown].any())


def is_ridged(record: Record) -> bool:
    return has_ridge(record.options.get("alpha", 0))


def where_effects_hold(record: Record) -> dict[str, str]:
    """A note for each coefficient that a reader could take for an overall effect.

    Beside a spline's interaction a coefficient holds at the spline's lowest knot, beside one with
    the strata in the first stratum, and beside a function of time where that is 0. Its note then
    gives all its conditions. Ordinary products alone follow the usual convention, and get no note.
    """
    terms, encoding = record.terms, record.encoding
    smooth = {b.label: b.curves.inputs[0] for b in terms.blocks if isinstance(b, CurveProducts)}
    conditions: dict[int, dict[str, None]] = defaultdict(dict)  # an ordered set for each column
    noted = set()
    for block in terms.blocks:
        if isinstance(block, FunctionCoefficients):
            noted.update(block.inputs)
            for j in block.inputs:
                conditions[j][f"{formula_of(block.function)}=0"] = None
        if not isinstance(block, Products):
            continue
        for side in (0, 1):
            partner, columns = block.pairs[0, side], block.pairs[:, 1 - side].tolist()
            source, origin = encoding.source[partner], block.origin[side]
            value = (encoding.categories[source] or [f"{origin:g}"])[0]
            words = f"{encoding.input_names[source]}={value}"
            lowest = origin != 0 or smooth.get(block.label) == partner
            if lowest:
                words += " (its lowest knot)"
            if lowest or source in encoding.strata:
                noted.update(columns)
            for j in columns:
                conditions[j][words] = None
    return {
        name: f"at {', '.join(conditions[j])}"
        for block in (terms.blocks if noted else ())
        if block.lines or (block.replaces and block.timing is not None)
        for k, name in enumerate(block.names)
        if (j := block.inputs_of(k)[0]) in noted
    }
