"""Sweeps whose points are known: training where it pays, direct solves where it does not."""

import gallery
import numpy as np
import pytest
import scipy.sparse as sp
from judging import Reference, attach

from snappetsc import Reason
from snappetsc.solvers.many import SmallSystems


def planned(bench, problem, ps, **settings):
    snap = attach(bench, bench.snap(ErrorIfNotConverged=True, **settings), problem)
    snap.setTrainingParameters(ps, planned=len(ps))
    return snap


@pytest.mark.parametrize("rtol", [pytest.param(None, marks=pytest.mark.mpi), 1e-9])
def test_a_band_of_many_resonances_is_solved_directly_and_once(bench, rtol):
    problem = gallery.chain(1500, damping=1e-4)
    ps = problem.training(60 if bench.mpi.size > 1 else 300)
    snap = planned(bench, problem, ps, Tolerances=rtol)
    sweep = snap.sweep(np.append(ps, ps[:5]))
    assert snap.getTraining().reason == Reason.DIVERGED_COST
    assert len(snap.getSnapshotParameters()) < 25 and snap.getSolveCount() <= len(ps)
    assert (sweep.reasons > 0).all() and (sweep.reasons == Reason.CONVERGED_FULL_SOLVE).mean() > 0.5
    assert Reference(problem, ps[::7]).output_errors(sweep.outputs[: len(ps) : 7]).max() < 1e-4
    assert sweep.residuals.max() <= (rtol or 1e-6) and (sweep.outputs[-5:] == sweep.outputs[:5]).all()


def test_a_smooth_problem_is_trained_and_training_goes_on_without_a_plan(bench):
    smooth, resonant = gallery.helmholtz(30, highest=3.0), gallery.chain(300, damping=1e-3)
    snap = planned(bench, smooth, smooth.training(500))
    assert (snap.sweep(smooth.training(500)).reasons == Reason.CONVERGED_RTOL).all()
    assert snap.getSolveCount() < 20
    ps = resonant.training(100)
    snap = planned(bench, resonant, ps)
    snap.setUp()
    assert snap.getConvergedReason() == Reason.DIVERGED_COST
    snap.setTrainingParameters(ps)
    assert np.isfinite(snap.sweep(ps).coefficients).all() and snap.getTraining().reason > 0


@pytest.mark.parametrize("count", [0, -3, 2.5, True, "10"])
def test_a_plan_is_a_count(bench, count):
    with pytest.raises(ValueError, match="planned must be a positive integer"):
        bench.snap().setTrainingParameters([1.0, 2.0], planned=count)


@pytest.mark.parametrize("density", [0.0, 0.03])
def test_small_systems_agree_with_lapack_and_know_a_singular_one(density):
    n, rng = 200, np.random.default_rng(0)
    shuffle = sp.eye(n, format="csr")[rng.permutation(n)]
    A = sp.diags([1.0, 4.0, -2.0], [-1, 0, 2], (n, n)) + sp.random(n, n, density, random_state=1)
    terms, b = [sp.csr_matrix(shuffle @ A @ shuffle.T), sp.eye(n, format="csr")], rng.normal(size=(n, 3))
    small = SmallSystems(terms, rng.uniform(1, 9, n))
    assert small.banded == (density == 0)
    for theta in ([1.0, 2j], [0.5, 3.0]):
        exact = np.linalg.solve((theta[0] * terms[0] + theta[1] * terms[1]).toarray(), b)
        np.testing.assert_allclose(small.solve(np.array(theta), b)[0], exact, atol=1e-12)
    assert small.solve(np.zeros(2), b) is None


@pytest.mark.parametrize("named", [False, True])
def test_a_planned_sweep_fits_all_rows_unless_a_sampler_is_named(bench, named):
    problem = gallery.helmholtz(30, highest=3.0)
    ps = problem.training(500)
    snap = planned(bench, problem, ps, **{"Type": "lev"} if named else {})
    assert Reference(problem, ps[::70]).output_errors(snap.sweep(ps).outputs[::70]).max() < 1e-4
    assert (len(snap.getSampledRows()[0]) > 0) == named
