"""Clustered rows: a frailty's speed, test and intervals, and the bands of a cluster covariance."""

import numpy as np
import pandas as pd
from scipy import special, stats

from sksurvtrans import CoxPH, ParametricModel, RoystonParmar, TransformationModel, diagnostics
from sksurvtrans.terms import Frailty, Varying

from .common import Settings, censor, main, peak_bytes, rate
from .peers import Data, in_r, timed

LAWS = ("gamma", "gaussian")
SHAPES = ((20, 25), (200, 2))  # levels, and rows in each
TIMES = np.array([0.3, 0.7, 1.4])
VARIANCE = 0.5
_ANSWER = "fit$history[[1]]$theta, coef(fit)"


def _law(name, variance):
    if name == "gamma":
        return stats.gamma(1 / variance, scale=variance)
    return stats.lognorm(np.sqrt(variance))


def _columns(rng, n_levels, size):
    """One column varies within a level, and one only between levels."""
    level = np.repeat(np.arange(n_levels), size)
    return pd.DataFrame({"x": rng.standard_normal(len(level)), "z": level % 2, "id": level})


def speed(settings: Settings) -> list[dict]:
    rows = []
    for n, n_levels in [(300, 30)] if settings.quick else [(20_000, 2000), (300_000, 100_000)]:
        for law in LAWS:
            rng = np.random.default_rng(0)
            X = pd.DataFrame(rng.standard_normal((n, 5))).add_prefix("x")
            risk, X["id"] = np.exp(0.3 * X.sum(axis=1)), rng.permutation(n) % n_levels
            risk *= _law(law, VARIANCE).rvs(n_levels, random_state=rng)[X["id"]]
            y = censor(rng, rng.exponential(1 / risk))
            model = CoxPH(terms=[Frailty("id", distribution=law)], ties="efron")
            ours = timed(lambda model=model, X=X, y=y: model.fit(X, y))[0]
            peak = peak_bytes(lambda model=model, X=X, y=y: model.fit(X, y))
            row = {"law": law, "rows": f"{n:,}", "levels": f"{n_levels:,}", "ours": f"{ours:.3g}"}
            row["peak MiB"] = round(peak / 2**20)
            data = Data(X.to_numpy(), y["time"], y["event"])
            call = f"coxph(Surv(time, event) ~ x0 + x1 + x2 + x3 + x4 + frailty.{law}(x5), d)"
            if n <= 20_000 and (found := in_r("survival", data, call, _ANSWER)):
                theirs, (variance, *coef) = found
                np.testing.assert_allclose(coef, model.coef_, atol=0.02)
                row |= {"R": f"{theirs:.3g}", "R / ours": f"{theirs / ours:.1f}"}
                row["variance: ours, R's"] = f"{model.frailty_variance_:.4f}, {variance:.4f}"
            rows.append(row)
    return rows


def size_trial(rng, law, n_levels, size):
    X = _columns(rng, n_levels, size)
    y = censor(rng, rng.exponential(np.exp(-0.5 * X["x"] + 0.4 * X["z"])))
    table = CoxPH(terms=[Frailty("id", distribution=law)]).fit(X, y).summary()
    return {"test": table.loc["frailty(id)", "pvalue"] < 0.05}


def coverage_trial(rng, law, n_levels, size):
    X, factor = _columns(rng, n_levels, size), _law(law, VARIANCE)
    shared = factor.rvs(n_levels, random_state=rng)
    y = censor(rng, rng.exponential(np.exp(-0.5 * X["x"] + 0.4 * X["z"]) / shared[X["id"]]))
    model = CoxPH(terms=[Frailty("id", distribution=law)]).fit(X, y)
    table = model.summary()
    truth = pd.Series({"z": -0.4, "frailty(id)": VARIANCE})
    covers = (table["low"][truth.index] <= truth) & (truth <= table["high"][truth.index])
    rows = pd.DataFrame({"x": 0.0, "z": 0, "id": [*range(0, n_levels, 2), -1]})
    grid = factor.ppf(np.linspace(0.0, 1.0, 2001)[1::2])
    curves = np.exp(-np.outer(shared[::2], TIMES))
    curves = np.vstack([curves, np.exp(-np.outer(grid, TIMES)).mean(axis=0)])
    low, high = model.predict_survival_interval(rows, TIMES)
    inside = ((low <= curves) & (curves <= high)).mean(axis=1)
    test = diagnostics.cumulative_residual_test(model, X, y, n_resamples=99, random_state=rng)
    return {
        "variance": model.frailty_variance_,
        "interval": covers["frailty(id)"],
        "z": covers["z"],
        "seen": inside[:-1].mean(),
        "unseen": inside[-1],
        "check": diagnostics.check_model(model, X, y)["failed"].any(),
        "cumulative": test.pvalue <= 0.05,
    }


def levels(settings: Settings) -> list[dict]:
    rows = []
    for law in LAWS:
        for shape in SHAPES:
            found = settings.simulate(coverage_trial, 150, law, *shape)
            rows.append(
                {
                    "law": law,
                    "levels x rows": "{} x {}".format(*shape),
                    "size of the test": rate(
                        settings.simulate(size_trial, 250, law, *shape)["test"]
                    ),
                    "mean variance": f"{found['variance'].mean():.3f}",
                    "covers the variance": rate(found["interval"]),
                    "a level's column": rate(found["z"]),
                    "a level's curve": f"{found['seen'].mean():.3f}",
                    "the population's": f"{found['unseen'].mean():.3f}",
                    "`check_model` fails": rate(found["check"]),
                    "cumulative residuals": rate(found["cumulative"]),
                }
            )
    return rows


SHAPE = 1.5  # of the Weibull baseline
PARAMETRIC = {"Weibull": ParametricModel, "spline": RoystonParmar}


def _weibull_data(rng, X, shared):
    risk = np.exp(0.5 * X["x"] - 0.4 * X["z"]) * shared[X["id"]]
    return censor(rng, rng.exponential(1 / risk) ** (1 / SHAPE))


def parametric_size_trial(rng, name, law, n_levels, size):
    X = _columns(rng, n_levels, size)
    model = PARAMETRIC[name](terms=[Frailty("id", distribution=law)])
    table = model.fit(X, _weibull_data(rng, X, np.ones(n_levels))).summary()
    return {"test": table.loc["frailty(id)", "pvalue"] < 0.05}


def parametric_trial(rng, name, law, n_levels, size):
    X, factor = _columns(rng, n_levels, size), _law(law, VARIANCE)
    shared = factor.rvs(n_levels, random_state=rng)
    y = _weibull_data(rng, X, shared)
    model = PARAMETRIC[name](terms=[Frailty("id", distribution=law)]).fit(X, y)
    table = model.summary()
    truth = pd.Series({"x": 0.5, "z": -0.4, "frailty(id)": VARIANCE})
    covers = (table["low"][truth.index] <= truth) & (truth <= table["high"][truth.index])
    rows = pd.DataFrame({"x": 0.0, "z": 0, "id": [*range(0, n_levels, 2), -1]})
    grid = factor.ppf(np.linspace(0.0, 1.0, 2001)[1::2])
    curves = np.exp(-np.outer(shared[::2], TIMES**SHAPE))
    curves = np.vstack([curves, np.exp(-np.outer(grid, TIMES**SHAPE)).mean(axis=0)])
    low, high = model.predict_survival_interval(rows, TIMES)
    inside = ((low <= curves) & (curves <= high)).mean(axis=1)
    return covers.to_dict() | {
        "variance": model.frailty_variance_,
        "seen": inside[:-1].mean(),
        "unseen": inside[-1],
        "check": diagnostics.check_model(model, X, y)["failed"].any(),
    }


def parametric(settings: Settings) -> list[dict]:
    rows = []
    cases = [("Weibull", law, *shape) for law in LAWS for shape in SHAPES]
    for case in [*cases, ("spline", "gamma", *SHAPES[1])]:
        found = settings.simulate(parametric_trial, 200, *case)
        null = settings.simulate(parametric_size_trial, 200, *case)
        rows.append(
            {
                "baseline": case[0],
                "frailty": case[1],
                "groups x rows": "{} x {}".format(*case[2:]),
                "size of the test": rate(null["test"]),
                "mean variance": f"{found['variance'].mean():.3f}",
                "covers the variance": rate(found["frailty(id)"]),
                "a row's column": rate(found["x"]),
                "a group's column": rate(found["z"]),
                "a group's curve": f"{found['seen'].mean():.3f}",
                "the population's": f"{found['unseen'].mean():.3f}",
                "`check_model` fails": rate(found["check"]),
            }
        )
    return rows


def _drifting(times, z):
    return times + (np.e - 1) * z * np.minimum(times, 0.5)


# Each model, and its cumulative hazard where x is 0.
BANDED = {
    "Cox": (CoxPH, lambda t, z: t * np.exp(-0.4 * z)),
    "Cox with a drift": (lambda: CoxPH(terms=[Varying("z", breaks=[0.5])]), _drifting),
    "proportional odds": (TransformationModel, lambda t, z: t * np.exp(-0.4 * z)),
}


def band_trial(rng, name, n_clusters, size):
    (make, scale), X = BANDED[name], _columns(rng, n_clusters, size)
    cluster, odds = X.pop("id"), name == "proportional odds"
    tied = (rng.standard_normal(n_clusters)[cluster] + rng.standard_normal(len(X))) / np.sqrt(2)
    needed = -special.log_ndtr(tied)
    needed = (np.expm1(needed) if odds else needed) * np.exp(-0.5 * X["x"].to_numpy())
    grid = np.array([0.0, 0.5, 1e9])
    time = np.where(X["z"], *(np.interp(needed, scale(grid, z), grid) for z in (1, 0)))
    y, times = censor(rng, time), np.linspace(0.15, 1.5, 28)
    row, level = pd.DataFrame({"x": [0.0], "z": [1]}), scale(times, 1)
    truth = 1 / (1 + level) if odds else np.exp(-level)
    robust, plain = make().fit(X, y, cluster=cluster), make().fit(X, y)
    corrected = make().set_params(robust="jackknife").fit(X, y, cluster=cluster)
    band = {"band": True, "n_resamples": 500, "random_state": rng}

    def inside(model, own=slice(None), start=1.0, **options):
        low, high = model.predict_survival_interval(row, times[own], **options)
        return (low <= truth[own] / start) & (truth[own] / start <= high)

    return {
        "pointwise": inside(robust).mean(),
        "band": inside(robust, **band).all(),
        "given": inside(robust, slice(12, None), truth[5], survived_to=times[5], **band).all(),
        "plain": inside(plain, **band).all(),
        "jackknife": inside(corrected, **band).all(),
    }


def bands(settings: Settings) -> list[dict]:
    rows = []
    for name in BANDED:
        for shape in ((200, 3), (40, 15)):
            found = settings.simulate(band_trial, 400, name, *shape)
            rows.append(
                {
                    "model": name,
                    "clusters x rows": "{} x {}".format(*shape),
                    "pointwise": f"{found['pointwise'].mean():.3f}",
                    "band": rate(found["band"]),
                    "band, given survival": rate(found["given"]),
                    "band, jackknife": rate(found["jackknife"]),
                    "band without `cluster=`": rate(found["plain"]),
                }
            )
    return rows


if __name__ == "__main__":
    tables = {"frailty-speed": speed, "frailty-levels": levels, "frailty-parametric": parametric}
    main(__doc__, tables | {"cluster-bands": bands})
