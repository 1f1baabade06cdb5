"""Reading the pickles of release 0.1.0, which kept a fit in the estimator's own attributes.

The kind of fit is told from the stored options, and not from the name of the estimator's class,
which may be a user's subclass.
"""

from typing import Any

import numpy as np

from .._data.encoding import Encoding
from .._data.sample import Scaling
from .._fit.importance import importances, with_strata
from .._likelihoods.base import Likelihood
from .._likelihoods.baseline.steps import Baseline
from .._likelihoods.distributions.errors import error_distribution
from .._likelihoods.estimate import Criteria, Estimate, Reported
from .._likelihoods.partial.likelihoods import Partial
from .._likelihoods.profile import ParameterProfile
from .._likelihoods.transformation.likelihoods import EstimatingEquations, Npmle
from .._links.relative_risk.links import LinearRisk, UserRisk
from .._links.spline.bias_allowance import BiasAllowance
from .._links.spline.link import SplineLink
from .._record.link import Link
from .._record.record import Record
from ..terms._base import Block
from ..terms._build import with_linear_terms
from ..terms._power import Powers, by_column
from ..terms._priors import DEFAULT_PRIOR
from ..terms._sum import TermSum
from .format_2 import renamed

_PRIVATE = [
    "_options",
    "_encoding",
    "_scaling",
    "_fingerprint",
    "_active",
    "_estimate",
    "_reported",
    "_baseline",
    "_offset",
    "_domains",
    "_exponents",
    "_varying",
    "_finer_link",
    "_seed",
    "_likelihood_ratio",
    "_index",
    "_maxima",
    "_centred",
    "_floor",
    "_start",
    "_r_profile",
    "_r_inflation",
]


def upgraded(old: dict[str, Any], owner: str, defaults: dict[str, Any]) -> dict[str, Any]:
    attributes = {name: value for name, value in old.items() if name not in _PRIVATE}
    if "coef_" not in old:
        return attributes
    options, encoding = defaults | old["_options"], Encoding(**renamed(old["_encoding"]))
    link, estimate = _link(old, options), Estimate(**old["_estimate"])
    terms = _terms(old, options, encoding, link)
    criteria = profile = None
    if "aic_" in old:
        criteria = Criteria(old["log_likelihood_"], old["aic_"], old["bic_"])
    if options.get("r") == "auto":
        profile = ParameterProfile(old["_r_profile"], old["_r_inflation"])
    if link.by_term:
        coef = link.inner(terms, estimate.theta)[: terms.active.sum()]
        weights = importances(terms, coef, encoding, None)
    else:
        weights = with_strata(np.ones(len(encoding.input_names)), encoding)
    distribution = error_distribution(options.get("error", "odds-rate"), old.get("r_", 0.0))
    likelihood: Likelihood = Partial()
    if "method" in options:
        kind: Any = Npmle if options["method"] == "npmle" else EstimatingEquations
        likelihood = kind(None if profile else distribution)
    record = Record(
        terms=terms,
        link=link,
        likelihood=likelihood,
        distribution=distribution,
        ties=options.get("ties", "breslow"),
        estimate=estimate,
        reported=Reported(**old["_reported"]),
        baseline=Baseline(**renamed(old["_baseline"])),
        constant=old["_offset"],
        n_coef=len(old["coef_"]),
        converged=old["converged_"],
        n_iter=old["n_iter_"],
        criteria=criteria,
        importances=weights,
        encoding=encoding,
        scaling=Scaling(**old["_scaling"]),
        fingerprint=old["_fingerprint"],
        unique_times=old["unique_times_"],
        shape_profile=profile,
        named="feature_names_in_" in old,
        owner=owner,
        options=options,
    )
    return attributes | {"_record": record}


def _link(old: dict[str, Any], options: dict[str, Any]) -> Link:
    if callable(options.get("risk")):
        return UserRisk(options["risk"], old["_start"], old["_active"])
    if "risk" in options:
        return LinearRisk(old["_centred"], old["_floor"], old["origin_"])
    if "n_knots" not in options:
        return Link()
    biased_fits = old.get("_finer_link")
    return SplineLink(
        **old["_index"],
        more_knots=None if biased_fits is None else BiasAllowance(**biased_fits),
        maxima=old["_maxima"],
        likelihood_ratio=old.get("_likelihood_ratio", (0.0, 0)),
        seed=old["_seed"],
    )


def _terms(old: dict[str, Any], options: dict[str, Any], encoding: Encoding, link: Link) -> TermSum:
    powers: list[Block] = []
    if (domains := old.get("_domains")) is not None:
        position = domains["position"]
        priors = by_column(options["lambda_prior"], DEFAULT_PRIOR, encoding, position, "prior")
        powers = [
            Powers(
                label=encoding.names[j],
                inputs=[int(j)],
                names=[encoding.names[j]],
                replaces=True,
                given_prior=prior,
                given_family=options["family"],
                hold=options["extrapolation"] == "hold",
                **{name: domains[name][k].item() for name in ("shift", "low", "high", "middle")},
            )
            for k, (j, prior) in enumerate(zip(position, priors, strict=True))
        ]
    blocks, p = with_linear_terms(powers, encoding), len(encoding.names)
    center, scale = old["_scaling"]["center"], old["_scaling"]["scale"]
    return TermSum(
        blocks,
        [Scaling(center[block.inputs], scale[block.inputs]) for block in blocks],
        None,
        old["_active"] if link.by_term else np.ones(p, dtype=bool),
        np.ones(p) * (options.get("alpha", 0.0) if link.by_term else 0.0),
        np.zeros(p),
        old.get("_exponents", np.zeros(0)),
        np.array([not b.prior.fixed for b in powers if isinstance(b, Powers)], dtype=bool),
    )
