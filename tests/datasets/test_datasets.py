"""The simulators follow the papers' designs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sksurv.nonparametric import nelson_aalen_estimator

from sksurvtrans import BoxCoxPH, CoxPH, RelativeRiskPH, TransformationModel, datasets
from sksurvtrans.exceptions import InputError

from ..helpers import quiet

pytestmark = quiet
N = 20_000


def recovers(model, truth):
    table = model.summary()
    return (np.abs(table["coef"] - truth) < 4 * table["se"]).all()


@pytest.mark.parametrize("name", datasets.__all__)
def test_seeded(name):
    make = getattr(datasets, name)
    for first, second in zip(make(30, random_state=1), make(30, random_state=1), strict=True):
        assert_array_equal(first, second)
    assert not np.array_equal(make(30, random_state=1)[0], make(30, random_state=2)[0])
    with pytest.raises(InputError, match="n_samples"):
        make(1)


def test_box_cox():
    X, y = datasets.make_box_cox(
        N, coef=3, exponent=-1, other_coef=1, correlation=0.8, random_state=0
    )
    assert_allclose([X.corr().iloc[0, 1], y["event"].mean()], [0.8, 0.75], atol=0.01)
    assert recovers(BoxCoxPH(columns="z").fit(X, y), [3, 1, -1])


def test_spline_link():
    X, y = datasets.make_spline_link(N, censoring=0.4, random_state=0)
    assert_allclose([y["event"].mean(), X.var().mean() / 4], [0.6, 1], atol=0.015)
    assert recovers(CoxPH().fit(np.sin(X.to_numpy() @ [[1], [-1], [1], [-1], [1]] / 20**0.5), y), 5)


@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("options", [{"r": 0}, {"r": 2}, {"error": "normal"}])
def test_transformation(options, dependent):
    X, y = datasets.make_transformation(N, dependent_censoring=dependent, random_state=0, **options)
    assert_allclose(y["event"].mean(), 0.7, atol=0.012)
    assert recovers(TransformationModel(**options).fit(X, y), [0, 1])


@pytest.mark.parametrize(
    "scenario, hazards",
    [
        ("A", [0.25, 1]),
        ("B", np.log1p(np.exp([-1, 1.5]) / 2)),
        ("C", [0.5, 0.5 ** (5 / 3)]),
        ("D", [0.375, 0.4375]),
    ],
)
def test_two_sample(scenario, hazards):
    y, group = datasets.make_two_sample(2 * N, scenario=scenario, random_state=0)
    assert_allclose(y["event"].mean(), 0.75, atol=0.04)
    for label, expected in zip((1, 2), hazards, strict=True):
        time, hazard = nelson_aalen_estimator(y["event"][group == label], y["time"][group == label])
        assert_allclose(np.interp(0.5, time, hazard), expected, rtol=0.06)


def test_misspecified_cox():
    assert recovers(
        CoxPH().fit(*datasets.make_misspecified_cox(N, scenario="A1", random_state=0)), [2, 0.5]
    )
    X, y = datasets.make_misspecified_cox(N, scenario="A2", random_state=0)
    assert X["z"].abs().max() <= 1.98 and recovers(RelativeRiskPH().fit(X, y), [0.5, 0])
    assert_allclose(
        datasets.make_misspecified_cox(N, contamination=0.3, random_state=0)[0]["z"].mean(),
        1.5,
        atol=0.07,
    )
