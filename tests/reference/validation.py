"""Store R's validation measures: ``python -m tests.reference.validation``.

Needs survival, riskRegression, rms and jsonlite.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HORIZON = 1.5
NAMES = ["untied", "tied", "entry", "competing", "competing_tied"]


def cohort(name, n=400):
    """Outcomes, with risks that are too extreme. Status 1 is the event, and 2 another cause."""
    rng = np.random.default_rng(NAMES.index(name))
    x = rng.normal(size=n)
    entry = rng.uniform(0, 1, n) * (rng.random(n) < 0.5) * (name == "entry")
    ends = entry + rng.exponential([np.full(n, 3.0), 2.5 * np.exp(-0.7 * x), 4 * np.exp(0.3 * x)])
    ends = ends if "competing" in name else ends[:2]
    time, risk = ends.min(axis=0), 1 - np.exp(-0.5 * np.exp(x + 0.3 * rng.normal(size=n)))
    if name in ("tied", "competing_tied"):
        time, risk = np.ceil(time * 8) / 8, np.clip(risk.round(2), 0.01, 0.99)
    columns = {"entry": entry, "time": time, "status": ends.argmin(axis=0), "risk": risk}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 3, n), "id": np.arange(n) // 2})


if __name__ == "__main__":
    here = Path(__file__).resolve()
    with tempfile.TemporaryDirectory() as folder:
        for name in NAMES:
            cohort(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        script = ["Rscript", here.with_suffix(".R"), here.with_suffix(".json"), str(HORIZON)]
        subprocess.run(script, cwd=folder, check=True)
