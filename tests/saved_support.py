"""The problem of the files in tests/data, and jobs that tests of saved models run as programs.

python tests/saved_support.py fixtures FOLDER    writes the files of the present format version
"""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

N = 12
TERMS = [
    sp.diags([-1.0, 3.0, -0.5], [-1, 0, 1], shape=(N, N), format="csr"),
    sp.diags(np.arange(1.0, N + 1) / N, format="csr"),
]
VECTORS = [np.ones(N), np.arange(N) % 3 - 1.0]
C = np.eye(N)[[1, 7]] + 0.5 * np.eye(N)[[10, 2]]
UNITS = np.where(np.arange(N) < 8, 1.0, 2.0**30)
TRAINING = np.linspace(0, 1, 9)


def theta(p):
    return 1.0, 1j * p


def phi(p):
    return 1.0, p


def solution(p):
    return np.linalg.solve((TERMS[0] + 1j * p * TERMS[1]).toarray(), VECTORS[0] + p * VECTORS[1])


def family():
    from families import Family

    return Family(TERMS, theta, VECTORS, phi)


def in_units():
    """With the last unknowns, and their equations, in other units."""
    from families import Family

    scale = sp.diags(1 / UNITS)
    return Family([sp.csr_matrix(scale @ A @ scale) for A in TERMS], theta, [b / UNITS for b in VECTORS], phi)


def write_fixtures(bench, folder):
    from snappetsc.storage.container import VERSION

    def named(kind):
        return Path(folder, f"{kind}-{VERSION}.snap")

    for form, kind in (("split", "whole"), ("rows", "rows")):
        snap = bench.snap(family(), form, TrainingParameters=TRAINING, Tolerances=1e-3, BasisType="pod")
        snap.setOutputs(bench.mat(sp.csr_matrix(C)))
        snap.setCheckpoint(named("checkpoint") if form == "split" else None)
        snap.save(named(kind))
        if form == "split":
            snap.getReducedModel().save(named("reduced"), {"title": "tiny", "n": N})
    snap = bench.snap(in_units(), TrainingParameters=TRAINING[:5])
    snap.setOutputs(bench.mat(sp.csr_matrix(C / UNITS)))
    snap.setErrorTolerances(0.1, 0.05)
    snap.save(named("errors"))


def train(bench, path, fatal):
    """Training that is killed at the given sync. A record has two, and the first comes before its commit."""
    from families import smooth

    from snappetsc.storage import container

    syncs, sync = [], container._sync

    def sync_or_die(file):
        sync(file)
        syncs.append(None)
        if len(syncs) == int(fatal):
            os.kill(os.getpid(), signal.SIGKILL)

    container._sync = sync_or_die
    snap = bench.snap(smooth(), TrainingParameters=np.linspace(0, 1, 30), Tolerances=1e-9)
    snap.setFromOptions()
    snap.setMonitor(
        lambda snap, count, residual: count == -int(fatal) and os.kill(os.getpid(), signal.SIGKILL)
    )
    snap.save(path)


def die_saving(bench, path, victim):
    """One rank is killed when half of the basis has been written."""
    from families import smooth

    from snappetsc.storage import distributed

    blocks = distributed.Distributed.blocks

    def blocks_until_death(source):
        for count, block in enumerate(blocks(source)):
            if count == 5 and bench.mpi.rank == int(victim):
                print("dying", flush=True)
                os.kill(os.getpid(), signal.SIGKILL)
            yield block

    distributed.Distributed.blocks, distributed.BLOCK_BYTES = blocks_until_death, 800
    bench.snap(smooth(), snapshots=np.linspace(0, 1, 5)).save(path)


def save_smooth(bench, path):
    from families import smooth

    snap = bench.snap(smooth(), snapshots=np.linspace(0, 1, 5))
    snap.setOutputs(bench.vec(np.arange(200.0)))
    snap.save(path)
    coefficients = snap.sweep(TRAINING).coefficients
    if bench.mpi.rank == 0:
        np.save(f"{path}.npy", coefficients)


if __name__ == "__main__":
    from families import Bench

    with Bench() as bench:
        jobs = {"fixtures": write_fixtures, "train": train, "die": die_saving, "save": save_smooth}
        jobs[sys.argv[1]](bench, *sys.argv[2:4])
