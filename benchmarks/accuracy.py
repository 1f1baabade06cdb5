"""Held-out accuracy on real data, and on the simulated data that set the spline's default."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sksurv import datasets
from sksurv.column import encode_categorical
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sksurvtrans import BoxCoxPH, CoxPH, RelativeRiskPH, SplineLinkPH, TransformationModel
from sksurvtrans.metrics import (
    concordance_scorer,
    integrated_brier_scorer,
    partial_likelihood_scorer,
)
from sksurvtrans.model_selection import EventStratifiedKFold, compare_models

from .common import Settings, censor, main

DATA = {
    "gbsg2": datasets.load_gbsg2,
    "whas500": datasets.load_whas500,
    "veterans": datasets.load_veterans_lung_cancer,
    "aids": datasets.load_aids,
    "flchain": datasets.load_flchain,
}
LINKS = {
    "straight": lambda u: 0.8 * u,
    "hinge": lambda u: 1.4 * np.maximum(u, 0),
    "U": lambda u: 0.5 * u**2,
    "sine": lambda u: 1.2 * np.sin(1.5 * u),
}


def models(quick: bool) -> dict[str, Any]:
    inner = EventStratifiedKFold(2 if quick else 3, random_state=0)
    tuned = partial(GridSearchCV, cv=inner, scoring=partial_likelihood_scorer)
    trees, starts = (2, {"n_init": 1}) if quick else (100, {})
    return {
        "`CoxPH`": CoxPH(),
        "`CoxPH`, tuned": tuned(CoxPH(), {"alpha": [0, 1, 10, 100]}),
        "`BoxCoxPH`": BoxCoxPH(),
        "`BoxCoxPH`, tuned": tuned(BoxCoxPH(), {"lambda_prior": [(-2, 2), (0, 1), 0, 0.5, 1]}),
        "`SplineLinkPH`": SplineLinkPH(**starts),
        "`SplineLinkPH`, tuned": tuned(
            SplineLinkPH(n_knots=4, n_init=1 if quick else 5),
            {"smoothing": [0.001, 0.03, 1000], "monotone": [False, True]},
        ),
        "`RelativeRiskPH`": RelativeRiskPH(),
        "`TransformationModel`": TransformationModel(),
        "`TransformationModel`, tuned": tuned(
            TransformationModel(method="npmle"), {"r": [0, 1, 2, 4]}
        ),
        # Without a small ridge it fails on a collinear column.
        "scikit-survival's Cox": CoxPHSurvivalAnalysis(alpha=0.01),
        "random survival forest": RandomSurvivalForest(trees, min_samples_leaf=15, random_state=0),
        "gradient boosting": GradientBoostingSurvivalAnalysis(n_estimators=trees, random_state=0),
    }


def held_out(name: str, settings: Settings) -> list[dict]:
    X, y = DATA[name]()
    X = encode_categorical(X.drop(columns="chapter", errors="ignore"))  # it is the cause of death
    candidates, repeats = models(settings.quick), 2 if name == "flchain" else 5
    if X.isna().any(axis=None):
        imputer = SimpleImputer(strategy="median").set_output(transform="pandas")
        candidates = {label: make_pipeline(imputer, model) for label, model in candidates.items()}
    cv = EventStratifiedKFold(5, n_repeats=repeats, random_state=0)
    if settings.quick:
        step = max(1, len(y) // 200)
        X, y, cv = X.iloc[::step, :3], y[::step], EventStratifiedKFold(2, random_state=0)
    scoring = {"C": concordance_scorer, "Brier": integrated_brier_scorer}
    table = compare_models(candidates, X, y, cv=cv, scoring=scoring, n_jobs=settings.jobs)

    def gain(row: Any, score: str) -> str:
        text = "{:+.3f} ({:+.3f}, {:+.3f})".format(*row.filter(like=f"{score}_diff"))
        clear = row[f"{score}_diff_low"] > 5e-4 or row[f"{score}_diff_high"] < -5e-4
        return f"**{text}**" if clear else text

    return [
        {
            "model": label,
            "C": f"{row['C_mean']:.3f}",
            "gain in C": gain(row, "C"),
            "Brier": f"{-row['Brier_mean']:.4f}",
            "gain in Brier": gain(row, "Brier"),
            "fit (s)": f"{row['fit_time']:.2f}",
            "failed folds": row["n_failed"],
        }
        for label, row in table.iterrows()
    ]


def single_index(rng: np.random.Generator, n: int, p: int, link: str) -> tuple:
    """Binary, normal and skewed columns."""
    X = rng.normal(size=(n, p))
    X[:, ::2], X[:, 3::4] = np.sign(X[:, ::2]), (np.exp(0.6 * X[:, 3::4]) - 1.2) / 0.8
    coef = np.resize([1, 1, -0.5, 0.5, 0, 0.3, 0, -0.3], p)
    return X, censor(rng, rng.exponential(np.exp(-LINKS[link](X @ coef / np.linalg.norm(coef)))))


def default_trial(rng: np.random.Generator, n: int, p: int, link: str, n_init: int) -> dict:
    train, test = single_index(rng, n, p, link), single_index(rng, 3000, p, link)
    fits = {
        "Cox": CoxPH(),
        "always 4 knots": SplineLinkPH(n_knots=4, n_init=n_init),
        "the default": SplineLinkPH(n_init=n_init),
    }
    return {name: model.fit(*train).score(*test) for name, model in fits.items()}


def spline_default(settings: Settings) -> list[dict]:
    rows = []
    for link in LINKS:
        for n, p in [(110, 8), (400, 8)]:
            runs = settings.simulate(default_trial, 50, n, p, link, 1 if settings.quick else 40)
            cells = {name: f"{c.mean():.3f} ({c.sem():.3f})" for name, c in runs.items()}
            rows.append({"true link": link, "rows": n} | cells)
    return rows


if __name__ == "__main__":
    sections = {name: partial(held_out, name) for name in DATA}
    main(__doc__, {**sections, "spline-default": spline_default})
