"""Fan, Fine and Jeong (2012)."""

import itertools
from functools import partial

import numpy as np
from scipy import special, stats
from sksurv.datasets import load_gbsg2

from sksurvtrans import BoxCoxPH, CoxPH, datasets, inference

from ..common import Settings, rate
from .cells import mean_cell, numbers, rate_cell

effect_test = partial(inference.effect_test, method="multiplier")

# For the coefficient and then the exponent: mean, variance, mean estimated variance, coverage.
TABLE_1 = numbers("""
1.001 0.0145 0.0146 95.1 -1.011 0.0103 0.0107 95.6
1.004 0.0142 0.0133 94.2 -0.506 0.0090 0.0082 94.4
1.006 0.0141 0.0137 94.7 0.002 0.0118 0.0115 95.7
1.002 0.0143 0.0139 94.4 0.514 0.0344 0.0347 95.6
0.993 0.0121 0.0120 95.3 1.024 0.0837 0.0871 95.7
2.005 0.0317 0.0314 95.1 -1.006 0.0113 0.0111 95.6
2.003 0.0269 0.0263 94.7 -0.506 0.0061 0.0059 94.5
2.007 0.0237 0.0232 94.1 -0.001 0.0057 0.0056 95.6
2.006 0.0216 0.0209 94.2 0.503 0.0107 0.0108 95.5
2.001 0.0182 0.0177 94.6 1.006 0.0229 0.0235 95.6
3.007 0.0498 0.0495 94.5 -1.004 0.0094 0.0091 94.6
3.006 0.0434 0.0428 94.6 -0.504 0.0052 0.0052 95.9
3.008 0.0375 0.0368 94.4 -0.002 0.0043 0.0043 95.7
3.008 0.0330 0.0322 94.1 0.501 0.0064 0.0065 95.6
3.006 0.0284 0.0276 94.2 1.003 0.0122 0.0127 96.0
""")
# Rejections in percent, by OPTIMAL and then by NAIVE; without and then with a second column.
TABLE_2 = numbers("""
5 4 4 5 5 5 nan nan nan nan nan nan nan
77 77 77 73 74 74 75 89 87 65 23 13 89
92 92 92 91 91 91 89 94 95 89 58 37 95
72 71 71 75 74 74 63 64 75 74 52 35 80
69 68 67 72 72 72 56 40 56 73 63 52 73
69 68 67 72 72 72 56 28 41 72 73 66 76
78 77 77 77 79 80 67 24 35 76 85 82 85
88 89 89 84 87 89 85 21 30 80 96 97 97
4 4 4 5 4 4 nan nan nan nan nan nan nan
78 78 79 74 76 76 76 88 87 69 27 14 88
93 93 92 92 92 92 91 94 95 91 63 38 95
74 73 73 76 76 76 66 66 76 75 49 33 79
70 68 67 73 73 73 54 44 58 74 63 49 74
70 69 68 73 73 73 56 31 44 72 73 64 76
78 77 77 78 79 80 66 27 38 77 85 82 85
88 88 88 84 87 88 84 23 32 81 95 97 97
""")
DESIGNS = [(0, 1), (0.002, -2), (0.05, -1), (0.1, -0.5), (0.2, 0), (0.3, 0.5), (0.4, 1), (0.5, 2)]
OPTIMAL = {
    f"U[-{end}, {end}], c = {c}": {"prior": (-end, end), "c": c}
    for end in (2, 1)
    for c in (0, 1, np.inf)
} | {"sup": {"prior": (-2, 2), "combine": "sup"}}
NAIVE = (-2, -1, 0, 1, 2, "true")
COLUMNS, EXPONENTS = ("tsize", "pnodes", "progrec"), (-2, -1, -0.5, 0, 0.5, 1, 2)


def estimation_trial(rng: np.random.Generator, coef: float, exponent: float) -> dict:
    model = BoxCoxPH().fit(*datasets.make_box_cox(coef=coef, exponent=exponent, random_state=rng))
    return dict(enumerate(model.summary()[["coef", "se"]].to_numpy().ravel()))


def table_1(settings: Settings) -> list[dict]:
    rows = []
    designs = itertools.product((1, 2, 3), (-1, -0.5, 0, 0.5, 1))
    for truth, printed in zip(designs, TABLE_1.reshape(-1, 2, 4), strict=True):
        runs = settings.simulate(estimation_trial, 1000, *truth).to_numpy().T.reshape(2, 2, -1)
        for name, (estimate, se), true, own in zip(
            ("beta", "lambda"), runs, truth, printed, strict=True
        ):
            rows.append(
                {
                    "beta, lambda": "{}, {}".format(*truth),
                    "of": name,
                    "mean": mean_cell(estimate, own[0], 1000),
                    "variance": mean_cell((estimate - estimate.mean()) ** 2, own[1], 1000, 4),
                    "estimated variance": mean_cell(se**2, own[2], 1000, 4),
                    "coverage": rate_cell(np.abs(estimate - true) < 1.959964 * se, own[3] / 100),
                }
            )
    return rows


def table_2_fit(
    rng: np.random.Generator, coef: float, exponent: float, other: float | None
) -> tuple:
    """The leading arguments of ``effect_test``, on new data."""
    X, y = datasets.make_box_cox(
        250, coef=coef, exponent=exponent, other_coef=other, random_state=rng
    )
    return BoxCoxPH(columns="z", lambda_prior=1.0).fit(X, y), X, y, "z"


def power_trial(
    rng: np.random.Generator, coef: float, exponent: float, other: float | None
) -> dict:
    fit = table_2_fit(rng, coef, exponent, other)
    tests = {
        name: effect_test(*fit, n_resamples=399, random_state=rng, **options)
        for name, options in OPTIMAL.items()
    }
    found = {name: test.pvalue for name, test in tests.items()}
    for name in NAIVE:
        fixed = exponent if name == "true" else name
        score = np.interp(fixed, tests["sup"].exponents[:, 0], tests["sup"].process)
        found[f"naive, {name}"] = stats.chi2.sf(score, 1)
    return found


def table_2(settings: Settings) -> list[dict]:
    rows = []
    for (other, design), printed in zip(
        itertools.product((None, 1.0), DESIGNS), TABLE_2, strict=True
    ):
        runs = settings.simulate(power_trial, 1000, *design, other)
        rows.append({"columns": 2 if other else 1, "beta, lambda": "{}, {}".format(*design)})
        for (name, p), percent in zip(runs.items(), printed, strict=True):
            if not np.isnan(percent):
                rows[-1][name] = rate_cell(p <= 0.05, percent / 100, digits=2)
    return rows


def naive_trial(rng: np.random.Generator, coef: float, exponent: float) -> dict:
    fit = table_2_fit(rng, coef, exponent, None)
    return {
        f"naive, {fixed}": effect_test(*fit, prior=fixed, n_resamples=399, random_state=rng).pvalue
        for fixed in NAIVE[:3]
    }


def naive_tests(settings: Settings) -> list[dict]:
    """Table 2's naive tests, with p-values from multipliers and not from the chi-squared law."""
    rows = []
    for design, printed in zip(DESIGNS, TABLE_2[:8, 7:10], strict=True):
        runs = settings.simulate(naive_trial, 1000, *design)
        rows.append(row := {"beta, lambda": "{}, {}".format(*design)})
        for (name, p), percent in zip(runs.items(), printed, strict=True):
            hits = p <= 0.05
            row[name] = (
                rate(hits) if np.isnan(percent) else rate_cell(hits, percent / 100, digits=2)
            )
    return rows


def sup_trial(rng: np.random.Generator, coef: float, exponent: float, other: float | None) -> dict:
    fit = table_2_fit(rng, coef, exponent, other)
    test = effect_test(*fit, prior=(-5, 5), combine="sup", n_resamples=399, random_state=rng)
    return {"p": test.pvalue}


def wide_sup_tests(settings: Settings) -> list[dict]:
    """Table 2's sup test, over exponents from -5 to 5."""
    rows = []
    for other, printed in zip((None, 1.0), TABLE_2[:, 6].reshape(2, -1), strict=True):
        row: dict = {"columns": 2 if other else 1}
        rows.append(row)
        for design, percent in zip(DESIGNS[1:], printed[1:], strict=True):
            p = settings.simulate(sup_trial, 1000, *design, other)["p"]
            row["{}, {}".format(*design)] = rate_cell(p <= 0.05, percent / 100, digits=2)
    return rows


def gbsg2_fits() -> list[tuple[dict, tuple]]:
    """Each column alone, and then adjusted for treatment and age."""
    X, y = load_gbsg2()
    return [
        ({"column": column, "adjusted": "yes" if others else "no"},
         (BoxCoxPH(columns=column).fit(Z := X[[column, *others]], y), Z, y, column))
        for others in ([], ["horTh", "age"])
        for column in COLUMNS
    ]  # fmt: skip


def table_3(settings: Settings) -> list[dict]:
    def naive(fit: tuple, exponent: float) -> float:
        return stats.chi2.sf(effect_test(*fit, prior=exponent, n_resamples=1).process[0], 1)

    return [
        row | {f"lambda = {v}": f"{naive(fit, v):.2g}" for v in EXPONENTS}
        for row, fit in gbsg2_fits()
    ]


def table_4(settings: Settings) -> list[dict]:
    options = {"n_resamples": 9 if settings.quick else 9999, "random_state": 0}
    priors = {
        f"U[-{end}, {end}], c = {c}": {"prior": (-end, end), "c": c, **options}
        for end in (2, 1.5, 1)
        for c in (0, 1, np.inf)
    }
    return [
        row | {name: f"{effect_test(*fit, **own).pvalue:.4f}" for name, own in priors.items()}
        for row, fit in gbsg2_fits()
    ]


def table_5(settings: Settings) -> list[dict]:
    return [
        row
        | {
            "beta (s.e.)": f"{model.coef_[0]:.3g} ({model.coef_se_[0]:.3g})",
            "lambda (s.e.)": f"{model.lambda_[0]:.3f} ({model.lambda_se_[0]:.3f})",
            "p of lambda = 1": f"{model.summary()['pvalue_lambda_1'].iloc[-1]:.2g}",
        }
        for row, (model, *_) in gbsg2_fits()
    ]


def table_6(settings: Settings) -> list[dict]:
    rows, cuts = [], {"tsize": 20, "pnodes": 3, "progrec": 9}
    for _, (model, X, y, column) in gbsg2_fits()[: len(COLUMNS)]:
        fits = {
            f"lambda = {v}": CoxPH().fit(special.boxcox(X + model.shift_, v), y) for v in EXPONENTS
        }
        fits = {"estimated": model} | fits | {"cut in two": CoxPH().fit(X > cuts[column], y)}
        rows.append({"column": column} | {name: f"{fit.aic_:.1f}" for name, fit in fits.items()})
    return rows


TABLES = {
    "fan-1": table_1,
    "fan-2": table_2,
    "fan-sup": wide_sup_tests,
    "fan-naive": naive_tests,
    "fan-3": table_3,
    "fan-4": table_4,
    "fan-5": table_5,
    "fan-6": table_6,
}
