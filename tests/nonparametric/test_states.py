"""State probabilities and mean counts: against R, a literal version and closed forms."""

import io
import json
import pickle
import shutil
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

from sksurvtrans import make_competing_target, make_multistate_target, make_target, make_transitions
from sksurvtrans.exceptions import AssumptionWarning, InputError
from sksurvtrans.nonparametric import (
    cumulative_incidence,
    kaplan_meier,
    nelson_aalen,
    state_probabilities,
)

from ..helpers import quiet
from ..reference.states import HERE, RATES, STATES, paths

R = json.loads((HERE / "states.json").read_text())
TIMES, HORIZON, data = R["times"], R["horizon"], paths()


def target(rows):
    fields = {name: rows[name] for name in ("entry", "time", "state", "to", "subject")}
    return make_multistate_target(**fields, censored="censored")


def counts(rows, named=True):
    subject = rows["subject"] if named else None
    return make_target(
        entry=rows["entry"], time=rows["time"], event=rows["to"] == "ill", subject=subject
    )


def compare(found, expected):
    for name in ("estimate", "se"):
        assert_allclose(found[name], expected[name], 1e-9, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", ["plain", "weights"])
def test_against_stored_r(case):
    weight = data["w"] if case == "weights" else None
    curves = state_probabilities(target(data), data["arm"], sample_weight=weight)
    assert curves.states == STATES
    table, means = curves.at(TIMES), curves.restricted_mean(HORIZON)
    for arm, by_state in enumerate(R["states"][case]):
        for state, expected in zip(STATES, by_state, strict=True):
            compare(table.xs(arm).xs(state), expected)
            compare(curves.at(TIMES, state=state).loc[arm], expected)
            compare(means.loc[arm, state], expected["area"])
    found = nelson_aalen(counts(data), data["arm"], sample_weight=weight).at(TIMES)
    compare(found, R["counts"][case])


def literal(rows, weight):
    """The probabilities at ``TIMES`` and the mean times, by one matrix after another."""
    state, to = (rows[name].map({s: k for k, s in enumerate(STATES)}) for name in ("state", "to"))
    state, to = state.to_numpy(), to.fillna(state).to_numpy(int)
    entry, time = rows["entry"].to_numpy(), rows["time"].to_numpy()
    grid, curve = np.unique(time[state != to]), []
    for now in grid:
        at_risk = weight * (entry < now) * (now <= time)
        flow = np.zeros((4, 4), complex)
        np.add.at(flow, (state, np.where(time == now, to, state)), at_risk)
        total = flow.sum(axis=1)
        curve = curve or [total / total.sum()]
        curve.append(curve[-1] @ ((flow + np.diag(total == 0)) / (total + (total == 0))[:, None]))
    widths = np.diff(np.minimum(grid, HORIZON), prepend=0, append=HORIZON)
    curve = np.array(curve)
    return np.append(curve[np.searchsorted(grid, TIMES, "right")].T, widths @ curve)


@quiet
@pytest.mark.parametrize("clustered", [False, True])
def test_errors_are_derivatives_in_the_weights_of_units(clustered):
    """With states that empty, gaps in follow-up and weights that vary within a subject."""
    rows = paths(25, seed=3, rounded=False)
    y, kept = target(rows), np.arange(len(rows)) % 9 != 4
    y, rows = y[kept], rows[kept]
    weight = np.random.default_rng(0).uniform(0.5, 2, len(rows))
    unit = rows["subject"].to_numpy() % (6 if clustered else 100)
    curves = state_probabilities(y, sample_weight=weight, cluster=unit if clustered else None)
    found = pd.concat(
        [curves.at(TIMES).loc[STATES], curves.restricted_mean(HORIZON).loc["all"].loc[STATES]]
    )
    slopes = [literal(rows, weight * (1 + 1e-20j * (unit == k))).imag * 1e20 for k in set(unit)]
    assert_allclose(found["estimate"], literal(rows, weight).real, atol=1e-12)
    assert_allclose(found["se"], np.linalg.norm(slopes, axis=0), atol=1e-8)


def test_constant_hazards():
    rows = paths(3000, rounded=False).query("subject % 4 > 0")
    curves, generator = state_probabilities(target(rows)), RATES - np.diag(RATES.sum(axis=1))
    found, means = curves.at(TIMES), curves.restricted_mean(HORIZON)
    truth = np.array([linalg.expm(generator * time)[0] for time in TIMES]).T.ravel()
    assert (abs(found["estimate"] - truth) < 3.5 * found["se"]).all()
    truth = integrate.quad_vec(lambda time: linalg.expm(generator * time)[0], 0, HORIZON)[0]
    assert (abs(means["estimate"] - truth) < 3.5 * means["se"]).all()
    assert_allclose(means["estimate"].sum(), HORIZON)


def results(rows, weight=None):
    curves = state_probabilities(target(rows), rows["arm"], sample_weight=weight)
    mean_count = nelson_aalen(counts(rows), rows["arm"], sample_weight=weight)
    tables = curves.at(TIMES), curves.restricted_mean(HORIZON), curves.summary(), curves.transitions
    return [*tables, mean_count.at(TIMES), mean_count.summary()]


def test_rows_may_be_shuffled_cut_or_repeated():
    middle = (data["entry"] + data["time"]) / 2
    cut = pd.concat([data.assign(time=middle, to="censored"), data.assign(entry=middle)])
    copies = data["subject"] % 3
    repeated = pd.concat(
        data[copies > k].assign(subject=data["subject"] + 1000 * k) for k in (0, 1)
    )
    for found, expected in [
        (results(cut.sample(frac=1, random_state=0)), results(data)),
        (results(data, copies), results(repeated)),
    ]:
        for one, other in zip(found, expected, strict=True):
            assert_allclose(one, other, atol=1e-10)


def test_one_starting_state_gives_the_incidence_and_the_survival():
    first = data.query("entry == 0 and state == 'well'")
    y = make_competing_target(time=first["time"], cause=first["to"], censored="censored")
    curves, incidence = state_probabilities(y), cumulative_incidence(y)
    assert_allclose(curves.at([2, 5], state="dead"), incidence.at([2, 5], cause="dead"))
    lost = incidence.restricted_mean(5, cause="ill")
    assert_allclose(curves.restricted_mean(5, state="ill"), lost)
    survival = kaplan_meier(y[["event", "time"]])
    assert_allclose(curves.at([0, 2, 5], state="start"), survival.at([0, 2, 5]))
    assert_allclose(curves.restricted_mean(5, state="start"), survival.restricted_mean(5))


def test_a_group_without_moves_and_a_pickle():
    still = data.groupby("subject")["to"].transform("first") == "censored"
    curves = state_probabilities(target(data), still & (data["state"] == "well"))
    assert curves.at([2]).loc[True, "estimate"].tolist() == [1, 0, 0, 0]
    assert curves.restricted_mean(2).loc[True, "estimate"].tolist() == [2, 0, 0, 0]
    assert pickle.loads(pickle.dumps(curves)).at([2]).equals(curves.at([2]))
    with pytest.raises(InputError, match="state='sick' is not one of the states 'well', 'ill'"):
        curves.at([2], state="sick")


def test_a_state_in_which_nobody_is_followed_draws_a_warning():
    rows = {"subject": [1, 1, 2, 2, 3], "entry": [0, 1, 0, 1, 0], "time": [1, 2, 1, 3, 9]}
    rows |= {"state": ["a", "b", "a", "b", "a"], "to": ["b", "c", "b", "censored", "censored"]}
    curves = state_probabilities(target(rows))
    assert curves.at([3], state="b")["estimate"].item() == pytest.approx(1 / 3)
    with pytest.warns(AssumptionWarning, match="at risk in the state 'b' after time 3"):
        curves.at([8])
    late = {"subject": [1, 2], "entry": [0, 2], "time": [1, 5], "state": ["a", "a"]}
    with pytest.warns(AssumptionWarning, match="state 'a' at time 1 left it.* 1 row.s. enter"):
        state_probabilities(target(late | {"to": ["b", "censored"]}))


def test_weights_that_vary_within_a_subject_are_no_counts():
    y, weight = target(data), 1 + np.arange(len(data)) % 2
    expected = state_probabilities(y, sample_weight=weight / 3).at(TIMES)["se"]
    assert_allclose(state_probabilities(y, sample_weight=weight).at(TIMES)["se"], expected)
    with pytest.raises(InputError, match="different weights"):
        state_probabilities(y, sample_weight=weight, robust=False)


def test_recurrent_events_without_subjects():
    rows = data.query("subject % 3 > 0")
    with pytest.warns(AssumptionWarning, match="does not say which rows are one subject"):
        nelson_aalen(counts(rows, named=False))
    found = nelson_aalen(counts(rows, named=False), cluster=rows["subject"]).at([0, *TIMES])
    compare(found, nelson_aalen(counts(rows)).at([0, *TIMES]))
    assert found["high"].iloc[0] == pytest.approx(-np.log(0.025) / 80)


def test_memory_holds_no_subjects_by_times():
    y = target(paths(2000, rounded=False))
    tracemalloc.start()
    state_probabilities(y).at(state="dead")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * y["event"].sum() / 4


COHORTS = {
    "myeloid": (
        """d <- myeloid[c("trt", "futime", "death", "txtime", "crtime", "rltime")]
        d$crtime <- d$crtime - (!is.na(d$txtime) & d$crtime == d$txtime)
        m <- tmerge(cbind(id = myeloid$id, group = d["trt"]), cbind(id = myeloid$id, d), id = id,
          death = event(futime, death), sct = event(txtime), cr = event(crtime),
          relapse = event(rltime))
        m$to <- with(m, factor(cr + 2 * sct + 4 * relapse + 8 * death, c(0, 1, 2, 4, 8)))
        m$group <- m$trt""",
        {"cr": "crtime", "sct": "txtime", "relapse": "rltime", "death": ("futime", "death")},
        "trt",
        [60, 180, 365, 1000],
    ),
    "mgus2": (
        """d <- mgus2[c("sex", "futime", "death", "ptime", "pstat")]
        d$ptime <- d$ptime - 0.1 * (d$pstat == 1 & d$ptime == d$futime)
        m <- tmerge(cbind(id = mgus2$id, d["sex"]), cbind(id = mgus2$id, d), id = id,
          death = event(futime, death), pcm = event(ptime, pstat))
        m$to <- with(m, factor(pcm + 2 * death))
        m$group <- m$sex""",
        {"pcm": ("ptime", "pstat"), "death": ("futime", "death")},
        "sex",
        [12, 60, 120, 240],
    ),
}


@pytest.mark.skipif(not shutil.which("Rscript"), reason="The data come with R's survival.")
@pytest.mark.parametrize("name", COHORTS)
def test_the_cohorts_of_the_vignette_of_r(name):
    rows, events, group, times = COHORTS[name]
    script = f"""library(survival); {rows}
        fit <- survfit(Surv(tstart, tstop, to) ~ group, m, id = id)
        at <- summary(fit, times = c{tuple(times)})
        write.csv(d); cat("#\\n"); write.csv(cbind(at$pstate, at$std.err), row.names = FALSE)
        cat("#\\n"); write.csv(summary(fit, rmean = {times[-1]})$table)"""
    output = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
    )
    subjects, at, means = (pd.read_csv(io.StringIO(part)) for part in output.stdout.split("#\n"))
    X, y, _ = make_transitions(subjects, events, absorbing="death")
    curves, states = state_probabilities(y, X[group]), ["start", *events]
    for k, state in enumerate(states):
        expected = {"estimate": at.iloc[:, k], "se": at.iloc[:, len(states) + k]}
        compare(curves.at(times, state=state), expected)
        found = curves.restricted_mean(times[-1], state=state)["estimate"]
        assert_allclose(found, means["rmean"][2 * k : 2 * k + 2], rtol=1e-9)


@quiet
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": np.arange(60) % 7}])
def test_the_running_sums_of_competing_risks_agree_with_the_matrix_products(options):
    rng = np.random.default_rng(0)
    time, cause = rng.integers(2, 12, 60), rng.integers(0, 4, 60)
    cause[time == time.max()] = 1  # so the starting state empties
    y = make_competing_target(time=time, cause=cause, entry=rng.integers(0, time - 1))
    curve = cumulative_incidence(y, **options)._steps["all"]
    for state in range(4):
        expected = curve._variances_up_to(state)[state]
        assert_allclose(curve._competing_variance(state), expected, atol=1e-14)
