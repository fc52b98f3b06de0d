"""How often training evaluates a whole callback."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import conductivities

from snappetsc import Reason
from snappetsc.sampling.balance import balanced
from snappetsc.training.sweeping import Sweeper

N = 16
K = sum(conductivities(N, 1))
X, Y = (each.ravel() for each in np.meshgrid(*[np.linspace(0, 1, N)] * 2))
PS = np.random.default_rng(0).uniform(0.3, 0.7, (330, 2))


def bump(p):
    return np.exp(-((X - p[0]) ** 2 + (Y - p[1]) ** 2) / 0.08)


def attach(bench, snap, form, weights=bump):
    """Returns the true solution's function, and the list of parameters at which all was evaluated."""
    calls, mine = [], bench.owned(N * N)
    moving = form != "rhs"

    def system(p):
        return (K + sp.diags(moving * weights(p))).tocsr(), 1 + (not moving) * weights(p)

    def rows(snap, p, idx):
        calls.extend([p] * (len(idx) == mine.stop - mine.start))
        return system(p)[0][idx], system(p)[1][idx]

    def assemble(snap, p, A, b):
        calls.append(p)
        A.setDiagonal(bench.vec(system(p)[0].diagonal()))
        bench.fill(b, system(p)[1])

    if form == "assembled":
        snap.setFunction(assemble, bench.mat(K), bench.vec(0 * X))
    elif form == "rows":
        snap.setRowFunction(rows, bench.sizes(N * N))
    else:
        snap.setSplitOperator([bench.mat(K)], lambda p: [1.0])
        snap.setRHSFunction(lambda *arguments: rows(*arguments)[1])
    return lambda p: np.linalg.solve(system(p)[0].toarray(), system(p)[1]), calls


def worst_error(bench, snap, exact, ps):
    return max(np.linalg.norm(bench.solve(snap, p, N * N) - exact(p)) / np.linalg.norm(exact(p)) for p in ps)


@pytest.mark.parametrize("form", [pytest.param("assembled", marks=pytest.mark.mpi), "rows", "rhs"])
def test_at_most_five_assemblies_a_solve(bench, form):
    snap = bench.snap(TrainingParameters=PS[:300], ErrorTolerances=1e-3)
    exact, calls = attach(bench, snap, form)
    snap.setUp()
    assert snap.getConvergedReason() > 0 and len(calls) <= 5 * snap.getSolveCount()
    assert worst_error(bench, snap, exact, PS[300:]) < 1e-3


def test_memory_changes_only_the_count(bench):
    counts, snapshots = [], []
    for megabytes in (0, 0.1, 100):
        snap = bench.snap(TrainingParameters=PS[:40], ErrorTolerances=1e-2)
        snap.setAssemblyLimits(memory=megabytes)
        calls = attach(bench, snap, "rows")[1]
        snap.setUp()
        counts.append(len(calls))
        snapshots.append(snap.getSnapshotParameters().tolist())
    assert counts[0] > counts[1] > counts[2] and snapshots[0] == snapshots[1] == snapshots[2]


@pytest.mark.parametrize("form", ["assembled", "rows"])
def test_a_training_point_that_was_skipped_still_converges(bench, form):
    ps = np.linspace(0.3, 0.7, 201)
    snap = bench.snap(TrainingParameters=ps, Tolerances=1e-4)
    exact, _ = attach(bench, snap, form, lambda p: p + (p == ps[77]) * np.sin(9 * X) ** 2)
    assert (snap.sweep(ps).reasons > 0).all()
    assert worst_error(bench, snap, exact, ps[76:79]) < 1e-4


@pytest.mark.mpi
def test_a_narrow_source_is_not_missed_when_snapshots_run_out(bench):
    snap = bench.snap(TrainingParameters=PS[:100], ErrorTolerances=1e-2)
    snap.setTolerances(max_snapshots=6)
    exact, _ = attach(bench, snap, "rhs", lambda p: p[0] + 10 * bump(2 * p - 0.5) ** 200)
    result = snap.sweep(PS[100:])
    passed = result.reasons > 0
    assert snap.getTraining().reason < 0 and passed.any()
    assert np.array_equal(*result.intervals[passed].T)
    # The estimate from all rows is no bound either. The sampled rows alone miss by a factor of 5.
    assert worst_error(bench, snap, exact, PS[100:][passed]) < 2e-2


@pytest.mark.mpi
def test_a_learnt_load_may_vanish(bench):
    def assemble(snap, p, A, b):
        A.setDiagonal(bench.vec(K.diagonal() + p * X))
        bench.fill(b, p * (1 + X))

    def exact(p):
        return np.linalg.solve(K + np.diag(p * X), p * (1 + X))

    snap = bench.snap(TrainingParameters=np.linspace(0, 1, 11), ErrorTolerances=1e-4)
    snap.setFunction(assemble, bench.mat(K), bench.vec(0 * X), learn=True)
    assert (snap.sweep([0, 1e-14, 0.5]).reasons > 0).all() and snap.getTraining().reason > 0
    assert not bench.solve(snap, 0.0, N * N).any() and worst_error(bench, snap, exact, [1e-14, 0.5]) < 1e-4


def test_training_gives_up_only_after_trying_a_larger_basis(bench, monkeypatch):
    sweep, sizes = Sweeper.sweep, []

    def lossy(sweeper, ps, keep):
        """As if the sampled rows of the first basis missed the tolerance where all rows are far within it."""
        result = sweep(sweeper, ps, keep)
        sizes.append(sweeper.model.size)
        if sizes[-1] == sizes[0]:
            result.errors[:], result.reasons[:] = 3e-2, Reason.DIVERGED_ERROR
        return result

    monkeypatch.setattr(Sweeper, "sweep", lossy)
    snap = bench.snap(TrainingParameters=np.linspace(0.3, 0.7, 50), ErrorTolerances=1e-2)
    attach(bench, snap, "rows", lambda p: p * X)
    snap.setUp()
    assert snap.getTraining().reason > 0 and sizes[0] == sizes[1] < sizes[-1]


def test_balanced_weights_bring_sampled_solutions_nearer_the_best():
    def image(p):
        return np.column_stack([(K + sp.diags(bump(p))) @ basis, np.ones(N * N)])

    def distance(weights, p):
        best, sampled = (
            np.linalg.lstsq(each[:, :-1], each[:, -1], rcond=None)[0]
            for each in (image(p), image(p)[rows] * weights[:, np.newaxis])
        )
        return np.linalg.norm(sampled - best)

    basis = np.linalg.qr(np.array([np.linalg.solve(K + np.diag(bump(p)), 1 + 0 * X) for p in PS[:8]]).T)[0]
    rows, ones, probes = (
        np.random.default_rng(0).permutation(N * N)[:128],
        np.ones(128),
        list(map(image, PS[8:48])),
    )
    weights = balanced(ones, np.array(probes)[:, rows], [np.linalg.qr(each, mode="r") for each in probes], 8)
    assert sum(distance(weights, p) for p in PS[300:]) < 0.5 * sum(distance(ones, p) for p in PS[300:])
