"""Paired differences between models' measures of prediction, on one cohort."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._analysis.wrappers import final_step
from .._base.checks import check_probability, is_number, listing
from .._data.text import category_key
from .._likelihoods.estimate import wald_columns
from ..exceptions import InputError, InputTypeError
from ._held_out import HeldOut, is_array
from ._horizon import AtHorizon
from ._validate import Accuracy, captioned_validation, warn_if_reversed


def compare_predictions(
    models: Any,
    X: Any,
    y: Any,
    horizon: float,
    *,
    cause: Any = None,
    concordance: str = "harrell",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    robust: bool = False,
    confidence_level: float = 0.95,
) -> pd.DataFrame:
    """Test whether fitted models differ in their concordance, AUC and Brier score on new rows.

    The measures are those of :func:`validate`. Each difference is paired: its standard error is
    from the difference of each subject's influences on the two measures (Blanche et al., 2013).
    The models are taken as fixed, so none may have seen these rows. To compare estimators on one
    data set, use :func:`~sksurvtrans.model_selection.compare_models`.

    Parameters
    ----------
    models : dict or list
        Two or more fitted models, or arrays of their risks by the horizon; in a dict, by name.
    X : array-like or DataFrame of shape (n_rows, n_columns), or dict
        For models that take different columns, a dict with the same keys as ``models``. May be
        None with arrays of risks.
    y, horizon, cause, concordance, sample_weight, cluster, robust, confidence_level
        As for :func:`validate`.

    Returns
    -------
    DataFrame
        By ``comparison`` and then ``measure``: ``estimate``, ``se``, the interval ``low`` to
        ``high``, and ``pvalue``. Each model is compared with each earlier one, labelled like
        ``"new - old"``. A higher ``concordance`` or ``auc`` is better, and a lower ``brier``.

    Examples
    --------
    >>> from sksurv.datasets import load_gbsg2
    >>> X, y = load_gbsg2()
    >>> models = {"linear": CoxPH().fit(X[::2], y[::2]), "powers": BoxCoxPH().fit(X[::2], y[::2])}
    >>> table = compare_predictions(models, X[1::2], y[1::2], horizon=1825)
    >>> table.loc["powers - linear"].index.tolist()
    ['concordance', 'auc', 'brier']
    """
    check_probability("confidence_level", confidence_level)
    named = _named(models)
    if isinstance(X, Mapping) and set(X) != set(named):
        raise InputError(f"A dict for X must have the keys {listing(named)}; got {listing(X)}.")
    data, estimates, influences = {}, {}, {}
    for name, model in named.items():
        rows = X[name] if isinstance(X, Mapping) else X
        held = HeldOut(model, rows, y, sample_weight, cause=cause, cluster=cluster, pooled=True)
        data[name] = AtHorizon(held, horizon, robust)
        accuracy = Accuracy(data[name], concordance)
        estimates[name], influences[name] = accuracy.estimates, accuracy.influences()
    causes = [each.held.cause for each in data.values() if each.held.cause is not None]
    if len(set(map(category_key, causes))) > 1:
        raise InputError("The models' risks would be scored for different causes. Give cause=.")
    # Unless y names its subjects, each model's risks suggest which rows are one. The model that
    # tells most rows apart has them best.
    cohort = max(data.values(), key=lambda each: each.subjects.count)
    cohort.warn_of_fractional_weights()
    for name, each in data.items():
        each.check_censoring()
        margin = special.ndtri(0.975) * each.deviation(influences[name][0])
        warn_if_reversed(each.held, estimates[name][0] + margin)
    tables = {}
    for old, new in combinations(named, 2):
        estimate = estimates[new] - estimates[old]
        se = np.array([cohort.deviation(row) for row in influences[new] - influences[old]])
        columns = {"estimate": estimate} | wald_columns(estimate, se, confidence_level)
        tables[f"{new} - {old}"] = pd.DataFrame(columns, Accuracy.NAMES).drop(columns="z")
    table = pd.concat(tables, names=["comparison", "measure"])
    return captioned_validation(table, "Paired comparison", cohort, concordance, confidence_level)


def _named(models: Any) -> dict[Any, Any]:
    """A list's models are named by their classes, and by their positions if those are alike."""
    if not isinstance(models, Mapping):
        if not isinstance(models, list | tuple) or any(map(is_number, models)):
            raise InputTypeError(
                "models must be a dict or a list of fitted models, or of arrays of their risks."
            )
        names = ["risks" if is_array(m) else type(final_step(m)[0]).__name__ for m in models]
        if len(set(names)) < len(names):
            names = [f"{name} {k + 1}" for k, name in enumerate(names)]
        models = dict(zip(names, models, strict=True))
    if len(models) < 2:
        raise InputError(f"compare_predictions needs at least 2 models; got {len(models)}.")
    return dict(models)
