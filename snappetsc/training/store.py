"""The snapshots of a problem, by region of parameter space, and the solver that makes more."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.space import flatten, inside
from ..problems.protocol import Problem
from ..problems.scaling import row_scale
from ..solvers.defaults import ManagedKSP
from ..solvers.full import FullSolver, Solution
from ..solvers.partitions import Partitions
from .events import logged
from .snapshots import RANK_TOLERANCE, Snapshots


class SnapshotStore:
    """All methods are collective. A snapshot, once added, survives any later error."""

    def __init__(self, problem: Problem, defaults: ManagedKSP, typical: Any) -> None:
        """Rows are scaled as they are at the parameter ``typical``."""
        self.problem = problem
        self.scale = row_scale(problem, typical)
        self.solver = FullSolver(problem, defaults, self.scale)
        everywhere = np.outer((-np.inf, np.inf), np.ones(2 * np.size(typical)))
        self.regions = [Snapshots(problem.columns, everywhere)]
        #: The number of full solves, and the seconds spent on them.
        self.solves, self.seconds = 0, 0.0
        #: Called before the snapshots change.
        self.before_change: Callable[[], None] = lambda: None
        self._defaults = defaults
        self._partitions: Partitions | None = None
        self._ready: dict[bytes, Solution | SnapshotError] = {}

    @property
    def parameters(self) -> np.ndarray:
        return np.array([p for region in self.regions for p in region.parameters])

    @property
    def count(self) -> int:
        return sum(len(region.parameters) for region in self.regions)

    @property
    def size(self) -> int:
        return sum(region.q.count for region in self.regions)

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

    def ahead(self, ps: Any) -> Iterator[Any]:
        """The parameters, each once groups of ranks have the outcome of `solve` ready, if there are groups.

        Those of a round that failed come last in it, so that an error loses none of the others.
        """
        if self._partitions is None:
            yield from ps
            return
        for first in range(0, len(ps), self.at_once):
            batch, start = ps[first : first + self.at_once], time.perf_counter()
            with logged("SNAPSnapshot"):
                outcomes = self._partitions.solve(batch)
            self.solves += len(batch)
            self.seconds += time.perf_counter() - start
            self._ready = {p.tobytes(): outcome for p, outcome in zip(batch, outcomes)}
            yield from sorted(batch, key=lambda p: isinstance(self._ready[p.tobytes()], SnapshotError))

    def solve(self, p: Any, guess: np.ndarray | None = None, rhs: np.ndarray | None = None) -> Solution:
        if self._ready and (outcome := self._ready.pop(p.tobytes(), None)) is not None:
            if isinstance(outcome, SnapshotError):
                raise outcome
            return outcome
        start = time.perf_counter()
        try:
            with logged("SNAPSnapshot"):
                return self.solver.solve(p, guess, rhs)
        finally:
            self.solves += 1
            self.seconds += time.perf_counter() - start

    def add(self, p: Any, solution: np.ndarray, tol: float = RANK_TOLERANCE, expected: int = 0) -> None:
        self.before_change()
        (region,) = (region for region in self.regions if inside(region.box, np.array([p]))[0])
        with logged("SNAPBasis"):
            region.add(p, solution, tol, expected)

    def halve(self, region: Snapshots, axis: int) -> None:
        """Replace a region by two, each with about half of its snapshots."""
        values = flatten(np.array(region.parameters))[:, axis]
        levels = np.unique(values)
        cut = levels[len(levels) // 2 - 1] / 2 + levels[len(levels) // 2] / 2
        cut = cut if cut > levels[len(levels) // 2 - 1] else levels[len(levels) // 2]
        lower, upper = region.box.copy(), region.box.copy()
        lower[1, axis] = upper[0, axis] = cut
        halves = [
            region.subset(box, np.flatnonzero(side))
            for box, side in ((lower, values < cut), (upper, values >= cut))
        ]
        self.before_change()
        place = self.regions.index(region)
        self.regions[place : place + 1] = halves
        region.q.destroy()

    def replace(self, regions: list[Snapshots], scale: np.ndarray | None) -> None:
        """Take over snapshots from a file, with the row scales that they were chosen under."""
        self.before_change()
        for region in self.regions:
            region.q.destroy()
        self.regions = regions
        self.scale = self.solver.scale = scale

    def destroy(self) -> None:
        self.before_change()
        self.solver.destroy()
        for region in self.regions:
            region.q.destroy()
