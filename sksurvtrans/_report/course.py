"""The follow-up and what happened in it, estimated without the model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._analysis.comparisons import rounded
from .._base.recording import recorded_warnings
from .._base.typing import Array
from .._data.targets.intervals import require_grouped_entry
from .._results.layout import p_is
from .._results.markup import Markup
from .._results.wording import Wording
from .._risk_sets.product_limit import ProductLimit
from .._risk_sets.sets import RiskSets
from ..exceptions import AssumptionWarning, InputError
from ..nonparametric import (
    cumulative_incidence,
    gray_test,
    kaplan_meier,
    log_rank_test,
    nelson_aalen,
    state_probabilities,
)
from .counts import FEWEST, SMALL, masked_with_totals
from .disclosure import POINTS
from .figures import CurveFigure, can_draw, curve_image
from .parts import Line, Section, aside, figures, percents, plural, side_by_side
from .study import Groups, Study

_TITLE = "Follow-up and outcomes"
_MOST_FINDINGS = 3
_VALUES = ["estimate", "low", "high"]


class Outcome(NamedTuple):
    """One curve of each group. ``at`` reads them, and ``test`` compares the groups."""

    name: str
    at: Callable[[Array], pd.DataFrame]
    test: Callable[[], Any] | None = None
    is_share: bool = True

    def text(self, values: Array) -> str:
        return percents(*values) if self.is_share else "{:.2f} ({:.2f} to {:.2f})".format(*values)


def round_times(end: float, most: int = 5, start: float = 0.0) -> Array:
    """Multiples of a round step, after ``start`` and up to ``end``."""
    steps = 10.0 ** np.floor(np.log10((end - start) / most)) * np.array([1, 2, 5, 10])
    step = steps[(end - start) / steps < most + 1][0]
    multiples = range(int(start / step + 1e-9) + 1, int(end / step + 1e-9) + 1)
    return np.array([float(f"{step * k:.6g}") for k in multiples])


class Course:
    """``robust`` says whether a weight is a sampling weight."""

    def __init__(
        self, study: Study, groups: Groups, words: Wording, confidence_level: float, robust: bool
    ) -> None:
        self.study, self.groups, self.words = study, groups, words
        self.confidence_level, self.robust = confidence_level, robust
        self.sample, self.counts, self.sets = study.sample, study.counts, study.sample.risk_sets
        codes = groups.codes[self.sample.rows]
        self.members = [codes == k for k in range(len(groups.labels))]
        self.names = None if groups.name is None else groups.names(words)
        self.clustered = self.sample.cluster is not None and not self.sample.cluster_is_subject
        self.ends = self.counts.range_of(self.sets.time)
        self.start, self.stops = self._followed_stretch()

    def section(self, horizon: float) -> Section:
        body, ends, start = self._follow_up(), self.ends, self.start
        # The curves are read only where enough are at risk, and the page says where that is.
        with recorded_warnings(AssumptionWarning):
            outcomes, method = self._outcomes()
            if ends is None or not outcomes or not ends[1] > start:
                return Section(_TITLE, [], [*body, aside("There are too few events for curves.")])
            ticks = round_times(ends[1], start=start)
            times = np.union1d(ticks, [horizon]) if start < horizon <= ends[1] else ticks
            grid = np.linspace(start, ends[1], POINTS)
            tabled = [self._read(outcome, times) for outcome in outcomes]
            drawn = [self._read(outcome, grid) for outcome in outcomes]
            tests = [self._test(outcome) for outcome in outcomes]
        if can_draw():
            ticks = np.append(0.0, ticks) if start == 0 else ticks
            body.append(figures(self._figures(outcomes, grid, drawn, ticks), wide=True))
        body += [*self._table(outcomes, times, tabled), self._notes(method, outcomes, tests)]
        findings = [
            self._finding(outcome, values[:, times == horizon], horizon, test)
            for outcome, values, test in zip(outcomes, tabled, tests, strict=True)
        ]
        return Section(_TITLE, list(filter(None, findings))[:_MOST_FINDINGS], body)

    def _notes(self, method: str, outcomes: list[Outcome], tests: list[str]) -> Markup:
        notes = [
            f"These are {method} estimates, which use no model, with "
            f"{100 * self.confidence_level:g}% confidence intervals."
        ]
        if self.names:
            notes.append("The comparison of the groups is not adjusted for any variable.")
        notes += [f"{o.name}: {test}." for o, test in zip(outcomes, tests, strict=True) if test]
        notes.append(f"No curve is drawn where fewer than {FEWEST} are at risk.")
        if self.study.kind == "states":
            notes.append(
                "While nobody is followed in a state, its share is held as if nobody could leave."
            )
        elif self.start:
            notes.append(
                f"Few had entered before {self.words.time(self.start)}, so the curves are for "
                "subjects who had no event by then."
            )
        if self.clustered and self.study.kind != "survival":
            notes.append("The intervals do not allow for the clusters.")
        return aside(*notes)

    def _follow_up(self) -> list[Any]:
        """A table of the follow-up and the events."""
        study, sets, unit = self.study, self.sets, self.words.time_unit
        columns = [np.ones(len(sets), dtype=bool), *(self.members if self.names else [])]
        # An entry before 0 only puts a row at risk at time 0, and adds no follow-up.
        lengths = sets.time - (0.0 if sets.entry is None else np.maximum(sets.entry, 0.0))
        totals = [float(f"{lengths[rows].sum():.3g}") for rows in columns]
        medians = [self._median_follow_up(lengths, rows) for rows in columns]
        lines = [
            Line([f"Median follow-up ({unit})" if unit else "Median follow-up", *medians]),
            Line([f"Person-{unit or 'time'}", *(f"{total:,.10g}" for total in totals)]),
        ]
        # The subjects who were censored complete each column, and are masked with the events.
        masks = [study.outcome == k for k in range(len(study.outcomes))]
        masks.append((study.outcome < 0) & self.counts.last_rows)
        counts = np.array([[self.counts.events(rows & part) for part in columns] for rows in masks])
        names = [*map(self._outcome_name, study.outcomes), "Censored"]
        for name, cells in zip(names, masked_with_totals(counts), strict=True):
            lines.append(Line([name, *cells]))
        note = (
            "The median follow-up is by the reverse Kaplan-Meier method: it is how long subjects "
            "would have been followed without an event."
        )
        return [*side_by_side(["", "All", *(self.names or [])], lines), aside(note)]

    def _outcome_name(self, outcome: Any) -> str:
        if isinstance(outcome, tuple):
            return f"Moves from {' to '.join(map(self.words.name, outcome))}"
        return "Events" if outcome is None else f"Events: {self.words.cause(outcome)}"

    def _median_follow_up(self, lengths: Array, rows: Array) -> str:
        """Censoring is taken as the event (Schemper and Smith, 1996)."""
        last, subjects = self.counts.last_rows & rows, self.sample.subjects
        total, censored = np.bincount(subjects, lengths)[subjects], self.study.outcome < 0
        ends = self.counts.range_of(total, last)
        if ends is None or self.counts.is_rare(last & censored):
            return "Too few censored"
        curve = ProductLimit.of(
            RiskSets(total[last], censored[last], weight=self.sets.weight[last])
        )
        median = curve.time[curve.survival <= 0.5 + 1e-12].min(initial=np.inf)
        if median > ends[1]:
            return f"Over {ends[1]:,.10g}"
        return f"{rounded(median, median / 10):,.10g}"

    def _followed_stretch(self) -> tuple[float, Array]:
        """When the curves begin, and by when each group's has stopped.

        With delayed entry, an event among a few would pull all the rest of a curve down. So they
        begin with the longest stretch of round times at which enough of each group are at risk.
        """
        entry, time, never = self.sets.entry, self.sets.time, np.full(len(self.members), np.inf)
        if entry is None or self.ends is None or not self.ends[1] > 0:
            return 0.0, never
        times = np.append(0.0, round_times(self.ends[1], POINTS))
        counts = [
            [np.sum(rows & (entry <= t) & (time > t)) for t in times] for rows in self.members
        ]
        followed = np.array(counts) >= FEWEST
        changes = np.diff(np.all(followed, axis=0) * 1, prepend=0, append=0)
        first, last = np.flatnonzero(changes).reshape(-1, 2).T
        if not len(first):
            return np.inf, never
        start = float(times[first[np.argmax(last - first)]])
        return start, np.where(~followed & (times > start), times, np.inf).min(axis=1)

    def _outcomes(self) -> tuple[list[Outcome], str]:
        """The curves that rest on enough events, and the name of their estimator."""
        study, words, data = self.study, self.words, (self.study.y, self.groups.given)
        shared = {"sample_weight": study.given["sample_weight"], "robust": self.robust}
        options: dict[str, Any] = {**shared, "confidence_level": self.confidence_level}
        later = self.sets.time > self.start if self.start else np.ones(len(self.sets), dtype=bool)
        if self.start and study.kind != "states":
            options["sample_weight"] = weight = np.zeros(self.sample.n_given)
            weight[self.sample.rows] = self.sets.weight * later
        common = [
            outcome
            for k, outcome in enumerate(study.outcomes)
            if not self.counts.is_rare((study.outcome == k) & later)
        ]
        if not common:
            return [], ""
        if study.kind == "states":
            states, named = state_probabilities(*data, **options), {s for p in common for s in p}
            return [
                Outcome(f"In the state {words.name(state)}", partial(states.at, state=state))
                for state in states.states
                if state in named
            ], "Aalen-Johansen"
        if study.kind == "causes":
            incidence = cumulative_incidence(*data, **options)
            return [
                Outcome(
                    f"Cumulative incidence of {words.cause(cause)}",
                    partial(incidence.at, cause=cause),
                    partial(gray_test, *data, cause=cause, **shared),
                )
                for cause in common
            ], "Aalen-Johansen"
        options["cluster"] = study.given["cluster"]
        if (self.sets.event & ~self.counts.last_rows).any():
            mean = nelson_aalen(*data, **options).at
            return [Outcome("Mean number of events", mean, is_share=False)], "Nelson-Aalen"
        if (intervals := self.sample.intervals) is not None:
            try:
                require_grouped_entry(intervals.lower, intervals.upper, intervals.entry)
            except InputError:  # only a parametric model gives a curve of such data
                return [], ""
        outcome = Outcome("Event-free", kaplan_meier(*data, **options).at)
        if self.sample.intervals is not None:
            return [outcome], "Turnbull's"
        return [outcome._replace(test=partial(log_rank_test, *data, **shared))], "Kaplan-Meier"

    def _test(self, outcome: Outcome) -> str:
        """The test of the groups in words, if there is one that allows for these data."""
        if self.names is None or outcome.test is None or self.clustered:
            return ""
        try:
            pvalue = outcome.test().pvalue
        except InputError:
            return ""
        name = "Gray's test" if self.study.kind == "causes" else "log-rank test"
        return f"{name} {p_is(pvalue)}"

    def _at_risk(self, times: Array) -> Array:
        """By group and time, without the weights."""
        found = []
        for rows in self.members:
            count = rows.sum() - np.searchsorted(np.sort(self.sets.time[rows]), times)
            if self.sets.entry is not None:
                late = np.sort(self.sets.entry[rows & (self.sets.entry > self.start)])
                count -= len(late) - np.searchsorted(late, times)
            found.append(count)
        return np.array(found)

    def _read(self, outcome: Outcome, times: Array) -> Array:
        """By group and time, the estimate and its limits; NaN once few have been at risk."""
        values = outcome.at(times)[_VALUES].to_numpy(dtype=float, copy=True)
        values = values.reshape(len(self.members), len(times), len(_VALUES))
        values[(self._at_risk(times) < FEWEST) | (times >= self.stops[:, None])] = np.nan
        return values

    def _risk_texts(self, times: Array) -> list[list[str]]:
        return [
            [SMALL if 0 < count < FEWEST else f"{count:,}" for count in row]
            for row in self._at_risk(times)
        ]

    def _figures(
        self, outcomes: list[Outcome], grid: Array, drawn: list[Array], ticks: Array
    ) -> list[Any]:
        """One figure for each outcome, with a curve for each group."""
        shared = self.words.time_axis, grid, ticks, self._risk_texts(ticks), self.names
        title = self.groups.name and self.words.name(self.groups.name)
        return [
            curve_image(CurveFigure(outcome.name, outcome.is_share, values, *shared, title))
            for outcome, values in zip(outcomes, drawn, strict=True)
        ]

    def _table(self, outcomes: list[Outcome], times: Array, tabled: list[Array]) -> list[Any]:
        lines = []
        for g, at_risk in enumerate(self._risk_texts(times)):
            if self.names:
                lines.append(Line([self.names[g]], "heading"))
            for k, time in enumerate(times):
                if not np.isnan(tabled[0][g, k, 0]):
                    cells = [o.text(v[g, k]) for o, v in zip(outcomes, tabled, strict=True)]
                    kind = "indented" if self.names else None
                    lines.append(Line([f"{time:,.10g}", at_risk[k], *cells], kind))
        heads = [self.words.time_axis, "At risk", *(outcome.name for outcome in outcomes)]
        return side_by_side(heads, lines, 4)

    def _finding(self, outcome: Outcome, values: Array, horizon: float, test: str) -> str:
        if not values.size or np.isnan(values[:, 0, 0]).any():
            return ""
        texts = [outcome.text(row) for row in values[:, 0]]
        if self.names:
            texts = [f"{name}, {text}" for name, text in zip(self.names, texts, strict=True)]
        unadjusted = f" (unadjusted; {test})" if test else ""
        when = self.words.time(horizon)
        if self.start and self.study.kind != "states":
            when += f", given no event by {self.words.time(self.start)}"
        return f"{outcome.name} at {when}: {'; '.join(texts)}{unadjusted}."


def size_sentences(study: Study, words: Wording) -> list[str]:
    """How many subjects there are, and what sets these data apart."""
    sample, sets = study.sample, study.sample.risk_sets
    record, events = study.hazards[0].fit.record, study.counts.events(study.outcome >= 0)
    size = plural(len(sets), "row")
    if not sample.who.doubtful:
        subjects = plural(sample.who.count, "subject")
        size = f"{subjects} ({size})" if sample.who.count < len(sets) else subjects
    noun = "move" if study.kind == "states" else "event"
    happened = f"fewer than {FEWEST} {noun}s" if events < FEWEST else plural(events, noun)
    sentences = [f"These data have {size} and {happened}."]
    if sample.intervals is not None:
        sentences.append("An event's time is known only to lie in an interval.")
    if sets.entry is not None and study.kind != "states":
        sentences.append("Each row counts only from its entry time.")
    if sample.cluster is not None and not sample.cluster_is_subject:
        sentences.append(f"They form {plural(int(sample.cluster.max()) + 1, 'cluster')}.")
    if (sets.weight != 1).any():
        sentences.append("They are weighted, and so are the shares and estimates below.")
    if strata := [words.name(record.encoding.input_names[j]) for j in record.encoding.strata]:
        sentences.append(f"Each stratum of {' and '.join(strata)} has its own baseline risk.")
    if study.standing != "fit":
        sentences.append("They are not the same as the data on which the model was fitted.")
    return sentences
