"""Compiling the native library, and the flags with which programs use it."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from ..errors import SNAPError
from .cache import folder_for, make_once
from .installation import Installation, find_petsc, search_path

_HERE = Path(__file__).resolve().parent
_NAME = "libsnappetsc.so"  # PETSc takes the name of the entry point from it


def library() -> str:
    """The path of the shared library for petsc4py's PETSc. The first call compiles it. Not collective."""
    return str(_build(find_petsc()))


def compile_flags() -> list[str]:
    """What a compiler needs for a program that uses snappetsc and PETSc."""
    return [f"-I{_HERE / 'include'}", *find_petsc().includes]


def link_flags() -> list[str]:
    """What the linker needs for such a program."""
    petsc = find_petsc()
    return [*search_path(_build(petsc).parent), "-lsnappetsc", *petsc.libraries, "-lm"]


def _build(petsc: Installation) -> Path:
    sources = sorted(_HERE.rglob("*.c"))
    arguments = [
        *petsc.words("CC_FLAGS"),
        *("-O3", "-fPIC", "-shared", f"-I{_HERE / 'include'}", f"-I{_HERE}", *petsc.includes),
        *(["-DSNAP_HAVE_GUESS"] if any(source.parent.name == "guess" for source in sources) else []),
        *map(str, sources),
        *("-o", _NAME, f"-Wl,-soname,{_NAME}"),
        "-Wl,-z,nodelete",  # PetscFinalize closes the library while objects may still point into it
        *(*petsc.libraries, *petsc.words("BLASLAPACK_LIB"), "-lm", "-ldl"),
    ]
    texts = [*arguments, petsc.configuration, sys.executable, sys.version]
    files = [*sources, *sorted(_HERE.rglob("*.h"))]
    target = folder_for([*map(os.fsencode, texts), *map(Path.read_bytes, files)]) / _NAME
    make_once([target], lambda scratch: _compile(petsc.words("CC"), "MPICC", arguments, scratch))
    return target


def _compile(compiler: list[str], override: str, arguments: list[str], scratch: Path) -> None:
    command = [*compiler, *arguments]
    try:
        done = subprocess.run(
            command, cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
        )
    except OSError as error:
        raise SNAPError(
            f"the native library needs the compiler '{shlex.join(compiler)}' ({error.strerror}); "
            f"put it on PATH, or set {override} to the one of PETSc's MPI"
        ) from None
    if done.returncode:
        raise SNAPError(
            f"the native library did not compile:\n{shlex.join(command)}\n{done.stdout}{done.stderr}".rstrip()
        )
