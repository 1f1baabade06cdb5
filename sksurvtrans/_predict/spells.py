"""The cumulative hazard of one subject whose columns change with time."""

from dataclasses import dataclass

import numpy as np

from .._base.config import require_memory
from .._base.typing import Array
from .._likelihoods.baseline.covariance import BaselineCovariance
from .._numerics.linalg import blocks
from .._record.record import Record
from .._risk_sets.times import reach
from .curve_error import CurveError
from .curves import CurveDistribution, reshaping
from .row_curves import Linearized, Rows


@dataclass(frozen=True)
class Spells:
    """Runs of event times, ``first`` to ``last``, in each of which one row and one period apply.

    A spell adds the error's cumulative hazard at its ``eta + H``, less that just before it began.
    If the subject's frailty is unknown, the log of the total is then taken to the cumulative hazard
    of the ``population``.
    """

    record: Record
    covariance: BaselineCovariance
    population: CurveDistribution | None
    first: Array
    last: Array
    eta: Array
    jacobian: Array

    @classmethod
    def of(cls, record: Record, rows: Rows, entry: Array, time: Array) -> "Spells":
        """From the rows of one subject, in order of time."""
        curves, jacobian, covariance = Linearized.of(record, rows)
        population = None if curves.distribution is record.distribution else curves.distribution
        shared = record, covariance.joint("path_survival"), population
        baseline, stratum = record.steps, rows.stratum
        before, last = baseline.own_indices(stratum, entry), baseline.own_indices(stratum, time)
        opens = np.searchsorted(baseline.stratum, 0 if stratum is None else stratum)
        first = np.where((before < 0) | (entry == 0), opens, before + 1)
        row = np.flatnonzero(last >= first)
        first, last = first[row], last[row]
        if (varying := curves.varying) is None:
            return cls(*shared, first, last, curves.eta[row], jacobian[row])
        assert baseline.period is not None
        cuts = np.flatnonzero(np.diff(baseline.period)) + 1
        pairs = zip(first, last, strict=True)
        edges = [[a, *cuts[(cuts > a) & (cuts <= b)], b + 1] for a, b in pairs]
        row = np.repeat(row, [len(of_row) - 1 for of_row in edges])
        first = np.array([edge for of_row in edges for edge in of_row[:-1]], dtype=int)
        last = np.array([edge - 1 for of_row in edges for edge in of_row[1:]], dtype=int)
        period = baseline.period[first]
        eta = curves.eta[row] + (varying.carriers[row] * varying.coef[period]).sum(axis=1)
        columns = jacobian.values[row][:, jacobian.source] * jacobian.timing[period]
        return cls(*shared, first, last, eta, columns)

    @property
    def event_times(self) -> Array:
        time, spans = self.record.steps.time, zip(self.first, self.last, strict=True)
        return np.hstack([[], *(time[a : b + 1] for a, b in spans)])

    def cumulative(self, times: Array) -> Array:
        """The cumulative hazard, at times from the first event on."""
        total = self._total(times)
        return total if self.population is None else self.population.cumulative(np.log(total))

    def deviation(self, times: Array) -> Array:
        """The standard error of `cumulative`."""
        if self.population is None:
            return self._deviation(times, np.zeros(len(times)))
        total = self._total(times)
        slope = self.population.hazards(np.log(total))[1] / total
        return slope * self._deviation(times, total * reshaping(self.population, np.log(total)))

    def _total(self, times: Array) -> Array:
        spell, time_indices = self._place(times)
        counted, anchors, owner, sign = self._anchors()
        cumulative = self.record.distribution.cumulative
        settled = np.append(0.0, np.cumsum(sign * cumulative(self._transformed(owner, anchors))))
        return settled[counted[spell]] + cumulative(self._transformed(spell, time_indices))

    def _deviation(self, times: Array, in_variance: Array) -> Array:
        """Of `_total`, with more slope ``in_variance`` of a frailty, the last parameter."""
        spell, time_indices = self._place(times)
        counted, anchors, owner, sign = self._anchors()
        require_memory(8 * len(anchors) ** 2, "The errors of so long a path", "Merge its rows")
        weight, at_anchors = self._slopes(owner, anchors)
        result = np.empty(len(times))
        for part in blocks(len(times), len(anchors) + at_anchors.shape[1], 2**18):
            past = sign * (np.arange(len(anchors)) < counted[spell[part], None])
            now, gradient = self._slopes(spell[part], time_indices[part])
            gradient[:, -1:] += in_variance[part, None]
            terms = now[None], (past * weight)[None], (gradient + past @ at_anchors)[None]
            error = CurveError(self.covariance, time_indices[part], anchors, *terms)
            result[part] = error.deviation[0]
        return result

    def _place(self, times: Array) -> tuple[Array, Array]:
        """The last spell and event time up to each time. None may precede the first event."""
        baseline = self.record.steps
        spell = np.searchsorted(baseline.time[self.first], reach(times), side="right") - 1
        time_indices = baseline.own_indices(baseline.stratum[self.first[spell]], times)
        return spell, np.minimum(time_indices, self.last[spell])

    def _anchors(self) -> tuple[Array, Array, Array, Array]:
        """How many of the spells' ends count within each spell; their event times, spells and
        signs."""
        resumes = (self.first > 0) & self.record.steps.together(self.first - 1, self.first)
        kept = np.column_stack([resumes, np.ones_like(resumes)]).ravel()
        place = np.flatnonzero(kept)
        time_indices = np.column_stack([self.first - 1, self.last]).ravel()[kept]
        return np.cumsum(kept)[::2], time_indices, place // 2, 2.0 * (place % 2) - 1

    def _transformed(self, spell: Array, time_indices: Array) -> Array:
        return self.eta[spell] + self.record.steps.log_baseline[time_indices]

    def _slopes(self, spell: Array, time_indices: Array) -> tuple[Array, Array]:
        """The derivatives of the error's cumulative hazard, in ``H`` and in the parameters."""
        distribution, x = self.record.distribution, self._transformed(spell, time_indices)
        hazard = distribution.hazards(x)[1]
        gradient = self.covariance.baseline.gradient[time_indices]
        gradient[:, : self.jacobian.shape[1]] += self.jacobian[spell]
        if self.record.shape is not None:
            gradient[:, self.record.shape] += reshaping(distribution, x)
        return hazard, gradient * hazard[:, None]
