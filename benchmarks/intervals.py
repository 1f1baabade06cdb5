"""Whether intervals cover the truth: what the simulations of coverage share."""

from typing import Any

import numpy as np
import pandas as pd

from .common import Settings, rate

Generator = np.random.Generator


def covers(low: Any, high: Any, truth: Any) -> bool:
    return bool(np.all((np.asarray(low) <= truth) & (truth <= np.asarray(high))))


def row_covers(table: pd.DataFrame, row: str, truth: float) -> bool:
    return covers(table.loc[row, "low"], table.loc[row, "high"], truth)


def curve_coverage(rng: Generator, model: Any, row: dict, time_of: Any) -> dict:
    """``time_of`` gives the time at which the row's true survival falls to a level."""
    X, found = pd.DataFrame([row]), {}
    for level in (0.8, 0.5):
        interval = model.predict_survival_interval(X, [time_of(level)])
        found[f"curve at S = {level}"] = covers(*interval, level)
    levels = np.linspace(0.9, 0.3, 25)
    band = model.predict_survival_interval(X, time_of(levels), band=True, random_state=rng)
    return found | {"band, S from 0.9 to 0.3": covers(*band, levels)}


def coverage_rows(settings: Settings, designs: list[tuple]) -> list[dict]:
    rows = []
    for name, trial, runs, *arguments in designs:
        found = settings.simulate(trial, runs, *arguments)
        if missing := len(found) - len(found := found.dropna()):
            name = f"{name} ({missing} fits had no intervals)"
        for k, (interval, hits) in enumerate(found.items()):
            rows.append({"model": name * (k == 0), "interval": interval, "coverage": rate(hits)})
    return rows
