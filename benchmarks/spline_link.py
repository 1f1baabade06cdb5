"""The spline link by simulation: its tests' size and power, and its intervals' coverage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import CoxPH, SplineLinkPH, datasets, inference, make_target

from .common import Settings, censor, main, rate
from .intervals import coverage_rows, covers, curve_coverage, row_covers

Generator = np.random.Generator
DIRECTION = np.array([1, -1, 1, -1, 1]) / np.sqrt(5)


MODELS = {"default": {}, "auto": {"smoothing": "auto"}}


@dataclass(frozen=True)
class Design:
    """The paper's normal columns; or log-normal, correlated ones, on which the censoring depends.

    Curves are read for the row whose columns all have the value ``row``.
    """

    link: Callable[[Any], Any]
    skewed: bool
    censoring: float  # its mean time
    row: float

    def columns(self, rng: Generator, n: int) -> pd.DataFrame:
        normal = rng.standard_normal((n, 5))
        if self.skewed:
            normal = (normal + rng.standard_normal((n, 1))) / np.sqrt(2)
        values = 2 * np.expm1(0.6 * normal) if self.skewed else 1 + 2 * normal
        return pd.DataFrame(values, columns=[f"z{j}" for j in range(1, 6)])

    def eta(self, X: pd.DataFrame) -> np.ndarray:
        return self.link(X.to_numpy() @ DIRECTION)

    def draw(self, rng: Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
        X = self.columns(rng, n)
        time = rng.exponential(np.exp(-self.eta(X)))
        end = rng.exponential(self.censoring * np.exp(-0.4 * self.skewed * (X["z1"] + X["z2"])))
        return X, make_target(time=np.minimum(time, end), event=time <= end)

    @cached_property
    def averages(self) -> tuple[float, float]:
        """The true average effect of the first column, and its average contrast."""
        X = self.columns(np.random.default_rng(0), 500_000)
        slope = (self.eta(X.assign(z1=X["z1"] + 1e-6)) - self.eta(X)) / 1e-6
        return slope.mean(), np.mean(self.eta(X.assign(z1=1.0)) - self.eta(X.assign(z1=0.0)))


DESIGNS = {
    "sine": Design(lambda u: 5 * np.sin(u / 2), False, 1.5, 1.0),
    "sharp bend": Design(lambda u: 1.5 * np.log1p(u**2), False, 1.0, 1.0),
    "skewed, threshold": Design(lambda u: np.logaddexp(0, 4 * u) / 5, True, 3.0, 0.0),
    "skewed, straight": Design(lambda u: 0.5 * u, True, 3.0, 0.0),
}
RUNS = {"sharp bend": 200, "skewed, threshold": 160, "sine": 100, "skewed, straight": 100}


def chosen_trial(rng: Generator, name: str, n: int) -> dict:
    """Both ways of choosing the link, on the same data."""
    design = DESIGNS[name]
    (X, y), new = design.draw(rng, n), design.columns(rng, 1000)
    true, row = X.to_numpy() @ DIRECTION, dict.fromkeys(X.columns, design.row)
    rate_of_row = np.exp(design.link(design.row * DIRECTION.sum()))
    times = np.quantile(y["time"][y["event"]], [0.25, 0.5, 0.75])
    survival = np.exp(-np.outer(np.exp(design.eta(new)), times))

    def error(model: Any) -> float:
        return np.sqrt(np.mean((model.predict_survival_function(new, times=times) - survival) ** 2))

    found = {("Cox", "error"): error(CoxPH().fit(X, y))}
    for label, options in MODELS.items():
        model = SplineLinkPH(n_init=10, **options).fit(X, y)
        found[label, "error"], found[label, "line"] = error(model), model.n_knots_ == 0
        if np.isnan(model.coef_se_).all():
            continue
        fitted, change = model.predict_index(X), inference.column_contrast(model, X, y, "z1")
        at = model.link_interval(fitted.mean() + fitted.std())
        rise = design.link(true.mean() + true.std()) - design.link(true.mean())
        slope, contrast = design.averages
        hits = {
            "coefficient": row_covers(model.summary(), "z1", DIRECTION[0]),
            "link, one SD up": covers(*at, rise),
            "average effect": row_covers(inference.average_effects(model, X, y), "z1", slope),
            "average contrast": covers(change.low, change.high, contrast),
        } | curve_coverage(rng, model, row, lambda s: -np.log(s) / rate_of_row)
        found |= {(label, interval): hit for interval, hit in hits.items()}
    return found


@cache
def chosen_runs(settings: Settings, name: str) -> pd.DataFrame:
    return settings.simulate(chosen_trial, RUNS[name], name, 300)


def chosen_coverage(settings: Settings) -> list[dict]:
    """A fit without intervals counts as a miss."""
    rows: dict[tuple[str, str], dict] = {}
    for name in RUNS:
        for (label, interval), hits in chosen_runs(settings, name).items():
            if interval not in ("error", "line"):
                own = rows.setdefault((label, interval), {"fit": label, "interval": interval})
                own[name] = rate(hits.eq(True))
    return list(rows.values())


def chosen_accuracy(settings: Settings) -> list[dict]:
    rows = []
    for name in RUNS:
        runs = chosen_runs(settings, name)
        errors = {label: runs[label, "error"] for label in ("Cox", *MODELS)}
        gain = errors["default"] - errors["auto"]
        rows.append(
            {"design": name}
            | {label: f"{error.mean():.4f}" for label, error in errors.items()}
            | {"gain of auto": f"{gain.mean():+.4f} ({gain.sem():.4f})"}
            | {"default keeps the line": f"{runs['default', 'line'].mean():.2f}"}
        )
    return rows


def tests_trial(rng: Generator, name: str) -> dict:
    X, y = DESIGNS[name].draw(rng, 200)
    found = {}
    for label, statistics in {"default": ("lr", "wald"), "auto": ("lr",)}.items():
        fit = SplineLinkPH(n_init=10, **MODELS[label]).fit(X, y), X, y
        for statistic in statistics:
            test = inference.link_test(*fit, statistic=statistic, n_resamples=1, random_state=rng)
            found[label, statistic, "bootstrap"] = test.statistic, *test.null_distribution
            if label == "default":
                test = inference.link_test(*fit, statistic=statistic, method="asymptotic")
                found[label, statistic, "asymptotic"] = test.pvalue
    return found


def warp_speed_rate(observed: np.ndarray, resampled: np.ndarray) -> str:
    """One resample per data set, pooled for the critical value."""
    picks = np.random.default_rng(0).integers(len(observed), size=(1000, len(observed)))
    again = (np.quantile(resampled[picks], 0.95, axis=1) < observed[picks].T).mean(axis=0)
    return f"{np.mean(observed > np.quantile(resampled, 0.95)):.3f} ({again.std():.3f})"


def link_power(settings: Settings) -> list[dict]:
    rows: dict[tuple, dict] = {}
    for column, name, runs in [
        ("size", "skewed, straight", 280),
        ("power", "skewed, threshold", 60),
    ]:
        for key, found in settings.simulate(tests_trial, runs, name).items():
            row = rows.setdefault(key, dict(zip(("fit", "statistic", "method"), key, strict=True)))
            if row["method"] == "asymptotic":
                row[column] = rate(found <= 0.05)
            else:
                row[column] = warp_speed_rate(*np.array(found.tolist()).T)
    return list(rows.values())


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
    runs = settings.simulate(link_trial, 2000, 2 if settings.quick else None)
    size = warp_speed_rate(runs["observed"].to_numpy(), runs["resampled"].to_numpy())
    return [
        {"`link_test`": "bootstrap (the default)", "size": size},
        {"`link_test`": "asymptotic", "size": rate(runs["asymptotic"] <= 0.05)},
    ]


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


def spline_coverage(settings: Settings) -> list[dict]:
    return coverage_rows(
        settings,
        [
            ("5 knots (the paper's), n = 300", spline_trial, 1000, 5),
            ("5 knots, n = 1,200", spline_trial, 500, 5, 1200),
            ("8 knots, n = 1,200", spline_trial, 500, 8, 1200),
            ("a sharp bend, 10 knots, n = 300", sharp_bend_trial, 500, 10),
        ],
    )


if __name__ == "__main__":
    main(
        __doc__,
        {
            "chosen-link-coverage": chosen_coverage,
            "chosen-link-accuracy": chosen_accuracy,
            "link-power": link_power,
            "link-size": link_size,
            "spline-coverage": spline_coverage,
        },
    )
