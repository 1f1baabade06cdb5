"""The choice of terms: linear and smooth ones first, and then time-varying effects and products of
the parts of the log risk that those have fitted."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ..._base.recording import recorded_warnings
from ..._base.typing import Array
from ..._data.sample import Sample
from ..._likelihoods.base import Likelihood
from ..._likelihoods.features import Feature
from ..._likelihoods.objective import Point
from ..._likelihoods.partial.cox import PartialLikelihood
from ..._numerics.resampling import one_blas_thread
from ..._record.record import Record
from ...exceptions import SurvivalWarning
from ...terms._auto import Auto
from ...terms._base import Block, LinearTerms, Term, Training
from ...terms._build import build_blocks, check_names, with_linear_terms
from ...terms._interaction import average_effects
from ...terms._power import Powers
from ...terms._ridge import with_chosen_ridge
from ...terms._spline import NonlinearTerms
from ...terms._sum import TermSum
from ..maximum import Maximum, Start, fit_terms
from ..screening import informative_columns
from ..smoothing import MANY_EVENTS
from ..wide import Reduction
from .blocks import Gap, Measure, column_name, gap
from .parts import Candidates, Part, PartProduct

_MOST_COLUMNS = 200  # beyond this, or the number of events, most columns share one ridge
_MOST_STANDING_OUT = 50
_STRONG_EVIDENCE = 6.0  # twice the log of odds of 20 to 1 (Kass and Raftery, 1995)
_MOST_CURVES = 20
_ROUGHLY = 1e-2  # the tolerance of a fit that only leads to another


class Choice:
    """The steps of one fit with ``Auto()``. A column of ``X`` is known by its name.

    ``terms`` are the user's others, and ``alpha`` is a number or "auto". ``finish`` takes a sum of
    blocks, with ``tol`` and any ``earlier`` fit, to its record.
    """

    def __init__(
        self,
        sample: Sample,
        terms: list[Term],
        likelihood: Likelihood,
        finish: Callable[..., Record],
        alpha: float | str,
        inflation: float,
        max_iter: int,
    ) -> None:
        self._sample, self._likelihood, self._finish = sample, likelihood, finish
        self._alpha, self._inflation, self._max_iter = alpha, inflation, max_iter
        self._null = PartialLikelihood(sample.risk_sets, np.zeros(len(sample.risk_sets)))
        self._varies = informative_columns(self._null, sample.design.standard)
        runs = groupby(range(len(self._varies)), partial(column_name, sample))
        self._inputs = {name: list(run) for name, run in runs}
        self._n_events = max(sample.risk_sets.total_deaths / self._inflation, 1.0)
        self._many = len(self._inputs) > min(_MOST_COLUMNS, max(self._n_events, _MOST_STANDING_OUT))

        ridge, refusal = self._many or alpha != 0, likelihood.refusal_of
        built = build_blocks(terms, sample, ridge=ridge, refusal=refusal, inflation=inflation)
        self._given = [block for block in built if not isinstance(block, LinearTerms)]
        self._replaced = {j: block for block in self._given if block.replaces for j in block.inputs}
        locate = Training(sample, [], False).locate
        self._roles = {
            (term.role, frozenset(column_name(sample, locate(c)[1][0]) for c in term.columns))
            for term in terms
        }
        self._named = {name for _, names in self._roles for name in names}

    def fit(self, auto: Auto, tol: float) -> Record:
        # A tall fit is thousands of small products. Threads gain little on those, and on a busy
        # machine their waiting for each other makes it many times slower.
        tall = self._n_events >= MANY_EVENTS and not self._many
        with one_blas_thread() if tall else nullcontext():
            return self._fit(auto, tol)

    def _fit(self, auto: Auto, tol: float) -> Record:
        columns = self._standing_out() if self._many else self._inputs
        measures = self._measures(columns)
        blocks = [measure.line for measure in measures if measure.name not in self._named]
        blocks += filter(None, [gap(self._sample, inputs[0]) for inputs in columns.values()])
        blocks += self._curves(measures) if auto.curves else []
        free, earlier = [measure for measure in measures if self._has_part(measure)], None
        varying = auto.varying and self._likelihood.offers(Feature.TIME_VARYING)
        if free and (varying or auto.interactions):
            first = self._first_fit(self._sum(blocks))
            earlier, point = Start.at(first), first.solution.point
            blocks += self._from_parts(free, earlier, point, varying, auto.interactions)
            del first, point  # their arrays are large
        record = self._finish(self._sum(blocks), tol=tol, earlier=earlier)
        notes = _notes(record, self._sample) | record.reported.notes
        return replace(record, reported=replace(record.reported, notes=notes))

    def _measures(self, names: Iterable[str]) -> list[Measure]:
        """For those of these columns that vary within some risk set."""
        return [
            Measure(self._sample, self._inputs[name], self._inflation)
            for name in names
            if self._varies[self._inputs[name]].any()
        ]

    def _first_fit(self, terms: TermSum) -> Maximum:
        terms = wide.terms if (wide := Reduction.of(terms, self._sample)) else terms
        options: dict[str, Any] = {"max_iter": self._max_iter, "inflation": self._inflation}
        return fit_terms(self._sample, terms, self._likelihood, tol=_ROUGHLY, rough=True, **options)

    def _sum(self, blocks: list[Block]) -> TermSum:
        """These blocks and the user's. A column that the user names has plain linear terms."""
        sample, names = self._sample, self._sample.encoding.names
        plain = [
            LinearTerms(label=name, inputs=[j], names=[names[j]], terms=[name], replaces=True)
            for name in self._named
            for j in self._inputs[name]
            if j not in self._replaced
        ]
        blocks = with_linear_terms([*plain, *self._given, *blocks], sample.encoding)
        check_names(blocks)
        terms = TermSum.of(blocks, sample)
        if isinstance(self._alpha, str):
            return with_chosen_ridge(terms, sample)
        if self._alpha or not self._many:
            return replace(terms, alpha=np.full(len(terms.names), float(self._alpha)))
        return with_chosen_ridge(terms, sample, _shares_ridge)

    def _standing_out(self) -> dict[str, list[int]]:
        """The named columns, the factors, and columns with effects too large for a ridge on all.

        A column that leaves the ridge is hardly shrunk, so one that leaves by chance brings all
        its noise into the predictions. It must therefore improve the extended BIC (Chen and Chen,
        2008), which charges for the search among the columns, by a strong margin.
        """
        # A ridge on indicators favours the reference level, so factors keep their own prior,
        # unless there are too many of them to fit so.
        factors = [name for name, inputs in self._inputs.items() if len(inputs) > 1]
        factors = factors if len(factors) <= _MOST_STANDING_OUT else []
        unnamed = self._measures(name for name in factors if name not in self._named)
        with recorded_warnings(SurvivalWarning):
            record = self._finish(self._sum([factor.line for factor in unnamed]), tol=_ROUGHLY)
        terms, estimate = record.terms, record.estimate
        shared = np.array([_shares_ridge(block) for block in terms.blocks])
        chosen = np.flatnonzero(shared[terms.owner] & terms.active)
        places = np.cumsum(terms.active)[chosen] - 1
        ridge = terms.precision + terms.alpha * terms.factor**2
        # A squared coefficient over what the data took from its prior variance is a squared score.
        explained = 1 / ridge[chosen] - estimate.bread.diagonal()[places]
        evidence = estimate.theta[places] ** 2 / explained / self._inflation
        best = np.argsort(-evidence, kind="stable")[:_MOST_STANDING_OUT]
        bar = np.log(self._n_events) + 2 * np.log(max(len(evidence), 1)) + _STRONG_EVIDENCE
        large = chosen[best[evidence[best] > bar]]
        found = {column_name(self._sample, terms.inputs_of(j)[0]) for j in large}
        found |= {*self._named, *factors}
        return {name: inputs for name, inputs in self._inputs.items() if name in found}

    def _curves(self, measures: list[Measure]) -> list[Block]:
        """The smooth terms. Of too many columns, those with most effect by themselves get one."""
        splined = [block.inputs for block in self._given if isinstance(block, NonlinearTerms)]
        free = [
            measure
            for measure in measures
            if measure.can_be_smooth
            and not self._has("shape", measure.name)
            and measure.inputs not in splined
            and measure.inputs[0] not in self._replaced
        ]
        if len(free) > _MOST_CURVES:
            order = np.argsort([-self._effect_alone(measure) for measure in free], kind="stable")
            free = [free[k] for k in np.sort(order[:_MOST_CURVES])]
        return list(filter(None, [measure.curve() for measure in free]))

    def _effect_alone(self, measure: Measure) -> float:
        """The score statistic of a parabola."""
        values = np.clip(self._sample.design.standard[:, measure.inputs[0]], -3.0, 3.0)
        columns = np.array([values, values**2]).T
        score = self._null.score(columns)
        return float(score @ np.linalg.pinv(self._null.information(columns)) @ score)

    def _from_parts(
        self,
        measures: list[Measure],
        first: Start,
        point: Point,
        varying: bool,
        interactions: bool,
    ) -> list[Block]:
        """The time-varying effects and the products that the user has not asked for."""
        terms, coef = first.terms, average_effects(first.terms, first.coef, self._sample)
        fitted: dict[str, list[tuple[Block, Array]]] = defaultdict(list)
        for block, span in zip(terms.blocks, terms.spans, strict=True):
            if not isinstance(block, Powers) and block.timing is None:
                fitted[block.label].append((block, coef[span]))

        def candidates(linear: bool) -> Candidates:
            """Each column's fitted part or, if ``linear``, a numeric column's linear term."""
            parts, values = [], []
            for measure in measures:
                effect = [] if linear and measure.can_be_smooth else fitted[measure.name]
                part, by_row = Part.of(measure.line, effect, self._sample)
                parts.append(part)
                values.append(by_row)
            return Candidates(parts, np.array(values).T, self._sample, point, self._inflation)

        whole = candidates(linear=False)
        effects = whole.varying_effects() if varying else []
        pairs = whole.products(candidates(linear=True)) if interactions else []
        effects = [effect for effect in effects if not self._has("drift", effect.part.name)]
        pairs = [p for p in pairs if not self._has("interaction", p.first.name, p.second.name)]
        return [*effects, *pairs]

    def _has_part(self, measure: Measure) -> bool:
        """False for a column that the user has made an offset, or cut into periods."""
        replacing = [self._replaced[j] for j in measure.inputs if j in self._replaced]
        return all(isinstance(block, Powers) for block in replacing)

    def _has(self, role: str, *names: str) -> bool:
        """Whether the user has given a term of this kind for these columns."""
        return (role, frozenset(names)) in self._roles


def _shares_ridge(block: Block) -> bool:
    """True for the linear terms of the columns that have neither a user's term nor a prior."""
    return bool(block.lines) and not block.replaces


def _notes(record: Record, sample: Sample) -> dict[str, str]:
    """What became of missing values, and which terms were picked for their scores."""
    notes, blocks = {}, record.terms.blocks
    shifts = {block.inputs[0]: block.label for block in blocks if isinstance(block, Gap)}
    encoding = sample.encoding
    for j, name in enumerate(encoding.names):
        first = not j or encoding.source[j] != encoding.source[j - 1]
        if first and (missing := sample.design.missing(j)) is not None:
            action = "the average effect, plus this" if j in shifts else "the average effect"
            notes[shifts.get(j, name)] = f"{missing.sum():,} missing: given {action}"
    picked = (block.names[0] for block in blocks if isinstance(block, PartProduct))
    return notes | dict.fromkeys(picked, "picked among all pairs: pvalue too small")
