"""What the greedy search asks of an estimator."""

from typing import Any, Protocol

import numpy as np

from ...online.model import Examination, Model


class Estimator(Protocol):
    def badness(self, model: Model[Any], ps: np.ndarray, examination: Examination) -> np.ndarray:
        """For each point, by what factor it misses its aim; 0 where rounding is known to allow no better."""

    def of_full_solve(self, residual: float) -> float:
        """The least badness that a basis of full solutions with this residual can be expected to reach."""
