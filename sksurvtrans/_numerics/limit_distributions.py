"""Upper tails of weighted chi-squared sums and of functionals of Brownian motion and bridge."""

from functools import cache

import numpy as np
from scipy import integrate, optimize, special

from .._base.typing import Array

_N_TERMS = 60  # of each series, which is more than double precision needs


def weighted_chi_squared_sf(x: float, weights: Array) -> float:
    """``P(sum(weights * chi2_1) > x)`` for positive weights, to many digits in the far tail.

    The moment generating function is inverted along a parabola through the saddle point, where
    the integrand is as small as the answer and nothing cancels.
    """
    x, weights = x / weights.max(), weights / weights.max()
    if x <= 1e-30:
        return 1.0
    if x > 2000 + 4 * weights.sum():
        return 0.0
    # Below the mean the path passes left of the pole at 0, and gives minus the lower tail.
    upper = x > weights.sum()
    bracket = (1e-300, 0.5 - 1e-9) if upper else (-(len(weights) + 4) / x, -1e-300)
    saddle = optimize.brentq(
        lambda s: s * ((weights / (1 - 2 * weights * s)).sum() - x) - 1, *bracket, rtol=1e-8
    )
    width = ((2 * (weights / (1 - 2 * weights * saddle)) ** 2).sum() + saddle**-2) ** -0.5
    curvature = 0.05 * width

    def integrand(t: float) -> float:
        s = saddle + 1j * width * t + curvature * t**2
        log = -0.5 * np.log(1 - 2 * weights * s).sum() - s * x
        return float((np.exp(log) / s * (1j * width + 2 * curvature * t)).imag)

    value = integrate.quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-9, limit=200, full_output=1)[0]
    return float(np.clip(value / np.pi + (not upper), 0.0, 1.0))


def brownian_sf(x: float, statistic: str, *, bridge: bool = False) -> float:
    """The tail of ``sup |W|`` ("ks"), or of the integral of ``|W|`` or ``W**2`` over [0, 1]."""
    if not x > 0:
        return 1.0
    if statistic == "ks":
        return float(special.kolmogorov(x)) if bridge else _supremum_sf(x)
    if statistic == "absolute":
        return _absolute_sf(x, bridge)
    # Karhunen and Loeve's expansion; the terms left out add an all but constant amount.
    weights = (np.pi * (np.arange(1, 2001) - (0.0 if bridge else 0.5))) ** -2.0
    return weighted_chi_squared_sf(x - ((1 / 6 if bridge else 1 / 2) - weights.sum()), weights)


def largest_of(pvalue: float, count: int) -> float:
    """The p-value of the largest of ``count`` independent statistics."""
    return float(-np.expm1(count * np.log1p(-pvalue))) if pvalue < 1 else 1.0


def holm_adjusted(pvalues: Array, n_tests: int = 0) -> Array:
    """Holm's (1979) adjustment, among at least ``n_tests``. A NaN stays, and is not counted."""
    order = np.argsort(pvalues, kind="stable")[: np.count_nonzero(~np.isnan(pvalues))]
    raised = pvalues[order] * (max(n_tests, len(order)) - np.arange(len(order)))
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(raised), 1.0)
    return adjusted


def _supremum_sf(x: float) -> float:
    odd = 2 * np.arange(_N_TERMS) + 1
    signs = (-1.0) ** np.arange(_N_TERMS)
    if x > 1:
        return float(4 * signs @ special.ndtr(-odd * x))
    return float(1 - 4 / np.pi * (signs / odd) @ np.exp(-((np.pi * odd / max(x, 1e-3)) ** 2) / 8))


def _absolute_sf(x: float, bridge: bool) -> float:
    """The Laplace transform is a series over the zeros of Airy's derivative (Feynman-Kac)."""
    z = x * np.sqrt(12.0 if bridge else 3.0)  # in standard deviations of the signed integral
    if z > 6:
        # One minus the series has lost its digits here, where the path hardly changes sign.
        # The corrections were matched to the series, and leave a relative error below 2e-4.
        first, second = (2 / 3, -1.0) if bridge else (1 / 6, -7 / 18)
        return float(2 * special.ndtr(-z) * (1 + first / z**2 + second / z**4))
    zeros, motion_weights = _airy_terms()
    t = np.maximum(x * np.sqrt(2 / zeros**3), 5e-3)  # a smaller one adds nothing either
    if bridge:
        argument = (3 * t) ** (-4 / 3)
        terms = special.airye(argument)[0] * np.exp(-4 / (27 * t**2)) * np.cbrt(9 / t)
        return float(np.clip(1 - np.sqrt(np.pi) * terms @ zeros**-1.5, 0.0, 1.0))
    # Each term is the distribution function of a 2/3-stable variable, by Kanter's integral.
    nodes, weights = _gauss_legendre(400)
    angle = np.pi * nodes
    shape = np.sin(2 * angle / 3) ** 2 * np.sin(angle / 3) / np.sin(angle) ** 3
    return float(np.clip(1 - motion_weights @ np.exp(-shape / t[:, None] ** 2) @ weights, 0.0, 1.0))


@cache
def _gauss_legendre(n: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_legendre(n)
    return (nodes + 1) / 2, weights / 2


@cache
def _airy_terms() -> tuple[Array, Array]:
    """The sizes of the zeros of ``Ai'``, and each one's weight in the series for the motion."""
    zeros = -special.ai_zeros(_N_TERMS)[1]
    for _ in range(2):  # Newton's method, as SciPy's zeros are good to fewer digits
        value, slope = special.airy(-zeros)[:2]
        zeros = zeros - slope / (zeros * value)
    nodes, weights = _gauss_legendre(30)
    widths = np.diff(zeros, prepend=0.0)
    pieces = special.airy(widths[:, None] * nodes - zeros[:, None])[0] @ weights * widths
    return zeros, (1 / 3 + np.cumsum(pieces)) / (zeros * special.airy(-zeros)[0])
