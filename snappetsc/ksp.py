"""A KSP type that speeds up programs which call KSPSolve in a loop, from the command line alone.

./app -python -ksp_type python -ksp_python_type snappetsc.KSP
"""

import atexit
import weakref
from collections.abc import Callable
from typing import Any

from .errors import SNAPError
from .parallel.collectives import together
from .sequence import capi
from .sequence.capi import PETSc
from .sequence.deferral import announce_new_matrices
from .sequence.host import EMBEDDED, explains_errors
from .sequence.options import Settings
from .sequence.outer import support_all_norms
from .sequence.report import Statistics, show
from .sequence.solver import Memory, Solver

_MEMORY = "__snappetsc__"  # the attribute of the PETSc KSP that holds what it has learnt

# KSPSetFromOptions makes a new context and then destroys the old one, just as KSPDestroy would.
# A context that is not on a KSP yet tells the two apart.
_unattached: "weakref.WeakSet[KSP]" = weakref.WeakSet()

_served: dict[int, Solver] = {}  # by the handle of the KSP


@atexit.register
def _leave_with_python() -> None:
    """Give the KSPs that are left their inner type.

    petsc4py 3.18 would reset them once Python has gone, and crash.
    """
    # In a compiled program, PETSc is being finalised and will not touch them again.
    while _served and not EMBEDDED and not PETSc.Sys.isFinalized():
        handle, solver = _served.popitem()
        name = solver.inner.ksp.getType()
        capi.set_ksp_type(handle, "gmres" if name in (None, "python") else name)


class KSP:
    """The context of a KSP of type ``python`` that learns from the systems which it solves.

    It keeps a basis of earlier solutions. For a new system it solves a least-squares problem on a few rows,
    and checks the true residual. If that misses the KSP's tolerances, an inner KSP with the program's own
    preconditioner finishes from that guess, and the basis grows.

    Programs may call ``setParameters``, ``getKSP`` and ``getStatistics`` on ``ksp.getPythonContext()``.
    PETSc calls the other methods. All but ``getStatistics`` are collective.
    """

    def __init__(self) -> None:
        self._memory = Memory()
        self._attached: Solver | None = None
        self._prefix: str | None = None  # under which the options were read
        self._defers = False
        _unattached.add(self)

    def setParameters(self, **values: Any) -> None:
        """Set options by name: ``setParameters(max_snapshots=20)`` is ``-snap_max_snapshots 20``."""
        self._apply(self._memory.settings.changed(**values))

    def getKSP(self) -> PETSc.KSP:
        """The inner solver, which answers to ``-snap_ksp_*``. It borrows the PC of the outer one."""
        return self._solver.inner.ksp

    def getStatistics(self) -> Statistics:
        """What ``-snap_view`` reports, so far."""
        return self._memory.report.statistics

    def create(self, ksp: PETSc.KSP) -> None:
        if self._attached is not None:
            raise SNAPError("this snappetsc.KSP already serves a KSP; make one for each")
        _unattached.discard(self)
        earlier = ksp.getAttr(_MEMORY)
        if earlier is not None:
            if self._memory.settings != Settings():
                earlier.settings = self._memory.settings
            self._memory = earlier
        ksp.setAttr(_MEMORY, self._memory)
        support_all_norms(ksp)
        self._defers = announce_new_matrices(ksp, True)
        self._attached = Solver(ksp, self._memory)
        _served[ksp.handle] = self._attached

    def destroy(self, ksp: PETSc.KSP) -> None:
        if self._attached is None:
            return
        _served.pop(ksp.handle, None)
        announce_new_matrices(ksp, False)
        self._attached.destroy()
        self._attached = None
        if not _unattached:
            ksp.setAttr(_MEMORY, None)
            self._memory.learners = {}
            self._memory.report.write()

    @explains_errors
    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        solver = self._solver
        self._prefix = prefix = ksp.getOptionsPrefix() or ""
        self._apply(self._memory.settings.from_options(prefix))
        if capi.wants_help() and solver.comm.rank == 0:
            show(self._memory.settings.help(prefix))
        database = PETSc.Options(prefix)
        solver.rtol_named = database.hasName("ksp_rtol")
        solver.norm_named = database.hasName("ksp_norm_type")
        solver.inner.set_from_options(prefix)
        solver.inner.ksp.setTabLevel(ksp.getTabLevel() + 1)

    def setUp(self, ksp: PETSc.KSP) -> None:
        if self._prefix is None:
            self.setFromOptions(ksp)
        self._solver.before_pc_set_up(ksp)

    def reset(self, ksp: PETSc.KSP) -> None:
        self._solver.reset()

    @explains_errors
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.solve(ksp, b, x, transposed=False)

    @explains_errors
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.solve(ksp, b, x, transposed=True)

    @property
    def buildSolution(self) -> Callable[[PETSc.KSP, PETSc.Vec], None] | None:
        """PETSc looks this up at each KSPBuildSolution.

        A method could not serve a caller that brings no vector. So during a solve the look-up itself brings
        the solution vector up to date, and None leaves the rest to PETSc's default.
        """
        if self._attached is not None and self._attached.refresh_solution():
            return None
        return lambda ksp, x: ksp.getSolution().copy(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != "ascii":
            return
        settings = self._memory.settings
        set_up = settings.pc_setup if self._defers else "eager, since this version of PETSc allows no other"
        lines = [
            f"at most {settings.max_snapshots} basis vectors, oversampling {settings.oversampling:g}",
            f"margin {settings.margin:g}, back-off {'on' if settings.backoff else 'off'}, PC set-up {set_up}",
            *self.getStatistics().lines(),
            "full solves use this KSP, with the PC of the outer one:",
        ]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")
        viewer.pushASCIITab()
        self.getKSP().view(viewer)
        viewer.popASCIITab()

    @property
    def _solver(self) -> Solver:
        if self._attached is None:
            raise SNAPError("this snappetsc.KSP serves no KSP; pass it to ksp.setPythonContext first")
        return self._attached

    def _apply(self, settings: Settings) -> None:
        if self._attached is not None:
            comm = self._attached.comm
            with together(comm):
                self._memory.report.schedule(settings.view, self._prefix or "", writer=comm.rank == 0)
        self._memory.settings = settings
