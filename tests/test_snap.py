"""The main job, against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from families import FORMS, IS_COMPLEX, Bench, Family, heat, laplacian, smooth

from snappetsc import Reason, grids
from snappetsc.runtime import PETSc

pytestmark = pytest.mark.mpi
SNAPSHOTS = np.linspace(0, 1, 4)
POINTS = np.array([0.05, 0.5, 0.93])


def weighted_least_squares(family, p, X, rows, weights):
    B, b = (family.matrix(p) @ X)[rows], family.rhs(p)[rows]
    return np.linalg.lstsq((B.T * weights).T, (b.T * weights).T, rcond=None)[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sampler", ["lev", "lu", "apsnap"])
def test_solution_is_that_of_the_sampled_least_squares_problem(form, sampler):
    family = smooth()
    with Bench(empty_ranks=sampler == "lu") as bench:
        snap = bench.snap(family, form, SNAPSHOTS, Type=sampler, ResidualType="exact")
        sweep = snap.sweep(POINTS)
        X = bench.basis(snap)
        rows, weights = (
            (np.arange(family.n), np.ones(family.n)) if sampler == "apsnap" else snap.getSampledRows()
        )
        assert sweep.residual_type == "exact" and (sweep.reasons == Reason.CONVERGED_NO_TOLERANCE).all()
        for p, c, residual in zip(POINTS, sweep.coefficients, sweep.residuals):
            np.testing.assert_allclose(c, weighted_least_squares(family, p, X, rows, weights), atol=1e-10)
            assert residual == pytest.approx(family.residual(p, X @ c), rel=1e-7)
            np.testing.assert_allclose(bench.solve(snap, p, family.n), X @ c, atol=1e-12)
            assert family.error(p, X @ c) < 3e-3


def test_basis_is_orthonormal_and_spans_the_snapshots(bench):
    family = smooth()
    snap = bench.snap(family, snapshots=SNAPSHOTS)
    X, snapshots = bench.basis(snap), np.array([family.solve(p) for p in SNAPSHOTS]).T
    assert snap.getBasisSize() == snap.getSolveCount() == 4
    np.testing.assert_allclose(X.conj().T @ X, np.eye(4), atol=1e-14)
    np.testing.assert_allclose(X @ (X.conj().T @ snapshots), snapshots, atol=1e-13)
    np.testing.assert_allclose(snap.getSingularValues(), scipy.linalg.svdvals(snapshots), rtol=1e-9)


@pytest.mark.parametrize("kind", ["qr", "pod", "rsvd", "none"])
def test_basis_types_give_the_same_solution(bench, kind):
    family = smooth()
    snap = bench.snap(family, snapshots=[*SNAPSHOTS, 0.0], Type="apsnap", BasisType=kind)
    snapshots = np.array([family.solve(p) for p in SNAPSHOTS]).T
    best = snapshots @ np.linalg.lstsq(family.matrix(0.5) @ snapshots, family.rhs(0.5), rcond=None)[0]
    np.testing.assert_allclose(bench.solve(snap, 0.5, family.n), best, atol=1e-10)
    if kind == "none":
        np.testing.assert_allclose(bench.basis(snap), snapshots, atol=1e-12)


@pytest.mark.parametrize("kind", ["pod", "rsvd"])
def test_pod_keeps_the_leading_singular_vectors(bench, kind):
    family, ps = smooth(), np.linspace(0, 1, 30)
    snap = bench.snap(family, snapshots=ps)
    snap.setBasisType(kind, 1e-4)
    left, values, _ = np.linalg.svd(np.array([family.solve(p) for p in ps]).T, full_matrices=False)
    X = bench.basis(snap)
    assert X.shape[1] == np.count_nonzero(values > 1e-4 * values[0]) < 8
    np.testing.assert_allclose(np.abs(np.diag(left.conj().T @ X)), 1, atol=1e-8)


@pytest.mark.parametrize("with_rhs", [False, True])
def test_lu_picks_lapacks_pivots(bench, with_rhs):
    family = smooth()
    snap = bench.snap(family, Type="lu", PivotRHS=with_rhs)
    for p in np.linspace(0, 1, 5):  # inexact, so that b is outside the range of A(p) X
        snap.addSnapshot(p, bench.vec(family.solve(p + 0.1)))
    matrix = family.matrix(0.5) @ bench.basis(snap)
    matrix = np.column_stack([matrix, family.rhs(0.5)]) if with_rhs else matrix
    pivots = scipy.linalg.lu(matrix)[0].argmax(axis=0)[: matrix.shape[1]]
    rows, weights = snap.getSampledRows()
    assert rows.tolist() == sorted(pivots) and (weights == 1).all() and snap.getSolveCount() == 0


@pytest.mark.parametrize("sampler", ["lev", "lu", "random"])
@pytest.mark.parametrize("empty_ranks", [False, True])
def test_rows_do_not_depend_on_the_ranks(sampler, empty_ranks):
    family = heat(16)  # symmetric, so pivots tie
    with Bench(PETSc.COMM_SELF) as alone, Bench(empty_ranks=empty_ranks) as shared:
        one, many = (
            b.snap(family, snapshots=[0, 2, 5], Type=sampler, Seed=3).getSampledRows()
            for b in (alone, shared)
        )
    np.testing.assert_array_equal(one[0], many[0])
    np.testing.assert_allclose(one[1], many[1], rtol=1e-7)


def test_seed_and_oversampling_change_the_rows(bench):
    snap = bench.snap(smooth(600), snapshots=SNAPSHOTS)
    first = snap.getSampledRows()[0]
    snap.setSeed(1)
    assert not np.array_equal(first, snap.getSampledRows()[0])
    snap.setOversampling(25)
    assert len(snap.getSampledRows()[0]) == 100 and snap.getSolveCount() == 4


@pytest.mark.parametrize("anchors", ["spread", "median", "nearest", "union"])
@pytest.mark.parametrize("sampler", ["lev", "lu"])
def test_anchors(bench, anchors, sampler):
    family = smooth()
    snap = bench.snap(family, snapshots=SNAPSHOTS, Type=sampler, AnchorType=anchors)
    sweep, X = snap.sweep(POINTS), bench.basis(snap)
    for p, c in zip(POINTS, sweep.coefficients):
        np.testing.assert_allclose(
            c, weighted_least_squares(family, p, X, *snap.getSampledRows(p)), atol=1e-10
        )
    if sampler == "lu":
        pivots = [set(scipy.linalg.lu(family.matrix(p) @ X)[0].argmax(axis=0)[:4]) for p in SNAPSHOTS]
        expected = {"nearest": pivots[0], "union": set().union(*pivots)}.get(anchors, pivots[2])
        assert set(snap.getSampledRows(0.05)[0]) == expected


@pytest.mark.parametrize("form", FORMS)
def test_several_right_hand_sides_with_outputs(bench, form):
    family = smooth(columns=2)
    family.vectors.append(family.vectors[0][::-1] * 1e-2)
    family.phi = lambda p: (1.0, np.sin(p))
    C = sp.random(3, family.n, 0.2, format="csr", random_state=1)
    snap = bench.snap(family, form, np.linspace(0, 1, 9), Outputs=bench.mat(C))
    sweep = snap.sweep(POINTS)
    assert sweep.coefficients.shape == (3, 18, 2) and sweep.residuals.shape == (3,)
    np.testing.assert_allclose(sweep.outputs, [C @ family.solve(p) for p in POINTS], atol=1e-6)
    x = bench.vec(np.zeros((family.n, 2)))
    snap.expand(sweep.coefficients[1], x)
    assert family.error(POINTS[1], bench.gather(x)) < 1e-7


@pytest.mark.parametrize("form", ["split", "rhs_function", "rows", "dense_rows"])
def test_complex_parameters_on_either_build(bench, form):
    n = 60
    family = Family([laplacian(n), sp.eye(n, format="csr")], lambda s: (1.0, s), [np.cos(np.arange(n))])
    c = np.sin(np.arange(n))
    snap = bench.snap(family, form, [0.5, *grids.log(0.5j, 20j, 10)], Outputs=bench.vec(c))
    ps = grids.log(0.6j, 19j, 5)
    sweep = snap.sweep(ps)
    np.testing.assert_allclose(sweep.outputs[:, 0], [c @ family.solve(s) for s in ps], atol=1e-6)
    assert family.error(ps[1], bench.solve(snap, ps[1], n)) < 1e-6
    if not IS_COMPLEX:
        with pytest.raises(ValueError, match="imaginary part"):
            snap.solve(ps[1], bench.vec(c))


def test_real_matrix_with_complex_right_hand_side(bench):
    family = smooth()
    family.vectors.append(family.vectors[0][::-1])
    family.phi = lambda p: (1.0, 1j * p)
    snap = bench.snap(family, snapshots=np.linspace(0, 1, 10))
    assert family.error(0.4, bench.solve(snap, 0.4, family.n)) < 1e-7


@pytest.mark.complex_only
def test_complex_coefficients_matrices_and_outputs_are_not_conjugated(bench):
    family = smooth()
    family.theta = lambda p: (1, 1j * p)
    C = sp.csr_matrix(np.exp(1j * np.arange(2 * family.n)).reshape(2, -1))
    for outputs, matrix in ((bench.mat(C), C), (bench.vec(C.toarray()[0]), C[:1])):
        sweep = bench.snap(family, snapshots=np.linspace(0.5, 1.5, 10), Outputs=outputs).sweep([1.0])
        np.testing.assert_allclose(sweep.outputs[0], matrix @ family.solve(1.0), atol=1e-7)


@pytest.mark.parametrize("vectorized", [False, True])
def test_vector_parameters(bench, vectorized):
    family = smooth()
    family.terms.append(sp.eye(family.n, format="csr"))
    family.theta = lambda p: (1.0, p[..., 0], p[..., 1])
    snap = bench.snap(family, snapshots=grids.chebyshev([0, 0], [1, 1], 5))
    snap.setSplitOperator([bench.mat(A) for A in family.terms], family.theta, vectorized)
    ps = grids.sobol([0, 0], [1, 1], 150)  # enough to be divided among ranks
    sweep, X = snap.sweep(ps), bench.basis(snap)
    np.testing.assert_array_equal(sweep.parameters, ps)
    for k in (0, 70, 149):
        assert family.error(ps[k], X @ sweep.coefficients[k]) < 1e-5
        assert sweep.residuals[k] == pytest.approx(
            family.residual(ps[k], X @ sweep.coefficients[k]), rel=1e-4
        )


def test_long_sweep_is_the_same_on_all_ranks_kernels_and_in_the_reduced_model(bench):
    family = smooth()
    snap = bench.snap(family, snapshots=SNAPSHOTS, Outputs=bench.vec(np.ones(family.n)))
    ps = np.linspace(0, 1, 40_001)  # several chunks
    sweep = snap.sweep(ps)
    assert len(set(bench.mpi.allgather(sweep.coefficients.tobytes() + sweep.residuals.tobytes()))) == 1
    lean = snap.getReducedModel().sweep(ps, coefficients=False)
    assert lean.coefficients is None
    np.testing.assert_allclose(lean.outputs, sweep.outputs, rtol=1e-12)
    snap.setKernel("numpy")
    np.testing.assert_allclose(snap.sweep(ps[::400]).coefficients, sweep.coefficients[::400], atol=1e-12)


def test_symbolic_factorisation_is_reused(bench):
    family = smooth()
    snap = bench.snap(family, snapshots=SNAPSHOTS)  # at p = 0 the second term's pattern is absent
    ksp = bench.own(snap.getKSP())
    seen = []

    def note(*arguments):
        mats = ksp.getOperators()
        seen.append((mats[0].handle, mats[0].getInfo()["nz_used"], mats[0].getInfo()["mallocs"]))
        for mat in mats:
            mat.destroy()

    snap.setMonitor(note)
    PETSc.Log.begin()
    symbolic = PETSc.Log.Event("MatLUFactorSym")
    before = symbolic.getPerfInfo()["count"]
    snap.setUp()
    assert len(seen) == 4 and len(set(seen)) == 1
    assert symbolic.getPerfInfo()["count"] - before <= 1


@pytest.mark.parametrize("b", [1e-140, 1e-55, 1, 1e55, 1e140])
@pytest.mark.parametrize("terms, theta", [(1, 1), (1e55, 1e-55), (1e-100, 1e100), (1e100, 1e-100), (1, 1j)])
def test_one_point_has_its_true_residual_at_any_scale(bench, terms, theta, b):
    plain = smooth()
    family = Family(
        [terms * A for A in plain.terms],
        lambda p: tuple(theta * factor for factor in plain.theta(p)),
        [b * vector for vector in plain.vectors],
        plain.phi,
    )
    snap = bench.snap(family, snapshots=SNAPSHOTS[:3])
    one, X = snap.sweep([0.9]), bench.basis(snap)
    true = plain.residual(0.9, X @ one.coefficients[0] * (terms * theta / b))
    assert 1e-7 < true < 0.1 and one.residuals[0] == pytest.approx(true, rel=1e-6)


@pytest.mark.parametrize("vectorized", [False, True])
def test_one_point_gets_the_answer_and_reason_that_it_has_in_a_sweep(bench, vectorized):
    family = smooth()
    snap = bench.snap(family, snapshots=SNAPSHOTS, Outputs=bench.vec(np.ones(family.n)))
    snap.setSplitOperator([bench.mat(A) for A in family.terms], family.theta, vectorized)
    ps = [0.0, 0.5, 0.5 + 0.1j, 3.0]
    X = bench.basis(snap)
    true = np.array([family.residual(p, X @ c) for p, c in zip(ps, snap.sweep(ps).coefficients)])
    for rtol in (None, 1.001 * true[1], 0.999 * true[1]):
        reasons = [4] * 4 if rtol is None else np.where(true <= rtol, 2, -2).tolist()
        snap.setTolerances(rtol)
        many, ones = snap.sweep(ps), [snap.sweep([p]) for p in ps]
        assert many.reasons.tolist() == [one.reasons[0] for one in ones] == reasons
        for name in ("coefficients", "outputs", "residuals"):
            joined = np.concatenate([getattr(one, name) for one in ones])
            np.testing.assert_allclose(joined, getattr(many, name), atol=1e-12)
