"""The simulation designs of the five papers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from .._base.checks import check_choice, check_integer, check_number
from .._base.typing import Array, Seed
from .._data.targets.single import make_target
from .._likelihoods.distributions.errors import error_distribution
from .._numerics.resampling import seed_sequence
from ..exceptions import InputError


def make_box_cox(
    n_samples: int = 500,
    *,
    coef: float = 1.0,
    exponent: float = 0.0,
    other_coef: float | None = None,
    correlation: float = 0.0,
    censoring: float = 0.25,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Array]:
    """Simulate the design of Fan, Fine and Jeong (2012), section 6.

    ``z`` is uniform on (0.01, 2), and the hazard is ``0.15 exp(coef * boxcox(z, exponent))``.

    Parameters
    ----------
    n_samples : int, default=500
    coef, exponent : float
    other_coef : float, optional
        Adds a column ``other``, distributed like ``z``, with this linear effect.
    correlation : float, default=0
        Of the two columns.
    censoring : float, default=0.25
        Each row's chance of being censored.
    random_state : int or NumPy generator, optional

    Returns
    -------
    X : DataFrame
    y : structured array
    """
    rng, n = _start(n_samples, censoring, random_state)
    correlation = check_number("correlation", correlation)
    if abs(correlation) >= 1 or (correlation and other_coef is None):
        raise InputError("correlation must lie between -1 and 1, and needs other_coef.")
    rho = 2 * np.sin(np.pi * correlation / 6)  # of normals whose uniforms have that correlation
    normal = rng.standard_normal((2, n))
    normal[1] = rho * normal[0] + np.sqrt(1 - rho**2) * normal[1]
    z, other = 0.01 + 1.99 * special.ndtr(normal)
    X, eta = pd.DataFrame({"z": z}), coef * special.boxcox(z, exponent)
    if other_coef is not None:
        X["other"], eta = other, eta + other_coef * other
    log_time = np.log(rng.exponential(size=n) / 0.15) - eta
    # Times past the range of floats are drawn in, in the same order.
    beyond = np.maximum(np.abs(log_time) - 600, 0)
    log_time -= np.sign(log_time) * (beyond - np.log1p(beyond))
    return X, make_target(time=np.exp(log_time), event=rng.random(n) >= censoring)


def make_spline_link(
    n_samples: int = 300, *, censoring: float = 0.3, random_state: Seed = None
) -> tuple[pd.DataFrame, Array]:
    """Simulate the design of Huang and Liu (2006), section 4.

    Five normal columns have mean 1 and variance 4. The hazard is ``exp(5 sin(index / 2))``, and
    the index has the coefficients ``(1, -1, 1, -1, 1) / sqrt(5)``.

    Parameters
    ----------
    n_samples : int, default=300
    censoring : float, default=0.3
        The expected share of rows censored, by an independent exponential time.
    random_state : int or NumPy generator, optional

    Returns
    -------
    X : DataFrame
    y : structured array
    """
    rng, n = _start(n_samples, censoring, random_state)
    X = rng.normal(1.0, 2.0, (n, 5))
    index = X @ np.array([1, -1, 1, -1, 1]) / np.sqrt(5)
    time = rng.exponential(size=n) * np.exp(-5 * np.sin(index / 2))
    hazards = np.exp(5 * np.sin((1 / np.sqrt(5) + 2 * special.ndtri(_midpoints(2000))) / 2))
    mean = _scale_for(censoring, lambda scale: np.mean(1 / (1 + scale * hazards)))
    return _frame(X), _censored(time, mean * rng.exponential(size=n))


def make_transformation(
    n_samples: int = 100,
    *,
    r: float = 1.0,
    error: Any = "odds-rate",
    coef: ArrayLike = (0.0, 1.0),
    censoring: float = 0.3,
    dependent_censoring: bool = False,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Array]:
    """Simulate the design of Yu, Sun and Zheng (2011), section 4: ``log T = -coef @ x + error``.

    ``z1`` is 0 or 1 with equal chances, and ``z2`` is uniform on (0, 1).

    Parameters
    ----------
    n_samples : int, default=100
    r, error
        As for :class:`~sksurvtrans.TransformationModel`.
    coef : pair of floats, default=(0, 1)
    censoring : float, default=0.3
        The expected share of rows censored, by a uniform time on (0, c).
    dependent_censoring : bool, default=False
        Take ``z1 + z2`` from the censoring time. A row for which it is then negative is
        censored at 0, and so is never at risk.
    random_state : int or NumPy generator, optional

    Returns
    -------
    X : DataFrame
    y : structured array
    """
    rng, n = _start(n_samples, censoring, random_state)
    distribution, beta = error_distribution(error, r), np.asarray(coef, dtype=float)
    if beta.shape != (2,):
        raise InputError(f"coef must be two numbers; got {coef!r}.")
    X = np.column_stack([rng.random(n) < 0.5, rng.random(n)])
    time = np.exp(np.minimum(distribution.inverse(rng.exponential(size=n)) - X @ beta, 700.0))

    grid = np.column_stack([np.repeat([0.0, 1.0], 10), np.tile(_midpoints(10), 2)])
    errors = distribution.inverse(-np.log(_midpoints(400)))
    times = np.exp(np.minimum(errors[:, None] - grid @ beta, 600.0))
    times += dependent_censoring * grid.sum(axis=1)
    limit = _scale_for(censoring, lambda scale: np.mean(np.minimum(times / scale, 1.0)))
    end = np.maximum(limit * (1 - rng.random(n)) - dependent_censoring * X.sum(axis=1), 0.0)
    return _frame(X), _censored(time, end)


def make_two_sample(
    n_samples: int = 100, *, scenario: str = "A", censoring: float = 0.25, random_state: Seed = None
) -> tuple[Array, Array]:
    """Simulate a scenario of Kraus (2009), Table 1.

    Parameters
    ----------
    n_samples : int, default=100
        Of both groups together.
    scenario : {"A", "B", "C", "D"}, default="A"
        Proportional hazards; proportional odds; a monotone ratio of rates; a non-monotone one.
    censoring : {0.25, 0.45}, default=0.25
        Picks the paper's uniform censoring time, which censors about this share.
    random_state : int or NumPy generator, optional

    Returns
    -------
    y : structured array
    group : ndarray of 1 and 2
    """
    rng, n = _start(n_samples, censoring, random_state)
    check_choice("scenario", scenario, ("A", "B", "C", "D"))
    if censoring not in (0.25, 0.45):
        raise InputError(f"censoring must be 0.25 or 0.45; got {censoring!r}.")
    group, hazard = np.repeat([1, 2], [n // 2, n - n // 2]), rng.exponential(size=n)
    first, second, light, heavy = {
        "A": (2 * hazard, hazard / 2, (0, 5), (0, 2)),
        "B": (np.expm1(hazard) * np.exp(1), np.expm1(hazard) * np.exp(-1.5), (2, 5), (0, 3)),
        "C": (hazard, hazard**0.6, (0, 3.8), (0, 2)),
        "D": (hazard / 0.75, 1 + np.cbrt(2 * hazard - 1), (0, 5.5), (0, 3)),
    }[scenario]
    low, high = light if censoring == 0.25 else heavy
    return _censored(np.where(group == 1, first, second), rng.uniform(low, high, n)), group


def make_misspecified_cox(
    n_samples: int = 100,
    *,
    scenario: str = "H",
    contamination: float = 0.0,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Array]:
    """Simulate a design of Marzec and Marzec (1997), section 5.

    ``z`` is standard normal and ``omitted`` is -1 or 1. The model to check has ``z`` alone.

    Parameters
    ----------
    n_samples : int, default=100
    scenario : {"H", "A1", "A2"}, default="H"
        The hazard is ``exp(0.2 z)``; ``exp(2 z + 0.5 omitted)``; or ``1 + 0.5 z``, with ``z``
        truncated at 1.98 on both sides.
    contamination : float, default=0
        The chance that a row's ``z`` is recorded 5 too high.
    random_state : int or NumPy generator, optional

    Returns
    -------
    X : DataFrame
    y : structured array
    """
    rng, n = _start(n_samples, contamination, random_state, "contamination")
    check_choice("scenario", scenario, ("H", "A1", "A2"))
    tail = special.ndtr(-1.98) if scenario == "A2" else 1e-16
    z, omitted = special.ndtri(rng.uniform(tail, 1 - tail, n)), rng.choice([-1.0, 1.0], n)
    hazard, limit = {
        "H": (np.exp(0.2 * z), 4.0),
        "A1": (np.exp(2 * z + 0.5 * omitted), 7.0),
        "A2": (1 + 0.5 * z, 5.0),
    }[scenario]
    y = _censored(rng.exponential(size=n) / hazard, rng.uniform(0, limit, n))
    return pd.DataFrame({"z": z + 5 * (rng.random(n) < contamination), "omitted": omitted}), y


def _start(
    n_samples: int, share: float, random_state: Seed, name: str = "censoring"
) -> tuple[np.random.Generator, int]:
    if check_number(name, share, 0) >= 1:
        raise InputError(f"{name} must be below 1; got {share!r}.")
    rng = np.random.default_rng(seed_sequence(random_state))
    return rng, check_integer("n_samples", n_samples, 2)


def _midpoints(n: int) -> Array:
    return (np.arange(n) + 0.5) / n


def _scale_for(censoring: float, censored_share: Callable[[float], float]) -> float:
    """The scale of the censoring time at which the expected share is censored."""
    if censoring == 0:
        return np.inf
    return np.exp(optimize.brentq(lambda log: censored_share(np.exp(log)) - censoring, -50, 650))


def _censored(time: Array, end: Array) -> Array:
    return make_target(time=np.minimum(time, end), event=time <= end)


def _frame(X: Array) -> pd.DataFrame:
    return pd.DataFrame(X, columns=[f"z{j + 1}" for j in range(X.shape[1])])
