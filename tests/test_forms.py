"""Operators with no split form, and matrices of every type."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import IS_COMPLEX, Family, heat, laplacian, smooth

from snappetsc import Reason
from snappetsc.problems.callbacks import BLOCK_ROWS
from snappetsc.runtime import PETSc

pytestmark = pytest.mark.mpi
SNAPSHOTS = np.linspace(0, 1, 7)
TYPES = ("aij", "baij", "sbaij", "dense", "nest", "shell")


def symmetric_family(n=48):
    weights = sp.diags(np.linspace(0.5, 2, n))
    terms = [laplacian(n) + sp.eye(n), weights @ laplacian(n) @ weights / 4]
    return Family([sp.csr_matrix(A) for A in terms], lambda p: (1.0, p), [np.cos(np.arange(n))])


class Product:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, shell, x, y):
        self.mat.mult(x, y)


def typed(bench, matrix, kind):
    """A Mat of that type and a function that gives it new values."""
    n = matrix.shape[0]
    inner = PETSc.Mat().create(bench.comm)
    inner.setSizes([bench.sizes(n)] * 2)
    inner.setType(kind if kind in TYPES[:4] else "aij")
    inner.setPreallocationNNZ((3, 3)) if kind != "dense" else inner.setUp()
    bench.own(inner)

    def fill(values):
        values = sp.triu(values, format="csr") if kind == "sbaij" else values
        for i in range(*inner.getOwnershipRange()):
            inner.setValues([i], values[i].indices.astype(PETSc.IntType), values[i].data)

    fill(matrix)
    inner.assemble()
    if kind == "nest":
        return bench.own(PETSc.Mat().createNest([[inner]], comm=bench.comm)), fill, inner
    if kind == "shell":
        shell = bench.own(PETSc.Mat().createPython(inner.getSizes(), Product(inner), comm=bench.comm))
        shell.setUp()
        shell.assemble()
        return shell, fill, inner
    return inner, fill, inner


@pytest.mark.parametrize("kind", TYPES)
def test_assembled_matrix_types(bench, kind):
    family = symmetric_family()
    A, fill, inner = typed(bench, family.matrix(1.0), kind)

    def assemble(snap, p, A, b):
        fill(family.matrix(p))
        if kind == "shell":
            inner.assemble()
        bench.fill(b, family.rhs(p))

    snap = bench.snap(snapshots=SNAPSHOTS)
    snap.setFunction(assemble, A, bench.vec(np.zeros(family.n)))
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-6


@pytest.mark.parametrize("kind", TYPES)
def test_split_matrix_types(bench, kind):
    family = symmetric_family()
    family.theta = lambda p: (1.0, p * (1 + 0.5j))
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    snap.setSplitOperator([bench.mat(family.terms[0]), typed(bench, family.terms[1], kind)[0]], family.theta)
    x = bench.solve(snap, 0.4, family.n)
    assert family.error(0.4, x) < 1e-5
    assert snap.getResidualNorm() == pytest.approx(family.residual(0.4, x), rel=1e-3, abs=1e-13)


def test_nest_of_several_blocks(bench):
    family = symmetric_family(24)
    coupling, local = sp.eye(24, format="csr") / 3, bench.sizes(24)[0]
    mats = [
        bench.own(
            PETSc.Mat().createNest(
                [[bench.mat(A), bench.mat(coupling)], [None, bench.mat(A)]], comm=bench.comm
            )
        )
        for A in family.terms
    ]
    x, b = (bench.own(PETSc.Vec().createMPI((2 * local, 48), comm=bench.comm)) for _ in range(2))
    b.set(1.0)
    snap = bench.snap(snapshots=np.linspace(0, 1, 9))
    snap.setSplitOperator(mats, family.theta)
    snap.setRHS(b)
    snap.solve(0.4, x)
    whole = sp.bmat([[family.matrix(0.4), 1.4 * coupling], [None, family.matrix(0.4)]]).toarray()
    exact = np.linalg.solve(whole, np.ones(48)).reshape(2, 24)
    np.testing.assert_allclose(x.array_r, exact[:, bench.owned(24)].ravel(), atol=1e-6)


def test_split_operator_with_an_assembled_right_hand_side(bench):
    family = smooth()
    family.rhs = lambda p: np.exp(p * np.linspace(-1, 1, family.n))
    snap = bench.snap(family, snapshots=np.linspace(0, 1, 9))
    snap.setFunction(lambda snap, p, A, b: bench.fill(b, family.rhs(p)), None, bench.vec(np.zeros(family.n)))
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-6


def test_only_owned_sampled_rows_are_evaluated_online_and_blocks_are_bounded_offline(bench):
    n = 4 * BLOCK_ROWS
    A0, calls = laplacian(n) + sp.eye(n, format="csr"), []

    def rows(snap, p, idx):
        calls.append(idx)
        return A0[idx] + sp.csr_matrix(
            (np.full(len(idx), p), idx, np.arange(len(idx) + 1)), (len(idx), n)
        ), np.cos(idx**2)

    snap = bench.snap(snapshots=SNAPSHOTS[::2])
    snap.setRowFunction(rows, bench.sizes(n))
    snap.setUp()
    assert 0 < min(map(len, calls)) and max(map(len, calls)) <= BLOCK_ROWS
    calls.clear()
    sweep = snap.sweep(np.linspace(0, 1, 20))
    sampled, owned = snap.getSampledRows()[0], bench.owned(n)
    mine = sampled[(sampled >= owned.start) & (sampled < owned.stop)]
    assert len(sampled) < 150 and [idx.tolist() for idx in calls] == [mine.tolist()] * 20 * (len(mine) > 0)
    assert sweep.residual_type == "estimate" and sweep.residuals.max() < 1e-3


def test_pattern_may_change_with_the_parameter(bench):
    family = smooth(120)
    base, n = family.terms[0], family.n
    family.matrix = lambda p: sp.csr_matrix(base + 0.05 * sp.eye(n, k=int(80 * p) - 40))
    snap = bench.snap(snapshots=SNAPSHOTS)
    snap.setRowFunction(
        lambda snap, p, idx: (family.matrix(p)[idx].tocoo(), family.rhs(p)[idx]), bench.sizes(n)
    )
    ps = [0.0, 0.11, 0.77, 0.3, 1.0]
    sweep, X, (rows, weights) = snap.sweep(ps), bench.basis(snap), snap.getSampledRows()
    assert sweep.residuals[0] < 1e-12 and sweep.residuals[-1] < 1e-12
    for p, c in zip(ps, sweep.coefficients):
        B, b = weights[:, None] * (family.matrix(p) @ X)[rows], weights * family.rhs(p)[rows]
        np.testing.assert_allclose(c, np.linalg.lstsq(B, b, rcond=None)[0], atol=1e-10)


@pytest.mark.parametrize("form", ["split", "rows"])
def test_estimate_is_near_the_true_residual(bench, form):
    family, ps = smooth(1000), np.linspace(0.01, 0.99, 20)
    snap = bench.snap(family, form, SNAPSHOTS[::2], ResidualType="estimate")
    sweep, X = snap.sweep(ps), bench.basis(snap)
    true = np.array([family.residual(p, X @ c) for p, c in zip(ps, sweep.coefficients)])
    assert sweep.residual_type == "estimate" and (snap.getSampledRows()[1] == 0).any()
    assert (0 < sweep.intervals[:, 0]).all() and (sweep.intervals[:, 0] <= true).all()
    assert (true <= sweep.intervals[:, 1]).all() and (
        np.abs(np.log(sweep.residuals / true)) < np.log(2)
    ).all()


@pytest.mark.parametrize("form", ["split", "rows"])
def test_interpolation_has_no_estimate_until_a_tolerance_adds_rows(bench, form):
    family = smooth()
    snap = bench.snap(family, form, SNAPSHOTS[::2], Type="lu", ResidualType="estimate")
    sweep = snap.sweep([0.2])
    assert sweep.residual_type == "none" and np.isnan(sweep.residuals[0]) and sweep.intervals is None
    assert sweep.reasons[0] == Reason.CONVERGED_NO_TOLERANCE
    snap.setTolerances(1e-9)
    assert snap.sweep([0.2, 0.0]).reasons.tolist() == [Reason.DIVERGED_RTOL, Reason.CONVERGED_ESTIMATE]


@pytest.mark.parametrize("form", ["split", "rows"])
def test_random_rows_that_miss_b_are_a_failure(bench, form):
    n = 2000
    family = Family(
        [laplacian(n), sp.eye(n, format="csr")], lambda p: (1.0, p), [1.0 * (np.arange(n) == 777)]
    )
    snap = bench.snap(family, form, [0.1, 0.5, 1.0], Type="random")
    rows, weights = snap.getSampledRows()
    assert 777 not in rows[weights > 0]  # true of all but 0.6% of seeds
    sweep = snap.sweep([0.1, 0.3])
    assert (sweep.reasons == Reason.DIVERGED_SAMPLE).all()
    np.testing.assert_allclose(sweep.residuals, 1)


def test_deim_is_the_case_of_an_identity(bench):
    grid = np.linspace(-1, 1, 100)

    def f(p):
        return (1 - grid) * np.cos(3 * np.pi * p * (grid + 1)) * np.exp(-(1 + grid) * p)

    ps = np.linspace(1, 3, 8)
    U = np.linalg.svd(np.array([f(p) for p in ps]).T, full_matrices=False)[0]
    rows = []
    for j in range(8):  # the greedy algorithm of Chaturantabut and Sorensen
        misfit = U[:, j] - U[:, :j] @ np.linalg.solve(U[rows, :j], U[rows, j]) if j else U[:, 0]
        rows.append(int(np.argmax(np.abs(misfit))))
    snap = bench.snap(snapshots=ps, Type="lu", BasisType="pod")
    snap.setSplitOperator([bench.mat(sp.eye(100, format="csr"))], lambda p: (1.0,))
    snap.setRHSFunction(lambda snap, p, idx: f(p)[idx])
    assert snap.getSampledRows()[0].tolist() == sorted(rows)
    np.testing.assert_allclose(
        bench.solve(snap, 1.7, 100), U @ np.linalg.solve(U[rows], f(1.7)[rows]), atol=1e-11
    )


BAD_RESULTS = [
    (lambda A, b: (A[:, 1:], b), ValueError, "A's rows with shape"),
    (lambda A, b: (A, np.append(b, 1.0)), ValueError, "b of shape"),
    (lambda A, b: (A, np.column_stack([b, b])), ValueError, "right-hand sides|but before"),
    (lambda A, b: A, TypeError, "the pair"),
    (lambda A, b: (None, b), TypeError, "NumPy array or SciPy"),
    (lambda A, b: {}["mine"], KeyError, "mine"),
]


@pytest.mark.parametrize(("spoil", "error", "message"), BAD_RESULTS)
def test_bad_callback_on_one_rank_is_an_error_on_all(bench, spoil, error, message):
    family = smooth(60)
    bad = {SNAPSHOTS[2], 0.123}

    def rows(snap, p, idx):
        result = family.matrix(p)[idx], family.rhs(p)[idx]
        return spoil(*result) if p in bad and bench.mpi.rank == bench.mpi.size - 1 else result

    snap = bench.snap(snapshots=SNAPSHOTS)
    snap.setRowFunction(rows, bench.sizes(60))
    with pytest.raises(error, match=message):
        snap.setUp()
    bad.remove(SNAPSHOTS[2])
    snap.setUp()
    with pytest.raises(error, match=message):
        snap.sweep([0.5, 0.123])
    assert family.error(0.4, bench.solve(snap, 0.4, 60)) < 1e-6


def test_assembly_that_raises_on_one_rank_is_an_error_on_all(bench):
    family = symmetric_family()
    A, fill, _ = typed(bench, family.matrix(1.0), "aij")

    class Local(Exception):  # cannot be pickled
        pass

    def assemble(snap, p, A, b):
        bench.fill(b, family.rhs(p))
        fill(family.matrix(p))
        if p == 0.123 and bench.mpi.rank == 0:
            raise Local("only here")

    snap = bench.snap(snapshots=SNAPSHOTS)
    snap.setFunction(assemble, A, bench.vec(np.zeros(family.n)))
    with pytest.raises(Exception, match="only here"):
        snap.sweep([0.123])
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-6


@pytest.mark.parametrize("sampler", ["lev", "apsnap"])
def test_nan_rows_fail_their_point_alone(bench, sampler):
    family = smooth(60)
    snap = bench.snap(snapshots=SNAPSHOTS, Type=sampler)
    nan = np.nan * (1j if IS_COMPLEX else 1)
    snap.setRowFunction(
        lambda s, p, idx: (family.matrix(p)[idx] * (nan if p == 0.3 else 1), family.rhs(p)[idx]), 60
    )
    assert snap.sweep([0.2, 0.3, 0.4]).reasons.tolist() == [4, Reason.DIVERGED_NAN, 4]


def test_estimate_sees_all_of_a_sparse_b(bench):
    """The check rows also estimate ||b||, which the scores of A(p) X alone do not lead them to."""
    family = heat(50)
    family.terms[1] = sp.eye(family.n, format="csr")
    family.vectors = [1.0 * (np.arange(family.n) < 100)]
    snap = bench.snap(family, snapshots=[0, 3, 10], Type="qr", Tolerances=1.0)
    true = snap.sweep([1, 6]).residuals
    snap.setResidualType("estimate")
    for seed in range(4):
        snap.setSeed(seed)
        assert np.abs(np.log(snap.sweep([1, 6]).residuals / true)).max() < np.log(2)
