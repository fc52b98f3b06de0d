"""Whether an answer that no Krylov method has seen is as good as the program asked for."""

import numpy as np

from ..parallel.collectives import Comm, largest, total
from . import capi
from .capi import PETSc
from .outer import Norm, ask, measuring
from .system import System

_SLACK = 10.0  # rows whose scales differ by less than this count as equally scaled


def row_weights(comm: Comm, system: System) -> np.ndarray | None:
    """Weights w ≥ 1 such that ‖w r‖ ≤ t ‖b‖ bounds ‖r‖ by t ‖b‖ and ‖r / d‖ by 10 t ‖b / d‖, d the diagonal.

    A preconditioned norm does not see the scale of a row, but the true residual does: where boundary rows
    carry a penalty of 1e30, it says nothing about the others. None stands for weights that are all 1.
    """
    system.pmatrix.getDiagonal(system.work.product)
    diagonal = np.abs(system.work.product.array_r)
    most, least = largest(comm, [diagonal.max(initial=0.0), -diagonal.min(initial=np.inf)]) * [1, -1]
    if not most > _SLACK * least or not np.isfinite(most):
        return None
    if least == 0:  # constraints, say: give them a typical scale
        logs = np.log(diagonal[diagonal > 0])
        log_sum, count = total(comm, [logs.sum(), len(logs)])
        diagonal[diagonal == 0] = np.exp(log_sum / count)
    scaled_norm = np.sqrt(total(comm, np.linalg.norm(system.b.array_r / diagonal) ** 2))
    return np.maximum(1.0, system.rhs_norm / (_SLACK * scaled_norm) / diagonal)


class Judge:
    """The tests for one system. An answer must pass them all. Collective.

    1. Its true residual meets the tolerances. Under a preconditioned or natural norm, the rows are weighted.
    2. Where that cannot stand in for such a norm, the norm itself meets them, with the PC as it stands.
    3. The KSP's own convergence test, shown the program's starting point and then this answer, agrees.
    """

    def __init__(self, comm: Comm, ksp: PETSc.KSP, system: System, rtol: float, norm_named: bool) -> None:
        self._comm, self._ksp, self._system = comm, ksp, system
        self._rtol, self._atol = rtol, ksp.atol
        self._kind = Norm.UNPRECONDITIONED if system.pc.getType() == "none" else ksp.getNormType()
        self.tolerance = max(rtol * system.rhs_norm, self._atol)
        self.weights = None
        self._needs_pc = False
        if self._kind != Norm.UNPRECONDITIONED:
            scaled = capi.has_diagonal(system.pmatrix)
            self.weights = row_weights(comm, system) if scaled else None
            self._needs_pc = norm_named or self._kind == Norm.NATURAL or not scaled

    def size(self, residual: PETSc.Vec, norm: float) -> float:
        """The weighted norm of a residual whose 2-norm is ``norm``."""
        if self.weights is None:
            return norm
        return float(np.sqrt(total(self._comm, np.linalg.norm(self.weights * residual.array_r) ** 2)))

    def verdict(
        self, x: PETSc.Vec, answer: PETSc.Vec, residual: PETSc.Vec, norm: float, size: float
    ) -> tuple[int, float]:
        """A converged reason and the norm to report, with the answer copied to x; or a reason of 0."""
        if not size <= self.tolerance:
            return 0, size
        ksp, system, work = self._ksp, self._system, self._system.work
        # An absolute tolerance has the units of its norm, so the true residual cannot stand in.
        needs_pc = self._needs_pc or size > self._rtol * system.rhs_norm
        kind = self._kind if needs_pc else Norm.UNPRECONDITIONED
        from_zero = not system.nonzero_start
        first = system.norm(system.b if from_zero else work.start_residual, kind)
        last = norm
        if kind != Norm.UNPRECONDITIONED:
            last = system.norm(residual, kind)
            reference = first if from_zero else system.norm(system.b, kind)
            if not last <= max(self._rtol * reference, self._atol) < np.inf:
                return 0, last

        with measuring(ksp, kind):
            reason = ask(ksp, 0, first)
            if answer is not work.start:
                answer.copy(x)
                reason = ask(ksp, 1, last)
        if reason <= 0 and from_zero:
            x.zeroEntries()
        elif reason <= 0:
            work.start.copy(x)
        return max(reason, 0), last
