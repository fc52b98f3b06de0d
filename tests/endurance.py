"""Makes and destroys many objects, then solves many times. Prints the MB that each part added."""

import gc
import resource

import numpy as np
from families import Bench, smooth

from snappetsc import SNAP
from snappetsc.runtime import PETSc


def growth(step, count):
    """Over the last four fifths of the steps, on the rank where it is largest."""
    for k in range(count):
        if k == count // 5:
            before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if k % 500 == 0 and bench.mpi.rank == 0:
            gc.collect()
        step()
    return max(bench.mpi.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)) / 1024


def make():
    snap = SNAP().create()
    snap.setSplitOperator(mats, family.theta)
    snap.setRHS(b)
    snap.setSnapshotParameters([0.5])
    snap.setType("lu")
    snap.solve(0.5, x)
    return snap


with Bench() as bench:
    family = smooth(20)
    mats, b, x = [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0]), bench.vec(np.zeros(20))
    objects = growth(lambda: make().destroy(), 3000)
    with make() as kept:
        solves = growth(lambda: kept.solve(0.5, x), 100_000)
    PETSc.Sys.Print(objects, solves, family.error(0.5, bench.gather(x)))
