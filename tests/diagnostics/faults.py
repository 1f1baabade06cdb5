"""Data with one known departure from Cox's model."""

import numpy as np
import pandas as pd

from sksurvtrans import make_target


def faulty(fault, n=1500, seed=0):
    """``s`` has no effect, and can serve as strata."""
    rng = np.random.default_rng(seed)
    a, b, g = rng.uniform(0.05, 3, n), rng.normal(size=n), rng.integers(2, size=n)
    index, draw = a + b + g - 2, rng.exponential(size=n)
    time = {
        "none": draw * np.exp(-index),
        "log": draw * np.exp(-np.log(a) - b - g),
        "u": draw * np.exp(-((a - 1.5) ** 2) - b - g),
        "interaction": draw * np.exp(-index + 0.8 * b * g),
        "link": draw * np.exp(-np.maximum(index, 0)),
        "odds": np.expm1(draw) * np.exp(-1.5 * index),
        "crossing": (draw * np.exp(-a - b + 1.5)) ** (1 / (1 + g)),
    }[fault]
    X = pd.DataFrame({"a": a, "b": b, "g": g, "s": rng.choice(["x", "y"], n)})
    return X, make_target(time=time, event=rng.random(n) < 0.9)


def separated(n=300):
    """No row with ``rare`` has an event."""
    X, y = faulty("log", n)
    return X.assign(rare=~y["event"] & (np.arange(n) % 2 == 0)), y
