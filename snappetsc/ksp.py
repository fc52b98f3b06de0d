"""A KSP type that speeds up programs which call KSPSolve in a loop, from the command line alone.

./app -python -ksp_type python -ksp_python_type snappetsc.KSP
"""

import atexit
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .errors import SNAPError
from .sequence import capi
from .sequence.capi import PETSc
from .sequence.host import EMBEDDED, explains_errors
from .sequence.inner import InnerSolver
from .sequence.learner import NativeLearner, Statistics
from .sequence.options import GuessSettings
from .sequence.outer import support_all_norms

# KSPSetFromOptions makes a new context each time. This attribute of the PETSc KSP hands the settings on.
_SETTINGS = "__snappetsc__"

_TAKEN = "this snappetsc.KSP already serves a KSP; make one for each"

_served: dict[int, InnerSolver] = {}  # by the handle of the KSP


@atexit.register
def _leave_with_python() -> None:
    """Give the KSPs that are left their inner type.

    petsc4py 3.18 would reset them once Python has gone, and crash.
    """
    # In a compiled program, PETSc is being finalised and will not touch them again.
    while _served and not EMBEDDED and not PETSc.Sys.isFinalized():
        handle, solver = _served.popitem()
        name = solver.ksp.getType()
        capi.set_ksp_type(handle, "gmres" if name in (None, "python") else name)


class KSP:
    """The context of a KSP of type ``python`` that learns from the systems which it solves.

    An inner KSP solves them, with the program's PC and convergence test and the KSPGuess ``snap``.

    Programs may call ``setParameters``, ``getKSP`` and ``getStatistics`` on ``ksp.getPythonContext()``.
    PETSc calls the other methods. All but ``getStatistics`` are collective.
    """

    _learner: NativeLearner

    def __init__(self) -> None:
        self._settings = GuessSettings()
        self._attached: InnerSolver | None = None
        self._handle = 0  # of the KSP that it serves: a reference would keep that alive
        self._options_read = False
        self._solution: PETSc.Vec | None = None  # the program's vector, during a solve
        self._statistics = Statistics()  # for when there is no learner to ask

    def __getstate__(self) -> dict[str, Any]:
        """What copies and pickles get. A copy of a context in use would outlive the KSP that it points to."""
        if self._attached is not None:
            raise TypeError(
                "a snappetsc.KSP that serves a KSP cannot be copied or pickled: make one for each KSP, "
                "or copy its getStatistics()"
            )
        return {name: value for name, value in vars(self).items() if name != "_learner"}

    def setParameters(self, **values: Any) -> None:
        """Set options by name: ``setParameters(max_snapshots=20)`` is ``-snap_max_snapshots 20``."""
        self._apply(self._settings.changed(**values))

    def getKSP(self) -> PETSc.KSP:
        """The inner solver, which answers to ``-snap_ksp_*``. It borrows the PC of the outer one."""
        return self._solver.ksp

    def getStatistics(self) -> Statistics:
        """What ``-snap_view`` reports, so far."""
        if self._attached is not None and not self._learner.obstacle:
            self._statistics = self._learner.statistics()
        return self._statistics

    def create(self, ksp: PETSc.KSP) -> None:
        if self._attached is not None:
            raise SNAPError(_TAKEN)
        support_all_norms(ksp)
        self._handle, self._options_read = ksp.handle, False
        self._attached = _served[ksp.handle] = InnerSolver(ksp.comm)
        self._learner = NativeLearner(ksp, self._attached.ksp)
        earlier = ksp.getAttr(_SETTINGS)
        self._apply(earlier if earlier and self._settings == GuessSettings() else self._settings)

    def destroy(self, ksp: PETSc.KSP) -> None:
        if self._attached is None or ksp.handle != self._handle:
            return
        self.getStatistics()
        ksp.setAttr(_SETTINGS, self._settings)
        _served.pop(ksp.handle, None)
        self._attached.destroy()
        self._attached = None
        if self._settings.view is not None:
            sys.stdout.flush()  # the report may follow

    @explains_errors
    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        solver, prefix = self._solver_of(ksp), ksp.getOptionsPrefix() or ""
        self._options_read = True
        self._apply(self._settings.from_options(prefix))
        if PETSc.Options(prefix).hasName("ksp_rtol"):
            self._learner.configure(self._handle, {"rtol_named": "true"})
        if capi.wants_help():
            PETSc.Sys.Print(self._settings.help(prefix), comm=ksp.comm)
        solver.set_from_options(prefix)
        solver.ksp.setTabLevel(ksp.getTabLevel() + 1)

    def setUp(self, ksp: PETSc.KSP) -> None:
        if not self._options_read:
            self.setFromOptions(ksp)

    def reset(self, ksp: PETSc.KSP) -> None:
        if self._attached is not None and ksp.handle == self._handle:
            self._attached.reset()

    @explains_errors
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=False)

    @explains_errors
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, b, x, transposed=True)

    @property
    def buildSolution(self) -> Callable[[PETSc.KSP, PETSc.Vec], None] | None:
        """PETSc looks this up at each KSPBuildSolution.

        A method could not serve a caller that brings no vector. So during a solve the look-up itself brings
        the solution vector up to date, and None leaves the rest to PETSc's default.
        """
        if self._solution is not None:
            self._solver.build_solution(self._solution)
            return None
        return lambda ksp, x: ksp.getSolution().copy(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != "ascii":
            return
        if self._learner.obstacle:
            viewer.printfASCII(
                "  it cannot learn without the native library: see `snappetsc config --library`\n"
            )
        viewer.printfASCII("  solves use this KSP, with the PC of the outer one:\n")
        viewer.pushASCIITab()
        self.getKSP().view(viewer)
        viewer.popASCIITab()

    @property
    def _solver(self) -> InnerSolver:
        if self._attached is None:
            raise SNAPError("this snappetsc.KSP serves no KSP; pass it to ksp.setPythonContext first")
        return self._attached

    def _solver_of(self, ksp: PETSc.KSP) -> InnerSolver:
        """A KSP keeps its context even if ``create`` has refused it."""
        if self._attached is not None and ksp.handle != self._handle:
            raise SNAPError(_TAKEN)
        return self._solver

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        solver = self._solver_of(ksp)
        if self._settings.monitor:
            sys.stdout.flush()
        self._solution = x
        try:
            solver.solve(ksp, b, x, transposed)
        finally:
            self._solution = None
        if self._learner.obstacle:
            done = self._statistics
            self._statistics = replace(done, full=done.full + 1, iterations=done.iterations + ksp.its)

    def _apply(self, settings: GuessSettings) -> None:
        if self._attached is not None:
            self._learner.configure(self._handle, settings.texts())
        self._settings = settings
