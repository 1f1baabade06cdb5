"""What `mend` returns, and how it reads."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from .._analysis.fitted import Fitted
from .._results import Table, captioned
from ._recipe import code


class Step(NamedTuple):
    check: str
    term: str
    adjusted_pvalue: float
    change: str
    gain: float
    df: float


@dataclass(frozen=True, repr=False, eq=False)
class Mended:
    """The outcome of :func:`mend`. It prints as its steps, and what is still wrong.

    Attributes
    ----------
    model : estimator
        Fitted. If no step was taken, it is the one that was given.
    steps : DataFrame
        A row per step: the ``check`` that failed, with its ``term`` and ``adjusted_pvalue``; the
        ``change``; its ``gain`` in log-likelihood; and its cost, ``df``, in effective parameters.
        The last two are NaN where the two fits' likelihoods are not comparable.
    checks : DataFrame
        :func:`check_model` of ``model``.
    """

    model: Any
    steps: Table
    checks: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.steps)

    def _repr_html_(self) -> str:
        return self.steps._repr_html_()


def tabulate_steps(fit: Fitted, steps: tuple[Step, ...], checks: pd.DataFrame, cut: bool) -> Table:
    """``fit`` is the last one, and ``cut`` says that no more steps were allowed."""
    failed = checks[checks["failed"]]
    done = f"Mended in {len(steps)} step{'s' * (len(steps) > 1)}" if steps else "Nothing changed"
    left = f"{len(failed)} of {len(checks)} checks still fail" if len(failed) else "no check fails"
    notes = []
    for row in failed.itertuples():
        if row.remedy is None:
            reason = row.advice.removeprefix("# ")
        else:
            reason = "max_steps was reached." if cut else "No remedy gave a sound and better fit."
        notes.append(f"Not mended: {row.check}, {row.term}. {reason}")
    if (bias := fit.record.tie_bias) is not None and bias.upsets_checks:
        notes.append(f"Tied times can set off the checks. {bias.advice(fit.record.law)}")
    if steps:
        notes.append(
            "The model was chosen on these data, so its p-values are too small and its intervals "
            "too narrow. Judge it on held-out rows."
        )
    table = pd.DataFrame(list(steps), columns=Step._fields)
    table = table.astype(dict.fromkeys(["adjusted_pvalue", "gain", "df"], float))
    return captioned(table, [f"{done}; {left}", code(fit.estimator())], notes)
