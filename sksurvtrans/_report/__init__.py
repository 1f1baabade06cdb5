"""One page about a fit, for readers who will not run the code."""

from .page import report

__all__ = ["report"]
