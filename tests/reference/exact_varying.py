"""Store R's answers for exact ties with time-varying effects.

Run ``python -m tests.reference.exact_varying``. It needs survival and jsonlite.
"""

import subprocess
import tempfile
from pathlib import Path

from .grouped import periods

ANSWERS = Path(__file__).resolve().with_suffix(".json")

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("veterans", "intervals"):
            periods(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(["Rscript", ANSWERS.with_suffix(".R"), ANSWERS], cwd=folder, check=True)
