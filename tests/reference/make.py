"""Store R's answers: ``python -m tests.reference.make``. Needs survival, mets and jsonlite."""

import json
import subprocess
import tempfile
from pathlib import Path

from .cases import CASES, TIMES, table

if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        for name in ("veterans", "intervals", "gbsg2", "untied"):
            table(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        Path(folder, "cases.json").write_text(json.dumps({"cases": CASES, "times": TIMES}))
        subprocess.run(["Rscript", here / "make.R", here / "answers.json"], cwd=folder, check=True)
