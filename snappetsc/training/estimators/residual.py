"""The row-scaled residual, or for least squares that of the normal equations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...online.model import AS_GOOD_AS_DIRECT, Examination, Model

# Training aims this far below the tolerance, since sampled rows do a little worse than all rows.
_MARGIN = 2.5


@dataclass(frozen=True)
class Residual:
    rtol: float
    #: Whether a residual like a direct solve's will do.
    lenient: bool

    def badness(self, model: Model[Any], ps: np.ndarray, examination: Examination) -> np.ndarray:
        solution = examination[0]
        if self.lenient:
            return (
                solution.reducible(AS_GOOD_AS_DIRECT / _MARGIN, model.residual_floor(ps))
                * _MARGIN
                / self.rtol
            )
        return solution.reducible(1 / _MARGIN) * _MARGIN / self.rtol

    def of_full_solve(self, residual: float) -> float:
        return max(residual, 2e-16) * _MARGIN / self.rtol
