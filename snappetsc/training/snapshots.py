"""Snapshots, stored as a QR factorisation that grows with them."""

from typing import Any

import numpy as np

from ..parallel import gram_schmidt
from ..parallel.layout import Layout
from ..problems.petsc_data import IS_COMPLEX, SCALAR
from .columns import Columns

#: A snapshot adds a basis vector if more than this fraction of it lies outside the span of the others.
RANK_TOLERANCE = 1e-14
#: The same for a snapshot that training asked for, of which even the last digits may be needed.
FINE_RANK_TOLERANCE = 4e-16


class GrowingQR:
    """Columns = Q R, with orthonormal distributed Q and a replicated staircase R."""

    def __init__(self, layout: Layout) -> None:
        self.q = Columns(layout)
        self.r = np.zeros((0, 0), SCALAR)

    def extend(self, block: np.ndarray, tol: float) -> None:
        """Collective."""
        new, coordinates = gram_schmidt.extend(
            self.q.layout.comm, self.q.array, block.astype(SCALAR, copy=False), tol
        )
        factor = np.hstack([np.pad(self.r, ((0, new.shape[1]), (0, 0))), coordinates])
        self.q.append(new)
        self.r = factor


class Snapshots(GrowingQR):
    """The solutions at some parameters. On a real build a complex one gives its real and imaginary parts."""

    def __init__(self, layout: Layout, box: np.ndarray) -> None:
        super().__init__(layout)
        #: The parameters that these snapshots serve; see `online.space.inside`.
        self.box = box
        self.parameters: list[Any] = []
        #: For each column of R, the index of its parameter.
        self.owners: list[int] = []

    def add(self, p: Any, solution: np.ndarray, tol: float = RANK_TOLERANCE, expected: int = 0) -> None:
        """Add the local rows of the solutions at p; ``expected`` more like it will follow. Collective."""
        if np.iscomplexobj(solution) and not IS_COMPLEX:
            solution = np.hstack([solution.real, solution.imag])
        width = solution.shape[1]
        if expected and self.q.count + width > self.q.capacity:
            self.q.reserve(min(self.q.count + width * (expected + 1), self.q.layout.size))
        self.extend(solution, tol)
        self.owners += [len(self.parameters)] * width
        self.parameters.append(p)

    def solution(self, index: int) -> np.ndarray:
        """The columns that were added for one parameter, to rounding."""
        return self.q.array @ self.r[:, np.equal(self.owners, index)]

    def subset(self, box: np.ndarray, members: np.ndarray) -> "Snapshots":
        """New snapshots for another box, from some of these. Collective."""
        part = Snapshots(self.q.layout, box)
        for index in members:
            part.add(self.parameters[index], self.solution(index), FINE_RANK_TOLERANCE)
        return part
