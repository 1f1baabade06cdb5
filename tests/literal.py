"""The formulas as the papers write them: slow, and sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats


def at_risk(y, time):
    entered = y["entry"] < time if "entry" in y.dtype.names else True
    return entered & (y["time"] >= time)


@dataclass
class Term:
    time: float
    weight: float
    dying: np.ndarray  # the weight of each row's death that belongs to this term
    log_sum: float
    chance: np.ndarray

    def centred(self, columns):
        return columns - self.chance @ columns

    def covariance(self, first, second):
        return self.weight * (self.centred(first).T * self.chance) @ self.centred(second)

    @property
    def residual(self):
        return self.dying - self.weight * self.chance


def terms(y, eta, weight=None, stratum=None, ties="breslow"):
    """The terms of the partial likelihood, in order of time."""
    weight = np.ones(len(y)) if weight is None else weight
    stratum = np.zeros(len(y)) if stratum is None else np.asarray(stratum)
    found = []
    for time in np.unique(y["time"][y["event"]]):
        for label in np.unique(stratum):
            dying = y["event"] & (y["time"] == time) & (stratum == label)
            for k in range(count := dying.sum()):
                share = weight * at_risk(y, time) * (stratum == label)
                share = share * (1 - dying * k / count * (ties == "efron"))
                log_sum = special.logsumexp(eta[share > 0], b=share[share > 0])
                chance = share * np.exp(np.where(share > 0, eta - log_sum, 0.0))
                found.append(
                    Term(time, weight[dying].mean(), weight * dying / count, log_sum, chance)
                )
    return found


def log_likelihood(y, eta, **options):
    return sum(term.dying @ eta - term.weight * term.log_sum for term in terms(y, eta, **options))


def box_cox_jacobian(z, coef, exponent):
    """The derivatives of ``coef * boxcox(z, exponent)`` in its two parameters."""
    value = special.boxcox(z, exponent)
    return np.column_stack([value, coef * (z**exponent * np.log(z) - value) / exponent])


def hazards(r):
    """The error's cumulative hazard and hazard; r is None for the normal."""
    if r is None:
        return lambda x: -stats.norm.logsf(x), lambda x: np.exp(
            stats.norm.logpdf(x) - stats.norm.logsf(x)
        )
    if r == 0:
        return np.exp, np.exp
    return lambda x: np.logaddexp(0, x + np.log(r)) / r, lambda x: special.expit(x + np.log(r)) / r


class Equations:
    """Equations (1) to (3) of Yu, Sun and Zheng, with a rows-by-times matrix."""

    def __init__(self, Z, y, coef, r, weight=None):
        cumulative, hazard = hazards(r)
        self.weight = w = np.ones(len(y)) if weight is None else weight
        eta = Z @ coef
        self.times = np.unique(y["time"][y["event"]])
        Y = np.column_stack([at_risk(y, time) for time in self.times])
        dN = y["event"][:, None] & (y["time"][:, None] == self.times)
        H = [-1e6]
        for k in range(len(self.times)):

            def excess(h, k=k):
                return w @ (Y[:, k] * (cumulative(eta + h) - cumulative(eta + H[-1])) - dN[:, k])

            H.append(
                optimize.brentq(excess, max(H[-1], -60 - eta.max()), 150 - eta.min(), xtol=1e-14)
            )
        self.level = np.array(H[1:])
        self.steps = Y * np.diff(cumulative(eta[:, None] + H), axis=1)
        self.dN, self.dM = dN, dN - self.steps
        self.score = (w * self.dM.sum(axis=1)) @ Z

        rates = hazard(eta[:, None] + H)
        now, before = w @ (Y * rates[:, 1:]), w @ (Y * rates[:, :-1])
        leaving = Y.astype(int) - np.column_stack([Y[:, 1:], np.zeros(len(y), int)])
        pulls = (w[:, None] * leaving * rates[:, 1:]).T @ Z
        self.centre = np.array(
            [
                np.cumprod(np.append(1, (before / now)[k + 1 :])) @ pulls[k:] / now[k]
                for k in range(len(now))
            ]
        )
        gaps = Z[:, None, :] - self.centre
        self.row_scores = np.einsum("ikp,ik->ip", gaps, self.dM)
        self.variance = np.einsum("i,ik,ikp,ikq->pq", w, self.steps, gaps, gaps)


def empirical_ratio(scores):
    """Owen's statistic, from the root of equation (4)."""
    root = optimize.root(
        lambda m: (scores / (1 + scores @ m)[:, None]).sum(axis=0),
        np.zeros(scores.shape[1]),
        tol=1e-12,
    )
    assert (1 + scores @ root.x > 0).all()
    return 2 * np.log1p(scores @ root.x).sum()


def full_likelihood(Z, y, coef, log_jumps, r, weight=None):
    """The odds-rate model's likelihood, with ``exp(H)`` a step function."""
    weight = np.ones(len(y)) if weight is None else weight
    times, jumps, risk = np.unique(y["time"][y["event"]]), np.exp(log_jumps), np.exp(Z @ coef)
    until = risk * ((times <= y["time"][:, None]) @ jumps)
    since = risk * ((times <= y["entry"][:, None]) @ jumps) if "entry" in y.dtype.names else 0
    own = (times == y["time"][:, None]) @ log_jumps + np.log(risk) - np.log1p(r * until)
    lost = (np.log1p(r * until) - np.log1p(r * since)) / r if r else until - since
    return weight @ (y["event"] * own - lost)


def concordance(y, risk, weight, stratum):
    agree = total = 0.0
    for i in np.flatnonzero(y["event"]):
        others = at_risk(y, y["time"][i]) & (stratum == stratum[i])
        others &= ~(y["event"] & (y["time"] == y["time"][i]))
        credit = np.where(np.abs(risk - risk[i]) <= 1e-8, 0.5, risk < risk[i])
        agree += weight[i] * (weight * credit)[others].sum()
        total += weight[i] * weight[others].sum()
    return agree / total
