"""As a module, it stores R's answers for regression under competing risks."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
PLAN = {"times": [0.3, 0.75, 1.5], "rows": 4, "break": 0.6}


def table(n=400):
    """Three causes. The times in ``tied`` are rounded up to eighths."""
    rng = np.random.RandomState(0)
    a, b, c = rng.normal(size=n), rng.gamma(4, 0.5, n), rng.randint(2, size=n)
    rates = np.exp([0.2 * b - 1.2, 0.5 * a + 0.3 * c - 0.6, 0.3 * b - 0.4 * a - 1.4, 0.5 * c - 2])
    waits = rng.exponential(1 / rates)
    time = waits.min(axis=0)
    columns = {"time": time, "tied": np.ceil(time * 8) / 8, "cause": waits.argmin(axis=0)}
    columns |= {"a": a, "b": b, "c": c, "s": rng.randint(3, size=n)}
    return pd.DataFrame(columns | {"entry": time * rng.uniform(-1, 0.8, n).clip(0)}).round(9)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "plan.json").write_text(json.dumps(PLAN))
        command = ["Rscript", HERE / "competing.R", HERE / "competing.json"]
        subprocess.run(command, cwd=folder, check=True)
