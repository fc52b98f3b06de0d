"""The full solves of one problem: counted, timed, and on request made by groups of ranks side by side."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.parameters import parameter_key
from ..parallel.random import uniform
from ..problems.magnitudes import apply
from ..problems.protocol import LinearSystem, Problem
from ..problems.residuals import relative_norm
from ..problems.rhs import coefficients_at
from ..problems.split import SplitProblem
from ..solvers.defaults import ManagedKSP
from ..solvers.full import FullSolver, Solution
from ..solvers.partitions import Partitions
from .events import logged
from .goal import Goal

_EPS = float(np.finfo(float).eps)
# The error of an iterative solve is found to this share of itself. If that fails, it is taken as the second
# number times the residual. A KSP that asks for the third number of digits is tight enough as it is.
_ROUGHLY, _UNKNOWN_CONDITION, _TIGHT = 0.03, 1e3, 11


class SnapshotSolver:
    """All methods are collective."""

    def __init__(self, problem: Problem, defaults: ManagedKSP, scale: np.ndarray | None) -> None:
        self.problem, self.solver = problem, FullSolver(problem, defaults, scale)
        #: The number of factorisations and iterative solves, and the seconds spent on them and on the rest.
        self.solves, self.seconds = 0, 0.0
        #: The cheaper steps: columns solved with kept factors, and solves that kept their preconditioner.
        self.substitutions, self.reuses = 0, 0
        self._defaults = defaults
        self._partitions: Partitions | None = None
        self._ready: dict[bytes, Solution | SnapshotError] = {}
        self._failed: dict[tuple[bytes, int], SnapshotError] = {}

    def use(self, problem: Problem) -> None:
        """Solve another form of the same problem from now on."""
        if problem is not self.problem:
            old = self.solver
            old.destroy()
            self.problem, self.solver = problem, FullSolver(problem, self._defaults, old.scale)
            self.solver.rtol = old.rtol

    @property
    def at_once(self) -> int:
        """How many full solves `ahead` makes at a time."""
        return 1 if self._partitions is None else self._partitions.count

    @contextmanager
    def divided(self, count: int) -> Iterator[None]:
        """Within the block, `ahead` uses up to this many groups of ranks."""
        count = min(count, self.problem.rows.comm.size)
        self._partitions = Partitions(self.problem, self._defaults, self.solver, count) if count > 1 else None
        try:
            yield
        finally:
            partitions, self._partitions, self._ready = self._partitions, None, {}
            if partitions is not None:
                partitions.destroy()

    @contextmanager
    def charged(self, solves: int) -> Iterator[None]:
        """The block is the solver's work, and counts as so many full solves."""
        start = time.perf_counter()
        try:
            with logged("SNAPSnapshot"):
                yield
        finally:
            self.solves += solves
            self.seconds += time.perf_counter() - start

    def ahead(self, ps: Any) -> Iterator[Any]:
        """The parameters, each once groups of ranks have the outcome of `solve` ready, if there are groups.

        Those of a round that failed come last in it, so that an error loses none of the others.
        """
        if self._partitions is None:
            yield from ps
            return
        for first in range(0, len(ps), self.at_once):
            batch = ps[first : first + self.at_once]
            with self.charged(len(batch)):
                outcomes = self._partitions.solve(batch)
            self._ready = {p.tobytes(): outcome for p, outcome in zip(batch, outcomes)}
            yield from sorted(batch, key=lambda p: isinstance(self._ready[p.tobytes()], SnapshotError))

    def solve(
        self,
        p: Any,
        guess: np.ndarray | None = None,
        system: LinearSystem | None = None,
        stand_in: bool = False,
    ) -> Solution:
        """As `FullSolver.solve`."""
        if self._ready and (outcome := self._ready.pop(p.tobytes(), None)) is not None:
            if isinstance(outcome, SnapshotError):
                raise outcome
            return outcome
        with self.charged(1):
            return self.solver.solve(p, guess, system, stand_in)

    def solve_once(self, p: Any, guess: np.ndarray | None = None) -> Solution:
        """A solve that has failed fails again at no cost, until the user changes the solver."""
        key = parameter_key(p), self._defaults.revision
        if key not in self._failed:
            try:
                return self.solve(p, guess)
            except SnapshotError as error:
                self._failed[key] = type(error)(str(error))
        raise type(self._failed[key])(str(self._failed[key]))

    def substitute(self, rhs: np.ndarray) -> np.ndarray | None:
        """Apply the kept factors, if there are any."""
        with self.charged(0):
            values = self.solver.solve_again(rhs)
        self.substitutions += 0 if values is None else rhs.shape[1]
        return values

    def error_of(self, p: Any, solution: Solution, stand_in: bool = False) -> np.ndarray:
        """A sample of the error of the last solve: what a step of iterative refinement would change.

        A split form is applied term by term, so that the rounding of the sum of its matrices shows too.
        """
        problem, x, system, found = self.problem, solution.values, solution.system, None
        guessed = max(solution.residual, 100 * _EPS)
        with self.charged(0), np.errstate(all="ignore"):
            if system is not None and self.solver.kept == "factors":
                if isinstance(problem, SplitProblem) and not stand_in:
                    theta = coefficients_at(problem.theta, p, problem.rows)
                    image = problem.termwise(np.tile(theta, (x.shape[1], 1)), x)
                else:
                    image = apply(system.matrix, problem.columns, x)
                found = self.solver.solve_again(system.rhs - image)
            elif system is not None and self.solver.kept == "preconditioner":
                found, guessed = self._correction(system, x, _ROUGHLY), _UNKNOWN_CONDITION * guessed
        signs = np.sign(uniform(0, 7, np.arange(problem.columns.start, problem.columns.stop)) - 0.5)
        noise = x * signs[:, np.newaxis]
        return (x + noise) * guessed if found is None else found + noise * _EPS

    def _correction(self, system: LinearSystem, x: np.ndarray, gain: float) -> np.ndarray | None:
        iterations = self.solver.iterations
        found = self.solver.improve(system, x, gain, 1 << 30)
        self.solver.iterations = iterations
        return found

    def sharpened(self, solution: Solution, goal: Goal) -> Solution:
        """An iterative solution, taken further if the KSP's own tolerance is too loose for the errors."""
        system, x, limits, comm = solution.system, solution.values, goal.limits, self.problem.rows.comm
        if (
            system is None
            or limits is None
            or self.solver.kept != "preconditioner"
            or self.solver.digits >= _TIGHT
        ):
            return solution
        aim, last = min(goal.rtol or 1.0, limits.pair.min() * limits.floor) / 10, np.inf
        with self.charged(0):
            while (change := self._correction(system, x, _ROUGHLY**2)) is not None:
                x, size = x + change, relative_norm(comm, change, x)
                if not aim < size < last / 2:
                    break
                last = size
            residual = relative_norm(
                comm,
                apply(system.matrix, self.problem.columns, x) - system.rhs,
                system.rhs,
                self.solver.scale,
            )
        return Solution(x, residual, system)
