"""The forest and the boosting that the cohorts' comparison runs, on frames with categories."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.model_selection import StratifiedKFold
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.util import Surv


def indicators(X: pd.DataFrame) -> np.ndarray:
    """A column for each level of a category, and just one if it has two levels."""
    second = [name for name in X.select_dtypes("category") if len(X[name].cat.categories) == 2]
    return pd.get_dummies(X.assign(**{name: X[name].cat.codes for name in second})).to_numpy(float)


class Forest(BaseEstimator):
    """scikit-survival's forest. Its cost grows with the distinct times, so those are rounded up."""

    def __init__(self, trees: int = 200, n_times: int = 60) -> None:
        self.trees = trees
        self.n_times = n_times

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> "Forest":
        event, time = y["event"], y["time"]
        shares = np.arange(1, self.n_times + 1) / self.n_times
        grid = np.unique([*np.quantile(time[event], shares, method="lower"), time.max()])
        self.forest_ = RandomSurvivalForest(
            self.trees, min_samples_leaf=10, max_features=1 / 3, random_state=0
        ).fit(indicators(X), Surv.from_arrays(event, grid[np.searchsorted(grid, time)]))
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.forest_.predict(indicators(X))

    def predict_survival_function(self, X: pd.DataFrame) -> Any:
        return self.forest_.predict_survival_function(indicators(X))


class Boosting(BaseEstimator):
    """XGBoost's Cox loss, with the depth and the rounds chosen by three inner folds."""

    def __init__(self, depths: tuple[int, ...] = (1, 2, 4), most_rounds: int = 600) -> None:
        self.depths = depths
        self.most_rounds = most_rounds

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> "Boosting":
        import xgboost

        event, time = y["event"], y["time"]
        data = xgboost.DMatrix(indicators(X), label=np.where(event, 1, -1) * (time + 1))
        folds = list(StratifiedKFold(3, shuffle=True, random_state=0).split(time, event))
        shared = {"objective": "survival:cox", "eta": 0.05, "subsample": 0.7, "nthread": 1}
        trials = []
        for depth in self.depths:
            options = shared | {"max_depth": depth, "min_child_weight": 3}
            path = xgboost.cv(
                options, data, self.most_rounds, folds=folds, early_stopping_rounds=30
            )
            trials.append((path["test-cox-nloglik-mean"].iloc[-1], len(path), options))
        _, rounds, options = min(trials, key=lambda trial: trial[0])
        self.booster_ = xgboost.train(options, data, rounds)
        self.baseline_ = BreslowEstimator().fit(self.predict(X), event, time)
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.booster_.inplace_predict(indicators(X), predict_type="margin").astype(float)

    def predict_survival_function(self, X: pd.DataFrame) -> Any:
        return self.baseline_.get_survival_function(self.predict(X))
