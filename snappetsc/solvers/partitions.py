"""Several full solves at once, each on a group of ranks: a small solve does not scale to many ranks.

All ranks evaluate A(p) and b(p) as ever, so users' functions never see a group. The rows then move to the
group that solves for p, and the solution moves back.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ..errors import SNAPError, SnapshotError
from ..parallel.collectives import Comm, largest, together
from ..parallel.groups import Groups, GroupScatter
from ..parallel.layout import Layout
from ..problems.petsc_data import read_rows, read_vectors, write_vectors
from ..problems.protocol import Action, LinearSystem, Problem
from ..runtime import PETSc
from .defaults import ManagedKSP, create_ksp
from .full import FullSolver, Solution


@dataclass(eq=False)
class _Delivery:
    """All that a FullSolver asks of a problem: here, the system that its group was sent last."""

    rows: Layout
    columns: Layout
    last: LinearSystem | None = None

    def system(self, p: Any) -> LinearSystem | None:
        system, self.last = self.last, None
        return system


def _group_defaults(main: ManagedKSP, comm: Comm, cleanup: ExitStack) -> ManagedKSP:
    """A KSP with the options of the main one, and with its types and tolerances, which code may have set."""
    defaults = ManagedKSP(create_ksp(PETSc.Comm(comm), main.ksp.getOptionsPrefix()))
    cleanup.callback(defaults.destroy)
    defaults.preonly_wanted, defaults.pc_tuned = main.preonly_wanted, main.pc_tuned

    def copy_types() -> None:
        defaults.ksp.setType(main.ksp.getType())
        defaults.pc.setType(main.pc.getType())

    copy_types()  # first, so that the options of these types are read
    for ours, theirs in ((defaults.ksp, main.ksp), (defaults.pc, main.pc)):
        option = ours.getClassName().lower() + "_python_type"
        if ours.getType() == "shell" or (
            ours.getType() == "python" and not PETSc.Options(theirs.getOptionsPrefix()).hasName(option)
        ):
            raise SNAPError(
                f"a {ours.getType()} {ours.getClassName()} that was set in code cannot be copied to groups "
                "of ranks: choose the solver by options, or set -snap_partitions 1"
            )
    defaults.ksp.setFromOptions()
    copy_types()
    defaults.ksp.setTolerances(*main.ksp.getTolerances())
    if main.pc.getType() in ("lu", "cholesky") and (package := main.pc.getFactorSolverType()):
        defaults.pc.setFactorSolverType(package)
    return defaults


def _readable(system: LinearSystem) -> tuple[Any, np.ndarray]:
    """Copies of the local rows, since a user's matrix is filled again for the next parameter."""
    matrix = read_rows(system.matrix) if isinstance(system.matrix, PETSc.Mat) else system.matrix
    if matrix is None or isinstance(matrix, Action):
        raise SNAPError("a matrix-free operator cannot be moved to groups of ranks: set -snap_partitions 1")
    return matrix, system.rhs


class Partitions:
    """Methods are collective over all ranks. The groups exist from the first solve until `destroy`."""

    def __init__(self, problem: Problem, defaults: ManagedKSP, main: FullSolver, count: int) -> None:
        self._problem, self._defaults, self._main, self.count = problem, defaults, main, count
        self._comm = problem.rows.comm
        self._cleanup = ExitStack()
        self._solver: FullSolver | None = None

    def _form_groups(self, like: PETSc.Mat | None) -> FullSolver:
        problem, main = self._problem, self._main
        self._groups = groups = Groups(self._comm, self.count)
        self._cleanup.callback(groups.free)
        self._cleanup.callback(PETSc.garbage_cleanup, PETSc.Comm(groups.comm))
        blocks = (1, 1) if like is None else like.getBlockSizes()
        square = problem.rows.size == problem.columns.size
        self._rows = GroupScatter(groups, problem.rows, blocks[0])
        self._columns = self._rows if square else GroupScatter(groups, problem.columns, blocks[1])
        self._like = None if like is None else self._stand_in(like)
        scale = None if main.scale is None else self._rows.scatter([main.scale] * self.count)
        self._defaults.restore()
        with together(self._comm):
            defaults = _group_defaults(self._defaults, groups.comm, self._cleanup)
        if like is not None and square and like.getType() == "mpiaij":
            self._defaults.complete(like, False)  # getKSP then gives a solver that works, as after any solve
        self._delivery = _Delivery(self._rows.layout, self._columns.layout)
        solver = FullSolver(cast(Problem, self._delivery), defaults, scale)
        self._cleanup.callback(solver.destroy)
        solver.rtol = main.rtol
        return solver

    def _stand_in(self, like: PETSc.Mat) -> PETSc.Mat:
        """An empty matrix on the group with the block sizes and null spaces of the user's."""
        comm = PETSc.Comm(self._groups.comm)
        sizes = [(scatter.layout.local, scatter.layout.size) for scatter in (self._rows, self._columns)]
        mat = PETSc.Mat().createAIJ(sizes, bsize=like.getBlockSizes(), nnz=0, comm=comm)
        self._cleanup.callback(mat.destroy)
        for name in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            space = getattr(like, "get" + name)()
            if not space.handle:
                continue
            left = name == "TransposeNullSpace"
            originals, copies = space.getVecs(), []
            for original in originals:
                copies.append(mat.createVecLeft() if left else mat.createVecRight())
                scatter = self._rows if left else self._columns
                write_vectors(copies[-1], scatter.scatter([read_vectors(original)] * self.count))
            copy = PETSc.NullSpace().create(space.hasConstant(), copies, comm)
            getattr(mat, "set" + name)(copy)
            for obj in (copy, space, *copies, *originals):
                obj.destroy()
        return mat

    def _deliver(self, ps: Any) -> FullSolver:
        """Send the system of each parameter to a group."""
        systems = []
        for p in ps:
            system = self._problem.system(p)
            systems.append(_readable(system))
        if self._solver is None:
            self._solver = self._form_groups(system.like)
        matrices, sides = zip(*systems)
        flags = largest(self._comm, [int(any(map(np.iscomplexobj, each))) for each in (matrices, sides)])
        matrix_type, rhs_type = (complex if flag else float for flag in flags)
        if any(map(sp.issparse, matrices)):
            matrix = self._rows.scatter_sparse([sp.csr_matrix(each) for each in matrices], matrix_type)
        else:
            matrix = self._rows.scatter([each.astype(matrix_type, copy=False) for each in matrices])
        rhs = self._rows.scatter([each.astype(rhs_type, copy=False) for each in sides])
        self._delivery.last, self._width = LinearSystem(matrix, rhs, like=self._like), rhs.shape[1]
        return self._solver

    def solve(self, ps: Any) -> list[Solution | SnapshotError]:
        """The outcome at each of up to ``count`` parameters, the same on all ranks."""
        solver, groups = self._deliver(ps), self._groups
        values = np.zeros((self._columns.layout.local if groups.mine < len(ps) else 0, self._width))
        verdict: tuple[float, bool] | SnapshotError | None = None
        with together(self._comm):  # a group communicates only within itself here, and raises as one
            try:
                if groups.mine < len(ps):
                    solution = solver.solve(ps[groups.mine])
                    values, verdict = solution.values, (solution.residual, np.iscomplexobj(solution.values))
            except SnapshotError as error:
                verdict = type(error)(str(error))
        everyone = self._comm.allgather(verdict if groups.comm.rank == 0 else None)
        verdicts = [everyone[first] for first in groups.firsts[: len(ps)]]
        is_complex = any(isinstance(each, tuple) and each[1] for each in verdicts)
        parts = self._columns.collect(values.astype(complex if is_complex else float, copy=False), len(ps))
        return [
            Solution(part if each[1] else part.real, each[0]) if isinstance(each, tuple) else each
            for each, part in zip(verdicts, parts)
        ]

    def destroy(self) -> None:
        self._solver = None
        self._cleanup.close()
