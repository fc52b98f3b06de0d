"""PETSc's own tutorials, unchanged, with and without snappetsc.KSP: their answers and their iterations.

    . scripts/env.sh --dev && python scripts/benchmarks/tutorials.py

They are compiled into a temporary folder from PETSc's installation (on Debian, libpetsc3.18-dev-examples).
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import petsc4py

PETSC_DIR = Path(*(petsc4py.get_config().get(name) or "" for name in ("PETSC_DIR", "PETSC_ARCH")))
ENVIRONMENT = {"PETSC_DIR": petsc4py.get_config()["PETSC_DIR"]}  # a PETSc from pip needs it for -python
PLUGIN = ["-python", sys.executable, "-ksp_type", "python", "-ksp_python_type", "snappetsc.KSP"]

#: The largest relative difference in the 2-norm at which two answers count as the same.
SAME = 1e-5


@dataclass(frozen=True)
class Case:
    source: str  # under PETSc's src/
    about: str
    arguments: str

    @property
    def solver(self) -> str:
        return self.source.partition("/")[0]


CASES = [
    Case(
        "ksp/ksp/tutorials/ex16.c", "Laplacian, 20 right-hand sides", "-m 40 -n 40 -ntimes 20 -ksp_rtol 1e-8"
    ),
    Case("ksp/ksp/tutorials/ex5.c", "two matrices with one solution", "-m 20 -ksp_rtol 1e-8"),
    Case("ksp/ksp/tutorials/ex6f.F90", "Fortran, a changing matrix", "-m 20 -n 20 -nsteps 40 -ksp_rtol 1e-8"),
    Case("ts/tutorials/ex13.c", "heat in 2-d", "-da_grid_x 40 -da_grid_y 40 -ts_dt 1e-3 -ts_max_steps 100"),
    Case(
        "ts/tutorials/ex25.c",
        "Brusselator in 1-d",
        "-da_grid_x 200 -ts_max_steps 60 -ts_adapt_type none -ts_dt 0.02",
    ),
    Case(
        "ts/tutorials/advection-diffusion-reaction/ex5.c",
        "Gray-Scott patterns",
        "-ts_max_steps 40 -ts_adapt_type none -ts_dt 1",
    ),
    Case("snes/tutorials/ex5.c", "Bratu, one Newton solve", "-da_refine 4 -par 6.7"),
    Case(
        "snes/tutorials/ex19.c",
        "driven cavity, one Newton solve",
        "-da_refine 3 -lidvelocity 50 -grashof 100",
    ),
]


class Unavailable(Exception):
    """This installation lacks something that compiled programs need."""


def tutorial(source: str) -> Path:
    for folder in (PETSC_DIR / "share/petsc/examples/src", PETSC_DIR.parent / "src"):
        if (folder / source).is_file():
            return folder / source
    raise Unavailable(f"needs PETSc's tutorial {source} (on Debian, libpetsc3.18-dev-examples)")


def build(source: Path, folder: Path) -> Path:
    """Compile a C or Fortran program against the PETSc that petsc4py uses."""
    compiler = "mpicc" if source.suffix == ".c" else "mpif90"
    package = PETSC_DIR / "lib/pkgconfig/PETSc.pc"
    if not (shutil.which(compiler) and shutil.which("pkg-config") and package.is_file()):
        raise Unavailable(f"needs {compiler}, pkg-config and PETSc's headers")
    if compiler == "mpif90" and not (PETSC_DIR / "include/petscksp.mod").is_file():
        raise Unavailable("needs PETSc's Fortran modules")
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", package], text=True)
    program = folder / "-".join(source.with_suffix("").parts[-3:])
    # Gray-Scott keeps its model in a second file.
    sources = [source, *(source.parent.glob("reaction_diffusion.c"))]
    command = [
        compiler,
        *sources,
        "-o",
        program,
        *shlex.split(flags),
        "-lm",
        f"-Wl,-rpath,{PETSC_DIR / 'lib'}",
    ]
    if compiler == "mpif90":
        command.append("-ffree-line-length-none")
    subprocess.run(command, cwd=folder, check=True)
    return program


def read_vectors(path: Path) -> list[np.ndarray]:
    """The real vectors in one of PETSc's binary files."""
    data, vectors = path.read_bytes(), []
    while data:
        length = int.from_bytes(data[4:8], "big")
        vectors.append(np.frombuffer(data, ">f8", length, 8))
        data = data[8 + 8 * length :]
    return vectors


@dataclass(frozen=True)
class Outcome:
    iterations: list[int]  # of each linear solve
    answers: list[np.ndarray]


def run_directly(command: list[str], folder: Path) -> str:
    return subprocess.check_output(command, cwd=folder, env=os.environ | ENVIRONMENT, text=True)


def compare(
    case: Case, folder: Path, run: Callable[[list[str], Path], str] = run_directly
) -> tuple[Outcome, Outcome, float]:
    """The outcomes without and with snappetsc.KSP, and the largest relative difference of their answers."""
    program, outcomes = build(tutorial(case.source), folder), []
    for extra in ([], PLUGIN):
        views = ["-ksp_converged_reason", f"-{case.solver}_view_solution", "binary:answers"]
        output = run([str(program), *case.arguments.split(), *views, *extra], folder)
        if "did not converge" in output:
            raise RuntimeError(f"a solve of {case.source} failed with {' '.join(extra)}")
        counts = re.findall(r"Linear solve converged due to \w+ iterations (\d+)", output)
        outcomes.append(Outcome(list(map(int, counts)), read_vectors(folder / "answers")))
    plain, ours = outcomes
    pairs = zip(plain.answers, ours.answers, strict=True)
    return plain, ours, max(float(np.linalg.norm(a - b) / np.linalg.norm(a)) for a, b in pairs)


def main() -> None:
    print("| tutorial | problem | solves | accepted | iterations without | with | saved | difference |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            try:
                plain, ours, difference = compare(case, Path(folder))
            except Unavailable as reason:
                print(f"| `{case.source}` | skipped: {reason} | | | | | | |")
                continue
        before, after = sum(plain.iterations), sum(ours.iterations)
        print(
            f"| `{case.source.replace('/tutorials', '')}` | {case.about} | {len(ours.iterations)}"
            f" | {ours.iterations.count(0)} | {before} | {after}"
            f" | {1 - after / before:.0%} | {difference:.0e} |",
            flush=True,
        )
        if not difference <= SAME:
            sys.exit(f"the answers of {case.source} differ")


if __name__ == "__main__":
    main()
