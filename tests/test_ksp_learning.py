"""What snappetsc.KSP learns, what it forgets, and when it gives up."""

import ksp_support
import numpy as np
import pytest
from ksp_support import SCALAR, heat, unrelated

from snappetsc.runtime import PETSc

loops = ksp_support.loops  # the fixture

TRUE = "-ksp_norm_type unpreconditioned -ksp_rtol 1e-8 -snap_ksp_type cg"
LIMIT = 1.001e-8


@pytest.mark.mpi
def test_an_accepted_solve_reads_few_rows_and_forms_no_image_of_the_basis(loops):
    loop = loops(f"{TRUE} -pc_type jacobi")
    loop.sweep(lambda p: heat(p, 16), 8, 1)
    before = PETSc.Log.getFlops()
    assert loop.solve(*heat(0.6, 16)) <= LIMIT
    flops = loop.comm.tompi4py().allreduce(PETSc.Log.getFlops() - before) / (4 if SCALAR.kind == "c" else 1)
    size = loop.statistics.basis_size
    assert loop.ksp.its == 0
    assert flops < size * 2 * np.count_nonzero(loop.dense) / 1.5
    assert 24 < loop.statistics.sampled_rows <= 4 * size + 24 + loop.comm.size


def test_shuffled_order(loops):
    loop = loops(TRUE)
    for p in np.random.default_rng(0).uniform(0, 5, 60):
        assert loop.solve(*heat(p)) <= LIMIT
    assert loop.statistics.full <= 15


def test_a_change_on_rows_that_are_not_sampled_is_caught(loops):
    loop = loops(TRUE)
    matrix, rhs = heat(1, 16)
    for row in range(0, 256, 37):
        for _ in range(3):
            loop.solve(matrix, rhs)
        assert loop.ksp.its == 0
        matrix[row, row] *= 1.001
        assert loop.solve(matrix, rhs) <= LIMIT


def test_the_basis_stays_bounded_and_follows_a_drift(loops):
    loop, matrix = loops(f"{TRUE} -snap_max_snapshots 12 -ksp_rtol 1e-5"), heat(1)[0]
    iterations = []
    for step in range(120):
        assert loop.solve(matrix, np.exp(-(((np.arange(100) - 0.5 * step) / 8) ** 2))) <= 1e-5
        assert loop.statistics.basis_size <= 12
        iterations.append(loop.ksp.its)
    # The pulse has long left the place where the basis filled up, and guesses still halve the work.
    assert np.count_nonzero(iterations[:60]) > 12
    assert 0 in iterations[-10:]
    assert np.mean(iterations[60:]) < iterations[0] / 2


def test_backing_off_can_be_forbidden(loops):
    loop = loops(f"{TRUE} -snap_backoff false")
    for seed in range(15):
        loop.solve(*unrelated(seed, 6))
    assert loop.statistics.backed_off == 0


def test_a_run_repeats_exactly(loops):
    first, second = loops(TRUE), loops(TRUE)
    assert first.sweep(heat) == second.sweep(heat)
    assert np.array_equal(first.answer, second.answer)
