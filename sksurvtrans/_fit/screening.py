"""Finding and reporting what a fit cannot estimate, such as redundant or separating columns."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._base.checks import listing, warn
from .._base.typing import Array
from .._data.sample import Sample
from .._likelihoods.estimate import Estimate
from .._likelihoods.partial.cox import PartialLikelihood
from .._numerics.linalg import independent_columns, pseudo_inverse
from .._numerics.newton import Evaluation, Solution
from ..exceptions import (
    AssumptionWarning,
    CollinearityWarning,
    ConvergenceWarning,
    InputError,
    SeparationWarning,
)

Aliases: TypeAlias = dict[str, dict[str, float]]
# A standardised column with less information than this for each event is constant but for rounding.
_FLOOR = 1e-11


def estimable_columns(
    information: Array,
    total_deaths: float,
    names: list[str],
    ridge: Array | float = 0.0,
    exempt: Array | bool = False,
) -> Array:
    """Mark the columns that can take a coefficient, given their information when standardised.

    Of collinear columns the first are kept, and under a ridge penalty all are. Columns that are
    ``exempt`` are kept even if they are constant; their prior alone then determines them.
    """
    floor = _FLOOR * total_deaths
    varies = (information.diagonal() > floor) | exempt
    penalised = information + ridge * np.eye(len(names))
    active = independent_columns(penalised * varies * varies[:, None], floor)
    warn_of_idle_columns(names, varies, active)
    return active


def aliases_of(information: Array, names: list[str], active: Array) -> Aliases:
    """For each column that was left out, the combination of the others that it equals."""
    kept = np.flatnonzero(active)
    inverse = pseudo_inverse(information[np.ix_(kept, kept)])
    return {
        names[j]: {
            names[k]: float(slope)
            for k, slope in zip(kept, inverse @ information[active, j], strict=True)
            if abs(slope) > 1e-7
        }
        for j in np.flatnonzero(~active)
    }


def informative_columns(null: PartialLikelihood, columns: Array) -> Array:
    """Mark the standardised columns that vary within some risk set, without comparing any two."""
    sets, means = null.risk_sets, null.means(columns)
    information = np.einsum("ij,ij,i->j", columns, columns, sets.weight * null.expected)
    information -= np.einsum("ij,ij,i->j", means, means, sets.term_weight)
    return information > _FLOOR * sets.total_deaths


def warn_of_idle_columns(names: list[str], varies: Array, active: Array) -> None:
    if not active.all():
        causes = [
            f"{listing(np.array(names)[flagged], 20)}: {cause}"
            for flagged, cause in (
                (~varies, "constant, at least within each stratum and risk set"),
                (varies & ~active, "a duplicate of, or collinear with, earlier columns"),
            )
            if flagged.any()
        ]
        warn(
            f"Some columns add nothing. {'; '.join(causes)}. Their coefficients are 0 and have "
            "no standard error. Drop those columns to silence this.",
            CollinearityWarning,
        )


def runaway_parameters(
    solution: Solution,
    objective: Callable[[Array], Evaluation],
    columns: Callable[[], Array],
    p: int | None = None,
) -> Array:
    """Mark which of the first ``p`` parameters have infinite estimates (a monotone likelihood).

    The thresholds are numerical rules of thumb, on the scale of the log hazard ratio over a
    column's range. A large coefficient is flagged only if multiplying it by 50 does not lower the
    likelihood.
    """
    p = len(solution.theta) if p is None else p
    theta, step = solution.theta[:p], solution.step[:p]
    # On the plateau of a monotone likelihood, Newton's steps stay long but gain nothing.
    moving = solution.converged & (np.abs(step) > np.maximum(1e-3 * np.abs(theta), 1e-8))
    if solution.converged and not moving.any() and np.abs(theta).max(initial=0.0) < 10:
        return moving
    ranges = np.ptp(columns(), axis=0)
    moving &= np.abs(step) * ranges > 0.01

    # Farther out the information is lost in rounding error, so the likelihood itself is tested.
    def keeps_rising(chosen: Array) -> bool:
        far, value = solution.theta.copy(), solution.point.value
        far[:p][chosen] *= 50
        return objective(far).value >= value - 1e-8 * (1 + abs(value))

    large = np.abs(theta) * ranges > 8
    alone = np.array([large[j] and keeps_rising(np.arange(p) == j) for j in range(p)], dtype=bool)
    if alone.any() and solution.point.value > -1e-3:
        # One column explains all the events. The other coefficients are then undetermined and
        # wander too, but are not reported.
        return alone
    if alone.any() or moving.any() or not large.any():
        return alone | moving
    # Several columns may separate the events together.
    return large & keeps_rising(np.ones(p, dtype=bool))


def report_convergence(solution: Solution, separating: list[str], takes_ridge: bool) -> None:
    """Warn of whatever kept the search from a finite maximum."""
    if not np.isfinite(solution.point.value):
        raise InputError("The model cannot be evaluated on these data, even at its starting point.")
    if separating:
        remedy = "Merge rare levels, drop the column, or use CoxPH with alpha > 0."
        if takes_ridge:
            remedy = "Set alpha > 0 for a ridge penalty, or merge rare levels."
        warn(
            f"The column(s) {listing(separating, 20)} separate the events from the other rows: "
            "the fit keeps improving as their coefficients grow, so those, their standard errors "
            f"and their p-values mean nothing. {remedy}",
            SeparationWarning,
        )
    elif solution.failure:
        warn(
            f"The fit did not converge: {solution.failure}. Do not rely on the estimates. Raise "
            "max_iter, or fit a simpler model.",
            ConvergenceWarning,
        )


def warn_of_fractional_weights(weight: Array, remedy: str = "Fit with robust=True.") -> None:
    if (weight != 1).any() and np.abs(weight / np.maximum(np.rint(weight), 1.0) - 1).max() > 1e-6:
        warn(
            "sample_weight has values that are not whole numbers, but the standard errors and "
            "p-values take a weight as a count of rows. For sampling or inverse-probability "
            f"weights they are wrong. {remedy}",
            AssumptionWarning,
        )


def warn_of_doubtful_units(sample: Sample, estimate: Estimate) -> None:
    """Warn of too few independent units for a robust fit, or of fractional weights in another.

    Too few means under 10 clusters, which is a convention, or no more than there are parameters,
    which makes the sandwich singular.
    """
    if not estimate.robust:
        warn_of_fractional_weights(sample.risk_sets.weight)
        return
    count, n_parameters = sample.units.max() + 1, len(estimate.theta)
    if estimate.smoothing is not None:  # count the effective degrees of freedom
        taken = estimate.bread.diagonal() @ estimate.smoothing.precision
        n_parameters -= int(np.nan_to_num(taken))
    if sample.cluster is not None and count <= max(n_parameters, 9):
        warn(
            f"There are only {count} clusters, for {n_parameters} parameter(s). Standard errors "
            "and p-values from so few are far too small, or with robust='jackknife' very rough. "
            "Consider strata= or a column instead.",
            AssumptionWarning,
        )
    elif sample.cluster is None and (sample.who.doubtful or sample.who.count < count):
        warn(
            "robust=True takes each row as independent, but some rows seem to continue others. "
            "For start/stop rows, pass subject= to make_target, or the subject as cluster=.",
            AssumptionWarning,
        )
