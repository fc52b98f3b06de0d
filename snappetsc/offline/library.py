"""The snapshots of a problem, by region of parameter space, and the solver that makes more."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..events import logged
from ..online.chart import flatten, inside
from ..problems.protocol import Problem
from ..problems.scaling import row_scale
from .ksp_defaults import Defaults
from .snapshots import RANK_TOLERANCE, Snapshots
from .solver import FullSolver, Solution


class Library:
    """All methods are collective. A snapshot, once added, survives any later error."""

    def __init__(self, problem: Problem, defaults: Defaults, typical: Any) -> None:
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

    @property
    def parameters(self) -> np.ndarray:
        return np.array([p for region in self.regions for p in region.parameters])

    @property
    def count(self) -> int:
        return sum(len(region.parameters) for region in self.regions)

    @property
    def size(self) -> int:
        return sum(region.q.count for region in self.regions)

    def solve(self, p: Any, guess: np.ndarray | None = None) -> Solution:
        start = time.perf_counter()
        try:
            with logged("SNAPSnapshot"):
                return self.solver.solve(p, guess)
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

    def destroy(self) -> None:
        self.before_change()
        self.solver.destroy()
        for region in self.regions:
            region.q.destroy()
