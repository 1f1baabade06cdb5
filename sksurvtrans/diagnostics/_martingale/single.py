"""The test of a single fitted model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._analysis.fitted import MARTINGALES, Fitted, restore_unpenalised
from ..._analysis.processes import multiplier_test
from ..._base.checks import check_choice, check_flag, check_number
from ..._base.typing import Seed
from ..._results import ProcessResult
from ...exceptions import InputError
from .._paths import ResidualProcesses
from .distributions import METHODS, STATISTICS, chi_squared_test, limit_test, measure
from .parts import parts_of
from .process import MartingaleProcess, Specification
from .time_weights import OPTIMAL_WEIGHTS, TIME_WEIGHTS


def martingale_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    phi: Any = "score",
    time_weight: Any = "auto",
    statistic: str = "ks",
    method: str = "khmaladze",
    partition: Any = None,
    robust_weight: Any = None,
    power: float = 2.0,
    alternative: Any = None,
    until: float | None = None,
    small_sample: bool = False,
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> ProcessResult:
    """Test a model by ``psi(t)``, the integral of ``L(s) * sum_i phi_i(s) dM_i(s)`` up to t.

    Each component of ``phi`` gives a process, and the largest statistic is tested. Limit
    distributions treat the components as independent, which is conservative if they are correlated.

    Parameters
    ----------
    model, X, y, sample_weight, cluster
        A fitted proportional hazards model and the data of its fit. A robust or cluster fit
        needs ``method="multiplier"``.
    phi : "score", columns, array-like or callable, default="score"
        The model's own columns, all or by name or position; an omitted covariate or a subgroup's
        mask, with a value or a row for each row of ``X``; or ``phi(X, t)`` returning such values.
        Past 500 event times, a function is held constant over each of 50 periods.
    time_weight : str or callable, default="auto"
        ``L``: "constant"; "gehan", the number at risk ``Y``; "remaining", ``|Y(tau) - Y(s)|`` to
        the ``power``; "pitman", "bahadur" or "bahadur-fitted", the best against ``alternative``;
        or a function of an array of times. If that returns a column per component, they add up
        to one process. "auto" is "remaining" for the model's own columns, and else "constant".
    statistic : {"ks", "absolute", "squared"}, default="ks"
        The supremum, or the integral of the absolute value (the paper's CM) or of the square.
    method : {"khmaladze", "multiplier", "chi2", "motion", "bridge"}, default="khmaladze"
        The transformed process (12), which is a Brownian motion; or ``psi`` itself, by simulation,
        by the chi-squared distribution (8) of its last value, as a motion (for a ``phi`` unrelated
        to the model's columns), or as a bridge (for the score of a one-parameter model).
    partition : column, array-like or callable, optional
        Labels of parts. The model is refitted in each, and the largest statistic is tested.
    robust_weight : array-like of bool or callable, optional
        The paper's ``w``. Rows marked false leave the fit and the test. This and ``partition``
        may be a function of ``X``, or of ``(X, t)`` to change with time, taken as for ``phi``.
    power : float, default=2
    alternative : array-like or callable, optional
        In the form of ``phi``. For "pitman", the direction in which the log hazard departs from
        the model. For "bahadur", the whole log relative risk under the alternative. For
        "bahadur-fitted", one covariate, which is added to the model to estimate that risk.
    until : float, optional
        ``L`` is 0 after this time. For Bahadur's weights the default is that of 90% of events.
    small_sample : bool, default=False
        Correct the paper's p-values, which are too small with few events and skewed columns: of
        "chi2" by a variance that is partly the events' own, and of "khmaladze" for the bias of the
        transformation. The statistics and paths do not change. The other methods are refused.
    n_resamples, n_jobs, random_state, progress
        For multipliers: their number, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    ProcessResult
        Its paths are scaled to a total variance of 1.
    """
    check_choice("method", method, METHODS)
    spec = read_specification(
        phi, time_weight, statistic, power, alternative, until, method, small_sample
    )
    fit = restore_unpenalised(model, X, y, sample_weight, cluster, MARTINGALES, "martingale_test")
    _check_robust(fit, method, phi)
    with np.errstate(all="ignore"):
        parts = [
            MartingaleProcess(part, spec, prefix)
            for prefix, part in parts_of(fit, y, sample_weight, cluster, partition, robust_weight)
        ]
        name = f"{STATISTICS[statistic]} test of martingale residuals ({METHODS[method]})"
        if method == "chi2":
            return chi_squared_test(parts, "Chi-squared test of martingale residuals")
        if method != "multiplier":
            return limit_test(parts, statistic, method, name)
        clocks = [part.clock(j) for part in parts for j in range(len(part.names))]
        return multiplier_test(
            ResidualProcesses([(part.resampler, part.untransformed()) for part in parts]),
            lambda j, paths: measure(statistic, paths, clocks[j]),
            name=name,
            axis="time",
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            random_state=random_state,
            progress=progress,
        )


def read_specification(
    phi: Any,
    time_weight: Any,
    statistic: str,
    power: float,
    alternative: Any,
    until: Any,
    method: str,
    small_sample: Any,
) -> Specification:
    check_choice("statistic", statistic, STATISTICS)
    if not callable(time_weight):
        check_choice("time_weight", time_weight, TIME_WEIGHTS)
    if method == "chi2" and statistic != "ks":
        raise InputError("statistic has no meaning with method='chi2'.")
    if check_number("power", power, 0) != 2 and time_weight != "remaining":
        raise InputError("power has a meaning only with time_weight='remaining'.")
    if (time_weight in OPTIMAL_WEIGHTS) != (alternative is not None):
        raise InputError(
            "alternative and time_weight='pitman', 'bahadur' or 'bahadur-fitted' go together."
        )
    until = None if until is None else check_number("until", until, 0)
    corrected = check_flag("small_sample", small_sample)
    if corrected and method not in ("chi2", "khmaladze"):
        raise InputError(f"small_sample=True covers 'chi2' and 'khmaladze', not method={method!r}.")
    return Specification(phi, time_weight, power, alternative, until, method == "bridge", corrected)


def _check_robust(fit: Fitted, method: str, phi: Any) -> None:
    if fit.units is not None and method != "multiplier":
        raise InputError(
            f"method={method!r} assumes independent rows, and does not cover a fit with "
            "robust=True or cluster=. Use method='multiplier'."
        )
    if fit.units is not None and callable(phi):
        raise InputError("A function for phi does not cover a fit with robust=True or cluster=.")
