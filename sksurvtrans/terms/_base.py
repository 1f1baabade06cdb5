"""A term is what a user asks for; a block is what it builds for the data of a fit."""

from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from .._base.checks import is_number
from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Design, Sample, Scaling
from ..exceptions import InputError

RIDGE = "ridge"


class Timing(NamedTuple):
    """Functions of time, constant between ``breaks``: ``values`` has a row per period."""

    breaks: Array
    values: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """Columns that take coefficients, and the way to make them for any rows.

    Blocks with one ``label`` are one term of the tables. ``inputs`` are the encoded columns that
    they are made of, and ``names`` has an entry per coefficient. If a block ``replaces`` its
    inputs, those get no linear term.

    With ``penalty_weights`` ``w``, the penalty is ``lambda * sum(w * coef**2) / 2``, and the fit
    chooses the smoothing parameter ``lambda``. That is a normal prior with the precisions
    ``lambda * w``. The blocks of the ``pool`` `RIDGE` share one ``lambda``. Those of any other pool
    learn from each other how far theirs lie from 1.

    With a ``mixing`` matrix (see `exchangeable_mixing`) the solver works with ``columns @ mixing``,
    all on one scale, and the prior is on the coefficients of those. The reported coefficients are
    still those of `columns`.
    """

    label: str
    inputs: list[int]
    names: list[str]
    replaces: bool = False
    penalty_weights: Array | None = None
    pool: str = ""
    undersmoothed: bool = False  # whether its penalty is lowered, so that its intervals hold
    mixing: Array | None = None
    listed: ClassVar[bool] = False  # whether each coefficient means something by itself
    against_first: ClassVar[bool] = False  # whether they are reported less the first
    fixed: ClassVar[bool] = False  # whether the coefficients are 1, and outside any link
    # Whether its `timing` samples a function of time, and so is exact only at the event times.
    sampled_in_time: ClassVar[bool] = False
    orthonormal: ClassVar[bool] = False  # whether its standardised columns are, in the fit's data

    def columns(self, design: Design) -> Array:
        """A row per row, in the units of the coefficients. By default they are the inputs."""
        return np.array([design.raw(j) for j in self.inputs]).T

    @property
    def timing(self) -> Timing | None:
        """If there is one, each column in turn has a coefficient for each of its functions."""
        return None

    def exact_at(self, times: Array) -> "Block":
        """The same block, with a `timing` that is exact at these ascending times."""
        return self

    @property
    def labels(self) -> list[str]:
        return [self.label] * len(self.names)

    @property
    def headings(self) -> list[str]:
        """Unless it is ``listed``, coefficients with one heading are one row of the summary."""
        return self.labels

    @property
    def lines(self) -> list[int]:
        """The encoded columns whose linear terms its coefficients are."""
        return []

    def inputs_of(self, k: int) -> list[int]:
        """The encoded columns behind one coefficient."""
        return [self.lines[k]] if self.lines else self.inputs

    @property
    def test(self) -> tuple[str, Array]:
        """The name of the term's own test, and the contrasts that are 0 under its null."""
        return self.label, np.eye(len(self.names))

    def scaling(self, sample: Sample) -> Scaling:
        """What brings the columns to a scale on which a solver can work."""
        columns = np.array(self.columns(sample.design), dtype=float, order="F")
        weight = sample.subject_weight
        scaling = Scaling.standardize(columns, weight)
        if self.mixing is None or not columns.any():
            return scaling
        # The mean variance of the mixed columns is the same under every reference category.
        variances = np.average((columns * scaling.scale @ self.mixing) ** 2, axis=0, weights=weight)
        scale = np.sqrt(variances.sum() / columns.any(axis=0).sum())
        return Scaling(scaling.center, np.full(len(variances), scale))

    def standard(self, design: Design, scaling: Scaling, out: Array | None = None) -> Array:
        """The working columns. They may be written to ``out``, to save memory."""
        columns = np.subtract(self.columns(design), scaling.center, out=out, order="F")
        columns *= 1 / scaling.scale
        return columns if self.mixing is None else np.asfortranarray(columns @ self.mixing)

    def exchangeable(self, sample: Sample) -> "Block":
        """The same block, in a form on which a ridge depends on no reference category or origin."""
        return self

    def written(self) -> tuple[Array, Array] | None:
        """If the columns were centred for accuracy: what a unit of each coefficient then adds to
        the slopes of the ``inputs`` (a row each), and to the constant."""
        return None


@stored("Lines")
@dataclass(frozen=True, kw_only=True, eq=False)
class LinearTerms(Block):
    """Adjacent encoded columns as they are. ``terms`` has the column of ``X`` behind each."""

    terms: list[str]
    listed = True

    @property
    def labels(self) -> list[str]:
        return self.terms

    @property
    def lines(self) -> list[int]:
        return self.inputs

    def columns(self, design: Design) -> Array:
        return design.raw()[:, self._span]

    def scaling(self, sample: Sample) -> Scaling:
        return Scaling(sample.scaling.center[self._span], sample.scaling.scale[self._span])

    def standard(self, design: Design, scaling: Scaling, out: Array | None = None) -> Array:
        return design.standard[:, self._span]

    @property
    def _span(self) -> slice:
        return slice(self.inputs[0], self.inputs[-1] + 1)


def exchangeable_mixing(sample: Sample, inputs: list[int]) -> Array | None:
    """The mixing under which independent priors treat all the categories of a column alike.

    If the categories' effects are independent with variance 1/2, their differences from the
    reference have the covariance ``(I + 11') / 2``. This is the symmetric square root of that.
    A category without rows is left as it is, and a single column needs no mixing.
    """
    if len(inputs) == 1:
        return None
    present = (sample.scaling.center[inputs] > 0) * 1.0
    count = max(present.sum(), 1.0)
    common = np.outer(present, present) * (np.sqrt(1 + count) - 1) / count
    return (np.eye(len(inputs)) + common) / np.sqrt(2)


@dataclass(frozen=True)
class Training:
    """The data of a fit, as a term sees them.

    ``built`` are the blocks of earlier terms. With a ``ridge``, columns must stay as they are
    written, since the penalty is on their coefficients. ``inflation`` is the mean of sampling
    weights, whose scale means nothing; it is 1 for weights that count rows.
    """

    sample: Sample
    built: list[Block]
    ridge: bool
    inflation: float = 1.0

    def locate(self, column: Any) -> tuple[str, list[int]]:
        """A column's name, and its encoded columns."""
        if not isinstance(column, str | int | np.integer):
            raise InputError(f"A column is one name or position; got {column!r}.")
        encoding = self.sample.encoding
        found = encoding.locate([column], "It")
        whole = encoding.source.count(encoding.source[found[0]]) == len(found)
        name = encoding.input_names[encoding.source[found[0]]]
        return name if whole and column not in encoding.names else encoding.names[found[0]], found

    def numeric(self, column: Any, fewest: int = 1) -> tuple[str, int, Array]:
        """The name, place and values of a column of numbers with enough distinct ones."""
        name, (j, *_) = self.locate(column)
        if not self.sample.encoding.is_numeric(j):
            raise InputError(f"It needs a numeric column, but {name!r} is categorical.")
        values = self.sample.design.raw(j)
        if (count := count_distinct(values, fewest)) < fewest:
            raise InputError(
                f"It needs at least {fewest} distinct values, but {name!r} has {count}."
            )
        return name, j, values

    def has_linear_term(self, j: int) -> bool:
        return self.has_main_effect(j) and not any(b.replaces and j in b.inputs for b in self.built)

    def has_main_effect(self, j: int) -> bool:
        """False for the indicator of a stratum, whose baseline takes the place of one."""
        return self.sample.encoding.source[j] not in self.sample.encoding.strata

    def has_free_slope(self, j: int) -> bool:
        """Whether the model can add any multiple of a column: by its linear term or by periods."""
        replacing = [block for block in self.built if block.replaces and j in block.inputs]
        return self.has_main_effect(j) and all(block.timing is not None for block in replacing)

    @property
    def weights_are_counts(self) -> bool:
        weight = self.sample.risk_sets.weight
        return self.inflation == 1 and bool((weight == np.round(weight)).all())


def rising_numbers(given: Any) -> Array:
    """An option's number or numbers; empty unless they are finite and in strictly rising order."""
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    values = np.array(items if all(map(is_number, items)) else [], dtype=float)
    return values if np.isfinite(values).all() and (np.diff(values) > 0).all() else np.zeros(0)


def count_distinct(values: Array, enough: int) -> int:
    """Exact if it is not ``enough``. The first rows usually settle it, without a full sort."""
    count = len(np.unique(values[:200]))
    return count if count >= enough else len(np.unique(values))


@dataclass(frozen=True, repr=False, eq=False)
class Term:
    """A frozen value whose repr is the code that makes it. A subclass writes `build`.

    A column can have one term of each ``role``. Terms are built in order of their ``stage``.
    """

    role: ClassVar[str] = "shape"
    stage: ClassVar[int] = 0

    def build(self, data: Training) -> list[Block]:
        raise NotImplementedError

    @property
    def columns(self) -> tuple[Any, ...]:
        """The columns of ``X`` that it names."""
        return (getattr(self, fields(self)[0].name),)

    def _main_effects(self) -> list["Term"]:
        """The shapes that it brings, each for a column that has no shape of its own."""
        return []

    def __post_init__(self) -> None:
        """Hold sequences as tuples, which cannot change and compare as a whole."""
        sequences = list | range | np.ndarray | pd.Series | pd.Index
        for name, value in vars(self).items():
            if isinstance(value, sequences) and np.ndim(value):
                vars(self)[name] = tuple(np.array(value, dtype=object).tolist())

    def __repr__(self) -> str:
        parts = []
        for field in fields(self):
            value = getattr(self, field.name)
            text = code_of(value)
            if field.default is MISSING or value != field.default:
                parts.append(f"{field.name}={text}" if field.kw_only else text)
        return f"{type(self).__name__}({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(repr(type(self)) + repr(self.columns))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _key(self) -> list[Any]:
        options = [getattr(self, field.name) for field in fields(self)]
        return [type(self), *(code_of(item) if hasattr(item, "dist") else item for item in options)]


def code_of(value: Any) -> str:
    """The code for an option's value, which may be a function or one of SciPy's distributions."""
    if isinstance(value, tuple):
        items = ", ".join(map(code_of, value))
        return f"({items},)" if len(value) == 1 else f"({items})"
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        named = (f"{name}={code_of(item)}" for name, item in value.kwds.items())
        return f"{value.dist.name}({', '.join([*map(code_of, value.args), *named])})"
    if isinstance(value, np.ufunc) and value.__name__ in np.__all__:
        return f"np.{value.__name__}"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    return repr(value.item() if isinstance(value, np.generic) else value)
