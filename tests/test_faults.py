"""Hard and wrong input: the right answer or a clear error on every rank, and an object that still works."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp
from families import Bench, Family, heat, laplacian, smooth
from test_training import singular_at_one

from snappetsc import SNAP, Reason, SNAPError, SnapshotError
from snappetsc.runtime import PETSc

pytestmark = pytest.mark.mpi
SNAPSHOTS = np.linspace(0, 1, 8)


def with_boundary(kind):
    """A heat problem with entries of 1e5 whose first 14 unknowns are prescribed; "clean" omits them."""
    base, m = heat(14), 14
    terms = [1e5 / abs(base.terms[0]).max() * A for A in base.terms]
    values = [1 + np.sin(np.arange(m)), np.cos(np.arange(m))]
    load = 1e3 * np.ones(base.n - m)
    if kind == "clean":
        couplings = [A[m:, :m] for A in terms]
        vectors = [load - couplings[0] @ values[0], -couplings[1] @ values[0]]
        vectors += [-coupling @ values[1] for coupling in couplings]
        phi = lambda p: (1.0, p, np.sin(p), p * np.sin(p))  # noqa: E731
        return Family([A[m:, m:] for A in terms], base.theta, vectors, phi)
    size = 1e30 if kind == "penalty" else 1.0
    prescribed = sp.diags(1.0 * (np.arange(base.n) < m))
    if kind == "dirichlet":
        terms = [A - prescribed @ A for A in terms]
    terms = [sp.csr_matrix(terms[0] + size * prescribed), sp.csr_matrix(terms[1])]
    vectors = [np.r_[size * values[0], load], np.r_[size * values[1], 0 * load]]
    return Family(terms, base.theta, vectors, lambda p: (1.0, np.sin(p)))


@pytest.mark.parametrize("form", ["split", "rows"])
@pytest.mark.parametrize("kind", ["dirichlet", "penalty"])
def test_boundary_rows_do_not_spoil_the_solution(bench, form, kind):
    clean, family, ps = with_boundary("clean"), with_boundary(kind), [0.1, 0.5, 0.9]
    errors = []
    for each in (clean, family):
        snap = bench.snap(each, form, np.linspace(0, 1, 6))
        sweep, X = snap.sweep(ps), bench.basis(snap)
        errors.append(max(clean.error(p, (X @ c)[-clean.n :]) for p, c in zip(ps, sweep.coefficients)))
    assert errors[1] <= 10 * errors[0] < 1e-3 and sweep.scaled_residuals is not None


def test_penalty_rows_do_not_pass_a_poor_basis(bench):
    family = with_boundary("penalty")
    family.phi = lambda p: (1.0, 0.0)  # any snapshot then has a plain residual near 1e-16 at every p
    snap = bench.snap(family, snapshots=[0.0], Tolerances=0.5)
    sweep = snap.sweep([1.0])
    snap.setTolerances(np.sqrt(sweep.residuals[0] * sweep.scaled_residuals[0]))
    assert sweep.scaled_residuals[0] > 1e-2
    snap.setTolerances(1e-8)
    assert snap.sweep([1.0]).reasons[0] < 0
    snap.setTrainingParameters(SNAPSHOTS)
    clean = with_boundary("clean")
    clean.phi = lambda p: (1.0, p, 0.0, 0.0)
    assert clean.error(0.45, bench.solve(snap, 0.45, family.n)[14:]) < 1e-7


def test_duplicate_zero_and_dependent_snapshots(bench):
    family = smooth(60)
    a, b = family.solve(0.0), family.solve(1.0)
    snap = bench.snap(family, snapshots=[1.0, 1.0])
    for p, x in enumerate([0 * a, a, a, b, 2 * a - 3 * b, 1e-200 * b]):
        snap.addSnapshot(p / 10, bench.vec(x))
    assert family.error(1.0, bench.solve(snap, 1.0, 60)) < 1e-13
    assert snap.getBasisSize() == 2 and snap.getSolveCount() == 1
    assert np.count_nonzero(snap.getSingularValues()) == 2


def test_singular_values_from_1_to_1e_minus_14(bench):
    rng, values = np.random.default_rng(0), np.logspace(0, -14, 15)
    U, V = (np.linalg.qr(rng.standard_normal((n, 15)))[0] for n in (80, 15))
    snapshots = U * values @ V.T
    family = Family([laplacian(80) + sp.eye(80, format="csr")], lambda p: (1 + p,), [])
    family.vectors.append(family.terms[0] @ snapshots[:, 3])
    snap = bench.snap(family)
    snap.addSnapshot(0.0, bench.vec(snapshots))
    np.testing.assert_allclose(snap.getSingularValues(), values, rtol=1e-3, atol=1e-15)
    X = bench.basis(snap)
    np.testing.assert_allclose(X.conj().T @ X, np.eye(X.shape[1]), atol=1e-14)
    np.testing.assert_allclose(bench.solve(snap, 1.0, 80), snapshots[:, 3] / 2, atol=1e-14)


@pytest.mark.parametrize("form", ["split", "rows"])
@pytest.mark.parametrize(("n", "sampler"), [(1, "lev"), (1, "lu"), (4, "lev"), (4, "apsnap"), (2, "random")])
def test_more_snapshots_and_samples_than_unknowns(bench, form, n, sampler):
    family = smooth(n)
    snap = bench.snap(family, form, SNAPSHOTS[:6], Type=sampler, Tolerances=1e-10)
    assert family.error(2.5, bench.solve(snap, 2.5, n)) < 1e-10
    assert snap.getBasisSize() <= n and snap.getConvergedReason() > 0


@pytest.mark.parametrize("form", ["split", "rows"])
@pytest.mark.parametrize("setter", ["SnapshotParameters", "TrainingParameters"])
def test_zero_right_hand_side(bench, form, setter):
    family = smooth(90)
    family.vectors = [np.zeros(90)]
    snap = bench.snap(family, form, Outputs=bench.vec(np.ones(90)), **{setter: [0, 1]})
    x = bench.vec(np.ones(90))
    snap.solve(0.3, x)
    assert not bench.gather(x).any() and snap.getConvergedReason() > 0 and snap.getResidualNorm() == 0
    assert snap.sweep([0.1, 0.2]).outputs.tolist() == [[0], [0]]


@pytest.mark.parametrize("form", ["split", "rows"])
def test_sweeps_of_no_one_and_repeated_points(bench, form):
    family = smooth(90)
    family.phi = lambda p: (p,)
    snap = bench.snap(family, form, SNAPSHOTS, Outputs=bench.vec(np.ones(90)), Tolerances=1e-5)
    empty, one, many = snap.sweep([]), snap.sweep(0.3), snap.sweep([0.3, 0.0, 0.3])
    assert (
        empty.coefficients.shape == (0, 7) and empty.outputs.shape == (0, 1) and empty.reasons.shape == (0,)
    )
    np.testing.assert_allclose(many.outputs[::2], [one.outputs[0]] * 2, rtol=1e-12)
    assert (many.reasons > 0).all() and not many.coefficients[1].any()  # b(0) = 0


@pytest.mark.parametrize("form", ["split", "rows"])
def test_singular_matrix(bench, form):
    family = singular_at_one()
    snap = bench.snap(family, form, [0.0, 0.5, 1.0, 2.0])
    with pytest.raises(SnapshotError, match="p = 1 failed"):
        snap.setUp()
    snap.setSnapshotParameters([0.0, 0.5, 2.0])
    sweep = snap.sweep([0.3, 1.0, 1.3])
    assert sweep.reasons.tolist() == [4, Reason.DIVERGED_SINGULAR, 4] and snap.getSolveCount() == 4
    snap.setFallback("ksp")
    assert snap.sweep([0.3, 1.0]).reasons.tolist() == [4, Reason.DIVERGED_FULL_SOLVE]
    assert family.error(1.3, bench.solve(snap, 1.3, family.n)) < 1e-12


def test_zero_diagonal_needs_no_options(bench):
    n = 30
    swap = sp.csr_matrix(sp.eye(n).toarray()[::-1])
    family = Family([swap, sp.csr_matrix(swap @ laplacian(n))], lambda p: (1.0, p), [np.arange(1.0, n + 1)])
    assert family.error(0.5, bench.solve(bench.snap(family, snapshots=[0.5]), 0.5, n)) < 1e-12


def test_diverging_snapshot_names_its_parameter(bench, options):
    options.insertString("-snap_ksp_type gmres -snap_pc_type none -snap_ksp_max_it 2")
    snap = bench.snap(smooth(), snapshots=[0.25, 1.0])
    snap.setFromOptions()
    with pytest.raises(SnapshotError, match="p = 0.25 failed.*DIVERGED_(MAX_)?IT"):
        snap.setUp()
    options.insertString("-snap_ksp_type preonly -snap_pc_type jacobi")  # "succeeds" with a wrong answer
    snap.setFromOptions()
    with pytest.raises(SnapshotError, match="p = 0.25 failed.*relative residual"):
        snap.setUp()


def test_wrong_input_is_refused_and_the_object_stays_usable(bench):
    family, other = smooth(40), smooth(41)
    snap, mats, b = bench.snap(), [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0])
    x, long = bench.vec(np.zeros(40)), bench.vec(np.zeros(41))
    last = bench.mpi.rank == bench.mpi.size - 1

    def refused(error, message, call, *arguments):
        with pytest.raises(error, match=message):
            call(*arguments)

    refused(SNAPError, "create", SNAP().setUp)
    refused(SNAPError, "no operator", snap.setUp)
    refused(
        ValueError, r"mats\[1\] has size 41", snap.setSplitOperator, [mats[0], bench.mat(other.terms[0])], len
    )
    refused(TypeError, r"mats\[0\] must be a PETSc.Mat", snap.setSplitOperator, family.terms, len)
    refused(ValueError, "at least one term", snap.setSplitOperator, [], len)
    refused(TypeError, "theta must be callable", snap.setSplitOperator, mats, (1, 2))
    refused(ValueError, "local sizes add up", snap.setRowFunction, len, (3, 1000))
    coefficients = {0.7: (1.0, np.nan if last else 0.7), 0.8: (1.0,)}
    snap.setSplitOperator(mats, lambda p: coefficients.get(p, (1.0, p)))
    refused(SNAPError, "no right-hand side", snap.setUp)
    refused(ValueError, "right-hand side has size 41", snap.setRHS, long)
    refused(TypeError, "dense Mat", snap.setRHS, mats[0])
    refused(ValueError, "outputs C has size 41", snap.setOutputs, long)
    snap.setRHS(b)
    refused(SNAPError, "no snapshots", snap.setUp)
    refused(ValueError, "parameter 1 in ps is nan", snap.setSnapshotParameters, [0, np.nan])
    refused(ValueError, "NaN", snap.addSnapshot, 0.0, bench.vec(np.r_[np.zeros(39), np.nan]))
    refused(ValueError, "-snap_type must be one of lev, lu.*'levv'", snap.setType, "levv")
    snap.setSnapshotParameters(SNAPSHOTS)
    refused(ValueError, "NaN", snap.solve, np.nan if last else 0.5, x)
    refused(ValueError, "must be a scalar", snap.sweep, [[0.1, 0.2]])
    refused(TypeError, "numbers", snap.sweep, ["0.1"])
    refused(ValueError, "NaN or infinite at p = 0.7", snap.solve, 0.7, x)
    refused(ValueError, "NaN or infinite at p = 0.7", snap.sweep, [0.5] * 300 + [0.7])
    refused(ValueError, "2 coefficients", snap.solve, 0.8, x)
    refused(ValueError, "x has local and global size", snap.solve, 0.5, long)
    refused(ValueError, "length 8", snap.expand, np.ones(3), x)
    if bench.mpi.size > 1:
        with Bench(empty_ranks=True) as shifted, Bench(PETSc.COMM_SELF) as alone:
            refused(ValueError, "another parallel layout", snap.setRHS, shifted.vec(np.ones(40)))
            refused(ValueError, "another communicator", snap.setRHS, alone.vec(np.ones(40)))
        refused(ValueError, "same on all ranks", snap.sweep, [0.1 * bench.mpi.rank])
    assert family.error(0.5, bench.solve(snap, 0.5, 40)) < 1e-7 and snap.getSolveCount() == 8


def test_changes_after_set_up_are_noticed(bench):
    family = smooth(60)
    mats, b, c = [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0]), bench.vec(np.ones(60))
    snap = bench.snap(snapshots=SNAPSHOTS[:7], Outputs=c)
    snap.setSplitOperator(mats, family.theta)
    snap.setRHS(b)

    def check(weight=1):
        assert snap.sweep([0.45]).outputs[0, 0] == pytest.approx(weight * family.solve(0.45).sum(), abs=1e-5)

    check()
    if bench.mpi.rank == 0:
        assert b.array[0] == family.vectors[0][0]  # only a look, but it moves the state counter
    snap.setSnapshotParameters(SNAPSHOTS)
    snap.setType("lu")
    c.scale(2)
    check(2)
    assert snap.getSolveCount() == 8 == len(snap.getSampledRows()[0])
    mats[1].scale(0.5)
    family.terms[1] = family.terms[1] / 2
    check(2)
    b.shift(1.0)
    family.vectors[0] = family.vectors[0] + 1
    check(2)
    snap.setSnapshotParameters([0.45])
    check(2)
    assert snap.getBasisSize() == 1
    snap.reset()
    family = smooth(31)
    with Bench() as brief:  # the SNAP keeps its own references
        brief.attach(snap, family)
    assert family.error(0.45, bench.solve(snap, 0.45, 31)) < 1e-12


def test_split_communicators(bench):
    colour = bench.mpi.rank % 2
    comm = bench.mpi.Split(colour)
    with Bench(comm) as group:
        family = smooth(50 + colour, seed=colour)
        snap = group.snap(family, ["split", "rows"][colour], SNAPSHOTS[colour:])
        assert family.error(0.6, group.solve(snap, 0.6, family.n)) < 1e-6
    comm.Free()


def test_garbage_collection_on_one_rank(bench):
    family = smooth(30)
    mats, b = [bench.mat(A) for A in family.terms], bench.vec(family.vectors[0])
    gc.disable()
    try:
        for _ in range(4):
            snap = SNAP().create()
            snap.cycle = snap  # never destroyed, and freed only by the collector
            snap.setSplitOperator(mats, family.theta)
            snap.setRHS(b)
            snap.setSnapshotParameters([0.5])
            assert snap.sweep([0.5]).residuals[0] < 1e-13
            if bench.mpi.rank == 0:
                gc.collect()
    finally:
        gc.enable()


ABANDONED = """
import gc
import numpy as np, scipy.sparse as sp
from snappetsc import SNAP, interop
from snappetsc.runtime import PETSc

gc.disable()
for early in range(PETSc.COMM_WORLD.size):
    A, b, C = interop.to_mat(sp.eye(9)), interop.to_vec(np.ones(9)), interop.to_mat(np.ones((2, 9)))
    snap = SNAP().create()
    snap.cycle = snap
    snap.setSplitOperator([A], lambda p: (p,))
    snap.setRHS(b)
    snap.setOutputs(C)
    snap.setSnapshotParameters([1.0])
    output = snap.sweep([3.0]).outputs[0, 0]
    shared = A, b, C, snap.getKSP(), snap.getBV()
    del snap
    if PETSc.COMM_WORLD.rank == early:
        gc.collect()
    counts = [obj.getRefCount() > 1 for obj in shared]
    assert PETSc.COMM_WORLD.tompi4py().allgather(counts) == [counts] * PETSc.COMM_WORLD.size
    for obj in shared:
        obj.destroy()
    gc.collect()
    PETSc.garbage_cleanup()
PETSc.Sys.Print(output.real)
"""


def test_shared_objects_are_freed_on_all_ranks_at_once_after_one_rank_collects_a_snap(launch, bench):
    if bench.mpi.size > 1:
        pytest.skip("starts its own ranks")
    assert float(launch(["-c", ABANDONED], ranks=2, timeout=60).stdout.split()[0]) == pytest.approx(3)


def test_training_ends_if_every_matrix_holds_nan(bench):
    snap = bench.snap(TrainingParameters=np.linspace(0.1, 2, 20))
    snap.setRowFunction(lambda snap, p, idx: (np.nan * sp.eye(40, format="csr")[idx], np.ones(len(idx))), 40)
    with pytest.raises(SnapshotError, match="no snapshot.*NaN"):
        snap.setUp()
