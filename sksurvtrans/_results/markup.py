"""HTML in which any plain string is text."""

import html
from typing import Any


class Markup(str):
    """HTML that is not to be escaped again."""

    @classmethod
    def of(cls, *parts: Any) -> "Markup":
        return cls("".join(p if isinstance(p, cls) else html.escape(str(p)) for p in parts))


def tag(name: str, /, *children: Any, **attributes: Any) -> Markup:
    """An element. Write ``class_`` for ``class``; an attribute of None is left out."""
    settings = "".join(
        f' {key.rstrip("_")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    closing = "" if name in ("img", "meta") else f"{Markup.of(*children)}</{name}>"
    return Markup(f"<{name}{settings}>{closing}")


def as_plain_html(markup: Markup) -> str:
    """Keep a notebook from reading dollar signs in names as mathematics."""
    return str.__str__(tag("div", markup, class_="tex2jax_ignore mathjax_ignore"))
