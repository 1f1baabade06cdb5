"""Empirical likelihood with a cutoff from resampled subjects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksurvtrans import TransformationModel, datasets
from sksurvtrans._analysis.fitted import ANY_LIKELIHOOD, restore
from sksurvtrans.exceptions import InputError
from sksurvtrans.inference import (
    empirical_likelihood_interval,
    empirical_likelihood_region,
    empirical_likelihood_test,
)
from sksurvtrans.inference._empirical import bootstrap
from sksurvtrans.inference._empirical.ratio import Ratio

from ... import literal
from ...helpers import quiet, simulate, split_rows, weights_for

pytestmark = quiet
X, y = simulate(60)
MODEL = TransformationModel().fit(X, y)
BOOTSTRAP = {"method": "bootstrap", "n_resamples": 19, "random_state": 0}


def test_a_resample_against_the_literal_equations(monkeypatch):
    fit = restore(MODEL, X, y, None, None, ANY_LIKELIHOOD, "test")
    monkeypatch.setattr(bootstrap, "resample", lambda draw, **_: draw.__self__)
    job = bootstrap.bootstrap_ratios(
        Ratio(fit), [np.arange(3)], bootstrap.BootstrapOptions(1, None, 0, None)
    )
    rows = np.random.default_rng(0).integers(60, size=60)
    expected = literal.Equations(X.to_numpy()[rows], y[rows], MODEL.coef_, 1.0).row_scores
    found = job._ratios(np.bincount(rows, minlength=60)[fit.sample.rows] * 1.0)
    assert found[0] == pytest.approx(literal.empirical_ratio(expected), rel=1e-6)


def test_intervals_and_regions_invert_the_test():
    ends = empirical_likelihood_interval(MODEL, X, y, columns="a", **BOOTSTRAP).loc["a"]
    point = empirical_likelihood_region(MODEL, X, y, ["a", "b"], n_points=3, **BOOTSTRAP).boundary[
        0
    ]
    for value, columns in [(ends["low"], "a"), (ends["high"], "a"), (point, ["a", "b"])]:
        test = empirical_likelihood_test(MODEL, X, y, value, columns=columns, **BOOTSTRAP)
        assert test.statistic == pytest.approx(test.null_distribution.max(), rel=1e-3)
    with pytest.raises(InputError, match="at least 99"):
        empirical_likelihood_interval(MODEL, X, y, confidence_level=0.99, **BOOTSTRAP)


def test_the_draws_do_not_depend_on_the_form_of_the_data():
    weight = weights_for(y)
    (parts, target, source), rows = split_rows(X, y), np.repeat(np.arange(60), weight.astype(int))
    forms = [
        (X, y, weight),
        (parts, target, weight[source]),
        (X.iloc[rows[::-1]], y[rows[::-1]], None),
    ]
    first, *others = (
        empirical_likelihood_test(
            TransformationModel().fit(Z, outcome, own),
            Z,
            outcome,
            0,
            columns="a",
            sample_weight=own,
            **BOOTSTRAP,
        ).null_distribution
        for Z, outcome, own in forms
    )
    assert_allclose(others, [first, first], rtol=1e-5, atol=1e-8)
    with pytest.raises(InputError, match="whole numbers"):
        model = TransformationModel().fit(X, y, weight / 0.7)
        empirical_likelihood_test(model, X, y, 0, sample_weight=weight / 0.7, **BOOTSTRAP)


def test_a_doubtful_cutoff_is_told():
    assert "method='bootstrap'" in repr(empirical_likelihood_test(MODEL, X, y, 0))
    assert not empirical_likelihood_test(MODEL, X, y, 0, **BOOTSTRAP).doubtful
    frame, target = datasets.make_transformation(1000, random_state=0)
    model = TransformationModel().fit(frame, target)
    assert not empirical_likelihood_test(model, frame, target, 0).doubtful
    assert empirical_likelihood_interval(model, frame, target).attrs["doubtful"] == []
