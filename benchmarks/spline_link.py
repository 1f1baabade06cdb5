"""The spline link by simulation: its tests' size and power, and its intervals' coverage."""

from typing import Any

import numpy as np
from sksurv.datasets import load_veterans_lung_cancer

from sksurvtrans import CoxPH, SplineLinkPH, datasets, inference

from .common import Settings, censor, main, rate
from .intervals import coverage_rows, covers, curve_coverage, row_covers

Generator = np.random.Generator
DIRECTION = np.array([1, -1, 1, -1, 1]) / np.sqrt(5)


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
    main(__doc__, {"link-size": link_size, "spline-coverage": spline_coverage})
