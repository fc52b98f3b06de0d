"""The scripts and the rules of conftest.py, tried on a small checkout of their own.

They are the same for both builds, so the marks real_only and complex_only mostly just share out the work.
"""

import os
import shutil
import sys
import time
from pathlib import Path

import pytest

from snappetsc.runtime import PETSc

ROOT = Path(__file__).resolve().parents[1]
SCALARS = "complex" if PETSc.ScalarType(0).dtype.kind == "c" else "real"

pytestmark = pytest.mark.skipif(
    "_SNAPPETSC_ADDED_PATH" not in os.environ, reason="needs the set-up of scripts/test or scripts/env.sh"
)

KERNEL = """
#include <Python.h>
#include "answer.h"
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", ANSWER, -1};
PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
"""
ASK_KERNEL = "from snappetsc.kernel import _kernel; print(_kernel.__doc__)"

EMBEDDING = """
#include <petscksp.h>
int main(int argc, char **argv) {
  KSP ksp;
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPDestroy(&ksp));
  return PetscFinalize();
}
"""
PLUGIN = """
class KSP:
    def create(self, ksp):
        import mpi4py.MPI, scipy.linalg, slepc4py.SLEPc, threadpoolctl
        print("loaded", __file__)
"""


@pytest.fixture
def checkout(tmp_path):
    """Our scripts around a package with next to nothing in it, in a folder with an awkward name."""
    folder = tmp_path / "my $check out"
    shutil.copytree(ROOT / "scripts", folder / "scripts", ignore=shutil.ignore_patterns("benchmarks"))
    (folder / "snappetsc/kernel").mkdir(parents=True)
    (folder / "snappetsc/__init__.py").write_text(f'__version__ = "1"\n{PLUGIN}')
    (folder / "snappetsc/cli.py").write_text("def main():\n    print(__file__)\n")
    (folder / "snappetsc/runtime.py").write_text("from petsc4py import PETSc\n")
    (folder / "README.md").touch()
    (folder / "tests").mkdir()
    for name in ("pyproject.toml", "setup.py", "tests/conftest.py"):
        shutil.copy(ROOT / name, folder / name)
    return folder


@pytest.fixture
def shell(launch, checkout):
    """Run bash commands in that checkout. They may install nothing."""

    def run(commands, *arguments, check=True, cwd=checkout, **variables):
        command = ["bash", "-c", commands, "bash", *arguments]
        variables["SNAPPETSC_NO_INSTALL"] = "1"
        return launch(command, python=False, check=check, cwd=cwd, env=variables)

    return run


@pytest.mark.real_only
def test_run_uses_its_own_checkout_through_a_link_and_passes_arguments_unchanged(shell, checkout, tmp_path):
    (tmp_path / "link").symlink_to(checkout / "scripts/run")
    arguments = ["a  b", "$HOME", "", ":", "-n", "it's"]
    program = "import snappetsc, sys; sys.stdout.write(f'{snappetsc.__file__} {sys.argv[1:]}\\n')"
    elsewhere = ROOT if sys.version_info >= (3, 11) else tmp_path
    result = shell('"$@"', tmp_path / "link", "-n", "2", "-c", program, *arguments, cwd=elsewhere)
    assert result.stdout.splitlines() == [f"{checkout}/snappetsc/__init__.py {arguments}"] * 2
    assert "installing" not in result.stderr


@pytest.mark.real_only
@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ("scripts/run", "usage: scripts/run"),
        ("scripts/run -n 0 x.py", "positive number of ranks, not '0'"),
        ("scripts/test -n", "positive number of ranks"),
        (". scripts/env.sh --complx", "unknown option '--complx'"),
        ("SNAPPETSC_PYTHON=/no/python scripts/run x.py", "'/no/python', which is not a program"),
        ("SNAPPETSC_PYTHON=false scripts/run x.py", "must name a Python with petsc4py"),
        (". scripts/support/common.sh; apt_install bash absent", "install --no-install-recommends"),
    ],
)
def test_mistakes_are_named(shell, commands, message):
    result = shell(commands, check=False)
    assert result.returncode != 0
    assert message in result.stderr
    assert result.stdout == ""


@pytest.mark.real_only
def test_an_exception_on_one_rank_ends_the_job(shell):
    program = "from mpi4py.MPI import COMM_WORLD as world; 1 / world.rank; world.barrier()"
    result = shell('scripts/run -n 2 -c "$1"', program, check=False)
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr


@pytest.mark.real_only
def test_sourcing_leaves_the_shell_as_it_was_and_can_be_repeated(shell, checkout):
    result = shell(
        """
        state() { set +o; compgen -A function; compgen -v | grep '^[a-z]'; echo "$PWD $*"; }
        BEFORE=$(state "$@")
        . scripts/env.sh --wrong 2>/dev/null || echo survived
        . scripts/env.sh && ONCE=$(env | sort) && . scripts/env.sh
        [[ $(env | sort) == "$ONCE" && $(state "$@") == "$BEFORE" ]] && echo unchanged
        echo "$OMP_NUM_THREADS"
        cd / && snappetsc
        """,
        "--an-option-of-the-caller",
        OMP_NUM_THREADS="3",
    )
    assert result.stdout.splitlines() == ["survived", "unchanged", "3", f"{checkout}/snappetsc/cli.py"]


@pytest.mark.complex_only
def test_one_shell_can_go_from_build_to_build(shell):
    program = "from petsc4py import PETSc; print(PETSc.ScalarType.__name__)"
    result = shell('for b in real complex; do . scripts/env.sh --$b && python -c "$1"; done', program)
    if "found no petsc4py" in result.stderr:
        pytest.skip("needs a real build too")
    assert result.stdout.split() == ["float64", "complex128"]


@pytest.mark.complex_only
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_kernel_follows_its_sources(shell, checkout):
    def ask(answer):
        (checkout / "snappetsc/kernel/answer.h").write_text(f"#define ANSWER {answer}\n")
        return shell('. scripts/env.sh --complex && python -c "$1"', ASK_KERNEL, check=False)

    (checkout / "snappetsc/kernel/_kernel.c").write_text(KERNEL)
    assert ask('"first"').stdout == "first\n"
    assert ask('"first"').stderr == ""
    broken = ask("not C")
    assert "did not compile" in broken.stderr
    assert "ImportError" in broken.stderr
    assert ask('"second"').stdout == "second\n"


def test_a_compiled_program_finds_the_package(shell, checkout):
    if shell(f". scripts/env.sh --{SCALARS} && pkg-config --exists PETSc", check=False).returncode:
        pytest.skip("needs PETSc's headers and pkg-config")
    (checkout / "tests/app.c").write_text(EMBEDDING)
    result = shell(
        f"""
        . scripts/env.sh --{SCALARS} && cd tests &&
        libraries=$(pkg-config --variable=libdir PETSc) &&
        mpicc app.c -o app $(pkg-config --cflags --libs PETSc) "-Wl,-rpath,$libraries" &&
        ./app -python -ksp_type python -ksp_python_type snappetsc.KSP
        """
    )
    assert result.stdout == f"loaded {checkout}/snappetsc/__init__.py\n"


@pytest.mark.complex_only
@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        ("assert world.rank == 0, 'fault' * 2", "", "faultfault"),
        ("assert world.rank == 0, 'fault' * 2; world.barrier()", "", "on rank 1, and other ranks are stuck"),
        ("ctypes.PyDLL(None).sleep(600)", "-o faulthandler_timeout=0.5", "Timeout (0:00:00.5"),
    ],
    ids=["one rank fails", "one rank fails and one waits", "stuck in C"],
)
def test_a_failure_or_hang_on_any_rank_fails_the_run(shell, checkout, body, options, message):
    (checkout / "tests/test_it.py").write_text(
        "import ctypes, pytest\nfrom mpi4py.MPI import COMM_WORLD as world\n"
        f"@pytest.mark.mpi\ndef test_it():\n    {body}\n"
    )
    result = shell(f"scripts/test --complex -n 2 {options}", check=False, SNAPPETSC_TEST_PATIENCE="0.5")
    assert result.returncode == 1
    assert message in result.stdout
    assert "FAILED: complex scalars, 2 rank(s)" in result.stdout


@pytest.mark.real_only
@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs /proc")
def test_launch_leaves_no_rank_behind_at_its_time_limit(launch, tmp_path):
    def is_running(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
        except OSError:
            return False

    stubborn = ["sh", "-c", "trap '' TERM; touch $$; exec sleep 600"]
    with pytest.raises(pytest.fail.Exception, match="did not end in 2 s"):
        launch(stubborn, ranks=2, timeout=2, python=False, cwd=tmp_path)
    time.sleep(0.1)
    assert [is_running(file.name) for file in tmp_path.iterdir()] == [False, False]


@pytest.mark.mpi
def test_shared_tmp_is_one_folder_for_all_ranks(shared_tmp):
    world = PETSc.COMM_WORLD
    (shared_tmp / str(world.rank)).touch()
    world.barrier()
    assert sorted(int(file.name) for file in shared_tmp.iterdir()) == list(range(world.size))
