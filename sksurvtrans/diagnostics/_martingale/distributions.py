"""The statistics of Marzec and Marzec, and their limit distributions."""

import numpy as np
from scipy import special

from ..._analysis.processes import largest_size
from ..._base.checks import warn
from ..._base.typing import Array
from ..._numerics.limit_distributions import brownian_sf, largest_of
from ..._results import Path, ProcessResult, Table
from ...exceptions import InputError, SurvivalWarning
from .process import MartingaleProcess

STATISTICS = {"ks": "Supremum", "absolute": "Absolute-integral", "squared": "Squared-integral"}
METHODS = {
    "khmaladze": "Khmaladze's transformation",
    "multiplier": "multipliers",
    "chi2": "chi-squared",
    "motion": "Brownian motion",
    "bridge": "Brownian bridge",
}


def measure(statistic: str, paths: Array, clock: Array) -> Array:
    """The statistics of Theorem 3.4, for paths whose variance ends at 1."""
    if statistic == "ks":
        return largest_size(paths)
    return (np.abs(paths) if statistic == "absolute" else paths**2) @ clock


def limit_test(
    parts: list[MartingaleProcess], statistic: str, method: str, name: str
) -> ProcessResult:
    paths, values, pvalues = {}, [], []
    for part in parts:
        _check_special_case(part, method)
        own = part.transformed() if method == "khmaladze" else [
            (process.observed, np.zeros(1)) for process in part.untransformed()
        ]  # fmt: skip
        for j, (path, bias) in enumerate(own):
            paths[part.names[j]] = Path(part.axis.grid, path)
            value, referred = measure(statistic, np.array([path, path - bias]), part.clock(j))
            values.append(float(value))
            pvalues.append(brownian_sf(float(referred), statistic, bridge=method == "bridge"))
    return ProcessResult(
        name=name,
        statistic=max(values),
        pvalue=largest_of(min(pvalues), len(values)),
        axis="time",
        paths=paths,
        table=Table({"statistic": values, "pvalue": pvalues}, index=list(paths)),
    )


def _check_special_case(part: MartingaleProcess, method: str) -> None:
    """The two cases of section 3.1 in which ``psi`` has a known distribution."""
    if method == "bridge" and not (part.constant and len(part.resampler.nuisance.step) == 1):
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


def chi_squared_test(parts: list[MartingaleProcess], name: str) -> ProcessResult:
    tests = [part.chi_squared() for part in parts]
    statistic, df, referred = map(sum, zip(*(own[-1] for own in tests), strict=True))
    if df == 0:
        raise InputError(
            "There is nothing to test: the fit itself makes this process end at 0. Give a "
            "time_weight that varies, or until=."
        )
    paths = {p.name: Path(p.grid, p.observed) for part in parts for p in part.untransformed()}
    rows = [
        (value, special.chdtrc(1, corrected)) for own in tests for value, _, corrected in own[:-1]
    ]
    return ProcessResult(
        name=name,
        statistic=statistic,
        pvalue=float(special.chdtrc(df, referred)),
        df=df,
        axis="time",
        paths=paths,
        table=Table(rows, index=list(paths), columns=["statistic", "pvalue"]),
    )
