"""Scorers, folds and the comparison of models."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics as theirs
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator

from sksurvtrans import BoxCoxPH, CoxPH, TransformationModel, make_target
from sksurvtrans.exceptions import InputError, ResamplingWarning, UndefinedScoreWarning
from sksurvtrans.metrics import (
    calibration_table,
    concordance_scorer,
    dynamic_auc_scorer,
    explained_variation,
    integrated_brier_scorer,
    ipcw_concordance_scorer,
    partial_likelihood_scorer,
)
from sksurvtrans.model_selection import EventStratifiedKFold, compare_models

from .. import literal
from ..helpers import quiet, simulate, split_rows, weights_for

pytestmark = quiet
X, y = simulate(200, ties=True)
X_TEST, Y_TEST = (
    part[simulate(90, seed=1, ties=True)[1]["time"] < 4] for part in simulate(90, seed=1, ties=True)
)
TIMES = np.array([0.3, 0.75, 1.0, 2.0])
SCORERS = [
    concordance_scorer,
    ipcw_concordance_scorer,
    integrated_brier_scorer(TIMES),
    dynamic_auc_scorer(TIMES),
    partial_likelihood_scorer,
]
MODELS = [
    CoxPH(),
    TransformationModel(),
    make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()),
    RandomSurvivalForest(5, min_samples_leaf=15, random_state=0),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("y_train", [None, y], ids=["own", "train"])
def test_scorers_equal_scikit_survival(model, y_train):
    fit, reference = (model.fit(X, y), X_TEST, Y_TEST), Y_TEST if y_train is None else y
    risk, survival = (
        model.predict(X_TEST),
        [curve(TIMES) for curve in model.predict_survival_function(X_TEST)],
    )
    assert_allclose(concordance_scorer(*fit), model.score(X_TEST, Y_TEST))
    assert_allclose(
        ipcw_concordance_scorer(tau=2, y_train=y_train)(*fit),
        theirs.concordance_index_ipcw(reference, Y_TEST, risk, 2)[0],
    )
    brier = theirs.integrated_brier_score(reference, Y_TEST, survival, TIMES)
    assert_allclose(integrated_brier_scorer(TIMES[::-1], y_train=y_train)(*fit), -brier)
    auc = theirs.cumulative_dynamic_auc(y, Y_TEST, risk, TIMES)[1]
    assert_allclose(dynamic_auc_scorer(times=TIMES[::-1], y_train=y)(*fit), auc)


def test_partial_likelihood():
    def gain(eta, **options):
        null = literal.log_likelihood(Y_TEST, 0 * eta, **options)
        return (literal.log_likelihood(Y_TEST, eta, **options) - null) / Y_TEST["event"].sum()

    model = CoxPH(strata="c", ties="efron").fit(X, y)
    expected = gain(model.predict(X_TEST), ties="efron", stratum=X_TEST["c"])
    assert_allclose(partial_likelihood_scorer(model, X_TEST, Y_TEST), expected)
    forest = MODELS[3].fit(X, y)
    assert_allclose(
        partial_likelihood_scorer(forest, X_TEST, Y_TEST), gain(np.log(forest.predict(X_TEST)))
    )
    odds, total = TransformationModel().fit(X, y), 0.0
    for i in np.flatnonzero(Y_TEST["event"]):  # under proportional odds, hazards go as 1 - S
        hazard = 1 - odds.predict_survival_function(X_TEST, times=Y_TEST["time"][i])[:, 0]
        total += np.log(hazard[i] / hazard[literal.at_risk(Y_TEST, Y_TEST["time"][i])].mean())
    assert_allclose(partial_likelihood_scorer(odds, X_TEST, Y_TEST), total / Y_TEST["event"].sum())


def ended_at(y, time):
    return make_target(time=np.minimum(y["time"], time), event=y["event"] & (y["time"] <= time))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_folds_that_end_early_or_late(model):
    X, y = simulate(300)
    grid, scorer = np.linspace(0.2, 2, 19), integrated_brier_scorer(np.linspace(0.2, 2, 19))
    whole = scorer(model.fit(X, y), X, y)
    early = ended_at(y, 1.25)
    survival = [
        curve(np.minimum(grid, 1.25 - 1e-8)) for curve in model.predict_survival_function(X)
    ]
    each = [
        theirs.brier_score(y, y, np.array(survival)[:, k], min(t, 1.25 - 1e-8))[1][0]
        for k, t in enumerate(grid)
    ]
    assert_allclose(scorer(model, X, early), -np.trapezoid(each, grid) / 1.8)
    assert scorer(model, X, early) == pytest.approx(whole, abs=0.015)
    for other in (dynamic_auc_scorer(grid), ipcw_concordance_scorer):
        assert other(model, X, early) == pytest.approx(other(model, X, y), abs=0.04)
    model.fit(X, early)
    assert scorer(model, X, y) == pytest.approx(whole, abs=0.03)
    assert np.isfinite(
        [
            s(y_train=early)(model, X, y)
            for s in (scorer, dynamic_auc_scorer(grid), ipcw_concordance_scorer)
        ]
    ).all()


@pytest.mark.parametrize("scorer", SCORERS, ids=repr)
def test_weights_and_undefined_scores(scorer):
    model, weight = CoxPH(strata="c").fit(X, y), weights_for(Y_TEST) - 1
    rows = np.repeat(np.arange(len(weight)), weight.astype(int))
    assert_allclose(
        scorer(model, X_TEST, Y_TEST, sample_weight=weight),
        scorer(model, X_TEST.iloc[rows], Y_TEST[rows]),
    )
    censored = ~Y_TEST["event"]
    if "brier" not in scorer.name:
        with pytest.warns(UndefinedScoreWarning):
            assert np.isnan(scorer(model, X_TEST[censored], Y_TEST[censored]))
    if scorer in SCORERS[1:4]:
        with pytest.raises(InputError, match="entry"):
            scorer(model, *split_rows(X_TEST, Y_TEST)[:2])


@pytest.mark.parametrize("routing", [False, True])
def test_one_search_with_every_scorer(routing):
    scoring, weight = {scorer.name: scorer for scorer in SCORERS}, weights_for(y)
    folds, groups = EventStratifiedKFold(2, random_state=0), np.arange(200) // 2
    with sklearn.config_context(enable_metadata_routing=routing):
        model = CoxPH().set_fit_request(sample_weight=True) if routing else CoxPH()
        search = GridSearchCV(
            model, {"alpha": [0, 1e4]}, scoring=scoring, refit="partial_likelihood_scorer", cv=folds
        )
        search.fit(X, y, sample_weight=weight, groups=groups)
    train, test = next(folds.split(X, y, groups))
    fitted = CoxPH().fit(X.iloc[train], y[train], weight[train])
    for name, scorer in scoring.items():
        expected = scorer(fitted, X.iloc[test], y[test], sample_weight=weight[test])
        assert_allclose(search.cv_results_[f"split0_test_{name}"][0], expected)
    assert search.best_params_ == {"alpha": 0}
    stored = pickle.dumps(search)
    assert b"sksurvtrans.metrics._" not in stored and b"sksurvtrans.model_selection._" not in stored
    assert pickle.loads(stored).score(X, y) == search.score(X, y)


def test_folds():
    folds = EventStratifiedKFold(4, n_repeats=2, random_state=0)
    tests = [test for _, test in folds.split(X, y)]
    assert len(tests) == folds.get_n_splits() == 8 and not np.array_equal(tests[0], tests[4])
    assert_array_equal(np.sort(np.concatenate(tests[:4])), np.arange(200))
    assert np.ptp([y["event"][test].sum() for test in tests]) <= 1 and {
        len(test) for test in tests
    } == {50}
    frame, target, subject = split_rows(X, y)
    splits = list(folds.split(frame, target, subject))
    assert all(not set(subject[train]) & set(subject[test]) for train, test in splits)
    assert np.ptp([target["event"][test].sum() for _, test in splits]) <= 1
    assert np.ptp([len(test) for _, test in splits]) <= 2
    with pytest.raises(InputError, match="3 groups"):
        next(folds.split(X, y, np.arange(200) % 3))
    with pytest.raises(InputError, match="shuffle"):
        EventStratifiedKFold(shuffle=False, n_repeats=2)


def test_compare_models():
    folds = EventStratifiedKFold(4, random_state=0)
    models = {
        "cox": CoxPH(),
        "search": GridSearchCV(BoxCoxPH(), {"lambda_prior": [0, 1]}, cv=2),
        "forest": MODELS[3],
        "broken": CoxPH(strata="nope"),
    }
    with pytest.warns(ResamplingWarning, match="'broken'"):
        table = compare_models(
            models, X, y, cv=folds, scoring=[concordance_scorer, integrated_brier_scorer], n_jobs=2
        )
    first, second = (cross_val_score(models[name], X, y, cv=folds) for name in ("cox", "forest"))
    assert_allclose(table.attrs["scores"]["concordance"]["forest"], second)
    margin = stats.t.ppf(0.975, 3) * np.sqrt((second - first).var(ddof=1) * (1 / 4 + 1 / 3))
    gap = second.mean() - first.mean()
    assert_allclose(
        table.loc["forest"].iloc[:5].astype(float),
        [second.mean(), second.std(ddof=1) * np.sqrt(7 / 12), gap, gap - margin, gap + margin],
    )
    assert table["n_failed"].tolist() == [0, 0, 0, 4] and "'nope'" in table.loc["broken", "error"]
    assert (table["fit_time"][:3] > 0).all() and (table["integrated_brier_mean"][:3] < 0).all()
    assert not hasattr(models["cox"], "coef_")


def test_compare_models_with_weights_and_groups():
    weight, groups = weights_for(y), np.arange(200) // 4
    inner = GridSearchCV(
        CoxPH(), {"alpha": [0.0]}, cv=EventStratifiedKFold(2), scoring=concordance_scorer
    )
    models = {"cox": CoxPH(), "pipeline": make_pipeline(StandardScaler(), CoxPH()), "search": inner}
    table = compare_models(models, X, y, cv=3, groups=groups, sample_weight=weight, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        expected = cross_validate(
            CoxPH().set_fit_request(sample_weight=True),
            X,
            y,
            cv=EventStratifiedKFold(3, random_state=0),
            scoring=concordance_scorer,
            params={"groups": groups, "sample_weight": weight},
        )
    assert_allclose(table["concordance_mean"], expected["test_score"].mean())


def test_explained_variation_and_calibration():
    model = CoxPH().fit(X, y)
    survival = model.predict_survival_function(X, times=TIMES)
    time, curve = kaplan_meier_estimator(y["event"], y["time"])
    pooled = curve[np.searchsorted(time, TIMES, side="right") - 1]
    expected = 1 - (survival * (1 - survival)).mean(axis=0) / (pooled * (1 - pooled))
    assert_allclose(explained_variation(model, X, y, [0, *TIMES]), [0, *expected])

    late = simulate(entry=True)
    with pytest.raises(InputError, match="delayed entry"):
        explained_variation(CoxPH().fit(*late), *late, TIMES)
    assert dynamic_auc_scorer([1, 1e3])(model, X, y) == dynamic_auc_scorer([1])(model, X, y)

    table, lowest = calibration_table(model, X, y, 1.0, n_bins=4), np.argsort(survival[:, 2])[:50]
    time, curve, ends = kaplan_meier_estimator(
        y["event"][lowest], y["time"][lowest], conf_type="log-log"
    )
    at = np.searchsorted(time, 1.0, side="right") - 1
    assert_allclose(table.iloc[0], [50, survival[lowest, 2].mean(), curve[at], *ends[:, at]])
