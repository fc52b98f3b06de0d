"""Building the native library, and `snappetsc config`."""

import glob
import shlex
import threading
import time
from pathlib import Path

import petsc4py
import pytest
from native_support import build, compiler

from snappetsc import SNAPError, native
from snappetsc.cli import main
from snappetsc.native import build as builder
from snappetsc.native.cache import make_once


@pytest.fixture(autouse=True)
def _needs_a_compiler():
    compiler("CC")


def test_the_command_answers_in_the_order_asked(capsys):
    assert main(["config", "--libs", "--library", "--cflags"]) == 0
    words = [*native.link_flags(), native.library(), *native.compile_flags()]
    assert shlex.split(capsys.readouterr().out) == words
    assert main(["config"]) == 2
    assert "--library, --cflags, --libs" in capsys.readouterr().err


def test_asking_starts_no_mpi_and_needs_no_compiler_once_built(launch):
    script = "import sys; from snappetsc.cli import main; main(['config', '--library']); print(*sys.modules)"
    library, env = native.library(), {"OMPI_COMM_WORLD_SIZE": 2, "PATH": "/nowhere"}
    path, *modules = launch(["-c", script], env=env).stdout.split()
    assert path == library
    assert not {"mpi4py.MPI", "petsc4py.PETSc"} & set(modules)


def test_many_who_ask_at_once_share_one_whole_build(tmp_path):
    target, builds, seen = tmp_path / "made" / "file", [], []

    def make(scratch):
        builds.append(scratch)
        with open(scratch / "file", "w", buffering=1) as file:
            print("half", file=file)
            time.sleep(0.1)
            print("whole", file=file)

    def ask():
        make_once([target], make)
        seen.append(target.read_text())

    threads = [threading.Thread(target=ask) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(30)
    assert len(builds) == 1 and seen == ["half\nwhole\n"] * 8
    assert sorted(each.name for each in target.parent.iterdir()) == ["file", "lock"]


def test_a_changed_source_is_built_again_and_its_errors_are_shown(monkeypatch, tmp_path):
    (tmp_path / "sources").mkdir()
    monkeypatch.setattr(builder, "_HERE", tmp_path / "sources")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a cache"))
    (tmp_path / "sources/one.c").write_text("int one;")
    first = native.library()
    (tmp_path / "sources/one.c").write_text("#error out of order")
    with pytest.raises(SNAPError, match="out of order"):
        native.library()
    assert list(tmp_path.rglob("*.so")) == [Path(first)]


@pytest.mark.parametrize(
    ("variable", "value", "text"),
    [
        ("MPICC", "no-such-cc", "cannot run 'no-such-cc'"),
        ("XDG_CACHE_HOME", "/dev/null", "set XDG_CACHE_HOME"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, tmp_path, capsys, variable, value, text):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv(variable, value)
    assert main(["config", "--library"]) == 2
    out, error = capsys.readouterr()
    assert out == "" and text in error


def test_missing_headers_are_named(monkeypatch, tmp_path):
    monkeypatch.setattr(petsc4py, "get_config", lambda: {"PETSC_DIR": str(tmp_path)})
    with pytest.raises(SNAPError, match="development files.*petscvariables"):
        native.library()


def test_c_needs_no_fortran_compiler(monkeypatch, capsys):
    compiler("FC")
    monkeypatch.setenv("MPIFC", "no-such-fc")
    assert main(["config", "--cflags", "--libs"]) == 0
    out, error = capsys.readouterr()
    assert "-lsnappetsc" in out.split() and "-lsnappetscf" not in out
    assert error.count("no-such-fc") == 1


PLAIN = """
#include <petscsys.h>
int main(int argc, char **argv)
{
  char  line[4096];
  FILE *maps;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  for (maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof(line), maps);) fputs(line, stdout);
  return PetscFinalize();
}
"""


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    (folder / "plain.c").write_text(PLAIN)
    return build(folder / "plain.c", folder, "-Wl,--as-needed")


def test_loading_the_library_brings_no_python(launch, plain):
    maps = launch([plain, "-dll_append", native.library()], python=False).stdout
    assert "libsnappetsc.so" in maps and "libpython" not in maps


@pytest.mark.real_only
def test_a_library_for_another_petsc_is_refused(launch, plain):
    others = glob.glob(
        petsc4py.get_config()["PETSC_DIR"].removesuffix("-real") + "-complex/include/petscconf.h"
    )
    if not others:
        pytest.skip("needs Debian's complex PETSc beside the real one")
    other = str(Path(others[0]).parents[1])
    env = {"PETSC_DIR": other, "SLEPC_DIR": other.replace("petsc", "slepc")}
    library = launch(["-m", "snappetsc", "config", "--library"], env=env).stdout
    result = launch([plain, "-dll_append", library.strip()], check=False, python=False)
    assert result.returncode != 0
    assert "built for another PETSc" in result.stderr and "with complex scalars" in result.stderr
