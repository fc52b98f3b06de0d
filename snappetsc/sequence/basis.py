"""An orthonormal basis of bounded size for the solutions seen lately."""

import numpy as np

from ..parallel.collectives import Comm, total

_ROUNDING = 1e-15  # a solution this close to the span adds no direction
_FADING = 0.5  # of every older solution's weight, each time the basis grows
_BLOCK = 2048  # entries of each vector that are transformed at a time


def transform(vectors: np.ndarray, matrix: np.ndarray) -> None:
    """Overwrite the first rows of ``vectors`` with ``matrix @ vectors``, with no second copy of them."""
    for first in range(0, vectors.shape[1], _BLOCK):
        block = vectors[:, first : first + _BLOCK]
        block[: len(matrix)] = matrix @ block


class Basis:
    """When it is full it keeps the leading POD modes of all solutions, the older ones weighted less."""

    def __init__(self, comm: Comm, length: int, capacity: int, dtype: np.dtype) -> None:
        self.comm, self.capacity = comm, capacity
        self.size = 0
        self.filling = True  # nothing has been forgotten yet
        self._store = np.empty((capacity + 1, length), dtype)  # pages are touched only as it grows
        self._history = np.empty((0, 0), dtype)  # R factor of the solutions' weighted coordinates, one a row
        self._recent: list[np.ndarray] = []  # coordinates that are not in it yet

    @property
    def vectors(self) -> np.ndarray:
        """This rank's part of the basis, one vector a row."""
        return self._store[: self.size]

    def remember(self, coordinates: np.ndarray) -> None:
        """Count a solution that lies in the span, so that its directions are not forgotten."""
        self._recent.append(coordinates)
        if len(self._recent) > 100:
            self._absorb()

    def _absorb(self) -> None:
        if self._recent:
            lengths = np.linalg.norm(self._recent, axis=1, keepdims=True)
            rows = self._recent / np.where(lengths > 0, lengths, 1.0)
            self._history = np.asarray(np.linalg.qr(np.vstack([self._history, rows]), mode="r"))
            self._recent = []

    def add(self, solution: np.ndarray, norm: float) -> float:
        """Take in a solution of this norm, and return the relative size of its part outside the span.

        Gram-Schmidt in place, repeated only after cancellation: this is all that a solve pays while backed
        off, and for unrelated solutions it takes one pass. Collective.
        """
        vectors, new = self.vectors, self._store[self.size]
        np.divide(solution, norm, out=new)
        coordinates, novelty = np.zeros(self.size, new.dtype), 1.0
        for _ in range(3):
            step = total(self.comm, (vectors @ new.conj()).conj())
            new -= step @ vectors
            coordinates += step
            before, novelty = novelty, float(np.sqrt(total(self.comm, np.vdot(new, new).real)))
            if novelty > 0.7 * before or novelty <= _ROUNDING:
                break
        if novelty > _ROUNDING:
            new /= novelty
            self._absorb()
            self.size += 1
            self._history = np.pad(_FADING * self._history, ((0, 0), (0, 1)))
            coordinates = np.append(coordinates, novelty)
        self.remember(coordinates)
        if self.size > self.capacity:
            self._forget(keep=self.capacity - self.capacity // 4)
        return novelty

    def _forget(self, keep: int) -> None:
        self._absorb()
        modes = np.linalg.svd(self._history, full_matrices=False)[2][:keep]
        modes = self.comm.bcast(modes)  # singular vectors are not unique, and the ranks must agree
        transform(self.vectors, modes)
        self._history = self._history @ modes.conj().T
        self.size, self.filling = len(modes), False
