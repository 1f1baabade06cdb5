"""Held-out accuracy on real data, and on the simulated data that set the spline's default."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sksurv import datasets
from sksurv.column import encode_categorical
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    FlexibleCox,
    RelativeRiskPH,
    SplineLinkPH,
    TransformationModel,
)
from sksurvtrans.metrics import (
    concordance_scorer,
    integrated_brier_scorer,
    partial_likelihood_scorer,
)
from sksurvtrans.model_selection import EventStratifiedKFold, compare_models

from . import cohorts
from .common import Settings, censor, main
from .ensembles import Boosting, Forest
from .mending import MendedCox
from .peers import python_peer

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

OURS = {
    "`CoxPH`": CoxPH(),
    "`CoxPH`, mended in each fold": MendedCox(),
    '`CoxPH(alpha="auto")`': CoxPH(alpha="auto"),
    "`FlexibleCox`, lines only": FlexibleCox(curves=False, drift=False, interactions=False),
    "`FlexibleCox`": FlexibleCox(),
}
"""Compared on the cohorts. Each needs ``fit``, ``predict`` and ``predict_survival_function``."""
COX, FLEXIBLE, BEST = "`CoxPH`", "`FlexibleCox`", "the best of Cox, forest and boosting"


@cache
def cohort_scores(quick: bool) -> pd.DataFrame:
    """A row per cohort and model. ``error`` is that of the difference from Cox's skill."""
    rivals: dict[str, Any] = {"forest": Forest(2 if quick else 200)}
    if quick:
        X, y = datasets.load_gbsg2()
        y = y.astype([("event", bool), ("time", float)])
        loaded = [cohorts.Cohort(f"part {k}", X[k::7], y[k::7]) for k in (0, 1)]
    elif python_peer("SurvSet") and python_peer("xgboost"):
        loaded, rivals["boosting"] = [cohorts.load(name) for name in cohorts.NAMES], Boosting()
    else:
        return pd.DataFrame()
    rows = []
    for cohort in loaded:
        found = {label: cohorts.predict(model, cohort) for label, model in OURS.items()}
        found |= {label: cohorts.predict_once(model, cohort) for label, model in rivals.items()}
        skills = {label: cohorts.skill_by_row(cohort, own) for label, own in found.items()}
        shared = {"cohort": cohort.name, "rows": len(cohort.y), "events": cohort.y["event"].sum()}
        own = {
            label: {
                "C": cohorts.concordance(cohort, found[label]),
                "skill": skill.mean(),
                "error": stats.sem(skill - skills[COX]),
                "seconds": found[label].seconds,
            }
            for label, skill in skills.items()
        }
        own[BEST] = {
            key: max(own[label][key] for label in (COX, *rivals)) for key in ("C", "skill")
        }
        rows += [shared | {"model": label} | scores for label, scores in own.items()]
    return pd.DataFrame(rows)


def cohort_means(settings: Settings) -> list[dict]:
    rows, scores = [], cohort_scores(settings.quick)
    for label, own in scores.groupby("model", sort=False) if len(scores) else ():
        row = {"model": label}
        for key in ("C", "skill"):
            lead = scores.loc[scores["model"] == FLEXIBLE, key].to_numpy() - own[key].to_numpy()
            row[key] = f"{own[key].mean():.3f}"
            if label != FLEXIBLE:
                row[f"its lead in {key}"] = f"{lead.mean():+.4f} ({stats.sem(lead):.4f})"
                row[f"wins, losses in {key}"] = f"{(lead > 0).sum()}, {(lead < 0).sum()}"
        rows.append(row | {"fit (s)": "" if label == BEST else f"{own['seconds'].mean():.3f}"})
    return rows


def each_cohort(settings: Settings) -> list[dict]:
    rows, scores = [], cohort_scores(settings.quick)
    for name, own in scores.groupby("cohort", sort=False) if len(scores) else ():
        own = own.set_index("model")
        ours = own.loc[FLEXIBLE]
        row = {"cohort": name, "rows": ours["rows"], "events": ours["events"]}
        for key in ("C", "skill"):
            row[key] = f"{ours[key]:.3f}"
            for label in own.index.intersection([COX, "forest", "boosting"]):
                lead = round(ours[key] - own.loc[label, key], 3) + 0.0
                text = f"**{lead:+.3f}**" if lead < 0 else f"{lead:+.3f}"
                text += f" ({ours['error']:.3f})" * (key == "skill" and label == COX)
                row[f"{key} over {label.replace(COX, 'Cox')}"] = text
        rows.append(row)
    return rows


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
    sections |= {"cohort-means": cohort_means, "each-cohort": each_cohort}
    main(__doc__, {**sections, "spline-default": spline_default})
