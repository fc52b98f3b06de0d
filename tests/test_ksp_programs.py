"""Whole programs that know nothing of snappetsc, sped up from the command line."""

import platform
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import petsc4py
import pytest
from ksp_support import PLUGIN

from snappetsc import native
from snappetsc.runtime import PETSc

ROOT = Path(__file__).resolve().parents[1]
unchanged = runpy.run_path(str(ROOT / "scripts/benchmarks/unchanged.py"), run_name=__name__)
ENVIRONMENT = {"PETSC_DIR": petsc4py.get_config()["PETSC_DIR"]}  # a PETSc from pip needs it for -python
OURS = [*PLUGIN.split(), "-snap_ksp_type", "cg", "-snap_view"]


def guess(prefix=""):
    return ["-dll_append", native.library(), f"-{prefix}ksp_guess_type", "snap", f"-{prefix}snap_view"]


def number(pattern, text):
    (found,) = re.findall(pattern, text)  # exactly once
    return float(found)


def or_skip(function, *arguments):
    try:
        return unchanged[function](*arguments)
    except unchanged["Unavailable"] as reason:
        pytest.skip(str(reason))


@pytest.fixture(scope="module")
def c_example(tmp_path_factory, launch):
    source = ROOT / "examples/ksp_loop.c"
    assert "snappetsc" not in source.read_text()
    command = [or_skip("build", source, tmp_path_factory.mktemp("c")), "-n", 24, "-solves", 50]
    return command, launch(command, python=False).stdout


@pytest.mark.real_only
@pytest.mark.parametrize(("route", "ranks"), [("type", 1), ("type", 2), ("guess", 2), ("variable", 1)])
def test_the_c_example(c_example, launch, route, ranks):
    command, plain = c_example
    options = {"type": ["-python", sys.executable, *OURS], "guess": [*guess(), "-malloc_dump"]}.get(route, [])
    variables = ENVIRONMENT | {"PETSC_OPTIONS": " ".join(guess()) if route == "variable" else None}
    ours = launch([*command, *options, "-options_left"], ranks, python=False, env=variables).stdout
    assert "bytes" not in ours  # of memory that was not freed
    assert number(r"worst relative residual (\S+)", ours) <= 1e-8
    assert number(r"p = 5: (\S+)", ours) == pytest.approx(number(r"p = 5: (\S+)", plain), rel=1e-7)
    assert number(r"took (\d+) iterations", ours) < number(r"took (\d+) iterations", plain) / 3
    assert number(r"solves accepted: (\d+)", ours) == 50 - number(r"solves in full: (\d+)", ours) >= 20
    assert ours.index("snappetsc.KSP summary") > ours.index("highest temperature")
    assert "There are no unused options" in ours


@pytest.mark.real_only
def test_a_c_program_is_told_about_a_bad_option(c_example, launch):
    command = [*c_example[0], "-python", sys.executable, *OURS, "-snap_margin", 7]
    result = launch(command, check=False, python=False, env=ENVIRONMENT)
    assert result.returncode != 0
    assert "-snap_margin must be a number from 1e-16 to 1, not '7'" in result.stderr


TRAPS = r"""
#include <petscksp.h>
int main(int argc, char **argv)
{
  Mat A; Vec x, b; KSP ksp; PetscInt its; volatile double zero = 0;
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, 30, 30, 1, NULL, &A));
  PetscCall(MatCreateVecs(A, &x, &b));
  for (PetscInt i = 0; i < 30; i++) PetscCall(MatSetValue(A, i, i, i + 1.0, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(KSPCreate(PETSC_COMM_SELF, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  for (int k = 0; k < 6; k++) {
    PetscCall(VecSet(b, k % 3));
    PetscCall(KSPSolve(ksp, b, x));
  }
  PetscCall(KSPGetIterationNumber(ksp, &its));
  PetscCall(PetscPrintf(PETSC_COMM_SELF, "%d iterations\n", (int)its));
  printf("not trapped: %g\n", 1 / zero);
  return PetscFinalize();
}
"""


@pytest.mark.real_only
@pytest.mark.skipif(platform.machine() != "x86_64", reason="many other processors cannot trap")
def test_floating_point_traps_catch_only_the_program(launch, tmp_path):
    (tmp_path / "traps.c").write_text(TRAPS)
    options = "-fp_trap -ksp_type cg -pc_type none -snap_backoff false".split()
    command = [or_skip("build", tmp_path / "traps.c", tmp_path), *options, *guess()]
    result = launch(command, check=False, python=False)
    assert result.stdout.startswith("0 iterations")
    assert "not trapped" not in result.stdout


SHELL_PC = r"""
#include <petscksp.h>
static int set_ups, before, after;
static PetscErrorCode SetUp(PC pc) { set_ups++; return 0; }
static PetscErrorCode Apply(PC pc, Vec x, Vec y) { return VecCopy(x, y); }
static PetscErrorCode Before(PC pc, KSP ksp, Vec b, Vec x) { before++; return 0; }
static PetscErrorCode After(PC pc, KSP ksp, Vec b, Vec x) { after++; return 0; }
int main(int argc, char **argv)
{
  Mat A; Vec x, b; KSP ksp; PC pc; PetscReal norm;
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, 30, 30, 1, NULL, &A));
  for (PetscInt i = 0; i < 30; i++) PetscCall(MatSetValue(A, i, i, i + 1.0, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1.0));
  PetscCall(KSPCreate(PETSC_COMM_SELF, &ksp));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetSetUp(pc, SetUp));
  PetscCall(PCShellSetApply(pc, Apply));
  PetscCall(PCShellSetPreSolve(pc, Before));
  PetscCall(PCShellSetPostSolve(pc, After));
  for (int k = 0; k < 10; k++) {
    PetscCall(MatScale(A, 2.0));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPSolve(ksp, b, x));
  }
  PetscCall(VecNorm(x, NORM_INFINITY, &norm));
  printf("%d set-ups, %d before, %d after, x0 = %.3f\n", set_ups, before, after, 1024 * (double)norm);
  return PetscFinalize(); /* with the KSP alive */
}
"""


@pytest.mark.real_only
def test_a_c_program_with_a_shell_pc_that_never_destroys_its_ksp(launch, tmp_path):
    (tmp_path / "shell.c").write_text(SHELL_PC)
    program = or_skip("build", tmp_path / "shell.c", tmp_path)
    lines = launch(
        [program, "-python", sys.executable, *OURS], python=False, env=ENVIRONMENT
    ).stdout.splitlines()
    assert lines[:2] == ["10 set-ups, 10 before, 10 after, x0 = 1.000", "snappetsc.KSP summary:"]
    assert number(r"solves accepted: (\d+)", "\n".join(lines)) == 9


@pytest.mark.real_only
@pytest.mark.parametrize(
    ("source", "arguments", "prefix", "most"),
    [
        ("ksp/ksp/tutorials/ex6f.F90", "-m 20 -n 20 -nsteps 20 -ksp_rtol 1e-8", "", 0.5),
        ("ts/tutorials/ex13.c", "-da_grid_x 40 -da_grid_y 40 -ts_dt 1e-3 -ts_max_steps 100", "", 0.5),
        ("snes/tutorials/ex5.c", "-da_refine 4 -par 6.7", "", 1.02),
        ("tao/unconstrained/tutorials/minsurf2.c", "-tao_type ntr -tao_gatol 1e-5", "tao_ntr_", 1),
    ],
)
def test_tutorials_give_the_same_answers(launch, tmp_path, source, arguments, prefix, most):
    command = [or_skip("build", or_skip("tutorial", source), tmp_path), *arguments.split()]
    command += [f"-{prefix}ksp_converged_reason", f"-{source.split('/')[0]}_view_solution", "binary:answers"]
    iterations, answers = [], []
    for extra in ([], guess(prefix)):
        output = launch([*command, *extra], python=False, cwd=tmp_path).stdout
        assert "did not converge" not in output
        iterations.append(sum(map(int, re.findall(r"solve converged due to \w+ iterations (\d+)", output))))
        data, header = (tmp_path / "answers").read_bytes(), np.dtype(PETSc.IntType).newbyteorder(">")
        answers.append(
            np.frombuffer(data[-8 * int(np.frombuffer(data, header, 2)[1]) :], ">f8")
        )  # the last Vec
    assert "summary" in output
    assert 0 < iterations[1] <= most * iterations[0]
    assert np.linalg.norm(answers[1] - answers[0]) <= 1e-6 * np.linalg.norm(answers[0])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("ts_heat", "-steps 80"),
        ("snes_continuation", "-steps 40"),
        ("snes_continuation", "-steps 40 -snes_ksp_ew"),
    ],
)
def test_the_python_examples(options, capfd, name, arguments):
    outputs = []
    for extra in (f"-n 14 -pc_type jacobi {arguments}", " ".join(OURS)):
        options.insertString(extra)
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        outputs.append(capfd.readouterr().out)
    plain, ours = outputs
    assert number(r" = \S+: (\S+)", ours) == pytest.approx(number(r" = \S+: (\S+)", plain), rel=1e-6)
    assert number(r"took (\d+) iterations", ours) < 0.6 * number(r"took (\d+) iterations", plain)
    assert number(r"solves accepted: (\d+)", ours) > 0


UNTIDY = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc

matrix = PETSc.Mat().createAIJ(30, nnz=1)
for row in range(*matrix.getOwnershipRange()):
    matrix[row, row] = row + 1
matrix.assemble()
x, b = matrix.createVecs()
b.set(1)
snes = PETSc.SNES().create()
ksp = snes.getKSP()
ksp.setOperators(matrix)
ksp.setFromOptions()

ksp.setMonitor(lambda *given: 1 / 0)
try:
    ksp.solve(b.copy(), x)
except (ZeroDivisionError, PETSc.Error):
    PETSc.Sys.Print("the monitor raised")
ksp.monitorCancel()
for _ in range(3):
    ksp.solve(b, x)
b.set(float("inf"))
ksp.setErrorIfNotConverged(True)
try:
    ksp.solve(b, x)
except PETSc.Error as error:
    PETSc.Sys.Print("error", error.ierr)
PETSc.Sys.Print("heavy imports:", [name for name in ("scipy", "slepc4py") if name in sys.modules])
"""


@pytest.mark.real_only
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_python_program_that_fails_and_destroys_nothing(launch, tmp_path, ranks):
    (tmp_path / "untidy.py").write_text(UNTIDY)
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
    result = launch([tmp_path / "untidy.py", *OURS, "-pc_type", "none"], ranks, env=threads)
    lines = result.stdout.splitlines()
    assert lines[:4] == ["the monitor raised", "error 91", "heavy imports: []", "snappetsc.KSP summary:"]
    assert number(r"solves accepted: (\d+)", result.stdout) == 2
    assert result.stderr == ""


NO_COMPILER = """
import numpy as np, ksp_support
from snappetsc.runtime import PETSc
loop = ksp_support.Loop("a_", f"{ksp_support.PLUGIN} -ksp_rtol 1e-9 -snap_max_snapshots 5")
loop.ksp.setFromOptions()
loop.sweep(ksp_support.heat, 6)
PETSc.Sys.Print("error", loop.error, "full", loop.statistics.full)
loop.ksp.view()
"""


@pytest.mark.real_only
def test_with_no_compiler_the_ksp_type_solves_and_says_that_it_cannot_learn(launch, tmp_path):
    variables = {"MPICC": "no-such-compiler", "XDG_CACHE_HOME": tmp_path}
    result = launch(["-c", NO_COMPILER], 2, env=variables, cwd=ROOT / "tests")
    assert number(r"error (\S+)", result.stdout) < 1e-8
    assert number(r"full (\d+)", result.stdout) == 6
    assert "it cannot learn" in result.stdout
    assert result.stderr.count("cannot learn: cannot run 'no-such-compiler'") == 1


FINITE_ELEMENTS = """
import sys, petsc4py
petsc4py.init(sys.argv)
import numpy as np, ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

square = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
space = (getattr(fem, "functionspace", None) or fem.FunctionSpace)(square, ("Lagrange", 1))
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
fixed = [fem.dirichletbc(PETSc.ScalarType(1), edge, space)]
p = fem.Constant(square, PETSc.ScalarType(0))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
forms = (1 + p * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(x[0], v) * ufl.dx

def problem(prefix, options):
    named = "petsc_options_prefix" in petsc.LinearProblem.__init__.__code__.co_varnames
    extra = {"petsc_options_prefix": prefix} if named else {}
    return petsc.LinearProblem(*forms, bcs=fixed, petsc_options=options, **extra)

direct = problem("direct_", {"ksp_type": "preonly", "pc_type": "lu"})
solver = {"pc_type": "gamg", "ksp_rtol": 1e-9, "snap_view": None}
kind = {"ksp_type": "python", "ksp_python_type": "snappetsc.KSP", "snap_ksp_type": "cg"}
ours = problem("ours_", solver | kind)
guess = solver | {"ksp_type": "cg", "ksp_guess_type": "snap", "snap_keep": "heat"}
worst = 0
for p.value in np.linspace(0, 1, 30):
    exact = direct.solve().x.array
    for each in (ours, problem("fresh_", guess)):
        worst = max(worst, np.abs(each.solve().x.array - exact).max())
print("difference", worst)
"""


@pytest.mark.real_only
def test_dolfinx(launch):
    result = launch(
        ["-c", FINITE_ELEMENTS], check=False, env={"PETSC_OPTIONS": f"-dll_append {native.library()}"}
    )
    if re.search(r"ModuleNotFoundError: No module named '(ufl|dolfinx)'", result.stderr):
        pytest.skip("needs DOLFINx for this PETSc (on Debian, python3-dolfinx)")
    assert result.returncode == 0, result.stderr
    assert number(r"difference (\S+)", result.stdout) < 1e-7
    accepted = [int(count) for count in re.findall(r"solves accepted: (\d+)", result.stdout)]
    assert len(accepted) == 2
    assert min(accepted) >= 10
