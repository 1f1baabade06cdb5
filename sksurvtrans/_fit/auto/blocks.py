"""The blocks that ``Auto()`` gives one column of ``X``: linear, categorical, smooth and missing.

Each penalty weight is one over the typical variance of a coefficient, in that coefficient's units.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.caching import cached_property
from ..._base.stored import stored
from ..._base.typing import Array
from ..._data.sample import Design, Sample, Scaling
from ..._risk_sets.product_limit import weighted_quantiles
from ...exceptions import InputError
from ...terms._base import Block, count_distinct
from ...terms._spline import interpolant, orthonormal_curves, spline_values, spread_knots

# These values, and those in `parts`, were chosen for the accuracy of predictions on simulations and
# on the cohorts that docs/evidence/accuracy.md names. They are not from a paper.
LINEAR = 0.25  # the typical log hazard ratio for a standard deviation of a column
CURVE = 0.06  # the typical standard deviation of the smoothest non-linear part of its effect
_PENALTY_POWER = 3.0  # the k-th smoothest spline has the typical variance CURVE**2 / k**3
_CLIPPED = 0.005  # the share of the rows at each end beyond which an effect is held level
_FEWEST_VALUES = 5  # distinct ones, for a smooth term
_KNOTS = 10


@stored("Slope")
@dataclass(frozen=True, kw_only=True, eq=False)
class Slope(Block):
    """An encoded column, held at ``ends`` beyond them."""

    ends: Array
    listed = True

    def columns(self, design: Design) -> Array:
        return np.clip(design.raw(self.inputs[0]), *self.ends)[:, None]


@stored("Levels")
@dataclass(frozen=True, kw_only=True, eq=False)
class Categories(Block):
    """An indicator for every category, so that the prior favours none."""

    listed = against_first = True

    def columns(self, design: Design) -> Array:
        later = np.array([design.raw(j) for j in self.inputs])
        return np.vstack([1 - later.sum(axis=0), later]).T


@stored("Bends")
@dataclass(frozen=True, kw_only=True, eq=False)
class HeldSplines(Block):
    """Natural splines that are held beyond their knots, and are 0 for a missing value."""

    knots: Array
    heights: Array
    orthonormal = True

    @property
    def headings(self) -> list[str]:
        return [f"curve({self.label})"] * len(self.names)

    def columns(self, design: Design, out: Array | None = None) -> Array:
        places = (design.raw(self.inputs[0]) - self.knots[0]) / np.ptp(self.knots)
        result = spline_values(self._spline, np.clip(places, 0.0, 1.0, out=places), out)
        if (missing := design.missing(self.inputs[0])) is not None:
            result[missing] = 0.0
        return result

    def scaling(self, sample: Sample) -> Scaling:
        """They have the mean 0 and the variance 1 among the known values."""
        missing, count = sample.design.missing(self.inputs[0]), len(self.names)
        known = 1.0 if missing is None else np.average(~missing, weights=sample.subject_weight)
        return Scaling(np.zeros(count), np.full(count, np.sqrt(known)))

    def standard(self, design: Design, scaling: Scaling, out: Array | None = None) -> Array:
        columns = self.columns(design, out)
        unscaled = not scaling.center.any() and (scaling.scale == 1).all()
        return columns if unscaled else scaling.apply(columns)

    def combined(self, coef: Array) -> "HeldSplines":
        """The one curve that has these coefficients."""
        heights = self.heights @ coef[:, None]
        return replace(self, names=self.names[:1], penalty_weights=None, heights=heights)

    @cached_property
    def _spline(self) -> Any:
        return interpolant(self.knots, self.heights)


@stored("Gap")
@dataclass(frozen=True, kw_only=True, eq=False)
class Gap(Block):
    """Whether a column's value is missing."""

    listed = True

    def columns(self, design: Design) -> Array:
        return np.isnan(design.given(self.inputs[0]))[:, None] * 1.0


class Measure:
    """The known values of one column of ``X``, and the blocks that it can have."""

    def __init__(self, sample: Sample, inputs: list[int], inflation: float) -> None:
        self.inputs, self._encoding, j = inputs, sample.encoding, inputs[0]
        self.name = column_name(sample, j)
        missing = sample.design.missing(j)
        known = slice(None) if missing is None else ~missing
        values, self._weight = sample.design.raw(j)[known], sample.subject_weight[known] / inflation
        self._n_values = count_distinct(values, _FEWEST_VALUES)
        self._ends = _ends(values, self._weight, clip=self._n_values >= _FEWEST_VALUES)
        self._values = np.clip(values, *self._ends)

    @cached_property
    def line(self) -> Block:
        """Its linear term, or its categories."""
        names = [self._encoding.names[j] for j in self.inputs]
        shared: dict[str, Any] = {
            "label": self.name,
            "inputs": self.inputs,
            "replaces": True,
            "pool": "lines",
        }
        if len(names) > 1:
            categories = self._encoding.categories[self._encoding.source[self.inputs[0]]] or []
            names = [f"{self.name}={categories[0]}", *names]
            # The difference of two categories then has the standard deviation 2 * LINEAR.
            weights = np.full(len(names), 0.5 / LINEAR**2)
            return Categories(names=names, penalty_weights=weights, **shared)
        # Two values are taken as two standard deviations apart, however rare one is.
        variance = np.ptp(self._ends) ** 2 / 4
        if self._n_values > 2:
            variance = np.cov(self._values, aweights=self._weight, ddof=0)
        weights = np.array([variance / LINEAR**2])
        return Slope(names=names, penalty_weights=weights, ends=self._ends, **shared)

    @cached_property
    def can_be_smooth(self) -> bool:
        return count_distinct(self._values, _FEWEST_VALUES) >= _FEWEST_VALUES

    def curve(self) -> Block | None:
        """The non-linear part of its smooth term."""
        knots = spread_knots(self._values, _KNOTS)
        try:
            heights = orthonormal_curves(knots, self._values, self._weight)[0]
        except InputError:  # its values are in too few clumps
            return None
        order = np.arange(1, heights.shape[1] + 1)
        return HeldSplines(
            label=self.name,
            inputs=self.inputs,
            names=[f"{self.name}[{k}]" for k in order],
            penalty_weights=order**_PENALTY_POWER / CURVE**2,
            pool="curves",
            knots=knots,
            heights=heights,
        )


def column_name(sample: Sample, j: int) -> str:
    """The name in ``X`` of an encoded column."""
    return sample.encoding.input_names[sample.encoding.source[j]]


def gap(sample: Sample, j: int) -> Block | None:
    """The indicator of a missing value, if an encoded column has both known and missing ones."""
    if (missing := sample.design.missing(j)) is None or missing.all():
        return None
    name = f"missing({column_name(sample, j)})"
    penalty_weights = np.array([(2 * LINEAR) ** -2])
    return Gap(label=name, inputs=[j], names=[name], penalty_weights=penalty_weights, pool="gaps")


def _ends(values: Array, weight: Array, clip: bool) -> Array:
    """The range, less a small share of the rows, and at least one, at each end."""
    if clip:
        share = np.clip(1.5 / weight.sum(), _CLIPPED, 0.05)
        # The upper end is the first value that passes its share by more than rounding can.
        shares = np.array([share, 1 - share + 2e-9])
        if np.ptp(weight):
            ends = weighted_quantiles(values, weight, shares)
        else:  # the same, without a sort
            ends = np.quantile(values, shares - 1e-9, method="inverted_cdf")
        if ends[1] > ends[0]:
            return ends
    return np.array([values.min(), values.max()])
