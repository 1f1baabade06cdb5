"""Times that are equal but for rounding, and times at the ends of the axis."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sksurvtrans import CoxPH, make_target, metrics
from sksurvtrans._data.targets.single import read_target
from sksurvtrans.exceptions import InputError

from ..helpers import every_step_estimator, quiet, simulate

pytestmark = quiet
X, y = simulate(300)
rng = np.random.default_rng(0)


@pytest.mark.parametrize("origin, unit", [(70, 365.25), (2015, 365.25), (2015, 8766), (19e3, 1440)])
@pytest.mark.parametrize("rescale", [1, 12 / 7])
def test_differences_tie_as_the_counts_do(origin, unit, rescale):
    counts = np.ceil(y["time"] * 8)
    start = np.random.default_rng(1).integers(3000, size=300) + origin * unit
    noisy = make_target(time=((start + counts) / unit - start / unit) * rescale, event=y["event"])
    exact = make_target(time=counts, event=y["event"])
    found, expected = CoxPH().fit(X, noisy), CoxPH().fit(X, exact)
    assert len(found.unique_times_) == len(expected.unique_times_) < len(set(noisy["time"]))
    assert_allclose(found.coef_, expected.coef_, rtol=1e-9)
    assert found.score(X, noisy) == pytest.approx(expected.score(X, exact))


@pytest.mark.parametrize(
    "time",
    [
        rng.exponential(size=10**6),
        10 ** rng.uniform(-15, 15, 2000),
        np.append(0, 1.7e9 + np.arange(9)),
        1 + 1e-10 * np.arange(1000),
        np.arange(1, 2000) / 64,
        np.repeat([100, 200, 300], 2) + 1e-6 * np.arange(6),
    ],
    ids=[
        "a million",
        "many magnitudes",
        "seconds since 1970",
        "a fine grid",
        "binary fractions",
        "broken ties",
    ],
)
def test_distinct_times_stay_distinct(time):
    found = read_target(make_target(time=time, event=np.ones(len(time), bool))).time
    assert len(np.unique(found)) == len(time)
    assert_allclose(found, time, rtol=1e-7)


def test_an_interval_made_tiny_on_purpose_stays_open():
    target = make_target(entry=[0, 2, 0], time=[1, 2 + 1e-9, 3], event=[1, 1, 1])
    sets = read_target(target).risk_sets()
    assert_array_equal(sets.sums(sets.weight), [2, 2, 1])


@pytest.mark.parametrize("single", ["time", "entry", "times", "time entry times"])
def test_float32(single):
    X, y = simulate(300, ties=True, entry=True)
    given = {name: np.round(y[name] * 0.4, 1) for name in ("time", "entry")}
    given["times"] = np.arange(1, 12) / 10

    def curves(time, entry, times):
        target = pd.DataFrame({"time": time, "event": y["event"], "entry": entry})
        model = CoxPH().fit(X, target)
        function = model.predict_survival_function(X[:1])[0]
        return model.predict_survival_function(X[:1], times=times)[0], function(times)

    stored = {name: given[name].astype(np.float32) for name in single.split()}
    assert_allclose(curves(**given | stored), curves(**given), rtol=1e-12)


@every_step_estimator
def test_negative_entry_is_a_shift_of_the_clock(make):
    time = np.where(np.arange(300) < 3, 0, y["time"])
    entry = time - np.random.default_rng(1).uniform(0.1, 3, 300)
    for rows in (slice(None), slice(3, None)):
        fits = [
            make().fit(X[rows], make_target(time=time + c, event=y["event"], entry=entry + c)[rows])
            for c in (0, 5)
        ]
        assert_allclose(fits[0].coef_, fits[1].coef_, rtol=1e-6)


def test_infinite_times():
    never = pd.DataFrame({"time": np.where(y["event"], y["time"], np.inf), "event": y["event"]})
    late = never.replace(np.inf, 1e3)
    assert_allclose(CoxPH().fit(X, make_target(**never)).coef_, CoxPH().fit(X, late).coef_)
    assert metrics.concordance_index(never, X["a"]) == metrics.concordance_index(late, X["a"])
    with pytest.raises(InputError, match="rows with an event"):
        make_target(time=[1, np.inf], event=[1, 1])
    with pytest.raises(InputError, match="follow-up ended"):
        make_target(time=[1, np.inf], event=[1, 0], entry=[0, 2])
    with pytest.raises(InputError, match="negative"):
        make_target(time=[1, -np.inf], event=[1, 0])
