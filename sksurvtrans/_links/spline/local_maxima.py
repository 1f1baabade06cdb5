"""From many starts to the distinct maxima, best first."""

from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._numerics.linalg import blocks
from ..._numerics.resampling import run_tasks
from .search import Candidate, Surface, best_of

_MOST_POLISHED = 4
# Two directions count as one if their cosine is above this: about 6 degrees, by convention.
_SAME_MAXIMUM = 0.995


def explore_all(
    surface: Surface,
    starts: list[tuple[Array, Array]],
    n_knots: int,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Candidate]:
    """The distinct local maxima reached from the starting directions and exponents, best first."""
    screening = surface.screening
    batches = [starts[part] for part in blocks(len(starts), 1, screening.n_starts_at_once(n_knots))]
    found = run_tasks(
        screening.explore_together,
        [(batch, n_knots) for batch in batches],
        workers="processes",
        n_jobs=n_jobs,
        progress=progress,
        description=f"Starts, {n_knots} knots",
        sizes=[len(batch) for batch in batches],
    )
    maxima = distinct_maxima([candidate for batch in found for candidate in batch])
    if screening is surface:
        return maxima
    rescored = [
        replace(
            surface.settle(maximum.direction, maximum.exponents, n_knots, None, 1e-3),
            n_starts=maximum.n_starts,
        )
        for maximum in maxima[:3]
    ]
    return distinct_maxima(rescored)


def distinct_maxima(candidates: list[Candidate]) -> list[Candidate]:
    """Merge candidates of about the same direction, and sort them from the best."""
    maxima: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda found: found.rank):
        for k, maximum in enumerate(maxima):
            if maximum.cosine(candidate) > _SAME_MAXIMUM:
                maxima[k] = replace(maximum, n_starts=maximum.n_starts + candidate.n_starts)
                break
        else:
            maxima.append(candidate)
    return maxima


def polish_best(surface: Surface, maxima: list[Candidate], cox: Candidate) -> list[Candidate]:
    """Converge fully at each local maximum that could be the best.

    Cox's model is a special case, so if the best is below Cox's fit, the search restarts from that.
    """
    polished: list[Candidate] = []
    for maximum in maxima[:_MOST_POLISHED]:
        lead = best_of(polished).rank if polished else np.inf
        if maximum.rank - 0.5 > lead:
            break
        polished.append(surface.polish(maximum, lead))
    rough, best = maxima[len(polished) :], best_of(polished)
    if not best.value >= cox.value:
        equal_slopes = np.full(best.basis.size, cox.coef[0])
        polished.append(
            surface.polish(replace(cox, basis=best.basis, coef=equal_slopes, n_starts=0))
        )
    ranked = distinct_maxima(polished + rough)
    eligible = [
        maximum for maximum in polished if maximum.value >= cox.value - 1e-9 * abs(cox.value)
    ]
    return led_by(best_of(eligible or polished), ranked)


def led_by(best: Candidate, ranked: list[Candidate]) -> list[Candidate]:
    """Put the chosen maximum first, and credit it with the starts that reached its direction."""
    same = [maximum for maximum in ranked if maximum.cosine(best) > _SAME_MAXIMUM]
    others = [maximum for maximum in ranked if not maximum.cosine(best) > _SAME_MAXIMUM]
    return [replace(best, n_starts=sum(maximum.n_starts for maximum in same)), *others]
