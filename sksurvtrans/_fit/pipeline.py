"""The one way from a sample, its terms and a likelihood to the record of a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_number, is_number
from .._base.typing import Array, Robust
from .._data.sample import Sample
from .._likelihoods.base import Likelihood
from .._likelihoods.features import Feature, Offering
from .._record.record import Record, has_ridge
from ..exceptions import InputError
from ..terms._auto import auto_among
from ..terms._base import Term
from ..terms._build import Refusal, build_blocks, with_interacting_strata
from ..terms._frailty import frailty_among
from ..terms._ridge import with_chosen_ridge
from ..terms._sum import TermSum
from .auto.choice import Choice
from .conclusion import conclude
from .frailty import fit_frailty, require_frailty_fits
from .maximum import Start, fit_terms
from .wide import Reduction


def fit(
    sample: Sample,
    terms: list[Term],
    likelihood: Likelihood,
    alpha: Any,
    robust: Robust,
    max_iter: int,
    tol: float,
) -> Record:
    """Fit a model under the identity link. What the likelihood does not offer is refused first."""
    chosen = isinstance(alpha, str)  # the ridge is to be chosen by marginal likelihood
    if chosen:
        check_choice("alpha (unless a number)", alpha, ("auto",))
    require_offered(likelihood, terms, robust, has_ridge(alpha))
    sample = with_interacting_strata(sample, terms)
    if terms or chosen:  # priors and knots must not depend on how a subject's rows are cut
        sample = sample.centred_on_subjects()
    finish = partial(_fit_blocks, sample, likelihood=likelihood, robust=robust, max_iter=max_iter)

    auto = auto_among(terms)
    if auto is None:
        total = ridged_terms(terms, sample, 1.0 if chosen else alpha, robust, likelihood.refusal_of)
        return finish(with_chosen_ridge(total, sample) if chosen else total, tol=tol)
    if not chosen:
        alpha = check_number("alpha (with Auto(), which decides on the coefficients)", alpha, 0)
    others = [term for term in terms if term is not auto]
    inflation = sample.weight_inflation if robust else 1.0
    return Choice(sample, others, likelihood, finish, alpha, inflation, max_iter).fit(auto, tol)


def _fit_blocks(
    sample: Sample,
    terms: TermSum,
    likelihood: Likelihood,
    *,
    robust: Robust,
    max_iter: int,
    tol: float,
    earlier: Start | None = None,
) -> Record:
    """The same for terms that are already built."""
    wide = Reduction.of(terms, sample)
    require_frailty_fits(sample, robust=bool(robust), wide=wide is not None)
    found = fit_terms(
        sample,
        terms if wide is None else wide.terms,
        likelihood,
        max_iter=max_iter,
        tol=tol,
        inflation=sample.weight_inflation if robust else 1.0,
        earlier=earlier,
    )
    if sample.frailty is not None:
        return fit_frailty(sample, found, max_iter=max_iter, tol=tol)
    record = conclude(sample, found, robust)
    return record if wide is None else wide.expanded(record, sample)


def require_offered(offering: Offering, terms: list[Term], robust: Robust, ridge: bool) -> None:
    """Refuse, by name, an option or a term without blocks that is not offered."""
    auto, frailty = auto_among(terms), frailty_among(terms)
    for feature, asked, option in (
        (Feature.PENALTIES, auto, f"the term {auto!r}"),
        (Feature.FRAILTY, frailty, f"the term {frailty!r}"),
        (Feature.ROBUST_ERRORS, robust, "with robust=True or cluster="),
        (Feature.PENALTIES, ridge, "with this alpha"),
    ):
        if asked and (reason := offering.refusal(feature)):
            raise InputError(f"This model cannot fit {option}. {reason}")


def ridged_terms(
    terms: list[Term], sample: Sample, alpha: Any, robust: Robust, refusal: Refusal
) -> TermSum:
    """The sum of the terms at the start of a fit, with a ridge on its coefficients."""
    ridge = has_ridge(alpha)
    inflation = sample.weight_inflation if robust and terms else 1.0
    blocks = build_blocks(terms, sample, ridge=ridge, refusal=refusal, inflation=inflation)
    plain = TermSum.of(blocks, sample)
    if is_number(alpha) and alpha == 0:
        return plain
    ridge_weight = read_alpha(alpha, len(plain.names))
    return replace(plain, alpha=ridge_weight) if ridge_weight.any() else plain


def read_alpha(alpha: Any, n_coef: int) -> Array:
    """The ridge penalty of each coefficient."""
    ridge_weight = np.asarray(alpha)
    if (
        ridge_weight.dtype.kind not in "iuf"
        or ridge_weight.shape not in ((), (n_coef,))
        or not (np.isfinite(ridge_weight) & (ridge_weight >= 0)).all()
    ):
        raise InputError(
            f"alpha must be a finite number of at least 0, or one for each of the {n_coef} "
            f"coefficients; got {alpha!r}."
        )
    return ridge_weight * np.ones(n_coef)
