"""One solve of the sequence: guess, judge, and if need be solve in full and learn."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from . import capi
from .acceptance import Judge
from .attempt import Attempt, try_guesses
from .capi import PETSc
from .deferral import Deferral, inside_solve, mark_solve
from .exactness import Exactness
from .inner import InnerSolver, Plan, rewrites_system
from .learner import Learner
from .options import Settings
from .outer import Norm, Side, announce, ask, measuring
from .report import Report, show
from .system import System, Workspace, shape_of
from .threads import one_thread

_LIGHT = ("none", "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "bjacobi")
_DEEPEST = 1e-14  # no solve is pushed below this relative residual


@dataclass
class Memory:
    """What outlives a context. PETSc makes a new context at each KSPSetFromOptions."""

    settings: Settings = field(default_factory=Settings)
    report: Report = field(default_factory=Report)
    deferral: Deferral = field(default_factory=Deferral)
    exactness: Exactness = field(default_factory=Exactness)
    shape: tuple[object, ...] = ()
    learners: dict[bool, Learner] = field(default_factory=dict)  # for A, and for its transpose


class Solver:
    """All methods are collective."""

    def __init__(self, ksp: PETSc.KSP, memory: Memory) -> None:
        self.comm, self.memory = ksp.comm.tompi4py(), memory
        self.inner = InnerSolver(ksp.comm)
        self.rtol_named = self.norm_named = False  # in the options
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
        if mode == "lazy" or not memory.exactness.exact(pc) or inside_solve(ksp):
            memory.deferral.hold(pc)

    def refresh_solution(self) -> bool:
        """During a solve, put the present iterate into the program's vector and return True."""
        if self._solution is not None:
            self.inner.build_solution(self._solution)
        return self._solution is not None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        began = time.perf_counter()
        report = self.memory.report
        system = self._system(ksp, b, x, transposed)
        learner = self._learner(ksp, system)
        asleep = learner is not None and not learner.backoff.awake
        self._solution = x
        try:
            attempt = self._attempt(ksp, system, x, learner)
            if attempt is not None and attempt.reason > 0:
                with measuring(ksp, ksp.getNormType()):
                    announce(ksp, 0, attempt.norm)
                ksp.setConvergedReason(attempt.reason)
                report.add(accepted=1, accepted_time=time.perf_counter() - began)
            else:
                solving = self._solve_in_full(ksp, system, x, learner, attempt)
                seconds = time.perf_counter() - began
                report.add(full=1, backed_off=int(asleep), iterations=ksp.getIterationNumber())
                report.add(full_time=seconds, learning_time=seconds - solving)
        finally:
            self._solution = None
        if learner is not None:
            report.note(basis_size=learner.basis.size, sampled_rows=learner.sampled_rows)
        mark_solve(ksp)
        if self.memory.settings.monitor and self.comm.rank == 0:
            self._monitor(ksp, system, attempt, asleep)

    def _system(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> System:
        shape, memory = shape_of(b, x), self.memory
        if shape != memory.shape:
            if self._work is not None:
                self.reset()
            memory.shape, memory.learners = shape, {}
        self._work = self._work or Workspace(b, x)
        return System(ksp, b, x, self._work, transposed)

    def _learner(self, ksp: PETSc.KSP, system: System) -> Learner | None:
        """The learner for this solve, or None if the solve is best left as it is."""
        rows, columns = system.matrix.getSize()
        if (
            rows != columns
            or not 0 < system.rhs_norm < math.inf
            or ksp.max_it == 0
            or ksp.getNormType() == Norm.NONE  # a fixed number of iterations, with nothing to check
            or ksp.getPCSide() == Side.SYMMETRIC
            or rewrites_system(system.pc)
        ):
            return None
        learners, settings = self.memory.learners, self.memory.settings
        learner = learners.get(system.transposed)
        if learner is None or learner.basis.capacity != settings.max_snapshots:
            learner = Learner(self.comm, system.work.guess.getLocalSize(), settings.max_snapshots)
            learners[system.transposed] = learner
        if not settings.backoff:
            learner.backoff.wake()
        return learner

    def _attempt(
        self, ksp: PETSc.KSP, system: System, x: PETSc.Vec, learner: Learner | None
    ) -> Attempt | None:
        """Try to do without the real solver, unless there is nothing to try with."""
        memory = self.memory
        try:
            memory.deferral.hold(system.pc)
            if system.rhs_norm == 0 and not system.nonzero_start:
                return Attempt(ask(ksp, 0, 0.0), 0.0)
            if learner is None or not learner.basis.size or not learner.backoff.awake:
                return None
            with one_thread(), np.errstate(all="ignore"):
                rtol = memory.exactness.rtol(ksp, system.pc, self.rtol_named)
                judge = Judge(self.comm, ksp, system, rtol, self.norm_named)
                return try_guesses(system, x, learner, judge, memory.settings)
        finally:
            memory.deferral.release()

    def _plan(self, ksp: PETSc.KSP, system: System, learner: Learner, attempt: Attempt) -> Plan:
        """Start from the guess if it is the better point, and go past the tolerance.

        A guess is no more accurate than the solutions that it is made from, and extrapolation magnifies
        their errors. A few more iterations now save whole solves later.
        """
        if not self.inner.takes_guess or self.memory.exactness.exact(system.pc):
            return Plan()
        first, from_guess = min(attempt.guess, attempt.start), attempt.guess < attempt.start
        # A loose tolerance, as an inexact Newton method sets, gets a narrow margin.
        margin = max(self.memory.settings.margin, math.sqrt(attempt.tolerance / system.rhs_norm))
        if not (0 < first < math.inf and capi.has_default_test(ksp)):
            return Plan(from_guess)
        if not learner.has_succeeded:  # until then, go further only as guesses show promise
            margin = max(margin, (first / attempt.start) ** 2)
        if margin >= 1:
            return Plan(from_guess)
        goal = max(margin * attempt.tolerance, _DEEPEST * system.rhs_norm)
        return Plan(from_guess, goal / first, patience=max(learner.plain_iterations, 5))

    def _solve_in_full(
        self, ksp: PETSc.KSP, system: System, x: PETSc.Vec, learner: Learner | None, attempt: Attempt | None
    ) -> float:
        """Solve and learn. Returns the seconds that the solving took."""
        began, exactness = time.perf_counter(), self.memory.exactness
        self.memory.deferral.set_up(system.pc)
        self.inner.prepare(ksp, system)
        plan = Plan() if learner is None or attempt is None else self._plan(ksp, system, learner, attempt)
        self.inner.solve(ksp, system, x, plan)
        if ksp.getConvergedReason() > 0 and system.rhs_norm != 0 and ksp.getNormType() != Norm.NONE:
            exactness.observe(ksp, system, x, self.inner.applies_once, plan.from_guess)
        seconds = time.perf_counter() - began
        if learner is None:
            return seconds

        iterations = ksp.getIterationNumber()
        if attempt is None or plan == Plan():
            learner.plain_iterations = iterations
        if ksp.getConvergedReason() > 0 and learner.backoff.wants_solution():
            rtol = max(exactness.rtol(ksp, system.pc, self.rtol_named), ksp.atol / system.rhs_norm)
            with one_thread(), np.errstate(all="ignore"):
                learner.learn(system, x, rtol)
        if attempt is not None:
            # Rough costs in products with A: of a miss with its learning, and of one iteration.
            miss, iteration = 3 * learner.basis.size, 3 if system.pc.getType() in _LIGHT else 20
            learner.backoff.missed(attempt.gain, (learner.plain_iterations - iterations) * iteration > miss)
        return seconds

    def _monitor(self, ksp: PETSc.KSP, system: System, attempt: Attempt | None, asleep: bool) -> None:
        statistics = self.memory.report.statistics
        accepted = attempt is not None and attempt.reason > 0
        outcome = "accepted" if accepted else f"in full, {ksp.getIterationNumber()} iterations"
        if attempt is not None and attempt.guess < math.inf:
            outcome += f", relative residual of the guess {attempt.guess / system.rhs_norm:.2e}"
        elif asleep:
            outcome += ", backed off"
        count, prefix = statistics.accepted + statistics.full, ksp.getOptionsPrefix() or ""
        show(
            f"{'  ' * ksp.getTabLevel()}{count:3d} {prefix}SNAP {outcome}, basis size {statistics.basis_size}"
        )
