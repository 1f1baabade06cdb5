"""Standardized curves before the first event, and over a column with missing values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import CoxPH, FlexibleCox, make_target
from sksurvtrans.exceptions import AssumptionWarning
from sksurvtrans.inference import path_survival, standardized_survival
from tests.helpers import simulate

X, y = simulate(200)


@pytest.mark.parametrize("strata", [None, "c"])
def test_before_the_first_event_the_limit_is_that_of_the_first_event(strata):
    events = [y["time"][y["event"] & ((X["c"] == c) | (strata is None))].min() for c in (0, 1)]
    early, model = min(events) / 2, CoxPH(strata=strata).fit(X, y)
    table = standardized_survival(model, X, y, "c", times=[0, early, *set(events)])
    lows = [table.loc[(c, events[c]), "low"] for c in (0, 1)]
    for c in (0, 1):
        assert_allclose(table.loc[(c, early), ["estimate", "low", "high"]], [1, lows[c], 1])
        assert_allclose(table.loc[(c, 0), ["low", "high"]], 1)
    assert max(lows) < 1
    assert_allclose(table.loc[("1 - 0", early), ["low", "high"]], [lows[1] - 1, 1 - lows[0]])


@pytest.mark.parametrize("strata", [None, "c"])
def test_times_past_the_follow_up_draw_a_warning(strata):
    model, late = CoxPH(strata=strata).fit(X, y), 3 * y["time"].max()
    with pytest.warns(AssumptionWarning, match="at risk after time"):
        standardized_survival(model, X, y, "c", times=[late])
    with pytest.warns(AssumptionWarning, match="at risk after time"):
        path_survival(model, X[:1], make_target(time=[late], event=[0]))


def test_missing_values_are_no_level():
    rows = X.assign(c=X["c"].where(np.arange(200) % 10 > 0))
    model = FlexibleCox(curves=False, drift=False, interactions=False).fit(rows, y)
    table = standardized_survival(model, rows, y, "c", times=[1])
    means = [model.predict_survival_function(rows.assign(c=c), times=[1]).mean() for c in (0, 1)]
    assert_allclose(table["estimate"], [*means, means[1] - means[0]])
