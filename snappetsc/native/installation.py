"""How to compile against the PETSc that petsc4py uses, read from its files so that MPI need not start."""

import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path

from ..errors import SNAPError

_ASSIGNMENT = re.compile(r"^(\w+)[ \t]*=[ \t]*(.*)$", re.MULTILINE)
_REFERENCE = re.compile(r"\$[({](\w+)[)}]")


@dataclass(frozen=True)
class Installation:
    """One build of PETSc."""

    directory: Path  # PETSC_DIR
    arch: str  # PETSC_ARCH
    variables: dict[str, str]  # of its makefiles
    configuration: str  # petscconf.h and petscversion.h

    def words(self, name: str) -> list[str]:
        """A variable of PETSc's makefiles, expanded and split as the shell would."""
        text = self.variables.get(name, "")
        for _ in range(8):  # they nest two or three deep
            text = _REFERENCE.sub(lambda reference: self.variables.get(reference[1], ""), text)
        return shlex.split(text)

    @property
    def includes(self) -> list[str]:
        own = [f"-I{self.directory / 'include'}", f"-I{self.directory / self.arch / 'include'}"]
        return list(dict.fromkeys([*own, *self.words("PETSC_CC_INCLUDES")]))

    @property
    def libraries(self) -> list[str]:
        return [*search_path(self.directory / self.arch / "lib"), *self.words("PETSC_LIB_BASIC")]


def search_path(folder: Path) -> list[str]:
    """The flags with which the linker, and later the loader, find libraries in a folder."""
    return [f"-L{folder}", f"-Wl,-rpath,{folder}"]


def find_petsc() -> Installation:
    try:
        import petsc4py
        import petsc4py.lib
    except ImportError as error:
        raise SNAPError(f"the native library is built for petsc4py's PETSc, but: {error}") from None
    directory = Path(petsc4py.get_config()["PETSC_DIR"])
    # One petsc4py may serve several builds: take the one that runs, or else the one that would.
    arch = getattr(sys.modules.get("petsc4py.PETSc"), "__arch__", "") or petsc4py.lib.getPathArchPETSc()[1]
    if not (directory / arch).is_dir():  # installed under a prefix, which has no folder for the arch
        arch = ""
    try:
        makefile = (directory / arch / "lib/petsc/conf/petscvariables").read_text(errors="replace")
        headers = (directory / arch / "include/petscconf.h", directory / "include/petscversion.h")
        configuration = "".join(header.read_text(errors="replace") for header in headers)
    except OSError as error:
        debian = re.match(r"/usr/lib/petscdir/petsc(64-)?([\d.]+)/.*-(real|complex)", str(directory))
        package = f" (libpetsc{'64' if debian[1] else ''}-{debian[3]}{debian[2]}-dev)" if debian else ""
        raise SNAPError(
            f"the native library needs PETSc's development files{package}: cannot read {error.filename}"
        ) from None
    variables = {"PETSC_LIB_BASIC": "-lpetsc", "AR": "ar", **dict(_ASSIGNMENT.findall(makefile))}
    variables |= {"PETSC_DIR": str(directory), "PETSC_ARCH": arch}
    for name, override in (("CC", "MPICC"), ("FC", "MPIFC")):
        variables[name] = os.environ.get(override) or variables.get(name, "")
    return Installation(directory, arch, variables, configuration)
