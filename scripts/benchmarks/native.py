"""A sweep and a solve from a C program, beside the same from Python with a vectorized theta.

The problem is (K + p I) x = b with 2000 unknowns. The two take turns, and each time is a median.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from measuring import duration, medians

from snappetsc import SNAP, grids, interop, native
from snappetsc.native.installation import find_petsc
from snappetsc.runtime import PETSc

N, ROUNDS, REPEATS, SOLVES = 2000, 3, 7, 100
CASES = ((5, 5000), (5, 200_000), (30, 5000))  # snapshots, points


def compare(program: Path, r: int, count: int) -> float:
    """Print a row of the table, and return the seconds that C took to start Python."""
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N))
    terms, b = [interop.to_mat(K), interop.to_mat(sp.eye(N))], interop.to_vec(np.cos(np.arange(N) ** 2.0))
    snapshots, ps, x = grids.log(1e-5, 1e2, r), grids.log(1e-5, 1e2, count), b.duplicate()
    problem = program.with_suffix(".bin")
    viewer = PETSc.Viewer().createBinary(str(problem), "w")
    for obj in (*terms, b, interop.to_vec(snapshots), interop.to_vec(ps)):
        obj.view(viewer)
    viewer.destroy()

    with SNAP() as snap:
        snap.setSplitOperator(terms, lambda p: (1.0, p), vectorized=True)
        snap.setRHS(b)
        snap.setSnapshotParameters(snapshots)
        snap.setUp()
        in_c, in_python = [], []
        for _ in range(ROUNDS):
            output = subprocess.check_output([program, problem], env=os.environ)  # without MPI's additions
            in_c.append([float(word) for word in output.split()])
            calls = lambda: snap.sweep(ps, False), lambda: [snap.solve(p, x) for p in ps[:SOLVES]]
            in_python.append(medians(REPEATS, *calls) / (count, SOLVES))
        size = snap.getBasisSize()
    start, *times = np.median(in_c, axis=0)
    cells = (
        f"{duration(c)} | {duration(py)} | {c / py:.2f}" for c, py in zip(times, np.median(in_python, 0))
    )
    print(f"| {size} | {count:,} | {' | '.join(cells)} |", flush=True)
    return start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        program, flags = Path(folder, "native"), [*native.compile_flags(), *native.link_flags()]
        source = Path(__file__).with_suffix(".c")
        subprocess.run([*find_petsc().words("CC"), "-O2", source, "-o", program, *flags], check=True)
        print("| r | points | a point from C | from Python | ratio | a solve from C | from Python | ratio |")
        print("|---" * 8 + "|")
        starts = [compare(program, *case) for case in CASES]
    print(f"\nThe first SNAPCreate takes {duration(float(np.median(starts)))}.")


if __name__ == "__main__":
    main()
