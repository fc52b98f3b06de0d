"""Step 1 of Algorithm 1: full solves with a KSP, none of them trusted without its true residual."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.parameters import describe
from ..parallel.collectives import anywhere
from ..problems.magnitudes import AbsoluteMatrix, sparse_rows
from ..problems.petsc_data import IS_COMPLEX, is_dense, multiply
from ..problems.protocol import LinearSystem, Problem
from ..problems.residuals import relative_norm
from ..runtime import PETSc
from .application import SolverOperator
from .backward_error import Equilibration, backward_error
from .defaults import ManagedKSP, create_ksp
from .gathered import can_gather, use_gathered
from .matrices import WorkingMatrix
from .null_spaces import has_null_space, regularised
from .structure import UNKNOWN, MatrixTraits, pattern_structure, structure_of

# A direct solve is refined while its relative residual or its backward error is above the first.
# A solve is good if its residual is below the second, or for an iterative one below a multiple of its own
# tolerance, which may be on a preconditioned norm.
_REFINE_ABOVE = 1e-10
_GOOD_RESIDUAL = 1e-4
_TOLERANCE_SLACK = 1e3
_MOST_REFINEMENTS = 3
# Whatever its residual, a direct solve with a small backward error is good if refinement would change x by
# less than this. If it would change it more, the matrix is singular to working precision.
_SETTLED = 1e-2


@dataclass(frozen=True, eq=False)
class Solution:
    #: (local rows, nb); complex on a real build if the system is.
    values: np.ndarray
    #: The true relative residual, row-scaled; for least squares that of the normal equations.
    residual: float
    #: What was solved, if the solver is at hand. A user's matrix in it lasts until their function runs again.
    system: LinearSystem | None = None


class NotFiniteSystem(SnapshotError):
    """A(p) or b(p) holds NaN or infinity."""


class _Unstable(SnapshotError):
    """A factorisation left a large backward error."""

    solution: Solution | None = None


class FullSolver:
    """Solves A(p) x = b(p) in full, and keeps the last factors or preconditioner. All is collective."""

    def __init__(self, problem: Problem, defaults: ManagedKSP, scale: np.ndarray | None) -> None:
        self._problem = problem
        self._comm = problem.rows.comm
        self._defaults = defaults
        self.scale = scale
        self._rectangular = problem.rows.size != problem.columns.size
        self._working, self._other = (WorkingMatrix(problem.rows, problem.columns) for _ in range(2))
        #: The user's tolerance. A direct solve that comes near it is refined.
        self.rtol: float | None = None
        self._kept: SolverOperator | None = None
        self._scaling: Equilibration | None = None
        #: 1 once Cholesky's method has failed, and 2 once LDL^T has.
        self._indefinite = 0
        self._pattern: tuple[Any, MatrixTraits] | None = None
        #: The iterations that each column of the last solve took.
        self.iterations: list[int] = []

    @property
    def kept(self) -> str | None:
        """What the last solve left for `solve_again` or `improve`: "factors", "preconditioner" or None."""
        if self._kept is None or self._defaults.spoilt or not self._defaults.in_use:
            return None
        if self._defaults.ksp.getType() == "preonly":
            return "factors"
        return None if self._rectangular or self._defaults.factors else "preconditioner"

    @property
    def digits(self) -> int:
        """Those that the KSP's own tolerance asks for."""
        return max(1, round(-np.log10(max(self._defaults.ksp.rtol, 1e-16))))

    @property
    def real_factors(self) -> bool:
        return self._kept is not None and (self._kept.real if IS_COMPLEX else not self._kept.doubled)

    @property
    def takes_any_matrix(self) -> bool:
        """Whether the solver is a direct one of our own choice."""
        return self._defaults.free_to_choose and self._defaults.ksp.getType() == "preonly"

    def solve(
        self,
        p: Any,
        guess: np.ndarray | None = None,
        system: LinearSystem | None = None,
        stand_in: bool = False,
    ) -> Solution:
        """Raises SnapshotError if it fails. An iterative solver starts from the guess.

        A ``system`` saves evaluating the problem. It is a ``stand_in`` if it is real where A(p) is not.
        """
        system = system or self._problem.system(p)
        operator = self._prepare(system, stand_in)
        if not self._finite(system.rhs, multiply(operator.mat, np.ones((operator.mat.getLocalSize()[1], 1)))):
            raise NotFiniteSystem(
                f"the full solve at p = {describe(p)} failed: A(p) or b(p) holds NaN or infinity"
            )
        guess = guess if guess is not None and self._finite(guess) else None
        try:
            return replace(self._solve_somehow(system, operator, guess, stand_in), system=system)
        except SnapshotError as error:
            raise SnapshotError(f"the full solve at p = {describe(p)} failed: {error}") from error.__cause__

    def solve_again(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray | None:
        """Apply the factors of the last solve to other right-hand sides; None if it left none."""
        if self._kept is None or self.kept != "factors":
            return None
        if transposed and self._defaults.pc.getType() not in ("lu", "cholesky"):
            return None
        try:
            if transposed and self._defaults.pc.getType() == "cholesky":  # which not every package transposes
                flip = np.conj if self._defaults.pc.getFactorSolverType() == "cholmod" else np.asarray
                if self._kept.scaling is not None or self._kept.doubled:
                    return None
                values = flip(self._kept.solve(self._defaults.ksp, flip(rhs)))
            else:
                at_once = rhs.shape[1] > 1 and self._defaults.plain_cholmod
                values = self._kept.solve(self._defaults.ksp, rhs, None, at_once, transposed=transposed)
        except SnapshotError:
            return None
        return values if self._finite(values) else None

    def improve(
        self, system: LinearSystem, guess: np.ndarray, gain: float, most: int, fresh: bool = False
    ) -> np.ndarray | None:
        """A correction to the guess that lowers its residual by ``gain``; None if that takes over ``most``
        iterations. The kept preconditioner serves, unless a ``fresh`` one is asked for."""
        ksp, kept = self._defaults.ksp, self._kept
        assert kept is not None
        if fresh:
            kept = operator = self._kept = self._prepare(system)
        else:
            self._other.doubled = kept.doubled
            operator = replace(kept, mat=self._other.update(system, False), real=False)
            if self._other.doubled != kept.doubled:
                return None
        tolerances, self.iterations = ksp.getTolerances(), []
        # A user's matrix has been filled again since, which would set the preconditioner up anew.
        self._defaults.pc.setReusePreconditioner(not fresh)
        try:
            ksp.setOperators(operator.mat, kept.mat)
            ksp.setTolerances(rtol=max(gain, tolerances[0]), max_it=min(most, tolerances[3]))
            values = operator.solve(ksp, system.rhs - operator.times(guess), iterations=self.iterations)
        except SnapshotError:
            return None
        finally:
            ksp.setTolerances(*tolerances)
            self._defaults.pc.setReusePreconditioner(
                PETSc.Options(ksp.getOptionsPrefix()).getBool("ksp_reuse_preconditioner", False)
            )
        return values if self._finite(values) else None

    def optimality(self, p: Any, solution: np.ndarray) -> float:
        """||A^H (A x - b)|| / ||A^H b||: zero at the least-squares solution, however large its residual."""
        system = self._problem.system(p)
        return self._measure(self._prepare(system), solution, system.rhs)[1]

    def _finite(self, *blocks: np.ndarray) -> bool:
        return not anywhere(self._comm, not all(np.isfinite(block).all() for block in blocks))

    def _prepare(self, system: LinearSystem, stand_in: bool = False) -> SolverOperator:
        self._kept, defaults = None, self._defaults
        scaling = self._scaling if defaults.owns_pc else None
        if scaling is not None and (rows := sparse_rows(system.matrix)) is not None:
            system = scaling.applied(system, rows, self._problem.columns)
        mat = self._working.update(system, defaults.factors, defaults.needs_diagonal, stand_in)
        real = getattr(system.matrix, "dtype", None) == np.float64
        return SolverOperator(
            mat, self._working.doubled, IS_COMPLEX and not anywhere(self._comm, not real), scaling
        )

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

    def _structure(self, pmat: PETSc.Mat, stand_in: bool) -> MatrixTraits:
        if not self._defaults.factors or self._rectangular or pmat.getType() not in ("seqaij", "mpiaij"):
            return UNKNOWN
        key = pmat.handle, pmat.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        if self._pattern is None or self._pattern[0] != key:
            self._pattern = key, pattern_structure(pmat)
        found = structure_of(pmat, self._pattern[1])
        if (self._indefinite and not stand_in) or has_null_space(pmat):
            return replace(found, definite=False, symmetric=found.symmetric and self._indefinite < 2)
        return found

    def _solve_somehow(
        self, system: LinearSystem, operator: SolverOperator, guess: Any, stand_in: bool
    ) -> Solution:
        """Try the fastest way first, and after each failure one that cures its likely cause."""
        defaults, layout = self._defaults, self._problem.columns
        while True:
            with self._preconditioning_matrix(operator.mat) as pmat:
                defaults.complete(pmat, self._rectangular, self._structure(pmat, stand_in))
                try:
                    with defaults.package_options():
                        solution = self._run(defaults.ksp, system, operator, pmat, guess)
                    self._kept = operator
                    return solution
                except SnapshotError as error:
                    code = defaults.mumps_code()
                    defaults.spoilt = defaults.factors
                    if code is not None and defaults.enlarge_work_space(code[0]):
                        continue
                    if defaults.owns_pc and defaults.pc.getType() == "cholesky":
                        self._indefinite = 1 if defaults.pc.getFactorSolverType() == "cholmod" else 2
                        stand_in = False
                        continue
                    if not self._scaling_may_cure(error, system, pmat):
                        if isinstance(error, _Unstable) and error.solution is not None:
                            defaults.spoilt, self._kept = False, operator
                            return error.solution
                        if code is not None:
                            error = SnapshotError(defaults.mumps_failure(code, error))
                        return self._rescue(system, operator, pmat, error)
            rows = sparse_rows(system.matrix)
            self._scaling = Equilibration.of(AbsoluteMatrix(rows, layout), layout)
            operator = self._prepare(system, stand_in)

    def _scaling_may_cure(self, error: SnapshotError, system: LinearSystem, pmat: PETSc.Mat) -> bool:
        """PETSc's own LU takes any pivot below a fixed size for zero, whatever the units."""
        defaults = self._defaults
        if self._scaling is not None or not defaults.owns_pc or has_null_space(pmat):
            return False
        if isinstance(error, _Unstable):
            return True
        if self._rectangular or is_dense(pmat) or defaults.pc.getType() != "lu":
            return False
        return defaults.pc.getFactorSolverType() == "petsc" and sparse_rows(system.matrix) is not None

    def _rescue(
        self, system: LinearSystem, operator: SolverOperator, pmat: PETSc.Mat, error: Exception
    ) -> Solution:
        """The default package may have failed for want of pivoting, or on the zero pivot of a null space."""
        defaults = self._defaults
        singular = not self._rectangular and has_null_space(pmat)
        curable = singular or (defaults.pc.getType() == "lu" and not is_dense(pmat))
        if not (
            curable
            and defaults.owns_pc
            and can_gather(pmat)
            and defaults.ksp.getType() in ("preonly", "lsqr")
        ):
            raise error
        spare = ManagedKSP(create_ksp(pmat.getComm(), "snap_rescue_"))
        shifted = regularised(pmat) if singular else None
        try:
            use_gathered(spare.pc)
            if shifted is not None:
                pmat = shifted
                spare.ksp.setType("gmres")
            spare.complete(pmat, self._rectangular)
            return self._run(spare.ksp, system, operator, pmat, None)
        except SnapshotError as second:
            if isinstance(second, _Unstable) and second.solution is not None:
                return second.solution
            raise error from error.__cause__
        finally:
            spare.destroy()
            if shifted is not None:
                shifted.destroy()

    def _run(
        self, ksp: PETSc.KSP, system: LinearSystem, operator: SolverOperator, pmat: PETSc.Mat, guess: Any
    ) -> Solution:
        direct, rhs, layout = ksp.getType() == "preonly", system.rhs, self._problem.columns
        ksp.setOperators(operator.mat, pmat)
        self.iterations = []
        values = operator.solve(ksp, rhs, None if direct else guess, iterations=self.iterations)
        rows = sparse_rows(system.matrix) if direct and not self._rectangular else None
        absolute = None if rows is None else AbsoluteMatrix(rows, layout)

        def assess(x: np.ndarray) -> tuple[np.ndarray, float, float]:
            defect, residual = self._measure(operator, x, rhs)
            return (
                defect,
                residual,
                0.0 if absolute is None else backward_error(absolute, layout, x, rhs, defect),
            )

        defect, residual, backward = assess(values)
        wanted = min(_REFINE_ABOVE, (self.rtol or 1.0) / 10) if direct else _GOOD_RESIDUAL
        change = np.inf
        for step in range(_MOST_REFINEMENTS if direct or self._defaults.owns_pc else 0):
            if backward <= _REFINE_ABOVE and (step or residual <= wanted):
                break
            correction = operator.solve(ksp, defect)
            change = relative_norm(self._comm, correction, values)
            better = assess(values - correction)
            if better[2] < backward if backward > _REFINE_ABOVE else better[1] < residual:
                values, (defect, residual, backward) = values - correction, better
            else:
                break
        limit = _GOOD_RESIDUAL if direct else min(0.9, max(_GOOD_RESIDUAL, _TOLERANCE_SLACK * ksp.rtol))
        stable = backward <= _REFINE_ABOVE
        good = residual <= limit or (absolute is not None and stable and change <= _SETTLED)
        if good and stable:
            return Solution(values, residual)
        error = (SnapshotError if stable else _Unstable)(
            f"the KSP reported success, but its relative residual is {residual:.1e}. "
            "A(p) may be singular there, or the solver too inexact (-snap_ksp_*, -snap_pc_*)"
        )
        if isinstance(error, _Unstable) and good:
            error.solution = Solution(values, residual)
        raise error

    def _measure(
        self, operator: SolverOperator, values: np.ndarray, rhs: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """A x - b, and the relative size that tells how good x is."""
        with np.errstate(all="ignore"):
            defect = operator.times(values) - rhs
        if self._rectangular:
            return defect, relative_norm(self._comm, operator.times(defect, True), operator.times(rhs, True))
        return defect, relative_norm(self._comm, defect, rhs, self.scale)

    def destroy(self) -> None:
        self._kept = None
        self._working.destroy()
        self._other.destroy()
