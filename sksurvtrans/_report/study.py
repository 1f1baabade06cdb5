"""What a report is given: the model taken apart, its outcomes and its groups."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from .._analysis.causes import has_submodels, is_multistate_model, submodels
from .._analysis.comparisons import names_to_label
from .._analysis.fitted import ANY_LIKELIHOOD, Fitted, fitted_model, read_as_fitted, restore
from .._analysis.wrappers import column_namer, final_step
from .._base.typing import Array
from .._data.sample import Sample, read_sample
from .._data.table import InputTable, columns_of, locate
from .._data.targets.competing import read_competing_target
from .._data.targets.intervals import read_any_target
from .._data.targets.multistate import read_multistate_target
from .._data.targets.single import Target
from .._estimators.base import record_of
from .._record.record import Census, Record
from .._results.wording import Wording, group_keys
from ..exceptions import InputError
from ..nonparametric._cohort import Cohort
from .counts import FEWEST, SmallCounts

_FEWEST_SUBJECTS = 4 * FEWEST
_MOST_GROUPS = 12

Standing = Literal["fit", "overlap", "other"]
"""Whether some data are those of the fit, overlap those, or are others."""


class HazardModel(NamedTuple):
    """A single-event model with its data: the whole model, or that of one cause or transition.

    ``label`` is None, the cause or the pair of states. ``rows`` are the positions of the fit's
    sorted rows in the caller's data. ``arguments`` are what a test of this model takes.
    """

    label: Any
    fit: Fitted
    standing: Standing
    rows: Array
    named: Callable[[str], str]
    arguments: dict[str, Any]

    def title(self, words: Wording) -> str:
        if isinstance(self.label, tuple):
            return f"the move from {' to '.join(map(words.name, self.label))}"
        return "" if self.label is None else words.cause(self.label)


class Groups(NamedTuple):
    """``given`` is as the curves take it, and ``codes`` has a position in ``labels`` for each of
    the caller's rows. Without groups, ``given`` and ``name`` are None and there is one label."""

    given: Any
    name: str | None
    labels: list[Any]
    codes: Array

    def names(self, words: Wording) -> list[str]:
        return [words.category(self.name, label) for label in self.labels]


@dataclass(frozen=True)
class Study:
    """A fitted model of any kind, and some data.

    ``sample`` has all the rows. By row of that, ``outcome`` is a position in ``outcomes``, or -1 if
    the row is censored. The outcomes are the causes, the transitions, or just None for the event.
    """

    model: Any
    X: Any
    y: Any
    given: dict[str, Any]  # sample_weight and cluster
    kind: Literal["survival", "causes", "states"]
    hazards: list[HazardModel]
    counts: SmallCounts
    outcomes: list[Any]
    outcome: Array

    @classmethod
    def read(cls, model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> "Study":
        hazards = _hazard_models(model, X, y, sample_weight, cluster)
        sample = hazards[0].fit.sample
        kind: Any = "survival"
        outcomes: list[Any] = [None]
        outcome = sample.risk_sets.event - 1
        if is_multistate_model(model):
            moves = read_multistate_target(y)
            sample = _without_columns(moves.any_move, sample_weight, cluster)
            kind, outcome = "states", np.full(len(moves), -1)
            for k, (start, end) in enumerate(moves.transitions):
                outcome[(moves.state == start) & (moves.to == end)] = k
            outcomes = [(moves.states[a], moves.states[b]) for a, b in moves.transitions]
            outcome = outcome[sample.rows]
        elif has_submodels(model) or hazards[0].fit.record.subdistribution:
            causes = read_competing_target(y)
            kind, outcomes, outcome = "causes", list(causes.causes), causes.cause[sample.rows]
        counts = SmallCounts(sample)
        if counts.fewest() < _FEWEST_SUBJECTS:
            raise InputError(
                f"report needs at least {_FEWEST_SUBJECTS} subjects, as a page about fewer would "
                "give single ones away. Use summary() and check_model."
            )
        given = {"sample_weight": sample_weight, "cluster": cluster}
        return cls(model, X, y, given, kind, hazards, counts, outcomes, outcome)

    @property
    def sample(self) -> Sample:
        return self.counts.sample

    @property
    def standing(self) -> Standing:
        found = {hazard.standing for hazard in self.hazards}
        return found.pop() if len(found) == 1 else "overlap"

    def groups(self, group: Any) -> Groups:
        """Read the option ``group``: a column of ``X``, or a label for each row."""
        sample, name = self.sample, None
        codes = np.zeros(sample.n_given, dtype=int)
        if group is None:
            return Groups(None, None, ["all"], codes)
        if isinstance(group, str | int | np.integer):
            names, columns = columns_of(self.X)
            (j,) = locate([group], names, "group")
            name, group = names[j], columns[j]
        if self.kind == "survival":
            target = read_any_target(self.y)
        else:
            target = read_multistate_target(self.y).any_move
        weight = self.given["sample_weight"]
        cohort = Cohort.read(target, self.y, group, weight, None, needs_events=False)
        codes[cohort.kept] = cohort.group
        if not 2 <= (count := len(cohort.labels)) <= _MOST_GROUPS:
            raise InputError(
                f"group must have from 2 to {_MOST_GROUPS} different values, but has {count}. Cut "
                "a measurement into bands, for example with pandas.cut."
            )
        if any(self.counts.is_rare(codes[sample.rows] == k) for k in range(count)):
            raise InputError(
                f"group has a category with fewer than {FEWEST} subjects, which the page would "
                "give away. Merge it with another."
            )
        return Groups(group, name or cohort.name, cohort.labels, codes)

    def names_to_label(self, groups: Groups) -> list[Any]:
        names = [h.named(name) for h in self.hazards for name in names_to_label(h.fit.record)]
        names += group_keys(groups.name, groups.labels)
        for outcome in self.outcomes:
            if outcome is not None:
                names += outcome if isinstance(outcome, tuple) else [outcome]
        return names


def _without_columns(target: Target, sample_weight: Any, cluster: Any) -> Sample:
    y = target.to_array()
    return read_sample(InputTable(np.zeros((len(y), 1))), y, sample_weight, cluster, ties="breslow")


def _hazard_models(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any
) -> list[HazardModel]:
    outer = column_namer(model)
    if not has_submodels(model):
        arguments = {"X": X, "y": y, "sample_weight": sample_weight, "cluster": cluster}
        fit, standing = _paired(model, **arguments)
        arguments["model"] = model
        return [HazardModel(None, fit, standing, fit.sample.rows, outer, arguments)]
    found = []
    for label, part in submodels(model, X, y).items():
        arguments = {"model": part.model, "X": part.X, "y": part.y}
        arguments |= {"sample_weight": part.take(sample_weight), "cluster": part.take(cluster)}
        fit, standing = _paired(**arguments)
        rows = np.arange(len(y))[part.rows][fit.sample.rows]
        named = _composed(column_namer(part.model), outer)
        found.append(HazardModel(label, fit, standing, rows, named, arguments))
    if not found:
        raise InputError("There is nothing to report: no transition was fitted with its columns.")
    return found


def _composed(first: Callable[[str], str], second: Callable[[str], str]) -> Callable[[str], str]:
    return lambda name: second(first(name))


def _paired(
    model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any
) -> tuple[Fitted, Standing]:
    estimator = fitted_model(model, ANY_LIKELIHOOD, "report")
    record = record_of(estimator)
    try:
        return restore(model, X, y, sample_weight, cluster, ANY_LIKELIHOOD, "report"), "fit"
    except InputError:
        rows = final_step(model, X)[1]
        sample = read_as_fitted(record, rows, y, sample_weight, cluster)
        if _is_mistaken(record, sample):
            raise
    fit = Fitted(record, sample, rows, type(estimator))
    return fit, "overlap" if _overlaps(record, sample) else "other"


def _is_mistaken(record: Record, sample: Sample) -> bool:
    """Whether these look like the fit's rows, with other columns, weights or clusters."""
    stored, found = record.census, Census.of(sample)
    if stored is None or len(sample.rows) != record.fingerprint[0]:
        return False
    same_times = np.array_equal(sample.risk_sets.unique_times, record.unique_times)
    same_outcomes = np.isclose(sample.fingerprint()[3], record.fingerprint[3], rtol=1e-9)
    return same_times and stored.events == found.events and (same_outcomes or stored != found)


def _overlaps(record: Record, sample: Sample) -> bool:
    """Whether one set of times holds all of the other, though ties are too few to explain that."""
    both = (
        (sample.risk_sets.unique_times, len(sample.rows)),
        (record.unique_times, record.fingerprint[0]),
    )
    (few, _), (many, rows) = sorted(both, key=lambda pair: len(pair[0]))
    return len(few) >= _FEWEST_SUBJECTS and len(many) > rows / 2 and bool(np.isin(few, many).all())
