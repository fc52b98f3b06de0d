"""The PETSc matrix that full solves use, refilled for each parameter.

On a real build a complex system takes its real-equivalent form, with real and imaginary parts interleaved.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..parallel.collectives import anywhere, total
from ..parallel.layout import Layout
from ..problems.petsc_data import IS_COMPLEX, SCALAR, read_rows, read_vectors, write_vectors
from ..problems.protocol import Action, LinearSystem
from ..problems.sparse import row_range
from ..problems.tall import row_blocks
from ..runtime import PETSc
from .null_spaces import inherit_null_spaces

_REAL = np.array([[1.0, 0.0], [0.0, 1.0]])
_IMAGINARY = np.array([[0.0, -1.0], [1.0, 0.0]])


def interleave(block: np.ndarray) -> np.ndarray:
    """(n, k) complex to (2n, k) real."""
    return np.stack([block.real, block.imag], axis=1).reshape(2 * len(block), block.shape[1])


def deinterleave(block: np.ndarray) -> np.ndarray:
    values = block[0::2].astype(complex)
    values.imag = block[1::2]
    return values


def _blocked(blocks: np.ndarray, like: sp.csr_matrix) -> sp.csr_matrix:
    shape = (2 * like.shape[0], 2 * like.shape[1])
    return (
        sp.bsr_matrix((blocks, like.indices, like.indptr), shape=shape).tocsr()
        if like.nnz
        else sp.csr_matrix(shape)
    )


def _marks(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), shape=matrix.shape)


class _Shell:
    """The context of a Python Mat that applies an Action."""

    def __init__(self, action: Action, doubled: bool) -> None:
        self.action, self.doubled = action, doubled

    def _apply(self, function: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        block = read_vectors(x)
        write_vectors(y, interleave(function(deinterleave(block))) if self.doubled else function(block))

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self.action.times, x, y)

    def multHermitian(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(self.action.adjoint_times, x, y)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if IS_COMPLEX:
            self._apply(lambda block: self.action.adjoint_times(block.conj()).conj(), x, y)
        else:
            self.multHermitian(mat, x, y)


class WorkingMatrix:
    """Keeps one Mat, and so the solver's symbolic factorisation, for as long as the pattern fits."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        self._mat: PETSc.Mat | None = None
        self._pattern: sp.csr_matrix | None = None
        self._kind, self._diagonal = "", True
        #: Whether the matrix is in real-equivalent form. It stays so until `update` is told to undouble.
        self.doubled = False

    def update(
        self, system: LinearSystem, factored: bool, diagonal: bool = True, undouble: bool = False
    ) -> PETSc.Mat:
        """The matrix of the system. Collective.

        ``factored`` asks for a type that the direct solvers take, and ``diagonal`` for every diagonal entry,
        which can wreck an ordering where the equations are in another order than the unknowns.
        """
        if diagonal != self._diagonal:
            self.destroy()
        self._diagonal = diagonal
        matrix = system.matrix
        if isinstance(matrix, PETSc.Mat):
            native = matrix.getType() in ("seqaij", "mpiaij", "seqdense", "mpidense")
            rows = None if native or not factored else read_rows(matrix)
            if rows is None:
                return matrix
            matrix = rows
        if not IS_COMPLEX and self.doubled != self._is_complex(matrix) and (not self.doubled or undouble):
            self.destroy()
            self.doubled = not self.doubled
        kind = (
            "python" if isinstance(matrix, Action) else "dense" if isinstance(matrix, np.ndarray) else "aij"
        )
        if self._mat is None or kind != self._kind or (kind == "aij" and not self._fits(matrix, system)):
            self.destroy()
            self._mat, self._kind = self._create(kind, matrix, system), kind
        if isinstance(matrix, Action):
            self._mat.getPythonContext().action = matrix
        elif isinstance(matrix, np.ndarray):
            if self.doubled:
                matrix = np.kron(matrix.real, _REAL) + np.kron(matrix.imag, _IMAGINARY)
            write_vectors(self._mat, matrix if IS_COMPLEX else matrix.real)
        else:
            self._fill(self._mat, matrix)
        self._mat.assemble()
        if system.like is not None and not self.doubled:
            inherit_null_spaces(self._mat, system.like)
        return self._mat

    def _is_complex(self, matrix: Any) -> bool:
        if isinstance(matrix, Action):
            return matrix.is_complex
        values = matrix if isinstance(matrix, np.ndarray) else matrix.data
        return anywhere(self._rows.comm, np.iscomplexobj(values) and values.imag.any())

    def _fits(self, matrix: sp.csr_matrix, system: LinearSystem) -> bool:
        known = self._pattern
        return known is None or not anywhere(self._rows.comm, (known + _marks(matrix)).nnz > known.nnz)

    def _mostly_diagonal(self, pattern: sp.csr_matrix) -> bool:
        """Then the rest of the diagonal does an ordering no harm, and lets any solver take the matrix."""
        present = np.count_nonzero(pattern.diagonal(self._rows.start)) if self._rows.local else 0
        return bool(2 * total(self._rows.comm, present) > self._rows.size)

    def _create(self, kind: str, matrix: Any, system: LinearSystem) -> PETSc.Mat:
        fold = 2 if self.doubled else 1
        sizes = [(fold * layout.local, fold * layout.size) for layout in (self._rows, self._columns)]
        comm = PETSc.Comm(self._rows.comm)
        like = system.like
        block = [fold * size for size in like.getBlockSizes()] if like is not None else [fold, fold]
        if kind == "python":
            mat = PETSc.Mat().createPython(sizes, _Shell(matrix, self.doubled), comm=comm)
            mat.setUp()
        elif kind == "dense":
            mat = PETSc.Mat().createDense(sizes, comm=comm)
            mat.setUp()
        else:
            pattern = _marks(matrix) if system.pattern is None else system.pattern()
            if self._rows.size == self._columns.size and (self._diagonal or self._mostly_diagonal(pattern)):
                pattern = pattern + sp.eye(*pattern.shape, k=self._rows.start, dtype=bool, format="csr")
            pattern.sort_indices()
            self._pattern = pattern if system.pattern is None else None
            if self.doubled:
                pattern = _blocked(np.ones((pattern.nnz, 2, 2), bool), pattern)
            structure = tuple(
                part.astype(PETSc.IntType, copy=False) for part in (pattern.indptr, pattern.indices)
            )
            mat = PETSc.Mat().createAIJ(sizes, bsize=block, csr=structure, comm=comm)
            mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return mat

    def _fill(self, mat: PETSc.Mat, matrix: sp.csr_matrix) -> None:
        mat.zeroEntries()
        fold = 2 if self.doubled else 1
        for rows in row_blocks(matrix.shape[0], 8):
            block = row_range(matrix, rows)
            if self.doubled:
                real, imaginary = block.data.real, block.data.imag
                entries = np.column_stack([real, -imaginary, imaginary, real])
                block = _blocked(entries.reshape(-1, 2, 2), block)
            values = np.ascontiguousarray(block.data if IS_COMPLEX else block.data.real, SCALAR)
            first = fold * (self._rows.start + rows.start)
            mat.setValuesIJV(
                block.indptr.astype(PETSc.IntType, copy=False),
                block.indices.astype(PETSc.IntType, copy=False),
                values,
                rowmap=np.arange(first, first + block.shape[0], dtype=PETSc.IntType),
            )

    def destroy(self) -> None:
        if self._mat is not None:
            self._mat.destroy()
        self._mat = self._pattern = None
