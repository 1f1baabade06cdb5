"""A ridge on more linear terms than there are rows, with no matrix of columns by columns.

The likelihood sees such terms only through the rows' log risks, so the fit is made on the singular
vectors of their columns (Hastie and Tibshirani, 2004). In every other direction a coefficient is 0
and keeps its prior. The categories of a factor take part as the solver has them, after their
block's mixing.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.deferred import resolved
from .._base.typing import Array
from .._data.sample import Design, Sample, Scaling
from .._likelihoods.baseline.steps import Baseline
from .._likelihoods.estimate import REDUNDANT, Estimate, Reported
from .._likelihoods.partial.cox import PartialLikelihood
from .._numerics.factored import Factored
from .._record.record import Record
from ..terms._base import RIDGE, Block, LinearTerms
from ..terms._ridge import MainEffect
from ..terms._sum import TermSum
from .importance import importances
from .reporting import written_constant
from .screening import informative_columns, warn_of_idle_columns

_FEWEST_COLUMNS = 300  # up to this, whole matrices cost nothing
# A term with under this share of the median ridge would swamp the others' singular values, and so
# is fitted by itself.
_ALL_BUT_FREE = 1e-4


@dataclass(frozen=True, kw_only=True, eq=False)
class _Components(Block):
    """The singular vectors, as columns that exist for the rows of one fit alone."""

    values: Array
    listed = True

    def scaling(self, sample: Sample) -> Scaling:
        return Scaling(np.zeros(len(self.names)), np.ones(len(self.names)))

    def standard(self, design: Design, scaling: Scaling, out: Array | None = None) -> Array:
        return self.values


@dataclass(frozen=True)
class Reduction:
    """The ``terms`` that are fitted in place of the ``whole`` ones.

    They have the coefficients ``kept``, and then components that the ``loadings`` take to the
    working coefficients ``merged``. ``ridge`` is the prior precision of those, and ``ridge_weight``
    of the components, up to a common factor if the fit chooses that.
    """

    whole: TermSum
    terms: TermSum
    kept: Array
    merged: Array
    loadings: Array
    ridge: Array
    ridge_weight: Array

    @classmethod
    def of(cls, whole: TermSum, sample: Sample) -> "Reduction | None":
        """None unless there are more ridged linear terms than rows."""
        n = len(sample.risk_sets)
        if len(whole.names) <= max(n, _FEWEST_COLUMNS):
            return None
        column = np.full(len(whole.names), -1)
        # A product hands part of its coefficient to its main effects, which must therefore stay.
        interacting = {j for block in whole.blocks if block.written() for j in block.inputs}
        for block, span in zip(whole.blocks, whole.spans, strict=True):
            factor = isinstance(block, MainEffect) and interacting.isdisjoint(block.inputs)
            column[span] = block.inputs if factor or isinstance(block, LinearTerms) else -1
        ridge = np.where(whole.ridged, whole.penalty_weights, whole.alpha * whole.factor**2)
        ridged = (column >= 0) & (ridge > 0)
        if ridged.sum() <= max(n, _FEWEST_COLUMNS):
            return None
        null = PartialLikelihood(sample.risk_sets, np.zeros(n))
        columns = _working_columns(whole, column, ridged, sample)
        idle = ridged.copy()
        idle[ridged] = ~informative_columns(null, columns.T)
        place = np.cumsum(ridged) - 1
        ridged &= ~idle
        if not ridged.any():
            return None
        merged = np.flatnonzero(ridged & (ridge > _ALL_BUT_FREE * np.median(ridge[ridged])))
        kept = np.setdiff1d(np.flatnonzero(~idle), merged)

        root = np.sqrt(ridge[merged])[:, None]
        scaled = columns if len(merged) == len(columns) else columns[place[merged]]
        scaled /= root
        squares, vectors = np.linalg.eigh(scaled.T @ scaled)
        used = squares > 1e-11 * squares[-1]
        values, ridge_weight = np.asfortranarray(vectors[:, used] * np.sqrt(n)), n / squares[used]
        loadings = scaled @ (values / squares[used])
        loadings /= root
        chosen = bool(whole.ridged.any())
        components = _Components(
            label="components",
            inputs=column[merged[:1]].tolist(),
            names=[f"(component {k + 1} of the ridge)" for k in range(len(ridge_weight))],
            penalty_weights=ridge_weight if chosen else None,
            pool=RIDGE if chosen else "",
            values=values,
        )
        terms = TermSum.of([*_blocks_for(whole, kept), components], sample)
        alpha = np.append(whole.alpha[kept], 0 * ridge_weight if chosen else ridge_weight)
        terms = replace(terms, periods=whole.periods, alpha=alpha)
        whole = replace(whole, active=whole.active & ~idle)
        return cls(whole, terms, kept, merged, loadings, ridge[merged], ridge_weight)

    def expanded(self, record: Record, sample: Sample) -> Record:
        """The record of the whole terms, from that of the reduced ones."""
        whole, fitted, n_kept = self.whole, record.terms, len(self.kept)
        varies = whole.active | whole.fixed
        warn_of_idle_columns(whole.names, varies, varies)
        chosen = fitted.precision[-1] / self.ridge_weight[-1]  # the common factor; 0 if none
        active, precision = whole.active.copy(), np.zeros(len(whole.names))
        active[self.kept], precision[self.kept] = fitted.active[:n_kept], fitted.precision[:n_kept]
        precision[self.merged] = chosen * self.ridge
        terms = replace(whole, active=active, precision=precision, exponents=fitted.exponents)
        n_others = len(record.estimate.theta) - fitted.active.sum()
        change = _Change(self, fitted, terms, chosen or 1.0, n_others)
        estimate, baseline = change.estimate(record.estimate), record.baseline
        reported = change.reported(record.reported, estimate.theta)
        if isinstance(baseline, Baseline):
            cross = None if baseline.cross is None else baseline.cross @ change.basis.T
            baseline = replace(baseline, gradient=change.gradient(baseline.gradient), cross=cross)
        else:  # its reported parameters allow for the origins of the other columns alone
            names = reported.names[len(terms.names) + len(terms.transformable) :]
            notes = dict.fromkeys(names, "at the means of the ridged columns") | reported.notes
            reported = replace(reported, notes=notes)
        return replace(
            record,
            terms=terms,
            estimate=estimate,
            reported=reported,
            constant=written_constant(terms, reported),
            n_coef=len(terms.names),
            baseline=baseline,
            importances=importances(terms, estimate.theta[: active.sum()], record.encoding, sample),
        )


def _working_columns(terms: TermSum, column: Array, chosen: Array, sample: Sample) -> Array:
    """A row for each ``chosen`` linear term, whose encoded column is its entry in ``column``."""
    rows, place = sample.design.standard.T[column[chosen]], np.cumsum(chosen) - 1
    for block, span, scaling in zip(terms.blocks, terms.spans, terms.scalings, strict=True):
        if isinstance(block, MainEffect) and chosen[span].any():
            rows[place[span][chosen[span]]] = block.standard(sample.design, scaling).T[chosen[span]]
    return rows


def _blocks_for(terms: TermSum, kept: Array) -> list[Block]:
    """The blocks of some coefficients. Only plain linear terms are ever parted from their block,
    since the categories of a factor have one ridge."""
    blocks: list[Block] = []
    for k in np.unique(terms.owner[kept]):
        block, places = terms.blocks[k], kept[terms.owner[kept] == k] - terms.spans[k].start
        if len(places) == len(block.names):
            blocks.append(block)
            continue
        assert isinstance(block, LinearTerms)
        for one in (slice(j, j + 1) for j in places):
            parts: dict[str, Any] = {"inputs": block.inputs[one], "names": block.names[one]}
            penalty_weights = None if block.penalty_weights is None else block.penalty_weights[one]
            blocks.append(
                replace(block, terms=block.terms[one], penalty_weights=penalty_weights, **parts)
            )
    return blocks


def _unmixing(terms: TermSum) -> Any:
    """The sparse matrix from the working coefficients of linear terms to the reported ones."""
    parts = [
        block.mixing
        if isinstance(block, MainEffect) and block.mixing is not None
        else sparse.eye_array(len(block.names))
        for block in terms.blocks
    ]
    return sparse.csr_array(sparse.block_diag(parts)) @ sparse.diags_array(terms.factor)


class _Change:
    """From the reduced parameters to the whole ones: ``basis @ theta``.

    After the coefficients come ``n_others``: the exponents and the likelihood's own parameters.
    ``size`` is the common factor on the ridge.
    """

    def __init__(
        self, reduction: Reduction, fitted: TermSum, terms: TermSum, size: float, n_others: int
    ) -> None:
        self._reduction, self._terms = reduction, terms
        kept, used = np.split(fitted.active, [len(reduction.kept)])
        place, others = np.cumsum(terms.active) - 1, np.arange(n_others)
        # The places of the unchanged parameters, among the reduced ones and among the whole ones.
        self._old = np.append(np.arange(kept.sum()), fitted.active.sum() + others)
        self._new = np.append(place[reduction.kept[kept]], terms.active.sum() + others)
        # Those of the components, and of the linear terms that they stand for.
        self._components = slice(kept.sum(), fitted.active.sum())
        self._lines = place[reduction.merged]
        self._ridge = size * reduction.ridge
        self._ridge_weight = size * reduction.ridge_weight[used]
        self.basis = np.zeros((len(self._new) + len(self._lines), len(self._old) + used.sum()))
        self.basis[self._new, self._old] = 1.0
        self.basis[self._lines, self._components] = reduction.loadings[:, used]

    def estimate(self, old: Estimate) -> Estimate:
        terms, smoothing = self._terms, old.smoothing
        free = np.ones(len(self.basis), dtype=bool)
        free[self._new] = old.free[self._old]
        # The multiple of the prior's variance that the covariance has where there are no data. A
        # sandwich has none, unless the ridge was chosen.
        prior = 0.0 if old.robust else 1.0
        if smoothing is not None:
            if old.robust and terms.ridged.any():
                prior = smoothing.inflation
            unseen = smoothing.unseen * smoothing.inflation
            prior += unseen
            others = smoothing.precision[self._components.stop :]
            smoothing = replace(
                smoothing,
                precision=np.append(terms.precision[terms.active], others),
                smoothing_correction=self._covariance(smoothing.smoothing_correction, unseen),
            )
        bread = self._covariance(old.bread, 1.0)
        covariance = self._covariance(old.covariance, prior)
        if (jackknife := resolved(old.jackknife)) is not None:
            gain, largest = self._covariance(jackknife.gain, 0.0), jackknife.largest @ self.basis.T
            jackknife = replace(jackknife, gain=gain, largest=largest)
        theta = self.basis @ old.theta
        return Estimate(theta, free, bread, covariance, old.robust, smoothing, jackknife)

    def gradient(self, old: Array) -> Array:
        """The gradients, a row each, of functions that depend on the fit's log risks alone."""
        scaled = old.copy()
        scaled[:, self._components] /= self._ridge_weight
        result = scaled @ self.basis.T
        factor = np.ones(len(self.basis))
        factor[self._lines] = self._ridge
        return np.multiply(result, factor, out=result)

    def reported(self, old: Reported, theta: Array) -> Reported:
        terms, kept, merged = self._terms, self._reduction.kept, self._reduction.merged
        n_coef, n_reduced = len(terms.names), len(self._reduction.terms.names)
        others = np.arange(len(old.names) - n_reduced)
        before = np.append(np.arange(len(kept)), n_reduced + others)
        after = np.append(kept, n_coef + others)
        values = np.zeros(n_coef + len(others))
        without_error = np.pad(~terms.active, (0, len(others)))
        values[after], without_error[after] = old.values[before], old.without_error[before]
        scales = _unmixing(terms)[merged][:, merged].tocoo()
        values[merged] = scales @ theta[self._lines]
        unchanged = sparse.coo_array(old.jacobian[np.ix_(before, self._old)])
        rows = np.append(after[unchanged.row], merged[scales.row])
        columns = np.append(self._new[unchanged.col], self._lines[scales.col])
        entries = np.append(unchanged.data, scales.data)
        jacobian: Any = Factored((len(values), len(theta)), entries, (rows, columns))
        idle = np.flatnonzero(~self._reduction.whole.active & ~terms.fixed)
        notes = {terms.names[j]: REDUNDANT for j in idle} | old.notes
        return Reported(terms.names + old.names[n_reduced:], values, jacobian, without_error, notes)

    def _covariance(self, old: Array, prior: float) -> Any:
        """With ``prior`` times the prior's variance in the directions that the fit did not see."""
        core, diagonal = old.copy(), np.zeros(len(self.basis))
        core[self._components, self._components] -= np.diag(prior / self._ridge_weight)
        diagonal[self._lines] = prior / self._ridge
        return Factored.of(sparse.diags_array(diagonal), self.basis, core)
