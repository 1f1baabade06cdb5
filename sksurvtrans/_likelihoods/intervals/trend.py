"""The score test for time-varying effects, under the likelihood of intervals.

The alternative is ``H(t) + eta + gamma * x * G(t)``, where ``G`` is the fitted distribution
function of a row of average risk. It moves each end of a row's interval by a known amount, so its
score and information follow from the row's derivatives in its ends, with the baseline profiled out.

Beside an exact event time, ``G`` is taken as a function of ``H``: a fixed step of ``G`` would
compete with the baseline's own step there, and the information would be too small. Elsewhere
``G`` is fixed, because that dependence then has a mean of zero and only adds variance.
"""

import numpy as np

from ..._base.typing import Array
from ..._numerics.linalg import gram, scale_rows
from ..._risk_sets.intervals import sum_at
from .point import IntervalPoint


def trend_score(point: IntervalPoint, columns: Array) -> tuple[Array, Array, Array, Array]:
    """The parts of the score test of each column's ``gamma`` at 0.

    They are the score, its information, the information between it and the point's parameters, and
    the rows' weighted scores.
    """
    rows, steps = point.rows, point.end_steps
    average = np.average(point.prediction.eta, weights=rows.sets.weight)
    cumulative, hazard = rows.distribution.hazards(point.log_baselines[point.rising] + average)
    distribution, density = -np.expm1(-cumulative), np.append(hazard * np.exp(-cumulative), 0.0)
    at_exact_time = np.zeros(len(density), dtype=bool)
    at_exact_time[np.append(steps[0][rows.sets.exact], steps[1][rows.sets.exact])] = True
    density *= at_exact_time
    moves = [np.append(distribution, 0.0)[step] for step in steps]
    pulls = [end.second_derivative * move for end, move in zip(rows.ends, moves, strict=True)]
    with_eta = np.sum(pulls, axis=0)
    stretch = rows.link * (moves[1] - moves[0])
    pulls[0], pulls[1] = pulls[0] - stretch, pulls[1] + stretch

    coupling = np.zeros((len(distribution), columns.shape[1]))
    for end, step, pull in zip(rows.ends, steps, pulls, strict=True):
        shared = pull - end.slope * density[step]  # G moves with H
        coupling += sum_at(step, scale_rows(columns, shared), len(coupling))
    response = -point.baseline_information.solve(coupling)
    information = gram(columns, np.sum(np.multiply(pulls, moves), axis=0)) + coupling.T @ response
    shared = columns.T @ scale_rows(point.jacobian, with_eta)
    if len(point.theta) > shared.shape[1]:  # r is estimated
        with_r = (rows.in_r.mixed * moves).sum(axis=0)
        shared = np.column_stack([shared, with_r @ columns])
    slope = np.sum([end.slope * move for end, move in zip(rows.ends, moves, strict=True)], axis=0)
    scores = scale_rows(columns, slope) + point.baseline_scores(np.arange(len(slope))) @ response
    return scores.sum(axis=0), information, shared + coupling.T @ point.baseline_gradient, scores
