"""The collectives and bytes of each phase, as docs/scaling.md states them."""

import os
import re
import runpy
import sys
from pathlib import Path

import pytest
from mpi4py import MPI

ROOT = Path(__file__).resolve().parents[1]
R, POINTS, SCALAR = 4, 200, 8  # a real problem stays real on a complex build
# The most calls: a snapshot solve, set-up apart from the solves, a sweep, and a solve.
BUDGETS = {"split": (10, 155, 7, 5), "rows": (15, 315, 9, 9)}


@pytest.mark.mpi
@pytest.mark.parametrize("form", BUDGETS)
def test_traffic_is_within_its_budget_and_online_is_free_of_n(form):
    measure = runpy.run_path(str(ROOT / "scripts/benchmarks/collectives.py"))["measure"]
    small, large = (measure(MPI.COMM_WORLD, form, n, R, POINTS)[0] for n in (12, 48))
    if MPI.COMM_WORLD.size == 1:
        assert small["sweep"].calls == small["solve"].calls == 0
        return
    snapshot, set_up, sweep, solve = BUDGETS[form]
    headers = 300 + 64 * MPI.COMM_WORLD.size  # a gather of rows carries a short one from each rank
    # The first rank's result goes to all, in an envelope of 2 kB. So do its doubts about estimates.
    headers, result = (headers + 2048, 0) if form == "split" else (headers + 4096, SCALAR * R + 40)
    for traffic in (small, large):
        assert 0 < traffic["snapshots"].calls <= R * snapshot and 0 < traffic["set-up"].calls <= set_up
        assert (traffic["sweep"].calls, traffic["solve"].calls) == (sweep, solve)
        # A point's coefficients, residual and reason; or its fitted and checking rows of [A(p) X, b(p)].
        point = SCALAR * R + 12 if form == "split" else SCALAR * (R + 1) * (R + 42 + 48)
        assert point * POINTS / 2 < traffic["sweep"].bytes < (point + result) * POINTS + headers
        assert traffic["solve"].bytes < (0 if form == "split" else point) + headers
    assert large["set-up"].bytes < 4 * small["set-up"].bytes  # n grew 16 times, and the halo 4 times


def test_slurm_script_runs_and_clears_its_checkpoint(launch, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "srun").write_text(f'#!/bin/sh\nshift\nexec "{sys.executable}" "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    job = {
        "SLURM_JOB_ID": 7,
        "SLURM_JOB_NUM_NODES": 2,
        "GRID": 20,
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
    }
    output = launch(["bash", "examples/heat.slurm"], python=False, env=job, cwd=tmp_path).stdout
    assert float(re.search(r"relative error +(\S+)", output)[1]) < 2e-6
    assert sorted(os.listdir(tmp_path)) == ["examples", "srun"]
