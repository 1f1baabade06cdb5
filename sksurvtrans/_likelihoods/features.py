"""What a likelihood or a link may offer. Code asks for a feature, and never for a name."""

from collections.abc import Mapping
from enum import Enum

from ..terms._base import Block


class Feature(Enum):
    """The value says what the feature is, in messages and in the manual's table."""

    PENALTIES = "smooth terms, a chosen ridge or Auto()"
    TIME_VARYING = "time-varying effects"
    FRAILTY = "a Frailty"
    ROBUST_ERRORS = "robust and cluster errors"
    INFLUENCE = "each row's influence on the curves"
    RATIO_TESTS = "likelihood-ratio tests"
    SURVIVAL_CURVES = "survival curves"
    RESIDUALS = "martingale residuals"
    RESIDUAL_SUMS = "tests by cumulative sums of residuals"
    SCORE_RESIDUALS = "score residuals and dfbeta"
    RISK_SETS = "Schoenfeld residuals and other comparisons within risk sets"


class Offering:
    """A likelihood or a link. It offers every feature but those that it ``refuses``, each with its
    reason. ``described`` names the models that use it, as the subject of a sentence."""

    described: str = ""
    refuses: Mapping[Feature, str] = {}

    def offers(self, feature: Feature) -> bool:
        return feature not in self.refuses

    def refusal(self, feature: Feature) -> str | None:
        """Why it does not offer a feature, in whole sentences; None if it does."""
        if self.offers(feature):
            return None
        return f"{self.described} cannot have {feature.value}. {self.refuses[feature]}"

    def refusal_of(self, block: Block) -> str | None:
        """Why it cannot fit a block of a term; None if it can."""
        if block.timing is not None and (reason := self.refusal(Feature.TIME_VARYING)):
            return reason
        return None if block.penalty_weights is None else self.refusal(Feature.PENALTIES)
