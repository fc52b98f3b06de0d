"""One solve of the sequence: guess, judge, and if need be solve in full and learn."""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from . import capi
from .acceptance import Judge
from .capi import PETSc
from .deferral import Deferral, inside_solve, mark_solve
from .inner import InnerSolver, Plan, rewrites_system
from .learner import Learner
from .options import Settings
from .outer import announce, measuring
from .report import Report, show
from .system import System, Workspace, shape_of
from .threads import one_thread

Norm, Reason, Side = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason, PETSc.PC.Side

_DIRECT = ("lu", "cholesky", "qr", "svd", "redundant")
_LIGHT = ("none", "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "bjacobi")
_PETSC_RTOL = 1e-5  # what a KSP has if nobody sets it
_DIRECT_RTOL = 1e-12
_DEEPEST = 1e-14  # no solve is pushed below this relative residual


@dataclass
class Memory:
    """What outlives a context. PETSc makes a new context at each KSPSetFromOptions."""

    settings: Settings = field(default_factory=Settings)
    report: Report = field(default_factory=Report)
    shape: tuple[object, ...] = ()
    learners: dict[bool, Learner] = field(default_factory=dict)  # for A and for its transpose
    deferral: Deferral = field(default_factory=Deferral)
    pc_type: str | None = None
    exact_residual: float | None = None  # the relative residual that the PC leaves, if it is an exact solver


@dataclass(frozen=True)
class Attempt:
    """What came of guessing."""

    reason: int = 0  # positive if x holds the answer
    norm: float = math.nan
    start: float = math.nan  # weighted residual norms: of the program's starting point,
    guess: float = math.inf  # of the best guess,
    tolerance: float = math.nan  # and what would have been accepted


class Solver:
    """All methods are collective."""

    def __init__(self, ksp: PETSc.KSP, memory: Memory) -> None:
        self.memory = memory
        self.inner = InnerSolver(ksp.comm)
        self.rtol_named = self.norm_named = False  # on the command line
        self.comm = ksp.comm.tompi4py()
        self._work: Workspace | None = None
        self._solution: PETSc.Vec | None = None  # the program's vector, during a solve

    def reset(self) -> None:
        """Free the PETSc objects. The basis stays, in case the next system has the same layout."""
        self.memory.deferral.release()
        self.inner.reset()
        if self._work is not None:
            self._work.destroy()
            self._work = None

    def destroy(self) -> None:
        self.reset()
        self.inner.destroy()

    def before_pc_set_up(self, ksp: PETSc.KSP) -> None:
        """Hold back the set-up that PETSc is about to do, if a guess may make it needless."""
        memory, pc = self.memory, ksp.getPC()
        memory.deferral.release()
        mode = memory.settings.pc_setup
        if mode == "eager" or rewrites_system(pc) or not memory.learners:
            return
        # After its own KSPSetUp a program may use the factors of a direct solver by themselves.
        if mode == "lazy" or self._exact_residual(pc) is None or inside_solve(ksp):
            memory.deferral.hold(pc)

    def _exact_residual(self, pc: PETSc.PC) -> float | None:
        memory = self.memory
        if pc.getType() != memory.pc_type:
            memory.pc_type = pc.getType()
            memory.exact_residual = 0.0 if memory.pc_type in _DIRECT else None
        return memory.exact_residual

    def _rtol(self, ksp: PETSc.KSP, pc: PETSc.PC) -> float:
        """A program with a direct solver sets no tolerance, and yet expects the accuracy of one."""
        exact = self._exact_residual(pc)
        if exact is None or ksp.rtol != _PETSC_RTOL or self.rtol_named:
            return ksp.rtol
        return min(max(10 * exact, _DIRECT_RTOL), ksp.rtol)

    def _system(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> System:
        shape, memory = shape_of(b, x), self.memory
        if self._work is not None and shape != memory.shape:
            self.reset()
        if shape != memory.shape:
            memory.shape, memory.learners = shape, {}
        self._work = self._work or Workspace(b, x)
        return System(ksp, b, self._work, transposed)

    def _learner(self, ksp: PETSc.KSP, system: System, rhs_norm: float) -> Learner | None:
        """The learner for this solve, or None if the solve is none of our business."""
        rows, columns = system.matrix.getSize()
        if (
            rows != columns
            or not 0 < rhs_norm < math.inf
            or ksp.max_it == 0
            or ksp.getNormType() == Norm.NONE  # a fixed number of iterations, with nothing to check
            or ksp.getPCSide() == Side.SYMMETRIC
            or rewrites_system(system.pc)
        ):
            return None
        learners, capacity = self.memory.learners, self.memory.settings.max_snapshots
        if system.transposed not in learners or learners[system.transposed].basis.capacity != capacity:
            learners[system.transposed] = Learner(self.comm, system.work.guess.getLocalSize(), capacity)
        return learners[system.transposed]

    def refresh_solution(self) -> bool:
        """During a solve, put the present iterate into the program's vector and return True."""
        if self._solution is not None:
            self.inner.build_solution(self._solution)
        return self._solution is not None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self._solution = x
        try:
            self._solve(ksp, b, x, transposed)
        finally:
            self._solution = None

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        began = time.perf_counter()
        memory, settings = self.memory, self.memory.settings
        system = self._system(ksp, b, x, transposed)
        rhs_norm = b.norm()
        learner = self._learner(ksp, system, rhs_norm)
        if ksp.getInitialGuessNonzero():
            x.copy(system.work.start)
        if learner is not None and not settings.backoff:
            learner.backoff.wake()
        asleep = learner is not None and not learner.backoff.awake

        attempt = None
        try:
            memory.deferral.hold(system.pc)
            if rhs_norm == 0 and not ksp.getInitialGuessNonzero():
                attempt = Attempt(ksp.callConvergenceTest(0, 0.0), 0.0)
            elif learner is not None and learner.basis.size and not asleep:
                with one_thread(), np.errstate(all="ignore"):
                    attempt = self._attempt(ksp, system, x, learner, rhs_norm)
        finally:
            memory.deferral.release()

        statistics = memory.report.statistics
        if attempt is not None and attempt.reason > 0:
            with measuring(ksp, ksp.getNormType()):
                announce(ksp, 0, attempt.norm)
            ksp.setConvergedReason(attempt.reason)
            statistics = replace(
                statistics,
                accepted=statistics.accepted + 1,
                accepted_time=statistics.accepted_time + time.perf_counter() - began,
            )
        else:
            solving = self._solve_in_full(ksp, system, x, learner, attempt, rhs_norm)
            elapsed = time.perf_counter() - began
            statistics = replace(
                statistics,
                full=statistics.full + 1,
                backed_off=statistics.backed_off + asleep,
                iterations=statistics.iterations + ksp.getIterationNumber(),
                full_time=statistics.full_time + elapsed,
                learning_time=statistics.learning_time + elapsed - solving,
            )
        if learner is not None:
            statistics = replace(statistics, basis_size=learner.basis.size, sampled_rows=learner.sampled_rows)
        memory.report.statistics = statistics
        mark_solve(ksp)
        if settings.monitor and self.comm.rank == 0:
            self._monitor(ksp, attempt, asleep, rhs_norm)

    def _attempt(
        self, ksp: PETSc.KSP, system: System, x: PETSc.Vec, learner: Learner, rhs_norm: float
    ) -> Attempt:
        """Try the program's own starting point and then our guesses."""
        work = system.work
        judge = Judge(self.comm, ksp, system, rhs_norm, self._rtol(ksp, system.pc), self.norm_named)
        null_part = None
        if ksp.getInitialGuessNonzero():
            start = judge.size(work.start_residual, system.residual(work.start, work.start_residual))
            reason, norm = judge.verdict(x, work.start, work.start_residual, start)
            if reason:
                return Attempt(reason, norm)
            if system.null_space:  # a Krylov method leaves this part of the starting point as it is
                work.start.copy(work.scratch)
                system.remove_null_space(work.scratch)
                null_part = work.start.array_r - work.scratch.array_r
        else:
            start = judge.size(system.b, rhs_norm)

        size = math.inf
        for norm in learner.guesses(system, judge.weights, self.memory.settings, null_part):
            size = judge.size(work.residual, norm)
            reason, norm = judge.verdict(x, work.guess, work.residual, size)
            if reason:
                learner.accept()
                return Attempt(reason, norm, start, size, judge.tolerance)
        return Attempt(0, math.nan, start, size if size < math.inf else math.inf, judge.tolerance)

    def _plan(self, ksp: PETSc.KSP, system: System, learner: Learner, attempt: Attempt, rhs_norm: float) -> Plan:
        """Start from the guess if it is the better point, and go past the tolerance.

        A guess is no more accurate than the solutions that it is made from, and extrapolation magnifies
        their errors. A few more iterations now save whole solves later.
        """
        if not self.inner.takes_guess or self._exact_residual(system.pc) is not None:
            return Plan()
        first = min(attempt.guess, attempt.start)
        from_guess = attempt.guess < attempt.start
        if not (0 < first < math.inf and capi.has_default_test(ksp)):
            return Plan(from_guess)
        # A loose tolerance, as an inexact Newton method sets, gets a narrow margin.
        margin = max(self.memory.settings.margin, min(attempt.tolerance / rhs_norm, 1.0) ** 0.5)
        goal = max(margin * attempt.tolerance, _DEEPEST * rhs_norm) if margin < 1 else first
        return Plan(from_guess, goal / first, max(learner.plain_iterations, 5))

    def _solve_in_full(
        self,
        ksp: PETSc.KSP,
        system: System,
        x: PETSc.Vec,
        learner: Learner | None,
        attempt: Attempt | None,
        rhs_norm: float,
    ) -> float:
        """Solve and learn. Returns the seconds that the solving took."""
        began = time.perf_counter()
        self.memory.deferral.set_up(system.pc)
        self.inner.prepare(ksp, system)
        plan = Plan() if learner is None or attempt is None else self._plan(ksp, system, learner, attempt, rhs_norm)
        self.inner.solve(ksp, system, x, plan)
        self._review(ksp, system, x, plan, rhs_norm)
        seconds = time.perf_counter() - began
        if learner is None:
            return seconds

        iterations = ksp.getIterationNumber()
        if plan == Plan():
            learner.plain_iterations = iterations
        if ksp.getConvergedReason() > 0 and learner.backoff.wants_solution():
            with one_thread(), np.errstate(all="ignore"):
                learner.learn(system, x, max(self._rtol(ksp, system.pc), ksp.atol / rhs_norm))
        if attempt is not None:
            # In products: a guess over all rows with its learning, and an iteration.
            cost, saving = 3 * learner.basis.size, 3 if system.pc.getType() in _LIGHT else 20
            learner.backoff.missed(_gain(attempt), (learner.plain_iterations - iterations) * saving > cost)
        return seconds

    def _review(self, ksp: PETSc.KSP, system: System, x: PETSc.Vec, plan: Plan, rhs_norm: float) -> None:
        """Note whether the PC is an exact solver, and do not let KSPPREONLY pass off one that is not."""
        if ksp.getConvergedReason() <= 0 or not 0 < rhs_norm < math.inf or ksp.getNormType() == Norm.NONE:
            return
        memory, direct = self.memory, system.pc.getType() in _DIRECT
        self._exact_residual(system.pc)
        iterations = ksp.getIterationNumber()
        if self.inner.applies_once:
            residual = ksp.getResidualNorm()
            fresh = direct and system.matrix == system.pmatrix and not capi.reuses_preconditioner(system.pc)
            if not residual <= (math.inf if fresh else max(ksp.rtol * rhs_norm, ksp.atol)):
                ksp.setConvergedReason(Reason.DIVERGED_MAX_IT if residual < math.inf else Reason.DIVERGED_NANORINF)
        elif iterations == 1 and not plan.from_guess and (direct or not ksp.getInitialGuessNonzero()):
            residual = system.residual(x, system.work.residual)
        else:
            residual = math.inf
        if iterations > 0:
            memory.exact_residual = residual / rhs_norm if residual <= 1e-2 * _PETSC_RTOL * rhs_norm else None

    def _monitor(self, ksp: PETSc.KSP, attempt: Attempt | None, asleep: bool, rhs_norm: float) -> None:
        statistics = self.memory.report.statistics
        accepted = attempt is not None and attempt.reason > 0
        outcome = "accepted" if accepted else f"in full, {ksp.getIterationNumber()} iterations"
        if attempt is not None and attempt.guess < math.inf:
            outcome += f", relative residual of the guess {attempt.guess / rhs_norm:.2e}"
        elif asleep:
            outcome += ", backed off"
        count, prefix = statistics.accepted + statistics.full, ksp.getOptionsPrefix() or ""
        show(f"{'  ' * ksp.getTabLevel()}{count:3d} {prefix}SNAP {outcome}, basis size {statistics.basis_size}")


def _gain(attempt: Attempt) -> float:
    """The fraction of the digits between the starting point and the tolerance that the guess gave."""
    if not (0 < attempt.tolerance < attempt.start < math.inf and attempt.guess < attempt.start):
        return 0.0
    return math.log(max(attempt.guess, attempt.tolerance) / attempt.start) / math.log(attempt.tolerance / attempt.start)
