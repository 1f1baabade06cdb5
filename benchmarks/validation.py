"""How often the intervals of validate and bootstrap_validate hold the truth."""

from functools import cache

import numpy as np

from sksurvtrans import CoxPH, make_competing_target, make_target
from sksurvtrans.metrics import validate
from sksurvtrans.model_selection import bootstrap_validate

from .common import Settings, censor, main

HORIZON = 1.0
DESIGNS = [
    ("calibrated", 200),
    ("calibrated", 1000),
    ("too extreme", 200),
    ("too extreme", 1000),
    ("delayed entry", 1000),
    ("sampling weights", 1000),
    ("competing risks", 1000),
    ("competing risks, delayed entry", 1000),
]


def cohort(rng, design, n, complete=False):
    """The arguments of validate. A complete cohort has no censoring, late entry or sampling."""
    x = rng.normal(size=n)
    time = rng.exponential(2 * np.exp(-0.8 * x))
    risk = 1 - np.exp(-0.5 * np.exp(0.8 * x if design == "calibrated" else 1.2 * x + 0.2))
    other = rng.exponential(2 * np.exp(0.3 * x)) if "competing" in design else np.inf
    time, cause = np.minimum(time, other), np.where(time < other, 1, 2)
    entry, end, chance = np.zeros(n), np.full(n, np.inf), np.ones(n)
    if not complete:
        entry = rng.uniform(0, 1, n) * (rng.random(n) < 0.5) * ("delayed entry" in design)
        end = entry + rng.exponential(2, n)
        chance = np.where((design == "sampling weights") & (time > np.minimum(end, 1)), 0.3, 1.0)
    seen = (entry + 1e-6 < np.minimum(time, end)) & (rng.random(n) < chance)
    times = {"time": np.minimum(time, end)[seen], "entry": entry[seen]}
    if "competing" in design:
        y = make_competing_target(cause=(cause * (time <= end))[seen], **times)
    else:
        y = make_target(event=(time <= end)[seen], **times)
    options = {"sample_weight": 1 / chance[seen], "robust": design == "sampling weights"}
    return {"model": risk[seen], "X": None, "y": y, "horizon": HORIZON} | options


@cache
def truth(design, n):
    """From a complete cohort; but Harrell's C depends on the follow-up, and so shares it."""
    rng = np.random.default_rng(0)
    values = validate(**cohort(rng, design, n, complete=True))["estimate"]
    values["concordance"] = validate(**cohort(rng, design, n)).loc["concordance", "estimate"]
    if design == "calibrated":
        values["ici"] = 0.0
    return values


def covers(table, values):
    return ((table["low"] <= values) & (values <= table["high"])).to_dict()


def external(rng, design, n, population):
    return covers(validate(**cohort(rng, design, n)), truth(design, population))


def internal(rng, n, n_columns, n_resamples):
    X = rng.normal(size=(n + 20_000, n_columns))
    y = censor(rng, rng.exponential(2 * np.exp(-X[:, :3] @ [0.6, 0.4, 0.3])), 2.0)
    table = bootstrap_validate(
        CoxPH(), X[:n], y[:n], HORIZON, n_resamples=n_resamples, random_state=rng
    )
    values = validate(CoxPH().fit(X[:n], y[:n]), X[n:], y[n:], HORIZON)["estimate"]
    return covers(table, values)


def shares(hits):
    return {f"`{name}`": f"{share:.3f}" for name, share in hits.mean().items()}


def external_coverage(settings: Settings) -> list[dict]:
    population = 2000 if settings.quick else 500_000
    return [
        {"Risks and design": design, "Rows": n}
        | shares(settings.simulate(external, 1000, design, n, population))
        for design, n in DESIGNS
    ]


def bootstrap_coverage(settings: Settings) -> list[dict]:
    return [
        {"Rows": n, "Columns": p}
        | shares(settings.simulate(internal, 200, n, p, 3 if settings.quick else 30))
        for n, p in [(200, 10), (600, 5)]
    ]


if __name__ == "__main__":
    main(
        __doc__, {"validate-coverage": external_coverage, "bootstrap-coverage": bootstrap_coverage}
    )
