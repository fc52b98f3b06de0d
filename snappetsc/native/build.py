"""Compiling the native library, and the flags with which programs use it."""

import os
import shlex
import subprocess
import warnings
from pathlib import Path

from ..errors import SNAPError
from .cache import folder_for, make_once
from .fortran import module_source
from .installation import Installation, find_petsc, search_path
from .interpreter import python_header

_HERE = Path(__file__).resolve().parent
_NAME = "libsnappetsc.so"  # PETSc takes the name of the entry point from it
_ADVICE = {"CC": "; put it on PATH, or name it in MPICC", "FC": "; put it on PATH, or name it in MPIFC"}


def library() -> str:
    """The path of the shared library for petsc4py's PETSc. The first call compiles it. Not collective."""
    return str(_build_library(find_petsc()))


def compile_flags() -> list[str]:
    """What a C, C++ or Fortran compiler needs for a program that uses snappetsc and PETSc."""
    petsc = find_petsc()
    module = _build_module(petsc)
    return [f"-I{_HERE / 'include'}", *([f"-I{module}"] if module else []), *petsc.includes]


def link_flags() -> list[str]:
    """What the linker needs for such a program."""
    petsc = find_petsc()
    shared, module = _build_library(petsc), _build_module(petsc)
    fortran = [f"-L{module}", "-lsnappetscf"] if module else []
    return [*fortran, *search_path(shared.parent), "-lsnappetsc", *petsc.libraries, "-lm"]


def _build_library(petsc: Installation) -> Path:
    sources, header = sorted(_HERE.rglob("*.c")), python_header(petsc.arch)
    arguments = [
        *petsc.words("CC_FLAGS"),
        *("-O3", "-fPIC", "-fexceptions", "-shared"),
        *("-I.", f"-I{_HERE / 'include'}", f"-I{_HERE}", *petsc.includes),
        *map(str, sources),
        *("-o", _NAME, f"-Wl,-soname,{_NAME}"),
        "-Wl,-z,nodelete",  # PetscFinalize closes the library while objects may still point into it
        *(*petsc.libraries, *petsc.words("BLASLAPACK_LIB"), "-lm", "-ldl", "-pthread"),
    ]

    def make(scratch: Path) -> None:
        (scratch / "snappython.h").write_text(header)
        _run(petsc, "CC", arguments, scratch)

    files = map(Path.read_bytes, [*sources, *sorted(_HERE.rglob("*.h"))])
    target = folder_for([*map(os.fsencode, [*arguments, petsc.configuration, header]), *files]) / _NAME
    make_once([target], make)
    return target


def _build_module(petsc: Installation) -> Path | None:
    """The folder of the Fortran module, if PETSc has modules. Its code is an archive, which C ignores."""
    if not (petsc.directory / petsc.arch / "include/petscksp.mod").exists():
        return None
    source = module_source((_HERE / "include/snappetsc.h").read_text())
    arguments = [*petsc.words("FC_FLAGS"), "-fPIC", *petsc.includes, "-c", "snappetsc.F90"]

    def make(scratch: Path) -> None:
        (scratch / "snappetsc.F90").write_text(source)
        _run(petsc, "FC", arguments, scratch)
        _run(petsc, "AR", ["rcs", "libsnappetscf.a", "snappetsc.o"], scratch)

    # One compiler cannot read another's modules.
    folder = folder_for(map(os.fsencode, [*petsc.words("FC"), *arguments, petsc.configuration, source]))
    try:
        make_once([folder / name for name in ("snappetsc.F90", "snappetsc.mod", "libsnappetscf.a")], make)
    except SNAPError as error:
        warnings.warn(f"there is no Fortran module, which C and C++ do not need: {error}", stacklevel=1)
        return None
    return folder


def _run(petsc: Installation, tool: str, arguments: list[str], scratch: Path) -> None:
    """Run the program that a variable of PETSc's makefiles names."""
    program = petsc.words(tool)
    command = [*program, *arguments]
    try:
        done = subprocess.run(
            command, cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
        )
    except OSError as error:
        raise SNAPError(
            f"cannot run '{shlex.join(program)}', PETSc's {tool} ({error.strerror}){_ADVICE.get(tool, '')}"
        ) from None
    if done.returncode:
        raise SNAPError(f"this command failed:\n{shlex.join(command)}\n{done.stdout}{done.stderr}".rstrip())
