"""Validation by the bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sksurvtrans import CoxPH
from sksurvtrans.exceptions import InputError, ResamplingWarning
from sksurvtrans.metrics import validate
from sksurvtrans.model_selection import bootstrap_validate

from ..helpers import quiet, simulate, split_rows, weights_for

pytestmark = quiet
X, y = simulate(120)


def drawn(X, y, **options):
    """The table, and the data of each fit."""
    seen = []

    class Watched(CoxPH):
        def fit(self, X, y, sample_weight=None):
            seen.append((X, y, sample_weight))
            return super().fit(X, y, sample_weight)

    return bootstrap_validate(Watched(), X, y, 1.0, n_resamples=4, random_state=0, **options), seen


@pytest.mark.parametrize("weight", [None, weights_for(y) - 1], ids=["plain", "weighted"])
def test_optimism_is_the_mean_gap(weight):
    table, seen = drawn(X, y, sample_weight=weight)
    own, on_all = [], []
    for rows, target, counts in seen:
        model = CoxPH().fit(rows, target, counts)
        own.append(validate(model, rows, target, 1.0, sample_weight=counts)["estimate"])
        on_all.append(validate(model, X, y, 1.0, sample_weight=weight)["estimate"])
        assert len(rows) == 120 if weight is None else counts.sum() == weight.sum()
    assert_allclose(table["apparent"], own[0])
    assert_allclose(table["optimism"], np.mean(own[1:], axis=0) - np.mean(on_all[1:], axis=0))
    assert_allclose(table["estimate"][:-1], (table["apparent"] - table["optimism"])[:-1])
    assert (table["low"] <= table["estimate"]).all() and (table["estimate"] < table["high"]).all()


def test_subjects_and_clusters_are_drawn_whole():
    rows, target, subject = split_rows(X, y)
    for labels, options in [(subject, {}), (subject // 3, {"cluster": subject // 3})]:
        for sample, *_ in drawn(rows.reset_index(drop=True), target, **options)[1][1:]:
            counts = np.bincount(sample.index, minlength=len(rows))
            assert counts.max() > 1
            assert all(np.ptp(counts[labels == label]) == 0 for label in set(labels))


def test_noise_is_seen_through_but_a_frozen_model_has_no_optimism():
    noise = np.random.default_rng(0).normal(size=(120, 15))
    options = {"n_resamples": 40, "random_state": 0}
    table = bootstrap_validate(CoxPH(), noise, y, 1.0, **options)
    assert table.loc["concordance", "optimism"] > 0.05
    assert table.loc["calibration_slope", "optimism"] > 0.4
    table = bootstrap_validate(FrozenEstimator(CoxPH().fit(noise, y)), noise, y, 1.0, **options)
    assert abs(table.loc["concordance", "optimism"]) < 0.02


def test_other_models_and_workers():
    options = {"n_resamples": 3, "random_state": 0}
    expected = bootstrap_validate(CoxPH(), X, y, 1.0, **options)
    assert_array_equal(bootstrap_validate(CoxPH(), X, y, 1.0, n_jobs=2, **options), expected)
    for model in (CoxPHSurvivalAnalysis(), GridSearchCV(CoxPH(), {}, cv=2)):
        assert_allclose(bootstrap_validate(model, X, y, 1.0, **options), expected, atol=1e-6)
    search = GridSearchCV(CoxPH(), {}, cv=GroupKFold(2))
    table = bootstrap_validate(search, X, y, 1.0, cluster=np.arange(120) // 2, **options)
    assert table.attrs["n_failed"] == 0


def test_failures():
    rare = X.assign(site=["north"] * 60 + ["south"] * 59 + ["east"])
    with pytest.warns(ResamplingWarning, match="east"):
        table = bootstrap_validate(CoxPH(alpha=1), rare, y, 1.0, n_resamples=12, random_state=0)
    assert 0 < table.attrs["n_failed"] < 12
    with pytest.raises(InputError, match=r"metrics\.validate"):
        bootstrap_validate(np.full(120, 0.5), X, y, 1.0)
