"""From a call in C to a method, and from an exception to a PETSc error."""

import gc
import re
import traceback
from typing import Any

from ...errors import FileFormatError, NotConvergedError, SNAPError, SnapshotError
from ...runtime import PETSc
from .callbacks import CallbackError, CCallback
from .handle import SNAPHandle
from .values import INDEX, PROTOCOL, SCALAR, CLink, Dispatch, SizeError, decode

# The first that fits gives the code, from petscerror.h.
_CODES: tuple[tuple[Any, int], ...] = (
    (SizeError, 60),  # PETSC_ERR_ARG_SIZ
    (FileFormatError, 79),  # PETSC_ERR_FILE_UNEXPECTED
    ((ValueError, TypeError), 62),  # PETSC_ERR_ARG_WRONG
    ((NotConvergedError, SnapshotError), 91),  # PETSC_ERR_NOT_CONVERGED
    (SNAPError, 73),  # PETSC_ERR_ARG_WRONGSTATE
    (OSError, 65),  # PETSC_ERR_FILE_OPEN
    (MemoryError, 55),  # PETSC_ERR_MEM
    (KeyboardInterrupt, 59),  # PETSC_ERR_SIG
)
_PETSC_ERR_LIB = 76
_SETTER = re.compile(r"(?<=call )set(?=[A-Z])|(?<=, )set(?=[A-Z])|(?<= or )set(?=[A-Z])")

_entries: list[Any] = []  # C keeps only their addresses


def connect(address: int) -> None:
    """Have the library whose link is at this address call this package."""
    link = CLink.from_address(address)
    if link.protocol != PROTOCOL:
        raise ImportError("the program was linked against another release of snappetsc: link it again")
    if (link.scalar_size, link.index_size) != (SCALAR.itemsize, INDEX.itemsize):
        raise ImportError(f"petsc4py ({PETSc.__file__}) was built for another PETSc than the program's")
    _entries.append(Dispatch(Dispatcher(link)))
    link.dispatch = _entries[-1]


class Dispatcher:
    """Holds a handle for each SNAP of the program, by its address."""

    def __init__(self, link: CLink) -> None:
        self._link = link
        self._handles: dict[int, SNAPHandle] = {}

    def __call__(self, snap: int, method: bytes, values: Any) -> int:
        try:
            self._call(snap, method.decode(), values)
        except BaseException as error:  # ctypes would print it and return success
            try:
                code, message = self._explain(error)
            except BaseException:  # no memory or stack is left
                code, message = _PETSC_ERR_LIB, type(error).__name__
            self._link.message = message.encode(errors="replace")[: CLink.message.size - 1]
            return code
        return 0

    def _call(self, snap: int, method: str, values: Any) -> None:
        arguments: list[Any] = []
        borrowed: list[Any] = []
        try:
            while (value := values[len(arguments)]).kind:
                is_callback = value.kind == ord("f")
                arguments.append(
                    CCallback(self._link, snap, value) if is_callback else decode(value, borrowed)
                )
            if method == "create":
                self._handles[snap] = SNAPHandle(*arguments)
            elif method == "destroy":
                self._destroy(snap)
            else:
                getattr(self._handles[snap], method)(*arguments)
        finally:
            for obj in borrowed:  # now, on all ranks, and not when the collector finds them
                obj.destroy()

    def _destroy(self, snap: int) -> None:
        comm = self._handles[snap].comm
        self._handles[snap].destroy()
        del self._handles[snap]
        # Python may never run again, so what only its collector would free must go now.
        gc.collect()
        PETSc.garbage_cleanup(PETSc.Comm(comm))

    def _explain(self, error: BaseException) -> tuple[int, str]:
        notes = "".join(f"\n  {note}" for note in getattr(error, "__notes__", ()))
        if isinstance(error, CallbackError):
            return error.args[0], f"{error}{notes}"
        if isinstance(error, PETSc.Error):
            trace = self._link.trace.decode(errors="replace") or "PETSc failed on another rank"
            return error.ierr if error.ierr > 0 else _PETSC_ERR_LIB, trace + notes
        for kinds, code in _CODES:
            if isinstance(error, kinds):
                return code, _SETTER.sub("SNAPSet", str(error) or type(error).__name__) + notes
        return _PETSC_ERR_LIB, "".join(
            traceback.format_exception(type(error), error, error.__traceback__, -4)
        )
