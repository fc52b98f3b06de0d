"""The snapshots of a problem, by region of parameter space, in the units that they reveal."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import SnapshotError
from ..online.parameters import NotFinite, parameter_key
from ..online.space import ParameterSpace, flatten, inside
from ..parallel.collectives import on_first
from ..problems.definition import Definition
from ..problems.protocol import LinearSystem, Problem
from ..problems.units import UnitFinder, Units
from ..sampling.points import distinct, gaps, median
from ..solvers.defaults import ManagedKSP
from ..solvers.full import Solution
from .calibration import Calibrator
from .events import logged
from .goal import Goal
from .snapshots import RANK_TOLERANCE, Snapshots
from .solving import SnapshotSolver

# Outputs are corrected if there are at most this many, with at most so many dual vectors or r of them.
_MOST_OUTPUTS, _MOST_DUALS = 12, 48


class SnapshotStore:
    """All methods are collective. A snapshot, once added, survives any later error."""

    def __init__(self, definition: Definition, defaults: ManagedKSP, axes: int) -> None:
        """``axes`` is the number of entries of a parameter."""
        #: The user's problem, and the one that is trained on, which may be a split form learnt from it.
        self.given = self.problem = problem = definition.problem()
        self.hints = definition.hints()
        #: The units in force, and those that were found, whose column weights only error estimates need.
        self.units = self._found = Units.plain(problem.columns, self.hints)
        self.finder = UnitFinder(problem.rows, problem.columns, self.hints)
        self.full = SnapshotSolver(problem, defaults, self.units.rows)
        self.calibrator = Calibrator(self.units, self.hints.inner_product, definition.apply_outputs)
        self.regions = [Snapshots(problem.columns, np.outer((-np.inf, np.inf), np.ones(2 * axes)))]
        #: Solutions of A(p)^T y = C^T, each with its parameter.
        self.duals: list[tuple[Any, np.ndarray]] = []
        #: Called before the snapshots change.
        self.before_change: Callable[[], None] = lambda: None
        self.goal = Goal(None, None)
        self._definition = definition
        #: For each snapshot that is a full solution, whether it is stored as real and imaginary parts.
        self._exact: dict[bytes, bool] = {}

    @property
    def scale(self) -> np.ndarray | None:
        return self.units.rows

    @property
    def parameters(self) -> np.ndarray:
        return np.array([p for region in self.regions for p in region.parameters])

    @property
    def count(self) -> int:
        return sum(len(region.parameters) for region in self.regions)

    @property
    def size(self) -> int:
        return sum(region.q.count for region in self.regions)

    def aim_at(self, goal: Goal) -> None:
        self.goal, self.full.solver.rtol = goal, goal.rtol
        if goal.limits is not None and self.units.columns is not self._found.columns:
            self._adopt(self._found)

    def use(self, problem: Problem) -> None:
        if problem is not self.problem:
            self.before_change()
            self.problem = problem
            self.calibrator.remeasure(self.units)
        self.full.use(problem)

    def region_of(self, p: Any) -> Snapshots:
        (region,) = (region for region in self.regions if inside(region.box, np.array([p]))[0])
        return region

    def study(self, p: Any, solution: Solution, stand_in: np.ndarray | None = None) -> None:
        """Learn all that the last full solve can teach. ``stand_in`` is its theta, if not that of p."""
        self.look(p, solution.values, solution.system)
        if self.goal.limits is not None:
            error = self.full.error_of(p, solution, stand_in is not None)
            self.calibrator.observe(p, solution.residual, solution.values, error, stand_in)
        if self.goal.corrects_outputs and solution.system is not None:
            room = max(_MOST_DUALS, self.size) - sum(each.shape[1] for _, each in self.duals)
            if (outputs := self._definition.output_rows(min(room, _MOST_OUTPUTS))) is not None:
                if (dual := self.full.solver.solve_again(outputs, transposed=True)) is not None:
                    self.duals.append((p, dual))

    def sample_rounding(self, space: ParameterSpace) -> None:
        """Solve once more, if errors are estimated and no solve has shown what rounding leaves."""
        if self.goal.limits is None or self.calibrator.knows_rounding:
            return
        ps = distinct(self.parameters)
        p = on_first(self.problem.rows.comm, lambda: median(space, gaps(space, ps) if len(ps) > 1 else ps))
        self.calibrator.knows_rounding = True
        with suppress(SnapshotError, NotFinite):
            solution = self.full.solve_once(p)
            self.before_change()
            self.study(p, solution)

    def look(self, p: Any, x: np.ndarray, system: LinearSystem | None = None) -> None:
        """Take the units from a solution, if they are not settled yet."""
        if not self.finder.looking:
            return
        with suppress(NotFinite):
            system = system or self.problem.system(p)
            found = self.finder.look(system, x[:, np.arange(system.rhs.shape[1]) % x.shape[1]])
            if self.goal.rtol is not None and self.goal.limits is None and self.hints.row_weights is None:
                found = found.covering_plain(system.rhs)
            if not found.resembles(self._found):
                self._found = found
                self._adopt(found if self.goal.limits is not None else replace(found, columns=None))

    def _adopt(self, units: Units) -> None:
        self.before_change()
        if units.columns is not self.units.columns:
            self.regions = [
                each.subset(each.box, np.arange(len(each.parameters)), units.columns) for each in self.regions
            ]
        self.units, self.full.solver.scale = units, units.rows
        self.calibrator.remeasure(units)

    def add(
        self,
        p: Any,
        solution: np.ndarray,
        tol: float = RANK_TOLERANCE,
        expected: int = 0,
        exact: bool = False,
    ) -> Snapshots:
        """``exact`` says that this is a full solve's result. Returns the region that took it."""
        self.before_change()
        region = self.region_of(p)
        with logged("SNAPBasis"):
            region.add(p, solution, tol, expected)
        if exact:
            self._exact[parameter_key(p)] = region.real and np.iscomplexobj(solution)
        return region

    def attach(self, region: Snapshots, vectors: np.ndarray, tol: float) -> None:
        self.before_change()
        with logged("SNAPBasis"):
            region.attach(vectors, tol)

    def is_solved(self, p: Any) -> bool:
        return parameter_key(p) in self._exact

    def solution_at(self, p: Any) -> np.ndarray:
        """The full solution at a parameter that `is_solved`, to rounding."""
        region, key, width = self.region_of(p), parameter_key(p), (self.problem.rhs_shape or (1,))[0]
        columns = region.solution(
            max(k for k, each in enumerate(region.parameters) if parameter_key(each) == key)
        )
        return (
            columns[:, :width] + 1j * columns[:, width : 2 * width]
            if self._exact[key]
            else columns[:, :width]
        )

    def halve(self, region: Snapshots, axis: int, ps: np.ndarray) -> None:
        """Replace a region by two, each with about half of these parameters."""
        values = flatten(np.array(region.parameters).reshape(-1, *ps.shape[1:]))[:, axis]
        levels = np.unique(flatten(ps)[:, axis])
        cut = levels[len(levels) // 2 - 1] / 2 + levels[len(levels) // 2] / 2
        cut = cut if cut > levels[len(levels) // 2 - 1] else levels[len(levels) // 2]
        lower, upper = region.box.copy(), region.box.copy()
        lower[1, axis] = upper[0, axis] = cut
        halves = [
            region.subset(box, np.flatnonzero(side), region.weights)
            for box, side in ((lower, values < cut), (upper, values >= cut))
        ]
        self.before_change()
        place = self.regions.index(region)
        self.regions[place : place + 1] = halves

    def replace(self, regions: list[Snapshots], units: Units, found: Units, settled: bool) -> None:
        """Take over snapshots from a file, with the units that they were chosen under."""
        self.before_change()
        self.regions, self.units, self._found, self._exact = regions, units, found, {}
        self.full.solver.scale = units.rows
        self.calibrator.remeasure(units)
        if settled:
            self.finder.stop()

    @property
    def found(self) -> Units:
        return self._found

    def destroy(self) -> None:
        self.before_change()
        self.full.solver.destroy()
        self.regions, self.duals = [], []
