"""The curves of some rows under a fit, of the kind that its baseline and its terms call for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.typing import Array
from .._data.table import InputTable
from .._likelihoods.baseline.covariance import BaselineCovariance
from .._record.record import Record
from ..terms._predictor import Prediction
from .curves import Curves
from .frailty_curves import MixedCurves
from .smooth_curves import SmoothCurves
from .step_curves import StepCurves, TimeVaryingCurves


class Rows(NamedTuple):
    """Some rows as a fit encodes them, with their strata and their groups of any frailty."""

    encoded: Array
    stratum: Array | None
    group: Array | None = None

    @classmethod
    def of(cls, record: Record, table: InputTable, kept: Array | slice = slice(None)) -> "Rows":
        encoding = record.encoding
        return cls(
            encoding.matrix(table, kept),
            encoding.stratum(table, kept),
            encoding.frailty_group(table, kept),
        )

    def take(self, rows: Array | slice) -> "Rows":
        stratum = None if self.stratum is None else self.stratum[rows]
        return Rows(self.encoded[rows], stratum, None if self.group is None else self.group[rows])

    @property
    def first_stratum(self) -> int:
        return 0 if self.stratum is None else int(self.stratum[0])

    def unseen(self, record: Record) -> Array:
        """Mark those whose frailty the fit did not see. They get the population's curves."""
        if self.group is None or record.frailties is None:
            return np.zeros(len(self.encoded), dtype=bool)
        return record.frailties.unseen(self.group)

    def kinds(self, record: Record) -> Array:
        """Rows with the same number share their event times and the form of their errors."""
        return self.unseen(record) + 2 * (0 if self.stratum is None else self.stratum)


def table_curves(record: Record, table: InputTable) -> Curves:
    return curves_of(record, *Rows.of(record, table))


def curves_of(
    record: Record, encoded: Array, stratum: Array | None, group: Array | None = None
) -> Curves:
    """Without the rows' ``group``, a frailty is left out."""
    curves = curves_at(record, record.predict(encoded, group), stratum)
    if group is None or record.frailties is None:
        return curves
    return MixedCurves.of(curves, record.frailties.population, record.frailties.unseen(group))


def curves_at(record: Record, prediction: Prediction, stratum: Array | None) -> Curves:
    if not record.baseline.is_smooth:
        return step_curves_at(record, prediction, stratum)
    parts = record.distribution, record.unique_times, prediction.eta, stratum
    return SmoothCurves(record.baseline, *parts, varying=prediction.varying)


def step_curves_at(record: Record, prediction: Prediction, stratum: Array | None) -> StepCurves:
    """For a fit that has steps: see `Record.on`."""
    parts = record.steps, record.distribution, record.unique_times, prediction.eta, stratum
    if prediction.varying is None:
        return StepCurves(*parts, shape=record.shape)
    return TimeVaryingCurves(*parts, shape=record.shape, varying=prediction.varying)


class Linearized(NamedTuple):
    """Curves with the sources of their errors: the ``jacobian`` of the rows' log risks in some
    parameters, and the ``covariance`` of those and of the baseline."""

    curves: StepCurves
    jacobian: Any
    covariance: BaselineCovariance

    @classmethod
    def of(cls, record: Record, rows: Rows) -> "Linearized":
        """For a fit that has steps. Under a frailty, the rows must be of one of `Rows.kinds`."""
        prediction, frailties = record.predict(rows.encoded, rows.group), record.frailties
        curves, jacobian = step_curves_at(record, prediction, rows.stratum), prediction.jacobian()
        covariance = BaselineCovariance(record.steps, record.estimate.covariance)
        if rows.group is None or frailties is None or frailties.errors is None:
            return cls(curves, jacobian, covariance)
        jacobian, covariance = frailties.within(
            covariance, rows.first_stratum, rows.group, jacobian
        )
        if rows.unseen(record)[0]:  # the variance, which is last, reshapes their distribution
            last = len(covariance.covariance) - 1
            curves = replace(curves, distribution=frailties.population, shape=last)
        return cls(replace(curves, baseline=covariance.baseline), jacobian, covariance)
