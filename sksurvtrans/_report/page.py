"""Putting the page together."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.wrappers import final_step
from .._base.checks import check_number, check_probability, warn
from .._base.typing import Seed
from .._numerics.progress import progress_bar
from .._numerics.resampling import seed_sequence
from .._record.caption import data_line, model_line
from .._results.markup import Markup, as_plain_html, tag
from .._results.wording import Wording
from ..exceptions import InputError, InputTypeError, UndefinedScoreWarning
from .checks import assumptions
from .counts import FEWEST
from .course import Course, round_times, size_sentences
from .data import FirstTable
from .disclosure import DisclosureControl
from .effects import effects
from .figures import can_draw
from .parts import ROOT, STYLE, Section, aside, paragraph
from .study import Groups, Study
from .validation import validation, validation_of_states

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True, repr=False)
class Page:
    """What `report` returns."""

    title: str
    findings: list[str]
    _body: Markup

    @property
    def html(self) -> str:
        """The whole document."""
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
            tag("title", self.title),
        )
        return f"<!DOCTYPE html>\n{tag('html', head, tag('body', self._body), lang='en')}\n"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page to ``path``, and return that."""
        path = Path(path)
        path.write_text(self.html, encoding="utf-8")
        return path

    def __repr__(self) -> str:
        lines = [*self.findings, "For the whole page: .save('report.html')"]
        return "\n  ".join([self.title, *lines])

    def _repr_html_(self) -> str:
        return as_plain_html(self._body)


def report(
    model: Any,
    X: Any,
    y: Any,
    *,
    group: Any = None,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    held_out: tuple[Any, Any] | None = None,
    horizon: float | None = None,
    title: str | None = None,
    confidence_level: float = 0.95,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    random_state: Seed = 0,
    progress: bool | None = None,
) -> Page:
    """Write one HTML page about a fit, for readers who will not run the code.

    It opens with what was found. Then come a table of the subjects, the follow-up with survival or
    incidence curves, each variable's effect, the checks of the assumptions, and the calibration.

    The page needs no network and runs no script. It shows no single row: no extreme value, exact
    quantile, mark or step, no category with fewer than 5 subjects and no count from 1 to 4. Without
    matplotlib it has every table, and says that the figures are missing.

    Parameters
    ----------
    model
        Any fitted estimator of this package, or a pipeline or search that ends in one.
    X, y, sample_weight, cluster
        The data of its fit, on which calibration is marked as apparent. On other data it is
        marked as held-out, and the assumptions are not checked.
    group : str, int or array-like of shape (n_rows,), optional
        A column of ``X``, or a label for each row, such as the arm of a trial. The subjects, the
        follow-up and the curves are then given by group, with standardized differences.
    labels : dict, optional
        The reader's words for columns, categories, causes and states, as in
        ``{"horTh": "Hormone therapy", "horTh=yes": "Tamoxifen"}``.
    time_unit : str, optional
        Such as ``"days"``. It names the unit of ``y``, and converts nothing.
    held_out : pair of X and y, optional
        More rows, which played no part in the fit, for a second calibration.
    horizon : float, optional
        The time at which predictions are judged. By default, a round time before the last
        quarter of the events.
    title : str, optional
    confidence_level : float, default=0.95
    random_state : int or NumPy generator, default=0
        For the checks that simulate.
    progress : bool, optional
        Whether to show a bar. By default there is one for long work in a terminal or a notebook.

    Returns
    -------
    Page
        It shows in a notebook. ``.save(path)`` writes it, and ``.html`` is its text.

    Examples
    --------
    >>> from sksurv.datasets import load_whas500
    >>> X, y = load_whas500()
    >>> X = X[["age", "bmi"]]
    >>> report(CoxPH().fit(X, y), X, y).findings[0]
    'Taken together, the variables are related to the event (p < 0.001).'
    """
    confidence_level = check_probability("confidence_level", confidence_level)
    horizon = None if horizon is None else check_number("horizon", horizon, 0)
    seed = seed_sequence(random_state)
    if not isinstance(title, str | None):
        raise InputTypeError(f"title must be text; got {title!r}.")
    study = Study.read(model, X, y, sample_weight, cluster)
    studies = [study]
    if study.sample.intervals is not None and (horizon is not None or held_out is not None):
        raise InputError("Calibration needs exact times, so leave out horizon and held_out.")
    if held_out is not None:
        if not isinstance(held_out, tuple | list) or len(held_out) != 2:
            raise InputTypeError("held_out must be a pair, as in held_out=(X_test, y_test).")
        studies.append(Study.read(model, *held_out, sample_weight=None, cluster=None))
    groups = study.groups(group)
    words = Wording.read(labels, time_unit, study.names_to_label(groups))
    views = [
        DisclosureControl(
            hazard.fit,
            confidence_level,
            replace(words, named=hazard.named),
            is_training=hazard.standing == "fit",
        )
        for hazard in study.hazards
    ]
    time = min(map(_horizon, studies)) if horizon is None else horizon
    options: dict[str, Any] = {"confidence_level": confidence_level, "robust": views[0].robust}

    steps: list[Callable[[], Section]] = [
        partial(_subjects, study, views, groups),
        partial(Course(study, groups, words, **options).section, time),
        *(partial(effects, *pair, seed) for pair in zip(views, study.hazards, strict=True)),
        partial(assumptions, study, views, seed, progress),
    ]
    for judged in studies:
        for step in _validations(judged, time, words, options):
            steps.append(step if horizon is not None else partial(_if_possible, step))
    sections = []
    with progress_bar(progress, len(steps), "Report") as advance:
        for step in steps:
            sections.append(step())
            advance(1)
    return _page(title, study, words, sections)


def _subjects(study: Study, views: list[DisclosureControl], groups: Groups) -> Section:
    """A multi-state model's variables are described in the state that most subjects reach."""
    k = int(np.argmax([view.sample.who.count for view in views]))
    view, hazard = views[k], study.hazards[k]
    sentences = size_sentences(study, view.words)
    if groups.name not in (None, "group"):
        sentences.append(f"They are grouped by {view.words.name(groups.name)}.")
    if study.kind == "states":
        sentences.append(f"The table is of those in the state {view.words.name(hazard.label[0])}.")
    if view.sample.who.count < len(view.sample.rows):
        sentences.append("It takes each subject's first row.")
    table = FirstTable(view, groups, groups.codes[hazard.rows]).html()
    return Section("The data", [], [paragraph(" ".join(sentences)), *table])


def _validations(
    study: Study, horizon: float, words: Wording, options: dict[str, Any]
) -> list[Callable[[], Section]]:
    if study.sample.intervals is not None:
        return [partial(_uncalibrated, "Not measured: that needs exact times, not intervals.")]
    if study.kind == "states":
        return [partial(validation_of_states, study, horizon, words, **options)]
    return [
        partial(validation, study, _cause_of(hazard), horizon, words, **options)
        for hazard in study.hazards
        if hazard.label is None or not study.counts.is_rare(hazard.fit.sample.risk_sets.event)
    ]


def _cause_of(hazard: Any) -> Any:
    return hazard.fit.record.cause if hazard.label is None else hazard.label


def _if_possible(step: Callable[[], Section]) -> Section:
    try:
        return step()
    except InputError as error:
        # The message may quote a row's time, so it stays off the page.
        warn(f"The report has no calibration. {error}", UndefinedScoreWarning)
        return _uncalibrated("Not measured on these data.")


def _uncalibrated(why: str) -> Section:
    return Section("Calibration", [], [paragraph(why)])


def _horizon(study: Study) -> float:
    sets = study.sample.risk_sets
    late = np.quantile(sets.time[study.outcome >= 0], 0.75)
    start = 0.0 if sets.entry is None else max(float(np.quantile(sets.entry, 0.25)), 0.0)
    return float(round_times(late, 10, start if start < late else 0.0)[-1]) if late > 0 else 0.0


def _page(title: str | None, study: Study, words: Wording, sections: list[Section]) -> Page:
    from .. import __version__

    title = title or f"Report on a fitted {type(final_step(study.model)[0]).__name__}"
    # The effects are the answer, so they come before the curves, which adjust for nothing.
    _, course, *rest = sections
    count = len(study.hazards)
    findings = [text for part in (*rest[:count], course, *rest[count:]) for text in part.findings]
    brief = tag("h2", "What was found"), tag("ul", *(tag("li", text) for text in findings))
    record = study.hazards[0].fit.record
    method = []
    if study.hazards[0].label is None:  # else each model is described with its effects
        method.append(f"{model_line(record)}.")
        if record.census is None or record.census.events >= FEWEST:
            method.append(f"Fitted on {study.hazards[0].named(data_line(record))}.")
    method.append(f"Made by sksurvtrans {__version__}.")
    if words.time_unit is None:
        method.append("Times are in the units of the data.")
    if not can_draw():
        method.append(
            "The figures are missing, as they need matplotlib: install sksurvtrans[plot]."
        )
    article = tag(
        "article",
        tag("h1", title),
        tag("section", *brief, class_="brief") if findings else "",
        *(tag("section", tag("h2", section.title), *section.body) for section in sections),
        aside(*method),
        class_=ROOT,
    )
    return Page(title, findings, Markup.of(tag("style", Markup(STYLE)), article))
