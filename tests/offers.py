"""The manual's table of what each model offers: ``python -m tests.offers`` writes it."""

from functools import cache

import numpy as np

from benchmarks.common import markdown, write_table
from sksurvtrans import (
    CoxPH,
    FineGray,
    ParametricModel,
    RelativeRiskPH,
    SplineLinkPH,
    TransformationModel,
    make_competing_target,
    make_grouped_target,
)
from sksurvtrans._likelihoods.features import Feature

from .helpers import simulate

X, y = simulate(300, ties=True)
X["id"] = np.arange(300) % 12
_causes = make_competing_target(time=y["time"], cause=y["event"] * (1 + (X["id"] < 3)))
_grouped = make_grouped_target(time=y["time"], event=y["event"])

# Each kind of model, with its target.
MODELS = {
    "`CoxPH`, `BoxCoxPH`, `FlexibleCox`": (CoxPH(), y),
    '`CoxPH(ties="exact")`': (CoxPH(ties="exact"), y),
    "`FineGray`": (FineGray(), _causes),
    "`SplineLinkPH`": (SplineLinkPH(n_knots=2, n_init=1), y),
    # With these unrelated outcomes its maximum is not on the bound of a risk of 0.
    "`RelativeRiskPH`": (RelativeRiskPH(), y[::-1]),
    "`TransformationModel`, estimating equations": (TransformationModel(), y),
    "`TransformationModel`, NPMLE": (TransformationModel(method="npmle"), y),
    "`TransformationModel`, intervals": (TransformationModel(method="npmle"), _grouped),
    "parametric, with proportional hazards": (ParametricModel(), y),
    "parametric, with proportional hazards, on intervals": (ParametricModel(), _grouped),
    "other parametric": (ParametricModel("lognormal"), y),
}
HEADINGS = {
    Feature.PENALTIES: "smoothing, `Auto()`",
    Feature.TIME_VARYING: "`Varying`",
    Feature.FRAILTY: "`Frailty`",
    Feature.ROBUST_ERRORS: "robust errors",
    Feature.RATIO_TESTS: "likelihood-ratio tests",
    Feature.SURVIVAL_CURVES: "survival curves",
    Feature.RISK_SETS: "Schoenfeld's test",
}


@cache
def reasons(name):
    """Why a kind of model refuses each feature of the table that it refuses."""
    model, target = MODELS[name]
    record = model.fit(X, target)._record
    refused = {**record.likelihood.refuses, **record.link.refuses}
    return {feature: refused[feature] for feature in HEADINGS if feature in refused}


def tables():
    offers, refusals = [], {}
    for name in MODELS:
        cells = {text: "no" if own in reasons(name) else "yes" for own, text in HEADINGS.items()}
        offers.append({"model": name} | cells)
        for feature, reason in reasons(name).items():
            models, features = refusals.setdefault(reason, ({}, {}))
            models[name] = features[HEADINGS[feature]] = None
    rows = [
        {"model": "; ".join(models), "refuses": ", ".join(features), "reason": reason}
        for reason, (models, features) in refusals.items()
    ]
    return {"offers": markdown(offers), "refusals": markdown(rows)}


if __name__ == "__main__":
    for block, table in tables().items():
        write_table(block, table)
