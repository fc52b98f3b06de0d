"""LU with pivoting on the first rank, for matrices that no parallel solver of the build takes."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from ..parallel.collectives import together
from ..parallel.layout import Layout
from ..problems.petsc_data import is_dense, read_rows, read_vectors, row_layout, write_vectors
from ..runtime import PETSc

#: The largest sparse and dense systems that are gathered on one rank when no parallel solver takes them.
GATHER_SPARSE = 200_000
GATHER_DENSE = 20_000
# A dense matrix arrives this many columns at a time, so that the first rank holds it only once.
_PANEL = 256

_Solve = Callable[[np.ndarray], np.ndarray]


def _gather_sparse(layout: Layout, rows: sp.csr_matrix) -> sp.csr_matrix:
    entries = Layout.from_local(layout.comm, rows.nnz)
    lengths = layout.move(np.diff(rows.indptr).astype(np.int64), layout.gathered())
    indices = entries.move(rows.indices.astype(np.int32, copy=False), entries.gathered())  # n is limited
    values = entries.move(rows.data, entries.gathered())
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    return sp.csr_matrix((values, indices, pointers), shape=(len(lengths), rows.shape[1]))


def _gather_dense(layout: Layout, rows: np.ndarray) -> np.ndarray:
    first = layout.gathered()
    with together(layout.comm):
        whole = np.empty((first.local, rows.shape[1]), rows.dtype, order="F")
    for start in range(0, rows.shape[1], _PANEL):
        whole[:, start : start + _PANEL] = layout.move(rows[:, start : start + _PANEL], first)
    return whole


def _factor(matrix: sp.csr_matrix | np.ndarray) -> _Solve:
    """Overwrites a dense matrix. If it is singular, the solutions are not finite."""
    if isinstance(matrix, np.ndarray):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        return lambda rhs: scipy.linalg.lu_solve(factors, rhs, check_finite=False)
    try:
        return scipy.sparse.linalg.splu(matrix.tocsc()).solve
    except RuntimeError as error:
        if "singular" not in str(error):  # SuperLU reports a failed allocation in the same way
            raise
        return lambda rhs: rhs * np.nan


class GatheredLU:
    """A Python PC: LU with pivoting on the first rank. PETSc's own sparse LU is serial and does not pivot."""

    def setUp(self, pc: PETSc.PC) -> None:
        operator, mat = pc.getOperators()
        layout = self._layout = row_layout(mat, pc.getComm().tompi4py())
        rows = read_rows(mat)
        operator.destroy()
        mat.destroy()
        self._solve: _Solve = lambda rhs: rhs  # for the ranks with no rows; and the old factors go first
        matrix = _gather_dense(layout, rows) if isinstance(rows, np.ndarray) else _gather_sparse(layout, rows)
        del rows
        with together(layout.comm):
            if matrix.shape[0]:
                self._solve = _factor(matrix)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        layout, first = self._layout, self._layout.gathered()
        write_vectors(y, first.move(self._solve(layout.move(read_vectors(x)[:, 0], first)), layout))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  LU with pivoting on the first rank\n")


def can_gather(mat: PETSc.Mat) -> bool:
    if is_dense(mat):
        return bool(mat.getSize()[0] <= GATHER_DENSE)
    return mat.getType() in ("seqaij", "mpiaij") and mat.getSize()[0] <= GATHER_SPARSE


def use_gathered(pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonContext(GatheredLU())
