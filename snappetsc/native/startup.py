"""The first Python that a C program runs. Its text is in the library, since nothing can be imported yet."""

import gc
import signal
import sys
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any


class HomeFinder:
    """Finds packages where they were when the library was built, whatever the environment now says."""

    def __init__(self, homes: dict[str, str]) -> None:
        self._homes = homes

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [self._homes[name]]) if name in self._homes else None


def start(link: int, ours: bool, version: str, homes: dict[str, str], arch: str) -> None:
    """Connect to the library. If Python is not ``ours``, it ran already, and its choices stand."""
    if sys.version.startswith(version + "."):
        sys.meta_path.insert(0 if ours else len(sys.meta_path), HomeFinder(homes))
    if ours:
        import mpi4py

        mpi4py.rc.errors = "default"  # type: ignore[attr-defined]  # the program's MPI error handlers stay
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # or Ctrl-C would wait for the next call of Python
    for name, extension in (("petsc4py", "PETSc"), ("slepc4py", "SLEPc")):
        if arch and f"{name}.{extension}" not in sys.modules:
            __import__(name).init([], arch=arch)
    from snappetsc.native.bridge import connect

    connect(link)
    if ours:
        gc.freeze()  # keeps the collection in SNAPDestroy short
