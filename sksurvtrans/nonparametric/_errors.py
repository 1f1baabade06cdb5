"""The sampling error of a curve that is built from hazard increments, at every step at once.

An estimate ``x``, which is a row vector, has the error ``e[k] = e[k - 1] @ M[k] + new[k]``, where
``new[k]`` is linear in the errors of the hazard increments at event time ``k``. The delta method
takes the steps as uncorrelated and each as multinomial, which gives Greenwood's formula for one
state. The infinitesimal jackknife adds the squared influences of independent units, and needs no
Markov assumption (Glidden, 2002). Neither holds an array of units by times.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.config import require_memory
from .._base.typing import Array
from .._numerics.linalg import recurrence
from .._numerics.product_integral import StepProducts
from .._risk_sets.sets import RiskSets


@dataclass(frozen=True)
class Units:
    """The independent units of the jackknife, by sorted row.

    ``codes`` name subjects or clusters, alike in all groups; None makes each row a unit. ``weight``
    multiplies a row's influence: a sampling weight, or the root of a number of copies.
    """

    codes: Array | None
    weight: Array


@dataclass(frozen=True)
class Increments:
    """What each row adds to the error of ``x``, for a unit of its weight.

    At an event time every row at risk loses the mean of the ``jump`` over its risk set, and a row
    with an event gains its own.

    Attributes
    ----------
    sets : RiskSets
    member : (n_risk_sets, n_rows)
        Whether a row belongs to each of some separate risk sets, such as the states.
    at_risk : (n_risk_sets, n_event_times)
    jump : (size, n_events)
    initial : (size, n_rows), optional
        The influence on the value before the first step, of rows that are at risk then. The delta
        method does not use it.
    """

    sets: RiskSets
    member: Array
    at_risk: Array
    jump: Array
    initial: Array | None = None

    def covariance(self, units: Units | None, matrices: Array | None = None) -> Array:
        """Of ``x`` at the start and after each step: by the delta method if there are no ``units``.

        The step is the last axis. Without ``matrices``, which are ``M`` at each event time, ``x``
        is a plain running sum.
        """
        sets, size = self.sets, len(self.jump)
        require_memory(
            10 * len(sets) * size**2,
            f"The errors of {size} states on {len(sets):,} rows",
            "Pool some states",
        )
        steps = None
        if matrices is not None:
            steps = StepProducts(np.concatenate([np.eye(size)[None], matrices]))
        if units is not None:
            return self._jackknife(units, steps)
        weighted, means = self.jump * sets.event_weight, self._means[..., 1:]
        new = self._by_step(lambda a, b: weighted[a] * self.jump[b], self._event_step, size)
        new[..., 1:] -= np.einsum("rak,rbk->abk", means * self.at_risk[:, None], means)
        return _run(steps, new, both_sides=True)

    def influence(self, units: Units) -> Array:
        """Of each row, with its weight, on the first entry of a plain sum over all the steps."""
        sets, running = self.sets, np.cumsum(self._means[:, 0], axis=-1)
        total = -((running[:, sets.stop] - running[:, sets.start]) * self.member).sum(axis=0)
        total[sets.event_rows] += self.jump[0]
        return units.weight * (total if self.initial is None else total + self.initial[0])

    def total_variance(self, units: Units | None) -> float:
        """Of the first entry of a plain sum over all the steps."""
        if units is None:
            return max(float(self.covariance(None)[0, 0, -1]), 0.0)
        totals = self.influence(units)
        totals = totals if units.codes is None else np.bincount(units.codes, totals)
        return float(totals @ totals)

    @cached_property
    def _event_step(self) -> Array:
        """Step 0 is the start, so each event time is the step after its index."""
        return self.sets.event_time_index + 1

    @cached_property
    def _means(self) -> Array:
        """The mean jump by risk set, entry of ``x`` and step."""
        share = self.member.take(self.sets.event_rows, axis=1) * self.sets.event_weight
        sums = self._by_step(
            lambda r, a: share[r] * self.jump[a], self._event_step, len(share), len(self.jump)
        )
        sums[..., 1:] /= np.where(self.at_risk > 0, self.at_risk, np.inf)[:, None]
        return sums

    def _jackknife(self, units: Units, steps: StepProducts | None) -> Array:
        """A unit's influence is ``Z - W @ D``, where ``W`` is its weight in each risk set and ``D``
        carries the mean jumps forward. ``Z`` is only multiplied by ``M``, except where one of the
        unit's rows starts or ends. So the sums of ``Z'Z``, ``W'Z`` and ``W'W`` over all units obey
        recurrences, which need each unit's ``Z`` at those few steps alone.
        """
        carried = _run(steps, self._means)
        step, continues, added, joined = self._changes(units)
        added += np.einsum("rn,ran->an", joined, carried.take(step, axis=-1))
        z, w = _within_units(added, step, continues, steps), np.cumsum(joined, axis=1)
        z_before, w_before = z - added, w - joined
        # What the changes add to each of the three sums.
        new_zz = self._by_step(lambda a, b: z[a] * added[b] + added[a] * z_before[b], step, len(z))
        new_ww = self._by_step(
            lambda r, s: w[r] * joined[s] + joined[r] * w_before[s], step, len(w)
        )
        new_wz = self._by_step(
            lambda r, a: w[r] * added[a] + joined[r] * z_before[a], step, len(w), len(z)
        )
        halved = np.einsum("rsk,sak->rak", np.cumsum(new_ww, axis=-1) / 2, carried)
        mixed = np.einsum("rak,rbk->abk", carried, halved - _run(steps, new_wz))
        return _run(steps, new_zz, both_sides=True) + mixed + mixed.swapaxes(0, 1)

    def _changes(self, units: Units) -> tuple[Array, Array, Array, Array]:
        """Each row makes two changes, at its start and at its end. In order of unit and step:
        their steps, whether each carries on from the one before, what it adds to the unit's
        influence, and what it adds to the unit's weight in each risk set."""
        sets = self.sets
        step = np.stack([sets.start, sets.stop], axis=-1).ravel()
        added = np.zeros((len(self.jump), len(step)))
        for changes, jumps in zip(added, self.jump * units.weight[sets.event_rows], strict=True):
            changes[1::2][sets.event_rows] = jumps
        if self.initial is not None:
            added[:, ::2] = self.initial * units.weight
        weight = self.member * units.weight
        joined = np.stack([weight, -weight], axis=-1).reshape(len(weight), len(step))
        continues = np.tile([False, True], len(sets))
        if units.codes is not None:
            unit = np.repeat(units.codes, 2)
            order = np.argsort(unit * (sets.n_event_times + 1) + step, kind="stable")
            step, added, joined = (part.take(order, axis=-1) for part in (step, added, joined))
            continues = np.diff(unit[order], prepend=-1) == 0
        if self.initial is None:  # there is nothing to carry from a start at step 0
            continues[1:] &= step[:-1] > 0
        return step, continues, added, joined

    def _by_step(
        self, entry: Callable[[int, int], Array], step: Array, height: int, width: int | None = None
    ) -> Array:
        """Add up some matrices by their ``step``. ``entry(a, b)`` has that entry of them all.

        Without a ``width`` they are symmetric.
        """
        length = self.sets.n_event_times + 1
        sums = np.empty((height, height if width is None else width, length))
        for a, b in np.ndindex(sums.shape[:2]):
            known = width is None and b < a
            sums[a, b] = sums[b, a] if known else np.bincount(step, entry(a, b), length)
        return sums


def _run(steps: StepProducts | None, source: Array, *, both_sides: bool = False) -> Array:
    """`StepProducts.run` with the step as the last axis; without ``steps``, a running sum."""
    if steps is None:
        return np.cumsum(source, axis=-1)
    return steps.run(source.transpose(2, 0, 1).copy(), both_sides=both_sides).transpose(1, 2, 0)


def _within_units(added: Array, step: Array, continues: Array, steps: StepProducts | None) -> Array:
    """After each change, the total of its unit's changes, each carried forward to its step."""
    if not continues.any():
        return added
    if steps is None:
        return recurrence(continues.astype(float), added.T).T
    links, linked = np.zeros((len(step), len(added), len(added))), np.flatnonzero(continues)
    links[linked] = np.eye(len(added))
    linked = linked[step[linked - 1] < step[linked]]
    links[linked] = steps.between(step[linked - 1] + 1, step[linked] + 1)
    return _run(StepProducts(links), added[None])[0]
