"""A known part of the log risk."""

from dataclasses import dataclass

import numpy as np

from .._base.stored import stored
from .._data.sample import Sample, Scaling
from ._base import Block, Term, Training


@dataclass(frozen=True, repr=False, eq=False)
class Offset(Term):
    """A column whose coefficient is fixed at 1.

    It is added to the log risk after any link, so it multiplies the relative risk by
    ``exp(column)`` in every proportional hazards model.

    Parameters
    ----------
    column : str or int
    """

    column: str | int

    def build(self, data: Training) -> list[Block]:
        """Make the term's blocks for the ``data`` of a fit."""
        name, j, _ = data.numeric(self.column)
        return [Known(label=name, inputs=[j], names=[name], replaces=True)]


@stored("Known")
@dataclass(frozen=True, kw_only=True, eq=False)
class Known(Block):
    """A column whose coefficient is 1."""

    listed = fixed = True

    def scaling(self, sample: Sample) -> Scaling:
        return Scaling(sample.scaling.center[self.inputs], np.ones(1))
