"""What the inner KSP must know of the program's PC."""

import numpy as np

from . import capi
from .capi import PETSc

_DIRECT = ("lu", "cholesky", "qr", "svd")
_LINEAR = ("none", "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "eisenstat", *_DIRECT)


def may_rewrite_system(pc: PETSc.PC) -> bool:
    """Whether the PC may change the system before each solve, and the answer after it."""
    if pc.getType() == "python":
        return any(getattr(pc.getPythonContext(), name, None) for name in ("preSolve", "postSolve"))
    return pc.getType() in ("shell", "eisenstat", "bddc", "deflation", "lmvm")


def is_fresh_factorisation(ksp: PETSc.KSP) -> bool:
    pc, (matrix, pmatrix) = ksp.getPC(), ksp.getOperators()
    return (
        pc.getType() in (*_DIRECT, "redundant") and matrix == pmatrix and not capi.reuses_preconditioner(pc)
    )


def varies(pc: PETSc.PC, like: PETSc.Vec, transposed: bool) -> bool:
    """Whether the PC is no fixed linear map, as when it iterates. Only a flexible method is safe then."""
    if pc.getType() in _LINEAR:
        return False
    vectors = u, v, image, defect = [like.duplicate() for _ in range(4)]
    apply = pc.applyTranspose if transposed else pc.apply
    try:
        random = np.random.default_rng(like.comm.rank)
        for vector in (u, v):
            vector.setArray(random.standard_normal(like.getLocalSize()))
        apply(u, defect)
        apply(v, image)
        defect.axpy(1.0, image)
        u.axpy(1.0, v)
        apply(u, image)
        defect.axpy(-1.0, image)
        return bool(defect.norm() > 1e-10 * image.norm())
    finally:
        for vector in vectors:
            vector.destroy()


class RelayPC:
    """A PC that applies the program's, so that the inner KSP does not rewrite the system a second time."""

    target: PETSc.PC = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.target.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.target.applyTranspose(x, y)

    def applySymmetricLeft(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.target.applySymmetricLeft(x, y)

    def applySymmetricRight(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.target.applySymmetricRight(x, y)
