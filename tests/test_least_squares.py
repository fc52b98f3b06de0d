"""Rectangular operators, against scipy.linalg.lstsq."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from families import FORMS, IS_COMPLEX, Family, smooth

from snappetsc import Reason, ReducedModel, SnapshotError
from snappetsc.runtime import PETSc

SNAPSHOTS, BETWEEN = np.linspace(0, 1, 10), np.array([0.04, 0.47, 0.93])
N = 40


def tall(n=N, copies=4, columns=None):
    """Several square families stacked, so that most of b lies outside the range."""
    parts = [smooth(n, seed, columns) for seed in range(copies)]
    terms = [sp.vstack([part.terms[k] for part in parts], format="csr") for k in range(2)]
    return Family(terms, lambda p: (1.0, p), [np.concatenate([part.vectors[0] for part in parts])])


def best(family, p):
    return scipy.linalg.lstsq(family.matrix(p).toarray(), family.rhs(p), lapack_driver="gelsy")[0]


def error(family, p, x):
    exact = best(family, p)
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def optimality(family, p, x):
    A, b = family.matrix(p), family.rhs(p)
    norms = (np.linalg.norm(A.conj().T @ v, axis=0) for v in (A @ x - b, b))
    return np.max(np.divide(*norms))


class Shell:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, shell, x, y):
        self.mat.mult(x, y)


class ShellWithAdjoint(Shell):
    def multTranspose(self, shell, x, y):
        self.mat.multTranspose(x, y)

    def multHermitian(self, shell, x, y):
        self.mat.multHermitian(x, y)


def shell(bench, matrix, kind=ShellWithAdjoint):
    mat = bench.mat(matrix)
    made = bench.own(PETSc.Mat().createPython(mat.getSizes(), kind(mat), comm=bench.comm))
    made.setUp()
    return made


@pytest.mark.parametrize("form", FORMS)
def test_every_form_by_default_and_with_all_rows(bench, form):
    family = tall()
    snap = bench.snap(family, form, SNAPSHOTS)
    for p in BETWEEN:
        least = family.residual(p, best(family, p))
        assert least > 0.5
        assert family.residual(p, bench.solve(snap, p, N)) < 1.5 * least
        assert snap.getConvergedReason() == Reason.CONVERGED_NO_TOLERANCE
    snap.setType("apsnap")
    assert max(error(family, p, bench.solve(snap, p, N)) for p in BETWEEN) < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["split", "rows"])
def test_ranks_without_rows(bench, form):
    bench.empty_ranks = bench.mpi.size == 2  # three ranks share the rows
    family = tall()
    snap = bench.snap(family, form, SNAPSHOTS[::3], Tolerances=1e-2)
    x = bench.solve(snap, 0.47, N)
    assert snap.sweep([0.47]).optimality[0] == pytest.approx(optimality(family, 0.47, x), rel=1e-6)
    assert error(family, 0.47, x) < 1e-3


@pytest.mark.parametrize("form", ["split", "rows"])
def test_the_default_survives_a_file(bench, tmp_path, form):
    family = tall()
    bench.snap(family, form, SNAPSHOTS, Tolerances=1e-6).save(tmp_path / "model")
    snap = bench.snap(family, form).load(tmp_path / "model")
    assert error(family, 0.47, bench.solve(snap, 0.47, N)) < 1e-6
    assert snap.getConvergedReason() == Reason.CONVERGED_RTOL and snap.getSolveCount() == 0


def test_a_named_sampler_is_used_and_costs_little_residual(bench):
    family = tall(copies=12)
    snap = bench.snap(family, snapshots=SNAPSHOTS, Type="lev")
    least = np.array([family.residual(p, best(family, p)) for p in BETWEEN])
    for seed in range(3):
        snap.setSeed(seed)
        assert (snap.sweep(BETWEEN).residuals < 1.5 * least).all()
        assert 0 < len(snap.getSampledRows()[0]) < family.n / 4


def test_a_split_form_gets_all_rows_and_optimality_by_default(bench, tmp_path):
    family = tall(columns=2)
    family.vectors.append(family.vectors[0][::-1].copy())
    family.theta, family.phi = lambda p: (1 + 0.3j * p, p), lambda p: (1.0, 1j * p**2)
    snap = bench.snap(family, snapshots=SNAPSHOTS[::3], Tolerances=1e-9)
    ps = [0.0, *BETWEEN]
    sweep = snap.sweep(ps)
    assert snap.getType() == "apsnap"
    true = [optimality(family, p, bench.solve(snap, p, (N, 2))) for p in ps]
    assert sweep.optimality == pytest.approx(true, rel=1e-6, abs=1e-13)
    assert sweep.reasons.tolist() == [Reason.CONVERGED_RTOL] + 3 * [Reason.DIVERGED_RTOL]
    assert sweep.residuals.min() > 0.5
    snap.getReducedModel().save(tmp_path / "model")
    loaded = ReducedModel.load(tmp_path / "model")
    loaded.setFunctions(family.theta, family.phi)
    assert loaded.sweep(ps).reasons.tolist() == sweep.reasons.tolist()
    assert loaded.sweep(ps).optimality == pytest.approx(true, rel=1e-6, abs=1e-13)


@pytest.mark.parametrize("form", ["split", "dense_rows", "assembled"])
def test_training_meets_the_tolerance_on_optimality(bench, form):
    family = tall()
    snap = bench.snap(family, form, TrainingParameters=np.linspace(0, 1, 12), Tolerances=1e-8)
    snap.setUp()
    assert snap.getTraining().reason == Reason.CONVERGED_RTOL
    assert snap.getSolveCount() < 14
    assert max(optimality(family, p, bench.solve(snap, p, N)) for p in BETWEEN) < 1e-8


def test_training_with_a_named_sampler_admits_that_it_cannot(bench):
    snap = bench.snap(tall(), TrainingParameters=SNAPSHOTS, Tolerances=1e-6, Type="lev")
    snap.setUp()
    assert snap.getTraining().reason == Reason.DIVERGED_STAGNATION
    assert (snap.sweep(BETWEEN).reasons == Reason.DIVERGED_RTOL).all()


@pytest.mark.parametrize("form", ["split", "dense_rows"])
@pytest.mark.parametrize("fallback", ["ksp", "enrich"])
def test_fallback_with_complex_coefficients(bench, form, fallback):
    family = tall()
    family.theta = lambda p: (1.0, p * np.exp(1j * p))
    snap = bench.snap(family, form, [0.0, 1.0], Tolerances=1e-9, Fallback=fallback)
    assert error(family, 0.47, bench.solve(snap, 0.47, N)) < 1e-8
    wanted = Reason.CONVERGED_FULL_SOLVE if fallback == "ksp" else Reason.CONVERGED_RTOL
    assert snap.getConvergedReason() == wanted


@pytest.mark.parametrize("kind", ["shell", "dense", "assembled shell"])
def test_matrices_that_are_not_sparse(bench, kind):
    family = tall()
    snap = bench.snap(snapshots=SNAPSHOTS, Tolerances=1e-6)
    if kind == "assembled shell":
        A = shell(bench, family.terms[0])

        def assemble(snap, p, A, b):
            A.getPythonContext().mat = bench.mat(family.matrix(p))

        snap.setFunction(assemble, A, bench.vec(family.vectors[0]))
    else:
        family.theta = lambda p: (1.0, p + 0.1j)
        mats = [shell(bench, A) if kind == "shell" else bench.mat(A.toarray()) for A in family.terms]
        snap.setSplitOperator(mats, family.theta)
        snap.setRHS(bench.vec(family.vectors[0]))
    assert error(family, 0.47, bench.solve(snap, 0.47, N)) < 1e-6
    assert snap.getConvergedReason() == Reason.CONVERGED_RTOL


def test_a_shell_without_an_adjoint_is_named(bench):
    family = tall()
    snap = bench.snap(snapshots=[0.5])
    snap.setSplitOperator([shell(bench, A, Shell) for A in family.terms], family.theta)
    snap.setRHS(bench.vec(family.vectors[0]))
    with pytest.raises(ValueError, match="multTranspose"):
        snap.setUp()


def test_more_terms_than_the_normal_form_takes(bench):
    family = tall()
    family.terms += [family.terms[1] * 0.1] * 5
    family.theta = lambda p: p ** np.arange(7)
    snap = bench.snap(family, snapshots=SNAPSHOTS[::2], Tolerances=1e-2)
    sweep = snap.sweep([0.47])
    assert sweep.optimality[0] == pytest.approx(
        optimality(family, 0.47, bench.solve(snap, 0.47, N)), rel=1e-6
    )
    assert sweep.reasons[0] == Reason.CONVERGED_RTOL
    reduced = snap.getReducedModel().sweep([0.47])
    assert reduced.optimality is None and reduced.reasons[0] == Reason.DIVERGED_RTOL


@pytest.mark.parametrize("condition", [1e3, 1e6])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_snapshots_of_an_ill_conditioned_matrix(bench, condition, scale):
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.standard_normal((3 * N, N)))[0],
        np.linalg.qr(rng.standard_normal((N, N)))[0],
    )
    A = scale * left * np.geomspace(1, 1 / condition, N) @ right
    b = A @ rng.standard_normal(N) * (1 + 1j if IS_COMPLEX else 1) + 1e-6 * scale * rng.standard_normal(3 * N)
    family = Family([sp.csr_matrix(A)], lambda p: (p,), [b])
    assert error(family, 1.0, bench.solve(bench.snap(family, snapshots=[1.0]), 1.0, N)) < 1e-8


def test_the_example_agrees_with_scipy(options, monkeypatch, request):
    monkeypatch.syspath_prepend(request.config.rootpath / "examples")
    from least_squares import main

    options["n"], options["points"] = 12, 50
    result = main()
    assert result.converged and result.error < 1e-6 and result.excess < 1 + 1e-9


def test_b_outside_the_range_gives_zero(bench):
    A = sp.eye(6, 3, format="csr")
    family = Family([A], lambda p: (p,), [np.array([0, 0, 0, 1.0, 2, 3])])
    snap = bench.snap(family, snapshots=[1.0], Tolerances=1e-8)
    assert not bench.solve(snap, 2.0, 3).any()
    assert snap.getConvergedReason() > 0 and snap.getResidualNorm() == pytest.approx(1)


def test_a_zero_column_needs_lsqr_without_a_factorisation(bench):
    family = tall()
    family.terms = [sp.csr_matrix(A @ sp.diags(1.0 * (np.arange(N) != 7))) for A in family.terms]
    with pytest.raises(SnapshotError, match="singular"):
        bench.snap(family, snapshots=[0.5]).setUp()
    snap = bench.snap(family, snapshots=[0.5])
    ksp = bench.own(snap.getKSP())
    bench.own(ksp.getPC()).setType("none")
    assert error(family, 0.5, bench.solve(snap, 0.5, N)) < 1e-9
