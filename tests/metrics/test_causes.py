"""Scores, folds and comparisons for one of several causes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sksurv.util import Surv

from sksurvtrans import CoxPH, make_competing_target, make_target, metrics, nonparametric
from sksurvtrans._data.targets.cause import read_cause
from sksurvtrans._risk_sets.concordance import Pairs
from sksurvtrans.exceptions import InputError, UndefinedScoreWarning
from sksurvtrans.model_selection import EventStratifiedKFold, bootstrap_validate, compare_models

from ..helpers import differences, quiet, weights_for
from ..reference.validation import HORIZON, cohort
from .test_validate import ANSWERS, CUTS, assert_rows

pytestmark = quiet
WORDS = np.array(["alive", "relapse", "death"])  # the first cause in order is not the cohort's 1
SCORERS = [
    metrics.concordance_scorer,
    metrics.ipcw_concordance_scorer(tau=HORIZON),
    metrics.integrated_brier_scorer([HORIZON]),
    metrics.dynamic_auc_scorer([HORIZON]),
]


def sample(name="competing_tied", n=400):
    data = cohort(name, n)
    y = make_competing_target(time=data["time"], cause=WORDS[data["status"]], censored="alive")
    return data[["risk"]].to_numpy(), y


X, y = sample()


class Given(BaseEstimator):
    """Its column is the risk of relapse by the horizon, and the rest is that of death."""

    def fit(self, X, y, sample_weight=None):
        self.causes_ = np.unique(y["cause"][y["event"]])
        return self

    def predict_cumulative_incidence(self, X, times, *, cause=None):
        return (X if cause == "relapse" else 1 - X) * np.minimum(times / HORIZON, 1)


class ForOneCause(Given):
    def __init__(self, cause=None):
        self.cause = cause

    def fit(self, X, y, sample_weight=None):
        self.cause_ = self.cause or "death"
        return super().fit(X, y)


@pytest.mark.parametrize("name", ["competing", "competing_tied"])
def test_against_r(name):
    (X, y), answers = sample(name), ANSWERS[name]
    for model, cause in [
        (X[:, 0], "relapse"),
        (Given().fit(X, y), "relapse"),
        (make_pipeline(ForOneCause("relapse")).fit(X, y), None),
    ]:
        table = metrics.validate(model, X, y, HORIZON, cause=cause)
        assert_rows(table, answers, tied="tied" in name)
        assert table.attrs["cause"] == "relapse"
        benefit = metrics.net_benefit(model, X, y, HORIZON, CUTS, cause=cause)
        assert_allclose(benefit["model"], answers["net_benefit"])
        curve = metrics.calibration_curve(model, X, y, HORIZON, cause=cause)
        assert_allclose(curve.attrs["ici"], answers["ici"][0])
        scores = [scorer(cause=cause)(model, X, y) for scorer in SCORERS[2:]]
        assert_allclose(scores, [-answers["brier"][0], answers["auc"][0]])


def test_concordance_pair_by_pair():
    time, risk, weight = y["time"], X[:, 0], weights_for(y)
    own, other, site = y["cause"] == "relapse", y["cause"] == "death", np.arange(400) % 3
    outlives = (time > time[:, None]) | ((time == time[:, None]) & ~own)
    gone = other & (time < time[:, None])
    credit = (1 + np.sign(risk[:, None] - risk)) / 2
    pairs = own[:, None] * (outlives | gone) * np.outer(weight, weight) * (site == site[:, None])
    assert_allclose(
        metrics.concordance_index(y, risk, cause="relapse", sample_weight=weight, strata=site),
        np.average(credit, weights=pairs),
    )
    hazard = {t: 1 / np.sum((time > t) | ((time == t) & ~y["event"])) for t in time[~y["event"]]}
    left = {t: 1 - hazard[t] * np.sum((time == t) & ~y["event"]) for t in hazard}
    inverse = 1 / np.array([np.prod([left[s] for s in left if s < t]) for t in time])
    pairs = (own * inverse * (time < HORIZON))[:, None] * (
        outlives * inverse[:, None] + gone * inverse
    )
    for y_train in (None, y):
        found = SCORERS[1](cause="relapse", y_train=y_train)(Given().fit(X, y), X, y)
        assert_allclose(found, np.average(credit, weights=pairs))


def test_standard_errors_with_entry():
    X, y = sample(n=40)
    entry = np.where(np.arange(40) % 3, 0, y["time"] / 2)
    y = make_competing_target(time=y["time"], cause=y["cause"], censored="alive", entry=entry)
    weight = cohort("untied", 40)["w"].to_numpy()

    def table(weight):
        options = {"cause": "relapse", "sample_weight": weight, "robust": True}
        return metrics.validate(X, None, y, HORIZON, **options)[:6]

    influence = differences(lambda weight: table(weight)["estimate"], weight) * weight
    factor = np.array([1, 40 / 39, 40 / 39, 40 / 39, 1, 1])
    assert_allclose(table(weight)["se"], np.sqrt(factor * (influence**2).sum(axis=1)), rtol=1e-4)

    def pairs(weight):
        sets, rows, competing = read_cause(y, "relapse").sort(weight, np.arange(40) % 2)
        return Pairs(sets, X[rows, 0], 1 + sets.time, competing, HORIZON), rows

    found, rows = pairs(weight)
    expected = differences(lambda weight: pairs(weight)[0].concordance, weight)
    assert_allclose(found.influence(), expected[rows], atol=1e-9)


def test_calibration_table():
    table = metrics.calibration_table(X, None, y, HORIZON, cause="relapse", n_bins=1).iloc[0]
    expected = nonparametric.cumulative_incidence(y).at([HORIZON], cause="relapse").iloc[0]
    assert_allclose(table[["predicted", "observed"]], [X.mean(), expected["estimate"]])
    assert_allclose(table["high"] - table["low"], 2 * 1.96 * expected["se"], rtol=0.01)


@pytest.mark.parametrize("scorer", SCORERS, ids=repr)
def test_scorers(scorer):
    model, chosen = Given().fit(X, y), pickle.loads(pickle.dumps(scorer(cause="relapse")))
    assert scorer(model, X, y) == scorer(cause="death")(model, X, y) != chosen(model, X, y)
    status = np.rec.fromarrays([cohort("competing_tied")["status"], y["time"]], names="status,t")
    assert_allclose(scorer(cause=1)(X, None, status), chosen(model, X, y))
    alone = y["cause"] != "death"
    single = make_target(time=y["time"][alone], event=y["event"][alone])
    assert_allclose(chosen(model, X[alone], y[alone]), scorer(X[alone], None, single))
    if "brier" not in scorer.name:  # the first cause stays the model's first in a fold without it
        with pytest.warns(UndefinedScoreWarning):
            assert np.isnan(scorer(model, X[alone], y[alone]))


def test_folds_searches_and_comparisons():
    folds = EventStratifiedKFold(4, cause="relapse", random_state=0)
    for word in WORDS:
        assert np.ptp([np.sum(y["cause"][test] == word) for _, test in folds.split(X, y)]) <= 1
    splits = folds.split(X, y, np.arange(400) // 2)
    assert np.ptp([np.sum(y["cause"][test] == "relapse") for _, test in splits]) <= 1
    scorer = metrics.concordance_scorer(cause="relapse")
    expected = cross_val_score(Given(), X, y, cv=folds, scoring=scorer).mean()
    search = GridSearchCV(ForOneCause(), {}, cv=folds, scoring=SCORERS[2])
    for models, options in [
        ({"all": Given(), "one": ForOneCause(), "search": search}, {"cause": "relapse"}),
        ({"all": Given(), "one": ForOneCause("relapse")}, {}),
        ({"one": ForOneCause()}, {"scoring": scorer}),
    ]:
        table = compare_models(models, X, y, cv=4, random_state=0, **options)
        assert_allclose(table["concordance_mean"], expected)
    table = bootstrap_validate(ForOneCause(), X, y, HORIZON, cause="relapse", n_resamples=3)
    assert_allclose(table.loc["auc", "apparent"], ANSWERS["competing_tied"]["auc"][0])


def test_refusals():
    single = Surv.from_arrays(y["event"], y["time"])
    for message, (model, target, cause) in {
        "'death', 'relapse'": (Given().fit(X, y), y, "cure"),
        "one kind of event": (X, single, 1),
        "predict_cumulative_incidence": (CoxPH().fit(X, single), y, None),
        "fitted for cause 'death'": (ForOneCause().fit(X, y), y, "relapse"),
    }.items():
        with pytest.raises(InputError, match=message):
            metrics.validate(model, X, target, HORIZON, cause=cause)
    with pytest.raises(InputError, match="competing risks"):
        metrics.partial_likelihood_scorer(Given().fit(X, y), X, y)
