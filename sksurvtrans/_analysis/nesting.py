"""Whether one fitted model is a special case of another."""

import numpy as np

from .._base.checks import listing
from .._base.typing import Array
from .._numerics.linalg import gram, group_sums, pseudo_inverse, unit_diagonal
from .._record.record import Record
from ..terms._additive import Additive
from ..terms._periods import Timed, period_of
from .fitted import Fitted

_ROUNDING = 1e-9  # of a column's variance


def obstacle(smaller: Fitted, larger: Fitted) -> str:
    """Why a likelihood ratio of two fits to one set of rows is not chi-squared; or empty."""
    small, large = smaller.record, larger.record
    if fault := small.likelihood.baseline_obstacle(large.likelihood):
        return fault
    strata = [_as_given(fit, fit.sample.risk_sets.stratum) for fit in (smaller, larger)]
    if large.likelihood.is_parametric:  # each stratum only adds parameters
        if not _subdivides(strata[1], strata[0]):
            return "They are not nested: the larger does not have the smaller one's strata."
        return _frailty_obstacle(smaller, larger) or _terms_obstacle(smaller, larger)
    if not same_groups(*strata):
        return "They have different strata, so their likelihoods are of different things."
    sets = larger.sample.risk_sets
    if small.ties != large.ties and sets.n_event_times < len(sets.event_rows):
        return f"One has ties={small.ties!r}, and the other ties={large.ties!r}."
    if not has_no_effect(smaller):
        if type(small.link) is not type(large.link):
            return "They are not nested: their relative risks have different forms."
        other_r = small.shape_profile is not None or small.distribution != large.distribution
        if other_r and large.shape_profile is None:
            return (
                "They are not nested: the larger has r fixed, and the smaller at another or none."
            )
    elif large.shape_profile is not None:
        return "Without a column r has no meaning, so the statistic is not chi-squared. Fix r."
    return _frailty_obstacle(smaller, larger) or _terms_obstacle(smaller, larger)


def has_no_effect(fit: Fitted) -> bool:
    """Then every link and every error distribution of a semiparametric fit gives the same model."""
    record = fit.record
    return not record.terms.active.any() and fit.additive.offset is None and not record.frailties


def has_frailty(record: Record) -> bool:
    """A frailty whose variance is fixed at 0 is none."""
    frailties = record.frailties
    if frailties is None:
        return False
    return frailties.profile is not None or frailties.distribution.variance > 0


def _frailty_obstacle(smaller: Fitted, larger: Fitted) -> str:
    small, large = smaller.record.frailties, larger.record.frailties
    is_fixed = large is not None and large.profile is None
    if not has_frailty(smaller.record):
        if is_fixed and has_frailty(larger.record):
            return "They are not nested: the larger has a frailty of fixed variance."
        return ""
    assert small is not None
    groups = [_as_given(fit, fit.sample.frailty_group) for fit in (smaller, larger)]
    if (
        large is None
        or type(small.distribution) is not type(large.distribution)
        or not same_groups(*groups)
        or (is_fixed and (small.profile is not None or small.distribution != large.distribution))
    ):
        return "They are not nested: the larger does not have the smaller one's frailty."
    return ""


def _subdivides(finer: Array, coarser: Array) -> bool:
    """Whether each group of one labelling lies within a group of another."""
    return len(np.unique(finer * (coarser.max() + 1) + coarser)) == len(np.unique(finer))


def same_groups(first: Array, second: Array) -> bool:
    return _subdivides(first, second) and _subdivides(second, first)


def _terms_obstacle(smaller: Fitted, larger: Fitted) -> str:
    """The larger sum, with its estimated exponents at the smaller's values, must span the smaller.

    A column that the smaller model does not transform has the exponent 1.
    """
    small, large = smaller.record.terms, larger.record.terms
    priors = {
        block.label: block.prior
        for block, free in zip(large.transformable, large.free, strict=True)
        if free
    }
    exponents, estimated = dict.fromkeys(priors, 1.0), set()
    for k in np.flatnonzero(small.active[small.transformed]):
        label, inner = small.transformable[k].label, small.transformable[k].prior
        exponents[label] = small.exponents[k]
        if small.free[k]:
            outer = priors.get(label)
            if outer is None or (inner.low, inner.high) != (outer.low, outer.high):
                return f"They must estimate the exponent of {label!r} over the same range."
            estimated.add(label)
    held = larger.additive
    if priors:
        held = held.held(np.array([exponents[label] for label in priors]))
    left, coef = _regression(smaller, larger, held)
    names = np.append(np.array(small.names, dtype=object)[small.active], "the offset")
    if len(missing := names[left > _ROUNDING]):
        return (
            f"They are not nested: the larger model cannot reproduce {listing(missing)} of the "
            "smaller. Check their order. Splines are nested only if they share their knots."
        )
    for (label, prior), j in zip(priors.items(), larger.additive.transformed, strict=True):
        if np.abs(coef[j]).max(initial=0.0) < 1e-5:
            return (
                f"Without {label!r} its exponent has no meaning, so the statistic is not "
                "chi-squared. Use inference.effect_test, or fix the exponent."
            )
        exponent = exponents[label]
        if label not in estimated and not prior.low < exponent < prior.high:
            return f"The exponent {exponent:g} of {label!r} must be inside the larger one's range."
    return ""


def _regression(smaller: Fitted, larger: Fitted, held: Additive) -> tuple[Array, Array]:
    """Of the smaller sum's columns and the offsets' difference on the larger's, within strata and
    periods: the share of each that is left, and the coefficients."""
    sets, parts = larger.sample.risk_sets, ((larger, held), (smaller, smaller.additive))
    offsets = [_as_given(fit, additive.offset) for fit, additive in parts]
    breaks = [
        additive.columns.periods.breaks
        for _, additive in parts
        if isinstance(additive.columns, Timed)
    ]
    times = sets.event_times
    times = times[np.unique(period_of(np.unique(np.hstack([[], *breaks])), times), True)[1]]
    values, timing = [], []
    for fit, additive in parts:
        if isinstance(columns := additive.columns, Timed):
            values.append(_as_given(fit, columns.values[:, columns.source]))
            timing.append(columns.timing[period_of(columns.periods.breaks, times)])
        else:
            values.append(_as_given(fit, columns))
            timing.append(np.ones((len(times), columns.shape[1])))
    joined = np.column_stack([*values, offsets[1] - offsets[0]])
    stratum = _as_given(larger, sets.stratum)
    joined -= (group_sums(joined, stratum) / np.bincount(stratum).clip(1)[:, None])[stratum]
    joined[:, np.abs(joined).max(axis=0) < 1e-11] = 0.0
    functions = np.column_stack([*timing, np.ones(len(times))])
    products = unit_diagonal(gram(joined, np.ones(len(joined))) * (functions.T @ functions))[0]
    p = values[0].shape[1]
    coef = pseudo_inverse(products[:p, :p], 1e-13) @ products[:p, p:]
    left = products.diagonal()[p:] - (coef * products[:p, p:]).sum(axis=0)
    if not larger.record.link.identity and smaller.record.terms.active.any():
        left[-1] = products[-1, -1]  # an offset is outside the link, so no term can reproduce it
    return left, coef[:, :-1]


def _as_given(fit: Fitted, values: Array | None) -> Array:
    """Values by sorted row, in the order of the caller's rows; 0 for none."""
    rows = fit.sample.rows
    return np.zeros(len(rows)) if values is None else values[np.argsort(rows)]
