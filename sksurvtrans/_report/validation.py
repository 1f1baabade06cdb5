"""The page's validation of the predictions."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.effect_rows import Row
from .._analysis.wrappers import final_step
from .._data.table import take_rows
from .._data.targets.multistate import read_multistate_target
from .._results.markup import tag
from .._results.wording import Wording
from ..exceptions import InputError
from ..metrics import calibration_table, validate
from ..nonparametric import state_probabilities
from ..plotting import plot_calibration
from .counts import FEWEST
from .figures import can_draw, image
from .parts import Line, Section, aside, paragraph, percent, percents, plural, table, with_note
from .study import Study

_MEASURES = {
    "concordance": ("Concordance", "Pairs of subjects put in the right order; 0.5 is chance."),
    "auc": ("AUC", "The same, for those with and without the event by then."),
    "brier": ("Brier score", "The mean squared error of the risks; lower is better."),
    "ipa": ("Error removed", "The share of that error saved over one risk for all."),
    "observed_expected": ("Observed / expected", "Above 1, the risks are too low overall."),
    "calibration_slope": ("Calibration slope", "Below 1, the risks are too extreme."),
    "ici": ("Calibration error", "The mean gap between predicted and observed risk."),
}
_STANDINGS = {
    "fit": (
        "Apparent",
        "These are the subjects on which the model was fitted, so the numbers flatter it. Expect "
        "worse on new ones.",
    ),
    "overlap": (
        "Apparent",
        "Judging by their times, these subjects overlap those on which the model was fitted, "
        "so the numbers flatter it.",
    ),
    "other": (
        "Held-out",
        "These are not the data of the fit. The numbers are a fair test if none of these subjects "
        "played a part in fitting or choosing the model.",
    ),
}


def validation(study: Study, cause: Any, horizon: float, words: Wording, **options: Any) -> Section:
    """Of the risk of the event, or of the incidence of a ``cause``.

    The ``options`` are ``confidence_level`` and ``robust``.
    """
    (label, caution), level = _STANDINGS[study.standing], options["confidence_level"]
    data = study.model, study.X, study.y, horizon
    shared = study.given | {"cause": cause, "confidence_level": level}
    measures = validate(*data, robust=options["robust"], **shared)[["estimate", "low", "high"]]
    text = {name: Row("", *row).text for name, row in measures.iterrows()}
    lines = [Line([with_note(*names), text[key]]) for key, names in _MEASURES.items()]
    n_subjects, when = study.counts.fewest(), words.time(horizon)
    n_bins = 10 if n_subjects >= 2000 else int(np.clip(n_subjects // (4 * FEWEST), 1, 5))
    bins = calibration_table(*data, n_bins=n_bins, **shared)
    bins = bins[np.array(bins.attrs["subjects"]) >= FEWEST]
    about = "" if cause is None else f" for {words.cause(cause)}"
    judged = "risks" if cause is None else f"cumulative incidences of {words.cause(cause)}"
    body = [
        paragraph(caution, f" The predicted {judged} are judged at {when}."),
        table(["Measure", f"Estimate ({100 * level:g}% CI)"], lines),
        *_calibration(bins, when, options["robust"]),
    ]
    finding = (
        f"{label} concordance{about} by {when} is {text['concordance'] or 'not defined'}, where "
        "0.5 is chance and 1 is perfect."
    )
    return Section(f"{label} calibration and accuracy{about}", [finding], body)


def _calibration(bins: pd.DataFrame, when: str, robust: bool) -> list[Any]:
    lines = [
        Line([percent(row.predicted), percents(row.observed, row.low, row.high), f"{row.n:,.0f}"])
        for row in bins.itertuples()
    ]
    what = "had the event" if "cause" in bins.attrs else "were still without the event"
    words = f"The share who {what} at {when}, in groups of subjects with similar predictions:"
    figure = ""
    if can_draw():
        figure = image(partial(plot_calibration, bins), "Observed against predicted", (3.8, 3.7))
    both = tag("div", figure, table(["Predicted", "Observed", "Subjects"], lines), class_="beside")
    note = "These groups' intervals take rows as independent and weights as counts."
    return [tag("div", paragraph(words), both, class_="together"), aside(note if robust else "")]


def validation_of_states(study: Study, horizon: float, words: Wording, **options: Any) -> Section:
    """The mean predicted probability of each state, beside Aalen and Johansen's estimate."""
    (label, caution), sets = _STANDINGS[study.standing], study.sample.risk_sets
    target, first = read_multistate_target(study.y), study.counts.first_rows
    if sets.entry is not None and (sets.entry[first] > 0).any():
        raise InputError("The states are validated only if every subject is followed from time 0.")
    if study.counts.is_rare(sets.time >= horizon):
        raise InputError(f"Too few subjects are followed to horizon={horizon:g}.")
    weight, rows = sets.weight[first], study.sample.rows[first]
    estimator, X = final_step(study.model, study.X)
    curves = state_probabilities(study.y, sample_weight=study.given["sample_weight"], **options)
    lines, gaps = [], []
    for position, state in enumerate(target.states):
        visited = (target.state == position) | (target.to == position)
        if study.counts.is_rare(visited[study.sample.rows]):
            continue
        predicted = np.zeros(len(rows))
        for start in np.unique(target.state[rows]):
            there = target.state[rows] == start
            predicted[there] = estimator.predict_state_probability(
                take_rows(X, rows[there]), [horizon], state=state, start=target.states[start]
            )[:, 0]
        observed = curves.at([horizon], state=state)[["estimate", "low", "high"]].iloc[0]
        mean = float(np.average(predicted, weights=weight))
        lines.append(Line([words.name(state), percent(mean), percents(*observed)]))
        gaps.append(abs(mean - observed["estimate"]))
    when, level = words.time(horizon), options["confidence_level"]
    body = [
        paragraph(
            caution,
            f" The share of {plural(len(rows), 'subject')} in each state at {when} is predicted "
            "from their first rows. That checks the model on average, and not for each subject.",
        ),
        table(["State", "Predicted", f"Observed ({100 * level:g}% CI)"], lines),
    ]
    finding = (
        f"{label} calibration: at {when}, the predicted and observed shares in each state differ "
        f"by at most {100 * max(gaps):.1f} percentage points."
    )
    return Section(f"{label} calibration of the states", [finding], body)
