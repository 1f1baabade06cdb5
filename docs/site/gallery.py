"""The gallery: a page for each example, with its figure, its code and what it prints."""

import ast
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path


def write_gallery(examples: Path, cache: Path, target: Path) -> None:
    """Write ``index.md``, and a page for each script in ``examples``, to ``target``."""
    target.mkdir()
    scripts = sorted(examples.glob("[a-z]*.py"), key=lambda script: (not _draws(script), script))
    cards = [_write_page(script, cache, target) for script in scripts]
    index = [
        "# Examples",
        "Each is a script in `examples/`, on data that come with scikit-survival. It saves its "
        "figure in `figures/`, through {download}`_figures.py`.",
        "::::{container} gallery",
        *cards,
        "::::",
        "```{toctree}\n:hidden:\n" + "".join(f"{script.stem}\n" for script in scripts) + "```",
    ]
    shutil.copy(examples / "_figures.py", target)
    (target / "index.md").write_text("\n\n".join(index), encoding="utf-8")


def _draws(script: Path) -> bool:
    return "_figures" in script.read_text(encoding="utf-8")


def _write_page(script: Path, cache: Path, target: Path) -> str:
    """Write one example's page, and return its card for the index."""
    code, name = script.read_text(encoding="utf-8"), script.stem
    summary = ast.get_docstring(ast.parse(code))
    shutil.copy(script, target)
    above, below, picture = [], [], ""
    if _draws(script):
        folder = _run(script, cache)
        shutil.copy(folder / "figures" / f"{name}.png", target)
        above = [f"![The figure that {script.name} draws]({name}.png)"]
        picture = f"[{above[0]}]({name}.md)"
        printed = (folder / "printed.txt").read_text(encoding="utf-8")
        below = ["## What it prints", f"```text\n{printed}```"]
    page = [f"# {script.name}", summary, *above, "## Code", f"{{download}}`{script.name}`"]
    page += [f"```python\n{code}```", *below]
    (target / f"{name}.md").write_text("\n\n".join(page), encoding="utf-8")
    link = f"[{script.name}]({name}.md)"
    return f":::{{container}} card\n{link}\n\n{summary}\n\n{picture}\n:::"


def _run(script: Path, cache: Path) -> Path:
    """The folder of a script's output. It runs only if the cache lacks this text of it."""
    text = script.read_bytes() + script.with_name("_figures.py").read_bytes()
    folder = cache / f"{script.stem}-{hashlib.sha256(text).hexdigest()[:12]}"
    if not (folder / "printed.txt").exists():
        print(f"Running {script.name}", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONIOENCODING": "utf-8"}
        printed = subprocess.check_output([sys.executable, script], cwd=folder, env=environment)
        (folder / "printed.txt").write_bytes(printed)
    return folder
