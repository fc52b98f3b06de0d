"""Unchanged programs with -ksp_guess_type snap, beside their plain runs and PETSc's own guesses.

    python scripts/benchmarks/unchanged.py [--repeats 3] [--check] [NAME|GROUP]...

The time is that in KSPSolve and KSPSetUp, with the PC and all learning: programs/stopwatch.c takes
it. The runs take turns, and the best of each counts. The tutorials come from PETSc's installation (on Debian,
libpetsc3.18-dev-examples), and the other programs need DOLFINx.
"""

import argparse
import configparser
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from snappetsc import native
from snappetsc.native.installation import find_petsc

PROGRAMS = Path(__file__).resolve().parent / "programs"
RIVALS = ("fischer", "pod")


@dataclass(frozen=True)
class Program:
    """A row of programs/list.ini."""

    name: str
    group: str
    source: str  # under PETSc's src/, or in programs/
    arguments: str = ""
    prefix: str = ""  # of the KSP that gets the guess
    ours: str = ""  # further options for snap alone


@dataclass(frozen=True)
class Timing:
    seconds: float
    solves: int
    iterations: int
    worst: float  # residual over tolerance, if it was checked


class Unavailable(Exception):
    """This installation lacks something that a program needs."""


def programs() -> list[Program]:
    rows = configparser.ConfigParser()
    rows.read(PROGRAMS / "list.ini")
    return [Program(name, **rows[name]) for name in rows.sections()]


def tutorial(source: str) -> Path:
    petsc = find_petsc()
    for folder in (petsc.directory / petsc.arch / "share/petsc/examples/src", petsc.directory / "src"):
        if (folder / source).is_file():
            return folder / source
    raise Unavailable(f"needs PETSc's tutorial {source} (on Debian, libpetsc3.18-dev-examples)")


def build(source: Path, folder: Path, *flags: str) -> Path:
    """Compile a C or Fortran program against the PETSc that petsc4py uses, and nothing of ours."""
    petsc, fortran = find_petsc(), source.suffix != ".c"
    compiler = petsc.words("FC" if fortran else "CC")
    if not (compiler and shutil.which(compiler[0])):
        raise Unavailable(f"needs PETSc's compiler for {source.name}")
    program = folder / "-".join(source.with_suffix("").parts[-3:])
    # Gray-Scott keeps its model in a second file.
    sources = [source, *(source.parent.glob("reaction_diffusion.c") if source.stem.startswith("ex5") else [])]
    command = [*compiler, "-O2", "-w", *flags, *petsc.includes, *sources, "-o", program, *petsc.libraries]
    if not program.exists():
        subprocess.run([*command, "-lm", *["-ffree-line-length-none"] * fortran], cwd=folder, check=True)
    return program


def command_for(program: Program, guess: str | None, folder: Path) -> list[str]:
    if program.source.endswith(".py"):
        command = [sys.executable, str(PROGRAMS / program.source)]
    else:
        command = [str(build(tutorial(program.source), folder))]
    command += shlex.split(program.arguments)
    command += [f"-{program.prefix}ksp_guess_type", guess] if guess else []
    return command + (["-dll_append", native.library(), *program.ours.split()] if guess == "snap" else [])


def run(command: list[str], folder: Path, limit: float | None = None, **variables: str) -> Timing | None:
    """None if the program fails, or outlasts the limit."""
    stopwatch = build(PROGRAMS / "stopwatch.c", folder, "-shared", "-fPIC")
    environment = os.environ | variables | {"LD_PRELOAD": str(stopwatch), "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return None
    if missing := re.search(r"No module named '(dolfinx|ufl)'", done.stderr):
        raise Unavailable(f"needs {missing[1]}")
    found = re.search(r"stopwatch: (\S+) (\d+) (\d+) (\S+)", done.stderr)
    if done.returncode or not found:
        return None
    return Timing(float(found[1]), int(found[2]), int(found[3]), float(found[4]))


def race(program: Program, folder: Path, repeats: int, rivals: tuple[str, ...]) -> dict[str | None, Timing]:
    """The best run with each guess that works. Short programs get up to three times the repeats."""
    best: dict[str | None, Timing] = {}
    limit = None  # for the rivals, which may hang

    def close(guess: str | None) -> bool:
        return guess in best and best[guess].seconds < 1.2 * best["snap"].seconds

    for turn in range(3 * repeats):
        if turn >= repeats and turn * best[None].seconds > repeats:
            break
        for guess in (*(("snap", None) if turn % 2 else (None, "snap")), *rivals):
            if turn and guess in rivals and not (turn < repeats and close(guess)):
                continue
            command, began = command_for(program, guess, folder), time.monotonic()
            timing = run(command, folder, limit if guess in rivals else None)
            limit = limit or 3 * (time.monotonic() - began) + 2
            if timing is None and guess not in rivals:
                sys.exit(f"this failed: {shlex.join(command)}")
            if timing and (guess not in best or timing.seconds < best[guess].seconds):
                best[guess] = timing
    return best


def check(program: Program, folder: Path) -> None:
    """Print the worst residual of any solve, formed anew in the program's norm, over its tolerance."""
    plain, ours = (run(command_for(program, g, folder), folder, STOPWATCH_CHECK="1") for g in (None, "snap"))
    if not (plain and ours):
        sys.exit(f"{program.name} failed")
    print(f"| {program.name} | {plain.worst:.3g} | {ours.worst:.3g} |", flush=True)
    if not ours.worst <= max(1.01, 3 * plain.worst):  # a method's own norm can drift from the true one
        sys.exit(f"a solve of {program.name} missed its tolerance")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help="programs or groups of programs/list.ini (all)")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-rivals", action="store_true", help="leave out PETSc's guesses")
    parser.add_argument("--check", action="store_true", help="check every answer, and time nothing")
    parser.add_argument("--folder", type=Path, help="keep the compiled programs here")
    given = parser.parse_args()
    chosen = [item for item in programs() if not given.names or {item.name, item.group} & {*given.names}]
    if given.check:
        print("| program | worst residual over tolerance, plain | snap |\n|---|--:|--:|")
    else:
        print("| group | program | solves | iterations | with snap | seconds | gain | fischer | pod |")
        print("|---|---|" + "--:|" * 7)
    gains: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.folder or Path(scratch)).resolve()
        folder.mkdir(exist_ok=True)
        for program in chosen:
            try:
                if given.check:
                    check(program, folder)
                    continue
                best = race(program, folder, given.repeats, () if given.no_rivals else RIVALS)
            except Unavailable as reason:
                print(f"{program.name} is skipped: it {reason}", file=sys.stderr)
                continue
            plain, ours = best[None], best["snap"]
            gains.setdefault(program.group, []).append(plain.seconds / ours.seconds)
            cells = [program.group, program.name, plain.solves, plain.iterations, ours.iterations]
            cells += [f"{plain.seconds:.2f}"]
            cells += [
                f"{plain.seconds / best[g].seconds:.2f}" if g in best else "" for g in ("snap", *RIVALS)
            ]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
    for group, values in gains.items():
        mean = math.prod(values) ** (1 / len(values))
        print(f"\n{group}: gains from {min(values):.2f} to {max(values):.2f}, geometric mean {mean:.2f}")


if __name__ == "__main__":
    main()
