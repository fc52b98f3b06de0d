"""rail_79841, first input, i[1e-4, 1e2], beside LAPACK, direct solves and pyMOR: scripts/benchmark rail.

Accuracy is the worst relative residual. A direct solve is a bare numerical factorisation and a solve by the
fastest LU of this build, with the ordering reused. A snapshot solve also forms A(p) and checks its result.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from direct import fastest
from measuring import HEADER, break_even, duration, medians, row
from transfer import chosen_model, describe

from snappetsc import SNAP, grids
from snappetsc.runtime import PETSc

OPTIONS = PETSc.Options()
FILE = str(Path(os.environ["DATAFILESPATH"], "rail", "rail_79841.mat"))
MODEL = chosen_model(OPTIONS, FILE)
POINTS = grids.log(*MODEL.band, 5000)
RTOL = 1e-5
# pyMOR's routes, each with about the fewest shifts that reach RTOL. The search for that count is not timed.
ROUTES = (("imaginary", 23), ("real", 46))


def start_pymor(*arguments: object) -> subprocess.Popen[str]:
    command = [
        OPTIONS.getString("pymor"),
        str(Path(__file__).with_name("pymor_peer.py")),
        FILE,
        *map(str, arguments),
    ]
    clean = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "OMPI", "PMI"))
    }
    return subprocess.Popen(command, env=clean, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def pymor(kind: str, count: int) -> dict[str, float]:
    with start_pymor(kind, count) as peer:
        return json.loads(peer.stdout.readline())


def lstsq_loop() -> None:
    for matrix in PROBLEMS:
        np.linalg.lstsq(matrix[:, :30], matrix[:, 30], rcond=None)


def online(snap: SNAP) -> tuple[np.ndarray, float, float]:
    """Seconds a point: our sweep, lstsq, pyMOR's sweep, our one point, pyMOR's, a direct solve.

    Also the residuals of pyMOR and the direct solves. The rivals take turns, since a machine's speed drifts.
    """
    singles, rounds, worst = iter(POINTS[:, np.newaxis]), [], 0.0
    identity = sp.identity(len(MODEL.b), format="csr")  # as C, so that H is x
    direct = fastest({"A": MODEL.A, "E": MODEL.E, "B": MODEL.b[:, np.newaxis], "C": identity})
    with start_pymor("online") as peer:
        residual = json.loads(peer.stdout.readline())["residual"]
        for s in POINTS[100::200]:
            x, full = direct.solve(s.imag)
            error = (s * MODEL.E - MODEL.A) @ x[:, 0] - MODEL.b
            worst = max(worst, np.linalg.norm(error) / np.linalg.norm(MODEL.b))
            ours = medians(1, lambda: snap.sweep(POINTS), lstsq_loop) / (len(POINTS), len(PROBLEMS))
            (single,) = medians(200, lambda: snap.sweep(next(singles)))
            print(file=peer.stdin, flush=True)
            theirs = json.loads(peer.stdout.readline())
            rounds.append([*ours, theirs["point"], single, theirs["solve"], full])
    direct.destroy()
    return np.median(rounds, axis=0), residual, worst


def fixed_snapshots() -> tuple[float, float]:
    """r = 30 log-spaced snapshots. Returns the time and the residual of a direct solve."""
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
    NOTES.append(f"r = 30: {break_even(offline, full, sweep)}.")
    return full, exact


def all_told(full: float, exact: float) -> None:
    """From SciPy matrices in memory to 5000 outputs, with the snapshots chosen by training."""
    runs = []
    for _ in range(OPTIONS.getInt("repeats", 3)):
        start = time.perf_counter()
        with SNAP().create() as snap:
            describe(snap, MODEL)
            snap.setSnapshotParameters(None)
            snap.setTrainingParameters(POINTS)
            snap.setTolerances(RTOL)
            snap.setUp()
            offline = time.perf_counter() - start
            residual = snap.sweep(POINTS).residuals.max()
            runs.append((time.perf_counter() - start, offline))
            counts = f"{snap.getSolveCount()} full solves, r = {snap.getBasisSize()}"
    total, offline = np.median(runs, axis=0)
    ours = (f"5000 points to {RTOL:g}, all told", total, residual)
    row(ours, ("5000 direct solves", len(POINTS) * full, exact), 100)
    routes = {}
    for kind, count in ROUTES:
        while (route := pymor(kind, count))["residual"] > RTOL:
            count += 1 + count // 24
        repeats = [route, *(pymor(kind, count) for _ in runs[1:])]
        routes[f"{count} {kind} shifts"] = sorted(repeats, key=lambda each: each["total"])[len(runs) // 2]
    name = min(routes, key=lambda name: routes[name]["total"])
    row(ours, (f"pyMOR, {name}", routes[name]["total"], routes[name]["residual"]), 2)
    NOTES.append(f"To {RTOL:g}: {counts}, {break_even(offline, full, (total - offline) / len(POINTS))}.")
    for name, route in routes.items():
        NOTES.append(
            f"pyMOR, {name}: {duration(route['total'])}, of which offline {duration(route['offline'])}; "
            f"residual {route['residual']:.1e}."
        )


PROBLEMS = np.random.default_rng(0).standard_normal((100, 120, 62)).view(complex)
NOTES: list[str] = []
all_told(*fixed_snapshots())
print("", *NOTES, sep="\n")
