"""Snapshots, stored as a QR factorisation that grows with them."""

from typing import Any

import numpy as np

from ..parallel import gram_schmidt
from ..parallel.layout import Layout
from ..problems.petsc_data import IS_COMPLEX
from ..problems.tall import real_if_possible
from .columns import Columns

#: A snapshot adds a basis vector if more than this fraction of it lies outside the span of the others.
RANK_TOLERANCE = 1e-14
#: The same for a snapshot that training asked for, of which even the last digits may be needed.
FINE_RANK_TOLERANCE = 4e-16


class GrowingQR:
    """Columns = Q R, with distributed Q and a replicated staircase R. Q times the weights is orthonormal."""

    def __init__(self, layout: Layout, weights: np.ndarray | None = None) -> None:
        self.q, self.weights = Columns(layout), weights
        self.r = np.zeros((0, 0))

    def extend(self, block: np.ndarray, tol: float | np.ndarray) -> None:
        """Collective."""
        comm = self.q.layout.comm
        new, coordinates = gram_schmidt.extend(
            comm, self.q.array, real_if_possible(comm, block), tol, self.weights
        )
        factor = np.hstack([np.pad(self.r, ((0, new.shape[1]), (0, 0))), coordinates])
        self.q.append(new)
        self.r = factor


class Snapshots(GrowingQR):
    """The solutions at some parameters, each followed by the cheaper vectors that its solve gave."""

    def __init__(self, layout: Layout, box: np.ndarray, weights: np.ndarray | None = None) -> None:
        super().__init__(layout, weights)
        #: The parameters that these snapshots serve; see `online.space.inside`.
        self.box = box
        self.parameters: list[Any] = []
        #: For each column of R, the index of its parameter.
        self.owners: list[int] = []
        #: Further parameters that cheaper vectors were made for.
        self.landmarks: list[Any] = []
        #: How many basis vectors were not chosen by training, and how many there were when tests last passed.
        self.unordered, self.tested = 0, -1
        #: Whether a complex vector gives its real and imaginary parts, which keeps the basis real.
        self.real = not IS_COMPLEX

    def add(self, p: Any, solution: np.ndarray, tol: float = RANK_TOLERANCE, expected: int = 0) -> None:
        """Add the local rows of the solutions at p; ``expected`` more like it will follow. Collective."""
        solution = self._parts(solution)
        if expected and self.q.count + solution.shape[1] > self.q.capacity:
            self.q.reserve(min(self.q.count + solution.shape[1] * (expected + 1), self.q.layout.size))
        self.extend(solution, tol)
        self.owners += [len(self.parameters)] * solution.shape[1]
        self.parameters.append(p)

    def attach(self, vectors: np.ndarray, tol: float) -> None:
        """Add more columns to the last snapshot. Collective."""
        vectors = self._parts(vectors)
        self.extend(vectors, tol)
        self.owners += [len(self.parameters) - 1] * vectors.shape[1]

    def _parts(self, block: np.ndarray) -> np.ndarray:
        if not (self.real and np.iscomplexobj(block)):
            return block
        return np.hstack([block.real, block.imag])

    def solution(self, index: int) -> np.ndarray:
        """The columns that were added for one parameter, to rounding."""
        return self.q.array @ self.r[:, np.equal(self.owners, index)]

    def subset(self, box: np.ndarray, members: np.ndarray, weights: np.ndarray | None) -> "Snapshots":
        """New snapshots for another box or other weights, from some of these. Collective."""
        part = Snapshots(self.q.layout, box, weights)
        for index in members:
            part.add(self.parameters[index], self.solution(index), FINE_RANK_TOLERANCE)
        part.real, part.unordered = self.real, self.unordered * part.q.count // max(1, self.q.count)
        return part
