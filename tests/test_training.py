"""Asking for a tolerance: greedy training, reasons, and fallback."""

import os
import signal

import numpy as np
import pytest
import scipy.sparse as sp
from families import FORMS, Family, laplacian, smooth

from snappetsc import NotConvergedError, Reason, SnapshotError, grids

RANGE = np.linspace(0, 1, 12)
UNSEEN = np.array([0.013, 0.31, 0.77])


def resonant(modes=24):
    frequencies = np.linspace(1, 10, modes)
    terms = [sp.diags(frequencies**2, format="csr"), sp.eye(modes, format="csr")]
    return Family(terms, lambda w: (1 + 0.02j, -(w**2)), [np.ones(modes)])


@pytest.mark.mpi
@pytest.mark.parametrize("form", FORMS)
def test_training_meets_the_tolerance_between_the_training_points(bench, form):
    family, seen = smooth(120), []
    snap = bench.snap(family, form, TrainingParameters=[0, 1], Tolerances=1e-5)  # two points are too few
    snap.setMonitor(lambda snap, count, residual, tag: seen.append((count, residual, tag)), args=("mine",))
    snap.setUp()
    training = snap.getTraining()
    assert snap.getConvergedReason() == training.reason == Reason.CONVERGED_RTOL and training.residual <= 1e-5
    assert seen == [(k + 1, step.residual, "mine") for k, step in enumerate(training.history)]
    assert 2 < len(seen) == snap.getSolveCount() == training.history[-1].basis_size < 10
    sweep, X = snap.sweep(UNSEEN), bench.basis(snap)
    assert (sweep.reasons > 0).all()
    assert max(family.residual(p, X @ c) for p, c in zip(UNSEEN, sweep.coefficients)) <= 1e-5


@pytest.mark.parametrize("sampler", ["lu", "qr", "apsnap"])
@pytest.mark.parametrize("form", ["split", "rows"])
def test_training_covers_the_samplers_loss(bench, sampler, form):
    family = smooth()
    snap = bench.snap(family, form, TrainingParameters=RANGE, Tolerances=1e-7, Type=sampler)
    assert max(family.residual(p, bench.solve(snap, p, family.n)) for p in UNSEEN) <= 1e-7
    assert snap.getTraining().reason == Reason.CONVERGED_RTOL


def test_tighter_tolerance_goes_on_from_the_snapshots_at_hand(bench):
    snap = bench.snap(smooth(), snapshots=[0.25], TrainingParameters=RANGE, Tolerances=1e-3)
    snap.setUp()
    first = snap.getSnapshotParameters()
    snap.setTolerances(1e-9)
    assert snap.sweep(UNSEEN).residuals.max() <= 1e-9 and first[0] == 0.25
    assert snap.getSolveCount() == len(snap.getSnapshotParameters()) > len(first)
    np.testing.assert_array_equal(snap.getSnapshotParameters()[: len(first)], first)


@pytest.mark.mpi
def test_wide_band_is_cut_into_pieces(bench):
    family = resonant()
    c = np.arange(family.n) / family.n
    snap = bench.snap(family, TrainingParameters=np.linspace(1, 10, 60), Tolerances=1e-2, MaxBasisSize=16)
    snap.setOutputs(bench.vec(c))
    ps = np.linspace(1.03, 9.97, 40)
    sweep, X = snap.sweep(ps), bench.basis(snap)
    assert np.count_nonzero(sweep.coefficients, axis=1).max() <= 18 < snap.getBasisSize()
    assert (sweep.reasons > 0).all() and snap.getTraining().reason > 0
    true = [family.residual(p, X @ coefficients) for p, coefficients in zip(ps, sweep.coefficients)]
    np.testing.assert_allclose(sweep.residuals, true, atol=1e-10)
    np.testing.assert_allclose(sweep.outputs[:, 0], sweep.coefficients @ (c @ X), atol=1e-10)
    np.testing.assert_allclose(bench.solve(snap, ps[-1], family.n), X @ sweep.coefficients[-1], atol=1e-12)


@pytest.mark.parametrize("largest", [16, 100], ids=["pieces", "whole"])
def test_a_ranks_share_of_a_sweep_may_be_any_run_of_points_or_none(bench, largest):
    band = np.linspace(1, 10, 60)
    snap = bench.snap(resonant(), TrainingParameters=band, Tolerances=1e-2, MaxBasisSize=largest)
    ps = np.linspace(1.03, 9.97, 7000)
    expected = snap.sweep(ps)
    for part in (slice(0, 0), slice(41, 41), slice(41, 42), slice(41, 6500)):
        found = snap._workspace.sweeper.model.solve_part(ps, part, True)
        for name in ("coefficients", "residuals", "reasons"):
            values = np.zeros_like(getattr(expected, name))
            values[part] = getattr(expected, name)[part]
            np.testing.assert_allclose(getattr(found, name), values, atol=1e-8)


def test_snapshot_limit(bench):
    snap = bench.snap(smooth(), TrainingParameters=RANGE)
    snap.setTolerances(1e-10, max_snapshots=3)
    snap.setUp()
    assert snap.getConvergedReason() == Reason.DIVERGED_SNAPSHOT_LIMIT and snap.getSolveCount() == 3
    assert (snap.sweep(UNSEEN).reasons == Reason.DIVERGED_RTOL).all()
    snap.setErrorIfNotConverged()
    with pytest.raises(NotConvergedError, match="3 DIVERGED_RTOL.*p = 0.013"):
        snap.sweep(UNSEEN)
    snap.setTolerances(max_snapshots=4)
    with pytest.raises(NotConvergedError, match="training.*SNAPSHOT_LIMIT"):
        snap.setUp()


@pytest.mark.parametrize("form", ["split", "rows"])
def test_tolerance_below_rounding_stagnates_with_a_good_basis(bench, form):
    family = smooth()
    snap = bench.snap(family, form, TrainingParameters=RANGE, Tolerances=1e-18)
    snap.setUp()
    assert snap.getConvergedReason() == Reason.DIVERGED_STAGNATION and snap.getSolveCount() < 40
    assert family.residual(0.31, bench.solve(snap, 0.31, family.n)) < 1e-13
    assert snap.getConvergedReason() == (
        Reason.DIVERGED_ROUNDING if form == "split" else Reason.DIVERGED_RTOL
    )


def singular_at_one(n=40):
    """A(1) has a zero row."""
    spike = sp.csr_matrix(([1.0], ([5], [5])), shape=(n, n))
    return Family(
        [sp.diags(1 + 1e-3 * (np.arange(n) - 5), format="csr"), spike], lambda p: (1.0, -p), [np.ones(n)]
    )


@pytest.mark.mpi
def test_failed_solve_in_training_is_a_reason_and_the_rest_stands(bench):
    snap = bench.snap(singular_at_one(), TrainingParameters=[0, 0.5, 1, 1.5], Tolerances=1e-8)
    sweep = snap.sweep([0.2, 1.0, 1.7])
    training = snap.getTraining()
    assert training.reason == Reason.DIVERGED_FULL_SOLVE and [p for p, _ in training.failures] == [1]
    assert (sweep.reasons > 0).tolist() == [True, False, True]


def test_nan_in_training_is_a_reason(bench):
    family = smooth(60)
    snap = bench.snap(TrainingParameters=[0, 0.5, 1], Tolerances=1e-6)
    snap.setRowFunction(
        lambda s, p, i: (family.matrix(p)[i], family.rhs(p)[i] * (np.nan if p == 1 else 1)), 60
    )
    snap.setUp()
    assert snap.getConvergedReason() == Reason.DIVERGED_NAN
    assert snap.sweep([0.3, 1]).reasons.tolist() == [Reason.CONVERGED_ESTIMATE, Reason.DIVERGED_NAN]
    snap.setRowFunction(lambda s, p, i: (family.matrix(p)[i], family.rhs(p)[i] * np.nan), 60)
    with pytest.raises(SnapshotError, match="NaN"):
        snap.setUp()


@pytest.mark.mpi
@pytest.mark.parametrize("how", ["exception", "signal"])
def test_interrupted_training_loses_no_snapshot(bench, how):
    def interrupt(snap, count, residual):
        if count == 3 and bench.mpi.rank == 0:
            if how == "exception":
                raise KeyboardInterrupt
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    bench.callback(signal.signal, signal.SIGINT, previous)
    snap = bench.snap(smooth(), TrainingParameters=RANGE, Tolerances=1e-8, Monitor=interrupt)
    with pytest.raises(KeyboardInterrupt):
        snap.setUp()
    taken = snap.getSnapshotParameters()
    assert snap.sweep(UNSEEN).residuals.max() <= 1e-8 and len(taken) == 3
    np.testing.assert_array_equal(snap.getSnapshotParameters()[:3], taken)
    assert snap.getSolveCount() == len(snap.getTraining().history) == len(set(snap.getSnapshotParameters()))


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["split", "rows"])
@pytest.mark.parametrize("fallback", ["ksp", "enrich"])
def test_fallback(bench, form, fallback):
    family = smooth(120)
    c = np.cos(np.arange(family.n))
    snap = bench.snap(family, form, [0, 1], Tolerances=1e-9, Outputs=bench.vec(c), Fallback=fallback)
    ps = np.array([0.0, 0.4, 3.0])
    sweep = snap.sweep(ps)
    assert (sweep.reasons > 0).all() and sweep.residuals.max() <= 1e-9 and snap.getSolveCount() == 4
    np.testing.assert_allclose(sweep.outputs[:, 0], [c @ family.solve(p) for p in ps], atol=1e-9)
    x = bench.vec(c)
    if fallback == "ksp":
        assert snap.getBasisSize() == 2 and (sweep.reasons[1:] == Reason.CONVERGED_FULL_SOLVE).all()
        with pytest.raises(ValueError, match="solved in full"):
            snap.expand(sweep.coefficients[1], x)
    else:
        snap.expand(sweep.coefficients[1], x)
        assert snap.getBasisSize() == 4 and family.error(0.4, bench.gather(x)) < 1e-9
    assert family.error(2.0, bench.solve(snap, 2.0, family.n)) < 1e-8 and snap.getConvergedReason() > 0


def test_fallback_starts_from_the_reduced_solution(bench, options):
    options.setValue("snap_ksp_type", "gmres")
    options.setValue("snap_pc_type", "jacobi")
    family = smooth()
    snap = bench.snap(family, snapshots=np.linspace(0, 1, 7), Tolerances=1e-11, Fallback="ksp")
    snap.setFromOptions()
    snap.setUp()
    ksp = bench.own(snap.getKSP())
    from_zero = ksp.getIterationNumber()
    assert family.residual(0.9, bench.solve(snap, 0.9, family.n)) < 1e-11
    assert 0 < ksp.getIterationNumber() < 0.7 * from_zero


def test_enrichment_of_a_long_sweep_takes_few_solves(bench):
    snap = bench.snap(smooth(), snapshots=[0], Tolerances=1e-8, Fallback="enrich")
    sweep = snap.sweep(np.linspace(0, 2, 1000), coefficients=False)
    assert (sweep.reasons == Reason.CONVERGED_RTOL).all() and snap.getSolveCount() < 16


def test_source_outside_the_trained_range_is_not_missed(bench):
    """No sampled row sees the narrow source there, so the estimate alone would pass the point."""
    n = 3000
    grid, A = np.linspace(0, 1, n), laplacian(n) + sp.eye(n, format="csr")

    def rows(snap, p, idx):
        return A[idx], 1 + np.maximum(0, 1 - ((grid[idx] - p) / 1e-3) ** 2)

    snap = bench.snap(snapshots=[-1.0, 0.1], Tolerances=1e-6)
    snap.setRowFunction(rows, n)
    assert (snap.sweep(np.linspace(0.3, 0.9, 20)).reasons == Reason.DIVERGED_RTOL).all()


def test_grids():
    np.testing.assert_allclose(grids.linear(0, 5, 6), np.arange(6))
    np.testing.assert_allclose(grids.log(1j, 1e3j, 4), 1j * 10.0 ** np.arange(4))
    np.testing.assert_allclose(grids.chebyshev(-1, 1, 5), np.polynomial.chebyshev.chebpts2(5), atol=1e-15)
    assert grids.linear([0, 1], [1, 3], (2, 3)).tolist() == [[a, b] for a in (0, 1) for b in (1, 2, 3)]
    cells = np.floor(np.log10(grids.sobol([1, 1], [1e4, 1e4], 16, log=True)))
    assert len(np.unique(cells, axis=0)) == 16  # one point in each cell
    for arguments, message in [((0, 1, 5), "nonzero"), ((1, 2, 0), "count"), (([1] * 9, 2, 99), "sobol")]:
        with pytest.raises(ValueError, match=message):
            grids.log(*arguments)
