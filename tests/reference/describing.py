"""Data for the curves and tests of groups. As a module, it stores R's answers for them."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sksurv.datasets import load_veterans_lung_cancer

HERE = Path(__file__).resolve().parent
PLAN = {"times": [2, 3, 5, 8, 40], "shares": [0.25, 0.5, 0.75], "horizon": 6}


def table():
    """The veterans' trial in half months, with made-up causes, entry times and weights."""
    X, y = load_veterans_lung_cancer()
    row, time = np.arange(len(y)), np.ceil(y["Survival_in_days"] / 15)
    return pd.DataFrame(
        {
            "time": time,
            "cause": y["Status"] * (row % 5 > 0) * (1 + row * 7 % 11 % 3),
            "entry": np.floor(time * (row % 3) / 4),
            "group": X["Celltype"].astype(str),
            "stratum": X["Prior_therapy"].astype(str),
            "w": 0.5 + row % 7 / 3,
        }
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "plan.json").write_text(json.dumps(PLAN))
        command = ["Rscript", HERE / "describing.R", HERE / "describing.json"]
        subprocess.run(command, cwd=folder, check=True)
