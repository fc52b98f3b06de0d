"""The KSPGuess snap and snappetsc.KSP against the plain KSP and PETSc's own initial guesses.

    scripts/run [-n RANKS] scripts/benchmarks/ksp.py [-n 200] [-solves 300] [-unrelated 50] [-amg hypre|gamg]

Heat conduction on an n × n grid, with conductivity 1 + p in the unit disk; CG with algebraic multigrid to a
true relative residual of 1e-8. The time is that of KSPSetFromOptions, KSPSetOperators and KSPSolve, so it
includes the preconditioner and all learning. Every answer is checked. The solvers take turns, ten systems at
a time, so that a machine whose speed drifts treats them alike. -cpu_time measures processor time instead.

Unless the PC is reused, PETSc empties its guesses at each new matrix. To save time those two solvers take
only every fifth turn, and their figures are scaled up. -all gives them every turn, and also runs all of
PETSc's guesses in shuffled order.
"""

import ctypes
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

import snappetsc.ksp  # noqa: E402  (a one-off cost that is not the solver's)
import snappetsc.native  # noqa: E402

ctypes.PyDLL(snappetsc.native.library()).PetscDLLibraryRegister_snappetsc()  # as -dll_append does

OPTIONS = PETSc.Options()
SIDE = OPTIONS.getInt("n", 200)
AMG = OPTIONS.getString("amg", "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
CLOCK = time.process_time if OPTIONS.getBool("cpu_time", False) else time.perf_counter
RTOL, TURN = 1e-8, 10
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN

PLAIN, OURS, TYPE = "plain", "snap", "snappetsc.KSP"
SOLVERS = {
    PLAIN: "-ksp_type cg",
    "pod": "-ksp_type cg -ksp_guess_type pod",
    "fischer": "-ksp_type cg -ksp_guess_type fischer",
    "pod, reused PC": "-ksp_type cg -ksp_guess_type pod -ksp_reuse_preconditioner",
    "fischer, reused PC": "-ksp_type cg -ksp_guess_type fischer -ksp_reuse_preconditioner",
    OURS: "-ksp_type cg -ksp_guess_type snap",
    TYPE: "-ksp_type python -ksp_python_type snappetsc.KSP -snap_ksp_type cg",
}

SAMPLED = () if OPTIONS.hasName("all") else ("pod", "fischer")

Fill = Callable[[int, PETSc.Mat, PETSc.Vec], None]


class Grid:
    """Five-point differences on [-1, 1]², with zero boundary values."""

    def __init__(self) -> None:
        self.template = PETSc.Vec().createMPI(SIDE * SIDE)
        self.owned = [self.template]
        self.rows = np.arange(*self.template.getOwnershipRange())
        self._i, self._j = np.divmod(self.rows, SIDE)
        i, j = self._i, self._j
        self._present = np.column_stack([i > 0, j > 0, i >= 0, j < SIDE - 1, i < SIDE - 1])
        self._columns = (self.rows[:, None] + [-SIDE, -1, 0, 1, SIDE])[self._present].astype(PETSc.IntType)
        self._starts = np.cumsum([0, *self._present.sum(axis=1)]).astype(PETSc.IntType)
        self.step = 2 / (SIDE + 1)

    def matrix(self) -> PETSc.Mat:
        sizes = self.template.getSizes()
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(self._starts, self._columns))

    def assemble(self, matrix: PETSc.Mat, edges: np.ndarray) -> None:
        """``edges[axis, a, b]`` is the conductivity between grid lines a - 1 and a, at point b along them."""
        i, j = self._i, self._j
        sides = [edges[0, i, j], edges[1, j, i], edges[1, j + 1, i], edges[0, i + 1, j]]
        values = np.column_stack([-sides[0], -sides[1], sum(sides), -sides[2], -sides[3]])
        matrix.setValuesCSR(self._starts, self._columns, values[self._present])
        matrix.assemble()


def heat(grid: Grid, parameters: np.ndarray) -> Fill:
    lines, points = -1 + grid.step * (np.arange(SIDE + 1) + 0.5), -1 + grid.step * (np.arange(SIDE) + 1)
    disk = np.array([np.hypot(lines[:, None], points) <= 1] * 2)
    everywhere, inside = grid.matrix(), grid.matrix()
    grid.assemble(everywhere, np.ones(disk.shape))
    grid.assemble(inside, 1.0 * disk)
    grid.owned += [everywhere, inside]

    def fill(k: int, matrix: PETSc.Mat, b: PETSc.Vec) -> None:
        everywhere.copy(matrix, SAME_PATTERN)
        matrix.axpy(parameters[k], inside, SAME_PATTERN)
        b.set(grid.step**2)

    return fill


def unrelated(grid: Grid) -> Fill:
    def fill(k: int, matrix: PETSc.Mat, b: PETSc.Vec) -> None:
        random = np.random.default_rng(k)
        grid.assemble(matrix, random.uniform(1, 6, (2, SIDE + 1, SIDE)))
        b.setArray(random.standard_normal(SIDE * SIDE)[grid.rows])

    return fill


class Contestant:
    """One solver, with a matrix and vectors of its own."""

    def __init__(self, grid: Grid, name: str) -> None:
        self.name, self.solves, self.iterations, self.full, self.worst = name, 0, 0, 0, 0.0
        self.matrix = grid.matrix()
        self.x, self.b, self.residual = (grid.template.duplicate() for _ in range(3))
        prefix = f"solver{list(SOLVERS).index(name)}_"
        OPTIONS.prefixPush(prefix)
        OPTIONS.insertString(
            f"{SOLVERS[name]} -pc_type {AMG} -ksp_norm_type unpreconditioned -ksp_rtol {RTOL}"
        )
        OPTIONS.prefixPop()
        began = CLOCK()
        self.ksp = PETSc.KSP().create()
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setFromOptions()
        self.seconds = CLOCK() - began

    def solve(self, fill: Fill, k: int) -> None:
        fill(k, self.matrix, self.b)
        MPI.COMM_WORLD.Barrier()
        began = CLOCK()
        self.ksp.setOperators(self.matrix)
        self.ksp.solve(self.b, self.x)
        self.seconds += CLOCK() - began
        self.solves += 1
        self.iterations += self.ksp.getIterationNumber()
        self.full += self.ksp.getIterationNumber() > 0
        self.matrix.mult(self.x, self.residual)
        self.residual.axpy(-1.0, self.b)
        self.worst = max(self.worst, self.residual.norm() / self.b.norm())
        if self.ksp.getConvergedReason() <= 0 or not self.worst <= 1.01 * RTOL:
            sys.exit(f"{self.name} missed the tolerance on system {k}: the residual is {self.worst:.2e}")

    def finish(self, count: int) -> None:
        scale = count / self.solves
        if scale != 1:
            self.name += f" ({self.solves} solves, scaled)"
        self.seconds = scale * MPI.COMM_WORLD.allreduce(self.seconds, MPI.MAX)
        self.full, self.iterations = round(scale * self.full), round(scale * self.iterations)
        for item in (self.ksp, self.matrix, self.x, self.b, self.residual):
            item.destroy()


def race(grid: Grid, fill: Fill, count: int, names: Sequence[str]) -> dict[str, Contestant]:
    contestants = {name: Contestant(grid, name) for name in names}
    for first in range(0, count, TURN):
        for name, contestant in contestants.items():
            if name not in SAMPLED or first // TURN % 5 == min(2, (count - 1) // TURN):
                for k in range(first, min(first + TURN, count)):
                    contestant.solve(fill, k)
    for contestant in contestants.values():
        contestant.finish(count)
    return contestants


def tabulate(title: str, contestants: dict[str, Contestant]) -> dict[str, float]:
    """Print a row for each solver, and return their times as multiples of ours."""
    ratios = {name: item.seconds / contestants[OURS].seconds for name, item in contestants.items()}
    for name, item in contestants.items():
        PETSc.Sys.Print(
            f"| {title} | {item.name} | {item.seconds:.2f} | {ratios[name]:.2f} | {item.full}"
            f" | {item.iterations} | {item.worst:.1e} |"
        )
    return ratios


def main() -> None:
    grid, count, others = Grid(), OPTIONS.getInt("solves", 300), OPTIONS.getInt("unrelated", 50)
    parameters = np.linspace(0, 5, count)
    shuffled = np.random.default_rng(0).permutation(parameters)
    PETSc.Sys.Print(f"{SIDE} × {SIDE} grid, CG with {AMG}, {MPI.COMM_WORLD.size} rank(s)\n")
    PETSc.Sys.Print(
        "| systems | solver | seconds | time over ours | solved in full | iterations | worst residual |"
    )
    PETSc.Sys.Print("|---|---|--:|--:|--:|--:|--:|")

    in_order = race(grid, heat(grid, parameters), count, list(SOLVERS))
    rising = tabulate(f"{count}, increasing p", in_order)
    # The plain solver keeps nothing, so its time does not depend on the order.
    out_of_order = race(
        grid, heat(grid, shuffled), count, list(SOLVERS) if OPTIONS.hasName("all") else [OURS, TYPE]
    )
    mixed = tabulate(f"{count}, shuffled", {PLAIN: in_order[PLAIN]} | out_of_order)
    apart = tabulate(f"{others}, unrelated", race(grid, unrelated(grid), others, [PLAIN, OURS, TYPE]))

    rival = min(ratio for name, ratio in rising.items() if name not in (PLAIN, OURS, TYPE))
    PETSc.Sys.Print(
        f"\nIncreasing p: {rising[PLAIN]:.1f} times as fast as plain,"
        f" and {rival:.1f} times as fast as the best of PETSc's guesses.\n"
        f"Shuffled: {mixed[PLAIN]:.1f} times as fast as plain.\n"
        f"Unrelated: {1 / apart[PLAIN]:.3f} of the plain time."
    )
    for item in grid.owned:
        item.destroy()


if __name__ == "__main__":
    main()
