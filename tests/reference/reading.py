"""Data for the tests and curves that read a fit. As a module, it stores R's answers for them."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sksurv.datasets import load_gbsg2

HERE = Path(__file__).resolve().parent
PLAN = {"times": [500, 900, 1400, 2000], "start": 400.25, "shares": [0.2, 0.5], "cuts": [300, 1000]}


def table():
    """Half of GBSG2, with made-up entry times and weights. ``apart`` is the time without ties."""
    X, y = (part[::2] for part in load_gbsg2())
    row = np.arange(len(y))
    return X.astype({"horTh": str, "tgrade": str, "menostat": str}).assign(
        time=y["time"],
        apart=y["time"] + row / 2000,
        event=y["cens"],
        entry=np.floor(y["time"] * (row % 3) / 5),
        w=0.5 + row % 3,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "plan.json").write_text(json.dumps(PLAN))
        command = ["Rscript", HERE / "reading.R", HERE / "reading.json"]
        subprocess.run(command, cwd=folder, check=True)
