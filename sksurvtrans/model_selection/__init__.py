"""Folds for survival data, and comparing models on them."""

from ._compare import compare_models
from ._folds import EventStratifiedKFold

__all__ = ["EventStratifiedKFold", "compare_models"]

# A pickled search holds its splitter, which must then name its public home.
EventStratifiedKFold.__module__ = __name__
