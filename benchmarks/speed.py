"""Speed beside the peers, as ratios within one run. Nothing else should run meanwhile."""

import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sksurv.column import encode_categorical
from sksurv.datasets import load_gbsg2
from sksurv.ensemble import RandomSurvivalForest
from sksurv.metrics import concordance_index_censored
from threadpoolctl import threadpool_limits

from sksurvtrans import (
    BoxCoxPH,
    CauseSpecific,
    CoxPH,
    FineGray,
    FlexibleCox,
    RelativeRiskPH,
    SplineLinkPH,
    TransformationModel,
    diagnostics,
    inference,
    make_competing_target,
    make_grouped_target,
    two_sample,
)
from sksurvtrans.exceptions import ResamplingWarning, SurvivalWarning
from sksurvtrans.terms import Frailty, Spline, Varying

from . import peers
from .common import Settings, main, peak_bytes
from .peers import Data, Timing, timed


def make(n: int, p: int, kind: str = "plain") -> Data:
    """Normal columns, a log relative risk of variance 1, and about 30% censored."""
    rng = np.random.default_rng(0)
    X, draw = rng.normal(size=(n, p)), rng.exponential(size=n)
    eta = X.sum(axis=1) / np.sqrt(p)
    if kind == "curved":  # three positive columns, which act through their logs
        X[:, :3] = np.exp(X[:, :3] / 2)
    entry = rng.uniform(0, 1, n) * (kind == "start/stop")
    time = (np.expm1(draw) if kind == "odds" else draw) * np.exp(-eta)
    end = rng.exponential(3, n)
    observed = entry + np.minimum(time, end)
    if kind == "Efron ties":
        return Data(X, np.ceil(100 * observed), time <= end, ties="efron")
    # Ranks, so that no library's tolerance for near ties makes its data differ.
    entry, observed = stats.rankdata([entry, observed]).reshape(2, n)
    stratum = rng.integers(min(1000, n // 10), size=n) if kind == "1,000 strata" else None
    return Data(X, observed, time <= end, entry if kind == "start/stop" else None, stratum)


def our_cox(data: Data) -> Timing:
    X, y, strata = data.X, data.y, None
    if data.stratum is not None:
        X, strata = np.column_stack([X, data.stratum]), X.shape[1]
    return timed(lambda: CoxPH(ties=data.ties, strata=strata).fit(X, y).coef_)


def agree(ours: Any, theirs: Any, tolerance: float = 1e-5) -> None:
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=tolerance)


def seconds(value: float) -> str:
    return f"{value:.3g}"


def cox_fits(settings: Settings) -> list[dict]:
    rows = []
    for kind in ("plain", "Efron ties", "1,000 strata", "start/stop"):
        racing = dict(peers.COX_PEERS)
        sizes = [(10_000, 10), (100_000, 20), (1_000_000, 20)]
        for n, p in [(300, 2)] if settings.quick else sizes:
            ours, coef = our_cox(data := make(n, p, kind))
            times = {}
            for name, peer in racing.items():
                if (found := peer(data)) is not None:
                    agree(coef, found[1], 1e-3 if name == "lifelines" else 1e-5)  # it stops sooner
                    times[name] = found[0]
            fastest = min(times.values(), default=np.nan)
            rows.append(
                {"data": kind, "size": f"{n:,} x {p}", "ours": seconds(ours)}
                | {name: seconds(times[name]) if name in times else "" for name in peers.COX_PEERS}
                | {"fastest peer / ours": f"{fastest / ours:.1f}"}
            )
            # A peer that is far behind is not waited for at the next size.
            racing = {name: racing[name] for name in times if times[name] < 30 * fastest}
    return rows


def ratios(settings: Settings) -> list[dict]:
    rows = []

    def size(n: int) -> int:
        return 300 if settings.quick else n

    def record(job: str, ours: Timing, other: str, theirs: Timing | None) -> None:
        if theirs is not None:
            ratio = theirs[0] / ours[0]
            rows.append(
                {"job": job, "ours (s)": seconds(ours[0]), "against": other}
                | {"theirs (s)": seconds(theirs[0]), "theirs / ours": f"{ratio:.3g}"}
            )

    for n, p in [(300, 5), (100_000, 20)]:
        ours, theirs = our_cox(data := make(size(n), p)), peers.scikit_survival_cox(data)
        agree(ours[1], theirs and theirs[1])
        record(f"`CoxPH.fit`, {n:,} x {p}", ours, "scikit-survival", theirs)
    model = CoxPH().fit(data.X, y := data.y)
    ours = timed(lambda: model.score(data.X, y))
    theirs = timed(
        lambda: concordance_index_censored(data.event, data.time, model.predict(data.X))[0]
    )
    agree(ours[1], theirs[1], 1e-12)
    record("`score`, 100,000 rows", ours, "scikit-survival", theirs)

    data = make(size(100_000), 10, "curved")
    y, cox = data.y, our_cox(data)
    ours = timed(lambda: BoxCoxPH(columns=[0, 1, 2]).fit(data.X, y))
    record("`BoxCoxPH.fit`, 100,000 x 10, three exponents", ours, "one `CoxPH.fit`", cox)
    for label, columns in [("one exponent", [0]), ("three exponents", [0, 1, 2])]:
        model = BoxCoxPH(columns=columns).fit(data.X, y)
        ours = timed(lambda m=model: inference.effect_test(m, data.X, y, 0, n_resamples=10_000))
        record(f"`effect_test`, 10,000 resamples, {label}", ours, "one `CoxPH.fit`", cox)

    spline = SplineLinkPH(n_knots=5, **{"n_init": 2} if settings.quick else {})
    data = make(size(100_000), 10)
    ours = timed(lambda: spline.fit(data.X, data.y))
    theirs = peers.scikit_survival_cox(data)
    record("`SplineLinkPH(n_knots=5).fit`, 100,000 x 10", ours, "scikit-survival's Cox", theirs)
    X, y = load_gbsg2()
    forest, encoded = RandomSurvivalForest(2 if settings.quick else 100), encode_categorical(X)
    ours, theirs = timed(lambda: spline.fit(X, y), 2), timed(lambda: forest.fit(encoded, y), 2)
    record("the same on GBSG2", ours, "its default forest", theirs)

    # These two peers solve other estimating equations, so they agree to sampling error alone.
    for n, package, call in [
        (3000, "timereg", "prop.odds({}, d, n.sim = 0)"),
        (100_000, "mets", "logitSurv({}, d)"),
    ]:
        data = make(size(n), 5, "odds")
        y, outcome = data.y, "Event" if package == "timereg" else "Surv"
        ours = timed(lambda X=data.X, y=y: TransformationModel().fit(X, y))
        answer = "fit$gamma" if package == "timereg" else "coef(fit)"
        if theirs := peers.in_r(package, data, call.format(peers.formula(data, outcome)), answer):
            agree(ours[1].coef_, theirs[1], ours[1].coef_se_.max())
        name = f"`{package}::{call.split('(')[0]}`"
        record(f"proportional odds by estimating equations, {n:,} x 5", ours, name, theirs)
    if surpyval := peers.python_peer("surpyval"):
        ours = timed(lambda: TransformationModel(method="npmle").fit(data.X, y).coef_)
        theirs = timed(
            lambda: -surpyval.ProportionalOdds.fit(data.time, data.X, 1 - data.event).params
        )
        agree(ours[1], theirs[1])
        record("proportional odds by NPMLE, 100,000 x 5", ours, "surpyval", theirs)

    plain = make(size(100_000), 5)
    cox_fit = CoxPH().fit(plain.X, plain.y), plain.X, plain.y
    odds_fit = TransformationModel().fit(data.X, y), data.X, y
    cox = timed(lambda: diagnostics.check_model(*cox_fit))
    for count, label in [(None, "by default"), (50, "50 resamples")]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResamplingWarning)  # that 50 are too few to fail
            ours = timed(partial(diagnostics.check_model, *odds_fit, n_resamples=count), 2)
        job = f"`check_model`, proportional odds, {label}, 100,000 x 5"
        record(job, ours, "its check of Cox", cox)
    data = make(size(100_000), 10)
    ours = timed(partial(CoxPH(robust=True).fit, data.X, data.y))
    record("`CoxPH(robust=True).fit`, 100,000 x 10", ours, "one `CoxPH.fit`", our_cox(data))

    data = make(size(10_000), 5)
    fit = CoxPH().fit(data.X, y := data.y), data.X, y
    ours = timed(
        lambda: diagnostics.cumulative_residual_test(*fit, n_resamples=1000, random_state=0)
    )
    before = f"model <- phreg({peers.formula(data)}, d)"
    if theirs := peers.in_r("mets", data, "gof(model, n.sim = 1000)", "fit$res[, 1]", before):
        agree([np.abs(path.observed).max() for path in ours[1].paths.values()], theirs[1], 1e-3)
    record("score-process test, 1,000 resamples, 10,000 x 5", ours, "`mets::gof`", theirs)

    data = make(300, 5)
    fit_link = SplineLinkPH(n_knots=4, n_init=5).fit(data.X, data.y), data.X, data.y
    for job, test, arguments, count in [
        ("score-process test, 30,000 resamples", diagnostics.cumulative_residual_test, fit, 30_000),
        ("`link_test`, 199 refits", inference.link_test, fit_link, 199),
    ]:
        options = {"n_resamples": 2 if settings.quick else count, "random_state": 0}
        with threadpool_limits(1):
            one, two = (
                timed(lambda: test(*arguments, n_jobs=k, **options).pvalue, 6)  # noqa: B023
                for k in (1, 2)
            )
        agree(one[1], two[1], 0)
        record(f"{job}, `n_jobs=2`", two, "`n_jobs=1`", one)
    return rows


def other_models(settings: Settings) -> list[dict]:
    data = make(n := 300 if settings.quick else 100_000, 10, "curved")
    X, y, rng = data.X, data.y, np.random.default_rng(1)
    causes = make_competing_target(time=data.time, cause=data.event * rng.integers(1, 3, n))
    grouped = make_grouped_target(time=np.ceil(20 * data.time / n), event=data.event)
    with_levels = np.column_stack([X, rng.integers(n // 10, size=n)])
    jobs: dict[str, tuple[Any, ...]] = {
        "`CoxPH()`": (CoxPH(), X, y),
        "`robust=True`": (CoxPH(robust=True), X, y),
        '`robust="jackknife"`, clusters of 5': (
            CoxPH(robust="jackknife"),
            *(X, y, None, np.arange(n) // 5),
        ),
        '`alpha="auto"`': (CoxPH(alpha="auto"), X, y),
        "a smooth spline": (CoxPH(terms=[Spline(0)]), X, y),
        "a smooth time-varying effect": (CoxPH(terms=[Varying(0)]), X, y),
        "ten smooth time-varying effects": (CoxPH(terms=[Varying(j) for j in range(10)]), X, y),
        "a frailty of 10,000 groups": (CoxPH(terms=[Frailty(10)]), with_levels, y),
        "`FlexibleCox()`": (FlexibleCox(), X, y),
        "`CauseSpecific()`, two causes": (CauseSpecific(), X, causes),
        "`FineGray()`": (FineGray(), X, causes),
        "20 grouped periods": (TransformationModel(r=0, method="npmle"), X, grouped),
    }
    rows, cox = [], None
    for name, (model, *arguments) in jobs.items():
        taken = timed(fit := partial(model.fit, *arguments))[0]
        rows.append(
            {"model": name, "seconds": seconds(taken)}
            | {"Cox fits": f"{taken / (cox := cox or taken):.1f}"}
            | {"peak of a fit / size of X": f"{peak_bytes(fit) / X.nbytes:.1f}"}
        )
    return rows


FEW = {"n_resamples": 50, "random_state": 0}
ODDS, BOX_COX, SPLINE = TransformationModel(), BoxCoxPH(columns=[0, 1, 2]), SplineLinkPH(n_knots=5)
# By name: the kind of data, the estimator, and what is timed after its fit, if not the fit itself.
JOBS: dict[str, tuple[str, Any, Callable[..., Any] | None]] = {
    "`CoxPH.fit`": ("plain", CoxPH(), None),
    "the same, a smooth time-varying effect": ("plain", CoxPH(terms=[Varying(0)]), None),
    "`BoxCoxPH.fit`": ("curved", BOX_COX, None),
    "`SplineLinkPH.fit`": ("plain", SPLINE, None),
    "`RelativeRiskPH.fit`": ("plain", RelativeRiskPH(), None),
    "`TransformationModel.fit`": ("odds", ODDS, None),
    "the same by NPMLE": ("odds", TransformationModel(method="npmle"), None),
    "`score`": ("plain", CoxPH(), lambda model, X, y: model.score(X, y)),
    "`effect_test`": ("curved", BOX_COX, lambda *fit: inference.effect_test(*fit, 0)),
    "`link_test`, one refit": (
        "plain",
        SPLINE,
        lambda *fit: inference.link_test(*fit, n_resamples=1, random_state=0),
    ),
    "`empirical_likelihood_test`": (
        "odds",
        ODDS,
        lambda *fit: inference.empirical_likelihood_test(*fit, 5**-0.5),
    ),
    "`residuals`, dfbeta": ("plain", CoxPH(), lambda *fit: diagnostics.residuals(*fit, "dfbeta")),
    "`schoenfeld_test`": ("plain", CoxPH(), diagnostics.schoenfeld_test),
    "`martingale_test`": ("plain", CoxPH(), diagnostics.martingale_test),
    "`cumulative_residual_test`, time": (
        "plain",
        CoxPH(),
        lambda *fit: diagnostics.cumulative_residual_test(*fit, **FEW),
    ),
    "the same, a column": (
        "plain",
        CoxPH(),
        lambda *fit: diagnostics.cumulative_residual_test(*fit, against=0, **FEW),
    ),
    "`check_model`": ("plain", CoxPH(), diagnostics.check_model),
    "the same, proportional odds": ("odds", ODDS, diagnostics.check_model),
    "`smooth_test`": ("odds", CoxPH(), lambda _, X, y: two_sample.smooth_test(y, X[:, 0] > 0, r=1)),
    "`score_process_test`": (
        "odds",
        CoxPH(),
        lambda _, X, y: two_sample.score_process_test(y, X[:, 0] > 0, r=1, **FEW),
    ),
    "`gill_schumacher_test`": (
        "odds",
        CoxPH(),
        lambda _, X, y: two_sample.gill_schumacher_test(y, X[:, 0] > 0, r=1),
    ),
}


def measure(name: str, n: int) -> tuple[float, float]:
    """A job's seconds, and the peak gigabytes of the whole process."""
    warnings.simplefilter("ignore", SurvivalWarning)
    kind, model, after = JOBS[name]
    data = make(n, 5, kind)
    X, y = data.X, data.y
    if after is not None:
        model.fit(X, y)
    taken = timed(lambda: model.fit(X, y) if after is None else after(model, X, y), 2)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return taken, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def scaling(settings: Settings) -> list[dict]:
    rows = []
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as fresh:
        for name in JOBS:
            if settings.quick:
                small = large = measure(name, 200)
            else:
                small, large = (fresh.apply(measure, (name, n)) for n in (100_000, 1_000_000))
            ratio = large[0] / small[0]
            rows.append(
                {"job": name, "100,000 rows (s)": seconds(small[0]), "GB": f"{small[1]:.2f}"}
                | {"1,000,000 rows (s)": seconds(large[0]), "GB ": f"{large[1]:.2f}"}
                | {"ratio": f"{ratio:.1f}"}
            )
    return rows


def cox_memory(settings: Settings) -> list[dict]:
    rows = []
    for kind in ("plain", "Efron ties", "start/stop"):
        data = make(1000 if settings.quick else 1_000_000, 20, kind)
        peak = peak_bytes(partial(CoxPH(ties=data.ties).fit, data.X, data.y))
        rows.append({"data": kind, "peak of a fit / size of X": f"{peak / data.X.nbytes:.2f}"})
    return rows


if __name__ == "__main__":
    main(
        __doc__,
        {
            "cox": cox_fits,
            "ratios": ratios,
            "models": other_models,
            "scaling": scaling,
            "memory": cox_memory,
        },
    )
