"""The options database, the printed output, and the reference page."""

import os
import pty
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from families import smooth

from snappetsc import SNAP
from snappetsc.options import shown
from snappetsc.training.settings import TABLE, Settings

ROOT = Path(__file__).parents[1]


@pytest.mark.mpi
def test_two_objects_with_different_prefixes(bench, options):
    options.insertString("-a_snap_type lu -b_snap_oversampling 20 -b_snap_pc_type jacobi -snap_type nonsense")
    family = smooth()
    a, b = (bench.snap(family, snapshots=np.linspace(0, 1, 4), OptionsPrefix=name) for name in ("a_", "b_"))
    for snap in (a, b):
        snap.setFromOptions()
        assert family.error(1.0, bench.solve(snap, 1.0, family.n)) < 1e-10
    assert (a.getType(), len(a.getSampledRows()[0]), len(b.getSampledRows()[0])) == ("lu", 4, 80)
    # A preconditioner alone must not leave the default "preonly" in place.
    assert [bench.own(snap.getKSP()).getType() for snap in (a, b)] == ["preonly", "gmres"]


@pytest.mark.parametrize(
    "text",
    [
        "type nonsense",
        "type",
        "rtol -1",
        "rtol 1,5",
        "rtol nan",
        "seed 1.5",
        "oversampling 0.5",
        "monitor maybe",
    ],
)
def test_bad_value_names_its_option_and_changes_nothing(bench, options, text):
    options.insertString(f"-my_snap_max_snapshots 7 -my_snap_{text}")
    snap = bench.snap(OptionsPrefix="my_")
    with pytest.raises(ValueError, match=f"-my_snap_{text.split()[0]} must be"):
        snap.setFromOptions()
    assert snap.getTolerances() == (None, 500)


def test_every_option_has_a_setter_a_field_and_a_row_in_the_reference():
    page = (ROOT / "docs" / "options.md").read_text()
    for option in TABLE:
        assert callable(getattr(SNAP, option.setter))
        (line,) = [line for line in page.splitlines() if line.startswith(f"| `-snap_{option.name}` |")]
        default, value, text, setter = line.strip(" |").split(" | ")[1:]
        assert (default, text) == (shown(getattr(Settings, option.name)), option.text)
        assert setter == f"`{option.setter}`"
        assert option.kind.describe().startswith(value)  # other tests register more samplers


def test_help_view_monitor_and_log(launch, tmp_path):
    flags = "-n 20 -snap_rtol 1e-1 -snap_view -snap_monitor -snap_converged_reason -log_view -help".split()
    output = launch(["examples/heat.py", *flags], ranks=2).stdout
    assert all(f"-snap_{option.name} <" in output for option in TABLE) and "-snap_ksp_type" in output
    assert output.count("SNAP Object: 2 MPI processes") == 1 and "KSP Object: (snap_)" in output
    assert "kernel: compiled" in output and "basis: qr, size 5" in output
    assert len(re.findall(r"\d SNAP residual", output)) == 5 and "5000 CONVERGED_RTOL" in output
    assert re.search(r"^SNAPSnapshot +5 ", output, re.MULTILINE) and re.search(
        r"^SNAPSweep +1 ", output, re.MULTILINE
    )


def test_view_to_a_file(bench, options, tmp_path):
    options.setValue("snap_view", f":{tmp_path / 'view.txt'}")
    snap = bench.snap(smooth(), snapshots=[0, 1], Kernel="numpy")
    snap.setFromOptions()
    snap.setUp()
    assert "kernel: numpy" in (tmp_path / "view.txt").read_text()


@pytest.mark.real_only
def test_progress_bar_is_drawn_on_a_terminal_only(launch):
    terminal, device = pty.openpty()
    relay = "import subprocess, sys; subprocess.run(sys.argv[2:], stderr=open(sys.argv[1], 'w'), check=True)"
    command = ["mpiexec", "-n", "2", sys.executable, "examples/heat.py", "-n", "8"]
    launch(["-c", relay, os.ttyname(device), *command])
    drawn = os.read(terminal, 10_000).decode()
    os.close(terminal)
    os.close(device)
    assert drawn.count("5 snapshots") == 1 and "#" * 24 in drawn and drawn.endswith("\r")
    assert "SNAP [" not in launch(command, python=False).stderr
