"""A sweep of 10^6 points, complex, r = 30, on all ranks beside the first alone: scripts/benchmark ranks."""

import time

import scipy.sparse as sp
from measuring import HEADER, medians, row
from transfer import convection_diffusion

from snappetsc import SNAP, grids
from snappetsc.interop import to_mat, to_vec
from snappetsc.parallel.collectives import share
from snappetsc.runtime import PETSc

WORLD = PETSc.COMM_WORLD.tompi4py()
POINTS = grids.log(1j, 1e6j, 1_000_000)


def build(comm: PETSc.Comm) -> SNAP:
    model = convection_diffusion(100)
    A = model["A"].tocsr()
    snap = SNAP().create(comm)
    snap.setSplitOperator(
        [to_mat(sp.identity(A.shape[0]), comm), to_mat(A, comm)], lambda s: (s, -1.0), vectorized=True
    )
    snap.setRHS(to_vec(model["B"], comm))
    snap.setOutputs(to_vec(model["C"], comm))
    snap.setSnapshotParameters(grids.log(1j, 1e6j, 30))
    snap.setUp()
    return snap


def first_alone(snap: SNAP, keep: bool) -> None:
    """The other ranks wait without spinning, to leave the first its core."""
    if WORLD.rank == 0:
        snap.sweep(POINTS, keep)
    arrival = WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.002)


with build(PETSc.COMM_WORLD) as shared, build(PETSc.COMM_SELF) as alone:
    residuals = [snap.sweep(POINTS[::100]).residuals.max() for snap in (shared, alone)]
    PETSc.Sys.Print(HEADER)
    for keep, what in ((True, "with coefficients"), (False, "outputs only")):
        times = medians(
            15, lambda keep=keep: shared.sweep(POINTS, keep), lambda keep=keep: first_alone(alone, keep)
        )
        if WORLD.rank == 0:
            name = f"10^6 points, r = {shared.getBasisSize()}, {what}, {WORLD.size} ranks"
            row((name, times[0], residuals[0]), ("1 rank", times[1], residuals[1]), 0.85 * WORLD.size)

    # What the machine itself allows: the same shares of the points, with no communication at all.
    model, mine = alone.getReducedModel(), POINTS[share(len(POINTS), WORLD)]

    def apart() -> None:
        model.sweep(mine, False)
        WORLD.Barrier()

    times = medians(15, apart, lambda: first_alone(alone, False))
    PETSc.Sys.Print(f"\nIndependent processes with no communication gain {times[1] / times[0]:.2f} times.")
