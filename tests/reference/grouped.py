"""Store R's answers for grouped and interval times: ``python -m tests.reference.grouped``."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .cases import table

HERE = Path(__file__).resolve().parent


def periods(name):
    """`table`, cut off after month 6, with whole weights."""
    data = table(name)
    return data.assign(
        time=np.minimum(data["time"], 6),
        event=data["event"] * (data["time"] <= 6),
        w=1 + data["id"] % 3,
    )


def visited():
    """The veterans, each seen at a pace of his own; a fifth have exact times."""
    data = table("untied")
    days, row = np.floor(data["time"]), np.arange(len(data))
    gap = np.where(row % 5 == 0, 0, 20 + 13 * (row % 7))
    upper = np.where(gap, np.ceil(days / np.maximum(gap, 1)) * gap, days)
    died = data["event"] == 1
    return data.assign(lower=np.where(died, upper - gap, days), upper=np.where(died, upper, np.nan))


if __name__ == "__main__":
    tables = {name: periods(name) for name in ("veterans", "intervals")} | {"visited": visited()}
    with tempfile.TemporaryDirectory() as folder:
        for name, data in tables.items():
            data.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(
            ["Rscript", HERE / "grouped.R", HERE / "grouped.json"], cwd=folder, check=True
        )
