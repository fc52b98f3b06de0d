"""Calling users' row functions: bounded blocks, checked results, and one verdict for all ranks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..online.parameters import as_numbers, describe
from ..parallel.collectives import Comm, concatenate, together
from ..parallel.layout import Layout
from ..runtime import PETSc

#: Offline, a callback is asked for at most this many rows, and about this many entries, at a time.
BLOCK_ROWS = 4096
BLOCK_ENTRIES = 1 << 22


def global_rows(start: int, stop: int) -> np.ndarray:
    return np.arange(start, stop, dtype=np.result_type(PETSc.IntType, np.int64))


def owned_rows(layout: Layout, rows: np.ndarray) -> np.ndarray:
    return layout.owned(rows) + layout.start


@contextmanager
def at_parameter(p: Any) -> Iterator[None]:
    """Add the parameter to the traceback of whatever a user's function raises."""
    try:
        yield
    except Exception as error:
        if hasattr(error, "add_note"):
            error.add_note(f"while evaluating the problem at p = {describe(p)}")
        raise


def warn_of_slow_route(comm: Comm, message: str) -> None:
    """Warn once for all ranks. Collective, since a filter may turn the warning into an error."""
    with together(comm):
        if comm.rank == 0:
            warnings.warn(f"snappetsc: {message}", RuntimeWarning, stacklevel=2)


def checked_rhs(values: Any, count: int, name: str) -> np.ndarray:
    """Entries of b from a callback, with shape (count,) or (count, nb)."""
    rhs = as_numbers(values.toarray() if sp.issparse(values) else values, f"the b that {name} returns")
    if rhs.ndim not in (1, 2) or len(rhs) != count or rhs.size == 0:
        raise ValueError(
            f"{name} must return b of shape ({count},) or ({count}, nb) for {count} rows, not {rhs.shape}"
        )
    return rhs


def checked_rows(values: Any, shape: tuple[int, int], name: str) -> sp.csr_matrix | np.ndarray:
    """Rows of A from a callback, in double precision. They may share memory with the callback's."""
    rows = values if sp.issparse(values) else np.asarray(values)
    if rows.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must return A's rows as a NumPy array or SciPy sparse matrix, not {values!r:.80}"
        )
    if rows.shape != shape:
        raise ValueError(
            f"{name} must return A's rows with shape {shape} for {shape[0]} rows, not {rows.shape}"
        )
    dtype = np.complex128 if rows.dtype.kind == "c" else np.float64
    if isinstance(rows, np.ndarray):
        return rows.astype(dtype, copy=False)
    rows = (rows if isinstance(rows, sp.csr_matrix) else sp.csr_matrix(rows)).astype(dtype, copy=False)
    if rows.nnz and (rows.indices.min() < 0 or rows.indices.max() >= shape[1]):
        raise ValueError(f"{name} returned a column index outside 0..{shape[1] - 1}")
    return rows


class RHSShape:
    """The number of right-hand sides of a callback, learnt from its first result and then required."""

    def __init__(self, comm: Comm, name: str) -> None:
        self.shape: tuple[int, ...] | None = None
        self._comm = comm
        self._name = name

    def columns(self, rhs: np.ndarray) -> np.ndarray:
        """The checked entries as a 2-d array."""
        if self.shape is not None and rhs.shape[1:] != self.shape:
            raise ValueError(
                f"{self._name} returned b of shape {rhs.shape}, but before of shape (rows, *{self.shape})"
            )
        return rhs.reshape(len(rhs), -1)

    def join(self, blocks: list[np.ndarray]) -> np.ndarray:
        """A rank's blocks of b as one 2-d array, of the same width and type on all ranks. Collective."""
        kinds = self._comm.allgather({(block.shape[1:], block.dtype.char) for block in blocks})
        shapes = {shape for found in kinds for shape, _ in found} | (
            {self.shape} if self.shape is not None else set()
        )
        if len(shapes) != 1:
            raise ValueError(
                f"{self._name} must always return the same number of right-hand sides, not {shapes}"
            )
        (self.shape,) = shapes
        dtype = np.result_type(*{char for found in kinds for _, char in found})
        joined = np.concatenate([np.empty((0, *self.shape), dtype), *blocks])
        return joined.reshape(len(joined), *(self.shape or (1,)))


def gather_stack(comm: Comm, local: np.ndarray) -> np.ndarray:
    """Join each rank's (m, its rows, width) along the rows: the one gather for a chunk of parameters."""
    return local if comm.size == 1 else concatenate(comm, local.swapaxes(0, 1)).swapaxes(0, 1)
