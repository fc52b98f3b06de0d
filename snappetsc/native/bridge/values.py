"""The arguments of a call from C, as Python objects. ../interface/snapimpl.h has the same two structures."""

import ctypes
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime import PETSc

PROTOCOL = 1
SCALAR, INDEX = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
# Arrays are views of the program's memory. Scalars come as rows; the others are flat.
_ARRAYS = {"S": SCALAR, "R": np.float64, "I": INDEX, "E": np.intc, "B": np.uint8, "A": np.uintp}


class CValue(ctypes.Structure):
    _fields_ = [
        ("kind", ctypes.c_int),
        ("fault", ctypes.c_int),
        ("name", ctypes.c_char_p),
        ("rows", ctypes.c_int64),
        ("columns", ctypes.c_int64),
        ("integer", ctypes.c_int64),
        ("real", ctypes.c_double),
        ("data", ctypes.c_void_p),
        ("function", ctypes.c_void_p),
        ("loop", ctypes.c_void_p),
    ]


Dispatch = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_char_p, ctypes.POINTER(CValue))


class CLink(ctypes.Structure):
    _fields_ = [
        ("protocol", ctypes.c_int),
        ("scalar_size", ctypes.c_int),
        ("index_size", ctypes.c_int),
        ("dispatch", Dispatch),
        ("message", ctypes.c_char * 1800),
        ("trace", ctypes.c_char * 1024),
    ]


class SizeError(ValueError):
    """An array of the program's has the wrong length."""


def _petsc4py_wrapper() -> Callable[[int], Any]:
    """The function of petsc4py's C interface that wraps a handle, and takes a reference to it."""
    capsule, api = PETSc.__pyx_capi__["PyPetscObject_New"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    find = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(find(capsule, name))


_wrap = _petsc4py_wrapper()


def view(address: int | None, dtype: Any, count: int) -> np.ndarray:
    memory: Any = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address or 0)
    return np.frombuffer(memory, dtype) if count else np.empty(0, dtype)


def decode(value: CValue, borrowed: list[Any]) -> Any:
    """The Python form of any kind but a callback. The caller must destroy what is added to ``borrowed``."""
    match kind := chr(value.kind):
        case "n":
            return None
        case "i":
            return value.integer
        case "b":
            return bool(value.integer)
        case "r":
            return value.real
        case "t":
            return os.fsdecode(ctypes.string_at(value.data))
        case "p":  # a parameter, whose length only the handle knows
            return value.data
        case "o" | "O":
            objects = [
                _wrap(handle) for handle in (ctypes.c_void_p * value.rows).from_address(value.data or 0)
            ]
            borrowed += objects
            return objects if kind == "O" else objects[0]
    array = view(value.data, _ARRAYS[kind], value.rows * value.columns)
    return array.reshape(value.rows, value.columns) if kind == "S" else array


def narrowed(values: np.ndarray) -> np.ndarray:
    """Real if it can be: C has no other way to say so on a complex build, and real models are cheaper."""
    return values.real if values.dtype.kind == "c" and not values.imag.any() else values


def as_scalars(values: Any, name: str) -> np.ndarray:
    """A contiguous array of PetscScalar."""
    array = np.asarray(values)
    if SCALAR.kind != "c" and (array := narrowed(array)).dtype.kind == "c":
        raise ValueError(f"the model has complex {name}, which a program with real scalars cannot take")
    return np.ascontiguousarray(array, SCALAR)
