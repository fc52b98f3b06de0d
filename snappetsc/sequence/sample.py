"""SubApSnap proper: least squares on a few rows of A X and b."""

import numpy as np

from ..parallel.collectives import total
from .basis import Basis
from .capi import PETSc
from .system import System


def _gather(basis: Basis, wanted: np.ndarray, vector: PETSc.Vec) -> np.ndarray:
    """The entries ``wanted`` (global, each rank its own) of each basis vector, as columns. Collective."""
    indices = PETSc.IS().createGeneral(wanted, comm=PETSc.COMM_SELF)
    local = PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(vector, indices, local, None)
    entries = np.empty((len(wanted), basis.size), basis.vectors.dtype)
    for source, column in zip(basis.vectors, entries.T):
        vector.setArray(source)
        scatter.scatter(vector, local)
        column[:] = local.array_r
    for item in (scatter, local, indices):
        item.destroy()
    return entries


class Sample:
    """Sampled rows with their weights, and the entries of the basis that those rows touch. Collective."""

    def __init__(self, system: System, basis: Basis, rows: np.ndarray, weights: np.ndarray) -> None:
        first, last = system.matrix.getOwnershipRange()
        self._size = len(rows)
        self.estimate = 0.0  # of the residual norm of the last fit, from these rows; 0 if there is none
        self._comm = basis.comm
        self._mine = slice(*np.searchsorted(rows, [first, last]))
        self._rows, self._local_rows = rows[self._mine].tolist(), rows[self._mine] - first
        self._weights = weights[self._mine]
        self._lengths, self._columns, _ = self._read(system.matrix)

        wanted, places = np.unique(self._columns, return_inverse=True)
        self._halo = _gather(basis, wanted, system.work.scratch)
        owners = np.repeat(np.arange(len(self._rows)), self._lengths)
        # Long rows that overlap are multiplied as one dense block; others one by one, padded to one length.
        longest = max(self._lengths, default=0)
        self._dense = len(wanted) <= longest * basis.size
        if not self._dense:
            within = np.arange(len(owners)) - np.searchsorted(owners, owners)
            table = np.zeros((len(self._rows), longest), np.intp)
            table[owners, within] = places
            self._halo, places = self._halo[table], within
        self._entries = np.zeros((len(self._rows), self._halo.shape[-2]), self._halo.dtype)
        self._places = owners, places
        self._product: np.ndarray | None = None
        self._version: tuple[int, int] | None = None

    def _read(self, matrix: PETSc.Mat) -> tuple[list[int], np.ndarray, np.ndarray]:
        if not self._rows:
            return [], np.empty(0, PETSc.IntType), np.empty(0, PETSc.ScalarType)
        columns, values = zip(*map(matrix.getRow, self._rows))
        return list(map(len, columns)), np.concatenate(columns), np.concatenate(values)

    def _multiply(self, matrix: PETSc.Mat) -> np.ndarray | None:
        """This rank's sampled rows of A X, or None if their pattern has changed."""
        lengths, columns, values = self._read(matrix)
        if lengths != self._lengths or not np.array_equal(columns, self._columns):
            return None
        self._entries[self._places] = values
        return self._entries @ self._halo if self._dense else (self._entries[:, None] @ self._halo)[:, 0]

    def fit(self, system: System, weights: np.ndarray | None) -> np.ndarray | None:
        """The c that minimises ‖S W (A X c - b)‖, or None if these rows cannot give it."""
        version = system.matrix.handle, system.matrix.stateGet()
        if version != self._version:
            self._product, self._version = self._multiply(system.matrix), version
        problem = np.zeros((self._size, self._halo.shape[-1] + 1), self._halo.dtype)
        mine = problem[self._mine]
        mine[:, :-1] = np.nan if self._product is None else self._product
        mine[:, -1] = system.b.array_r[self._local_rows]
        mine *= (self._weights if weights is None else self._weights * weights[self._local_rows])[:, None]
        problem = total(self._comm, problem)
        scales = np.abs(problem).max(axis=0, initial=0.0)
        if not (np.isfinite(scales).all() and scales.all()):
            return None
        problem /= scales
        coordinates, squares, *_ = np.linalg.lstsq(problem[:, :-1], problem[:, -1], rcond=1e-14)
        self.estimate = float(np.sqrt(squares.sum()) * scales[-1])
        return coordinates * (scales[-1] / scales[:-1])
