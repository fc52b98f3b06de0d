"""The rows of a distributed basis that some matrix rows touch, wherever they live."""

import numpy as np
import scipy.sparse as sp

from .collectives import concatenate, exchange
from .layout import Layout


def fetch(layout: Layout, basis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Rows ``wanted`` (sorted, global, each rank its own) of a distributed array. Collective."""
    comm = layout.comm
    if comm.size == 1:
        return basis[wanted]
    asking = np.diff(np.searchsorted(wanted, layout.ranges)).astype(np.int64)
    asked = np.empty_like(asking)
    comm.Alltoall(asking, asked)
    requests = exchange(comm, wanted.astype(np.int64), asking, asked)
    return exchange(comm, basis[requests - layout.start], asked, asking)


class Halo:
    """A growing local copy of rows of a basis. Dense matrix rows touch, and so copy, all of it."""

    def __init__(self, layout: Layout, basis: np.ndarray) -> None:
        self._layout = layout
        self._basis = basis
        self._columns = np.empty(0, np.int64)
        self._values = np.empty((0, basis.shape[1]), basis.dtype)
        self._whole: np.ndarray | None = None

    def times(self, rows: sp.csr_matrix | np.ndarray) -> np.ndarray | None:
        """``rows @ basis``, or None if the rows touch a part that is not here yet."""
        if self._whole is not None and not sp.issparse(rows):
            return rows @ self._whole
        if isinstance(rows, np.ndarray):
            return None
        places = np.searchsorted(self._columns, rows.indices)
        if places.size and (
            places.max() == len(self._columns) or (self._columns[places] != rows.indices).any()
        ):
            return None
        shape = (rows.shape[0], len(self._columns))
        return sp.csr_matrix((rows.data, places, rows.indptr), shape=shape) @ self._values

    def extend(self, matrices: list[sp.csr_matrix | np.ndarray]) -> None:
        """Fetch what these matrix rows touch and is missing. Collective; the list may be empty."""
        comm = self._layout.comm
        if (
            any(comm.allgather(any(isinstance(rows, np.ndarray) for rows in matrices)))
            and self._whole is None
        ):
            self._whole = concatenate(comm, self._basis)
        touched = [rows.indices for rows in matrices if not isinstance(rows, np.ndarray)]
        missing = np.setdiff1d(np.concatenate([self._columns, *touched]), self._columns)
        columns = np.concatenate([self._columns, missing])
        values = np.concatenate([self._values, fetch(self._layout, self._basis, missing)])
        order = np.argsort(columns)
        self._columns, self._values = columns[order], values[order]
