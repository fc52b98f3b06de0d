"""The ranks that run the command, and what they print."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from typing import Any

#: Exit statuses.
MISSED, FAILED, INTERRUPTED = 1, 2, 130
_JOB_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID")


class Job:
    """The ranks that run the command, of which the first prints and writes, and the time of each phase."""

    def __init__(self) -> None:
        self.quiet = False
        self.comm: Any = None
        self.first = True
        self.seconds: dict[str, float] = {}
        self.start = time.perf_counter()
        if any(os.environ.get(name, "1") != "1" for name in _JOB_SIZE_VARIABLES):
            try:
                from mpi4py import MPI
            except ImportError:  # a saved model needs no MPI, but must still be written once
                self.first = next((os.environ[n] for n in _RANK_VARIABLES if n in os.environ), "0") == "0"
            else:
                self.join(MPI.COMM_WORLD)

    def join(self, comm: Any) -> None:
        self.comm, self.first = comm, comm.rank == 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """For work that does not communicate: an error on any rank is raised on all."""
        if self.comm is None:
            yield
            return
        from ..parallel.collectives import together

        with together(self.comm):
            yield

    @contextlib.contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] = time.perf_counter() - start

    def say(self, label: str, text: str) -> None:
        if not self.quiet:
            self._print(f"{label:<16}{text}", sys.stdout)

    def warn(self, text: str) -> None:
        self._print(f"snappetsc: {text}", sys.stderr)

    def _print(self, text: str, stream: Any) -> None:
        if self.first:
            # Names come from files: they may hold escape codes, or characters that the terminal lacks.
            shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
            encoding = stream.encoding or "utf-8"
            try:
                print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
            except BrokenPipeError:  # the reader of the summary has left; the files are still wanted
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
