"""True residuals, at the price of one evaluation of the whole problem."""

from typing import Any

import numpy as np

from ..online.results import relative
from ..parallel.collectives import Comm, column_norms, largest
from .protocol import Problem
from .tall import stored


def relative_norm(
    comm: Comm, residual: np.ndarray, rhs: np.ndarray, scale: np.ndarray | None = None
) -> float:
    """The largest over the columns of ||D r|| / ||D b||, safe from overflow. Collective."""
    with np.errstate(all="ignore"):
        if scale is not None:
            residual, rhs = residual * scale[:, np.newaxis], rhs * scale[:, np.newaxis]
        peaks = largest(comm, np.abs(rhs).max(axis=0, initial=0.0))
        peaks = np.where(peaks > 0, peaks, 1.0)
        return float(relative(*np.split(column_norms(comm, residual / peaks, rhs / peaks), 2)))


def true_residuals(problem: Problem, p: Any, solution: np.ndarray, scale: np.ndarray | None) -> list[float]:
    """The plain relative residual of the local rows (n, nb) of x, then the scaled one if any. Collective."""
    with np.errstate(all="ignore"):
        product, rhs = np.hsplit(stored(problem.image(p, np.asfortranarray(solution))), 2)
        scales = [None] if scale is None else [None, scale]
        return [relative_norm(problem.rows.comm, product - rhs, rhs, each) for each in scales]
