"""The phases that appear as events in ``-log_view``."""

from functools import cache

from ..runtime import PETSc


@cache
def logged(name: str) -> PETSc.LogEvent:
    """The event of that name, for use in a ``with`` statement."""
    return PETSc.Log.Event(name, PETSc.Log.Class("SNAP"))


# -log_view needs all ranks to register the same events in the same order, whichever of them they meet.
for _name in (
    "SNAPSetUp",
    "SNAPLearn",
    "SNAPSnapshot",
    "SNAPBasis",
    "SNAPTrain",
    "SNAPTSQR",
    "SNAPSample",
    "SNAPSweep",
    "SNAPSolve",
):
    logged(_name)
