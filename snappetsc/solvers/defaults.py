"""The solver that snapshots get when the user names none: direct where one fits, else tight and iterative."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..problems.petsc_data import IS_COMPLEX, is_dense, pin
from ..runtime import PETSc
from .gathered import GatheredLU, can_gather, use_gathered
from .structure import UNKNOWN, MatrixTraits

_DIRECT = ("lu", "cholesky", "qr", "svd", "redundant")
# Values of INFOG(1) that ICNTL(14) can cure, and the most percent of extra room that we ask for.
_OUT_OF_WORK_SPACE = (-8, -9, -11, -14, -15, -17, -20)
_MOST_WORK_SPACE = 6400
_OUT_OF_MEMORY = (-5, -7, -13, -19)


def create_ksp(comm: PETSc.Comm, prefix: str) -> PETSc.KSP:
    """A KSP with the defaults that do not depend on the matrix."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setType("preonly")
    ksp.setTolerances(rtol=1e-12, atol=1e-300)
    pc = ksp.getPC()
    pc.setType("lu")
    pc.destroy()
    return ksp


def _package(kind: str, mat: PETSc.Mat, structure: MatrixTraits) -> str | None:
    """The best factorisation package of this build for the matrix, if any."""
    serial = mat.getComm().size == 1
    if is_dense(mat):
        return "petsc" if serial else None
    if "aij" not in mat.getType():
        return None
    has = PETSc.Sys.hasExternalPackage
    # On one rank SuiteSparse substitutes several times faster than MUMPS, which wins only on 3-d fill.
    if serial and has("suitesparse"):
        if kind == "cholesky" and structure.definite:
            return "cholmod"
        if kind == "lu" and not (structure.bulky and has("mumps")):
            return "umfpack"
    for package in ("mumps", "superlu_dist") if kind == "lu" else ("mumps",):
        if has(package):
            return package
    return "petsc" if serial else None


def _method(mat: PETSc.Mat, structure: MatrixTraits) -> str:
    """Cholesky's method or LDL^T where one is faster than LU and as safe: PETSc's own do not pivot."""
    package = _package("cholesky", mat, structure)
    pays = structure.bulky or mat.getComm().size > 1
    return (
        "cholesky" if package == "cholmod" or (package == "mumps" and structure.symmetric and pays) else "lu"
    )


class ManagedKSP:
    """Completes what the user left open in a KSP, once the matrix is known."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp = ksp
        self.pc = ksp.getPC()
        self._pin = pin([ksp])  # getKSP shares it
        #: Whether the user asked for "preonly" by name.
        self.preonly_wanted = False
        #: Whether options name or tune the preconditioner.
        self.pc_tuned = False
        #: Counts the times that the user may have changed the solver.
        self.revision = 0
        #: Whether the user holds the KSP.
        self.lent = False
        self._structure = UNKNOWN
        self._work_space: int | None = None
        self._chosen: tuple[str, str | None] = ("lu", None)
        self._chosen_type = "preonly"
        #: Whether the factorisation failed, and must not be reused.
        self.spoilt = False
        self._shape: tuple[object, ...] | None = None

    def _choice(self) -> tuple[str, str | None]:
        kind = self.pc.getType()
        return kind, self.pc.getFactorSolverType() if kind in ("lu", "cholesky") else None

    @property
    def owns_pc(self) -> bool:
        """Whether the preconditioner is still the default one."""
        return self._choice() in (self._chosen, ("lu", None))

    @property
    def factors(self) -> bool:
        return self.owns_pc or self.pc.getType() in _DIRECT

    @property
    def plain_cholmod(self) -> bool:
        """Whether a solve is just our own choice of CHOLMOD, which is quicker on blocks of columns."""
        scales = PETSc.Options(self.ksp.getOptionsPrefix()).hasName("ksp_diagonal_scale")
        return self._choice() == self._chosen == ("cholesky", "cholmod") and not (self.lent or scales)

    @property
    def in_use(self) -> bool:
        """Whether the KSP still has the operators of its last solve."""
        return self._shape is not None

    def restore(self) -> None:
        """Forget the operators, and the choices that were made for them."""
        if self._shape is None:
            return
        self._shape, self.spoilt = None, False
        owned = self.owns_pc
        self.ksp.reset()
        if owned and self._chosen != ("lu", None):
            self.pc.setType("none")
            self.pc.setType("lu")
        if self.ksp.getType() == self._chosen_type:
            self.ksp.setType("preonly")
        self._chosen, self._chosen_type = ("lu", None), "preonly"

    def hand_over(self) -> None:
        """Go back from Cholesky's method to LU, since a user may give the KSP any matrix. Collective."""
        if self.lent and self.in_use and self.owns_pc and self.pc.getType() == "cholesky":
            mat, pmat = self.ksp.getOperators()
            self.complete(pmat, False)
            self.ksp.setOperators(mat, pmat)
            mat.destroy()
            pmat.destroy()

    @property
    def free_to_choose(self) -> bool:
        """Whether neither code nor options have said anything of the preconditioner."""
        return self.owns_pc and not self.pc_tuned

    @property
    def needs_diagonal(self) -> bool:
        """Whether the solver may be one of PETSc's own factorisations, which want every diagonal entry."""
        packages = ("mumps", "superlu_dist", *(["suitesparse"] if self.ksp.getComm().size == 1 else []))
        return not (self.owns_pc and any(map(PETSc.Sys.hasExternalPackage, packages)))

    def complete(self, pmat: PETSc.Mat, rectangular: bool, structure: MatrixTraits = UNKNOWN) -> None:
        """Call before each solve. Collective."""
        method = _method(pmat, structure) if self.free_to_choose else "lu"
        shape = (pmat.getSize(), tuple(pmat.getOwnershipRanges()), pmat.getType(), rectangular, method)
        if self.spoilt or shape != self._shape:
            self.restore()
        self._shape, self._structure = shape, structure
        kind, package = self._choice()
        if kind in ("lu", "cholesky") and package is None:
            ours = kind == "lu"
            if ours and method != kind:
                self.pc.setType(kind := method)
            # CHOLMOD is for the default only: a user's "cholesky" may be meant for an indefinite matrix.
            package = _package(kind, pmat, structure if ours else UNKNOWN)
            if package is not None:
                self.pc.setFactorSolverType(package)
            elif can_gather(pmat):
                use_gathered(self.pc)
            else:
                self.pc.setType("asm" if "aij" in pmat.getType() else "none")
            if ours:
                self._chosen = self._choice()
        if self.owns_pc and self.pc.getType() == "cholesky":
            hermitian = IS_COMPLEX and self._chosen[1] == "cholmod"
            pmat.setOption(PETSc.Mat.Option.HERMITIAN if hermitian else PETSc.Mat.Option.SYMMETRIC, True)
        direct = self.pc.getType() in _DIRECT or (
            self.pc.getType() == "python" and isinstance(self.pc.getPythonContext(), GatheredLU)
        )
        if self.ksp.getType() == "preonly" and not self.preonly_wanted and (rectangular or not direct):
            # One application of an inexact preconditioner would pass for a solution.
            self._chosen_type = "lsqr" if rectangular else "gmres"
            self.ksp.setType(self._chosen_type)
            if not rectangular:
                self.ksp.setGMRESRestart(200)

    @contextmanager
    def package_options(self) -> Iterator[None]:
        """Defaults that only the options database can pass on, and that must not stay in it."""
        database, wanted = PETSc.Options(self.ksp.getOptionsPrefix()), {}
        # For complex matrices PETSc hides the values from UMFPACK's analysis, which then never picks its
        # symmetric strategy. That one took half the time and gained two digits on the rail and heat models.
        if IS_COMPLEX and self._choice() == ("lu", "umfpack") and self._structure.diagonal_pivots:
            wanted["mat_umfpack_strategy"] = "symmetric"
        # Without large fronts, supernodes cost more than they save: twice the time on 2-d meshes.
        if self._choice() == ("cholesky", "cholmod") and self.owns_pc and not self._structure.bulky:
            wanted["mat_cholmod_factor"] = "simplicial"
        if self._work_space is not None:
            wanted["mat_mumps_icntl_14"] = str(self._work_space)
        ours = [name for name in wanted if not database.hasName(name)]
        for name in ours:
            database.setValue(name, wanted[name])
        try:
            yield
        finally:
            for name in ours:
                database.delValue(name)

    def mumps_code(self) -> tuple[int, int] | None:
        """INFOG(1) and INFOG(2), if the last factorisation was by MUMPS and failed."""
        if self._choice()[1] != "mumps":
            return None
        try:
            factor = self.pc.getFactorMatrix()
        except PETSc.Error:  # it never came so far
            return None
        code = factor.getMumpsInfog(1), factor.getMumpsInfog(2)
        factor.destroy()
        return code if code[0] < 0 else None

    def mumps_failure(self, code: tuple[int, int], error: Exception) -> str:
        """The package's own code, and what it means."""
        option = f"-{self.ksp.getOptionsPrefix()}mat_mumps_icntl_14"
        cause = f"and {error}"
        if code[0] in _OUT_OF_WORK_SPACE:
            cause = f"out of work space: raise {option}, the percent of extra room"
        elif code[0] in _OUT_OF_MEMORY:
            cause = "out of memory: use more nodes, or an iterative solver"
        return f"MUMPS stopped with INFOG(1) = {code[0]}, INFOG(2) = {code[1]}, {cause}"

    def enlarge_work_space(self, code: int) -> bool:
        """Whether MUMPS is worth another try. Pivoting can need far more room than its analysis foresaw."""
        named = PETSc.Options(self.ksp.getOptionsPrefix()).hasName("mat_mumps_icntl_14")
        if named or code not in _OUT_OF_WORK_SPACE or (self._work_space or 0) >= _MOST_WORK_SPACE:
            return False
        self._work_space, self.spoilt = 4 * (self._work_space or 25), True
        return True

    def destroy(self) -> None:
        self.pc.destroy()
        self.ksp.destroy()
        self._pin.destroy()
