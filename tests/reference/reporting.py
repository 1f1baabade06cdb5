"""Store R's global tests and Schoenfeld smooths: ``python -m tests.reference.reporting``."""

import subprocess
import tempfile
from pathlib import Path

from sksurv.datasets import load_gbsg2

ANSWERS = Path(__file__).resolve().with_suffix(".json")

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        X, y = load_gbsg2()
        X.assign(time=y["time"], event=y["cens"] * 1).to_csv(Path(folder, "d.csv"), index=False)
        subprocess.run(["Rscript", ANSWERS.with_suffix(".R"), ANSWERS], cwd=folder, check=True)
