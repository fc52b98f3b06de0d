"""rail_79841, first input, i[1e-4, 1e2], beside LAPACK, direct solves and pyMOR: scripts/benchmark rail.

Accuracy is the worst relative residual. A direct solve is the median of the snapshot solves: a numerical
factorisation and a solve, with the ordering reused.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np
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


def online(snap: SNAP) -> tuple[np.ndarray, float]:
    """Seconds a point: our sweep, lstsq, pyMOR's sweep, our one point, pyMOR's. Then pyMOR's residual.

    The rivals take turns, since the speed of a shared machine drifts.
    """
    singles, rounds = iter(POINTS[:, np.newaxis]), []
    with start_pymor("online") as peer:
        residual = json.loads(peer.stdout.readline())["residual"]
        for _ in range(25):
            ours = medians(1, lambda: snap.sweep(POINTS), lstsq_loop) / (len(POINTS), len(PROBLEMS))
            (single,) = medians(200, lambda: snap.sweep(next(singles)))
            print(file=peer.stdin, flush=True)
            theirs = json.loads(peer.stdout.readline())
            rounds.append([*ours, theirs["point"], single, theirs["solve"]])
    return np.median(rounds, axis=0), residual


def fixed_snapshots() -> tuple[float, float]:
    """r = 30 log-spaced snapshots. Returns the time and the residual of a direct solve."""
    solves: list[tuple[float, float]] = []
    with SNAP().create() as snap:
        describe(snap, MODEL)
        snap.setMonitor(lambda snap, count, residual: solves.append((snap.getSolveTime(), residual)))
        (offline,) = medians(1, snap.setUp)
        full, exact = np.median(np.diff([seconds for seconds, _ in solves])), max(each for _, each in solves)
        residual = snap.sweep(POINTS).residuals.max()
        (sweep, lstsq, their_sweep, single, their_single), their_residual = online(snap)
        spent = snap.getSolveTime()
    ours = ("a point of a sweep, r = 30", sweep, residual)
    row(ours, ("`numpy.linalg.lstsq`, 120×30", lstsq, np.nan), 100)
    row(ours, ("pyMOR's `freq_resp`, order 30", their_sweep, their_residual), 100)
    row(ours, ("a KSP solve", full, exact), 20_000)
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
        routes[f"{count} {kind} shifts"] = route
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
print(HEADER)
all_told(*fixed_snapshots())
print("", *NOTES, sep="\n")
