"""What training and the finished model ask of a projection."""

from typing import Any, Protocol

import numpy as np

from ...online.cells import Sample
from ...online.levels import Level
from ...sampling.selection import Selection

NO_ROWS = Sample.unweighted([])


class Projection(Protocol):
    """Methods are collective."""

    def choose_rows(self, basis: np.ndarray, parameters: np.ndarray) -> list[Selection]:
        """Step 3 of Algorithm 1, for the local rows of a basis that was made at these parameters.

        In training it is called again and again, each time with more columns after the same first ones.
        """

    def cell(self, selection: Selection, levels: tuple[Level, ...]) -> Any:
        """Step 4: the small problem on those rows."""


def every_row(parameters: np.ndarray) -> list[Selection]:
    """The choice of a projection that samples nothing."""
    return [Selection(parameters[0], NO_ROWS)]
