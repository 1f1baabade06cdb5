"""The partial likelihood, the solver and the other numerical parts."""

import json
import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from sksurv.metrics import concordance_index_censored

from sksurvtrans import CoxPH, make_target
from sksurvtrans._data.targets.single import read_target
from sksurvtrans._likelihoods.distributions.errors import OddsRate
from sksurvtrans._likelihoods.partial.cox import PartialLikelihood
from sksurvtrans._numerics.limit_distributions import brownian_sf, weighted_chi_squared_sf
from sksurvtrans._numerics.linalg import log_cumulative_sum, recurrence
from sksurvtrans._numerics.newton import maximize
from sksurvtrans._risk_sets.sets import RiskSets
from sksurvtrans.diagnostics import residuals
from sksurvtrans.diagnostics._paths import Axis
from sksurvtrans.metrics import concordance_index

from .. import literal
from ..helpers import differences, reference_path, simulate, weights_for


@pytest.mark.parametrize("spread", [1, 8, 40, 2000])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    "entry, strata", [(False, False), (True, False), (False, True), (True, True)]
)
def test_likelihood_for_any_range_of_risks(spread, ties, entry, strata):
    X, y = simulate(60, ties=True, entry=entry)
    rng = np.random.default_rng(1)
    eta, weight = spread * rng.normal(size=60), rng.uniform(0.2, 3, 60)
    stratum = rng.integers(3, size=60) if strata else None
    sets = read_target(y).risk_sets(weight, stratum, ties)
    found, columns = PartialLikelihood(sets, eta[sets.order]), X.to_numpy()
    options = {"weight": weight, "stratum": stratum, "ties": ties}
    terms = literal.terms(y, eta, **options)
    assert_allclose(found.value, literal.log_likelihood(y, eta, **options), rtol=1e-11)
    assert_allclose(found.slope, sum(term.residual for term in terms)[sets.order], atol=1e-9)
    information = sum(term.covariance(columns, columns) for term in terms)
    assert_allclose(found.information(columns[sets.order]), information, atol=1e-8)


@pytest.mark.parametrize("name", [f"book{k}" for k in range(1, 7)])
def test_therneau_closed_forms(name):
    book = json.loads(reference_path("therneau_validation.json").read_text())
    case = book["cases"][name]
    data = {key: np.array(value) for key, value in book["datasets"][case["dataset"]].items()}
    y = make_target(
        time=data.get("time", data.get("stop")), event=data["status"], entry=data.get("start")
    )
    X, weight = data["x"][:, None].astype(float), data.get("weight", np.ones(len(y))) * 1.0
    sets = read_target(y).risk_sets(weight, None, case["ties"])
    back, columns = np.argsort(sets.order), X[sets.order]
    for at in ("at_beta_0", "at_beta_log2", "at_beta_hat"):
        found, expected = PartialLikelihood(sets, columns[:, 0] * case[at]["beta"]), case[at]
        assert_allclose(found.value, expected["loglik"], rtol=0, atol=1e-9)
        assert_allclose(found.slope @ columns, expected["score"], rtol=0, atol=1e-9)
        assert_allclose(found.information(columns), expected["information"], rtol=0, atol=1e-9)
        assert_allclose(found.martingale[back], expected["martingale"], rtol=0, atol=1e-9)
        if scores := case.get("extras", {}).get(f"score_residuals_{at[3:]}"):
            exact = [float(Fraction(score)) for score in scores]
            assert_allclose(found.score_residuals(columns)[back, 0], exact, rtol=0, atol=1e-9)
    model = CoxPH(ties=case["ties"]).fit(X, y, weight)
    assert_allclose(model.coef_, expected["beta"], rtol=0, atol=1e-9)
    assert_allclose(model.log_likelihood_, expected["loglik"], rtol=0, atol=1e-9)
    assert_allclose(1 / model.covariance_, expected["information"], rtol=0, atol=1e-9)
    found = residuals(model, X, y, sample_weight=weight)
    assert_allclose(found, expected["martingale"], rtol=0, atol=1e-9)


def test_closed_form_on_three_rows():
    # The likelihood is r / (2r + 1) / (r + 1), which peaks at r = 1 / sqrt(2).
    model = CoxPH().fit([[1], [0], [1]], make_target(time=[1, 2, 3], event=[1, 1, 0]))
    r = 0.5**0.5
    assert_allclose(model.coef_, math.log(r), rtol=1e-9)
    assert_allclose(1 / model.covariance_, 2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2, rtol=1e-9)
    hazard = model.predict_cumulative_hazard_function([[0]], times=[0.5, 1, 2, 9])
    assert_allclose(hazard[0], np.cumsum([0, 1 / (2 * r + 1), 1 / (r + 1), 0]), rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_concordance(seed):
    X, y = simulate(90, seed=seed, ties=True)
    rng = np.random.default_rng(seed)
    risk = X["a"].round(1).to_numpy() + rng.choice([0, 4e-9, 1e-6], 90)
    assert_allclose(
        concordance_index(y, risk), concordance_index_censored(y["event"], y["time"], risk)[0]
    )
    y, weight, stratum = (
        simulate(90, seed=seed, ties=True, entry=True)[1],
        weights_for(y),
        rng.integers(4, size=90),
    )
    found = concordance_index(y, risk, sample_weight=weight, strata=stratum)
    assert_allclose(found, literal.concordance(y, risk, weight, stratum))


def test_risk_sets_are_chained_if_neighbours_share_a_row():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(300):
        entry = rng.integers(6, size=8) * 1.0
        time, event = entry + rng.integers(1, 5, 8), np.append(True, rng.random(7) < 0.6)
        stratum = np.append(0, rng.random(7) < 0.05).astype(int)
        sets = RiskSets(time, event, entry=entry, stratum=stratum)
        time_indices = sets.event_times[:, None], sets.event_time_stratum[:, None]
        at_risk = (
            (entry < time_indices[0]) & (time_indices[0] <= time) & (stratum == time_indices[1])
        )
        assert sets.chained == (at_risk[1:] & at_risk[:-1]).any(axis=1)[sets.continues[1:]].all()
        seen.add(sets.chained)
    assert seen == {False, True}


def surface(value, gradient, hessian):
    return lambda x: SimpleNamespace(value=value(x), gradient=gradient(x), information=-hessian(x))


def test_solver_crosses_indefinite_ground():
    rosen = optimize.rosen, optimize.rosen_der, optimize.rosen_hess
    valley = surface(*(lambda x, f=f: -f(x) for f in rosen))
    for secant in (False, True):
        found = maximize(valley, np.array([0.0, 3.0]), scale=1, secant=secant)
        assert found.converged
        assert_allclose(found.theta, 1, atol=1e-8)
    bounded = maximize(valley, np.zeros(2), scale=1, bounds=(np.full(2, -2.0), np.array([0.5, 2])))
    assert_allclose(bounded.theta, [0.5, 0.25], atol=1e-8)
    assert bounded.free.tolist() == [False, True]


def test_solver_leaves_a_saddle_or_says_so():
    derivatives = (
        lambda x: np.array([-2 * x[0], 2 * x[1] - 4 * x[1] ** 3]),
        lambda x: np.diag([-2, 2 - 12 * x[1] ** 2]),
    )
    maxima = surface(lambda x: x[1] ** 2 - x[1] ** 4 - x[0] ** 2, *derivatives)
    assert_allclose(np.abs(maximize(maxima, np.zeros(2), scale=1).theta), [0, 0.5**0.5], atol=1e-8)
    walled = surface(lambda x: -np.inf if x.any() else 0.0, *derivatives)
    assert "saddle" in maximize(walled, np.zeros(2), scale=1).failure


@pytest.mark.parametrize("size", [1, 400])
def test_recurrences(size):
    rng = np.random.default_rng(0)
    logs, continues = size * rng.normal(size=50), rng.random(50) < 0.8
    continues[0] = False
    runs = np.split(logs, np.flatnonzero(~continues)[1:])
    expected = np.concatenate([np.logaddexp.accumulate(run) for run in runs])
    assert_allclose(log_cumulative_sum(logs, continues), expected, rtol=1e-12)
    carry, source = rng.random(50) ** size, rng.normal(size=(50, 2))
    found = recurrence(carry, source)
    assert_allclose(found[1:], carry[1:, None] * found[:-1] + source[1:], rtol=1e-9)


@pytest.mark.parametrize("r", [1e-3, 0.3, 4.0])
def test_derivatives_in_r(r):
    x = np.linspace(-6, 3, 12)

    def first(r):
        return OddsRate(r[0]).r_derivatives(*OddsRate(r[0]).hazards(x))[0]

    found = OddsRate(r).r_derivatives(*OddsRate(r).hazards(x))
    assert_allclose(
        found[0], differences(lambda r: literal.hazards(r[0])[0](x), [r])[:, 0], rtol=1e-5
    )
    assert_allclose(found[1], differences(first, [r])[:, 0], rtol=1e-5)


@pytest.mark.parametrize(
    "statistic, bridge, point, mean",
    [
        ("ks", False, 2.241, math.sqrt(math.pi / 2)),
        ("absolute", False, 1.139, math.sqrt(8 / math.pi) / 3),
        ("squared", False, 1.656, 1 / 2),
        ("ks", True, 1.358, math.sqrt(math.pi / 2) * math.log(2)),
        ("absolute", True, 0.582, math.sqrt(math.pi / 32)),
        ("squared", True, 0.461, 1 / 6),
    ],
)
def test_limit_laws(statistic, bridge, point, mean):
    def tail(x):
        return brownian_sf(x, statistic, bridge=bridge)

    assert_allclose(optimize.brentq(lambda x: tail(x) - 0.05, 0.1, 5), point, atol=5e-4)
    assert_allclose(
        integrate.quad(tail, 0, 30, points=[0.1, 0.5, 2], epsabs=1e-8)[0], mean, rtol=1e-6
    )


def test_limit_laws_in_the_far_tail():
    assert_allclose(brownian_sf(20, "ks"), 4 * special.ndtr(-20), rtol=1e-12)
    # Johnson and Killeen's series, summed with 70 digits.
    for z, exact in [(5, 5.87854003792e-7), (8, 1.2568754053e-15), (13, 1.22821773001e-38)]:
        assert_allclose(brownian_sf(z / 12**0.5, "absolute", bridge=True), exact, rtol=2e-4)
    either_side = [brownian_sf(z / 3**0.5, "absolute") for z in (6 - 1e-9, 6 + 1e-9)]
    assert_allclose(*either_side, rtol=2e-4)
    # The largest eigenvalue decides the tail, with a factor from the others.
    leading = 2 / math.sqrt(math.pi) * stats.chi2.sf(200 * math.pi**2 / 4, 1)
    assert_allclose(brownian_sf(200, "squared"), leading, rtol=1e-3)


@pytest.mark.parametrize("x", [1e-6, 0.5, 7, 60, 900])
def test_weighted_chi_squared(x):
    assert_allclose(weighted_chi_squared_sf(x, np.full(3, 2.0)), stats.chi2.sf(x / 2, 3), rtol=1e-8)
    two_exponentials = (3 * math.exp(-x / 6) - math.exp(-x / 2)) / 2
    assert_allclose(
        weighted_chi_squared_sf(x, np.array([3.0, 3, 1, 1])), two_exponentials, rtol=1e-8
    )


@pytest.mark.parametrize("length", [50, 3000])
def test_running_totals_over_an_axis(length):
    rng = np.random.default_rng(0)
    values, increments = rng.integers(20, size=length) * 1.0, rng.normal(size=(3, length))
    axis = Axis(values)
    assert_allclose(axis.totals(increments), increments @ (values[:, None] <= axis.grid))
