"""The rows of a distributed basis that some matrix rows touch, wherever they live."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .collectives import Comm, anywhere, concatenate, exchange
from .layout import Layout


def fetcher(layout: Layout, wanted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gets rows ``wanted`` (sorted, global, each rank its own) of a distributed array.

    Making it takes two collectives, and each call one.
    """
    comm = layout.comm
    if comm.size == 1:
        return lambda basis: basis[wanted]
    asking = np.diff(np.searchsorted(wanted, layout.ranges)).astype(np.int64)
    heard = np.empty((comm.size, 2), np.int64)
    comm.Alltoall(np.column_stack([asking, np.full_like(asking, len(wanted))]), heard)
    asked, most = heard[:, 0], int(heard[:, 1].sum())
    requests = exchange(comm, wanted.astype(np.int64), asking, asked, most=most) - layout.start
    return lambda basis: exchange(comm, basis[requests], asked, asking, most=most)


def fetch(layout: Layout, basis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`fetcher` for one use."""
    return fetcher(layout, wanted)(basis)


class WholeBasis:
    """All of a distributed basis on each rank, for products with dense rows. Construction is collective."""

    def __init__(self, comm: Comm, basis: np.ndarray) -> None:
        values = concatenate(comm, basis)
        self._dtype = values.dtype
        if np.iscomplexobj(values):
            values = np.ascontiguousarray(values if values.imag.any() else values.real)
        self._values = values

    def times(self, rows: sp.csr_matrix | np.ndarray) -> np.ndarray:
        """``rows @ basis``. Real data on a complex build do not pay for complex arithmetic."""
        if np.iscomplexobj(self._values) and rows.dtype.kind != "c":
            return (rows @ self._values.view(np.float64)).view(np.complex128)
        return (rows @ self._values).astype(np.result_type(rows.dtype, self._dtype), copy=False)


class Halo:
    """A growing local copy of rows of a basis. Dense matrix rows touch, and so copy, all of it."""

    def __init__(self, layout: Layout, basis: np.ndarray) -> None:
        self._layout = layout
        self._basis = basis
        self._columns = np.empty(0, np.int64)
        self._values = np.empty((0, basis.shape[1]), basis.dtype)
        self._whole: WholeBasis | None = None

    def times(self, rows: sp.csr_matrix | np.ndarray) -> np.ndarray | None:
        """``rows @ basis``, or None if the rows touch a part that is not here yet."""
        if isinstance(rows, np.ndarray):
            return None if self._whole is None else self._whole.times(rows)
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
        if self._whole is None and anywhere(comm, any(isinstance(rows, np.ndarray) for rows in matrices)):
            self._whole = WholeBasis(comm, self._basis)
        touched = [rows.indices for rows in matrices if not isinstance(rows, np.ndarray)]
        missing = np.setdiff1d(np.concatenate([self._columns, *touched]), self._columns)
        columns = np.concatenate([self._columns, missing])
        values = np.concatenate([self._values, fetch(self._layout, self._basis, missing)])
        order = np.argsort(columns)
        self._columns, self._values = columns[order], values[order]


def accumulate(layout: Layout, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The reverse of `fetch`: each rank adds real values to global ``rows``, and gets the sums of its own."""
    comm = layout.comm
    if comm.size > 1:
        sent = np.diff(np.searchsorted(rows, layout.ranges)).astype(np.int64)
        received = np.empty_like(sent)
        comm.Alltoall(sent, received)
        rows, values = (exchange(comm, each, sent, received) for each in (rows.astype(np.int64), values))
    return np.bincount(rows - layout.start, values, layout.local).astype(float, copy=False)
