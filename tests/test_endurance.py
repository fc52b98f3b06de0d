"""Many objects and many solves on two ranks: flat memory, no exhausted communicators, no deadlock."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest
from families import smooth

from snappetsc import SNAP

STATM = Path("/proc/self/statm")


def growth(comm, step, count):
    """The MB of resident memory that the last four fifths of the steps add, on the rank with the most."""
    for k in range(count):
        if k == count // 5:
            before = int(STATM.read_text().split()[1])
        if k % (count // 10) == 0 and comm.rank == 0:
            gc.collect()
        step(k)
    return max(comm.allgather(int(STATM.read_text().split()[1]) - before)) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.mark.mpi
@pytest.mark.real_only
def test_3000_objects_and_100000_solves_leak_nothing(bench):
    if bench.mpi.size != 2 or not STATM.exists():
        pytest.skip("runs on two ranks, under Linux")
    family = smooth(20)
    mats, b, x = [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0]), bench.vec(np.zeros(20))

    def make(k):
        snap = SNAP().create()
        snap.setSplitOperator(mats, family.theta)
        snap.setRHS(b)
        snap.setSnapshotParameters([0.5])
        snap.setType("apsnap" if k % 10 else "lev")
        snap.solve(0.5, x)
        return snap

    assert growth(bench.mpi, lambda k: make(k).destroy(), 3000) < 5
    with make(0) as kept:
        assert growth(bench.mpi, lambda k: kept.solve(0.5, x), 100_000) < 1
    assert family.error(0.5, bench.gather(x)) < 1e-12
