"""What a KSP did, and the report of it that ``-snap_view`` prints once, at the end."""

import atexit
import os
import sys
from dataclasses import dataclass
from typing import Any

from .capi import PETSc


@dataclass(frozen=True)
class Statistics:
    """Counts and wall times, in seconds on this rank, since the KSP was made."""

    accepted: int = 0  #: solves that needed no iteration and no set-up of the preconditioner
    full: int = 0  #: solves that the inner solver finished
    backed_off: int = 0  #: those full solves for which no guess was tried because guesses had not paid
    iterations: int = 0  #: of the inner solver
    basis_size: int = 0
    sampled_rows: int = 0
    accepted_time: float = 0.0
    full_time: float = 0.0
    learning_time: float = 0.0  #: the part of ``full_time`` that went on guessing and on the basis

    def lines(self) -> list[str]:
        return [
            f"solves accepted: {self.accepted}, in {self.accepted_time:.3g} s",
            f"solves in full: {self.full}, in {self.full_time:.3g} s"
            f" ({self.learning_time:.3g} s of it guessing and learning)",
            f"iterations: {self.iterations}",
            f"solves backed off: {self.backed_off}",
            f"basis size: {self.basis_size}",
            f"sampled rows: {self.sampled_rows}",
        ]


def show(text: str) -> None:
    """Print from this rank, in order with what Python and PETSc have printed."""
    sys.stdout.flush()
    if PETSc.Sys.isFinalized():
        print(text, flush=True)
    else:
        PETSc.Sys.Print(text, comm=PETSc.COMM_SELF)


class Report:
    """Written when its KSP is destroyed, or at exit if that never happens. It needs no communication."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._prefix = ""
        self._destination = "stdout"

    @property
    def statistics(self) -> Statistics:
        return Statistics(**self._values)

    def add(self, **increments: float) -> None:
        for name, increment in increments.items():
            self._values[name] = self._values.get(name, 0) + increment

    def note(self, **values: int) -> None:
        self._values.update(values)

    def schedule(self, destination: str | None, prefix: str, writer: bool) -> None:
        """Set where the report goes, if anywhere. A file that cannot be written fails now, not at exit."""
        _pending.pop(self, None)
        if destination is None or not writer:
            return
        if destination not in ("stdout", "stderr"):
            destination = os.path.abspath(destination)
            if destination not in _files:
                open(destination, "w").close()
                _files.add(destination)
        self._destination, self._prefix = destination, prefix
        _pending[self] = None

    def write(self) -> None:
        if self not in _pending:
            return
        del _pending[self]
        title = f"snappetsc.KSP ({self._prefix})" if self._prefix else "snappetsc.KSP"
        text = "\n  ".join([f"{title} summary:", *self.statistics.lines()])
        if self._destination == "stdout":
            show(text)
        elif self._destination == "stderr":
            print(text, file=sys.stderr, flush=True)
        else:
            with open(self._destination, "a") as file:
                print(text, file=file)


_pending: dict[Report, None] = {}  # an ordered set
_files: set[str] = set()


@atexit.register  # in a compiled program this runs inside PetscFinalize
def _write_pending() -> None:
    for report in list(_pending):
        report.write()
