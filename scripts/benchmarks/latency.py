"""The time of each phase of the heat example beside its count of collectives. latency.sh runs this."""

import heat
import numpy as np
from collectives import counted
from measuring import duration, medians
from mpi4py import MPI

from snappetsc.runtime import PETSc

GRID, SNAPSHOTS, POINTS, REPEATS = 200, 8, 5000, 3
WORLD = MPI.COMM_WORLD


def job(problem: tuple, partitions: int) -> tuple[list[float], list[int], float]:
    """Seconds for the snapshots, the rest of set-up, a sweep and a solve; our calls; the worst residual."""
    _, A0, A1, b = problem
    x = b.duplicate()
    with counted(WORLD) as (snap, comm):
        snap.setSplitOperator([A0, A1], lambda p: (1.0, p), vectorized=True)
        snap.setRHS(b)
        snap.setSnapshotParameters(np.linspace(0, heat.P_MAX, SNAPSHOTS))
        snap.setPartitions(partitions)
        snap.getKSP().getPC().setType("redundant")  # a parallel factorisation's messages would swamp ours
        ps = np.linspace(0, heat.P_MAX, POINTS)
        phases = {"set-up": snap.setUp, "sweep": lambda: snap.sweep(ps), "solve": lambda: snap.solve(1.7, x)}
        seconds = []
        for phase, call in phases.items():
            WORLD.Barrier()
            with comm.booking(phase):
                seconds.append(float(medians(1, call)[0]))
        solving, residual = snap.getSolveTime(), snap.sweep(ps).residuals.max()
    x.destroy()
    return [solving, seconds[0] - solving, *seconds[1:]], [comm.calls[phase] for phase in phases], residual


def main() -> None:
    problem, one = heat.assemble(GRID), np.ones(1)
    latency = medians(101, lambda: WORLD.Allreduce(MPI.IN_PLACE, one, MPI.MAX))[0]
    nodes = len(set(WORLD.allgather(MPI.Get_processor_name())))
    PETSc.Sys.Print(
        f"{WORLD.size} ranks on {nodes} hosts; a small collective takes L = {duration(latency)}\n"
    )
    PETSc.Sys.Print("| partitions | snapshots | rest of set-up | sweep | solve | calls | residual |")
    for partitions in (1, WORLD.size):
        seconds, calls, residuals = zip(*(job(problem, partitions) for _ in range(REPEATS)))
        times = " | ".join(map(duration, np.median(seconds, axis=0)))
        PETSc.Sys.Print(f"| {partitions} | {times} | {calls[0]} | {max(residuals):.1e} |")
    for obj in problem:
        obj.destroy()


if __name__ == "__main__":
    main()
