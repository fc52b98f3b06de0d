"""Compiling programs against the native library, and the problem of native/problem.h."""

import functools
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from snappetsc import Reason, SNAPError, native
from snappetsc.native.installation import find_petsc
from snappetsc.runtime import PETSc

ROOT = Path(__file__).resolve().parents[1]
#: The variables that would help a program to find Python or PETSc, removed or made misleading.
BARE = {"PYTHONPATH": None, "PETSC_DIR": None, "SLEPC_DIR": None, "PYTHONHOME": "/nowhere"}
#: Each reason under its name in C and Fortran.
REASONS = {f"SNAP_{reason.name if reason else 'CONVERGED_ITERATING'}": reason.value for reason in Reason}

N = 30
TURN = 1 + 0.5j if np.dtype(PETSc.ScalarType).kind == "c" else 1
POINT = np.array([1.3 * TURN, 0.4])
TERMS = (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1), np.eye(N), np.diag(np.arange(N) / N))
VECS = (np.ones(N), np.cos(np.arange(N)))


def exact(p):
    return np.linalg.solve(TERMS[0] + p[0] * TERMS[1] + p[1] * TERMS[2], VECS[0] + p[0] * VECS[1])


def compiler(variable):
    """PETSc's compiler of this name. The test is skipped where programs cannot be built."""
    try:
        command = find_petsc().words(variable)
    except SNAPError as error:
        pytest.skip(str(error))
    if not command or not shutil.which(command[0]):
        pytest.skip(f"needs PETSc's {variable}")
    if variable == "FC" and "-lsnappetscf" not in native.link_flags():
        pytest.skip("needs PETSc's Fortran modules")
    return command


def build(source, folder, *flags):
    source = Path(ROOT, source)
    command = compiler("CC") if source.suffix == ".c" else [*compiler("FC"), "-ffree-line-length-none"]
    program = folder / source.name.replace(".", "_")
    arguments = [*flags, f"-I{folder}", source, "-o", program, *native.compile_flags(), *native.link_flags()]
    subprocess.run([*command, *arguments], cwd=folder, check=True, timeout=120)
    return program


def results(output):
    """The lines of the form `name: text`."""
    return dict(re.findall(r"^(\w[^:\n]*): +(.*)$", output, re.MULTILINE))


def numbers(text):
    return np.array([complex(word) for word in text.split()])


def assert_no_leaks(result):
    """For a run with -malloc_dump."""
    assert not re.search(r"\d+ bytes", result.stdout + result.stderr), result.stdout + result.stderr


@functools.cache
def _python_heat():
    database = PETSc.Options()
    database["n"] = 24
    try:
        return runpy.run_path(str(ROOT / "examples/heat.py"))["main"]()
    finally:
        del database["n"]


def check_heat(launch, program, ranks):
    """A twin of examples/heat.py prints its error and residual."""
    result = launch([program, "-n", 24, "-malloc_dump"], ranks, python=False, env=BARE)
    assert_no_leaks(result)
    assert re.search(r"heat: 24 x 24 grid, r = 5, \d+ rows by lev", result.stdout)
    found = [float(re.search(rf"relative {name} +(\S+)", result.stdout)[1]) for name in ("error", "residual")]
    assert found == pytest.approx([_python_heat().error, _python_heat().residual], rel=0.01)
