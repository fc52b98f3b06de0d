"""Starting PETSc with the options of the command line."""

import contextlib
import sys
from collections.abc import Iterator
from difflib import get_close_matches

from .job import Job

_KSP_PREFIXES = ("ksp", "pc", "mat", "sub", "mg", "fieldsplit", "redundant", "telescope", "rescue")


@contextlib.contextmanager
def running_petsc(options: dict[str, str | None], job: Job) -> Iterator[None]:
    """Start PETSc with these options or, if it runs already, lend them to it."""
    running = "petsc4py.PETSc" in sys.modules
    try:
        if not running:
            import petsc4py

            words = [word for pair in options.items() for word in pair if word is not None]
            petsc4py.init(["snappetsc", *words])
            import petsc4py.PETSc
        from ..runtime import PETSc
        from ..training.settings import TABLE
    except ImportError as error:
        raise ImportError(
            f"training needs petsc4py, slepc4py and mpi4py ({error}); only a saved model runs without them"
        ) from None
    job.join(PETSc.COMM_WORLD.tompi4py())
    _warn_of_unknown(options, [f"-snap_{option.name}" for option in TABLE], job)
    database = PETSc.Options()
    before = database.getAll()
    lent = options if running else {}
    try:
        for name, value in lent.items():
            database.setValue(name, value)
        yield
    finally:
        for name in lent:
            database.delValue(name)
            if name[1:] in before:
                database.setValue(name, before[name[1:]])


def _warn_of_unknown(options: dict[str, str | None], known: list[str], job: Job) -> None:
    """PETSc ignores a misspelt option in silence."""
    for name in options:
        head, _, rest = name[1:].partition("_")
        if head in ("ksp", "pc"):
            job.warn(f"warning: {name} has no effect; the full solves answer to -snap_{name[1:]}")
        elif name not in known and not (head == "snap" and rest.partition("_")[0] in _KSP_PREFIXES):
            near = get_close_matches(name if head == "snap" else f"-snap_{name[1:]}", known, 1, 0.85)
            if head == "snap" or near:
                job.warn(f"warning: unknown option {name}" + (f"; did you mean {near[0]}?" if near else ""))
