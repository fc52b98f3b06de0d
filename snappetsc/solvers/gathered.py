"""LU with pivoting on the first rank, for matrices that no parallel solver of the build takes."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from ..problems.petsc_data import is_dense, read_rows, read_vectors, write_vectors
from ..runtime import PETSc

#: The largest sparse and dense systems that are gathered on one rank when no parallel solver takes them.
GATHER_SPARSE = 200_000
GATHER_DENSE = 20_000


class GatheredLU:
    """A Python PC: LU with pivoting on the first rank. PETSc's own sparse LU is serial and does not pivot."""

    def setUp(self, pc: PETSc.PC) -> None:
        operator, mat = pc.getOperators()
        self._comm = pc.getComm().tompi4py()
        parts = self._comm.gather(read_rows(mat))
        operator.destroy()
        mat.destroy()
        self._solve: Callable[[np.ndarray], np.ndarray] = lambda rhs: rhs * np.nan  # if it is singular
        if parts is None:
            return
        if sp.issparse(parts[0]):
            try:
                self._solve = scipy.sparse.linalg.splu(sp.vstack(parts, format="csc")).solve
            except RuntimeError:
                pass
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
                factors = scipy.linalg.lu_factor(np.vstack(parts), overwrite_a=True, check_finite=False)
            self._solve = lambda rhs: scipy.linalg.lu_solve(factors, rhs, check_finite=False)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        parts = self._comm.gather(read_vectors(x)[:, 0])
        if parts is not None:
            parts = np.split(
                self._solve(np.concatenate(parts)), np.cumsum([len(part) for part in parts[:-1]])
            )
        write_vectors(y, self._comm.scatter(parts))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  LU with pivoting on the first rank\n")


def can_gather(mat: PETSc.Mat) -> bool:
    if is_dense(mat):
        return bool(mat.getSize()[0] <= GATHER_DENSE)
    return mat.getType() in ("seqaij", "mpiaij") and mat.getSize()[0] <= GATHER_SPARSE


def use_gathered(pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonContext(GatheredLU())
