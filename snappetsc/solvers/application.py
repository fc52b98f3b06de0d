"""Products and solves on the local rows of some columns, which may be complex whatever the build."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..parallel.collectives import anywhere
from ..problems.petsc_data import IS_COMPLEX, adjoint_product, multiply, read_vectors, write_vectors
from ..runtime import PETSc
from .backward_error import Equilibration
from .matrices import deinterleave, interleave

_KSP_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


def _outside_range(mat: PETSc.Mat, b: PETSc.Vec) -> bool:
    """Whether this is a least-squares problem with A^H b = 0, which x = 0 solves."""
    if mat.getSize()[0] == mat.getSize()[1]:
        return False
    return not anywhere(mat.getComm().tompi4py(), adjoint_product(mat, read_vectors(b)).any())


def solve_columns(
    ksp: PETSc.KSP,
    mat: PETSc.Mat,
    rhs: np.ndarray,
    guess: np.ndarray | None = None,
    transposed: bool = False,
    iterations: list[int] | None = None,
) -> np.ndarray:
    """Raises SnapshotError unless each converges. Appends their numbers of ``iterations``. Collective."""
    x, b = mat.createVecs()
    nonzero = ksp.getInitialGuessNonzero()
    columns = []
    try:
        ksp.setInitialGuessNonzero(guess is not None)
        for j in range(rhs.shape[1]):
            write_vectors(b, rhs[:, j])
            if guess is not None:
                write_vectors(x, guess[:, j])
            if _outside_range(mat, b):  # KSPLSQR would call this a breakdown
                columns.append(np.zeros((x.getLocalSize(), 1), rhs.dtype))
                continue
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
            if iterations is not None:
                iterations.append(ksp.its)
            if (reason := ksp.getConvergedReason()) <= 0:
                raise SnapshotError(
                    f"the KSP stopped with {_KSP_REASONS.get(reason, reason)} after {ksp.its} iterations. "
                    "A(p) may be singular there, or need another solver (-snap_ksp_*, -snap_pc_*)"
                )
            columns.append(read_vectors(x))
    except PETSc.Error as error:
        hint = "\nA(p) may be singular there" if "missing diagonal" in str(error) else ""
        raise SnapshotError(f"PETSc raised {error}{hint}") from error
    finally:
        ksp.setInitialGuessNonzero(nonzero)
        x.destroy()
        b.destroy()
    return columns[0] if len(columns) == 1 else np.hstack(columns)


def substitute_together(ksp: PETSc.KSP, rhs: np.ndarray) -> np.ndarray:
    """Apply the factors of a direct solver that is set up, on one rank, to all columns in one pass."""
    values, pc = np.empty(rhs.shape, PETSc.ScalarType, "F"), ksp.getPC()
    arrays = np.asfortranarray(rhs, PETSc.ScalarType), values
    blocks = [PETSc.Mat().createDense(rhs.shape, array=each, comm=ksp.getComm()) for each in arrays]
    factors = pc.getFactorMatrix()
    try:
        factors.matSolve(*blocks)
    finally:
        for each in (factors, pc, *blocks):
            each.destroy()
    return values


@dataclass(frozen=True, eq=False)
class SolverOperator:
    """A(p) as the KSP has it: perhaps equilibrated, and on a real build perhaps in real-equivalent form."""

    mat: PETSc.Mat
    doubled: bool
    #: Whether the entries are known to be real.
    real: bool
    scaling: Equilibration | None

    def through(self, function: Any, block: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Apply a function of columns in the build's scalars to a block, and to a guess if there is one."""
        blocks, width = [block] if guess is None else [block, guess], block.shape[1]
        if self.doubled:
            return deinterleave(function(*map(interleave, blocks)))
        if not IS_COMPLEX and anywhere(self.mat.getComm().tompi4py(), block.imag.any()):
            result = function(*(np.hstack([each.real, each.imag]) for each in blocks))
            return result[:, :width] + 1j * result[:, width:]
        if IS_COMPLEX and self.real and guess is None and not np.iscomplexobj(block):
            half = width // 2  # two real columns make one complex one
            result = function(
                np.hstack([block[:, :half] + 1j * block[:, width - half :], block[:, half : width - half]])
            )
            return np.hstack([result.real, result[:, :half].imag])
        return function(*(each if IS_COMPLEX else each.real for each in blocks))

    def times(self, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
        with np.errstate(all="ignore"):
            scaling = self.scaling
            image = self.through(
                lambda x: multiply(self.mat, x, adjoint), block / scaling.columns if scaling else block
            )
            return image / scaling.rows if scaling else image

    def solve(
        self,
        ksp: PETSc.KSP,
        rhs: np.ndarray,
        guess: np.ndarray | None = None,
        at_once: bool = False,
        **more: Any,
    ) -> np.ndarray:
        """``at_once`` takes the way of `substitute_together`."""
        operator = self if ksp.getType() == "preonly" else replace(self, real=False)  # one tolerance a column
        before, after = (self.scaling.rows, self.scaling.columns) if self.scaling else (None, None)
        if more.get("transposed"):
            before, after = after, before
        # The transpose of a real-equivalent form is that of the adjoint.
        flip = np.conj if self.doubled and more.get("transposed") else np.asarray
        block = flip(rhs if before is None else rhs * before)
        solve = (
            partial(substitute_together, ksp) if at_once else partial(solve_columns, ksp, self.mat, **more)
        )
        values = flip(operator.through(solve, block, guess))
        with np.errstate(all="ignore"):  # a failed solve may hold infinity
            return values if after is None else values * after
