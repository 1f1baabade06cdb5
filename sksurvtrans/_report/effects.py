"""The page's table of effects, and the figures of those that one number does not describe."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.comparisons import NO_RATIO
from .._analysis.effect_rows import Row, effect_rows
from .._analysis.fitted import ANY_LIKELIHOOD, fitted_model
from .._analysis.term_curves import PanelKey, TermPanel, term_panels
from .._analysis.variables import Variable, run_tests, variables_of
from .._base.typing import Array
from .._fit.auto.blocks import Gap
from .._likelihoods.estimate import REFERENCE
from .._record.caption import cautions_on, model_line
from .._record.summary import global_line, global_test
from .._results.layout import p_is, pvalue_text
from .._results.markup import Markup, tag
from ..exceptions import InputError, InputTypeError
from ..inference import effect_test
from ..plotting._forest import row_limits
from ..plotting._style import ratio_ticks
from .counts import FEWEST
from .disclosure import DisclosureControl
from .figures import can_draw, panel_images
from .parts import (
    MOST_ROWS,
    Line,
    Section,
    aside,
    capitalised,
    figures,
    folded_away,
    frame_html,
    in_words,
    paragraph,
    plural,
    table,
    with_note,
)
from .study import HazardModel

_MOST_PANELS = 24
_MOST_FINDINGS = 6
_MEANINGS = {
    "hazard ratio": "A hazard ratio compares the rates of the event in two subjects who differ in "
    "one variable alone. Above 1 the event comes sooner, and below 1 later.",
    "subdistribution hazard ratio": "A subdistribution hazard ratio compares two subjects who "
    "differ in one variable alone. Above 1 more have had this event by any time, and below 1 "
    "fewer.",
    "odds ratio": "An odds ratio compares the odds of the event by any time, in two subjects who "
    "differ in one variable alone. Above 1 the event comes sooner, and below 1 later.",
    "time ratio": "A time ratio compares the times to the event of two subjects who differ in one "
    "variable alone. Above 1 the event comes later, and below 1 sooner.",
    None: "This model has no ratio. The table gives the change in its linear predictor between two "
    "subjects who differ in one variable alone. Above 0 the event comes sooner, and below 0 later.",
}


def effects(view: DisclosureControl, hazard: HazardModel, seed: Any) -> Section:
    record, outcome = view.record, hazard.title(view.words)
    if record.subdistribution:
        outcome = view.words.cause(record.cause)
    title = f"The effects on {outcome}" if outcome else "The effects"
    is_part = hazard.label is not None
    if is_part and view.is_training and view.counts.is_rare(view.sample.risk_sets.event):
        return Section(title, [], [paragraph(f"Fewer than {FEWEST} subjects had this event.")])
    every = variables_of(record)
    variables = sorted(every, key=lambda variable: -record.importances[variable.source])[:MOST_ROWS]
    variables.sort(key=lambda variable: variable.source)
    run_tests(record, variables, 1 - view.confidence_level)
    if view.is_training:
        _test_exponents(variables, hazard, seed)
    count = view.count if view.is_training else None
    rows = {v.source: effect_rows(view, v, None, count) for v in variables}
    meaning = _MEANINGS[view.ratio]
    if is_part:
        meaning += (
            " It is among those who are still at risk of this event, and so is not a ratio of the "
            "shares who ever have it."
        )
    body = [
        paragraph(meaning, " An association need not be a cause."),
        _table(view, [row for part in rows.values() for row in part]),
        _notes(view, variables, len(every)),
        *_shapes(view, variables, rows),
        folded_away(
            "The model and its coefficients",
            aside(f"{model_line(record)}.", f"{global_line(record)}."),
            frame_html(_summary(view, hazard)),
        ),
    ]
    findings = _findings(view, variables, rows, outcome or "the event", not is_part)
    return Section(title, findings, body)


def _notes(view: DisclosureControl, variables: list[Variable], n_variables: int) -> Markup:
    """What stands under the table, which shows ``variables`` of the model's ``n_variables``."""
    record, notes = view.record, []
    discrete = [v.source for v in variables if view.is_discrete(v.source)]
    if len(discrete) < len(variables):
        notes.append("For a measurement, the upper quartile is compared with the lower.")
    if not record.link.identity:
        notes.append(
            "The other variables are held at their medians and reference categories, which "
            "matters under this model."
        )
    notes.append(
        "Each p-value tests the whole variable, with any curve or change over time, and does not "
        "allow for the number of variables."
    )
    if record.terms.periods is not None:
        notes.append("An effect that may change over time is averaged over the events.")
    if n_variables > len(variables):
        notes.append(f"These are the {len(variables)} most important of {n_variables:,} variables.")
    if n_rare := sum(view.rare(source).sum() for source in discrete):
        notes.append(f"Left out: {plural(int(n_rare), 'rare category')}.")
    return aside(*notes, *cautions_on(record))


def _test_exponents(variables: list[Variable], hazard: HazardModel, seed: Any) -> None:
    """Without an effect an estimated exponent has no meaning, so that takes a test of its own."""
    for variable in variables:
        if variable.has_free_exponent:
            try:
                test = effect_test(columns=variable.source, random_state=seed, **hazard.arguments)
            except (InputError, InputTypeError):  # it does not cover this fit, so there is no test
                continue
            variable.pvalue = test.pvalue


def _table(view: DisclosureControl, rows: list[Row]) -> Markup:
    scale, *tracks = _tracks(rows, view.ratio is not None)
    counted = any(row.subjects for row in rows)
    name = with_note(capitalised(view.ratio or NO_RATIO), f"({100 * view.confidence_level:g}% CI)")
    tested = tag("span", "p-value", class_="whole")
    heads = ["Variable", *(["Subjects", "Events"] if counted else []), name, scale, tested]
    lines = []
    for row, track in zip(rows, tracks, strict=True):
        label, counts = (
            with_note(row.label, row.note),
            [row.subjects, row.events] if counted else [],
        )
        kind = "heading" if row.heading else "indented" if row.indented else None
        lines.append(Line([label, *counts, row.text, track, pvalue_text(row.pvalue)], kind))
    return table(heads, lines)


def _summary(view: DisclosureControl, hazard: HazardModel) -> pd.DataFrame:
    """The model's own table, without the rows that rest on a few subjects or name them."""
    record, terms, sets = view.record, view.record.terms, view.sample.risk_sets
    estimator = fitted_model(hazard.arguments["model"], ANY_LIKELIHOOD, "report")
    summary = estimator.summary(view.confidence_level)
    dropped = {name for name, note in record.reported.notes.items() if note == REFERENCE}
    dropped |= {view.encoding.names[k] for k in view.withheld}
    for j, name in enumerate(terms.names):
        inputs, is_gap = terms.inputs_of(j), isinstance(terms.blocks[terms.owner[j]], Gap)
        if is_gap and not view.shows_missing(view.encoding.source[inputs[0]]):
            dropped.add(name)
        if view.withheld.intersection(inputs):
            dropped.add(name)
    for k, stratum in enumerate(view.encoding.stratum_names):
        named = {name for name in summary.index if stratum in name}
        if named and view.counts.is_rare(sets.stratum == k):
            dropped |= named
    return summary[~summary.index.isin(dropped)].rename(index=view.words.named)


def _shapes(
    view: DisclosureControl, variables: list[Variable], rows: dict[int, list[Row]]
) -> list[Any]:
    """The figures of the effects that the data show to be more than one number."""
    by_source = {variable.source: variable for variable in variables}

    def is_shown(key: PanelKey) -> bool:
        if (variable := by_source.get(key.sources[0])) is None:
            return False
        if key.kind == "interaction":
            return key.sources[1] in variable.interacting
        return variable.non_linear if key.kind == "shape" else variable.time_varying

    panels, count = term_panels(view, is_shown, _MOST_PANELS)
    if not panels:
        if all(block.lines or block.fixed for block in view.record.terms.blocks):
            return []
        return [aside("No effect is clearly non-linear, changes over time or depends on another.")]
    if not can_draw():
        return []
    heading = tag("h3", "Effects that one number does not describe")
    words = (
        "Each figure changes one variable, and holds the others at their medians and reference "
        f"categories. Bands and bars are {100 * view.confidence_level:g}% intervals. An effect is "
        "shown if its test is significant after allowing for the number of such tests."
    )
    marks = [_mark(view, panel, rows) for panel in panels]
    images = panel_images(panels, [mark for mark, _ in marks], view.ratio)
    captioned = [
        tag("figure", image, tag("figcaption", caption, class_="quiet"))
        for image, (_, caption) in zip(images, marks, strict=True)
    ]
    cut = f"These are the most important of {count:,} figures." if count > _MOST_PANELS else ""
    return [heading, paragraph(words), figures(captioned), aside(cut)]


def _mark(
    view: DisclosureControl, panel: TermPanel, rows: dict[int, list[Row]]
) -> tuple[tuple[float | None, list[Row]], str]:
    """Where the table's numbers lie in a panel, and a caption that says so."""
    assert panel.key is not None
    source = panel.key.sources[0]
    shown = [row for row in rows[source] if np.isfinite(row.estimate)][: len(panel.curves)]
    if panel.key.kind == "interaction" or not shown:
        return (None, []), ""
    texts = "; ".join(row.text for row in shown)
    if panel.key.kind == "time":
        return (None, shown), f"Dotted: the average in the table, {texts}."
    high = float(view.quartiles(view.encoded(source)[0])[1])
    return (high, shown), f"The point at {view.number(high)} is the number in the table, {texts}."


def _findings(
    view: DisclosureControl,
    variables: list[Variable],
    rows: dict[int, list[Row]],
    outcome: str,
    is_whole: bool,
) -> list[str]:
    if not view.record.converged:
        return [f"The fit for {outcome} did not converge, so do not rely on its numbers."]
    found, threshold, test = [], 1 - view.confidence_level, global_test(view.record)[1]
    if is_whole and test is not None and not np.isnan(test.pvalue):
        verdict = "are" if test.pvalue <= threshold else "are not clearly"
        found.append(
            f"Taken together, the variables {verdict} related to {outcome} ({p_is(test.pvalue)})."
        )
    pvalues = {v.source: rows[v.source][0].pvalue for v in variables}
    tested = [v for v in variables if not np.isnan(pvalues[v.source])]
    tested.sort(key=lambda v: pvalues[v.source])
    clear = [v for v in tested if pvalues[v.source] <= threshold]
    most = _MOST_FINDINGS if is_whole else _MOST_FINDINGS // 2
    found += [_finding(view, v, rows[v.source], outcome) for v in clear[:most]]
    if more := [view.name(v.source) for v in clear[most:]]:
        found.append(f"Also related to {outcome}: {in_words(more)}.")
    if unclear := [view.name(v.source) for v in tested[len(clear) :]]:
        found.append(f"No clear relation to {outcome} was found for {in_words(unclear)}.")
    return found


def _finding(view: DisclosureControl, variable: Variable, rows: list[Row], outcome: str) -> str:
    first, name = rows[0], view.name(variable.source)
    if first.heading:
        others = [f"{row.text} for {row.label}" for row in rows[2:]]
        sizes = f"{in_words(others, 3)}, against {rows[1].label}"
    else:
        sizes = f"{first.text} for {first.label.removeprefix(f'{name}, ')}"
    note = f" ({first.note})".replace(" (average shown)", ", average shown") if first.note else ""
    null = float(view.ratio is not None)
    if not any(row.low > null or row.high < null for row in rows) and not first.remark:
        note += ", a comparison that does not itself show the relation"
    return (
        f"{name} is related to {outcome} ({p_is(first.pvalue)}): "
        f"{view.ratio or NO_RATIO} {sizes}{note}."
    )


def _tracks(rows: list[Row], ratio: bool) -> list[Markup]:
    """A scale, and then each row's interval along it."""
    ends = row_limits(rows, ratio)

    def place(values: Array | list[float]) -> Array:
        with np.errstate(divide="ignore"):
            x = np.log(values) if ratio else values
        return 100 * np.clip((x - ends[0]) / np.ptp(ends), 0, 1)

    def mark(kind: str, left: float, more: str = "", text: str = "") -> Markup:
        return tag("i", text, class_=kind, style=f"left: {left:.1f}%{more}")

    ticks, (null,) = ratio_ticks(*np.exp(ends)) if ratio else np.zeros(1), place([float(ratio)])
    tracks = [[mark("tick", at, text=f"{t:g}") for t, at in zip(ticks, place(ticks), strict=True)]]
    for row in rows:
        middle, low, high = place([row.estimate, row.low, row.high])
        marks = [mark("null", null)]
        if row.reference:
            marks.append(mark("ring", null))
        if low < high:
            marks.append(mark("span", low, f"; width: {high - low:.1f}%"))
        if 0 < middle < 100:
            marks.append(mark("dot", middle))
        tracks.append(marks)
    return [tag("span", *marks, class_="track") for marks in tracks]
