"""The API reference: a page for each public module, and one for each name in its ``__all__``."""

import inspect
from pathlib import Path
from types import ModuleType

import sksurvtrans


def write_reference(target: Path) -> list[str]:
    """Write the pages to ``target``, and return the names of the modules' own."""
    target.mkdir()
    exported = [getattr(sksurvtrans, name) for name in sksurvtrans.__all__]
    modules = [sksurvtrans, *filter(inspect.ismodule, exported)]
    for module in modules:
        _write_module(module, target)
    return [module.__name__ for module in modules]


def _write_module(module: ModuleType, target: Path) -> None:
    home = module.__name__
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    for name in names:
        body = f".. currentmodule:: {home}\n\n{_directive(name, getattr(module, name))}"
        _write(target / f"{home}.{name}.rst", name, body)
    listed = "".join(f"   {name}\n" for name in names)
    pages = "".join(f"   {home}.{name}\n" for name in names)
    _write(
        target / f"{home}.rst",
        home.removeprefix("sksurvtrans."),
        f".. automodule:: {home}\n\n.. autosummary::\n   :nosignatures:\n\n{listed}\n"
        f".. toctree::\n   :hidden:\n\n{pages}",
    )


def _directive(name: str, item: object) -> str:
    if not inspect.isclass(item):
        return f".. autofunction:: {name}"
    members = [
        label
        for label, member in inspect.getmembers(item)
        if label[0] != "_"
        and (inspect.isroutine(member) or isinstance(member, property))
        and _is_ours(item, label)
    ]
    return (
        f".. autoclass:: {name}"
        + f"\n   :members: {', '.join(members)}\n   :undoc-members:" * bool(members)
    )


def _is_ours(kind: type, label: str) -> bool:
    """Whether the member was written here, and not inherited from or made by scikit-learn."""
    owner = next(base for base in kind.__mro__ if label in vars(base))
    return owner.__module__.startswith("sksurvtrans") and not label.endswith("_request")


def _write(path: Path, title: str, body: str) -> None:
    path.write_text(f"{title}\n{'=' * len(title)}\n\n{body}\n", encoding="utf-8")
