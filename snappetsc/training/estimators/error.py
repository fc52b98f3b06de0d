"""The estimated error in the worst field of x, or in the worst output: see `online.errors`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...online.model import Examination, Model

SOLUTION, OUTPUTS = 0, 1
# Training aims this far below the tolerance, since estimates move a little as the basis grows.
_MARGIN = 1.5


@dataclass(frozen=True)
class Error:
    #: SOLUTION or OUTPUTS.
    of: int
    tolerance: float

    def badness(self, model: Model[Any], ps: np.ndarray, examination: Examination) -> np.ndarray:
        assert examination[1] is not None
        return examination[1].reducible[:, self.of] * _MARGIN / self.tolerance

    def of_full_solve(self, residual: float) -> float:
        return 0.0
