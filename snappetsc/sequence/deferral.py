"""Put off the set-up of the program's preconditioner until a full solve needs it.

The PC stays on the program's KSP, so every handle to it and every call on it keeps its meaning. KSPSetUp
calls the type's ``setUp`` just before PCSetUp. There we raise the PC's reuse flag, which makes PCSetUp
return at once, and ``solve`` lowers it again.

PETSc calls ``setUp`` for a new matrix only for types that ask, as Chebyshev does, through the field
``setupnewmatrix``. No function sets that field, so we find it by experiment on a KSP of our own.
"""

import ctypes
import functools

from . import capi
from .capi import PETSc

_NEW_MATRIX, _NEW_RHS = 1, 2  # KSPSetUpStage, the field before ours
_SEARCH_BYTES = 4096


class _Counter:
    calls = 0

    def setUp(self, ksp: PETSc.KSP) -> None:
        self.calls += 1


@functools.cache
def _flag_offset() -> int | None:
    """Where ``setupnewmatrix`` lies in a KSP, or None unless writing there does just what it should."""
    matrix = PETSc.Mat().createDense((1, 1), comm=PETSc.COMM_SELF)
    matrix.setUp()
    matrix.assemble()
    counter = _Counter()
    ksp = PETSc.KSP().createPython(counter, comm=PETSc.COMM_SELF)
    ksp.setOptionsPrefix("snappetsc_probe_")
    ksp.getPC().setType("none")
    ksp.setOperators(matrix)

    def is_stage(word: ctypes.c_int) -> bool:
        if word.value != _NEW_RHS:
            return False
        ksp.setOperators(matrix)
        changed = word.value == _NEW_MATRIX
        ksp.setUp()
        return changed and word.value == _NEW_RHS

    try:
        ksp.setUp()
        size = ctypes.sizeof(ctypes.c_int)
        places = range(0, _SEARCH_BYTES, size)
        stage = next((k for k in places if is_stage(ctypes.c_int.from_address(ksp.handle + k))), None)
        if stage is None:
            return None
        flag = ctypes.c_uint8.from_address(ksp.handle + stage + size)
        unset = flag.value
        ksp.setType("chebyshev")
        if (unset, flag.value) != (0, 1):
            return None
        ksp.setType("python")
        ksp.setPythonContext(counter)
        ksp.setUp()
        before, flag.value = counter.calls, 1
        ksp.setOperators(matrix)
        ksp.setUp()
        return stage + size if counter.calls == before + 1 else None
    finally:
        ksp.destroy()
        matrix.destroy()


def announce_new_matrices(ksp: PETSc.KSP, wanted: bool) -> bool:
    """Have PETSc call ``setUp`` for every new matrix, or stop. False if this PETSc does not allow it."""
    offset = _flag_offset()
    if offset is not None:
        ctypes.c_uint8.from_address(ksp.handle + offset).value = wanted
    return offset is not None


def mark_solve(ksp: PETSc.KSP) -> None:
    """End a solve with a residual history that is not empty, for ``inside_solve``."""
    if not len(ksp.getConvergenceHistory()):
        ksp.logConvergenceHistory(ksp.getResidualNorm())
    if not len(ksp.getConvergenceHistory()):  # so the program keeps none
        ksp.setConvergenceHistory(1, reset=True)
        ksp.logConvergenceHistory(ksp.getResidualNorm())


def inside_solve(ksp: PETSc.KSP) -> bool:
    """Whether KSPSolve, which clears the history first, made this call of ``setUp``, not the program."""
    return not len(ksp.getConvergenceHistory())


class Deferral:
    """The reuse flag of the program's PC, borrowed and given back."""

    def __init__(self) -> None:
        self._held: list[PETSc.PC] = []  # the PC, and then those of its blocks
        self._owed = False

    def hold(self, pc: PETSc.PC) -> None:
        """Keep a PC that has been set up as it is."""
        if self._held and self._held[0] != pc:
            self.release()
        if self._raise_flag(pc):
            self._owed = True
            # In newer versions of PETSc the blocks ignore their owner's flag.
            if pc.getType() == "bjacobi" and hasattr(pc, "getBJacobiSubKSP"):
                pc.setUp()  # does nothing unless there are no blocks yet
                for block in pc.getBJacobiSubKSP():
                    self._raise_flag(block.getPC())

    def _raise_flag(self, pc: PETSc.PC) -> bool:
        if capi.reuses_preconditioner(pc):
            return False
        pc.setReusePreconditioner(True)
        self._held.append(pc)
        return True

    def release(self) -> None:
        while self._held:
            self._held.pop().setReusePreconditioner(False)

    def set_up(self, pc: PETSc.PC) -> None:
        """Bring the PC up to date. A program that now reuses it still gets a set-up that was put off."""
        self.release()
        lagging = self._owed and capi.reuses_preconditioner(pc)
        if lagging:
            pc.setReusePreconditioner(False)
        try:
            pc.setUp()
        finally:
            if lagging:
                pc.setReusePreconditioner(True)
        self._owed = False
