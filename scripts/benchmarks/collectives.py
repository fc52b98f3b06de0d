"""Count the collectives, and their bytes, in each phase of a job. The counts do not depend on the machine.

    scripts/run -n 64 scripts/benchmarks/collectives.py [-n 64] [-r 8] [-points 1000] [-where]

It runs on 2, 4, 8 ... and on all ranks. The problem is a shifted five-point Laplacian on an n x n grid.
Counted are the calls that snappetsc makes itself; those inside PETSc (a solve, creating a BV) show in
-log_view. Bytes are those of the larger of a call's buffers, summed over the phase, on the rank with the
most. -where lists the calls by function.
"""

import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from snappetsc import SNAP
from snappetsc.parallel.layout import Layout
from snappetsc.problems.definition import Definition
from snappetsc.runtime import PETSc
from snappetsc.training.solving import SnapshotSolver

ON_BUFFERS = (
    "Allreduce Iallreduce Reduce Bcast Allgather Allgatherv Alltoall Alltoallv Gather Gatherv Scatter "
    "Scatterv Scan Exscan Barrier Split Dup"
).split()
ON_OBJECTS = "allreduce reduce bcast allgather alltoall gather scatter scan exscan barrier".split()
FORMS = ("split", "rows")
PHASES = ("snapshots", "set-up", "sweep", "solve")


@dataclass(frozen=True)
class Traffic:
    calls: int
    bytes: int


class CountingComm(MPI.Intracomm):
    """A communicator that books each collective to the present phase."""

    def start(self) -> "CountingComm":
        self.phase = "other"
        self.calls: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.callers: Counter[tuple[str, str]] = Counter()
        #: The bytes of the largest messages, leaving out TSQR's triangle, which MPI counts as one item.
        self.largest = {"buffer": 0, "pickle": 0}
        return self

    @contextmanager
    def booking(self, phase: str) -> Iterator[None]:
        before, self.phase = self.phase, phase
        try:
            yield
        finally:
            self.phase = before


def _buffer_bytes(message: Any) -> int:
    array = message[0] if isinstance(message, (list, tuple)) else message
    return array.nbytes if isinstance(array, np.ndarray) else 0


def _caller() -> str:
    frame: Any = sys._getframe(2)
    while Path(frame.f_code.co_filename).stem in ("collectives", "contextlib") and frame.f_back:
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}"


def _counted(name: str) -> Callable[..., Any]:
    def method(self: CountingComm, *arguments: Any, **keywords: Any) -> Any:
        result = getattr(MPI.Intracomm, name)(self, *arguments, **keywords)
        if name in ON_OBJECTS:
            sizes = [len(pickle.dumps(each, -1)) for each in (*arguments[:1], result)]
        else:
            sizes = [0, *map(_buffer_bytes, arguments)]
        kind = "pickle" if name in ON_OBJECTS else "buffer"
        if not any(isinstance(each, list) and isinstance(each[-1], MPI.Datatype) for each in arguments):
            self.largest[kind] = max(self.largest[kind], *sizes)
        self.calls[self.phase] += 1
        self.bytes[self.phase] += max(sizes)
        self.callers[self.phase, _caller()] += 1
        return result

    return method


for _name in ON_BUFFERS + ON_OBJECTS:
    setattr(CountingComm, _name, _counted(_name))


@contextmanager
def counted(ranks: MPI.Intracomm) -> Iterator[tuple[SNAP, CountingComm]]:
    """A new SNAP on a communicator that counts."""
    comm = CountingComm(ranks).start()
    convert = PETSc.Comm  # which takes no subclass of mpi4py's
    with (
        SNAP().create(ranks) as snap,
        patch.object(PETSc, "Comm", lambda given: convert(MPI.Intracomm(given))),
    ):
        snap._mpi, snap._inputs = comm, Definition(comm)  # create() would make a plain communicator of it
        yield snap, comm


def attach(snap: SNAP, form: str, n: int) -> list[Any]:
    """Give the SNAP its problem. Returns the PETSc objects that were made, a solution vector first."""
    comm = snap.getComm()
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    terms = [sp.csr_matrix(sp.kronsum(line, line)), sp.diags(np.linspace(0, 1, n * n) ** 2, format="csr")]
    layout = Layout.even(comm.tompi4py(), n * n)
    x = PETSc.Vec().createMPI((layout.local, layout.size), comm=comm)
    if form == "rows":
        snap.setRowFunction(lambda _, p, idx: (terms[0][idx] + p * terms[1][idx], np.ones(len(idx))), n * n)
        return [x]
    mats = []
    for term in (each[layout.start : layout.stop] for each in terms):
        csr = term.indptr.astype(PETSc.IntType), term.indices.astype(PETSc.IntType), term.data
        mats.append(PETSc.Mat().createAIJ([x.getSizes()] * 2, csr=csr, comm=comm))
    b = x.duplicate()
    b.set(1.0)
    snap.setSplitOperator(mats, lambda p: (1.0, p), vectorized=True)
    snap.setRHS(b)
    return [x, b, *mats]


def measure(
    ranks: MPI.Intracomm, form: str, n: int, r: int, points: int
) -> tuple[dict[str, Traffic], Counter[tuple[str, str]]]:
    """The traffic of each phase, and this rank's calls by phase and function."""
    with (
        counted(ranks) as (snap, comm),
        patch.object(SnapshotSolver, "solve", comm.booking("snapshots")(SnapshotSolver.solve)),
    ):
        objects = attach(snap, form, n)
        snap.setSnapshotParameters(np.linspace(0, 1, r))
        snap.setFromOptions()
        with comm.booking("set-up"):
            snap.setUp()
        with comm.booking("sweep"):
            snap.sweep(np.linspace(0, 1, points))
        with comm.booking("solve"):
            snap.solve(0.3, objects[0])
    for obj in objects:
        obj.destroy()
    most = {phase: ranks.allreduce(comm.bytes[phase], MPI.MAX) for phase in PHASES}
    return {phase: Traffic(comm.calls[phase], most[phase]) for phase in PHASES}, comm.callers


def report(ranks: MPI.Intracomm) -> None:
    options = PETSc.Options()
    sizes = options.getInt("n", 64), options.getInt("r", 8), options.getInt("points", 1000)
    for form in FORMS:
        traffic, callers = measure(ranks, form, *sizes)
        cells = (f"{each.calls} / {each.bytes / 1e3:.2f}" for each in traffic.values())
        lines = [f"| {form} | {ranks.size} | " + " | ".join(cells) + " |"]
        if options.getBool("where", False):
            lines += [f"    {phase:10} {count:5} {name}" for (phase, name), count in sorted(callers.items())]
        if ranks.rank == 0:
            print(*lines, sep="\n", flush=True)


def main() -> None:
    world = MPI.COMM_WORLD
    PETSc.Sys.Print("| form | ranks | " + " | ".join(f"{phase} (calls / kB)" for phase in PHASES) + " |")
    for size in [*(2**k for k in range(1, (world.size - 1).bit_length())), world.size]:
        ranks = world.Split(int(world.rank < size))
        if world.rank < size:
            report(ranks)
            PETSc.garbage_cleanup(ranks)
        ranks.Free()
        finished = world.Ibarrier()
        while not finished.Test():
            time.sleep(0.05)  # idle ranks leave the cores to the others


if __name__ == "__main__":
    main()
