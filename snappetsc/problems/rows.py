"""A problem given by a function that returns any rows of A(p) and b(p)."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..parallel.collectives import anywhere, together
from ..parallel.halo import Halo, WholeBasis
from ..parallel.layout import Layout
from .callbacks import (
    BLOCK_ENTRIES,
    BLOCK_ROWS,
    RHSShape,
    at_parameter,
    checked_rhs,
    checked_rows,
    gather_stack,
    global_rows,
    owned_rows,
)
from .kept import KeptSystems
from .protocol import LinearSystem, Restriction
from .sparse import SparseTerms
from .tall import StoredTall, Tall

Rows: TypeAlias = sp.csr_matrix | np.ndarray
_NAME = "the row function"
_BATCH_ENTRIES = 1 << 16


def _batches(matrices: Iterator[Rows]) -> Iterator[Rows]:
    """The same rows, with runs of sparse matrices stacked: for a few rows, SciPy's overhead is the cost."""
    run: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    entries = width = 0

    def stacked() -> sp.csr_matrix:
        values, columns, ends = map(np.concatenate, zip(*run))
        run.clear()
        return sp.csr_matrix((values, columns, np.append(0, ends)), shape=(len(ends), width))

    for matrix in matrices:
        if run and (isinstance(matrix, np.ndarray) or entries > _BATCH_ENTRIES):
            yield stacked()
            entries = 0
        if isinstance(matrix, np.ndarray):
            yield matrix
        else:  # copied, since the callback may reuse its arrays
            count, width = int(matrix.indptr[-1]), matrix.shape[1]
            run.append(
                (matrix.data[:count].copy(), matrix.indices[:count].copy(), matrix.indptr[1:] + entries)
            )
            entries += count
    if run:
        yield stacked()


class RowProblem:
    """Online, only the sampled rows are evaluated, each by the rank that owns it."""

    def __init__(self, function: Callable[[Any, np.ndarray], Any], rows: Layout, columns: Layout) -> None:
        self.rows, self.columns = rows, columns
        self._function = function
        self._shape = RHSShape(rows.comm, _NAME)
        self.kept = KeptSystems(rows.comm)

    @property
    def rhs_shape(self) -> tuple[int, ...]:
        return self._shape.shape or ()

    def _call(self, p: Any, rows: np.ndarray) -> tuple[Rows, np.ndarray]:
        with at_parameter(p):
            result = self._function(p, rows.copy())
            if not isinstance(result, (tuple, list)) or len(result) != 2:
                raise TypeError(
                    f"{_NAME} must return the pair (A(p)[idx, :], b(p)[idx]), not {type(result).__name__}"
                )
            shape = (len(rows), self.columns.size)
            return checked_rows(result[0], shape, _NAME), checked_rhs(result[1], len(rows), _NAME)

    def _blocks(self, p: Any) -> Iterator[tuple[Rows, np.ndarray]]:
        """All local rows. The first block is small enough for dense rows; later ones follow the fill."""
        start, width = self.rows.start, self.columns.size
        while start < self.rows.stop:
            stop = min(start + min(BLOCK_ROWS, max(1, BLOCK_ENTRIES // width)), self.rows.stop)
            matrix, rhs = self._call(p, global_rows(start, stop))
            yield matrix, rhs
            start, width = stop, matrix.size // (stop - start) + 1

    def _evaluate(self, p: Any, basis: np.ndarray | None) -> tuple[Rows, np.ndarray]:
        """The local rows of A(p), and of b(p). With dense rows and a basis: those of A(p) X."""
        if (found := self.kept.get(p)) is not None:
            return found
        comm = self.rows.comm
        blocks = self._blocks(p)
        with together(comm):
            block = next(blocks, None)
        dense = anywhere(comm, block is not None and isinstance(block[0], np.ndarray))
        whole = WholeBasis(comm, basis) if dense and basis is not None else None
        parts, rhs = [], []
        with together(comm):
            while block is not None:
                matrix = block[0]
                if whole is not None:
                    parts.append(whole.times(matrix))
                elif dense:
                    parts.append(matrix.copy() if isinstance(matrix, np.ndarray) else matrix.toarray())
                else:
                    parts.append(sp.csr_matrix(matrix, copy=True))
                rhs.append(block[1])
                block = next(blocks, None)
        is_complex = anywhere(comm, any(part.dtype.kind == "c" for part in parts))
        dtype = np.complex128 if is_complex else np.float64
        shape = (0, basis.shape[1] if dense and basis is not None else self.columns.size)
        if dense:
            self.kept.note(p)
            return np.concatenate([np.empty(shape, dtype), *parts]), self._shape.join(rhs)
        matrix = sp.vstack([sp.csr_matrix(shape, dtype=dtype), *parts], format="csr", dtype=dtype)
        matrix.sum_duplicates()
        joined = self._shape.join(rhs)
        self.kept.put(p, matrix, joined)
        return matrix, joined

    def system(self, p: Any) -> LinearSystem:
        return LinearSystem(*self._evaluate(p, None))

    def image(self, p: Any, basis: np.ndarray) -> Tall:
        matrix, rhs = self._evaluate(p, basis)
        if isinstance(matrix, np.ndarray):
            return StoredTall(np.hstack([matrix, rhs]))
        return SparseTerms([matrix], self.columns).image(np.ones((1, 1)), basis, rhs)

    def restrict(self, rows: np.ndarray, basis: np.ndarray, near: Any) -> Restriction:
        comm = self.rows.comm
        mine = owned_rows(self.rows, rows)
        halo = Halo(self.columns, basis)
        with together(comm):
            usual = [self._call(near, mine)[0]] if len(mine) else []
        halo.extend(usual)
        width = basis.shape[1] + (self.rhs_shape or (1,))[0]

        def evaluate(ps: np.ndarray) -> np.ndarray:
            products, rhs, waiting = [], [], {}

            def matrices() -> Iterator[Rows]:
                for p in ps if len(mine) else ():
                    matrix, entries = self._call(p, mine)
                    rhs.append(self._shape.columns(entries))
                    yield matrix

            with together(comm):
                for k, matrix in enumerate(_batches(matrices())):
                    products.append(halo.times(matrix))
                    if products[k] is None:
                        waiting[k] = matrix.copy()
            if anywhere(comm, waiting):
                halo.extend(list(waiting.values()))
                for k, matrix in waiting.items():
                    products[k] = halo.times(matrix)
            if not products:
                return gather_stack(comm, np.empty((len(ps), 0, width)))
            images = np.vstack(products).reshape(len(ps), len(mine), basis.shape[1])  # type: ignore[arg-type]
            return gather_stack(comm, np.concatenate([images, np.array(rhs)], axis=2))

        return evaluate
