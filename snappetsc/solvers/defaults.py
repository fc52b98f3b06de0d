"""The solver that snapshots get when the user names none: direct where one fits, else tight and iterative."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..problems.petsc_data import IS_COMPLEX, is_dense, pin
from ..runtime import PETSc
from .gathered import GatheredLU, can_gather, use_gathered

_DIRECT = ("lu", "cholesky", "qr", "svd", "redundant")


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


def _package(kind: str, mat: PETSc.Mat) -> str | None:
    """The best factorisation package of this build for the matrix, if any."""
    serial = mat.getComm().size == 1
    if is_dense(mat):
        return "petsc" if serial else None
    if "aij" not in mat.getType():
        return None
    # UMFPACK factorises as fast as MUMPS does on one rank, and its solves are several times faster.
    if kind == "lu" and serial and PETSc.Sys.hasExternalPackage("suitesparse"):
        return "umfpack"
    for package in ("mumps", "superlu_dist") if kind == "lu" else ("mumps",):
        if PETSc.Sys.hasExternalPackage(package):
            return package
    return "petsc" if serial else None


class ManagedKSP:
    """Completes what the user left open in a KSP, once the matrix is known."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp = ksp
        self.pc = ksp.getPC()
        self._pin = pin([ksp])  # getKSP shares it
        #: Whether the user asked for "preonly" by name.
        self.preonly_wanted = False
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

    def complete(self, pmat: PETSc.Mat, rectangular: bool) -> None:
        """Call before each solve. Collective."""
        shape = (pmat.getSize(), tuple(pmat.getOwnershipRanges()), pmat.getType(), rectangular)
        if self.spoilt or shape != self._shape:
            self.restore()
        self._shape = shape
        kind, package = self._choice()
        if kind in ("lu", "cholesky") and package is None:
            package = _package(kind, pmat)
            if package is not None:
                self.pc.setFactorSolverType(package)
            elif can_gather(pmat):
                use_gathered(self.pc)
            else:
                self.pc.setType("asm" if "aij" in pmat.getType() else "none")
            if kind == "lu":
                self._chosen = self._choice()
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
        # For complex matrices PETSc hides the values from UMFPACK's analysis, which then never picks its
        # symmetric strategy. That one took half the time and gained two digits on the rail and heat models.
        database, name = PETSc.Options(self.ksp.getOptionsPrefix()), "mat_umfpack_strategy"
        ours = IS_COMPLEX and self._choice() == ("lu", "umfpack") and not database.hasName(name)
        if ours:
            database.setValue(name, "symmetric")
        try:
            yield
        finally:
            if ours:
                database.delValue(name)

    def destroy(self) -> None:
        self.pc.destroy()
        self.ksp.destroy()
        self._pin.destroy()
