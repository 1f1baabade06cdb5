"""A cell reads ``ours (Monte Carlo error) / printed``, and is bold where they disagree."""

from typing import Any

import numpy as np


def numbers(text: str) -> np.ndarray:
    return np.array([line.split() for line in text.strip().splitlines()], dtype=float)


def compare(ours: float, error: float, printed: float, their_error: float, digits: int) -> str:
    """Disagreement is over 3 standard errors of the difference, beyond the printed rounding."""
    text = f"{ours:.{digits}f} ({error:.{digits}f}) / {printed:.{digits}f}"
    apart = abs(ours - printed) - 0.5 * 10.0**-digits > 3 * np.hypot(error, their_error)
    return f"**{text}**" if apart else text


def mean_cell(values: Any, printed: float, their_runs: int, digits: int = 3) -> str:
    values = values[np.isfinite(values)]  # an exponent on its bound has no standard error
    errors = np.std(values) / np.sqrt([len(values), their_runs])
    return compare(np.mean(values), errors[0], printed, errors[1], digits)


def rate_cell(hits: Any, printed: float, their_runs: int = 1000, digits: int = 3) -> str:
    share, runs = np.mean(hits), np.array([len(hits), their_runs])
    pooled = np.average([share, printed], weights=runs)
    errors = np.sqrt(pooled * (1 - pooled) / runs)
    return compare(share, errors[0], printed, errors[1], digits)


def spread_cell(values: Any, printed: float, their_runs: int, digits: int = 3) -> str:
    """For a standard deviation."""
    squares, spread = (values - np.mean(values)) ** 2, np.std(values)
    errors = np.std(squares) / (2 * spread * np.sqrt([len(values), their_runs]))
    return compare(spread, errors[0], printed, errors[1], digits)
