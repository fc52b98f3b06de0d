"""learn=True from end to end, against dense solves of the systems that the callback would give."""

import pickle
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from families import IS_COMPLEX, Family, conductivities

from snappetsc import Reason, ReducedModel, SNAPError

BLOCKS = conductivities(12, 2)
X = np.linspace(0, 1, 144)
GRID = np.stack(np.meshgrid(*[np.linspace(0.5, 2, 6)] * 2), axis=-1).reshape(-1, 2)
LINE = np.linspace(0.5, 2, 20)


def products():
    return Family(
        BLOCKS, lambda p: (1, p[0], 1 / p[1], p[0] * p[1]), [1 + 0 * X, X], lambda p: (1, np.sin(p[0]))
    )


def pencil(theta=lambda p: (1, p)):
    return Family([sum(BLOCKS), BLOCKS[0]], theta, [1 + X])


def learning(bench, family, ps, form="assembled", **settings):
    """The SNAP, and the list of parameters at which it asks for the system."""
    calls = []
    counted = Family(family.terms, lambda p: calls.append(p) or family.theta(p), family.vectors, family.phi)
    snap = bench.snap(counted, form, TrainingParameters=ps, LearnSplit=True, **settings)
    snap.setOutputs(bench.vec(X))
    return snap, calls


def outputs(family, ps):
    return np.array([X @ family.solve(p) for p in ps])


@contextmanager
def warns(bench, text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert bench.mpi.rank > 0 or [text in str(each.message) for each in caught] == [True]


@pytest.mark.mpi
def test_sweeps_and_saved_models_call_nothing(bench, shared_tmp):
    family, path = products(), shared_tmp / "model.snap"
    snap, calls = learning(bench, family, GRID, ErrorTolerances=1e-5)
    snap.setUp()
    assert len(calls) <= 100
    calls.clear()
    ps = np.random.default_rng(0).uniform(0.5, 2, (2000, 2))
    sweep = snap.sweep(ps)
    assert (sweep.reasons > 0).all() and not calls
    assert max(family.error(p, bench.solve(snap, p, family.n)) for p in ps[:5]) < 1e-5
    snap.save(path)
    model = ReducedModel.load(path)
    model.save(own := shared_tmp / f"{bench.mpi.rank}.snap")
    for copy in (model, ReducedModel.load(own), pickle.loads(pickle.dumps(snap.getReducedModel()))):
        found = copy.sweep([*ps[:5], [1.0, 2.1]])
        np.testing.assert_allclose(found.outputs[:5, 0], outputs(family, ps[:5]), rtol=1e-5)
        assert found.reasons[-1] == Reason.DIVERGED_RANGE and np.isnan(found.outputs[-1]).all()
    with pytest.raises(ValueError, match="takes none in their place"):
        model.setFunctions(family.theta)

    loaded, calls = learning(bench, family, GRID)
    loaded.load(path).setUp()
    calls.clear()
    np.testing.assert_allclose(loaded.sweep(ps).outputs, sweep.outputs, rtol=1e-9)
    assert not calls and loaded.getSolveCount() == 0
    loaded.setErrorTolerances(1e-7)
    assert family.error(ps[0], bench.solve(loaded, ps[0], family.n)) < 1e-7


def test_nine_conductivities(bench):
    family = Family(conductivities(12, 3), lambda p: p, [1 + X])
    ps = np.random.default_rng(0).uniform(0.5, 2, (350, 9))
    snap, calls = learning(bench, family, ps[:300], ErrorTolerances=1e-3)
    np.testing.assert_allclose(snap.sweep(ps[300:]).outputs[:, 0], outputs(family, ps[300:]), rtol=1e-3)
    assert len(calls) <= 60


def test_damped_frequencies_and_their_derivatives(bench):
    family = Family(
        [sum(BLOCKS), BLOCKS[0], sp.eye(144, format="csr")], lambda w: (1, 0.05j * w, -w * w), [1 + X]
    )
    snap, calls = learning(bench, family, np.linspace(0.1, 0.8, 50), "assembled" if IS_COMPLEX else "rows")
    ws = np.array([0.1, 0.333, 0.8])
    found = snap.sensitivities(ws)
    np.testing.assert_allclose(found.sweep.outputs[:, 0], outputs(family, ws), rtol=1e-5)
    slopes = (outputs(family, ws + 1e-6) - outputs(family, ws - 1e-6)) / 2e-6
    np.testing.assert_allclose(found.outputs[:, 0], slopes, rtol=1e-3)
    assert len(calls) <= 20
    with pytest.raises(ValueError, match="pass no derivatives"):
        snap.sensitivities(ws, lambda w: (0, 0.05j, -2 * w))
    with pytest.raises(ValueError, match="holds only in its range"):
        snap.sensitivities([0.9])


@pytest.mark.mpi
@pytest.mark.parametrize("fallback", ["none", "ksp", "enrich"])
def test_points_beyond_the_range_use_the_true_system(bench, fallback):
    family, ps = pencil(lambda p: (1, p if p <= 2 else 100 * p)), np.array([1.2, 3.0])
    snap, _ = learning(bench, family, LINE, Fallback=fallback)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sweep = snap.sweep(ps)
    assert sweep.reasons[0] > 0 and (sweep.reasons[1] > 0) == (fallback != "none")
    if fallback == "none":
        x = bench.basis(snap) @ sweep.coefficients[1]
        assert sweep.residuals[1] == pytest.approx(family.residual(3.0, x), rel=1e-6)
    else:
        np.testing.assert_allclose(sweep.outputs[:, 0], outputs(family, ps), rtol=1e-5)


def test_a_wider_range_is_learnt_again(bench):
    family = pencil(lambda p: (1, 1 / p))
    snap, calls = learning(bench, family, LINE, ErrorTolerances=1e-4)
    with warns(bench, "outside the learnt range"):
        sweep = snap.sweep([2.05, 2.1])
    assert (sweep.reasons > 0).all()
    np.testing.assert_allclose(sweep.outputs[:, 0], outputs(family, [2.05, 2.1]), rtol=1e-4)
    snap.setTrainingParameters(np.linspace(0.5, 9, 20))
    snap.setUp()
    calls.clear()
    assert family.error(8.5, bench.solve(snap, 8.5, family.n)) < 1e-4 and not calls


@pytest.mark.mpi
def test_with_a_kink_it_assembles_and_says_why(bench):
    family = pencil(lambda p: (1, abs(p - 1.1)))
    snap, _ = learning(bench, family, LINE)
    with warns(bench, "A(p) has a kink"):
        assert family.error(1.11, bench.solve(snap, 1.11, family.n)) < 1e-5
    with pytest.raises(SNAPError, match="has a kink"):
        snap.getReducedModel()


def test_a_term_too_small_to_see_is_not_lost(bench):
    """Two springs to the ground, both below 1e-11 of the stiffness, decide the whole solution."""
    step = sp.diags([1.0, -1.0], [0, 1], shape=(143, 144))
    family = Family([(step.T @ step).tocsr(), sp.eye(144, format="csr")], lambda p: (1, 4e-12 * p), [1 + X])
    snap, _ = learning(bench, family, LINE, ErrorTolerances=1e-2)
    with warns(bench, "what it misses gives a relative error"):
        assert family.error(1.9, bench.solve(snap, 1.9, family.n)) < 1e-2


def test_the_misfit_counts_in_residuals_and_errors(bench):
    """No fit can follow the ripple, which is too small to make it give up."""
    family = pencil(lambda p: (1, p * (1 + 3e-9 * np.sin(1e4 * p))))
    snap, _ = learning(bench, family, LINE, ErrorTolerances=1e-3, SnapshotParameters=LINE)
    ps = np.linspace(0.6, 1.9, 15)
    sweep = snap.getReducedModel().sweep(ps)
    xs = sweep.coefficients @ bench.basis(snap).T
    for found, true in ((sweep.residuals, family.residual), (sweep.errors, family.error)):
        true = np.array(list(map(true, ps, xs)))
        assert (found >= true).all() and found.max() < 100 * true.max()


@pytest.mark.mpi
def test_a_right_hand_side_alone_is_learnt(bench, shared_tmp):
    family, calls = pencil(), []
    family.vectors, family.phi = [np.outer(X, [1, 2]), np.outer(1 - X, [1, 0])], lambda p: (1, 1 / p)
    snap = bench.snap(TrainingParameters=LINE)
    snap.setSplitOperator([bench.mat(A) for A in family.terms], family.theta)
    b = bench.vec(0 * family.vectors[0])
    snap.setFunction(
        lambda snap, p, A, b: calls.append(p) or bench.fill(b, family.rhs(p)), None, b, learn=True
    )
    snap.getReducedModel().save(path := shared_tmp / f"{bench.mpi.rank}.snap")
    calls.clear()
    assert family.error(1.3, bench.solve(snap, 1.3, (family.n, 2))) < 1e-5 and not calls
    model = ReducedModel.load(path)
    model.setFunctions(family.theta)
    np.testing.assert_allclose(model.sweep([1.3]).coefficients, snap.sweep([1.3]).coefficients, atol=1e-9)


def test_least_squares(bench):
    family = pencil()
    family.terms = [sp.vstack([A, sp.eye(144)], format="csr") for A in family.terms]
    family.vectors = [np.append(X, 1 - X)]
    snap, calls = learning(bench, family, LINE, "rows")
    snap.setUp()
    calls.clear()
    exact = np.linalg.lstsq(family.matrix(1.3).toarray(), family.rhs(1.3), rcond=None)[0]
    np.testing.assert_allclose(bench.solve(snap, 1.3, 144), exact, atol=1e-4 * np.abs(exact).max())
    assert snap.getConvergedReason() > 0 and not calls
