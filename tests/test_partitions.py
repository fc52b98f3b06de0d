"""Snapshot solves on groups of ranks. On 3 ranks two groups are uneven, and on 1 there are too many."""

import numpy as np
import pytest
import scipy.sparse as sp
from families import Bench, Family, laplacian, smooth
from mpi4py import MPI

from snappetsc import Reason, SNAPError, SnapshotError
from snappetsc.parallel.groups import Groups
from snappetsc.runtime import PETSc
from snappetsc.solvers.full import FullSolver

pytestmark = pytest.mark.mpi
SNAPSHOTS = np.array([0.0, 0.5, 1.0])


@pytest.fixture
def solves(monkeypatch):
    """For each KSP run on this rank: its ranks, its types and tolerance, and what its matrix carries."""
    seen, run = [], FullSolver._run

    def spy(self, ksp, system, operator, *rest):
        mat = operator.mat
        pc, space = ksp.getPC(), mat.getNearNullSpace()
        vectors = space.getVecs() if space.handle else []
        near = [np.concatenate(ksp.comm.tompi4py().allgather(v.array_r.copy())) for v in vectors]
        settings = ksp.getType(), pc.getType(), ksp.getNormType(), ksp.rtol
        seen.append((ksp.comm.size, *settings, mat.getBlockSize(), near))
        for obj in (pc, space, *vectors):
            obj.destroy()
        return run(self, ksp, system, operator, *rest)

    monkeypatch.setattr(FullSolver, "_run", spy)
    return seen


def test_view_names_the_groups(bench, shared_tmp, options):
    path = shared_tmp / "view.txt"
    options["snap_view"] = f":{path}"
    snap = bench.snap(smooth(30), snapshots=SNAPSHOTS, Partitions=2)
    snap.setFromOptions()
    snap.setUp()
    bench.mpi.Barrier()
    assert ("partitions: 2," in path.read_text()) == (bench.mpi.size > 1)


def complex_and_penalised():
    family = smooth(60, columns=2)
    penalty = sp.csr_matrix(([1e30], ([5], [5])), shape=(60, 60))
    return Family([family.terms[0] + penalty, family.terms[1]], lambda p: (1.0, 1j * p), family.vectors)


def tall():
    family = smooth(60)
    return Family([sp.vstack([A, A[:9] @ A], "csr") for A in family.terms], family.theta, [np.ones(69)])


@pytest.mark.parametrize(
    ("form", "make", "count"),
    [
        ("split", complex_and_penalised, 2),
        ("rows", tall, 7),
        ("dense_rows", smooth, 2),
        ("assembled", smooth, 7),
    ],
)
def test_groups_share_the_solves_and_give_the_right_snapshots(solves, form, make, count):
    family = make()
    with Bench(empty_ranks=count == 7) as bench:
        snap = bench.snap(family, form, SNAPSHOTS, Partitions=count, Type="lu")
        X, size = bench.basis(snap), bench.mpi.size
        assert list(snap.getSnapshotParameters()) == list(SNAPSHOTS) and snap.getSolveCount() == 3
    for p in SNAPSHOTS:
        x = family.solve(p) if form != "rows" else np.linalg.pinv(family.matrix(p).toarray()) @ family.rhs(p)
        np.testing.assert_allclose(X @ (X.conj().T @ x), x, atol=1e-10)
    groups = min(count, size)
    assert len(solves) <= -(-3 // groups) and {ranks for ranks, *_ in solves} <= {
        size // groups,
        -(-size // groups),
    }


def test_groups_get_the_options_the_block_size_and_the_near_null_space(bench, options, solves):
    n, mode = 60, np.arange(60.0) / np.linalg.norm(np.arange(60.0))
    A = bench.own(PETSc.Mat().createAIJ((n, n), bsize=2, nnz=(3, 2)))
    for row in range(*A.getOwnershipRange()):
        A.setValues(row, laplacian(n)[row].indices, laplacian(n)[row].data + 0.5)
    A.assemble()
    b = bench.own(A.createVecRight())
    b.array[:] = mode[slice(*b.getOwnershipRange())]
    A.setNearNullSpace(bench.own(PETSc.NullSpace().create(vectors=[b])))
    options["my_snap_partitions"], options["my_snap_ksp_type"], options["my_snap_pc_type"] = 2, "cg", "jacobi"
    options["my_snap_ksp_norm_type"] = "natural"
    snap = bench.snap(snapshots=[1.0, 2.0], OptionsPrefix="my_", Type="apsnap")
    snap.setSplitOperator([A], lambda p: (p,))
    snap.setRHS(b)
    snap.setFromOptions()
    bench.own(snap.getKSP()).setTolerances(rtol=1e-11)
    assert snap.sweep([3.0]).residuals[0] < 1e-9
    ranks, *settings, near = solves[0]
    assert ranks <= (bench.mpi.size + 1) // 2 and settings == [
        "cg",
        "jacobi",
        PETSc.KSP.NormType.NATURAL,
        1e-11,
        2,
    ]
    np.testing.assert_array_equal(near, [mode])


def test_failed_solve_is_one_error_on_all_ranks_and_the_rest_is_kept(bench, monkeypatch):
    made, form = [], Groups.__init__
    monkeypatch.setattr(Groups, "__init__", lambda self, *given: made.append(self) or form(self, *given))
    family = Family(
        [sp.diags(np.arange(1.0, 13), format="csr"), sp.eye(12, format="csr")],
        lambda p: (1.0, p),
        [np.ones(12)],
    )
    snap = bench.snap(family, snapshots=[0.5, 1.5, -3.0, 2.5], Partitions=2, Type="apsnap")
    with pytest.raises(SnapshotError, match="p = -3 failed") as caught:
        snap.setUp()
    assert len(set(bench.mpi.allgather(str(caught.value)))) == 1
    assert list(snap.getSnapshotParameters()) == [0.5, 1.5, 2.5][: 2 + (bench.mpi.size > 1)]
    snap.setSnapshotParameters([0.5, 1.5, 2.5])
    assert snap.sweep([0.5, 1.5, 2.5]).residuals.max() < 1e-13 and snap.getSolveCount() == 4
    assert len(made) == (bench.mpi.size > 1) and all(groups.comm == MPI.COMM_NULL for groups in made)


def test_no_communicator_outlives_the_set_up(bench):
    def free_handles():
        comms = [MPI.COMM_SELF.Dup() for _ in range(8)]
        handles = sorted(comm.py2f() for comm in comms)  # MPI gives out those that were freed before
        for comm in comms:
            comm.Free()
        return handles

    snap, found = bench.snap(smooth(60), Partitions=2, Type="apsnap"), []
    for p in (0.0, 1.0):
        snap.setSnapshotParameters([p, p + 0.5])
        snap.setUp()
        found.append(free_handles())
    assert found[0] == found[1]


def test_training_on_groups_meets_the_tolerance(bench, solves):
    family = smooth(60)
    snap = bench.snap(family, TrainingParameters=np.linspace(0, 1, 20), Tolerances=1e-5, Partitions=3)
    assert family.residual(0.123, bench.solve(snap, 0.123, 60)) < 1e-5
    assert snap.getTraining().reason == Reason.CONVERGED_RTOL and snap.getBasisSize() <= 6
    shares = bench.mpi.allgather(len(solves))
    assert {ranks for ranks, *_ in solves} == {1} and sum(shares) == snap.getSolveCount()
    assert min(shares) >= 1 and max(shares) - min(shares) <= 1


def test_what_cannot_move_to_a_group_is_refused(bench):
    if bench.mpi.size == 1:
        pytest.skip("one rank forms no groups")
    family = smooth(60)
    snap = bench.snap(family, snapshots=SNAPSHOTS, Partitions=2)
    pc = bench.own(bench.own(snap.getKSP()).getPC())
    pc.setType("python")
    pc.setPythonContext(object())
    with pytest.raises(SNAPError, match="python PC that was set in code"):
        snap.setUp()
    snap.setSplitOperator(
        [bench.own(PETSc.Mat().createTranspose(bench.mat(family.terms[0])))], lambda p: (1,)
    )
    with pytest.raises(SNAPError, match="matrix-free operator"):
        snap.setUp()
