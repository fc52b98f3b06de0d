"""A program's callbacks in the forms that the SNAP object takes. Their loops are in ../interface."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from .values import INDEX, SCALAR, CLink, CValue, as_scalars, narrowed


class CallbackError(Exception):
    """A callback returned an error code. The arguments are that code and a message."""

    def __str__(self) -> str:
        return str(self.args[1])


@cache
def _prototype(count: int) -> Any:
    return ctypes.PYFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * count)


class CCallback:
    """A C function with its context."""

    def __init__(self, link: CLink, snap: int, value: CValue) -> None:
        self._link, self._name, self._loop = link, value.name.decode(), value.loop
        self._leading = (snap, value.function, value.data)

    def _run(self, *arguments: Any) -> None:
        words = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments]
        self._link.trace = b""
        if code := _prototype(3 + len(words))(self._loop)(*self._leading, *words):
            trace = self._link.trace.decode(errors="replace")
            raise CallbackError(code, f"The callback {self._name} returned error {code}. {trace}".rstrip())

    def coefficients(self, terms: int) -> Callable[[np.ndarray], Any]:
        """A vectorized theta."""

        def theta(ps: np.ndarray) -> Any:
            values = np.empty((len(ps), terms), SCALAR)
            self._run(len(ps), ps[0].size, as_scalars(ps, "parameters"), terms, values)
            values = narrowed(values)
            return tuple(values[0].tolist()) if len(ps) == 1 else tuple(values.T)

        return theta

    def rhs(self, snap: Any, p: Any, rows: np.ndarray) -> np.ndarray:
        b = np.empty(len(rows), SCALAR)
        self._run(as_scalars(p, "parameters"), len(rows), np.ascontiguousarray(rows, INDEX), b)
        return b

    def rows(self, width: int, size: int) -> Callable[..., Any]:
        """A row function for a matrix of ``size`` columns."""

        def rows(snap: Any, p: Any, wanted: np.ndarray) -> tuple[sp.csr_matrix, np.ndarray]:
            count, room = len(wanted), (len(wanted) + 1) * width  # a row too long is reported, within reason
            starts, columns = np.empty(count + 1, INDEX), np.empty(room, INDEX)
            values, b = np.empty(room, SCALAR), np.empty(count, SCALAR)
            indices = np.ascontiguousarray(wanted, INDEX)
            self._run(as_scalars(p, "parameters"), count, indices, width, starts, columns, values, b)
            used = starts[-1]
            return sp.csr_matrix((values[:used], columns[:used], starts), shape=(count, size)), b

        return rows

    def assemble(self, snap: Any, p: Any, A: Any, b: Any) -> None:
        self._run(as_scalars(p, "parameters"), None if A is None else A.handle, b.handle)

    def monitor(self, snap: Any, snapshots: int, residual: float) -> None:
        self._run(int(snapshots), np.array([residual], np.float64))
