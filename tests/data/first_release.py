"""Data that release 0.1.0 read differently from later ones, and the fit that it made of them.

Under that release, ``python -m tests.data.first_release`` wrote ``first-release.pickle``.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from sksurvtrans import CoxPH, make_target

STORED = Path(__file__).with_name("first-release.pickle")
row = np.arange(60)
X = pd.DataFrame(
    {
        "a": row * 37 % 11,
        "grade": pd.Categorical(np.array(["I", "I ", " II"])[row % 3]),
        "site": pd.Series([10**17 + 1001 * int(k % 2) for k in row], dtype=object),
    }
)
years = (730_000 + row * 7 + 1 + row * 13 % 7) / 365.25 - (730_000 + row * 7) / 365.25
y = make_target(time=np.where(row < 40, years, np.float32(row / 10)), event=row % 5 > 0)
cluster = pd.Categorical([f"{k % 10}{' ' * (k // 30)}" for k in row])

if __name__ == "__main__":
    model = CoxPH(strata="site").fit(X, y, cluster=cluster)
    curves = model.predict_survival_function(X, times=y["time"])
    STORED.write_bytes(pickle.dumps((model, curves[:6].tolist())))
