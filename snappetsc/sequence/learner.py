"""The learner, which is the KSPGuess of the native library, as the KSP type sees it."""

import ctypes
import functools
import warnings
from dataclasses import dataclass, fields

from .. import native
from ..errors import SNAPError
from . import capi
from .capi import PETSc


@dataclass(frozen=True)
class Statistics:
    """Counts and wall times, in seconds on this rank, since the KSP was made."""

    accepted: int = 0  #: solves that needed no iteration
    full: int = 0  #: solves that the inner solver finished
    backed_off: int = 0  #: those full solves for which no guess was tried because guesses had not paid
    iterations: int = 0  #: of the inner solver
    basis_size: int = 0
    sampled_rows: int = 0
    accepted_time: float = 0.0
    full_time: float = 0.0
    learning_time: float = 0.0  #: the part of ``full_time`` that went on guessing and on the basis


class _NativeStatistics(ctypes.Structure):  # SNAPGuessStatistics
    _fields_ = [(f.name, ctypes.c_int64 if f.type is int else ctypes.c_double) for f in fields(Statistics)]


@functools.cache
def _load() -> ctypes.PyDLL | str:
    """The library, or why there is none."""
    try:
        library = ctypes.PyDLL(native.library())
    except (SNAPError, OSError) as error:
        return str(error)
    return "it was built for another PETSc" if library.PetscDLLibraryRegister_snappetsc() else library


class NativeLearner:
    """Guesses for the solves of the inner KSP. Where the library cannot be built it does nothing."""

    def __init__(self, outer: PETSc.KSP, inner: PETSc.KSP) -> None:
        comm, loaded = outer.comm.tompi4py(), _load()
        #: Why it cannot learn, on any of the ranks, or "".
        self.obstacle: str = max(comm.allgather(loaded if isinstance(loaded, str) else ""))
        self._library = None if self.obstacle or isinstance(loaded, str) else loaded
        self._inner = inner
        if self.obstacle and comm.rank == 0:
            warnings.warn(f"snappetsc.KSP solves in full, and cannot learn: {self.obstacle}", stacklevel=1)

    def _call(self, name: str, *arguments: object) -> None:
        if self._library is not None:
            capi.call(name, *arguments, library=self._library)

    def configure(self, handle: int, options: dict[str, str]) -> None:
        """What is learnt stays with the outer KSP. Given another type, that goes on guessing by itself."""
        outer = ctypes.c_void_p(handle)
        self._call("SNAPGuessDelegate", outer, self._inner)
        for name, text in options.items():
            self._call("SNAPGuessSetOption", outer, name.encode(), text.encode(errors="surrogateescape"))

    def statistics(self) -> Statistics:
        values = _NativeStatistics()
        self._call("SNAPGuessGetStatistics", self._inner, ctypes.byref(values))
        return Statistics(*(getattr(values, item.name) for item in fields(Statistics)))
