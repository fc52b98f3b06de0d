"""Fixtures and marks for all tests, and the rules for running pytest on several ranks."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import petsc4py
import pytest
from hypothesis import HealthCheck, settings

petsc4py.init([])  # pytest's arguments are not PETSc's options

from mpi4py import MPI  # noqa: E402

from snappetsc.runtime import PETSc  # noqa: E402

ROOT = Path(__file__).resolve().parents[1]
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
# Our own communicator, so that a test that left a collective half done cannot meet one of ours.
WORLD = MPI.COMM_WORLD.Dup()
# Tracebacks that pytest keeps hold PETSc objects, and each rank's collector frees them at its own time. This
# object keeps PETSc's inner communicator alive meanwhile: if one rank alone freed it, the exit would hang.
KEEP_COMMUNICATOR = PETSc.Vec().create()
# How long a rank that failed waits for the others before it takes them to be stuck.
PATIENCE_SECONDS = float(os.environ.get("SNAPPETSC_TEST_PATIENCE", "20"))

# Under `scripts/run --mixed` the ranks round differently, and their results are compared.
MIXED = WORLD.size > 1 and "SNAPPETSC_TEST_MIXED" in os.environ and (ROOT / "tests/replicas.py").exists()
if MIXED:
    import replicas

    replicas.install()

settings.register_profile(
    "snappetsc", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("snappetsc")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if WORLD.rank > 0 and reporter is not None:
        silence = open(os.devnull, "w")
        config.add_cleanup(silence.close)
        reporter._tw._file = silence
    # pytest-mpi ends every run with a page about the MPI library.
    for plugin in config.pluginmanager.get_plugins():
        if type(plugin).__name__ == "MPIPlugin":
            for hook in config.pluginmanager.hook.pytest_terminal_summary.get_hookimpls():
                if hook.plugin is plugin:
                    hook.function = lambda *arguments: None


def pytest_collection_modifyitems(config, items):
    unwanted = "real_only" if IS_COMPLEX else "complex_only"

    def belongs(item):
        return not item.get_closest_marker(unwanted) and (WORLD.size == 1 or item.get_closest_marker("mpi"))

    config.hook.pytest_deselected(items=[item for item in items if not belongs(item)])
    items[:] = filter(belongs, items)


def _wait_for_other_ranks(report):
    arrival = WORLD.Ibarrier()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while report.failed and not arrival.Test():
        if time.monotonic() > deadline:
            print(
                f"\nFAILED {report.nodeid} on rank {WORLD.rank}, and other ranks are stuck in it:",
                report.longreprtext,
                sep="\n",
                file=sys.stderr,
                flush=True,
            )
            WORLD.Abort(1)
        time.sleep(0.005)
    arrival.Wait()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    """Give all ranks the same outcome, so that they stay in step and rank 0 can report for all."""
    report = yield
    if WORLD.size == 1:
        return report
    _wait_for_other_ranks(report)
    if MIXED and (different := replicas.differences()) and report.passed:
        report.outcome, report.longrepr = (
            "failed",
            f"These differ between ranks, so broadcast them: {different}",
        )
    outcomes = WORLD.allgather((report.outcome, report.longreprtext if report.failed else report.longrepr))
    failed = [rank for rank, (outcome, _) in enumerate(outcomes) if outcome == "failed"]
    skips = [reason for outcome, reason in outcomes if outcome == "skipped"]
    if failed and not report.failed:
        report.outcome, report.longrepr = "failed", f"On rank {failed[0]}:\n{outcomes[failed[0]][1]}"
    elif skips and report.passed:
        report.outcome, report.longrepr = "skipped", skips[0]
    return report


def _environment_outside_mpi():
    """Our environment, less what would make a child take itself for a rank of this job."""
    job = ("PMIX_", "PMI_", "OMPI_", "ORTE_", "PRTE_", "HYDRA_", "HYDI_", "HFI_", "IPATH_")
    preferences = (
        "OMPI_ALLOW_",
        "OMPI_MCA_btl",
        "OMPI_MCA_ess_singleton_isolated",
        "OMPI_MCA_hwloc_base_binding_policy",
        "OMPI_MCA_mpi_yield_when_idle",
        "OMPI_MCA_pml",
        "OMPI_MCA_rmaps_base_oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy",
        "PRTE_MCA_rmaps_default_mapping_policy",
    )
    kept = {k: v for k, v in os.environ.items() if k.startswith(preferences) or not k.startswith(job)}
    kept.setdefault("PYTHONPATH", str(ROOT))
    return kept


def _end_session(process):
    """End a child and all that it started. Open MPI gives each rank a process group of its own."""
    with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(process.pid, signal.SIGTERM)  # mpiexec then clears away its files
        process.wait(3)
    for pid in [process.pid, *(int(entry.name) for entry in Path("/proc").glob("[0-9]*"))]:
        with contextlib.suppress(OSError):
            if os.getsid(pid) == process.pid:
                os.kill(pid, signal.SIGKILL)


def _launch(args, ranks=1, timeout=120, check=True, python=True, *, env=None, cwd=ROOT, input=None):
    command = [*([sys.executable] if python else []), *map(str, args)]
    if ranks > 1:
        command = ["mpiexec", "-n", str(ranks), *command]
    environment = _environment_outside_mpi() | (env or {})
    with subprocess.Popen(
        command,
        cwd=cwd,
        env={name: str(value) for name, value in environment.items() if value is not None},
        stdin=subprocess.DEVNULL if input is None else subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    ) as process:
        problem = None
        try:
            stdout, stderr = process.communicate(input, timeout)
        except subprocess.TimeoutExpired:
            _end_session(process)
            stdout, stderr = process.communicate(timeout=10)
            problem = f"did not end in {timeout} s"
        except BaseException:
            _end_session(process)
            raise
    if not problem and check and process.returncode:
        problem = f"exited with status {process.returncode}"
    if problem:
        pytest.fail(f"{command} {problem}\n--- stdout\n{stdout}\n--- stderr\n{stderr}", pytrace=False)
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


@pytest.fixture(scope="session")
def launch():
    """launch(args, ranks=1, timeout=120, check=True, python=True) runs a job of its own from the checkout.

    It returns a CompletedProcess with text output. `cwd` and `input` are as in subprocess.run, and `env`
    adds to the environment (None removes a variable).
    """
    return _launch


@pytest.fixture(scope="session")
def datafile():
    """datafile(name) is the path of a file under DATAFILESPATH. The test is skipped where there is none."""

    def find(name):
        folder = os.environ.get("DATAFILESPATH")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"needs {name} under DATAFILESPATH")
        return Path(folder, name).resolve()

    return find


@pytest.fixture
def shared_tmp():
    """An empty folder that is the same on all ranks."""
    folder = Path(WORLD.bcast(tempfile.mkdtemp(prefix="snappetsc-") if WORLD.rank == 0 else None))
    yield folder
    if WORLD.rank == 0:  # all ranks have left the test, since they have agreed on its outcome
        shutil.rmtree(folder, ignore_errors=True)


@pytest.fixture
def options():
    """PETSc's options database, put back afterwards as it was."""
    database = PETSc.Options()
    before = database.getAll()
    yield database
    for name in database.getAll():
        database.delValue(name)
    for name, value in before.items():
        database.setValue(name, value)


@pytest.fixture
def bench():
    """A families.Bench on all ranks."""
    from families import Bench

    with Bench() as made:
        yield made
