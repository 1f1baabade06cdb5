"""Store R's answers for terms: ``python -m tests.reference.terms``. Needs mgcv and jsonlite."""

import subprocess
import tempfile
from pathlib import Path

from .cases import table

ANSWERS = Path(__file__).resolve().with_suffix(".json")

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table("gbsg2").to_csv(Path(folder, "gbsg2.csv"), index=False)
        subprocess.run(["Rscript", ANSWERS.with_suffix(".R"), ANSWERS], cwd=folder, check=True)
