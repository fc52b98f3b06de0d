"""rail_79841, first input, i[1e-4, 1e2], beside LAPACK, direct solves and pyMOR: scripts/benchmark rail.

Accuracy is the worst relative residual. A direct solve is a bare numerical factorisation and a solve by the
fastest LU of this build, with the ordering reused. A snapshot solve also forms A(p) and checks its result.
"""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
from direct import fastest
from measuring import HEADER, break_even, medians, outside_job, row
from systems import SYSTEMS
from transfer import chosen_model, describe

from snappetsc import SNAP, grids
from snappetsc.runtime import PETSc

OPTIONS = PETSc.Options()
FILE = str(Path(os.environ["DATAFILESPATH"], "rail", "rail_79841.mat"))
MODEL = chosen_model(OPTIONS, FILE)
POINTS = grids.log(*MODEL.band, 5000)


def start_pymor() -> subprocess.Popen[str]:
    command = [OPTIONS.getString("pymor"), str(Path(__file__).with_name("pymor_peer.py")), FILE]
    return subprocess.Popen(
        command, env=outside_job(), text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )


def lstsq_loop() -> None:
    for matrix in PROBLEMS:
        np.linalg.lstsq(matrix[:, :30], matrix[:, 30], rcond=None)


def online(snap: SNAP) -> tuple[np.ndarray, float, float]:
    """Seconds a point: our sweep, lstsq, pyMOR's sweep, our one point, pyMOR's, a direct solve.

    Also the residuals of pyMOR and the direct solves. The rivals take turns, since a machine's speed drifts.
    """
    singles, rounds, worst = iter(POINTS[:, np.newaxis]), [], 0.0
    direct = fastest(SYSTEMS["rail_79841"].build(inputs=1))[0]
    with start_pymor() as peer:
        residual = json.loads(peer.stdout.readline())["residual"]
        for s in POINTS[100::200]:
            x, full = direct.solve(s.imag, bare=True)
            error = (s * MODEL.E - MODEL.A) @ x[:, 0] - MODEL.b
            worst = max(worst, np.linalg.norm(error) / np.linalg.norm(MODEL.b))
            ours = medians(1, lambda: snap.sweep(POINTS), lstsq_loop) / (len(POINTS), len(PROBLEMS))
            (single,) = medians(200, lambda: snap.sweep(next(singles)))
            print(file=peer.stdin, flush=True)
            theirs = json.loads(peer.stdout.readline())
            rounds.append([*ours, theirs["point"], single, theirs["solve"], full])
    direct.destroy()
    return np.median(rounds, axis=0), residual, worst


def fixed_snapshots() -> None:
    """r = 30 log-spaced snapshots."""
    with SNAP().create() as snap:
        describe(snap, MODEL)
        (offline,) = medians(1, snap.setUp)
        residual = snap.sweep(POINTS).residuals.max()
        (sweep, lstsq, their_sweep, single, their_single, full), their_residual, exact = online(snap)
        spent = snap.getSolveTime()
    print("", HEADER, sep="\n")
    ours = ("a point of a sweep, r = 30", sweep, residual)
    row(ours, ("`numpy.linalg.lstsq`, 120×30", lstsq, np.nan), 100)
    row(ours, ("pyMOR's `freq_resp`, order 30", their_sweep, their_residual), 100)
    row(ours, ("a direct solve", full, exact), 20_000)
    row(("a sweep of one point", single, residual), ("pyMOR's `rom.solve`", their_single, their_residual), 10)
    row(
        ("set-up apart from the solves", offline - spent, np.nan),
        ("the 30 solves", spent, np.nan),
        0.15,
        most=True,
    )
    print(f"\nr = 30: {break_even(offline, full, sweep)}.")


PROBLEMS = np.random.default_rng(0).standard_normal((100, 120, 62)).view(complex)
fixed_snapshots()
