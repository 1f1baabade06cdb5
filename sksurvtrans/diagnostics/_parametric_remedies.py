"""What could mend the faults of a parametric model, and keep it parametric."""

import numpy as np

from .._analysis.fitted import Fitted
from .._estimators.base import SurvivalModel
from .._estimators.parametric import ParametricModel, RoystonParmar
from .._likelihoods.features import Feature
from ..terms import Varying
from ..terms._base import Term
from ._findings import Fault, Finding
from ._remedies import Attempts, Remedies

# The spline's scale for each named family. The generalised gamma lies between two.
_SCALE_OF = {"loglogistic": "odds", "lognormal": "normal", "gengamma": "normal"}
_FAMILY_ON = {"hazard": "weibull", "odds": "loglogistic", "normal": "lognormal"}


def remedies_for(fit: Fitted, findings: list[Finding], significance_level: float) -> Remedies:
    """The remedies that suit the fit's estimator."""
    parametric = issubclass(fit.kind, ParametricModel | RoystonParmar)
    return (ParametricRemedies if parametric else Remedies)(fit, findings, significance_level)


class ParametricRemedies(Remedies):
    """A fault of the whole model is mended by another baseline, or by another scale. Hazard ratios
    are constant on the hazard scale, and fade on the others."""

    def obstacle(self, finding: Finding) -> str:
        if finding.fault is Fault.BASELINE:
            return "No spline with this model's options fits these times better."
        return super().obstacle(finding)

    def _link(self) -> Attempts:
        return self._on_scales("hazard", "odds", "normal")

    def _fading(self) -> Attempts:
        return self._on_scales("odds", "normal")

    def _growing(self) -> Attempts:
        return self._on_scales("hazard", "odds")

    def _baseline(self) -> Attempts:
        if self._is_spline:
            yield self.fit.estimator(df="auto", knots=None), "let the data choose the baseline's df"
            return
        yield self._as_spline(self._scale), "take a spline for the baseline"
        if self.options["distribution"] == "exponential":
            yield self.fit.estimator(distribution="weibull"), "take the Weibull distribution"

    def _varying_effects(self, *names: str) -> Attempts:
        if self.takes(Feature.TIME_VARYING):
            yield from super()._varying_effects(*names)
            return
        for name in names:
            change = f"add {Varying(name)!r}, with a spline on the hazard scale"
            yield self._as_spline("hazard", Varying(name)), change
            yield from self._stratified(name)

    def _on_scales(self, *scales: str) -> Attempts:
        for scale in scales:
            if scale == self._scale or (spline := self._as_spline(scale)) is None:
                continue
            yield spline, f"take a spline on the {scale} scale"
            if not self._is_spline:
                family = _FAMILY_ON[scale]
                yield self.fit.estimator(distribution=family), f"take distribution={family!r}"

    def _as_spline(self, scale: str, *more: Term) -> SurvivalModel | None:
        """The model on some scale, with its own spline or else a smoothed one."""
        record = self.fit.record
        multiplies_hazard = record.terms.periods is not None or record.frailties is not None
        if (scale != "hazard" and multiplies_hazard) or (more and np.ndim(self.options["alpha"])):
            return None
        return self.as_kind(RoystonParmar, *more, leaving=("distribution",), scale=scale)

    @property
    def _is_spline(self) -> bool:
        return issubclass(self.fit.kind, RoystonParmar)

    @property
    def _scale(self) -> str:
        if self._is_spline:
            return self.options["scale"]
        return _SCALE_OF.get(self.options["distribution"], "hazard")
