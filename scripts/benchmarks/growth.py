"""One solve beside the bare product X c, and how time and memory grow: scripts/benchmark growth.

The problem is the delay system's matrices with a real parameter and 30 snapshots.
Each size runs in a process of its own, whose memory is the rise of its peak resident size.
"""

import json
import os
import resource
import subprocess
import sys

import numpy as np
from delay import assemble
from measuring import HEADER, break_even, medians, row

from snappetsc import SNAP
from snappetsc.runtime import PETSc

OPTIONS = PETSc.Options()
R = 30


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def build(n: int) -> tuple[SNAP, PETSc.Vec]:
    identity, A1, b, c = assemble(n)
    snap = SNAP().create()
    # The eigenvalues of -A1 lie in [1, 41]. A pole just short of p = 0 makes all snapshots count.
    snap.setSplitOperator([identity, A1], lambda p: (p - 1, -1.0), vectorized=True)
    snap.setRHS(b)
    snap.setOutputs(c)
    snap.setSnapshotParameters(np.geomspace(1e-4, 1e2, R))
    return snap, b.duplicate()


def one_size(n: int, points: int) -> dict[str, float]:
    start = peak()
    snap, x = build(n)
    (offline,) = medians(1, snap.setUp)
    result = {"offline": offline, "offline memory": peak() - start, "full": snap.getSolveTime() / R}
    ps = np.geomspace(1e-4, 1e2, points)
    start = peak()
    (result["sweep"],) = medians(3, lambda: snap.sweep(ps))
    result["sweep memory"] = peak() - start

    bv = snap.getBV()
    mat = bv.getMat()
    basis, c, out = np.array(mat.getDenseArray(), order="F"), snap.sweep([0.3]).coefficients[0], np.empty(n)
    bv.restoreMat(mat)
    result["solve"], result["product"] = medians(
        41, lambda: snap.solve(0.3, x), lambda: np.dot(basis, c, out=out)
    )
    return result | {"residual": snap.getResidualNorm(), "r": snap.getBasisSize()}


def in_process(n: int, points: int) -> dict[str, float]:
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI", "PMI"))}
    return json.loads(
        subprocess.check_output([sys.executable, __file__, "-n", str(n), "-points", str(points)], env=clean)
    )


def compare(name: str, phase: str, large: dict[str, float], small: dict[str, float]) -> None:
    memory = large[f"{phase} memory"], small[f"{phase} memory"]
    print(
        f"| {name} | {small[phase]:.3g} s, {memory[1]:.0f} MB | {large[phase]:.3g} s, {memory[0]:.0f} MB "
        f"| {large[phase] / small[phase]:.1f} | {memory[0] / memory[1]:.1f} |"
    )


if OPTIONS.hasName("n"):
    print(json.dumps(one_size(OPTIONS.getInt("n"), OPTIONS.getInt("points"))))
else:
    small, large = in_process(100_000, 1000), in_process(1_000_000, 1000)
    few, many = in_process(1000, 300_000), in_process(1000, 3_000_000)
    print(HEADER)
    ours = (f"`solve(p, x)`, n = 10^6, r = {large['r']}", large["solve"], large["residual"])
    row(ours, ("the bare product X c", large["product"], np.nan), 1.3, most=True)
    print(f"\n{break_even(large['offline'], large['full'], large['solve'])}.\n")
    print("| job | at one size | at ten times that | time grows | memory grows |\n|---|---|---|---|---|")
    compare("set-up, n = 10^5", "offline", large, small)
    compare("a sweep of 300,000 points", "sweep", many, few)
    print(
        f"\nA sweep of 1000 points takes {large['sweep'] / small['sweep']:.2f} times as long at ten times n."
    )
