"""A column raised to an estimated power (Fan, Fine and Jeong, 2012)."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._base.checks import check_choice, check_number, listing
from .._base.stored import stored
from .._base.typing import Array
from .._data.encoding import Encoding
from .._data.sample import Design, Sample, Scaling
from .._numerics.linalg import blocks
from ..exceptions import InputError
from ._base import Block, Term, Training
from ._families import Family, prepare, read_family
from ._priors import DEFAULT_PRIOR, Prior, read_prior

N_LANDMARKS = 5


@dataclass(frozen=True, repr=False, eq=False)
class Power(Term):
    """A column under Box and Cox's transformation, ``((x + shift)**exponent - 1) / exponent``.

    The shape only rises or only falls; an exponent of 1 is linear, and 0 the logarithm.

    Parameters
    ----------
    column : str or int
    prior : pair, float or frozen scipy.stats distribution, default=(-2, 2)
        A pair bounds the exponent and a number fixes it. With a distribution the fit maximises
        the posterior.
    family, shift, extrapolation
        As for :class:`~sksurvtrans.BoxCoxPH`.
    """

    column: str | int
    _: KW_ONLY
    prior: Any = DEFAULT_PRIOR
    family: Any = "box-cox"
    shift: Any = "auto"
    extrapolation: str = "hold"
    _fewest_values: ClassVar[int] = 3

    def build(self, data: Training) -> list[Block]:
        """Make the term's blocks for the ``data`` of a fit."""
        check_choice("extrapolation", self.extrapolation, ("hold", "formula"))
        read_family(self.family)
        fixed = read_prior(self.prior, "prior").fixed
        name, j, values = data.numeric(self.column, 1 if fixed else self._fewest_values)
        low, shift, weight = values.min(), self.shift, data.sample.subject_weight
        if isinstance(shift, str) and shift == "auto":
            shift = 0.0 if low > 0 or self.family == "yeo-johnson" else _smallest_gap(values) - low
        shift = check_number("shift (unless 'auto')", shift)
        if self.family == "box-cox":
            _require_positive(values + shift, name, "shift='auto'")
            middle = np.exp(np.average(np.log(values + shift), weights=weight))
        else:
            middle = np.average(values + shift, weights=weight)
        return [
            Powers(
                label=name,
                inputs=[j],
                names=[name],
                replaces=True,
                given_prior=self.prior,
                given_family=self.family,
                hold=self.extrapolation == "hold",
                shift=shift,
                low=float(low),
                high=float(values.max()),
                middle=float(middle),
                prior_weight=data.inflation,
            )
        ]


@stored("Powers")
@dataclass(frozen=True, kw_only=True, eq=False)
class Powers(Block):
    """A block of one column, which is a `family` of its `prepared` values at an exponent.

    ``low`` and ``high`` span the training values. ``middle`` is the mean of the shifted ones; for
    Box-Cox it is their geometric mean.
    """

    given_prior: Any
    given_family: Any
    hold: bool
    shift: float
    low: float
    high: float
    middle: float
    prior_weight: float = 1.0
    listed = True

    @property
    def prior(self) -> Prior:
        return replace(read_prior(self.given_prior, "prior"), weight=self.prior_weight)

    @property
    def family(self) -> Family:
        return read_family(self.given_family)

    @property
    def log_unit(self) -> float:
        """The written column is ``exp(exponent * log_unit)`` times the family's, but shifted."""
        return float(np.log(self.middle)) if self.given_family == "box-cox" else 0.0

    def scaling(self, sample: Sample) -> Scaling:
        return Scaling(np.zeros(1), np.ones(1))

    def prepared(self, design: Design | None) -> Array:
        """The rows' values, and then the landmarks: four across the range, and the middle."""
        values = np.zeros(0) if design is None else design.raw(self.inputs[0])
        values = np.maximum(values, self.low) if self.hold else values
        across = np.linspace(self.low, self.high, N_LANDMARKS - 1)
        shifted = np.concatenate([values + self.shift, across + self.shift, [self.middle]])
        if self.given_family == "box-cox":
            _require_positive(shifted, self.label, "extrapolation='hold' or a larger shift")
        return prepare(self.given_family, shifted, self.middle)

    def at_middle(self, exponent: float) -> Array:
        """The written column at the middle, and its derivative in the exponent."""
        middle = prepare(self.given_family, np.array([[self.middle]]), 1.0)
        return np.ravel(self.family(middle, np.array([exponent]), 1))


@dataclass(frozen=True)
class Shapes:
    """Transformed columns, 0 at their middle and with a root mean square of 1 at the landmarks.

    So scaled, a column's coefficient barely changes with its exponent. A single column may be
    given any number of exponents.
    """

    families: list[Family]
    prepared: Array
    log_unit: Array

    @classmethod
    def of(cls, powers: list[Powers], design: Design | None) -> "Shapes":
        n = N_LANDMARKS + (0 if design is None else len(design.standard))
        prepared = np.array([block.prepared(design) for block in powers]).reshape(-1, n)
        units = np.array([block.log_unit for block in powers])
        return cls([block.family for block in powers], prepared, units)

    def __getitem__(self, chosen: Array | list[int]) -> "Shapes":
        return Shapes(
            [self.families[j] for j in chosen], self.prepared[chosen], self.log_unit[chosen]
        )

    def take(self, rows: Array) -> "Shapes":
        return replace(self, prepared=self.prepared[:, np.append(rows, np.arange(-N_LANDMARKS, 0))])

    def factors(self, exponents: Array) -> Array:
        """The coefficients of the written columns, over those of these."""
        return np.exp(-exponents * self.log_unit) / self.scales(exponents, 0)[1]

    def family(self, values: Array, exponents: Array, order: int) -> list[Array]:
        if self.families.count(self.families[0]) == len(self.families):
            return self.families[0](values, exponents, order)
        rows = [
            family(values[[j]], exponents[[j]], order) for j, family in enumerate(self.families)
        ]
        return [np.vstack(parts) for parts in zip(*rows, strict=True)]

    def at(self, exponents: Array, order: int = 0) -> list[Array]:
        """A row per column, and its first ``order`` derivatives in the exponent."""
        n = self.prepared.shape[1] - N_LANDMARKS
        results = [np.empty((len(exponents), n)) for _ in range(order + 1)]
        middle, size, slope, second_derivative = (
            part[..., None] for part in self.scales(exponents, order)
        )
        for part in blocks(n, 2 * len(exponents)) if len(exponents) else ():
            values = np.broadcast_to(
                self.prepared[:, part], (len(exponents), part.stop - part.start)
            )
            shapes = self.family(values, exponents, order)
            for k, shape in enumerate(shapes):
                shape -= middle[k]
                shape /= size
                if k >= 1:
                    shape -= k * slope * shapes[k - 1]
                if k == 2:
                    shape -= second_derivative * shapes[0]
                results[k][:, part] = shape
        return results

    def scales(self, exponents: Array, order: int = 2) -> tuple[Array, Array, Array, Array]:
        """The family at the middle; the size ``c`` that divides it; ``c' / c``; ``c'' / c``."""
        marks = np.broadcast_to(self.prepared[:, -N_LANDMARKS:], (len(exponents), N_LANDMARKS))
        values = np.array(self.family(marks, exponents, order))
        gaps = values[..., :-1] - values[..., -1:]
        size = np.sqrt((gaps[0] ** 2).sum(axis=1) / (N_LANDMARKS - 1))
        size[size == 0] = 1.0  # a constant column
        slope = second_derivative = np.zeros(len(exponents))
        if order == 2:
            gaps /= 2 * size[:, None]
            slope = (gaps[0] * gaps[1]).sum(axis=1)
            second_derivative = (gaps[1] ** 2 + gaps[0] * gaps[2]).sum(axis=1) - slope**2
        return values[..., -1], size, slope, second_derivative


def by_column(value: Any, default: Any, encoding: Encoding, position: Array, option: str) -> list:
    """Spread an option over the columns; a dict leaves those it does not name at the default."""
    if not isinstance(value, dict):
        return [value] * len(position)
    encoding.locate(list(value), option)  # refuses a column named twice
    given = {j: item for key, item in value.items() for j in encoding.locate([key], option)}
    if others := sorted(given.keys() - set(position)):
        raise InputError(
            f"{option} names {listing(encoding.names[j] for j in others)}, but applies only to "
            f"the columns chosen by columns=: {listing(encoding.names[j] for j in position)}."
        )
    return [given.get(j, default) for j in position]


def _smallest_gap(values: Array) -> float:
    """Between values that differ by more than rounding; 1 for a constant."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 1e-14 * np.abs(values).max()]
    return float(gaps.min()) if len(gaps) else 1.0


def _require_positive(shifted: Array, name: str, remedy: str) -> None:
    if shifted.min() <= 0:
        raise InputError(
            f"Column {name!r} has {np.count_nonzero(shifted <= 0)} value(s) outside the Box-Cox "
            f"domain: value + shift must be positive, and is as low as {shifted.min():g}. "
            f"Use {remedy}, or family='yeo-johnson'."
        )
