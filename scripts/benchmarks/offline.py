"""Whole jobs, training included, each beside its peer: scripts/benchmark offline.

    -jobs rail,thermal   some of: rail, rail7, pymor, thermal, modes, iterative, large, models
    -models iss,chain    the systems of the job `models`
    -repeats 3           our time is the median of this many runs, or of as many as fit into 10 s
    -cpu_time            processor time, for a busy machine
    -cache FOLDER        keep the peers' times and the references for the next run, to tune against

Our time runs from SciPy matrices, or the command's file, to the results at all points. A direct solve forms
A(p), factorises it with the ordering reused, and substitutes. It is timed on a sample, by the fastest
package, and for a frequency sweep on the complex build. Accuracy is the true one, at a sample of the points.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gallery
import numpy as np
from direct import CLOCK
from judging import Problem, attach, solutions, true_errors
from measuring import HEADER, duration, outside_job, row
from systems import OPTIONS, SYSTEMS, TIMED, EvenBench, Response, cached, chosen, reference, run_command

from snappetsc import SNAP
from snappetsc.runtime import PETSc

WORLD, HERE = PETSc.COMM_WORLD.tompi4py(), Path(__file__).resolve().parent
TIMING = ["-cpu_time"] * OPTIONS.getBool("cpu_time", False)


def apart(build: str, ranks: int, program: str, *words: str) -> Any:
    """What a program of this folder prints as JSON, in a job of its own."""
    root = HERE.parents[1]
    command = [root / "scripts/run", f"--{build}", "-n", str(ranks), HERE / program, *words, *TIMING]
    environment = outside_job() | {"PYTHONPATH": str(root / "tests")}
    return json.loads(subprocess.check_output(command, env=environment, stdin=subprocess.DEVNULL))


def direct_times(name: str, problem: Problem) -> dict[str, float]:
    build = "complex" if np.iscomplexobj(problem.theta(problem.points(1)[0])) else "real"
    return cached(name, lambda: apart(build, 1, "direct.py", "-model", name))


def direct_solves(name: str, problem: Problem, count: int) -> tuple[str, float, float]:
    times = direct_times(name, problem)
    package = min(times, key=times.get)
    return f"{count} solves by {package}", count * times[package], np.nan


def median_run(run: Callable[[], tuple]) -> tuple:
    """Of several runs, the one whose first result, a time, is the median."""
    runs = [run()]
    while len(runs) < OPTIONS.getInt("repeats", 3) and sum(each[0] for each in runs) + runs[0][0] < 10:
        runs.append(run())
    return sorted(runs, key=lambda each: each[0])[len(runs) // 2]


def true_residual(bench: EvenBench, snap: SNAP, problem: Problem, points: np.ndarray) -> float:
    found = solutions(bench, snap, problem, snap.sweep(points))
    return max(problem.residual(p, x) for p, x in zip(points, found))


def tally(solves: int, reasons: np.ndarray) -> str:
    missed = (reasons <= 0).sum()
    return f"{solves} full solves" + (f", {missed} POINTS MISSED" if missed else "")


def by_snap(
    problem: Problem, points: np.ndarray, rtol: float = 0, error: float = 0
) -> tuple[str, float, float]:
    """With no tolerance, the defaults."""
    sample = points[:: len(points) // (20 if problem.n < 50_000 or rtol else 5)]

    def run() -> tuple[float, str, float]:
        with EvenBench() as bench:
            start = CLOCK()
            snap = attach(bench, bench.snap(), problem)
            snap.setTrainingParameters(points, planned=len(points))
            if rtol:
                snap.setTolerances(rtol)
            if error:
                snap.setErrorTolerances(solution=error)
            snap.setFromOptions()
            reasons = snap.sweep(points).reasons
            seconds, text = (
                CLOCK() - start,
                f"{tally(snap.getSolveCount(), reasons)}, r = {snap.getBasisSize()}",
            )
            if rtol:
                return seconds, text, true_residual(bench, snap, problem, sample)
            return seconds, text, true_errors(bench, snap, problem, reference(problem, sample))[1].max()

    seconds, text, accuracy = median_run(run)
    return text, seconds, accuracy


def by_command(problem: Response, omega: np.ndarray, *words: str) -> tuple[str, float, float]:
    seconds, solves, found = median_run(lambda: run_command(problem, omega, list(words), CLOCK)[::-1])
    step = len(omega) // (20 if problem.n < 50_000 else 5)
    truth = reference(problem, omega[step // 2 :: step])
    truth.peaks = np.maximum(truth.peaks, np.nanmax(abs(found["H"]), axis=0))
    return tally(solves, found["reasons"]), seconds, truth.output_errors(found["H"][step // 2 :: step]).max()


def named(job: str, ours: tuple[str, float, float]) -> tuple[str, float, float]:
    return f"{job}: {ours[0]}", *ours[1:]


def rail() -> None:
    problem = TIMED["rail_one_input"].build()
    ours = named("rail_79841, one input, residual 1e-5", by_snap(problem, problem.training(5000), rtol=1e-5))
    row(ours, direct_solves("rail_one_input", problem, 5000), 400)


def rail7() -> None:
    problem = SYSTEMS["rail_79841"].build()
    ours = named(
        "rail_79841, 7 inputs, residual 1e-8",
        by_command(problem, problem.training(5000), "-snap_rtol", "1e-8"),
    )
    row(ours, direct_solves("rail_79841", problem, 5000), 80)


def pymor() -> None:
    if np.dtype(PETSc.ScalarType).kind == "c":  # its routes are real, so they run on the real build
        return
    from pymor_routes import rational_krylov

    problem = TIMED["rail_one_input"].build()
    omega = problem.training(5000)
    ours = named("rail_79841, one input, residual 1e-5", by_snap(problem, omega, rtol=1e-5))
    for route in cached("pymor", lambda: list(rational_krylov(problem, omega, 1e-5))):
        row(ours, route, 2)


def many_parameters(name: str, title: str, error: float, target: float) -> None:
    problem = TIMED[name].build()
    ours = by_snap(problem, problem.points(2000), error=error)
    row(named(f"{title}, n = {problem.n}, error {error:g}", ours), direct_solves(name, problem, 2000), target)


def _peak_memory(reset: bool = False) -> float:
    """This process's peak resident size in MB, from Linux. A reset brings it down to the present size."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def multigrid(cells: int) -> dict[str, Any]:
    """Train a thermal block of four parts with CG and BoomerAMG, beside plain solves with their set-up."""
    problem, plain = gallery.thermal_block(cells, (2, 2, 1)), []

    def configured(ksp: PETSc.KSP) -> PETSc.KSP:
        ksp.setType("cg")
        ksp.getPC().setType("hypre")
        return ksp

    def plain_solve(p: np.ndarray) -> None:
        with EvenBench() as bench:
            ksp, b = configured(bench.own(PETSc.KSP().create())), bench.vec(problem.vectors[0])
            ksp.setOperators(bench.mat(problem.matrix(p)))
            ksp.setTolerances(rtol=1e-6)
            x, start = bench.own(b.duplicate()), CLOCK()
            ksp.solve(b, x)
            plain.append(max(WORLD.allgather(CLOCK() - start)))

    before, after = np.split(problem.points(4 if cells < 60 else 2), 2)
    for p in before:
        plain_solve(p)
    with EvenBench() as bench:
        memory, start = _peak_memory(reset=True), CLOCK()
        snap = attach(bench, bench.snap(TrainingParameters=problem.training(500)), problem, outputs=False)
        configured(snap.getKSP())
        snap.setTolerances(1e-4)
        snap.setFromOptions()
        snap.setUp()
        seconds, memory = max(WORLD.allgather(CLOCK() - start)), WORLD.allreduce(_peak_memory() - memory)
        text = f"{snap.getSolveCount()} full solves, r = {snap.getBasisSize()}, {memory:.0f} MB"
        residual = true_residual(bench, snap, problem, problem.points(10, seed=1))
    for p in after:
        plain_solve(p)
    return {
        "ours": (f"n = {problem.n}, {WORLD.size} rank(s), {text}", seconds, residual),
        "plain": np.median(plain),
    }


def iterative(cells: int, ranks: int) -> None:
    if np.dtype(PETSc.ScalarType).kind == "c":  # hypre is real
        return
    found = apart("real", ranks, "offline.py", "-multigrid", str(cells))  # a fresh heap, to measure memory
    ours = named("training with CG and BoomerAMG, residual 1e-4", found["ours"])
    row(ours, ("one plain solve to 1e-6", found["plain"], np.nan), 27, most=True)


def models() -> None:
    """1000 points with all inputs and default tolerances, by the command where it can take the model."""
    systems = SYSTEMS | {"chain": TIMED["chain"]}
    print("\n| model | time | error | SciPy's loop | ratio | fastest package | ratio |\n" + "|---" * 7 + "|")
    for name in chosen("models", systems):
        problem = systems[name].build()
        text, seconds, error = (by_command if isinstance(problem, Response) else by_snap)(
            problem, problem.training(1000)
        )
        plain, (peer, best, _) = (
            1000 * direct_times(name, problem)["splu"],
            direct_solves(name, problem, 1000),
        )
        print(
            f"| {name}: {text} | {duration(seconds)} | {error:.1e} | {duration(plain)} "
            f"| {plain / seconds:.3g} | {peer}, {duration(best)} | {best / seconds:.3g} |",
            flush=True,
        )


JOBS = {
    "rail": rail,
    "rail7": rail7,
    "pymor": pymor,
    "thermal": partial(many_parameters, "thermal", "3 x 3 thermal block", 1e-4, 12),
    "modes": partial(many_parameters, "modes", "20 cosine modes", 1e-5, 5),
    "iterative": partial(iterative, 41, 1),
    "large": partial(iterative, 87, 2),
    "models": models,
}

if __name__ == "__main__":
    if OPTIONS.hasName("multigrid"):
        PETSc.Sys.Print(json.dumps(multigrid(OPTIONS.getInt("multigrid"))))
        sys.exit()
    print(HEADER)
    for job in chosen("jobs", JOBS):
        JOBS[job]()
