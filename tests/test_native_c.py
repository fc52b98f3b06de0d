"""The SNAP object from C."""

import ctypes
import re

import numpy as np
import pytest
import scipy.sparse as sp
from native_support import (
    BARE,
    POINT,
    REASONS,
    ROOT,
    TERMS,
    TURN,
    VECS,
    assert_no_leaks,
    build,
    check_heat,
    compiler,
    exact,
    numbers,
    results,
)

from snappetsc import SNAP, Reason, interop, native


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    return build("examples/heat.c", tmp_path_factory.mktemp("heat"), "-Wall", "-Werror")


@pytest.mark.parametrize("ranks", [1, 2, pytest.param(3, marks=pytest.mark.real_only)])
def test_the_example_gives_the_numbers_of_the_python_one(launch, heat, ranks):
    check_heat(launch, heat, ranks)


def test_the_reasons_are_those_of_python():
    header = (ROOT / "snappetsc/native/include/snappetsc.h").read_text()
    assert {name: int(value) for name, value in re.findall(r"(SNAP_\w+) += (-?\d+)", header)} == REASONS


@pytest.fixture(scope="module")
def in_python():
    """A SNAP with the problem of the C program, and a vector."""
    mats, vecs = [interop.to_mat(sp.csr_matrix(term)) for term in TERMS], [*map(interop.to_vec, VECS)]
    x = vecs[0].duplicate()
    with SNAP() as snap:
        snap.setSplitOperator(mats, lambda p: (1, p[0], p[1]))
        snap.setSplitRHS(vecs, lambda p: (1, p[0]))
        yield snap, x
    for obj in (*mats, *vecs, x):
        obj.destroy()


@pytest.fixture(scope="module")
def calls(tmp_path_factory, in_python):
    folder = tmp_path_factory.mktemp("calls")
    snap, _ = in_python
    snap.setTrainingParameters([(a * TURN, b) for a in (1, 1.5, 2) for b in (0, 0.5, 1)])
    snap.setTolerances(1e-7)
    snap.save(folder / "from_python.snap")
    return build("tests/native/calls.c", folder)


@pytest.fixture(scope="module", params=[1, pytest.param(3, marks=pytest.mark.real_only)])
def run(request, launch, calls):
    options = ["-malloc_dump", "-fp_trap", "-my_own_snap_type", "qr", "-my_own_snap_ksp_type", "gmres"]
    result = launch([calls, *options], request.param, python=False, env=BARE, cwd=calls.parent)
    result.ranks, result.lines = request.param, results(result.stdout)
    return result


@pytest.mark.parametrize(
    "form",
    ["entries", "assembled b", "assembled", "rows", "given snapshot", "expanded", "loaded", "after mistakes"],
)
def test_each_form_solves(run, form):
    assert numbers(run.lines[form]) == pytest.approx(exact(POINT), abs=1e-6)


def test_a_given_snapshot_and_a_loaded_model_cost_no_solve(run):
    assert numbers(run.lines["given snapshot counts"]).tolist() == [4, 5]
    assert numbers(run.lines["solves after load"]) == 0


def test_a_sweep(run):
    outputs = [VECS[1] @ exact(p) for p in ([1.9 * TURN, 0.1], POINT, [90 * TURN, -80])]
    assert numbers(run.lines["outputs"])[:2] == pytest.approx(outputs[:2], rel=1e-6)
    assert numbers(run.lines["outputs with fallback"]) == pytest.approx(outputs, rel=1e-6)
    *residuals, worst = numbers(run.lines["residuals"]).real
    assert 0 < max(residuals[:2]) < 1e-7 < residuals[2] == worst
    assert numbers(run.lines["reasons"]).tolist() == [Reason.CONVERGED_RTOL] * 2 + [Reason.DIVERGED_RTOL] * 2
    monitored, solves, dimension = numbers(run.lines["counts"]).real
    assert 0 < monitored <= solves and dimension == 2


def test_errors_are_estimated_and_held(run):
    true = [VECS[1] @ exact(p) for p in ([1.9 * TURN, 0.1], POINT)]
    assert numbers(run.lines["checked outputs"])[:2] == pytest.approx(true, rel=1e-5)
    *errors, worst = numbers(run.lines["errors"]).real
    assert 0 < max(errors[:2]) < 1e-3 < errors[2] == worst
    estimates = numbers(run.lines["output errors"]).real[:2]
    assert (estimates > 0).all() and (estimates < 1e-5 * np.abs(true)).all()
    reasons = [Reason.CONVERGED_ERROR] * 2 + [Reason.DIVERGED_ERROR]
    assert numbers(run.lines["reasons by error"]).tolist() == reasons
    for name in ("with units", "without units"):
        assert np.linalg.norm(numbers(run.lines[name]) - exact(POINT)) < 1e-3 * np.linalg.norm(exact(POINT))


def test_options_and_view(run):
    assert run.lines["texts"] == "my_own_ qr DIVERGED_RTOL my_own_snap_ gmres"
    assert run.lines["SNAP Object"].startswith(f"(my_own_) {run.ranks} MPI process")


def test_a_model_saved_from_c_loads_in_python(run, calls, in_python):
    snap, x = in_python
    snap.load(calls.parent / "from_c.snap").solve(POINT, x)
    assert snap.getSolveCount() == 0
    assert x.array_r == pytest.approx(exact(POINT), abs=1e-6)


MISTAKES = {
    "null handle": "The SNAP is NULL",
    "destroyed handle": "it has been destroyed",
    "destroyed twice": "it has been destroyed",
    "null on one rank": "Argument b is or holds NULL",
    "wrong class": "Argument b is or holds the wrong type",
    "null callback": "Argument theta is or holds NULL",
    "no terms": "at least one term",
    "uneven terms": "mats must have the same length on all ranks, not 2 to 3",
    "negative count": "size given for ps",
    "no parameters": "call SNAPSetTrainingParameters",
    "no operator": "call SNAPSetSplitOperator",
    "bad setting": "'100%s'",
    "bad projection": "'petrov'",
    "bad tolerance": "-0.001",
    "bad weights": "positive and finite",
    "bad field": "Argument fields is or holds the wrong type",
    "no errors": "call SNAPSetErrorTolerances",
    "no file": "missing.snap",
    "foreign file": "calls.c",
    "no sweep": "call SNAPSweep first",
    "assembly fails": "The callback assemble returned error 1234",
    "row too long": "has 4 entries, but the width is 3",
    "b unset": "b was not set for row",
    "entry unset": "and column 0 was not set",
    "callback destroys": "cannot destroy the SNAP",
    "coefficient unset": "NaN",
    "theta fails in set-up": "100% the program's fault   in FailingTheta()",
    "theta fails in a sweep": "100% the program's fault   in FailingTheta()",
    "wrong length": "the length is 3, but the last sweep's residuals number 2",
    "not kept": "ask SNAPSweep to keep them",
    "stale sweep": "no sweep to read",
    "null parameters": "Argument ps is or holds NULL",
    "sweep before a refusal": "no sweep to read",
    "wrong dimension": "length 2",
    "wrong vector": "x has local and global size",
    "wrong coefficients": "one point's coefficients",
    "not converged": "DIVERGED_RTOL",
    "PETSc fails": "in PetscViewerASCIIPrintf()",
}


def test_each_mistake_is_an_error_on_all_ranks(run):
    for name, text in MISTAKES.items():
        if run.ranks > 1 or name != "uneven terms":
            assert run.lines[name].startswith(f"{run.ranks} ranks") and text in run.lines[name], name


def test_a_refused_call_and_a_removed_set_leave_nothing_behind(run):
    assert numbers(run.lines["reason and dimension"]).tolist() == [Reason.ITERATING, 2]


def test_the_process_is_left_as_it_was(run):
    assert_no_leaks(run)
    assert run.stderr == ""
    assert numbers(run.lines["interrupts end the program"]) == 1


HOSTED = """
#include "problem.h"
PetscErrorCode Hosted(Vec x)
{
  Problem problem;
  SNAP    snap;

  PetscCall(ProblemCreate(&problem));
  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(SetSplit(snap, &problem));
  PetscCall(Train(snap));
  PetscCall(SNAPSolve(snap, Point(), x));
  PetscCall(SNAPDestroy(&snap));
  return ProblemDestroy(&problem);
}
"""


@pytest.mark.parametrize("loader", [ctypes.CDLL, ctypes.PyDLL])  # without and with the interpreter's lock
def test_inside_a_process_that_runs_python(tmp_path, loader):
    (tmp_path / "hosted.c").write_text(HOSTED)
    library = loader(build(tmp_path / "hosted.c", tmp_path, "-shared", "-fPIC", f"-I{ROOT}/tests/native"))
    x = interop.to_vec(np.zeros(len(VECS[0])))
    assert library.Hosted(ctypes.c_void_p(x.handle)) == 0
    assert x.getRefCount() == 1
    assert x.array_r == pytest.approx(exact(POINT), abs=1e-6)
    x.destroy()


THROWING = """
#include <snappetsc.h>
int main(int argc, char **argv)
{
  auto row = [](SNAP, const PetscScalar *, PetscInt, PetscInt *, PetscInt *, PetscScalar *, PetscScalar *,
                void *) -> PetscErrorCode { throw 1; };
  SNAP        snap;
  PetscScalar p = 1;

  PetscCall(PetscInitialize(&argc, &argv, nullptr, nullptr));
  PetscCall(SNAPCreate(PETSC_COMM_WORLD, &snap));
  PetscCall(SNAPSetRowFunction(snap, 2, 2, 2, 2, 1, row, nullptr));
  PetscCall(SNAPSetSnapshotParameters(snap, 1, 1, &p));
  try {
    PetscCall(SNAPSetUp(snap));
  } catch (int) { }
  return SNAPSetUp(snap);
}
"""


def test_the_header_serves_cxx_and_an_exception_ends_the_job_clearly(launch, tmp_path):
    (tmp_path / "use.cxx").write_text(THROWING)
    flags = [*native.compile_flags(), *native.link_flags()]
    launch([*compiler("CXX"), "use.cxx", "-o", "use", *flags], python=False, cwd=tmp_path)
    result = launch([tmp_path / "use"], python=False, check=False)
    assert result.returncode and "a C++ exception left a callback" in result.stderr
