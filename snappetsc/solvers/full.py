"""Step 1 of Algorithm 1: full solves with a KSP, none of them trusted without its true residual."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.parameters import describe
from ..parallel.collectives import anywhere
from ..problems.petsc_data import IS_COMPLEX, adjoint_product, is_dense, multiply, read_vectors, write_vectors
from ..problems.protocol import LinearSystem, Problem
from ..problems.residuals import relative_norm
from ..runtime import PETSc
from .defaults import ManagedKSP, create_ksp
from .gathered import can_gather, use_gathered
from .matrices import WorkingMatrix, deinterleave, interleave
from .null_spaces import has_null_space, regularised

# Relative residuals. A direct solve above the first is refined, and one above the second has failed:
# the matrix is singular to working precision. An iterative one has failed above the second and
# above a multiple of its own tolerance, which may be on a preconditioned norm.
_REFINE_ABOVE = 1e-10
_FAIL_ABOVE = 1e-4
_TOLERANCE_SLACK = 1e3

_KSP_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


@dataclass(frozen=True, eq=False)
class Solution:
    #: (local rows, nb); complex on a real build if the system is.
    values: np.ndarray
    #: The true relative residual, row-scaled; for least squares that of the normal equations.
    residual: float


class NotFiniteSystem(SnapshotError):
    """A(p) or b(p) holds NaN or infinity."""


class FullSolver:
    """Solves A(p) x = b(p) in full. All methods are collective."""

    def __init__(self, problem: Problem, defaults: ManagedKSP, scale: np.ndarray | None) -> None:
        self._problem = problem
        self._comm = problem.rows.comm
        self._defaults = defaults
        self.scale = scale
        self._rectangular = problem.rows.size != problem.columns.size
        self._working = WorkingMatrix(problem.rows, problem.columns)
        #: The user's tolerance. A direct solve that comes near it is refined.
        self.rtol: float | None = None
        self._factored: PETSc.Mat | None = None

    def solve(self, p: Any, guess: np.ndarray | None = None, rhs: np.ndarray | None = None) -> Solution:
        """Raises SnapshotError if it fails. An iterative solver starts from the guess. ``rhs`` replaces b."""
        system = self._problem.system(p)
        mat, rhs, split = self._prepare(system if rhs is None else replace(system, rhs=rhs))
        if guess is not None:
            guess = self._real_form(guess, split) if self._finite(guess) else None
        if not self._finite(rhs, multiply(mat, np.ones((mat.getLocalSize()[1], 1)))):
            raise NotFiniteSystem(
                f"the full solve at p = {describe(p)} failed: A(p) or b(p) holds NaN or infinity"
            )
        with self._preconditioning_matrix(mat) as pmat:
            try:
                solution = self._solve_with_default(mat, pmat, rhs, guess)
            except SnapshotError as error:
                raise SnapshotError(
                    f"the full solve at p = {describe(p)} failed: {error}"
                ) from error.__cause__
        if self._defaults.ksp.getType() == "preonly" and not self._defaults.spoilt:
            self._factored = mat
        return Solution(self._complex_form(solution.values, split), solution.residual)

    def solve_again(self, rhs: np.ndarray) -> np.ndarray | None:
        """Apply the factorisation of the solve just made to other right-hand sides; None if it left none."""
        if self._factored is None:
            return None
        split = self._splits(rhs)
        try:
            values = _apply(self._defaults.ksp, self._factored, self._real_form(rhs, split), None)
        except SnapshotError:
            return None
        return self._complex_form(values, split) if self._finite(values) else None

    def optimality(self, p: Any, solution: np.ndarray) -> float:
        """||A^H (A x - b)|| / ||A^H b||: zero at the least-squares solution, however large its residual."""
        mat, rhs, split = self._prepare(self._problem.system(p))
        return self._measure(mat, self._real_form(solution, split), rhs)[1]

    def _finite(self, *blocks: np.ndarray) -> bool:
        return not anywhere(self._comm, not all(np.isfinite(block).all() for block in blocks))

    def _prepare(self, system: LinearSystem) -> tuple[PETSc.Mat, np.ndarray, bool]:
        """The matrix and right-hand sides in the build's scalars, and whether b is cut into Re and Im."""
        self._factored = None
        mat = self._working.update(system, self._defaults.factors)
        split = self._splits(system.rhs)
        return mat, self._real_form(system.rhs, split), split

    def _splits(self, rhs: np.ndarray) -> bool:
        return not (IS_COMPLEX or self._working.doubled) and anywhere(self._comm, rhs.imag.any())

    def _complex_form(self, block: np.ndarray, split: bool) -> np.ndarray:
        if self._working.doubled:
            return deinterleave(block)
        return block[:, : block.shape[1] // 2] + 1j * block[:, block.shape[1] // 2 :] if split else block

    def _real_form(self, block: np.ndarray, split: bool) -> np.ndarray:
        if self._working.doubled:
            return interleave(block)
        return np.hstack([block.real, block.imag]) if split else block if IS_COMPLEX else block.real

    @contextmanager
    def _preconditioning_matrix(self, mat: PETSc.Mat) -> Iterator[PETSc.Mat]:
        """The matrix itself or, for least squares, that of the normal equations, as KSPLSQR wants."""
        if not self._rectangular:
            yield mat
            return
        if mat.getType() in ("seqaij", "mpiaij") or is_dense(mat):
            adjoint = mat.hermitianTranspose(PETSc.Mat())
            normal = adjoint.matMult(mat)
            adjoint.destroy()
        else:
            normal = PETSc.Mat().createNormalHermitian(mat)
        try:
            yield normal
        finally:
            normal.destroy()

    def _solve_with_default(self, mat: PETSc.Mat, pmat: PETSc.Mat, rhs: np.ndarray, guess: Any) -> Solution:
        defaults = self._defaults
        defaults.complete(pmat, self._rectangular)
        try:
            with defaults.package_options():
                return self._run(defaults.ksp, mat, pmat, rhs, guess)
        except SnapshotError:
            singular = not self._rectangular and has_null_space(pmat)
            curable = singular or (defaults.pc.getType() == "lu" and not is_dense(pmat))
            rescue = curable and defaults.owns_pc and can_gather(pmat)
            defaults.spoilt = defaults.factors
            if not rescue or defaults.ksp.getType() not in ("preonly", "lsqr"):
                raise
        # The default package may have failed for want of pivoting or work space, on a regular matrix,
        # or on the zero pivot of one with a null space.
        spare = ManagedKSP(create_ksp(mat.getComm(), "snap_rescue_"))
        shifted = regularised(pmat) if singular else None
        try:
            use_gathered(spare.pc)
            if shifted is not None:
                pmat = shifted
                spare.ksp.setType("gmres")
            spare.complete(pmat, self._rectangular)
            return self._run(spare.ksp, mat, pmat, rhs, None)
        finally:
            spare.destroy()
            if shifted is not None:
                shifted.destroy()

    def _run(self, ksp: PETSc.KSP, mat: PETSc.Mat, pmat: PETSc.Mat, rhs: np.ndarray, guess: Any) -> Solution:
        direct = ksp.getType() == "preonly"
        ksp.setOperators(mat, pmat)
        values = _apply(ksp, mat, rhs, None if direct else guess)
        defect, residual = self._measure(mat, values, rhs)
        wanted = min(_REFINE_ABOVE, (self.rtol or 1.0) / 10)
        if residual > wanted and (direct or (self._defaults.owns_pc and residual > _FAIL_ABOVE)):
            refined = values - _apply(ksp, mat, defect, None)
            if (better := self._measure(mat, refined, rhs)[1]) < residual:
                values, residual = refined, better
        limit = _FAIL_ABOVE if direct else min(0.9, max(_FAIL_ABOVE, _TOLERANCE_SLACK * ksp.rtol))
        if not residual <= limit:
            raise SnapshotError(
                f"the KSP reported success, but its relative residual is {residual:.1e}. "
                "A(p) may be singular there, or the solver too inexact (-snap_ksp_*, -snap_pc_*)"
            )
        return Solution(values, residual)

    def _measure(self, mat: PETSc.Mat, values: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """A x - b, and the relative size that tells how good x is."""
        with np.errstate(all="ignore"):
            defect = multiply(mat, values) - rhs
        if self._rectangular:
            return defect, relative_norm(self._comm, multiply(mat, defect, True), multiply(mat, rhs, True))
        scale = self.scale if self.scale is None or not self._working.doubled else np.repeat(self.scale, 2)
        return defect, relative_norm(self._comm, defect, rhs, scale)

    def destroy(self) -> None:
        self._working.destroy()


def _outside_range(mat: PETSc.Mat, b: PETSc.Vec) -> bool:
    """Whether this is a least-squares problem with A^H b = 0, which x = 0 solves."""
    if mat.getSize()[0] == mat.getSize()[1]:
        return False
    return not anywhere(mat.getComm().tompi4py(), adjoint_product(mat, read_vectors(b)).any())


def _apply(ksp: PETSc.KSP, mat: PETSc.Mat, rhs: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
    """KSPSolve for each column."""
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
            ksp.solve(b, x)
            if (reason := ksp.getConvergedReason()) <= 0:
                raise SnapshotError(
                    f"the KSP stopped with {_KSP_REASONS.get(reason, reason)} after {ksp.its} iterations. "
                    "A(p) may be singular there, or need another solver (-snap_ksp_*, -snap_pc_*)"
                )
            columns.append(read_vectors(x))
    except PETSc.Error as error:
        raise SnapshotError(f"PETSc raised {error}") from error
    finally:
        ksp.setInitialGuessNonzero(nonzero)
        x.destroy()
        b.destroy()
    return columns[0] if len(columns) == 1 else np.hstack(columns)
