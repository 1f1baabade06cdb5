"""Interval-censored data, and a slow, literal version of their likelihood."""

import numpy as np
from scipy import optimize


def visits(n, *, seed=0, r=0.0, exact=0.0, n_visits=4, days=20):
    """Two columns, and the ends of each row's interval. ``days=None`` rounds no time."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=n), rng.integers(2, size=n)])
    error = rng.exponential(size=n)
    time = (np.expm1(r * error) / r if r else error) * np.exp(-X @ [0.8, -0.5])
    seen = np.cumsum(rng.uniform(0.2, 4, (n, n_visits)), axis=1) / n_visits
    if days:
        time, seen = np.ceil(time * days), np.ceil(seen * days)
    seen = np.column_stack([np.full(n, -np.inf), seen, np.full(n, np.inf)])
    before = (seen < time[:, None]).sum(axis=1)
    lower, upper = seen[np.arange(n), before - 1], seen[np.arange(n), before]
    known = (rng.random(n) < exact) & np.isfinite(upper)
    return X, np.where(known, time, lower), np.where(known, time, upper)


def log_likelihoods(eta, r, times, jumps, lower, upper):
    """Of each row, if ``exp(H)`` has these jumps at these times."""

    def cumulative(end):
        odds = np.exp(eta) * ((times <= end[:, None]) @ jumps)
        return np.log1p(r * odds) / r if r else odds

    chance = np.exp(-cumulative(lower)) - np.exp(-cumulative(upper)) * np.isfinite(upper)
    density = ((times == upper[:, None]) @ jumps) * np.exp(eta - (1 + r) * cumulative(upper))
    return np.log(np.maximum(np.where(lower == upper, density, chance), 1e-300))


def literal_maximum(X, r, lower, upper, weight):
    """The coefficients and the log-likelihood, with a jump allowed at every upper end."""
    times, p = np.unique(upper[np.isfinite(upper)]), X.shape[1]
    found = optimize.minimize(
        lambda v: -weight @ log_likelihoods(X @ v[:p], r, times, v[p:] ** 2, lower, upper),
        np.append(np.zeros(p), np.full(len(times), 0.3)),
        method="BFGS",
        jac="3-point",
        options={"gtol": 1e-7},
    )
    return found.x[:p], -found.fun
