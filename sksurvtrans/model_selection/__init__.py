"""Folds for survival data, comparing models on them, and validation by the bootstrap."""

from ._bootstrap import bootstrap_validate
from ._compare import compare_models
from ._folds import EventStratifiedKFold

__all__ = ["EventStratifiedKFold", "bootstrap_validate", "compare_models"]

# A pickled search holds its splitter, which must then name its public home.
EventStratifiedKFold.__module__ = __name__
