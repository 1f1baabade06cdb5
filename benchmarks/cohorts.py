"""Twenty public cohorts from SurvSet (Drysdale, 2022), and held-out scores on them."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold
from sksurv.metrics import concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

NAMES = [
    *("actg", "colon", "cost", "dataDIVAT1", "flchain", "Framingham", "GBSG2", "LeukSurv"),
    *("mgus", "nwtco", "pbc", "phpl04K8a", "prostate", "retinopathy", "rott2", "TRACE"),
    *("uis", "UnempDur", "veteran", "whas500"),
]
MOST_ROWS = 3000


@dataclass(frozen=True)
class Cohort:
    name: str
    X: pd.DataFrame
    y: np.ndarray

    @property
    def folds(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(StratifiedKFold(5, shuffle=True, random_state=0).split(self.X, self.y["event"]))

    @property
    def horizons(self) -> np.ndarray:
        """Eight quantiles of the event times, from 10% to 80%."""
        return np.unique(np.quantile(self.y["time"][self.y["event"]], np.arange(1, 9) / 10))


def load(name: str) -> Cohort:
    """A cohort of at most `MOST_ROWS` rows, with a missing number set to its column's median."""
    from SurvSet.data import SurvLoader

    table = SurvLoader().load_dataset(ds_name=name)["df"].query("time >= 0")
    if len(table) > MOST_ROWS:
        table = table.sample(MOST_ROWS, random_state=0)
    columns = {}
    for label, values in table.items():
        if label.startswith("num_"):
            columns[label] = values.astype(float).fillna(values.median())
        elif label.startswith("fac_") and label != "fac_chapter":  # flchain's cause of death
            columns[label] = values.astype(str).astype("category")
    y = Surv.from_arrays(table["event"] == 1, table["time"])
    return Cohort(name, pd.DataFrame(columns).reset_index(drop=True), y)


@dataclass(frozen=True)
class HeldOut:
    """Each row's predictions from the fold that did not see it, and the mean time of a fit."""

    risk: np.ndarray
    survival: np.ndarray
    seconds: float


def predict(model: Any, cohort: Cohort) -> HeldOut:
    X, y, horizons = cohort.X, cohort.y, cohort.horizons
    risk, survival, seconds = np.empty(len(y)), np.empty((len(y), len(horizons))), []
    for train, test in cohort.folds:
        start = time.process_time()
        fitted = clone(model).fit(X.iloc[train], y[train])
        seconds.append(time.process_time() - start)
        risk[test] = fitted.predict(X.iloc[test])
        survival[test] = [step(horizons) for step in fitted.predict_survival_function(X.iloc[test])]
    return HeldOut(risk, survival, float(np.mean(seconds)))


def predict_once(model: Any, cohort: Cohort) -> HeldOut:
    """`predict`, kept between runs in the folder that SKSURVTRANS_BENCHMARK_CACHE names."""
    if not (folder := os.environ.get("SKSURVTRANS_BENCHMARK_CACHE")):
        return predict(model, cohort)
    path = Path(folder) / f"{model!r}-{cohort.name}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **vars(predict(model, cohort)))
    with np.load(path) as stored:
        return HeldOut(stored["risk"], stored["survival"], float(stored["seconds"]))


def concordance(cohort: Cohort, held_out: HeldOut) -> float:
    """Harrell's C, averaged over the folds."""
    event, times = cohort.y["event"], cohort.y["time"]
    by_fold = [
        concordance_index_censored(event[test], times[test], held_out.risk[test])[0]
        for _, test in cohort.folds
    ]
    return float(np.mean(by_fold))


def skill_by_row(cohort: Cohort, held_out: HeldOut) -> np.ndarray:
    """Terms whose mean is the share of the Kaplan-Meier curve's Brier score that is removed."""
    event, times, horizons = cohort.y["event"], cohort.y["time"], cohort.horizons
    steps, null = kaplan_meier_estimator(event, times)
    followed = np.r_[1, kaplan_meier_estimator(event, times, reverse=True)[1]]
    at_horizon = np.searchsorted(steps, horizons, side="right")
    alive = times[:, None] > horizons
    if_dead = event / followed[np.searchsorted(steps, times)]
    weight = np.where(alive, 1 / followed[at_horizon], if_dead[:, None])
    null_loss = (weight * (alive - np.r_[1, null][at_horizon]) ** 2).mean()
    return 1 - (weight * (alive - held_out.survival) ** 2).mean(axis=1) / null_loss
