"""Marzec and Marzec's tests over all the transitions of a model: their section 6."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._analysis.causes import has_submodels, submodels
from ..._analysis.fitted import MARTINGALES, fitted_model, restore_unpenalised
from ..._base.checks import check_choice
from ..._data.table import count_rows
from ..._estimators.base import record_of
from ..._results import ProcessResult
from ...exceptions import InputError, InputTypeError
from .distributions import METHODS, STATISTICS, chi_squared_test, limit_test
from .parts import parts_of
from .process import MartingaleProcess
from .single import read_specification


def multistate_test(
    transitions: Any,
    X: Any = None,
    y: Any = None,
    *,
    phi: Any = "score",
    time_weight: Any = "auto",
    statistic: str = "ks",
    method: str = "khmaladze",
    partition: Any = None,
    robust_weight: Any = None,
    power: float = 2.0,
    alternative: Any = None,
    until: Any = None,
    small_sample: bool = False,
    sample_weight: Any = None,
) -> ProcessResult:
    """Test the models of all transitions at once.

    Transitions of a multi-state or competing-risks model never happen together, so their
    processes are independent in the limit (Marzec and Marzec, 1997, section 6).

    Parameters
    ----------
    transitions : dict, CauseSpecific or MultiState
        ``{name: (model, X, y)}``, each model fitted with the other transitions as censoring. A
        robust or cluster fit is refused.
    X, y : optional
        The data of a CauseSpecific's or a MultiState's fit. A transition is a cause of the first,
        or a pair ``(from, to)``; one that was fitted without the columns is left out.
    phi, time_weight, statistic, partition, robust_weight, power, alternative, until
        As for :func:`martingale_test`. All but ``statistic`` may be a dict by transition.
    method : {"khmaladze", "chi2"}, default="khmaladze"
        The largest transformed statistic, or the sum of the transitions' chi-squared statistics.
    small_sample : bool, default=False
        As for :func:`martingale_test`.
    sample_weight : dict or array-like, optional
        By transition, for those fitted with weights; or those of the rows of ``X``.

    Returns
    -------
    ProcessResult
    """
    check_choice("method", method, ("khmaladze", "chi2"))
    if X is not None and has_submodels(transitions):
        if not (found := submodels(transitions, X, y)):
            raise InputError("There is nothing to test: no transition was fitted with columns.")
        transitions = {label: (part.model, part.X, part.y) for label, part in found.items()}
        if not isinstance(sample_weight, Mapping):
            sample_weight = {label: part.take(sample_weight) for label, part in found.items()}
        # The rows' own values are cut like the rows, unless they are given by transition.
        partition, robust_weight = (
            {label: part.take(value) for label, part in found.items()}
            if np.ndim(value) == 1 and len(value) == count_rows(y)
            else value
            for value in (partition, robust_weight)
        )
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
            "CauseSpecific or MultiState that is followed by X and y."
        )
    weights = {} if sample_weight is None else sample_weight
    if not isinstance(weights, Mapping) or not weights.keys() <= transitions.keys():
        raise InputError("sample_weight must be a dict whose keys are among the transitions.")
    process = {"phi": phi, "time_weight": time_weight, "power": power}
    process |= {"alternative": alternative, "until": until}
    rows = {"partition": partition, "robust_weight": robust_weight}
    for option, value in (process | rows).items():
        if isinstance(value, Mapping) and value.keys() != transitions.keys():
            raise InputError(f"A dict for {option} must have the transitions as its keys.")
    parts = []
    for label, (model, X, y) in transitions.items():
        if record_of(fitted_model(model, MARTINGALES, "multistate_test")).estimate.robust:
            raise InputError("multistate_test does not cover a fit with robust=True or cluster=.")
        spec = read_specification(
            statistic=statistic, method=method, small_sample=small_sample, **_own(process, label)
        )
        fit = restore_unpenalised(
            model, X, y, weights.get(label), None, MARTINGALES, "multistate_test"
        )
        with np.errstate(all="ignore"):
            parts += [
                MartingaleProcess(part, spec, f"{_name(label)}: {prefix}")
                for prefix, part in parts_of(fit, y, weights.get(label), None, **_own(rows, label))
            ]
    over = f"test over {len(transitions)} transitions"
    with np.errstate(all="ignore"):
        if method == "chi2":
            return chi_squared_test(parts, f"Chi-squared {over}")
        name = f"{STATISTICS[statistic]} {over} ({METHODS[method]})"
        return limit_test(parts, statistic, method, name)


def _name(label: Any) -> str:
    return " to ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _own(options: dict[str, Any], label: Any) -> dict[str, Any]:
    """The options of one transition."""
    return {
        name: value[label] if isinstance(value, Mapping) else value
        for name, value in options.items()
    }
