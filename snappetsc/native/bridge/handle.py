"""The SNAP object as C sees it."""

import math
from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import SNAPError
from ...online.results import Sweep
from ...parallel.collectives import total
from ...snap import SNAP
from .callbacks import CCallback
from .values import SCALAR, SizeError, as_scalars, narrowed, view

_WHY_MISSING = {
    "outputs": "call SNAPSetOutputs before it",
    "coefficients": "ask SNAPSweep to keep them",
    "errors": "call SNAPSetErrorTolerances before it",
    "output_errors": "call SNAPSetOutputs and SNAPSetErrorTolerances before it",
}


class SNAPHandle:
    """The methods whose arguments differ between the two languages. All others are the SNAP's own."""

    def __init__(self, comm: int) -> None:
        self.comm = MPI.Comm.f2py(comm)
        self._snap = SNAP().create(self.comm)
        #: Those of one parameter in each set that has been given, the latest last.
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._sweep: Sweep | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._snap, name)

    # The problem

    def setSplitOperator(self, mats: list[Any], theta: CCallback) -> None:
        self._snap.setSplitOperator(mats, theta.coefficients(len(mats)), vectorized=True)

    def setSplitRHS(self, vecs: list[Any], theta: CCallback) -> None:
        self._snap.setSplitRHS(vecs, theta.coefficients(len(vecs)), vectorized=True)

    def setRHSFunction(self, rhs: CCallback) -> None:
        self._snap.setRHSFunction(rhs.rhs)

    def setFunction(self, assemble: CCallback, A: Any, b: Any, learn: bool) -> None:
        self._snap.setFunction(assemble.assemble, A, b, learn)

    def setRowFunction(self, row: CCallback, width: int, mlocal: int, m: int, nlocal: int, n: int) -> None:
        size = max(n, int(total(self.comm, nlocal)))  # either may be PETSC_DECIDE
        self._snap.setRowFunction(row.rows(width, size), ((mlocal, m), (nlocal, n)))

    def setMonitor(self, monitor: CCallback) -> None:
        self._snap.setMonitor(monitor.monitor)

    # Parameters

    @property
    def _shape(self) -> tuple[int, ...] | None:
        """A parameter's in Python, where a dimension of 1 is a scalar unless a loaded model differs."""
        return next(reversed(self._shapes.values()), None)

    def _parameters(self, rows: np.ndarray) -> np.ndarray:
        count, dimension = rows.shape
        shape = self._shape if self._shape is not None and math.prod(self._shape) == dimension else None
        return narrowed(rows).reshape(count, *(shape or (() if dimension == 1 else (dimension,))))

    def _set_parameters(self, name: str, setter: Any, rows: np.ndarray | None) -> None:
        ps = None if rows is None else self._parameters(rows)
        setter(ps)
        self._shapes.pop(name, None)
        if ps is not None:
            self._shapes[name] = ps.shape[1:]

    def setTrainingParameters(self, rows: np.ndarray | None) -> None:
        self._set_parameters("training", self._snap.setTrainingParameters, rows)

    def setSnapshotParameters(self, rows: np.ndarray | None) -> None:
        self._set_parameters("snapshots", self._snap.setSnapshotParameters, rows)

    def addSnapshot(self, row: np.ndarray, x: Any) -> None:
        self._set_parameters("given", lambda ps: self._snap.addSnapshot(ps[0], x), row)

    def load(self, path: str) -> None:
        self._shapes = {"loaded": self._snap.load(path).getSnapshotParameters().shape[1:]}

    def reset(self) -> None:
        self._snap.reset()
        self._shapes.pop("given", None)

    def getParameterDimension(self) -> int:
        if self._shape is None:
            raise SNAPError(
                "no parameters are set: call SNAPSetTrainingParameters, SNAPSetSnapshotParameters, "
                "SNAPAddSnapshot or SNAPLoad"
            )
        return math.prod(self._shape)

    # Solving

    def refused(self, method: str) -> None:
        """C has refused the arguments of a call, which must not leave the results of the one before."""
        if method == "sweep":
            self._sweep = None
        if method in ("solve", "sweep"):
            self._snap._last = None

    def solve(self, address: int, x: Any) -> None:
        row = view(address, SCALAR, self.getParameterDimension())
        self._snap.solve(self._parameters(row[np.newaxis])[0], x)

    def sweep(self, rows: np.ndarray, coefficients: bool) -> None:
        self._sweep = None  # so that a failure does not leave the one before to be read
        self._sweep = self._snap.sweep(self._parameters(rows), coefficients)

    def expand(self, coefficients: np.ndarray, x: Any) -> None:
        self._snap.expand(coefficients[:, 0], x)

    # Results, into the program's memory

    def read(self, getter: str, target: np.ndarray) -> None:
        target[0] = getattr(self, getter)()

    def read_text(self, getter: str, buffer: np.ndarray, pointer: np.ndarray) -> None:
        text = getattr(self, getter)().encode()[: len(buffer) - 1] + b"\0"
        buffer[: len(text)] = np.frombuffer(text, np.uint8)
        pointer[0] = buffer.ctypes.data

    def read_sweep(self, field: str, target: np.ndarray) -> None:
        if self._sweep is None:
            raise SNAPError("there is no sweep to read: call SNAPSweep first")
        values, name = getattr(self._sweep, field), field.replace("_", " ")
        if values is None:
            raise SNAPError(f"the last sweep has no {name}: {_WHY_MISSING[field]}")
        if values.size != target.size:
            raise SizeError(
                f"the length is {target.size}, but the last sweep's {name} number {values.size}, "
                f"for {len(values)} points"
            )
        target.reshape(values.shape)[...] = as_scalars(values, name) if values.dtype.kind == "c" else values

    def getKSP(self, pointer: np.ndarray) -> None:
        ksp = self._snap.getKSP()
        pointer[0] = ksp.handle
        ksp.destroy()  # only our reference

    def getConvergedReasonString(self) -> str:
        reason = self._snap.getConvergedReason()
        return reason.name if reason else "CONVERGED_ITERATING"

    def getSampledRowCount(self) -> int:
        return len(self._snap.getSampledRows()[0])
