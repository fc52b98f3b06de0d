"""The real solver: a second KSP that shares the program's PC, and obeys the program's test and monitors."""

from dataclasses import dataclass
from math import inf

from ..errors import SNAPError
from ..parallel.collectives import anywhere
from . import capi
from .capi import PETSc
from .outer import Norm, Reason, Side, announce, ask, measuring, record
from .system import System


def rewrites_system(pc: PETSc.PC) -> bool:
    """Whether the PC is known to change the system before each solve, and the answer after it."""
    if pc.getType() == "python":
        return any(getattr(pc.getPythonContext(), name, None) for name in ("preSolve", "postSolve"))
    return pc.getType() in ("eisenstat", "bddc", "deflation", "lmvm")


def may_rewrite_system(pc: PETSc.PC) -> bool:
    return pc.getType() == "shell" or rewrites_system(pc)


class _Relay:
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


@dataclass(frozen=True)
class Plan:
    """How a full solve departs from the program's own."""

    from_guess: bool = False  # start from ``work.guess``, whose residual is ``work.residual``
    reduction: float = 1.0  # of the first residual norm: go on to this after the program's test is met...
    patience: int = 0  # ...for at most this many iterations


class _Test:
    """The convergence test of the inner KSP for one solve: the program's, and then what the plan adds."""

    def __init__(self, outer: PETSc.KSP, plan: Plan, first: float | None, rtol: float, atol: float) -> None:
        self._outer, self._plan = outer, plan
        self._first = first  # the norm at the program's starting point, if the solve starts elsewhere
        self._rtol, self._atol = rtol, atol  # those given to the inner KSP itself, or 0
        self._goal = inf
        self.met: tuple[int, int, float] | None = (
            None  # reason, iteration and norm when the program's was met
        )

    def __call__(self, inner: PETSc.KSP, iteration: int, norm: float) -> int:
        outer, plan = self._outer, self._plan
        if iteration == 0:
            self._goal = max(self._rtol * (self._first or norm), self._atol) or inf
            if plan.reduction < 1:
                self._goal = min(self._goal, plan.reduction * norm)
            if plan.from_guess and norm > 0:  # the program's test has seen its own iteration 0
                return 0
        if self.met is None:
            reason = ask(outer, iteration, norm)
            if reason not in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL):
                return reason
            self.met = reason, iteration, norm
        reason, since, then = self.met
        tired = iteration >= since + plan.patience and not (self._rtol or self._atol)
        if norm > self._goal and not tired and iteration < inner.max_it:
            return 0
        return reason if norm <= then or ask(outer, iteration, norm) > 0 else Reason.DIVERGED_ITS


class InnerSolver:
    """Owns the KSP with the prefix ``snap_``. All methods are collective."""

    def __init__(self, comm: PETSc.Comm) -> None:
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setMonitor(self._monitor)
        # These two are set only while it iterates: a lasting reference would keep the program's KSP alive.
        self._outer: PETSc.KSP | None = None
        self._test: _Test | None = None
        self._offset: PETSc.Vec | None = None
        self._relay = _Relay()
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

    def destroy(self) -> None:
        self._relay.target = None
        self.ksp.destroy()
        self._own_pc.destroy()

    @property
    def applies_once(self) -> bool:
        return self.ksp.getType() in ("preonly", "none")

    @property
    def takes_guess(self) -> bool:
        return not self.applies_once and self.ksp.getType() != "lsqr"

    def build_solution(self, x: PETSc.Vec) -> None:
        """Put the present iterate, if there is one, into x."""
        if self._outer is not None:
            self.ksp.buildSolution(x)
            self._add_offset(x)

    def _add_offset(self, x: PETSc.Vec) -> None:
        if self._offset is not None:
            x.axpy(1.0, self._offset)

    def _monitor(self, inner: PETSc.KSP, iteration: int, norm: float) -> None:
        if self._outer is not None:
            announce(self._outer, iteration, norm)

    def _converged(self, inner: PETSc.KSP, iteration: int, norm: float) -> int:
        if self._test is None:
            raise SNAPError(
                "the inner KSP of snappetsc.KSP cannot solve by itself; call solve on the outer one"
            )
        return self._test(inner, iteration, norm)

    def prepare(self, outer: PETSc.KSP, system: System) -> None:
        """Follow the program's KSP, whose PC has been set up."""
        inner = self.ksp
        if may_rewrite_system(system.pc):
            self._relay.target = system.pc
            inner.setPC(self._own_pc)
            system.pc.setUpOnBlocks()
        else:
            inner.setPC(system.pc)
        inner.setOperators(system.matrix, system.pmatrix)

        kind, side = outer.getNormType(), outer.getPCSide()
        if not self._type_given and inner.getType() in (None, "gmres"):
            rows, columns = system.matrix.getSize()
            inner.setType("lsqr" if rows != columns else "cg" if kind == Norm.NATURAL else "gmres")
        if not self.applies_once:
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

    def solve(self, outer: PETSc.KSP, system: System, x: PETSc.Vec, plan: Plan) -> None:
        """Solve from x or from the guess. Leave the answer in x, and the outcome on the program's KSP."""
        # PETSc counts how deeply solves with one PC are nested, and stops at two. Chebyshev needs both.
        shared = not may_rewrite_system(system.pc)
        if shared:
            capi.call("PCPostSolve", system.pc, outer)
        try:
            if self.applies_once:
                self._apply_once(outer, system, x)
            else:
                self._iterate(outer, system, x, plan)
        finally:
            self._outer = self._test = None
        if shared:
            capi.call("PCPreSolve", system.pc, outer)
        reason = self.ksp.getConvergedReason()
        if not shared and anywhere(outer.comm.tompi4py(), capi.has_failed(system.pc)):
            reason = Reason.DIVERGED_PCSETUP_FAILED
        outer.setConvergedReason(reason)

    def _call(self, system: System, b: PETSc.Vec, start: PETSc.Vec | None) -> None:
        """Solve into ``work.iterate``, which leaves the program's vector free for its monitors."""
        if start is not None:
            start.copy(system.work.iterate)
        self.ksp.setInitialGuessNonzero(start is not None)
        (self.ksp.solveTranspose if system.transposed else self.ksp.solve)(b, system.work.iterate)

    def _apply_once(self, outer: PETSc.KSP, system: System, x: PETSc.Vec) -> None:
        """KSPPREONLY takes no guess, so it solves for the correction to x."""
        work, rhs = system.work, system.b
        if system.nonzero_start:
            rhs = work.residual
            system.residual(x, rhs)
        announce(outer, 0, rhs.norm())
        self._call(system, rhs, None)
        x.axpy(1.0, work.iterate)
        announce(outer, 1, system.residual(x, work.residual))

    def _iterate(self, outer: PETSc.KSP, system: System, x: PETSc.Vec, plan: Plan) -> None:
        inner, work = self.ksp, system.work
        nonzero = system.nonzero_start
        # From a guess it solves for the correction. Some methods, CGS and TFQMR among them, get a nonzero
        # starting point wrong when they are preconditioned from the right.
        self._offset = work.guess if plan.from_guess else None
        rhs = work.residual if plan.from_guess else system.b
        start = work.start if nonzero and not plan.from_guess else None

        def run(test: _Test) -> None:
            self._outer, self._test = outer, test
            self._call(system, rhs, start)

        if inner.getType() != "lsqr":  # which has a test of its own, for least-squares problems
            inner.setConvergenceTest(self._converged)
        with measuring(outer, inner.getNormType()):
            first = None
            if plan.from_guess:
                first = system.norm(work.start_residual if nonzero else system.b, inner.getNormType())
                ask(outer, 0, first)
            test = _Test(outer, plan, first, inner.rtol * self._given[0], inner.atol * self._given[1])
            run(test)
            if test.met is not None and inner.getConvergedReason() < 0:
                # Going past the tolerance spoilt an answer that was good. Start again, and stop in time.
                run(_Test(outer, Plan(plan.from_guess), first, 0.0, 0.0))
        work.iterate.copy(x)
        self._add_offset(x)
        record(outer, inner.getIterationNumber(), inner.getResidualNorm())
