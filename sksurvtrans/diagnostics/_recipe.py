"""Estimators that differ from a fitted one in one way, and keep all else that it has."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._analysis.fitted import Fitted
from .._estimators.base import SurvivalModel
from .._likelihoods.features import Feature
from ..exceptions import InputError
from ..terms._auto import Auto
from ..terms._base import Block, Term, code_of
from ..terms._build import Refusal, build_blocks, read_terms
from ..terms._power import Power, Powers

_OF_POWERS = ("columns", "lambda_prior", "family", "shift", "extrapolation")


@dataclass(frozen=True)
class Recipe:
    """A fit's estimator. A change that cannot be made, or that would lose something, is None."""

    fit: Fitted

    @property
    def options(self) -> dict[str, Any]:
        return self.fit.record.options

    def offers(self, feature: Feature) -> bool:
        return self.fit.record.likelihood.offers(feature)

    def takes(self, feature: Feature) -> bool:
        """Whether both its link and its likelihood offer a feature."""
        return self.fit.record.link.offers(feature) and self.offers(feature)

    @property
    def is_cox(self) -> bool:
        return self.fit.record.link.identity and self.offers(Feature.RISK_SETS)

    @cached_property
    def listed(self) -> list[Term]:
        return read_terms(self.options["terms"])

    @cached_property
    def implied(self) -> list[Term]:
        """The powers that options other than ``terms`` ask for."""
        shaped = {self.column_of(term) for term in self.listed if term.role == "shape"}
        return [
            Power(
                block.label,
                prior=block.given_prior,
                family=block.given_family,
                shift="auto" if self.options["shift"] == "auto" else block.shift,
                extrapolation=self.options["extrapolation"],
            )
            for block in self.fit.record.terms.transformable
            if isinstance(block, Powers) and block.label not in shaped
        ]

    def column_of(self, term: Term) -> str:
        return self._name(term.columns[0])

    def names(self, name: str) -> bool:
        """Whether any term does."""
        terms = self.listed + self.implied
        return any(self._name(column) == name for term in terms for column in term.columns)

    def shape_of(self, name: str) -> Term | None:
        shapes = (term for term in self.listed + self.implied if term.role == "shape")
        return next((term for term in shapes if self.column_of(term) == name), None)

    def varying_effects(self, name: str) -> bool:
        return any(term.role == "drift" and self.column_of(term) == name for term in self.listed)

    def with_term(self, term: Term, replacing: Term | None = None) -> SurvivalModel | None:
        """With one more term, perhaps in the place of another."""
        record = self.fit.record
        if not record.link.by_term:  # a user's function has its own idea of the columns
            return None
        if isinstance(term, Power) and record.terms.alpha.any() and not record.link.identity:
            return None
        terms = [own for own in self.listed if own != replacing] + [term]
        every = terms + [own for own in self.implied if own != replacing]
        if (names := self._coefficients(every, self._refusal)) is None:
            return None
        changes: dict[str, Any] = {"terms": terms}
        if np.ndim(self.options.get("alpha", 0)):
            given = dict(zip(record.terms.names, record.terms.alpha.tolist(), strict=True))
            changes["alpha"] = [given.get(name, 0.0) for name in names]
        if replacing is not None and replacing in self.implied:
            changes |= self._without_power(self.column_of(replacing))
        return self.fit.estimator(**changes)

    def as_kind(
        self, kind: type[SurvivalModel], *more: Term, leaving: tuple[str, ...] = (), **changes: Any
    ) -> SurvivalModel | None:
        """Another estimator with the same terms and options, but for those it is ``leaving``."""
        takes = inspect.signature(kind).parameters
        kept = {
            name: value
            for name, value in chosen_options(self.fit.estimator()).items()
            if name not in (*_OF_POWERS, *leaving, "terms")
        }
        if kept.keys() - takes.keys() or not self.offers(Feature.SURVIVAL_CURVES):
            return None
        terms = [*self.listed, *self.implied, *more]
        if more and self._coefficients(terms, None) is None:
            return None
        return kind(**kept | changes, terms=terms or None)

    @property
    def plain(self) -> bool:
        """Whether every estimator can fit its terms."""
        record = self.fit.record
        return record.frailties is None and all(map(_is_plain, record.terms.blocks))

    def _refusal(self, block: Block) -> str | None:
        record = self.fit.record
        return record.link.refusal_of(block) or record.likelihood.refusal_of(block)

    def _coefficients(self, terms: list[Term], refusal: Refusal | None) -> list[str] | None:
        """Their names, if the terms can be built for these data."""
        try:
            given = [term for term in terms if not isinstance(term, Auto)]
            blocks = build_blocks(given, self.fit.sample, refusal=refusal)
        except InputError:
            return None
        return [name for block in blocks for name in block.names]

    def _without_power(self, name: str) -> dict[str, Any]:
        changes: dict[str, Any] = {
            option: {key: item for key, item in value.items() if self._name(key) != name}
            for option in _OF_POWERS
            if isinstance(value := self.options[option], dict)
        }
        if code_of(self.options["columns"]) != "'auto'":
            changes["columns"] = [own for own in map(self.column_of, self.implied) if own != name]
        return changes

    def _name(self, column: Any) -> str:
        encoding = self.fit.sample.encoding
        return encoding.input_names[encoding.source[encoding.locate([column], "terms")[0]]]


def _is_plain(block: Block) -> bool:
    return block.timing is None and block.penalty_weights is None


def chosen_options(estimator: SurvivalModel) -> dict[str, Any]:
    """Those that are not at their defaults."""
    defaults = inspect.signature(type(estimator)).parameters
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if not (
            value is (default := defaults[name].default)
            or (isinstance(value, str | int | float) and value == default)
            or _code(value) == _code(default)
        )
    }


def code(estimator: SurvivalModel) -> str:
    """One line that makes the estimator. Its repr would fold a long one, and cut it short."""
    options = (f"{name}={_code(value)}" for name, value in chosen_options(estimator).items())
    return f"{type(estimator).__name__}({', '.join(options)})"


def _code(value: Any) -> str:
    if isinstance(value, SurvivalModel):
        return code(value)
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_code(key)}: {_code(item)}' for key, item in value.items())}}}"
    if isinstance(value, list) or (hasattr(value, "tolist") and np.ndim(value)):
        return f"[{', '.join(map(_code, value))}]"
    return code_of(value)
