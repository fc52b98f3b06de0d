"""The matrix [A(p) X, b(p)] at one parameter, as the samplers see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..parallel.collectives import broadcast
from ..parallel.layout import Layout
from ..problems.tall import Tall

#: Singular values of the column-scaled matrix below this fraction of the largest are rounding error.
RANGE_TOLERANCE = 1e-13


def whitening(factor: np.ndarray, sketch: np.ndarray | None = None) -> np.ndarray:
    """T such that M T is an orthonormal basis of the numerical range of M, given M's R factor.

    With a Gaussian ``sketch``, as many random combinations of that basis as the sketch has columns.
    """
    peaks = np.abs(factor).max(axis=0, initial=0.0)
    if not peaks.any():
        return np.zeros((factor.shape[1], 0), factor.dtype)
    scales = 1 / np.where(peaks > 0, peaks, np.inf)
    _, values, right = np.linalg.svd(factor * scales, full_matrices=False)
    rank = np.count_nonzero(values > RANGE_TOLERANCE * values[0])
    result = scales[:, np.newaxis] * right[:rank].conj().T / values[:rank]
    # Through the singular vectors again, so that their signs, which rounding decides, cancel.
    return result if sketch is None else result @ (right[:rank] @ sketch)


@dataclass(frozen=True, eq=False)
class Anchor:
    parameter: Any
    #: This rank's rows of [A(p) X, b(p)], with their row scales.
    matrix: Tall
    layout: Layout
    #: r: the columns after these are the right-hand sides.
    basis_size: int

    def times(self, factor: np.ndarray) -> np.ndarray:
        """The local rows of the leading ``len(factor)`` columns times ``factor``."""
        result = np.empty((self.layout.local, factor.shape[1]), np.result_type(self.matrix.dtype, factor))
        for rows, block in self.matrix.blocks():
            result[rows] = block[:, : len(factor)] @ factor
        return result

    def row(self, row: int) -> np.ndarray:
        """One global row, on all ranks. Collective."""
        owner = self.layout.owner(row)
        values = np.empty(self.matrix.shape[1], self.matrix.dtype)
        if owner == self.layout.comm.rank:
            values[:] = self.matrix.take(np.array([row - self.layout.start]))[0]
        broadcast(self.layout.comm, values, owner)
        return values
