"""Scorers and measures."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import metrics as theirs
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
from sksurv.meta import Stacking
from sksurv.nonparametric import kaplan_meier_estimator

from sksurvtrans import CoxPH, TransformationModel, diagnostics, make_target
from sksurvtrans.exceptions import AssumptionWarning, InputError, UndefinedScoreWarning
from sksurvtrans.metrics import (
    calibration_table,
    concordance_index,
    concordance_scorer,
    dynamic_auc_scorer,
    explained_variation,
    integrated_brier_scorer,
    ipcw_concordance_scorer,
    partial_likelihood_scorer,
)
from sksurvtrans.model_selection import EventStratifiedKFold

from .. import literal
from ..helpers import quiet, simulate, split_rows, weights_for

pytestmark = quiet
X, y = simulate(200, ties=True)
X_TEST, Y_TEST = (
    part[simulate(90, seed=1, ties=True)[1]["time"] < 4] for part in simulate(90, seed=1, ties=True)
)
UNTIED = simulate(200)
UNTIED_TEST = [part[simulate(90, seed=1)[1]["time"] < 4] for part in simulate(90, seed=1)]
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
@pytest.mark.parametrize("y_train", [None, UNTIED[1]], ids=["own", "train"])
def test_scorers_equal_scikit_survival(model, y_train):
    (X, y), (X_TEST, Y_TEST) = UNTIED, UNTIED_TEST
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
    assert_allclose(scorer(model, *split_rows(X_TEST, Y_TEST)[:2]), scorer(model, X_TEST, Y_TEST))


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


def test_ties_with_censorings_cost_nothing():
    """Everyone is seen under every time of censoring, so the weights undo it exactly."""
    model, died = CoxPH().fit(X, y), y["event"]
    rows, time = X[died], y["time"][died]
    whole = make_target(time=time, event=np.ones(len(time), bool))
    copies = np.concatenate([ended_at(whole, end) for end in (0.25, 0.75, 0.75, 2, 99)])
    for scorer in SCORERS[1:4]:
        expected = scorer(model, rows, whole)
        for y_train in (None, copies):
            found = scorer(y_train=y_train)(model, pd.concat([rows] * 5), copies)
            assert_allclose(found, expected)


@pytest.mark.parametrize("scorer", SCORERS[1:4], ids=repr)
def test_entry_times_cost_nothing(scorer):
    """Everyone is seen under every window of follow-up that they live to enter."""
    model, died = CoxPH().fit(X, y), y["event"]
    rows, time = X[died], y["time"][died]
    whole, frames, targets = make_target(time=time, event=np.ones(len(time), bool)), [], []
    for entry, end in [(0, 0.75), (0, 99), (0.5, 2), (1, 99), (0.3, 1.1)]:
        seen = ended_at(whole[time > entry], end)
        frames.append(rows[time > entry])
        start = np.full(len(seen), entry)
        targets.append(make_target(time=seen["time"], event=seen["event"], entry=start))
    late = model, pd.concat(frames), np.concatenate(targets)
    assert_allclose(scorer(*late), scorer(model, rows, whole))
    with pytest.raises(InputError, match="y_train"):
        scorer(y_train=y)(*late)
    lone = make_target(
        time=np.r_[0.1, time[1:]], event=whole["event"], entry=0.2 * (rows.index > rows.index[0])
    )
    with pytest.warns(AssumptionWarning, match="enter later"):
        assert np.isnan(scorer(model, rows, lone))


@pytest.mark.parametrize("scorer", SCORERS[1:4], ids=repr)
def test_y_train_censored_otherwise(scorer):
    X, y = simulate(600)
    model, other = CoxPH().fit(X, y), simulate(600, seed=1)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scorer(y_train=other)(model, X, y)
    other[::2] = ended_at(other[::2], 0.5)
    for scored, y_train in [(y, other), (other, y)]:
        with pytest.warns(AssumptionWarning, match="y_train"):
            scorer(y_train=y_train)(model, X, scored)


def test_models_that_predict_a_time():
    ridge = IPCRidge().fit(*simulate(200))
    expected = concordance_index(y, -ridge.predict(X))
    stack = Stacking(IPCRidge(), [("ridge", IPCRidge())]).fit(*simulate(200))
    for model in (ridge, FrozenEstimator(make_pipeline(ridge)), stack):
        assert concordance_scorer(model, X, y) == expected > 0.6
        assert min(s(model, X, y) for s in (ipcw_concordance_scorer, dynamic_auc_scorer)) > 0.6
        with pytest.raises(InputError, match="predicts a time"):
            partial_likelihood_scorer(model, X, y)


def test_wrapped_models():
    selector = RFE(CoxPH(ties="efron"), n_features_to_select=2).fit(X, y)
    stack = Stacking(CoxPH(), [("cox", CoxPH()), ("odds", TransformationModel())]).fit(X, y)
    columns = np.column_stack([base.predict(X) for base in stack.estimators_])
    for model, *inner in [
        (selector, selector.estimator_, selector.transform(X)),
        (stack, stack.final_estimator_, columns),
    ]:
        nested = FrozenEstimator(make_pipeline("passthrough", FrozenEstimator(model)))
        for function in [*SCORERS, diagnostics.residuals]:
            assert_allclose(function(nested, X, y), function(*inner, y))


def test_skops_stores_scorers_and_folds():
    skops = pytest.importorskip("skops.io")
    scoring = {scorer.name: scorer for scorer in SCORERS} | {
        "c": ipcw_concordance_scorer(y_train=y)
    }
    search = GridSearchCV(CoxPH(), {}, scoring=scoring, refit="c", cv=EventStratifiedKFold(2))
    data = skops.dumps(search.fit(X, y))
    loaded = skops.loads(data, trusted=skops.get_untrusted_types(data=data))
    for name, scorer in scoring.items():
        assert loaded.scoring[name](loaded, X, y) == scorer(search, X, y)


def test_explained_variation_with_exact_ties():
    """Without ties, the exact partial likelihood is Cox's."""
    exact, cox = (CoxPH(ties=ties).fit(*UNTIED) for ties in ("exact", "breslow"))
    found = explained_variation(exact, *UNTIED, TIMES)
    assert_allclose(found, explained_variation(cox, *UNTIED, TIMES), rtol=1e-6)


def test_a_bin_within_one_cluster_has_no_interval():
    risk = np.linspace(0.1, 0.9, len(y))
    cluster = np.where(risk > 0.5, -1, np.arange(len(y)))
    table = calibration_table(risk, None, y, 1.0, n_bins=2, cluster=cluster)
    assert table["observed"].notna().all()
    assert table.loc[0, ["low", "high"]].isna().all()
    assert table.loc[1, "low"] < table.loc[1, "observed"] < table.loc[1, "high"]
    with pytest.raises(InputError, match="only one label"):
        calibration_table(risk, None, y, 1.0, cluster=np.zeros(len(y)))
