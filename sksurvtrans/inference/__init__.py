"""Tests and intervals for fitted models.

Most functions take ``(model, X, y, ...)``: a fitted estimator, or a pipeline or search that ends
in one, and the data of its fit, with ``sample_weight=`` and ``cluster=`` if the fit had them.
"""

from ._beside_cox import cox_angle, rescaled_coefficients
from ._effect import EffectTestResult, effect_test
from ._empirical.functions import (
    empirical_likelihood_interval,
    empirical_likelihood_region,
    empirical_likelihood_test,
)
from ._empirical_results import EmpiricalLikelihoodRegion, EmpiricalLikelihoodResult
from ._hazard_ratio import hazard_ratio
from ._likelihood_ratio import likelihood_ratio_test
from ._link import link_test
from ._path import path_survival
from ._pool import PooledFits, pool
from ._profile import ProfileLikelihood, profile_interval, profile_likelihood
from ._reading import ColumnContrast, average_effects, column_contrast
from ._standardized.functions import standardized_restricted_mean, standardized_survival
from ._subgroups import subgroup_effects
from ._terms import term_tests

__all__ = [
    "ColumnContrast",
    "EffectTestResult",
    "EmpiricalLikelihoodRegion",
    "EmpiricalLikelihoodResult",
    "PooledFits",
    "ProfileLikelihood",
    "average_effects",
    "column_contrast",
    "cox_angle",
    "effect_test",
    "empirical_likelihood_interval",
    "empirical_likelihood_region",
    "empirical_likelihood_test",
    "hazard_ratio",
    "likelihood_ratio_test",
    "link_test",
    "path_survival",
    "pool",
    "profile_interval",
    "profile_likelihood",
    "rescaled_coefficients",
    "standardized_restricted_mean",
    "standardized_survival",
    "subgroup_effects",
    "term_tests",
]
