"""The page's checks of the assumptions, with each fault and its remedy in a sentence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._analysis.causes import has_submodels, submodel_kind
from .._analysis.wrappers import final_step
from .._results.layout import p_is
from .._results.markup import Markup, tag
from ..diagnostics import check_model
from ..exceptions import InputError
from ..terms import Interaction, Power, Spline, Varying
from ..terms._build import read_terms
from .disclosure import DisclosureControl
from .parts import Section, capitalised, folded_away, frame_html, paragraph, plural
from .study import HazardModel, Study

_TITLE = "Do the assumptions hold?"
_UNCHECKED = "The assumptions were not checked."
# By the name of a Fault. A fault of the whole model has no variable to name.
_FAULTS = {
    "TIME_VARYING": "the effect of {} changes over time",
    "FORM": "the effect of {} does not have the shape that the model gives it",
    "INTERACTION": "the effects of {} depend on each other",
    "FADING": "the overall effect weakens over time, which a single variable can cause",
    "GROWING": "the overall effect grows over time, which a single variable can cause",
    "LINK": "the risk does not follow the sum of the effects as the model assumes",
    "BASELINE": "the risk over time does not have the shape that the model gives it",
    "TIES": "so many times are tied that the estimates and the checks are distorted",
    "MAXIMUM": "the fit has no maximum",
}
_TERMS = {
    Spline: "Let the effect of {} be a smooth curve.",
    Power: "Let the data choose a power transformation of {}.",
    Varying: "Let the effect of {} change over time.",
    Interaction: "Add the interaction of {}.",
}
# By the option that a remedy changes.
_OPTIONS = {
    "strata": "Stratify the model, so that each category has its own baseline risk.",
    "n_knots": "Let the risk be a smooth curve in the sum of the effects.",
    "r": "Let all the hazard ratios fade with time, at a fixed or an estimated rate.",
    "distribution": "Use another distribution for the times.",
    "df": "Give the baseline hazard more freedom.",
    "scale": "Use a model on another scale, such as proportional odds.",
    "alpha": "Shrink the estimates with a ridge penalty.",
    "max_iter": "Allow the fit more iterations.",
    "ties": "Handle the tied times by Efron's method.",
}


def assumptions(
    study: Study, views: list[DisclosureControl], seed: Any, progress: bool | None
) -> Section:
    if study.standing != "fit":
        return Section(_TITLE, [], [paragraph("Not checked: that needs the data of the fit.")])
    if any(len(view.encoding.names) > len(view.sample.rows) for view in views):
        return Section(_TITLE, [_UNCHECKED], [paragraph("There are more columns than rows.")])

    def redact(text: str) -> str:
        for view in views:
            text = view.redact(text)
        return text

    try:
        checks = check_model(
            study.model, study.X, study.y, random_state=seed, progress=progress, **study.given
        )
    except InputError as error:
        return Section(_TITLE, [_UNCHECKED], [paragraph(redact(str(error)))])
    parts = {
        hazard.label: (hazard, view) for hazard, view in zip(study.hazards, views, strict=True)
    }
    labels = [None] * len(checks)
    if has_submodels(study.model):
        labels = checks[submodel_kind(study.model)].tolist()
    faults, boxes = [], []
    for k in np.flatnonzero(checks["failed"]):
        check, (hazard, view) = checks.iloc[k], parts[labels[k]]
        fault = _fault(check, checks.attrs["faults"][k], checks.attrs["columns"][k], view)
        if outcome := hazard.title(view.words):
            fault = f"for {outcome}, {fault}"
        faults.append(fault)
        boxes.append(_box(fault, check, _remedy(check["remedy"], hazard, view), redact))
    count = plural(len(checks), "check")
    finding = summary = f"No fault was found in {count} of the model's assumptions."
    advice = "That does not prove them: with few events, a real fault can be missed."
    if faults:
        summary = f"{len(faults)} of {count} of the model's assumptions failed."
        finding = f"{summary} The clearest fault is that {faults[0]}."
        advice = (
            "One fault often sets off other checks too, so try the first remedy and check again. "
            "The p-values allow for the number of checks."
        )
    shown = checks.drop(columns=["advice", "remedy"])
    shown["term"] = [redact(views[0].words.named(term)) for term in shown["term"]]
    every = folded_away("Every check", frame_html(shown))
    return Section(_TITLE, [finding], [paragraph(summary, " ", advice), *boxes, every])


def _fault(check: Any, fault: str, columns: tuple[str, ...], view: DisclosureControl) -> str:
    subject = " and ".join(map(view.words.name, columns)) or view.words.term(check["term"])
    return _FAULTS.get(fault, f"the check of the {check['check']} failed").format(subject)


def _box(fault: str, check: Any, remedy: str, redact: Any) -> Markup:
    evidence = "" if np.isnan(check["statistic"]) else f"({p_is(check['adjusted_pvalue'])})"
    first = paragraph(tag("b", capitalised(fault)), " ", tag("span", evidence, class_="whole"))
    advice = redact(check["advice"])
    if check["remedy"] is None:
        detail = folded_away("Why", paragraph(advice.removeprefix("# ")))
    else:
        detail = folded_away("The code", paragraph(tag("code", advice)))
    return tag("div", first, paragraph(remedy), detail, class_="fault")


def _remedy(remedy: Any, hazard: HazardModel, view: DisclosureControl) -> str:
    """In a sentence, how a remedy's estimator differs from the fitted one."""
    if remedy is None:
        return "No single change to this model mends that."
    estimator = final_step(remedy)[0]
    if hazard.label is not None and isinstance(estimator.estimator, Mapping):
        estimator = final_step(estimator.estimator[hazard.label])[0]
    before, after = view.fit.estimator().get_params(), estimator.get_params()
    present, names = read_terms(before.get("terms")), view.encoding.input_names
    sentences = []
    for term in read_terms(after.get("terms")):
        if term not in present and type(term) in _TERMS:
            columns = [view.words.name(c if isinstance(c, str) else names[c]) for c in term.columns]
            sentences.append(_TERMS[type(term)].format(" and ".join(columns)))
    sentences += [
        sentence
        for option, sentence in _OPTIONS.items()
        if option in after and repr(after[option]) != repr(before.get(option))
    ]
    if type(estimator) is not view.fit.kind:
        sentences = [*sentences[:1], "That takes another kind of model."]
    return f"Remedy: {' '.join(sentences) or 'Change the model as in the code.'}"
