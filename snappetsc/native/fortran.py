"""The Fortran module, written from snappetsc.h so that the two cannot differ.

Each function becomes a subroutine with a last argument ``ierr``, which calls it through iso_c_binding.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_PROTOTYPE = re.compile(r"^PETSC_EXTERN PetscErrorCode (SNAP\w+)\((.*)\);$", re.MULTILINE)
_PARAMETER = re.compile(r"(?:const )?(\w+) (\*?)(\w+)(\[\])?")
_REASON = re.compile(r"^  (SNAP_\w+ += -?\d+)", re.MULTILINE)
_OBJECTS = ("SNAP", "Mat", "Vec", "IS", "KSP")
_NUMBERS = {
    "PetscInt": "PetscInt",
    "PetscReal": "PetscReal",
    "PetscScalar": "PetscScalar",
    "SNAPConvergedReason": "integer(c_int)",
}

_MODULE = """\
! Generated from snappetsc.h, which describes the calls.
#include <petsc/finclude/petscksp.h>
module snappetsc
  use, intrinsic :: iso_c_binding
  use petscksp
  implicit none
  private

  type, public :: tSNAP
    integer(c_intptr_t) :: v = 0
  end type

{declarations}
  interface
{callbacks}\
    integer(c_int) function get_closure(snap, callback, ctx, closure) bind(C, name='SNAPGetClosure_Fortran')
      import
      integer(c_intptr_t), value :: snap
      type(c_funptr), value :: callback
      type(c_ptr), value :: ctx
      type(c_ptr) :: closure
    end function
  end interface

contains

  subroutine copy_text(address, text)
    type(c_ptr) :: address
    character(*) :: text
    character(kind=c_char), pointer :: letters(:)
    integer :: k
    text = ''
    if (.not. c_associated(address)) return
    call c_f_pointer(address, letters, [len(text)])
    do k = 1, len(text)
      if (letters(k) == c_null_char) exit
      text(k:k) = letters(k)
    end do
  end subroutine

  ! In Fortran a null array is a variable of PETSc's, known by its address.
  type(c_ptr) function address_of(numbers)
    type(*), target :: numbers(..)
    address_of = c_loc(numbers)
    if (same(numbers, PETSC_NULL_SCALAR)) address_of = c_null_ptr
    if (same(numbers, PETSC_NULL_REAL)) address_of = c_null_ptr
    if (same(numbers, PETSC_NULL_INTEGER)) address_of = c_null_ptr
#if PETSC_VERSION_GE(3,22,0)
    if (same(numbers, PETSC_NULL_SCALAR_ARRAY)) address_of = c_null_ptr
    if (same(numbers, PETSC_NULL_REAL_ARRAY)) address_of = c_null_ptr
    if (same(numbers, PETSC_NULL_INTEGER_ARRAY)) address_of = c_null_ptr
#endif
  end function

  logical function same(one, other)
    type(*), target :: one(..), other(..)
    same = c_associated(c_loc(one), c_loc(other))
  end function

  ! In Fortran the standard viewers are numbers, not objects.
  integer(c_intptr_t) function viewer_handle(viewer)
    type(tPetscViewer) :: viewer, to
    PetscErrorCode :: ierr
    to = viewer
    if (viewer%v == PETSC_VIEWER_STDOUT_WORLD%v) call PetscViewerASCIIGetStdout(PETSC_COMM_WORLD, to, ierr)
    if (viewer%v == PETSC_VIEWER_STDOUT_SELF%v) call PetscViewerASCIIGetStdout(PETSC_COMM_SELF, to, ierr)
    if (viewer%v == PETSC_VIEWER_STDERR_WORLD%v) call PetscViewerASCIIGetStderr(PETSC_COMM_WORLD, to, ierr)
    if (viewer%v == PETSC_VIEWER_STDERR_SELF%v) call PetscViewerASCIIGetStderr(PETSC_COMM_SELF, to, ierr)
    viewer_handle = to%v
  end function

{subroutines}
end module
"""

_SUBROUTINE = """\
  subroutine {name}({dummies})
{declarations}\
    PetscErrorCode :: ierr
    interface
      integer(c_int) function in_c({names}) bind(C, name='{symbol}')
        import
{c_declarations}\
      end function
    end interface
{statements}\
  end subroutine
"""


@dataclass(frozen=True)
class FortranArgument:
    """One parameter of a C function. In each piece of Fortran, {} stands for its name."""

    declaration: str
    c_type: str
    actual: str  # what C is passed
    before: str = ""
    after: str = ""


_ADDRESS, _HANDLE, _INT = "type(c_ptr), value", "integer(c_intptr_t), value", "integer(c_int), value"
_SPECIAL = {
    "char": FortranArgument(
        "character(*) :: {}", "character(kind=c_char), dimension(*)", "trim({})//c_null_char"
    ),
    "char *": FortranArgument(
        "character(*) :: {}; type(c_ptr) :: found",
        "type(c_ptr)",
        "found",
        before="found = c_null_ptr",
        after="call copy_text(found, {})",
    ),
    "void *": FortranArgument("type(*), target :: {}(..); type(c_ptr) :: closure", _ADDRESS, "closure"),
    "MPI_Comm": FortranArgument("integer :: {}", _INT, "int({}, c_int)"),
    "PetscBool": FortranArgument("PetscBool :: {}", _INT, "merge(1_c_int, 0_c_int, {})"),
    "PetscViewer": FortranArgument("type(tPetscViewer) :: {}", _HANDLE, "viewer_handle({})"),
}


def _argument(kind: str, pointer: str, array: str) -> FortranArgument:
    if special := _SPECIAL.get(f"{kind} {pointer}".strip()):
        return special
    if kind.endswith("Fn"):  # C gets a function of interface/fortran.c, and a closure as its context
        enclose = "ierr = get_closure(snap%v, c_funloc({}), c_loc(ctx), closure); if (ierr /= 0) return"
        return FortranArgument("external :: {}", "type(c_funptr), value", f"c_funloc({kind})", before=enclose)
    declared = f"type(t{kind})" if kind in _OBJECTS else _NUMBERS[kind]
    if pointer or array:
        actual = "c_loc({})" if kind in _OBJECTS else "address_of({}(1))" if array else "address_of({})"
        return FortranArgument(declared + ", target :: {}" + ("(*)" if array else ""), _ADDRESS, actual)
    if kind in _OBJECTS:
        return FortranArgument(declared + " :: {}", _HANDLE, "{}%v")
    return FortranArgument(declared + " :: {}", f"{declared}, value", "{}")


def _lines(indent: int, lines: Iterable[str]) -> str:
    return "".join(f"{' ' * indent}{line}\n" for line in lines if line)


def _subroutine(function: str, parameters: str) -> str:
    found = _PARAMETER.findall(parameters)
    arguments = {name: _argument(kind, pointer, array) for kind, pointer, name, array in found}

    def pieces(field: str) -> list[str]:
        return [getattr(argument, field).format(name) for name, argument in arguments.items()]

    call = "ierr = in_c(" + ", &\n      ".join(pieces("actual")) + ")"
    return _SUBROUTINE.format(
        name=function,
        symbol=f"{function}_Fortran" if "MPI_Comm" in parameters else function,
        dummies=", ".join([*arguments, "ierr"]),
        names=", ".join(arguments),
        declarations=_lines(4, pieces("declaration")),
        c_declarations=_lines(8, (f"{each.c_type} :: {name}" for name, each in arguments.items())),
        statements=_lines(4, [*pieces("before"), call, *pieces("after")]),
    )


def module_source(header: str) -> str:
    """The module for the text of snappetsc.h."""
    functions, callbacks = _PROTOTYPE.findall(header), re.findall(r"typedef PetscErrorCode (\w+)", header)
    reasons = [f"integer(c_int), parameter, public :: {reason}" for reason in _REASON.findall(header)]
    return _MODULE.format(
        declarations=_lines(2, [*reasons, *(f"public :: {name}" for name, _ in functions)]),
        callbacks=_lines(4, (f"subroutine {f}() bind(C, name='{f}_Fortran'); end" for f in callbacks)),
        subroutines="\n".join(_subroutine(*function) for function in functions),
    )
