"""Gram-Schmidt on the rows of a distributed matrix: the step that pivoting samplers share."""

from typing import Any

import numpy as np

from ..parallel.collectives import from_rank
from ..parallel.layout import Layout
from ..problems.tall import row_blocks

# A squared norm that has shrunk by this factor is computed afresh. That is much sooner than in LAPACK,
# so that the error of downdating stays below the margin by which `best_row` tells ties.
_STALE = 1e-4


def squared_norms(rows: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(rows).view(np.float64)
    return np.einsum("ij,ij->i", parts, parts)


class Remainders:
    """What is left of each local row outside the span of the chosen rows. The matrix is only read."""

    def __init__(self, layout: Layout, matrix: np.ndarray) -> None:
        self._layout, self._matrix = layout, matrix
        self.chosen: list[int] = []
        #: The squared norm of each remainder; 0 for the chosen rows.
        self.squares = np.empty(layout.local)
        for rows in row_blocks(*matrix.shape):
            self.squares[rows] = squared_norms(matrix[rows])
        self._floors = _STALE * self.squares
        #: Orthonormal columns that span the null space of the chosen rows.
        self._null = np.eye(matrix.shape[1], dtype=matrix.dtype)

    def choose(self, row: int, negligible: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add a global row. Collective, by one broadcast.

        Returns the row, the unit vector that leaves the null space, and the matrix times that vector.
        A row whose squared remainder is at most ``negligible`` changes no other, and the vector is zero.
        """
        mine = self._layout.owned(np.array([row]))
        found: Any = None
        if len(mine):  # the owner decides, so that all ranks drop the same direction
            values = self._matrix[mine[0]].copy()
            remainder = values @ self._null
            found = values, remainder if np.vdot(remainder, remainder).real > negligible else None
        values, remainder = from_rank(self._layout.comm, found, self._layout.owner(row))
        self.chosen.append(row)
        self.squares[mine], self._floors[mine] = 0, -np.inf
        if remainder is None:
            return values, np.zeros_like(values), np.zeros(self._layout.local, values.dtype)
        turned = self._null @ np.linalg.qr(remainder.conj()[:, np.newaxis], mode="complete")[0]
        direction, self._null = turned[:, 0], turned[:, 1:]
        parts = self._matrix @ direction
        self.squares -= np.abs(parts) ** 2
        stale = np.flatnonzero(self.squares < self._floors)
        for block in row_blocks(len(stale), len(values)):
            self.squares[stale[block]] = squared_norms(self._matrix[stale[block]] @ self._null)
        self._floors[stale] = _STALE * self.squares[stale]
        np.maximum(self.squares, 0, out=self.squares)
        return values, direction, parts
