"""Ranks that round differently. tests/replicas.py adds its comparison to every test of that pass."""

import os
import zlib
from pathlib import Path

import gallery
import numpy as np
import pytest
import replicas
import scipy.sparse as sp
from families import Bench, Family, laplacian, smooth
from judging import Reference, attach, true_errors
from mpi4py import MPI

from snappetsc import Reason, grids
from snappetsc.kernel.lstsq import kernel_name
from snappetsc.problems.fields import Fields
from snappetsc.training import sweeping

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
mixed_only = pytest.mark.skipif(
    COMM.size == 1 or "SNAPPETSC_TEST_MIXED" not in os.environ, reason="for scripts/run --mixed"
)


@mixed_only
def test_the_mixed_pass_really_rounds_differently():
    matrix = np.random.default_rng(0).normal(size=(60, 60))
    found = COMM.allgather((zlib.crc32(np.linalg.inv(matrix).tobytes()), kernel_name("auto")))
    if any("blis-serial" in maps for maps in COMM.allgather(Path("/proc/self/maps").read_text())):
        assert found[0][0] != found[1][0]
    assert found[1][1] in ("numpy", "compiled (baseline)")


@pytest.mark.real_only
@pytest.mark.parametrize("form", ["split", "rows"])
def test_converged_solution_of_an_ill_conditioned_system_fits_together(bench, form):
    """A beam: with each rank's own c, the jump in x between two ranks is several times the tolerance."""
    n, rtol = 400, 3e-6
    line = laplacian(n) * n**2
    family = Family([sp.csr_matrix(line @ line), sp.eye(n, format="csr")], lambda p: (1.0, p), [np.ones(n)])
    snap = bench.snap(family, form, grids.log(1, 1e8, 24), Tolerances=rtol, ResidualType="exact")
    converged = 0
    for p in grids.log(1, 1e8, 19):
        x = bench.solve(snap, p, n)
        if snap.getConvergedReason() > 0:
            converged += 1
            assert family.residual(p, x) <= rtol
    assert converged >= 8


@mixed_only
def test_a_missing_broadcast_fails_the_mixed_pass(bench, monkeypatch):
    snap = bench.snap(smooth(), "split", np.linspace(0, 1, 8))
    bench.solve(snap, 0.3, 200)
    assert replicas.differences() == []
    monkeypatch.setattr(sweeping, "from_first", lambda comm, value: value)
    bench.solve(snap, 0.3, 200)
    assert "coefficients of Basis.expand" in replicas.differences()


@mixed_only
@pytest.mark.parametrize(
    ("make", "form", "solver"),
    [
        pytest.param(lambda: gallery.helmholtz(12, highest=6), "split", None, id="dual basis"),
        pytest.param(lambda: gallery.helmholtz(12, highest=4), "rows", None, id="sampled rows"),
        pytest.param(lambda: gallery.piezoelectric((12, 2)), "split", None, id="fields"),
        pytest.param(lambda: gallery.thermal_block(10, (2, 1)), "learned", None, id="learnt form"),
        pytest.param(lambda: gallery.thermal_block(12, (2, 1)), "split", "cg", id="partial solves"),
        pytest.param(lambda: gallery.chain(120, 0.02), "split", None, id="substitutions"),
    ],
)
def test_training_to_an_error_takes_one_path_on_all_ranks(bench, make, form, solver):
    problem = make()
    snap = attach(bench, bench.snap(), problem, form)
    if solver:
        ksp = bench.own(snap.getKSP())
        ksp.setType(solver)
        bench.own(ksp.getPC()).setType("jacobi")
    snap.setErrorTolerances(1e-4, 1e-4)
    snap.setTrainingParameters(problem.training(64))
    sweep, errors, output_errors = true_errors(bench, snap, problem, Reference(problem, problem.points(6)))
    assert (sweep.reasons > 0).all() and max(*errors, *output_errors) <= 1e-4


@mixed_only
def test_full_solves_in_place_of_failed_points_are_judged_alike_on_all_ranks(bench):
    problem = gallery.helmholtz(8, highest=2)
    snap = attach(bench, bench.snap(Fallback="ksp"), problem)
    snap.setErrorTolerances(1e-4, 1e-4)
    snap.setSnapshotParameters([1.0, 2.0])
    sweep, errors, _ = true_errors(bench, snap, problem, Reference(problem, [1.0, 2.0, 7.0]))
    assert sweep.reasons[2] == Reason.CONVERGED_FULL_SOLVE and errors.max() < 1e-10


def test_a_rank_with_no_rows_does_not_change_the_typical_size_of_a_field():
    with Bench(empty_ranks=True) as bench:
        mine = bench.owned(6)
        fields = Fields.of(COMM, np.array([0, 0, 0, 1, 1, 1], np.int32)[mine])
        assert fields.typical(np.array([1.0, 7, 0, 0, 2, 2])[mine]) == pytest.approx([5, 2])
