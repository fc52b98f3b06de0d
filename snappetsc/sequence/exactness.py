"""Programs with a direct solver set no tolerance, and yet expect the accuracy of one."""

import math

from . import capi
from .capi import PETSc
from .outer import Reason
from .system import System

_DIRECT = ("lu", "cholesky", "qr", "svd", "redundant")
_DEFAULT_RTOL = 1e-5  # PETSc's
_EXACT_BELOW, _DIRECT_RTOL = 1e-7, 1e-12


class Exactness:
    """Whether the PC is an exact solver: by its type until it has been seen at work, and then by that."""

    def __init__(self) -> None:
        self._type: str | None = None
        self._residual: float | None = None  # relative, after one application; None if it is not exact

    def exact(self, pc: PETSc.PC) -> bool:
        if pc.getType() != self._type:
            self._type = pc.getType()
            self._residual = 0.0 if self._type in _DIRECT else None
        return self._residual is not None

    def rtol(self, ksp: PETSc.KSP, pc: PETSc.PC, named: bool) -> float:
        """The relative residual that a guess must reach. ``named`` says that -ksp_rtol was given."""
        if named or ksp.rtol != _DEFAULT_RTOL or not self.exact(pc):
            return ksp.rtol
        return max(10 * (self._residual or 0.0), _DIRECT_RTOL)

    def observe(self, ksp: PETSc.KSP, system: System, x: PETSc.Vec, preonly: bool, from_guess: bool) -> None:
        """Learn from a full solve that converged. Do not let KSPPREONLY pass off a PC that is not exact."""
        self.exact(system.pc)
        direct, iterations = self._type in _DIRECT, ksp.getIterationNumber()
        residual = math.inf
        if preonly:
            residual = ksp.getResidualNorm()
            trusted = direct and system.matrix == system.pmatrix and not capi.reuses_preconditioner(system.pc)
            if not math.isfinite(residual):
                ksp.setConvergedReason(Reason.DIVERGED_NANORINF)
            elif not trusted and residual > max(ksp.rtol * system.rhs_norm, ksp.atol):
                ksp.setConvergedReason(Reason.DIVERGED_MAX_IT)
        elif iterations == 1 and (direct or not (from_guess or system.nonzero_start)):
            residual = system.residual(x, system.work.residual)
        if iterations > 0:
            relative = residual / system.rhs_norm
            self._residual = relative if relative <= _EXACT_BELOW else None
