"""The estimated error in the worst field of x, or in the worst output: see `online.errors`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...online.model import Examination, Model

SOLUTION, OUTPUTS = 0, 1
# Training aims this far below the tolerance, since estimates move a little as the basis grows.
_MARGIN = 1.5
# An output at its default floor has a relative error of about this many times that of x.
_MOST_MAGNIFIED = 1e3


@dataclass(frozen=True)
class Error:
    #: SOLUTION or OUTPUTS.
    of: int
    tolerance: float

    def badness(self, model: Model[Any], ps: np.ndarray, examination: Examination) -> np.ndarray:
        assert examination[1] is not None
        badness = examination[1].reducible * _MARGIN / self.tolerance
        if self.of == SOLUTION:
            return badness[:, SOLUTION]
        # Until an output's peak has been found, its faint values seem to lack many digits where x lacks none.
        # Such points stay unfinished, but come after those at which x is poor, where the peak may be.
        explained = np.maximum(_MOST_MAGNIFIED * badness[:, SOLUTION], 1.0)
        with np.errstate(all="ignore"):
            beyond = np.log(badness[:, OUTPUTS] / explained)
            return np.where(beyond > 0, explained * (1 + np.log1p(beyond)), badness[:, OUTPUTS])

    def of_full_solve(self, residual: float) -> float:
        return 0.0
