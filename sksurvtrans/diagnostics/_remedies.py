"""What could mend each fault."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._analysis.fitted import Fitted, missing_maximum
from .._base.checks import listing
from .._estimators.base import ProportionalHazards, SurvivalModel
from .._estimators.cox import CoxPH
from .._estimators.spline_link import SplineLinkPH
from .._estimators.transformation import TransformationModel
from .._likelihoods.distributions.errors import OddsRate
from .._likelihoods.features import Feature
from .._likelihoods.partial.likelihoods import partial_objective
from .._likelihoods.ties import has_ties
from .._risk_sets.product_limit import weighted_quantiles
from ..terms import Interaction, Power, Spline, Varying
from ..terms._base import Term, count_distinct
from ..terms._predictor import linear_predictor, shifted
from ._findings import Fault, Finding, curves
from ._recipe import Recipe, chosen_options

_MOST_STRATA = 10
_MOST_DF = 8
_MOST_ITERATIONS = 1000
# Cox's direction, the first start, is near that of any link that the check can see.
_SEARCH: dict[str, Any] = {"knots": "quantile", "n_init": 3}
_TURN = 0.1  # of a shape's range: one that goes back by more is no power
_SHARED = {"terms", "ties", "alpha", "strata", "robust", "max_iter", "tol"}

# A fault of the whole model and one of a single term set off each other's checks.
_MISTAKEN = {
    Fault.FORM: (Fault.LINK,),
    Fault.INTERACTION: (Fault.LINK,),
    Fault.LINK: (Fault.FORM, Fault.INTERACTION),
    Fault.TIME_VARYING: (Fault.FADING,),
    Fault.FADING: (Fault.TIME_VARYING,),
    Fault.GROWING: (Fault.TIME_VARYING,),
}
_MOST_SUSPECTS = 2


class Remedy(NamedTuple):
    """An unfitted estimator that would mend a ``fault``, and in words what it changes."""

    fault: Fault
    estimator: SurvivalModel
    change: str
    comparable: bool = True  # whether its likelihood can be set beside the fit's


Attempts = Iterator[tuple[Any, ...]]
"""The fields of remedies after the fault, with None for an estimator that cannot be made."""


@dataclass(frozen=True)
class Remedies(Recipe):
    """For the ``findings`` of a fit's checks, the strongest first."""

    findings: list[Finding]
    level: float

    def of(self, finding: Finding) -> Iterator[Remedy]:
        """The likeliest first: its own, and then those of the faults that can look like it."""
        lookalikes = () if self._of_ties(finding) else _MISTAKEN.get(finding.fault, ())
        suspects = (f for f in self.findings if f.fault in lookalikes and f.pvalue <= self.level)
        yield from self.own(finding)
        left = _MOST_SUSPECTS
        for suspect in suspects:
            if remedies := list(self.own(suspect)):
                yield from remedies
                left -= 1
            if not left:
                break

    def obstacle(self, finding: Finding) -> str:
        """Why a fault has no remedy, and what is left to try."""
        if finding.fault is Fault.MAXIMUM:
            return missing_maximum(self.fit.record)
        if (bias := self.fit.record.tie_bias) is not None and self._of_ties(finding):
            return f"Tied times alone could cause this. {bias.advice(self.fit.record.distribution)}"
        if not self.fit.record.link.by_term:
            return "No term can be added to a function for risk. Change that function."
        if finding.fault is Fault.FORM:
            return f"{finding.term!r} can be given no freer shape. Look for outliers or a step."
        if finding.fault is Fault.TIME_VARYING and not finding.columns:
            return f"No term lets the effect of {finding.term!r} change with time."
        if finding.fault is Fault.TIME_VARYING and all(map(self.varying_effects, finding.columns)):
            return (
                f"The effect of {finding.term!r} already changes with time, but not in this way. "
                "Try other breaks, or stratify on groups of it."
            )
        if not self.offers(Feature.RESIDUAL_SUMS):
            if finding.fault is Fault.TIME_VARYING:
                return (
                    "Under this model's likelihood, no term lets an effect change with time. "
                    f"Stratify on groups of {finding.term!r}."
                )
            return "No remedy keeps this model's likelihood. Try other shapes or interactions."
        if not self.offers(Feature.SURVIVAL_CURVES):
            return "No term mends this in a FineGray. CauseSpecific takes other links and errors."
        if finding.fault is Fault.LINK:
            return "SplineLinkPH would lose some of this model's terms or options."
        if finding.fault is Fault.FADING:
            return "The ratios fade, but TransformationModel would lose some terms or options."
        return "No remedy keeps this model's terms and options. CoxPH takes every term."

    def own(self, finding: Finding) -> Iterator[Remedy]:
        """The remedies for the fault that a check tests for."""
        if self._of_ties(finding):
            finding = replace(finding, fault=Fault.TIES, columns=())
        attempts: dict[Fault, Callable[..., Attempts]] = {
            Fault.MAXIMUM: self._maximum,
            Fault.TIES: self._ties,
            Fault.FORM: self._shapes,
            Fault.INTERACTION: self._interaction,
            Fault.LINK: self._link,
            Fault.TIME_VARYING: self._varying_effects,
            Fault.FADING: self._fading,
            Fault.GROWING: self._growing,
            Fault.BASELINE: self._baseline,
        }
        for attempt in attempts[finding.fault](*finding.columns):
            if attempt[0] is not None:
                yield Remedy(finding.fault, *attempt)

    def _adding(self, term: Term, replacing: Term | None = None) -> Attempts:
        change = f"add {term!r}" if replacing is None else f"put {term!r} for {replacing!r}"
        yield self.with_term(term, replacing), change

    def _maximum(self) -> Attempts:
        record = self.fit.record
        if not record.reported.infinite:
            if self.options.get("max_iter", np.inf) < _MOST_ITERATIONS:
                yield self.fit.estimator(max_iter=_MOST_ITERATIONS), "allow more iterations", False
        elif "alpha" not in self.options or not self.offers(Feature.PENALTIES):
            if not self.is_cox:
                cox, loss = self._as_cox(alpha=1.0)
                yield cox, f"add a ridge{loss}", False
        elif not isinstance(alpha := self.options["alpha"], str) and not np.all(alpha):
            ridge = np.where(np.equal(alpha, 0), 1.0, alpha).tolist()
            yield self.fit.estimator(alpha=ridge), "add a ridge", False

    def _of_ties(self, finding: Finding) -> bool:
        bias = self.fit.record.tie_bias
        return bias is not None and bias.could_explain(finding.strength)

    def _ties(self) -> Attempts:
        if issubclass(self.fit.kind, ProportionalHazards) and self.fit.record.ties == "breslow":
            yield self.fit.estimator(ties="efron"), "take Efron's ties", False

    def _shapes(self, name: str) -> Attempts:
        present = self.shape_of(name)
        if present is not None and not isinstance(present, Power | Spline):
            return
        df = present.df if isinstance(present, Spline) else 1
        if isinstance(df, str) or df + 2 > _MOST_DF:
            return
        values = self.fit.sample.design.raw(self.fit.sample.encoding.names.index(name))
        more = min(df + 2, count_distinct(values, df + 3) - 1)
        shapes: list[Term] = []
        if more > df:
            shapes.append(Spline(name) if self.takes(Feature.PENALTIES) else Spline(name, df=more))
        if present is None:
            shapes.insert(0 if _like_a_power(self.fit, name) else 1, Power(name))
        for shape in shapes:
            yield from self._adding(shape, present)

    def _interaction(self, first: str, second: str) -> Attempts:
        yield from self._adding(Interaction(first, second))

    def _link(self) -> Attempts:
        for n_knots in (3, 2):
            change = f"let the link bend, on {n_knots} knots"
            if issubclass(self.fit.kind, SplineLinkPH):  # whose criterion chose no knots
                yield self.fit.estimator(n_knots=n_knots), change
            elif self.is_cox and self.plain and not self.fit.record.encoding.stratum_indicators:
                yield self.as_kind(SplineLinkPH, n_knots=n_knots, **_SEARCH), change

    def _free_r(self) -> Attempts:
        record = self.fit.record
        fixed = isinstance(record.distribution, OddsRate) and record.shape is None
        if issubclass(self.fit.kind, TransformationModel) and fixed:
            yield self.fit.estimator(r="auto", method="npmle"), "let the data choose r"

    def _growing(self) -> Attempts:
        return self._free_r()

    def _baseline(self) -> Attempts:
        """A step function is as free as a baseline can be."""
        return iter(())

    def _fading(self) -> Attempts:
        yield from self._free_r()
        if not (self.is_cox and self.plain):
            return
        # Without tied events, every way to handle them gives the same fit.
        leaving = () if has_ties(self.fit.sample.risk_sets) else ("ties",)
        aside = " (no events are tied)" if leaving and self.options["ties"] != "breslow" else ""
        for r, change in ((1.0, "take proportional odds"), ("auto", "let the ratios fade")):
            odds = self.as_kind(TransformationModel, leaving=leaving, r=r, method="npmle")
            yield odds, change + aside

    def _varying_effects(self, *names: str) -> Attempts:
        record = self.fit.record
        lacking = [name for name in names if not self.varying_effects(name)]
        if self.takes(Feature.TIME_VARYING):
            for name in lacking:
                yield from self._adding(Varying(name))
            return
        if not record.link.by_term:
            return
        yield from self._free_r()
        # Heavy ties count against a transformation model's likelihood, and not against Cox's.
        heavy_ties = record.tie_bias is not None and record.tie_bias.upsets_checks
        fair = self.offers(Feature.RISK_SETS) or not heavy_ties
        for name in lacking:
            yield from self._stratified(name)
            cox, loss = self._as_cox(Varying(name))
            yield cox, f"add {Varying(name)!r}{loss}", fair

    def _stratified(self, name: str) -> Attempts:
        encoding = self.fit.sample.encoding
        own = encoding.locate([name], "strata")
        values = self.fit.sample.design.standard[:, own[0]]
        if (
            max(len(own) + 1, count_distinct(values, _MOST_STRATA + 1)) <= _MOST_STRATA
            and not self.names(name)
            and not np.ndim(self.options.get("alpha", 0))
            and len(own) < len(encoding.names)
        ):
            strata = [*(encoding.input_names[j] for j in encoding.strata), name]
            yield self.fit.estimator(strata=strata), f"stratify on {name!r}", False

    def _as_cox(self, *more: Term, **changes: float) -> tuple[SurvivalModel | None, str]:
        """For what only Cox's model can do; and what that gives up."""
        own = tuple(self.options.keys() - _SHARED)
        lost = "its link" if self.offers(Feature.RISK_SETS) else "its error distribution"
        if named := sorted(chosen_options(self.fit.estimator()).keys() - _SHARED):
            lost += f" and its {listing(named)}"
        cox = (
            None
            if np.ndim(self.options.get("alpha", 0)) or self.fit.sample.intervals is not None
            else self.as_kind(CoxPH, *more, leaving=own, **changes)
        )
        return cox, f", in a CoxPH: the {self.fit.record.owner} loses {lost}"


def _like_a_power(fit: Fitted, name: str) -> bool:
    """Whether a column is never negative, and its effect only rises or only falls."""
    sample, record = fit.sample, fit.record
    j, weight = sample.encoding.names.index(name), sample.subject_weight
    if sample.design.raw(j).min() < 0 or not record.link.identity or name not in record.terms.names:
        return False
    values = sample.design.standard[:, j]
    columns = np.column_stack([values, curves(values, weight)])
    objective = partial_objective(
        sample.risk_sets, shifted(linear_predictor(columns), fit.prediction.eta)
    )
    with np.errstate(all="ignore"):
        coef = objective.maximize(np.zeros(columns.shape[1]), max_iter=5, tol=1e-3).theta
    coef[0] += record.coef[record.terms.names.index(name)] * sample.scaling.scale[j]
    low, high = weighted_quantiles(values, weight, np.array([0.025, 0.975]))
    inside = np.flatnonzero((values >= low) & (values <= high))
    shape = columns[inside[np.argsort(values[inside])]] @ coef
    steps = np.diff(shape)
    return bool(min(steps[steps > 0].sum(), -steps[steps < 0].sum()) <= _TURN * np.ptp(shape))
