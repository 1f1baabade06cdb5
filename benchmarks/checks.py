"""The size of the goodness-of-fit tests."""

import numpy as np
import pandas as pd
from scipy import special

from sksurvtrans import (
    BoxCoxPH,
    CoxPH,
    RelativeRiskPH,
    SplineLinkPH,
    TransformationModel,
    make_target,
)
from sksurvtrans.diagnostics import (
    check_model,
    cumulative_residual_test,
    martingale_test,
    multistate_test,
    schoenfeld_test,
)

from .common import Settings, awkward_censor, awkward_columns, censor, main, rate

Generator = np.random.Generator
MODELS = ("Cox", "Box-Cox", "spline link", "linear risk", "proportional odds")


def covariates(rng: Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"a": rng.uniform(0.05, 3, n), "b": rng.normal(size=n), "group": rng.integers(2, size=n)}
    )


def true_model(rng: Generator, name: str, n: int = 200) -> tuple:
    """Data from a model, and its fit."""
    X = covariates(rng, n)
    others = 0.5 * X["b"] + 0.5 * X["group"]
    index = 0.7 * (X["a"] - 1.5) + others
    model, eta = {
        "Cox": (CoxPH(), index),
        "Box-Cox": (BoxCoxPH(columns=["a"]), np.log(X["a"]) + others),
        "spline link": (SplineLinkPH(n_knots=3, n_init=10), index + 0.5 * index**2 - 0.5),
        "linear risk": (RelativeRiskPH(), np.log(0.6 + 0.4 * X["a"] + 0.3 * X["group"])),
        "proportional odds": (TransformationModel(), index),
    }[name]
    draw = rng.exponential(size=n)
    time = (np.expm1(draw) if name == "proportional odds" else draw) * np.exp(-eta.to_numpy())
    y = censor(rng, time)
    return model.fit(X, y), X, y


def size_trial(rng: Generator, name: str) -> dict:
    fit, options = true_model(rng, name), {"n_resamples": 199, "random_state": rng}
    cox_family = name != "proportional odds"
    found = {
        f"`cumulative_residual_test`, {label}": cumulative_residual_test(
            *fit, against=against, **options
        ).pvalue
        for label, against in [("time", "time"), ("a column", "a"), ("link", "link")]
        + [("omnibus", "omnibus")] * cox_family
    }
    checks = check_model(*fit, n_resamples=399, random_state=rng)
    found["`check_model`, any alarm"] = checks["adjusted_pvalue"].min()
    if not cox_family:
        return found
    omitted = rng.normal(size=len(fit[1])) + fit[1]["b"]
    others = {
        "": {},
        ", absolute": {"statistic": "absolute"},
        ", squared": {"statistic": "squared"},
        ", multipliers": {"method": "multiplier", **options},
        ", chi-squared": {"method": "chi2"},
        ", omitted covariate": {"phi": omitted},
        ", Pitman weight": {"phi": omitted, "time_weight": "pitman", "alternative": omitted},
        ", Bahadur weight": {"phi": omitted, "time_weight": "bahadur", "alternative": omitted / 2},
    }
    found["`schoenfeld_test`, global"] = schoenfeld_test(*fit).loc["GLOBAL", "pvalue"]
    return found | {
        f"`martingale_test`{label}": martingale_test(*fit, **chosen).pvalue
        for label, chosen in others.items()
    }


def check_sizes(settings: Settings) -> list[dict]:
    rows: dict[str, dict] = {}
    for name in MODELS:
        for test, p in settings.simulate(size_trial, 1000 + 1000 * (name == "Cox"), name).items():
            rows.setdefault(test, {"test": test})[name] = rate(p <= 0.05)
    return list(rows.values())


def competing_trial(rng: Generator) -> dict:
    X = covariates(rng, 200)
    times = rng.exponential(np.exp([-0.5 * X["b"], 0.5 * (1.5 - X["a"]), np.full(200, 1.0)]))
    targets = [make_target(time=times.min(axis=0), event=times.argmin(axis=0) == k) for k in (0, 1)]
    fits = {k: (CoxPH().fit(X, y), X, y) for k, y in enumerate(targets)}
    by_group = martingale_test(*true_model(rng, "Cox"), partition="group")
    return {
        "`multistate_test`, two competing risks": multistate_test(fits).pvalue,
        "`martingale_test`, a partition in two": by_group.pvalue,
    }


def clustered_trial(rng: Generator) -> dict:
    cluster = np.repeat(np.arange(200), 2)
    X = covariates(rng, 200).iloc[cluster]
    u = special.ndtr(0.8 * rng.normal(size=200)[cluster] + 0.6 * rng.normal(size=400))
    y = censor(rng, -np.log(u) * np.exp(-0.5 * X["b"].to_numpy()))
    fit, options = (CoxPH().fit(X, y, cluster=cluster), X, y), {"cluster": cluster}
    return {
        "`schoenfeld_test`, 200 pairs": schoenfeld_test(*fit, **options)["pvalue"].iloc[-1],
        "`cumulative_residual_test`, 200 pairs": cumulative_residual_test(
            *fit, n_resamples=199, random_state=rng, **options
        ).pvalue,
    }


def large_trial(rng: Generator) -> dict:
    """Skewed columns, and censoring that depends on them."""
    X = awkward_columns(rng, 10_001)
    eta = X.to_numpy() @ [0.2, -0.3, 0.5, 0.5]
    y = awkward_censor(rng, np.expm1(rng.exponential(size=len(X))) * np.exp(-eta), X)
    checks = check_model(TransformationModel().fit(X, y), X, y).set_index(["check", "term"])
    name = "`check_model`, proportional odds, 10,001 subjects"
    return {
        f"{name}: constant effect of a skewed column": checks["pvalue"]["constant effect", "dose"],
        f"{name}: its functional form": checks["pvalue"]["functional form", "dose"],
        f"{name}: any alarm": checks["adjusted_pvalue"].min(),
    }


def other_sizes(settings: Settings) -> list[dict]:
    runs = [settings.simulate(trial, 2000) for trial in (competing_trial, clustered_trial)]
    runs.append(settings.simulate(large_trial, 1000))
    return [{"test": name, "size": rate(p <= 0.05)} for table in runs for name, p in table.items()]


if __name__ == "__main__":
    main(__doc__, {"check-sizes": check_sizes, "other-sizes": other_sizes})
