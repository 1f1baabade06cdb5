"""Approximate maximisation from many starts at once.

On a few hundred rows a Newton step spends most of its time in the interpreter. So the starts take
their steps together, by the rules of `_numerics.newton.maximize`, which makes a fit of 200 rows
about four times as fast. Every array has a row per start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.typing import Array
from ..._numerics.newton import newton_step
from ..._risk_sets.sets import RiskSets
from .basis import LinkBasis
from .predictor import tangent_basis

_MOST_TRIALS = 40


class Predictions(NamedTuple):
    """``derivatives(kept, residual)`` gives the Jacobians and curvatures of the starts ``kept``."""

    eta: Array
    derivatives: Callable[[Array, Array], tuple[Array, Array | float]]


class Reached(NamedTuple):
    """Where each start ended. ``strained`` marks those stopped by rounding error in the sums."""

    theta: Array
    log_likelihood: Array
    n_iter: Array
    strained: Array


@dataclass(frozen=True)
class MultiStart:
    """One likelihood, over whitened ``columns`` (a row each) and links on equally spaced knots."""

    sets: RiskSets
    columns: Array
    offset: Array | None
    distinct: Array
    basis: LinkBasis
    penalty_matrix: Array  # the Hessian of the penalty on the link

    def settle(self, directions: Array, coef: Array, tol: float) -> Reached:
        """The best link for each direction."""
        index = directions @ self.columns
        u = (index - index.min(axis=1, keepdims=True)) / np.ptp(index, axis=1, keepdims=True)
        functions = np.ascontiguousarray(self.basis.functions(u).swapaxes(0, 1))
        functions -= functions.mean(axis=2, keepdims=True)

        def predict(starts: Array, theta: Array) -> Predictions:
            chosen = functions[starts]
            return Predictions((theta[:, None] @ chosen)[:, 0], lambda kept, _: (chosen[kept], 0.0))

        return self._maximize(predict, coef, 100, tol)

    def climb(
        self, directions: Array, coef: Array, softness: float, max_iter: int, tol: float
    ) -> tuple[Array, Reached]:
        """Maximise over direction and link, as with `MovingKnots`.

        Returns the directions, and a result whose ``theta`` holds only the links' coefficients.
        """
        m = directions.shape[1] - 1
        frames = np.array([tangent_basis(direction).T for direction in directions])

        def turned(starts: Array, theta: Array) -> Array:
            return directions[starts] + (theta[:, None, :m] @ frames[starts])[:, 0]

        def predict(starts: Array, theta: Array) -> Predictions:
            return self._linked(turned(starts, theta), frames[starts], theta[:, m:], softness)

        reached = self._maximize(predict, np.pad(coef, ((0, 0), (m, 0))), max_iter, tol)
        found = turned(np.arange(len(coef)), reached.theta)
        found /= np.linalg.norm(found, axis=1, keepdims=True)
        return found, reached._replace(theta=reached.theta[:, m:])

    def _linked(self, directions: Array, frames: Array, coef: Array, soft: float) -> Predictions:
        """The log risks and their derivatives, as `MovingKnots` computes them for one start."""
        index, m, size = directions @ self.columns, frames.shape[1], self.basis.size
        candidates = index.take(self.distinct, axis=1)
        ends = np.stack([candidates, -candidates], axis=1)
        top = ends.max(axis=2)
        shares = np.exp(np.maximum((ends - top[..., None]) / soft, -40.0))
        total = shares.sum(axis=2)
        high, low = (top + soft * np.log(total)).T
        width = (high + low)[:, None]
        u = (index + low[:, None]) / width
        piece = np.clip((u * (size - 2)).astype(np.intp), 0, size - 3) + 1
        offset = u - self.basis.origins.take(piece)
        piece += np.arange(len(u))[:, None] * len(self.basis.origins)
        table = (coef @ self.basis.table.swapaxes(1, 2)).reshape(4, -1)
        c0, c1, c2, c3 = table.take(piece, axis=1)
        cubic = c3 * offset
        slope, second_derivative = c1 + offset * (2 * c2 + 3 * cubic), 2 * c2 + 6 * cubic

        def derivatives(kept: Array, residual: Array) -> tuple[Array, Array]:
            at, frame = u[kept], frames[kept] / width[kept, None]
            share, pull = shares[kept] / total[kept, :, None], residual * slope[kept]
            extremes = share @ self._candidates.T
            high_move, low_move = (extremes @ frame.swapaxes(1, 2)).swapaxes(0, 1)
            width_move = high_move - low_move
            # One allocation, which the allocator keeps, saves faulting in new pages at each step.
            jacobian, pulled, spare = np.empty((3, len(at), m + size + 1, at.shape[1]))
            spare[:, : m + 1], spare[:, m + 1], spare[:, m + 2] = self.columns, 1.0, at
            mixing = np.dstack([frame, -low_move, -width_move])
            moves = np.matmul(mixing, spare[:, : m + 3], out=jacobian[:, :m])
            np.multiply(moves, (residual * second_derivative[kept])[:, None], out=pulled[:, :m])
            pulled[:, m] = pull
            self._powers(at, residual, spare[:, :size], pulled[:, m + 1 : m + 1 + size])
            in_angles, mixed, shared = np.split(
                pulled[:, : m + 1 + size] @ moves.swapaxes(1, 2), [m, m + 1], axis=1
            )
            moves *= slope[kept, None]
            np.matmul(self._from_powers, spare[:, :size], out=jacobian[:, m : m + size])

            upper, near = (pull * at).sum(axis=1), share.max(axis=(0, 1)) > 1e-12
            signs = np.column_stack([-upper, pull.sum(axis=1) - upper])[:, None]
            outer = self._candidates[:, near]
            spread = (outer * (signs @ share[..., near])) @ outer.T
            spread -= (extremes.swapaxes(1, 2) * signs) @ extremes
            in_angles += frame @ spread @ frame.swapaxes(1, 2) * (width[kept, None] / soft)
            mixed = mixed * width_move[..., None]
            result = np.zeros((len(at), m + size, m + size))
            result[:, :m, :m] = in_angles - mixed - mixed.swapaxes(1, 2)
            result[:, m:, :m] = self._from_powers @ shared
            result[:, :m, m:] = result[:, m:, :m].swapaxes(1, 2)
            return jacobian[:, : m + size], result

        return Predictions(c0 + offset * (c1 + offset * (c2 + cubic)), derivatives)

    def _powers(self, u: Array, residual: Array, powers: Array, slopes: Array) -> None:
        """Write the truncated powers, and their derivatives times the residuals."""
        past = np.subtract(u[:, None], self.basis.knots[:-1, None], out=powers[:, 2:])
        np.maximum(past, 0.0, out=past)
        past *= np.multiply(past, past, out=slopes[:, 2:])
        powers[:, 0], powers[:, 1] = u, slopes[:, 2]
        slopes[:, 0], slopes[:, 1] = residual, 2 * u * residual
        slopes[:, 2:] *= 3 * residual[:, None]

    @cached_property
    def _from_powers(self) -> Array:
        """The basis in terms of ``u``, its square, and its cube past each knot but the last."""
        table = self.basis.table
        return np.vstack([table[1:3, 1], np.diff(table[3, :-1], axis=0)]).T

    @cached_property
    def _candidates(self) -> Array:
        return self.columns.take(self.distinct, axis=1)

    @np.errstate(all="ignore")
    def _maximize(
        self, predict: Callable[[Array, Array], Predictions], start: Array, limit: int, tol: float
    ) -> Reached:
        """Each round tries one point for each start: a new step, or a shorter one."""
        (count, size), scale = start.shape, self.sets.total_deaths
        m = size - self.basis.size
        penalty = np.pad(self.penalty_matrix, (m, 0))
        theta, step = start.copy(), np.zeros(start.shape)
        log_likelihood, floor = np.full((2, count), -np.inf)
        length, rise = np.zeros((2, count))
        n_iter, n_trials = np.full(count, -1), np.zeros(count, dtype=int)
        was_flat, strained = np.zeros((2, count), dtype=bool)
        going, starts = np.ones(count, dtype=bool), np.arange(count)
        while len(starts):
            trial = theta[starts] + length[starts, None] * step[starts]
            eta, derivatives = predict(starts, trial)
            at = _Likelihoods(self.sets, eta if self.offset is None else eta + self.offset)
            pull = trial @ penalty
            value = at.value - (pull * trial).sum(axis=1) / 2
            # Armijo's rule keeps a step. One that fails is cut to the peak of a parabola.
            change, promised = value - floor[starts], length[starts] * rise[starts]
            kept = (change >= 1e-4 * promised) & (at.room > 1)
            peak = np.where(at.room > 1, 0.5 * promised / (promised - change), 0.1)
            length[starts] *= np.clip(peak, 0.1, 0.5)
            n_trials[starts] += 1
            stuck = starts[~kept & ((n_trials[starts] == _MOST_TRIALS) | (n_iter[starts] < 0))]
            going[stuck], strained[stuck] = False, True
            moved = starts[kept]
            if len(moved):
                theta[moved], log_likelihood[moved] = trial[kept], at.value[kept]
                length[moved], n_trials[moved] = 1.0, 0
                n_iter[moved] += 1
                gradient, information = at.expansion(kept, derivatives)
                gradient -= pull[kept]
                newton, escape = _steps(information + penalty, gradient)
                gain = (gradient * newton).sum(axis=1) / scale
                stationary = (gain <= tol**2) | ((gain <= tol) & was_flat[moved])
                was_flat[moved] = gain <= tol
                strained[moved] = (at.room[kept] < 1e3) | ~np.isfinite(gain)
                arrived = (stationary & ~escape.any(axis=1)) | (n_iter[moved] == limit)
                going[moved] = ~(arrived | strained[moved])
                newton[stationary] = escape[stationary]
                newton /= np.maximum(2 * np.abs(newton[:, :m]).max(axis=1, initial=0), 1)[:, None]
                step[moved], rise[moved] = newton, (gradient * newton).sum(axis=1)
                slack = np.where(stationary, -tol, 1e-13) * (np.abs(value[kept]) + scale)
                floor[moved] = value[kept] - slack
            starts = np.flatnonzero(going)
        return Reached(theta, log_likelihood, n_iter, strained)


def _steps(information: Array, gradient: Array) -> tuple[Array, Array]:
    """Newton steps, and any directions in which the surface curves upwards."""
    steps, escapes = np.full(gradient.shape, np.nan), np.zeros(gradient.shape)
    for k in np.flatnonzero(np.isfinite(information).all(axis=(1, 2))):
        steps[k], escape = newton_step(information[k], gradient[k])
        if escape is not None:
            escapes[k] = escape
    return steps, escapes


class _Likelihoods:
    """The partial likelihood at each row of ``eta``. It is accurate where ``room`` is over 1."""

    def __init__(self, sets: RiskSets, eta: Array) -> None:
        eta = eta - eta.max(axis=1, keepdims=True)
        self._sets, self._risk = sets, np.exp(np.maximum(eta, -345.0)) * sets.weight
        self._total = self._sums(self._risk)
        least = self._risk.sum(axis=1) * (1e-11 if sets.staggered else 1e-100)
        self.room = self._total.min(axis=1) / least
        self.value = eta @ sets.observed - np.log(self._total) @ sets.term_weight

    def expansion(
        self, kept: Array, derivatives: Callable[[Array, Array], tuple[Array, Array | float]]
    ) -> tuple[Array, Array]:
        """The scores and the observed informations."""
        sets, risk, total = self._sets, self._risk[kept], self._total[kept]
        increments = (sets.term_weight / total).T
        hazard = sets.spread(sets.event_sums(increments) if sets.efron else increments).T
        if sets.efron:
            spared = sets.event_sums(increments * sets.efron_fraction[:, None])
            hazard[:, sets.event_rows] -= spared[sets.event_time_index].T
        residual = sets.observed - risk * hazard
        jacobian, curvature = derivatives(kept, residual)
        weighted = jacobian * risk[:, None]
        means = self._sums(weighted)
        means *= (np.sqrt(sets.term_weight) / total)[:, None]
        weighted *= hazard[:, None]
        information = weighted @ jacobian.swapaxes(1, 2) - means @ means.swapaxes(1, 2)
        return (jacobian @ residual[..., None])[..., 0], information - curvature

    def _sums(self, values: Array) -> Array:
        """Over each term's risk set, along the last axis."""
        sets = self._sets
        sums = sets.sums(values.T).T
        if not sets.efron:
            return sums
        dying = sets.event_sums(values.take(sets.event_rows, axis=-1).T).T
        return (
            sums[..., sets.event_time_index]
            - dying[..., sets.event_time_index] * sets.efron_fraction
        )
