"""Seeded simulators for the designs of the five papers.

Each returns ``(X, y)`` for the estimators, but for :func:`make_two_sample`.
"""

from ._designs import (
    make_box_cox,
    make_misspecified_cox,
    make_spline_link,
    make_transformation,
    make_two_sample,
)

__all__ = [
    "make_box_cox",
    "make_misspecified_cox",
    "make_spline_link",
    "make_transformation",
    "make_two_sample",
]
