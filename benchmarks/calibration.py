"""The size of the default tests and the coverage of the default intervals, by simulation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    RelativeRiskPH,
    SplineLinkPH,
    TransformationModel,
    datasets,
    inference,
)

from .common import Settings, censor, main, rate

Generator = np.random.Generator
DIRECTION = np.array([1, -1, 1, -1, 1]) / np.sqrt(5)


def effect_trial(rng: Generator, correlation: float | None, columns: Any, statistic: str) -> dict:
    other = None if correlation is None else 1.0
    X, y = datasets.make_box_cox(
        250, coef=0, other_coef=other, correlation=correlation or 0.0, random_state=rng
    )
    model = BoxCoxPH(columns=columns).fit(X, y)
    options = {"statistic": statistic, "n_resamples": 399, "random_state": rng}
    return {"p": inference.effect_test(model, X, y, "z", **options).pvalue}


def clustered_effect_trial(rng: Generator) -> dict:
    cluster = np.repeat(np.arange(100), 4)
    X = rng.uniform(0.01, 2, (100, 1))[cluster] * rng.uniform(0.8, 1.2, (400, 1))
    y = censor(rng, rng.exponential(size=400) / rng.gamma(2, 0.5, 100)[cluster])
    model = BoxCoxPH().fit(X, y, cluster=cluster)
    test = inference.effect_test(model, X, y, 0, cluster=cluster, n_resamples=399, random_state=rng)
    return {"p": test.pvalue}


def empirical_trial(rng: Generator, r: float) -> dict:
    X, y = datasets.make_transformation(100, r=r, random_state=rng)
    model = TransformationModel(r=r).fit(X, y)
    return {
        "whole vector": inference.empirical_likelihood_test(model, X, y, [0, 1]).pvalue,
        "one coefficient": inference.empirical_likelihood_test(model, X, y, 1, columns=1).pvalue,
    }


def sizes(settings: Settings) -> list[dict]:
    rows = []
    for design, *arguments in [
        ("one column", None, "z", "score"),
        ("beside an independent column", 0.0, "z", "score"),
        ("beside a column correlated at 0.8", 0.8, "z", "score"),
        ("the same, with that column's exponent estimated", 0.8, "auto", "score"),
        ("correlated at 0.8, Wald", 0.8, "z", "wald"),
        ("correlated at 0.8, likelihood ratio", 0.8, "z", "lr"),
    ]:
        p = settings.simulate(effect_trial, 2000, *arguments)["p"]
        rows.append(
            {"test": "`effect_test`", "design": f"n = 250, {design}", "size": rate(p <= 0.05)}
        )
    p = settings.simulate(clustered_effect_trial, 2000)["p"]
    design = "100 clusters of 4, with a shared frailty"
    rows.append({"test": "`effect_test`", "design": design, "size": rate(p <= 0.05)})
    for r in (0.0, 1.0, 2.0):
        for name, p in settings.simulate(empirical_trial, 2000, r).items():
            design = f"n = 100, r = {r:g}, {name}"
            rows.append(
                {"test": "`empirical_likelihood_test`", "design": design, "size": rate(p <= 0.05)}
            )
    return rows


def link_trial(rng: Generator, n_init: int | None) -> dict:
    """New times from the veterans' Cox fit, with about their share of censoring."""
    X, y = load_veterans_lung_cancer()
    eta = CoxPH().fit(X, y).predict(X)
    y = censor(rng, rng.exponential(np.exp(eta.mean() - eta)), mean=17.0)
    model = (SplineLinkPH() if n_init is None else SplineLinkPH(n_init=n_init)).fit(X, y)
    test = inference.link_test(model, X, y, n_resamples=1, random_state=rng)
    return {
        "observed": test.statistic,
        "resampled": np.mean(np.asarray(test.null_distribution)),
        "asymptotic": inference.link_test(model, X, y, method="asymptotic").pvalue,
    }


def link_size(settings: Settings) -> list[dict]:
    """One resample per data set, pooled for the critical value: the warp-speed method."""
    runs = settings.simulate(link_trial, 2000, 2 if settings.quick else None)
    observed, resampled = runs["observed"].to_numpy(), runs["resampled"].to_numpy()
    picks = np.random.default_rng(0).integers(len(runs), size=(1000, len(runs)))
    again = (np.quantile(resampled[picks], 0.95, axis=1) < observed[picks].T).mean(axis=0)
    size = np.mean(observed > np.quantile(resampled, 0.95))
    return [
        {"`link_test`": "bootstrap (the default)", "size": f"{size:.3f} ({again.std():.3f})"},
        {"`link_test`": "asymptotic", "size": rate(runs["asymptotic"] <= 0.05)},
    ]


def covers(low: Any, high: Any, truth: Any) -> bool:
    return bool(np.all((np.asarray(low) <= truth) & (truth <= np.asarray(high))))


def row_covers(table: pd.DataFrame, row: str, truth: float) -> bool:
    return covers(table.loc[row, "low"], table.loc[row, "high"], truth)


def curve_coverage(rng: Generator, model: Any, row: dict, time_of: Any) -> dict:
    """``time_of`` gives the time at which the row's true survival falls to a level."""
    X, found = pd.DataFrame([row]), {}
    for level in (0.8, 0.5):
        interval = model.predict_survival_interval(X, [time_of(level)])
        found[f"curve at S = {level}"] = covers(*interval, level)
    levels = np.linspace(0.9, 0.3, 25)
    band = model.predict_survival_interval(X, time_of(levels), band=True, random_state=rng)
    return found | {"band, S from 0.9 to 0.3": covers(*band, levels)}


def cox_trial(rng: Generator) -> dict:
    X, y = datasets.make_transformation(100, r=0, random_state=rng)
    model = CoxPH().fit(X, y)
    curves = curve_coverage(rng, model, {"z1": 1, "z2": 0.7}, lambda s: -np.log(s) / np.exp(0.7))
    return {"coefficient": row_covers(model.summary(), "z2", 1)} | curves


def box_cox_trial(rng: Generator) -> dict:
    X, y = datasets.make_box_cox(500, coef=1, exponent=0.5, random_state=rng)
    model, effect = BoxCoxPH().fit(X, y), special.boxcox(0.3, 0.5)
    table = model.summary()
    return {
        "coefficient": row_covers(table, "z", 1),
        "exponent, Wald": row_covers(table, "lambda(z)", 0.5),
        "exponent, profile": row_covers(inference.profile_interval(model, X, y), "z", 0.5),
        "effect curve": row_covers(model.effect_curve("z", [0.3], reference=1), 0, effect),
    } | curve_coverage(rng, model, {"z": 0.3}, lambda s: -np.log(s) / (0.1125 * np.exp(effect)))


def linear_risk_trial(rng: Generator, n: int) -> dict:
    X = pd.DataFrame({"z": rng.uniform(-1, 1, n)})
    model = RelativeRiskPH().fit(X, censor(rng, rng.exponential(1 / (1 + 0.5 * X["z"]))))
    curves = curve_coverage(rng, model, {"z": 0.5}, lambda s: -np.log(s) / 1.25)
    return {"coefficient": row_covers(model.summary(), "z", 0.5)} | curves


def transformation_trial(rng: Generator, error: str, method: str) -> dict:
    X, y = datasets.make_transformation(100, error=error, random_state=rng)
    model = TransformationModel(error=error, method=method).fit(X, y)
    quantile = special.ndtri if error == "normal" else special.logit
    curves = curve_coverage(
        rng, model, {"z1": 1, "z2": 0.7}, lambda s: np.exp(quantile(1 - s) - 0.7)
    )
    return {"coefficient": row_covers(model.summary(), "z2", 1)} | curves


def auto_r_trial(rng: Generator) -> dict:
    X, y = datasets.make_transformation(500, coef=(2, 3), random_state=rng)
    model = TransformationModel(r="auto", method="npmle").fit(X, y)
    curves = curve_coverage(rng, model, {"z1": 1, "z2": 0.7}, lambda s: (1 / s - 1) / np.exp(4.1))
    return {
        "r": covers(*model.r_interval_, 1),
        "coefficient": row_covers(model.summary(), "z2", 3),
    } | curves


def clustered_trial(rng: Generator, name: str) -> dict:
    """Pairs share a column and have correlated errors; each alone follows the model."""
    cluster = np.repeat(np.arange(150), 2)
    X = pd.DataFrame({"z": rng.normal(size=150)[cluster]})
    u = special.ndtr(0.8 * rng.normal(size=150)[cluster] + 0.6 * rng.normal(size=300))
    model = CoxPH() if name == "cox" else TransformationModel(method=name)
    scaled = -np.log(u) if name == "cox" else 1 / u - 1
    model.fit(X, censor(rng, scaled * np.exp(-0.5 * X["z"].to_numpy())), cluster=cluster)
    interval = model.predict_survival_interval(X[:1] * 0, [np.log(2) if name == "cox" else 1.0])
    return {
        "coefficient": row_covers(model.summary(), "z", 0.5),
        "curve at S = 0.5": covers(*interval, 0.5),
    }


def spline_trial(rng: Generator, n_knots: Any, n: int = 300) -> dict:
    X, y = datasets.make_spline_link(n, random_state=rng)
    model = SplineLinkPH(n_knots=n_knots, n_init=10).fit(X, y)
    if np.isnan(model.coef_se_).all():
        return {}

    def link(index: Any) -> Any:
        return 5 * np.sin(index / 2)

    # The index is normal with mean 1 / sqrt(5) and variance 4.
    damping, mean = np.exp(-0.5), DIRECTION.sum()
    slope = 2.5 * np.cos(mean / 2) * damping * DIRECTION[0]
    rest = mean - DIRECTION[0]
    contrast = (link(rest + DIRECTION[0]) - link(rest)) * np.exp(-0.4)
    change = inference.column_contrast(model, X, y, "z1")
    fitted, true = model.predict_index(X), X.to_numpy() @ DIRECTION
    at = model.link_interval(fitted.mean() + fitted.std())
    row = dict.fromkeys(X.columns, 1.0)
    return {
        "coefficient": row_covers(model.summary(), "z1", DIRECTION[0]),
        "link, one SD up": covers(*at, link(true.mean() + true.std()) - link(true.mean())),
        "average effect": row_covers(inference.average_effects(model, X, y), "z1", slope),
        "average contrast": covers(change.low, change.high, contrast),
    } | curve_coverage(rng, model, row, lambda s: -np.log(s) / np.exp(link(mean)))


def sharp_bend_trial(rng: Generator, n_knots: Any) -> dict:
    """A link whose dip is narrower than the gap between knots."""

    def link(index: Any) -> Any:
        return 1.5 * np.log1p(index**2)

    X = datasets.make_spline_link(300, random_state=rng)[0]
    true = X.to_numpy() @ DIRECTION
    y = censor(rng, rng.exponential(np.exp(-link(true))), mean=1.0)
    model = SplineLinkPH(n_knots=n_knots, n_init=10).fit(X, y)
    if np.isnan(model.coef_se_).all():
        return {}
    fitted, row = model.predict_index(X), dict.fromkeys(X.columns, 1.0)
    at = model.link_interval(fitted.mean() + fitted.std())
    return {
        "coefficient": row_covers(model.summary(), "z1", DIRECTION[0]),
        "link, one SD up": covers(*at, link(true.mean() + true.std()) - link(true.mean())),
    } | curve_coverage(rng, model, row, lambda s: -np.log(s) / np.exp(link(DIRECTION.sum())))


def coverage_rows(settings: Settings, designs: list[tuple]) -> list[dict]:
    rows = []
    for name, trial, runs, *arguments in designs:
        found = settings.simulate(trial, runs, *arguments)
        if missing := len(found) - len(found := found.dropna()):
            name = f"{name} ({missing} fits had no intervals)"
        for k, (interval, hits) in enumerate(found.items()):
            rows.append({"model": name * (k == 0), "interval": interval, "coverage": rate(hits)})
    return rows


def coverage(settings: Settings) -> list[dict]:
    equations = "estimating-equations"
    return coverage_rows(
        settings,
        [
            ("`CoxPH`, n = 100", cox_trial, 2000),
            ("`BoxCoxPH`, n = 500", box_cox_trial, 2000),
            ("`RelativeRiskPH`, n = 200", linear_risk_trial, 2000, 200),
            ("proportional odds, n = 100", transformation_trial, 2000, "odds-rate", equations),
            ("probit, n = 100", transformation_trial, 2000, "normal", equations),
            (
                "proportional odds by NPMLE, n = 100",
                transformation_trial,
                2000,
                "odds-rate",
                "npmle",
            ),
            ('`r="auto"`, n = 500', auto_r_trial, 2000),
            ("`CoxPH`, 150 pairs", clustered_trial, 2000, "cox"),
            ("proportional odds, 150 pairs", clustered_trial, 2000, equations),
            ("proportional odds by NPMLE, 150 pairs", clustered_trial, 2000, "npmle"),
        ],
    )


def spline_coverage(settings: Settings) -> list[dict]:
    return coverage_rows(
        settings,
        [
            ("knots by BIC (the default), n = 300", spline_trial, 1000, "bic"),
            ("5 knots (the paper's), n = 300", spline_trial, 1000, 5),
            ("knots by BIC, n = 1,200", spline_trial, 500, "bic", 1200),
            ("5 knots, n = 1,200", spline_trial, 500, 5, 1200),
            ("8 knots, n = 1,200", spline_trial, 500, 8, 1200),
            ("a sharp bend, knots by BIC, n = 300", sharp_bend_trial, 500, "bic"),
            ("a sharp bend, 10 knots, n = 300", sharp_bend_trial, 500, 10),
        ],
    )


if __name__ == "__main__":
    main(
        __doc__,
        {
            "sizes": sizes,
            "link-size": link_size,
            "coverage": coverage,
            "spline-coverage": spline_coverage,
        },
    )
