"""How a table reads in a terminal and a notebook."""

from typing import Any

import numpy as np
import pandas as pd


def as_plain_html(markup: str) -> str:
    """Keep a notebook from reading dollar signs in names as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


class Table(pd.DataFrame):
    """A pandas DataFrame that prints every column, to four digits, with names kept as text."""

    def __repr__(self) -> str:
        return self.to_string(float_format=cell, max_rows=60)

    def _repr_html_(self) -> str:
        return as_plain_html(self.to_html(float_format=cell, max_rows=60, escape=True))
