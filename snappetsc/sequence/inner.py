"""The real solver: a second KSP that shares the program's PC, and obeys the program's test and monitors."""

import math

from ..errors import SNAPError
from ..parallel.collectives import anywhere
from . import capi
from .capi import PETSc
from .outer import Norm, Reason, Side, announce, ask, measuring, record
from .preconditioner import RelayPC, is_fresh_factorisation, may_rewrite_system, varies


class InnerSolver:
    """Owns the KSP with the prefix ``snap_``. All methods are collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setMonitor(self._monitor)
        # Set only while it iterates: a lasting reference would keep the program's KSP alive.
        self._outer: PETSc.KSP | None = None
        self._goal = math.inf  # the norm that the inner KSP's own tolerances ask for
        self._work: list[PETSc.Vec] = []  # like x, and like b
        self._layout: tuple[object, ...] = ()
        self._chosen = "gmres"  # the type, unless the user gives one
        self._case: tuple[object, ...] = ()  # for which it was chosen
        self._relay = RelayPC()
        self._own_pc = self.ksp.getPC()
        self._own_pc.setType("python")
        self._own_pc.setPythonContext(self._relay)
        self._own_pc.setReusePreconditioner(True)
        self._copied = self.ksp.getTolerances()
        self._given = [False] * 4  # which of rtol, atol, divtol and max_it the user gave to this KSP
        self._inherits_norm = self._type_given = False

    def set_from_options(self, prefix: str) -> None:
        self._type_given |= PETSc.Options(prefix).hasName("snap_ksp_type")
        self.ksp.setPC(self._own_pc)  # neither the prefix nor the options may reach the program's
        self.ksp.setOptionsPrefix(f"{prefix}snap_")
        capi.call("KSPSetSkipPCSetFromOptions", self.ksp, 1)
        self.ksp.setFromOptions()

    def reset(self) -> None:
        """Let go of the operators and vectors, and leave the program's PC as it is."""
        self._relay.target = None
        self.ksp.setPC(self._own_pc)
        self.ksp.reset()
        self._layout = ()
        while self._work:
            self._work.pop().destroy()

    def destroy(self) -> None:
        self.reset()
        self.ksp.destroy()
        self._own_pc.destroy()

    @property
    def _applies_once(self) -> bool:
        return self.ksp.getType() in ("preonly", "none")

    def build_solution(self, x: PETSc.Vec) -> None:
        """Put the present iterate, if there is one, into x."""
        if self._outer is not None:
            self.ksp.buildSolution(x)

    def _monitor(self, inner: PETSc.KSP, iteration: int, norm: float) -> None:
        if self._outer is not None:
            announce(self._outer, iteration, norm)

    def _converged(self, inner: PETSc.KSP, iteration: int, norm: float) -> int:
        """The program's test, and then any tolerance that the user has given to this KSP."""
        if self._outer is None:
            raise SNAPError(
                "the inner KSP of snappetsc.KSP cannot solve by itself; call solve on the outer one"
            )
        if iteration == 0:
            self._goal = max(self._given[0] * inner.rtol * norm, self._given[1] * inner.atol) or math.inf
        reason = ask(self._outer, iteration, norm)
        met = reason in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL)
        return 0 if met and norm > self._goal and iteration < inner.max_it else reason

    def _choose_type(self, outer: PETSc.KSP, b: PETSc.Vec, transposed: bool) -> None:
        """PETSc has forgotten the program's method. Take one that is safe with its norm and its PC."""
        pc, (rows, columns) = outer.getPC(), outer.getOperators()[0].getSize()
        case = (pc.handle, pc.getType(), rows == columns, outer.getNormType())
        if self._type_given or self.ksp.getType() not in (None, self._chosen) or case == self._case:
            return
        self._case = case
        if rows != columns or outer.getNormType() == Norm.NATURAL:
            self._chosen = "lsqr" if rows != columns else "cg"
        elif outer.getPCSide() != Side.SYMMETRIC and varies(pc, b, transposed):
            self._chosen = "fgmres"
        else:
            self._chosen = "gmres"
        self.ksp.setType(self._chosen)

    def _follow(self, outer: PETSc.KSP) -> None:
        """Take the norm, the side and the tolerances of the program's KSP."""
        inner, kind, side = self.ksp, outer.getNormType(), outer.getPCSide()
        if not self._applies_once:
            # The left side and its norm are the default, so there the inner type may have its own.
            self._inherits_norm |= kind != Norm.PRECONDITIONED
            if self._inherits_norm:
                inner.setNormType(kind)
            if side != Side.LEFT:
                inner.setPCSide(side)

        own = inner.getTolerances()
        self._given = [given or now != then for given, now, then in zip(self._given, own, self._copied)]
        choices = zip(self._given, own, outer.getTolerances())
        inner.setTolerances(*(mine if given else theirs for given, mine, theirs in choices))
        self._copied = inner.getTolerances()

    def solve(self, outer: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Leave the answer in x, and the outcome on the program's KSP."""
        inner, pc = self.ksp, outer.getPC()
        layout = b.getType(), x.getType(), b.getOwnershipRanges().tobytes(), x.getOwnershipRanges().tobytes()
        if layout != self._layout:
            self.reset()
            self._layout, self._work = layout, [x.duplicate(), b.duplicate()]
        shared = not may_rewrite_system(pc)
        self._relay.target = None if shared else pc
        inner.setPC(pc if shared else self._own_pc)
        inner.setOperators(*outer.getOperators())
        self._choose_type(outer, b, transposed)
        self._follow(outer)
        # PETSc counts how deeply solves with one PC are nested, and stops at two. Chebyshev needs both.
        if shared:
            capi.call("PCPostSolve", pc, outer)
        try:
            reason = (self._apply_once if self._applies_once else self._iterate)(outer, b, x, transposed)
        finally:
            self._outer = None
        if shared:
            capi.call("PCPreSolve", pc, outer)
        elif anywhere(outer.comm.tompi4py(), capi.has_failed(pc)):
            reason = Reason.DIVERGED_PCSETUP_FAILED
        outer.setConvergedReason(reason)

    def _call(self, b: PETSc.Vec, start: PETSc.Vec | None, transposed: bool) -> PETSc.Vec:
        """Solve into a vector of our own, which leaves the program's free for its monitors."""
        iterate = self._work[0]
        if start is not None:
            start.copy(iterate)
        self.ksp.setInitialGuessNonzero(start is not None)
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(b, iterate)
        return iterate

    def _apply_once(self, outer: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> int:
        """KSPPREONLY takes no starting point, so it solves for the correction to x."""
        matrix, work = outer.getOperators()[0], self._work[1]

        def residual() -> PETSc.Vec:
            (matrix.multTranspose if transposed else matrix.mult)(x, work)
            work.aypx(-1.0, b)
            return work

        rhs = residual() if outer.getInitialGuessNonzero() else b
        first = rhs.norm()
        x.axpy(1.0, self._call(rhs, None, transposed))
        last, reason = residual().norm(), self.ksp.getConvergedReason()
        if self.ksp.getIterationNumber():
            announce(outer, 0, first)
        announce(outer, self.ksp.getIterationNumber(), last)
        if reason < 0 or outer.getNormType() == Norm.NONE:
            return reason
        if not math.isfinite(last):
            return Reason.DIVERGED_NANORINF
        missed = last > max(outer.rtol * b.norm(), outer.atol)
        return Reason.DIVERGED_MAX_IT if missed and not is_fresh_factorisation(outer) else reason

    def _iterate(self, outer: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> int:
        inner = self.ksp
        if inner.getType() != "lsqr":  # which has a test of its own, for least-squares problems
            inner.setConvergenceTest(self._converged)
        with measuring(outer, inner.getNormType()):
            self._outer = outer
            self._call(b, x if outer.getInitialGuessNonzero() else None, transposed).copy(x)
        record(outer, inner.getIterationNumber(), inner.getResidualNorm())
        return inner.getConvergedReason()
