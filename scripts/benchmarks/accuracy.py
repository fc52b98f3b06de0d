"""Does converged mean right? Error tolerances against refined direct solves: scripts/benchmark accuracy.

    -models iss,stokes     some systems, or: public, generated, none
    -tols 1e-2,1e-4,1e-7   0 names no tolerance, which promises 1e-4
    -routes snap,command   a SNAP that is trained on other points, with the tolerance on x and the outputs;
                           `snappetsc sweep --tol` at the points themselves, judged by H
    -form split            how the SNAP gets the problem; see tests/judging.py
    -block false           leave out the thermal block beside pyMOR; -peers false leaves out only pyMOR
    -cache FOLDER          keep the direct solves for the next run

A point is wrong if it is converged with an error above 3 times the tolerance plus the reference's doubt.
With no tolerance named, a plain direct solve's own error there takes the place of 1e-4 where it is larger.
The exit status is 1 if there is one, or if under 98% of the points that a direct solve gets right converge.
"""

import sys
import time
from dataclasses import dataclass

import gallery
import numpy as np
from judging import Problem, Reference, attach, solutions, true_errors
from measuring import duration
from systems import GENERATED, OPTIONS, SYSTEMS, EvenBench, Response, cached, chosen, reference, run_command

from snappetsc import Reason

DEFAULT, SLACK, COVERAGE = 1e-4, 3, 0.98


@dataclass(frozen=True)
class Verdict:
    """One run. The arrays have an entry a point, and errors are multiples of the tolerance."""

    solves: int
    seconds: float
    reasons: np.ndarray
    errors: np.ndarray
    output_errors: np.ndarray
    #: Whether a plain direct solve meets the tolerance.
    solvable: np.ndarray

    @property
    def wrong(self) -> np.ndarray:
        return (self.reasons > 0) & ~(np.maximum(self.errors, self.output_errors) <= SLACK)

    @property
    def missed(self) -> np.ndarray:
        return self.solvable & (self.reasons <= 0)


def allowed(tol: float, direct: np.ndarray) -> np.ndarray | float:
    return tol or np.maximum(DEFAULT, direct)


def by_snap(problem: Problem, truth: Reference, tol: float) -> Verdict:
    direct = np.maximum(truth.direct, truth.direct_outputs)
    limit = allowed(tol, direct)
    with EvenBench() as bench:
        start, form = time.process_time(), OPTIONS.getString("form", "split")
        snap = attach(bench, bench.snap(), problem, form)
        training = problem.training(400 if form in ("split", "learned") else 60)
        snap.setTrainingParameters(training)
        if tol:
            snap.setErrorTolerances(solution=tol, outputs=tol)
        snap.setFromOptions()
        sweep = snap.sweep(truth.points)
        solves, seconds = snap.getSolveCount(), time.process_time() - start
        errors = truth.errors(solutions(bench, snap, problem, sweep)) - truth.doubt
        if (truth.output_errors(sweep.outputs) > SLACK * limit)[sweep.reasons > 0].any():
            # The test points may have missed an output's peak. Solve directly where the model has it.
            tops = np.nan_to_num(abs(snap.sweep(training).outputs)).argmax(axis=0)
            truth.peaks = np.maximum(truth.peaks, reference(problem, training[np.unique(tops)]).peaks)
    output_errors = truth.output_errors(sweep.outputs) - truth.doubt_outputs
    return Verdict(
        solves, seconds, sweep.reasons, errors / limit, output_errors / limit, direct <= (tol or DEFAULT)
    )


def by_command(problem: Response, truth: Reference, tol: float) -> Verdict:
    words = ["--tol", str(tol)] if tol else []
    found, solves, seconds = run_command(problem, truth.points, words, time.process_time)
    errors = (truth.output_errors(found["H"]) - truth.doubt_outputs) / allowed(tol, truth.direct_outputs)
    return Verdict(
        solves, seconds, found["reasons"], 0 * errors, errors, truth.direct_outputs <= (tol or DEFAULT)
    )


def show(name: str, route: str, tol: float, verdict: Verdict) -> None:
    converged = verdict.reasons > 0
    worst = [each[converged].max(initial=0) for each in (verdict.errors, verdict.output_errors)]
    notes = [f"{verdict.wrong.sum()} WRONG"] * bool(verdict.wrong.any())
    for reason, times in zip(*np.unique(verdict.reasons[verdict.missed], return_counts=True)):
        notes.append(f"{times} {Reason(reason).name}")
    print(
        f"| {name} | {route} | {tol or 'none'} | {verdict.solves} | {verdict.seconds:.1f} | {len(converged)} "
        f"| {verdict.solvable.sum()} | {converged.sum()} | {worst[0]:.2g} | {worst[1]:.2g} "
        f"| {', '.join(notes)} |",
        flush=True,
    )


def all_systems() -> bool:
    systems, groups = SYSTEMS | GENERATED, {"public": SYSTEMS, "generated": GENERATED}
    asked = chosen("models", systems | groups) if OPTIONS.hasName("models") else systems
    names = [name for each in asked for name in groups.get(each, [each])]
    tols = [float(each) for each in OPTIONS.getString("tols", "1e-2,1e-4,1e-7,0").split(",")]
    routes, verdicts, failed, points = {"snap": by_snap, "command": by_command}, [], False, 0
    print(
        "| system | route | tolerance | full solves | CPU s | points | right by a direct solve | converged "
        "| worst x / tolerance | worst output / tolerance | missed |\n" + "|---" * 11 + "|"
    )
    for name in names:
        problem = systems[name].build()
        ps = problem.points(systems[name].points, corners=systems[name].points // 20)
        truth = reference(problem, np.unique(ps, axis=0))
        points += len(truth.points)
        for route in reversed(
            chosen("routes", routes)
        ):  # the command first: its peaks are those of the points
            for tol in tols if route == "snap" or isinstance(problem, Response) else ():
                try:
                    verdicts.append(routes[route](problem, truth, tol))
                except Exception as error:  # the other systems still have something to say
                    failed = True
                    print(f"| {name} | {route} | {tol} | FAILED: {error!r} |", flush=True)
                else:
                    show(name, route, tol, verdicts[-1])
    wrong, missed, solvable = (
        sum(getattr(verdict, kind).sum() for verdict in verdicts) for kind in ("wrong", "missed", "solvable")
    )
    share = 1 - missed / max(solvable, 1)
    print(
        f"\n{points} points, {sum(len(verdict.reasons) for verdict in verdicts)} answers: {wrong} wrong. "
        f"Of the {solvable} that a direct solve gets right, {share:.2%} are converged."
    )
    return not failed and not wrong and share >= COVERAGE


def thermal_block(tol: float = 1e-8, most_solves: int = 24) -> bool:
    problem = gallery.thermal_block(120)
    training, truth = problem.training(500), reference(problem, problem.points(100, corners=10))
    with EvenBench() as bench:
        start = time.process_time()
        snap = attach(bench, bench.snap(TrainingParameters=training), problem)
        snap.setErrorTolerances(outputs=tol)
        snap.sweep(truth.points)
        ours = snap.getSolveCount(), time.process_time() - start
        sweep, _, errors = true_errors(bench, snap, problem, truth)
        rows = {f"snappetsc, r = {snap.getBasisSize()}": (*ours, errors.max())}
    if OPTIONS.getBool("peers", True) and not np.iscomplexobj(sweep.outputs):
        from pymor_routes import reduced_basis

        rows["pyMOR's reduced basis"] = cached("block", lambda: reduced_basis(problem, training, truth, tol))
    print(f"\n| thermal block, n = {problem.n}, to {tol:g} | full solves | time | compliance error |")
    print("|---" * 4 + "|")
    for name, (solves, seconds, error) in rows.items():
        print(f"| {name} | {solves} | {duration(seconds)} | {error:.1e} |")
    return ours[0] <= most_solves and errors.max() <= tol and (sweep.reasons > 0).all()


if __name__ == "__main__":
    passed = all_systems()
    if OPTIONS.getBool("block", not OPTIONS.hasName("models")):
        passed &= thermal_block()
    sys.exit(not passed)
