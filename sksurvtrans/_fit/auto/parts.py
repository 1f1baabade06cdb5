"""Time-varying effects and products of the columns' fitted parts."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.sample import Design, Sample, Scaling
from ..._likelihoods.objective import Point
from ..._numerics.linalg import cross_products, gram, scale_rows
from ...terms._base import Block, Timing
from ...terms._periods import period_of
from ...terms._varying import smooth_timing
from .blocks import HeldSplines

VARYING = 0.07  # the typical standard deviation over time of a standardised part's coefficient
PRODUCT = 0.05  # the typical coefficient of the product of two parts of the log risk
_TOWARDS_LINEAR = 0.1  # the log hazard ratio for a standard deviation that is added to each part
_MOST = 8  # of time-varying effects that need no evidence, and of products
_PERIODS = 8
_FUNCTIONS = 3  # of time, in each time-varying effect


@stored("Part")
@dataclass(frozen=True, eq=False)
class Part:
    """A column's share of the log risk in a first fit, less ``center`` and over ``size``."""

    name: str
    inputs: list[int]
    blocks: list[Block]
    coef: list[Array]
    center: float = 0.0
    size: float = 1.0

    @classmethod
    def of(
        cls, line: Block, fitted: list[tuple[Block, Array]], sample: Sample
    ) -> tuple["Part", Array]:
        """The standardised part, and its values.

        A little of the column's ``line`` is added, so that a column with no effect has a direction.
        """
        blocks, coef = [], []
        for block, values in fitted:
            if isinstance(block, HeldSplines):
                block, values = block.combined(values), np.ones(1)
            blocks.append(block)
            coef.append(values)
        part, weight = cls(line.label, line.inputs, blocks, coef), sample.subject_weight
        values, share = part.values(sample.design), weight / weight.sum()
        if len(line.names) == 1:
            plain = line.columns(sample.design)[:, 0]
            centred = plain - share @ plain
            towards_linear = np.copysign(
                _TOWARDS_LINEAR / np.sqrt(share @ centred**2), share @ (centred * values)
            )
            part = replace(part, blocks=[*blocks, line], coef=[*coef, np.array([towards_linear])])
            values += towards_linear * plain
        center = float(share @ values)
        size = max(float(np.sqrt(share @ (values - center) ** 2)), 1e-12)
        return replace(part, center=center, size=size), (values - center) / size

    def values(self, design: Design) -> Array:
        total = np.full(len(design.standard), -self.center)
        for block, coef in zip(self.blocks, self.coef, strict=True):
            total += np.dot(block.columns(design), coef)
        return total / self.size


@stored("PartDrift")
@dataclass(frozen=True, kw_only=True, eq=False)
class VaryingPart(Block):
    part: Part
    breaks: Array
    functions: Array
    orthonormal = True

    def columns(self, design: Design) -> Array:
        return self.part.values(design)[:, None]

    def scaling(self, sample: Sample) -> Scaling:
        """A part is standardised already."""
        return Scaling(np.zeros(1), np.ones(1))

    @property
    def timing(self) -> Timing:
        return Timing(self.breaks, self.functions)


@stored("PartProduct")
@dataclass(frozen=True, kw_only=True, eq=False)
class PartProduct(Block):
    first: Part
    second: Part

    @classmethod
    def of(cls, first: Part, second: Part, typical: float) -> "PartProduct":
        label = f"{first.name}:{second.name}"
        return cls(
            label=label,
            inputs=first.inputs + second.inputs,
            names=[f"{label}[1]"],
            penalty_weights=np.array([typical**-2]),
            pool=label,
            first=first,
            second=second,
        )

    def columns(self, design: Design) -> Array:
        return (self.first.values(design) * self.second.values(design))[:, None]


def _threshold(n_candidates: int) -> float:
    """A squared score that the largest of so many null ones passes about one time in ten."""
    return 2 * np.log(n_candidates) + 2


@dataclass(frozen=True)
class Candidates:
    """Parts with their ``values``, a column each, and the point of the fit that made them."""

    parts: list[Part]
    values: Array
    sample: Sample
    point: Point
    inflation: float

    def varying_effects(self) -> list[VaryingPart]:
        """For the largest parts, and for any other whose trend in time stands out."""
        sets = self.sample.risk_sets
        if np.ptp(sets.event_times) == 0:
            return []
        breaks, functions = smooth_timing(sets, _PERIODS, self.inflation)[0]
        functions = functions[:, :_FUNCTIONS]
        trend = functions[period_of(breaks, sets.event_times), 0][sets.event_time_index]
        each = scale_rows(self.point.event_residuals(self.values), trend)
        evidence = (sets.event_weight @ each) ** 2 / (sets.event_weight @ each**2)
        chosen = evidence / self.inflation > _threshold(len(self.parts))
        chosen[np.argsort([-part.size for part in self.parts], kind="stable")[:_MOST]] = True
        order = np.arange(1, functions.shape[1] + 1)
        return [
            VaryingPart(
                label=f"drift({part.name})",
                inputs=part.inputs,
                names=[f"drift({part.name})[{k}]" for k in order],
                penalty_weights=(order / VARYING) ** 2,
                pool="drifts",
                part=part,
                breaks=breaks,
                functions=functions,
            )
            for part, kept in zip(self.parts, chosen, strict=True)
            if kept
        ]

    def products(self, lines: "Candidates") -> list[PartProduct]:
        """For the pairs whose score stands out among those of all pairs.

        Each factor of a product is a column's fitted part or its linear term among the ``lines``,
        since an interaction that a fit left out can make the parts of its columns non-linear. Each
        product is a pool by itself: in one pool, the few that were picked for being large would
        raise each other's prior variance.
        """
        m, forms = len(self.parts), self.parts + lines.parts
        exposure = np.maximum(self.point.row_information, 0.0)
        values = np.hstack([self.values, lines.values])
        values -= exposure @ values / exposure.sum()
        score = cross_products(values, self.point.slope, values)
        variance = gram(values**2, exposure) - gram(values, exposure) ** 2 / exposure.sum()
        evidence = score**2 / (variance + 1e-9 * exposure.sum())
        # Of each pair's four forms, the best stands for it. The best pairs then compete.
        first, second = np.triu_indices(m, 1)
        by_form = evidence.reshape(2, m, 2, m)[:, first, :, second].reshape(-1, 4)
        pairs = np.argsort(-by_form.max(axis=1), kind="stable")[:_MOST]
        left, right = np.divmod(by_form[pairs].argmax(axis=1), 2)
        left, right = m * left + first[pairs], m * right + second[pairs]
        columns = values[:, left] * values[:, right]
        columns -= exposure @ columns / exposure.sum()
        bar = self.inflation * _threshold(max(len(first), 1))
        picked = _one_by_one(score[left, right], gram(columns, exposure), bar)
        return [
            PartProduct.of(forms[j], forms[k], PRODUCT * forms[j % m].size * forms[k % m].size)
            for j, k in zip(left[picked], right[picked], strict=True)
        ]


def _one_by_one(score: Array, variance: Array, bar: float) -> list[int]:
    """The largest squared score that passes the ``bar``, then the largest given that, and so on."""
    picked, floor = [], 1e-6 * variance.diagonal() + 1e-9
    for _ in score:
        evidence = score**2 / (variance.diagonal() + floor)
        k = int(evidence.argmax())
        if not evidence[k] > bar:
            break
        slope = variance[k] / variance[k, k]
        score, variance = score - slope * score[k], variance - np.outer(slope, variance[k])
        picked.append(k)
    return picked
