"""A usable fit for a transition that has few events."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.causes import Submodel
from .._base.checks import warn
from .._base.recording import recorded_warnings
from .._base.typing import Array
from .._data.arguments import read_groups, read_weights
from .._data.targets.single import Target
from .._estimators.cox import CoxPH
from .._estimators.parametric import ParametricModel
from .._record.record import Record
from ..exceptions import IdentifiabilityWarning, SurvivalWarning
from .hazard_models import fit_submodel, record_in

# Below this many events for each coefficient, bias and poor coverage become common (Vittinghoff
# and McCulloch, 2007).
_FEWEST_EVENTS = 5
_REMEDY = "Give it a simpler model or a ridge (alpha) in a dict of estimators, or pool states."


def no_columns(n_rows: int) -> pd.DataFrame:
    return pd.DataFrame(index=range(n_rows))


def fit_transition(
    part: Submodel, X: Any, moves: Target, weight: Any, cluster: Any
) -> tuple[Submodel, Any]:
    """Fit a transition's model. ``X``, ``moves``, ``weight`` and ``cluster`` are of all the rows.

    If its events are too few for that model, the transition is fitted without the columns. The
    second result is then a fit of the model that could read them, and otherwise None.
    """
    counted = read_weights(weight, len(moves))
    counted = np.ones(len(part.rows)) if counted is None else counted[part.rows]
    # Weights count rows, but small sampling weights do not make events fewer.
    n_events = max(counted @ part.y["event"], np.count_nonzero(counted * part.y["event"]))
    try:
        fitted = fit_submodel(part, weight, cluster, "MultiState")
    except ValueError as error:
        n_columns = np.shape(X)[1] if np.ndim(X) == 2 else 1
        if n_events >= _FEWEST_EVENTS * max(n_columns, 2):
            raise
        # If it cannot be fitted to all the moves together either, the fault lies elsewhere.
        y = moves.to_array()
        with recorded_warnings():
            whole = part._replace(X=X, y=y, rows=np.arange(len(y)))
            reader = fit_submodel(whole, weight, cluster, "MultiState").model
        fault = f"could not be fitted ({str(error).split('. ')[0].rstrip('.')})"
    else:
        reader, record = fitted.model, record_in(fitted.model)
        penalised = record.estimate.smoothing is not None or record.terms.alpha.any()
        if n_events >= _FEWEST_EVENTS * (1 if penalised else max(record.n_coef, 1)):
            return fitted, None
        if record.converged and record.estimate.has_errors:
            warn(
                f"There are only {n_events:g} event(s) for {record.n_coef} coefficient(s), so its "
                f"estimates and intervals are unreliable. {_REMEDY}",
                IdentifiabilityWarning,
            )
            return fitted, None
        fault = "has no finite estimate with standard errors"
    warn(
        f"With only {n_events:g} event(s) its model {fault}. It is fitted without the columns "
        f"instead, so all rows get the same hazard. {_REMEDY}",
        IdentifiabilityWarning,
    )
    return _without_columns(part, record_in(reader), counted, weight, cluster), reader


def _without_columns(
    part: Submodel, record: Record, counted: Array, weight: Any, cluster: Any
) -> Submodel:
    """Nelson and Aalen's estimate or, in place of a parametric model, a constant hazard."""
    kept = np.flatnonzero(counted)
    model = ParametricModel("exponential") if record.baseline.is_smooth else CoxPH()
    y, weight, cluster = part.y, part.take(weight), part.take(cluster)
    if cluster is not None and not np.ptp(read_groups(cluster, "cluster", len(y))[0][kept]):
        cluster = None
    if len(kept) == 1:  # a fit needs two rows, and two halves of one give the same hazard
        y, weight = y[[name for name in y.dtype.names or () if name != "subject"]], counted / 2
        y, weight = y[kept.repeat(2)], weight[kept.repeat(2)]
    else:
        model.set_params(robust=record.estimate.robust)
    with recorded_warnings(SurvivalWarning):
        model.fit(no_columns(len(y)), y, weight, cluster)
    return part._replace(model=model, X=no_columns(len(part.rows)))
