"""Time-varying effects: by periods, smooth, or through a given function of time."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.checks import check_flag, listing
from .._base.stored import stored
from .._base.typing import Array
from .._data.sample import Design, Sample
from .._risk_sets.product_limit import weighted_quantiles
from .._risk_sets.sets import RiskSets
from ..exceptions import InputError
from ._base import Block, Term, Timing, Training, exchangeable_mixing, rising_numbers
from ._periods import Periods

MOST_PAIRS = 10**9
"""Of rows and event times in one stratum, under a function of time. That takes a few minutes."""
_MOST_PERIODS = 30
_EVENTS_A_PERIOD = 6
_LATE_POWER = 1.4
_MOST_FUNCTIONS = 10
_PENALTY_POWER = 3.0


@dataclass(frozen=True, repr=False, eq=False)
class Varying(Term):
    """An effect that changes with time: the column, or each category, times a function of time.

    A column with a :class:`Power` or a :class:`Spline` keeps that shape, and this is added to it.

    Parameters
    ----------
    column : str or int
    breaks : sequence of floats, optional
        Times that cut follow-up into periods ``(a, b]``, each with its own coefficient. By
        default the change is smooth, and penalised towards a constant by as much as the marginal
        likelihood asks; it is held constant on each of up to 30 periods.
    function : callable, optional
        In place of ``breaks``: a function of an array of times, such as ``np.log1p``. The
        coefficient is then ``b0 + b1 * function(t)``, as with ``tt()`` in R (Cox, 1972). It needs a
        partial likelihood, and work in proportion to rows times distinct event times, of which
        there may be a billion pairs. A model with a ``lambda`` cannot be pickled.
    undersmooth : bool, default=False
        Smooth less than the marginal likelihood asks. The estimate is noisier, but its intervals
        then also hold for a weak change, or one that turns round.
    """

    column: str | int
    _: KW_ONLY
    breaks: Any = None
    function: Any = None
    undersmooth: bool = False
    role = "drift"
    stage = 1

    def build(self, data: Training) -> list[Block]:
        """Make the term's blocks for the ``data`` of a fit."""
        (name, inputs), sample = data.locate(self.column), data.sample
        shapes = [block for block in data.built if block.inputs == inputs]
        if not data.has_main_effect(inputs[0]):
            raise InputError(f"{name!r} selects the strata, whose baselines are free in time.")
        if any(block.fixed for block in shapes):
            raise InputError(f"{name!r} is an offset, so its coefficient cannot change.")
        encoded = [sample.encoding.names[j] for j in inputs]
        if check_flag("undersmooth", self.undersmooth) and self.breaks is not None:
            raise InputError("undersmooth=True does not go with breaks, which have no smoothing.")
        if self.function is not None:
            if self.breaks is not None or self.undersmooth:
                other = "undersmooth=True" if self.undersmooth else "breaks"
                raise InputError(f"function settles the form in time, so it excludes {other}.")
            return [FunctionCoefficients.of(self.function, name, inputs, data)]
        if self.breaks is None:
            inflation = 1.0 if data.weights_are_counts else sample.weight_inflation
            timing, penalty_weights = smooth_timing(sample.risk_sets, inflation=inflation)
            return [
                SmoothCoefficients(
                    label=f"drift({name})",
                    inputs=inputs,
                    names=[
                        f"drift({e})[{k + 1}]" for e in encoded for k in range(len(penalty_weights))
                    ],
                    penalty_weights=np.tile(penalty_weights, len(inputs)),
                    undersmoothed=bool(self.undersmooth),
                    mixing=exchangeable_mixing(sample, inputs),
                    breaks=timing.breaks,
                    functions=timing.values,
                )
            ]
        breaks, periods = _read_breaks(self.breaks, sample.risk_sets)
        # Beside a shape, the coefficients are changes of its slope from the first period.
        skip, mark = (1, " change") if shapes else (0, "")
        return [
            PeriodCoefficients(
                label=f"drift({name})" if shapes else name,
                inputs=inputs,
                names=[f"{e}{mark} {period}" for e in encoded for period in periods[skip:]],
                replaces=not shapes,
                breaks=breaks,
                functions=np.eye(len(periods))[:, skip:],
            )
        ]


def smooth_timing(
    sets: RiskSets, most_periods: int = _MOST_PERIODS, inflation: float = 1.0
) -> tuple[Timing, Array]:
    """Polynomials in the share of events that have happened, and their penalty weights.

    They are orthonormal over the events, so a column's linear term is its average effect.
    ``inflation`` is the mean of sampling weights, which is taken out of the number of events.
    """
    n_events = max(round(sets.total_deaths / inflation, 6), sets.n_event_times)
    wanted = int(np.clip(n_events / _EVENTS_A_PERIOD, 2, most_periods))
    # Late events are far apart, so late periods have fewer.
    reached = 1 - (1 - np.arange(1, wanted) / wanted) ** _LATE_POWER
    cuts = weighted_quantiles(
        sets.event_times, sets.deaths, np.minimum(reached, 1 - 3 / max(n_events, 6))
    )
    earlier = sets.event_times[sets.event_times < sets.event_times.max()]
    if not len(earlier):
        raise InputError("All events are at one time, so nothing can change with time.")
    breaks = np.unique(np.minimum(cuts, earlier.max()))
    shares = Periods.of_events(breaks, sets.event_times, sets.deaths).shares
    degree, root = min(_MOST_FUNCTIONS, len(breaks)), np.sqrt(shares)[:, None]
    powers = np.polynomial.legendre.legvander(2 * np.cumsum(shares) - shares - 1, degree)
    basis, triangle = np.linalg.qr(powers * root)
    functions = (basis * np.sign(triangle.diagonal()) / root)[:, 1:]
    return Timing(breaks, functions), np.arange(1.0, degree + 1) ** _PENALTY_POWER


def _read_breaks(given: Any, sets: RiskSets) -> tuple[Array, list[str]]:
    """The breaks, and the names of the periods."""
    breaks = rising_numbers(given)
    if not len(breaks):
        raise InputError("breaks must be one or more finite times, in rising order.")
    edges = [f"{time:.12g}" for time in (0, *breaks)]
    names = [f"({start}, {end}]" for start, end in pairwise(edges)] + [f"({edges[-1]}, inf)"]
    shares = Periods.of_events(breaks, sets.event_times, sets.deaths).shares
    if not shares.all():
        raise InputError(
            f"The period {names[shares.argmin()]} has no event. Put breaks between the first and "
            f"the last event, at {sets.event_times.min():g} and {sets.event_times.max():g}."
        )
    return breaks, names


@stored("Drifts")
@dataclass(frozen=True, kw_only=True, eq=False)
class SmoothCoefficients(Block):
    """Each input times each of the ``functions``, which have a row for each period."""

    breaks: Array
    functions: Array

    def inputs_of(self, k: int) -> list[int]:
        return [self.inputs[k // self.functions.shape[1]]]

    def exchangeable(self, sample: Sample) -> Block:
        return replace(self, mixing=exchangeable_mixing(sample, self.inputs))

    @property
    def timing(self) -> Timing:
        return Timing(self.breaks, self.functions)


@stored("Steps")
@dataclass(frozen=True, kw_only=True, eq=False)
class PeriodCoefficients(SmoothCoefficients):
    """The same without smoothing, so that each coefficient can be read by itself.

    If they replace the linear terms, the test is that each input's coefficients are all equal.
    """

    listed = True

    @property
    def test(self) -> tuple[str, Array]:
        if not self.replaces:
            return super().test
        changes = np.diff(np.eye(len(self.functions)), axis=0)
        return f"drift({self.label})", np.kron(np.eye(len(self.inputs)), changes)


@stored("FunctionCoefficients")
@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionCoefficients(PeriodCoefficients):
    """Each input times a ``function`` of time, whose values by period are ``functions``.

    The partial likelihood reads a coefficient only at the event times. So each event time ends a
    period, on which the function has its value at that time, and nothing is approximated.

    Over the events the values have a ``mean`` and a standard deviation, their ``spread``. The
    solver works with the function divided by its spread and, if it is ``centred``, less its mean.
    That needs inputs ``with_linear_terms``, whose reported coefficients take the mean back.
    """

    function: Callable[[Array], Any]
    mean: float
    spread: float
    with_linear_terms: bool
    centred: bool
    sampled_in_time = True

    @classmethod
    def of(cls, function: Any, name: str, inputs: list[int], data: Training) -> Block:
        sets, encoding = data.sample.risk_sets, data.sample.encoding
        _require_within_limit(sets)
        times, place = np.unique(sets.event_times, return_inverse=True)
        values, deaths = _evaluated(function, times), np.bincount(place, sets.deaths)
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise InputError(
                f"function has one value at all the event times, from {times[0]:g} to "
                f"{times[-1]:g}, so nothing would change with time."
            )
        ends = [_evaluated(function, times[[k]])[0] for k in (0, -1)]
        if np.abs(ends - values[[0, -1]]).max() > 1e-9 * np.abs(values).max():
            raise InputError(
                "function must depend on each time alone, but its value changes with the other "
                "times that it is given, as a rank or a centred time would. Write such a constant "
                "as a number, or leave function out for a smooth effect."
            )
        mean = float(np.average(values, weights=deaths))
        linear = all(map(data.has_linear_term, inputs))
        return cls(
            label=f"drift({name})",
            inputs=inputs,
            names=[f"{encoding.names[j]}:{formula_of(function)}" for j in inputs],
            breaks=times[:-1],
            functions=values[:, None],
            function=function,
            mean=mean,
            spread=float(np.sqrt(np.average((values - mean) ** 2, weights=deaths))),
            with_linear_terms=linear,
            centred=linear and not data.ridge,
        )

    def columns(self, design: Design) -> Array:
        return super().columns(design) * self.spread

    @property
    def timing(self) -> Timing:
        return Timing(self.breaks, (self.functions - self._centre) / self.spread)

    @property
    def _centre(self) -> float:
        return self.mean if self.centred else 0.0

    def exact_at(self, times: Array) -> Block:
        values = _evaluated(self.function, times)
        return replace(self, breaks=times[:-1], functions=values[:, None])

    def written(self) -> tuple[Array, Array] | None:
        if not self.with_linear_terms:
            return None
        count = len(self.inputs)
        return -self._centre * np.eye(count), np.zeros(count)

    def exchangeable(self, sample: Sample) -> Block:
        return replace(
            self, centred=self.with_linear_terms, mixing=exchangeable_mixing(sample, self.inputs)
        )


def formula_of(function: Any) -> str:
    """Such as ``log1p(t)``; a function without a name is called ``f``."""
    name = str(getattr(function, "__name__", ""))
    return f"{name if name.isidentifier() else 'f'}(t)"


def _evaluated(function: Any, times: Array) -> Array:
    wanted = "function must take an array of times and return a number for each, as np.log1p does"
    if not callable(function):
        raise InputError(f"{wanted}; got {function!r}.")
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(times.astype(float)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}. It raised: {error}") from error
    if values.shape != times.shape or values.dtype.kind not in "biuf":
        raise InputError(
            f"{wanted}. For {len(times):,} time(s) it returned {values.dtype} of the shape "
            f"{values.shape}."
        )
    finite = np.isfinite(values)
    if not finite.all():
        raise InputError(
            f"The function {formula_of(function)} is not finite at the time(s) "
            f"{listing(times[~finite], 3)}. Unlike np.log, np.log1p is finite at 0."
        )
    return values.astype(float)


def _require_within_limit(sets: RiskSets) -> None:
    pairs = int(np.bincount(sets.stratum)[sets.event_time_stratum].sum())
    if pairs > MOST_PAIRS:
        raise InputError(
            f"With function=, the work grows as rows times distinct event times. These data have "
            f"{pairs:,} such pairs, and the limit is {MOST_PAIRS:,}. Round the times to a coarser "
            "unit, give breaks= instead, or leave function out for a smooth effect."
        )
