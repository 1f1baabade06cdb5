"""Where the examples save their figures: ``figures/``, under the current directory."""

from pathlib import Path

from matplotlib import pyplot


def panels(rows: int, columns: int, width: float = 4.8) -> list:
    size = width * columns, 3.6 * rows
    return list(pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1].flat)


def save(name: str) -> None:
    Path("figures").mkdir(exist_ok=True)
    pyplot.savefig(path := Path("figures", f"{name}.png"), dpi=110)
    pyplot.close("all")
    print(f"Saved {path}")
