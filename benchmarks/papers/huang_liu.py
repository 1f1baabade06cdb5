"""Huang and Liu (2006)."""

from functools import cache

import numpy as np
import pandas as pd
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import CoxPH, RelativeRiskPH, SplineLinkPH, datasets

from ..common import Settings
from .cells import mean_cell, numbers, rate_cell, spread_cell

TRUTH = np.array([1, -1, 1, -1, 1]) / np.sqrt(5)
DESIGNS = [(300, 0.2), (300, 0.3), (150, 0.4)]
# The mean and the standard deviation of the angle, by design.
TABLE_1 = numbers("""
10.427 4.463 10.962 4.444 13.048 5.952
1.921 0.681 2.108 0.754 3.137 1.239
1.965 0.724 2.159 0.789 3.261 1.305
""")
# By coefficient: mean, standard deviation, mean standard error, its deviation, coverage.
TABLE_2 = numbers("""
0.447 0.018 0.017 0.002 0.930
-0.448 0.018 0.017 0.002 0.934
0.446 0.017 0.017 0.002 0.940
-0.445 0.017 0.017 0.002 0.928
0.448 0.018 0.017 0.002 0.930
""")
# By column: Cox's coefficient and standard error, then those with the unknown link.
TABLE_3 = numbers("""
0.290 0.207 0.571 0.091
-0.009 0.009 -0.020 0.007
-0.033 0.006 -0.048 0.009
-0.000 0.009 0.013 0.003
-0.400 0.283 -0.716 0.057
0.457 0.266 -0.373 0.103
0.789 0.303 -0.140 0.180
0.007 0.023 -0.011 0.010
""")


class KnownLink:
    start = TRUTH

    def __call__(self, coef: np.ndarray, X: np.ndarray) -> tuple:
        half = X @ coef / 2
        hessian = np.einsum("i,ij,ik->ijk", -1.25 * np.sin(half), X, X)
        return 5 * np.sin(half), 2.5 * np.cos(half)[:, None] * X, hessian


def trial(rng: np.random.Generator, n: int, censoring: float) -> dict:
    X, y = datasets.make_spline_link(n, censoring=censoring, random_state=rng)
    spline = SplineLinkPH(n_knots=5, n_init=10, random_state=rng)
    models = {"identity": CoxPH(), "known": RelativeRiskPH(risk=KnownLink()), "unknown": spline}
    directions = {name: model.fit(X, y).coef_ for name, model in models.items()}
    return {
        name: np.degrees(np.arccos(abs(coef @ TRUTH) / np.linalg.norm(coef)))
        for name, coef in directions.items()
    } | {"coef": spline.coef_, "se": spline.coef_se_}


@cache
def runs_of(settings: Settings, design: tuple) -> pd.DataFrame:
    return settings.simulate(trial, 500, *design)


def table_1(settings: Settings) -> list[dict]:
    return [
        {
            "link": link,
            "n, censored": "{}, {:.0%}".format(*design),
            "mean angle": mean_cell(runs_of(settings, design)[link], mean, 500, 2),
            "its standard deviation": spread_cell(runs_of(settings, design)[link], spread, 500, 2),
        }
        for link, printed in zip(("identity", "known", "unknown"), TABLE_1, strict=True)
        for design, (mean, spread) in zip(DESIGNS, printed.reshape(3, 2), strict=True)
    ]


def table_2(settings: Settings) -> list[dict]:
    coefs, errors = (np.stack(runs_of(settings, DESIGNS[1])[name]).T for name in ("coef", "se"))
    return [
        {
            "true": f"{true:.3f}",
            "mean": mean_cell(coef, printed[0], 500),
            "standard deviation": spread_cell(coef, printed[1], 500),
            "mean s.e.": mean_cell(se, printed[2], 500),
            "deviation of the s.e.": spread_cell(se, printed[3], 500),
            "coverage": rate_cell(np.abs(coef - true) < 1.96 * se, printed[4], 500),
        }
        for true, coef, se, printed in zip(TRUTH, coefs, errors, TABLE_2, strict=True)
    ]


def table_3(settings: Settings) -> list[dict]:
    data, y = load_veterans_lung_cancer()
    X = pd.DataFrame(
        {"treatment": data["Treatment"] == "test", "age": data["Age_in_years"]}
        | {"Karnofsky": data["Karnofsky_score"], "diagnosis time": data["Months_from_Diagnosis"]}
        | {cell: data["Celltype"] == cell for cell in ("squamous", "smallcell", "adeno")}
        | {"prior therapy": 10 * (data["Prior_therapy"] == "yes")}
    )
    cox = CoxPH().fit(X, y)
    spline = SplineLinkPH(n_knots=4, n_init=3 if settings.quick else 600).fit(X, y)
    maxima = spline.maxima_.filter(like="coef(").to_numpy()
    nearest = np.abs(maxima[:10] @ TABLE_3[:, 2]).argmax()
    rows = [
        {
            "": name,
            "Cox": f"{cox.coef_[j]:.3f} ({cox.coef_se_[j]:.3f})",
            "Cox, printed": "{:.3f} ({:.3f})".format(*printed[:2]),
            "spline, printed": "{:.3f} ({:.3f})".format(*printed[2:]),
            "the maximum beside it": f"{maxima[nearest, j]:.3f}",
            "the best maximum": f"{spline.coef_[j]:.3f} ({spline.coef_se_[j]:.3f})",
        }
        for j, (name, printed) in enumerate(zip(X.columns, TABLE_3, strict=True))
    ]
    found = spline.maxima_["log_likelihood"]
    values = [cox.log_likelihood_, -475.18, -464.16, found[nearest], found[0]]
    return [
        *rows,
        dict(zip(rows[0], ["log-likelihood", *(f"{v:.2f}" for v in values)], strict=True)),
    ]


TABLES = {"huang-liu-1": table_1, "huang-liu-2": table_2, "huang-liu-3": table_3}
