"""PETSc, and those public functions of its C interface that petsc4py does not wrap in every version."""

import ctypes
import sys
from typing import Any

import petsc4py

if "petsc4py.PETSc" not in sys.modules:
    petsc4py.init(sys.argv)  # or it ignores the command line

from petsc4py import PETSc  # noqa: E402

__all__ = ["PETSc"]

# Symbols are looked up through petsc4py's extension, so they are those of the PETSc that is running.
_library = ctypes.PyDLL(PETSc.__file__)
_Int = {4: ctypes.c_int32, 8: ctypes.c_int64}[PETSc.IntType().itemsize]


def call(name: str, *arguments: Any, library: ctypes.PyDLL = _library) -> None:
    """Call a function of PETSc. Arguments are petsc4py objects, enumerators, None or ctypes values."""
    values = [ctypes.c_void_p(item.handle) if isinstance(item, PETSc.Object) else item for item in arguments]
    if code := getattr(library, name)(*values):
        raise PETSc.Error(code)


def _query(name: str, *arguments: Any) -> int:
    """The last argument, a PetscBool or an enumerator, which the function sets."""
    # PetscBool has one byte or four, by version. Either way zero stays zero.
    result = ctypes.c_int(0)
    call(name, *arguments, ctypes.byref(result))
    return result.value


def reuses_preconditioner(pc: PETSc.PC) -> bool:
    return bool(_query("PCGetReusePreconditioner", pc))


def has_failed(pc: PETSc.PC) -> bool:
    return bool(_query("PCGetFailedReason", pc))


def wants_help() -> bool:
    return bool(_query("PetscOptionsHasHelp", None))


def set_ksp_type(handle: int, name: str) -> None:
    call("KSPSetType", ctypes.c_void_p(handle), name.encode())


def support_norm(ksp: PETSc.KSP, norm: int, side: int, priority: int) -> None:
    call("KSPSetSupportedNorm", ksp, norm, side, _Int(priority))
