"""The data of the comparisons with R: scikit-survival's, with ties, weights and intervals added."""

import itertools

import numpy as np
import pandas as pd
from sksurv.datasets import load_gbsg2, load_veterans_lung_cancer

CASES = {
    f"veterans-{ties}{'-strata' * strata}{'-weights' * weights}{'-intervals' * intervals}": {
        "data": "intervals" if intervals else "veterans",
        "ties": ties,
        "strata": strata,
        "weights": weights,
    }
    for ties, strata, weights, intervals in itertools.product(
        ["breslow", "efron"], *[[False, True]] * 3
    )
} | {
    f"gbsg2-{ties}": {"data": "gbsg2", "ties": ties, "strata": True, "weights": True}
    for ties in ("breslow", "efron")
}
TIMES = [1, 2, 5, 10, 30]


def table(name):
    """Columns x1, x2 and the factor f; the stratum s; and the outcome in months."""
    if name == "gbsg2":
        X, y = load_gbsg2()
        columns = X[["age", "pnodes", "tgrade", "menostat"]]
    else:
        X, y = load_veterans_lung_cancer()
        columns = X[["Karnofsky_score", "Age_in_years", "Celltype", "Prior_therapy"]]
    event, days = (y[field] for field in y.dtype.names)
    row = np.arange(len(y))
    data = columns.set_axis(["x1", "x2", "f", "s"], axis=1).astype({"f": str, "s": str})
    data = data.assign(entry=0.0, time=np.ceil(days / 30), event=event.astype(int))
    data = data.assign(w=0.5 + row % 7 / 3, id=row // 3)
    if name == "untied":
        data["time"] = days + row / 1000
    if name == "intervals":  # some enter late, and x1 falls after month 3
        data.loc[(row % 4 == 0) & (data["time"] > 1), "entry"] = 1.0
        long = data["time"] > 3
        later = data[long].assign(entry=3.0, x1=data["x1"][long] - 5 * (row[long] % 3))
        data.loc[long, ["time", "event"]] = 3.0, 0
        data = pd.concat([data, later], ignore_index=True)
    return data
