"""The tests of Marzec and Marzec (1997)."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.causes import by_cause, is_cause_specific
from .._analysis.fitted import PARTIAL, Fitted, fitted_model, restore_unpenalised
from .._analysis.processes import largest_size, multiplier_test
from .._base.checks import check_choice, check_number, warn
from .._base.recording import recorded_warnings
from .._base.typing import Array, Seed
from .._core.limit_laws import brownian_sf, largest_of
from .._data.alignment import warn_if_misaligned
from .._data.table import InputTable, locate
from .._data.target import read_groups, read_weights
from .._data.text import unified
from .._models.base import record_of
from .._results import Path, ProcessResult, Table
from ..exceptions import CollinearityWarning, InputError, InputTypeError, SurvivalWarning
from ._martingale_process import MartingaleProcess, Specification
from ._paths import ResidualProcesses
from ._time_weights import TIME_WEIGHTS

_STATISTICS = {"ks": "Supremum", "absolute": "Absolute-integral", "squared": "Squared-integral"}
_METHODS = {
    "khmaladze": "Khmaladze's transformation",
    "multiplier": "multipliers",
    "chi2": "chi-squared",
    "motion": "Brownian motion",
    "bridge": "Brownian bridge",
}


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
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    n_resamples: int = 999,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | None = None,
) -> ProcessResult:
    """Test a model by ``psi(t)``, the integral of ``L(s) * sum_i phi_i(s) dM_i(s)`` up to t.

    Each component of ``phi`` gives a process, and the largest statistic is tested. Limit laws
    treat the components as independent, which is conservative if they are correlated.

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
        the ``power``; "pitman" or "bahadur", the best against ``alternative``; or a function of
        an array of times. If that returns a column per component, they add up to one process.
        "auto" is "remaining" for the model's own columns, and otherwise "constant".
    statistic : {"ks", "absolute", "squared"}, default="ks"
        The supremum, or the integral of the absolute value (the paper's CM) or of the square.
    method : {"khmaladze", "multiplier", "chi2", "motion", "bridge"}, default="khmaladze"
        The transformed process (12), which is a Brownian motion; or ``psi`` itself, by simulation,
        by the chi-squared law (8) of its last value, as a motion (for a ``phi`` unrelated to the
        model's columns), or as a bridge (for the score of a one-parameter model).
    partition : column or array-like, optional
        Labels of parts. The model is refitted in each, and the largest statistic is tested.
    robust_weight : array-like of bool or callable, optional
        The paper's ``w``, or ``robust_weight(X)``. Rows marked false leave the fit and the test.
    power : float, default=2
    alternative : array-like or callable, optional
        In the form of ``phi``. For "pitman", the direction in which the log hazard departs from
        the model. For "bahadur", the whole log relative risk under the alternative.
    until : float, optional
        ``L`` is 0 after this time. For "bahadur" the default is that of 90% of the events.
    n_resamples, n_jobs, random_state, progress
        For multipliers: their number, joblib's workers, the seed, and whether to show a bar.

    Returns
    -------
    ProcessResult
        Its paths are scaled to a total variance of 1.
    """
    check_choice("method", method, _METHODS)
    spec = _specification(phi, time_weight, statistic, power, alternative, until, method)
    fit = restore_unpenalised(model, X, y, sample_weight, cluster, PARTIAL, "martingale_test")
    _check_robust(fit, method, phi)
    with np.errstate(all="ignore"):
        parts = [
            MartingaleProcess(part, spec, prefix)
            for prefix, part in _parts(fit, y, sample_weight, cluster, partition, robust_weight)
        ]
        name = f"{_STATISTICS[statistic]} test of martingale residuals ({_METHODS[method]})"
        if method == "chi2":
            return _chi_squared_test(parts)
        if method != "multiplier":
            return _limit_test(parts, statistic, method, name)
        clocks = [part.clock(j) for part in parts for j in range(len(part.names))]
        return multiplier_test(
            ResidualProcesses([(part.noise, part.untransformed()) for part in parts]),
            lambda j, paths: _measure(statistic, paths, clocks[j]),
            name=name,
            axis="time",
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            random_state=random_state,
            progress=progress,
        )


def multistate_test(
    transitions: Any,
    X: Any = None,
    y: Any = None,
    *,
    phi: Any = "score",
    time_weight: Any = "auto",
    statistic: str = "ks",
    power: float = 2.0,
    sample_weight: Any = None,
) -> ProcessResult:
    """Test the models of all transitions at once, by the largest transformed statistic.

    Transitions of a multi-state or competing-risks model never happen together, so their
    processes are independent in the limit (Marzec and Marzec, 1997, section 6).

    Parameters
    ----------
    transitions : dict or CauseSpecific
        ``{name: (model, X, y)}``, each model fitted with the other transitions as censoring. A
        robust or cluster fit is refused.
    X, y : optional
        The data of a CauseSpecific's fit. Its causes are the transitions.
    phi, time_weight, statistic, power
        As for :func:`martingale_test`. ``phi`` may be a dict by transition.
    sample_weight : dict or array-like, optional
        By transition, for those fitted with weights; or those of a CauseSpecific's fit.

    Returns
    -------
    ProcessResult
    """
    if X is not None and is_cause_specific(transitions):
        transitions = by_cause(transitions, X, y)
        if not isinstance(sample_weight, Mapping):
            sample_weight = dict.fromkeys(transitions, sample_weight)
        X = y = None
    if (
        X is not None
        or y is not None
        or not (isinstance(transitions, Mapping) and transitions)
        or not all(
            isinstance(item, tuple | list) and len(item) == 3 for item in transitions.values()
        )
    ):
        raise InputTypeError(
            "transitions must be a dict of the form {name: (model, X, y)}, or else a fitted "
            "CauseSpecific that is followed by X and y."
        )
    weights = {} if sample_weight is None else sample_weight
    if not isinstance(weights, Mapping) or not weights.keys() <= transitions.keys():
        raise InputError("sample_weight must be a dict whose keys are among the transitions.")
    if isinstance(phi, Mapping) and phi.keys() != transitions.keys():
        raise InputError("A dict for phi must have the transitions as its keys.")
    parts = []
    for label, (model, X, y) in transitions.items():
        if record_of(fitted_model(model, PARTIAL, "multistate_test")).estimate.robust:
            raise InputError("multistate_test does not cover a fit with robust=True or cluster=.")
        fit = restore_unpenalised(model, X, y, weights.get(label), None, PARTIAL, "multistate_test")
        own = phi[label] if isinstance(phi, Mapping) else phi
        spec = _specification(own, time_weight, statistic, power, None, None, "khmaladze")
        with np.errstate(all="ignore"):
            parts.append(MartingaleProcess(fit, spec, f"{label}: "))
    name = f"{_STATISTICS[statistic]} test over {len(parts)} transitions ({_METHODS['khmaladze']})"
    with np.errstate(all="ignore"):
        return _limit_test(parts, statistic, "khmaladze", name)


def _specification(
    phi: Any,
    time_weight: Any,
    statistic: str,
    power: float,
    alternative: Any,
    until: Any,
    method: str,
) -> Specification:
    check_choice("statistic", statistic, _STATISTICS)
    if not callable(time_weight):
        check_choice("time_weight", time_weight, TIME_WEIGHTS)
    if method == "chi2" and statistic != "ks":
        raise InputError("statistic has no meaning with method='chi2'.")
    if check_number("power", power, 0) != 2 and time_weight != "remaining":
        raise InputError("power has a meaning only with time_weight='remaining'.")
    if (time_weight in ("pitman", "bahadur")) != (alternative is not None):
        raise InputError("alternative and time_weight='pitman' or 'bahadur' go together.")
    until = None if until is None else check_number("until", until, 0)
    return Specification(phi, time_weight, power, alternative, until, method == "bridge")


def _check_robust(fit: Fitted, method: str, phi: Any) -> None:
    if fit.units is not None and method != "multiplier":
        raise InputError(
            f"method={method!r} assumes independent rows, and does not cover a fit with "
            "robust=True or cluster=. Use method='multiplier'."
        )
    if fit.units is not None and callable(phi):
        raise InputError("A function for phi does not cover a fit with robust=True or cluster=.")


def _parts(
    fit: Fitted,
    y: Any,
    sample_weight: Any,
    cluster: Any,
    partition: Any,
    robust_weight: Any,
) -> Iterator[tuple[str, Fitted]]:
    """The fit itself; or a new fit for each part, without the rows that ``w`` drops."""
    if partition is None and robust_weight is None:
        yield "", fit
        return
    n, X = fit.sample.n_given, fit.X
    warn_if_misaligned(X=X, robust_weight=robust_weight, partition=partition)
    weight = np.ones(n) if sample_weight is None else np.asarray(read_weights(sample_weight, n))
    if robust_weight is not None:
        given = robust_weight(X) if callable(robust_weight) else robust_weight
        codes, marks = read_groups(given, "robust_weight", n)
        if not set(marks) <= {0, 1}:
            raise InputError("robust_weight must be true or false for each row.")
        weight = weight * np.array(marks, dtype=float)[codes]
    codes, labels = np.zeros(n, dtype=int), [None]
    if isinstance(partition, str | int):
        table = InputTable(X)
        column = table.columns[locate(partition, table.names, "partition")[0]]
        codes, labels = unified(column).factorize()
    elif partition is not None:
        codes, labels = read_groups(partition, "partition", n)
    if partition is not None and fit.sample.cluster is not None:
        pairs = np.unique(np.column_stack([fit.sample.cluster, codes[fit.sample.rows]]), axis=0)
        if len(pairs) > fit.sample.cluster.max() + 1:
            raise InputError("partition must keep the rows of each cluster= together.")
    for code in np.unique(codes[weight > 0]) if weight.any() else [0]:
        own, label = weight * (codes == code), labels[code]
        model = fit.estimator()
        try:
            # A part is often constant in the column that defines it.
            with recorded_warnings(CollinearityWarning):
                model.fit(X, y, own, cluster)
        except InputError as error:
            where = (
                "after robust_weight" if partition is None else f"in part {label!r} of partition"
            )
            raise InputError(f"The model cannot be fitted {where}. {error}") from error
        part = restore_unpenalised(model, X, y, own, cluster, PARTIAL, "martingale_test")
        yield "" if partition is None else f"{label}: ", part


def _measure(statistic: str, paths: Array, clock: Array) -> Array:
    """The statistics of Theorem 3.4, for paths whose variance ends at 1."""
    if statistic == "ks":
        return largest_size(paths)
    return (np.abs(paths) if statistic == "absolute" else paths**2) @ clock


def _limit_test(
    parts: list[MartingaleProcess], statistic: str, method: str, name: str
) -> ProcessResult:
    paths, values = {}, []
    for part in parts:
        _check_special_case(part, method)
        own = part.transformed() if method == "khmaladze" else [
            process.observed for process in part.untransformed()
        ]  # fmt: skip
        for j, path in enumerate(own):
            paths[part.names[j]] = Path(part.axis.grid, path)
            values.append(float(_measure(statistic, path, part.clock(j))))
    pvalues = [brownian_sf(value, statistic, bridge=method == "bridge") for value in values]
    return ProcessResult(
        name=name,
        statistic=max(values),
        pvalue=largest_of(min(pvalues), len(values)),
        axis="time",
        paths=paths,
        table=Table({"statistic": values, "pvalue": pvalues}, index=list(paths)),
    )


def _check_special_case(part: MartingaleProcess, method: str) -> None:
    """The two cases of section 3.1 in which ``psi`` has a known law."""
    if method == "bridge" and not (part.constant and len(part.noise.nuisance.step) == 1):
        raise InputError(
            "method='bridge' needs a model with one parameter, its score for phi, and a constant "
            "time_weight. Use method='khmaladze' or 'multiplier'."
        )
    if method == "motion":
        share = max(part.absorbed(j).max() for j in range(len(part.names)))
        if share > 0.2:
            warn(
                f"method='motion' needs a phi unrelated to the model's columns, but they explain "
                f"{share:.0%} of its variance, so the p-value is too large. Use 'khmaladze'.",
                SurvivalWarning,
            )


def _chi_squared_test(parts: list[MartingaleProcess]) -> ProcessResult:
    tests = [part.chi_squared() for part in parts]
    statistic, df = sum(own[-1][0] for own in tests), sum(own[-1][1] for own in tests)
    if df == 0:
        raise InputError(
            "There is nothing to test: the fit itself makes this process end at 0. Give a "
            "time_weight that varies, or until=."
        )
    paths = {p.name: Path(p.grid, p.observed) for part in parts for p in part.untransformed()}
    rows = [(value, pvalue) for own in tests for value, _, pvalue in own[:-1]]
    return ProcessResult(
        name="Chi-squared test of martingale residuals",
        statistic=statistic,
        pvalue=float(special.chdtrc(df, statistic)),
        df=df,
        axis="time",
        paths=paths,
        table=Table(rows, index=list(paths), columns=["statistic", "pvalue"]),
    )
